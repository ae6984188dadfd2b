"""Which dual value a row belongs to, and which way round the user wrote it. A system stores all rows with `<=`."""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from polysa_jax.model import signs
from polysa_jax.model.cases import differences_by_cases
from polysa_jax.model.expressions import Linear
from polysa_jax.model.formulas import AtomicFormula, Formula, Not, conjunct_shape, conjuncts_by_entry
from polysa_jax.model.given import entry_names
from polysa_jax.model.numbers import Rational
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Row, Terms, negated


class Source(NamedTuple):
    entry: int
    """Its place in the flattened `conjuncts_by_entry` of the constraint."""
    direction: int
    """1 if the row's bound rises with the right-hand side, and -1 if it falls."""


def _comparisons(formula: Formula) -> Iterator[tuple[AtomicFormula, int]]:
    """From the last to the first, each with the signs that it allows once the negations around it are applied."""
    stack, seen = [(formula, True)], set()
    while stack:
        node, positive = stack.pop()
        if isinstance(node, AtomicFormula):
            if isinstance(node.difference, Linear):
                yield node, node.signs if positive else signs.ANY ^ node.signs
        elif (id(node), positive) not in seen:
            seen.add((id(node), positive))
            stack += [(part, positive != isinstance(node, Not)) for part in node.parts]


class Orientation:
    """For the rows that one constraint was lowered to."""

    def __init__(self, formula: Formula, columns: Mapping[str, int]) -> None:
        self.formula, self.columns = formula, columns

    @functools.cached_property
    def _sources(self) -> dict[tuple[Terms, Rational], Source]:
        """By a row's terms and bound. In `low <= e <= high` the last comparison says that `e` is the left-hand side."""
        sources: dict[tuple[Terms, Rational], Source] = {}
        for entry, conjunction in enumerate(conjuncts_by_entry(self.formula).flat):
            senses: dict[Terms, int] = {}
            for comparison, allowed in _comparisons(conjunction):
                written = Row.of(comparison.difference, allowed, self.columns).terms
                sense = senses.setdefault(written, 1)
                senses.setdefault(negated(written), -1)
                for difference in (comparison.difference, *differences_by_cases(comparison)):
                    terms, bound, _ = Row.of(difference, allowed, self.columns)
                    if allowed not in (signs.GE, signs.GT):
                        sources.setdefault((terms, bound), Source(entry, sense))
                    if allowed not in (signs.LE, signs.LT):
                        sources.setdefault((negated(terms), -bound), Source(entry, -sense))
        return sources

    def source(self, row: Row) -> Source:
        if isinstance(self.formula, AtomicFormula) and (self.formula.signs != signs.EQ or row.signs == signs.EQ):
            return Source(0, -1 if self.formula.signs in (signs.GE, signs.GT) else 1)
        return self._sources[row.terms, row.bound]


def orientations(problem: Problem) -> Callable[[int], Orientation]:
    """By the number of the constraint, for a convex problem. Each is worked out when it is first asked for."""
    # A helper has no column if its term was split into rows.
    columns: dict[str, int] = defaultdict(lambda: len(columns))
    columns.update({variable.name: column for column, variable in enumerate(problem.system.variables)})
    return functools.cache(lambda origin: Orientation(problem.constraints[origin].formula, columns))


def _shapes(problem: Problem) -> list[tuple[int, ...]]:
    """For each constraint, that of its dual values. A hidden one has none."""
    return [(0,) if one.hidden else conjunct_shape(one.formula) for one in problem.constraints]


def dual_sources(problem: Problem) -> tuple[int, Callable[[int, Row], tuple[int, int]]]:
    """For a convex problem: the number of its dual values, and where that of a row goes.

    The function takes the number of the row's constraint too. It gives a place, and the `direction` of a `Source`.
    """
    starts, orientation = list(itertools.accumulate(map(math.prod, _shapes(problem)), initial=0)), orientations(problem)

    def source_of(origin: int, row: Row) -> tuple[int, int]:
        entry, direction = orientation(origin).source(row)
        return starts[origin] + entry, direction

    return starts[-1], source_of


def dual_count(problem: Problem) -> int:
    """How many dual values the problem has."""
    return sum(map(math.prod, _shapes(problem)))


class DualNames(NamedTuple):
    """Each is its constraint's name, or `constraint 3` for a third one that has no name of its own."""

    entries: tuple[str, ...]
    ranges: dict[str, tuple[str, ...]]
    """A range on an array has a dual value for each entry."""


def dual_names(problem: Problem) -> DualNames:
    shown = [(one, shape) for one, shape in zip(problem.constraints, _shapes(problem), strict=True) if not one.hidden]
    numbered = [f"constraint {number}" for number in range(1, len(shown) + 1)]
    own = [{str(one.name), *entry_names(str(one.name), shape)} if one.name else set() for one, shape in shown]
    uses, ranges = Counter(itertools.chain(numbered, *own)), {}
    entries: list[str] = []
    for (one, shape), wanted, number in zip(shown, own, numbered, strict=True):
        name = str(one.name) if wanted and all(uses[label] == 1 for label in wanted) else number
        entries += entry_names(name, shape)
        if shape:
            ranges[name] = entry_names(name, shape)
    return DualNames(tuple(entries), ranges)

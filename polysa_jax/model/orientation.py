"""This module finds which dual value a row belongs to, and which way round the user wrote it.

That must be worked out, since a system stores all rows with `<=`.
"""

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
    """The row comes from this entry of the constraint's flattened `conjuncts_by_entry`."""
    direction: int
    """The direction is 1 if the row's bound rises with the right-hand side, and -1 if it falls."""


def _comparisons(formula: Formula) -> Iterator[tuple[AtomicFormula, int]]:
    """Yield the linear comparisons from last to first, each with the signs it allows under the negations around it."""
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
    """An `Orientation` finds the `Source` of each row that one constraint was lowered to."""

    def __init__(self, formula: Formula, columns: Mapping[str, int]) -> None:
        self.formula, self.columns = formula, columns

    @functools.cached_property
    def _sources(self) -> dict[tuple[Terms, Rational], Source]:
        """Map each row's terms and bound to its source.

        In `low <= e <= high`, the last comparison says that `e` is the left-hand side.
        """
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
    """Return a cached function from the number of a convex problem's constraint to its `Orientation`."""
    # An auxiliary variable has no column if its term was split into rows.
    columns: dict[str, int] = defaultdict(lambda: len(columns))
    columns.update({variable.name: column for column, variable in enumerate(problem.system.variables)})
    return functools.cache(lambda origin: Orientation(problem.constraints[origin].formula, columns))


def _shapes(problem: Problem) -> list[tuple[int, ...]]:
    """List the shape of each constraint's dual values. A hidden constraint has none."""
    return [(0,) if one.hidden else conjunct_shape(one.formula) for one in problem.constraints]


def dual_sources(problem: Problem) -> tuple[int, Callable[[int, Row], tuple[int, int]]]:
    """Return the number of a convex problem's dual values, and a function that says where a row's value goes.

    The function takes the number of the row's constraint, and the row. It gives a place, and the `direction` of a
    `Source`.
    """
    starts, orientation = list(itertools.accumulate(map(math.prod, _shapes(problem)), initial=0)), orientations(problem)

    def source_of(origin: int, row: Row) -> tuple[int, int]:
        entry, direction = orientation(origin).source(row)
        return starts[origin] + entry, direction

    return starts[-1], source_of


def dual_count(problem: Problem) -> int:
    """Return how many dual values the problem has."""
    return sum(map(math.prod, _shapes(problem)))


class DualNames(NamedTuple):
    """`DualNames` names each dual value after its constraint, or `constraint 3` if the third has no name of its own."""

    entries: tuple[str, ...]
    ranges: dict[str, tuple[str, ...]]
    """A range on an array has a dual value for each entry, and this lists their names under the range's."""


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

"""This module checks points and the steps of `steps` exactly. It searches for nothing, and takes one step at a time."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

from polysa_jax.model import signs
from polysa_jax.model.numbers import ZERO, Rational
from polysa_jax.model.system import Atom, NonlinearAtom, Point, Row, System
from polysa_jax.proof import steps
from polysa_jax.proof.knowledge import Knowledge, require
from polysa_jax.proof.nonlinear import is_nonzero
from polysa_jax.proof.steps import Fact, Key, ProofError, Step

_Case: TypeAlias = Iterable[Fact] | steps.Learn
"""A case is given by what holds in it, which is some facts or a learned clause."""
_MOST_AXES = 3
"""A packing has at most this many axes, or else a short step could have a volume with any number of digits."""


def holds(atom: Atom, point: Point) -> bool:
    if isinstance(atom, Row):
        return bool(atom.sign_at(point) & atom.signs)
    return bool(is_nonzero(atom, point))


def fault_of(system: System, point: Point) -> str | None:
    """Return why the point is no solution, or None if it is one."""
    if len(point) != len(system.variables):
        return f"the point has {len(point)} values for {len(system.variables)} variables"
    for variable, value in zip(system.variables, point, strict=True):
        if (variable.lower is not None and value < variable.lower) or (
            variable.upper is not None and value > variable.upper
        ):
            return f"{variable.name} is outside its bounds"
        if variable.integer and value.denominator != 1:
            return f"{variable.name} is not a whole number"
    for index, clause in enumerate(system.clauses):
        if not any(holds(system.atoms[atom], point) for atom in clause):
            origin = system.origins[index] if index < len(system.origins) else -1
            return f"the point violates {f'constraint {origin + 1}' if origin >= 0 else 'a subformula'}"
    return None


def check_point(system: System, point: Point) -> None:
    if fault := fault_of(system, point):
        raise ProofError(fault)


class Checker(Knowledge):
    """A `Checker` takes the steps of a refutation one at a time.

    Once it `is_done`, the system has no solution whose Booleans are 0 or 1. `tick` may raise to stop a long step.
    """

    def __init__(self, system: System, tick: Callable[[], None] = lambda: None) -> None:
        super().__init__(system)
        self.tick, self.has_begun, self.is_done = tick, False, False
        self.waiting: list[tuple[int, _Case, Iterator[_Case]]] = []
        """Each split with cases left has an entry: the trail's length there, its next case, and those after it."""

    def take(self, step: Step) -> None:
        """Raise ProofError, and change nothing, unless the step is right in the present case."""
        require(not self.is_done, "the proof goes on after its last case")
        cases = _RULES[type(step)](self, step)
        self.has_begun = True
        if cases is None:
            return
        self.wait(len(self.trail), iter(cases))
        if not self.waiting:
            self.is_done = True
            return
        length, case, others = self.waiting.pop()
        self.undo(length)
        self.wait(length, others)
        self.is_last_case = not self.waiting
        if isinstance(case, steps.Learn):
            self.add_clause(case.number, case.literals)
        else:
            self.assume(case)

    def wait(self, length: int, cases: Iterator[_Case]) -> None:
        if (case := next(cases, None)) is not None:
            self.waiting.append((length, case, cases))

    # Each rule gives the cases that take the place of the present one, or None if that goes on.

    def branch(self, step: steps.Branch) -> Iterable[_Case]:
        require(set(step.order) == self.clause(step.clause), "a branch misses part of its clause")
        false = [self.fact(~literal) for literal in step.order]
        return ([*false[:place], self.fact(literal)] for place, literal in enumerate(step.order))

    def split(self, step: steps.Split) -> Iterable[_Case]:
        self.atom(step.key)
        uncovered = self.signs_of(step.key)
        for case in step.cases:
            uncovered &= ~case
        require(not uncovered, "a split misses a sign")
        return [[(step.key, case)] for case in step.cases]

    def integer_split(self, step: steps.IntegerSplit) -> Iterable[_Case]:
        self.require_columns(columns := [column for column, _ in step.terms])
        require(None not in map(self.unit_of, columns), "a split's variable is no integer")
        numbers = (step.value, *(value * self.unit_of(column) for column, value in step.terms))
        require(all(number.denominator == 1 for number in numbers), "a split's numbers are not all whole")
        self.core.columns.update(columns)
        return [[fact] for fact in step.cases]

    def require_new_clause(self, number: int) -> None:
        require(number >= len(self.system.clauses) and number not in self.clauses, "the new clause's number is in use")

    def learn(self, step: steps.Learn) -> Iterable[_Case]:
        self.require_new_clause(step.number)
        return [self.fact(~literal) for literal in step.literals], step

    def packing(self, step: steps.Packing) -> Iterable[_Case]:
        container, boxes = step.container, step.boxes
        require(0 < len(container) <= _MOST_AXES, "the container has too many axes, or none")
        require(all(len(box) == len(container) for box in boxes), "a box has other axes than the container")
        self.require_columns(column for box in boxes for column, _ in box)
        self.require_columns(origin for origin, _, _ in container if origin != steps.ORIGIN)
        room, sizes = [high - low for _, low, high in container], [[size for _, size in box] for box in boxes]
        require(all(size > 0 for size in itertools.chain(room, *sizes)), "a size is not positive")
        require(sum(map(math.prod, sizes)) >= math.prod(room), "the boxes do not fill the container")
        return itertools.chain(step.sticking_out(), step.overlapping())

    def define(self, step: steps.Define) -> None:
        is_free = step.number >= len(self.system.atoms) and step.number not in self.defined
        require(is_free, "the new atom's number is in use")
        for key in [step.atom] if isinstance(step.atom, Row) else step.atom.parts:
            self.row(key)
        self.put(self.defined, step.number, step.atom)

    def unit(self, step: steps.Unit) -> None:
        others = self.clause(step.clause) - {step.literal}
        require(all(map(self.is_false, others)), "another literal of the clause may be true")
        self.assume([self.fact(step.literal)])

    def propagate(self, step: steps.Propagate) -> Iterable[_Case] | None:
        """Check a clause by reverse unit propagation, which holds whatever the atoms mean and so looks none up."""
        self.require_new_clause(step.number)
        false, clauses = set(step.literals), self.clauses
        for hint in step.hints:
            if not (left := (clauses.get(hint) or self.clause(hint)) - false):
                break
            try:
                (true,) = left
            except ValueError:
                raise ProofError(f"clause {hint} has more than one literal left") from None
            false.add(~true)
        else:
            raise ProofError("unit propagation gives no contradiction")
        for number in step.forgotten:
            clauses.pop(number, None)
        self.add_clause(step.number, step.literals)
        return None if step.literals else ()

    def on_grid(self, step: steps.OnGrid) -> None:
        require(not self.has_begun, "only the first step can move a solution to a grid")
        require(step.unit > 0, "the grid's unit is not positive")
        self.require_columns(columns := set(step.columns))
        moved = {column for column in columns if self.unit_of(column) is None}
        require(moved == columns or (1 / step.unit).denominator == 1, "whole numbers are not on the grid")
        stated = {atom for clause in self.system.clauses for atom in clause}
        rows = [row for row in map(self.row, stated) if any(column in moved for column, _ in row.terms)]
        irregular = 0
        for terms, bound, relation in rows + [row for row in self.system.bound_rows() if row.terms[0][0] in moved]:
            is_difference = len(terms) == 1 or (len(terms) == 2 and terms[0][1] == -terms[1][1])
            require(is_difference and all(column in columns for column, _ in terms), "a row is no difference")
            if not relation & signs.EQ or (bound / terms[0][1] / step.unit).denominator != 1:
                irregular += 1
                require(irregular == 1 and relation not in (signs.EQ, signs.NE), "rounding may violate a row")
        self.core.clauses.update(range(len(self.system.clauses)))
        self.core.columns.update(columns)
        self.grid = dict.fromkeys(moved, step.unit)

    def combination(self, multipliers: dict[Key, Rational]) -> tuple[dict[int, Rational], Rational, bool]:
        """Sum the weighted rows to `rates·x + constant <= 0`, and return those two and whether it is strict.

        The last of the three says whether that is strict.
        """
        rates: dict[int, Rational] = {}
        constant, is_strict = ZERO, False
        for key, multiplier in multipliers.items():
            row, allowed = self.row(key), self.signs_of(key) if multiplier else signs.EQ
            if allowed & (signs.GT if multiplier > 0 else signs.LT):
                raise ProofError("a multiplier has the wrong sign")
            is_strict = is_strict or not allowed & signs.EQ
            constant -= multiplier * row.bound
            for column, value in row.terms:
                rates[column] = rates[column] + multiplier * value if column in rates else multiplier * value
        return rates, constant, is_strict

    def least_terms(self, rates: dict[int, Rational], unbounded: int | None = None) -> dict[int, Rational]:
        """Return the least value of each term within the known bounds. The column `unbounded` is left out."""
        least = {}
        for column, rate in rates.items():
            if rate and column != unbounded:
                if (end := self.bound(column, rate < 0)) is None:
                    name = self.system.variables[column].name
                    raise ProofError(f"the multipliers do not cancel the unbounded variable {name}")
                least[column] = rate * end
        return least

    def farkas(self, step: steps.Farkas) -> Iterable[_Case]:
        rates, constant, is_strict = self.combination(step.multipliers)
        least = sum(self.least_terms(rates).values(), constant)
        require(least > 0 or (is_strict and least == 0), "the multipliers give no contradiction")
        return ()

    def tighten(self, step: steps.Tighten) -> None:
        rates, constant, _ = self.combination(step.multipliers)
        terms = self.least_terms(rates, step.bounds[0].column if len(step.bounds) == 1 else None)
        least = sum(terms.values(), constant)
        for column, is_upper, value in step.bounds:
            rate: Rational = rates.get(column, ZERO)
            sign = 1 if is_upper else -1
            require(sign * rate > 0, "the multipliers give no such bound")
            others = least - terms[column] if column in terms else least
            most = -others / abs(rate)  # of the column times the sign
            if most > sign * value and (unit := self.unit_of(column)) is not None:
                most = most // unit * unit
                self.core.columns.add(column)
            require(most <= sign * value, "the multipliers give a weaker bound")
        for bound in step.bounds:
            self.add_bound(bound)

    def empty_domain(self, step: steps.EmptyDomain) -> Iterable[_Case]:
        self.require_columns([step.column])
        lower, upper = self.bound(step.column, False), self.bound(step.column, True)
        require(lower is not None and upper is not None and lower > upper, "that domain is not empty")
        return ()

    def vanishes(self, step: steps.Vanishes) -> Iterable[_Case]:
        from polysa_jax.proof.identities import vanishes

        disequation = self.atom(step.atom)
        require(isinstance(disequation, NonlinearAtom) and self.is_false(~step.atom), "that atom need not hold")
        assert isinstance(disequation, NonlinearAtom)
        atoms = {key: self.atom(key) for key in self.known}
        facts = [atom._replace(signs=self.signs_of(key)) for key, atom in atoms.items() if isinstance(atom, Row)]
        variables = list(map(self.variable, range(len(self.system.variables))))
        require(vanishes(disequation, facts, variables, self.tick), "the non-linear expression does not vanish")
        self.core.columns.update(disequation.columns[variable.name] for variable in disequation.expression.variables())
        return ()


_RULES: dict[type, Callable[..., Iterable[_Case] | None]] = {
    steps.Branch: Checker.branch,
    steps.Split: Checker.split,
    steps.IntegerSplit: Checker.integer_split,
    steps.Learn: Checker.learn,
    steps.Packing: Checker.packing,
    steps.Define: Checker.define,
    steps.Unit: Checker.unit,
    steps.Propagate: Checker.propagate,
    steps.OnGrid: Checker.on_grid,
    steps.Farkas: Checker.farkas,
    steps.Tighten: Checker.tighten,
    steps.EmptyDomain: Checker.empty_domain,
    steps.Vanishes: Checker.vanishes,
}

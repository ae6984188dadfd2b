"""The exact checker: every answer rests on this file, or on the rounding bounds of `rounded`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from polysa_jax.model import signs
from polysa_jax.model.numbers import ZERO, Rational
from polysa_jax.model.system import Atom, Curve, Point, Row, System
from polysa_jax.proof.skeleton import Skeleton
from polysa_jax.proof.steps import (
    Branch,
    EmptyDomain,
    Farkas,
    IntegerSplit,
    Key,
    Lemmas,
    Proof,
    ProofError,
    Split,
    Step,
    Vanishes,
)


class Core(NamedTuple):
    """What a proof relies on: clauses, and the columns whose bounds or whole values it uses."""

    clauses: set[int]
    columns: set[int]


def holds(atom: Atom, point: Point) -> bool:
    if isinstance(atom, Row):
        return bool(atom.sign_at(point) & atom.signs)
    from polysa_jax.proof.curves import is_nonzero  # FLINT loads only for problems that need it

    return is_nonzero(atom, point)


def fault_of(system: System, point: Point) -> str | None:
    """Why the point is no solution; None if it is one."""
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


def check_refutation(
    system: System, proof: Proof, tick: Callable[[], None] = lambda: None, narrow: bool = False
) -> Core:
    """Raise ProofError unless the proof covers every case. `tick` may raise to stop a long check.

    Without `narrow`, which costs time, a proof by lemmas counts as using every clause.
    """
    return _Refutation(system, tick, narrow).check(proof)


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ProofError(fault)


class _Refutation:
    def __init__(self, system: System, tick: Callable[[], None], narrow: bool) -> None:
        self.system, self.tick, self.narrow = system, tick, narrow
        self.units = {clause[0]: index for index, clause in enumerate(system.clauses) if len(clause) == 1}
        self.known: dict[Key, int] = {atom: system.atoms[atom].signs for atom in self.units}
        self.core = Core(set(), set())

    def check(self, proof: Proof) -> Core:
        open_cases: list[Iterator[bool]] = [iter([True])]
        steps = iter(proof)
        while open_cases:
            if not next(open_cases[-1], False):
                open_cases.pop()
                continue
            self.tick()
            step = next(steps, None)
            if step is None:
                raise ProofError("the proof ends before every case is covered")
            if isinstance(step, Branch):
                open_cases.append(self.branch(step))
            elif isinstance(step, Split):
                open_cases.append(self.split(step))
            elif isinstance(step, IntegerSplit):
                open_cases.append(self.integer_split(step))
            else:
                self.leaf(step)
        _require(next(steps, None) is None, "the proof goes on after its last case")
        return self.core

    def atom(self, key: Key) -> Atom:
        if isinstance(key, Row):
            _require(all(0 <= column < len(self.system.variables) for column, _ in key.terms), "no such column")
            return key
        _require(0 <= key < len(self.system.atoms), f"there is no atom {key}")
        return self.system.atoms[key]

    def row(self, key: Key) -> Row:
        atom = self.atom(key)
        if not isinstance(atom, Row):
            raise ProofError(f"atom {key} is not linear")
        return atom

    def signs_of(self, key: Key) -> int:
        if isinstance(key, int) and key in self.units:
            self.core.clauses.add(self.units[key])
        return self.known.get(key, signs.ANY)

    def branch(self, step: Branch) -> Iterator[bool]:
        _require(0 <= step.clause < len(self.system.clauses), f"there is no clause {step.clause}")
        _require(sorted(step.order) == sorted(self.system.clauses[step.clause]), "a branch misses part of its clause")
        self.core.clauses.add(step.clause)
        saved = {atom: self.known.get(atom, signs.ANY) for atom in step.order}
        for number in step.order:
            atom, before = self.system.atoms[number], self.known.get(number, signs.ANY)
            self.known[number] = before & atom.signs
            yield True
            self.known[number] = before & ~atom.signs if isinstance(atom, Row) else before
        self.known.update(saved.items())

    def split(self, step: Split) -> Iterator[bool]:
        self.row(step.key)
        uncovered = before = self.signs_of(step.key)
        for case in step.cases:
            uncovered &= ~case
        _require(not uncovered, "a split misses a sign")
        for case in step.cases:
            self.known[step.key] = before & case
            yield True
        self.known[step.key] = before

    def integer_split(self, step: IntegerSplit) -> Iterator[bool]:
        _require(all(column in self.system.integers for column, _ in step.terms), "a split's variable is no integer")
        numbers = (step.value, *(value for _, value in step.terms))
        _require(all(number.denominator == 1 for number in numbers), "a split's numbers are not all whole")
        self.core.columns.update(column for column, _ in step.terms)
        for key, case in step.cases:
            before = self.signs_of(key)
            self.known[key] = before & case
            yield True
            self.known[key] = before

    def leaf(self, step: Step) -> None:
        if isinstance(step, Farkas):
            self.farkas(step)
        elif isinstance(step, EmptyDomain):
            _require(step.column == self.system.empty_column(), "that is not the first empty domain")
            self.core.columns.add(step.column)
        elif isinstance(step, Vanishes):
            self.vanishes(step)
        elif isinstance(step, Lemmas):
            self.lemmas(step)
        else:
            raise ProofError(f"{step!r} is not a proof step")

    def farkas(self, step: Farkas) -> None:
        combined: dict[int, Rational] = {}
        gap, strict = ZERO, False
        for key, multiplier in step.multipliers.items():
            if not multiplier:
                continue
            row, allowed = self.row(key), self.signs_of(key)
            _require(not allowed & (signs.GT if multiplier > 0 else signs.LT), "a multiplier has the wrong sign")
            strict = strict or not allowed & signs.EQ
            gap -= multiplier * row.bound
            for column, value in row.terms:
                combined[column] = combined.get(column, ZERO) + multiplier * value
        # The rows give combined·x + gap <= 0 (< 0 if strict); now take the left side's minimum over the bounds.
        for column, value in combined.items():
            if value:
                variable = self.system.variables[column]
                end = variable.lower if value > 0 else variable.upper
                _require(end is not None, f"the multipliers do not cancel the unbounded variable {variable.name}")
                gap += value * end
                self.core.columns.add(column)
        _require(gap > 0 or (strict and gap == 0), "the multipliers give no contradiction")

    def vanishes(self, step: Vanishes) -> None:
        from polysa_jax.proof.identities import vanishes

        curve = self.atom(step.atom)
        _require(isinstance(curve, Curve) and self.signs_of(step.atom) == signs.NE, "that atom need not hold")
        assert isinstance(curve, Curve)
        atoms = {key: self.atom(key) for key in self.known}
        facts = [atom._replace(signs=self.signs_of(key)) for key, atom in atoms.items() if isinstance(atom, Row)]
        _require(vanishes(curve, facts, self.system.variables, self.tick), "the non-linear expression does not vanish")
        self.core.columns.update(curve.columns[variable.name] for variable in curve.expression.variables())

    def lemmas(self, step: Lemmas) -> None:
        skeleton = Skeleton(self.system)
        for lemma in step.lemmas:
            _require(not any(isinstance(inner, Lemmas) for inner in lemma.steps), "lemmas cannot nest")
            core = check_refutation(skeleton.conjunction(lemma.literals), lemma.steps, self.tick)
            self.core.columns.update(core.columns)
        used = skeleton.refute([lemma.literals for lemma in step.lemmas], self.tick, self.narrow)
        self.core.clauses.update(index for index in used if index < len(self.system.clauses))
        self.core.columns.update(skeleton.bound_columns[index] for index in used if index in skeleton.bound_columns)

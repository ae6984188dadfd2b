"""This module searches clauses depth first, in rationals. It is complete for linear systems with bounded integers.

Clauses with a disequation wait until last, and are tested at a random point of the relative interior. A
linear disequation that fails there fails on the whole region, so a Horn system never has two live cases.
With integers, a linear disequation is split into its two sides instead.
"""

from __future__ import annotations

import random
from collections.abc import Generator, Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

from polysa_jax.exact.basis import Basis, jump
from polysa_jax.exact.integers import OPEN_REASON, Branching, violated_rounding
from polysa_jax.exact.interior import Interior
from polysa_jax.exact.simplex import Conflict, EmptyRegion, Simplex, multipliers
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import ONE, ZERO, Rational, exact, to_float
from polysa_jax.model.system import Atom, NonlinearAtom, Point, Row, System, Terms, dot, truth_row
from polysa_jax.proof.cells import cell_at, guards, whole_exponents
from polysa_jax.proof.checker import fault_of, holds
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.steps import Branch, EmptyDomain, Farkas, IntegerSplit, Key, Split, Step, Vanishes

NONLINEAR_REASON = (
    "no sampled point satisfies a non-linear disequation, and no proof was found that none does; "
    "narrow the domains to where it is defined, or try another seed"
)
_NONLINEAR_SAMPLES = 48
"""Almost every random point satisfies a disequation, so this many failures suggest that it holds nowhere."""
_SAMPLES_PER_REACH = 6
"""After so many samples, they go ten times as far out, where a non-linear expression may begin to be defined."""
_MAX_UNDECIDED_CASES = 100
"""The search gives up after so many cases.

A non-linear atom or an unbounded integer that they all leave undecided is unlikely to be decided later.
"""


class _Refuted(NamedTuple):
    """This is the result of a case.

    `steps` is None if it stays undecided, and `support` holds the keys whose signs the steps rely on.
    """

    steps: list[Step] | None
    support: set[Key]


class _Finished(Exception):
    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


_Case: TypeAlias = Generator[Any, _Refuted, _Refuted]
"""A case yields its subcases and is sent their results, so that depth is not bound by Python's stack."""


def _leaf(conflict: Conflict) -> _Refuted:
    found = multipliers(conflict)
    return _Refuted([Farkas(found)], set(found))


def atoms_at(system: System, point: Point) -> list[int]:
    """Choose for each clause an atom that holds at a solution. Disequations go first, since they exclude the least."""
    return [
        clause[0]
        if len(clause) == 1
        else min((a for a in clause if holds(system.atoms[a], point)), key=lambda a: system.atoms[a].signs != signs.NE)
        for clause in system.clauses
    ]


def region_around(system: System, point: Point, sides: bool = False, relaxed: bool = False) -> list[Row]:
    """Return a convex region that holds a solution, and little but solutions: disequations are left out.

    With `sides`, the region keeps to the solution's side of each linear disequation. A Boolean that must be
    true is held at 1, so that it is true in the region's closure too. Integers are held at their values, unless
    they are to be `relaxed`.
    """
    rows = [] if relaxed else [Row(((column, ONE),), point[column], signs.EQ) for column in sorted(system.integers)]
    for atom in (system.atoms[number] for number in dict.fromkeys(atoms_at(system, point))):
        if isinstance(atom, NonlinearAtom):
            rows += [row.upward() for row in cell_at(atom, point)]
        elif system.is_literal(atom):
            rows.append(truth_row(atom.terms[0][0], atom.signs == signs.LT))
        elif atom.signs != signs.NE:
            rows.append(atom)
        elif sides:
            rows.append(atom._replace(signs=atom.sign_at(point)).upward())
    return rows


class TreeSearch:
    """A `TreeSearch` keeps its simplex between calls, so related systems over the same variables get a warm start."""

    def __init__(self, variables: Sequence[Any], budget: Budget, seed: int = 0) -> None:
        self.simplex, self.budget, self.rng = Simplex(variables, budget), budget, random.Random(seed)

    def solve(
        self,
        system: System,
        basis: Basis | None = None,
        warm_start: Point | None = None,
        objective: Terms = (),
    ) -> Outcome:
        """Decide a system, and return an outcome that is not yet checked. Atoms that hold at `warm_start` go first.

        With an `objective`, each case starts from its minimum, so that the solution tends to be a good one.
        """
        if (column := system.empty_column()) is not None:
            return Outcome(proof=[EmptyDomain(column)])
        self.system, self.warm_start, self.undecided = system, warm_start, 0
        self.objective, self.branching, self.doubt = objective, Branching.by_columns(system), NONLINEAR_REASON
        self.known: dict[Key, int] = {}
        self.thin = [index for index, clause in enumerate(system.clauses) if system.is_thin(clause)]
        self.solid = sorted({index for index, clause in enumerate(system.clauses) if len(clause) != 1} - {*self.thin})
        stack, result = [self.root(basis)], None
        try:
            while stack:
                try:
                    stack.append(stack[-1].send(result))  # type: ignore[arg-type]
                    result = None
                except StopIteration as stop:
                    stack.pop()
                    result = stop.value
        except _Finished as finished:
            return finished.outcome
        finally:
            self.simplex.undo(0)
        assert result is not None
        return Outcome(reason=self.doubt) if result.steps is None else Outcome(proof=result.steps)

    def enter(self, rows: Iterable[Row], nonbasic: Sequence[tuple[Terms, Rational]] = ()) -> bool:
        """Start afresh with just these rows, at any `nonbasic` sides, and say whether they have a solution."""
        self.simplex.undo(0)
        ends = zip(self.simplex.lower, self.simplex.upper, strict=True)
        if any(low is not None and high is not None and low > high for low, high in ends):
            return False
        if any(self.simplex.assume(self.simplex.prepare(None, row)) for row in rows):
            return False
        if nonbasic:
            jump(self.simplex, nonbasic)
        return self.simplex.check() is None

    def start_in(self, rows: Iterable[Row], nonbasic: Sequence[tuple[Terms, Rational]] = ()) -> None:
        """Call `enter`, and raise EmptyRegion if the rows have no solution."""
        if not self.enter(rows, nonbasic):
            raise EmptyRegion

    def off_the_boundary(self, system: System, point: Point, basis: Basis | None = None) -> Point:
        """Return a solution that survives rounding to floats, if the region around `point` has room for one."""
        rows = region_around(system, point)
        is_flat = any(column not in system.integers for row in rows if row.signs == signs.EQ for column, _ in row.terms)
        if not is_flat and self.enter(rows, basis.sides(system) if basis else ()):
            interior = Interior(self.simplex)
            for _ in range(3):
                floats = list(map(to_float, interior.wander(self.rng)))
                if all(abs(value) < float("inf") for value in floats):
                    rounded = list(map(exact, floats))
                    if fault_of(system, rounded) is None:
                        return rounded
        return point

    def atom(self, key: Key) -> Atom:
        return self.system.atoms[key] if isinstance(key, int) else key

    def narrow(self, key: Key, allowed: int) -> _Refuted | None:
        """Assume that an atom has one of these signs, and return the refutation if that fails at once."""
        self.known[key] = allowed = allowed & self.known.get(key, signs.ANY)
        if not allowed:
            return _Refuted([Split(key, ())], {key})
        atom = self.atom(key)
        if isinstance(atom, Row) and allowed & signs.NE != signs.NE:
            conflict = self.simplex.assume(self.simplex.prepare(key, atom._replace(signs=allowed)))
            return _leaf(conflict) if conflict else None
        return None

    def root(self, basis: Basis | None) -> _Case:
        self.simplex.undo(0)
        units = [(clause[0], self.atom(clause[0]).signs) for clause in self.system.clauses if len(clause) == 1]
        for atom, allowed in units:
            if refuted := self.narrow(atom, allowed):
                return refuted
        if basis is not None:
            jump(self.simplex, basis.sides(self.system))
            for basic in self.simplex.rows:
                if conflict := self.simplex.dead_end(basic):
                    return _leaf(conflict)
        return (yield self.node())

    def node(self) -> _Case:
        if conflict := self.simplex.check():
            return _leaf(conflict)
        if self.objective:
            self.simplex.minimize(self.objective)
        point = self.simplex.point()
        if not self.is_whole(point) and (rounded := violated_rounding(self.simplex, self.system.integers, point)):
            return (yield self.integer_cases(rounded))
        index = self.worst_clause(self.solid, point)
        if index is None and self.is_whole(point):
            index = self.worst_clause(self.thin, point)
        if index is not None and self.needs_sample(self.system.clauses[index]):
            interior = Interior(self.simplex)
            point, failing = self.sample(interior)
            if failing:
                return (yield self.corner(failing, interior))
            index = self.worst_clause(self.thin + self.solid, point)
        if index is None and self.is_whole(point):
            raise _Finished(Outcome(point))
        if index is None:
            return (yield self.split_integers(point))
        clause = self.system.clauses[index]
        for atom in clause:
            if self.known.get(atom) == signs.NE == self.atom(atom).signs:
                return (yield self.split(atom))
        return (yield self.branch(index, point))

    def is_whole(self, point: Point) -> bool:
        return all(point[column].denominator == 1 for column in self.system.integers)

    def needs_sample(self, clause: tuple[int, ...]) -> bool:
        """Say whether a violated clause is tested at a random point. That is seldom whole, so integers avoid it."""
        if self.system.integers:
            return any(isinstance(self.atom(atom), NonlinearAtom) for atom in clause)
        return self.system.is_thin(clause)

    def split_integers(self, point: Point) -> _Case:
        outer = self.branching
        if (chosen := outer.split(self.simplex, self.system.integers, point)) is None:
            self.count_undecided(OPEN_REASON)
            return _Refuted(None, set(self.known))
        split, self.branching = chosen
        result = yield self.integer_cases(split)
        self.branching = outer.resumed_after(self.branching)
        return result

    def integer_cases(self, split: IntegerSplit) -> _Case:
        return self.cases(split, list(split.cases), exclusive=False)

    def count_undecided(self, reason: str) -> None:
        self.undecided, self.doubt = self.undecided + 1, reason
        if self.undecided > _MAX_UNDECIDED_CASES:
            raise _Finished(Outcome(reason=reason))

    def distance(self, number: int, point: Point) -> tuple[bool, Rational]:
        """Return the key that orders a clause's atoms: disequations first, then the nearest to holding."""
        atom = self.atom(number)
        if not isinstance(atom, Row) or atom.signs == signs.NE:
            return False, ZERO
        excess = dot(atom.terms, point) - atom.bound
        return True, abs(excess) if atom.signs == signs.EQ else excess

    def worst_clause(self, indices: Sequence[int], point: Point) -> int | None:
        """Choose a violated clause: one with the fewest atoms left, and of those the farthest from holding."""
        atoms, ranked = self.system.atoms, []
        self.budget.tick(len(indices) * (1 + self.system.size // max(1, len(self.system.clauses))))
        for index in indices:
            clause = self.system.clauses[index]
            if not any(holds(atoms[atom], point) for atom in clause):
                alive = [atom for atom in clause if self.known.get(atom, signs.ANY) & atoms[atom].signs]
                if len(alive) < 2:
                    return index
                ranked.append((len(alive), -min(self.distance(atom, point) for atom in alive)[1], index))
        return min(ranked)[2] if ranked else None

    def sample(self, interior: Interior) -> tuple[list[Rational], list[int]]:
        """Draw a point where the assumed non-linear disequations hold. If none is found, list those that failed."""
        nonlinear = [
            k for k, allowed in self.known.items() if allowed == signs.NE and isinstance(self.atom(k), NonlinearAtom)
        ]
        failing: dict[Any, None] = {}
        for attempt in range(_NONLINEAR_SAMPLES if interior.directions else 1):
            self.budget.tick(self.system.size)
            point = interior.wander(self.rng, 10 ** (1 + attempt // _SAMPLES_PER_REACH))
            failed = [key for key in nonlinear if not holds(self.atom(key), point)]
            if not failed:
                return point, []
            failing.update(dict.fromkeys(failed))
        return point, list(failing)

    def corner(self, failing: list[int], interior: Interior) -> _Case:
        """Prove that a non-linear expression vanishes here, or split where its domain or its form changes."""
        from polysa_jax.proof.identities import vanishes

        known = [(self.atom(key), allowed) for key, allowed in self.known.items()]
        facts = [atom._replace(signs=allowed) for atom, allowed in known if isinstance(atom, Row)]
        rows, exponents = [], []
        for number in failing:
            disequation = self.atom(number)
            assert isinstance(disequation, NonlinearAtom)
            if vanishes(disequation, facts, self.system.variables, self.budget.tick):
                return _Refuted([Vanishes(number)], set(self.known))
            rows += guards(disequation, interior.point())
            exponents += whole_exponents(disequation, interior.point())
        settled = {fact[:2] for fact in facts if fact.signs in (signs.LT, signs.EQ, signs.GT)}
        rows += [row for row in interior.equalities if row[:2] not in settled]
        if key := self.first_unsettled(rows):
            return (yield self.split(key))
        self.count_undecided(NONLINEAR_REASON)
        if key := self.first_unsettled(exponents):  # there may be no end of these, so they count as undecided cases
            return (yield self.split(key, (signs.EQ, signs.GT, signs.LT)))
        return _Refuted(None, set(self.known))

    def first_unsettled(self, rows: Iterable[Row]) -> Row | None:
        """Return the key of the first row that may still have several signs."""
        keys = (row._replace(signs=signs.LE) for row in rows)
        return next((key for key in keys if self.known.get(key, signs.ANY).bit_count() > 1), None)

    def split(self, key: Key, order: Sequence[int] = (signs.GT, signs.LT, signs.EQ)) -> _Case:
        cases = tuple(sign for sign in order if sign & self.known.get(key, signs.ANY))
        return self.cases(Split(key, cases), [(key, sign) for sign in cases], exclusive=False)

    def branch(self, index: int, point: Point) -> _Case:
        near = point if self.warm_start is None else self.warm_start
        order = tuple(sorted(self.system.clauses[index], key=lambda atom: self.distance(atom, near)))
        return self.cases(Branch(index, order), [(atom, self.atom(atom).signs) for atom in order], exclusive=True)

    def cases(self, step: Step, options: list[tuple[Key, int]], exclusive: bool) -> _Case:
        """Refute each option in turn. With `exclusive`, an option that is done is assumed to fail."""
        saved = {key: self.known.get(key, signs.ANY) for key, _ in options}
        outer = self.simplex.mark()
        steps: list[Step] | None = [step]
        support: set[Key] = set(saved)
        rest_refuted = None
        for key, allowed in options:
            before, inner = self.known.get(key, signs.ANY), self.simplex.mark()
            result = rest_refuted or self.narrow(key, allowed)
            if result is None:
                sides = self.known[key] == signs.NE and isinstance(self.atom(key), Row)
                result = yield (self.split(key) if sides else self.node())
            self.simplex.undo(inner)
            self.known[key] = before
            if result.support.isdisjoint(saved):  # this choice played no part: jump back over it
                steps, support = result
                break
            steps = None if steps is None or result.steps is None else steps + result.steps
            support |= result.support
            if exclusive and rest_refuted is None and isinstance(self.atom(key), Row):
                rest_refuted = self.narrow(key, signs.ANY ^ allowed)
        self.simplex.undo(outer)
        self.known.update(saved)
        return _Refuted(steps, support)

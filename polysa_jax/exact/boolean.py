"""This module decides systems with much Boolean structure, in the way of an SMT solver.

The SAT solver CaDiCaL sees each atom as a proposition, and searches for truth values that satisfy the clauses. As it
assigns them, an arithmetic solver takes in their rows. When those rows conflict, it hands CaDiCaL a clause that forbids
the combination. Each such clause is kept as a lemma with its Farkas multipliers, so that the checker can confirm it.

The arithmetic treats integers as reals, but rounds the sides of rows that have only integers. Where a model's point is
not whole, the tree search takes over that model's rows, and its proof becomes a lemma.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pysat.engines import Propagator

from polysa_jax.exact.differences import Differences, is_difference
from polysa_jax.exact.integers import rounding
from polysa_jax.exact.simplex import Conflict, Simplex, multipliers
from polysa_jax.exact.tree import TreeSearch
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import ZERO, Rational
from polysa_jax.model.system import NonlinearAtom, Point, Row, System, Terms
from polysa_jax.proof.cadical import CONFLICTS_PER_SLICE, new_sat_solver, run_sat_slice
from polysa_jax.proof.checker import fault_of
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.refutations import check_refutation
from polysa_jax.proof.renumbering import Renumbering
from polysa_jax.proof.skeleton import Skeleton, leading_with_one
from polysa_jax.proof.steps import EmptyDomain, Farkas, IntegerSplit, Key, Lemma, Lemmas, Step

_MAX_UNDECIDED_MODELS = 100
"""The search gives up after so many models.

A non-linear atom or an unbounded integer that they all leave undecided is unlikely to be decided later.
"""
_WORK_PER_CALLBACK = 50
"""A call from CaDiCaL counts for this much in the allowance of work, even if it makes no pivot."""


class _Theory(Propagator):
    """This theory solver follows CaDiCaL's trail. Only literals that can help satisfy a clause reach the arithmetic."""

    def __init__(self, skeleton: Skeleton, budget: Budget, objective: Terms) -> None:
        super().__init__()
        self.skeleton, self.budget = skeleton, budget
        self.arithmetic: Any
        forms = [
            *skeleton.propositions,
            *([leading_with_one(Row(objective, ZERO, signs.LE)).terms] if objective else []),
        ]
        if all(map(is_difference, forms)):
            bounds = (bound for known in skeleton.propositions.values() for bound, _ in known)
            self.arithmetic = Differences(skeleton.system, bounds)
        else:
            self.arithmetic = Simplex(skeleton.system.variables, budget)
        self.rows = self._useful_rows()
        # The skeleton's own axioms settle a variable that shares no row with another, such as a Boolean.
        linked = {column for terms in skeleton.propositions if len(terms) > 1 for column, _ in terms}
        linked.update(column for column, _ in objective)
        linked.update(skeleton.system.integers)
        self.watched = {literal for literal, row in self.rows.items() if row.terms[0][0] in linked}
        self.prepared: dict[int, Any] = {}
        self.roundings: dict[int, IntegerSplit] = {}
        """For each literal whose row the arithmetic has in a tighter form, this has the split that justifies that."""
        self.trail: list[int] = []
        self.marks: list[int] = []
        """For each literal of the trail that the arithmetic has taken in, this has the mark from before it."""
        self.levels: list[int] = []
        self.fixed: list[tuple[int, int]] = []
        self.unchecked = False
        self.clause: list[int] | None = None
        self.lemmas: list[Lemma] = []
        self.failure: BaseException | None = None

    def _useful_rows(self) -> dict[int, Row]:
        skeleton, rows = self.skeleton, {}
        for literal in dict.fromkeys(skeleton.literals):
            if isinstance(row := skeleton.meaning(literal), Row) and row.terms:
                if row.signs in (signs.EQ, signs.NE):
                    at_most, below = (skeleton.proposition(*row[:2], side) for side in (signs.LE, signs.LT))
                    sides = (at_most, -below) if row.signs == signs.EQ else (below, -at_most)
                    rows.update({side: skeleton.meaning(side) for side in sides})
                else:
                    rows[literal] = row
        return rows  # type: ignore[return-value]

    def on_assignment(self, lit: int, fixed: bool = False) -> None:
        if lit in self.watched:
            if fixed and self.levels:
                self.fixed.append((len(self.levels), lit))
            self.trail.append(lit)

    def on_new_level(self) -> None:
        self.levels.append(len(self.trail))

    def on_backtrack(self, to: int) -> None:
        if to >= len(self.levels):
            return
        kept = self.levels[to]
        del self.levels[to:], self.trail[kept:]
        if kept < len(self.marks):
            self.arithmetic.undo(self.marks[kept])
            del self.marks[kept:]
        if self.fixed:  # CaDiCaL reports a unit once, at whichever level it finds it
            self.trail += [literal for level, literal in self.fixed if level > to]
            self.fixed = [(min(level, to), literal) for level, literal in self.fixed] if to else []

    def assume(self, literal: int) -> Conflict | None:
        if literal not in self.prepared:
            row = self.rows[literal]
            if split := rounding(row, self.skeleton.system.integers):
                self.roundings[literal], (tighter, side) = split, split.cases[1]
                row = leading_with_one(tighter._replace(signs=side))
            self.prepared[literal] = self.arithmetic.prepare(literal, row)
        conflict: Conflict | None = self.arithmetic.assume(self.prepared[literal])
        return conflict

    def find_conflict(self) -> Conflict | None:
        arithmetic, marks = self.arithmetic, self.marks
        for literal in self.trail[len(marks) :]:
            mark = arithmetic.mark()
            if conflict := self.assume(literal):
                return conflict
            marks.append(mark)
            self.unchecked = True
        if self.unchecked and (conflict := arithmetic.check()):
            return conflict
        self.unchecked = False
        return None

    def lemma(self, weights: dict[int, Rational]) -> Lemma:
        """Make a lemma from the multipliers of a conflict. Each rounded row is first derived by its split."""
        steps: list[Step] = []
        last: dict[Key, Rational] = {}
        for place, (literal, weight) in enumerate(weights.items()):
            if (split := self.roundings.get(literal)) is None:
                last[place] = weight
                continue
            (beyond, _), (tighter, _), scaled = *split.cases, weight / split.terms[0][1]
            steps += [split, Farkas({place: weight, beyond: -scaled})]
            last[tighter] = last.get(tighter, ZERO) + scaled
        return Lemma(tuple(weights), [*steps, Farkas(last)])

    def propagate(self) -> list[int]:
        if self.clause is None and self.failure is None:
            try:
                self.budget.tick(_WORK_PER_CALLBACK)
                if conflict := self.find_conflict():
                    self.lemmas.append(lemma := self.lemma(multipliers(conflict)))
                    self.clause = [-literal for literal in lemma.literals]
            except BaseException as error:  # it cannot cross CaDiCaL's frames; the empty clause ends the search
                self.failure, self.clause = error, []
        return []

    def check_model(self, model: list[int]) -> bool:
        self.propagate()
        return self.clause is None

    def has_clause(self) -> bool:
        return self.clause is not None

    def add_clause(self) -> list[int]:
        clause, self.clause = self.clause, None
        return clause or []

    def point(self, model: Iterable[int]) -> Point:
        mark = self.arithmetic.mark()
        for literal in model:
            if literal in self.rows:
                self.assume(literal)
        self.arithmetic.check()
        point: Point = self.arithmetic.point()
        self.arithmetic.undo(mark)
        return point

    def tick(self) -> None:
        if self.failure is not None:
            raise self.failure
        self.budget.tick()


class Learner:
    """A `Learner` keeps one CaDiCaL, and what that learns, for a system and ever tighter bounds on an objective.

    Use it as a context manager. Its outcomes are not yet checked, and are those of `system`, which has the bounds.
    """

    def __init__(self, system: System, budget: Budget, seed: int, objective: Terms = ()) -> None:
        self.system, self.budget, self.seed, self.skeleton = system, budget, seed, Skeleton(system)
        self.theory, self.solver = _Theory(self.skeleton, budget, objective), new_sat_solver()
        self.bounds: list[int] = []
        """These are the literals of the bounds on the objective."""
        self.undecided: list[Outcome] = []
        self.solver.connect_propagator(self.theory)
        for proposition in sorted({abs(literal) for literal in self.theory.watched}):
            self.solver.observe(proposition)
        self.solver.append_formula(self.skeleton.axioms + self.skeleton.clauses)

    def __enter__(self) -> Learner:
        return self

    def __exit__(self, *_: object) -> None:
        self.solver.delete()

    def require(self, row: Row) -> None:
        """Bound the objective by its value at a vertex. The system must have no non-linear atoms."""
        # A new proposition, since CaDiCaL may have eliminated an old one with the same meaning.
        literal = self.skeleton.new(stated := leading_with_one(row))
        self.system, self.theory.rows[literal] = self.system.with_rows([row]), stated
        self.theory.watched.add(literal)
        self.bounds.append(literal)
        self.solver.observe(literal)
        self.solver.add_clause([literal])

    def refutation(self) -> Outcome:
        """Return the lemmas as a proof, with the propositions numbered as in the checker's skeleton of the system."""
        lemmas = self.theory.lemmas
        if self.bounds:
            whole = Skeleton(self.system)
            numbers = {old: whole.literal(meaning) for old, meaning in self.skeleton.meanings.items()}
            numbers |= {-old: -new for old, new in numbers.items()}
            lemmas = [Lemma(tuple(map(numbers.__getitem__, one.literals)), one.steps) for one in lemmas]
        return Outcome(proof=[Lemmas(lemmas)])

    def search(self, conflicts: int) -> Outcome | None:
        """Go on to the next model, or for so many conflicts. None means that the search is not finished."""
        skeleton, theory = self.skeleton, self.theory
        has_model = run_sat_slice(self.solver, conflicts, self.budget.cancelled.set)
        theory.tick()
        if not has_model:
            return None if has_model is None else self.undecided[0] if self.undecided else self.refutation()
        model = set(self.solver.get_model())
        if fault_of(self.system, point := theory.point(sorted(model))) is None:
            return Outcome(point)
        # CaDiCaL takes non-linear atoms and integers on trust: the tree search settles what this model picked.
        picks = ([literal for literal in clause if literal in model] for clause in skeleton.clauses)
        picked = {min(pick, key=lambda literal: isinstance(skeleton.meaning(literal), NonlinearAtom)) for pick in picks}
        chosen = (*picked, *self.bounds[-1:])
        conjunction = skeleton.conjunction(chosen)
        outcome = TreeSearch(self.system.variables, self.budget, self.seed).solve(conjunction)
        if outcome.point is not None:
            return outcome
        if outcome.proof is None:
            self.undecided.append(outcome)
        else:
            used = sorted(check_refutation(conjunction, outcome.proof, self.budget.tick).clauses)
            chosen = tuple(chosen[place] for place in used)
            renumbering = Renumbering({atom: place for place, atom in enumerate(used)})
            theory.lemmas.append(Lemma(chosen, list(map(renumbering.step, outcome.proof))))
        self.solver.add_clause([-literal for literal in chosen])
        return self.undecided[0] if len(self.undecided) >= _MAX_UNDECIDED_MODELS else None


def solve(system: System, budget: Budget, seed: int = 0) -> Outcome:
    """Decide a system with CaDiCaL. The outcome is not yet checked."""
    if (column := system.empty_column()) is not None:
        return Outcome(proof=[EmptyDomain(column)])
    with Learner(system, budget, seed) as learner:
        while (outcome := learner.search(CONFLICTS_PER_SLICE)) is None:
            pass
    return outcome

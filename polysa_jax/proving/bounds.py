"""This module proves that no solution of a system is better than some value, by the route that first showed it."""

from __future__ import annotations

import math
from dataclasses import replace

from polysa_jax.exact.derivation import Derivation, NotRefuted
from polysa_jax.exact.incumbent import LEEWAY
from polysa_jax.exact.optimum import BoundedBy, WarmStart
from polysa_jax.exact.tree_proofs import TreeReplay
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.model.numbers import ONE, Rational
from polysa_jax.model.system import Point, Row, System
from polysa_jax.native.tree import ReportedSteps
from polysa_jax.presolve.grid import Difference
from polysa_jax.proof.document import Sink
from polysa_jax.proof.lemmas import all_spelled_out
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.steps import Farkas, IntegerSplit, OnGrid, ProofError
from polysa_jax.proving.cuts import with_cuts
from polysa_jax.proving.presolved import Presolved
from polysa_jax.proving.schedules import refute_on_grid
from polysa_jax.proving.trees import TreeProof
from polysa_jax.solvers import engine, schedules
from polysa_jax.solvers.alternatives import Alternatives
from polysa_jax.solvers.best_first import levels
from polysa_jax.solvers.cutting_planes import WORK_BEFORE_CUTS, cuts_for
from polysa_jax.solvers.disjunctive import DisjunctiveOptimizer
from polysa_jax.solvers.float_start import FloatStart
from polysa_jax.solvers.highs_start import advised
from polysa_jax.solvers.settings import Settings

_WORK_BEFORE_HULLS = 2
"""A tree gets this much work for each row and column before hulls are added, since a smaller one is proved sooner.

A smaller tree is proved sooner than the hulls are.
"""


class _Prover:
    def __init__(self, system: System, sink: Sink, budget: Budget, tied: Point) -> None:
        unbounded = replace(system, atoms=system.atoms[:-1], clauses=system.clauses[:-1])
        self.derivation, self.budget, self.tied = Derivation(system, sink, budget), budget, tied
        self.checker, self.cutoff = self.derivation.checker, len(unbounded.atoms)
        self.settings = advised(Settings(budget=budget), unbounded)
        self.warm_start: WarmStart = self.settings.warm_start or FloatStart(self.settings)
        self.optimizer = DisjunctiveOptimizer(unbounded, None, self.settings, self.decide, self.warm_start)
        self.problem = self.optimizer.alternatives(system.row(self.cutoff).terms)
        self.step: Rational = self.optimizer.step_of(self.problem) if system.branches else 0
        self.unit: Rational | None = None
        """This is the grid's unit, if the proof is on a grid."""

    def decide(self, system: System) -> Outcome:
        return engine.decide(system, self.settings)

    def round_cutoff(self) -> None:
        """Where every value that matters is a multiple of a step, ask for the next such value."""
        derivation, (terms, bound, relation) = self.derivation, self.checker.row(self.cutoff)
        if self.step and not self.optimizer.is_whole(terms):
            unit = self.step / Difference.of(terms).factor  # type: ignore[union-attr]
            self.unit = unit if derivation.accepts(OnGrid(unit, self.problem.columns)) else None
            self.step *= self.unit is not None
        if self.step:
            count = math.ceil(bound / self.step) - 1 if relation == signs.LT else math.floor(bound / self.step)
            split = IntegerSplit(tuple((column, rate / self.step) for column, rate in terms), ONE * count)
            self.cutoff = derivation.rounded(self.cutoff, split, Row(terms, count * self.step, signs.LE))

    def by_search(self, route: BoundedBy) -> None:
        """Refute the system with an exact search, and add its steps to the proof.

        A rounded cutoff has the first free numbers, as it would as the system's next row.
        """
        system = self.derivation.system.with_rows([self.checker.row(self.cutoff)] * bool(self.step))
        if route == BoundedBy.EXACT_SEARCH or not self.optimizer.is_linear:
            outcome = self.decide(system)
        else:
            from polysa_jax.exact import boolean

            outcome = boolean.solve(system, self.budget)
        if outcome.proof is None:
            raise NotRefuted(outcome)
        self.derivation.extend(all_spelled_out(system, outcome.proof, self.budget.tick))

    def tree(self, presolved: Presolved, problem: Alternatives) -> TreeProof:
        better, own = presolved.better, None
        if self.derivation.system.branches and self.optimizer.threads_for(problem):
            eased = better._replace(bound=better.bound + self.step * LEEWAY)
            own = levels(problem, eased, None if self.step else self.tied)
        replay = TreeReplay(self.derivation, *presolved.tables(problem), problem.columns)
        return TreeProof(problem, replay, self.warm_start, own)

    def by_tree(self, presolved: Presolved) -> None:
        """Refute by branch and bound, and strengthen the problem as the search did unless the tree is small."""
        problem, better, budget = self.problem, [presolved.better], self.budget
        proof = self.tree(presolved, problem)
        is_plain = not problem.fits_floats or self.settings.warm_start or schedules.step_of(problem)
        if is_plain or (proof.levels and proof.is_small(_WORK_BEFORE_HULLS)):
            return proof.refute()
        if problem.open_clauses:
            problem = problem.propagated(better, budget, presolved.tighten)
            self.derivation.round_bounds()
            if self.checker.is_done:
                return None
            problem = problem.boxed(better, self.warm_start, budget, presolved.tighten)
            self.derivation.round_bounds()
            if self.checker.is_done:
                return None
            presolved.add_sides((sides := problem.hulls(budget)).items())
            proof = self.tree(presolved, problem := replace(problem, implied=list(sides)))
        if proof.levels and not proof.is_small(WORK_BEFORE_CUTS):
            cuts = cuts_for(problem, proof.levels.cutoff, 1, budget, ReportedSteps.CERTIFICATE)
            proof = self.tree(presolved, with_cuts(presolved, problem, cuts, self.warm_start)) if cuts else proof
        return proof.refute()

    def by_grid(self, presolved: Presolved) -> None:
        self.problem.propagated([presolved.better], self.budget, presolved.tighten)
        variables = list(map(self.checker.variable, range(len(self.problem.variables))))
        if (grid := schedules.grid_of(problem := replace(self.problem, variables=variables), self.unit)) is None:
            return self.by_tree(presolved)
        return refute_on_grid(presolved, problem, grid)

    def refute(self, route: BoundedBy) -> None:
        derivation, problem = self.derivation, self.problem
        if derivation.accepts(Farkas({self.cutoff: ONE})):
            return None
        self.round_cutoff()
        is_searched = route in (BoundedBy.EXACT_SEARCH, BoundedBy.LEARNING) and not derivation.system.is_convex
        if is_searched or (route == BoundedBy.GRID and self.unit is None):
            return self.by_search(route)
        derivation.round_bounds()
        if self.checker.is_done:
            return None
        presolved = Presolved(derivation, self.optimizer.relaxation, problem.clauses, self.cutoff)
        capacity = problem.capacity()
        if capacity and not signs.sign_of(capacity.bound - presolved.better.bound) & presolved.better.signs:
            return presolved.refute_by(capacity)
        return self.by_grid(presolved) if route == BoundedBy.GRID else self.by_tree(presolved)


def prove_bound(system: System, route: BoundedBy, tied: Point, sink: Sink, budget: Budget) -> None:
    """Give `sink` the steps that refute a system whose last row asks for a better value, or raise LimitReached.

    Raises LimitReached.

    `tied` is the best solution. Its size tells how near a node's value must be to count as a tie.
    """
    prover = _Prover(system, sink, budget, tied)
    try:
        prover.refute(route)
    except NotRefuted as failure:
        if failure.outcome.point is None:
            raise LimitReached(failure.outcome.reason) from None
    if not prover.checker.is_done:
        raise ProofError("the answer cannot be proved, and may be wrong; please report this problem")

"""This module chooses the routes that suit one problem's minimum over disjunctions, and lets them take turns."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace

from polysa_jax.exact import linear_search
from polysa_jax.exact.incumbent import Incumbent
from polysa_jax.exact.optimum import BoundedBy, Infimum, Optimizer, OptimumStatus, WarmStart
from polysa_jax.exact.turns import InterleavedSearch, take_turns
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget, LimitReached, OutOfWork, usable_cores
from polysa_jax.model.numbers import ZERO, Rational, common_divisor
from polysa_jax.model.system import NonlinearAtom, Row, System, Terms
from polysa_jax.presolve.relaxation import Clause, Relaxation, relaxation_of
from polysa_jax.proof.outcome import Outcome
from polysa_jax.solvers import schedules
from polysa_jax.solvers.alternatives import Alternatives
from polysa_jax.solvers.backends import uses_kernel
from polysa_jax.solvers.best_first import BestFirst
from polysa_jax.solvers.cases import ExactNodeSolver
from polysa_jax.solvers.cutting_planes import WORK_BEFORE_CUTS, cuts_for
from polysa_jax.solvers.settings import Settings

_TRIAL_WORK = 30_000
"""The exact tree search gets this much work before other routes are set up, which takes about as long."""
_SMALL_SYSTEM = 300
"""A system with more coefficients skips that first try, since the exact tree search seldom ends so soon on it."""
_GRID_SHARE = 2
"""Where the grid applies, it is the quickest route more often than not, and so gets more of the work."""
_GRID_LEAD = 1_000_000
"""Learning over the rationals waits for this much work, during which the grid has several seconds."""
PRESOLVE, KERNEL = "presolve", "the native kernel"
TRUSTED = {
    BoundedBy.RELAXATIONS: (PRESOLVE,),
    BoundedBy.CAPACITY: (PRESOLVE,),
    BoundedBy.KERNEL: (PRESOLVE, KERNEL),
    BoundedBy.GRID: (PRESOLVE, "CaDiCaL"),
}
"""This says what each route's bound trusts.

Checking one in rationals takes many times as long as finding it, so that waits until a proof is wanted.
"""


def _is_pin(clause: Clause, pins: set[Row]) -> bool:
    """Say whether a clause of two alternatives says that one Boolean is 0 or 1."""
    (one, *rest), (other, *more) = clause
    return not rest and not more and {one, other} <= pins and one != other and one.terms[0][0] == other.terms[0][0]


class DisjunctiveOptimizer(Optimizer):
    """This optimises a system that `branches`.

    If every route gives up, the search by regions goes on from their best.
    """

    def __init__(
        self,
        system: System,
        first: Outcome | None,
        settings: Settings,
        solve: Callable[[System], Outcome],
        warm_start: WarmStart,
    ) -> None:
        super().__init__(system, first, settings.budget, settings.seed, solve, warm_start)
        self.settings, self.is_hard = settings, False
        """Once the exact tree search has failed on one objective, it is not tried on the next."""
        self.is_linear = not any(isinstance(atom, NonlinearAtom) for atom in system.atoms)

    @functools.cached_property
    def relaxation(self) -> Relaxation:
        return relaxation_of(self.system)

    def alternatives(self, terms: Terms) -> Alternatives:
        """State the relaxation for the search.

        That takes a Boolean for an integer, so no clause holds one at 0 or 1.
        """
        pins = {self.system.row(atom) for atom in self.system.pins}
        clauses = [one for one in self.relaxation.clauses if len(one) != 2 or not _is_pin(one, pins)]
        return Alternatives(self.system.variables, clauses, terms)

    def is_whole(self, terms: Terms) -> bool:
        """Say whether the terms have only integers and Booleans that occur in arithmetic."""
        whole = self.system.integers | (self.system.booleans - self.system.uncounted)
        return all(column in whole for column, _ in terms)

    def step_of(self, problem: Alternatives) -> Rational:
        """Return a number of which the least value of each selection of atoms is a multiple, or 0."""
        if self.is_whole(problem.terms):
            return common_divisor([cost for _, cost in problem.terms])
        # The relaxation leaves out what a switch implies, which matters only if the objective has that switch.
        is_exact = self.relaxation.is_whole and self.relaxation.switches.keys().isdisjoint(dict(problem.terms))
        is_closed = all(row.signs != signs.LT for row in problem.rows)
        return (schedules.step_of(problem) if is_exact and is_closed else None) or ZERO

    def ends_by_trees(self, incumbent: Incumbent, work: int) -> bool:
        """Say whether the exact tree search ends within this work, with an answer or without."""
        with contextlib.suppress(OutOfWork):
            linear_search.by_trees(self.system, incumbent, self.seed, self.budget.allowing(work))
            return True
        return False

    def has_solution(self, incumbent: Incumbent) -> bool:
        """Give the incumbent a solution if the system has one, and say whether it now has one."""
        if incumbent.point is None and (point := self.outcome().point) is not None:
            incumbent.offer_point(point)
            incumbent.offer(self.around(point, incumbent.terms))
        return incumbent.point is not None

    def threads_for(self, problem: Alternatives) -> int | None:
        """Return the number of threads for the kernel, or None where it is not used.

        Its tableau is dense, so a large sparse problem takes HiGHS's bases instead.
        """
        settings = self.settings
        is_native = uses_kernel(replace(settings, alone=True)) and not settings.checks_on_host and problem.fits_floats
        return settings.workers or usable_cores() if is_native and settings.warm_start is None else None

    def tree(self, problem: Alternatives, incumbent: Incumbent, budget: Budget) -> BestFirst:
        assert self.warm_start is not None
        node_solver = ExactNodeSolver(
            self.system, self.relaxation, problem, incumbent, self.warm_start, budget, self.seed
        )
        return BestFirst(node_solver, self.threads_for(problem))

    def by_bounding(self, begun: BestFirst, budget: Budget) -> None:
        """Start branch and bound again with the hulls of the clauses, and with cutting planes if it then takes long.

        Neither raises the bound of a schedule or a packing.
        """
        problem, incumbent, search = begun.problem, begun.incumbent, begun.within(budget)
        if problem.fits_floats and self.settings.warm_start is None and not schedules.step_of(problem):
            if problem.open_clauses:
                better = incumbent.better()
                problem = problem.propagated(better, budget).boxed(better, begun.node_solver.warm_start, budget)
                problem = replace(problem, implied=list(problem.hulls(budget)))
                search = self.tree(problem, incumbent, budget)
            search.run(WORK_BEFORE_CUTS * problem.size)
            if search.threads is not None and not search.is_over():
                cuts = cuts_for(problem, search.levels().cutoff, search.threads, budget)
                stronger = replace(problem, implied=[*problem.implied, *(cut.row(problem) for cut in cuts)])
                search = self.tree(stronger, incumbent, budget) if cuts else search
        search.run()

    def routes(self, begun: BestFirst, has_grid: bool) -> list[InterleavedSearch]:
        """List the searches that take turns.

        Linear programs bound a schedule, a packing or a Boolean formula poorly, and most other models well.
        """
        problem, plain = begun.problem, (self.system, begun.incumbent, self.seed)
        is_poorly_bounded = (
            bool(schedules.step_of(problem)) or not self.system.uncounted <= self.relaxation.switches.keys()
        )
        routes = [InterleavedSearch(functools.partial(self.by_bounding, begun))]
        if has_grid:
            routes.append(
                InterleavedSearch(functools.partial(schedules.by_grid, *plain, self.relaxation, problem), _GRID_SHARE)
            )
        if self.is_linear and (is_poorly_bounded or begun.threads is None) and self.settings.warm_start is None:
            routes.append(
                InterleavedSearch(functools.partial(linear_search.by_learning, *plain), 1, _GRID_LEAD * has_grid)
            )
        return routes

    def bound_by_capacity(self, problem: Alternatives, incumbent: Incumbent) -> None:
        if found := problem.capacity():
            incumbent.raise_bound(found.bound, BoundedBy.CAPACITY)

    def begin(self, search: BestFirst) -> None:
        """Run one round. That ends an easy problem before anything else is set up, and gives a hard one a solution."""
        if not search.is_over():
            search.advance()

    def search_all(self, problem: Alternatives, incumbent: Incumbent) -> None:
        if not self.is_hard and self.system.size <= _SMALL_SYSTEM and self.ends_by_trees(incumbent, _TRIAL_WORK):
            return
        self.is_hard = True
        self.bound_by_capacity(problem, incumbent)
        self.begin(begun := self.tree(problem, incumbent, self.budget))
        if incumbent.proved:
            return
        has_grid = self.is_linear and problem.fits_floats and incumbent.bound is not None and not self.system.integers
        has_grid = has_grid and bool(schedules.step_of(problem))
        if not has_grid or self.has_solution(incumbent):
            take_turns(self.routes(begun, has_grid), self.budget, incumbent.announce)

    def by_regions(self, terms: Terms) -> Infimum:
        if self.first is not None and self.first.point is None:
            return super().by_regions(terms)
        problem = self.alternatives(terms)
        incumbent = Incumbent(terms, self.settings.listener, self.step_of(problem))
        for point in self.optima if self.first is None else (self.first.point, *self.optima):
            incumbent.offer_point(point)  # type: ignore[arg-type]
        with contextlib.suppress(LimitReached):
            if not incumbent.proved:
                self.search_all(problem, incumbent)
        if incumbent.point is not None:
            self.first = self.first or Outcome(incumbent.point)
            self.optima.append(incumbent.point)
        if incumbent.proved or self.budget.overrun:
            found = incumbent.answer(self.budget.overrun)
        elif (found := super().by_regions(terms)).status == OptimumStatus.UNKNOWN:
            found = replace(found, bound=incumbent.bound, bounded_by=incumbent.bounded_by)
        else:
            return found
        if found.status == OptimumStatus.UNBOUNDED or (found.status == OptimumStatus.UNKNOWN and found.bound is None):
            return found
        is_on_grid = incumbent.step and not self.is_whole(terms)
        return replace(found, trusted=TRUSTED.get(found.bounded_by, (PRESOLVE,) if is_on_grid else ()))

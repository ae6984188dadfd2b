"""One problem's minimum over disjunctions: chooses the routes that suit it, and lets them take turns."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace

from polysa_jax.exact import descents
from polysa_jax.exact.incumbent import Incumbent
from polysa_jax.exact.optimum import Infimum, Optimizer, OptimumStatus, WarmStart
from polysa_jax.exact.turns import Route, take_turns
from polysa_jax.model.budget import Budget, LimitReached, OutOfWork
from polysa_jax.model.numbers import ZERO, Rational, common_divisor
from polysa_jax.model.system import Curve, System, Terms
from polysa_jax.proof.bounding.capacity import capacity_bound
from polysa_jax.proof.bounding.relaxation import Relaxation, relaxation_of
from polysa_jax.proof.outcome import Outcome
from polysa_jax.solvers import schedules
from polysa_jax.solvers.alternatives import Alternatives
from polysa_jax.solvers.cases import Finisher
from polysa_jax.solvers.settings import Settings

_GLANCE, _TRIAL = 30_000, 1_000_000
"""The work of the exact tree search before the grid, and before a route that loads JAX: under a second."""
_LEADING_SHARE = 5
"""How many times more work the route that suits a problem gets than each of the others."""
_GRID_LEAD = 1_000_000
"""The others wait for so much work, during which the grid has several seconds."""


class DisjunctiveOptimizer(Optimizer):
    """For a system that `branches`. Where every route gives up, the plain search by regions goes on from their best."""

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
        """Once the exact tree search has failed its trial on one objective, it gets none for the next."""
        self.is_linear = not any(isinstance(atom, Curve) for atom in system.atoms)

    @functools.cached_property
    def relaxation(self) -> Relaxation:
        return relaxation_of(self.system)

    def whole_step(self, terms: Terms) -> Rational:
        """The largest number of which every value is a multiple, for a sum of several Booleans; otherwise 0."""
        counted = self.system.booleans - self.system.uncounted
        is_whole = len(terms) > 2 and all(column in counted for column, _ in terms)
        return common_divisor([cost for _, cost in terms]) if is_whole else ZERO

    def ends_by_trees(self, incumbent: Incumbent, work: int) -> bool:
        """Whether the exact tree search ends within this work, with an answer or without."""
        with contextlib.suppress(OutOfWork):
            descents.by_trees(self.system, incumbent, self.seed, self.budget.allowing(work))
            return True
        return False

    def has_solution(self, incumbent: Incumbent) -> bool:
        """Make sure that the incumbent has one, if the system does."""
        if incumbent.point is None and (point := self.outcome().point) is not None:
            incumbent.offer_point(point)
            incumbent.offer(self.around(point, incumbent.terms))
        return incumbent.point is not None

    def by_bounding(self, problem: Alternatives, incumbent: Incumbent, budget: Budget) -> None:
        if (boxed := problem.boxed(incumbent.better(), budget)).is_boxed:
            from polysa_jax.solvers import parallel_tree  # it loads JAX

            finisher = Finisher(self.system, self.relaxation, boxed.with_hulls(budget), incumbent, budget, self.seed)
            parallel_tree.search(finisher, replace(self.settings, budget=budget))

    def routes(self, problem: Alternatives, incumbent: Incumbent, has_grid: bool) -> list[Route]:
        """Linear programs bound a schedule or a packing poorly, and most other models well."""
        routes, delay, plain = [], _GRID_LEAD * has_grid, (self.system, incumbent, self.seed)
        if has_grid:
            routes.append(Route(functools.partial(schedules.by_grid, *plain, self.relaxation, problem), _LEADING_SHARE))
        if problem.fits_device:
            share = 1 if schedules.step_of(problem) else _LEADING_SHARE
            routes.append(Route(functools.partial(self.by_bounding, problem, incumbent), share, delay))
        if self.is_linear:
            routes.append(Route(functools.partial(descents.by_learning, *plain), 1, delay))
        return routes

    def search_all(self, incumbent: Incumbent) -> None:
        if self.ends_by_trees(incumbent, _GLANCE):
            return
        problem = Alternatives(self.system.variables, self.relaxation.clauses, incumbent.terms)
        always = problem.always()
        relaxed = Optimizer(always, None, self.budget, self.seed, warm_start=self.warm_start).minimize(problem.terms)
        incumbent.raise_bound(relaxed.value if relaxed.status == OptimumStatus.OPTIMAL else None)
        incumbent.raise_bound(capacity_bound(always, problem.open_clauses, problem.terms))
        has_grid = (
            self.is_linear and problem.fits_device and incumbent.bound is not None and bool(schedules.step_of(problem))
        )
        if incumbent.proved or (not has_grid and not self.is_hard and self.ends_by_trees(incumbent, _TRIAL)):
            return
        self.is_hard = True
        needs_cutoff = has_grid or (problem.fits_device and not problem.propagated([]).is_boxed)
        if not needs_cutoff or self.has_solution(incumbent):
            take_turns(self.routes(problem, incumbent, has_grid), self.budget, incumbent.announce)

    def by_regions(self, terms: Terms) -> Infimum:
        if self.first is not None and self.first.point is None:
            return super().by_regions(terms)
        incumbent = Incumbent(terms, self.settings.listener, self.whole_step(terms))
        for point in self.optima if self.first is None else (self.first.point, *self.optima):
            incumbent.offer_point(point)  # type: ignore[arg-type]
        with contextlib.suppress(LimitReached):
            if not incumbent.proved:
                self.search_all(incumbent)
        if incumbent.point is not None:
            self.first = self.first or Outcome(incumbent.point)
            self.optima.append(incumbent.point)
        if incumbent.proved or self.budget.overrun:
            return incumbent.answer(self.budget.overrun)
        found = super().by_regions(terms)
        return replace(found, bound=incumbent.bound) if found.status == OptimumStatus.UNKNOWN else found

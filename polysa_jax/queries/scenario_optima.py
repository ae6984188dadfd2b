"""This module optimises the scenarios of a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.model import signs
from polysa_jax.model.arrays import for_each
from polysa_jax.model.linear_programs import LinearPrograms, Start
from polysa_jax.model.numbers import exact, to_float
from polysa_jax.model.problem import Objective
from polysa_jax.model.system import Row
from polysa_jax.proof.basis.evidence import OPTIMAL, UNATTAINED, UNKNOWN
from polysa_jax.proof.basis.verdict import ACCURACY, NEARNESS
from polysa_jax.proof.certificates import Certificates
from polysa_jax.proof.solutions import confirmed
from polysa_jax.queries import duals
from polysa_jax.queries.one_scenario import from_template
from polysa_jax.queries.optima import BatchOptima
from polysa_jax.queries.optimization import Optimization, start_of
from polysa_jax.queries.optimize import Optimum, optimize_with, with_objectives
from polysa_jax.scenarios.lowering import Form
from polysa_jax.scenarios.template import Rates, Template, TemplateObjective
from polysa_jax.solvers.audit import audited
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.routes import minimize_in_floats
from polysa_jax.solvers.scenarios import Scenarios, solution_near
from polysa_jax.solvers.settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_AGREEMENT = 4 * ACCURACY[8]
"""At a rounded point, the objective as written may miss the proved value by this share of the size of its terms."""


class OfScenarios(Optimization):
    """This optimises scenarios for one objective, which is the model's own or the weighted sum of several."""

    def __init__(
        self,
        scenarios: Scenarios,
        objective: Objective,
        template: Template,
        weights: Sequence[Any] | None,
        settings: Settings,
        start: Start | None,
    ) -> None:
        super().__init__(scenarios, settings, -1 if objective.maximize else 1, start)
        self.scenarios, self.objective, self.template, self.weights = scenarios, objective, template, weights
        self.points = np.full((len(scenarios), len(scenarios.model.variables)), np.nan)
        """Unlike `x`, these points have the hidden variables too."""
        self.shown = list(scenarios.model.shown.values())
        self.blank_vectors("x", "y", "reduced_costs")

    def record_rates(
        self, members: Int[np.ndarray, " some"], found: Certificates, rates: Rates, goal: TemplateObjective
    ) -> None:
        some = np.flatnonzero((self.status[members] == OPTIMAL) | (self.status[members] == UNATTAINED))
        added, factor = found.y[some] @ rates.matrix, to_float(goal.factor)
        reduced = found.reduced_costs[some][:, self.shown] + added[:, rates.constraints :]
        self.y[members[some]] = factor * added[:, : rates.constraints] + 0.0
        self.reduced_costs[members[some]] = factor * reduced + 0.0

    def record_points(self, members: Int[np.ndarray, " some"], x: Float[np.ndarray, "some n"]) -> None:
        """Record the points.

        One that the model as written does not bear out leaves its scenario to the exact search.
        """
        status, claimed, holds = self.status[members], self.value[members], self.scenarios.may_hold(members, x)
        value, size = self.scenarios.objective_at(self.objective, members, x).T
        with np.errstate(invalid="ignore"):
            agrees = (status != OPTIMAL) | (abs(value - claimed) <= _AGREEMENT * size)
        is_open = (status == UNKNOWN) | (~holds & ~np.isnan(x).any(1)) | ~agrees
        self.status[members[is_open]] = UNKNOWN
        self.value[members] = np.where(is_open, np.where(holds, value, np.nan), claimed)
        self.points[members] = np.where(holds[:, None], x, np.nan)
        self.x[members] = self.points[members][:, self.shown]

    def search(self, template: Template, members: Int[np.ndarray, " some"], done: Callable[[int], None]) -> Start:
        packed, goal = self.scenarios.packed(template, members), cast(TemplateObjective, template.goal)
        c = for_each(goal.costs.filled(self.scenarios.values_of(members), np), len(members))
        representable, start = packed.representable and goal.is_representable, self.hint and self.hint.rows(members)
        found = minimize_in_floats(LinearPrograms.of(packed, c, representable, start=start), self.settings, done)
        self.status[members] = found.status
        self.value[members], self.bound[members] = goal.value(found.value) + 0.0, goal.bound(found.bound) + 0.0
        self.record_points(members, template.variables_at(found.x))
        if isinstance(found, Certificates) and template.rates is not None:
            self.record_rates(members, found, template.rates, goal)
        return start_of(found)

    def parts(self) -> list[tuple[Template, Int[np.ndarray, " some"]]]:
        """Pair each chunk with its template. A scenario whose weights make the model convex is a linear program."""
        scenarios, parts, left = self.scenarios, [], np.ones(len(self.scenarios), bool)
        if self.template.rates is None and (convex := scenarios.template(self.objective, Form.CONVEX)) is not None:
            left = ~scenarios.held_by(convex)
            parts = [(convex, members) for members in scenarios.in_chunks(convex, ~left)]
        return [*parts, *((self.template, members) for members in scenarios.chunks(self.template, among=left))]

    def solve(self, done: Callable[[int], None]) -> BatchOptima:
        parts = self.parts()
        starts = audited(lambda: [self.search(*part, done) for part in parts], self.settings)
        self.keep_starts(
            [(part[1], start) for part, start in zip(parts, starts, strict=True) if part[0] is parts[0][0]]
        )
        return self.finish_exactly(done)

    def left_over(self, index: int) -> Optimum:
        """Finish what floats left open, such as a tie with strict rows.

        The kernel's tree still leads to its optimum.
        """
        found = from_template(self.scenarios[index : index + 1], self.weights, None, self.settings)
        if found is None or found.solution is None:
            return self.optimum(index, self.settings)
        self.points[index] = list(map(to_float, found.solution.point))  # so that `out[i]` takes the same optimum
        return found

    def duals_reason(self) -> str | None:
        is_lacking = self.template.rates is None and np.isnan(self.reduced_costs[self.status == OPTIMAL]).any()
        by_scenario = is_lacking and self.scenarios.can_be_convex(self.objective)
        return duals.BY_SCENARIO if by_scenario else super().duals_reason()

    def optimum(self, index: int, settings: Settings) -> Optimum:
        """Return one scenario's exact answer. Of several optima, it is the one near the floats."""
        problem, x = with_objectives(self.scenarios[index], None, None, self.weights), self.points[index]
        first = solution_near(problem, x, settings) if problem.system.branches else None
        best = optimize_with(problem, settings, self.weights, first)
        if best.status != OptimumStatus.OPTIMAL or np.isnan(x).any() or best.objective is None:
            return best
        if np.allclose(best.x, self.x[index], 0, NEARNESS[8] * abs(x).max(initial=0)):  # type: ignore[arg-type]
            return best
        as_good = Row.of(best.objective.expression - exact(best.value), signs.EQ, problem.columns)
        near = solution_near(problem, x, settings, as_good)
        point = None if near is None else confirmed(problem, near).point
        return best if point is None else replace(best, solution=Solution(problem, point))

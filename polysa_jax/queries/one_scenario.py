"""This module optimises one scenario of a model. Where it can, it works from the template and lowers nothing again."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from polysa_jax.exact.optimum import BoundedBy, Infimum, OptimumStatus
from polysa_jax.methods import Auto
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.goals import exact_weights, goals_of
from polysa_jax.model.linear_programs import Start
from polysa_jax.model.numbers import to_fraction
from polysa_jax.model.orientation import DualNames, dual_names
from polysa_jax.model.problem import Objective
from polysa_jax.proof.solutions import Evaluation
from polysa_jax.queries import duals
from polysa_jax.queries.optimize import Optimum
from polysa_jax.scenarios.lowering import Form
from polysa_jax.scenarios.template import Template, TemplateObjective
from polysa_jax.solvers.backends import uses_kernel
from polysa_jax.solvers.disjunctive import TRUSTED
from polysa_jax.solvers.exact_arrays import ExactArrays, ExactMinimum, ExactSearch
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.scenarios import Scenarios
from polysa_jax.solvers.settings import Settings


def _sensitivity(
    scenario: Scenarios, template: Template, goal: TemplateObjective, best: ExactMinimum
) -> duals.Sensitivity:
    model = scenario.model
    if template.rates is None or best.row_duals is None or best.reduced_costs is None:
        return duals.Sensitivity(duals_reason=duals.why_not_convex(model))
    names = scenario.once(DualNames, lambda: dual_names(model))
    rates = template.rates.exactly(best.row_duals, [best.reduced_costs[column] for column in model.shown.values()])
    of_constraints, of_bounds = ([to_fraction(goal.factor * rate) for rate in own] for own in rates)
    return duals.Sensitivity(duals.labelled(names, of_constraints), dict(zip(model.shown, of_bounds, strict=True)))


def _template(scenario: Scenarios, objective: Objective) -> Template | None:
    """Return a template that holds the scenario, has its numbers exactly as floats, and loses it no dual values."""
    general = scenario.template(objective)
    convex = scenario.template(objective, Form.CONVEX) if general is not None and general.rates is None else None
    template = next((one for one in (convex, general) if one is not None and scenario.held_by(one)[0]), None)
    if template is None or template.corrections or not cast(TemplateObjective, template.goal).is_representable:
        return None
    return None if template.rates is None and scenario.can_be_convex(objective) else template


def _proved(scenario: Scenarios, objective: Objective, start: Start | None, settings: Settings) -> Optimum | None:
    if (template := _template(scenario, objective)) is None:
        return None
    model, goal = scenario.model, cast(TemplateObjective, template.goal)
    batch = template.batch(scenario.values, 1)
    pattern = scenario.once((ExactArrays, template), lambda: ExactArrays.of(batch))
    search = ExactSearch(pattern, batch, goal.costs.filled(scenario.values, np), settings.budget)
    if (best := search.minimum(start)) is None:
        return None
    problem, point = model.scenario(scenario.numbers(0), is_lazy=True), best.point[: len(model.variables)]
    at, value = Evaluation(problem, point), goal.factor * best.value + goal.constant
    if at.fault(model.constraints) is not None or at.of(objective.expression) != value:
        return None
    rates, proved = _sensitivity(scenario, template, goal, best)._asdict(), to_fraction(value)
    found = Optimum(
        OptimumStatus.OPTIMAL, proved, Solution(problem, point), (proved,), bound=proved, problem=problem, **rates
    )
    trusted = TRUSTED[BoundedBy.KERNEL] if search.branches else ()
    stage = Infimum(found.status, point=point, bounded_by=BoundedBy.KERNEL, trusted=trusted)
    return replace(found, _start=best.start, _stages=(stage,))


def from_template(
    scenario: Scenarios, weights: Sequence[Any] | None, start: Start | None, settings: Settings
) -> Optimum | None:
    """Return a single scenario's optimum, if that is attained and the kernel leads straight to it."""
    is_native = isinstance(settings.method, Auto) and uses_kernel(replace(settings, alone=True))
    if not is_native or settings.checks_on_host or len(goals := goals_of(scenario.model, weights)) > 1:
        return None
    try:
        found = _proved(scenario, goals[0], start, settings)
    except LimitReached:
        return None
    if found is None or found.problem is None or found.solution is None:
        return None
    values = (
        found.values if weights is None else tuple(found.solution[one.expression] for one in found.problem.objectives)
    )
    return replace(found, values=values, objective=goals_of(found.problem, weights)[0], _weights=exact_weights(weights))

"""`optimize` for one scenario of a model. Where it can, it works from the template and lowers nothing again."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.methods import Auto
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.floats import Floats
from polysa_jax.model.given import entry_names
from polysa_jax.model.linear_programs import Start
from polysa_jax.model.numbers import Rational, to_fraction
from polysa_jax.model.orientation import DualNames, dual_names
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.proof.solutions import Evaluation
from polysa_jax.queries import duals
from polysa_jax.queries.optimize import Optimum, goals_of
from polysa_jax.scenarios.template import Goal, Template
from polysa_jax.solvers.backends import uses_kernel
from polysa_jax.solvers.exact_arrays import ExactArrays, ExactSearch, Minimum
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.scenarios import Scenarios
from polysa_jax.solvers.settings import Settings

_FLOATS = Floats(np.float64)


def _sensitivity(scenarios: Scenarios, template: Template, goal: Goal, best: Minimum) -> duals.Sensitivity:
    model = scenarios.model
    if template.rates is None or best.prices is None or best.reduced_costs is None:
        return duals.Sensitivity(duals_reason=duals.why_not_convex(model))
    names = scenarios.once(DualNames, lambda: dual_names(model))
    rates = template.rates.exactly(best.prices, [best.reduced_costs[column] for column in model.shown.values()])
    of_constraints, of_bounds = ([to_fraction(goal.factor * rate) for rate in own] for own in rates)
    return duals.Sensitivity(duals.labelled(names, of_constraints), dict(zip(model.shown, of_bounds, strict=True)))


def _proved(
    scenarios: Scenarios, numbers: Mapping[str, Rational], objective: Objective, start: Start | None, settings: Settings
) -> Optimum | None:
    template, model = scenarios.template(objective), scenarios.model
    if template is None or (goal := template.goal) is None or template.corrections or not goal.is_representable:
        return None
    if template.rates is None and scenarios.can_be_convex(objective):  # only its own lowering gives dual values
        return None
    if template.requirements is not None and not scenarios.chunks(template):
        return None
    batch = template.batch(scenarios.values, 1)
    pattern = scenarios.once((ExactArrays, template), lambda: ExactArrays.of(batch))
    search = ExactSearch(pattern, batch, goal.costs.filled(scenarios.values, np), settings.budget)
    if (best := search.minimum(start)) is None:
        return None
    problem, point = model.scenario(numbers, is_lazy=True), best.point[: len(model.variables)]
    at, value = Evaluation(problem, point), goal.factor * best.value + goal.constant
    if at.fault(model.constraints) is not None or at.of(objective.expression) != value:
        return None
    rates, proved = _sensitivity(scenarios, template, goal, best)._asdict(), to_fraction(value)
    found = Optimum(
        OptimumStatus.OPTIMAL, proved, Solution(problem, point), (proved,), bound=proved, problem=problem, **rates
    )
    return replace(found, _start=best.start)


def from_template(
    model: Problem,
    owner: Problem,
    numbers: Mapping[str, Rational],
    weights: Sequence[Any] | None,
    start: Start | None,
    settings: Settings,
) -> Optimum | None:
    """The optimum, if it is attained and the kernel leads straight to it. Otherwise the scenario must be lowered."""
    is_native = (
        isinstance(settings.method, Auto) and uses_kernel(replace(settings, alone=True)) and not settings.checks_on_host
    )
    if not is_native or len(goals := goals_of(model, weights)) > 1 or not all(map(_FLOATS.holds, numbers.values())):
        return None
    values = {
        name: np.array([[_FLOATS.nearest(numbers[entry]) for entry in entry_names(name, shape)]])
        for name, shape in model.parameters.items()
    }
    with contextlib.suppress(LimitReached):
        if (found := _proved(Scenarios(model, values, 1, owner=owner), numbers, goals[0], start, settings)) is not None:
            assert found.problem is not None and found.solution is not None
            each = (
                found.values if weights is None else tuple(found.solution[one.expression] for one in model.objectives)
            )
            return replace(found, values=each, objective=goals_of(found.problem, weights)[0])
    return None

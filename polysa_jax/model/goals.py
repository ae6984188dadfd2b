"""This module picks the objectives that are minimised one after another, and gives their linear functions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.errors import InputError
from polysa_jax.model.expressions import Linear, total
from polysa_jax.model.numbers import Rational, exact
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.system import Row, System, Terms


def with_goals(problem: Problem, minimize: Any, maximize: Any) -> Problem:
    """Return the problem with the given objectives in place of its own, if any are given."""
    if minimize is None and maximize is None:
        return problem
    asked = Problem(problem.constraints, problem.variables, minimize=minimize, maximize=maximize)
    asked.given = problem.given
    return asked if asked.objectives else problem


def cost_terms(problem: Problem, objective: Objective) -> Terms:
    """Return the terms of the linear function whose minimum is the objective's optimum."""
    return Row.of(objective.cost, signs.LE, problem.columns).terms


def as_value(objective: Objective, cost: Rational) -> Rational:
    """Convert a value of `cost_terms` to the objective's value."""
    return (-cost if objective.maximize else cost) + objective.expression.constant


def as_cost(objective: Objective, value: Rational) -> Rational:
    """Convert a value of the objective to that of `cost_terms`."""
    return (value - objective.expression.constant) * (-1 if objective.maximize else 1)


def _weighted(objectives: Sequence[Objective], weights: Sequence[Any]) -> Objective:
    """Return the weighted sum in the sense of the first objective. Those of the other sense count against it."""
    if np.ndim(weights) != 1 or len(weights) != len(objectives):
        raise InputError(f"there are {len(objectives)} objectives, and weights must list as many numbers")
    sense = objectives[0].maximize
    combined = total(
        one.expression * (exact(weight) * (1 if one.maximize == sense else -1))
        for one, weight in zip(objectives, weights, strict=True)
    )
    assert isinstance(combined, Linear)
    return Objective(combined, sense)


def exact_weights(weights: Sequence[Any] | None) -> list[Rational] | None:
    return None if weights is None else list(map(exact, weights))


def goals_of(problem: Problem, weights: Sequence[Any] | None) -> Sequence[Objective]:
    """Return the objectives to take in order: the problem's own, or just their weighted sum."""
    return problem.objectives if weights is None else (_weighted(problem.objectives, weights),)


def searched_system(problem: Problem) -> System:
    """Return the system to search, which for a linear program has no bounds on its auxiliary variables.

    A linear program needs no box, and every dual value then belongs to a row or a bound that the user wrote.
    """
    return problem.system.with_free_auxiliaries() if problem.system.is_convex else problem.system

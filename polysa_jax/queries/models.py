"""This module chooses how one `Problem` is optimised: as it is, as one scenario of a model, or as many."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any

from polysa_jax.methods import Auto
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.floats import Floats
from polysa_jax.model.given import Given, supplied
from polysa_jax.model.lowering import is_auxiliary
from polysa_jax.model.numbers import exact
from polysa_jax.model.problem import Problem
from polysa_jax.model.progress import status_line
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.solutions import Evaluation
from polysa_jax.queries.batch_optima import batch_optima, hint_from
from polysa_jax.queries.one_scenario import from_template
from polysa_jax.queries.optima import BatchOptima
from polysa_jax.queries.optimize import Optimum, asked_of, optimize_with, with_objectives
from polysa_jax.solvers.highs_start import advised
from polysa_jax.solvers.scenarios import Scenarios
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.tree_evidence import completed


def optimize_model(
    owner: Problem,
    settings: Settings,
    minimize: Any,
    maximize: Any,
    weights: Sequence[Any] | None,
    progress: bool | None,
    given: Any,
    start: Any,
) -> Optimum | BatchOptima:
    """Optimise one problem or the scenarios of a model, as `optimize` describes."""
    if (problem := asked_of(owner, minimize, maximize)) is not owner:
        # A parameter that only the model's own objective has may still be given, but need not be.
        problem.parameters = supplied(owner.parameters, given) | problem.parameters
    if given is not None and (values := Given.of(problem.parameters, given)).count is not None:
        return batch_optima(Scenarios.of(problem, values, owner), settings, None, None, weights, progress, start)
    hint = hint_from(start, 1)
    if given is not None:
        are_floats = all(map(Floats(float).holds, (numbers := values.one()).values()))
        found = from_template(Scenarios.of(problem, values, owner), weights, hint, settings) if are_floats else None
        if found is not None:
            return found
        problem = problem.scenario(numbers)
    problem = with_objectives(problem, None, None, weights)
    with status_line(progress) as show:
        return optimize_with(
            problem, advised(settings, problem.system), weights, _first(problem, start, settings), show=show
        )


def _first(problem: Problem, start: Any, settings: Settings) -> Outcome | None:
    """Return an earlier optimum's solution, if it is still one and gives a search over disjunctions a head start."""
    earlier = start.solution if isinstance(start, Optimum) and isinstance(settings.method, Auto) else None
    own = [variable.name for variable in problem.variables if not is_auxiliary(variable)]
    if earlier is None or not problem.system.branches or own != list(earlier)[: len(own)]:
        return None
    point = [exact(earlier[name]) for name in own]
    with contextlib.suppress(LimitReached):
        return None if Evaluation(problem, point).fault() else completed(problem.system, point, settings)
    return None

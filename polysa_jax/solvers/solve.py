"""This module decides one problem."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from polysa_jax.methods import DEFAULT_RESTARTS, Method
from polysa_jax.model.arrays import require_concrete
from polysa_jax.model.batch import Batch
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.packing import layout_of
from polysa_jax.model.problem import Problem
from polysa_jax.solvers import engine
from polysa_jax.solvers.box import OPEN_VARIABLE
from polysa_jax.solvers.exact_results import result_of
from polysa_jax.solvers.highs_start import advised, suggester
from polysa_jax.solvers.results import Result
from polysa_jax.solvers.settings import Settings


def as_problem(problem: Any, given: Any = None) -> Problem:
    """Return the problem with the `given` values for its parameters. Raise InputError if some have no value."""
    if given is not None:
        return as_model(problem, is_given=True).with_values(given)
    as_model(problem).refuse_parameters()
    return problem


def as_model(problem: Any, is_given: bool = False) -> Problem:
    """Return the argument if it is a `Problem`, with or without parameters, and else raise InputError."""
    if isinstance(problem, Problem):
        return problem
    if is_given and isinstance(problem, Batch | list | tuple):
        raise InputError("`given` goes with one ps.Problem that has parameters, and not with a batch or a list")
    require_concrete("the problem", problem)
    if isinstance(problem, Batch):
        raise InputError("this takes one Problem, not a Batch: pass batch[i], or use solve_batch")
    raise InputError(f"expected a ps.Problem, or ps.read(path) for a file, not {shorten(repr(problem))}")


def solve_with(problem: Problem, settings: Settings) -> Result:
    job = engine.solve_system(problem.system, settings)
    outcome = engine.outcome_of(job, 0, settings)
    if outcome.reason is not None and outcome.reason.endswith(OPEN_VARIABLE):
        raise InputError(outcome.reason)
    result = result_of(problem, outcome, job.verdicts, 0, layout_of(problem.system), settings.method)
    return replace(result, suggested_by=suggester(settings))


def solve(
    problem: Problem,
    method: str | Method = "auto",
    restarts: int = DEFAULT_RESTARTS,
    seed: Any = 0,
    time_limit: float | None = None,
    *,
    precision: str = "float64",
    device: str | None = None,
    backend: str | None = None,
    given: Any = None,
) -> Result:
    """Decide whether one problem has a solution, and check the answer in exact arithmetic.

    Args:
        problem: The problem. Any objective that it has is ignored.
        method: A name such as `"auto"` or `"polysa"`, or a method with settings such as `ps.Polysa(capacity=64)`.
        restarts: The most runs that POLYSA or DPOLYSA makes on a problem. The other methods ignore it.
        seed: A whole number or a JAX key, which fixes every random choice.
        time_limit: The seconds after which the answer is `unknown`. By default there is no limit.
        precision: `"float64"`, or `"float32"` to search in that type first. Answers are checked either way.
        device: `"cpu"`, `"gpu"`, or one device such as `"gpu:1"`. By default, all devices that JAX sees are used.
        backend: `"native"` or `"xla"`, for `auto`. By default, a CPU uses the native kernel, and an accelerator uses
            the JAX programs.
        given: For a model with parameters, a dictionary with the value of each.

    Returns:
        A result that is `sat` with a solution, `unsat` with a conflict, or `unknown` with a reason.

    Raises:
        InputError: If a setting is not valid, or if one of the papers' methods meets an unbounded variable.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> result = ps.solve(ps.Problem([x + y == 10, x - y == 1]))
        >>> print(result.status, result.solution["x"])
        sat 11/2
    """
    settings = Settings.of(method, restarts, seed, time_limit, precision, device, backend=backend)
    problem = as_problem(problem, given)
    return solve_with(problem, advised(settings, problem.system))

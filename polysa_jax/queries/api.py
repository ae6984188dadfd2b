"""The public forms of the queries. Each takes `method`, `restarts`, `seed` and `time_limit` as `solve` does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, overload

from polysa_jax.methods import MEMORY_LIMIT, Method
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import usable_memory
from polysa_jax.model.errors import InputError, whole_number
from polysa_jax.model.problem import Problem
from polysa_jax.queries.batched import BatchDomains, BatchOptima, batch_domains, batch_optima
from polysa_jax.queries.domains import Domains, domains_with
from polysa_jax.queries.explain import Explanation, explain_with
from polysa_jax.queries.optimize import Optimum, optimize_with, with_objectives
from polysa_jax.queries.sample import Samples, sample_with
from polysa_jax.queries.vertices import Vertices, pareto_with, vertices_with
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import as_problem

MAX_SAMPLES = 10_000_000
MAX_POLYTOPES = 10_000


@overload
def domains(problem: Problem, *args: Any, **options: Any) -> Domains: ...
@overload
def domains(problem: Batch, *args: Any, **options: Any) -> BatchDomains: ...
def domains(
    problem: Problem | Batch,
    method: str | Method = "auto",
    restarts: int = 16,
    seed: int = 0,
    time_limit: float | None = None,
    *,
    union: bool = False,
) -> Domains | BatchDomains:
    """Each variable's least interval; with `union`, also the exact intervals that its values form."""
    settings = Settings.of(method, restarts, seed, time_limit)
    if isinstance(problem, Batch):
        return batch_domains(problem.on_host(), settings, union)
    return domains_with(as_problem(problem), settings, union)


@overload
def optimize(problem: Problem, **options: Any) -> Optimum: ...
@overload
def optimize(problem: Batch, **options: Any) -> BatchOptima: ...
def optimize(  # type: ignore[misc]
    problem: Problem | Batch,
    *,
    minimize: Any = None,
    maximize: Any = None,
    weights: Sequence[Any] | None = None,
    method: str | Method = "auto",
    restarts: int = 16,
    seed: int = 0,
    time_limit: float | None = None,
) -> Optimum | BatchOptima:
    """Optimise the given objectives, or the problem's own. A batch takes one, as an array `[n]` or `[B,n]`.

    Several objectives are taken in order, those to minimise first; with `weights` they are summed instead.
    """
    settings = Settings.of(method, restarts, seed, time_limit)
    if not isinstance(problem, Batch):
        return optimize_with(with_objectives(as_problem(problem), minimize, maximize), settings, weights)
    if weights is not None:
        raise InputError("a batch takes one objective and no weights: pass the weighted sum")
    return batch_optima(problem.on_host(), settings, minimize, maximize)


def sample(
    problem: Problem,
    count: int,
    method: str | Method = "auto",
    restarts: int = 16,
    seed: int = 0,
    time_limit: float | None = None,
) -> Samples:
    """`count` distinct solutions: near uniform within each convex region, with an equal share for each region."""
    settings = Settings.of(method, restarts, seed, time_limit)
    return sample_with(as_problem(problem), whole_number("count", count, 0, MAX_SAMPLES), settings)


def vertices(
    problem: Problem,
    time_limit: float | None = None,
    *,
    memory_limit: int = MEMORY_LIMIT,
    max_polytopes: int = MAX_POLYTOPES,
) -> Vertices:
    """Every vertex, extreme ray and line of the closure of the solutions. `memory_limit` is in bytes."""
    memory = usable_memory(whole_number("memory_limit", memory_limit, 1))
    most = whole_number("max_polytopes", max_polytopes, 1)
    return vertices_with(as_problem(problem), Settings.of(time_limit=time_limit), memory, most)


def pareto(
    problem: Problem, *, minimize: Any = None, maximize: Any = None, time_limit: float | None = None
) -> list[Optimum]:
    """The Pareto-optimal vertices, best first in the first objective. If a limit stops it, the last is unknown."""
    problem, settings = with_objectives(as_problem(problem), minimize, maximize), Settings.of(time_limit=time_limit)
    return pareto_with(problem, vertices_with(problem, settings, usable_memory(MEMORY_LIMIT), MAX_POLYTOPES), settings)


def explain(
    problem: Problem, method: str | Method = "auto", restarts: int = 16, seed: int = 0, time_limit: float | None = None
) -> Explanation:
    """A minimal set of constraints that conflict within the variables' bounds."""
    return explain_with(as_problem(problem), Settings.of(method, restarts, seed, time_limit))

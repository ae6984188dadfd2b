"""This module has the public queries. They take `method`, `restarts`, `seed` and `time_limit` as `solve` does."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, overload

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.methods import DEFAULT_RESTARTS, Method
from polysa_jax.model.arrays import on_device, require_concrete
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import MEMORY_LIMIT, usable_memory
from polysa_jax.model.cases import TooManyCases
from polysa_jax.model.costs import reusable
from polysa_jax.model.errors import whole_number
from polysa_jax.model.given import Given
from polysa_jax.model.problem import Problem
from polysa_jax.queries.batch_domains import BatchDomains, batch_domains
from polysa_jax.queries.batch_optima import batch_optima
from polysa_jax.queries.domains import Domains, domains_with
from polysa_jax.queries.explain import Explanation, explain_with
from polysa_jax.queries.fronts import integer_front
from polysa_jax.queries.models import optimize_model
from polysa_jax.queries.optima import BatchOptima
from polysa_jax.queries.optimize import Optimum, with_objectives
from polysa_jax.queries.redundant import Redundancy, redundant_with
from polysa_jax.queries.sample import Samples, sample_with
from polysa_jax.queries.vertices import RegionKind, Vertices, pareto_with, vertices_with
from polysa_jax.solvers.highs_start import advised
from polysa_jax.solvers.scenarios import Scenarios
from polysa_jax.solvers.settings import Settings, complete
from polysa_jax.solvers.solve import as_model, as_problem
from polysa_jax.solvers.solve_batch import lowered_list

MAX_SAMPLES = 10_000_000
"""A call draws at most so many samples. Each is kept as exact fractions, and more would not fit in memory."""
MAX_POLYTOPES = 10_000
"""Selections multiply with every clause, so by default the enumeration stops at this many."""


def _many(problems: Any) -> Batch | list[Problem] | None:
    """Return a batch or a list of problems, or None if the argument is meant to be just one problem."""
    if isinstance(problems, Batch):
        require_concrete("the batch", problems)
        return problems
    is_one = isinstance(problems, Problem | str | bytes | Mapping) or not isinstance(problems, Iterable)
    return None if is_one or on_device(problems) else lowered_list(problems)


@overload
def domains(problem: Problem, *args: Any, **options: Any) -> Domains: ...
@overload
def domains(problem: Batch | Iterable[Problem], *args: Any, **options: Any) -> BatchDomains: ...
def domains(
    problem: Problem | Batch | Iterable[Problem],
    method: str | Method = "auto",
    restarts: int = DEFAULT_RESTARTS,
    seed: int = 0,
    time_limit: float | None = None,
    *,
    union: bool = False,
    precision: str = "float64",
    device: str | None = None,
    check: str = "device",
    progress: bool | None = None,
    backend: str | None = None,
    given: Any = None,
) -> Domains | BatchDomains:
    """Find, for each variable, the smallest interval that holds its value in every solution.

    The ends of a single problem are always exact and checked on the host, so `precision`, `check` and `progress` matter
    only for many problems.

    Args:
        problem: One `Problem`, a `Batch`, or a list of problems of any sizes.
        method: A name such as `"auto"` or `"polysa"`, or a method with settings such as `ps.Polysa(capacity=64)`.
        restarts: The most runs that POLYSA or DPOLYSA makes on a problem. The other methods ignore it.
        seed: A whole number or a JAX key, which fixes every random choice.
        time_limit: The seconds for everything. After that, the intervals cover only the solutions found so far.
        union: Whether to find the gaps too, so that the result lists exactly the values that each variable takes. Each
            value of an integer variable is then an interval of its own.
        precision: `"float64"`, or `"float32"` to search in that type first. Answers are checked either way.
        device: `"cpu"`, `"gpu"`, or one device such as `"gpu:1"`. By default, all devices that JAX sees are used.
        check: With `"device"`, the back end checks each answer and the host checks a sample of them again in NumPy.
            With `"host"`, the host checks them all.
        progress: Whether to show progress. By default, a long run shows it on a terminal and in a notebook.
        backend: `"native"` or `"xla"`, for `auto`. By default, a CPU uses the native kernel, and an accelerator uses
            the JAX programs.
        given: For a model with parameters, a dictionary with their values, or a data frame with a row for each
            scenario. A value with a further leading axis differs between the scenarios, and any other is shared.

    Returns:
        Exact `Domains` for one problem, and `BatchDomains` for many.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> ps.domains(ps.Problem([x + 2 * y < 4]))["y"]
        [0, 2)
    """
    settings = Settings.of(method, restarts, seed, time_limit, precision, device, check, backend)
    if (
        given is not None
        and (values := Given.of((model := as_model(problem, is_given=True)).parameters, given)).count is not None
    ):
        return batch_domains(Scenarios.of(model, values), settings, union, progress)
    if (problems := _many(problem)) is not None:
        return batch_domains(problems, settings, union, progress)
    one = as_problem(problem, given)
    return domains_with(one, advised(settings, one.system, many_objectives=True), union)


@overload
def optimize(problem: Problem, **options: Any) -> Optimum: ...
@overload
def optimize(problem: Batch | Iterable[Problem], **options: Any) -> BatchOptima: ...
def optimize(  # type: ignore[misc]
    problem: Problem | Batch | Iterable[Problem],
    *,
    minimize: Any = None,
    maximize: Any = None,
    weights: Sequence[Any] | None = None,
    method: str | Method = "auto",
    restarts: int = DEFAULT_RESTARTS,
    seed: int = 0,
    time_limit: float | None = None,
    precision: str = "float64",
    device: str | None = None,
    check: str = "device",
    progress: bool | None = None,
    backend: str | None = None,
    given: Any = None,
    start: Optimum | BatchOptima | None = None,
) -> Optimum | BatchOptima:
    """Find the best value of an objective, with a solution and dual values, or prove that there is no best value.

    The optimum of a single problem is always exact and checked on the host, so `precision` and `check` matter only for
    many problems.

    Args:
        problem: One `Problem`, a `Batch`, or a list of problems of any sizes.
        minimize: A linear or piecewise linear expression, which replaces the problem's own objectives. Several are
            ranked in order. An array of numbers of shape `[n]` gives a cost to each variable, in their order. Many
            problems also take the shape `[B,n]`, and a `Batch` takes only costs. A batch or a list of one problem goes
            with any number of rows of costs.
        maximize: The same for objectives to maximise. They rank after those to minimise.
        weights: A weight for each objective. With these, the objectives are summed instead of ranked.
        method: A name such as `"auto"` or `"polysa"`, or a method with settings such as `ps.Polysa(capacity=64)`.
        restarts: The most runs that POLYSA or DPOLYSA makes on a problem. The other methods ignore it.
        seed: A whole number or a JAX key, which fixes every random choice.
        time_limit: The seconds for everything. A search that is stopped returns the best solution that it found. With
            disjunctions, it also returns a proved `bound` and the `gap` to it.
        precision: `"float64"`, or `"float32"` to search in that type first. Answers are checked either way.
        device: `"cpu"`, `"gpu"`, or one device such as `"gpu:1"`. By default, all devices that JAX sees are used.
        check: With `"device"`, the back end checks each answer and the host checks a sample of them again in NumPy.
            With `"host"`, the host checks them all.
        progress: Whether to show progress. By default, a long run shows it on a terminal and in a notebook.
        backend: `"native"` or `"xla"`, for `auto`. By default, a CPU uses the native kernel, and an accelerator uses
            the JAX programs.
        given: For a model with parameters, a dictionary with their values, or a data frame with a row for each
            scenario. A value with a further leading axis differs between the scenarios, and any other is shared.
        start: An earlier answer for the same model, or for a batch of the same shape, from which the search
            starts. Many problems take one answer or as many. It may change which of several optima is returned.

    Returns:
        An exact `Optimum` for one problem or one scenario, and `BatchOptima` for many.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> ps.optimize(ps.Problem([x + 2 * y <= 12]), maximize=x + y)
        Optimum(optimal, value 10.5, {x: 9, y: 1.5})
        >>> plans = ps.Batch.from_arrays(lower=0, A=[[2, 1], [1, 3]], b=[[10, 15], [20, 15]])
        >>> ps.optimize(plans, maximize=[3, 4]).value.round(6)
        array([25., 35.])
    """
    settings = Settings.of(method, restarts, seed, time_limit, precision, device, check, backend)
    if given is None and (problems := _many(problem)) is not None:
        return batch_optima(problems, settings, minimize, maximize, weights, progress, start)
    return optimize_model(
        as_model(problem, given is not None), settings, minimize, maximize, weights, progress, given, start
    )


def sample(
    problem: Problem,
    count: int,
    method: str | Method = "auto",
    restarts: int = DEFAULT_RESTARTS,
    seed: int = 0,
    time_limit: float | None = None,
) -> Samples:
    """Draw distinct, checked solutions at random.

    They are close to uniform within each convex region. With disjunctions, each region gets an equal share, whatever
    its volume.

    The Booleans that a region leaves open are drawn at random, so enough samples list every solution of a Boolean
    problem.

    Args:
        problem: The problem.
        count: The number of solutions wanted, up to ten million.
        method: A name such as `"auto"` or `"polysa"`, or a method with settings such as `ps.Polysa(capacity=64)`.
        restarts: The most runs that POLYSA or DPOLYSA makes on a problem. The other methods ignore it.
        seed: A whole number or a JAX key, which fixes every random choice.
        time_limit: The seconds after which the solutions found so far are returned.

    Returns:
        The solutions. If there are fewer than `count`, their `reason` says why.

    Raises:
        InputError: If the problem has an integer variable.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> points = ps.sample(ps.Problem([x + y <= 5]), 100).points
        >>> points.shape, bool((points.sum(axis=1) <= 5).all())
        ((100, 2), True)
    """
    settings = Settings.of(method, restarts, seed, time_limit)
    return sample_with(as_problem(problem), whole_number("count", count, 0, MAX_SAMPLES), settings)


def vertices(
    problem: Problem,
    time_limit: float | None = None,
    *,
    memory_limit: int = MEMORY_LIMIT,
    max_polytopes: int = MAX_POLYTOPES,
) -> Vertices:
    """List every vertex, extreme ray and line of the region, exactly.

    They describe the closure of the solutions, so a vertex on a strict inequality is listed although it is no solution.

    Args:
        problem: The problem. With disjunctions, it has one polytope for each consistent selection of atoms.
        time_limit: The seconds after which the status is `unknown`, and the vertices found so far are returned.
        memory_limit: The bytes that the enumeration may take. Past that, the status is `unknown`.
        max_polytopes: The most polytopes to list. Past that, the status is `unknown`.

    Returns:
        The vertices, rays and lines, in fractions and in floats.

    Raises:
        InputError: If the problem has an integer variable.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> sorted(ps.vertices(ps.Problem([x + 2 * y <= 4])).points.tolist())
        [[0.0, 0.0], [0.0, 2.0], [4.0, 0.0]]
    """
    memory = usable_memory(whole_number("memory_limit", memory_limit, 1))
    most = whole_number("max_polytopes", max_polytopes, 1)
    settings = Settings.of(time_limit=time_limit)
    as_problem(problem).refuse_integers("listing vertices")
    try:
        return vertices_with(problem.without_helpers(), settings, memory, most)
    except TooManyCases as limit:
        return Vertices(RegionKind.UNKNOWN, problem.names, reason=str(limit))


def pareto(
    problem: Problem, *, minimize: Any = None, maximize: Any = None, time_limit: float | None = None
) -> list[Optimum]:
    """List the vertices at which no objective can improve without another getting worse.

    With disjunctions, the front may also have corners where two polytopes cross. Those are not listed.

    With integer variables, the list has one solution for each point of the front. Where real variables make the front a
    line or a surface, or where an objective is unbounded, the list ends with `unknown`.

    Args:
        problem: The problem.
        minimize: Objectives to minimise. Giving any objective replaces the problem's own.
        maximize: Objectives to maximise.
        time_limit: The seconds after which the search stops.

    Returns:
        One `Optimum` for each such vertex, with the best one for the first objective first. If a limit stopped the
            search, the last entry is `unknown`.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> [best.x.tolist() for best in ps.pareto(ps.Problem([x + y <= 12]), maximize=[x, y])]
        [[9.0, 3.0], [3.0, 9.0]]
    """
    settings, minimize, maximize = Settings.of(time_limit=time_limit), reusable(minimize), reusable(maximize)
    if (asked := with_objectives(as_problem(problem), minimize, maximize)).system.integers:
        return integer_front(asked, settings)
    try:
        by_cases = with_objectives(problem.without_helpers(), minimize, maximize)
    except TooManyCases as limit:
        return [Optimum(OptimumStatus.UNKNOWN, reason=str(limit))]
    enumerated = vertices_with(by_cases, settings, usable_memory(MEMORY_LIMIT), MAX_POLYTOPES)
    return pareto_with(by_cases, enumerated, settings, problem.constraints)


def explain(
    problem: Problem,
    method: str | Method = "auto",
    restarts: int = DEFAULT_RESTARTS,
    seed: int = 0,
    time_limit: float | None = None,
) -> Explanation:
    """Find constraints that cannot hold together within the variables' bounds, none of which can be left out.

    Args:
        problem: The problem.
        method: A name such as `"auto"` or `"polysa"`, or a method with settings such as `ps.Polysa(capacity=64)`.
        restarts: The most runs that POLYSA or DPOLYSA makes on a problem. The other methods ignore it.
        seed: A whole number or a JAX key, which fixes every random choice.
        time_limit: The seconds after which the conflict is no longer made smaller.

    Returns:
        The conflicting constraints. There are none if the problem has a solution.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> problem = ps.Problem({"budget": x + y <= 5, "spare": x <= 8, "need": x + 2 * y >= 12})
        >>> [constraint.name for constraint in ps.explain(problem)]
        ['budget', 'need']
    """
    return explain_with(as_problem(problem), Settings.of(method, restarts, seed, time_limit))


def redundant(
    problem: Problem,
    method: str | Method = "auto",
    restarts: int = DEFAULT_RESTARTS,
    seed: int = 0,
    time_limit: float | None = None,
) -> Redundancy:
    """Find the constraints that the others imply within the variables' bounds, each with a checked proof.

    They can all be dropped together, and no further one can. So of two equal constraints, only the later is listed.
    Most non-linear disequations end up in `undecided`.

    Args:
        problem: The problem.
        method: As for `solve`. A method that is not complete could prove too little, so `auto` takes its place.
        restarts: As for `solve`.
        seed: A whole number or a JAX key, which fixes every random choice.
        time_limit: The seconds for everything. The constraints that are left by then are `undecided`.

    Returns:
        The redundant constraints, and the problem without them.

    Examples:
        >>> x = ps.real("x", 0, 9)
        >>> [constraint.name for constraint in ps.redundant(ps.Problem({"tight": x <= 2, "loose": x <= 5}))]
        ['loose']
    """
    return redundant_with(as_problem(problem), complete(Settings.of(method, restarts, seed, time_limit)))

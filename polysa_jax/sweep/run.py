"""This module defines `sweep`, which hands out ranges of problems and stores the parts as they come back."""

from __future__ import annotations

import importlib.metadata
import os
import time
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from polysa_jax.methods import DEFAULT_RESTARTS, Polysa
from polysa_jax.model.budget import Budget, usable_cores
from polysa_jax.model.errors import InputError, whole_number
from polysa_jax.model.families import Family
from polysa_jax.model.progress import progress_bar
from polysa_jax.solvers.routes import needs_jax
from polysa_jax.solvers.settings import AUDIT_WARNING, Settings
from polysa_jax.sweep import pools
from polysa_jax.sweep.part import Span, SweepOptions, TaskFailure, run_part
from polysa_jax.sweep.part_sizes import PartSizes, first_size
from polysa_jax.sweep.plan import GridPoint, Plan
from polysa_jax.sweep.results import Sweep
from polysa_jax.sweep.resuming import require_same_problems
from polysa_jax.sweep.store import Store

_PARTS_WORTH_PROCESSES = 16
"""A sweep with fewer parts stays in one process, since a new one takes seconds to load JAX."""


def _can_travel(plan: Plan) -> bool:
    try:
        return all(problems.call.function.pickled for problems in plan.generated)
    except InputError:
        return False


def _warn_of_other_releases(plan: Plan, store: Store) -> None:
    """Warn if a heuristic's rows would mix two releases.

    A complete method's verdicts are the same in every release, but what a heuristic misses is not.
    """
    others = store.releases - {release := importlib.metadata.version("polysa_jax")}
    if others and store.tallies and any(isinstance(point.method, Polysa) for point in plan.points):
        warnings.warn(
            f"this sweep has rows from release {' and '.join(sorted(others))} and goes on with {release}, so its rows "
            "mix two releases, whose heuristics may miss different problems. For miss rates, start a new folder",
            RuntimeWarning,
            stacklevel=3,
        )


def _pool(
    plan: Plan, gaps: list[Span], workers: int | None, options: SweepOptions
) -> AbstractContextManager[pools.Pool]:
    def is_native(point: GridPoint) -> bool:
        settings = Settings(point.method, device=options.device, backend=options.backend)
        return isinstance(point.problems, Family) and not needs_jax(settings, point.problems.shape[:4])

    if workers is None and all(map(is_native, plan.points)):
        return pools.in_process(min(2, usable_cores()))  # the kernel has threads of its own
    if pools.devices_do_the_spreading(options.device):
        return pools.in_process(workers or 2)
    parts = sum((gap.stop - gap.start) / first_size(plan.points[gap.point]) for gap in gaps)
    count = workers or (usable_cores() if parts >= _PARTS_WORTH_PROCESSES and _can_travel(plan) else 1)
    return pools.in_process(1) if count == 1 else pools.processes(count)


def _drive(
    plan: Plan, store: Store, pool: pools.Pool, options: SweepOptions, budget: Budget, done: Callable[[int], None]
) -> None:
    gaps, sizes = deque(store.gaps()), [PartSizes(first_size(point)) for point in plan.points]
    running: dict[Future[Any], Span] = {}
    written: list[Span] = []
    while (gaps or running) and not budget.expired:
        while gaps and len(running) < (slots := pool.slots()):
            point, start, stop = gaps.popleft()
            # Parts shrink toward the end, so that the workers finish together.
            share = stop - start if gaps else max(-(-(stop - start) // slots), first_size(plan.points[point]))
            span = Span(point, start, min(stop, start + sizes[point].size, start + share))
            gaps.extendleft([Span(point, span.stop, stop)] * (span.stop < stop))
            limit = None if budget.time_limit is None else budget.seconds_left
            running[pool.submit(run_part, plan.points[point], span, options, limit)] = span
        for future in wait(running, timeout=1, return_when=FIRST_COMPLETED).done:
            span, part = running.pop(future), future.result()
            if part is TaskFailure.AUDIT:
                # The rows go first: a filter may turn the warning into an error.
                for doubtful in written:
                    store.remove(doubtful)
                    done(doubtful.start - doubtful.stop)
                warnings.warn(AUDIT_WARNING, RuntimeWarning, stacklevel=3)
                _drive(plan, store, pool, options._replace(check="host"), budget, done)
                return
            if part is not TaskFailure.TIME_LIMIT:
                store.add(span, part)
                written.append(span)
                done(size := span.stop - span.start)
                sizes[span.point].record(size, part.elapsed)


def sweep(
    family: Any,
    count: int,
    out: str | os.PathLike[str],
    *,
    n: Any = None,
    k: Any = None,
    q: Any = None,
    d: Any = None,
    t: Any = None,
    tightness: Any = None,
    variant: Any = None,
    grid: Mapping[str, Any] | None = None,
    minimize: Any = None,
    maximize: Any = None,
    method: Any = "auto",
    restarts: Any = DEFAULT_RESTARTS,
    seed: Any = 0,
    precision: str = "float64",
    device: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    check: str = "device",
    backend: str | None = None,
    given: Any = None,
) -> Sweep:
    """Solve many random problems at each point of a grid of settings, and write a row for each problem to a folder.

    Calling it again with the same settings resumes the sweep, whatever stopped it.

    Args:
        family: Where the problems come from, or a list of such sources. A source is a `Family`, its name or its sizes
            as `"n,k,q,d[,t]"`. It may also be a function of your own, or its name as `"module:function"`. A JAX
            function `f(key, **values)` returns one `traced.Problem`, and runs on the device. A function `f(rng, count,
            **values)` returns a `Batch`, and runs on the host. Either may return its costs too, as a pair, and those
            are then minimised. A model with parameters goes with `given`, and is optimised if it has an objective.
        count: The number of problems at each point of the grid.
        out: The folder.
        n: A number of variables, or a list of them, in place of the family's own.
        k: The same for the number of rows.
        q: The same for the number of disequations.
        d: The same for the length of the domains.
        t: The same for the number of atoms in a row.
        tightness: The same for the tightness.
        variant: The same for the variant.
        grid: Such settings as a dictionary. For a function it may have any names, and its values may be numbers,
            Booleans or text.
        minimize: Costs of shape `[n]`, or text such as `"x1 + 2*x2"`. This makes it a sweep of optima. A model takes
            an expression, in place of its own objective.
        maximize: The same for an objective to maximise.
        method: A method as for `solve_batch`, or a list of them.
        restarts: The most POLYSA runs on a problem, or a list of such numbers.
        seed: A whole number or a JAX key, which fixes every random choice.
        precision: `"float64"`, or `"float32"` to search in that type first. Answers are checked either way.
        device: `"cpu"`, `"gpu"`, or one device such as `"gpu:1"`. By default, all devices that JAX sees are used.
        workers: The number of local processes. By default, a sweep on a CPU uses every core.
        scheduler: The address of a Dask cluster to run on.
        time_limit: The seconds after which no more problems are begun.
        progress: Whether to show progress. By default, a long run shows it on a terminal and in a notebook.
        check: With `"device"`, the back end checks each answer and the host checks a sample of them again in NumPy.
            With `"host"`, the host checks them all.
        backend: `"native"` or `"xla"`, for `auto`. By default, a CPU uses the native kernel, and an accelerator uses
            the JAX programs.
        given: For a model, the function that draws its parameters. `f(rng, count, **values)` returns a dictionary or a
            data frame for `count` scenarios, and a JAX function `f(key, **values)` returns a dictionary for one.

    Returns:
        The rows and their summary.

    Warns:
        RuntimeWarning: If the host rejects an answer that the device accepted, after which it checks them all. Also if
            the folder has a heuristic's rows from another release.
        UserWarning: If a stored part is damaged. It is set aside, and its problems are solved again.

    Examples:
        >>> done = ps.sweep("edge", 100, "transition", tightness=[0.3, 0.7])
        >>> [(point["tightness"], point["sat"]) for point in done.summary]
        [(0.3, 93), (0.7, 18)]
    """
    named = {"n": n, "k": k, "q": q, "d": d, "t": t, "tightness": tightness, "variant": variant}
    budget = Settings.of(
        time_limit=time_limit, device=None if scheduler else device, check=check, backend=backend
    ).budget
    workers = None if workers is None else whole_number("workers", workers, 1, 4096)
    search = {"methods": method, "restarts": restarts, "seed": seed, "precision": precision, "given": given}
    plan = Plan.of(family, count, named=named, grid=grid, objectives=(minimize, maximize), **search)
    functions = tuple(dict.fromkeys(problems.call.function for problems in plan.generated))
    if scheduler or (workers or 1) > 1:
        _ = [function.pickled for function in functions]  # a pool would hide why one cannot be sent
    store, options, began = (
        Store(Path(out)),
        SweepOptions(plan.seed, precision, device, check, backend),
        time.perf_counter(),
    )
    with store.writing(plan.settings):
        require_same_problems(plan, store, options._replace(device=None if scheduler else device))
        missing = sum(gap.stop - gap.start for gap in store.gaps())
        if missing:
            _warn_of_other_releases(plan, store)
            pool = pools.cluster(scheduler) if scheduler else _pool(plan, store.gaps(), workers, options)
            with pool as opened, progress_bar(missing, "sweeping", progress) as done:
                _drive(plan, store, opened, options, budget, done)
        solved = missing - sum(gap.stop - gap.start for gap in store.gaps())
    return Sweep(store, solved / (time.perf_counter() - began) if solved else None, functions)

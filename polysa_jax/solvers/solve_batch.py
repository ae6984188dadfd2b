"""This module decides many problems: a batch, a list, or the scenarios of a model."""

from __future__ import annotations

import functools
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from polysa_jax.methods import DEFAULT_RESTARTS, Auto, Method
from polysa_jax.model.arrays import on_device, require_concrete
from polysa_jax.model.batch import Batch
from polysa_jax.model.errors import InputError, shorten, whole_number
from polysa_jax.model.given import Given
from polysa_jax.model.packing import Packed, shape_of, suits_floats
from polysa_jax.model.problem import Problem
from polysa_jax.model.progress import progress_bar
from polysa_jax.proof.outcome import Status
from polysa_jax.scenarios.lowering import Form
from polysa_jax.solvers import engine, scenario_verdicts
from polysa_jax.solvers.chunks import blank_verdicts
from polysa_jax.solvers.engine import TINY_SYSTEM, Job
from polysa_jax.solvers.exact_results import BatchEvidence
from polysa_jax.solvers.results import BatchResult
from polysa_jax.solvers.routes import job_size
from polysa_jax.solvers.scenarios import Problems, Scenarios, naming_of
from polysa_jax.solvers.settings import AUDIT_WARNING, Settings
from polysa_jax.solvers.solve import as_model, as_problem, solve_with
from polysa_jax.solvers.threads import default_workers

_MOST_WORKERS = 4096
"""The number of workers is capped at this, since more threads could not run at once on any machine."""


def scenarios_of(model: Any, given: Any) -> Scenarios:
    return Scenarios.of(model, Given.of(as_model(model, is_given=True).parameters, given))


def _batch_jobs(batch: Batch, settings: Settings, x: np.ndarray) -> list[tuple[Job, Any]]:
    """Cut a batch into jobs, each with its span. The jobs write their points straight into `x`."""
    whole, jobs = Packed.of_batch(batch), []
    size = job_size(whole.shape, settings)
    for span in (slice(start, start + size) for start in range(0, len(batch), size)):
        verdicts = blank_verdicts(len(x[span]), *whole.shape[:2], settings, x[span])
        jobs.append((Job(functools.partial(whole.part, span), verdicts), span))
    return jobs


def _list_jobs(problems: Sequence[Problem], settings: Settings) -> list[tuple[Job, Any]]:
    groups, exact = defaultdict(list), []
    for index, problem in enumerate(problems):
        system = problem.system
        if isinstance(settings.method, Auto) and (system.size <= TINY_SYSTEM or not suits_floats(system)):
            exact.append((engine.exact_job(system), [index]))
        else:
            groups[shape_of(system), bool(system.integers)].append(index)
    jobs = []
    for (shape, _), members in groups.items():
        size = job_size(shape, settings)
        for part in (members[start : start + size] for start in range(0, len(members), size)):
            jobs.append((engine.job_for([problems[index].system for index in part], settings), part))
    return [*jobs, *exact]


def at_home(batch: Batch, settings: Settings) -> Settings:
    """Return settings that solve a batch on the device that holds it, unless another is named."""
    placed = next(filter(on_device, (batch.A, *batch.arrays)), None)
    if settings.device is not None or placed is None:
        return settings
    from polysa_jax.xla.devices import home_of

    return replace(settings, device=home_of(placed))


def lowered_list(problems: Any) -> list[Problem]:
    if not isinstance(problems, Iterable) or isinstance(problems, Problem | str):
        raise InputError(f"expected a ps.Batch or a list of problems, not {shorten(repr(problems))}")
    listed = list(problems)
    for index, problem in enumerate(listed):
        try:
            _ = as_problem(problem).system
        except InputError as error:
            raise InputError(f"problem {index}: {error.cause}") from None
    return listed


def listed_or_given(problems: Any, given: Any) -> list[Problem] | Scenarios:
    if isinstance(problems, Problem) and given is None:
        problems.refuse_parameters()
    return lowered_list(problems) if given is None else scenarios_of(problems, given)


def _solve_scenarios(scenarios: Scenarios, settings: Settings, workers: int, done: Any) -> BatchResult:
    if is_plain := not isinstance(settings.method, Auto):
        scenarios.model.refuse_integers(f"the method {settings.method.name}")
    if (template := scenarios.template(None, Form.PLAIN if is_plain else Form.GENERAL)) is None:
        return replace(solve_batch_with(lowered_list(scenarios), settings, workers, done), _naming=naming_of(scenarios))
    return scenario_verdicts.decide(scenarios, template, settings, workers, done, solve_with)


def solve_batch_with(
    problems: Problems, settings: Settings, workers: int = 1, done: Callable[[int], None] | None = None
) -> BatchResult:
    if isinstance(problems, Scenarios):
        return _solve_scenarios(problems, settings, workers, done)
    count = len(problems)
    if isinstance(problems, Batch):
        x = np.full(problems.lower.shape, np.nan)
        jobs = _batch_jobs(problems, settings := at_home(problems, settings), x)
    else:
        x = np.full((count, max((len(one.shown) for one in problems), default=0)), np.nan)
        jobs = _list_jobs(problems, settings)
    engine.run([job for job, _ in jobs], settings, workers, done)
    if settings.distrust.is_set():
        warnings.warn(AUDIT_WARNING, RuntimeWarning, stacklevel=3)

    evidence = BatchEvidence(problems, settings, [job.verdicts for job, _ in jobs], *np.zeros((2, count), np.int32))
    status, reasons, by_simplex = np.zeros(count, np.int8), np.empty(count, object), np.zeros(count, bool)
    restart, selections = np.zeros((2, count), np.int32)
    for number, ((_, verdicts, _), members) in enumerate(jobs):
        status[members], selections[members] = verdicts.status, verdicts.selections
        restart[members], by_simplex[members] = verdicts.winning_restarts(), verdicts.by_simplex
        evidence.owner[members], evidence.place[members] = number, np.arange(len(verdicts.status))
        if not verdicts.status.all():
            reasons[members] = verdicts.reasons()
    if isinstance(problems, list):  # unlike arrays, these were lowered
        for index in np.flatnonzero(status == Status.SAT).tolist():
            point, reasons[index] = evidence.confirmed_floats(index)
            if point is None:
                status[index], restart[index], by_simplex[index] = Status.UNKNOWN, -1, False
            else:
                x[index, : len(point)] = point
    return BatchResult(status, x, restart, selections, reasons, evidence.result, by_simplex, naming_of(problems))  # type: ignore[arg-type]


def solve_batch(
    batch: Batch | Iterable[Problem] | Problem,
    method: str | Method = "auto",
    restarts: int = DEFAULT_RESTARTS,
    seed: Any = 0,
    time_limit: float | None = None,
    *,
    precision: str = "float64",
    device: str | None = None,
    chunk_size: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    check: str = "device",
    backend: str | None = None,
    given: Any = None,
) -> BatchResult:
    """Decide many problems side by side, and check every answer.

    On a CPU, `auto` needs no compiling. With the papers' methods and on an accelerator, the first batch of a shape
    takes a few seconds to compile. Later batches of that shape may have any length.

    Args:
        batch: A `Batch`, a list of problems of any sizes, or a model with parameters. JAX arrays in a `Batch` stay on
            their device.
        method: A name such as `"auto"` or `"polysa"`, or a method with settings such as `ps.Polysa(capacity=64)`.
        restarts: The most runs that POLYSA or DPOLYSA makes on a problem. The other methods ignore it.
        seed: A whole number or a JAX key, which fixes every random choice.
        time_limit: The seconds for all the problems together. Those that are left by then are `unknown`.
        precision: `"float64"`, or `"float32"` to search in that type first. Answers are checked either way.
        device: `"cpu"`, `"gpu"`, or one device such as `"gpu:1"`. By default, all devices that JAX sees are used.
        chunk_size: The most problems that are worked on at once, which bounds the memory. It changes no answer.
        workers: The number of threads on the CPU. It changes no answer.
        progress: Whether to show progress. By default, a long run shows it on a terminal and in a notebook.
        check: With `"device"`, the back end checks each answer and the host checks a sample of them again in NumPy.
            With `"host"`, the host checks them all.
        backend: `"native"` or `"xla"`, for `auto`. By default, a CPU uses the native kernel, and an accelerator uses
            the JAX programs.
        given: For a model with parameters, a dictionary with their values, or a data frame with a row for each
            scenario. A value with a further leading axis differs between the scenarios, and any other is shared.

    Returns:
        The answers as arrays. `out[i]` is the exact result of problem `i`, and `out[x]` has the values of a variable.

    Warns:
        RuntimeWarning: If the host rejects an answer that the back end accepted. It then checks the whole call.

    Examples:
        >>> out = ps.solve_batch(ps.family("edge").batch(100))
        >>> out.counts
        {'sat': 61, 'unsat': 39, 'unknown': 0}
        >>> out.x.shape
        (100, 15)
    """
    require_concrete("the batch, chunk_size or workers", (isinstance(batch, list) or batch, chunk_size, workers))
    settings = Settings.of(method, restarts, seed, time_limit, precision, device, check, backend)
    if chunk_size is not None:
        settings = replace(settings, chunk_size=whole_number("chunk_size", chunk_size, 1))
    if workers is not None:
        settings = replace(settings, workers=min(whole_number("workers", workers, 1), _MOST_WORKERS))
    problems: Problems = batch if isinstance(batch, Batch) and given is None else listed_or_given(batch, given)
    with progress_bar(len(problems), "solving", progress) as done:
        return solve_batch_with(problems, settings, settings.workers or default_workers(), done)

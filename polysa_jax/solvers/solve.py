"""`solve` and `solve_batch`."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from polysa_jax.methods import Auto, Method
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import Budget, usable_cores
from polysa_jax.model.errors import InputError, shorten, whole_number
from polysa_jax.model.problem import Problem
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.solvers import engine
from polysa_jax.solvers.box import OPEN_VARIABLE
from polysa_jax.solvers.engine import Job
from polysa_jax.solvers.packing import Layout, Packed, layout_of, shape_of, suits_device
from polysa_jax.solvers.progress import progress_bar
from polysa_jax.solvers.results import BatchResult, CutStatistics, Result
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.verdicts import Verdicts

_TINY_SYSTEM = 40
"""Up to this size, solving a listed problem exactly costs less than packing it."""
_MAX_WORKERS = 8


def as_problem(problem: Any) -> Problem:
    if isinstance(problem, Problem):
        return problem
    if isinstance(problem, Batch):
        raise InputError("this takes one Problem, not a Batch: pass batch[i], or use solve_batch")
    raise InputError(f"expected a ps.Problem, or ps.read(path) for a file, not {shorten(repr(problem))}")


def _result(
    problem: Problem, outcome: Outcome, verdicts: Verdicts, index: int, layout: Layout, method: Method
) -> Result:
    origins = [problem.system.origins[clause] for clause in layout.rows]
    statistics = tuple(
        CutStatistics(problem.constraints[origins[row]], *counts)
        for row, *counts in verdicts.cuts[index].tolist()
        if 0 <= row < len(origins) and origins[row] >= 0
    )
    restart = int(verdicts.restart[index]) if outcome.status == Status.SAT and verdicts.restart[index] >= 0 else None
    return Result(problem, outcome, method.name, restart, int(verdicts.selections[index]), statistics)


def solve_with(problem: Problem, settings: Settings) -> Result:
    job = engine.solve_system(problem.system, settings)
    outcome = engine.outcome_of(job, 0, settings)
    if outcome.reason is not None and outcome.reason.endswith(OPEN_VARIABLE):
        raise InputError(outcome.reason)
    return _result(problem, outcome, job.verdicts, 0, layout_of(problem.system), settings.method)


def solve(
    problem: Problem,
    method: str | Method = "auto",
    restarts: int = 16,
    seed: int = 0,
    time_limit: float | None = None,
    *,
    precision: str = "float64",
    device: str | None = None,
) -> Result:
    """Decide one problem. `restarts` is the most POLYSA runs to make; `time_limit` is in seconds."""
    settings = Settings.of(method, restarts, seed, time_limit, precision, device)
    return solve_with(as_problem(problem), settings)


def _batch_jobs(batch: Batch, settings: Settings, chunk: int | None, x: np.ndarray) -> list[tuple[Job, Any]]:
    """The jobs write their points straight into `x`."""
    _, k, t, n = batch.A.shape
    size, jobs = chunk or engine.chunk_size(n, k, t, batch.D.shape[1], settings), []
    for span in (slice(start, start + size) for start in range(0, len(batch), size)):
        verdicts = replace(engine.blank_verdicts(len(x[span]), n, k, settings), x=x[span])
        jobs.append((Job(functools.partial(Packed.of_batch, batch[span]), verdicts), span))
    return jobs


def _list_jobs(problems: Sequence[Problem], settings: Settings, chunk: int | None) -> list[tuple[Job, Any]]:
    groups, exact = defaultdict(list), []
    for index, problem in enumerate(problems):
        system = problem.system
        if isinstance(settings.method, Auto) and (system.size <= _TINY_SYSTEM or not suits_device(system)):
            exact.append((engine.exact_job(system), [index]))
        else:
            groups[shape_of(system)].append(index)
    jobs = []
    for shape, members in groups.items():
        size = chunk or engine.chunk_size(*shape, settings)
        for part in (members[start : start + size] for start in range(0, len(members), size)):
            jobs.append((engine.job_for([problems[index].system for index in part], settings), part))
    return [*jobs, *exact]


def _lowered(problems: Any) -> list[Problem]:
    if not isinstance(problems, Iterable) or isinstance(problems, Problem | str):
        raise InputError(f"expected a ps.Batch or a list of problems, not {shorten(repr(problems))}")
    listed = list(problems)
    for index, problem in enumerate(listed):
        try:
            _ = as_problem(problem).system
        except InputError as error:
            raise InputError(f"problem {index}: {error.cause}") from None
    return listed


def solve_batch_with(
    problems: Batch | list[Problem],
    settings: Settings,
    chunk: int | None = None,
    workers: int = 1,
    done: Callable[[int], None] | None = None,
) -> BatchResult:
    count = len(problems)
    if isinstance(problems, Batch):
        x = np.full(problems.lower.shape, np.nan)
        jobs = _batch_jobs(problems, settings, chunk, x)
    else:
        x = np.full((count, max((len(one.shown) for one in problems), default=0)), np.nan)
        jobs = _list_jobs(problems, settings, chunk)
    engine.run([job for job, _ in jobs], settings, workers, done)

    status, reasons = np.zeros(count, np.int8), np.empty(count, object)
    restart, selections, owner, place = (np.zeros(count, np.int32) for _ in range(4))
    for number, ((_, verdicts, _), members) in enumerate(jobs):
        status[members], selections[members] = verdicts.status, verdicts.selections
        restart[members] = np.where(verdicts.status == Status.SAT, verdicts.restart, -1)
        owner[members], place[members] = number, np.arange(len(verdicts.status))
        if isinstance(problems, list):
            for index, row in zip(members, verdicts.x, strict=True):
                if booleans := list(problems[index].system.booleans):
                    row[booleans] = np.ceil(row[booleans])
                x[index, : len(problems[index].shown)] = row[list(problems[index].shown.values())]
    for index in np.flatnonzero(status == Status.UNKNOWN):
        reasons[index] = jobs[owner[index]][0].verdicts.evidence[place[index]].reason

    def result(index: int) -> Result:
        problem, verdicts, at = problems[index], jobs[owner[index]][0].verdicts, int(place[index])
        system, outcome = problem.system, verdicts.evidence[at]
        layout = layout_of(system) if isinstance(problems, list) else Layout(range(problems.A.shape[1]), (), ())
        if not isinstance(outcome, Outcome):
            arrays = Packed.of_systems([system]).batch if isinstance(problems, list) else problems[index : index + 1]
            outcome = verdicts.outcome(at, system, layout, arrays.b[0])
        # Checked once more, now exactly: the caller may have changed the arrays since.
        return _result(problem, outcome.checked(system, Budget()), verdicts, at, layout, settings.method)

    return BatchResult(status, x, restart, selections, reasons, result)  # type: ignore[arg-type]


def solve_batch(
    batch: Batch | Iterable[Problem],
    method: str | Method = "auto",
    restarts: int = 16,
    seed: int = 0,
    time_limit: float | None = None,
    *,
    precision: str = "float64",
    device: str | None = None,
    chunk_size: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> BatchResult:
    """Decide many problems: a Batch, or Problems of any sizes. `time_limit` is for them all together.

    `chunk_size` bounds the working memory and `workers` the host threads; neither changes an answer.
    """
    settings = Settings.of(method, restarts, seed, time_limit, precision, device)
    chunk = None if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    threads = min(usable_cores(), _MAX_WORKERS) if workers is None else whole_number("workers", workers, 1)
    problems = batch if isinstance(batch, Batch) else _lowered(batch)
    with progress_bar(len(problems), "solving", progress) as done:
        return solve_batch_with(problems, settings, chunk, threads, done)

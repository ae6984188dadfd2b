"""Decides one system, or a whole batch chunk by chunk. JAX is imported only when a problem goes to it."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from polysa_jax.exact.basis import Basis
from polysa_jax.exact.evidence import basis_of
from polysa_jax.exact.optimum import Optimizer
from polysa_jax.exact.routes import roomy_point, solve_exactly
from polysa_jax.exact.tree import TreeSearch
from polysa_jax.methods import Auto
from polysa_jax.model import signs
from polysa_jax.model.budget import LimitReached, OutOfWork
from polysa_jax.model.system import Row, System, Terms
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.solvers.box import with_boxes
from polysa_jax.solvers.packing import Packed, dense_row, shape_of, suits_device
from polysa_jax.solvers.settings import Settings, complete
from polysa_jax.solvers.verdicts import Ledger, Verdicts

_SMALL_SYSTEM = 2000
_HINTED_SIZE, _HINTED_DENSITY = 400, 4
_SMALL_WORK = 60_000
_CHUNK_CELLS = 1 << 22
_MAX_CHUNK = 4096
_FIRST_EFFORT, _EFFORT_GROWTH = 200_000, 4


class Job(NamedTuple):
    """Problems that are solved together. `pack` makes their arrays, which are dropped again afterwards."""

    pack: Callable[[], Packed] | None
    verdicts: Verdicts
    system: System | None = None
    """Without `pack`: the one system, for the exact searches."""


def blank_verdicts(count: int, n: int, k: int, settings: Settings) -> Verdicts:
    return Verdicts.blank(count, n, k, 0 if isinstance(settings.method, Auto) else k)


def job_for(systems: Sequence[System], settings: Settings) -> Job:
    n, k, _, _ = shape_of(systems[0])
    return Job(lambda: Packed.of_systems(systems), blank_verdicts(len(systems), n, k, settings))


def exact_job(system: System) -> Job:
    return Job(None, Verdicts.blank(1, len(system.variables), 0), system)


def chunk_size(n: int, k: int, t: int, q: int, settings: Settings) -> int:
    """Problems in a chunk: what a CPU's cache holds, or a share of an accelerator's memory."""
    from polysa_jax.solvers.devices import accelerator_memory, devices
    from polysa_jax.solvers.launch import power_of_two_below

    cells, memory = (k * t + q + 2) * (n + 1), accelerator_memory(settings.device)
    if memory is not None:
        return power_of_two_below(min(memory // 256, 1 << 27) / cells) * len(devices(settings.device))
    most = _MAX_CHUNK if isinstance(settings.method, Auto) else _MAX_CHUNK // 8
    return min(most, power_of_two_below(_CHUNK_CELLS / cells))


def _advance(job: Job, settings: Settings) -> None:
    """Work on the job's open problems. Those that need more than `settings.effort` stay open."""
    if job.pack is None:
        assert job.system is not None
        with contextlib.suppress(OutOfWork):
            budget = settings.budget.allowing(settings.effort)
            job.verdicts.record(0, solve_exactly(job.system, budget, settings.seed, inside=True))
        _make_room(job.verdicts, np.arange(1), lambda _: job.system, settings)
        return
    from polysa_jax.solvers import auto, papers

    def solve(ledger: Ledger) -> None:
        if isinstance(settings.method, Auto):
            auto.solve(ledger)
        else:
            papers.solve(with_boxes(ledger, functools.partial(optimizer, settings=settings)))

    packed = job.pack()
    opened = job.verdicts.open()
    for precision in dict.fromkeys([settings.precision, "float64"]):
        left, current = job.verdicts.open(), replace(settings, precision=precision)
        if len(left) == len(packed):
            solve(Ledger(packed, current, job.verdicts))
        elif len(left):
            part = blank_verdicts(len(left), job.verdicts.x.shape[1], job.verdicts.y.shape[1], settings)
            try:
                solve(Ledger(packed.take(left), current, part))
            finally:
                job.verdicts.put(left, part)
    if packed.batch.A.shape[2] > 1 or packed.has_rest:
        _make_room(job.verdicts, opened, packed.system, settings)


def _make_room(verdicts: Verdicts, indices: np.ndarray, system_of: Callable[[int], Any], settings: Settings) -> None:
    """A point on one disjunct's equality does not survive rounding to floats; another disjunct may have room."""
    for index in indices[verdicts.status[indices] == Status.SAT].tolist():
        if verdicts.evidence[index] is not None:  # otherwise the floats themselves were checked
            found = roomy_point(system_of(index), verdicts.x[index].tolist(), settings.budget, settings.seed)
            if found is not None:
                verdicts.record(index, found)


def run(jobs: Sequence[Job], settings: Settings, workers: int = 1, done: Callable[[int], None] | None = None) -> None:
    """Give every problem an answer or a reason. `done` hears how many more are finished.

    Under a time limit the batch is swept with a growing allowance of work for each problem, so that a hard
    one cannot starve the rest. Several workers let the host check one chunk while another is searched.
    """
    shares = settings.budget.time_limit is not None and sum(len(job.verdicts.status) for job in jobs) > 1
    settings = replace(settings, effort=_FIRST_EFFORT if shares else math.inf)

    def work(job: Job) -> None:
        settings.budget.tick()
        before = len(job.verdicts.open())
        _advance(job, settings)
        if done is not None:
            done(before - len(job.verdicts.open()))

    try:
        while pending := [job for job in jobs if len(job.verdicts.open())]:
            if workers == 1 or len(pending) == 1:
                for job in pending:
                    work(job)
            else:
                with ThreadPoolExecutor(workers) as pool:
                    try:
                        list(pool.map(work, pending))
                    except BaseException as error:
                        if not isinstance(error, LimitReached):
                            settings.budget.cancelled.set()
                        raise
            settings = replace(settings, effort=settings.effort * _EFFORT_GROWTH)
    except LimitReached as limit:
        for job in jobs:
            job.verdicts.give_up(job.verdicts.open(), str(limit))


def outcome_of(job: Job, index: int, settings: Settings) -> Outcome:
    """The exact form of one verdict, checked in rationals."""
    evidence = job.verdicts.evidence[index]
    if job.pack is None or (isinstance(evidence, Outcome) and evidence.point is None):
        return evidence  # an exact search had it checked before it was recorded
    try:
        return Ledger(job.pack(), settings, job.verdicts).checked_outcome(index)
    except LimitReached as limit:
        return Outcome(reason=str(limit))


def solve_system(system: System, settings: Settings) -> Job:
    """A finished job of one system. A small one is tried exactly first, which spares importing JAX."""
    if isinstance(settings.method, Auto):
        job, budget = exact_job(system), settings.budget
        try:
            budget.tick()
            if not suits_device(system):
                job.verdicts.record(0, solve_exactly(system, budget, settings.seed))
                return job
            if system.size <= _SMALL_SYSTEM:
                outcome = TreeSearch(system.variables, budget.allowing(_SMALL_WORK), settings.seed).solve(system)
                job.verdicts.record(0, outcome.checked(system, budget))
                return job
        except OutOfWork:
            pass
        except LimitReached as limit:
            job.verdicts.give_up(np.arange(1), str(limit))
            return job
    run([job := job_for([system], settings)], settings)
    return job


def decide(system: System, settings: Settings) -> Outcome:
    return outcome_of(solve_system(system, settings), 0, settings)


def _basis_hint(region: System, terms: Terms, settings: Settings) -> Basis | None:
    """The float walk's optimal basis, where exact pivots would be slow."""
    if region.size < max(_HINTED_SIZE, _HINTED_DENSITY * len(region.clauses)) or not suits_device(region):
        return None
    from polysa_jax.solvers.auto import walks

    objective = np.array([dense_row(Row(terms, 0, signs.LE), len(region.variables))[:-1]])
    found = walks(Packed.of_systems([region]).batch, settings, -0.01, objective)
    return basis_of(region, range(len(region.clauses)), found.tight[0])


def optimizer(system: System, settings: Settings, first: Outcome | None = None) -> Optimizer:
    """An optimiser that may use the device. `first` is the system's outcome, if that is known."""
    settings = complete(settings)
    solve, hint = functools.partial(decide, settings=settings), functools.partial(_basis_hint, settings=settings)
    return Optimizer(system, solve(system) if first is None else first, settings.budget, settings.seed, solve, hint)

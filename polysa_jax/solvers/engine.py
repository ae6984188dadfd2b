"""This module decides one system, or a batch chunk by chunk. JAX is imported only when a problem goes to it."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from polysa_jax.exact.optimum import Optimizer
from polysa_jax.exact.routes import outcome_from, roomy_point, solve_exactly
from polysa_jax.exact.tree import TreeSearch
from polysa_jax.methods import Auto
from polysa_jax.model import signs
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import Budget, LimitReached, OutOfMemory, OutOfWork
from polysa_jax.model.errors import integer_refusal
from polysa_jax.model.packing import Packed, Source, shape_of, suits_floats
from polysa_jax.model.system import System
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.solvers import tree_evidence
from polysa_jax.solvers.box import with_boxes
from polysa_jax.solvers.chunks import Chunk, blank_verdicts
from polysa_jax.solvers.float_start import FloatStart
from polysa_jax.solvers.handover import for_kernel
from polysa_jax.solvers.routes import NATIVE_TREES, XLA_TREES, route_for
from polysa_jax.solvers.settings import Settings, complete, for_one_problem
from polysa_jax.solvers.threads import work_through
from polysa_jax.solvers.verdicts import Verdicts
from polysa_jax.solvers.verifier import Verifier

TINY_SYSTEM = 40
"""Up to this size, solving a problem exactly costs less than packing it."""

_SMALL_DISJUNCTIVE_SYSTEM = 2000
"""Up to this size, an exact search gets the first try at disjunctions, since it needs no JAX."""

_SMALL_WORK = 60_000
"""The exact search's first try gets this much work, so it ends well before JAX could have loaded and compiled."""

_FIRST_EFFORT, _EFFORT_GROWTH = 200_000, 4
"""Under a time limit, each pass allows a problem more work, so a hard one cannot starve the others."""


class Job(NamedTuple):
    """A `Job` holds problems that are solved together. `pack` makes their arrays, which are dropped afterwards."""

    pack: Callable[[], Source] | None
    verdicts: Verdicts
    system: System | None = None
    """A job without `pack` has this one system, which goes to the exact searches."""


def job_for(systems: Sequence[System], settings: Settings) -> Job:
    n, k, _, _ = shape_of(systems[0])
    return Job(lambda: Packed.of_systems(systems), blank_verdicts(len(systems), n, k, settings))


def exact_job(system: System) -> Job:
    return Job(None, Verdicts.blank(1, len(system.variables), 0), system)


def _search(chunk: Chunk) -> None:
    source, settings, verdicts = chunk
    route = route_for(settings, source)
    if isinstance(settings.method, Auto) or source.is_boxed:
        route.decide(chunk)
        return
    with chunk.on_host(verdicts.open()) as verifier:
        boxed = with_boxes(verifier, functools.partial(optimizer, settings=settings))
        if len(boxed.verdicts.open()):
            route.decide(Chunk(boxed.packed, settings, boxed.verdicts))


def _advance(job: Job, settings: Settings) -> None:
    """Work on the job's open problems. Those that need more than `settings.effort` stay open."""
    verdicts, opened = job.verdicts, job.verdicts.is_open()
    if job.pack is None:
        assert job.system is not None
        with contextlib.suppress(OutOfWork):
            budget = settings.budget.allowing(settings.effort)
            verdicts.record(0, solve_exactly(job.system, budget, settings.seed, inside=True))
        _make_room(verdicts, opened, lambda _: job.system, settings)
        return
    try:
        _search(Chunk(source := job.pack(), settings, verdicts))
    except OutOfMemory as limit:
        verdicts.give_up(verdicts.open(), str(limit))
    if isinstance(settings.method, Auto) and isinstance(source, Packed) and (source.shape[2] > 1 or source.has_rest):
        _make_room(verdicts, opened & _may_have_room(source.batch), source.system, settings)


def _may_have_room(batch: Batch) -> Any:
    """Say for each problem whether its solutions may have an interior.

    That is false with integers or conjunctions, and with a row that is an equality whichever atom holds.
    """
    if batch.integer is not None or batch.alternative is not None:
        return False
    return batch.equal is None or ~(np.asarray(batch.equal) | (np.asarray(batch.b) == -np.inf)).all(2).any(1)


def _make_room(verdicts: Verdicts, opened: np.ndarray, system_of: Callable[[int], Any], settings: Settings) -> None:
    """Replace each solution that does not survive rounding to floats, if another alternative has room for one.

    A point on an alternative's equality is such a solution. This is for `auto` alone, since the papers' methods must
    answer with their own points.
    """
    # Without other evidence, the floats themselves were checked.
    is_rounded = verdicts.outcomes.astype(bool) | verdicts.has_basis
    for index in np.flatnonzero(opened & (verdicts.status == int(Status.SAT)) & is_rounded).tolist():
        found = roomy_point(system_of(index), verdicts.x[index].tolist(), settings.budget, settings.seed)
        if found is not None:
            verdicts.record(index, found)


def _passes(jobs: Sequence[Job], settings: Settings, workers: int, done: Callable[[int], None] | None) -> None:
    shares = settings.budget.time_limit is not None and sum(len(job.verdicts.status) for job in jobs) > 1
    if (effort := _FIRST_EFFORT if shares else math.inf) != settings.effort:
        settings = replace(settings, effort=effort)

    def work(job: Job) -> None:
        settings.budget.tick()
        if settings.check == "device" and settings.distrust.is_set():
            raise LimitReached("another chunk failed its audit")
        before = job.verdicts.is_open().sum()
        _advance(job, settings)
        if done is not None:
            done(int(before - job.verdicts.is_open().sum()))

    while pending := [job for job in jobs if job.verdicts.is_open().any()]:
        work_through(pending, work, workers, settings.budget)
        settings = replace(settings, effort=settings.effort * _EFFORT_GROWTH) if shares else settings


def run(jobs: Sequence[Job], settings: Settings, workers: int = 1, done: Callable[[int], None] | None = None) -> None:
    """Give every problem an answer or a reason. `done` hears how many more are finished.

    Under a time limit the batch is swept with a growing allowance of work for each problem, so that a hard
    one cannot starve the rest. Several workers let the host load one chunk while another is searched.
    If the audit fails, every answer is dropped and found again under the host's checks.
    """
    try:
        _passes(jobs, settings, workers, done)
    except LimitReached as limit:
        if settings.check == "device" and settings.distrust.is_set():
            for job in jobs:
                job.verdicts.clear()
            run(jobs, replace(settings, check="host"), workers)
        for job in jobs:
            job.verdicts.give_up(job.verdicts.open(), str(limit))


def tree_outcome(packed: Packed, settings: Settings, status: int) -> Outcome:
    """Find the evidence for one problem whose tree was checked and not kept, by running the search again."""
    settings = replace(settings, budget=Budget())
    route = route_for(settings, packed)
    if route is NATIVE_TREES or (route is XLA_TREES and status == Status.UNSAT):  # the tree in JAX writes no proof
        native = for_kernel(settings)
        found = tree_evidence.outcome_of(packed, native) if native else None
        return found or solve_exactly(packed.system(0), settings.budget)
    settings = replace(for_one_problem(settings), backend="xla" if route is XLA_TREES else None)
    run([job := Job(lambda: packed, blank_verdicts(1, *packed.shape[:2], settings))], settings)
    return Verifier(packed, settings, job.verdicts).outcome(0)


def outcome_of(job: Job, index: int, settings: Settings) -> Outcome:
    """Return the exact form of one verdict, checked in rationals."""
    outcome = job.verdicts.outcomes[index]
    if job.pack is None or (outcome is not None and outcome.point is None):
        return outcome  # an exact search had it checked before it was recorded
    try:
        return Verifier(cast(Packed, job.pack()), settings, job.verdicts).checked_outcome(index)
    except LimitReached as limit:
        return Outcome(reason=str(limit))


def _by_short_trial(system: System, settings: Settings) -> Outcome | None:
    with contextlib.suppress(OutOfWork):
        if system.size <= (_SMALL_DISJUNCTIVE_SYSTEM if system.branches else TINY_SYSTEM):
            search = TreeSearch(system.variables, settings.budget.allowing(_SMALL_WORK), settings.seed)
            return search.solve(system).checked(system, settings.budget)
    return None


def _by_warm_start(system: System, settings: Settings) -> Outcome | None:
    """Decide a system from the warm start's basis, unless strict rows or disequations may exclude that vertex."""
    if settings.warm_start is None or not settings.warm_start.suits(system):
        return None
    if any(atom.signs in (signs.LT, signs.NE) for atom in system.atoms):
        return None
    basis = next(settings.warm_start.bases(system, [()], settings.budget))
    return None if basis is None else outcome_from(system, basis, settings.budget)


def _without_floats(system: System, settings: Settings) -> Outcome | None:
    """Decide a system that is too small for floats to pay, or too large and sparse for them; else return None."""
    settings.budget.tick()
    if settings.warm_start is None and not suits_floats(system):
        return solve_exactly(system, settings.budget, settings.seed)
    if outcome := _by_short_trial(system, settings) or _by_warm_start(system, settings):
        return outcome
    return None if suits_floats(system) else solve_exactly(system, settings.budget, settings.seed)


def solve_system(system: System, settings: Settings) -> Job:
    """Decide one system, and return the finished job."""
    if isinstance(settings.method, Auto):
        job = exact_job(system)
        try:
            if outcome := _without_floats(system, settings):
                job.verdicts.record(0, outcome)
                return job
        except LimitReached as limit:
            job.verdicts.give_up(np.arange(1), str(limit))
            return job
    elif system.integers:
        raise integer_refusal(f"the method {settings.method.name}", system.variables[min(system.integers)].name)
    run([job := job_for([system], settings)], for_one_problem(settings))
    return job


def decide(system: System, settings: Settings) -> Outcome:
    return outcome_of(solve_system(system, settings), 0, settings)


def optimizer(system: System, settings: Settings, first: Outcome | None = None) -> Optimizer:
    """Make an optimiser with warm starts from a back end or HiGHS.

    `first` is the system's outcome, if that is known.
    """
    settings = complete(settings)
    solve, warm_start = functools.partial(decide, settings=settings), settings.warm_start or FloatStart(settings)
    if system.branches:
        from polysa_jax.solvers.disjunctive import DisjunctiveOptimizer  # a command that only decides starts without it

        return DisjunctiveOptimizer(system, first, settings, solve, warm_start)
    return Optimizer(system, first, settings.budget, settings.seed, solve, warm_start)

"""This module runs one task of a sweep: it draws a range of problems, solves them, and encodes their rows."""

from __future__ import annotations

import enum
import functools
import importlib.metadata
import json
import platform
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.methods import Auto
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.families import Family
from polysa_jax.model.packing import Drawn, Packed, Source
from polysa_jax.model.sizes import power_of_two_below
from polysa_jax.proof.outcome import Status
from polysa_jax.queries.batch_optima import batch_optima
from polysa_jax.solvers import engine
from polysa_jax.solvers.chunks import Chunk, blank_verdicts
from polysa_jax.solvers.routes import needs_jax, route_of
from polysa_jax.solvers.scenarios import Scenarios
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve_batch import solve_batch_with
from polysa_jax.solvers.verdicts import Verdicts
from polysa_jax.sweep.blocks import device_names
from polysa_jax.sweep.generated import GeneratedFamily
from polysa_jax.sweep.integrity import BLANK_CHECKSUM, PART_VERSION, Contents, sealed
from polysa_jax.sweep.objective import SweepObjective
from polysa_jax.sweep.plan import GridPoint
from polysa_jax.sweep.rows import CHECKSUM_KEY, METADATA_KEY, ResultRows, encoded
from polysa_jax.xla.timing import working_seconds

_CELLS_FOR_OPTIMA = 1 << 22
"""The host draws a family's problems for a sweep of optima, this many coefficients at a time."""
_NOT_ITS_OWN = "none of the method's points was a solution, and the exact simplex found one"


class Span(NamedTuple):
    """A `Span` is problems `start` to `stop - 1` at one point of the grid."""

    point: int
    start: int
    stop: int


class TaskFailure(enum.Enum):
    """A `TaskFailure` says why a task gives no rows."""

    TIME_LIMIT = enum.auto()
    """The time ran out. The task's rows are dropped, since rows must not depend on the clock."""
    AUDIT = enum.auto()
    """The device's checker accepted a wrong answer, so the other tasks' rows are in doubt too."""


class Part(NamedTuple):
    data: bytes
    tally: dict[str, Any]
    """This has the `COUNTS` and the seconds spent solving.

    The file's footer holds it too, so a summary reads no rows.
    """
    elapsed: float
    environment: dict[str, Any]


@functools.cache
def _environment(device: str | None, uses_jax: bool, draws_in_jax: bool) -> dict[str, Any]:
    versions = {name: importlib.metadata.version(name) for name in ("polysa_jax", "jax", "numpy")}
    kinds = device_names(device) if uses_jax else ["cpu: native kernel"]
    environment = {"versions": {**versions, "python": platform.python_version()}, "devices": kinds}
    return environment | ({"drawn_on": device_names(device)[0]} if draws_in_jax else {})


class SweepOptions(NamedTuple):
    """All parts of a sweep share these options."""

    seed: int
    precision: str
    device: str | None
    check: str
    backend: str | None


def _of_scenarios(scenarios: Scenarios, settings: Settings) -> Verdicts:
    found, verdicts = solve_batch_with(scenarios, settings), Verdicts.blank(len(scenarios), 0, 0)
    for name in ("status", "restart", "selections", "by_simplex"):
        getattr(verdicts, name)[:] = getattr(found, name)
    for index in np.flatnonzero(found.unknown).tolist():
        verdicts.give_up(index, str(found.reasons[index]))
    return verdicts


def _solved(problems: Source | Scenarios, settings: Settings, status: np.ndarray | None = None) -> Verdicts:
    """Decide the problems.

    One that has a `status` already need not be solved again, and a family's verdicts come without evidence.
    """
    if isinstance(problems, Scenarios):
        return _of_scenarios(problems, settings)
    count, is_drawn = len(problems), isinstance(problems, Drawn)
    verdicts = Verdicts.blank(count, 0, 0) if is_drawn else blank_verdicts(count, *problems.shape[:2], settings)
    if status is not None:
        verdicts.status[:] = status
    size = route_of(settings, problems.shape).chunk_size(problems.shape, settings, is_drawn)
    for source, _, part in Chunk(problems, settings, verdicts).parts(size):
        engine.run([engine.Job(lambda source=source: source, part)], settings)  # type: ignore[misc]
        part.set_evidence(part.status != int(Status.UNKNOWN))  # only reasons are stored, and a tree can be large
    return verdicts


def _sources(point: GridPoint, span: Span, settings: Settings) -> Iterator[Source | Scenarios]:
    if isinstance(point.problems, Family):
        yield Drawn(point.problems, settings.seed, range(span.start, span.stop))
        return
    for problems, _, _ in point.problems.pieces(span.start, span.stop, settings.device):
        yield Packed.of_batch(problems) if isinstance(problems, Batch) else problems


def _verdicts(point: GridPoint, span: Span, settings: Settings) -> tuple[ResultRows, float]:
    """Return the span's rows, and the seconds that `auto` took to settle what another method left unknown."""
    pieces, reasons, aside = [], [], 0.0
    for problems in _sources(point, span, settings):
        found = _solved(problems, settings)
        truth, began = found.status.copy(), working_seconds()
        if not isinstance(point.method, Auto) and not truth.all():  # a miss is an unknown that has a solution
            truth = _solved(problems, replace(settings, method=Auto()), truth).status
        aside += working_seconds() - began
        found.give_up(borrowed := np.flatnonzero(found.by_simplex), _NOT_ITS_OWN)
        found.status[borrowed] = Status.UNKNOWN
        pieces.append((found.status, truth, found.winning_restarts(), found.selections))
        reasons += found.reasons()[found.status == int(Status.UNKNOWN)].tolist()
        settings.budget.tick()
    columns = map(np.concatenate, zip(*pieces, strict=True))
    return ResultRows.of_verdicts(
        dict(zip(("status", "truth", "restart", "selections"), columns, strict=True)), reasons
    ), aside


def _programs(
    point: GridPoint, span: Span, settings: Settings
) -> Iterator[tuple[Batch | Scenarios, np.ndarray | None]]:
    """Yield the span's problems in batches, each with its own costs if it has any."""
    if isinstance(family := point.problems, Family):
        size = power_of_two_below(_CELLS_FOR_OPTIMA / family.size)
        for start in range(span.start, span.stop, size):
            yield family.batch(min(size, span.stop - start), settings.seed, start), None
    else:
        yield from ((one.batch, one.costs) for one in family.pieces(span.start, span.stop, settings.device))


def _optima(point: GridPoint, objective: SweepObjective, span: Span, settings: Settings) -> ResultRows:
    names, values, reasons = [], [], []
    for batch, own in _programs(point, span, settings):
        costs = objective.costs_for(batch.lower.shape[1], own) if isinstance(batch, Batch) else None
        minimize, maximize = (None, costs) if objective.maximize else (costs, None)
        found = batch_optima(batch, settings, minimize, maximize, weights=None, progress=False)
        settings.budget.tick()
        unknown = found.status == OptimumStatus.UNKNOWN
        names.append(found.status)
        values.append(np.where(unknown, np.nan, found.value))
        reasons += [str(found[index].reason) for index in np.flatnonzero(unknown).tolist()]
    return ResultRows.of_optima(np.concatenate(names), np.concatenate(values), reasons)


def run_part(point: GridPoint, span: Span, options: SweepOptions, limit: float | None) -> Part | TaskFailure:
    """Solve a range of problems. The time spent compiling counts neither as solving nor toward the next part's size."""
    seed, precision, device, check, backend = options
    settings = Settings.of(point.method, point.restarts, seed, limit, precision, device, check, backend)
    if uses_jax := needs_jax(settings, point.problems.shape[:4]):
        from polysa_jax.solvers import branch_and_bound, papers  # noqa: F401  # loading the searches is not timed
        from polysa_jax.xla.devices import devices

        devices(device)  # nor is starting JAX
    began = working_seconds()
    try:
        objective = point.objective
        rows, aside = (
            _verdicts(point, span, settings) if objective is None else (_optima(point, objective, span, settings), 0.0)
        )
    except (LimitReached, RuntimeWarning):  # a filter may have turned the audit's warning into an error
        if not settings.distrust.is_set() and not settings.budget.expired:
            raise
    if settings.distrust.is_set():
        return TaskFailure.AUDIT
    if settings.budget.expired:
        return TaskFailure.TIME_LIMIT
    indices, tally = range(span.start, span.stop), rows.tally | {"seconds": working_seconds() - began - aside}
    contents = Contents(indices, {**point.columns, "seed": seed})
    footer = {METADATA_KEY: json.dumps({"version": PART_VERSION, **tally}).encode(), CHECKSUM_KEY: BLANK_CHECKSUM}
    constants = {"seconds": tally["seconds"] / len(indices), **contents.constants}
    data = sealed(encoded(rows, indices, constants, footer), contents)
    draws_in_jax = isinstance(point.problems, GeneratedFamily) and point.problems.call.function.on_device
    return Part(data, tally, working_seconds() - began, _environment(device, uses_jax, draws_in_jax))

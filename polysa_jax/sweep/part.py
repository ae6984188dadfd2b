"""One task of a sweep: draw a range of problems, solve them, and encode their rows as Parquet."""

from __future__ import annotations

import enum
import functools
import importlib.metadata
import json
import platform
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from polysa_jax.methods import Auto
from polysa_jax.proof.outcome import Status
from polysa_jax.solvers import engine
from polysa_jax.solvers.chunks import Chunk, Drawn
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.verdicts import Verdicts
from polysa_jax.sweep.plan import GridPoint

VERSION = 1
METADATA_KEY = b"polysa"
COUNTS = ("sat", "unsat", "unknown", "missed")
_CONSTANT_PIECE = 1 << 13


class Span(NamedTuple):
    """Problems `start` to `stop - 1` at one point of the grid."""

    point: int
    start: int
    stop: int


class Failure(enum.Enum):
    """Why a task gives no rows."""

    TIME_LIMIT = enum.auto()
    """Rows must not depend on the clock."""
    AUDIT = enum.auto()
    """The device's checker accepted a wrong answer, so the other tasks' rows are in doubt too."""


class Part(NamedTuple):
    data: bytes
    tally: dict[str, Any]
    """COUNTS, and the seconds spent solving. The file's footer holds it too, so a summary reads no rows."""
    elapsed: float
    environment: dict[str, Any]


@functools.cache
def _environment(device: str | None) -> dict[str, Any]:
    from polysa_jax.solvers.devices import devices

    versions = {name: importlib.metadata.version(name) for name in ("polysa_jax", "jax", "numpy")}
    kinds = [f"{one.platform}: {one.device_kind}" for one in devices(device)]
    return {"versions": {**versions, "python": platform.python_version()}, "devices": kinds}


def _encoded(
    point: GridPoint, seed: int, columns: dict[str, np.ndarray], reasons: list[str], tally: dict[str, Any]
) -> bytes:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def coded(codes: np.ndarray, texts: list[str], missing: np.ndarray | None = None) -> Any:
        """Text whose dictionary Parquet need not find out."""
        return pa.DictionaryArray.from_arrays(codes, pa.array(texts, pa.string()), mask=missing, safe=False)

    def constant(value: Any) -> Any:
        """One short array many times over, which stays in the cache."""
        if isinstance(value, str):
            return coded(np.zeros(count, np.int8), [value])
        piece = pa.repeat(value, min(count, _CONSTANT_PIECE))
        return pa.chunked_array([piece[: count - start] for start in range(0, count, len(piece))])

    count, unknown = len(columns["index"]), columns["status"] == int(Status.UNKNOWN)
    arrays = columns | {name: coded(columns[name], list(map(str, Status))) for name in ("status", "truth")}
    texts, reason = {text: code for code, text in enumerate(dict.fromkeys(reasons))}, np.zeros(count, np.int32)
    reason[unknown] = [texts[text] for text in reasons]
    arrays["reason"] = coded(reason, list(texts), ~unknown) if reasons else pa.nulls(count, pa.string())
    constants = {"seconds": tally["seconds"] / count, **point.columns, "seed": seed}
    table, sink = (
        pa.table(arrays | {name: constant(value) for name, value in constants.items()}),
        pa.BufferOutputStream(),
    )
    # Without Arrow's schema in the file, the coded columns read back as plain text.
    with pq.ParquetWriter(
        sink,
        table.schema,
        use_dictionary=[name for name in table.column_names if name != "index"],
        column_encoding={"index": "DELTA_BINARY_PACKED"},
        write_statistics=["index"],
        store_schema=False,
    ) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({METADATA_KEY: json.dumps({"version": VERSION, **tally})})
    return sink.getvalue().to_pybytes()


class Options(NamedTuple):
    """What all parts of a sweep share."""

    seed: int
    precision: str
    device: str | None
    check: str


def _solved(problems: Drawn, settings: Settings, status: np.ndarray | None = None) -> Verdicts:
    """Verdicts without evidence. A problem that has a `status` already keeps it."""
    from polysa_jax.solvers.loading import chunk_size

    verdicts, size = Verdicts.blank(len(problems), 0, 0), chunk_size(problems.shape, settings, drawn=True)
    if status is not None:
        verdicts.status[:] = status
    for source, _, part in Chunk(problems, settings, verdicts).parts(size):
        engine.run([engine.Job(lambda source=source: source, part)], settings)  # type: ignore[misc]
        part.evidence[part.status != int(Status.UNKNOWN)] = None  # only reasons are stored, and a tree can be large
    return verdicts


def run_part(point: GridPoint, span: Span, options: Options, limit: float | None) -> Part | Failure:
    """Solve a range of problems. The time spent compiling counts neither as solving nor toward the next part's size."""
    from polysa_jax.solvers.programs import compile_seconds

    def clock() -> float:
        return time.perf_counter() - compile_seconds()

    seed, precision, device, check = options
    settings = Settings.of(point.method, point.restarts, seed, limit, precision, device, check)
    problems, began = Drawn(point.family, seed, range(span.start, span.stop)), clock()
    truth = found = _solved(problems, settings)
    seconds = clock() - began
    if not isinstance(point.method, Auto) and not found.status.all():  # a miss is an unknown that has a solution
        truth = _solved(problems, replace(settings, method=Auto()), found.status)
    if settings.distrust.is_set():
        return Failure.AUDIT
    if settings.budget.expired:
        return Failure.TIME_LIMIT
    status, true_status, selections = found.status, truth.status, found.selections
    restart = np.where(status == int(Status.SAT), found.restart, np.int32(-1))
    reasons = [outcome.reason for outcome in found.evidence[status == int(Status.UNKNOWN)]]
    columns = {"index": np.arange(span.start, span.stop), "status": status, "truth": true_status}
    columns |= {"restart": restart, "selections": selections}
    tally: dict[str, Any] = {str(kind): int(np.count_nonzero(status == int(kind))) for kind in Status}
    tally |= {"missed": int(np.count_nonzero(true_status == int(Status.SAT))) - tally["sat"], "seconds": seconds}
    return Part(_encoded(point, seed, columns, reasons, tally), tally, clock() - began, _environment(device))

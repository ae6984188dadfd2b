"""One task of a sweep: generate a range of problems, solve them, and encode their rows as Parquet."""

from __future__ import annotations

import functools
import importlib.metadata
import json
import platform
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from polysa_jax.methods import Auto, Hsa, Method
from polysa_jax.model.families import Family
from polysa_jax.proof.outcome import Status
from polysa_jax.solvers import engine
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import solve_batch_with
from polysa_jax.sweep.plan import GridPoint

VERSION = 1
METADATA_KEY = b"polysa"
COUNTS = ("sat", "unsat", "unknown", "missed")


class Span(NamedTuple):
    """Problems `start` to `stop - 1` at one point of the grid."""

    point: int
    start: int
    stop: int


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


@functools.cache
def _compile(easy: Family, method: Method, precision: str, device: str | None) -> None:
    """Solve two easy problems of the same shape, so that compiling does not count as solving."""
    solve_batch_with(easy.batch(2), Settings.of(method, 1, precision=precision, device=device))


def _encoded(point: GridPoint, seed: int, columns: dict[str, np.ndarray], tally: dict[str, Any]) -> bytes:
    import pyarrow as pa
    import pyarrow.parquet as pq

    names, count = pa.array([str(kind) for kind in Status]), len(columns["index"])
    arrays = {name: names.take(values) if name in ("status", "truth") else values for name, values in columns.items()}
    arrays["reason"] = pa.array(columns["reason"], pa.string())
    constants = {"seconds": tally["seconds"] / count, **point.columns, "seed": seed}
    table = pa.table(arrays | {name: pa.repeat(value, count) for name, value in constants.items()})
    sink = pa.BufferOutputStream()
    pq.write_table(
        table.replace_schema_metadata({METADATA_KEY: json.dumps({"version": VERSION, **tally})}),
        sink,
        use_dictionary=[name for name in table.column_names if name != "index"],
        column_encoding={"index": "DELTA_BINARY_PACKED"},
        write_statistics=["index"],
    )
    return sink.getvalue().to_pybytes()


def run_part(
    point: GridPoint, span: Span, seed: int, precision: str, device: str | None, limit: float | None
) -> Part | None:
    """None if the time limit cut it short: rows must not depend on the clock."""
    family = point.family
    settings = Settings.of(point.method, point.restarts, seed, limit, precision, device)
    size = engine.chunk_size(family.n, family.k, family.t, family.q, settings)
    if not isinstance(point.method, Hsa):  # its shapes depend on the cuts, and even its easy problems are slow
        _compile(replace(family, tightness=-9, d=2, variant="plain"), point.method, precision, device)
    began, chunks, seconds = time.perf_counter(), [], 0.0
    for start in range(span.start, span.stop, size):
        batch = family.batch(min(size, span.stop - start), seed, start)
        before = time.perf_counter()
        out = solve_batch_with(batch, settings)
        seconds += time.perf_counter() - before
        truth, unknown = out.status.copy(), np.flatnonzero(out.status == Status.UNKNOWN)
        if len(unknown) and not isinstance(point.method, Auto):  # a miss is an unknown that has a solution
            truth[unknown] = solve_batch_with(batch[unknown], replace(settings, method=Auto())).status
        if settings.budget.expired:
            return None
        chunks.append((out.status, truth, out.restart, out.selections, out.reasons))
    names = ("status", "truth", "restart", "selections", "reason")
    columns = {"index": np.arange(span.start, span.stop)}
    columns |= dict(zip(names, map(np.concatenate, zip(*chunks, strict=True)), strict=True))
    tally: dict[str, Any] = {str(kind): int((columns["status"] == kind).sum()) for kind in Status}
    tally |= {"missed": int((columns["truth"] == Status.SAT).sum()) - tally["sat"], "seconds": seconds}
    return Part(_encoded(point, seed, columns, tally), tally, time.perf_counter() - began, _environment(device))

"""A sweep's results, read from its folder."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from polysa_jax.model.errors import InputError, require_extra
from polysa_jax.model.families import Family
from polysa_jax.model.problem import Problem
from polysa_jax.sweep.part import COUNTS
from polysa_jax.sweep.plan import GENERATOR
from polysa_jax.sweep.store import Store

_Z = 1.959964


def wilson_interval(events: int, trials: int) -> tuple[float, float]:
    """95% confidence; unlike the normal approximation, it is sound at 0 events."""
    if not trials:
        return 0.0, 1.0
    spread = _Z * math.sqrt(events * (trials - events) / trials + _Z**2 / 4)
    low, high = ((events + _Z**2 / 2 + side * spread) / (trials + _Z**2) for side in (-1, 1))
    return (low if events else 0.0), min(high, 1.0)


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    _store: Store
    throughput: float | None = None
    """Problems a second in the run that just ended, start-up included."""

    @property
    def folder(self) -> Path:
        return self._store.folder

    @property
    def complete(self) -> bool:
        return not self._store.gaps()

    @cached_property
    def summary(self) -> list[dict[str, Any]]:
        """For each point of the grid: its settings and counts, the miss rate, and a worker's seconds a problem."""
        rows = [
            {**point, **dict.fromkeys((*COUNTS, "seconds"), 0)} for point in self._store.manifest["settings"]["points"]
        ]
        for span, tally in self._store.tallies.items():
            for name in (*COUNTS, "seconds"):
                rows[span.point][name] += tally[name]
        for row in rows:
            row["count"] = row["sat"] + row["unsat"] + row["unknown"]
            row["seconds"] /= max(row["count"], 1)
            satisfiable = row["sat"] + row["missed"]
            row["miss_rate"] = row["missed"] / satisfiable if satisfiable else None
            row["miss_low"], row["miss_high"] = wilson_interval(row["missed"], satisfiable)
        return rows

    @property
    def counts(self) -> dict[str, int]:
        return {name: sum(row[name] for row in self.summary) for name in COUNTS}

    @property
    def varied(self) -> list[str]:
        """The settings that differ between points."""
        points = self._store.manifest["settings"]["points"]
        return [name for name in points[0] if len({point[name] for point in points}) > 1]

    def table(self) -> Any:
        """All rows as a pyarrow table, in order of point and index."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        parts = [
            pq.read_table(self._store.path(span)).replace_schema_metadata() for span in sorted(self._store.tallies)
        ]
        return (
            pa.concat_tables(parts)
            if parts
            else pa.table({"index": pa.array([], pa.int64()), "status": pa.array([], pa.string())})
        )

    def to_frame(self) -> Any:
        require_extra("pandas", "notebook")
        return self.table().to_pandas()

    def problem(self, row: Mapping[str, Any] | int, point: int = 0) -> Problem:
        """The problem of a row of the table; or of an index, at one point of the grid."""
        settings = self._store.manifest["settings"]
        if settings["generator"] != GENERATOR:
            raise InputError(f"this sweep used generator {settings['generator']}, which this release lacks")
        record: Any = {**settings["points"][point], "index": row} if hasattr(row, "__index__") else row
        return Family(*(record[field.name] for field in fields(Family))).problem(record["index"], settings["seed"])

    def cells(self) -> list[list[str]]:
        """The summary as text: a header, and a row for each point."""
        table = [[*self.varied, *COUNTS[:3], "miss rate (95%)", "problems/s a worker"]]
        for row in self.summary:
            rate = (
                "-" if row["miss_rate"] is None else "{miss_rate:.2%} ({miss_low:.2%} to {miss_high:.2%})".format(**row)
            )
            speed = f"{1 / row['seconds']:,.{int(row['seconds'] > 0.01)}f}" if row["seconds"] else "-"
            table.append(
                [*(str(row[name]) for name in self.varied), *(f"{row[name]:,}" for name in COUNTS[:3]), rate, speed]
            )
        return table

    def lines(self) -> list[str]:
        table = self.cells()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in table]
        return lines + (
            [f"throughput: {self.throughput:,.0f} problems/s, start-up included"] if self.throughput else []
        )

    def __repr__(self) -> str:
        return "\n".join(
            [f"Sweep({'complete' if self.complete else 'incomplete'}, in {self.folder})", *self.lines()[:40]]
        )


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """What a sweep has written so far; it may still be running."""
    store = Store(Path(folder))
    store.load()
    return Sweep(store)

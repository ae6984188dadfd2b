"""This module checks that a user's function still makes the problems of a folder's rows, over their whole range."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polysa_jax.methods import Auto
from polysa_jax.sweep.generated import GeneratedFamily
from polysa_jax.sweep.part import Part, Span, SweepOptions, run_part
from polysa_jax.sweep.plan import GridPoint, Plan
from polysa_jax.sweep.store import Store

_MOST_AT_A_POINT, _MOST_IN_ALL, _FEWEST_AT_A_POINT = 16, 256, 2
"""These limit how many blocks are hashed.

One process draws them all before the sweep starts, so a large grid has fewer at each point.
"""
_ROWS_SOLVED_AGAIN = 128
"""In a folder without hashes, this many rows are solved again in place of each hashed block."""
_SAME_VALUE = 1e-4
"""Two optima count as equal within this share of the largest.

Another device may have rounded the draws otherwise, in float32.
"""


def _stretches(store: Store, point: int, most: int) -> list[tuple[Span, Span]]:
    """Return some short ranges from the point's first stored row to its last, each with the part that holds it."""
    parts = sorted(span for span in store.tallies if span.point == point)
    ends, found = np.cumsum([part.stop - part.start for part in parts]), {}
    for row in np.linspace(0, ends[-1] - 1, most).astype(int).tolist() if parts else ():
        part = parts[place := int(np.searchsorted(ends, row, "right"))]
        start = part.stop - (int(ends[place]) - row)
        start -= (start - part.start) % _ROWS_SOLVED_AGAIN
        found[Span(point, start, min(part.stop, start + _ROWS_SOLVED_AGAIN))] = part
    return list(found.items())


def _first_other_answer(store: Store, point: GridPoint, stretch: Span, part: Span, options: SweepOptions) -> int | None:
    """Return the index of the first problem whose stored answer is not its answer now, or None."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    solved = run_part(replace(point, method=Auto()), stretch, options, None)
    if not isinstance(solved, Part):  # the audit failed
        return _first_other_answer(store, point, stretch, part, options._replace(check="host"))
    tables = pq.read_table(pa.BufferReader(solved.data)), store.rows(part)[stretch.start - part.start :]
    column, count = "truth" if point.objective is None else "status", stretch.stop - stretch.start
    now, was = (np.array(table[column][:count].to_pylist()) for table in tables)
    differs = now != was
    if point.objective is not None:
        values = np.array([table["value"][:count].to_numpy() for table in tables])
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        differs |= ~np.isclose(values[0], values[1], rtol=0, atol=_SAME_VALUE * largest, equal_nan=True)
    places = np.flatnonzero(differs & (now != "unknown") & (was != "unknown"))
    return stretch.start + int(places[0]) if len(places) else None


def require_same_problems(plan: Plan, store: Store, options: SweepOptions) -> None:
    """Raise InputError if the functions no longer make the folder's problems.

    A folder without hashes gets them, once some of its rows are solved again.
    """
    functions: list[GeneratedFamily] = plan.generated
    if (stored := store.block_hashes) is not None:
        for problems, hashes in zip(functions, stored, strict=True):
            problems.require_same_blocks(hashes, plan.count)
    elif functions:
        most = min(_MOST_AT_A_POINT, max(_FEWEST_AT_A_POINT, _MOST_IN_ALL // len(set(functions))))
        for number, (point, problems) in enumerate(zip(plan.points, functions, strict=True)):
            for stretch, part in _stretches(store, number, most):
                if (index := _first_other_answer(store, point, stretch, part, options)) is not None:
                    raise problems.changed(f"problem {index:,} has another answer than its row")
        store.keep_block_hashes([problems.block_hashes(plan.count, most) for problems in functions])

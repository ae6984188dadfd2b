"""This module hands HSA's candidates to the verifier, and grows its capacity for the problems that overflow it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polysa_jax.methods import Hsa
from polysa_jax.papers.hsa import CACHED_CELLS, cut_rows, first_capacity, largest_capacity, refusal
from polysa_jax.papers.ordering import cut_order
from polysa_jax.solvers.verifier import Verifier
from polysa_jax.xla.launch import Launcher, within_memory

_GROWTH = 4
"""The capacity grows by this factor, which is large because every capacity is compiled anew."""


def _cut_block(
    run: Launcher, verifier: Verifier, indices: np.ndarray, lanes: int, order: np.ndarray, capacity: int
) -> np.ndarray:
    """Decide up to `lanes` problems, and return those that overflowed."""
    rows, settings = verifier.packed.searched.rows_only()[indices], verifier.settings
    empty, overflowed, x, y, cuts = cut_rows(run, rows, order[indices], lanes, capacity, settings)
    verifier.verdicts.cuts[indices], verifier.verdicts.restart[indices], going = cuts, -1, ~empty & ~overflowed
    unproved = np.flatnonzero(going)[~verifier.offer_points(indices[going], x[going])]
    unrefuted = indices[empty][~verifier.offer_multipliers(indices[empty], y[empty])]
    if settings.precision == "float64":  # a float32 run leaves those to float64
        for lane in unproved.tolist():
            verifier.finish_blend(int(indices[lane]), x[lane])
        for index in unrefuted.tolist():
            verifier.redo_exactly(index)
    return indices[overflowed]


def _cut_blocks(verifier: Verifier, indices: np.ndarray, order: np.ndarray, capacity: int) -> np.ndarray:
    """Decide these problems at one capacity, and return those that overflowed it."""
    cells = capacity * verifier.packed.shape[0]

    def all_blocks(run: Launcher, lanes: int) -> np.ndarray:
        left = np.intersect1d(indices, verifier.verdicts.open())
        blocks = (left[start : start + lanes] for start in range(0, len(left), lanes))
        return np.concatenate(
            [left[:0], *(_cut_block(run, verifier, block, lanes, order, capacity) for block in blocks)]
        )

    return within_memory(verifier.settings, (Hsa, cells), lambda sizing: sizing.lanes(cells, CACHED_CELLS), all_blocks)


def cut_all(verifier: Verifier, fixed: int | None, memory_limit: int) -> np.ndarray:
    """Decide the open problems, and return those whose vertices outgrew a `fixed` capacity or the memory limit."""
    n, order = verifier.packed.shape[0], cut_order(verifier.packed.searched, verifier.settings)
    largest = fixed or largest_capacity(n, memory_limit)
    for precision in dict.fromkeys([verifier.settings.precision, "float64"]):
        current = Verifier(verifier.packed, replace(verifier.settings, precision=precision), verifier.verdicts)
        indices, capacity = verifier.verdicts.open(), fixed or min(first_capacity(n), largest)
        while len(indices := _cut_blocks(current, indices, order, capacity)) and capacity < largest:
            capacity = min(capacity * _GROWTH, largest)
    return indices


def solve(verifier: Verifier) -> None:
    method, batch = verifier.settings.method, verifier.packed.searched
    assert isinstance(method, Hsa)
    left = verifier.verdicts.open()
    if (reason := refusal(method, batch.A.shape[3])) is None:
        left = cut_all(verifier, method.capacity, method.memory_limit)
        setting = "capacity" if method.capacity else "memory_limit"
        reason = f"the polytope has more vertices than HSA's {setting} allows; raise it, or use method='auto'"
    verifier.verdicts.give_up(left, reason)

"""Walks whose raw evidence the host wants: for objectives, for bases, and with other margins."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from polysa_jax.kernels import walk
from polysa_jax.kernels.region import default_margin
from polysa_jax.model.batch import Batch
from polysa_jax.solvers.launch import Launcher, launch, within_memory
from polysa_jax.solvers.settings import Settings
from polysa_jax.traced import auto
from polysa_jax.traced.answers import padded, with_precision

_HORIZON = 1e6
"""In the unit box's terms: where an objective that falls along an unbounded variable is cut off."""


@np.errstate(over="ignore")
def region_of(batch: Batch, dtype: Any) -> Any:
    """The padded rows of a batch that is on the host."""
    return with_precision(padded(batch, np), dtype)


def walks(batch: Batch, settings: Settings, margins: float, objectives: np.ndarray | None = None, lean: int = 1) -> Any:
    """Walk each problem, inset by so many default margins: inward to find evidence, outward to find a basis."""
    regions = region_of(batch, np.float64)
    goals = np.zeros_like(regions.lower)
    if objectives is not None:
        goals[:, : objectives.shape[1]] = objectives
    limits = np.array([margins * default_margin(goals), np.inf if objectives is None else _HORIZON, lean])
    cells = regions.A[0].size
    if cells <= auto.ONE_CALL_CELLS:
        return launch(auto.whole_walks, (regions, goals), (limits,), settings, cells, auto.cached_walk_cells(cells))

    def long_walks(run: Launcher, size: int) -> walk.Evidence:
        found = []
        for start in range(0, len(goals), size):
            lanes = np.arange(start, start + size) % len(goals)
            block, block_goals = run.upload(jax.tree.map(lambda part, at=lanes: part[at], (regions, goals)))
            states, frames = run(auto.start_walks, block, block_goals, shared=(limits,))
            states = auto.advance_in_slices(run, states)
            settings.budget.tick()
            found.append(jax.tree.map(run.download, run(auto.end_walks, block, states, frames)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(goals)], *found)

    return within_memory(settings, (walks, cells), lambda _: 1, long_walks)

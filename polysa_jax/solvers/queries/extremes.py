"""Minima of several functions over a whole batch, enclosed between a checked point and a checked dual bound."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from polysa_jax.kernels import walk
from polysa_jax.kernels.region import Region
from polysa_jax.model.batch import Batch
from polysa_jax.proof import rounded
from polysa_jax.solvers.device.launch import launch, padded, region_of
from polysa_jax.solvers.device.packing import bucket
from polysa_jax.solvers.methods import Settings

_MARGIN = 1e-10
_GAP = 1e-8
"""The widest enclosure that counts, relative to the objective's range over the box."""
_MAX_CELLS = 1 << 22


class Enclosures(NamedTuple):
    bound: Float[np.ndarray, "B L"]
    """No point of the region does better."""
    x: Float[np.ndarray, "B L n"]
    tight: Bool[np.ndarray, "B L"]
    """`x` is in the region's interior and all but attains the bound."""


def minima_block(lanes: tuple[Region, Any], _: None) -> Any:
    def one(region: Region, objective: Any) -> Any:
        state, frame = walk.start(region, objective, _MARGIN)
        found = walk.evidence(walk.advance(state, walk.step_limit(*region.A.shape)), frame, region.equal)
        return found.x, found.y * abs(objective * frame.scale).max()

    return jax.vmap(jax.vmap(one, (None, 0)))(*lanes)


def fits(batch: Batch, objectives: int) -> bool:
    _, k, t, n = batch.A.shape
    return t == 1 and 0 < n * max(k, 1) * objectives <= _MAX_CELLS


@np.errstate(all="ignore")
def enclose(batch: Batch, objectives: Float[np.ndarray, "B L n"], settings: Settings) -> Enclosures:
    (_, k, _, n), number = batch.A.shape, objectives.shape[1]
    regions = region_of(batch, np.float64)
    goals = padded(objectives, (1 if number == 1 else bucket(number), bucket(n)), 0, np.float64)
    x, y = launch(minima_block, (regions, goals), None, settings, goals[0].size * bucket(k), 1 << 15)
    x, y = np.clip(x[:, :number, :n], batch.lower[:, None], batch.upper[:, None]), y[:, :number, :k]
    bound = rounded.least_gap(batch, y, objectives)
    spread = np.matvec(np.abs(objectives), batch.upper - batch.lower)
    near = (np.vecdot(objectives, x) - bound <= _GAP * spread) & np.isfinite(spread)
    return Enclosures(bound, x, near & rounded.usable(batch, y) & rounded.points_inside(batch, x))

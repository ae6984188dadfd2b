"""Minima over a batch in floats, each enclosed between a checked point and a checked dual bound."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from polysa_jax.kernels.region import Region
from polysa_jax.kernels.screen import screen
from polysa_jax.model.batch import Batch
from polysa_jax.proof import rounded
from polysa_jax.solvers.launch import launch
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.walks import region_of, walks

_MARGINS = 0.01
_GAP = 1e-8
"""The widest enclosure that counts, relative to the objective's range over the box."""
_SCREENED_CELLS, _SCREEN_STEPS = 1024, 16


class Enclosures(NamedTuple):
    bound: Float[np.ndarray, " B"]
    """No point of the region does better."""
    x: Float[np.ndarray, "B n"]
    tight: Bool[np.ndarray, " B"]
    """`x` is strictly within every row, and all but attains the bound."""


@np.errstate(all="ignore")
def minima(batch: Batch, objectives: Float[np.ndarray, "B n"], settings: Settings) -> Enclosures:
    _, k, _, n = batch.A.shape
    found = walks(batch, settings, _MARGINS, objectives)
    ranges = np.abs(objectives) * (batch.upper - batch.lower)
    # The walk scales its objective to a largest entry of 1 on the unit box.
    x, y = np.clip(found.x[:, :n], batch.lower, batch.upper), found.y[:, :k] * ranges.max(1)[:, None] / 2
    bound, spread = rounded.least_gap(batch, y, objectives), ranges.sum(1)
    near = (np.vecdot(objectives, x) - bound <= _GAP * spread) & np.isfinite(spread)
    return Enclosures(bound, x, near & rounded.usable(batch, y) & rounded.points_inside(batch, x[:, None])[:, 0])


def faces_block(regions: Region) -> Any:
    """For each problem, a candidate point on each of the box's 2n faces."""

    def one(region: Region) -> Any:
        n = len(region.lower)
        held, ends = np.tile(np.eye(n, dtype=bool), 2), jnp.append(region.lower, region.upper)
        lower, upper = (jnp.where(held, ends, side[:, None]) for side in (region.lower, region.upper))
        return screen(lower, upper, region.A[:, None, :, None], region.b[:, None, None], _SCREEN_STEPS)[0].T

    return jax.vmap(one)(regions)


def _faces_reached(batch: Batch, settings: Settings) -> Bool[np.ndarray, "B 2n"]:
    """Most ends of a roomy problem are its declared bounds, which one point proves, and needs no walk."""
    count, k, _, n = batch.A.shape
    if k * n > _SCREENED_CELLS:
        return np.zeros((count, 2 * n), bool)
    regions = region_of(batch, np.float32)
    width, columns = regions.lower.shape[1], np.arange(n)
    found = launch(faces_block, (regions,), (), settings, regions.A[0].size * 2 * width, 1 << 16)
    x = np.clip(found[:, np.r_[columns, width + columns], :n], batch.lower[:, None], batch.upper[:, None])
    x[:, columns, columns], x[:, n + columns, columns] = batch.lower, batch.upper
    return rounded.points_inside(batch, x)


def hulls(batch: Batch, settings: Settings) -> tuple[Float[np.ndarray, "B 2n"], Bool[np.ndarray, " B"]]:
    """The lower ends and then the upper ones, and whether all of a problem's are enclosed."""
    n = batch.A.shape[3]
    ends, settled = np.hstack([batch.lower, -batch.upper]), _faces_reached(batch, settings)
    problem, face = left = np.nonzero(~settled)
    if len(problem):
        bound, _, settled[left] = minima(batch[problem], np.vstack([np.eye(n), -np.eye(n)])[face], settings)
        ends[left] = np.maximum(ends[left], bound)
    return ends * np.repeat([1, -1], n), np.asarray(settled.all(1))

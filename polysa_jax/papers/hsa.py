"""This module runs HSA on a block of problems without disjunctions.

The host leads it, and launches one program for each cut, because the polyhedron's capacity grows as it is cut.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.kernels import hull, polyhedron
from polysa_jax.kernels.region import Frame, Region, default_margin, inset, to_unit
from polysa_jax.kernels.selection import seed_words
from polysa_jax.methods import Hsa
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import usable_memory
from polysa_jax.model.errors import InputError
from polysa_jax.papers.ordering import reordered
from polysa_jax.xla.answers import region_of
from polysa_jax.xla.launch import Launcher
from polysa_jax.xla.options import XlaOptions

_BYTES_PER_COORDINATE = 96
"""Each coordinate of a vertex takes this many bytes, with its tight constraint and the hash table of the edges."""
_LEAST_CAPACITY = 128
"""Problems in a few variables all share this capacity, and so share their compiled code."""
_MAX_COORDINATES = 2**29
"""The hash table of the edges is indexed by int32."""
CACHED_CELLS = 1 << 12
"""A cut makes many temporaries for each cell, so a block that stays in the cache is small."""


def first_capacity(n: int) -> int:
    return max(_LEAST_CAPACITY, 2 << n)


def largest_capacity(n: int, memory_limit: int) -> int:
    return min(usable_memory(memory_limit) // _BYTES_PER_COORDINATE, _MAX_COORDINATES) // max(n, 1)


def refusal(method: Hsa, n: int) -> str | None:
    """Return why HSA cannot start on n variables, or None. Raise InputError if the capacity cannot fit in memory."""
    largest = largest_capacity(n, method.memory_limit)
    if method.capacity is not None and method.capacity > largest:
        raise InputError(
            f"a capacity of {method.capacity:,} vertices does not fit in memory, where {largest:,} do: "
            "lower capacity or raise memory_limit"
        )
    if 2**n > (method.capacity or largest):
        setting = "capacity" if method.capacity else "memory_limit"
        return f"HSA starts from 2^{n} corners, more than its {setting} allows; raise it, or use method='auto'"
    return None


def widen_block(regions: Region) -> tuple[Region, Frame]:
    """Return unit rows, each followed by its opposite if it is an equality, and all moved outward by uneven amounts."""

    def one(region: Region) -> tuple[Region, Frame]:
        unit, frame = to_unit(region)
        A = jnp.stack([unit.A, -unit.A], axis=1).reshape(-1, unit.A.shape[1])
        b = jnp.stack([unit.b, jnp.where(unit.equal, -unit.b, jnp.inf)], axis=1).ravel()
        cube = jnp.ones_like(unit.lower)
        return inset(Region(-cube, cube, A, b, jnp.zeros(b.shape, bool)), -default_margin(A)), frame

    return jax.vmap(one)(regions)


def create_block(units: Region, capacity: int) -> hull.HsaPolyhedron:
    """Make each problem's hull from the corners of its box."""
    return jax.vmap(functools.partial(hull.create, capacity=capacity))(units.lower, units.upper)


def cut_block(hulls: hull.HsaPolyhedron, units: Region, row: Any) -> hull.Cut:
    """Cut each hull with that row of its problem."""
    return jax.vmap(hull.cut, (0, 0, 0, None))(hulls, units.A[:, row], units.b[:, row], units.A.shape[2] + row)


def blend_block(polyhedra: polyhedron.Polyhedron, frames: Frame, words: Any) -> Any:
    """Return a point inside each polyhedron, in the original coordinates."""
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return frames.original(jax.vmap(functools.partial(polyhedron.blend, key=key))(polyhedra))


def _farkas(A: np.ndarray, tight: np.ndarray, row: int) -> np.ndarray:
    """Return Farkas multipliers for a row that cuts off every vertex.

    They express that row in terms of the constraints that are `tight` at the nearest vertex.
    """
    n, y = A.shape[1], np.zeros(len(A))
    normals = np.concatenate([np.eye(n), A])[np.maximum(tight, ~tight)]
    if np.isfinite(normals).all() and np.isfinite(A[row]).all():
        y[tight[tight >= n] - n] = np.maximum(np.linalg.lstsq(normals.T, -A[row])[0][tight >= n], 0)
    y[row] = 1
    return y[0::2] - y[1::2]


class Ends(NamedTuple):
    """`Ends` says where the cuts left each problem. One that is neither empty nor overflowed has a candidate point."""

    is_empty: Bool[np.ndarray, " B"]
    overflowed: Bool[np.ndarray, " B"]
    x: Float[np.ndarray, "B n"]
    y: Float[np.ndarray, "B k"]
    """These are candidate Farkas multipliers, for a problem that is empty."""
    cuts: Int[np.ndarray, "B k 4"]
    """For each cut in order, this has its row (or -1 as padding), and the vertices alive, made and removed."""


def cut_rows(
    run: Launcher, batch: Batch, order: Int[np.ndarray, "B k"], lanes: int, capacity: int, options: XlaOptions
) -> Ends:
    """Cut the boxes of up to `lanes` problems with their rows, in that order."""
    (count, k), n = order.shape, batch.A.shape[3]
    filled = np.minimum(np.arange(lanes), count - 1)
    regions = region_of(reordered(batch[filled], order[filled]), options.precision)
    # A padding column would double the corners.
    regions = regions._replace(lower=regions.lower[:, :n], upper=regions.upper[:, :n], A=regions.A[..., :n])
    units, frames = run(widen_block, regions)
    A, b, norms = map(run.download, (units.A, units.b, frames.norm))
    going, overflowed, y = np.ones(count, bool), np.zeros(count, bool), np.zeros((count, k))
    hulls, cuts = run(create_block, units, capacity=capacity), np.full((count, k, 4), -1)
    for row in [0, *(1 + np.flatnonzero((b[:, 1:] != np.inf).any(0))).tolist()]:
        options.budget.tick()
        hulls, statistics, nearest = run(cut_block, hulls, units, shared=(np.int32(row),))
        alive, made, removed = (run.download(part)[:count] for part in statistics)
        if row // 2 < k:
            entry = np.stack([order[:, row // 2], alive, made, removed], axis=1)
            entry[:, 2:] += cuts[:, row // 2, 2:] * (row % 2)
            cuts[going, row // 2] = entry[going]
        for lane in np.flatnonzero(going & (alive == 0)):
            y[lane, order[lane]] = (_farkas(A[lane], run.download(nearest)[lane], row) / norms[lane])[:k]
        overflowed |= going & (alive > capacity)
        going &= (alive > 0) & ~overflowed
        if not going.any():
            break
    x = run.download(run(blend_block, hulls.polyhedron, frames, shared=(seed_words(options.seed),)))[:count]
    return Ends(~going & ~overflowed, overflowed, x, y, cuts)

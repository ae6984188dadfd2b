"""CSA and COA decide which atoms to select first, and in which order to cut with them.

CSA rates each atom by the share of sampled corners that satisfy it, and tries selections in the order of the product
of those shares (DPOLYSA, section 3.1). COA then cuts with the most restrictive atom first.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels import selection
from polysa_jax.kernels.region import Region, pick

_CACHED_CELLS = 1 << 20
"""A CPU scores this many cells in a block, where a cell is one atom, one variable and one corner."""
_CORNERS_PER_VARIABLE = 4
"""One group of the sample has this many corners for each variable."""
_SHARE_FLOOR = 1e-3
"""This is added to every share, since an atom that no sampled corner satisfies may still hold somewhere."""
_COMPARED_PAIRWISE = 64
"""Up to so many rows, comparing all pairs is faster than XLA's sort."""


class Corners(NamedTuple):
    """CSA scores the atoms on these corners. They come in groups, so that those which only pad cost no time."""

    high: Bool[Any, "groups size width"]
    used: Int[Any, ""]


@functools.lru_cache(8)
def corner_sample(seed: int, n: int, width: int) -> Corners:
    """Sample corners on the host, for n variables that are padded to `width`, which is a multiple of 4."""
    high, counts = selection.sample(selection.seed_words(seed), max(n, 1), width)
    return Corners(high.reshape(-1, _CORNERS_PER_VARIABLE * width, width), np.int32(counts.sum()))


def scoring_cells(m: int, n: int) -> tuple[int, int]:
    """Return how many cells it takes to score one problem, and how many a CPU's block should have."""
    return m * n * _CORNERS_PER_VARIABLE * n, _CACHED_CELLS


def shares(regions: Region, corners: Corners) -> Float[Array, "B m"]:
    """Return, for each atom, the share of the corners that satisfy it."""
    size = corners.high.shape[1]

    def with_group(number: Array, counted: Array) -> Array:
        counts = number * size + lax.iota(jnp.int32, size) < corners.used
        return counted + jax.vmap(selection.satisfying, (0, None, None))(regions, pick(corners.high, number), counts)

    groups = (corners.used + (size - 1)) // size
    return lax.fori_loop(np.int32(0), groups, with_group, jnp.zeros_like(regions.b)) / corners.used


def misses_box(regions: Region) -> Bool[Array, "B m"]:
    """Mark the atoms that seem to hold nowhere in the box."""
    return jnp.minimum(regions.A * regions.lower[:, None], regions.A * regions.upper[:, None]).sum(2) > regions.b


def costs(scores: Float[Array, "*B k t"], possible: Bool[Array, "*B k t"], csa: bool) -> Float[Array, "*B k t"]:
    """Return each atom's cost. Selections are tried by rising total cost, and a row's first atom to try costs 0."""
    k, t = scores.shape[-2:]
    if csa:
        values = -jnp.log(scores + _SHARE_FLOOR)
    else:  # the order written, with the last row changing fastest; far from it, the weights only need to be large
        weights = jnp.minimum(jnp.float32(t) ** jnp.arange(k - 1, -1, -1), 2.0**23)
        values = jnp.arange(t, dtype=jnp.float32) * weights[:, None]
    values = jnp.where(possible, values, jnp.inf)
    return jnp.where(possible, values - values.min(-1, keepdims=True), jnp.inf)


def cheapest(costs: Float[Array, "k t"], size: int) -> tuple[Int[Array, "size k"], Int[Array, ""]]:
    """Return the `size` cheapest selections in order, and how many of them exist.

    Each of those begins with one of the `size` cheapest selections for the rows before, so one pass finds them.
    """
    t = costs.shape[1]

    def extend(totals: Array, row: Array) -> tuple[Array, Array]:
        best, origins = lax.top_k(-(totals[:, None] + row).ravel(), size)
        return -best, origins

    def trace_back(places: Array, origins: Array) -> tuple[Array, Array]:
        return origins[places] // t, (origins[places] % t).astype(jnp.int16)

    totals, origins = lax.scan(extend, jnp.full(size, jnp.inf, costs.dtype).at[0].set(0), costs)
    atoms = lax.scan(trace_back, lax.iota(jnp.int32, size), origins, reverse=True)[1]
    return atoms.T, jnp.isfinite(totals).sum(dtype=jnp.int32)


def most_restrictive_first(scores: Float[Array, "*B k"]) -> Int[Array, "*B k"]:
    """Order the rows by rising score. Ties keep the order in which they were written."""
    k = scores.shape[-1]
    if k > _COMPARED_PAIRWISE:
        return jnp.argsort(scores, stable=True).astype(jnp.int32)
    rows, mine, theirs = lax.iota(jnp.int32, k), scores[..., None], scores[..., None, :]
    places = ((theirs < mine) | ((theirs == mine) & (rows < rows[:, None]))).sum(-1, dtype=jnp.int32)
    return jnp.where(places[..., None, :] == rows[:, None], rows, 0).sum(-1, dtype=jnp.int32)

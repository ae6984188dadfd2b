"""HSA on a chunk without disjunctions. The capacity grows for the problems that overflow it."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polysa_jax.kernels import hull, polyhedron
from polysa_jax.kernels.region import Frame, Region, default_margin, inset, to_unit
from polysa_jax.kernels.selection import seed_words
from polysa_jax.methods import Hsa
from polysa_jax.model.budget import usable_memory
from polysa_jax.model.errors import InputError
from polysa_jax.solvers.ordering import cut_order, reordered
from polysa_jax.solvers.verifier import Verifier
from polysa_jax.xla.answers import region_of
from polysa_jax.xla.launch import Launcher, within_memory

_BYTES_PER_COORDINATE = 96
"""Of a vertex, with its tight constraints and the hash table of its edges."""
_GROWTH = 4
"""Every capacity is compiled anew, so it grows in large steps."""
_LEAST_CAPACITY = 128
"""Problems in a few variables all share this one, and so their compiled code."""
_MAX_COORDINATES = 2**29
"""The hash table of the edges is indexed by int32."""
_CACHED_CELLS = 1 << 12
"""A cut makes many temporaries for each cell, so a block that stays in the cache is small."""


def first_capacity(n: int) -> int:
    return max(_LEAST_CAPACITY, 2 << n)


def largest_capacity(n: int, memory_limit: int) -> int:
    return min(usable_memory(memory_limit) // _BYTES_PER_COORDINATE, _MAX_COORDINATES) // max(n, 1)


def refusal(method: Hsa, n: int) -> str | None:
    """Why HSA cannot even start on n variables. Raises InputError for a capacity that cannot fit in memory."""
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
    """Unit rows, each followed by its opposite if it is an equality, all moved outward by uneven amounts."""

    def one(region: Region) -> tuple[Region, Frame]:
        unit, frame = to_unit(region)
        A = jnp.stack([unit.A, -unit.A], axis=1).reshape(-1, unit.A.shape[1])
        b = jnp.stack([unit.b, jnp.where(unit.equal, -unit.b, jnp.inf)], axis=1).ravel()
        cube = jnp.ones_like(unit.lower)
        return inset(Region(-cube, cube, A, b, jnp.zeros(b.shape, bool)), -default_margin(A)), frame

    return jax.vmap(one)(regions)


def create_block(units: Region, capacity: int) -> hull.Hull:
    """The corners of each problem's box."""
    return jax.vmap(functools.partial(hull.create, capacity=capacity))(units.lower, units.upper)


def cut_block(hulls: hull.Hull, units: Region, row: Any) -> hull.Cut:
    """Cut each hull with that row of its problem."""
    return jax.vmap(hull.cut, (0, 0, 0, None))(hulls, units.A[:, row], units.b[:, row], units.A.shape[2] + row)


def blend_block(polyhedra: polyhedron.Polyhedron, frames: Frame, words: Any) -> Any:
    """A point inside each polyhedron, in the original coordinates."""
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return frames.original(jax.vmap(functools.partial(polyhedron.blend, key=key))(polyhedra))


def _farkas(A: np.ndarray, tight: np.ndarray, row: int) -> np.ndarray:
    """The vertex nearest to a row that cuts everything off writes that row in terms of its tight constraints."""
    n, y = A.shape[1], np.zeros(len(A))
    normals = np.concatenate([np.eye(n), A])[np.maximum(tight, ~tight)]
    if np.isfinite(normals).all() and np.isfinite(A[row]).all():
        y[tight[tight >= n] - n] = np.maximum(np.linalg.lstsq(normals.T, -A[row])[0][tight >= n], 0)
    y[row] = 1
    return y[0::2] - y[1::2]


def _cut_block(
    run: Launcher, verifier: Verifier, indices: np.ndarray, lanes: int, order: np.ndarray, capacity: int
) -> Any:
    """Decide up to `lanes` problems; returns those that overflowed."""
    settings, verdicts, count, k = verifier.settings, verifier.verdicts, len(indices), order.shape[1]
    filled, n = indices.take(np.arange(lanes), mode="clip"), verifier.packed.shape[0]
    regions = region_of(reordered(verifier.packed.searched.rows_only()[filled], order[filled]), settings.precision)
    # A padding column would double the corners.
    regions = regions._replace(lower=regions.lower[:, :n], upper=regions.upper[:, :n], A=regions.A[..., :n])
    units, frames = run(widen_block, regions)
    A, b, norms = map(run.download, (units.A, units.b, frames.norm))
    going, overflowed, y = np.ones(count, bool), np.zeros(count, bool), np.zeros((count, k))
    verdicts.cuts[indices] = verdicts.restart[indices] = -1
    hulls = run(create_block, units, capacity=capacity)
    for row in [0, *(1 + np.flatnonzero((b[:, 1:] != np.inf).any(0))).tolist()]:
        settings.budget.tick()
        hulls, statistics, nearest = run(cut_block, hulls, units, shared=(np.int32(row),))
        alive, made, removed = (run.download(part)[:count] for part in statistics)
        if row // 2 < k:
            entry = np.stack([order[indices, row // 2], alive, made, removed], axis=1)
            entry[:, 2:] += verdicts.cuts[indices, row // 2, 2:] * (row % 2)
            verdicts.cuts[indices[going], row // 2] = entry[going]
        for lane in np.flatnonzero(going & (alive == 0)):
            y[lane, order[indices[lane]]] = (_farkas(A[lane], run.download(nearest)[lane], row) / norms[lane])[:k]
        overflowed |= going & (alive > capacity)
        going &= (alive > 0) & ~overflowed
        if not going.any():
            break
    x = run.download(run(blend_block, hulls.polyhedron, frames, shared=(seed_words(settings.seed),)))[:count]
    empty = ~going & ~overflowed
    unproved = np.flatnonzero(going)[~verifier.offer_points(indices[going], x[going])]
    unrefuted = indices[empty][~verifier.offer_multipliers(indices[empty], y[empty])]
    if settings.precision == "float64":  # a float32 run leaves those to float64
        for lane in unproved.tolist():
            verifier.finish_blend(int(indices[lane]), x[lane])
        for index in unrefuted.tolist():
            verifier.redo_exactly(index)
    return indices[overflowed]


def _cut_blocks(verifier: Verifier, indices: np.ndarray, order: np.ndarray, capacity: int) -> np.ndarray:
    """Decide these problems at one capacity; returns those that overflowed it."""
    cells = capacity * verifier.packed.shape[0]

    def all_blocks(run: Launcher, lanes: int) -> np.ndarray:
        left = np.intersect1d(indices, verifier.verdicts.open())
        blocks = (left[start : start + lanes] for start in range(0, len(left), lanes))
        return np.concatenate(
            [left[:0], *(_cut_block(run, verifier, block, lanes, order, capacity) for block in blocks)]
        )

    return within_memory(verifier.settings, (Hsa, cells), lambda sizing: sizing.lanes(cells, _CACHED_CELLS), all_blocks)


def cut_all(verifier: Verifier, fixed: int | None, memory_limit: int) -> np.ndarray:
    """Decide the open problems; returns those whose vertices outgrew a `fixed` capacity or the memory limit."""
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

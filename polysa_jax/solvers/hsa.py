"""HSA on a chunk without disjunctions. The capacity grows for the problems that overflow it."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polysa_jax.kernels import hull, polyhedron
from polysa_jax.kernels.region import Frame, Region, default_margin, inset, to_unit
from polysa_jax.methods import Hsa
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import usable_memory
from polysa_jax.model.errors import InputError
from polysa_jax.solvers.devices import accelerator_memory, devices
from polysa_jax.solvers.launch import lanes_for, launch, region_of, seed_words
from polysa_jax.solvers.ordering import cut_order, reordered
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.verdicts import Ledger

_BYTES_PER_COORDINATE = 96
_GROWTH = 4


def first_capacity(n: int) -> int:
    return max(128, 2 << n)


def largest_capacity(n: int, memory_limit: int) -> int:
    return min(usable_memory(memory_limit) // _BYTES_PER_COORDINATE, 2**29) // max(n, 1)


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


def widen_block(regions: Region, _: None) -> tuple[Region, Frame]:
    """Unit rows, each followed by its opposite if it is an equality, all moved outward by uneven amounts."""

    def one(region: Region) -> tuple[Region, Frame]:
        unit, frame = to_unit(region)
        A = jnp.stack([unit.A, -unit.A], axis=1).reshape(-1, unit.A.shape[1])
        b = jnp.stack([unit.b, jnp.where(unit.equal, -unit.b, jnp.inf)], axis=1).ravel()
        cube = jnp.ones_like(unit.lower)
        return inset(Region(-cube, cube, A, b, jnp.zeros(b.shape, bool)), -default_margin(A)), frame

    return jax.vmap(one)(regions)


create_block = jax.jit(jax.vmap(hull.create, (0, 0, None)), static_argnums=2)
cut_block = jax.jit(jax.vmap(hull.cut, (0, 0, 0, None)))


@jax.jit
def _blend_block(polyhedra: polyhedron.Polyhedron, words: Any) -> Any:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.vmap(functools.partial(polyhedron.blend, key=key))(polyhedra)


def widened(batch: Batch, settings: Settings) -> tuple[Any, Any]:
    regions = region_of(batch, settings.precision, pad_columns=False)
    return launch(widen_block, regions, None, settings, regions.A[0].size)


def cuts(units: Any, capacity: int, settings: Settings) -> Iterator[tuple[int, hull.Cut]]:
    """Cut a block with each of its rows that is not padding. The hulls stay on the device in between."""
    n = units.A.shape[2]
    state = create_block(units.lower, units.upper, capacity)
    for row in [0, *(1 + np.flatnonzero((units.b[:, 1:] != np.inf).any(0))).tolist()]:
        settings.budget.tick()
        result = cut_block(state, units.A[:, row], units.b[:, row], np.int32(n + row))
        state = result.hull
        yield row, result


def _farkas(A: np.ndarray, tight: np.ndarray, row: int) -> np.ndarray:
    """The vertex nearest to a row that cuts everything off writes that row in terms of its tight constraints."""
    n, y = A.shape[1], np.zeros(len(A))
    normals = np.concatenate([np.eye(n), A])[np.maximum(tight, ~tight)]
    if np.isfinite(normals).all() and np.isfinite(A[row]).all():
        y[tight[tight >= n] - n] = np.maximum(np.linalg.lstsq(normals.T, -A[row])[0][tight >= n], 0)
    y[row] = 1
    return y[0::2] - y[1::2]


def _cut_block(ledger: Ledger, indices: np.ndarray, lanes: int, order: np.ndarray, capacity: int) -> np.ndarray:
    """Settle up to `lanes` problems; returns those that overflowed."""
    settings, verdicts, count, k = ledger.settings, ledger.verdicts, len(indices), order.shape[1]
    filled = indices.take(np.arange(lanes), mode="clip")
    units, frames = widened(reordered(ledger.packed.searched.rows_only()[filled], order[filled]), settings)
    going, overflowed, y = np.ones(count, bool), np.zeros(count, bool), np.zeros((count, k))
    verdicts.cuts[indices] = verdicts.restart[indices] = -1
    with jax.enable_x64(True), jax.default_device(devices(settings.device)[0]):
        for row, result in cuts(units, capacity, settings):
            alive, made, removed = (np.asarray(part)[:count] for part in result.statistics)
            if row // 2 < k:
                entry = np.stack([order[indices, row // 2], alive, made, removed], axis=1)
                entry[:, 2:] += verdicts.cuts[indices, row // 2, 2:] * (row % 2)
                verdicts.cuts[indices[going], row // 2] = entry[going]
            for lane in np.flatnonzero(going & (alive == 0)):
                unit_y = _farkas(units.A[lane], np.asarray(result.nearest)[lane], row)
                y[lane, order[indices[lane]]] = (unit_y / frames.norm[lane])[:k]
            overflowed |= going & (alive > capacity)
            going &= (alive > 0) & ~overflowed
            if not going.any():
                break
        x = frames.centre + frames.scale * np.asarray(_blend_block(result.hull.polyhedron, seed_words(settings.seed)))
    empty = ~going & ~overflowed
    unsure = [
        *indices[going][~ledger.offer_points(indices[going], x[:count][going], sharp=True)],
        *indices[empty][~ledger.offer_multipliers(indices[empty], y[empty])],
    ]
    for index in unsure:
        ledger.redo_exactly(int(index))
    return indices[overflowed]


def cut_all(ledger: Ledger, indices: np.ndarray, order: np.ndarray, fixed: int | None, memory_limit: int) -> np.ndarray:
    """Settle these problems; returns those whose vertices outgrew a `fixed` capacity or the memory limit."""
    n = ledger.packed.batch.A.shape[3]
    largest = fixed or largest_capacity(n, memory_limit)
    capacity = fixed or min(first_capacity(n), largest)
    while len(indices):
        lanes = min(lanes_for(capacity * n, len(indices), accelerator_memory(ledger.settings.device), 1 << 12), 1024)
        blocks = (indices[start : start + lanes] for start in range(0, len(indices), lanes))
        indices = np.concatenate([_cut_block(ledger, block, lanes, order, capacity) for block in blocks])
        if capacity == largest:
            break
        capacity = min(capacity * _GROWTH, largest)
    return indices


def solve(ledger: Ledger) -> None:
    method, batch = ledger.settings.method, ledger.packed.searched
    assert isinstance(method, Hsa)
    left = ledger.verdicts.open()
    if (reason := refusal(method, batch.A.shape[3])) is None:
        left = cut_all(ledger, left, cut_order(batch, ledger.settings), method.capacity, method.memory_limit)
        setting = "capacity" if method.capacity else "memory_limit"
        reason = f"the polytope has more vertices than HSA's {setting} allows; raise it, or use method='auto'"
    ledger.verdicts.give_up(left, reason)

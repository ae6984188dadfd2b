"""POLYSA on a chunk without disjunctions: a quick run, a full one, then waves of restarts for what is open."""

from __future__ import annotations

import itertools
from typing import Any

import jax
import numpy as np

from polysa_jax.kernels import polyhedron, selection
from polysa_jax.kernels.region import Region
from polysa_jax.methods import Polysa
from polysa_jax.model.budget import usable_memory
from polysa_jax.model.errors import InputError
from polysa_jax.solvers import hsa
from polysa_jax.solvers.launch import launch, padded, region_of, seed_words
from polysa_jax.solvers.ordering import cut_order, reordered
from polysa_jax.solvers.packing import bucket
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.verdicts import Ledger

_QUICK_CAPACITY, _QUICK_PARTNERS = 16, 4
_GUIDED_CAPACITY = 192
_WAVE = 4
_BLAME = 0.5


def runs_block(lanes: tuple[Region, Any, Any], starts: Any, capacity: int, partners: int) -> polyhedron.Run:
    """A lane is a problem, its rows' weights, and which of the wave's `starts` it takes."""

    def one(region: Region, weights: Any, restart: Any) -> polyhedron.Run:
        words, high = jax.tree.map(lambda part: part[restart], starts)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        return polyhedron.run(region, key, capacity, partners, weights, high)._replace(polyhedron=None)  # type: ignore[arg-type]

    return jax.vmap(one)(*lanes)


def _cells(capacity: int, partners: int, k: int, n: int) -> int:
    return capacity * (partners * bucket(k) + bucket(n))


def capacity_for(method: Polysa, n: int, k: int) -> int:
    """Raises InputError if a wave of runs cannot fit in memory."""
    capacity = method.capacity or (_GUIDED_CAPACITY if method.guided else min(2 * n**3, 2**n))
    needed, limit = 24 * _WAVE * _cells(capacity, method.partners, k, n), usable_memory(method.memory_limit)
    if needed > limit:
        raise InputError(
            f"a capacity of {capacity:,} points with {method.partners} partners needs about {needed >> 20:,} MiB "
            f"of memory, past the limit of {limit >> 20:,} MiB: lower capacity or partners, or raise memory_limit"
        )
    return capacity


def runs(
    regions: Region, weights: np.ndarray, n: int, settings: Settings, restarts: range, size: tuple[int, int]
) -> Any:
    """Runs with axes problem and restart, at a `size` of capacity and partners."""
    assert isinstance(settings.method, Polysa)
    (m, width), (capacity, partners) = regions.A.shape[1:], size
    words = np.array([seed_words(settings.seed, restarts.start + offset) for offset in range(_WAVE)])
    high = None
    if not settings.method.guided:
        high = padded(np.array([selection.face_corners(w, n, capacity) for w in words]), (capacity, width), False, bool)
    lanes = jax.tree.map(lambda part: np.repeat(part, len(restarts), axis=0), (regions, weights))
    offsets, cells = np.tile(np.arange(len(restarts)), len(weights)), _cells(capacity, partners, m, width)
    found = launch(
        runs_block, (*lanes, offsets), (words, high), settings, cells, 1 << 18, capacity=capacity, partners=partners
    )
    return jax.tree.map(lambda part: part.reshape(len(weights), len(restarts), *part.shape[1:]), found)


def solve(ledger: Ledger) -> None:
    settings, verdicts, method = ledger.settings, ledger.verdicts, ledger.settings.method
    assert isinstance(method, Polysa)
    batch = ledger.packed.searched
    _, k, _, n = batch.A.shape
    order = cut_order(batch, settings)
    rows, weights = reordered(batch, order), np.ones((len(batch), bucket(k)))
    full = capacity_for(method, n, k), method.partners
    stages = [(range(1), full)]
    if method.guided and full[0] > _QUICK_CAPACITY:
        stages.insert(0, (range(1), (_QUICK_CAPACITY, min(method.partners, _QUICK_PARTNERS))))
    complete = n < method.complete_below and hsa.first_capacity(n) <= hsa.largest_capacity(n, method.memory_limit)
    waves = (
        (range(first, min(first + _WAVE, settings.restarts)), full) for first in range(1, settings.restarts, _WAVE)
    )

    def attempt(restarts: range, size: tuple[int, int]) -> bool:
        """Whether any problem was still open."""
        left = verdicts.open()
        if len(batch) == 1 and not len(left):
            return False
        # The quick run is in float32: whatever it cannot settle has the full run still to come.
        regions = region_of(rows[left], settings.precision if size == full else np.float32)
        result = runs(regions, weights[left].astype(regions.b.dtype), n, settings, restarts, size)
        if result is None:
            return False
        won, winner = result.found.any(1), (np.arange(len(left)), result.found.argmax(1))
        verdicts.cuts[left] = np.stack([order[left], *(part[winner][:, :k] for part in result.statistics)], axis=-1)
        good = ledger.offer_points(left[won], result.x[winner][won], sharp=True)
        verdicts.restart[left] = np.where(won, restarts.start + winner[1], -1)
        if size != full:
            return True
        for index in left[won][~good].tolist():  # the points are there, but on a flat or a disequation
            ledger.redo_exactly(index)
        blame = np.nan_to_num(result.blame.mean(1), posinf=0)
        weights[left] *= 1 + _BLAME * blame / (blame.max(1, keepdims=True) + 1e-9)
        weights[left] = 0.9 * weights[left] / weights[left].mean(1, keepdims=True) + 0.1
        return True

    for stage in stages[: 1 if complete else None]:
        attempt(*stage)
    if complete:
        overflowed = hsa.cut_all(ledger, verdicts.open(), order, None, method.memory_limit)
        if not len(overflowed):
            return
    for stage in itertools.chain(stages[1:] if complete else (), waves):
        if not attempt(*stage):
            break
    if settings.precision == "float64":
        verdicts.give_up(
            verdicts.open(),
            f"POLYSA ran out of points in {settings.restarts} run(s), which proves nothing; "
            "raise restarts, capacity or partners, or use method='auto'",
        )

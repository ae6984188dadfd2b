"""POLYSA on a chunk without disjunctions: a quick run, a full one, then waves of restarts for what is open."""

from __future__ import annotations

import itertools
from typing import Any

import jax
import numpy as np

from polysa_jax.kernels import polyhedron, selection
from polysa_jax.kernels.region import Region
from polysa_jax.model.errors import InputError
from polysa_jax.solvers.device import hsa
from polysa_jax.solvers.device.launch import launch, padded, region_of, seed_words
from polysa_jax.solvers.device.ordering import cut_order, reordered
from polysa_jax.solvers.device.packing import bucket
from polysa_jax.solvers.device.verdicts import Ledger
from polysa_jax.solvers.methods import Polysa, Settings, usable_memory

_QUICK_CAPACITY, _QUICK_PARTNERS = 16, 4
_GUIDED_CAPACITY = 256
_WAVE = 4


def runs_block(lanes: tuple[Region, Any], starts: Any, capacity: int, partners: int, keep: bool) -> polyhedron.Run:
    """Every problem of the block with every restart of the wave."""

    def one(region: Region, weights: Any, words: Any, high: Any) -> polyhedron.Run:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        run = polyhedron.run(region, key, capacity, partners, weights, high)
        return run if keep else run._replace(polyhedron=None)  # type: ignore[arg-type]

    return jax.vmap(jax.vmap(one, (None, None, 0, 0)), (0, 0, None, None))(*lanes, *starts)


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
    regions: Region, weights: np.ndarray, n: int, settings: Settings, restarts: range, size: tuple[int, int], keep: bool
) -> Any:
    """Runs with axes problem and restart, at a `size` of capacity and partners."""
    assert isinstance(settings.method, Polysa)
    (m, width), (capacity, partners) = regions.A.shape[1:], size
    words = np.array([seed_words(settings.seed, restart) for restart in restarts])
    high = None
    if not settings.method.guided:
        high = padded(np.array([selection.face_corners(w, n, capacity) for w in words]), (capacity, width), False, bool)
    cells = len(restarts) * _cells(capacity, partners, m, width)
    static = {"capacity": capacity, "partners": partners, "keep": keep}
    return launch(runs_block, (regions, weights), (words, high), settings, cells, 1 << 17, **static)


def solve(ledger: Ledger) -> None:
    settings, verdicts, method = ledger.settings, ledger.verdicts, ledger.settings.method
    assert isinstance(method, Polysa)
    batch = ledger.packed.searched
    _, k, _, n = batch.A.shape
    order = cut_order(batch, settings)
    regions = region_of(reordered(batch, order), settings.precision)
    weights = np.ones_like(regions.b)
    full = capacity_for(method, n, k), method.partners
    stages = [(range(1), full)]
    if method.guided and full[0] > _QUICK_CAPACITY:
        stages.insert(0, (range(1), (_QUICK_CAPACITY, min(method.partners, _QUICK_PARTNERS))))
    complete = n < method.complete_below and hsa.first_capacity(n) <= hsa.largest_capacity(n, method.memory_limit)
    waves = ((range(first, first + _WAVE), full) for first in range(1, settings.restarts, _WAVE))

    def attempt(restarts: range, size: tuple[int, int]) -> bool:
        """Whether any problem was still open."""
        left = verdicts.open()
        if len(batch) == 1 and not len(left):
            return False
        result = runs(Region(*(part[left] for part in regions)), weights[left], n, settings, restarts, size, False)
        if result is None:
            return False
        found = result.found & (np.array(restarts) < settings.restarts)
        won, winner = found.any(1), (np.arange(len(left)), found.argmax(1))
        verdicts.cuts[left] = np.stack([order[left], *(part[winner][:, :k] for part in result.statistics)], axis=-1)
        good = ledger.offer_points(left[won], result.x[winner][won], sharp=True)
        for index in left[won][~good].tolist():  # the points are there, but on a flat or a disequation
            ledger.redo_exactly(index)
        verdicts.restart[left[won]] = restarts.start + winner[1][won]
        blame = result.blame.mean(1)
        weights[left] *= 1 + blame / (blame.max(1, keepdims=True) + 1e-9)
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

"""`auto` on a chunk: screen every problem, walk or branch on those left, and finish the last few exactly."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from polysa_jax.kernels import walk
from polysa_jax.kernels.region import Region, default_margin
from polysa_jax.kernels.screen import screen
from polysa_jax.model.batch import Batch
from polysa_jax.proof.ties import merge_opposites
from polysa_jax.solvers import branching
from polysa_jax.solvers.launch import launch, region_of
from polysa_jax.solvers.packing import fits_lanes
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.verdicts import Ledger

_LANES_LAST_CELLS = 1024
_ONE_CALL_CELLS = 1 << 16
_STEPS_PER_CALL = 100
_HORIZON = 1e6
_FAR = 1e3
_LONG_WALKS = 96
"""From so many rows and variables, a second and longer screen costs less than the walks it saves."""


def screen_block(regions: Region, steps: Any, t: int) -> Any:
    lanes, m, n = regions.A.shape
    arrays = regions.lower, regions.upper, regions.A.reshape(lanes, -1, t, n), regions.b.reshape(lanes, -1, t)
    kernel = functools.partial(screen, steps=steps)
    if m * n > _LANES_LAST_CELLS:
        return jax.vmap(kernel)(*arrays)
    x, y = kernel(*(jnp.moveaxis(array, 0, -1) for array in arrays))
    return x.T, y.T


def walk_block(lanes: tuple[Region, Any], limits: Any) -> walk.Evidence:
    regions, objectives = lanes
    states, frames = jax.vmap(walk.start, (0, 0, None, None, None))(regions, objectives, *limits)
    states = walk.advance(states, walk.step_limit(*regions.A.shape[1:]))
    return jax.vmap(walk.evidence)(states, frames, regions.equal)


_start, _advance, _evidence = jax.jit(walk.start), jax.jit(walk.advance), jax.jit(walk.evidence)


def _long_walk(region: Region, objective: np.ndarray, limits: np.ndarray, settings: Settings) -> walk.Evidence:
    """One large problem, a few steps a call, so that limits are noticed."""
    with jax.enable_x64(True):
        state, frame = _start(region, objective, *limits)
        for _ in range(0, walk.step_limit(*region.A.shape), _STEPS_PER_CALL):
            settings.budget.tick()
            state = _advance(state, _STEPS_PER_CALL)
            if state.status != walk.RUNNING:
                break
        return _evidence(state, frame, region.equal)


def walks(batch: Batch, settings: Settings, margins: float, objectives: np.ndarray | None = None, lean: int = 1) -> Any:
    """Walk each problem, inset by so many default margins: inward to find evidence, outward to find a basis."""
    regions = region_of(batch, settings.precision)
    goals = np.zeros_like(regions.lower)
    if objectives is not None:
        goals[:, : objectives.shape[1]] = objectives
    horizon = np.inf if objectives is None else _HORIZON
    limits = np.array([margins * default_margin(goals), horizon, lean], goals.dtype)
    cells = regions.A.shape[1] * regions.A.shape[2]
    if cells <= _ONE_CALL_CELLS:
        return launch(walk_block, (regions, goals), limits, settings, cells, 1 << 15 if cells > 1024 else 1 << 14)
    found = [_long_walk(Region(*parts), goal, limits, settings) for *parts, goal in zip(*regions, goals, strict=True)]
    return jax.tree.map(lambda *parts: np.stack(parts), *found) if found else None


def _screen(ledger: Ledger, indices: np.ndarray, steps: int) -> None:
    if not len(indices):
        return
    batch = ledger.subset(indices).batch
    regions, t = region_of(batch, np.float32), batch.A.shape[2]
    cells = regions.A.shape[1] * regions.A.shape[2]
    x, y = launch(screen_block, regions, np.int32(steps), ledger.settings, cells, 1 << 16, t=t)
    good = ledger.offer_points(indices, x)
    if t == 1:
        ledger.offer_multipliers(indices[~good], y[~good])


def _offer_points(ledger: Ledger, indices: np.ndarray, x: np.ndarray) -> None:
    if len(indices) and (rest := ~ledger.offer_points(indices, x, sharp=True)).any():
        ledger.offer_flat_points(indices[rest], x[rest])


def _offer_multipliers(ledger: Ledger, indices: np.ndarray, y: np.ndarray) -> None:
    if len(indices) and (rest := ~ledger.offer_multipliers(indices, y)).any():
        ledger.offer_cancelling_multipliers(indices[rest], y[rest])


def settle(ledger: Ledger, indices: np.ndarray, x: np.ndarray, y: np.ndarray, dead: np.ndarray) -> None:
    """Offer what walks found: to the plain checks, and what is left to those for equalities and open bounds."""
    _offer_points(ledger, indices[~dead], x[~dead])
    _offer_multipliers(ledger, indices[dead], y[dead])


@np.errstate(all="ignore")
def _without_far_bounds(batch: Batch) -> Batch:
    """A bound such as 1e9 often stands for none, and makes the region a speck that the walk's margin wipes out."""
    logs = np.log(np.abs(batch.b) / np.linalg.norm(batch.A, axis=3))[..., 0]
    seen = np.isfinite(logs)
    far = _FAR * np.exp(np.where(seen, logs, 0).sum(1) / seen.sum(1))[:, None]
    lower, upper = np.where(batch.lower < -far, -np.inf, batch.lower), np.where(batch.upper > far, np.inf, batch.upper)
    return replace(batch, lower=lower, upper=upper)


def _walk_tidied(ledger: Ledger) -> None:
    """Walk again where opposite rows hide an equality, or bounds are far away."""
    packed, (count, k, _, _) = ledger.packed, ledger.packed.batch.A.shape
    merged, twins = (
        merge_opposites(packed.batch) if packed.literal else (packed.batch, np.tile(np.arange(k), (count, 1)))
    )
    wide = _without_far_bounds(packed.batch)
    changed = ((wide.lower < merged.lower) | (wide.upper > merged.upper)).any(1) | (twins != np.arange(k)).any(1)
    if not len(left := np.intersect1d(ledger.verdicts.open(), np.flatnonzero(changed))):
        return
    found = walks(replace(merged, lower=wide.lower, upper=wide.upper).rows_only()[left], ledger.settings, 1)
    dead, y = found.status == walk.DEAD_END, found.y[:, :k].copy()
    problem, row = np.nonzero((y < 0) & (twins[left] != np.arange(k)))
    y[problem, twins[left[problem], row]], y[problem, row] = -y[problem, row], 0
    # A point must keep the true bounds, and a refutation without some of them holds with them too.
    _offer_points(ledger.about(merged), left[~dead], found.x[~dead])
    _offer_multipliers(ledger.about(wide), left[dead], y[dead])


def _walk_leaning_in(ledger: Ledger, reached: np.ndarray) -> None:
    """Far from a one-sided bound, the first walk's tilt outweighs its margin, and its point misses a row."""
    batch = ledger.packed.batch
    one_sided = (np.isinf(batch.lower[reached]) != np.isinf(batch.upper[reached])).any(1)
    if len(left := np.intersect1d(ledger.verdicts.open(), reached[one_sided])):
        _offer_points(ledger, left, walks(batch.rows_only()[left], ledger.settings, 1, lean=-1).x)


def _walk_outside(ledger: Ledger) -> None:
    """Moved outward, a flat region has room, and the walk ends on a basis that is feasible for it."""
    if len(left := ledger.verdicts.open()):
        found = walks(ledger.packed.batch.rows_only()[left], ledger.settings, -0.01)
        rest = ~ledger.offer_corners(left, found.x)
        for index, tight in zip(left[rest].tolist(), found.tight[rest], strict=True):
            ledger.redo_exactly(index, tight)


def solve(ledger: Ledger) -> None:
    packed, settings = ledger.packed, ledger.settings
    _, k, t, n = packed.batch.A.shape
    if not fits_lanes(n, k, t):
        for index in range(len(packed)):
            ledger.redo_exactly(index)
        return
    if k * t * n <= _ONE_CALL_CELLS:
        _screen(ledger, np.arange(len(packed)), 24 if t == 1 else 8)
        if t == 1 and min(k, n) >= _LONG_WALKS and packed.batch.equal is None:
            _screen(ledger, ledger.verdicts.open(), 128)
    left = ledger.verdicts.open()
    if len(packed) == 1 and not len(left):
        return  # a larger batch goes on, to compile now what the next one of its shape may need
    if t > 1:
        branching.solve(ledger, left)
        return
    found = walks(packed.batch.rows_only()[left], settings, 1)
    if found is None:
        return
    dead = found.status == walk.DEAD_END
    settle(ledger, left, found.x, found.y, dead)
    if settings.precision == "float64" and len(ledger.verdicts.open()):
        _walk_leaning_in(ledger, left[~dead])
        _walk_tidied(ledger)
        _walk_outside(ledger)

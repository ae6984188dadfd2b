"""`auto` on a chunk: the device decides what floats can, and the host finishes the rest."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from polysa_jax.kernels import walk
from polysa_jax.model.batch import Batch
from polysa_jax.proof.outcome import Status
from polysa_jax.proof.ties import merge_opposites
from polysa_jax.solvers.chunks import Chunk
from polysa_jax.solvers.ledger import Ledger
from polysa_jax.solvers.packing import fits_lanes
from polysa_jax.solvers.search import Leftovers, search
from polysa_jax.solvers.walks import walks

_FAR = 1e3
"""A bound so many times farther out than the typical row stands for none."""


def _offer_points(ledger: Ledger, indices: np.ndarray, x: np.ndarray) -> None:
    if len(indices) and (rest := ~ledger.offer_points(indices, x)).any():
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
    """For points that will not do. One from the screen may lie on a disequation, and far from a one-sided bound
    the first walk's tilt outweighs its margin, so that its point misses a row.
    """
    if len(left := np.intersect1d(ledger.verdicts.open(), reached)):
        found = walks(ledger.packed.batch.rows_only()[left], ledger.settings, 1, lean=-1)
        settle(ledger, left, found.x, found.y, found.status == walk.DEAD_END)


def _walk_outside(ledger: Ledger) -> None:
    """Moved outward, a flat region has room, and the walk ends on a basis that is feasible for it."""
    if len(left := ledger.verdicts.open()):
        found = walks(ledger.packed.batch.rows_only()[left], ledger.settings, -0.01)
        rest = ~ledger.offer_corners(left, found.x)
        for index, tight in zip(left[rest].tolist(), found.tight[rest], strict=True):
            ledger.redo_exactly(index, tight)


def _finish_conjunctions(ledger: Ledger, left: Leftovers) -> None:
    every, dead = np.arange(len(left.indices)), left.likely == Status.UNSAT
    settle(ledger, every, left.x, left.y, dead)
    if len(ledger.verdicts.open()):
        _walk_leaning_in(ledger, every[~dead])
        _walk_tidied(ledger)
        _walk_outside(ledger)


def _finish_disjunctions(ledger: Ledger, left: Leftovers) -> None:
    found, refuted = (np.flatnonzero(left.likely == kind) for kind in (Status.SAT, Status.UNSAT))
    done = np.zeros(len(left.indices), bool)
    done[found] = ledger.offer_points(found, left.x[found])
    for index, leaves in zip(refuted.tolist(), left.trees, strict=True):
        ledger.settings.budget.tick()
        done[index] = leaves is not None and ledger.offer_leaves(index, leaves)
    for index in np.flatnonzero(~done).tolist():
        ledger.redo_exactly(index, near=left.x[index])


def _finish(chunk: Chunk, left: Leftovers) -> None:
    with chunk.on_host(left.indices) as ledger:
        (_finish_conjunctions if chunk.source.shape[2] == 1 else _finish_disjunctions)(ledger, left)


def solve(chunk: Chunk) -> None:
    """Decide the open problems, but for those that need more than their allowance of work."""
    if fits_lanes(*chunk.source.shape[:3]):
        search(chunk, _finish)
        return
    with chunk.on_host(left := chunk.verdicts.open()) as ledger:
        for index in range(len(left)):
            ledger.redo_exactly(index)

"""Checks for the branch kernel's trees, on the host and on the device, under the rules of `rounded`.

A path gives each atom the depth at which it was assumed to hold, minus the depth at which it was assumed to fail,
or 0. The case that an atom holds comes first. A tree refutes a problem if its leaves cover every case, and the
multipliers of each leaf refute what its path assumes.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.model.arrays import Array
from polysa_jax.model.batch import Batch
from polysa_jax.proof.rounded import flat_rows, is_zero, least_gap


@dataclass(frozen=True)
class Leaves:
    """A refutation from the branch kernel: each leaf's path, and its multipliers on `atoms`."""

    paths: Int[np.ndarray, "L m"]
    atoms: Int[np.ndarray, "L w"]
    weights: Float[np.ndarray, "L w"]


def paths_follow(
    before: Int[Array, "*L m"], after: Int[Array, "*L m"], refuted: Bool[Array, "*L"] | bool, xp: Any = np
) -> Bool[Array, "*L"]:
    """Whether a depth-first search that goes from `before` to `after` skips no case.

    Once `before` is refuted, its deepest "holds" must turn round, and all below that go. Otherwise all of it must
    stay. Either way, what is new must be a "holds" at a greater depth.
    """
    turn = xp.where(refuted, before.max(-1), abs(before).max(-1) + 1)[..., None]
    turned, kept = before == turn, (before != 0) & (abs(before) < turn)
    deeper = (after == 0) | (after > turn - xp.where(refuted, 0, 1).astype(turn.dtype)[..., None])
    follows = xp.where(kept, after == before, xp.where(turned, after == -turn, deeper))
    all_follow = follows.astype(turn.dtype).min(-1) > 0  # on a CPU, XLA reduces integers faster than Booleans
    return all_follow & (turn[..., 0] > 0) & (turned.sum(-1, dtype=turn.dtype) == refuted)


def steps_follow(
    paths: Int[Array, "B steps m"],
    reached: Bool[Array, "B steps"],
    end: Int[Array, "B m"],
    floors: Int[Array, " B"],
    xp: Any = np,
) -> tuple[Bool[Array, " B"], Bool[Array, " B"]]:
    """Whether each search went from its first path to `end` without skipping a case, and finished its last one."""
    last = reached & (paths.max(2) <= floors[:, None])
    # The step to `end` is checked apart, since appending `end` would copy all the paths.
    within = last[:, :-1] | paths_follow(paths[:, :-1], paths[:, 1:], reached[:, :-1], xp)
    return within.all(1) & (last[:, -1] | paths_follow(paths[:, -1], end, reached[:, -1], xp)), last.any(1)


def paths_cover(paths: Int[np.ndarray, "L m"]) -> bool:
    """Whether these are all the leaves of a binary tree, in depth-first order.

    Each follows the one before, so by induction every truth assignment agrees with some leaf.
    """
    if not len(paths) or (paths[0] < 0).any() or (paths[-1] > 0).any():
        return False
    return bool(paths_follow(paths[:-1], paths[1:], True).all())


@np.errstate(all="ignore")
def leaves_refuted(
    batch: Batch,
    owners: Int[Array, " L"],
    paths: Int[Array, "L m"],
    atoms: Int[Array, "L w"],
    weights: Float[Array, "L w"],
    xp: Any = np,
) -> Bool[Array, " L"]:
    """Whether each leaf's `weights` on `atoms` refute what its path assumes about problem `owners[leaf]`."""
    (matrix, limits), (count, k, t, _) = flat_rows(batch), batch.A.shape
    leaf, owner = xp.arange(len(paths))[:, None], owners[:, None]
    # An atom also holds where every other one of its clause is absent or assumed to fail.
    possible = (paths.reshape(-1, k, t)[leaf, atoms // t] >= 0) & (batch.b[owner, atoms // t] != -np.inf)
    only_one_left = xp.all(possible == (xp.arange(t) == (atoms % t)[..., None]), -1)
    true, false = (paths[leaf, atoms] > 0) | only_one_left, paths[leaf, atoms] < 0
    # An equality that holds bounds both sides, and one that fails bounds neither.
    equal = xp.zeros(atoms.shape, bool) if batch.equal is None else batch.equal.reshape(count, k * t)[owner, atoms]
    allowed = is_zero(weights) | (true & ((weights > 0) | equal)) | (false & (weights < 0) & ~equal)
    rows, bounds = matrix[owner, atoms][:, :, None], limits[owner, atoms][..., None]
    used = Batch(batch.lower[owners], batch.upper[owners], rows, bounds, rows[:, :0, 0], bounds[:, :0, 0])
    return xp.all(allowed & (atoms >= 0) & (atoms < k * t), -1) & (least_gap(used, weights, xp=xp) > 0)

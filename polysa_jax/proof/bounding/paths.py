"""This module checks that a depth-first search covers every case, on the host and on the device.

A path gives each alternative the depth at which it was assumed to hold, minus the depth at which it was assumed to
fail, or 0. The case that it holds comes first. Each path follows the one before, so by induction every truth assignment
agrees with some leaf.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.arrays import Array

if TYPE_CHECKING:
    from jaxtyping import Bool, Int


def paths_follow(
    before: Int[Array, "*L m"], after: Int[Array, "*L m"], refuted: Bool[Array, "*L"] | bool, xp: Any = np
) -> Bool[Array, "*L"]:
    """Say whether a depth-first search that goes from `before` to `after` skips no case.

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
    paths: Int[Array, "B steps m"], reached: Bool[Array, "B steps"], end: Int[Array, "B m"], xp: Any = np
) -> tuple[Bool[Array, " B"], Bool[Array, " B"]]:
    """Say whether each search went from its first path to `end` without skipping a case, and finished its last one."""
    last = reached & (paths.max(2) <= 0)
    # The step to `end` is checked apart, since appending `end` would copy all the paths.
    within = last[:, :-1] | paths_follow(paths[:, :-1], paths[:, 1:], reached[:, :-1], xp)
    return within.all(1) & (last[:, -1] | paths_follow(paths[:, -1], end, reached[:, -1], xp)), last.any(1)

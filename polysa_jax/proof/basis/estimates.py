"""This module estimates a basis's inverse, its solution, that solution's denominator, and a step inward.

No estimate is trusted.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.arrays import Array
from polysa_jax.proof.basis.enclosure import doubts_of
from polysa_jax.proof.basis.evidence import Enclosure, Square
from polysa_jax.proof.basis.ties import counted, limit

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_BLUR = 8
"""The error of a refined solution is usually within this many roundings of its terms."""
_SEARCH_BLUR = 256
"""A solution that a search has carried through all its steps is usually off by at most this many roundings."""
_MOST_CONVERGENTS = 24
"""A continued fraction ends after this many convergents.

Their denominators grow by more than 2.4 times a step, so a later one could not be told from chance.
"""
_MOST_FACTORS = 8
"""At most this many entries add a factor to the common denominator, since the first few nearly always bring all."""
_STEPS_PER_TURN = 4
"""One turn of a loop takes this many steps of a continued fraction, since a step costs less than a turn."""
_CLEARANCE = 4
"""A tied variable is moved inward by this many times its error bound, since the moved point is enclosed anew."""
_PINNING_ROUNDS = 3
"""A problem that needs more rounds of fixing variables goes to rationals, since each costs the block a solve."""


def noise(like: Array) -> float:
    """Return the share of its terms below which a result is taken for a zero that rounding has blurred."""
    return float(np.finfo(like.dtype).eps) ** 0.75


def first_places(
    mask: Bool[Array, "B size"], count: int, xp: Any
) -> tuple[Int[Array, "B count"], Int[Array, "B size"]]:
    """Return the indices of the first `count` true entries, and for each true entry how many come before it."""
    ranks = xp.cumsum(mask, -1, dtype=np.int32)
    places = xp.sum(ranks[:, None] <= xp.arange(count, dtype=np.int32)[:, None], -1, dtype=np.int32)
    return xp.minimum(places, mask.shape[1] - 1), xp.clip(ranks - 1, 0, count - 1)


def inverse_of(
    matrix: Float[Array, "B m n"], solved: Bool[Array, "B n"], held: Bool[Array, "B m"], xp: Any
) -> Float[Array, "B n m"]:
    """Return the approximate inverse of the held rows' solved columns, laid out as `Square.inverse` is."""
    size, count = min(matrix.shape[1:]), xp.sum(held, -1, dtype=np.int32)
    (rows, row_ranks), (columns, column_ranks) = first_places(held, size, xp), first_places(solved, size, xp)
    used = xp.arange(size) < count[:, None]
    packed = xp.where(
        used[:, :, None] & used[:, None], xp.submatrix(matrix, rows, columns), xp.eye(size, dtype=matrix.dtype)
    )
    return xp.where(solved[:, :, None] & held[:, None], xp.inverted(packed, count.max(), column_ranks, row_ranks), 0)


def _moved_onto(square: Square, z: Float[Array, "B n"], ties: Float[Array, "B m"], xp: Any) -> Float[Array, "B n"]:
    return z + square.times(square.inverse, xp.where(square.held, ties - square.times(square.matrix, z, xp), 0), xp)


def _terms(square: Square, z: Float[Array, "B n"], xp: Any) -> Float[Array, "B n"]:
    """Return the size of what was summed to solve for each entry."""
    return xp.maximum(square.times(square.inverse_sizes, square.times(square.sizes, abs(z), xp), xp), abs(z))


def _denominator(z: Float[Array, "B n"], error: Float[Array, " B"], wanted: Bool[Array, " B"], xp: Any) -> Array:
    """Return the least number that makes z whole within the error, or 0 if it is too large to be told from chance."""

    def next_convergents(state: tuple[Array, ...]) -> tuple[Array, ...]:
        before, rest, earlier, factor, doubt = state
        for _ in range(_STEPS_PER_TURN):
            goes_on, quotient = abs(rest) > abs(factor) * doubt, xp.rint(before / rest)
            following = rest, before - quotient * rest, factor, earlier - quotient * factor
            before, rest, earlier, factor = xp.select(goes_on, following, (before, rest, earlier, factor))
        return before, rest, earlier, factor, doubt

    def with_one_more_entry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        scale, _ = state
        fraction, doubt = abs(z * scale[:, None] - xp.rint(z * scale[:, None])).max(1), scale * error
        start = xp.ones_like(scale), xp.where(scale > 0, fraction, 0), xp.zeros_like(scale), xp.ones_like(scale), doubt
        turns = _MOST_CONVERGENTS // _STEPS_PER_TURN
        factor = abs(xp.repeat_while(lambda one: abs(one[1]) > abs(one[3]) * doubt, next_convergents, start, turns)[3])
        # Any number is within 1 / q² of some p / q, so only a much better fit means anything.
        believable = (_BLUR * factor * factor * doubt < 1) & xp.isfinite(fraction)
        return xp.where(believable, scale * factor, 0), believable & (factor > 1)

    start = wanted.astype(z.dtype), wanted
    return xp.repeat_while(lambda state: state[1], with_one_more_entry, start, _MOST_FACTORS)[0]


def is_short(square: Square, given: Float[Array, "B n+m"], xp: Any) -> Bool[Array, " B"]:
    """Say whether the nonbasic variables' values are short decimals."""
    basic = xp.concatenate([square.solved, ~square.held], 1)
    return square.representable & xp.all(basic | (counted(given, xp) < limit(given)), -1)


def tidied(
    square: Square, z: Float[Array, "B n"], given: Float[Array, "B n+m"], wanted: Bool[Array, " B"], xp: Any
) -> tuple[Float[Array, "B n"], Float[Array, " B"]]:
    """Round a search's solution to fractions, and return it with their denominator, or 0 if that seems large."""
    error = _SEARCH_BLUR * float(np.finfo(z.dtype).eps) * xp.maximum(abs(z).max(1), 1)
    scale = _denominator(z, error, wanted, xp)[:, None]
    return xp.where(square.solved, xp.rint(z * scale) / scale, given[:, : z.shape[1]]), scale[:, 0]


def solution_of(
    square: Square, given: Float[Array, "B n+m"], bounds: tuple[Array, Array], wanted: Bool[Array, " B"], xp: Any
) -> tuple[Float[Array, "B n"], Float[Array, " B"]]:
    """Estimate the point where the nonbasic variables have the `given` values, and a small denominator for it or 0."""
    n = square.solved.shape[1]
    z, ties = xp.where(square.solved, 0, given[:, :n]), given[:, n:]
    z = _moved_onto(square, _moved_onto(square, z, ties, xp), ties, xp)
    blur = _BLUR * float(np.finfo(z.dtype).eps) * _terms(square, z, xp)
    scale = _denominator(z, blur.max(1), wanted & is_short(square, given, xp), xp)[:, None]
    snapped = xp.where(scale > 0, xp.rint(z * scale) / scale, z)
    for tie in (bounds[0][:, :n], bounds[1][:, :n], 0):
        snapped = xp.where(abs(z - tie) <= blur, tie, snapped)
    return xp.where(square.solved, snapped, given[:, :n]), scale[:, 0]


def _movement(square: Square, nudges: Float[Array, "B n+m"], xp: Any) -> Float[Array, "B n+m"]:
    """Return how far every variable moves when the nonbasic ones move by these nudges."""
    n = square.solved.shape[1]
    terms = _terms(square, z := _moved_onto(square, nudges[:, :n], nudges[:, n:], xp), xp)
    movement = xp.concatenate([z, square.times(square.matrix, z, xp)], 1)
    terms = xp.concatenate([terms, square.times(square.sizes, terms, xp)], 1)
    return xp.where(abs(movement) > noise(z) * terms, movement, 0)


def _without_causes(square: Square, nudges: Float[Array, "B n+m"], shares: Float[Array, "B n+m"], xp: Any) -> Array:
    """Set to zero the nudges that move the sum of the variables weighted by `shares`."""
    n, other = square.solved.shape[1], square.other_side()
    direction = shares[:, :n] + other.times(square.matrix, shares[:, n:], xp)
    on_rows = other.times(square.inverse, direction, xp)
    effects = abs(xp.concatenate([direction - other.times(square.matrix, on_rows, xp), on_rows], 1) * nudges)
    return xp.where(effects > noise(effects) ** 0.5 * effects.max(1, keepdims=True), 0, nudges)


def step_inward(
    square: Square,
    vertex: Enclosure,
    nudges: Float[Array, "B n+m"],
    bounds: tuple[Array, Array],
    whole_way: Bool[Array, " B"],
    xp: Any,
) -> Float[Array, "B n+m"]:
    """Scale the nonbasic variables' nudges so that the basic ones move clear of the bounds that they are tied with.

    Where a nudge would push one outward instead, the region is flat, and the variables that cause it stay put.
    """
    basic, centre = xp.concatenate([square.solved, ~square.held], 1), vertex.low / 2 + vertex.high / 2
    blur = vertex.radius + doubts_of(vertex.z, 0, xp)
    blur = _CLEARANCE * xp.concatenate([blur, square.times(square.sizes, doubts_of(vertex.z, blur, xp), xp)], 1)
    needs_up, needs_down = blur - (centre - bounds[0]), blur - (bounds[1] - centre)
    uneven = xp.sqrt(xp.arange(2, centre.shape[1] + 2, dtype=centre.dtype))

    def pinned_further(state: tuple[Array, ...]) -> tuple[Array, ...]:
        rounds, nudges, _, _ = state
        movement = _movement(square, nudges, xp)
        outward = basic & xp.where(movement < 0, needs_up >= 0, (movement > 0) & (needs_down >= 0))
        again = outward.any(1) & (rounds < _PINNING_ROUNDS)
        shares = xp.where(outward, uneven / movement, 0)
        return rounds + 1, xp.select(again, _without_causes(square, nudges, shares, xp), nudges), movement, again

    start = xp.zeros(len(centre), np.int32), nudges, nudges, xp.ones(len(centre), bool)
    _, nudges, movement, _ = xp.repeat_while(lambda state: state[3], pinned_further, start, _PINNING_ROUNDS + 1)
    needed = xp.where(basic & (movement != 0), xp.where(movement > 0, needs_up, needs_down) / abs(movement), 0)
    return nudges * xp.where(whole_way, 1, xp.clip(needed.max(1), 0, 1))[:, None]

"""This module makes POLYSA's cuts, which need only the rows' values at the points, and never their coordinates.

A point that violates a row slides along the chord to a partner, and so do the values of all the rows there. So a cut
takes the same time for any number of variables. Each cut records its chords, from which `moved` works out the points,
and `origins` one blend of them. Arrays have a point in each column, which lets XLA vectorise over the points.

The *excess* of a row `a·x <= b` at a point is `a·x - b`.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from polysa_jax.kernels.region import LIMIT, pick, tolerance, total, uniform

_SPARE = 0.02
"""Partners are chosen as if the rows ahead were this much tighter."""
_DEPTH_WEIGHT, _DEEPEST = 0.3, 3
"""A partner deep inside the cutting row is better. The limit keeps a partner's badness positive."""
_WRONG_SIDE_MERIT = 1e-20
"""A living point on the wrong side is chosen only where its group has no other."""
_FEW_PARTNERS = 4
"""With at most this many partners, comparisons find a partner's values faster than a gather, since they vectorise."""
_FIRST_STREAM, _STREAMS_PER_CUT = 1, 4
"""The cuts use these streams of random numbers. The streams in between are for a run's starts and its blend."""


class Chords(NamedTuple):
    """`Chords` records the partner of each point, and the share of the way that the point went toward it.

    The share is 0 if it stayed or died.
    """

    partner: Int[Array, "*cuts capacity"]
    share: Float[Array, "*cuts capacity"]
    pool: Int[Array, "*cuts partners"] | None = None
    """This lists the slots of all the partners if they are few, and is None otherwise."""


class Statistics(NamedTuple):
    """`Statistics` counts the points that a cut left alive, made and removed.

    A row that removed none is redundant for the points at hand.
    """

    alive: Int[Array, "*cuts"]
    made: Int[Array, "*cuts"]
    removed: Int[Array, "*cuts"]


class RowValues(NamedTuple):
    """`RowValues` holds the excess of each row at each point, and marks the equalities."""

    excess: Float[Array, "*m capacity"]
    equal: Bool[Array, " *m"]


class Cuts(NamedTuple):
    """`Cuts` holds what is left after every row has cut, and the record of those cuts."""

    excess: Float[Array, "m capacity"]
    alive: Bool[Array, " capacity"]
    chords: Chords
    statistics: Statistics


def _least_violation(equal: Bool[Array, " m"], like: Array) -> Float[Array, "m ..."]:
    """Return the floor of each row's violation, which is 0, or -inf for an equality. It broadcasts with `like`."""
    return lax.expand_dims(jnp.where(equal, -np.inf, 0).astype(like.dtype), range(1, like.ndim))


def _above(values: Array, least: Array) -> Array:
    """Return the elementwise maximum, without the test for NaN that `jnp.maximum` makes."""
    least = lax.broadcast_in_dim(least, values.shape, range(values.ndim))
    return lax.select(lax.gt(values, least), values, least)


def violations(excess: Float[Array, "m ..."], equal: Bool[Array, " m"]) -> Float[Array, "m ..."]:
    """Return the excess where a row is violated, with its sign for an equality, and 0 elsewhere."""
    return _above(excess, _least_violation(equal, excess))


def squared_violation(excess: Float[Array, "m ..."], equal: Bool[Array, " m"]) -> Float[Array, "..."]:
    """Return the sum of the rows' squared violations."""
    return total(lambda *row: lax.square(_above(*row)), excess, _least_violation(equal, excess))


def squared_violation_between(
    starts: Float[Array, "m *#chords"], ends: Float[Array, "m *#chords"], share: Array, equal: Bool[Array, " m"]
) -> Float[Array, "*chords"]:
    """Return `squared_violation` at this share of the way along each chord, given the excess at its two ends."""
    share = share[None]

    def term(start: Array, end: Array, least: Array) -> Array:
        return lax.square(_above(lax.add(start, lax.mul(share, lax.sub(end, start))), least))

    return total(term, starts, ends, _least_violation(equal, starts))


def _is_across(own: Array, theirs: Array, tiny: float) -> Array:
    """Say whether a partner whose excess is `theirs` lies on the other side of the hyperplane, or on it."""
    return jnp.where(own > 0, theirs, -theirs) <= tiny


def _any_partner(own: Float[Array, " capacity"], alive: Array, draws: Array) -> Int[Array, " capacity"]:
    """Choose for each point a random living partner from the other side, if there is any."""
    above, slots = own > tolerance(own), lax.iota(np.int32, len(own))

    def among(mask: Array) -> Array:
        ranks = jnp.cumsum(mask, dtype=np.int32)
        listed = jnp.zeros_like(slots).at[jnp.where(mask, ranks - 1, len(own))].set(slots, mode="drop")
        return pick(listed, (draws * ranks[-1]).astype(np.int32))

    return jnp.where(above, among(alive & ~above), among(alive & above))


def _best_partner(
    row: RowValues, alive: Bool[Array, " capacity"], ahead: RowValues, partners: int
) -> tuple[Array, Array]:
    """Return each point's best partner, and the pool from which the partners come.

    Each of `partners` groups of slots puts its most promising point in the pool, and every point tries them all.
    """
    capacity, is_above = len(alive), row.excess > tolerance(row.excess)
    size, low_bits = -(-capacity // partners), (1 << (capacity - 1).bit_length()) - 1
    # Only a choice hangs on these values, so float32 will do.
    own = row.excess.astype(np.float32)
    rows = ahead.excess.astype(np.float32) + jnp.where(ahead.equal, 0, np.float32(_SPARE))[:, None]

    def keys(scores: Array, slots: Array) -> Array:
        """Pack scores and slots into integers that sort like the scores, which must not be negative."""
        return lax.bitcast_convert_type(scores, np.uint32) & ~np.uint32(low_bits) | slots

    badness = squared_violation(rows, ahead.equal) + _DEPTH_WEIGHT * jnp.maximum(own, -_DEEPEST) + 1
    # An equality needs partners on both sides, so then every other group prefers the upper one.
    is_wrong_side = is_above != (row.equal & (np.arange(capacity) // size % 2 == 1))
    merit = jnp.where(alive, jnp.where(is_wrong_side, np.float32(_WRONG_SIDE_MERIT), 1) / badness, 0)
    groups = jnp.pad(keys(merit, lax.iota(np.uint32, capacity)), (0, -capacity % size))
    leaders = groups.reshape(-1, size).max(1)[:, None]
    pool, lives = leaders & low_bits, leaders > low_bits

    theirs = pick(own, pool)
    miss = squared_violation_between(rows[:, None], pick(rows, pool, 1), own / (own - theirs), ahead.equal)
    usable = lives & _is_across(own, theirs, tolerance(row.excess))
    partner = keys(jnp.where(usable, miss, np.inf), pool).min(0) & low_bits
    return partner.astype(np.int32), pool[:, 0].astype(np.int32)


def _at_partners(values: Float[Array, "*size capacity"], partner: Array, pool: Array | None) -> Array:
    """Return, for each point, the values of its partner."""
    if pool is None:
        return pick(values, partner, -1)
    first, *others = lax.split(pick(values, pool, -1), [1] * len(pool), values.ndim - 1)
    for slot, theirs in zip(pool[1:], others, strict=True):
        first = jnp.where(partner == slot, theirs, first)
    return first


def cut(
    row: RowValues,
    alive: Bool[Array, " capacity"],
    ahead: RowValues | None,
    key: PRNGKeyArray,
    number: Array | int,
    partners: int,
) -> tuple[Chords, Bool[Array, " capacity"]]:
    """Cut with one row, which has this `number` in its run. Return the chords, and which points are still alive."""
    own, tiny = row.excess, tolerance(row.excess)
    violates = alive & ((own > tiny) | ((own < -tiny) & row.equal))
    if ahead is None or partners == 1:
        draws = uniform(key, _FIRST_STREAM + _STREAMS_PER_CUT * number, own.shape)
        partner, pool = _any_partner(own, alive, draws), None
    else:
        partner, leaders = _best_partner(row, alive, ahead, partners)
        pool = leaders if partners <= _FEW_PARTNERS else None
    theirs = _at_partners(jnp.where(alive, own, np.nan), partner, pool)
    share = jnp.where(violates & _is_across(own, theirs, tiny), jnp.minimum(own / (own - theirs), 1), 0)
    return Chords(partner, share, pool), alive & ((share > 0) | ~violates)


def slid(columns: Float[Array, "size capacity"], chords: Chords) -> Float[Array, "size capacity"]:
    """Return the values of any linear functions of the points after one cut, given their values before it."""
    return columns + chords.share * (_at_partners(columns, chords.partner, chords.pool) - columns)


def cut_all(rows: RowValues, alive: Bool[Array, " capacity"], key: PRNGKeyArray, partners: int) -> Cuts:
    """Cut with each row in turn."""
    numbers = lax.iota(np.int32, m := len(rows.equal))

    def next_cut(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], Chords]:
        (number, excess, survived), later = state, numbers > state[0]
        row = RowValues(*(pick(one, number) for one in (excess, rows.equal)))
        ahead = RowValues(jnp.where(later[:, None], excess, -LIMIT), rows.equal & later)
        chords, lives = cut(row, survived == number, ahead, key, number, partners)
        return (number + 1, slid(excess, chords), survived + lives), chords

    # The number of cuts that each point has survived gives all the statistics at the end.
    (_, excess, survived), chords = lax.scan(
        next_cut, (jnp.int32(0), rows.excess, alive.astype(np.int32) - 1), length=m
    )
    made, cuts = chords.share > 0, numbers[:, None]
    counts = jnp.stack([survived > cuts, made, made | (survived == cuts)], axis=1).sum(2, dtype=np.int32)
    return Cuts(excess, survived == m, chords, Statistics(*counts.T))


def moved(columns: Float[Array, "n capacity"], chords: Chords) -> Float[Array, "n capacity"]:
    """Return the points after all the cuts."""
    return lax.scan(lambda before, one: (slid(before, one), None), columns, chords)[0]


def origins(weights: Float[Array, " capacity"], chords: Chords) -> Float[Array, " capacity"]:
    """Turn a blend's weights on the points after the cuts into weights on the points before them."""

    def undo(after: Array, one: Chords) -> tuple[Array, None]:
        taken = after * one.share
        if one.pool is None:
            return (after - taken).at[one.partner].add(taken, mode="promise_in_bounds"), None
        gained = jnp.where(one.partner == one.pool[:, None], taken, 0).sum(1, keepdims=True)
        return after - taken + jnp.where(np.arange(len(after)) == one.pool[:, None], gained, 0).sum(0), None

    return lax.scan(undo, weights, chords, reverse=True)[0]

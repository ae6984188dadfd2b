"""POLYSA's polyhedron: a fixed number of points that all lie in the true polytope."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from polysa_jax.kernels.region import (
    LIMIT,
    Region,
    argmax,
    default_margin,
    inset,
    pick,
    product,
    to_unit,
    tolerance,
    uniform,
)

_REWEIGHTINGS, _RATE = 8, 0.2
_UNROLLED_ROWS, _UNROLLED_POINTS = 24, 32
_SPARE = 0.02
"""Partners are chosen as if the rows ahead were this much tighter."""


class Polyhedron(NamedTuple):
    """Dead slots hold finite values, so that masked arithmetic makes no NaN."""

    points: Float[Array, "capacity n"]
    alive: Bool[Array, " capacity"]


class Statistics(NamedTuple):
    """What a cut did. A row is redundant for the points at hand if it removed none."""

    alive: Int[Array, "*cuts"]
    made: Int[Array, "*cuts"]
    removed: Int[Array, "*cuts"]


class Run(NamedTuple):
    found: Bool[Array, ""]
    x: Float[Array, " n"]
    blame: Float[Array, " m"]
    """How much each row was violated by the best points when the run ended."""
    statistics: Statistics
    polyhedron: Polyhedron


def count(mask: Bool[Array, " size"]) -> Int[Array, ""]:
    return mask.sum(dtype=jnp.int32)


def _times(left: Float[Array, "rows inner"], right: Float[Array, "inner capacity"]) -> Float[Array, "rows capacity"]:
    """A matrix product. A tiny one is written out, since a library call would cost more than its arithmetic."""
    if len(right) > _UNROLLED_ROWS or right.shape[1] > _UNROLLED_POINTS:
        return product(left, right)
    return functools.reduce(jnp.add, (left[:, inner, None] * right[inner] for inner in range(len(right))))


def create(lower: Float[Array, " n"], upper: Float[Array, " n"], high: Bool[Array, "capacity n"]) -> Polyhedron:
    """Corners of the box; `high` says which coordinates are at their upper bound."""
    return Polyhedron(jnp.where(high, upper, lower), jnp.ones(len(high), bool))


def facing_corners(
    unit: Region, key: PRNGKeyArray, capacity: int, weights: Float[Array, " m"]
) -> Bool[Array, "capacity n"]:
    """Corners that each do best on a random mix of the rows. Rows that the corners violate gain weight."""
    m, n = unit.A.shape
    draws = uniform(key, 0, (m + n, capacity)).astype(unit.A.dtype)

    def corners(weights: Array) -> Array:
        return _times(unit.A.T * weights, draws[:m]) < 0.02 * (weights.mean() + 1e-6) * (draws[m:] - 0.5)

    def reweighted(_: Array, weights: Array) -> Array:
        middle = product(jnp.where(corners(weights), 1, -1).astype(draws.dtype), jnp.full_like(draws[0], 1 / capacity))
        return weights * jnp.exp(jnp.clip(_RATE * (product(unit.A, middle) - unit.b), -1, 1) * ~unit.equal)

    start = weights * jnp.where(unit.b < LIMIT, jnp.clip(0.6 - unit.b, 0.02, 3), 0)
    return corners(lax.fori_loop(0, _REWEIGHTINGS, reweighted, start)).T


def check(polyhedron: Polyhedron, a: Float[Array, " n"], b: Scalar | float) -> Bool[Array, " capacity"]:
    """The living points that satisfy `a·x <= b`."""
    return polyhedron.alive & (product(polyhedron.points, a) <= b)


def _any_partner(excess: Array, alive: Array, key: PRNGKeyArray) -> Int[Array, " capacity"]:
    """For each point, a random living one from the other side, if there is any."""
    above = excess > tolerance(excess)
    draws = uniform(key, 1, excess.shape)

    def among(mask: Array) -> Array:
        return jnp.searchsorted(jnp.cumsum(mask), (draws * count(mask)).astype(jnp.int32), side="right")

    return jnp.where(above, among(alive & ~above), among(alive & above))


def _violation(rows: Float[Array, "m capacity"], slack: Float[Array, "m 1"]) -> Float[Array, " capacity"]:
    """A sum of squares. Written out, a short one vectorises over the points."""
    squares = jnp.maximum(rows, slack) ** 2
    return functools.reduce(jnp.add, squares) if len(rows) <= _UNROLLED_ROWS else squares.sum(0)


def _best_partner(polyhedron: Polyhedron, excess: Array, partners: int, ahead: Region, equal: Array | bool) -> Array:
    """Each of `partners` groups of slots puts up its most promising point, and every point tries them all."""
    capacity, tiny = len(excess), tolerance(excess)
    size = -(-capacity // partners)
    rows = _times(ahead.A, polyhedron.points.T) - (jnp.clip(ahead.b, -LIMIT, LIMIT) - _SPARE * ~ahead.equal)[:, None]
    slack = jnp.where(ahead.equal, -jnp.inf, 0)[:, None]
    badness = _violation(rows, slack) + 0.3 * jnp.maximum(excess, -3) + 1
    # An equality needs partners on both sides, so then every other group prefers the upper one.
    wrong_side = (excess > tiny) != (equal & (jnp.arange(capacity) // size % 2 == 1))
    merit = jnp.where(polyhedron.alive, jnp.where(wrong_side, 1e-20, 1) / badness, 0)
    pool = argmax(jnp.pad(merit, (0, size * partners - capacity)).reshape(partners, size)) + size * jnp.arange(partners)
    # Only a choice hangs on the rest, so float32 will do.
    rows, slack = rows.astype(jnp.float32), slack.astype(jnp.float32)

    def try_partner(best: tuple[Array, Array], partner: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        slot, lives, theirs, their_rows = partner
        share = (excess / (excess - theirs)).astype(jnp.float32)
        miss = _violation(rows + share * (their_rows[:, None] - rows), slack)
        better = lives & (theirs * jnp.sign(excess) <= tiny) & (miss < best[0])
        return (jnp.where(better, miss, best[0]), jnp.where(better, slot, best[1])), None

    candidates = pool, pick(polyhedron.alive, pool), pick(excess, pool), pick(rows.T, pool)
    return lax.scan(
        try_partner, (jnp.full(capacity, jnp.inf, jnp.float32), jnp.zeros(capacity, pool.dtype)), candidates
    )[0][1]


def cut(
    polyhedron: Polyhedron,
    a: Float[Array, " n"],
    b: Scalar | float,
    key: PRNGKeyArray,
    partners: int = 1,
    ahead: Region | None = None,
    equal: Bool[Array, ""] | bool = False,
) -> tuple[Polyhedron, Statistics]:
    """Replace each violating point by the place where its chord to a partner crosses `a·x = b`.

    Any partner on the other side keeps the point inside the true polytope. With one partner it is a random
    one; with more, the one whose crossing least violates the rows `ahead`. Points that find none die, and
    stay where they were.
    """
    points, alive = polyhedron
    tiny, excess = tolerance(points), product(points, a) - b
    violates = alive & ((excess > tiny) | ((excess < -tiny) & equal))
    if ahead is None or partners == 1:
        partner = _any_partner(excess, alive, key)
    else:
        partner = _best_partner(polyhedron, excess, min(partners, len(points)), ahead, equal)
    theirs = pick(excess, partner)
    moves = violates & pick(alive, partner) & (theirs * jnp.sign(excess) <= tiny)
    share = jnp.where(moves, jnp.clip(excess / (excess - theirs), 0, 1), 0)
    alive = alive & (moves | ~violates)
    points = points + share[:, None] * (pick(points, partner) - points)
    return Polyhedron(points, alive), Statistics(count(alive), count(moves), count(violates))


def blend(polyhedron: Polyhedron, key: PRNGKeyArray) -> Float[Array, " n"]:
    """A random convex combination of all living points. Two points are not enough to clear every disequation."""
    weights = polyhedron.alive * (0.1 + uniform(key, 2, polyhedron.alive.shape)).astype(polyhedron.points.dtype)
    return product(weights, polyhedron.points) / jnp.maximum(weights.sum(), 0.1)


def run(
    region: Region,
    key: PRNGKeyArray,
    capacity: int,
    partners: int,
    weights: Float[Array, " m"] | float = 1.0,
    high: Bool[Array, "capacity n"] | None = None,
) -> Run:
    """One POLYSA run on a boxed region, cutting with its rows in order, from `high` or else from facing corners."""
    unit, frame = to_unit(region)
    unit = unit._replace(b=jnp.clip(unit.b, -LIMIT, LIMIT))
    m = len(unit.b)

    def next_cut(polyhedron: Polyhedron, index: Array) -> tuple[Polyhedron, Statistics]:
        later = jnp.arange(m) > index
        ahead = unit._replace(b=jnp.where(later, unit.b, LIMIT), equal=unit.equal & later)
        row = unit.A[index], unit.b[index]
        return cut(polyhedron, *row, jax.random.fold_in(key, index), partners, ahead, unit.equal[index])

    box = inset(unit, default_margin(unit.A))
    if high is None:
        high = facing_corners(unit, key, capacity, jnp.asarray(weights, unit.b.dtype))
    polyhedron, statistics = lax.scan(next_cut, create(box.lower, box.upper, high), jnp.arange(m))
    missed = jnp.maximum(product(polyhedron.points, unit.A.T) - unit.b, 0)
    blame = pick(missed, argmax(1 / (1e-9 + missed.sum(1))))
    x = frame.original(blend(polyhedron, key))
    return Run(
        polyhedron.alive.any(), x, blame, statistics, polyhedron._replace(points=frame.original(polyhedron.points))
    )

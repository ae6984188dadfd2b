"""POLYSA's polyhedron: a fixed number of points that all lie in the true polytope."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from polysa_jax.kernels.region import LIMIT, Region, argmax, default_margin, inset, pick, product, to_unit, tolerance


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


def create(lower: Float[Array, " n"], upper: Float[Array, " n"], high: Bool[Array, "capacity n"]) -> Polyhedron:
    """Corners of the box; `high` says which coordinates are at their upper bound."""
    return Polyhedron(jnp.where(high, upper, lower), jnp.ones(len(high), bool))


def facing_corners(
    unit: Region, key: PRNGKeyArray, capacity: int, weights: Float[Array, " m"]
) -> Bool[Array, "capacity n"]:
    """Corners that each do best on a random mix of the rows, in which tight and heavy rows count most."""
    m, n = unit.A.shape
    weights = weights * jnp.clip(0.6 - unit.b, 0, 3)
    draws = jax.random.uniform(key, (capacity, m + n), jnp.float32).astype(unit.A.dtype)
    return product(draws[:, :m] * weights, unit.A) < 0.02 * (weights.mean() + 1e-6) * (draws[:, m:] - 0.5)


def check(polyhedron: Polyhedron, a: Float[Array, " n"], b: Scalar | float) -> Bool[Array, " capacity"]:
    """The living points that satisfy `a·x <= b`."""
    return polyhedron.alive & (product(polyhedron.points, a) <= b)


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

    Any partner on the other side keeps the point inside the true polytope. Of `partners` random ones, the
    one is taken whose crossing least violates the rows `ahead`. If no partner exists, the points die, and
    stay where they were.
    """
    points, alive = polyhedron
    capacity, tiny = len(points), tolerance(points)
    excess = product(points, a) - b
    above, below = alive & (excess > tiny), alive & (excess < -tiny)
    violates = above | (below & equal)
    inside = jnp.where(equal & below.any(), below, alive & ~above)
    # Slots in one list: the points inside first, then those above, whom an equality's lower side pairs with.
    inside_count, above_count = count(inside), count(above)
    place = jnp.where(inside, jnp.cumsum(inside) - 1, jnp.where(above, inside_count + jnp.cumsum(above) - 1, capacity))
    listed = jnp.zeros(capacity, jnp.int32).at[place].set(jnp.arange(capacity, dtype=jnp.int32), mode="drop")
    available = jnp.where(above, inside_count, above_count)
    draws = jax.random.uniform(key, (capacity, partners), jnp.float32)
    candidates = pick(listed, jnp.where(above, 0, inside_count)[:, None] + (draws * available[:, None]).astype(int))
    moves = violates & (available > 0)
    shares = jnp.where(moves[:, None], excess[:, None] / (excess[:, None] - pick(excess, candidates)), 0)
    shares = jnp.clip(shares, 0, 1)
    best = jnp.zeros((capacity, 1), jnp.int32)
    if ahead is not None and partners > 1:
        rows = product(points, ahead.A.T) - jnp.clip(ahead.b, -LIMIT, LIMIT)
        crossing = rows[:, None] + shares[..., None] * (pick(rows, candidates) - rows[:, None])
        missed = jnp.where(ahead.equal, crossing, jnp.maximum(crossing + 0.02, 0))
        best = argmax(1 / (1e-9 + product(missed * missed, jnp.ones_like(ahead.b))))[:, None]
    share, partner = jnp.take_along_axis(shares, best, 1), jnp.take_along_axis(candidates, best, 1)[:, 0]
    points = points + share * (pick(points, partner) - points)
    alive = alive & (moves | ~violates)
    return Polyhedron(points, alive), Statistics(count(alive), count(moves), count(violates))


def blend(polyhedron: Polyhedron, key: PRNGKeyArray) -> Float[Array, " n"]:
    """A random convex combination of all living points. Two points are not enough to clear every disequation."""
    weights = polyhedron.alive * jax.random.uniform(key, polyhedron.alive.shape, polyhedron.points.dtype, 0.1, 1)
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
    create_key, blend_key, cut_key = jax.random.split(key, 3)

    def next_cut(polyhedron: Polyhedron, index: Array) -> tuple[Polyhedron, Statistics]:
        later = jnp.arange(m) > index
        ahead = unit._replace(b=jnp.where(later, unit.b, LIMIT), equal=unit.equal & later)
        row = unit.A[index], unit.b[index]
        return cut(polyhedron, *row, jax.random.fold_in(cut_key, index), partners, ahead, unit.equal[index])

    box = inset(unit, default_margin(unit.A))
    if high is None:
        high = facing_corners(unit, create_key, capacity, jnp.asarray(weights, unit.b.dtype))
    polyhedron, statistics = lax.scan(next_cut, create(box.lower, box.upper, high), jnp.arange(m))
    missed = jnp.maximum(product(polyhedron.points, unit.A.T) - unit.b, 0)
    blame = pick(missed, argmax(1 / (1e-9 + missed.sum(1))))
    x = frame.original(blend(polyhedron, blend_key))
    return Run(
        polyhedron.alive.any(), x, blame, statistics, polyhedron._replace(points=frame.original(polyhedron.points))
    )

"""POLYSA's polyhedron is a fixed number of points that all lie in the true polytope (section 3.1 of its paper).

A run starts from corners of the box, and cuts with one row after another. A point that violates the row slides along
the chord to a surviving partner, until it reaches the row's hyperplane. Both ends satisfy the earlier rows, so the new
point does too. If a cut leaves no point, the run has failed, which proves nothing. Otherwise any convex combination of
the points is a solution.

Examples:
    >>> from polysa_jax.kernels import Region
    >>> A, b = jnp.array([[-1.0, -1.0]]), jnp.array([-1.5])  # x + y >= 1.5
    >>> square = Region(jnp.zeros(2), jnp.ones(2), A, b, equal=jnp.array([False]))
    >>> from polysa_jax.kernels import polyhedron
    >>> run = jax.jit(polyhedron.run, static_argnums=(2, 3))(square, jax.random.key(0), 8, 2)
    >>> print(run.found, run.x.sum() >= 1.5)
    True True
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from polysa_jax.kernels import chords
from polysa_jax.kernels.chords import RowValues, Statistics
from polysa_jax.kernels.region import (
    LIMIT,
    Region,
    argmax,
    box_to_unit,
    default_margin,
    inset,
    matvec,
    pick,
    product,
    total,
    uniform,
    usual_promotion,
)

_REWEIGHTINGS, _RATE = 8, 0.3
"""Before the first cut, the rows that the corners violate gain weight this many times, and at this rate."""
_REWEIGHTING_CORNERS = 64
"""So many corners tell well enough which rows are violated."""
_WRITTEN_OUT_TERMS, _WRITTEN_OUT_POINTS = 32, 32
"""Up to these sizes, a matrix product that is written out is faster than a call to a library."""
_BLEND_STEPS = 1 << 12
"""The weights of a blend are whole numbers up to about this, so that their sum is exact in float32."""
_INDIFFERENCE = 0.02
"""A coordinate on which the mixed rows pull less than this takes a random side, so that the corners differ."""
_ROOMY, _LEAST_WEIGHT, _MOST_WEIGHT = 0.6, 0.02, 3
"""A row starts with more weight the deeper it cuts. One that passes this far from the centre hardly counts."""
_LEAST_BLEND_SHARE = 0.125
"""Every living point has some weight in the blend, which keeps that away from the boundary."""
_CORNER_STREAM, _BLEND_STREAM = 0, 2
"""The corners and the blend draw from these streams of random numbers."""
_TINY = 1e-30
"""This keeps a division finite, in float32 too."""


class Polyhedron(NamedTuple):
    """A `Polyhedron` holds points in an array of fixed size, with a mask of those that are in use.

    Attributes:
        points: One point in each slot. Dead slots hold finite values, so that masked arithmetic makes no NaN.
        alive: Marks the slots that are in use.

    Examples:
        >>> from polysa_jax import kernels
        >>> corners = jnp.array([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]])
        >>> square = kernels.Polyhedron(corners, alive=jnp.ones(4, bool))
        >>> square.points.shape
        (4, 2)
    """

    points: Float[Array, "capacity n"]
    alive: Bool[Array, " capacity"]


class Run(NamedTuple):
    """A `Run` is the outcome of `run`.

    `x` is a candidate solution if `found`, and otherwise the least violating point.
    """

    found: Bool[Array, ""]
    x: Float[Array, " n"]
    blame: Float[Array, " m"]
    """This says how much the best point violated each row when the run ended."""
    statistics: Statistics
    polyhedron: Polyhedron


def count(mask: Bool[Array, " size"]) -> Int[Array, ""]:
    return mask.sum(dtype=jnp.int32)


def times(left: Float[Array, "rows inner"], right: Float[Array, "inner capacity"]) -> Float[Array, "rows capacity"]:
    """Multiply two matrices, of which the right one has a point in each column."""
    if len(right) > _WRITTEN_OUT_TERMS or right.shape[1] > _WRITTEN_OUT_POINTS:
        return product(left, right)
    return total(lax.mul, left.T[:, :, None], right[:, None])


def least(values: Float[Array, " count"]) -> Int[Array, ""]:
    """Return the index of the smallest value. No value may be negative."""
    return argmax(1 / (values + _TINY))


@usual_promotion()
def create(lower: Float[Array, " n"], upper: Float[Array, " n"], high: Bool[Array, "capacity n"]) -> Polyhedron:
    """Make a polyhedron from corners of a box.

    Args:
        lower: The box's lower bounds.
        upper: Its upper bounds.
        high: For each corner, which coordinates are at their upper bound.

    Returns:
        A polyhedron in which all those corners are alive.
    """
    return Polyhedron(jnp.where(high, upper, lower), jnp.ones(len(high), bool))


def facing_corners(
    unit: Region, key: PRNGKeyArray, capacity: int, weights: Float[Array, " m"]
) -> Bool[Array, "capacity n"]:
    """Choose corners that each do best on a random mix of the rows. Rows that the corners violate gain weight."""
    m, n = unit.A.shape
    A, b, draws = unit.A.astype(np.float32), unit.b.astype(np.float32), uniform(key, _CORNER_STREAM, (m + n, capacity))
    few = draws[:, :_REWEIGHTING_CORNERS]

    def corners(weights: Array, draws: Array) -> Array:
        return times(A.T * weights, draws[:m]) < _INDIFFERENCE * (weights.mean() + 1e-6) * (draws[m:] - 0.5)

    def reweighted(_: Array, weights: Array) -> Array:
        sides = jnp.where(corners(weights, few), np.float32(1), -1)
        middle = product(sides, jnp.full_like(few[0], 1 / few.shape[1]))
        return weights * jnp.exp(jnp.clip(_RATE * (product(A, middle) - b), -1, 1) * ~unit.equal)

    start = weights.astype(np.float32) * jnp.where(b < LIMIT, jnp.clip(_ROOMY - b, _LEAST_WEIGHT, _MOST_WEIGHT), 0)
    return corners(lax.fori_loop(0, _REWEIGHTINGS, reweighted, start), draws).T


@usual_promotion()
def check(polyhedron: Polyhedron, a: Float[Array, " n"], b: Scalar | float) -> Bool[Array, " capacity"]:
    """Test all the points against the inequality `a·x <= b`.

    Args:
        polyhedron: The points.
        a: The inequality's coefficients.
        b: Its right-hand side.

    Returns:
        A mask of the living points that satisfy it.

    Examples:
        >>> from polysa_jax import kernels
        >>> corners = jnp.array([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]])
        >>> square = kernels.Polyhedron(corners, alive=jnp.ones(4, bool))
        >>> print(kernels.check(square, jnp.ones(2), 1.5))
        [ True  True  True False]
    """
    return polyhedron.alive & (product(polyhedron.points, a) <= b)


def _rows_at(region: Region, columns: Float[Array, "n capacity"]) -> RowValues:
    return RowValues(product(region.A, columns) - jnp.clip(region.b, -LIMIT, LIMIT)[:, None], region.equal)


@usual_promotion()
def cut(
    polyhedron: Polyhedron,
    a: Float[Array, " n"],
    b: Scalar | float,
    key: PRNGKeyArray,
    partners: int = 1,
    ahead: Region | None = None,
    equal: Bool[Array, ""] | bool = False,
) -> tuple[Polyhedron, Statistics]:
    """Replace each point that violates `a·x <= b` by the place where its chord to a partner crosses `a·x = b`.

    Any partner on the other side keeps the point inside the true polytope. A point that finds none dies, and stays
    where it was.

    Args:
        polyhedron: The points.
        a: The inequality's coefficients.
        b: Its right-hand side.
        key: A JAX key for the choice of partners.
        partners: How many partners each point tries. With 1, or without `ahead`, it takes a random one.
        ahead: The rows that are still to come. A point takes the partner whose crossing violates them least.
        equal: Whether the row is an equality, so that the points on both sides move onto it.

    Returns:
        The new polyhedron, and the numbers of points that are alive, were made and were removed.

    Examples:
        >>> from polysa_jax import kernels
        >>> corners = jnp.array([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]])
        >>> square = kernels.Polyhedron(corners, alive=jnp.ones(4, bool))
        >>> after, counts = jax.jit(kernels.cut)(square, jnp.ones(2), 1.5, jax.random.key(0))
        >>> print(counts.removed, counts.alive, jnp.isclose(after.points[3].sum(), 1.5))
        1 4 True
    """
    columns, row = polyhedron.points.T, RowValues(product(polyhedron.points, a) - b, jnp.asarray(equal))
    rest = None if ahead is None else _rows_at(ahead, columns)
    moves, alive = chords.cut(row, polyhedron.alive, rest, key, 0, partners)
    made = count(moves.share > 0)
    statistics = Statistics(count(alive), made, made + count(polyhedron.alive & ~alive))
    return Polyhedron(chords.slid(columns, moves).T, alive), statistics


@usual_promotion()
def cut_all(polyhedron: Polyhedron, rows: Region, key: PRNGKeyArray, partners: int) -> tuple[Polyhedron, Statistics]:
    """Cut with each row of a region in turn.

    Args:
        polyhedron: The points.
        rows: A unit region, whose right-hand sides lie within `region.LIMIT`.
        key: A JAX key for the choice of partners.
        partners: How many partners each point tries.

    Returns:
        The last polyhedron, and the statistics of every cut.
    """
    cuts = chords.cut_all(_rows_at(rows, columns := polyhedron.points.T), polyhedron.alive, key, partners)
    return Polyhedron(chords.moved(columns, cuts.chords).T, cuts.alive), cuts.statistics


def blend_weights(alive: Bool[Array, " capacity"], key: PRNGKeyArray, dtype: np.dtype) -> Float[Array, " capacity"]:
    """Draw random weights for the living points. They add up to 1, or to 0 if none is alive."""
    # Whole numbers add up without rounding, so their sum is the same in whatever order XLA takes them.
    shares = _LEAST_BLEND_SHARE + uniform(key, _BLEND_STREAM, alive.shape)
    weights = (alive * jnp.floor(_BLEND_STEPS * shares)).astype(dtype)
    return weights / jnp.maximum(weights.sum(), 1)


@usual_promotion()
def blend(polyhedron: Polyhedron, key: PRNGKeyArray) -> Float[Array, " n"]:
    """Take a random convex combination of all living points. Two points are not enough to miss every disequation.

    Args:
        polyhedron: The points.
        key: A JAX key for their weights.

    Returns:
        One point, or zeros if none is alive.
    """
    return product(blend_weights(polyhedron.alive, key, polyhedron.points.dtype), polyhedron.points)


@usual_promotion()
def run(
    region: Region,
    key: PRNGKeyArray,
    capacity: int,
    partners: int,
    weights: Float[Array, " m"] | float = 1.0,
    high: Bool[Array, "capacity n"] | None = None,
) -> Run:
    """Make one POLYSA run, which cuts with the region's rows in order.

    Args:
        region: A region with finite bounds.
        key: A JAX key for all random choices.
        capacity: The number of points.
        partners: How many partners each point tries.
        weights: How much each row counts in the choice of the first corners.
        high: The corners to start from, as for `create`. By default they are corners that nearly satisfy the rows.

    Returns:
        Whether any point survived, a blend of the survivors, and what the cuts did.
    """
    unit, frame = box_to_unit(region)
    box = inset(unit, default_margin(unit.A))
    if high is None:
        high = facing_corners(unit, key, capacity, jnp.asarray(weights))
    corners = create(box.lower, box.upper, high)
    cuts = chords.cut_all(_rows_at(unit, columns := corners.points.T), corners.alive, key, partners)
    found, best = cuts.alive.any(), least(chords.squared_violation(cuts.excess, unit.equal))
    shares = jnp.where(found, blend_weights(cuts.alive, key, columns.dtype), np.arange(len(high)) == best)
    x = frame.original(matvec(columns, chords.origins(shares, cuts.chords)))
    left = Polyhedron(frame.original(chords.moved(columns, cuts.chords).T), cuts.alive)
    return Run(found, x, jnp.maximum(pick(cuts.excess, best, 1), 0), cuts.statistics, left)

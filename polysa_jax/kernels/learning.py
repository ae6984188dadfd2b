"""This module makes POLYSA runs that learn from the ones before.

The papers restart from other corners of the whole box, which seldom helps with a thin region. Here a run starts from
points around the best point so far, as far out as that point is from satisfying the rows. It then cuts with every
row, as any run does, and only a blend of the points that survive is a solution. A run that fails leaves a better
point to start around, and the rows' violations there build up into multipliers. Those steer the next start, and they
prove that there is no solution once their sum of the rows misses the box.

With disjunctions, each run takes the atom of each row that is nearest to the best point. When the multipliers refute
a selection, its atoms are penalised, as in guided local search, so that the point moves on to other atoms.

All regions here are unit regions, as `to_unit` makes them. The constants were chosen by the misses on families from
15 × 10 to 50 × 50; halving or doubling one of them changes those little.

A run measures its points from the best point, in units of that point's violation. So float32 resolves any thin region.

Examples:
    >>> from polysa_jax.kernels import Region
    >>> A, b = jnp.array([[-1.0, -1.0]]), jnp.array([-1.5])  # x + y >= 1.5
    >>> square = Region(jnp.zeros(2), jnp.ones(2), A, b, equal=jnp.array([False]))
    >>> from polysa_jax.kernels import learning, region
    >>> unit, memory = region.to_unit(square)[0], learning.Memory.at(jnp.zeros(2), rows=1)
    >>> run = jax.jit(learning.run, static_argnums=(4, 5))
    >>> print(run(unit, memory, jnp.arange(1), jax.random.key(0), 8, 2).found)
    True
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from polysa_jax.kernels import chords
from polysa_jax.kernels.chords import RowValues, Statistics, squared_violation_between, violations
from polysa_jax.kernels.polyhedron import blend_weights, least, times
from polysa_jax.kernels.region import (
    LIMIT,
    Region,
    default_margin,
    matvec,
    pick,
    product,
    total,
    uniform,
    usual_promotion,
)

_NEAREST_START, _FARTHEST_START = 0.8, 24.0
"""The starts lie between these distances from the best point, in radii. Rows that meet at a narrow angle put the region
many times farther away than the violation says."""
_FASTEST_SHRINKING = 0.25
"""A run keeps at least this share of the last radius, so that a feasible best point leaves no radius of zero."""
_AIM = 2.2
"""The points aim this many radii inside the rows, shared among them, since a run needs some on the right side."""
_PULL = 4.0
"""The multipliers tighten the rows by this many radii, so that the point does not give up what it has gained."""
_MULTIPLIER_MEMORY = 0.8
"""This share of the multipliers carries over to the next run."""
_ANCHOR_RATE = 0.3
"""In each run, the anchor moves this share of the way to the best point."""
_BLENDING_STEPS = 8
"""More steps than this find no better blend of one run's points."""
_PENALTY, _PENALTY_MEMORY = 0.3, 0.9
"""The atoms of a refuted selection seem farther away by the penalty, and the given share of it is left after a run."""
_PAST_THE_TIE, _SLIGHTEST_BLAME = 1.01, 1e-3
"""A penalty goes just past the tie between two atoms. A row with a multiplier below `_SLIGHTEST_BLAME` plays no real
part in a refutation, so another atom there would not help."""
_PROJECTIONS, _REBOUND = 24, 0.9
"""A start is projected this many times onto the equalities and the box. A bound throws it back by this share of its
excess."""
_INDEPENDENT = 1e-4
"""An equality that adds less than this to the ones before is taken to follow from them."""
_TINY = 1e-30
"""This keeps a division finite, in float32 too."""
_START_STREAM = 3
"""The starts draw from this stream of random numbers. The cuts and the blend use those below it."""


class Memory(NamedTuple):
    """A `Memory` holds what the failed runs on one problem hand to the next run."""

    best: Float[Array, " n"]
    move: Float[Array, " n"]
    """This is the step from the previous best point to the present one."""
    anchor: Float[Array, " n"]
    """The anchor trails the best point, and so shows the direction of a long, narrow valley."""
    radius: Float[Array, ""]
    multipliers: Float[Array, " k"]
    """The vector of multipliers has length 1, or is all zero."""

    @classmethod
    def at(cls, point: Float[Array, " n"], rows: int) -> Memory:
        """Make the memory for a first run, which starts around `point`."""
        return cls(point, jnp.zeros_like(point), point, jnp.zeros((), point.dtype), jnp.zeros(rows, point.dtype))


class LearningRun(NamedTuple):
    """A `LearningRun` is the outcome of `run`. `x` is the new best point, and a candidate solution if `found`.

    The memory's multipliers are a candidate proof if `refuted`.
    """

    found: Bool[Array, ""]
    refuted: Bool[Array, ""]
    x: Float[Array, " n"]
    memory: Memory
    statistics: Statistics


Run = LearningRun
"""`Run` is another name for `LearningRun`, the outcome of `run`."""


def _length(vectors: Float[Array, "size ..."]) -> Float[Array, "..."]:
    return jnp.sqrt(total(lax.square, vectors) if vectors.ndim > 1 else (vectors * vectors).sum())


def _direction(vectors: Float[Array, "size ..."]) -> Float[Array, "size ..."]:
    return vectors / (_length(vectors) + _TINY)


def _starts(
    near: Region, pull: Float[Array, " k"], moves: Float[Array, "2 n"], key: PRNGKeyArray, capacity: int
) -> Float[Array, "n capacity"]:
    """Return starting points in the box around 0.

    Each goes on along an earlier move, and against a random mix of the violated rows.

    The first is 0 itself, so that a best point which satisfies the rows is not lost.
    """
    k, slots = len(near.b), np.arange(capacity)
    draws = uniform(key, _START_STREAM, (k + 3, capacity))
    noise, (onward, aim, spread) = 2 * draws[:k] - 1, draws[k:]
    # An equality has no inside. It needs points on both of its sides.
    inward = 2 * _AIM / k**0.5 * aim * jnp.where(near.equal[:, None], jnp.flip(noise, 1), 1)
    mixes = violations((pull - near.b)[:, None] + inward, near.equal) * (1 + spread * noise)
    lower, upper, away = near.lower[:, None], near.upper[:, None], -times(near.A.T, mixes)
    away = jnp.where(jnp.where(away > 0, upper > 0, lower < 0), away, 0)
    distance = np.geomspace(_NEAREST_START, _FARTHEST_START, capacity, endpoint=False, dtype=np.float32)
    points = onward * jnp.where(slots % 2 == 0, moves[0, :, None], moves[1, :, None]) + distance * _direction(away)
    return jnp.where(slots > 0, jnp.clip(points, lower, upper), 0)


def _plane(near: Region, count: Array | int) -> tuple[Float[Array, "k n"], Float[Array, " k"]]:
    """Orthonormalise the equalities by Gram–Schmidt, and return their rows and limits. The other rows are zero."""
    places = jnp.argsort(~near.equal, stable=True)

    def add(number: Array, plane: Array) -> Array:
        row = jnp.append(pick(near.A, places[number]), pick(near.b, places[number]))
        for _ in range(2):  # the second pass removes the first one's rounding errors
            row = row - product(product(plane[:, :-1], row[:-1]), plane)
        length = _length(row[:-1])
        return plane.at[number].set(
            jnp.where((length > _INDEPENDENT) & pick(near.equal, places[number]), row / length, 0)
        )

    blank = jnp.zeros((len(near.b), len(near.lower) + 1), near.A.dtype)
    plane = lax.fori_loop(0, count, add, blank)
    return plane[:, :-1], plane[:, -1]


def _onto_equalities(near: Region, starts: Float[Array, "n capacity"], most: int | None) -> Float[Array, "n capacity"]:
    """Move most points toward where the equalities meet the box. Cuts by many equalities would leave none of them.

    The points that stay off the equalities let the multipliers say why there is no solution.
    """
    count = near.equal.sum(dtype=np.int32) if most is None else most
    (rows, limits), slots = _plane(near, count), np.arange(starts.shape[1])
    lower, upper = near.lower[:, None], near.upper[:, None]

    def projected(points: Array) -> Array:
        return points - product(rows.T, product(rows, points) - limits[:, None])

    def alternate(_: Array, points: Array) -> Array:
        outside = projected(points)
        inside = jnp.clip(outside, lower, upper)
        # Going past the bound ends the zigzag between the two in finitely many steps, where there is room.
        return jnp.clip(inside + jnp.where(slots % 4 == 1, 0, _REBOUND) * (inside - outside), lower, upper)

    moved = lax.fori_loop(0, _PROJECTIONS * (count > 0), alternate, starts)
    return jnp.where((slots % 4 > 0) & near.equal.any(), moved, starts)


def _best_blend(rows: RowValues) -> Float[Array, " count"]:
    """Return the weights of a blend that violates the rows little, found by moving along the best chord repeatedly."""
    excess, equal = rows

    def along_best_chord(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, own = state
        changes, violated = excess - own[:, None], violations(own, equal)[:, None]
        shares = -total(lax.mul, violated, changes) / (total(lax.square, jnp.where(violated != 0, changes, 0)) + _TINY)
        # The first step goes all the way, and so starts the blend at the best single point.
        shares = jnp.clip(shares, (step == 0).astype(own.dtype), 1)
        chord = least(squared_violation_between(own[:, None], excess, shares, equal))
        share = pick(shares, chord)
        return weights + share * ((np.arange(len(weights)) == chord) - weights), own + share * pick(changes, chord, 1)

    blank = jnp.zeros_like(excess[0]), jnp.zeros_like(excess[:, 0])
    return lax.fori_loop(0, 1 + _BLENDING_STEPS, along_best_chord, blank)[0]


def _refute(unit: Region, multipliers: Float[Array, "sums k"]) -> Bool[Array, " sums"]:
    """Say whether each sum of the rows misses the box, by enough for a check to agree."""
    reach = (abs(matvec(unit.A.T, multipliers[:, None])) * unit.upper).sum(-1)
    return -reach - (multipliers * unit.b).sum(-1) > default_margin(unit.A)


@usual_promotion()
def run(
    unit: Region,
    memory: Memory,
    order: Int[Array, " k"],
    key: PRNGKeyArray,
    capacity: int,
    partners: int,
    most_equalities: int | None = None,
) -> LearningRun:
    """Make one run from around the best point so far.

    The points are float32, and measured from the best point in radii. So they are as precise as the region's own type.

    Args:
        unit: A unit region with finite bounds.
        memory: What the last run returned, or `Memory.at(point, rows)` for the first.
        order: The order in which the rows cut.
        key: A JAX key for all random choices.
        capacity: The number of points.
        partners: How many partners each point tries.
        most_equalities: A bound on the number of equalities, which gives every loop a fixed length. With 0, less code
            is compiled. By default, they are counted as the run goes.

    Returns:
        A candidate solution or a candidate proof, if there is one, and the memory for the next run.
    """
    unit = unit._replace(b=jnp.clip(unit.b, -LIMIT, LIMIT))
    centre, k = jnp.clip(memory.best, unit.lower, unit.upper), len(unit.b)
    room = unit.b - matvec(unit.A, centre)
    radius = jnp.maximum(_length(violations(-room, unit.equal)), _FASTEST_SHRINKING * memory.radius)
    radius += default_margin(unit.A)

    def in_radii(lengths: Array) -> Array:
        return jnp.clip(lengths / radius, -LIMIT, LIMIT).astype(jnp.float32)

    matrix, multipliers = unit.A.astype(jnp.float32), violations(memory.multipliers, unit.equal)
    near = Region(in_radii(unit.lower - centre), in_radii(unit.upper - centre), matrix, in_radii(room), unit.equal)
    pull = _PULL * multipliers.astype(jnp.float32)
    starts = _starts(near, pull, in_radii(jnp.stack([2 * memory.move, centre - memory.anchor])), key, capacity)
    starts = starts if most_equalities == 0 else _onto_equalities(near, starts, most_equalities)
    rows = RowValues(pick(product(matrix, starts) - near.b[:, None], order), pick(near.equal, order))
    cuts = chords.cut_all(rows, jnp.ones(capacity, bool), key, partners)
    found, blend = cuts.alive.any(), blend_weights(cuts.alive, key, starts.dtype)

    # The cuts favour the first rows, so the points from before them have a say in where the next run starts.
    tightening = pull + jnp.where(near.equal, 0, np.float32(_AIM / k**0.5))
    candidates = jnp.concatenate([cuts.excess, rows.excess], axis=1) + pick(tightening, order)[:, None]
    after, before = jnp.split(_best_blend(RowValues(candidates, rows.equal)), 2)
    offset = matvec(starts, chords.origins(jnp.where(found, blend, after), cuts.chords) + jnp.where(found, 0, before))
    latest = _direction(violations(matvec(matrix, offset) - near.b + tightening, near.equal)).astype(centre.dtype)
    multipliers = _direction(_MULTIPLIER_MEMORY * multipliers + (1 - _MULTIPLIER_MEMORY) * latest)
    refuted = _refute(unit, jnp.stack([latest, multipliers]))
    best = jnp.clip(centre + radius * offset.astype(centre.dtype), unit.lower, unit.upper)
    anchor = memory.anchor + _ANCHOR_RATE * (centre - memory.anchor)
    memory = Memory(best, best - centre, anchor, radius, jnp.where(refuted[0], latest, multipliers))
    return LearningRun(found, refuted[0] | refuted[1], best, memory, cuts.statistics)


def _distances(unit: Region, point: Float[Array, " n"], penalties: Float[Array, "k t"]) -> Float[Array, "k t"]:
    excess = matvec(unit.A, point) - jnp.clip(unit.b, -LIMIT, LIMIT)
    return jnp.where(unit.equal, abs(excess), excess).reshape(penalties.shape) + penalties


@usual_promotion()
def nearest_atoms(unit: Region, point: Float[Array, " n"], penalties: Float[Array, "k t"]) -> Int[Array, " k"]:
    """Select from each clause the atom that a point comes nearest to satisfying.

    Args:
        unit: A unit region, in which every t rows form a clause.
        point: The point.
        penalties: An amount to add to each atom's violation.

    Returns:
        The position of the selected atom in each clause.
    """
    return _distances(unit, point, penalties).argmin(1).astype(jnp.int32)


@usual_promotion()
def penalised(
    unit: Region, penalties: Float[Array, "k t"], atoms: Int[Array, " k"], run: LearningRun
) -> tuple[Float[Array, "k t"], Memory]:
    """Turn a refutation's multipliers into penalties that are large enough for some clause to take another atom.

    Args:
        unit: A unit region, in which every t rows form a clause.
        penalties: The penalties so far.
        atoms: The selection on which the run was made.
        run: Its outcome.

    Returns:
        The penalties and the memory for the next run.
    """
    penalties, chosen = _PENALTY_MEMORY * penalties, atoms[:, None] == jnp.arange(penalties.shape[1])
    distances, blame = _distances(unit, run.memory.best, penalties), abs(run.memory.multipliers)
    lead = jnp.where(chosen, jnp.inf, distances).min(1) - jnp.where(chosen, distances, 0).sum(1)
    enough = _PAST_THE_TIE * jnp.where(blame > _SLIGHTEST_BLAME, lead / blame, jnp.inf).min()
    rate = jnp.where(enough < LIMIT, jnp.maximum(_PENALTY, enough), _PENALTY)
    penalties += jnp.where(run.refuted & chosen, rate * blame[:, None], 0).astype(penalties.dtype)
    return penalties, run.memory._replace(multipliers=jnp.where(run.refuted, 0, run.memory.multipliers))

"""The walk: one vertex and its edge directions, moved by a bounded dual simplex until every row holds.

Variables 0 to n-1 are the coordinates and n to n+m-1 the rows' values. n of them are tight, and fix the
vertex; the tableau gives the m loose ones in terms of those.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from polysa_jax.kernels.region import (
    Frame,
    Region,
    argmax,
    default_margin,
    inset,
    jitter,
    pick,
    product,
    rescaled,
    to_unit,
)
from polysa_jax.kernels.region import tolerance as noise

RUNNING, FEASIBLE, DEAD_END = 0, 1, 2


class Side(NamedTuple):
    """The loose variables, or the tight ones. One array holds them, so that an exchange is one operation."""

    table: Float[Array, "4 size"]

    @classmethod
    def of(cls, number: Array, value: Array, low: Array, high: Array) -> Side:
        return cls(jnp.stack([number.astype(value.dtype), value, low, high]))

    @property
    def number(self) -> Int[Array, " size"]:
        return self.table[0].astype(jnp.int32)

    @property
    def value(self) -> Float[Array, " size"]:
        return self.table[1]

    @property
    def low(self) -> Float[Array, " size"]:
        return self.table[2]

    @property
    def high(self) -> Float[Array, " size"]:
        return self.table[3]


class Walk(NamedTuple):
    tableau: Float[Array, "m n"]
    loose: Side
    tight: Side
    cost: Float[Array, " n"]
    """Reduced costs. Their signs stay optimal and the objective only rises, so no vertex comes back."""
    status: Int[Array, ""]
    worst: Int[Array, ""]
    """The loose variable that the last step tried to repair."""


class Evidence(NamedTuple):
    status: Int[Array, ""]
    x: Float[Array, " n"]
    y: Float[Array, " m"]
    """Farkas multipliers at a dead end; otherwise the objective's dual multipliers."""
    tight: Int[Array, " n"]
    """The tight variables; `~number` for a coordinate that is not at its upper bound."""


def init(region: Region, objective: Float[Array, " n"], horizon: Scalar | float = jnp.inf) -> Walk:
    """Start at the corner of a unit region that minimises the objective.

    Where it falls along an unbounded variable, that variable is cut off at a finite `horizon`; with none,
    that part of the objective is dropped, which is all that feasibility needs.
    """
    m, n = region.A.shape
    low = jnp.where(jnp.isinf(region.lower) & (objective > 0), -horizon, region.lower)
    high = jnp.where(jnp.isinf(region.upper) & (objective < 0), horizon, region.upper)
    corner = jnp.where(objective > 0, low, high)
    reachable = jnp.isfinite(corner)
    x = jnp.where(reachable, corner, jnp.clip(0, low, high))
    numbers = jnp.arange(n + m, dtype=jnp.int32)
    loose = Side.of(numbers[n:], product(region.A, x), jnp.where(region.equal, region.b, -jnp.inf), region.b)
    cost = jnp.where(reachable, objective, 0)
    return Walk(region.A, loose, Side.of(numbers[:n], x, low, high), cost, jnp.int32(RUNNING), jnp.int32(0))


def step(walk: Walk) -> Walk:
    """Make the most violated variable tight. A walk that has ended stays as it is."""
    tableau, loose, tight, cost, _, _ = walk
    (m, n), tiny = tableau.shape, noise(tableau)
    gaps = jnp.clip(loose.value, loose.low, loose.high) - loose.value
    # Steepest edge halves the steps on large problems; on small ones it costs more than it saves.
    steepness = lax.rsqrt(jnp.einsum("ij,ij->i", tableau, tableau, precision="highest") + 1e-6) if m * n > 256 else 1
    worst = argmax(jnp.where(jnp.abs(gaps) > tiny, jnp.abs(gaps) * steepness, 0))
    gap, row = pick(gaps, worst), pick(tableau, worst)
    helps = jnp.where(row * gap > 0, tight.value < tight.high, tight.value > tight.low) & (jnp.abs(row) > 10 * tiny)
    edge = argmax(jnp.where(helps, jnp.abs(row) / (jnp.abs(cost) + tiny / 100), 0))
    slope = pick(jnp.where(helps, row, 0), edge)
    status = jnp.where(jnp.abs(gap) > tiny, jnp.where(slope == 0, DEAD_END, RUNNING), FEASIBLE).astype(jnp.int32)

    moving = status == RUNNING
    leaves, enters = (jnp.arange(m) == worst) & moving, (jnp.arange(n) == edge) & moving
    inverse, column = jnp.where(moving, 1 / slope, 0), pick(tableau, edge, 1)
    shift, length = (row - enters) * inverse, jnp.where(moving, gap * inverse, 0)
    tableau = tableau - (column + leaves)[:, None] * shift  # the whole exchange is one rank-one update
    cost = cost - pick(cost, edge) * shift
    is_value = (jnp.arange(4) == 1)[:, None]
    entering, leaving = pick(tight.table, edge, 1)[:, None], pick(loose.table, worst, 1)[:, None]
    leaving = jnp.where(is_value, jnp.where(gap > 0, leaving[2], leaving[3]), leaving)
    moved = jnp.where(is_value, jnp.where(leaves, 1, column) * length, 0)
    loose, tight = Side(jnp.where(leaves, entering, loose.table) + moved), Side(jnp.where(enters, leaving, tight.table))
    return Walk(tableau, loose, tight, cost, status, worst)


def advance(walk: Walk, steps: Int[Array, ""] | int) -> Walk:
    """Step until the walk ends, at most `steps` times.

    It takes a leading axis of walks too, which is faster than `vmap`: an ended walk needs no masking.
    """
    stepped = jax.vmap(step) if walk.status.ndim else step

    def unfinished(state: tuple[Array, Walk]) -> Array:
        return (state[0] < steps) & (state[1].status == RUNNING).any()

    return lax.while_loop(unfinished, lambda state: (state[0] + 1, stepped(state[1])), (jnp.int32(0), walk))[1]


def by_number(walk: Walk, loose: Array, tight: Array) -> Array:
    """Values of the two sides, put in the order of their variables."""
    numbers = jnp.concatenate([walk.loose.number, walk.tight.number])
    values = jnp.concatenate([loose, tight])
    return jnp.zeros_like(values).at[numbers].set(values, unique_indices=True, mode="promise_in_bounds")


def blocking(walk: Walk) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    """At a dead end, the Farkas multipliers of the worst loose variable and of the tight ones."""
    sign = jnp.where(pick(walk.loose.value > walk.loose.high, walk.worst), 1, -1).astype(walk.cost.dtype)
    return sign, -sign * pick(walk.tableau, walk.worst)


def evidence(walk: Walk, frame: Frame, equal: Array) -> Evidence:
    m, n = walk.tableau.shape
    dead = walk.status == DEAD_END
    sign, weights = blocking(walk)
    y = by_number(walk, jnp.where(dead & (jnp.arange(m) == walk.worst), sign, 0), jnp.where(dead, weights, -walk.cost))
    x = by_number(walk, walk.loose.value, walk.tight.value)[:n]
    tight = jnp.where(walk.tight.value < walk.tight.high, ~walk.tight.number, walk.tight.number)
    return Evidence(walk.status, frame.original(x), jnp.where(equal, y[n:], jnp.maximum(y[n:], 0)) / frame.norm, tight)


def start(
    region: Region,
    objective: Float[Array, " n"],
    margin: Scalar | float,
    horizon: Scalar | float = jnp.inf,
    lean: Scalar | float = 1.0,
) -> tuple[Walk, Frame]:
    """A walk on the region inset by `margin`. The uneven inset and a nudged objective rule out ties."""
    unit, frame = to_unit(region)
    pull = product(jnp.clip(0.1 - unit.b, 0.02, 10) * jnp.isfinite(unit.b), unit.A)
    goal = objective * frame.scale
    size = jnp.abs(goal).max()
    # The rows' own pull decides whatever the objective leaves open.
    nudge = jnp.where(size > 0, 10 * noise(goal), 1) * (pull + jitter(len(goal), goal, 1e-3))
    goal = goal / jnp.where(size > 0, size, 1) + jnp.where(
        jnp.isfinite(unit.upper - unit.lower) | (size == 0), nudge, 0
    )
    # Tilting the rows makes multipliers push strictly against a one-sided bound, where the checker can see it.
    # It also loosens them far from that bound. A `lean` of -1 tightens them there, which suits points instead.
    side = jnp.isfinite(unit.lower).astype(goal.dtype) - jnp.isfinite(unit.upper)
    tilted = unit.A - jnp.where(unit.equal, 0, lean * jnp.maximum(margin, 0) / 1000)[:, None] * side
    return init(inset(unit._replace(A=tilted), margin), goal, horizon), frame


def step_limit(m: int, n: int) -> int:
    return 10 * (m + n) + 50


def solve(region: Region, objective: Float[Array, " n"] | None = None) -> Evidence:
    """Walk to a point of the region, the objective's minimum if it is bounded there, or to a dead end."""
    goal = jnp.zeros_like(region.lower) if objective is None else objective
    walk, frame = start(region, goal, default_margin(region.A))
    return evidence(advance(walk, step_limit(*region.A.shape)), frame, region.equal)


def resume(walk: Walk, frame: Frame, region: Region, fresh: Bool[Array, " m"]) -> tuple[Walk, Frame]:
    """Go on from the same vertex after rows were dropped (`b = inf`), or written to `fresh` slots that are loose."""
    n = walk.tableau.shape[1]
    unit, frame = rescaled(region, frame.centre, frame.scale)
    unit = inset(unit, default_margin(unit.A))
    slots = walk.loose.number - n
    rows, rewritten = pick(unit.A, slots), (slots >= 0) & pick(fresh, slots)
    on_loose, on_tight = (jnp.where(s.number < n, pick(rows, s.number, 1), 0) for s in (walk.loose, walk.tight))
    tableau = jnp.where(rewritten[:, None], product(on_loose, walk.tableau) + on_tight, walk.tableau)
    low = jnp.append(unit.lower, jnp.where(unit.equal, unit.b, -jnp.inf))
    high = jnp.append(unit.upper, unit.b)
    loose, tight = (
        Side.of(side.number, value, pick(low, side.number), pick(high, side.number))
        for side, value in ((walk.loose, product(tableau, walk.tight.value)), (walk.tight, walk.tight.value))
    )
    facing = (tight.value <= tight.low).astype(low.dtype) - (tight.value >= tight.high)
    return Walk(tableau, loose, tight, facing * jitter(n, low), jnp.int32(RUNNING), walk.worst), frame

"""This module is the dual simplex method, with bounds and steepest-edge pricing.

It stands on a vertex that minimises some cost but may violate rows. Each step makes the most violated row active, and
gives up the active constraint that raises the cost least. It ends at a solution, or at a row that no edge can repair.
The coefficients of that row are then Farkas multipliers, which prove that there is no solution.

Variables 0 to n-1 are the coordinates, and n to n+m-1 are the rows' values. The n *nonbasic* ones fix the
vertex, and the tableau gives the m *basic* ones in terms of those.

Examples:
    >>> from polysa_jax.kernels import Region
    >>> A, b = jnp.array([[-1.0, -1.0]]), jnp.array([-1.5])  # x + y >= 1.5
    >>> square = Region(jnp.zeros(2), jnp.ones(2), A, b, equal=jnp.array([False]))
    >>> from polysa_jax.kernels import walk
    >>> found = jax.jit(walk.solve)(square, jnp.array([1.0, 2.0]))
    >>> print(found.status == walk.FEASIBLE, found.x.round(2))
    True [1.  0.5]
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from polysa_jax.kernels.pivot import Pivot
from polysa_jax.kernels.region import (
    Frame,
    Region,
    argmax,
    default_margin,
    inset,
    jitter,
    least_pivot,
    pick,
    product,
    rescaled,
    to_unit,
    usual_promotion,
)
from polysa_jax.kernels.region import tolerance as noise

RUNNING, FEASIBLE, DEAD_END, UNBOUNDED, STALLED = range(5)
"""A search has one of these statuses. Only the primal simplex of `descent` sets the last two."""
_SHALLOW = 4
"""A bound is perturbed by up to two margins, and a dead end within twice that may be due to the perturbation."""
LEAST_COST = 1e-2
"""This share of the noise keeps a ratio finite where a cost or a distance is zero, and leaves all other ratios in their
order."""
_LEAST_WEIGHT, _LEAST_SCORE = 1e-6, 1e-30
"""These keep a steepest-edge score finite, and above zero in float32."""
_CLEAR_OF_CENTRE, _LEAST_PULL, _MOST_PULL = 0.1, 0.02, 10
"""A row pulls on the start the harder the deeper it cuts. One that clears the centre by this much hardly counts."""
TIE_BREAKER = 1e-3
"""This is small beside the rows' pull, but enough to make all costs differ."""
_NUDGE = 10
"""An objective is changed by this many times the noise, to rule out ties."""
_TILT_DISTANCE = 1000
"""A row is tilted so little that it moves by one margin over this distance."""
_STEPS_PER_VARIABLE, _SPARE_STEPS = 10, 50
"""A search takes about one step for each variable, so one that takes this many is cycling."""

_NUMBER, _VALUE, _LOW, _HIGH, _WEIGHT, _MARGIN = range(6)


class Variables(NamedTuple):
    """`Variables` holds the basic variables, the nonbasic ones, or just one.

    One array holds them, so an exchange is one operation.
    """

    table: Float[Array, "6 ..."]

    @classmethod
    def of(cls, number: Array, value: Array, low: Array, high: Array, weight: Array | None = None) -> Variables:
        """Make variables with a margin of 0, which never give up their bound perturbation."""
        weight = jnp.ones_like(value) if weight is None else weight
        return cls(jnp.stack([number.astype(value.dtype), value, low, high, weight, jnp.zeros_like(value)]))

    @property
    def number(self) -> Int[Array, " *size"]:
        return self.table[_NUMBER].astype(jnp.int32)

    @property
    def value(self) -> Float[Array, " *size"]:
        return self.table[_VALUE]

    @property
    def low(self) -> Float[Array, " *size"]:
        return self.table[_LOW]

    @property
    def high(self) -> Float[Array, " *size"]:
        return self.table[_HIGH]

    @property
    def weight(self) -> Float[Array, " *size"]:
        """Return the squared length of each variable's row or column of the tableau, for steepest-edge pricing."""
        return self.table[_WEIGHT]

    @property
    def margin(self) -> Float[Array, " *size"]:
        """Return the bound perturbation that each variable may give up where the region proves flat, or 0 if none."""
        return self.table[_MARGIN]

    def at(self, place: Int[Array, ""]) -> Variables:
        """Return the variable in this place."""
        return Variables(pick(self.table, place, 1))

    def having(self, **fields: Array | float) -> Variables:
        """Return a copy with other values for the named fields."""
        places = {"value": _VALUE, "low": _LOW, "high": _HIGH, "weight": _WEIGHT, "margin": _MARGIN}
        table, field = self.table, lax.broadcasted_iota(jnp.int32, self.table.shape, 0)
        for name, values in fields.items():
            table = jnp.where(field == places[name], values, table)
        return Variables(table)

    def holding(self, place: Int[Array, ""], variable: Variables) -> Variables:
        """Return a copy that has `variable` in this place."""
        return Variables(jnp.where(jnp.arange(self.table.shape[1]) == place, variable.table[:, None], self.table))


class SimplexState(NamedTuple):
    tableau: Float[Array, "m n"]
    basic: Variables
    nonbasic: Variables
    cost: Float[Array, " n"]
    """These are the reduced costs. Their signs stay optimal and the objective only rises, so no vertex comes back."""
    status: Int[Array, ""]
    worst: Int[Array, ""]
    """This is the place of the basic variable that the last step tried to repair."""


class Evidence(NamedTuple):
    """`Evidence` says where the simplex ended.

    `status` is `RUNNING`, `FEASIBLE` or `DEAD_END`, and `x` is its vertex.
    """

    status: Int[Array, ""]
    x: Float[Array, " n"]
    y: Float[Array, " m"]
    """These are Farkas multipliers at a dead end, and otherwise the dual values."""
    tight: Int[Array, " n"]
    """This lists the nonbasic variables. A coordinate that is not at its upper bound appears as `~number`."""


def init(region: Region, objective: Float[Array, " n"], horizon: Scalar | float = jnp.inf) -> SimplexState:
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
    row_low = jnp.where(region.equal, region.b, -jnp.inf)
    basic = Variables.of(numbers[n:], product(region.A, x), row_low, region.b, squared_lengths(region.A))
    cost = jnp.where(reachable, objective, 0)
    return SimplexState(
        region.A, basic, Variables.of(numbers[:n], x, low, high), cost, jnp.int32(RUNNING), jnp.int32(0)
    )


def squared_lengths(rows: Float[Array, "m n"]) -> Float[Array, " m"]:
    return product(rows * rows, jnp.ones(rows.shape[1], rows.dtype))


def steepest(slopes: Float[Array, " size"], side: Variables) -> Int[Array, ""]:
    """Return the index at which the slope is largest for the length of its edge.

    Float32 is enough to choose, and compares faster.
    """
    scores = (slopes * slopes / (jnp.abs(side.weight) + _LEAST_WEIGHT)).astype(jnp.float32)
    return argmax(jnp.where(jnp.abs(slopes) > noise(slopes), scores + _LEAST_SCORE, 0))


def is_shallow(depth: Scalar, margin: Scalar | float, weight: Scalar, terms: int) -> Bool[Array, ""]:
    """Say whether moving `terms` variables by their margins could account for a violation of this depth."""
    return depth * depth < (_SHALLOW * margin) ** 2 * terms * (1 + jnp.abs(weight))


def reweighted(weight: Array, rows: Float[Array, "size width"], factors: Array, taken: Array) -> Array:
    """Update the squared lengths of `rows`, which have just had `factors` times `taken` subtracted."""
    return weight - factors * (2 * product(rows, taken) + factors * product(taken, taken))


@usual_promotion()
def step(walk: SimplexState) -> SimplexState:
    """Make the most violated variable nonbasic.

    Args:
        walk: The state of the simplex.

    Returns:
        The next state. One that has ended stays as it is.
    """
    tableau, basic, nonbasic, cost, _, _ = walk
    (m, n), tiny = tableau.shape, noise(tableau)
    worst = steepest(jnp.clip(basic.value, basic.low, basic.high) - basic.value, basic)
    leaving, row = basic.at(worst), pick(tableau, worst)
    end = jnp.clip(leaving.value, leaving.low, leaving.high)
    gap, counts = end - leaving.value, jnp.abs(row) > least_pivot(row)
    helps = jnp.where(row * gap > 0, nonbasic.value < nonbasic.high, nonbasic.value > nonbasic.low)
    # Where no edge helps, this finds a variable in the way that keeps its perturbation, if there is one.
    ratios = jnp.where(helps, jnp.abs(row) / (jnp.abs(cost) + tiny * LEAST_COST), (nonbasic.margin == 0) * _LEAST_SCORE)
    edge = argmax(jnp.where(counts, ratios, 0))
    entering, slope = nonbasic.at(edge), pick(row, edge)
    violated, counts = jnp.abs(gap) > tiny, jnp.abs(slope) > least_pivot(slope)
    has_room = jnp.where(slope * gap > 0, entering.value < entering.high, entering.value > entering.low)
    pivots = violated & counts & has_room
    gives_way = violated & ~(counts & (entering.margin == 0)) & is_shallow(gap, leaving.margin, leaving.weight, n)
    status = jnp.where(violated, jnp.where(pivots | gives_way, RUNNING, DEAD_END), FEASIBLE).astype(jnp.int32)

    pivot = Pivot.at(tableau, worst, edge, pivots)
    tableau, length = pivot.applied(tableau), jnp.where(pivots, gap / slope, 0)
    eased = jnp.where(gives_way, leaving.value, end)
    staying = leaving.having(low=jnp.minimum(leaving.low, eased), high=jnp.maximum(leaving.high, eased))
    now_basic = Variables(jnp.where(pivots, entering.table, staying.table))
    now_nonbasic = Variables(jnp.where(pivots, leaving.having(value=end).table, entering.table))
    value = jnp.where(jnp.arange(m) == worst, now_basic.value + length, basic.value + pivot.column * length)
    weight = reweighted(basic.weight, tableau, pivot.column, pivot.row)
    basic = basic.holding(worst, now_basic).having(value=value, weight=weight)
    # With no other change to fuse it with, a scatter is faster than `holding`.
    nonbasic = Variables(nonbasic.table.at[:, edge].set(now_nonbasic.table, mode="clip"))
    return SimplexState(tableau, basic, nonbasic, cost - pick(cost, edge) * pivot.row, status, worst)


def repeated(
    one_step: Callable[[SimplexState], SimplexState],
    walk: SimplexState,
    steps: Int[Array, ""] | int,
    per_turn: int = 1,
    wanted: Bool[Array, "*lanes"] | bool = True,
) -> SimplexState:
    """Repeat `one_step` at most `steps` times. Every `per_turn` steps, stop if no `wanted` lane is running."""
    stepped = jax.vmap(one_step) if walk.status.ndim else one_step

    def unfinished(state: tuple[Array, SimplexState]) -> Array:
        return (state[0] < steps) & ((state[1].status == RUNNING) & wanted).any()

    def turn(state: tuple[Array, SimplexState]) -> tuple[Array, SimplexState]:
        after = (
            stepped(state[1]) if per_turn == 1 else lax.fori_loop(0, per_turn, lambda _, one: stepped(one), state[1])
        )
        return state[0] + per_turn, after

    return lax.while_loop(unfinished, turn, (jnp.int32(0), walk))[1]


@usual_promotion()
def advance(walk: SimplexState, steps: Int[Array, ""] | int) -> SimplexState:
    """Take steps until the dual simplex ends.

    Args:
        walk: The state of the simplex. It may have a leading axis, which is faster than `vmap`, since a lane that
            has ended needs no masking.
        steps: The most steps to take.

    Returns:
        The last state.
    """
    return repeated(step, walk, steps)


def by_number(walk: SimplexState, basic: Array, nonbasic: Array) -> Array:
    """Return the values of the basic and the nonbasic variables, in the order of their numbers."""
    numbers = jnp.concatenate([walk.basic.number, walk.nonbasic.number])
    values = jnp.concatenate([basic, nonbasic])
    return jnp.zeros_like(values).at[numbers].set(values, unique_indices=True, mode="promise_in_bounds")


def blocking(walk: SimplexState) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    """Return the Farkas multipliers at a dead end: that of the violated basic variable, and the nonbasic ones'."""
    sign = jnp.where(pick(walk.basic.value > walk.basic.high, walk.worst), 1, -1).astype(walk.cost.dtype)
    return sign, -sign * pick(walk.tableau, walk.worst)


@usual_promotion()
def evidence(walk: SimplexState, frame: Frame, equal: Array) -> Evidence:
    """Read the point and the multipliers in the original coordinates.

    Args:
        walk: The state of the simplex.
        frame: The frame that `start` returned.
        equal: Marks the region's equalities, whose multipliers may be negative.

    Returns:
        The status, the point, the multipliers and the nonbasic variables.
    """
    m, n = walk.tableau.shape
    dead = walk.status == DEAD_END
    sign, weights = blocking(walk)
    y = by_number(walk, jnp.where(dead & (jnp.arange(m) == walk.worst), sign, 0), jnp.where(dead, weights, -walk.cost))
    x = by_number(walk, walk.basic.value, walk.nonbasic.value)[:n]
    nonbasic = jnp.where(walk.nonbasic.value < walk.nonbasic.high, ~walk.nonbasic.number, walk.nonbasic.number)
    return Evidence(
        walk.status, frame.original(x), jnp.where(equal, y[n:], jnp.maximum(y[n:], 0)) / frame.norm, nonbasic
    )


def pull_of_rows(unit: Region) -> Float[Array, " m"]:
    """Return weights for the rows, such that their weighted sum is a cost with its minimum at a promising corner."""
    return jnp.clip(_CLEAR_OF_CENTRE - unit.b, _LEAST_PULL, _MOST_PULL) * jnp.isfinite(unit.b)


@usual_promotion()
def start(
    region: Region,
    objective: Float[Array, " n"],
    margin: Scalar | float,
    horizon: Scalar | float = jnp.inf,
    lean: Scalar | float = 1.0,
) -> tuple[SimplexState, Frame]:
    """Start the dual simplex at a corner of the box. Uneven perturbations of the bounds and the costs rule out ties.

    Args:
        region: Any region.
        objective: The costs to minimise, or zeros if any solution will do.
        margin: How far the rows and the bounds move inward, as for `region.inset`.
        horizon: Where the objective falls along an unbounded variable, that variable is cut off here. If this is
            infinite, that part of the objective is dropped.
        lean: The direction of a tiny tilt of the rows. With 1, it loosens them far from a one-sided bound, which suits
            multipliers. With -1 it tightens them there, which suits points.

    Returns:
        The first state, and the frame that maps it back to the original coordinates.
    """
    unit, frame = to_unit(region)
    pull = product(pull_of_rows(unit), unit.A)
    costs = objective * frame.scale
    size = jnp.abs(costs).max()
    # The rows' own pull decides whatever the objective leaves open.
    nudge = jnp.where(size > 0, _NUDGE * noise(costs), 1) * (pull + jitter(len(costs), costs, TIE_BREAKER))
    costs = costs / jnp.where(size > 0, size, 1) + jnp.where(
        jnp.isfinite(unit.upper - unit.lower) | (size == 0), nudge, 0
    )
    # Tilting the rows makes multipliers push strictly against a one-sided bound, where the checker can see it.
    side = jnp.isfinite(unit.lower).astype(costs.dtype) - jnp.isfinite(unit.upper)
    tilted = unit.A - jnp.where(unit.equal, 0, lean * jnp.maximum(margin, 0) / _TILT_DISTANCE)[:, None] * side
    return init(inset(unit._replace(A=tilted), margin), costs, horizon), frame


def step_limit(m: int, n: int) -> int:
    """Return the most steps that are worth taking with m rows and n variables."""
    return _STEPS_PER_VARIABLE * (m + n) + _SPARE_STEPS


@usual_promotion()
def solve(region: Region, objective: Float[Array, " n"] | None = None) -> Evidence:
    """Run the dual simplex from start to end.

    Args:
        region: Any region.
        objective: Costs to minimise. Those that fall along an unbounded variable are dropped.

    Returns:
        A point of the region, or the multipliers of a dead end.
    """
    costs = jnp.zeros_like(region.lower) if objective is None else objective
    walk, frame = start(region, costs, default_margin(region.A))
    return evidence(advance(walk, step_limit(*region.A.shape)), frame, region.equal)


@usual_promotion()
def resume(walk: SimplexState, frame: Frame, region: Region, fresh: Bool[Array, " m"]) -> tuple[SimplexState, Frame]:
    """Go on from the same vertex after some rows have changed.

    Args:
        walk: The state of the simplex.
        frame: Its frame.
        region: The new region, with the same bounds. A row is dropped by setting its `b` to `inf`.
        fresh: Marks the slots that hold a new row. They must be basic at the vertex.

    Returns:
        A running state, and its frame.
    """
    n = walk.tableau.shape[1]
    unit, frame = rescaled(region, frame.centre, frame.scale)
    unit = inset(unit, default_margin(unit.A))
    slots = walk.basic.number - n
    rows, rewritten = pick(unit.A, slots), (slots >= 0) & pick(fresh, slots)
    on_basic, on_nonbasic = (jnp.where(s.number < n, pick(rows, s.number, 1), 0) for s in (walk.basic, walk.nonbasic))
    tableau = jnp.where(rewritten[:, None], product(on_basic, walk.tableau) + on_nonbasic, walk.tableau)
    low = jnp.append(unit.lower, jnp.where(unit.equal, unit.b, -jnp.inf))
    high = jnp.append(unit.upper, unit.b)
    basic, nonbasic = (
        Variables.of(side.number, value, pick(low, side.number), pick(high, side.number))
        for side, value in ((walk.basic, product(tableau, walk.nonbasic.value)), (walk.nonbasic, walk.nonbasic.value))
    )
    basic = basic.having(weight=squared_lengths(tableau))
    facing = (nonbasic.value <= nonbasic.low).astype(low.dtype) - (nonbasic.value >= nonbasic.high)
    return SimplexState(tableau, basic, nonbasic, facing * jitter(n, low), jnp.int32(RUNNING), walk.worst), frame

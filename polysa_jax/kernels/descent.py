"""This module solves linear programs of any form.

The dual simplex finds a vertex, and the primal simplex goes on to the best one.

Phase 1, the dual simplex of `walk`, needs a start that no edge improves. A cost that points to an open or a far bound
allows none, so it gets another cost there, and phase 2 brings back the true one. No artificial bound is needed.

Ties are broken on both sides. Every bound is moved inward by a small, uneven margin, and going away from a one-sided
bound earns as small a reward. So the point and the multipliers both end strictly inside their constraints, wherever
those leave any room.

Examples:
    >>> from polysa_jax.kernels import Region
    >>> A, b = jnp.array([[-1.0, -1.0]]), jnp.array([-1.5])  # x + y >= 1.5
    >>> square = Region(jnp.zeros(2), jnp.ones(2), A, b, equal=jnp.array([False]))
    >>> from polysa_jax.kernels import descent, walk
    >>> @jax.jit
    ... def minimum(region, costs):
    ...     state, course = descent.start(region, costs, strict=jnp.array([False]))
    ...     state = descent.advance(descent.turn(walk.advance(state, 50), course), 50)
    ...     return walk.evidence(state, course.frame, region.equal).x
    >>> print(minimum(square, jnp.array([1.0, 2.0])).round(2))
    [1.  0.5]
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels import walk
from polysa_jax.kernels.pivot import Pivot
from polysa_jax.kernels.region import (
    Frame,
    Region,
    argmax,
    inset,
    jitter,
    least_pivot,
    pick,
    product,
    rescaled,
    usual_promotion,
)
from polysa_jax.kernels.region import tolerance as noise
from polysa_jax.kernels.walk import FEASIBLE, RUNNING, STALLED, UNBOUNDED, SimplexState, Variables

_FAR = 100
"""A bound this many times farther out than the typical row often stands for no bound. So it sets no scale, and the
search does not start there."""
_STAND_IN_COST = 1e-3
"""Phase 1 charges at most this for a variable whose true cost it cannot use, so that the true costs dominate."""
_BOXED_SHARE = 0.1
"""Phase 1 breaks ties among boxed variables with this share of the margin. It is so small that dropping it seldom costs
a step."""


class Phase2(NamedTuple):
    """`Phase2` holds what the primal simplex needs besides the state in which the dual simplex ended."""

    frame: Frame
    bounds: Float[Array, " 2*(n+m)"]
    """This lists the unit region's unperturbed lower bounds by the variables' numbers, and then its upper bounds."""
    true_costs: Float[Array, " n+m"]
    """This is the objective in unit terms. It is all zero if any point will do."""
    costs: Float[Array, " n+m"]
    """These costs are the objective plus the small rewards that break ties."""
    size: Float[Array, ""]
    """A true cost is this many times a unit cost."""


def margin_for(like: Array) -> float:
    """Return a bound perturbation that is well above the noise, yet seldom changes which basis is optimal."""
    return 1e-9 if like.dtype.itemsize == 8 else 2e-5


def _geometric_mean(values: Float[Array, " m"], counted: Bool[Array, " m"]) -> Float[Array, ""]:
    """Estimate the geometric mean of the counted values.

    The bits of a positive float, read as an integer, are nearly its logarithm, and cost nothing.
    """
    integer = jnp.int64 if values.dtype.itemsize == 8 else jnp.int32
    logs = jnp.where(counted, values.view(integer), 0).astype(values.dtype)
    return (logs.sum() / counted.sum(dtype=values.dtype)).astype(integer).view(values.dtype)


def _balanced(region: Region) -> tuple[Region, Frame, Bool[Array, " n"], Bool[Array, " n"]]:
    """Return the unit region, its frame, and masks of the lower and the upper bounds that are not far away."""
    lower, upper, A, b, _ = region
    origin, squares = jnp.clip(0, lower, upper), A * A
    lengths = product(squares, jnp.ones_like(origin))
    shares = product(jnp.where((lengths > 0) & jnp.isfinite(b), 1 / lengths, 0), squares)
    units = jnp.where(shares > 0, lax.rsqrt(shares), 1)
    distance = jnp.abs(b - product(A, origin)) / jnp.sqrt(product(squares, units * units))
    seen = jnp.isfinite(distance) & (distance > 0)
    # Rows through the origin give no scale, and the nearest bound then does.
    reaches = jnp.stack([origin - lower, upper - origin]) / units
    nearest = jnp.where(reaches > 0, reaches, jnp.inf).min()
    typical = jnp.where(seen.any(), _geometric_mean(distance, seen), jnp.where(jnp.isfinite(nearest), nearest, 1))
    near_lower, near_upper = reaches <= _FAR * typical
    boxed = near_lower & near_upper
    centre = jnp.where(boxed, lower / 2 + upper / 2, jnp.where(near_lower, lower, jnp.where(near_upper, upper, origin)))
    scale = jnp.where(boxed, upper / 2 - lower / 2, typical * units)
    unit, frame = rescaled(region, centre, scale)
    low, high = (jnp.where(boxed, ends, (own - centre) / scale) for ends, own in zip(unit[:2], region[:2], strict=True))
    return unit._replace(lower=low, upper=high), frame, near_lower, near_upper


@usual_promotion()
def start(region: Region, objective: Float[Array, " n"], strict: Bool[Array, " m"]) -> tuple[SimplexState, Phase2]:
    """Start the dual simplex toward the minimum of an objective.

    Args:
        region: Any region.
        objective: The costs, or zeros if any solution will do.
        strict: Marks the rows that must keep their margin even where the region proves flat.

    Returns:
        The state for `walk.advance`, and what `turn` needs afterwards.
    """
    unit, frame, near_lower, near_upper = _balanced(region)
    (m, n), margin, true_costs = unit.A.shape, margin_for(unit.A), objective * frame.scale
    size, uneven = jnp.abs(true_costs).max(), jitter(m + n, true_costs, margin)[::-1]
    one_sided = jnp.append(
        near_lower.astype(true_costs.dtype) - near_upper, -1.0 * (jnp.isfinite(unit.b) & ~unit.equal)
    )
    true_costs = jnp.append(true_costs / jnp.where(size > 0, size, 1), jnp.zeros_like(unit.b))
    costs = jnp.where(size > 0, true_costs - one_sided * uneven, 0)
    # Without an objective, the search starts from the corner that the rows pull toward.
    pull = walk.pull_of_rows(unit)
    tie_breaker = jnp.where(size > 0, _BOXED_SHARE * uneven[:n], jitter(n, true_costs, walk.TIE_BREAKER))
    cost = costs[:n] + product(jnp.where(size > 0, costs[n:], pull), unit.A) + tie_breaker * (near_lower & near_upper)
    stand_in = one_sided[:n] * (jnp.minimum(jnp.abs(cost), _STAND_IN_COST) + jnp.abs(tie_breaker))
    cost = jnp.where(jnp.where(cost > 0, near_lower, near_upper) & (cost != 0), cost, stand_in)

    inner = inset(unit, margin)
    lower, upper = jnp.where(near_lower, inner.lower, -jnp.inf), jnp.where(near_upper, inner.upper, jnp.inf)
    begun = walk.init(inner._replace(lower=lower, upper=upper), cost)
    basic = begun.basic.having(margin=jnp.where(strict, 0, margin))
    nonbasic = begun.nonbasic.having(low=inner.lower, high=inner.upper, margin=margin)
    bounds = jnp.concatenate([unit.lower, unit.b, unit.upper, unit.b])
    return begun._replace(basic=basic, nonbasic=nonbasic), Phase2(frame, bounds, true_costs, costs, size)


@usual_promotion()
def turn(ended: SimplexState, course: Phase2) -> SimplexState:
    """Turn the end of the dual simplex into the start of the primal simplex.

    Args:
        ended: What `walk.advance` returned.
        course: What `start` returned.

    Returns:
        The state for `advance`, with the true costs. It is running only if the dual simplex found a vertex.
    """
    has_phase2 = (ended.status == FEASIBLE) & (course.size > 0)
    cost = pick(course.costs, ended.nonbasic.number) + product(pick(course.costs, ended.basic.number), ended.tableau)
    status = jnp.where(has_phase2, RUNNING, jnp.where(ended.status == RUNNING, STALLED, ended.status))
    nonbasic = ended.nonbasic.having(weight=walk.squared_lengths(ended.tableau.T))
    return ended._replace(nonbasic=nonbasic, cost=cost, status=status.astype(jnp.int32))


@usual_promotion()
def step(state: SimplexState) -> SimplexState:
    """Follow the steepest edge that lowers the cost.

    Args:
        state: The state of the primal simplex.

    Returns:
        The next state. If the edge is endless, its status is `UNBOUNDED` and `worst` names that edge.
    """
    tableau, basic, nonbasic, cost, status, worst = state
    (m, n), tiny = tableau.shape, noise(tableau)
    slopes = jnp.where(jnp.where(cost < 0, nonbasic.value < nonbasic.high, nonbasic.value > nonbasic.low), cost, 0)
    edge = walk.steepest(slopes, nonbasic)
    entering, slope = nonbasic.at(edge), pick(slopes, edge)
    falls, heading = (status == RUNNING) & (jnp.abs(slope) > tiny), -jnp.sign(slope)
    rates = pick(tableau, edge, 1) * heading
    room = jnp.maximum(jnp.where(rates > 0, basic.high - basic.value, basic.value - basic.low), 0)
    place = argmax(jnp.where(jnp.abs(rates) > least_pivot(rates), jnp.abs(rates) / (room + tiny * walk.LEAST_COST), 0))
    leaving, rate = basic.at(place), pick(rates, place)
    end, own_end = jnp.where(rate > 0, leaving.high, leaving.low), jnp.where(slope < 0, entering.high, entering.low)
    distance = jnp.where(jnp.abs(rate) > least_pivot(rate), jnp.maximum((end - leaving.value) / rate, 0), jnp.inf)
    length = jnp.minimum(distance, jnp.abs(own_end - entering.value))
    # An edge that gains nothing but rewards is not worth a trip to a far bound, and is no proof of unboundedness.
    futile = falls & (length > _FAR**2) & walk.is_shallow(slope, margin_for(cost), entering.weight, m)
    moves = falls & ~futile & jnp.isfinite(length)
    pivots, length = moves & (length == distance), jnp.where(moves, length, 0)
    ending = jnp.where(moves | futile, RUNNING, jnp.where(falls, UNBOUNDED, FEASIBLE))

    pivot = Pivot.at(tableau, place, edge, pivots)
    tableau, crossed = pivot.applied(tableau), entering.having(value=jnp.where(moves, own_end, entering.value))
    now_basic = Variables(jnp.where(pivots, entering.table, leaving.table))
    now_nonbasic = Variables(jnp.where(pivots, leaving.having(value=end).table, crossed.table))
    value = jnp.where(
        pivots & (jnp.arange(m) == place), entering.value + heading * length, basic.value + rates * length
    )
    weight = walk.reweighted(nonbasic.weight, tableau.T, pivot.row, pivot.column)
    return SimplexState(
        tableau,
        basic.holding(place, now_basic).having(value=value),
        nonbasic.holding(edge, now_nonbasic).having(weight=weight),
        jnp.where(futile & (jnp.arange(n) == edge), 0, cost - slope * pivot.row),
        jnp.where(status == RUNNING, ending, status).astype(jnp.int32),
        jnp.where(falls, edge, worst),
    )


@usual_promotion()
def advance(state: SimplexState, steps: Int[Array, ""] | int) -> SimplexState:
    """Take steps until the primal simplex ends.

    Args:
        state: The state of the primal simplex. As for `walk.advance`, it may have a leading axis.
        steps: The most steps to take.

    Returns:
        The last state, which has the status `FEASIBLE` at a minimum.
    """
    return walk.repeated(step, state, steps)


def rewards_at_dead_end(ended: SimplexState) -> Float[Array, " n"]:
    """Return a change of the nonbasic multipliers that gives every one-sided coordinate a weight in the rows' sum.

    Without it, a basic coordinate just cancels, which no rounding bound can confirm where it is unbounded.

    Without them a basic one just cancels, which no rounding bound can confirm where it is unbounded.
    """
    basic, n = ended.basic, len(ended.cost)
    side = jnp.isfinite(basic.low).astype(basic.low.dtype) - jnp.isfinite(basic.high)
    return product(jnp.where(basic.number < n, margin_for(side) * side, 0), ended.tableau)

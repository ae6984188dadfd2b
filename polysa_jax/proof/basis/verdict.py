"""This module reads a linear program's status from intervals around its variables and their dual values."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model.arrays import Array
from polysa_jax.proof.basis.enclosure import doubts_of, sizes_of
from polysa_jax.proof.basis.evidence import (
    INFEASIBLE,
    OPTIMAL,
    UNATTAINED,
    UNBOUNDED,
    UNKNOWN,
    Enclosure,
    Programs,
    Proved,
    Square,
)
from polysa_jax.proof.rounded import is_subnormal, is_zero, relative, tiny

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

ACCURACY = {8: 1e-9, 4: 1e-3}
"""A value may miss the optimum by this share of the sum of |c| times |x|. The key is a float's size in bytes."""
NEARNESS = {8: 1e-6, 4: 1e-1}
"""An optimal x may be this far from a solution, as a share of its largest entry."""


class Intervals(NamedTuple):
    """`Intervals` hold a lower and an upper end for each variable."""

    low: Float[Array, "B n+m"]
    high: Float[Array, "B n+m"]


def _comparable(*arrays: Array, xp: Any) -> Bool[Array, " B"]:
    """Say whether the arrays are free of subnormals, which a device may take for zero."""
    return ~xp.any(is_subnormal(xp.concatenate(arrays, 1)), -1)


def _usable(found: Enclosure, xp: Any) -> Bool[Array, " B"]:
    return xp.all(xp.isfinite(found.high - found.low), -1) & _comparable(found.z, found.ties, xp=xp)


def inside(found: Enclosure, bounds: tuple[Array, Array], strict: Any, xp: Any) -> Bool[Array, " B"]:
    """Say whether every variable is within its bounds. Rounding keeps order, so floats can be compared."""
    return xp.all((bounds[0] <= found.low) & (found.high <= bounds[1]) & ~(strict & (found.high >= bounds[1])), -1)


def recession(bounds: tuple[Array, Array], xp: Any) -> tuple[Array, Array]:
    """Return the bounds on a direction in which a point can go on for ever."""
    return xp.where(bounds[0] == -np.inf, bounds[0], 0), xp.where(bounds[1] == np.inf, bounds[1], 0)


def _dual_values(dual: Enclosure, c: Float[Array, "B n"], xp: Any) -> Intervals:
    """Enclose every dual value. A row's is its multiplier, and a coordinate's is what the rows leave of its cost."""
    m = dual.z.shape[1]
    least, most = dual.low[:, m:], dual.high[:, m:]
    rounding = relative(0, c) * (abs(c) + abs(least) + abs(most)) + tiny(c)
    low, high = c - most - rounding, c - least + rounding
    low, high = xp.where(most <= c, xp.maximum(low, 0), low), xp.where(least >= c, xp.minimum(high, 0), high)
    return Intervals(xp.concatenate([low, dual.low[:, :m]], 1), xp.concatenate([high, dual.high[:, :m]], 1))


def _refutes(dual_values: Intervals, bounds: tuple[Array, Array], strict: Array, xp: Any) -> Bool[Array, " B"]:
    """Say whether the dual values for `c = 0` prove that there is no solution.

    Their products with the variables sum to 0 at every x, so it is enough that the bounds force a larger sum.
    """
    (least, most), (low, high) = dual_values, bounds
    above, below = most > 0, least < 0
    from_low = xp.where(above, xp.minimum(most * low, xp.maximum(least, 0) * low), np.inf)
    from_high = xp.where(below, xp.minimum(least * high, xp.minimum(most, 0) * high), np.inf)
    terms = xp.where(above | below, xp.minimum(from_low, from_high), 0)
    rounding = relative(terms.shape[1], terms) * xp.sum(abs(terms), -1) + tiny(terms) ** 2
    through_zero = xp.all((~above | is_zero(low)) & (~below | is_zero(high)), -1)
    return (xp.sum(terms, -1) > rounding) | (through_zero & xp.any(strict & (most < 0), -1))


def _gap(point: Enclosure, dual_values: Intervals, bounds: tuple[Array, Array], xp: Any) -> Float[Array, " B"]:
    """Bound the amount by which any solution beats the point. It is 0 only if the point is exactly optimal."""

    def loss(dual_value: Array, value: Array, bound: Array) -> Array:
        distance = abs(value - bound) + relative(0, value) * (abs(value) + abs(bound))
        return xp.where((dual_value <= 0) | (value == bound), 0, dual_value * distance + tiny(value) ** 2)

    return xp.sum(loss(dual_values.high, point.high, bounds[0]) + loss(-dual_values.low, point.low, bounds[1]), -1)


def _distance(found: Enclosure, centre: Array, xp: Any) -> Array:
    """Bound the distance from each float in `centre` to the farther end of its interval."""
    low, high = (end[:, : centre.shape[1]] for end in (found.low, found.high))
    distance = xp.maximum(abs(high - centre), abs(centre - low)) + relative(0, centre) * abs(centre) + tiny(centre)
    return xp.where((low == centre) & (high == centre), 0, distance)


def allowed_error(c: Float[Array, "B n"], x: Float[Array, "B n"], allowance: Any, xp: Any) -> Float[Array, " B"]:
    """Return how far the value at `x` may be from the exact optimum. `allowance` is as in `Programs`."""
    accuracy = ACCURACY[x.dtype.itemsize]
    near_zero = xp.minimum(allowance, accuracy * abs(x).max(1, initial=0) * abs(c).max(1, initial=0))
    return xp.maximum(near_zero, accuracy * abs(c * x).sum(1))


def _accuracy(
    programs: Programs, square: Square, x: Float[Array, "B n"], point: Enclosure, dual_values: Intervals, xp: Any
) -> tuple[Float[Array, " B"], Bool[Array, " B"]]:
    """Bound the error of the rounded value at `x`, and say whether it is small and `x` is near the point."""
    n, costs, doubts = x.shape[1], sizes_of(programs.c, xp), doubts_of(x, 0, xp)
    distance = _distance(point, xp.concatenate([x, xp.matvec(programs.A, x)], 1), xp)
    # An ill-conditioned basis blurs the coordinates, but not the active rows, which are what the duals are on.
    rounding = xp.concatenate([doubts, xp.matvec(square.sizes, doubts)], 1)
    by_duals = xp.vecdot(xp.maximum(dual_values.high, -dual_values.low), distance + rounding) + tiny(x) ** 2
    error = xp.minimum(xp.vecdot(costs, distance[:, :n]), by_duals) + xp.vecdot(costs, doubts)
    error = (error + _gap(point, dual_values, programs.bounds(xp), xp)) * (1 + 2 * relative(distance.shape[1], x))
    allowed, largest = allowed_error(programs.c, x, programs.allowance, xp), abs(x).max(1)
    is_near = distance[:, :n].max(1) <= NEARNESS[x.dtype.itemsize] * largest
    return error, xp.isfinite(allowed) & (error <= allowed) & is_near


def seeks_optimum(programs: Programs, xp: Any) -> Bool[Array, " B"]:
    """Say whether a program has a cost that is not zero. Otherwise every solution is optimal."""
    return ~xp.all(is_zero(programs.c), -1)


def _goes_on(programs: Programs, ray: Enclosure, xp: Any) -> Bool[Array, " B"]:
    """Say whether a solution stays one along the ray, while the objective falls."""
    c, n = programs.c, programs.c.shape[1]
    slopes = xp.maximum(c * ray.low[:, :n], c * ray.high[:, :n])
    falls = xp.sum(slopes, -1) < -(relative(n, c) * xp.sum(abs(slopes), -1) + tiny(c) ** 2)
    return falls & inside(ray, recession(programs.bounds(xp), xp), False, xp)


def judge(
    programs: Programs,
    square: Square,
    likely: Int[Array, " B"],
    primal: tuple[Enclosure, Enclosure],
    dual: tuple[Enclosure, Enclosure],
    optimizes: bool,
    xp: Any,
) -> Proved:
    """Return what the enclosures of the primal and the dual solutions prove.

    Each side is a pair: the basis's own solution, and one that may have been moved inward. `likely` chooses what to
    test. Where it is INFEASIBLE, the dual side is for `c = 0`, and where it is UNBOUNDED, the ray comes in place of the
    vertex. Unless the caller `optimizes`, an objective proves nothing.
    """
    (vertex, point), bounds, strict = primal, programs.bounds(xp), programs.strict_variables(xp)
    c, seeks, never = programs.c, seeks_optimum(programs, xp), xp.zeros(len(likely), bool)
    sound = _comparable(programs.lower, programs.upper, programs.b, c, xp=xp)

    def refuted() -> Array:
        return _usable(dual[1], xp) & _refutes(_dual_values(dual[1], xp.zeros_like(c), xp), bounds, strict, xp)

    def proved(status: Array, value: Array, error: Array, x: Array, solution: Enclosure) -> Proved:
        basic = xp.concatenate([square.solved, ~square.held], 1)
        degenerate = xp.any(basic & ((solution.high == bounds[0]) | (solution.low == bounds[1])), -1)
        # The basis's own duals have exact zeros, but they count only if they are near the ones that were proved.
        own, moved = dual[0].z, dual[1].z
        is_far = (abs(own - moved).max(1) > NEARNESS[own.dtype.itemsize] * abs(moved).max(1))[:, None]
        y = xp.where((seeks | (status != OPTIMAL))[:, None], xp.where(is_far, moved, own), 0)  # none without costs
        reduced = xp.where(square.solved & ~is_far, 0, c - xp.vecmat(y, programs.A)) if optimizes else c
        evidence = _distance(solution, x, xp), y, reduced, solution.ties, solution.denominator, degenerate
        return Proved(status, value, error, x, *evidence)

    empty = xp.any(programs.lower > programs.upper, -1) | xp.any(programs.b == -np.inf, -1)
    infeasible = empty | xp.when(sound & (likely == INFEASIBLE), refuted, never)
    feasible = sound & _usable(point, xp) & inside(point, bounds, strict, xp)
    status = xp.where(infeasible, INFEASIBLE, xp.where(feasible & ~seeks, OPTIMAL, UNKNOWN))
    if not optimizes:
        nothing = xp.zeros_like(point.denominator)
        return proved(status, nothing, nothing, point.z, point)

    def exactly() -> tuple[Array, Array, Enclosure, Intervals]:
        """Test for an exact optimum, which alone tells whether strict rows or disequations let it be attained."""
        dual_values = _dual_values(dual[0], c, xp)
        is_best = (
            programs.representable & inside(vertex, bounds, False, xp) & (_gap(vertex, dual_values, bounds, xp) == 0)
        )
        is_best = is_best & _usable(dual[0], xp)
        return (
            is_best & inside(vertex, bounds, strict, xp),
            is_best & xp.any(strict & (dual_values.high < 0), -1),
            vertex,
            dual_values,
        )

    feasible, is_open = feasible & seeks & _usable(vertex, xp), xp.any(strict, -1) | programs.is_open
    unbounded = xp.when(feasible & (likely == UNBOUNDED), lambda: _goes_on(programs, vertex, xp), never)
    attained, unattained, best, dual_values = xp.when(
        is_open, exactly, (~never, never, point, _dual_values(dual[1], c, xp))
    )
    error, is_accurate = _accuracy(programs, square, vertex.z, best, dual_values, xp)
    accurate = feasible & (likely == OPTIMAL) & _usable(dual[1], xp) & is_accurate
    status = xp.where(accurate & unattained, UNATTAINED, xp.where(unbounded, UNBOUNDED, status))
    x, solution = xp.select(accurate & attained, (vertex.z, best), (point.z, point))
    value, error = xp.where(seeks, xp.vecdot(c, vertex.z), 0), xp.where(seeks, error, 0)
    return proved(xp.where(accurate & attained, OPTIMAL, status), value, error, x, solution)

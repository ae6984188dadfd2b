"""Checks that exact evidence lies near the floats, for equalities and for variables that must cancel.

No float meets an equality with room to spare, so these enclose the exact evidence instead. They follow the rules
of `rounded`, and like it run on the host and on the device.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.model.arrays import Array
from polysa_jax.model.batch import Batch
from polysa_jax.proof.rounded import flat_rows, is_zero, least_gap, points_hold, relative, residuals_of, tiny, usable

_CANCELS = {8: 1e-6, 4: 1e-3}
"""By the size of a float: a column this small beside its terms is taken to be one that should cancel."""


class Equalities(NamedTuple):
    """`rows x = limits` where `used`; the other rows only pad."""

    rows: Float[Array, "B p n"]
    limits: Float[Array, "B p"]
    used: Bool[Array, "B p"]


def without_equalities(batch: Batch, xp: Any = np) -> Batch:
    """The same batch, with rows that always hold in place of its equalities."""
    return replace(batch, b=xp.where(batch.equal, np.inf, batch.b), equal=None)


@np.errstate(all="ignore")
def nearby_points_hold(
    others: Batch,
    equalities: Equalities,
    x: Float[Array, "B n"],
    pivots: Int[Array, "B p"],
    R: Float[Array, "B p p"],
    xp: Any = np,
) -> Bool[Array, " B"]:
    """Whether solving the equalities for the pivots, the rest of `x` kept, gives a solution of `others` too.

    Let M be the pivots' columns in the equalities, and r the residuals at `x`. If ‖I - R M‖ <= 1/2 then M is
    regular, and the pivots move by (R M)⁻¹ R r, at most 2 ‖R r‖ each. All else must hold that far around `x`.
    """
    (rows, limits, used), n, p = equalities, x.shape[1], pivots.shape[1]
    identity = xp.eye(p, dtype=x.dtype)
    M = xp.where(used[:, :, None] & used[:, None], xp.take_along_axis(rows, pivots[:, None], 2), identity)
    slack = xp.sum(abs(M) + tiny(x), -1) * (2 * relative(p, x))
    miss = xp.sum(abs(xp.matmul(R, M) - identity), -1) + xp.matvec(abs(R) + tiny(x) ** 2, slack)
    residuals, margins = residuals_of(rows, limits, x, xp=xp)
    worst = xp.matvec(abs(R) + tiny(x) ** 2, xp.where(used, abs(residuals) + margins, 0))
    distance = 2.1 * worst.max(1, keepdims=True) + tiny(x)
    moves = xp.any(used[:, None] & (pivots[:, None] == xp.arange(n)[:, None]), -1)
    doubt = xp.where(moves, distance + relative(0, x) * abs(x), 0)
    # Rounding keeps order, so a value strictly within the rounded bounds is within the exact ones.
    inside = ~moves | ((others.lower < x - doubt) & (x + doubt < others.upper))
    regular = xp.all((miss < 0.5) & (~used | (pivots >= 0)), -1)
    return regular & xp.all(inside, -1) & points_hold(others, x, doubt, xp)


def without_noise(y: Float[Array, "B k"], share: float, xp: Any = np) -> Float[Array, "B k"]:
    """Multipliers below this share of the largest become 0, since nothing near them would have a certain sign."""
    return xp.where(abs(y) > share * abs(y).max(1, keepdims=True, initial=0), y, 0)


def solve_each(matrices: Float[np.ndarray, "B p p"], sides: Float[np.ndarray, "B p w"]) -> Float[np.ndarray, "B p w"]:
    """NumPy's `solve`, with NaN for a singular matrix: one problem must not fail the others."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(sides.shape, np.nan)
        return np.concatenate(list(map(solve_each, np.array_split(matrices, 2), np.array_split(sides, 2))))


@np.errstate(all="ignore")
def nearby_multipliers_refute(
    batch: Batch, y: Float[Array, "B k"], xp: Any = np, solve: Callable[[Array, Array], Array] = solve_each
) -> Bool[Array, " B"]:
    """For unbounded variables, which must cancel exactly: whether multipliers near `y` do so, and refute.

    Let M be those variables' columns in the rows used, and R any matrix with ‖I - R M‖ <= 1/2. Then
    y - (y M)(R M)⁻¹ R cancels them, and its entry i is within 2 ‖y M‖₁ max|R[:, i]| of y's. So `solve`, which
    only suggests R, is not trusted.
    """
    matrix, limits = flat_rows(batch)
    (m, n), used, floor = matrix.shape[1:], ~is_zero(y), tiny(y) ** 2
    homogeneous = xp.all(~used | is_zero(limits), -1)
    small = abs(xp.vecmat(y, matrix)) <= _CANCELS[y.dtype.itemsize] * xp.vecmat(abs(y), abs(matrix))
    cancelled = (xp.isinf(batch.upper - batch.lower) | homogeneous[:, None]) & small
    entries = used[:, :, None] & cancelled[:, None] & ~is_zero(matrix)
    # A float zero is an exact zero, so a column without entries cancels already.
    M, idle, identity = xp.where(entries, matrix, 0), ~entries.any(1), xp.eye(n, dtype=y.dtype)
    gram = xp.nan_to_num(xp.matmul(M.mT, M)) * (1 + relative(0, y) / 2 * identity)
    R = xp.where(used[:, None], solve(gram + idle[:, None] * identity, M.mT), 0)
    slack = (abs(M) + floor) * (2 * relative(m + n, y)) + floor
    miss = xp.sum(abs(xp.matmul(R, M) - ~idle[:, None] * identity), -1) + xp.matvec(abs(R) + floor, xp.sum(slack, -1))
    residual = xp.sum(abs(xp.vecmat(y, M)) + xp.vecmat(abs(y) + tiny(y), slack), -1) + floor
    doubt = xp.where(used, 2.1 * residual[:, None] * (abs(R).max(1, initial=0) + floor) + floor, 0)
    pinned = replace(batch, lower=xp.where(cancelled, 0, batch.lower), upper=xp.where(cancelled, 0, batch.upper))
    refute = least_gap(pinned, y, None, doubt, xp) > 0
    if batch.strict is not None:  # the rows may add up to 0 < 0
        strict = xp.any(batch.strict.reshape(y.shape) & (y > doubt), -1)
        refute = refute | (homogeneous & strict & xp.all(cancelled, -1) & xp.all(xp.isfinite(doubt), -1))
    return xp.all(miss < 0.5, -1) & usable(batch, xp.where(used & ~(y > doubt), -1, abs(y)), xp) & refute

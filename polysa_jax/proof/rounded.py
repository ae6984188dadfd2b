"""This module checks evidence in floats, with rigorous rounding bounds. True is a proof; False decides nothing.

Each check is written once, over an array namespace `xp` and the dtype of its arrays: the host runs it in NumPy and
the device in JAX, in float64 or float32.

Each float, in the data and in the evidence, may stand for any real that rounds to it. With u the unit roundoff, a
dot product of length m is then off by less than (m + 3) u |a|·|x|, in any order of summation and with or without
fused multiply-adds, plus a term for underflow. The bounds used are more than twice that, which covers their own
rounding. They also hold on hardware that reads and writes subnormals as zero. NaN and overflow make a comparison false.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.arrays import Array
from polysa_jax.model.batch import Batch
from polysa_jax.model.validation import MAX_POWER

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


def tiny(like: Array) -> float:
    """Return a small number whose square is far above all that underflow can lose in a sum."""
    return 1e-140 if like.dtype.itemsize == 8 else 1e-14


def relative(length: int, like: Array) -> float:
    """Bound the relative error of a dot product. The bound is of first order, so it is infinite for long sums."""
    bound = (length + 8) * float(np.finfo(like.dtype).eps)
    return bound if bound < 0.1 else np.inf


def _has_fraction_bits(values: Array) -> Array:
    """Mark the floats whose fraction bits are not all zero.

    A device may compare a subnormal as equal to zero, and its compiler may turn a test of the bits into that very
    comparison. So the bits are put under the exponent of 1, and that ordinary number is compared.
    """
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")
    fraction, one = integer.type((1 << np.finfo(values.dtype).nmant) - 1), np.ones((), values.dtype).view(integer)
    return (values.view(integer) & fraction | one).view(values.dtype) > 1


def is_zero(values: Array) -> Array:
    """Mark the exact zeros, even on a device that takes subnormals for zero."""
    if type(values) is np.ndarray:  # no compiler rewrites this test of the bits
        return values.view(f"u{values.itemsize}") << 1 == 0
    return (abs(values) < np.finfo(values.dtype).tiny) & ~_has_fraction_bits(values)


def is_subnormal(values: Array) -> Array:
    """Mark the subnormals, even on a device that takes them for zero."""
    return (abs(values) < np.finfo(values.dtype).tiny) & _has_fraction_bits(values)


def safely_below(rounded: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Return host floats below every real that rounds to these, whether they are read in binary or as decimals."""
    return np.nextafter(rounded, -np.inf)


def flat_rows(batch: Batch) -> tuple[Float[Array, "B m n"], Float[Array, "B m"]]:
    """Return `A` and `b` with all atoms as rows, one after another."""
    count, k, t, n = batch.A.shape
    return batch.A.reshape(count, k * t, n), batch.b.reshape(count, k * t)


def residuals_of(
    matrix: Float[Array, "B m n"],
    limits: Float[Array, "B m"],
    x: Float[Array, "B n"],
    doubt: Float[Array, "B n"] | None = None,
    xp: Any = np,
) -> tuple[Float[Array, "B m"], Float[Array, "B m"]]:
    """Return `matrix x - limits`, and how far from zero it must be for its sign to be certain.

    The rounding of `limits` needs no term: near a sign change they are no larger than |a|·|x|.
    """
    error = relative(x.shape[1], x)
    sizes = abs(x) if doubt is None else abs(x) + doubt / error
    return xp.matvec(matrix, x) - limits, xp.matvec(abs(matrix) + tiny(x), sizes + tiny(x)) * (2 * error)


@np.errstate(all="ignore")
def rows_hold(
    batch: Batch, x: Float[Array, "B n"], doubt: Float[Array, "B n"] | None = None, xp: Any = np
) -> Bool[Array, " B"]:
    """Say whether each point satisfies the bounds and the rows, in the sense of `points_hold`."""
    residuals, margins = residuals_of(*flat_rows(batch), x, doubt, xp)
    atoms = (residuals < -margins).reshape(batch.b.shape)
    if batch.equal is not None:
        atoms = atoms & ~batch.equal
    # `0 <= 0` pads many batches, and a float zero is an exact zero.
    idle = is_zero(batch.b) if batch.strict is None else is_zero(batch.b) & ~batch.strict
    idle = getattr(xp, "narrowed", _narrowed)(idle, lambda: is_zero(batch.A).all(-1))
    comparable = ~(is_subnormal(batch.lower) | is_subnormal(x) | is_subnormal(batch.upper))
    inside = comparable & (batch.lower <= x) & (x <= batch.upper) & xp.isfinite(x)
    return inside.all(-1) & (atoms | idle).any(-1).all(-1)


def _narrowed(mask: np.ndarray, test: Callable[[], np.ndarray]) -> np.ndarray:
    """Return `mask & test()`, and skip the test if nothing is marked. A traced namespace brings its own version."""
    return mask & test() if mask.any() else mask


def _raised(x: Float[Array, "B 1 n"], powers: Array, xp: Any) -> Float[Array, "B q n"]:
    """Raise x to the powers by squaring, since the error of a library's `pow` has no bound on every device."""
    result = xp.where(powers & 1, x, 1)
    for bit in range(1, MAX_POWER.bit_length()):
        x = x * x
        result = result * xp.where(powers >> bit & 1, x, 1)
    return result


@np.errstate(all="ignore")
def disequations_hold(
    batch: Batch, x: Float[Array, "B n"], doubt: Float[Array, "B n"] | None = None, xp: Any = np
) -> Bool[Array, " B"]:
    """Say whether each point satisfies the disequations, in the sense of `points_hold`."""
    if batch.powers is None:
        residuals, margins = residuals_of(batch.D, batch.e, x, doubt, xp)
    else:
        raised, sizes = _raised(x[:, None], batch.powers, xp), abs(batch.D) + tiny(x)
        residuals = xp.vecdot(batch.D, raised) - batch.e
        margins = xp.vecdot(sizes, abs(raised) + tiny(x)) * (2 * relative(x.shape[1] + 2 * MAX_POWER, x))
        if doubt is not None:  # the mean value theorem
            slopes = batch.powers * _raised((abs(x) + doubt + tiny(x))[:, None], batch.powers - 1, xp) + tiny(x)
            margins = margins + 2 * xp.vecdot(sizes, slopes * doubt[:, None] + tiny(x))
    return xp.all((abs(residuals) > margins) & xp.isfinite(residuals), -1)


def points_hold(
    batch: Batch, x: Float[Array, "B n"], doubt: Float[Array, "B n"] | None = None, xp: Any = np
) -> Bool[Array, " B"]:
    """Say whether each point, clamped to the exact bounds, satisfies its problem with room to spare.

    With `doubt`, rows and disequations must hold for all points that near.
    """
    return rows_hold(batch, x, doubt, xp) & disequations_hold(batch, x, doubt, xp)


def least_gap(batch: Batch, y: Float[Array, "B m"], xp: Any = np) -> Float[Array, " B"]:
    """Return a lower bound on `y·(A x - b)` over the box."""
    return least_gap_by(xp.vecmat, (batch.lower, batch.upper), *flat_rows(batch), y, xp)


@np.errstate(all="ignore")
def least_gap_by(
    combine: Callable[[Array, Array], Array],
    box: tuple[Float[Array, "*#sums n"], Float[Array, "*#sums n"]],
    matrix: Float[Array, "B m n"],
    limits: Float[Array, "*#sums m"],
    y: Float[Array, "*sums m"],
    xp: Any,
    upward: bool = False,
) -> Float[Array, " *sums"]:
    """Return a lower bound on `y·(matrix x - limits)` over the box, where `combine(y, matrix)` sums the rows.

    With `matmul`, each problem may have many `y`.

    Rounded `upward` it proves nothing, but no lower bound that was rightly worked out from `y` exceeds it.
    """
    (lower, upper), rounding, weights = box, relative(sum(matrix.shape[1:]), y), abs(y)
    slope, error = combine(y, matrix), combine(weights, abs(matrix) + tiny(y))
    underflow = (1 + xp.sum(weights, -1)) * tiny(y) ** 2
    error = error * (2 * rounding) + underflow[..., None]
    corner = xp.where(slope > 0, lower, upper)
    # Where the slope's sign is certain, only the bound on its own side matters; the other may be infinite.
    reach = xp.where(abs(slope) > error, abs(corner), xp.maximum(abs(lower), abs(upper))) + tiny(y)
    finite = xp.isfinite(limits)
    limits = xp.where(finite, limits, 0)
    gap = xp.vecdot(slope, corner) - xp.vecdot(y, limits)
    margin = xp.vecdot(error, reach) + 2 * rounding * xp.vecdot(weights, abs(limits)) + underflow
    gap = gap + margin if upward else gap - margin
    return xp.where(xp.isfinite(gap) & xp.all(finite | is_zero(weights), -1), gap, -np.inf)


def usable(batch: Batch, y: Float[Array, "B k"], xp: Any = np) -> Bool[Array, " B"]:
    """Say whether the multipliers have signs that the rows of a batch without disjunctions allow."""
    signed = (y > 0) | is_zero(y)
    return xp.all(signed if batch.equal is None else signed | batch.equal[..., 0], -1) & (batch.A.shape[2] == 1)


def multipliers_refute(batch: Batch, y: Float[Array, "B k"], xp: Any = np) -> Bool[Array, " B"]:
    """Say whether each row of `y` combines its problem's rows into one that no point of the box meets."""
    return usable(batch, y, xp) & (least_gap(batch, y, xp=xp) > 0)

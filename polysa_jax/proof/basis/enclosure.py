"""This module finds intervals that are proved to hold the exact primal or dual solution of a basis.

The search gives an estimate of the solution, and an approximate inverse of the basis. If the product of that inverse
and the basis is near the identity, then the basis is regular, and the estimate's residuals bound its distance from the
exact solution. Every step adds a bound on its own rounding errors, under the rules of `rounded`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.arrays import Array
from polysa_jax.proof.basis.evidence import Distances, Enclosure, Square
from polysa_jax.proof.basis.ties import dependent_rows, in_whole_numbers
from polysa_jax.proof.rounded import is_zero, relative, tiny

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


def sizes_of(matrix: Float[Array, "B m n"], xp: Any) -> Float[Array, "B m n"]:
    """Return upper bounds on the entries' absolute values, as `Square.sizes` needs them."""
    return xp.where(is_zero(matrix), 0, abs(matrix) + tiny(matrix))


def doubts_of(z: Float[Array, "B n"], radius: Any, xp: Any) -> Float[Array, "B n"]:
    """Return an error bound for each entry of z, which covers both rounding and a move of up to `radius`.

    A row's sizes times these exceed the distance from its rounded value at z to its exact one within `radius`. That
    product is 0 only where every term is exactly zero. A radius that is not 0 must be at least `tiny`.
    """
    error = relative(z.shape[1], z)
    return xp.where(is_zero(z), 0, error * abs(z) + tiny(z)) + radius * (1 + error)


def with_inverse(square: Square, inverse: Float[Array, "B n m"], xp: Any) -> Square:
    """Return the primal side with an approximate inverse, and with a bound `miss` on that inverse's error.

    Let M be the held rows' solved columns, and R the part of `inverse` that faces them. `miss` exceeds the sum of all
    |I - R M|, or of all |I - M R| if that product is the cheaper one.
    """
    (_, m, n), dtype = square.matrix.shape, square.matrix.dtype
    inverse = xp.where(square.solved[:, :, None] & square.held[:, None], inverse, 0)
    inverse_sizes = abs(inverse) + tiny(inverse) ** 2
    factors = [(square.matrix, square.sizes), (inverse, inverse_sizes)]
    (left, left_sizes), (right, right_sizes) = factors if m < n else factors[::-1]
    used = (square.held if m < n else square.solved).astype(dtype)
    misses = abs(xp.matmul(left, right) - xp.eye(min(m, n), dtype=dtype))
    terms, error = xp.vecdot(xp.vecmat(used, left_sizes), xp.matvec(right_sizes, used)), relative(m + n, used)
    miss = (xp.vecdot(xp.matvec(misses, used), used) + error * terms + tiny(used)) * (1 + 2 * error)
    is_square = xp.sum(square.solved, -1) == xp.sum(square.held, -1)
    return square._replace(inverse=inverse, inverse_sizes=inverse_sizes, miss=xp.where(is_square, miss, np.inf))


def _around_inverse(
    square: Square, z: Float[Array, "B n"], ties: Float[Array, "B m"], residuals: Array, xp: Any
) -> Distances:
    """Bound the distance from z to the exact solution, using the approximate inverse R of the basis M.

    If the entries of E = I - R M sum to less than 1/2, then M is regular.

    For residuals r, the error (I - E)⁻¹ R r then exceeds |R| |r| by at most twice that sum times its largest entry.
    With E = I - M R the error is R (I - E)⁻¹ r, and the same holds of r. Both carry over to the transposes.
    """
    solved, held, miss = square.solved, square.held, square.miss[:, None]
    rounding = square.times(square.sizes, doubts_of(z, 0, xp), xp)
    # A tie is a row's value plus its residual, so the slack in the bounds on those two covers the tie's own rounding.
    worst = xp.where(held, abs(residuals) + rounding, 0)
    radius = square.times(square.inverse_sizes, worst + 2 * miss * worst.max(1, keepdims=True) + tiny(z) ** 2, xp)
    slack = 1 + 2 * relative(sum(square.matrix.shape[1:]), z)
    radius, regular = (radius + 2 * miss * radius.max(1, keepdims=True)) * slack + tiny(z), miss < 0.5
    # Held rows of a regular M are independent. If as many of them touch only zeros as there are zeros, those are exact.
    zeros, idle = solved & is_zero(z), held & is_zero(ties) & (rounding == 0)
    exact = regular & (~solved | (zeros & (xp.sum(idle, -1) >= xp.sum(zeros, -1))[:, None]))
    return Distances(xp.where(regular, xp.where(solved, radius, 0), np.nan), exact, regular & held)


def enclose(
    square: Square,
    z: Float[Array, "B n"],
    ties: Float[Array, "B m"],
    denominator: Float[Array, " B"],
    wanted: Bool[Array, " B"],
    xp: Any,
) -> Enclosure:
    """Enclose the exact point whose held rows equal their `ties`, and which has z's entries where it is not solved.

    The rest of `z` is an estimate, and `denominator` is a guess at the exact point's denominator, or 0.
    """
    values = square.times(square.matrix, z, xp)
    if square.inverse is None:
        found, whole = in_whole_numbers(square, z, ties, denominator, xp)
        found = found._replace(
            radius=xp.where(whole[:, None], found.radius, np.nan), exact=found.exact & whole[:, None]
        )
    else:

        def better_if_whole() -> tuple[Distances, Array]:
            exactly, whole = in_whole_numbers(square, z, ties, denominator, xp)
            return xp.select(whole, exactly, found), whole

        found = _around_inverse(square, z, ties, values - ties, xp)
        found, whole = xp.when(wanted & (denominator > 0), better_if_whole, (found, xp.zeros_like(wanted)))
    radius, meets = xp.where(found.exact, 0, found.radius), found.meets
    spread = square.times(square.sizes, doubts_of(z, radius, xp), xp)
    if square.inverse is not None:
        suspects = ~meets & (abs(values - ties) <= spread) & (spread > 0) & (wanted & ~whole)[:, None]
        meets = xp.when(suspects.any(1), lambda: found.meets | dependent_rows(square, ties, suspects, xp), meets)
    centre = xp.concatenate([z, xp.where(meets, ties, values)], 1)
    reach = xp.where(found.exact, 0, radius * (1 + relative(0, z)) + relative(0, z) * abs(z))
    reach = xp.concatenate([reach, xp.where(meets, 0, spread)], 1)
    return Enclosure(z, ties, centre - reach, centre + reach, found.radius, xp.where(whole, denominator, 0))

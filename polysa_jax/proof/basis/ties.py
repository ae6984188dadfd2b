"""This module proves exact ties, which no rounding bound can settle.

Floats add and multiply whole numbers without error, in any order, as long as every sum stays small enough. Short
decimals are whole numbers of a fixed unit. Nothing exact here rests on a division, which a compiler may approximate.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.arrays import Array
from polysa_jax.proof.basis.evidence import Distances, Square
from polysa_jax.proof.rounded import is_zero, tiny

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_UNITS = {8: 10_000, 4: 4}
"""This many units make 1, by a float's size in bytes. More would leave less room for the solution's denominator."""
_LARGEST_COUNT = {8: 1e14, 4: 2.0**22}
"""A short decimal has fewer units than this.

Decimals of up to 15 digits have distinct floats, so each is the shortest one that prints its float.
"""
_MULTIPLE = {8: 2520, 4: 12}
"""A dependent row is recognised if the factors that combine others into it have denominators that divide this."""
_FEWEST_SUSPECTS = 16
"""Testing for an exact tie is costly, so it has room for n rows, or this many if that is more."""


def limit(like: Array) -> float:
    """Return half of the range in which every whole number is a float.

    A rounded sum below it is truly in that range.
    """
    return float(2 ** np.finfo(like.dtype).nmant)


def _masked(values: Array, bits: int) -> Array:
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")
    return (values.view(integer) & integer.type(bits)).view(values.dtype)


@np.errstate(all="ignore")
def counted(values: Array, xp: Any = np) -> Array:
    """Return the whole number of units in each short decimal.

    Any other value gets `limit`, which spoils a sum that uses it.

    A float32 stands for its own value, so it must hold the decimal exactly.
    """
    size, info = values.dtype.itemsize, np.finfo(values.dtype)
    counts = xp.rint(values * _UNITS[size])
    # Either half of a float times the units is exact, and so is the difference of two numbers this close.
    head = _masked(values, -(1 << info.nmant // 2))
    miss = abs((head * _UNITS[size] - counts) + (values - head) * _UNITS[size])
    reach = abs(_masked(values, -(1 << info.nmant))) * (0.499 * float(info.eps) * _UNITS[size] * (size == 8))
    short = (miss <= reach) & (abs(counts) < _LARGEST_COUNT[size]) & (counts != 0)
    return xp.where(short | is_zero(values), counts, limit(values))


def in_whole_numbers(
    square: Square, z: Float[Array, "B n"], ties: Float[Array, "B m"], denominator: Float[Array, " B"], xp: Any
) -> tuple[Distances, Bool[Array, " B"]]:
    """Return the distances to the nearest point with this denominator, and whether that is the exact solution."""
    most, scale, counts = limit(z), denominator[:, None], counted(square.matrix, xp)
    numerators, targets, own = xp.rint(z * scale), counted(ties, xp) * scale, counted(z, xp) * scale
    small = (square.times(abs(counts), abs(numerators), xp) < most) & (abs(targets) < most)
    meets = small & (square.times(counts, numerators, xp) == targets)
    exact = (abs(own) < most) & (numerators * _UNITS[z.dtype.itemsize] == own)
    radius = 2 * abs(numerators / scale - z) + 8 * float(np.finfo(z.dtype).eps) * abs(z) + tiny(z)
    usable = square.representable & (denominator >= 1) & (denominator == xp.rint(denominator))
    return Distances(radius, exact, meets), usable & xp.all(meets | ~square.held, -1) & xp.all(
        exact | square.solved, -1
    )


def dependent_rows(
    square: Square, ties: Float[Array, "B m"], suspects: Bool[Array, "B m"], xp: Any
) -> Bool[Array, "B m"]:
    """Mark the suspects that meet their ties because they are combinations of held rows, ties included.

    That is shown for short decimals, and for a copy or the negative of one row with any numbers.
    """
    matrix, inverse = square.facing(square.matrix), square.facing(square.inverse)
    (_, m, n), dtype, suspects = matrix.shape, ties.dtype, suspects & ~square.held
    # A tall problem has too many pairs of rows, so only its first suspects are looked at.
    places = xp.arange(1, min(m, max(n, _FEWEST_SUSPECTS)) + 1)[:, None]
    chosen = (suspects[:, None] & (xp.cumsum(suspects, -1)[:, None] == places)).astype(dtype)
    factors = xp.where(square.held[:, None], xp.matmul(xp.matmul(chosen, matrix), inverse), 0)

    rows = xp.concatenate([matrix, xp.where(square.held | suspects, ties, 0)[..., None]], 2)
    comparable = xp.all(is_zero(rows) | (abs(rows) > tiny(rows)), -1)  # their differences cannot underflow
    weights = xp.rint(factors) - chosen
    twins = (xp.matvec(abs(weights), xp.where(comparable, 1, 3).astype(dtype)) <= 2) & _cancel(weights, rows, xp)

    counts, multiple = counted(rows, xp), _MULTIPLE[dtype.itemsize]
    weights = xp.rint(factors * multiple) - chosen * multiple
    combined = (xp.matvec(abs(weights), abs(counts).max(-1)) < limit(ties)) & _cancel(weights, counts, xp)
    return square.representable[:, None] & (xp.vecmat((twins | combined).astype(dtype), chosen) > 0)


def _cancel(weights: Float[Array, "B s m"], rows: Float[Array, "B m w"], xp: Any) -> Bool[Array, "B s"]:
    return xp.all(xp.matmul(weights, rows) == 0, -1)

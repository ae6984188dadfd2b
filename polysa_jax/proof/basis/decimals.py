"""This module computes at twice float64's precision, which tells a float from the decimal that it stands for."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import numpy as np
from gmpy2 import mpq

from polysa_jax.model.numbers import exact

if TYPE_CHECKING:
    from jaxtyping import Float

_SMALLEST_EXPONENT = -200
"""The table of powers of ten ends here, and smaller numbers take the slow, exact way."""


def two_product(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rounded product and its rounding error, by Dekker's method."""

    def halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        spread = values * (2.0**27 + 1)
        head = spread - (spread - values)
        return head, values - head

    product, (a, b), (c, d) = left * right, halves(left), halves(right)
    return product, a * c - product + a * d + b * c + b * d


@functools.cache
def _powers_of_ten() -> Float[np.ndarray, "2 powers"]:
    """Return each power of ten as a float and the remainder that the float misses."""
    return np.array([(float(10**power), 10**power - int(float(10**power))) for power in range(220)], float).T.copy()


@np.errstate(all="ignore")
def decimal_excess(values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Return by how much the shortest decimal that prints each float exceeds it, to within 2**-98 of the float."""
    excess = np.zeros(values.shape)
    inexact = ((values != np.rint(values)) | (np.abs(values) >= 2.0**53)) & np.isfinite(values)
    signed = values[inexact]
    size = np.abs(signed)
    exponent = np.floor(np.log10(size)).clip(_SMALLEST_EXPONENT, 14).astype(np.intp)
    power, remainder = _powers_of_ten().take(16 - exponent, axis=1)
    # Scaled to 17 digits before the point, the shortest decimal is the nearest multiple of 100, or else of
    # 10, or else of 1, that lies within half a float's spacing. Only the last two digits matter.
    whole, rest = two_product(size, power)
    digits = whole.astype(np.int64)
    tail = (digits - digits // 100 * 100) + (rest + size * remainder)
    binade = (size.view(np.int64) & (0x7FF << 52)).view(np.float64)
    reach, gap = binade * power * 2.0**-53, np.rint(tail) - tail
    unsure = (np.abs(gap) > 0.5 - 1e-9) | ~((whole > 1e16) & (whole < 1e17))
    for unit in (10, 100):
        shorter = np.rint(tail / unit) * unit - tail
        distance = np.abs(shorter)
        unsure |= (np.abs(distance - reach) < 1e-9) | (distance > unit / 2 - 1e-9) & (distance < reach)
        gap = np.where(distance < reach, shorter, gap)
    # Below a power of two the spacing is half as wide. A power of ten is on the edge, but has one digit.
    unsure = unsure & ((whole != 1e16) | (distance >= reach / 2)) | (size == binade) & (distance != 0)
    found = gap / np.copysign(power, signed)
    found[unsure] = [float(exact(value) - mpq(value)) for value in signed[unsure].tolist()]
    excess[inexact] = found
    return excess


@np.errstate(all="ignore")
def residuals(rows: Float[np.ndarray, "B p w"], x: Float[np.ndarray, "B w"]) -> Float[np.ndarray, "B p"]:
    """Return `rows x` for the decimals, to within about 2**-95 of the terms' size, however much they cancel."""
    terms, lost = two_product(rows, x[:, None])
    # Rounded to one coarse grid the terms add without error, and what is left of them is tiny.
    grid = 4 * np.matvec(np.abs(rows), np.abs(x))[..., None]
    coarse = (grid + terms) - grid
    fine = np.einsum("...j->...", (terms - coarse) + lost)
    return np.einsum("...j->...", coarse) + (
        fine + np.matvec(decimal_excess(rows), x) + np.matvec(rows, decimal_excess(x))
    )

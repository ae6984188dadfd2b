"""This module rounds the exact solutions of many bases to the nearest floats, without using rationals.

This is one step of iterative refinement, with the residuals at twice float64's precision. An entry is kept if both ends
of its error interval round to the same float.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from polysa_jax.model.arrays import Array
from polysa_jax.proof.basis.decimals import decimal_excess, residuals
from polysa_jax.proof.basis.estimates import first_places
from polysa_jax.proof.namespace import host, inverses

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


def _step_error(inverse: Array, square: Array, miss: Array, sizes: Array) -> Array:
    """Bound the error of `inverse miss`, which comes from the residuals and from the step in float64."""
    spread = np.abs(inverse)
    blur = np.matvec(np.abs(square), np.matvec(spread, np.abs(miss)))
    return np.matvec(spread, 2.0**-92 * sizes + 2.0**-46 * blur + 1e-290 * (sizes > 0))


@np.errstate(all="ignore")
def rounded_vertices(
    matrix: Float[np.ndarray, "B m n"],
    ties: Float[np.ndarray, "B m"],
    x: Float[np.ndarray, "B n"],
    solved: Bool[np.ndarray, "B n"],
    held: Bool[np.ndarray, "B m"],
) -> Float[np.ndarray, "B n"]:
    """Return each close estimate `x` with its solved entries at the rounded solution of the held rows' decimals.

    An entry is NaN where the rounding is too close to call.
    """
    counts, every = held.sum(1), np.arange(len(x))[:, None]
    size = int(counts.max(initial=1))
    (rows, _), (columns, ranks) = first_places(held, size, np), first_places(solved, size, np)
    used, shown = np.arange(size) < counts[:, None], x != 0
    square = np.where(used[:, :, None] & used[:, None], host.submatrix(matrix, rows, columns), np.eye(size))
    # The decimals are the costly part, and a vertex has many zeros, whose columns need none.
    width = int(shown.sum(1).max(initial=1))
    kept, _ = first_places(shown, width, np)
    point = np.concatenate([x[every, kept] * (np.arange(width) < shown.sum(1)[:, None]), -np.ones((len(x), 1))], 1)
    equations = np.concatenate([host.submatrix(matrix, rows, kept), ties[every, rows, None]], 2)
    equations[~used] = 0
    inverse, miss = inverses(square), residuals(equations, point)
    error = _step_error(inverse, square, miss, np.matvec(np.abs(equations), np.abs(point)))[every, ranks]
    shift = decimal_excess(x) - np.matvec(inverse, miss)[every, ranks]
    low, high = x + (shift - error), x + (shift + error)
    return np.where(solved, np.where(low == high, low, np.nan), x)

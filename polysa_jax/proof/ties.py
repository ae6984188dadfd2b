"""Ties, which no rounding bound can settle, for batches whose floats stand for the decimals that print them.

Distinct decimals of up to 15 digits have distinct floats, in the same order, so comparing those is exact.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.model.batch import Batch
from polysa_jax.proof.rounded import points_hold

DECIMALS = 3
_GRID = 10.0**DECIMALS


def _thousandths(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers of them, and where that is not the exact value."""
    count = np.rint(values * _GRID)
    off = ~((count / _GRID == values) & (np.abs(count) < 1e14))
    return np.where(off, 0, count), off


@np.errstate(all="ignore")
def short_points_hold(batch: Batch, x: Float[np.ndarray, "B n"]) -> Bool[np.ndarray, " B"]:
    """Like `points_hold`, but a row whose terms are all products of short decimals is summed exactly, in integers."""
    (A, long_A), (point, long_x) = _thousandths(batch.A), _thousandths(x[:, None])
    inexact = (long_A | long_x[:, None]) & (batch.A != 0) & (x != 0)[:, None, None]
    known = ~inexact.any(3) & (np.matvec(np.abs(A), np.abs(point)) < 1e14)
    value = np.matvec(A, point) / _GRID**2
    strict, equal = (np.zeros(batch.b.shape, bool) if mask is None else mask for mask in (batch.strict, batch.equal))
    holds = known & np.where(value == batch.b, ~strict, (value < batch.b) & ~equal)
    return points_hold(replace(batch, b=np.where(holds, np.inf, batch.b), equal=equal & ~holds), x)


@np.errstate(all="ignore")
def merge_opposites(batch: Batch) -> tuple[Batch, Int[np.ndarray, "B k"]]:
    """For t = 1: the same problems, with `a x <= b` and `-a x <= -b` as one equality and one row that always holds.

    Also gives each row's twin, which is itself where it has none.
    """
    rows, (count, k, _, n) = np.concatenate([batch.A[:, :, 0], batch.b], axis=2), batch.A.shape
    strict, equal = (np.zeros(batch.b.shape, bool) if mask is None else mask for mask in (batch.strict, batch.equal))
    plain = (~strict & ~equal & np.isfinite(batch.b))[..., 0]
    # Sorting by the size of a fingerprint only finds candidates; they are then compared entry by entry.
    order = np.argsort(
        np.where(plain, np.abs((rows * np.sqrt(np.arange(n + 1) + np.pi)).sum(2)), np.inf), kind="stable"
    )
    ranked, allowed = np.take_along_axis(rows, order[..., None], 1), np.take_along_axis(plain, order, 1)
    opposite = (ranked[:, 1:] == -ranked[:, :-1]).all(2) & allowed[:, 1:] & allowed[:, :-1]
    opposite[:, 1:] &= ~opposite[:, :-1]  # no row is in two pairs
    problem, place = np.nonzero(opposite)
    kept, dropped = order[problem, place], order[problem, place + 1]
    twins, b, equal = np.tile(np.arange(k), (count, 1)), batch.b.copy(), equal.copy()
    twins[problem, kept], b[problem, dropped], equal[problem, kept] = dropped, np.inf, True
    return replace(batch, b=b, equal=equal), twins

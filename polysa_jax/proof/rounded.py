"""Vectorised checks in float64 with rigorous rounding bounds. True is a proof; False decides nothing.

Each float, in the data and in the evidence, may stand for any real that rounds to it. A dot product of
length m is then off by less than (m + 3) * 2**-53 * |a|·|x|, in any order of summation, plus a term for
underflow. The bounds used are more than twice that, which covers their own rounding. NaN and overflow
make a comparison false.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.model.batch import MAX_POWER, Batch

_TINY = 1e-140
"""Above all that underflow can lose, even in a sum of squares."""


def _relative(length: int) -> float:
    return (length + 8) * 2.0**-52


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...j,...j->...", left, right)


def _sums(values: np.ndarray) -> np.ndarray:
    return np.einsum("...j->...", values)


def _all(*conditions: np.ndarray) -> np.ndarray:
    """Along the last axis; one long reduction is faster than several short ones."""
    return np.asarray(np.concatenate(conditions, axis=-1).all(-1))


def _flat_rows(batch: Batch) -> tuple[Float[np.ndarray, "B m n"], Float[np.ndarray, "B m"]]:
    count, k, t, n = batch.A.shape
    return batch.A.reshape(count, k * t, n), batch.b.reshape(count, k * t)


def _residuals(
    matrix: Float[np.ndarray, "B m n"],
    limits: Float[np.ndarray, "B m"],
    x: Float[np.ndarray, "B n"],
    sharp: bool,
    doubt: Float[np.ndarray, "B n"] | None = None,
) -> tuple[Float[np.ndarray, "B m"], Float[np.ndarray, "B m"]]:
    """`matrix x - limits`, and how far from zero it must be for its sign to be certain.

    The rounding of `limits` needs no term: near a sign change they are no larger than |a|·|x|.
    """
    sizes = np.abs(x) if doubt is None else np.abs(x) + doubt / _relative(x.shape[1])
    if sharp:
        magnitudes = np.matvec(np.abs(matrix) + _TINY, sizes + _TINY)
    else:  # Cauchy-Schwarz, with one norm for the whole matrix
        flat = matrix.reshape(len(matrix), matrix.shape[1] * matrix.shape[2])
        magnitudes = ((np.sqrt(np.vecdot(flat, flat)) + _TINY) * (np.sqrt(_dot(sizes, sizes)) + _TINY))[:, None]
    return np.matvec(matrix, x) - limits, 2 * magnitudes * _relative(x.shape[1])


@np.errstate(all="ignore")
def points_hold(
    batch: Batch, x: Float[np.ndarray, "B n"], sharp: bool = False, doubt: Float[np.ndarray, "B n"] | None = None
) -> Bool[np.ndarray, " B"]:
    """Whether each point, clamped to the exact bounds, satisfies its problem with room to spare.

    `sharp` bounds each row on its own: slower, and needed where rows differ widely in scale.
    With `doubt`, rows and disequations must hold for all points that near.
    """
    residuals, margins = _residuals(*_flat_rows(batch), x, sharp, doubt)
    atoms: np.ndarray = (residuals < -margins).reshape(batch.b.shape)
    if batch.equal is not None:
        atoms &= ~batch.equal
    if not batch.b.all():  # `0 <= 0` pads many batches, and a float zero is an exact zero
        zero = np.nonzero(batch.b == 0 if batch.strict is None else (batch.b == 0) & ~batch.strict)
        atoms[zero] |= ~batch.A[zero].any(1)
    rows = atoms[..., 0] if atoms.shape[2] == 1 else np.asarray(atoms.any(2))
    if batch.powers is None:
        residuals, margins = _residuals(batch.D, batch.e, x, sharp, doubt)
    else:
        raised = np.ones(batch.D.shape)
        for power in range(batch.powers.max(initial=0)):
            raised *= np.where(batch.powers > power, x[:, None], 1)
        residuals = _dot(batch.D, raised) - batch.e
        margins = _dot(np.abs(batch.D) + _TINY, np.abs(raised) + _TINY) * (2 * _relative(x.shape[1] + 2 * MAX_POWER))
        if doubt is not None:  # the mean value theorem
            slopes = batch.powers * (np.abs(x) + doubt + _TINY)[:, None] ** (batch.powers - 1.0) + _TINY
            margins += 2 * _dot(np.abs(batch.D) + _TINY, slopes * doubt[:, None] + _TINY)
    inside = (batch.lower <= x) & (x <= batch.upper) & np.isfinite(x)
    return _all(rows, np.abs(residuals) > margins, inside)


def split_equalities(batch: Batch, count: int) -> tuple[Float[np.ndarray, "B p n"], Float[np.ndarray, "B p"], Batch]:
    """For t = 1 and `count` equalities in each problem: their two sides, and the batch without them."""
    assert batch.equal is not None and batch.A.shape[2] == 1 and (batch.equal.sum((1, 2)) == count).all()
    others = replace(batch, b=np.where(batch.equal, np.inf, batch.b), equal=None)
    return batch.A[batch.equal].reshape(len(batch), count, -1), batch.b[batch.equal].reshape(-1, count), others


@np.errstate(all="ignore")
def nearby_points_hold(
    batch: Batch, x: Float[np.ndarray, "B n"], pivots: Int[np.ndarray, "B p"], R: Float[np.ndarray, "B p p"]
) -> Bool[np.ndarray, " B"]:
    """For p equalities: whether solving them for the pivots, the rest of `x` kept, gives a solution.

    Let M be the pivots' columns in the equalities, and r the residuals at `x`. If ‖I - R M‖ <= 1/2 then M is
    regular, and the pivots move by (R M)⁻¹ R r, at most 2 ‖R r‖ each. All else must hold that far around `x`.
    """
    (_, n), p = x.shape, pivots.shape[1]
    rows, limits, others = split_equalities(batch, p)
    M, spread = np.take_along_axis(rows, pivots[:, None], 2), np.abs(R)
    slack = _sums(np.abs(M) + _TINY) * (2 * _relative(p))
    miss = _sums(np.abs(R @ M - np.eye(p))) + np.matvec(spread, slack)
    residuals, margins = _residuals(rows, limits, x, sharp=True)
    distance = 2.1 * np.matvec(spread, np.abs(residuals) + margins).max(1, keepdims=True) + _TINY
    doubt = np.zeros((len(x), n))
    np.put_along_axis(doubt, pivots, distance, 1)
    doubt = np.where(doubt == 0, 0, doubt + _relative(0) * np.abs(x))
    # Rounding keeps order, so a value strictly within the rounded bounds is within the exact ones.
    inside = (doubt == 0) | ((batch.lower < x - doubt) & (x + doubt < batch.upper))
    return _all(miss < 0.5, inside, pivots >= 0) & points_hold(others, x, True, doubt)


@np.errstate(all="ignore")
def points_inside(batch: Batch, x: Float[np.ndarray, "B L n"]) -> Bool[np.ndarray, "B L"]:
    """Whether several points a problem lie in its box, and strictly within all its rows; for t = 1."""
    matrix, limits = _flat_rows(batch)
    margins = 2 * ((np.abs(x) + _TINY) @ (np.abs(matrix) + _TINY).mT) * _relative(x.shape[2])
    boxed = (batch.lower[:, None] <= x) & (x <= batch.upper[:, None])
    inside = _all(x @ matrix.mT - limits[:, None] < -margins, boxed)
    return inside if batch.equal is None else inside & _all(~batch.equal[..., 0])[:, None]


@np.errstate(all="ignore")
def least_gap(
    batch: Batch,
    y: Float[np.ndarray, "B L m"],
    objectives: Float[np.ndarray, "#B L n"] | None = None,
    doubt: Float[np.ndarray, "B L m"] | None = None,
) -> Float[np.ndarray, "B L"]:
    """A lower bound on `objective·x + y·(A x - b)` over the box, for all multipliers within `doubt` of `y`."""
    matrix, limits = _flat_rows(batch)
    m, n = matrix.shape[1:]
    weights, relative = np.abs(y), _relative(m + n)
    if doubt is not None:
        weights = weights + doubt / relative
    slope, error = y @ matrix, weights @ np.abs(matrix)
    if objectives is not None:
        slope, error = slope + objectives, error + np.abs(objectives)
    underflow = (1 + _sums(weights)) * _TINY**2
    error = error * (2 * relative) + underflow[..., None]
    lower, upper = batch.lower[:, None], batch.upper[:, None]
    corner = np.where(slope > 0, lower, upper)
    # Where the slope's sign is certain, only the bound on its own side matters; the other may be infinite.
    reach = np.where(np.abs(slope) > error, np.abs(corner), np.maximum(np.abs(lower), np.abs(upper))) + _TINY
    finite = np.isfinite(limits)
    limits = np.where(finite, limits, 0)
    gap = _dot(slope, corner) - np.matvec(y, limits)
    gap -= _dot(error, reach) + 2 * relative * np.matvec(weights, np.abs(limits)) + underflow
    return np.where(np.isfinite(gap) & (np.matvec(weights, 1.0 - finite) == 0), gap, -np.inf)


def usable(batch: Batch, y: Float[np.ndarray, "B L k"]) -> Bool[np.ndarray, "B L"]:
    """Whether the multipliers have signs that the rows of a batch without disjunctions allow."""
    signed = y >= 0 if batch.equal is None else (y >= 0) | batch.equal[:, None, :, 0]
    return signed.all(2) & (batch.A.shape[2] == 1)


def multipliers_refute(batch: Batch, y: Float[np.ndarray, "B k"]) -> Bool[np.ndarray, " B"]:
    return (usable(batch, y[:, None]) & (least_gap(batch, y[:, None]) > 0))[:, 0]


@np.errstate(all="ignore")
def nearby_multipliers_refute(batch: Batch, y: Float[np.ndarray, "B k"]) -> Bool[np.ndarray, " B"]:
    """For unbounded variables, which must cancel exactly: whether multipliers near `y` do so, and refute.

    Let M be those variables' columns in the rows used, and R any matrix with ‖I - R M‖ <= 1/2. Then
    y - (y M)(R M)⁻¹ R cancels them, and its entry i is within 2 ‖y M‖₁ max|R[:, i]| of y's.
    """
    matrix, limits = _flat_rows(batch)
    homogeneous = ((y == 0) | (limits == 0)).all(1, keepdims=True)
    (m, n), sizes = matrix.shape[1:], np.vecmat(np.abs(y), np.abs(matrix))
    cancelled = (np.isinf(batch.upper - batch.lower) | homogeneous) & (np.abs(np.vecmat(y, matrix)) <= 1e-6 * sizes)
    M = np.where((y != 0)[:, :, None] & cancelled[:, None], matrix, 0)
    # A float zero is an exact zero, so a column without entries cancels already.
    idle, identity = np.asarray(~M.any(1)), np.eye(n)
    gram = np.nan_to_num(M.mT @ M)
    try:
        R = np.linalg.solve(gram * (1 + 1e-15 * identity) + idle[:, None] * identity, M.mT)
    except np.linalg.LinAlgError:  # one singular problem must not fail the others
        alone = (nearby_multipliers_refute(batch[i : i + 1], y[i : i + 1]) for i in range(len(y)))
        return np.concatenate(list(alone)) if len(y) > 1 else np.zeros(1, bool)
    slack = (np.abs(M) + _TINY**2) * (2 * _relative(m + n)) + _TINY**2
    miss = _sums(np.abs(R @ M - ~idle[:, None] * identity) + np.abs(R) @ slack)
    residual = _sums(np.abs(np.vecmat(y, M)) + np.vecmat(np.abs(y) + _TINY, slack)) + _TINY**2
    doubt = np.where(y != 0, 2.1 * residual[:, None] * np.abs(R).max(1, initial=0) + _TINY**2, 0)
    pinned = replace(batch, lower=np.where(cancelled, 0, batch.lower), upper=np.where(cancelled, 0, batch.upper))
    refute = least_gap(pinned, y[:, None], None, doubt[:, None]) > 0
    if batch.strict is not None:  # the rows may add up to 0 < 0
        strict = (batch.strict.reshape(y.shape) & (y > doubt)).any(1, keepdims=True)
        refute |= homogeneous & strict & cancelled.all(1, keepdims=True)
    return _all(miss < 0.5, usable(batch, (y - doubt)[:, None]), refute)


def paths_cover(paths: Int[np.ndarray, "L m"]) -> bool:
    """Whether these are all the leaves of a binary tree, in depth-first order.

    `paths[leaf, atom]` is the depth at which the atom was assumed to hold, minus the depth at which it was
    assumed to fail, or 0. The case that an atom holds comes first.
    """
    if not len(paths) or (paths[0] < 0).any() or (paths[-1] > 0).any():
        return False
    # Each leaf keeps the path of the one before above its deepest "holds", turns that one round, and
    # goes on with "holds" only. By induction every truth assignment then agrees with some leaf.
    before, after = paths[:-1], paths[1:]
    turn = before.max(1, keepdims=True)
    turned, kept = before == turn, (before != 0) & (np.abs(before) < turn)
    follows = np.where(kept, after == before, np.where(turned, after == -turn, (after == 0) | (after > turn)))
    return bool(follows.all() and (turn > 0).all() and turned.sum() == len(before))


def leaves_refuted(
    problem: Batch, paths: Int[np.ndarray, "L m"], y: Float[np.ndarray, "L m"]
) -> Bool[np.ndarray, " L"]:
    """Whether, for a batch of one problem, each leaf's multipliers refute what its path assumes."""
    assumed = paths.reshape(len(paths), *problem.b.shape[1:])
    possible = (assumed >= 0) & (problem.b != -np.inf)
    only_one_left = possible & (_sums(possible.astype(np.int32)) == 1)[..., None]
    true, false = ((assumed > 0) | only_one_left).reshape(paths.shape), paths < 0
    if problem.equal is None:
        allowed = (y == 0) | (true & (y > 0)) | (false & (y < 0))
    else:  # an equality that holds bounds both sides, and one that fails bounds neither
        equal = problem.equal.reshape(1, -1)
        allowed = (y == 0) | (true & ((y > 0) | equal)) | (false & (y < 0) & ~equal)
    return _all(allowed, (least_gap(problem, y[None]) > 0).T)

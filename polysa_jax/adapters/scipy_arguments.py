"""This module reads the arguments of SciPy's `linprog` and `milp` as programs.

A shape that SciPy takes means what it means there, so a column `b_ub` is no batch. The errors have SciPy's types, and
those of `milp` begin as SciPy's do, since callers match on that.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from polysa_jax.adapters.programs import INTEGER, SEMI_CONTINUOUS, InequalityForm, as_lower, as_upper
from polysa_jax.model.errors import InputError


def _floats(name: str, value: Any) -> np.ndarray:
    """Convert an argument to an array of floats, in which None becomes NaN."""
    try:
        return np.asarray(value, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be a dense array of numbers: {error}") from None


def _require_finite(name: str, array: np.ndarray) -> np.ndarray:
    if np.count_nonzero(np.isfinite(array)) < array.size:
        raise InputError(f"`{name}` must not hold inf, nan or None")
    return array


def _matrices(name: str, value: Any) -> Any:
    """Return an array of the shape `[#B,m,n]`, or one sparse matrix. A list of sparse matrices is a batch."""
    if isinstance(value, list | tuple) and any(map(sparse.issparse, value[:1])):
        value = [sparse.csr_array(one).toarray() for one in value]
    if not isinstance(value, np.ndarray) and sparse.issparse(value):
        if value.ndim > 2:
            return _require_finite(name, _floats(name, value.toarray()))
        matrix = sparse.csr_array(value.reshape(-1, value.shape[-1]), dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        _require_finite(name, matrix.data)
        return matrix
    if (array := _require_finite(name, _floats(name, value))).ndim not in (2, 3):
        raise InputError(f"`{name}` must have two axes, or three for a batch, and has the shape {array.shape}")
    return array


def _vectors(name: str, array: np.ndarray, length: int) -> np.ndarray:
    """Return vectors of this length, with a leading axis only if they are a batch."""
    if array.size == length and (array.ndim < 2 or length in array.shape):
        return array.reshape(length)
    if array.ndim != 2 or array.shape[1] != length:
        raise InputError(f"`{name}` has the shape {array.shape}: expected ({length},), or (B, {length}) for a batch")
    return array


def _joined(parts: Sequence[Any], axis: int) -> Any:
    """Concatenate the parts along the axis of their rows. The parts may differ in having a batch axis."""
    if len(parts) == 1:
        return parts[0]
    if not all(isinstance(part, np.ndarray) for part in parts):
        if all(part.ndim == 2 for part in parts):
            return sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
        parts = [part if isinstance(part, np.ndarray) else part.toarray() for part in parts]
    if any(part.ndim > -axis for part in parts):
        count = _count(part.shape[:axis] for part in parts)
        parts = [np.broadcast_to(part, (count, *part.shape[axis:])) for part in parts]
    return np.concatenate(parts, axis)


def _count(leading: Iterable[tuple[int, ...]]) -> int:
    if len(lengths := {shape[0] for shape in leading if shape} - {1}) > 1:
        raise InputError(f"the batch axes have different lengths: {', '.join(map(str, sorted(lengths)))}")
    return lengths.pop() if lengths else 1


def _integrality(value: Any, n: int) -> np.ndarray | None:
    if value is None:
        return None
    if sparse.issparse(value):
        raise InputError("`integrality` must be a dense array.")
    if not (array := np.atleast_1d(_floats("integrality", value))).size:
        return None
    if (
        array.ndim > 2
        or array.shape[-1] not in (1, n)
        or not np.isin(array, range(INTEGER + SEMI_CONTINUOUS + 1)).all()
    ):
        raise InputError("`integrality` must contain integers 0-3 and be broadcastable to `c.shape`.")
    return np.broadcast_to(array.astype(np.int64), (*array.shape[:-1], n))


def _programs(
    c: np.ndarray, A: Any, b: np.ndarray, equal: np.ndarray, lower: np.ndarray, upper: np.ndarray, kinds: Any
) -> tuple[InequalityForm, bool]:
    """Return the programs, and whether some argument has a batch axis. A bound that is NaN is open."""
    lower, upper = as_lower(lower), as_upper(upper)
    if np.count_nonzero(is_empty := (lower == np.inf) | (upper == -np.inf)):
        lower, upper = np.where(is_empty, 1.0, lower), np.where(is_empty, 0.0, upper)
    vectors = [c, b, lower, upper, c if kinds is None else kinds]
    leading = [A.shape[:-2], *(one.shape[:-1] for one in vectors)]
    c, b, lower, upper, own = (one if one.ndim == 2 else one[None] for one in vectors)
    A = A[None] if isinstance(A, np.ndarray) and A.ndim == 2 else A
    kinds = own if kinds is not None and own.any() else None
    return InequalityForm(c, A, b, equal, lower, upper, kinds, _count(leading)), any(leading)


def _pairs(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(bounds, Bounds):
        bounds = np.stack([bounds.lb, bounds.ub], -1)
    try:
        pairs = np.asarray(() if bounds is None else bounds, np.float64)
    except ValueError as error:
        raise InputError(f"`bounds` must be one pair of numbers, or a pair for each variable: {error}") from None
    if pairs.size in (0, 2) and pairs.ndim < 3:
        lower, upper = pairs.ravel().tolist() or (0.0, np.inf)
        return np.full(n, lower), np.full(n, upper)
    if pairs.ndim > 3 or pairs.shape[-2:] not in ((n, 2), (1, 2)):
        raise InputError(f"`bounds` has the shape {pairs.shape}: expected (2,) or ({n}, 2), or (B, {n}, 2) for a batch")
    pairs = pairs if pairs.shape[-2] == n else pairs.repeat(n, -2)
    return pairs[..., 0], pairs[..., 1]


def of_linprog(
    c: Any, A_ub: Any, b_ub: Any, A_eq: Any, b_eq: Any, bounds: Any, integrality: Any
) -> tuple[InequalityForm, bool]:
    """Return the programs of `linprog`, with the inequalities first, and whether they are a batch."""
    costs = _require_finite("c", _floats("c", c))
    given = (("ub", A_ub, b_ub), ("eq", A_eq, b_eq))
    matrices = {kind: _matrices(f"A_{kind}", A) for kind, A, _ in given if A is not None}
    is_one = costs.ndim < 2 or costs.size in costs.shape
    n = next((A.shape[-1] for A in matrices.values()), costs.size if is_one else costs.shape[-1])
    if not n:
        raise InputError("`c` must have a cost for at least one variable")
    if any(A.shape[-1] != n for A in matrices.values()):
        raise InputError(f"`A_ub` has {n} columns, and `A_eq` has {matrices['eq'].shape[-1]}")
    sides = []
    for kind, _, b in given:
        if b is not None or kind in matrices:
            array = _require_finite(f"b_{kind}", _floats(f"b_{kind}", () if b is None else b))
            array = as_upper(array) if kind == "ub" else array
            sides.append(_vectors(f"b_{kind}", array, matrices[kind].shape[-2] if kind in matrices else 0))
    A, b = _joined([*matrices.values()] or [np.empty((0, n))], -2), _joined(sides or [np.empty(0)], -1)
    equal = np.arange(A.shape[-2]) >= (matrices["ub"].shape[-2] if "ub" in matrices else 0)
    return _programs(_vectors("c", costs, n), A, b, equal, *_pairs(bounds, n), _integrality(integrality, n))


def _ranged_rows(constraint: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """Return a constraint's `A`, `lb` and `ub`, or raise TypeError or ValueError.

    A `LinearConstraint` takes no batch axis, so a tuple of its arguments may stand for it.
    """
    if isinstance(constraint, LinearConstraint):
        constraint = constraint.A, constraint.lb, constraint.ub
    A, *sides = constraint
    A = _matrices("A", A if sparse.issparse(A) or np.ndim(A) > 1 or np.asarray(A).dtype == object else np.atleast_2d(A))
    lb, ub = (_floats("lb and ub", side) for side in (*sides, *(-np.inf, np.inf)[len(sides) :]))
    if A.shape[-2] > 1 and (A.shape[-2], 1) in (lb.shape, ub.shape):
        raise ValueError("`lb` or `ub` is a column: flatten it")
    lb, ub, _ = np.broadcast_arrays(as_lower(lb), as_upper(ub), np.empty(m := A.shape[-2]))
    if lb.ndim > 2 or lb.shape[-1] != m:
        raise ValueError(f"`A` has {m} rows, and `lb` and `ub` have the shape {lb.shape}")
    return A, lb, ub


def _all_ranged_rows(constraints: Any) -> list[tuple[Any, np.ndarray, np.ndarray]]:
    if constraints is None or (isinstance(constraints, list | tuple) and not constraints):
        return []
    try:
        if isinstance(constraints, LinearConstraint):
            return [_ranged_rows(constraints)]
        if len(listed := list(constraints)) == 3:
            try:
                return [_ranged_rows(listed)]
            except (TypeError, ValueError):  # then they may be three constraints
                if not all(isinstance(one, LinearConstraint | tuple) or len(one) == 3 for one in listed):
                    raise
        return list(map(_ranged_rows, listed))
    except (TypeError, ValueError) as error:
        raise InputError(
            "`constraints` (or each element within `constraints`) must be a LinearConstraint, "
            f"or a tuple (A, lb, ub): {error}"
        ) from None


def _sides(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        bounds = bounds if isinstance(bounds, Bounds) else Bounds(*((0, np.inf) if bounds is None else bounds))
    except TypeError:
        raise InputError("`bounds` must be convertible into an instance of Bounds, as a pair (lb, ub) is") from None
    try:
        lower, upper = (np.asarray(side, np.float64) for side in (bounds.lb, bounds.ub))
        return np.broadcast_to(lower, shape := (*lower.shape[-2:-1], n)), np.broadcast_to(upper, shape)
    except (TypeError, ValueError) as error:
        raise InputError(f"`bounds.lb` and `bounds.ub` must contain reals and fit `c`: {error}") from None


def of_milp(c: Any, integrality: Any, bounds: Any, constraints: Any) -> tuple[InequalityForm, bool]:
    """Return the programs of `milp`, and whether they are a batch. A row with two different sides becomes two."""
    if sparse.issparse(c):
        raise InputError("`c` must be a dense array.")
    costs, is_alone = np.atleast_1d(_floats("c", c)), bounds is None and constraints is None
    if costs.ndim > 2 - is_alone or not costs.shape[-1] or not np.isfinite(costs).all():
        raise InputError(
            "`c` must be a one-dimensional array of finite numbers with a cost for each variable. "
            "With `bounds` or `constraints`, it may have a leading batch axis"
        )
    n = costs.shape[-1]
    kinds, (lower, upper), parts = _integrality(integrality, n), _sides(bounds, n), _all_ranged_rows(constraints)
    if any(A.shape[-1] != n for A, _, _ in parts):
        raise InputError(f"The shape of `A` must be (len(b_l), len(c)). Here `c` has {n} entries")
    matrices, lbs, ubs = zip(*parts or [(np.empty((0, n)), np.empty(0), np.empty(0))], strict=True)
    A, lb, ub = _joined(matrices, -2), _joined(lbs, -1), _joined(ubs, -1)
    equal = np.asarray(np.atleast_2d((lb == ub) & np.isfinite(ub)).all(0))
    above = np.flatnonzero(np.atleast_2d(ub < np.inf).any(0))
    below = np.flatnonzero(np.atleast_2d(lb > -np.inf).any(0) & ~equal)
    A = _joined([A[..., above, :], -A[..., below, :]], -2)
    b, equal = _joined([ub[..., above], -lb[..., below]], -1), np.append(equal[above], equal[below])
    return _programs(costs, A, b, equal, lower, upper, kinds)

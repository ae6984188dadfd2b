"""This module turns the arrays that users pass into those of a Batch, or says what is wrong with them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from polysa_jax.model.arrays import (
    Array,
    for_each,
    has_masked_entries,
    is_shared,
    is_sparse,
    namespace,
    off_the_mesh,
    on_device,
    on_host,
    require_concrete,
    unrepeated,
)
from polysa_jax.model.errors import InputError
from polysa_jax.model.labels import broadcast_labels, labels_of, require_same_labels
from polysa_jax.model.numbers import exact, unrounded_array

MAX_POWER = 16
"""A disequation's powers may go up to this. Its rounding bound grows with them, and is worked out for this one."""
_FEW_ENTRIES = 1 << 12
"""Testing up to this many entries one by one takes less time than setting up a sum that may overflow."""
_SERIAL_DOT = 1 << 13
"""Dot products are cut to this length.

OpenBLAS gives a longer one to its threads, which then spin on the cores that the solve needs.
"""

_UNLABELLED = {np.ndarray, int, float, bool, type(None)}

_MAX_DENSE_CELLS = 1 << 27
"""This many float64s take a gibibyte. A sparse matrix can be tiny, and still fill the memory once it is dense."""


class Arguments(NamedTuple):
    """`Arguments` holds the arguments of `Batch.from_arrays`, as they were given."""

    lower: Any
    upper: Any
    A: Any
    b: Any
    D: Any
    e: Any
    present: Any
    strict: Any
    equal: Any
    powers: Any
    integer: Any
    alternative: Any


def validated(given: Arguments) -> tuple[Any, ...]:
    """Return the fields of a Batch, or raise InputError if the arguments do not make one."""
    lower, upper, A, b, D, e, present, strict, equal, powers, integer, alternative = given
    low = finite_floats("lower", _with_open_sides(lower, -math.inf), -math.inf)
    high = finite_floats("upper", _with_open_sides(upper, math.inf), math.inf)
    rows = _paired("A", A, "b", b, (3, 4), "[B,k,n], [B,k,t,n] or one [k,n] for all", -math.inf, math.inf)
    planes = _paired("D", D, "e", e, (3,), "[B,q,n] or one [q,n] for all")
    if shaped := rows or planes:
        n = shaped[0].shape[-1]
    elif max(low.ndim, high.ndim) == 2:
        n = (low if low.ndim == 2 else high).shape[1]
    else:
        raise InputError("give A, D or bounds of shape [B,n], so that the batch has a size")
    matrix, limits = rows or (np.zeros((1, 0, n)), np.zeros((1, 0)))
    normals, offsets = planes or (np.zeros((1, 0, n)), np.zeros((1, 0)))
    lengths = [len(array) for array in (matrix, limits, normals, offsets, low, high) if array.ndim > 1]
    lengths += [len(mask) for mask in (present, strict, equal, alternative) if _rank(mask) == limits.ndim]
    lengths += [len(integer)] if _rank(integer) == 2 else []
    count = next((length for length in lengths if length != 1), 1)
    if normals.shape[2] != n or {len(normals), len(offsets)} - {1, count}:
        raise InputError(
            f"D has shape {normals.shape} and e has {offsets.shape}, but A of shape {matrix.shape} needs "
            f"({count}, q, {n}) and ({count}, q)"
        )
    matrix, limits, normals, offsets = (_for_each(array, count) for array in (matrix, limits, normals, offsets))
    for name, bound in (("lower", low), ("upper", high)):
        if bound.shape not in ((), (n,), (1, n), (count, n)):
            raise InputError(f"{name} has shape {bound.shape}: expected a scalar, ({n},) or ({count}, {n})")
    masks = [_spread(name, mask, limits.shape, "b") for name, mask in (("strict", strict), ("equal", equal))]
    if masks[0] is not None and masks[1] is not None and (masks[0] & masks[1]).any():
        raise InputError(f"atom {_first(masks[0] & masks[1])} is marked both strict and equal")
    kept = _spread("present", present, limits.shape, "b")
    if kept is not None and masks[1] is not None:
        masks[1] = masks[1] & kept
    if masks[1] is not None and (masks[1] & (limits == math.inf)).any():
        raise InputError(f"b{_first(masks[1] & (limits == math.inf))} is infinite in an equality")
    if kept is not None:
        row_kept = kept if matrix.ndim == 3 else kept.any(2, keepdims=True)
        xp = namespace(kept, limits)
        limits = xp.where(kept, limits, xp.where(row_kept, -math.inf, math.inf))
    powers = _spread("powers", powers, normals.shape, "iu")
    if powers is not None and ((powers < 1) | (powers > MAX_POWER)).any():
        raise InputError(f"powers must lie between 1 and {MAX_POWER}")
    integer = _spread("integer", integer, (count, n), "b")
    if isinstance(integer, np.ndarray) and not unrepeated(integer).any():
        integer = None
    alternative = _spread("alternative", alternative, limits.shape, "iu")
    alternative = None if alternative is None or matrix.ndim == 3 else _renumbered(alternative, kept)
    if matrix.ndim == 3:
        matrix, limits = matrix[:, :, None], limits[..., None]
        masks = [None if mask is None else mask[..., None] for mask in masks]
    elif not matrix.shape[2]:
        raise InputError(f"A has shape {matrix.shape}: a row needs at least one atom")
    low, high = (
        one if one.shape == (count, n) else namespace(one).broadcast_to(one, (count, n)) for one in (low, high)
    )
    return low, high, matrix, limits, normals, offsets, masks[0], masks[1], powers, integer, alternative


def _renumbered(alternative: Array, kept: Array | None) -> np.ndarray | None:
    """Number each row's alternatives from 0, with -1 for absent atoms. Return None if all are single atoms.

    A row without any atom always holds, by its right-hand sides, so its atoms count as present and single.
    """
    count, _, t = alternative.shape
    if t > np.iinfo(np.int16).max:
        raise InputError(f"a row of {t:,} atoms is past the limit of {np.iinfo(np.int16).max:,} for `alternative`")
    numbers, present = np.broadcast_arrays(
        unrepeated(on_host(alternative)), True if kept is None else unrepeated(on_host(kept))
    )
    order = np.lexsort((numbers, ~present))  # absent atoms go last
    numbers, in_use = (np.take_along_axis(one, order, -1) for one in (numbers, present))
    starts = np.ones(numbers.shape, bool)
    starts[..., 1:] = numbers[..., 1:] != numbers[..., :-1]
    if not (in_use & ~starts).any():
        return None
    ranks = np.empty(numbers.shape, np.int16)
    np.put_along_axis(ranks, order, np.where(in_use, starts.cumsum(-1) - 1, -1), -1)
    ranks[~present.any(-1)] = np.arange(t)
    return for_each(ranks, count)


def variable_labels(given: Arguments) -> Any:
    """Return the labels that pandas gives the variables, if any. Raise InputError unless all labels that meet agree."""
    if all(type(one) in _UNLABELLED for one in given):
        return None
    lower, upper, A, b, D, e, present, strict, equal, powers, integer, alternative = given
    for matrix, sides in ((A, (b, present, strict, equal, alternative)), (D, (e,))):
        broadcast_labels(labels_of(matrix)[:-1], *map(labels_of, sides))
    require_same_labels(lower, upper, integer)
    require_same_labels(D, powers)
    broadcast_labels(*(labels_of(by_problem)[:-1] for by_problem in (lower, upper, integer, b, e)))
    return (None, *broadcast_labels(*(labels_of(one)[-1:] for one in (A, D, lower, upper, integer))))[-1]


def _with_open_sides(bound: Any, infinity: float) -> Any:
    """Put `infinity` in place of each None, which is how SciPy's `linprog` writes a missing bound."""
    if getattr(bound, "dtype", None) == np.dtype(object) and not has_masked_entries(bound):
        bound = bound.tolist()
    if isinstance(bound, list | tuple):
        return [_with_open_sides(entry, infinity) for entry in bound]
    return infinity if bound is None else bound


def _dense(name: str, value: Any) -> Any:
    """Make a sparse matrix, or each in a list, dense. Anything else stays as it is."""
    is_list = isinstance(value, list | tuple) and any(map(is_sparse, value))
    if not is_list and not is_sparse(value):
        return value
    sparse = list(filter(is_sparse, value)) if is_list else [value]
    if (cells := sum(math.prod(one.shape) for one in sparse)) > _MAX_DENSE_CELLS:
        raise InputError(
            f"{name} is sparse, and would have {cells:,} entries in a batch, past the limit of {_MAX_DENSE_CELLS:,}: "
            "write each problem as a ps.Problem, which keeps only the non-zero ones"
        )
    return [one.toarray() if is_sparse(one) else one for one in value] if is_list else value.toarray()


def _as_array(name: str, value: Any, advice: str) -> Array:
    """Convert a value to an array, leaving JAX's as they are. Raise InputError with `advice` for masked entries."""
    require_concrete(name, value)
    if has_masked_entries(value):
        raise InputError(f"{name} has masked entries: {advice}")
    try:
        array = off_the_mesh(value) if on_device(value) else np.asarray(value)
    except ValueError:
        raise InputError(f"{name} is ragged: its rows must have one length") from None
    if array.dtype == object and hasattr(value, "iloc"):  # pandas' own types, which allow missing values
        return np.asarray(array.tolist())
    if array.dtype.kind == "V" and np.can_cast(array.dtype, np.float64):  # bfloat16 and its kin, which NumPy lacks
        return np.asarray(array).astype(np.float64)
    return array


def _rank(value: Any) -> int:
    return 0 if value is None else value.ndim if hasattr(value, "ndim") else np.ndim(value)


def _for_each(array: Array, count: int) -> Array:
    # `array[None]` looks shared, and a batch of one would then need other compiled code than a longer one.
    return array.copy() if count == 1 and is_shared(array) else for_each(array, count)


def _first(mask: np.ndarray) -> str:
    return str(np.argwhere(mask)[0].tolist()) if mask.ndim else ""


def _rounds_an_integer(value: Any, array: np.ndarray) -> bool:
    """Say whether a list or a frame that mixes integers with floats lost digits on its way into the array."""
    if not (large := np.isfinite(array) & (np.abs(array) >= 2**53)).any():
        return False
    entries = (np.asarray(entry).item() for entry in unrounded_array(value)[large])
    return any(isinstance(entry, int) and exact(float(entry)) != entry for entry in entries)


def _is_surely_finite(array: Array) -> bool:
    """Test in one pass, with no temporary, that all entries are finite.

    A sum is finite only if every entry is, but it may also overflow. What the problems share is read once.
    """
    if on_device(array):
        return math.isfinite(array.sum())
    if array.size <= _FEW_ENTRIES:
        return bool(np.isfinite(array).all())
    own = unrepeated(array)
    with np.errstate(all="ignore"):
        if not own.flags.c_contiguous:
            return math.isfinite(own.sum())
        flat, odd = own.reshape(-1), own.size % _SERIAL_DOT
        pieces = flat[odd:].reshape(-1, _SERIAL_DOT)
        return math.isfinite(np.vdot(flat[:odd], flat[:odd]) + np.vecdot(pieces, pieces).sum())


def finite_floats(name: str, value: Any, *allowed: float) -> Array:
    """Return the value as floats, or raise InputError unless all are finite or among the `allowed` infinities.

    JAX's floats stay as they are, and others become float64.
    """
    if type(value) is float and math.isfinite(value):
        return np.array(value)
    if type(value) is np.ndarray and value.dtype == np.float64 and _is_surely_finite(value):
        return value
    given = _as_array(name, value := _dense(name, value), "fill them, or leave atoms out with `present`")
    if given.dtype.kind not in "fiub" or given.dtype.itemsize > 8:
        raise InputError(f"{name} must hold floats or integers, not {given.dtype}; a Problem takes any exact number")
    if is_shared(given) and given.ndim > 1 and len(given) > 1:
        return for_each(finite_floats(name, given[:1], *allowed), len(given))
    kept = on_device(given) and given.dtype in (np.float32, np.float64)
    array, xp = given if kept else given.astype(np.float64, copy=False), namespace(given)
    if given.dtype.kind in "iu":
        too_large = array.size and max(array.max(), -array.min()) >= 2**53
    else:
        too_large = xp is np and not isinstance(value, np.ndarray) and _rounds_an_integer(value, array)
    if too_large:
        raise InputError(f"{name} holds an integer too large for a float64; a Problem takes any exact number")
    if not _is_surely_finite(array) and (bad := ~xp.isfinite(array) & ~xp.isin(array, np.array(allowed))).any():
        culprit = np.asarray(array[bad]).flat[0]
        raise InputError(f"{name}{_first(bad)} is {'NaN' if np.isnan(culprit) else culprit}")
    return array


def _paired(
    left_name: str, left: Any, right_name: str, right: Any, ranks: tuple[int, ...], expected: str, *allowed: float
) -> tuple[Array, Array] | None:
    if left is None and right is None:
        return None
    if left is None or right is None:
        raise InputError(f"{left_name} and {right_name} must be given together")
    left, right = finite_floats(left_name, left), finite_floats(right_name, right, *allowed)
    if left.ndim not in (2, *ranks):
        raise InputError(f"{left_name} has shape {left.shape}: expected {expected}")
    matrix = left[None] if left.ndim == 2 else left
    sides = right[None] if right.ndim == matrix.ndim - 2 else right
    if sides.shape[1:] != matrix.shape[1:-1] or len({len(matrix), len(sides)} - {1}) > 1:
        needed = ", ".join(map(str, ("B" if len(matrix) == 1 else len(matrix), *matrix.shape[1:-1])))
        raise InputError(
            f"{right_name} has shape {right.shape}, but {left_name} of shape {left.shape} needs ({needed}), "
            f"or {matrix.shape[1:-1]} for all problems"
        )
    return matrix, sides


def _spread(name: str, value: Any, shape: tuple[int, ...], kinds: str) -> Any:
    if value is None:
        return None
    array = _as_array(name, _dense(name, value), "fill them first")
    if array.dtype.kind not in kinds:
        raise InputError(f"{name} must hold {'Booleans' if kinds == 'b' else 'integers'}, not {array.dtype}")
    try:
        return namespace(array).broadcast_to(array, shape)
    except (ValueError, TypeError):
        raise InputError(f"{name} has shape {array.shape}: expected {shape}") from None

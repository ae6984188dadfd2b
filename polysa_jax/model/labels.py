"""This module follows pandas' labels. Arrays are paired by position, so labels that meet must agree."""

from __future__ import annotations

import functools
import itertools
import numbers
from typing import Any, TypeAlias

from polysa_jax.model.errors import InputError, shorten, warn

Labels: TypeAlias = tuple[Any, ...]
"""`Labels` has a pandas index or None for each of an array's last axes."""
_REMEDY = "use .reindex() to put them in one order, or .to_numpy() to pair them by position"


def labels_of(value: Any) -> Labels:
    """Return the labels of a series, a frame, a list of those, or an array of expressions that was made from one."""
    if isinstance(value, list | tuple) and value and hasattr(value[0], "iloc"):
        return None, *require_same_labels(*value)
    return tuple(value.axes) if hasattr(value, "iloc") else getattr(value, "axis_labels", ())


def _only_counts(index: Any) -> bool:
    """Say whether the index is 0, 1, 2 and so on, as pandas makes it where it was given no labels."""
    return (getattr(index, "start", None), getattr(index, "step", None)) == (0, 1)


def _is_timeline(index: Any) -> bool:
    """Say whether the index is rising dates or numbers. Two such are often paired on purpose, one step apart."""
    return index.dtype.kind in "iufmM" and index.is_monotonic_increasing


def agreed(first: Any, second: Any) -> Any:
    """Return the labels of two paired axes. Raise InputError if they put one label in two places."""
    if first is None or second is None:
        return second if first is None else first
    if len(first) != len(second) or first.equals(second):  # an axis of length 1 is broadcast
        return max(first, second, key=len)
    if _only_counts(first) != _only_counts(second) and set(first) != set(second):
        return second if _only_counts(first) else first
    both, text = set(first) & set(second), f"{shorten(repr(list(first)))} and {shorten(repr(list(second)))}"
    is_moved = any(one != other and (one in both or other in both) for one, other in zip(first, second, strict=True))
    if is_moved and not (_is_timeline(first) and _is_timeline(second)):
        raise InputError(f"the labels {text} do not line up: {_REMEDY}")
    warn(f"the labels {text} differ, and their entries are paired by position; .to_numpy() says that you mean that")
    return first


def broadcast_labels(*labels: Labels) -> Labels:
    """Return the labels that result when arrays with these labels are broadcast together."""
    axes = itertools.zip_longest(*map(reversed, labels))
    return tuple(functools.reduce(agreed, axis) for axis in axes)[::-1]


def require_same_labels(*arrays: Any) -> Labels:
    """Return the labels of these arrays once they are broadcast together, or raise InputError if they conflict."""
    return broadcast_labels(*map(labels_of, arrays))


def for_all_axes(labels: Labels, ndim: int) -> Labels:
    """Pad the labels to `ndim` axes, with None for the leading ones."""
    return (None,) * (ndim - len(labels)) + labels


def product_labels(left: Labels, right: Labels) -> Labels:
    """Return the labels of a matrix product, given those of all the axes of its factors."""
    agreed(left[-1], right[-2:][0])
    columns = right[-1:] if len(right) > 1 else ()
    return *broadcast_labels(left[:-2], right[:-2]), *left[-2:-1], *columns


def require_no_reordering(*arrays: Any) -> None:
    """Raise InputError if two axes have the same labels in different orders.

    This guards a NumPy function whose pairing of axes we do not know.
    """
    axes = ([axis for axis in labels_of(array) if axis is not None] for array in arrays)
    for first, second in (pair for two in itertools.combinations(axes, 2) for pair in itertools.product(*two)):
        if set(first) == set(second):
            agreed(first, second)


def picked_labels(labels: Labels, index: Any) -> Labels:
    """Return the labels of the axes that an index keeps whole. A part, as in `v[1:] - v[:-1]`, goes by position."""
    keys = index if isinstance(index, tuple) else (index,)
    if not all(isinstance(key, slice | numbers.Integral) and not isinstance(key, bool) for key in keys):
        return ()
    pairs = zip(labels, (*keys, *[slice(None)] * (len(labels) - len(keys))), strict=True)
    return tuple(axis if key == slice(None) else None for axis, key in pairs if isinstance(key, slice))

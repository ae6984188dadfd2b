"""This module loops over NumPy arrays of Python objects, with errors that name the entry."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from polysa_jax.model.errors import InputError


def broadcast_together(arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Broadcast the arrays to one shape by NumPy's rules, or raise InputError."""
    try:
        return np.broadcast_arrays(*arrays)
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise InputError(f"arrays of shape {shapes} cannot be broadcast together") from None


def mapped(function: Callable[..., Any], shape: tuple[int, ...], *columns: Any) -> np.ndarray:
    """Return an array of the function's values. Each column lists one of its arguments for every entry."""
    results = np.empty(math.prod(shape), object)
    for index, arguments in enumerate(zip(*columns, strict=True)):
        try:
            results[index] = function(*arguments)
        except InputError as error:
            if not shape:
                raise
            place = ", ".join(map(str, np.unravel_index(index, shape)))
            raise InputError(f"at index {place}: {error.cause}") from None
    return results.reshape(shape)


def along(function: Callable[[list[Any]], Any], array: np.ndarray, axis: Any, keepdims: bool = False) -> np.ndarray:
    """Reduce these axes, or all of them, with a function of the list of their entries."""
    axes = tuple(range(array.ndim)) if axis is None else normalize_axis_tuple(axis, array.ndim)
    kept = [at for at in range(array.ndim) if at not in axes]
    shape = tuple(array.shape[at] for at in kept)
    lines = array.transpose([*kept, *axes]).reshape(math.prod(shape), math.prod(array.shape[at] for at in axes))
    reduced = mapped(function, shape, lines.tolist())
    return np.expand_dims(reduced, axes) if keepdims else reduced

"""Host memory that XLA's CPU backend reads in place. It copies any buffer that does not start on a cache line."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from polysa_jax.traced.lanes import Window

_ALIGNMENT = 64


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array with arbitrary contents."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def window(array: np.ndarray, length: int) -> Window:
    """The floats of a chunk, as the first of `length` problems.

    NumPy seldom starts an array on a cache line. But most chunks lie inside a longer array, and then a buffer that
    begins a few floats earlier does, so they need no copy.
    """
    shape, owner, item = (length, *array.shape[1:]), array.base, np.dtype(np.float64).itemsize
    size, lead = math.prod(shape) + _ALIGNMENT // item, array.ctypes.data % _ALIGNMENT // item
    if isinstance(owner, np.ndarray) and all(one.flags.carray and one.dtype == np.float64 for one in (array, owner)):
        first = (array.ctypes.data - owner.ctypes.data) // item - lead
        if first >= 0 and first + size <= owner.size:
            return Window(owner.reshape(-1)[first : first + size], np.array([lead], np.int32), shape)  # type: ignore[arg-type]
    buffer = aligned((size,), np.float64)
    buffer[: array.size].reshape(array.shape)[:] = array
    return Window(buffer, np.zeros(1, np.int32), shape)  # type: ignore[arg-type]

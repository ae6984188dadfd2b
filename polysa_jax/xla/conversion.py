"""This module turns what users pass into JAX's arrays. A number that would change becomes NaN, which gives `UNKNOWN`.

The one exception is a float that is rounded to the nearest float32, as JAX rounds any argument of `jit`.
"""

from __future__ import annotations

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from polysa_jax.model.numbers import unrounded_array
from polysa_jax.proof.rounded import is_subnormal


def widened(array: Array, dtype: Any) -> Array:
    """Convert an array to `dtype`, which must be at least as wide as any float type that it has.

    An integer with too many digits becomes NaN, and so does a subnormal, which a device may flush on the way.
    """
    converted = array.astype(dtype)
    if jnp.issubdtype(array.dtype, jnp.integer):
        # The way back saturates, and so would hide that the largest integers were rounded up.
        fits = converted < float(jnp.iinfo(array.dtype).max + 1)
        return jnp.where(fits & (converted.astype(array.dtype) == array), converted, jnp.nan)
    if array.dtype == dtype or not jnp.issubdtype(array.dtype, jnp.floating):
        return converted
    # NumPy does not know the limits of JAX's own small types. Only bfloat16 reaches as low as float32's subnormals.
    known = array if array.dtype in (np.float16, np.float32) else array.astype(np.float32)
    return jnp.where(is_subnormal(known), jnp.nan, converted)


@np.errstate(over="ignore")
def host_floats(value: Any, dtype: Any) -> np.ndarray:
    """Convert numbers to a float type on the host.

    An integer with too many digits becomes NaN, and so does a number that would turn into 0 or infinity.
    """
    given = np.asarray(value)
    held = given.astype(dtype)
    lost = np.array((np.isinf(held) & np.isfinite(given)) | ((held == 0) & (given != 0)))
    if (large := abs(held) >= 2 ** np.finfo(dtype).nmant).any():
        pairs = zip(unrounded_array(value)[large].tolist(), held[large].tolist(), strict=True)
        lost[large] |= np.array([isinstance(own, numbers.Integral) and int(own) != ours for own, ours in pairs])
    return np.where(lost, np.nan, held) if lost.any() else held


def _joined(entries: Any) -> Array:
    """Make one array from lists that contain JAX values. JAX alone would round each entry to their common type."""
    common = jnp.result_type(*jax.tree.leaves(entries))
    if not jnp.issubdtype(common, jnp.floating):
        return jnp.asarray(entries)
    dtype = np.float64 if common == np.float64 else np.float32

    def converted(leaf: Any) -> Any:
        return widened(leaf, dtype) if isinstance(leaf, jax.Array) else host_floats(leaf, dtype)

    return jnp.asarray(jax.tree.map(converted, entries))


def as_jax_array(value: Any) -> Array:
    """Convert a value to the type that JAX would choose, or to floats if its integers do not fit JAX's."""
    if isinstance(value, jax.Array):
        return value
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        return _joined(value)
    given = np.asarray(value)
    if given.dtype == object or given.dtype.itemsize > 8:
        raise TypeError(f"JAX has no type for its entries, which NumPy holds as {given.dtype}")
    dtype = jax.dtypes.canonicalize_dtype(given.dtype) if given.dtype.kind in "fiu" else given.dtype
    if given.dtype.kind in "iu" and (given.astype(dtype) != given).any():
        dtype = jax.dtypes.canonicalize_dtype(float)
    return jnp.asarray(host_floats(value, dtype) if dtype in (np.float32, np.float64) else given)

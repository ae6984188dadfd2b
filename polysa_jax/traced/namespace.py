"""`jax.numpy` as the rounded checks need it: products at full precision, in the forms that XLA runs fastest."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from polysa_jax.kernels.region import product

_WRITTEN_OUT = 24
"""On a CPU, a product with up to so many terms in each sum is several times faster written out than as a call."""


def _written_out(left: Array, right: Array, axis: int) -> Array:
    terms = (
        [lax.index_in_dim(one, i, one.ndim + axis, False) for i in range(one.shape[axis])] for one in (left, right)
    )
    return functools.reduce(lax.add, map(jnp.multiply, *terms))


class _Namespace:
    matmul = staticmethod(product)

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    def vecdot(self, left: Array, right: Array) -> Array:
        if left.ndim > 2 and 0 < left.shape[-1] <= _WRITTEN_OUT:
            return _written_out(left, right, -1)
        return (left * right).sum(-1)

    def matvec(self, matrix: Array, vector: Array) -> Array:
        if 0 < vector.shape[-1] <= _WRITTEN_OUT:
            return _written_out(matrix, vector[..., None, :], -1)
        return jnp.einsum("...ij,...j->...i", matrix, vector, precision="highest")

    def vecmat(self, vector: Array, matrix: Array) -> Array:
        if 0 < vector.shape[-1] <= _WRITTEN_OUT:
            return _written_out(vector[..., None], matrix, -2)
        return jnp.einsum("...i,...ij->...j", vector, matrix, precision="highest")

    def narrowed(self, mask: Bool[Array, "..."], test: Callable[[], Array]) -> Bool[Array, "..."]:
        """`mask & test()`, without the test where the mask is empty."""
        return lax.cond(mask.any(), lambda: mask & test(), lambda: mask)


device: Any = _Namespace()

"""This module adapts `jax.numpy` for the rounded checks, with full-precision products in XLA's fastest forms."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels.pivot import Pivot
from polysa_jax.kernels.region import argmax, pick, product
from polysa_jax.proof.namespace import Arrays, selected

_WRITTEN_OUT = 24
"""On a CPU, a product with up to so many terms in each sum is several times faster written out than as a call."""


def _written_out(left: Array, right: Array, axis: int) -> Array:
    terms = (
        [lax.index_in_dim(one, i, one.ndim + axis, False) for i in range(one.shape[axis])] for one in (left, right)
    )
    return functools.reduce(lax.add, map(jnp.multiply, *terms))


def _submatrix(matrix: Float[Array, "m n"], rows: Int[Array, " p"], columns: Int[Array, " q"]) -> Float[Array, "p q"]:
    return pick(pick(matrix, rows), columns, 1)


def _inverted(matrix: Float[Array, "p p"], size: Array, rows: Int[Array, " r"], columns: Int[Array, " c"]) -> Array:
    """Invert the leading `size` rows of a matrix, and return the given rows and columns of the inverse.

    Each row in turn pivots on its largest entry. That needs no library, and is faster for small matrices.
    """
    numbers = lax.iota(jnp.int32, len(matrix))

    def next_row(row: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, row_of, column_of = state
        column = argmax(jnp.where(row_of >= row, jnp.abs(pick(table, row)), 0))
        table, is_row = Pivot.at(table, row, column, row < size).applied(table), (numbers == row) & (row < size)
        return table, jnp.where((numbers == column) & (row < size), row, row_of), jnp.where(is_row, column, column_of)

    # The loop has a fixed length, so that the host need not wait for an accelerator at each row.
    start = matrix, numbers * 0 + len(matrix), numbers
    table, row_of, column_of = lax.fori_loop(np.int32(0), np.int32(len(matrix)), next_row, start)
    return _submatrix(table, pick(row_of, rows), pick(column_of, columns))


class _JaxNamespace:
    """This is the checks' array namespace in JAX. See `proof.namespace` for what it adds to NumPy's names."""

    matmul = staticmethod(product)
    select = staticmethod(functools.partial(selected, jnp.where))
    submatrix = staticmethod(jax.vmap(_submatrix))
    inverted = staticmethod(jax.vmap(_inverted, (0, None, 0, 0)))

    def __init__(self, written_out: int) -> None:
        self.written_out = written_out

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)

    def vecdot(self, left: Array, right: Array) -> Array:
        if left.ndim > 2 and 0 < left.shape[-1] <= self.written_out:
            return _written_out(left, right, -1)
        return (left * right).sum(-1)

    def matvec(self, matrix: Array, vector: Array) -> Array:
        if 0 < vector.shape[-1] <= self.written_out:
            return _written_out(matrix, vector[..., None, :], -1)
        return jnp.einsum("...ij,...j->...i", matrix, vector, precision="highest")

    def vecmat(self, vector: Array, matrix: Array) -> Array:
        if 0 < vector.shape[-1] <= self.written_out:
            return _written_out(vector[..., None], matrix, -2)
        return jnp.einsum("...i,...ij->...j", vector, matrix, precision="highest")

    def least_by(self, values: Array, groups: Array, count: int) -> Array:
        places = *jnp.indices(values.shape, jnp.int32, sparse=True)[:-1], groups
        return jnp.full((*values.shape[:-1], count), jnp.inf, values.dtype).at[places].min(values, mode="drop")

    def narrowed(self, mask: Bool[Array, "..."], test: Callable[[], Array]) -> Bool[Array, "..."]:
        """Return `mask & test()`, and skip the test if the mask is empty."""
        return lax.cond(mask.any(), lambda: mask & test(), lambda: mask)

    def when(self, mask: Bool[Array, " B"], work: Callable[[], Arrays], other: Arrays) -> Arrays:
        return lax.cond(mask.any(), lambda: self.select(mask, work(), other), lambda: other)

    def apart(self, wanted: Bool[Array, " B"], work: Callable[[], Arrays]) -> Arrays:
        """Run `work` in a branch of its own, which reads its arguments from memory. Return NaN if nothing is wanted."""
        shapes = jax.eval_shape(work)
        return lax.cond(wanted.any(), work, lambda: jax.tree.map(lambda one: jnp.full_like(one, jnp.nan), shapes))

    def repeat_while(
        self,
        going: Callable[[Arrays], Array],
        step: Callable[[Arrays], Arrays],
        state: Arrays,
        enough: int | None = None,
    ) -> Arrays:
        """Repeat `step` while any lane is `going`, or exactly `enough` times if that is given.

        A fixed number of steps spares the host waiting for an accelerator after each.
        """
        if enough is not None:
            return lax.fori_loop(0, enough, lambda _, before: step(before), state)
        return lax.while_loop(lambda state: going(state).any(), step, state)


device: Any = _JaxNamespace(_WRITTEN_OUT)
device_with_calls: Any = _JaxNamespace(0)
"""Basis verification uses this one. It has so many products that writing them out would take too long to compile."""

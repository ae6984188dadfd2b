"""An array that stays in the buffer where its owner put it, and is padded block by block as it is read."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, Shaped

from polysa_jax.model.sizes import bucket


def _slices(
    buffer: Shaped[Array, " length"], starts: Int[Array, "*places"], size: int
) -> Shaped[Array, "*places size"]:
    numbers = lax.GatherDimensionNumbers(offset_dims=(starts.ndim,), collapsed_slice_dims=(), start_index_map=(0,))
    return lax.gather(buffer, starts[..., None], numbers, (size,), mode="clip")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Window:
    """Stands for an array of this `shape`, whose leading axis runs over a chunk. Only `Block.read` can read it.

    The true size of a problem is a value and not a shape, so one program serves all sizes that pad to the same.
    """

    buffer: Shaped[Array, " length"]
    """With a `fill`, it goes on for at least a padded row past the last problem."""
    layout: Int[Array, " 4"]
    """Where the first problem starts, how far apart the problems lie, and the rows and columns of each."""
    shape: tuple[int, ...] = field(metadata={"static": True})
    fill: Any = field(default=None, metadata={"static": True})
    """The padding, or None if a problem has just this shape."""

    @classmethod
    def shared(cls, array: Shaped[Array, "*rows columns"], size: int) -> Window:
        """One array for all of so many problems."""
        rows, columns = math.prod(array.shape[:-1]), array.shape[-1]
        layout = jnp.array([0, 0, rows, columns], jnp.int32)
        return cls(jnp.pad(array.ravel(), (0, bucket(columns))), layout, (size, *array.shape))

    @property
    def dtype(self) -> Any:
        return self.buffer.dtype

    def take(self, problems: Int[Array, " lanes"]) -> Array:
        """These problems' parts."""
        first, step, rows, columns = self.layout
        starts, shape = first + problems * step, (len(problems), *self.shape[1:])
        if self.fill is None:
            return _slices(self.buffer, starts, math.prod(shape[1:])).reshape(shape)
        row, column = lax.iota(jnp.int32, math.prod(shape[1:-1])), lax.iota(jnp.int32, shape[-1])
        values = _slices(self.buffer, starts[:, None] + jnp.minimum(row, rows - 1) * columns, shape[-1])
        # As one flat run, the choice vectorises however short the rows are.
        used = ((row < rows)[:, None] & (column < columns)).ravel()
        return jnp.where(used, values.reshape(len(problems), -1), self.fill).reshape(shape)

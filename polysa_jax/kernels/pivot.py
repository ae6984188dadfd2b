"""This module pivots a tableau, which is the step of the simplex methods and of Gauss-Jordan inversion."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from polysa_jax.kernels.region import pick


class Pivot(NamedTuple):
    """A `Pivot` holds the two vectors whose outer product an exchange subtracts from the tableau."""

    column: Float[Array, " m"]
    row: Float[Array, " n"]

    @classmethod
    def at(cls, tableau: Float[Array, "m n"], place: Int[Array, ""], edge: Int[Array, ""], happens: Array) -> Pivot:
        """Prepare the exchange of a basic and a nonbasic variable. Unless it `happens`, the product is zero."""
        (m, n), row = tableau.shape, pick(tableau, place)
        column = pick(tableau, edge, 1) + ((jnp.arange(m) == place) & happens)
        return cls(column, (row - (jnp.arange(n) == edge)) * jnp.where(happens, 1 / pick(row, edge), 0))

    def applied(self, tableau: Float[Array, "m n"]) -> Float[Array, "m n"]:
        return tableau - self.column[:, None] * self.row

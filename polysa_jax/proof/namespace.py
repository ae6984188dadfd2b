"""This module extends NumPy with what the checks need. `xla.namespace` offers the same names for the device."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from polysa_jax.model.arrays import Array

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

Arrays = TypeVar("Arrays")
"""This stands for an array, or for tuples of them at any depth. The leading axis runs over the problems."""


def selected(where: Callable[..., Array], mask: Bool[Array, " B"], chosen: Any, other: Any) -> Any:
    """Return `chosen` for the marked problems, and `other` for the rest."""
    if not isinstance(chosen, tuple):
        return where(mask.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, other)
    parts = [selected(where, mask, *pair) for pair in zip(chosen, other, strict=True)]
    return getattr(chosen, "_make", tuple)(parts)


def inverses(matrices: Float[np.ndarray, "B p p"]) -> Float[np.ndarray, "B p p"]:
    """Invert each matrix. A singular one gives NaN, since one problem must not fail the others."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan, matrices.dtype)
        return np.concatenate(list(map(inverses, np.array_split(matrices, 2))))


class _NumpyNamespace:
    def __getattr__(self, name: str) -> Any:
        setattr(self, name, found := getattr(np, name))
        return found

    def select(self, mask: Bool[np.ndarray, " B"], chosen: Arrays, other: Arrays) -> Arrays:
        """Return `chosen` for the marked problems, and `other` for the rest."""
        if (marked := np.count_nonzero(mask)) in (0, len(mask)):
            return chosen if marked else other
        return selected(np.where, mask, chosen, other)

    def when(self, mask: Bool[np.ndarray, " B"], work: Callable[[], Arrays], other: Arrays) -> Arrays:
        """Return `select(mask, work(), other)`, and skip the work if no problem is marked."""
        return self.select(mask, work(), other) if mask.any() else other

    def apart(self, wanted: Bool[np.ndarray, " B"], work: Callable[[], Arrays]) -> Arrays:
        """Return `work()` in a way that a compiler cannot merge with what came before.

        If no problem is wanted, the result may be NaN.
        """
        return work()

    def repeat_while(
        self,
        going: Callable[[Arrays], Array],
        step: Callable[[Arrays], Arrays],
        state: Arrays,
        enough: int | None = None,
    ) -> Arrays:
        """Step while any problem is going. A step must leave the others as they are.

        Where so many steps are `enough`, a device may take just that number.
        """
        while going(state).any():
            state = step(state)
        return state

    def least_by(
        self, values: Float[np.ndarray, "*lead m"], groups: Int[np.ndarray, "*#lead m"], count: int
    ) -> Float[np.ndarray, "*lead count"]:
        """Return the least value of each group, or infinity if it has none.

        A value of the group `count` is left out.
        """
        least = np.full((*values.shape[:-1], count + 1), np.inf, values.dtype)
        np.minimum.at(least, (*np.indices(values.shape, sparse=True)[:-1], groups), values)
        return least[..., :count]

    def submatrix(
        self, matrix: Float[np.ndarray, "B m n"], rows: Int[np.ndarray, "B p"], columns: Int[np.ndarray, "B q"]
    ) -> Float[np.ndarray, "B p q"]:
        """Return each matrix's entries in these rows and columns."""
        return matrix[np.arange(len(matrix))[:, None, None], rows[:, :, None], columns[:, None]]

    def inverted(self, matrix: Float[np.ndarray, "B p p"], size: Any, rows: Array, columns: Array) -> Array:
        """Return these rows and columns of each inverse.

        Past its first `size` rows and columns, the matrix must be the identity.
        """
        return self.submatrix(inverses(matrix), rows, columns)


host: Any = _NumpyNamespace()

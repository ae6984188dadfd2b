"""This module lists a batch's atoms as the native tree search takes them, in NumPy's or JAX's arrays."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model.arrays import Array, for_each, unrepeated
from polysa_jax.model.batch import Batch

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class Atoms(NamedTuple):
    """`Atoms` is a batch in which each row of `rows` is one atom, and a clause is a run of consecutive rows."""

    rows: Batch
    ends: Int[np.ndarray, " clauses"]
    """Each clause ends just before this row."""

    def selected(self, selection: Int[Array, "B clauses"], x: Float[Array, "B n"], xp: Any = np) -> Batch:
        """Return the linear programs that keep only the selected alternatives, with the integers fixed as in `x`.

        An integer that is NaN there keeps its bounds.
        """
        rows, owners = self.rows, np.repeat(np.arange(len(self.ends)), np.diff(self.ends, prepend=0))
        if rows.alternative is None:
            counts = selection[:, owners] == np.arange(len(owners))
        else:
            counts = rows.alternative[..., 0] == xp.take_along_axis(rows.alternative[..., 0], selection, 1)[:, owners]
        strict, equal = (None if mask is None else mask & counts[..., None] for mask in (rows.strict, rows.equal))
        is_fixed = False if rows.integer is None else rows.integer & ~xp.isnan(x)
        lower, upper = (xp.where(is_fixed, x, end) for end in (rows.lower, rows.upper))
        b = xp.where(counts[..., None], rows.b, np.inf)
        return Batch(lower, upper, rows.A, b, rows.D, rows.e, strict, equal, rows.powers)


def splits_disequations(batch: Batch) -> bool:
    """Say whether linear disequations become clauses `<` or `>`.

    They do with integers, since whole points often lie on a hyperplane.
    """
    return batch.integer is not None and batch.powers is None and batch.e.shape[1] > 0


def clause_ends(k: int, t: int, disequations: int = 0) -> Int[np.ndarray, " clauses"]:
    """Return `Atoms.ends` for k clauses of t atoms, followed by a clause of two atoms for each disequation."""
    return np.cumsum([t] * k + [2] * disequations, dtype=np.int32)


def atoms_of(batch: Batch, xp: Any = np) -> Atoms:
    """List the batch's atoms, so that atom j of row i becomes row `i * t + j`.

    The two sides of each split disequation follow. Shared arrays stay shared.
    """
    count, (_, k, t, _) = len(batch.b), batch.A.shape
    q = batch.e.shape[1] * splits_disequations(batch)

    def sides(array: Any) -> Any:
        return xp.stack([unrepeated(array), -unrepeated(array)], 2).reshape(
            len(unrepeated(array)), 2 * q, 1, *array.shape[2:]
        )

    def listed(array: Any, more: Any) -> Any:
        """Give each atom's entry a row, and append the entries that `more()` gives for the disequations."""
        if array is None:
            return None
        parts = [
            unrepeated(array).reshape(len(unrepeated(array)), k * t, 1, *array.shape[3:]),
            *([more()] if q else []),
        ]
        length = max(map(len, parts))
        parts = [xp.broadcast_to(part, (length, *part.shape[1:])) for part in parts]
        joined = xp.concatenate(parts, 1) if q else parts[0]
        return for_each(joined, count) if xp is np else joined

    def numbered(*pair: int, dtype: Any = bool) -> Any:
        return lambda: xp.asarray(np.tile(np.array(pair, dtype), q).reshape(1, 2 * q, 1))

    strict = xp.zeros((1, k, t), bool) if q and batch.strict is None else batch.strict
    rows = Batch(
        batch.lower,
        batch.upper,
        listed(batch.A, lambda: sides(batch.D)),
        listed(batch.b, lambda: sides(batch.e)),
        batch.D[:, q:],
        batch.e[:, q:],
        listed(strict, numbered(True, True)),
        listed(batch.equal, numbered(False, False)),
        batch.powers,
        batch.integer,
        listed(batch.alternative, numbered(0, 1, dtype=np.int16)),
    )
    return Atoms(rows, clause_ends(k, t, q))

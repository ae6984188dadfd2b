"""This module makes what every method starts from: padded rows to search, and blank answers to fill."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels.region import Region
from polysa_jax.model.batch import Batch
from polysa_jax.model.sizes import bucket
from polysa_jax.proof.outcome import Status
from polysa_jax.xla.lanes import Block, Shared, count

UNKNOWN, SAT, UNSAT = map(np.int8, (Status.UNKNOWN, Status.SAT, Status.UNSAT))


class Answers(NamedTuple):
    """`Answers` holds what is known of a chunk's problems so far. `x` and `y` are padded like the rows."""

    wanted: Bool[Array, " B"]
    """This marks the problems to solve. The others only fill the chunk, or are settled already."""
    status: Int[Array, " B"]
    """This is what a check has proved."""
    likely: Int[Array, " B"]
    """This is what a search has concluded."""
    inside: Bool[Array, " B"]
    """`x` is proved to satisfy the bounds and the rows. The disequations are checked last."""
    offered: Bool[Array, " B"]
    """`x` or `y` is new, and waits for the check."""
    x: Float[Array, "B n"]
    y: Float[Array, "B k"]
    """These are Farkas multipliers. The array has no columns for problems with disjunctions."""
    searching: Int[Array, " 1"]
    """This counts the `undecided` problems, which is all that the host needs to read between programs."""

    @property
    def unproved(self) -> Bool[Array, " B"]:
        return self.wanted & (self.status == UNKNOWN) & ~self.inside

    @property
    def undecided(self) -> Bool[Array, " B"]:
        return self.wanted & (self.likely == UNKNOWN)

    def counted(self) -> Answers:
        return self._replace(searching=count(self.undecided))

    def offer(self, block: Block, likely: Any, x: Array, y: Array | None = None, where: Array | bool = True) -> Answers:
        """Return the answers with a block's candidates added, and marked for the next check."""
        return self._replace(
            likely=block.write(self.likely, likely, where),
            offered=block.write(self.offered, True, where),
            x=block.write(self.x, x, where),
            y=self.y if y is None else block.write(self.y, y, where),
        )


def with_precision(regions: Region, dtype: Any) -> Region:
    """Convert the regions to the float type of a search."""
    return Region(*(array.astype(dtype) for array in regions[:4]), regions.equal)  # type: ignore[call-arg]


def in_floats(batch: Batch) -> Batch:
    """Convert a block's coefficients to floats. A drawn chunk keeps them as small integers until then."""
    dtype = batch.lower.dtype
    return replace(batch, A=batch.A.astype(dtype), D=None if batch.D is None else batch.D.astype(dtype))


def without_disequations(batch: Batch) -> Batch:
    """Drop the disequations, so that a program which does not read them is compiled once for any number of them."""
    return replace(batch, D=None, e=None, powers=None)


def _enlarged(array: Array, shape: tuple[int, ...], fill: Any, xp: Any) -> Array:
    if xp is not np:
        return xp.pad(
            array, [(0, new - old) for old, new in zip(array.shape, shape, strict=True)], constant_values=fill
        )
    larger = np.full(shape, fill, array.dtype)  # several times faster than `np.pad` for a few problems
    larger[tuple(map(slice, array.shape))] = array
    return larger  # type: ignore[return-value]


def padded_rows(batch: Batch, width: int, xp: Any = jnp) -> Batch:
    """Pad the rows, pad the variables to `width`, and drop the disequations.

    Extra columns are fixed at 0, and extra rows always hold.
    """
    (size, k, t, _), matrix = batch.A.shape, batch.A
    shape = size, bucket(k), t, width
    if isinstance(matrix, Shared):
        matrix = Shared(_enlarged(matrix.array, shape[1:], 0, xp), size)
    else:
        matrix = _enlarged(matrix, shape, 0, xp)
    lower, upper = (_enlarged(bound, (size, width), 0, xp) for bound in (batch.lower, batch.upper))
    strict, equal = (
        None if mask is None else _enlarged(mask, shape[:3], False, xp) for mask in (batch.strict, batch.equal)
    )
    integer = None if batch.integer is None else _enlarged(batch.integer, (size, width), False, xp)
    numbers = None if batch.alternative is None else _enlarged(batch.alternative, shape[:3], -1, xp)
    b = _enlarged(batch.b, shape[:3], np.inf, xp)
    return Batch(lower, upper, matrix, b, None, None, strict, equal, None, integer, numbers)


def as_regions(batch: Batch, xp: Any = jnp) -> Region:
    """Return the batch as regions with a leading axis, in which each atom is a row."""
    (size, k, t, n), matrix = batch.A.shape, batch.A
    if isinstance(matrix, Shared):
        matrix = Shared(matrix.array.reshape(k * t, n), size)
    else:
        matrix = matrix.reshape(size, k * t, n)
    equal = xp.zeros((size, k * t), bool) if batch.equal is None else batch.equal.reshape(size, k * t)
    return Region(batch.lower, batch.upper, matrix, batch.b.reshape(size, k * t), equal)


def padded(batch: Batch, xp: Any = jnp) -> Region:
    """Return the regions of `padded_rows`, with the least padding."""
    return as_regions(padded_rows(batch, bucket(batch.A.shape[3]), xp), xp)


def padded_strict(batch: Batch) -> Bool[Array, "B m"] | None:
    """Return a mask of the strict rows of `padded(batch)`, or None if the batch has no such mask."""
    size, k, t = batch.b.shape
    return None if batch.strict is None else _enlarged(batch.strict, (size, bucket(k), t), False, jnp).reshape(size, -1)


@np.errstate(over="ignore")
def region_of(batch: Batch, dtype: Any) -> Any:
    """Return the padded regions of a batch that is on the host, in the float type of a search."""
    return with_precision(padded(batch, np), dtype)


def with_shared_matrices(batch: Batch) -> Batch:
    """Turn an `A` or a `D` whose leading axis has length 1 into one matrix that is `Shared` by every problem."""
    size = len(batch.lower)
    A, D = (one if len(one) == size else Shared(one[0], size) for one in (batch.A, batch.D))
    return replace(batch, A=A, D=D)


def with_own_matrices(batch: Batch) -> Batch:
    """Broadcast a `Shared` matrix to every problem, for code that reads a whole chunk at once."""
    A, D = (jnp.broadcast_to(one.array, one.shape) if isinstance(one, Shared) else one for one in (batch.A, batch.D))
    return replace(batch, A=A, D=D)


def is_plainly_empty(batch: Batch) -> Bool[Array, " B"]:
    """Say for each problem whether a domain is empty, or a row has no atom that can hold."""
    return (batch.lower > batch.upper).any(1) | (batch.b == -jnp.inf).all(2).any(1)


def blank(rows: Region | Batch, wanted: Bool[Array, " B"], t: int) -> Answers:
    """Make the answers for these padded rows, with every status unknown."""
    (size, n), m, dtype = rows.lower.shape, rows.b.shape[1], rows.b.dtype
    status, nobody = jnp.full(size, UNKNOWN), jnp.zeros(size, bool)
    x, y = jnp.zeros((size, n), dtype), jnp.zeros((size, m if t == 1 else 0), dtype)
    return Answers(wanted, status, status, nobody, nobody, x, y, count(wanted))


def reopen_excluded(answers: Answers) -> Answers:
    """Forget each point that failed a check, so that a stronger search takes its problem up."""
    answers = answers._replace(inside=answers.inside & (answers.status == SAT))
    return answers._replace(likely=jnp.where(answers.unproved, UNKNOWN, answers.likely)).counted()

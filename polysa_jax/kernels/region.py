"""This module defines the input of every kernel, and its change of coordinates to the unit box.

A search in floats needs tolerances, and those make sense only at a known scale. So the kernels work on a *unit region*,
in which bounded variables lie in [-1, 1] and rows have length 1.

Examples:
    >>> from polysa_jax.kernels import Region
    >>> A, b = jnp.array([[-1.0, -1.0]]), jnp.array([-1.5])  # x + y >= 1.5
    >>> square = Region(jnp.zeros(2), jnp.ones(2), A, b, equal=jnp.array([False]))
    >>> from polysa_jax.kernels.region import to_unit
    >>> unit, frame = jax.jit(to_unit)(square)
    >>> print(unit.lower, frame.original(unit.lower))
    [-1. -1.] [0. 0.]
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar, UInt32

LIMIT = 1e6
"""Unit rows with a right-hand side beyond this are as good as always true, or always false."""
_MURMUR_MULTIPLIERS = 0x85EBCA6B, 0xC2B2AE35
"""These multipliers come from MurmurHash3's last step, and are known to mix all the bits."""
_WRITTEN_OUT_TERMS = 64
"""More terms in one expression would take longer to compile than they save."""


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """Allow broadcasting and mixed types inside this scope. Our code relies on both, and a caller may forbid them."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


class Region(NamedTuple):
    """A `Region` is the set of points with `lower <= x <= upper` and `A x <= b`.

    Attributes:
        lower: The lower bounds, with `-inf` for an open side.
        upper: The upper bounds, with `inf` for an open side.
        A: The coefficients of the rows.
        b: Their right-hand sides. A row with `inf` always holds and serves as padding, and one with `-inf` never holds.
        equal: Marks the rows that have `=` in place of `<=`.

    Examples:
        >>> from polysa_jax.kernels import Region
        >>> A, b = jnp.array([[-1.0, -1.0]]), jnp.array([-1.5])  # x + y >= 1.5
        >>> square = Region(jnp.zeros(2), jnp.ones(2), A, b, equal=jnp.array([False]))
        >>> print(square.A @ square.upper <= square.b)
        [ True]
    """

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    A: Float[Array, "m n"]
    b: Float[Array, " m"]
    equal: Bool[Array, " m"]


class Frame(NamedTuple):
    """A `Frame` maps unit coordinates back by `centre + scale * x`. An original row is `norm` times the unit row."""

    centre: Float[Array, " n"]
    scale: Float[Array, " n"]
    norm: Float[Array, " m"]

    def original(self, x: Float[Array, "*points n"]) -> Float[Array, "*points n"]:
        return self.centre + self.scale * x

    def unit(self, x: Float[Array, "*points n"]) -> Float[Array, "*points n"]:
        return (x - self.centre) / jnp.where(self.scale > 0, self.scale, 1)


def product(left: Array, right: Array) -> Array:
    """Multiply matrices at full precision. A GPU would otherwise round float32 operands to TF32."""
    return jnp.matmul(left, right, precision="highest")


def total(term: Callable[..., Array], *operands: Array) -> Array:
    """Sum an elementwise function of some arrays over their first axis, along which they all have one length.

    It is written out term by term. So it vectorises over the other axes, and XLA stores no array of all the terms.
    """
    if not 0 < (count := len(operands[0])) <= _WRITTEN_OUT_TERMS:
        return term(*operands).sum(0)
    slices = zip(*(lax.split(operand, [1] * count) for operand in operands), strict=True)
    return lax.squeeze(functools.reduce(lax.add, (term(*own) for own in slices)), (0,))


def matvec(matrix: Float[Array, "m n"], vector: Float[Array, " n"]) -> Float[Array, " m"]:
    """Multiply a matrix by a vector, outside the hot loops.

    This form fuses with its neighbours, and so leaves fewer kernels to compile.
    """
    return (matrix * vector).sum(-1)


def argmax(scores: Float[Array, "*rest count"]) -> Int[Array, "*rest"]:
    """Return the index of the greatest score. No score may be negative.

    It takes one integer maximum, with the index in the low bits, because that vectorises.
    """
    mask = (1 << (scores.shape[-1] - 1).bit_length()) - 1
    keys = lax.bitcast_convert_type(scores, jnp.int64 if scores.dtype.itemsize == 8 else jnp.int32)
    return (((keys & ~mask) | jnp.arange(scores.shape[-1], dtype=keys.dtype)).max(-1) & mask).astype(jnp.int32)


def pick(values: Array, index: Int[Array, ""], axis: int = 0) -> Array:
    """Index an array with clipping, so that no test of the range is compiled."""
    return jnp.take(values, index, axis=axis, mode="clip")


def jitter(count: int, like: Array, size: float = 1.0) -> Float[Array, " count"]:
    """Return fixed, unrelated numbers between `size` and twice that, which break ties and avoid hyperplanes.

    They are scaled here, because XLA folds chains of constants differently on one device and on several.
    """
    return jnp.asarray(size * (1 + np.random.default_rng(0).random(count)), like.dtype)


def scrambled(codes: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """Apply a one-to-one hash to each code."""
    for multiplier in _MURMUR_MULTIPLIERS:
        codes = (codes ^ (codes >> 16)) * jnp.uint32(multiplier)
    return codes ^ (codes >> 16)


def uniform(key: PRNGKeyArray, stream: Array | int, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """Draw from [0, 1) by hashing a counter. `jax.random` would take longer to compile than a whole search."""
    words = jax.random.key_data(key)
    salt = scrambled(words[0] + jnp.asarray(stream).astype(jnp.uint32)) ^ words[-1]
    codes = scrambled(scrambled(jnp.arange(math.prod(shape), dtype=jnp.uint32) + salt) ^ words[-1])
    return (codes >> 8).astype(jnp.float32).reshape(shape) * 2.0**-24


@usual_promotion()
def to_unit(region: Region) -> tuple[Region, Frame]:
    """Rescale a region, so that bounded variables lie in [-1, 1], fixed ones are 0, and rows have length 1.

    Args:
        region: Any region. An unbounded variable takes its scale from the distance of the rows.

    Returns:
        The unit region, and the frame that maps its points back.
    """
    lower, upper, A, b, _ = region
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    boxed = has_lower & has_upper
    centre = jnp.where(boxed, lower / 2 + upper / 2, jnp.where(has_lower, lower, jnp.where(has_upper, upper, 0)))
    # An unbounded variable takes its scale from how far the rows lie from the centre.
    distance = jnp.abs(b - product(A, centre)) / jnp.sqrt(product(A * A, jnp.ones_like(centre)))
    seen = jnp.isfinite(distance) & (distance > 0)
    typical = jnp.where(seen.any(), jnp.where(seen, distance, 0).sum() / seen.sum(dtype=A.dtype), 1)
    return rescaled(region, centre, jnp.where(boxed, upper / 2 - lower / 2, typical))


def box_to_unit(region: Region) -> tuple[Region, Frame]:
    """Rescale a region with finite bounds as `to_unit` does, and keep its right-hand sides within `LIMIT`."""
    unit, frame = rescaled(region, region.lower / 2 + region.upper / 2, region.upper / 2 - region.lower / 2)
    half = (frame.scale > 0).astype(unit.A.dtype)
    return unit._replace(lower=-half, upper=half, b=jnp.clip(unit.b, -LIMIT, LIMIT)), frame


def rescaled(region: Region, centre: Float[Array, " n"], scale: Float[Array, " n"]) -> tuple[Region, Frame]:
    """Return the unit region and its frame, for a centre and a scale that were chosen for these bounds."""
    lower, upper, A, b, equal = region
    has_lower, has_upper = jnp.isfinite(lower), jnp.isfinite(upper)
    boxed, room = has_lower & has_upper, b - matvec(A, centre)
    norm = jnp.sqrt(matvec(A * A, scale * scale))
    constant = norm == 0
    room = jnp.where(constant & (room == 0), jnp.inf, room)
    norm = jnp.where(constant, jnp.where(jnp.isfinite(room), jnp.abs(room), 1), norm)
    half = (scale > 0).astype(A.dtype)
    unit = Region(
        jnp.where(boxed, -half, jnp.where(has_lower, 0, -jnp.inf)),
        jnp.where(boxed, half, jnp.where(has_upper, 0, jnp.inf)),
        A * scale / norm[:, None],
        room / norm,
        equal & jnp.isfinite(room),
    )
    return unit, Frame(centre, scale, norm)


@usual_promotion()
def inset(region: Region, margin: Scalar | float) -> Region:
    """Move every bound and inequality of a unit region inward, each by a slightly different amount.

    That rules out ties, and puts the vertices strictly inside the original region.

    Args:
        region: A unit region. Its equalities and fixed variables stay as they are.
        margin: Each side moves by one to two times this, and outward if it is negative.

    Returns:
        The smaller region.
    """
    m, n = region.A.shape
    amounts = margin * jitter(m + n, region.A)
    box = jnp.where(region.lower < region.upper, amounts[:n], 0)
    b = region.b - jnp.where(region.equal, 0, amounts[n:])
    return region._replace(lower=region.lower + box, upper=region.upper - box, b=b)


def tolerance(like: Array) -> float:
    """Return the size below which a unit quantity counts as rounding noise."""
    return 1e-11 if like.dtype.itemsize == 8 else 2e-6


def least_pivot(like: Array) -> float:
    """Return the smallest usable pivot. Dividing by less would magnify the noise until it looked like a value."""
    return 10 * tolerance(like)


def default_margin(like: Array) -> float:
    """Return a bound perturbation that is large enough for a check to confirm a point, yet small for a thin region."""
    return 1e-8 if like.dtype.itemsize == 8 else 5e-5

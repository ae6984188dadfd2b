"""This module draws a family's problems on the device, bit for bit as NumPy's PCG64 does on the host.

PCG64 steps a state of 128 bits by `s -> a·s + c`. After j steps it is `s + g(j)·δ`, where δ is what the first step
adds and `g(j) = 1 + a + ... + a^(j-1)`. One table of g for a chunk's problems and one for a problem's words therefore
give every word at once.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt64

from polysa_jax.model.batch import Batch
from polysa_jax.model.families import FamilyShape, problems_from
from polysa_jax.xla.lanes import Sizing

_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
"""This is PCG64's multiplier, on which version 1 of the families' generator depends."""
_MODULUS = 1 << 128
_LOW_HALF = np.uint64(0xFFFFFFFF)
_CACHED_WORDS = 1 << 14
"""A block has about this many random words, so that they are still in the cache when they become coefficients."""
_TIE = 2.0**-50
"""A device that rounds a root or a product differently from NumPy moves a value by less than this share of it."""


class Wide(NamedTuple):
    """`Wide` holds numbers modulo 2¹²⁸ as two halves, in NumPy or in JAX."""

    high: UInt64[Array, "*shape"]
    low: UInt64[Array, "*shape"]

    @classmethod
    def of(cls, number: int) -> Wide:
        return cls(*(np.array([part], np.uint64) for part in divmod(number % _MODULUS, 1 << 64)))  # type: ignore[arg-type]

    def plus(self, other: Wide) -> Wide:
        low = self.low + other.low
        return Wide(self.high + other.high + (low < self.low), low)

    def times(self, other: Wide) -> Wide:
        a, b, c, d = self.low >> 32, self.low & _LOW_HALF, other.low >> 32, other.low & _LOW_HALF
        middle = a * d + (b * d >> 32)
        carried = a * c + (middle >> 32) + (b * c + (middle & _LOW_HALF) >> 32)
        return Wide(carried + self.high * other.low + self.low * other.high, self.low * other.low)


def jumps(length: int, stride: int, first: int = 0) -> Wide:
    """Compute `g(first + i·stride)` on the host, for each i below `length`. Each pass doubles the table."""

    def g(steps: int) -> int:
        return (pow(_MULTIPLIER, steps, _MODULUS * (_MULTIPLIER - 1)) - 1) // (_MULTIPLIER - 1)

    table = Wide.of(g(first))
    while len(table.low) < length:
        steps = len(table.low) * stride
        later = table.times(Wide.of(pow(_MULTIPLIER, steps, _MODULUS))).plus(Wide.of(g(steps)))
        table = Wide(*map(np.append, table, later))  # type: ignore[arg-type]
    return Wide(table.high[:length], table.low[:length])


def stream_at(seed: int, position: int) -> UInt64[np.ndarray, "2 2"]:
    """Return PCG64's state after `position` words, and its increment. This runs on the host."""
    state = np.random.PCG64(seed).advance(position).state["state"]
    return np.array([divmod(state[name], 1 << 64) for name in ("state", "inc")], np.uint64)


def _random_words(problems: Wide, words: Wide, stream: UInt64[Array, "2 2"]) -> UInt64[Array, "B words"]:
    start, increment = Wide(*stream[0]), Wide(*stream[1])

    def first_step(state: Wide) -> Wide:
        return state.times(Wide.of(_MULTIPLIER - 1)).plus(increment)

    starts = problems.times(first_step(start)).plus(start)
    starts, steps = (Wide(wide.high[:, None], wide.low[:, None]) for wide in (starts, first_step(starts)))
    high, low = words.times(steps).plus(starts)
    mixed, turn = high ^ low, high >> 58
    return mixed >> turn | mixed << (-turn & 63)


def draw(
    problems: Wide,
    words: Wide,
    stream: UInt64[Array, "2 2"],
    parameters: Float[Array, " 2"],
    count: Int[Array, ""],
    shape: FamilyShape,
    sizing: Sizing,
) -> tuple[Batch, Bool[Array, " B"]]:
    """Draw the stream's next `count` problems into a chunk of B, and mark the near ties that the host must redraw.

    `problems` is `jumps(B, shape.words)`, `words` is `jumps(shape.words, 1, first=1)`, and `parameters` holds the
    family's domain length and tightness. B is a power of two.
    """
    size = len(problems.low)
    lanes = min(size, sizing.lanes(shape.words, _CACHED_WORDS))

    def words_of(number: Array | int) -> Array:
        return _random_words(
            Wide(*(lax.dynamic_slice_in_dim(part, number * lanes, lanes) for part in problems)), words, stream
        )

    def decoded(raw: Array) -> tuple[Batch, Array]:
        draws = lax.bitcast_convert_type(raw, jnp.uint16).reshape(lanes, -1)
        batch, unrounded = problems_from(draws, shape, parameters[0], parameters[1], jnp)
        return batch, (abs(unrounded - jnp.floor(unrounded) - 0.5) <= _TIE * abs(unrounded)).any((1, 2))

    # Each turn decodes the words that the turn before made. Otherwise XLA would make a word anew for each of its uses.
    def next_block(number: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=number * lanes, axis=0)
        return words_of(number + 1), jax.tree.map(put, state[1], decoded(state[0]))

    first = words_of(0)
    empty = jax.tree.map(lambda one: jnp.zeros((size, *one.shape[1:]), one.dtype), jax.eval_shape(decoded, first))
    return lax.fori_loop(0, (count + lanes - 1) // lanes, next_block, (first, empty))[1]

"""Blocks of lanes: how wide they are, and how the open problems of a chunk are packed into them.

A block's width follows from the problems' shape and the device, never from how many problems are open. So a
program is compiled once, and on a CPU each problem meets the same machine code whatever batch it is in.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, Shaped

from polysa_jax.model.sizes import power_of_two_below

State = TypeVar("State")

_MAX_CPU_LANES = 256
"""A block runs until its slowest lane ends, so a wider one wastes more than it saves in calls."""
_MAX_ACCELERATOR_LANES = 1 << 14
"""Meant to fill a GPU. It is a guess, since no GPU run has been measured."""
_BYTES_PER_CELL = 1024
"""Of an accelerator's memory: a cell has dozens of temporaries, and a block is not alone on the device."""
ASSUMED_MEMORY = 4 << 30
"""For an accelerator whose memory is not known."""


class Sizing(NamedTuple):
    """What the widths of blocks and the lengths of chunks follow."""

    memory: int | None = None
    """The bytes of an accelerator; None for a CPU."""
    halvings: int = 0
    """How often the device has run out of memory."""

    def lanes(self, cells: int, cached: int) -> int:
        """For lanes of so many array cells. A CPU is fastest with `cached` cells in a block."""
        if self.memory is None:
            fitting = min(_MAX_CPU_LANES, cached / max(cells, 1))
        else:
            fitting = min(_MAX_ACCELERATOR_LANES, self.memory / _BYTES_PER_CELL / max(cells, 1))
        return max(1, power_of_two_below(fitting) >> self.halvings)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shared:
    """One array that stands for a copy of it for each problem of a chunk. Only `Block.read` can read it."""

    array: Shaped[Array, "*own"]
    size: int = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size, *self.array.shape

    @property
    def dtype(self) -> Any:
        return self.array.dtype


class Block(NamedTuple):
    """The problem that each lane works on. An idle lane repeats the first, and its results are dropped."""

    problems: Int[Array, " lanes"]
    busy: Bool[Array, " lanes"]

    def read(self, arrays: Any) -> Any:
        """Each lane's part of a pytree whose leading axis runs over the chunk."""

        def take(array: Any) -> Array:
            if isinstance(array, Shared):
                return jnp.broadcast_to(array.array, (len(self.problems), *array.array.shape))
            return array.at[self.problems].get(mode="promise_in_bounds")

        return jax.tree.map(take, arrays, is_leaf=lambda node: isinstance(node, Shared))

    def write(self, array: Array, values: Any, where: Array | bool = True) -> Array:
        """`array` with the values of the busy lanes that `where` marks; a problem may have only one of those."""
        targets = jnp.where(self.busy & where, self.problems, len(array))
        return array.at[targets].set(jnp.asarray(values).astype(array.dtype), mode="drop")


def count(mask: Bool[Array, " B"]) -> Int[Array, " 1"]:
    """With a leading axis, so that each device of a mesh has its own."""
    return mask.sum(dtype=jnp.int32, keepdims=True)


def for_blocks(
    todo: Bool[Array, " B"],
    lanes: int,
    work: Callable[[Block, State], State],
    state: State,
    repeats: Int[Array, ""] | int = 1,
    most: int | None = None,
) -> State:
    """Pack the marked problems into blocks, and work on one block after another, or on the first `most`.

    Each problem takes `repeats` neighbouring lanes, a number that must divide `lanes`.
    """
    size = len(todo)
    places = jnp.cumsum(todo, dtype=jnp.int32)
    queue = jnp.zeros(size, jnp.int32).at[jnp.where(todo, places - 1, size)].set(lax.iota(jnp.int32, size), mode="drop")
    length = places[-1] * repeats

    def next_block(number: Array, state: State) -> State:
        positions = number * lanes + lax.iota(jnp.int32, lanes)
        busy = positions < length
        return work(Block(queue[jnp.where(busy, positions, number * lanes) // repeats], busy), state)

    blocks = (length + lanes - 1) // lanes
    return lax.fori_loop(jnp.int32(0), blocks if most is None else jnp.minimum(blocks, most), next_block, state)

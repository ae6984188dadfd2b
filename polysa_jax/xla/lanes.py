"""This module chooses the width of a block of lanes, and packs a chunk's open problems into such blocks.

A block's width follows from the problems' shape and the device, never from how many problems are open. So a
program is compiled once, and on a CPU each problem meets the same machine code whatever batch it is in.

The host waits for an accelerator at each turn of a loop whose length depends on the data. So there a search takes
several steps in a turn, a chunk is one or a few blocks, and short loops have a fixed length.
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
_MAX_ACCELERATOR_LANES = 1 << 16
"""This many lanes should fill a GPU. It is a guess, since no GPU run has been measured."""
_BYTES_PER_CELL = 512
"""Each cell is allowed this much of an accelerator's memory, since it has dozens of temporaries, and a block is not
alone on the device."""
_STEPS_PER_TURN = 8
"""The host waits for an accelerator at each turn of a loop. On average, the last turn wastes half of its steps."""
ASSUMED_MEMORY = 4 << 30
"""An accelerator whose memory is not known is taken to have this many bytes."""


class Sizing(NamedTuple):
    """A `Sizing` describes the device, and so decides the widths of blocks and the lengths of chunks."""

    memory: int | None = None
    """This is an accelerator's memory in bytes, or None for a CPU."""
    halvings: int = 0
    """This counts how often the device has run out of memory."""

    @property
    def is_accelerator(self) -> bool:
        return self.memory is not None

    @property
    def steps_per_turn(self) -> int:
        """Return how many steps of a search go between two tests of whether it has ended."""
        return _STEPS_PER_TURN if self.is_accelerator else 1

    def lanes(self, cells: int, cached: int) -> int:
        """Return the width of a block whose lanes have `cells` cells each. A CPU is fastest with `cached` in all."""
        if self.memory is None:
            fitting = min(_MAX_CPU_LANES, cached / max(cells, 1))
        else:
            fitting = min(_MAX_ACCELERATOR_LANES, self.memory / _BYTES_PER_CELL / max(cells, 1))
        return max(1, power_of_two_below(fitting) >> self.halvings)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Shared:
    """A `Shared` array is stored once, and stands for a copy for each problem of a chunk.

    Only `Block.read` can read it.
    """

    array: Shaped[Array, "*own"]
    size: int = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.size, *self.array.shape

    @property
    def dtype(self) -> Any:
        return self.array.dtype


class Block(NamedTuple):
    """A `Block` says which problem each lane works on. An idle lane repeats the first, and its results are dropped."""

    problems: Int[Array, " lanes"]
    busy: Bool[Array, " lanes"]

    def read(self, arrays: Any) -> Any:
        """Return each lane's part of a pytree whose leading axis runs over the chunk."""

        def take(array: Any) -> Array:
            if isinstance(array, Shared):
                return jnp.broadcast_to(array.array, (len(self.problems), *array.array.shape))
            return array.at[self.problems].get(mode="promise_in_bounds")

        return jax.tree.map(take, arrays, is_leaf=lambda node: isinstance(node, Shared))

    def write(self, array: Array, values: Any, where: Array | bool = True) -> Array:
        """Return `array` with the values of the busy lanes that `where` marks.

        A problem may have only one such lane.
        """
        targets = jnp.where(self.busy & where, self.problems, len(array))
        return array.at[targets].set(jnp.asarray(values).astype(array.dtype), mode="drop")


def count(mask: Bool[Array, " B"]) -> Int[Array, " 1"]:
    """Count the marked problems. The count has a leading axis, so that each device of a mesh has its own."""
    return mask.sum(dtype=jnp.int32, keepdims=True)


class _Queue(NamedTuple):
    """A `_Queue` lists the marked problems in rising order.

    Each takes `repeats` neighbouring lanes, which must divide a block.
    """

    problems: Int[Array, " B"]
    length: Int[Array, ""]
    repeats: Int[Array, ""] | int

    @classmethod
    def of(cls, todo: Bool[Array, " B"], repeats: Int[Array, ""] | int = 1) -> _Queue:
        """List the marked problems by a sort, which compiles five times faster than a running sum and a scatter."""
        listed = lax.sort(jnp.where(todo, lax.iota(jnp.int32, len(todo)), len(todo) - 1), is_stable=False)
        return cls(listed, todo.sum(dtype=jnp.int32), repeats)

    def block(self, number: Int[Array, ""], lanes: int) -> Block:
        places = lax.div(number * lanes + lax.iota(jnp.int32, lanes), jnp.int32(self.repeats))
        busy = places < self.length
        return Block(jnp.take(self.problems, jnp.where(busy, places, places[0]), mode="clip"), busy)


def for_open_blocks(
    todo: Bool[Array, " B"],
    lanes: int,
    work: Callable[[Block, State], State],
    state: State,
    repeats: Int[Array, ""] | int = 1,
    most: int | None = None,
) -> tuple[State, Bool[Array, " B"]]:
    """Pack the marked problems into blocks, and work on one block after another, or on the first `most`.

    Each problem takes `repeats` neighbouring lanes, a number that must divide `lanes`. Beside the last state, this
    returns the marked problems that it did not reach.
    """
    queue = _Queue.of(todo, repeats)
    reached = queue.length * repeats if most is None else jnp.minimum(queue.length * repeats, most * lanes)

    def next_block(carry: tuple[Array, State]) -> tuple[Array, State]:
        return carry[0] + 1, work(queue.block(carry[0], lanes), carry[1])

    blocks, state = lax.while_loop(lambda carry: carry[0] * lanes < reached, next_block, (jnp.int32(0), state))
    following = queue.block(blocks, lanes)
    return state, todo & following.busy[0] & (lax.iota(jnp.int32, len(todo)) >= following.problems[0])


def for_blocks(
    todo: Bool[Array, " B"], lanes: int, work: Callable[[Block, State], State], state: State, sizing: Sizing
) -> State:
    """Work on the marked problems block by block, like `for_open_blocks`, where idle lanes cost little.

    A chunk is a few blocks of an accelerator, and mostly one. So that takes them all, and the host need not wait to
    hear how many are open.
    """
    if not sizing.is_accelerator:
        return for_open_blocks(todo, lanes, work, state)[0]
    queue, numbers = _Queue.of(todo), lax.iota(jnp.int32, -(-len(todo) // lanes))
    return lax.scan(lambda so_far, number: (work(queue.block(number, lanes), so_far), None), state, numbers)[0]

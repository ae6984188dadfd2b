"""How a method's steps are run: traced into one program, or launched one by one from the host.

A method is written once, as a sequence of programs and loops over a `Runner`. A program is a pure function whose
leading arguments, and all of whose results, have the chunk as their leading axis.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
from jax import lax

from polysa_jax.xla.lanes import Sizing, State

FOREVER = 2**31 - 1
"""The largest count of turns that an int32 holds."""


class Runner(Protocol):
    """Runs programs and the loops around them."""

    @property
    def sizing(self) -> Sizing: ...

    def __call__(
        self,
        program: Callable[..., Any],
        *chunks: Any,
        spent: tuple[Any, ...] = (),
        shared: tuple[Any, ...] = (),
        **static: Any,
    ) -> Any:
        """`program(*chunks, *spent, *shared, **static)`.

        The results may reuse the memory of the `spent` arrays. The `shared` ones are the same for every problem.
        """

    def repeat(
        self, most: int, step: Callable[[Any, State], State], state: State, left: Callable[[State], Any]
    ) -> State:
        """`step(turn, state)` at most so often, while `left(state)` counts some problems."""


class Inline:
    """Traces everything into the caller's program."""

    def __init__(self, sizing: Sizing) -> None:
        self.sizing = sizing

    def __call__(
        self,
        program: Callable[..., Any],
        *chunks: Any,
        spent: tuple[Any, ...] = (),
        shared: tuple[Any, ...] = (),
        **static: Any,
    ) -> Any:
        return program(*chunks, *spent, *shared, **static)

    def repeat(
        self, most: int, step: Callable[[Any, State], State], state: State, left: Callable[[State], Any]
    ) -> State:
        if not most:
            return state
        return lax.while_loop(
            lambda carry: (carry[0] < min(most, FOREVER)) & (left(carry[1]) > 0).any(),
            lambda carry: (carry[0] + 1, step(*carry)),
            (jnp.int32(0), state),
        )[1]

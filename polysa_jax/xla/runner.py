"""A runner either traces a method's steps into one program, or launches them one by one from the host.

A method is written once, as a sequence of programs and loops over a `Runner`. A program is a pure function whose
leading arguments, and all of whose results, have the chunk as their leading axis.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax.numpy as jnp
from jax import lax

from polysa_jax.xla.lanes import Sizing, State

FOREVER = 2**31 - 1
"""This is the largest count of turns that an int32 holds."""

_Program = TypeVar("_Program", bound=Callable[..., Any])
_with_many_loops: set[Callable[..., Any]] = set()


def many_loops(program: _Program) -> _Program:
    """Mark a program of many small loops, which XLA's older CPU emitters compile in half the time and run as fast."""
    _with_many_loops.add(program)
    return program


def has_many_loops(program: Callable[..., Any]) -> bool:
    return program in _with_many_loops


class Runner(Protocol):
    """A `Runner` runs programs and the loops around them."""

    has_host: bool
    """This is true if the host runs the loops. A program must then end soon, so that the host notices its limits."""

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
        """Return `program(*chunks, *spent, *shared, **static)`.

        The results may reuse the memory of the `spent` arrays. The `shared` ones are the same for every problem.
        """

    def repeat(
        self, most: int, step: Callable[[Any, State], State], state: State, left: Callable[[State], Any]
    ) -> State:
        """Apply `step(turn, state)` at most `most` times, while `left(state)` counts some problems.

        Once none is left, a further step must change nothing.
        """


class Inline:
    """This runner traces everything into the caller's program."""

    has_host = False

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
        if most <= 1:
            return step(jnp.int32(0), state) if most else state
        return lax.while_loop(
            lambda carry: (carry[0] < min(most, FOREVER)) & (left(carry[1]) > 0).any(),
            lambda carry: (carry[0] + 1, step(*carry)),
            (jnp.int32(0), state),
        )[1]

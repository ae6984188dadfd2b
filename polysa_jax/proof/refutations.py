"""This module feeds the steps of a whole proof to the checker, and says which one fails."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

from polysa_jax.model.system import System
from polysa_jax.proof.checker import Checker
from polysa_jax.proof.knowledge import Core
from polysa_jax.proof.lemmas import spelled_out
from polysa_jax.proof.steps import Lemmas, ProofError, Step

Numbered: TypeAlias = Iterator[tuple[int, Step | Lemmas]]


def check_next(
    system: System, steps: Numbered, tick: Callable[[], None] = lambda: None, checks_unused: bool = False
) -> Core:
    """Take just the steps that refute this system and return their core, or raise ProofError.

    With `checks_unused`, even the lemmas that the refutation does without are checked.
    """
    checker = Checker(system, tick)
    for number, step in steps:
        try:
            for part in spelled_out(system, step, tick, checks_unused):
                tick()
                checker.take(part)
        except ProofError as error:
            raise ProofError(f"step {number}: {error}") from None
        if checker.is_done:
            return checker.core
    raise ProofError("the proof ends before every case is covered")


def require_end(steps: Numbered) -> None:
    for number, _ in steps:
        raise ProofError(f"step {number}: the proof goes on after its last case")


def check_refutation(system: System, proof: Iterable[Step | Lemmas], tick: Callable[[], None] = lambda: None) -> Core:
    """Raise ProofError unless the proof covers every case. `tick` may raise to stop a long check."""
    core = check_next(system, steps := enumerate(proof, 1), tick)
    require_end(steps)
    return core

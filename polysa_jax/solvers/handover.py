"""This module hands what a tree search in JAX leaves open to the native kernel, and then to `exact/`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.proof.basis.evidence import UNKNOWN
from polysa_jax.solvers import trees
from polysa_jax.solvers.backends import uses_kernel
from polysa_jax.solvers.chunks import Chunk
from polysa_jax.solvers.optima import ProvedOptima
from polysa_jax.solvers.settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Float, Int


def for_kernel(settings: Settings) -> Settings | None:
    """Return the settings for the kernel to take over; None if it is missing or the user named the other back end."""
    native = replace(settings, backend=settings.backend or "native")
    return native if uses_kernel(native) else None


def finish_on_host(chunk: Chunk, left: Int[np.ndarray, " left"], x: Float[np.ndarray, "left n"] | None = None) -> None:
    """Decide these problems. The exact search starts near `x`."""
    if not len(left):
        return
    with chunk.on_host(left) as verifier:
        if native := for_kernel(chunk.settings):
            trees.decide(Chunk(verifier.packed, native, verifier.verdicts))
            return
        for index in range(len(left)):
            verifier.redo_exactly(index, near=None if x is None else x[index])


def finish_optima(
    programs: LinearPrograms,
    optima: ProvedOptima,
    settings: Settings,
    done: Callable[[int], None] | None,
    seeks_status: bool,
) -> None:
    """Write into `optima` what the kernel proves of the unknown ones. The caller finishes the rest exactly."""
    if (native := for_kernel(settings)) and len(left := np.flatnonzero(optima.status == UNKNOWN)):
        found = trees.minimize(programs.take(left), native, done, seeks_status)
        is_proved = found.status != UNKNOWN
        for array, new in zip(optima, found, strict=True):
            array[left[is_proved]] = new[is_proved]

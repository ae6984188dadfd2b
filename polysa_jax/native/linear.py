"""This module makes the kernel a back end for linear programs. See `solvers/backends.py` for what a back end does."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

import numpy as np

from polysa_jax.model.budget import Budget, usable_cores
from polysa_jax.model.families import coefficients
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.native import binding
from polysa_jax.proof.certificates import Certificates, Settle

if TYPE_CHECKING:
    from jaxtyping import Bool

_CELLS_PER_CHUNK, _LONGEST_CHUNK = 1 << 25, 1 << 16
"""The host's work for a chunk is much the same at any length, but progress is reported between chunks."""


class NativeOptions(Protocol):
    """The kernel reads these settings. `solvers.settings.Settings` has them, and says what they mean."""

    @property
    def budget(self) -> Budget: ...
    @property
    def workers(self) -> int | None: ...
    @property
    def checks_on_host(self) -> bool: ...


def chunk_size(shape: tuple[int, int, int, int], optimizes: bool, is_drawn: bool, options: NativeOptions) -> int:
    """Return how many programs of this shape one call takes."""
    return min(_LONGEST_CHUNK, max(_CELLS_PER_CHUNK // coefficients(*shape), usable_cores()))


def solve(
    programs: LinearPrograms, into: Certificates, wanted: Bool[np.ndarray, " B"], options: NativeOptions, settle: Settle
) -> None:
    """Solve the wanted programs.

    An answer depends on its program alone, so the few certificates that are asked for are made by solving again.
    """
    (n, m, _, _), threads = programs.source.shape, options.workers or usable_cores()

    def solved_again(indices: np.ndarray, some: LinearPrograms, budget: Budget) -> Certificates:
        binding.solve(some, found := Certificates.blank(len(indices), n, m), budget, threads)
        budget.tick()
        return found

    if options.checks_on_host:
        binding.solve(programs, whole := Certificates.blank(len(wanted), n, m), options.budget, threads, wanted)
        settle(slice(0, len(wanted)), __name__, lambda indices, *_: whole.rows(indices))
    else:
        binding.solve(programs, into, options.budget, threads, wanted)
        settle(slice(0, len(wanted)), __name__, solved_again)

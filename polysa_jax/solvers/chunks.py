"""This module defines chunks, which are problems that are solved together, wherever their arrays are."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from polysa_jax.methods import Auto
from polysa_jax.model.packing import Source
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.verdicts import Verdicts
from polysa_jax.solvers.verifier import Verifier


def blank_verdicts(count: int, n: int, k: int, settings: Settings, x: np.ndarray | None = None) -> Verdicts:
    """Make open verdicts for `count` problems. Only those for the papers' methods have room to report cuts."""
    return Verdicts.blank(count, n, k, 0 if isinstance(settings.method, Auto) else k, x)


class Chunk(NamedTuple):
    """A `Chunk` holds some problems, and the verdicts that they have so far."""

    source: Source
    settings: Settings
    verdicts: Verdicts

    def parts(self, size: int) -> Iterator[Chunk]:
        """Yield the unfinished pieces of at most `size` problems, which write into this chunk's verdicts."""
        for span in (slice(start, start + size) for start in range(0, len(self.source), size)):
            if len((verdicts := self.verdicts.part(span)).open()):
                yield Chunk(self.source.part(span), self.settings, verdicts)

    @contextlib.contextmanager
    def on_host(self, indices: np.ndarray) -> Iterator[Verifier]:
        """Provide a verifier of the problems at these indices.

        What it records is kept, even if a limit ends the work.
        """
        n, k, _, _ = self.source.shape
        part = blank_verdicts(len(indices), n, k, self.settings)
        part.put(slice(None), self.verdicts, indices)
        try:
            yield Verifier(self.source.take(indices), self.settings, part)
        finally:
            self.verdicts.put(indices, part)

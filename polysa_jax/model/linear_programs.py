"""Packed problems without disjunctions, and what is asked about each. Both back ends take these."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from polysa_jax.model.numbers import exact
from polysa_jax.model.packing import Packed, Source
from polysa_jax.model.system import Terms


class Traits(NamedTuple):
    """What only the proof needs to know. Each array may have one entry for all the programs."""

    representable: Bool[Any, " #B"]
    """The floats are the data themselves, and not just the nearest ones to them."""
    is_open: Bool[Any, " #B"]
    """The caller's problem has strict rows or disequations that the program leaves out."""
    allowance: Float[Any, " #B"]
    """If positive: an error in the value that is acceptable too, as long as it is small beside the largest of x."""

    def rows(self, indices: slice | np.ndarray) -> Traits:
        return Traits(*(trait if len(trait) == 1 else trait[indices] for trait in self))


class LinearPrograms(NamedTuple):
    """Deciding is optimising without costs."""

    source: Source
    c: Float[np.ndarray, "B n"] | None
    traits: Traits

    @classmethod
    def of(
        cls, source: Source, c: Any = None, representable: Any = None, allowance: Any = 0.0, is_open: Any = False
    ) -> LinearPrograms:
        """For the last three, see `Traits`. With costs, the caller must say which are representable."""
        if representable is None:
            representable = source.are_representable() if isinstance(source, Packed) else True
        traits = zip((representable, is_open, allowance), (bool, bool, float), strict=True)
        return cls(source, c, Traits._make(np.array(trait, kind, ndmin=1) for trait, kind in traits))

    @property
    def packed(self) -> Packed:
        """For programs that are not a family's, or that `take` gave."""
        assert isinstance(self.source, Packed)
        return self.source

    def take(self, indices: np.ndarray) -> LinearPrograms:
        """Those at these indices, on the host."""
        return LinearPrograms(
            self.source.take(indices), None if self.c is None else self.c[indices], self.traits.rows(indices)
        )

    def part(self, span: slice) -> LinearPrograms:
        """A range of them. Their arrays stay where they are."""
        if span.start == 0 and span.stop >= len(self.source):
            return self
        return LinearPrograms(self.source.part(span), None if self.c is None else self.c[span], self.traits.rows(span))

    def terms(self, index: int) -> Terms:
        """One's costs, as rationals."""
        costs = [] if self.c is None else self.c[index].tolist()
        return tuple((column, exact(cost)) for column, cost in enumerate(costs) if cost)

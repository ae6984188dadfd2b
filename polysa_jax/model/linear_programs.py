"""This module defines what both back ends take: packed problems without disjunctions, and what is asked of each."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model.numbers import exact
from polysa_jax.model.packing import Packed, Source
from polysa_jax.model.system import Terms

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


class Traits(NamedTuple):
    """`Traits` holds what only the proof needs to know. Each array may have one entry for all the programs."""

    representable: Bool[Any, " #B"]
    """If this is set, the floats are the data themselves, and not just the nearest ones to them."""
    is_open: Bool[Any, " #B"]
    """An open problem has strict rows or disequations that the program leaves out."""
    allowance: Float[Any, " #B"]
    """If this is positive, an error of this size in the value is accepted too, if it is small beside the largest x."""

    def rows(self, indices: slice | np.ndarray) -> Traits:
        return Traits(*(trait if len(trait) == 1 else trait[indices] for trait in self))


class Start(NamedTuple):
    """A `Start` is a warm start, such as the last answer. Each array may have one entry for all the programs.

    It is part of the problem, so it may change which optimum is returned. But it is only a hint: no content can make an
    answer wrong, and an array for problems of another shape is ignored.
    """

    codes: Int[np.ndarray, "#B n+m"] | None = None
    """The codes give a basis, as in `Certificates.codes`. Only a linear program with costs uses it."""
    selection: Int[np.ndarray, "#B clauses"] | None = None
    """A tree first tries this selection, as in `Optima.selection`, with the integers at their values in `x`."""
    x: Float[np.ndarray, "#B n"] | None = None

    def rows(self, indices: slice | np.ndarray) -> Start:
        return Start._make(array if array is None or len(array) == 1 else array[indices] for array in self)


class LinearPrograms(NamedTuple):
    """`LinearPrograms` is a batch of problems with their costs `c`. To decide them is to optimise without costs."""

    source: Source
    c: Float[np.ndarray, "B n"] | None
    traits: Traits
    start: Start | None = None

    @classmethod
    def of(
        cls,
        source: Source,
        c: Any = None,
        representable: Any = None,
        allowance: Any = 0.0,
        is_open: Any = False,
        start: Start | None = None,
    ) -> LinearPrograms:
        """Make the programs with these `Traits`. With costs, the caller must say which are representable."""
        if representable is None:
            representable = source.are_representable() if isinstance(source, Packed) else True
        traits = zip((representable, is_open, allowance), (bool, bool, float), strict=True)
        return cls(source, c, Traits._make(np.array(trait, kind, ndmin=1) for trait, kind in traits), start)

    @property
    def packed(self) -> Packed:
        """Return the source's arrays. A family's programs have none until `take` has drawn them."""
        assert isinstance(self.source, Packed)
        return self.source

    def take(self, indices: np.ndarray) -> LinearPrograms:
        """Return the programs at these indices, on the host."""
        return self._rows(self.source.take(indices), indices)

    def part(self, span: slice) -> LinearPrograms:
        """Return a range of the programs. Their arrays stay where they are."""
        if span.start == 0 and span.stop >= len(self.source):
            return self
        return self._rows(self.source.part(span), span)

    def _rows(self, source: Source, indices: slice | np.ndarray) -> LinearPrograms:
        c, start = None if self.c is None else self.c[indices], None if self.start is None else self.start.rows(indices)
        return LinearPrograms(source, c, self.traits.rows(indices), start)

    def terms(self, index: int) -> Terms:
        """Return the non-zero costs of one program, as rationals."""
        costs = [] if self.c is None else self.c[index].tolist()
        return tuple((column, exact(cost)) for column, cost in enumerate(costs) if cost)

"""This module finds the exact volume of a polytope, from its vertices and its facets.

A face is the union of the pyramids from one of its vertices over the facets that miss it, as in Lasserre's recursion.
Each face is measured once, in its projection on the coordinates that its equations leave free. Those are the same
however the face was reached, since each equation is solved for its first free coordinate. So no square root is needed.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from flint import fmpz_mat
from gmpy2 import mpq, mpz

from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.polyhedra.cone import Vector

if TYPE_CHECKING:
    from jaxtyping import Bool

_BYTES_PER_FACE = 200
"""A face's entry in the table takes so many bytes, besides the digits of its key and of its volume."""


class _Facet(NamedTuple):
    points: int
    """This is the bitset of the points on the facet."""
    equation: Sequence[Any]
    """Its entries are for the free coordinates, and then the height."""


def _members(bitset: int) -> Iterator[int]:
    while bitset:
        yield (bitset & -bitset).bit_length() - 1
        bitset &= bitset - 1


def _eliminated(equation: Sequence[Any], pivot: Sequence[Any], place: int, divisor: Any) -> list[Any]:
    """Take one step of Bareiss's elimination, in which the pivot of the step before divides every entry."""
    lead, rate = pivot[place], equation[place]
    entries = [(lead * entry - rate * other) // divisor for entry, other in zip(equation, pivot, strict=True)]
    del entries[place]
    return entries


class _Faces:
    """This measures faces, each the bitset of its points.

    A measure is a volume times the factorial of its dimension.
    """

    def __init__(self, points: Sequence[Vector], budget: Budget, memory_limit: int) -> None:
        self.points, self.budget, self.memory_left = points, budget, memory_limit
        self.measures: dict[int, Rational] = {}

    def of_simplex(self, face: int, free: Sequence[int]) -> Rational:
        corners = [self.points[number] for number in _members(face)]
        if len(free) == 1:  # points that are no vertices may lie on it too
            ends = [mpq(corner[free[0]], corner[-1]) for corner in corners]
            return max(ends) - min(ends)
        determinant = fmpz_mat([[*(corner[at] for at in free), corner[-1]] for corner in corners]).det()
        return mpq(abs(int(determinant)), math.prod(corner[-1] for corner in corners))

    def facets_of(self, face: int, dimension: int, around: Sequence[_Facet]) -> list[_Facet]:
        """Return the largest proper faces that the facets of a larger face cut from this one."""
        cut = {points: one.equation for one in around if (points := one.points & face).bit_count() >= dimension}
        cut.pop(face, None)
        found: list[_Facet] = []
        larger: list[int] = []
        for points in sorted(cut, key=int.bit_count, reverse=True):
            while len(larger) < len(found) and found[len(larger)].points.bit_count() > points.bit_count():
                larger.append(found[len(larger)].points)
            if not any(points & other == points for other in larger):
                found.append(_Facet(points, cut[points]))
        return found

    def measure(
        self, face: int, free: list[int], around: Sequence[_Facet], step: tuple[Sequence[Any], int, Any] | None = None
    ) -> Rational:
        """Measure a face.

        `step` is the elimination that takes the equations `around` it into its `free` coordinates.
        """
        self.budget.tick()
        if len(free) == 1 or face.bit_count() == len(free) + 1:
            return self.of_simplex(face, free)
        facets, divisor = self.facets_of(face, len(free), around), 1
        if step is not None:
            facets, divisor = [_Facet(one, _eliminated(row, *step)) for one, row in facets], step[0][step[1]]
        point = self.points[(lowest := face & -face).bit_length() - 1]
        apex, total = [*(point[at] for at in free), point[-1]], ZERO
        for base, equation in facets:
            if not base & lowest:
                place = next(at for at, entry in enumerate(equation) if entry)
                if (area := self.measures.get(base)) is None:
                    area = self.measure(base, free[:place] + free[place + 1 :], facets, (equation, place, divisor))
                    self.remember(base, area)
                total += area * abs(mpq(sum(map(operator.mul, equation, apex)), equation[place]))
        return total / apex[-1]

    def remember(self, face: int, measure: Rational) -> None:
        self.measures[face] = measure
        self.memory_left -= _BYTES_PER_FACE + (face.bit_length() + 2 * measure.denominator.bit_length()) // 8
        if self.memory_left < 0:
            raise LimitReached(
                f"the volume needs more than {len(self.measures):,} faces, which passes the memory limit; "
                "raise memory_limit"
            )


def polytope_volume(
    points: Sequence[Vector],
    rows: Sequence[Vector],
    tight: Bool[np.ndarray, "points rows"],
    budget: Budget,
    memory_limit: int,
) -> Rational:
    """Return the volume of a polytope that has an interior. This may raise LimitReached.

    The points must include its vertices, and the rows its facets. Both end in a height, as in `hull`.
    """
    if not (n := len(points[0]) - 1):
        return ONE
    # A vertex on many facets makes few pyramids, so those vertices go first.
    order = np.argsort(-tight.sum(1), kind="stable")
    bitsets = (int.from_bytes(one.tobytes(), "little") for one in np.packbits(tight[order].T, 1, "little"))
    facets = [_Facet(bitset, list(map(mpz, row))) for bitset, row in zip(bitsets, rows, strict=True)]
    faces = _Faces([points[number] for number in order], budget, memory_limit)
    return faces.measure((1 << len(points)) - 1, list(range(n)), facets) / math.factorial(n)

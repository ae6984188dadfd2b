"""This module finds the rays and lines of the cone `rows · x >= 0`. It starts a `Cone`, and orders the cuts.

The same conversion gives the vertices of inequalities and, by duality, the facets of points.

Rows go in lexicographic order, which keeps degenerate cones small on the way. But a redundant row that is cut early
can make exponentially many rays that a later row removes again. So a row that `shooting` does not show to be a facet
gives way to one that it does. For the hull of points, that is Quickhull's farthest point.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from polysa_jax.model.budget import Budget
from polysa_jax.polyhedra.cone import Cone, Vector, products, unit_floats
from polysa_jax.polyhedra.shooting import Shooter

if TYPE_CHECKING:
    from jaxtyping import Float

_VALUES_AT_ONCE = 1 << 14
"""So many products of a ray and a row are worked out in one step, to drop the rows that cut nothing."""

Sparse = dict[int, int]


def _product(row: Vector, vector: Sparse) -> int:
    return sum(row[column] * entry for column, entry in vector.items())


def _combined(weight: int, vector: Sparse, other_weight: int, other: Sparse) -> Sparse:
    total = {at: weight * vector.get(at, 0) + other_weight * other.get(at, 0) for at in vector.keys() | other.keys()}
    divisor = math.gcd(*total.values())
    return {at: entry // divisor for at, entry in total.items() if entry}


class DoubleDescription:
    """This states a cone as the sum of its `lines` and of a pointed `cone`, whose coordinates are those in `columns`.

    The last column is among those, unless all the rows have 0 there. `inside` is a guess at a point that gives every
    row a positive value. `floats` are the nearest to some positive multiple of each row, with no entry far above 1.
    """

    @np.errstate(all="ignore")
    def __init__(
        self,
        rows: Sequence[Vector],
        inside: Float[np.ndarray, " width"],
        budget: Budget,
        memory_limit: int,
        floats: Float[np.ndarray, "rows width"] | None = None,
    ) -> None:
        self.rows, self.budget, self.width = rows, budget, len(inside)
        floats = np.array(list(map(unit_floats, rows))).reshape(len(rows), self.width) if floats is None else floats
        self._shooter = Shooter(floats, inside)
        # Bounds go last, since on their own they would build all the corners of a box.
        self.waiting = np.lexsort([*floats.T[::-1], np.count_nonzero(floats[:, :-1], axis=1) == 1])
        """These are the numbers of the rows that the cone may still violate."""
        self.lines: list[Sparse] = []
        chosen, rays = self._simplicial_cone(floats)
        self.columns = sorted(chosen)
        self.cone = Cone(
            [self.reduced(rows[chosen[column]]) for column in self.columns],
            [[rays[column].get(at, 0) for at in self.columns] for column in self.columns],
            budget,
            memory_limit,
        )
        self._floats = floats[:, self.columns]
        self.waiting = self.waiting[~np.isin(self.waiting, list(chosen.values()))]

    def reduced(self, row: Vector) -> Vector:
        """Return a row in the cone's coordinates. It must be 0 on the lines."""
        return [row[column] for column in self.columns] if self.lines else row

    def expanded(self, ray: Vector) -> Vector:
        """Return a ray of the pointed cone in all the coordinates."""
        entries = dict(zip(self.columns, ray, strict=True))
        return [entries.get(column, 0) for column in range(self.width)]

    def _row_across(self, floats: np.ndarray, vector: Sparse) -> int | None:
        """Return the number of a row that is not 0 at this vector, if there is one."""
        direction = np.array(unit_floats(list(vector.values())))
        values, errors = products(floats[:, list(vector)], None, direction)
        if (is_met := np.abs(values) > errors).any():
            if self._shooter.is_facet(first := int(self.waiting[is_met[self.waiting].argmax()])):
                return first
            return int(np.where(is_met, np.abs(self._shooter.speeds(direction, list(vector))), -1).argmax())
        for number, row in enumerate(self.rows):
            self.budget.tick()
            if _product(row, vector):
                return number
        return None

    def _simplicial_cone(self, floats: np.ndarray) -> tuple[dict[int, int], dict[int, Sparse]]:
        """Choose a row for as many columns as the rank, each with a ray at which only that one of those rows is not 0.

        Invariant: the vectors of the columns to come are 0 on the rows that are chosen.
        """
        vectors: dict[int, Sparse] = {column: {column: 1} for column in range(self.width)}
        chosen: dict[int, int] = {}
        for column in (self.width - 1, *range(self.width - 1)):
            self.budget.tick()
            if (number := self._row_across(floats, vectors[column])) is None:
                self.lines.append(vectors.pop(column))
                continue
            chosen[column], row = number, self.rows[number]
            if (value := _product(row, vectors[column])) < 0:
                vectors[column] = {at: -entry for at, entry in vectors[column].items()}
            for other, vector in vectors.items():
                if other != column and (rate := _product(row, vector)):
                    self.budget.tick()
                    vectors[other] = _combined(abs(value), vector, -rate, vectors[column])
        return chosen, vectors

    @np.errstate(all="ignore")
    def finish(self) -> DoubleDescription:
        """Make all the cuts. This may raise LimitReached."""
        cone = self.cone
        floats = self._floats[self.waiting]
        while len(self.waiting) and len(cone.rays):
            self.budget.tick()
            count = max(1, _VALUES_AT_ONCE // len(cone.rays))
            values, errors = products(cone.rays, cone.errors, floats[:count].T)
            is_settled = (values > errors).all(0)
            rest: slice | np.ndarray = slice(count, None)
            if not is_settled.all():
                place = int(is_settled.argmin())
                number, outside = self.waiting[place], np.flatnonzero(values[:, place] < -errors[:, place])
                if len(outside) and not self._shooter.is_facet(number):
                    nearest = outside[values[outside, place].argmax()]
                    place = int(self._shooter.speeds(cone.rays[nearest], self.columns)[self.waiting].argmax())
                cone.cut(self.reduced(self.rows[self.waiting[place]]))
                rest = np.ones(len(floats), bool)
                rest[:count], rest[place] = ~is_settled, False
            self.waiting, floats = self.waiting[rest], floats[rest]
        return self

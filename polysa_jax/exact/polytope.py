"""This module finds the vertices, rays and lines of one closed convex region, exactly.

The region's equalities are factored out first, which leaves a region with an interior. Placed at height 1 in one more
dimension, that spans a cone, which `polyhedra` converts. Its extreme rays with a positive height are the vertices, and
those with height 0 are the region's rays.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from flint import fmpz_mat
from gmpy2 import mpq

from polysa_jax.exact.interior import Interior
from polysa_jax.exact.region import closed
from polysa_jax.exact.tree import TreeSearch
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.model.numbers import ONE, ZERO, Rational, primitive, to_float
from polysa_jax.model.system import Point, System, homogeneous
from polysa_jax.polyhedra.cone import unit_floats
from polysa_jax.polyhedra.double_description import DoubleDescription
from polysa_jax.proof.steps import ProofError

if TYPE_CHECKING:
    from jaxtyping import Float

_ALL_EXACT = 2000
"""Up to so many vertices, rounding each from its exact value costs little."""
_SECONDS_TO_SALVAGE = 0.1
"""After a limit, so many seconds go to picking out the vertices that no further cut could have removed."""
_SMALLEST_HEIGHT = 1e-200
"""Below this height, floats could underflow on the way, so exact numbers decide."""


def _null_space(rows: Sequence[Sequence[int]], width: int, budget: Budget) -> list[dict[int, Rational]]:
    """Return a basis of the null space, as vectors without their zeros.

    Each column without a pivot has a vector that is 1 there, and 0 in the other such columns.
    """
    reduced = fmpz_mat([list(row) for row in rows]).rref()[0].tolist() if rows else []
    pivots = {next(i for i, entry in enumerate(row) if entry): row for row in reduced if any(row)}
    vectors = []
    for free in (column for column in range(width) if column not in pivots):
        budget.tick()
        vectors.append({free: ONE} | {i: mpq(-int(row[free]), int(row[i])) for i, row in pivots.items() if row[free]})
    return vectors


class ExactGenerators:
    """This finds the vertices, rays and lines that generate the closure of a conjunction.

    It raises EmptyRegion if there is no point. If a limit stops the cuts, `reason` says so, and there are only some of
    the vertices and no rays.
    """

    def __init__(self, region: System, budget: Budget, memory_limit: int) -> None:
        self.n = n = len(region.variables)
        self.rows = closed(map(region.row, range(len(region.atoms))))
        search = TreeSearch(region.variables, budget)
        search.start_in(self.rows)
        interior = Interior(search.simplex)
        self.rows += region.bound_rows()

        # (x, 1) = sum of z[j] * axes[j]. The last axis is a point of the hull, and the others its directions.
        axes = _null_space([homogeneous(row, n) for row in interior.equalities], n + 1, budget)
        inequalities: dict[tuple[int, ...], None] = {}
        for terms, lower, upper in zip(search.simplex.definitions, interior.lower, interior.upper, strict=True):
            budget.tick()
            rates = dict(terms)
            *slopes, height = (sum(rates.get(at, ZERO) * entry for at, entry in axis.items()) for axis in axes)
            for end, side in ((lower, 1), (upper, -1)):
                if end is not None and any(slopes):
                    inequalities[tuple(side * entry for entry in primitive([*slopes, height - end]))] = None
        inside = [*interior.point(), ONE]
        conversion = DoubleDescription(
            [[0] * (len(axes) - 1) + [1], *inequalities],
            np.array(unit_floats(primitive([inside[next(iter(axis))] for axis in axes]))),
            budget,
            memory_limit,
        )
        self.lines = [self._line(line, axes) for line in conversion.lines]
        self.axes, self.cone = [axes[j] for j in conversion.columns], (cone := conversion.cone)
        self.reason: str | None = None
        self.rays: list[Point] = []
        try:
            conversion.finish()
            self._tell_rays_from_vertices()
        except LimitReached as limit:
            waiting = [conversion.reduced(conversion.rows[number]) for number in conversion.waiting]
            cone.keep_final(waiting, _ALL_EXACT, Budget(_SECONDS_TO_SALVAGE))
            self.reason, self.finite = str(limit), np.flatnonzero(cone.rays[:, -1] >= _SMALLEST_HEIGHT)

    def _tell_rays_from_vertices(self) -> None:
        cone = self.cone
        for index in cone.doubtful().tolist():
            cone.exact(index)
        lowest = np.flatnonzero(cone.rays[:, -1] < _SMALLEST_HEIGHT).tolist()
        at_infinity = [index for index in lowest if not cone.exact(index)[-1]]
        self.finite = np.setdiff1d(np.arange(len(cone.rays)), at_infinity, assume_unique=True)
        self.rays = [[ONE * entry for entry in self._exact(index)[: self.n]] for index in at_infinity]

    def _line(self, weights: dict[int, int], axes: Sequence[dict[int, Rational]]) -> list[Rational]:
        own = weights[max(weights)]
        return self._combined((mpq(weight, own) for weight in weights.values()), [axes[j] for j in weights])[: self.n]

    def _combined(self, weights: Iterable[Rational], axes: Sequence[dict[int, Rational]]) -> list[Rational]:
        total = [ZERO] * (self.n + 1)
        for weight, axis in zip(weights, axes, strict=True):
            for column, entry in axis.items():
                total[column] += weight * entry
        return total

    @cached_property
    def _whole_rows(self) -> list[tuple[list[int], list[int], int]]:
        """Return the columns, the numbers and the relation of each row, with the height as a last column."""
        return [
            (
                [*(at for at, _ in row.terms), self.n],
                primitive([*(rate for _, rate in row.terms), -row.bound]),
                row.signs,
            )
            for row in self.rows
        ]

    def _exact(self, index: int) -> list[int]:
        """Return a generator with its height last, checked against every row of the region."""
        total = primitive(self._combined(self.cone.exact(index), self.axes))
        for columns, rates, relation in self._whole_rows:
            if not signs.sign_of(sum(map(operator.mul, rates, map(total.__getitem__, columns)))) & relation:
                raise ProofError("an enumerated generator violates a row; please report this problem")
        return total

    def solved(self, budget: Budget) -> Iterator[Point]:
        """Yield the vertices in rationals, which the enumeration itself needs for only a few."""
        self.cone.budget = budget
        for index in self.finite.tolist():
            budget.tick()
            *entries, height = self._exact(index)
            yield [mpq(entry, height) for entry in entries]

    @cached_property
    def exact_points(self) -> list[Point]:
        return list(self.solved(Budget()))

    @cached_property
    def points(self) -> Float[np.ndarray, "V n"]:
        """Return the vertices in floats.

        A few are correctly rounded, and many come from the enumeration's own floats.
        """
        with np.errstate(all="ignore"):
            rays = self.cone.rays[self.finite]
            axes = np.array([[to_float(axis.get(column, ZERO)) for column in range(self.n)] for axis in self.axes])
            points = (rays / rays[:, -1:]) @ axes
        if len(points) <= _ALL_EXACT or not np.isfinite(points).all():
            return np.array([list(map(to_float, point)) for point in self.exact_points]).reshape(points.shape)
        return points

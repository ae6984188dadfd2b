"""The vertices, rays and lines of one closed convex region, exactly.

The region's equalities and lines are factored out first, which leaves a region with an interior and with vertices.
Placed at height 1 in one more dimension, that spans a pointed cone, whose extreme rays `cone` enumerates. Those with a
positive height are the vertices, and those with height 0 are the region's rays.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from flint import fmpz_mat
from gmpy2 import mpq
from jaxtyping import Float

from polysa_jax.exact.cone import Cone
from polysa_jax.exact.interior import Interior
from polysa_jax.exact.tree import TreeSearch
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.model.numbers import ONE, ZERO, Rational, to_float
from polysa_jax.model.system import Point, System, dot
from polysa_jax.proof.steps import ProofError

_LARGEST_BOX = 14
"""Up to so many variables, the enumeration starts from all 2ⁿ corners of the box."""
_ALL_EXACT = 2000
"""Up to so many vertices, rounding each from its exact value costs little."""
_SECONDS_TO_SALVAGE = 0.1
"""After a limit, the time for picking out the vertices that no further cut could have removed."""
_SMALLEST_HEIGHT, _LARGEST_END = 1e-200, 1e100
"""Beyond these, floats could underflow or overflow on the way, so exact numbers decide."""


def _integers(entries: Sequence[Rational]) -> list[int]:
    scale = math.lcm(*(int(entry.denominator) for entry in entries))
    whole = [int(entry * scale) for entry in entries]
    divisor = math.gcd(*whole) or 1
    return [entry // divisor for entry in whole]


def _pivot_rows(rows: Sequence[Sequence[int]]) -> dict[int, list[Any]]:
    """The reduced echelon form, by pivot column."""
    reduced = fmpz_mat([list(row) for row in rows]).rref()[0].tolist() if rows and rows[0] else []
    return {next(i for i, entry in enumerate(row) if entry): row for row in reduced if any(row)}


def _echelon(rows: Sequence[Sequence[int]], width: int, budget: Budget) -> tuple[list[int], list[dict[int, Rational]]]:
    """The pivot columns, and a null vector for each other column: 1 there, and 0 in the rest of them.

    A vector lists only the entries that are not 0.
    """
    pivots, vectors = _pivot_rows(rows), []
    for free in (column for column in range(width) if column not in pivots):
        budget.tick()
        vectors.append({free: ONE} | {i: mpq(-int(row[free]), int(row[i])) for i, row in pivots.items() if row[free]})
    return list(pivots), vectors


class Generators:
    """The closure of a conjunction is its vertices' hull, plus its rays' cone, plus its lines. Raises EmptyRegion.

    If a limit stops the cuts, `reason` says so, and there are only some of the vertices and no rays.
    """

    def __init__(self, region: System, budget: Budget, memory_limit: int) -> None:
        self.n = n = len(region.variables)
        self.rows = [row._replace(signs=row.signs | signs.EQ) for row in map(region.row, range(len(region.atoms)))]
        search = TreeSearch(region.variables, budget)
        search.start_in(self.rows)
        interior = Interior(search.simplex)
        self.rows += region.bound_rows()

        def homogeneous(terms: Sequence[tuple[int, Rational]], bound: Rational) -> list[Rational]:
            entries = [ZERO] * n + [-bound]
            for column, value in terms:
                entries[column] = value
            return entries

        # (x, 1) = sum of z[j] * axes[j]. The last axis is a point of the hull, and the others its directions.
        _, axes = _echelon([_integers(homogeneous(*row[:2])) for row in interior.equalities], n + 1, budget)
        inequalities: dict[tuple[int, ...], None] = {}
        for terms, lower, upper in zip(search.simplex.definitions, interior.lower, interior.upper, strict=True):
            budget.tick()
            rates = dict(terms)
            *slopes, height = (sum(rates.get(at, ZERO) * entry for at, entry in axis.items()) for axis in axes)
            for end, side in ((lower, 1), (upper, -1)):
                if end is not None and any(slopes):
                    inequalities[tuple(side * entry for entry in _integers([*slopes, height - end]))] = None
        kept, lines = _echelon([row[:-1] for row in inequalities], len(axes) - 1, budget)
        self.lines = [self._combined(line.values(), [axes[j] for j in line])[:n] for line in lines]
        self.axes = [axes[j] for j in (*kept, -1)]
        rows = [[0] * len(kept) + [1], *([row[j] for j in (*kept, -1)] for row in inequalities)]
        self.cone = cone = Cone(rows, budget, memory_limit)
        started = set(self._begin(rows))
        # Bounds go last: on their own, they would first build all the corners of a box.
        order = sorted(set(range(len(rows))) - started, key=lambda at: (sum(map(bool, rows[at][:-1])) == 1, at))
        self.reason: str | None = None
        self.rays: list[Point] = []
        try:
            for number in order:
                cone.cut(number)
            self._tell_rays_from_vertices()
        except LimitReached as limit:
            cone.keep_final(order[cone.done - len(started) :], _ALL_EXACT, Budget(_SECONDS_TO_SALVAGE))
            self.reason, self.finite = str(limit), np.flatnonzero(cone.rays[:, -1] >= _SMALLEST_HEIGHT)

    def _tell_rays_from_vertices(self) -> None:
        cone = self.cone
        for index in cone.doubtful().tolist():
            cone.exact(index)
        lowest = np.flatnonzero(cone.rays[:, -1] < _SMALLEST_HEIGHT).tolist()
        at_infinity = [index for index in lowest if not cone.exact(index)[-1]]
        self.finite = np.setdiff1d(np.arange(len(cone.rays)), at_infinity, assume_unique=True)
        self.rays = [[ONE * entry for entry in _integers(self._exact(index))[: self.n]] for index in at_infinity]

    def _begin(self, rows: list[list[int]]) -> list[int]:
        """From the box if there is a small one, else from a simplex. Returns the rows that are used."""
        free = len(rows[0]) - 1
        sides: dict[tuple[int, bool], tuple[Rational, int]] = {}
        for number, row in enumerate(rows):
            if len(used := [j for j in range(free) if row[j]]) == 1:
                end, upper = mpq(-row[-1], row[used[0]]), row[used[0]] < 0
                sides[used[0], upper] = (max, min)[upper](sides.get((used[0], upper), (end, number)), (end, number))
        if 0 < 2 * free == len(sides) <= 2 * _LARGEST_BOX:
            ends = np.array([[to_float(sides[j, upper][0]) for j in range(free)] for upper in (False, True)])
            if np.abs(ends).max() < _LARGEST_END:
                self.cone.require_room(2**free)
                high = (np.arange(2**free)[:, None] >> np.arange(free)) & 1 == 1
                corners = np.column_stack([np.where(high, ends[1], ends[0]), np.ones(len(high))])
                numbers = [sides[j, upper][1] for upper in (False, True) for j in range(free)]
                self.cone.begin(numbers, corners, np.hstack([~high, high]))
                return numbers
        numbers = list(_pivot_rows(list(map(list, zip(*rows, strict=True)))))
        self.cone.begin_with_simplex(numbers)
        return numbers

    def _combined(self, weights: Iterable[Rational], axes: Sequence[dict[int, Rational]]) -> list[Rational]:
        total = [ZERO] * (self.n + 1)
        for weight, axis in zip(weights, axes, strict=True):
            for column, entry in axis.items():
                total[column] += weight * entry
        return total

    def _exact(self, index: int) -> list[Rational]:
        """A generator with its height last, checked against every row of the region."""
        *entries, height = total = self._combined(self.cone.exact(index), self.axes)
        if not all(signs.sign_of(dot(row.terms, entries) - row.bound * height) & row.signs for row in self.rows):
            raise ProofError("an enumerated generator violates a row; please report this problem")
        return total

    def solved(self, budget: Budget) -> Iterator[Point]:
        """The vertices in rationals, which the enumeration itself needs for only a few."""
        self.cone.budget = budget
        for index in self.finite.tolist():
            budget.tick()
            *entries, height = self._exact(index)
            yield [entry / height for entry in entries]

    @cached_property
    def exact_points(self) -> list[Point]:
        return list(self.solved(Budget()))

    @cached_property
    def points(self) -> Float[np.ndarray, "V n"]:
        """Correctly rounded for a few vertices; for many, from the enumeration's own floats."""
        with np.errstate(all="ignore"):
            rays = self.cone.rays[self.finite]
            axes = np.array([[to_float(axis.get(column, ZERO)) for column in range(self.n)] for axis in self.axes])
            points = (rays / rays[:, -1:]) @ axes
        if len(points) <= _ALL_EXACT or not np.isfinite(points).all():
            return np.array([list(map(to_float, point)) for point in self.exact_points]).reshape(points.shape)
        return points

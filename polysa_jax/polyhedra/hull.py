"""This module finds the facets of the convex hull of points, rays and lines.

A point at height 1, or a ray at height 0, is a row of the dual cone. That cone's extreme rays are the hull's facets,
and its lines are the hull's equalities.
"""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.expressions import Variable
from polysa_jax.model.formulas import FALSE
from polysa_jax.model.numbers import ONE, ZERO, Rational, exact, primitive
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Row, row_of
from polysa_jax.polyhedra.cone import Vector, unit_floats
from polysa_jax.polyhedra.double_description import DoubleDescription

if TYPE_CHECKING:
    from jaxtyping import Float

Vectors = Sequence[Sequence[Rational]]
_POINTS_AT_ONCE = 1 << 16
"""The time limit is checked after every so many points."""


def generator(vector: Sequence[Rational], is_ray: bool = False) -> Vector:
    return primitive([*vector, ZERO if is_ray else ONE])


def _distinct(points: Float[np.ndarray, "count n"], budget: Budget) -> Float[np.ndarray, "fewer n"]:
    """Drop repeated points, since each copy of a vertex would need exact arithmetic."""
    seen: dict[bytes, None] = {}
    for start in range(0, len(points), _POINTS_AT_ONCE):
        budget.tick()
        seen.update(dict.fromkeys(map(np.ndarray.tobytes, points[start : start + _POINTS_AT_ONCE])))
    return np.frombuffer(b"".join(seen)).reshape(len(seen), points.shape[1])


class _Generators(Sequence[Vector]):
    """This sequence makes float points exact on demand, since most points of a large cloud never need to be."""

    def __init__(self, points: Float[np.ndarray, "count n"], others: list[Vector]) -> None:
        self.points, self.others = points, others

    def __len__(self) -> int:
        return len(self.points) + len(self.others)

    def __getitem__(self, number: Any) -> Any:
        if number >= len(self.points):
            return self.others[number - len(self.points)]
        return generator(list(map(exact, self.points[number].tolist())))

    def floats(self) -> Float[np.ndarray, "count width"]:
        lifted = np.column_stack([self.points, np.ones(len(self.points))])
        scaled = np.ldexp(lifted, -np.frexp(np.abs(lifted).max(1, keepdims=True))[1])
        return np.vstack([scaled, *map(unit_floats, self.others)])


class Hull:
    """A `Hull` is the convex hull of at least one point, and of any rays. Making it may raise LimitReached.

    `dual` may be cut with further generators that lie in the same affine hull.
    """

    def __init__(
        self, points: Vectors | Float[np.ndarray, "count n"], rays: Vectors, budget: Budget, memory_limit: int
    ) -> None:
        self.n, self.is_bounded = len(points[0]), not any(map(any, rays))
        in_floats, others = points if isinstance(points, np.ndarray) else np.empty((0, self.n)), []
        for vectors, is_ray in ((points[len(in_floats) :], False), (rays, True)):
            for vector in vectors:
                budget.tick()
                others.append(generator(vector, is_ray))
        in_floats, others = _distinct(in_floats, budget), list(dict.fromkeys(map(tuple, others)))
        generators, height = _Generators(in_floats, others), np.append(np.zeros(self.n), 1)
        self.dual = DoubleDescription(generators, height, budget, memory_limit, generators.floats()).finish()

    def equalities(self) -> list[Row]:
        """Return independent rows that describe the affine hull."""
        return [row_of([line.get(at, 0) for at in range(self.n + 1)], signs.EQ) for line in self.dual.lines]

    def facets(self) -> list[tuple[int, ...]]:
        """Return the facets, each with a product of 0 or more with every generator.

        One that says `1 >= 0` is left out.
        """
        return [tuple(self.dual.expanded(ray)) for ray in self.dual.cone.exact_rays() if any(ray[:-1])]


hulls: weakref.WeakKeyDictionary[Problem, Hull] = weakref.WeakKeyDictionary()
"""This keeps the hull of each problem from `hull_problem`, since facets give back their vertices only slowly."""


def hull_problem(
    variables: Sequence[Variable],
    points: Vectors | Float[np.ndarray, "count n"],
    rays: Vectors,
    budget: Budget,
    memory_limit: int,
) -> Problem:
    """Return the hull as a problem, with its equalities and then its facets.

    The variables' bounds must not cut the hull. This may raise LimitReached.
    """
    if not len(points):
        return Problem([FALSE], variables)
    hull = Hull(points, rays, budget, memory_limit)
    formulas = [row.comparison(variables) for row in hull.equalities()]
    for facet in sorted(hull.facets()):
        budget.tick()
        formulas.append(row_of(facet, signs.LE).comparison(variables))
    hulls[problem := Problem(formulas, variables)] = hull
    return problem

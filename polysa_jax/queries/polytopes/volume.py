"""This module sums a region's volume over disjoint convex cells, each of which is a product of polytopes."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from polysa_jax.exact.region import Conjunction, ExactRegion
from polysa_jax.exact.unions import components
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Point, homogeneous, renumbered, summed
from polysa_jax.polyhedra.cone import unit_floats
from polysa_jax.polyhedra.double_description import DoubleDescription
from polysa_jax.polyhedra.hull import Hull, generator, hulls
from polysa_jax.polyhedra.volume import polytope_volume
from polysa_jax.queries.polytopes.cover import Covering
from polysa_jax.solvers.settings import Settings


def _hull_volume(hull: Hull, budget: Budget, memory_limit: int) -> Rational | float:
    if hull.dual.lines or not hull.is_bounded:
        return ZERO if hull.dual.lines else math.inf
    cone = hull.dual.cone
    return polytope_volume(cone.rows, cone.exact_rays(), cone.tight(cone.bits).T, budget, memory_limit)


def _factors(rows: Conjunction, inside: Point, budget: Budget, memory_limit: int) -> list[DoubleDescription]:
    """Make a polytope of each group of columns that no row links to the others. A whole box has too many corners."""
    supports = {frozenset(column for column, _ in row.terms) for row in rows if row.terms}
    supports |= {frozenset([column]) for column in range(len(inside))}
    factors = []
    for group in components(sorted(supports, key=len, reverse=True), lambda one, other: not one.isdisjoint(other)):
        places = {column: place for place, column in enumerate(sorted(frozenset().union(*group)))}
        own = renumbered([row for row in rows if row.terms and row.terms[0][0] in places], places)
        distinct = dict.fromkeys(tuple(homogeneous(row, len(places))) for row in own)
        point = np.array(unit_floats(generator([inside[column] for column in places])))
        factors.append(DoubleDescription([[0] * len(places) + [1], *distinct], point, budget, memory_limit))
    return factors


def _cell_volume(region: ExactRegion, rows: Conjunction, budget: Budget, memory_limit: int) -> Rational | float:
    """Measure the cell of these rows, to which the region must be narrowed already.

    Along a ray that is no line, the sum of their slacks grows, which shows that the cell is unbounded.
    """
    if region.farthest(summed((column, -rate) for row in rows for column, rate in row.terms))[1]:
        return math.inf
    factors, product = _factors(rows, region.simplex.point(), budget, memory_limit), ONE
    if any(factor.lines for factor in factors):
        return math.inf
    for cone in (factor.finish().cone for factor in factors):
        product *= polytope_volume(cone.exact_rays(), cone.rows, cone.tight(cone.bits), budget, memory_limit)
    return product


def _sum(values: Sequence[Rational], budget: Budget) -> Rational:
    """Add the values by halves, which keeps most of the denominators short."""
    budget.tick()
    middle = len(values) // 2
    return _sum(values[:middle], budget) + _sum(values[middle:], budget) if middle else sum(values, ZERO)


def volume_with(problem: Problem, settings: Settings, memory_limit: int) -> Rational | float:
    """Measure a problem's region, as `volume` describes. This may raise LimitReached."""
    if problem in hulls:
        return _hull_volume(hulls[problem], settings.budget, memory_limit)
    problem, budget = problem.linearised(), settings.budget
    covering = Covering(problem.system, problem.real_columns, settings, memory_limit)
    region, volumes = ExactRegion(len(covering.columns), budget, is_open=True), []
    counted: list[Conjunction] = []
    for piece in covering.closures():
        for cell in region.difference(piece, [*counted, *covering.holes]):
            volumes.append(_cell_volume(region, cell, budget, memory_limit))
            if isinstance(volumes[-1], float):
                return math.inf
        counted.append(piece)
    return _sum(volumes, budget)

"""This module projects a convex set on some of its variables, exactly.

Fourier–Motzkin elimination suits a few dropped variables, however many stay. The convex hull method suits a few kept
ones, however many go: it starts from some points of the projection, and moves each facet of their hull outward by a
linear program, until none moves.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from polysa_jax.exact.basis import Basis
from polysa_jax.exact.elimination import Elimination
from polysa_jax.exact.optimum import WarmStart
from polysa_jax.exact.pivots import pivot_from
from polysa_jax.exact.region import Conjunction, ExactRegion, Screen, closed
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.system import Point, Row, System, Terms, dot, negated, normalized, renumbered, row_of, summed
from polysa_jax.polyhedra.hull import Hull, generator

_STEPS_PER_KEPT_COLUMN = 2
"""On random sets, elimination and the hull take equally long at about so many steps for each dimension above two.

The rows of an elimination multiply with each step, and the vertices of a hull with each dimension.
"""
_FEW_KEPT = 3
"""A hull in so few dimensions is quick, so it is not worth looking for the steps that add no rows."""

Generator: TypeAlias = tuple[list[Rational], bool]
"""A `Generator` is a point or a ray, and whether it is a ray."""


class _Support:
    """This solves linear programs over one closed set, whose answers are given in the kept columns."""

    def __init__(self, system: System, columns: Sequence[int], budget: Budget, warm_start: WarmStart | None) -> None:
        self.system, self.columns, self.budget = system, columns, budget
        self.warm_start = warm_start if warm_start is not None and warm_start.suits(system) else None
        self.region = ExactRegion(len(system.variables), budget)

    def _exactly(self, terms: Terms) -> tuple[Point, bool]:
        if not self.region.levels:
            self.region.push([*map(self.system.row, range(len(self.system.atoms))), *self.system.bound_rows()])
        return self.region.farthest(terms)

    def _finished(self, costs: Terms, basis: Basis | None) -> Generator:
        ending = None if basis is None else pivot_from(self.system, basis, costs, self.budget)
        if ending is None or ending.point is None:
            found, is_ray = self._exactly(negated(costs))
        else:
            found, is_ray = (ending.point, False) if ending.ray is None else (ending.ray, True)
        return [found[column] for column in self.columns], is_ray

    def farthest(self, directions: Sequence[Terms]) -> Iterator[Callable[[], Generator]]:
        """Search all the directions at once in floats, and yield for each a function that finishes it exactly."""
        costs = [summed((self.columns[place], -rate) for place, rate in terms) for terms in directions]
        bases = iter(()) if self.warm_start is None else self.warm_start.bases(self.system, costs, self.budget)
        return (functools.partial(self._finished, terms, next(bases, None)) for terms in costs)


@dataclass
class Projector:
    """This projects sets over `variables`, within their bounds, on `columns`. Those become columns 0, 1 and so on.

    With `max_points`, a hull that needs more is replaced by a slightly larger set, and `is_exact` becomes false.
    """

    variables: Sequence[Variable]
    columns: Sequence[int]
    budget: Budget
    memory_limit: int
    warm_start: WarmStart | None = None
    screen: Screen | None = None
    max_points: int | None = None
    is_exact: bool = True
    has_only_facets: bool = False
    """This says whether the last result is known to have an interior, and one row for each facet."""

    def __call__(self, rows: Conjunction) -> Conjunction:
        """Project a set, which must not be empty, and whose rows must be `upward`. This may raise LimitReached."""
        used = {*self.columns, *(column for row in rows for column, _ in row.terms)}
        bounds = [row.upward() for row in System(self.variables, (), ()).bound_rows() if row.terms[0][0] in used]
        places, self.has_only_facets = {column: place for place, column in enumerate(self.columns)}, False
        if len(used) == len(self.columns):
            return renumbered([*bounds, *rows], places)
        steps = _STEPS_PER_KEPT_COLUMN * (len(self.columns) - 2)
        if len(self.columns) <= _FEW_KEPT and len(used) - len(self.columns) > steps:
            return self._by_hull(rows)
        region = ExactRegion(len(self.variables), self.budget, screen=self.screen)
        elimination = Elimination([*bounds, *rows], region, self.memory_limit)
        while growths := elimination.growths(self.columns):
            self.budget.tick()
            column = min(growths, key=growths.__getitem__)
            if growths[column] > 0 and len(growths) > steps:
                return self._by_hull(elimination.rows)
            elimination.eliminate(column)
        return renumbered(elimination.rows, places)

    def _by_hull(self, rows: Conjunction) -> Conjunction:
        """Project by the convex hull method.

        Strict rows get a margin, which is kept as one more coordinate. A row that limits the margin is strict.
        """
        columns, margin = list(self.columns), len(self.variables)
        variables = [Variable(one.name, one.lower, one.upper) for one in self.variables]
        if any(row.signs == signs.LT for row in rows):
            rows = [row._replace(terms=(*row.terms, (margin, ONE))) if row.signs == signs.LT else row for row in rows]
            variables, columns = [*variables, Variable("margin", ZERO)], [*columns, margin]
        support = _Support(System.of_rows(variables, closed(rows)), columns, self.budget, self.warm_start)
        found = self._widened(self._spanning_hull(support), support)
        if len(columns) == len(self.columns):
            self.has_only_facets = self.is_exact and all(row.signs == signs.LE for row in found)
            return found
        margins = [dict(row.terms).get(len(self.columns), ZERO) for row in found]
        return [
            normalized(Row(row.terms[:-1], row.bound, signs.LT)) if rate else row
            for row, rate in zip(found, margins, strict=True)
            if not rate or (rate > 0 and len(row.terms) > 1)
        ]

    def _spanning_hull(self, support: _Support) -> Hull:
        """Return the hull of enough points and rays to have the dimension of the projection."""
        found: dict[bool, list[list[Rational]]] = {False: [next(support.farthest([()]))()[0]], True: []}
        while True:
            hull = Hull(found[False], found[True], self.budget, self.memory_limit)
            sides = [row._replace(signs=side).upward() for row in hull.equalities() for side in (signs.LE, signs.GE)]
            answers = zip(sides, map(operator.call, support.farthest([row.terms for row in sides])), strict=True)
            beyond = [(one, is_ray) for row, (one, is_ray) in answers if is_ray or dot(row.terms, one) > row.bound]
            if not beyond:
                return hull
            for vector, is_ray in beyond:
                found[is_ray].append(vector)

    def _widened(self, hull: Hull, support: _Support) -> Conjunction:
        cone = hull.dual.cone
        final: dict[tuple[int, ...], Row] = {}
        while waiting := [ray for ray in cone.exact_rays() if any(ray[:-1]) and tuple(ray) not in final]:
            rows = [row_of(hull.dual.expanded(ray), signs.LE) for ray in waiting]
            for facet, row, search in zip(waiting, rows, support.farthest([row.terms for row in rows]), strict=True):
                if not any(facet is ray for ray in cone.integers):  # a point of this round has cut it off
                    continue
                vector, is_ray = search()
                if not is_ray and (reach := dot(row.terms, vector)) == row.bound:
                    final[tuple(facet)] = row
                elif not is_ray and self.max_points is not None and len(cone.rows) >= self.max_points:
                    final[tuple(facet)], self.is_exact = row._replace(bound=reach), False
                else:
                    cone.cut(hull.dual.reduced(generator(vector, is_ray)))
        return [*hull.equalities(), *(final[facet] for facet in sorted(final))]

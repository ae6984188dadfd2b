"""The exact projection of a convex set on some of its variables.

Fourier–Motzkin elimination suits a few dropped variables, however many stay. The convex hull method suits a few kept
ones, however many go: it starts from some points of the projection, and moves each facet of their hull outward by a
linear program, until none moves.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from polysa_jax.exact.optimum import WarmStart
from polysa_jax.exact.pivots import pivot_from
from polysa_jax.exact.region import Conjunction, Region, closed
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.system import Point, Row, System, Terms, dot, negated, normalized, renumbered, row_of, summed
from polysa_jax.polyhedra.hull import Hull, generator

_FEW_KEPT, _MOST_KEPT_FOR_HULLS, _FEW_DROPPED = 3, 8, 2
"""A hull in few dimensions is always quick, and one in many has too many vertices. Between those, elimination is used
if it has few steps left or makes no more rows, since its rows multiply with each step."""


class _Support:
    """Linear programs over one closed set, whose answers are given in the kept columns."""

    def __init__(self, system: System, columns: Sequence[int], budget: Budget, warm_start: WarmStart | None) -> None:
        self.system, self.columns, self.budget = system, columns, budget
        self.warm_start = warm_start if warm_start is not None and warm_start.suits(system) else None
        self.region = Region(len(system.variables), budget)

    def _exactly(self, terms: Terms) -> tuple[Point, bool]:
        if not self.region.levels:
            self.region.push([*map(self.system.row, range(len(self.system.atoms))), *self.system.bound_rows()])
        return self.region.farthest(terms)

    def farthest(self, directions: Sequence[Terms]) -> Iterator[tuple[list[Rational], bool]]:
        """For each direction a point or a ray, and which."""
        costs = [summed((self.columns[place], -rate) for place, rate in terms) for terms in directions]
        bases = iter(()) if self.warm_start is None else self.warm_start.bases(self.system, costs, self.budget)
        for terms in costs:
            ending = pivot_from(self.system, basis, terms, self.budget) if (basis := next(bases, None)) else None
            if ending is None or ending.point is None:
                found, is_ray = self._exactly(negated(terms))
            else:
                found, is_ray = (ending.point, False) if ending.ray is None else (ending.ray, True)
            yield [found[column] for column in self.columns], is_ray


def _without(column: int, rows: Conjunction) -> Conjunction:
    """One step of elimination. An equality is solved for the column, and otherwise opposite rows are added up."""

    def cancelled(row: Row, other: Row) -> Row:
        weight = -dict(row.terms)[column] / dict(other.terms)[column]
        terms = summed([*row.terms, *((at, weight * rate) for at, rate in other.terms)])
        relation = row.signs if other.signs == signs.EQ else row.signs & other.signs
        return normalized(Row(terms, row.bound + weight * other.bound, relation))

    rates: list[tuple[Row, Rational]] = [(row, dict(row.terms).get(column, ZERO)) for row in rows]
    if equalities := [row for row, rate in rates if rate and row.signs == signs.EQ]:
        pivot = min(equalities, key=lambda row: len(row.terms))
        made = [cancelled(row, pivot) for row, rate in rates if rate and row is not pivot]
    else:
        above, below = ([row for row, rate in rates if rate * side > 0] for side in (1, -1))
        made = [cancelled(row, other) for row in above for other in below]
    return list(dict.fromkeys([*(row for row, rate in rates if not rate), *(row for row in made if row.terms)]))


def _growths(rows: Conjunction, kept: Sequence[int]) -> dict[int, int]:
    """For each other column, how many more rows there would be without it."""
    uses = Counter(
        (at, signs.EQ if row.signs == signs.EQ else signs.sign_of(rate)) for row in rows for at, rate in row.terms
    )
    dropped = sorted({column for column, _ in uses} - set(kept))
    pairs = {at: (uses[at, signs.LT] - 1) * (uses[at, signs.GT] - 1) - 1 for at in dropped}
    return {at: -len(rows) if uses[at, signs.EQ] else growth for at, growth in pairs.items()}


@dataclass
class Projector:
    """Projects sets over `variables`, within their bounds, on `columns`. Those become the columns 0, 1 and so on.

    With `max_points`, a hull that needs more is replaced by a slightly larger set, and `is_exact` becomes false.
    """

    variables: Sequence[Variable]
    columns: Sequence[int]
    budget: Budget
    memory_limit: int
    warm_start: WarmStart | None = None
    max_points: int | None = None
    is_exact: bool = True
    has_only_facets: bool = False
    """Whether the last result is known to have an interior, and one row for each facet."""

    def __call__(self, rows: Conjunction) -> Conjunction:
        """The set must not be empty, and its rows must be `upward`. Raises LimitReached."""
        used = {*self.columns, *(column for row in rows for column, _ in row.terms)}
        bounds = [row.upward() for row in System(self.variables, (), ()).bound_rows() if row.terms[0][0] in used]
        places, self.has_only_facets = {column: place for place, column in enumerate(self.columns)}, False
        if len(used) == len(self.columns):
            return renumbered([*bounds, *rows], places)
        if len(self.columns) <= _FEW_KEPT:
            return self._by_hull(rows)
        region = Region(len(self.variables), self.budget)
        rows = region.with_equalities([*bounds, *rows])
        while growths := _growths(rows, self.columns):
            self.budget.tick()
            column = min(growths, key=growths.__getitem__)
            if growths[column] > 0 and len(growths) > _FEW_DROPPED and len(self.columns) <= _MOST_KEPT_FOR_HULLS:
                return self._by_hull(rows)
            rows = _without(column, rows)
            rows = region.irredundant(rows) if growths[column] > 0 else rows
        return renumbered(rows, places)

    def _by_hull(self, rows: Conjunction) -> Conjunction:
        """Strict rows get a margin, which is kept as one more coordinate. A row that limits the margin is strict."""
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
        """The hull of enough points and rays to have the dimension of the projection."""
        found: dict[bool, list[list[Rational]]] = {False: [next(support.farthest([()]))[0]], True: []}
        while True:
            hull = Hull(found[False], found[True], self.budget, self.memory_limit)
            sides = [row._replace(signs=side).upward() for row in hull.equalities() for side in (signs.LE, signs.GE)]
            answers = zip(sides, support.farthest([row.terms for row in sides]), strict=True)
            beyond = [(one, is_ray) for row, (one, is_ray) in answers if is_ray or dot(row.terms, one) > row.bound]
            if not beyond:
                return hull
            for vector, is_ray in beyond:
                found[is_ray].append(vector)

    def _widened(self, hull: Hull, support: _Support) -> Conjunction:
        final: dict[tuple[int, ...], Row] = {}
        while waiting := [facet for facet in hull.facets() if facet not in final]:
            rows = [row_of(facet, signs.LE) for facet in waiting]
            is_full = self.max_points is not None and len(hull.dual.cone.rows) >= self.max_points
            for facet, row, (vector, is_ray) in zip(
                waiting, rows, support.farthest([r.terms for r in rows]), strict=True
            ):
                if not is_ray and (reach := dot(row.terms, vector)) == row.bound:
                    final[facet] = row
                elif not is_ray and is_full:
                    final[facet], self.is_exact = row._replace(bound=reach), False
                else:
                    hull.dual.cone.cut(hull.dual.reduced(generator(vector, is_ray)))
        return [*hull.equalities(), *(final[facet] for facet in sorted(final))]

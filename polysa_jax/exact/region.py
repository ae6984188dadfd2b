"""This module holds a convex region whose rows can be added and taken back, for many small exact questions."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from polysa_jax.exact.interior import Interior
from polysa_jax.exact.simplex import Simplex
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.expressions import Variable
from polysa_jax.model.system import Point, Row, Terms, dot, negated

Conjunction: TypeAlias = list[Row]
"""A `Conjunction` is a convex set. Its rows may be strict or equalities, and none is a disequation."""
Screen: TypeAlias = Callable[[int, Sequence[Row], Sequence[Row]], list[bool | None]]
"""A `Screen` settles quickly for most rows whether they are needed, as `solvers.redundancy.screened` does."""

_FEWEST_SCREENED_ENTRIES = 60
"""Rows with fewer coefficients are not screened, since exact pivots cost less than setting up a batch."""


def opposites(row: Row) -> list[Row]:
    """Return the half-spaces in which a row fails."""
    sides = (signs.LT, signs.GT) if row.signs == signs.EQ else (signs.ANY ^ row.signs,)
    return [row._replace(signs=side).upward() for side in sides]


def halves(rows: Iterable[Row]) -> Conjunction:
    """Return the rows with each equality as two inequalities."""
    return [side.negation().upward() for row in rows for side in opposites(row)]


def closed(rows: Iterable[Row]) -> Conjunction:
    """Return the closure of a convex set that is not empty."""
    return [row._replace(signs=row.signs | signs.EQ) for row in rows]


class _Checkpoint(NamedTuple):
    rows: Sequence[Row]
    mark: int
    variables: int


class ExactRegion:
    """This region starts as the whole space of `n` variables. Every method may raise LimitReached, which ends its use.

    If it `is_open`, every row counts as strict. A set is then empty if it has no volume.
    """

    def __init__(self, n: int, budget: Budget, is_open: bool = False, screen: Screen | None = None) -> None:
        self.simplex, self.is_open, self.screen = Simplex([Variable("")] * n, budget), is_open, screen
        self.levels: list[_Checkpoint] = []

    def push(self, rows: Sequence[Row]) -> bool:
        """Add rows, and say whether a point is left. If none is, they must be taken back before anything else."""
        simplex = self.simplex
        simplex.budget.tick()
        self.levels.append(_Checkpoint(rows, simplex.mark(), len(simplex.definitions)))
        for row in rows:
            if self.is_open and row.terms:
                row = row._replace(signs=row.signs & signs.NE)
            if simplex.assume(simplex.prepare(None, row)):
                return False
        return simplex.check() is None

    def pop_to(self, depth: int) -> None:
        if depth < len(self.levels):
            self.simplex.undo(self.levels[depth].mark)
            self.simplex.forget_from(self.levels[depth].variables)
            del self.levels[depth:]

    @contextlib.contextmanager
    def within(self, rows: Sequence[Row]) -> Iterator[bool]:
        """Add rows for the length of a `with` block, and provide whether a point is left."""
        depth = len(self.levels)
        yield self.push(rows)
        self.pop_to(depth)

    def meets(self, rows: Sequence[Row]) -> bool:
        with self.within(rows) as has_point:
            return has_point

    def implies(self, row: Row) -> bool:
        return not any(self.meets([side]) for side in opposites(row))

    def farthest(self, terms: Terms) -> tuple[Point, bool]:
        """Maximise a function over the closure. Return the best point or an unbounded ray, and whether it is a ray."""
        simplex = self.simplex
        with self.within([]):
            ray = simplex.minimize(negated(terms))
            return ([main for main, _ in simplex.value[: simplex.n]], False) if ray is None else (ray, True)

    def interior_point(self) -> Point:
        """Return a point that meets strictly every row that any point does."""
        self.simplex.check()
        return Interior(self.simplex).point()

    def with_equalities(self, rows: Sequence[Row]) -> Conjunction:
        """Turn into equalities the rows that hold with equality all over their set, which must not be empty."""
        with self.within(rows):
            point = self.interior_point()
        return [row._replace(signs=signs.EQ) if dot(row.terms, point) == row.bound else row for row in rows]

    def screened(self, rows: Sequence[Row]) -> list[bool | None]:
        if self.screen is None or sum(len(row.terms) for row in rows) < _FEWEST_SCREENED_ENTRIES:
            return [None] * len(rows)
        return self.screen(self.simplex.n, [row for level in self.levels for row in level.rows], rows)

    def irredundant(self, rows: Sequence[Row]) -> Conjunction:
        """Return some of the rows, which cut the same part from the region and none of which can be spared.

        That part must not be empty. Of two rows that make each other redundant, the first stays.
        """
        verdicts = self.screened(rows := list(dict.fromkeys(rows)))
        kept, doubtful = (
            [row for row, one in zip(rows, verdicts, strict=True) if one is kind] for kind in (True, None)
        )
        if doubtful:
            with self.within(kept):
                kept = kept + self._by_pivots(doubtful)
        return list(filter(set(kept).__contains__, rows))

    def _by_pivots(self, rows: Sequence[Row]) -> Conjunction:
        depth, kept = len(self.levels), []
        for row in rows:  # this pass keeps the simplex small where most rows are redundant
            if not self.implies(row):
                kept.append(row)
                self.push([row])
        self.pop_to(depth)
        return self._needed(kept) if len(kept) > 1 else kept

    def _needed(self, rows: Conjunction) -> Conjunction:
        """Find the needed rows by halves, since rows can only be taken back in the reverse of their order."""
        if len(rows) == 1:
            return [] if self.implies(rows[0]) else rows
        first, second = rows[: len(rows) // 2], rows[len(rows) // 2 :]
        with self.within(first):
            second = self._needed(second)
        with self.within(second):
            return self._needed(first) + second

    def difference(self, rows: Sequence[Row], others: Sequence[Conjunction]) -> Iterator[Conjunction]:
        """Yield disjoint convex sets that make up the part of the region in `rows` and in none of the `others`.

        The region is narrowed to each one while the caller has it, and stays so if the caller stops early.
        """
        depth = len(self.levels)
        stack = [(depth, rows, others)]
        while stack:
            level, added, waiting = stack.pop()
            self.pop_to(level)
            if not self.push(added):
                continue
            if not (waiting := [other for other in waiting if self.meets(other)]):
                yield [row for level in self.levels[depth:] for row in level.rows]
                continue
            sides = self.irredundant(waiting[0])
            for place, row in enumerate(sides):
                stack += [(len(self.levels), [*sides[:place], side], waiting[1:]) for side in opposites(row)]
        self.pop_to(depth)

    def first_uncovered(self, rows: Sequence[Row], others: Sequence[Conjunction]) -> Conjunction | None:
        """Return one of the sets of `difference`, if there is any."""
        depth, found = len(self.levels), next(self.difference(rows, others), None)
        self.pop_to(depth)
        return found

    def is_covered(self, rows: Sequence[Row], others: Sequence[Conjunction]) -> bool:
        return self.first_uncovered(rows, others) is None

"""This module finds the largest ball in a convex set that avoids some convex holes.

Without holes, this is one linear program in the centre and the radius. A hole makes it a reverse convex problem, which
conical branch and bound solves. Where the same face of a hole is nearest, the centre's offset from it is a sum of
that face's normals, and the sum of their lengths is a linear upper bound on the distance. Splitting the cone of those
normals tightens the bound.

Lengths are irrational, so they are rounded in the direction that keeps each bound true.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polysa_jax.exact.nearest import Nearest, Rationals, gram_solve, nearest
from polysa_jax.exact.optimum import Infimum, OptimumStatus
from polysa_jax.exact.region import Conjunction, closed, halves, opposites
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import ONE, ZERO, Rational, rounded_decimal, square_root
from polysa_jax.model.system import Point, Row, System, dot
from polysa_jax.solvers import engine
from polysa_jax.solvers.settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Shaped

RELATIVE_GAP = ONE / 10**9
"""The search ends once no ball can be larger than the best by more than this share."""
_MAX_NODES = 20_000
"""The search stops at so many nodes, which take some minutes. Their number can be exponential in the dimension."""
_INWARD = ONE / 10**15
"""An optimum on a strict row is moved inside by this share of the way to a solution, which is far below the gap."""
_SPLIT_DIGITS = 4
"""A cone is split along the centre's direction to so many digits, since more would only lengthen the numbers."""
_LEAST_SHARE = ONE / 8
"""A weight below this share of the second largest counts as 0, since a split near a side barely changes the cone."""


class _OffsetCone(NamedTuple):
    """In this cone, a centre's offset from a hole is the sum of `directions`, each times its weight."""

    directions: Shaped[Rationals, "k n"]
    weights: Shaped[Rationals, "k n+1"]
    """The weights are affine functions of the centre, with the constant last."""

    def rows(self) -> list[Row]:
        """Return rows which say that no weight is negative, and that the radius is at most the sum of the lengths."""
        n = self.directions.shape[1]
        lengths = np.array([square_root(one @ one, upward=True) for one in self.directions], object)
        total = _at_least_zero(lengths @ self.weights + np.full(n + 1, ZERO))
        return [*map(_at_least_zero, self.weights), total._replace(terms=(*total.terms, (n, ONE)))]

    def split(self, center: Point) -> Iterator[_OffsetCone]:
        """Split the cone around a ray near this centre. Each part has that ray in place of one direction."""
        weights = self.weights @ np.array([*center, ONE], object)
        sizes = weights * np.abs(self.directions).max(1)
        weights[sizes < _LEAST_SHARE * sorted(sizes)[-2]] = ZERO
        shares = np.array([rounded_decimal(weight, _SPLIT_DIGITS, upward=True) for weight in weights], object)
        for place in np.flatnonzero(shares):
            own = self.weights[place] / shares[place]
            part = _OffsetCone(self.directions.copy(), self.weights - np.outer(shares, own))
            part.directions[place], part.weights[place] = shares @ self.directions, own
            yield part


def _at_least_zero(function: Shaped[Rationals, " n+1"]) -> Row:
    return Row(tuple((column, -rate) for column, rate in enumerate(function[:-1]) if rate), function[-1], signs.LE)


def _squared_length(row: Row) -> Rational:
    return sum((rate * rate for _, rate in row.terms), ZERO)


def _inequalities(rows: Conjunction) -> Conjunction:
    return halves(row for row in closed(rows) if row.terms)


class _Hole(NamedTuple):
    """A `_Hole` is the set `A x <= b`."""

    A: Shaped[Rationals, "m n"]
    b: Shaped[Rationals, " m"]
    squared_lengths: list[Rational]


class Room:
    """A `Room` is the closed set of `rows`, without the `holes`. No hole may be empty."""

    def __init__(self, n: int, rows: Conjunction, holes: Sequence[Conjunction], budget: Budget) -> None:
        self.n, self.rows, self.budget = n, _inequalities(rows), budget
        self.squared_lengths = list(map(_squared_length, self.rows))
        self.holes: list[_Hole] = []
        for hole in map(_inequalities, holes):
            A = np.array([[dict(row.terms).get(column, ZERO) for column in range(n)] for row in hole], object)
            b = np.array([row.bound for row in hole], object)
            self.holes.append(_Hole(A.reshape(len(hole), n), b, list(map(_squared_length, hole))))

    def ball_rows(self) -> list[Row]:
        """Return the rows that keep a ball within `rows`. Their columns are the centre and then the radius."""
        pairs = zip(self.rows, self.squared_lengths, strict=True)
        return [row._replace(terms=(*row.terms, (self.n, square_root(square, upward=False)))) for row, square in pairs]

    def nearest_hole(self, center: Point, holes: Iterable[int]) -> tuple[int, Nearest] | None:
        """Find the nearest of these holes.

        A hole is at least as far as each of its violated rows, which rules out most.
        """
        point, found = np.array(center, object), None

        def least_squared_distance(hole: int) -> Rational:
            A, b, squares = self.holes[hole]
            return max(
                (one * one / square for one, square in zip(A @ point - b, squares, strict=True) if one > 0),
                default=ZERO,
            )

        for least, hole in sorted((least_squared_distance(hole), hole) for hole in holes):
            if found is not None and least >= found[1].squared_distance:
                break
            near = nearest(*self.holes[hole][:2], point, self.budget)
            if found is None or near.squared_distance < found[1].squared_distance:
                found = hole, near
        return found

    def radius_at(self, center: Point) -> tuple[Rational, tuple[int, Nearest] | None]:
        """Return the largest radius around this centre, rounded down, and the nearest hole.

        There must be a row or a hole.
        """
        slacks = (max(row.bound - dot(row.terms, center), ZERO) for row in self.rows)
        squares = [slack * slack / square for slack, square in zip(slacks, self.squared_lengths, strict=True)]
        if closest := self.nearest_hole(center, range(len(self.holes))):
            squares.append(closest[1].squared_distance)
        return square_root(min(squares), upward=False), closest

    def face_of(self, hole: int, active: list[int]) -> tuple[_OffsetCone, list[Row]]:
        """Return the cone of these rows of a hole, and the rows that describe the centres nearest to their face."""
        A, b, _ = self.holes[hole]
        excess = np.column_stack([A, -b])
        weights = gram_solve(A[active], excess[active])
        slacks = A @ A[active].T @ weights - excess
        return _OffsetCone(A[active], weights), [row for row in map(_at_least_zero, [*weights, *slacks]) if row.terms]


class _BallNode(NamedTuple):
    room: Room
    rows: list[Row]
    cones: Mapping[int, _OffsetCone]
    """Each hole that the node has branched on has its cone here."""


def widest(n: int, rows: Sequence[Row], settings: Settings) -> Infimum:
    """Minimise the radius's negative under these rows over a centre and a radius. This may raise LimitReached."""
    variables = [*(Variable(f"center {column}") for column in range(n)), Variable("radius", ZERO)]
    found = engine.optimizer(System.of_rows(variables, rows), settings).minimize(((n, -ONE),))
    if found.status == OptimumStatus.UNKNOWN:
        raise LimitReached(found.reason)
    return found


class BallSearch:
    """This searches rooms that do not touch. The ball of `radius` around `center` fits, and none exceeds `bound`."""

    def __init__(self, n: int, settings: Settings) -> None:
        self.n, self.settings = n, settings
        self.center: Point | None = None
        self.room: Room | None = None
        self.radius: Rational | float = ZERO
        self.bound: Rational | float = math.inf

    def _offer(self, room: Room, center: Point) -> tuple[int, Nearest] | None:
        radius, closest = room.radius_at(center)
        if radius > self.radius:
            self.room, self.center, self.radius = room, center, radius
        return closest

    def try_within(self, room: Room, rows: Conjunction) -> None:
        """Offer the centre of a convex set that lies in the room."""
        found = widest(self.n, Room(self.n, rows, [], room.budget).ball_rows(), self.settings)
        if found.point is not None and found.value is not None:
            self._offer(room, found.point[: self.n])

    def _children(self, node: _BallNode, center: Point, hole: int, near: Nearest) -> Iterator[_BallNode]:
        if hole in node.cones:
            yield from (node._replace(cones={**node.cones, hole: part}) for part in node.cones[hole].split(center))
            return
        cone, sides = node.room.face_of(hole, near.active)
        for place, row in enumerate(sides):
            yield node._replace(rows=[*node.rows, *sides[:place], *opposites(row)])
        yield _BallNode(node.room, [*node.rows, *sides], {**node.cones, hole: cone})

    def _expand(self, node: _BallNode) -> tuple[Rational | float, list[_BallNode]]:
        """Return the node's bound, and its children if that is too high."""
        room, n = node.room, self.n
        found = widest(n, [*node.rows, *(row for cone in node.cones.values() for row in cone.rows())], self.settings)
        if (point := found.point) is None:
            return ZERO, []
        if found.value is None:
            closest = room.nearest_hole(point[:n], (hole for hole in range(len(room.holes)) if hole not in node.cones))
            if closest is None:
                self.radius = math.inf  # along the ray, the distance from every row and every hole grows
            return math.inf, [] if closest is None else list(self._children(node, point[:n], *closest))
        if found.target is not None:
            point = [end + _INWARD * (start - end) for start, end in zip(point, found.target, strict=True)]
        closest = self._offer(room, point[:n])
        if closest is None or self._is_settled(-found.value):
            return -found.value, []
        return -found.value, list(self._children(node, point[:n], *closest))

    def _is_settled(self, bound: Rational | float) -> bool:
        return bool(bound <= self.radius * (1 + RELATIVE_GAP))

    def _polish(self, room: Room, center: Point) -> None:
        """Put a tangent in place of each hole. Where only flat sides touch the ball, that gives the exact optimum."""
        tangents, point = [], np.array(center, object)
        for offset, _ in (nearest(A, b, point, room.budget) for A, b, _ in room.holes):
            away = offset / max(abs(offset))
            tangents.append(_at_least_zero(np.append(away, away @ (offset - point))))
        self.try_within(room, [*room.rows, *tangents])

    def run(self, rooms: Sequence[Room]) -> None:
        """Search the best node first, and among equals the newest. This may raise LimitReached."""
        turns, settled = itertools.count(step=-1), ZERO
        queue = [(-math.inf, next(turns), _BallNode(room, room.ball_rows(), {})) for room in rooms]
        heapq.heapify(queue)
        for count in itertools.count():
            self.bound = max(settled, self.radius, *(-entry[0] for entry in queue[:1]))
            if self._is_settled(self.bound):
                break
            if count == _MAX_NODES:
                raise LimitReached(f"the search for the largest ball reached its limit of {_MAX_NODES:,} nodes")
            bound, children = self._expand(heapq.heappop(queue)[2])
            settled = settled if children else max(settled, bound)
            for child in children:
                heapq.heappush(queue, (-bound, next(turns), child))
        if self.room is not None and self.room.holes and self.center is not None and self.radius < self.bound:
            self._polish(self.room, self.center)

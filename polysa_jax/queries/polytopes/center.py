"""This module finds a region's centre. It makes the rooms for `balls`, and finds a central point if no ball fits."""

from __future__ import annotations

import math

import numpy as np

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.exact.region import Conjunction, ExactRegion, closed
from polysa_jax.exact.simplex import power_of_ten_below
from polysa_jax.exact.unions import components, envelope, simplified
from polysa_jax.model import signs
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.numbers import ONE, ZERO, Rational, bit_size, rounded_decimal, to_fraction
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Point, Row, homogeneous
from polysa_jax.polyhedra.cone import unit_floats
from polysa_jax.queries.polytopes.balls import BallSearch, Room, widest
from polysa_jax.queries.polytopes.cover import Cover, Covering
from polysa_jax.queries.polytopes.membership import completed
from polysa_jax.queries.polytopes.projection import is_nonlinear
from polysa_jax.queries.polytopes.results import Center
from polysa_jax.solvers.settings import Settings

_SHORT_BITS, _KEPT_DIGITS = 48, 18
"""A rounded length makes long numbers, so those past so many bits are cut to a few more digits than a float has."""
_WEIGHT_DIGITS, _LEAST_WEIGHT = 8, 1e-8
"""Lengths within a flat region come from floats. Few digits keep equal ones equal, and none may be 0."""


def _rooms(cover: Cover, region: ExactRegion, search: BallSearch) -> list[Room]:
    """Make a room of each group of touching pieces, since pieces that do not touch share no ball.

    A room is the group's envelope, with holes where that has no piece. The search first gets each piece's own ball, so
    that a limit leaves at least the best of those.
    """
    pieces = cover.pieces if len(cover.pieces) == 1 else simplified(region, cover.pieces)
    rooms, n, budget = [], search.n, search.settings.budget
    for piece in pieces if len(pieces) > 1 else ():
        search.try_within(Room(n, piece, [hole for hole in cover.holes if region.meets(hole)], budget), piece)
    for group in components(pieces, lambda one, other: region.meets(closed([*one, *other]))):
        rows, holes = envelope(region, group), []
        if cover.holes or len(group) > 1:
            with region.within(rows):
                holes = simplified(region, [*cover.holes, *region.difference([], group)])
        rooms.append(Room(n, rows, holes, budget))
    return rooms


def _within_flat(rows: Conjunction, region: ExactRegion, settings: Settings) -> tuple[int, Rational, Point]:
    """Return a convex set's dimension, and the radius and the centre of about the largest ball of that dimension."""
    rows, n = [row for row in region.with_equalities(rows) if row.terms], region.simplex.n
    is_flat = np.array([row.signs == signs.EQ for row in rows], bool)
    normals = np.array([unit_floats(homogeneous(row, n)[:n]) for row in rows]).reshape(len(rows), n)
    across, _, rank, _ = np.linalg.lstsq(normals[is_flat].T, normals.T)
    lengths = np.fmax(np.linalg.norm(normals - across.T @ normals[is_flat], axis=1), _LEAST_WEIGHT)
    ball = [row for row in rows if row.signs == signs.EQ]
    for row, length in zip(closed(rows), lengths.tolist(), strict=True):
        if row.signs != signs.EQ:
            weight = rounded_decimal(length * (1 + _LEAST_WEIGHT / 100), _WEIGHT_DIGITS, upward=False)
            ball.append(row._replace(terms=(*row.terms, (n, weight * max(abs(rate) for _, rate in row.terms)))))
    found = widest(n, ball, settings)
    if found.value is None:
        found = widest(n, [*ball, Row(((n, ONE),), ONE, signs.LE)], settings)
    assert found.point is not None
    return n - rank, found.point[n], found.point[:n]


def _central_point(cover: Cover, region: ExactRegion, settings: Settings) -> Point:
    cells = (region.first_uncovered(piece, cover.holes) for piece in cover.pieces)
    return max(_within_flat(cell, region, settings) for cell in cells if cell is not None)[2]


def _shortened(room: Room, center: Point, radius: Rational) -> tuple[Point, Rational]:
    unit = power_of_ten_below(radius) / 10**_KEPT_DIGITS
    center = [value if bit_size(value) <= _SHORT_BITS else unit * round(value / unit) for value in center]
    return center, room.radius_at(center)[0]


def center_with(problem: Problem, settings: Settings, memory_limit: int) -> Center:
    linear, columns = problem.linearised(), problem.real_columns
    for constraint in filter(is_nonlinear, linear.constraints):
        raise InputError(f"the distance from the non-linear {shorten(repr(constraint))} is not known: leave it out")
    names, search = [problem.variables[column].name for column in columns], BallSearch(len(columns), settings)
    status, reason, point, radius = OptimumStatus.OPTIMAL, None, None, ZERO
    try:
        covering = Covering(linear.system, linear.real_columns, settings, memory_limit)
        if not (cover := covering.exact_cover()).pieces:
            return Center(OptimumStatus.INFEASIBLE)
        search.run(_rooms(cover, covering.region, search))
        if search.radius == math.inf:
            return Center(OptimumStatus.UNBOUNDED, math.inf, bound=math.inf)
        if search.room is None or search.center is None:
            point = _central_point(cover, covering.region, settings)
        else:
            point, radius = search.center, search.radius
            point, radius = (point, radius) if radius == search.bound else _shortened(search.room, point, radius)
    except LimitReached as limit:
        status, reason, point, radius = OptimumStatus.UNKNOWN, str(limit), search.center, search.radius
    bound = search.bound
    if not isinstance(bound, float):
        bound = to_fraction(bound if bound == radius else rounded_decimal(bound, _KEPT_DIGITS, upward=True))
    try:
        solution = None if point is None else completed(problem, dict(zip(names, point, strict=True)), settings)
    except LimitReached as limit:
        return Center(OptimumStatus.UNKNOWN, bound=bound, reason=str(limit))
    if solution is None:
        reason = reason or "the centre that was found is no solution; please report this problem"
        return Center(OptimumStatus.UNKNOWN, bound=bound, reason=reason)
    return Center(status, to_fraction(radius), solution, bound, reason)

"""This module finds the convex pieces of a region in the plotted coordinates, with the code behind `project`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from polysa_jax.exact.polytope import ExactGenerators
from polysa_jax.explore.geometry import ConvexPiece, plane_of
from polysa_jax.model.budget import MEMORY_LIMIT, Budget, LimitReached
from polysa_jax.model.errors import InputError
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import to_float
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Row, System
from polysa_jax.queries.polytopes.cover import Covering
from polysa_jax.solvers.settings import Settings, complete

_MAX_PIECES = 64
_MAX_CORNERS = {1: 2, 2: 80, 3: 200}
"""A projection with more corners than this, by dimension, is drawn slightly too large, which hardly shows."""
_SECONDS_FOR_A_PIECE = 10
"""Each further piece gets this long, since showing that none is left can take exponential time."""


class Pieces(NamedTuple):
    found: list[ConvexPiece]
    is_whole: bool = True
    is_exact: bool = True


def _piece(rows: Sequence[Row], d: int, budget: Budget) -> ConvexPiece:
    found = ExactGenerators(System.of_rows([Variable("")] * d, rows), budget, MEMORY_LIMIT)
    if found.reason is not None:
        raise LimitReached(found.reason)
    rays, lines = (np.array([list(map(to_float, one)) for one in some]) for some in (found.rays, found.lines))
    directions = np.vstack([some.reshape(-1, d) for some in (rays, lines, -lines)])
    return ConvexPiece(found.points, directions, [plane for row in rows if (plane := plane_of(row, range(d)))])


def pieces_of(system: System, columns: Sequence[int], settings: Settings) -> Pieces:
    """Return the closure of the projection, or as many of its pieces as a picture needs."""
    found: list[ConvexPiece] = []
    covering = Covering(system, columns, complete(settings), MEMORY_LIMIT, keeps_holes=False)
    covering.project.max_points = _MAX_CORNERS[len(columns)]
    try:
        for rows in covering.closures(outer=True):
            if len(found) == _MAX_PIECES:
                return Pieces(found, False, covering.project.is_exact)
            found.append(_piece(rows, len(columns), settings.budget))
            seconds = min(_SECONDS_FOR_A_PIECE, settings.budget.seconds_left)
            covering.settings = replace(covering.settings, budget=Budget(seconds))
    except LimitReached as limit:
        if not found:
            raise InputError(f"the region cannot be drawn: {limit}") from None
        return Pieces(found, False, covering.project.is_exact)
    return Pieces(found, True, covering.project.is_exact)


def drawn_system(problem: Problem, columns: Sequence[int]) -> System:
    """Return the problem's system with each plotted Boolean held to 0 or 1, since on an axis it is a number."""
    return problem.system.two_valued(problem[problem.variables[column].name] for column in columns)


def within(problem: Problem, columns: Sequence[int], limits: np.ndarray) -> Problem:
    variables = [problem[problem.variables[column].name] for column in columns]
    return problem.with_constraints([(low <= v, v <= high) for v, low, high in zip(variables, *limits, strict=True)])

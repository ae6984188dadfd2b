"""The shapes behind the plots, in floats."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from polysa_jax.methods import MEMORY_LIMIT
from polysa_jax.model.errors import InputError
from polysa_jax.model.expressions import Expression, Linear, Nonlinear, Variable
from polysa_jax.model.numbers import ONE, to_float
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Row, System
from polysa_jax.proof.outcome import Outcome
from polysa_jax.queries.sample import regions
from polysa_jax.queries.vertices import Shape, vertices_with
from polysa_jax.solvers import engine
from polysa_jax.solvers.settings import Settings, complete

_ENUMERATED_VARIABLES = 6
_MAX_POLYTOPES, _MAX_REGIONS, _MAX_DIRECTIONS = 64, 8, 80
_OPERATORS: dict[str, Any] = {"+": np.add, "*": np.multiply, "/": np.divide, "^": np.power}


class Piece(NamedTuple):
    """A convex piece in the plotted coordinates: the hull of `points`, plus any mix of `rays`."""

    points: Float[np.ndarray, "V d"]
    rays: Float[np.ndarray, "R d"]


def shadow(system: System, rows: list[Row], columns: Sequence[int], settings: Settings) -> Piece:
    """A region's projection on one or two columns: push each edge outward by an optimum until none moves."""
    optimizer = engine.optimizer(system, settings, Outcome())
    points: list[tuple[Any, ...]] = []
    rays: list[tuple[Any, ...]] = []

    def farthest(direction: Sequence[Any]) -> tuple[Any, ...] | None:
        terms = tuple(sorted((column, -ONE * rate) for column, rate in zip(columns, direction, strict=True) if rate))
        target, is_ray = optimizer.over_region(rows, terms)
        (rays if is_ray else points).append(found := tuple(target[column] for column in columns))
        return None if is_ray else found

    if engine.decide(System.of_rows(system.variables, rows), complete(settings)).point is not None:
        compass = (
            [(1,), (-1,)]
            if len(columns) == 1
            else [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
        )
        ends = [farthest(direction) for direction in compass]
        edges = list(itertools.pairwise([*ends, ends[0]])) if len(columns) == 2 else []
        while edges and len(points) < _MAX_DIRECTIONS:
            first, second = edges.pop(0)
            if first and second and first != second:
                normal = (second[1] - first[1], first[0] - second[0])
                middle = farthest(normal)
                if middle and normal[0] * (middle[0] - first[0]) + normal[1] * (middle[1] - first[1]) > 0:
                    edges += [(first, middle), (middle, second)]
        if not points:
            farthest([0] * len(columns))
    return Piece(
        *(np.array([list(map(to_float, one)) for one in found]).reshape(-1, len(columns)) for found in (points, rays))
    )


def pieces(problem: Problem, columns: Sequence[int], settings: Settings) -> tuple[list[Piece], bool]:
    """The convex pieces of the solutions, and whether those are all of them."""
    system = problem.system
    if system.booleans.intersection(columns):  # as an axis, a Boolean is a number
        system = system.two_valued(problem[problem.variables[column].name] for column in columns)
    elif len(system.variables) - len(system.booleans) <= _ENUMERATED_VARIABLES:
        found = vertices_with(problem, settings, MEMORY_LIMIT, _MAX_POLYTOPES, outer=True)
        at = [found.names.index(problem.variables[column].name) for column in columns]
        if found.status != Shape.UNKNOWN:
            return [
                Piece(one.points[:, at], np.vstack([one.rays, one.lines, -one.lines])[:, at]) for one in found.polytopes
            ], True
    first = engine.decide(system, settings)
    if first.reason is not None or (first.point is not None and len(columns) > 2):
        raise InputError(
            f"the region cannot be drawn: {first.reason or 'it has too many pieces for 3-D; pick two variables'}"
        )
    some = (
        [] if first.point is None else list(itertools.islice(regions(system, first.point, settings), _MAX_REGIONS + 1))
    )
    return [shadow(system, rows, columns, settings) for rows, _ in some[:_MAX_REGIONS]], len(some) <= _MAX_REGIONS


def frame(found: Sequence[Piece], variables: Sequence[Variable], marks: np.ndarray) -> Float[np.ndarray, "2 d"]:
    """Limits that show the pieces, the declared box unless it dwarfs them, and some way along each ray."""
    points = np.vstack([marks, *(piece.points for piece in found)])
    declared = np.array([[math.nan if end is None else to_float(end) for end in one[1:3]] for one in variables]).T
    if not np.isfinite(points).all():
        raise InputError("the region lies beyond the range of floats, and cannot be drawn")
    if not len(points):
        points = np.nan_to_num(np.where(np.isnan(declared), declared[::-1], declared), posinf=0, neginf=0)
    low, high = points.min(0), points.max(0)
    size = np.where(high > low, high - low, (high - low).max() or 1 + 1e-6 * np.abs(high).max())
    near = (np.abs(declared - [low, high]) <= 20 * size) | (not found)
    low, high = np.where(near[0], np.fmin(low, declared[0]), low), np.where(near[1], np.fmax(high, declared[1]), high)
    rays = np.vstack([marks[:0], *(piece.rays for piece in found)])
    spare = np.maximum(high - low, size)
    low = low - spare * np.where((rays < 0).any(0), 1, np.where(high > low, 0.08, 0.5))
    return np.array([low, high + spare * np.where((rays > 0).any(0), 1, np.where(spare <= high - low, 0.08, 0.5))])


def within(problem: Problem, columns: Sequence[int], limits: np.ndarray) -> Problem:
    variables = [problem[problem.variables[column].name] for column in columns]
    return problem.with_constraints([(low <= v, v <= high) for v, low, high in zip(variables, *limits, strict=True)])


def section(normal: np.ndarray, offset: float, limits: np.ndarray) -> Float[np.ndarray, "count d"]:
    """Where the plane `normal·x = offset` meets the edges of a box."""
    corners = np.array(list(itertools.product(*limits.T)))
    heights = corners @ normal - offset
    edges = ((i, j) for i, j in itertools.combinations(range(len(corners)), 2) if (i ^ j).bit_count() == 1)
    crossings = [
        corners[i] + (corners[j] - corners[i]) * heights[i] / (heights[i] - heights[j])
        for i, j in edges
        if heights[i] * heights[j] <= 0 and heights[i] != heights[j]
    ]
    return np.array(crossings).reshape(-1, len(normal))


def plane_of(row: Row, columns: Sequence[int]) -> tuple[np.ndarray, float] | None:
    """A row in the plotted coordinates, if it involves no others."""
    terms = dict(row.terms)
    if not terms or not set(terms) <= set(columns):
        return None
    largest = max(map(abs, terms.values()))
    return np.array([to_float(terms.get(column, 0) / largest) for column in columns]), to_float(row.bound / largest)


@np.errstate(all="ignore")
def evaluate(expression: Expression, value_of: Callable[[Variable], np.ndarray]) -> Any:
    if isinstance(expression, Linear):
        terms = (to_float(value) * value_of(variable) for variable, value in expression.terms.items())
        return sum(terms, np.float64(to_float(expression.constant)))
    assert isinstance(expression, Nonlinear)
    arguments = [evaluate(argument, value_of) for argument in expression.arguments]
    if expression.operator in _OPERATORS:
        return functools.reduce(_OPERATORS[expression.operator], arguments)
    return getattr(np, expression.operator)(*arguments)

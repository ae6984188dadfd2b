"""This module computes the shapes behind the plots, in floats."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from polysa_jax.model.errors import InputError
from polysa_jax.model.expressions import Expression, Linear, Nonlinear, Variable
from polysa_jax.model.numbers import to_float
from polysa_jax.model.system import Row

Points: TypeAlias = Float[np.ndarray, "count d"]
_MOST_LANDMARK_PLANES, _NEARLY_PARALLEL = 20, 0.05
"""Planes whose normals have a smaller determinant meet too far away to be worth showing."""
_OPERATORS: dict[str, Any] = {"+": np.add, "*": np.multiply, "/": np.divide, "^": np.power}


class Plane(NamedTuple):
    """A `Plane` is the set of points with `normal · x = offset`. A cut allows those with less."""

    normal: Float[np.ndarray, " d"]
    offset: float


class ConvexPiece(NamedTuple):
    """A `ConvexPiece` is the hull of `points` plus any mix of `rays`, in the plotted coordinates."""

    points: Float[np.ndarray, "V d"]
    rays: Float[np.ndarray, "R d"]
    planes: list[Plane]
    """These include the planes of all its faces."""

    @property
    def has_line(self) -> bool:
        """Say whether the piece goes on in two opposite directions, and so has no vertex."""
        return bool((self.rays[:, None] == -self.rays).all(2)[self.rays.any(1)].any())


def frame(found: Sequence[ConvexPiece], variables: Sequence[Variable], marks: np.ndarray) -> Float[np.ndarray, "2 d"]:
    """Return limits that show the pieces, the declared box unless it dwarfs them, and some way along each ray."""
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


def outline(points: Float[np.ndarray, "count 2"]) -> Float[np.ndarray, "corners 2"]:
    """Return the corners of the convex hull in order. A point has one, and a segment has two."""
    ordered = np.unique(points, axis=0)
    unit = (ordered - ordered[:1]) / np.maximum(np.ptp(ordered, axis=0), 1e-300) if len(ordered) else ordered

    def half(indices: Any) -> list[int]:
        chain: list[int] = []
        for index in indices:
            while len(chain) > 1:
                (ax, ay), (bx, by) = unit[chain[-1]] - unit[chain[-2]], unit[index] - unit[chain[-2]]
                if ax * by - ay * bx > 1e-12:
                    break
                chain.pop()
            chain.append(index)
        return chain[:-1]

    return ordered if len(ordered) < 3 else ordered[half(range(len(ordered))) + half(reversed(range(len(ordered))))]


def flat(points: Points) -> Points:
    """Give one-dimensional points a second coordinate of 0."""
    return np.pad(points, ((0, 0), (0, max(0, 2 - points.shape[1]))))


def closed(ring: Points) -> Points:
    """Return the ring with its first point again at the end."""
    return np.vstack([ring, ring[:1]])


def _ordered_in_plane(points: Points, normal: np.ndarray) -> Points:
    kept = np.delete(np.arange(3), np.abs(normal).argmax())
    offsets = (points - points.mean(0))[:, kept]
    return points[np.argsort(np.arctan2(*offsets.T))]


def faces(points: Points, planes: Sequence[Plane], limits: np.ndarray) -> list[Points]:
    """Return the faces of a convex hull in space, each with its corners in order. Their planes must be among these."""
    found = {}
    for normal, offset in planes:
        heights, tiny = points @ normal - offset, 1e-9 * (np.abs(normal) @ (limits[1] - limits[0]))
        if (on := np.abs(heights) <= tiny).sum() > 2 and not (heights.min() < -tiny and heights.max() > tiny):
            found[on.tobytes()] = _ordered_in_plane(points[on], normal)
    return list(found.values())


def landmarks(planes: Sequence[Plane], d: int) -> Points:
    """Return points that frame some planes with room to spare.

    They come from where any d of the planes meet, or else from their points nearest to the origin.
    """
    meetings = []
    for some in itertools.combinations(planes[:_MOST_LANDMARK_PLANES], d):
        normals, offsets = map(np.array, zip(*some, strict=True))
        meetings += [np.linalg.solve(normals, offsets)] if abs(np.linalg.det(normals)) > _NEARLY_PARALLEL else []
    found = np.array(meetings or [normal * offset / (normal @ normal) for normal, offset in planes]).reshape(-1, d)
    return np.vstack([found, 2 * found - found.mean(0) if meetings else 1.5 * found])


def section(plane: Plane, limits: np.ndarray) -> Points:
    """Return the points where a plane meets the edges of a box, in order."""
    corners = np.array(list(itertools.product(*limits.T)))
    heights = corners @ plane.normal - plane.offset
    edges = ((i, j) for i, j in itertools.combinations(range(len(corners)), 2) if (i ^ j).bit_count() == 1)
    crossings = [
        corners[i] + (corners[j] - corners[i]) * heights[i] / (heights[i] - heights[j])
        for i, j in edges
        if heights[i] * heights[j] <= 0 and heights[i] != heights[j]
    ]
    points = np.array(crossings).reshape(-1, d := len(plane.normal))
    return (
        points if d == 1 or not len(points) else outline(points) if d == 2 else _ordered_in_plane(points, plane.normal)
    )


def plane_of(row: Row, columns: Sequence[int]) -> Plane | None:
    """Return a row's plane in the plotted coordinates, or None if it involves any others."""
    terms = dict(row.terms)
    if not terms or not set(terms) <= set(columns):
        return None
    largest = max(map(abs, terms.values()))
    normal = np.array([to_float(terms.get(column, 0) / largest) for column in columns])
    return Plane(normal, to_float(row.bound / largest))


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

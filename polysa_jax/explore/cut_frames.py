"""What the pictures of POLYSA's or HSA's cuts show, one frame for each cut."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from polysa_jax.exact.simplex import EmptyRegion
from polysa_jax.explore import canvas, geometry
from polysa_jax.explore.geometry import Points
from polysa_jax.explore.pieces import shadow
from polysa_jax.methods import MEMORY_LIMIT
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.errors import InputError
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Row, System
from polysa_jax.queries.trace import CutStep
from polysa_jax.solvers.settings import Settings

_MAX_POINTS, _MARGIN = 3000, 0.08
_FEW_POINTS = 60


class Frame(NamedTuple):
    """The polyhedron after one cut, in the plotted coordinates."""

    constraint: str
    counts: str
    polytope: Points
    faces: list[Points]
    """Of the true polytope, in three dimensions."""
    points: dict[str, Points]
    """Those that die, that stay and that are made."""
    cut: Points


class Film(NamedTuple):
    """The box, and then the first cuts of `total`."""

    names: list[str]
    limits: Float[np.ndarray, "2 d"]
    frames: list[Frame]
    total: int

    @property
    def has_few_points(self) -> bool:
        """Whether there is room for large markers."""
        return all(sum(map(len, frame.points.values())) < _FEW_POINTS for frame in self.frames)


def _missing_from(points: np.ndarray, others: np.ndarray) -> Bool[np.ndarray, " count"]:
    known = {point.tobytes() for point in others}
    return np.array([point.tobytes() not in known for point in points], bool)


def _true_polytope(system: System, rows: list[Row], columns: Sequence[int], settings: Settings) -> Points:
    from polysa_jax.exact.polytope import Generators

    if len(columns) < 3:
        return shadow(system, rows, columns, settings)[0].points
    try:
        found = Generators(System.of_rows(system.variables, rows).closure(), settings.budget, MEMORY_LIMIT)
    except EmptyRegion:
        return np.empty((0, len(columns)))
    if found.reason is not None:
        raise LimitReached(found.reason)
    return found.points[:, columns]


def film_of(
    problem: Problem, steps: list[CutStep], variables: Sequence[Any] | None, most: tuple[int, int], settings: Settings
) -> Film:
    """`most` limits the frames and the dimensions. Three are drawn only where the cuts see no further variable."""
    system, (most_frames, most_dimensions) = (problem := problem.direct()).system, most
    columns = canvas.axes_columns(problem, variables, most_dimensions if len(system.variables) == 3 else 2)
    if steps[-1].reason is not None and len(steps) < most_frames:
        raise InputError(f"the cuts cannot be drawn: {steps[-1].reason}")
    box = np.array([steps[0].points.min(0), steps[0].points.max(0)])[:, columns]
    limits, frames = box + _MARGIN * np.array([[-1], [1]]) * np.where(box[1] > box[0], box[1] - box[0], 1), []
    for index, step in enumerate(steps[:most_frames]):
        before, rows = steps[max(index - 1, 0)].points, [one.row for one in steps[: index + 1] if one.row is not None]
        polytope, made = _true_polytope(system, rows, columns, settings), _missing_from(step.points, before)
        groups = {
            "dies": before[_missing_from(before, step.points)],
            "stays": step.points[~made],
            "is made": step.points[made],
        }
        sides = filter(None, (geometry.plane_of(row, columns) for row in (*rows, *system.bound_rows())))
        plane = None if step.row is None else geometry.plane_of(step.row, columns)
        change = f"{step.removed:,} die, {step.made:,} made" if step.removed else "redundant"
        frame = Frame(
            f"{index}. {step.constraint.formula if step.constraint else 'a subformula'}" if index else "the box",
            f"{len(step.points):,} alive, {change}" if index else f"{len(step.points):,} points",
            polytope,
            geometry.faces(polytope, list(sides), limits) if len(columns) == 3 else [],
            {label: points[:_MAX_POINTS, columns] for label, points in groups.items()},
            polytope[:0] if plane is None else geometry.section(plane, limits),
        )
        frames.append(frame)
    return Film([problem.variables[column].name for column in columns], limits, frames, len(steps) - 1)

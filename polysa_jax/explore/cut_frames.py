"""This module works out what the pictures of POLYSA's or HSA's cuts show, with one frame for each cut."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.explore import canvas, geometry
from polysa_jax.explore.geometry import Points
from polysa_jax.explore.pieces import pieces_of
from polysa_jax.model.errors import InputError
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import System
from polysa_jax.queries.trace import CutStep
from polysa_jax.solvers.settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_MAX_POINTS, _MARGIN = 3000, 0.08
_FEW_POINTS = 60


class CutFrame(NamedTuple):
    """A `CutFrame` shows the polyhedron after one cut, in the plotted coordinates."""

    constraint: str
    counts: str
    polytope: Points
    faces: list[Points]
    """These are the faces of the true polytope, in three dimensions only."""
    points: dict[str, Points]
    """These are the points that die, that stay and that are made, by their label."""
    cut: Points


class Film(NamedTuple):
    """A `Film` has a frame for the box, and then one for each of the first cuts. `total` counts all the cuts."""

    names: list[str]
    limits: Float[np.ndarray, "2 d"]
    frames: list[CutFrame]
    total: int

    @property
    def has_few_points(self) -> bool:
        """Say whether there is room for large markers."""
        return all(sum(map(len, frame.points.values())) < _FEW_POINTS for frame in self.frames)


def _missing_from(points: np.ndarray, others: np.ndarray) -> Bool[np.ndarray, " count"]:
    known = {point.tobytes() for point in others}
    return np.array([point.tobytes() not in known for point in points], bool)


def _box(problem: Problem, first: CutStep, columns: Sequence[int]) -> Float[np.ndarray, "2 d"]:
    """Return the box around the first points. An empty box has no corners, so its declared bounds are shown."""
    if len(first.points):
        return np.array([first.points.min(0), first.points.max(0)])[:, columns]
    return geometry.frame([], [problem.variables[column] for column in columns], np.empty((0, len(columns))))


def _cause(step: CutStep) -> str:
    if step.alternative is not None:
        return f"{step.alternative} (one alternative)"
    return "a subformula" if step.constraint is None else repr(step.constraint.formula)


def film_of(
    problem: Problem, steps: list[CutStep], variables: Sequence[Any] | None, most: tuple[int, int], settings: Settings
) -> Film:
    """Return the film of these cuts. `most` limits the number of frames and of dimensions."""
    system, (most_frames, most_dimensions) = (problem := problem.direct()).system, most
    columns = canvas.axes_columns(problem, variables, most_dimensions)
    if steps[-1].reason is not None and len(steps) < most_frames:
        raise InputError(f"the cuts cannot be drawn: {steps[-1].reason}")
    box = _box(problem, steps[0], columns)
    limits, frames = box + _MARGIN * np.array([[-1], [1]]) * np.where(box[1] > box[0], box[1] - box[0], 1), []
    reals = [variable._replace(boolean=False) for variable in system.variables]
    for index, step in enumerate(steps[:most_frames]):
        before, rows = steps[max(index - 1, 0)].points, [one.row for one in steps[: index + 1] if one.row is not None]
        pieces = pieces_of(System.of_rows(reals, rows).closure(), columns, settings).found
        polytope = pieces[0].points if pieces else np.empty((0, len(columns)))
        made = _missing_from(step.points, before)
        groups = {
            "dies": before[_missing_from(before, step.points)],
            "stays": step.points[~made],
            "is made": step.points[made],
        }
        plane = None if step.row is None else geometry.plane_of(step.row, columns)
        change = f"{step.removed:,} die, {step.made:,} made" if step.removed else "redundant"
        frame = CutFrame(
            f"{index}. {_cause(step)}" if index else "the box",
            f"{len(step.points):,} alive, {change}" if index else f"{len(step.points):,} points",
            polytope,
            geometry.faces(polytope, pieces[0].planes, limits) if pieces and len(columns) == 3 else [],
            {label: points[:_MAX_POINTS, columns] for label, points in groups.items()},
            polytope[:0] if plane is None else geometry.section(plane, limits),
        )
        frames.append(frame)
    return Film([problem.variables[column].name for column in columns], limits, frames, len(steps) - 1)

"""A panel for each cut of POLYSA or HSA."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from polysa_jax.explore import canvas, geometry
from polysa_jax.explore.canvas import COLOURS, EXCLUDED, literal
from polysa_jax.methods import Method
from polysa_jax.model.errors import InputError
from polysa_jax.model.problem import Problem
from polysa_jax.queries.trace import trace
from polysa_jax.solvers.settings import Settings

_MAX_PANELS, _PANELS_A_ROW, _MAX_POINTS = 12, 3, 3000


def _missing_from(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    known = {point.tobytes() for point in others}
    return np.array([point.tobytes() not in known for point in points], bool)


def draw(figure: Any, problem: Problem, method: str | Method, variables: Sequence[Any] | None, seed: int) -> Any:
    columns, steps = canvas.axes_columns(problem, variables, 2), trace(problem, method, seed)
    if steps[-1].reason is not None and len(steps) < _MAX_PANELS:
        raise InputError(f"the cuts cannot be drawn: {steps[-1].reason}")
    shown = steps[:_MAX_PANELS]
    across = min(len(shown), _PANELS_A_ROW)
    down = -(-len(shown) // across)
    figure.set_size_inches(max(3.3 * across, 6), 2.9 * down + 0.6)

    def flat(points: np.ndarray) -> np.ndarray:
        return np.pad(points[:_MAX_POINTS], ((0, 0), (0, 2 - len(columns))))

    box = np.array([steps[0].points.min(0), steps[0].points.max(0)])[:, columns]
    limits = box + np.array([[-0.08], [0.08]]) * np.where(box[1] > box[0], box[1] - box[0], 1)
    size = 5 if max(len(step.points) for step in shown) < 60 else 2.5
    for index, step in enumerate(shown):
        axes, before = figure.add_subplot(down, across, index + 1), steps[max(index - 1, 0)].points
        rows = [earlier.row for earlier in steps[: index + 1] if earlier.row is not None]
        true = geometry.shadow(problem.system, rows, columns, Settings()).points
        canvas.fill(axes, flat(true), COLOURS[0], "true polytope", 0.15)
        made = _missing_from(step.points, before)
        for points, style in (
            (before[_missing_from(before, step.points)], {"marker": "x", "color": EXCLUDED, "label": "dies"}),
            (step.points[~made], {"marker": "o", "color": "0.3", "label": "stays"}),
            (step.points[made], {"marker": "o", "color": COLOURS[2], "label": "is made"}),
        ):
            axes.plot(*flat(points[:, columns]).T, linestyle="", markersize=size, alpha=0.8, **style)
        if step.row is not None and (plane := geometry.plane_of(step.row, columns)):
            axes.plot(*flat(geometry.section(*plane, limits)).T, color="0.4", linewidth=0.8)
        what = "the box" if not index else f"{index}. {step.constraint.formula if step.constraint else 'a subformula'}"
        counts = f"{len(step.points):,} alive, " + (
            f"{step.removed:,} die, {step.made:,} made" if step.removed else "redundant"
        )
        axes.set_title(f"{literal(what, 38)}\n{counts if index else f'{len(step.points):,} points'}", fontsize=9)
        for axis, column, ends in zip("xy", columns, limits.T, strict=False):
            axes.set(**{f"{axis}label": literal(problem.variables[column].name, 30), f"{axis}lim": ends})
        axes.tick_params(labelsize=8)
    if len(steps) > len(shown):
        figure.suptitle(f"The first {len(shown) - 1} of {len(steps) - 1} cuts", fontsize=10)
    canvas.legend(figure)
    return figure

"""The feasible region in one, two or three dimensions."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from polysa_jax.explore import canvas, geometry
from polysa_jax.explore.canvas import COLOURS, EXCLUDED, literal
from polysa_jax.model import signs
from polysa_jax.model.numbers import to_float
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Curve, Row
from polysa_jax.queries.api import sample
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.settings import Settings

_MAX_LINES, _MAX_PLANES = 40, 4
_GRID = 300
_UNDEFINED = "#FAE3E2"
_STYLES = {
    signs.NE: {"color": EXCLUDED, "linestyle": ":", "linewidth": 1.6, "label": "excluded (≠)"},
    signs.LT: {"color": "0.3", "linestyle": "--", "linewidth": 0.9, "label": "strict cut"},
    signs.LE: {"color": "0.55", "linewidth": 0.8, "label": "cut"},
}


def _ordered_in_plane(points: np.ndarray, normal: np.ndarray) -> np.ndarray:
    kept = np.delete(np.arange(3), np.abs(normal).argmax())
    offsets = (points - points.mean(0))[:, kept]
    return points[np.argsort(np.arctan2(*offsets.T))]


def _solid(
    axes: Any, points: np.ndarray, planes: list[Any], limits: np.ndarray, colour: str, label: str | None
) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    faces = {}
    for normal, offset in planes:
        heights, tiny = points @ normal - offset, 1e-9 * (np.abs(normal) @ (limits[1] - limits[0]))
        if (on := np.abs(heights) <= tiny).sum() > 2 and not (heights.min() < -tiny and heights.max() > tiny):
            faces[on.tobytes()] = _ordered_in_plane(points[on], normal)
    if faces:
        axes.add_collection3d(Poly3DCollection(list(faces.values()), facecolor=(colour, 0.2), label=label))
        for face in faces.values():  # the collection leaves the last edge of its shorter faces out
            axes.plot(*np.vstack([face, face[:1]]).T, color=colour, linewidth=1)
    else:
        axes.plot(*points.T, color=colour, linewidth=5, marker="o", label=label)


def _marks(axes: Any, points: np.ndarray, **style: Any) -> None:
    if len(points):
        axes.plot(*points.T, *[np.zeros(len(points))] * (points.shape[1] == 1), linestyle="", zorder=4, **style)


def _boundaries(axes: Any, problem: Problem, columns: Sequence[int], limits: np.ndarray) -> None:
    """Cuts, excluded hyperplanes and excluded curves, where they involve only the plotted variables."""
    rows = [(atom.signs, geometry.plane_of(atom, columns)) for atom in problem.system.atoms if isinstance(atom, Row)]
    drawn = [(relation, plane) for relation, plane in rows if plane and (len(columns) < 3 or relation == signs.NE)]
    for relation, (normal, offset) in drawn[: _MAX_LINES if len(columns) < 3 else _MAX_PLANES]:
        style = _STYLES.get(relation, _STYLES[signs.LE])
        if not len(points := geometry.section(normal, offset, limits)):
            continue
        if len(columns) == 1:
            axes.axvline(points[0, 0], **style)
        elif len(columns) == 2:
            axes.plot(*canvas.outline(points).T, **style)
        else:
            ring = _ordered_in_plane(points, normal)
            axes.plot(*np.vstack([ring, ring[:1]]).T, **style)
    if len(columns) < 3:
        for curve in itertools.islice((atom for atom in problem.system.atoms if isinstance(atom, Curve)), _MAX_LINES):
            _curve(axes, curve, columns, limits)


def _allowed_sides(axes: Any, problem: Problem, columns: Sequence[int], limits: np.ndarray) -> None:
    """An arrow from each cut toward the side that it allows: with no region to see, they show the conflict."""
    rows = [atom for atom in problem.system.atoms if isinstance(atom, Row) and atom.signs in (signs.LT, signs.LE)]
    size = limits[1] - limits[0]
    for normal, offset in filter(None, (geometry.plane_of(row, columns) for row in rows[:_MAX_LINES])):
        if len(points := geometry.section(normal, offset, limits)):
            step = -0.07 * size * (normal * size) / np.linalg.norm(normal * size)
            axes.annotate("", points.mean(0) + step, points.mean(0), arrowprops={"arrowstyle": "->", "color": "0.3"})
            axes.plot([], [], marker="$\\rightarrow$", markersize=12, linestyle="", color="0.3", label="allowed side")


def _curve(axes: Any, curve: Curve, columns: Sequence[int], limits: np.ndarray) -> None:
    if not {curve.columns[variable.name] for variable in curve.expression.variables()} <= set(columns):
        return
    grid = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in [*limits.T, (-1, 1)][:2]))
    values = geometry.evaluate(curve.expression, lambda one: grid[columns.index(curve.columns[one.name])]) + 0 * grid[0]
    defined = np.isfinite(values)
    if defined.any() and values[defined].min() < 0 < values[defined].max():
        axes.contour(*grid, np.ma.masked_invalid(values), [0], colors=EXCLUDED, linestyles=":", linewidths=1.6)
        axes.plot([], [], **_STYLES[signs.NE])
    if not defined.all():
        axes.contourf(*grid, ~defined, [0.5, 1.5], colors=[_UNDEFINED], zorder=1.5)
        axes.fill([], [], color=_UNDEFINED, label="undefined")


def _title(found: list[geometry.Piece], whole: bool, projected: int) -> str:
    if not found:
        return "No solution: the region is empty"
    notes = [f"projected from {projected} variables"] * bool(projected) + [f"first {len(found)} pieces"] * (not whole)
    notes += ["unbounded"] * any(piece.rays.any() for piece in found)
    return "Feasible region" + f" ({', '.join(notes)})" * bool(notes)


def draw(
    figure: Any,
    problem: Problem,
    variables: Sequence[Any] | None = None,
    samples: int = 0,
    seed: int = 0,
    solution: Solution | None = None,
    time_limit: float | None = None,
) -> Any:
    settings, columns = Settings.of(seed=seed, time_limit=time_limit), canvas.axes_columns(problem, variables, 3)
    d, reals = len(columns), sum(not problem.variables[column].boolean for column in problem.shown.values())
    found, whole = geometry.pieces(problem, columns, settings)

    def located(solutions: Sequence[Solution]) -> np.ndarray:
        return np.array([[to_float(one.point[column]) for column in columns] for one in solutions]).reshape(-1, d)

    star = located([] if solution is None else [solution])
    planes = [geometry.plane_of(atom, columns) for atom in problem.system.atoms if isinstance(atom, Row)]
    # An empty region has no points to frame, so frame the cuts' nearest points to the origin.
    feet = [normal * offset / (normal @ normal) for normal, offset in filter(None, planes) if not found]
    limits = geometry.frame(found, [problem.variables[column] for column in columns], np.vstack([star, *feet]))
    visible, shown = problem, found
    if any(piece.rays.any() for piece in found):
        visible = geometry.within(problem, columns, limits)
        shown = geometry.pieces(visible, columns, settings)[0]

    figure.set_size_inches(6, (2.4, 5, 5.6)[d - 1])
    axes = figure.add_subplot(projection="3d" if d == 3 else None)
    rows = [*(atom for atom in visible.system.atoms if isinstance(atom, Row)), *visible.system.bound_rows()]
    for index, piece in enumerate(shown):
        label = "feasible" if len(shown) == 1 else f"selection {index + 1}" if index < len(COLOURS) else None
        colour = COLOURS[index % len(COLOURS)]
        if d == 3:
            _solid(
                axes, piece.points, [p for row in rows if (p := geometry.plane_of(row, columns))], limits, colour, label
            )
        else:
            canvas.fill(axes, np.pad(piece.points, ((0, 0), (0, 2 - d))), colour, label)
    _boundaries(axes, problem, columns, limits)
    if not found and d == 2:
        _allowed_sides(axes, problem, columns, limits)
    pointed = [piece for piece in found if not (piece.rays[:, None] == -piece.rays).all(2)[piece.rays.any(1)].any()]
    corners = [canvas.outline(piece.points) if d == 2 else piece.points for piece in pointed]
    _marks(axes, np.vstack([star[:0], *corners]), marker="o", markersize=4, color="0.15", label="vertex")
    if samples:
        points = located(sample(visible, samples, seed=seed, time_limit=time_limit))
        _marks(axes, points, marker=".", markersize=3, color="0.25", alpha=0.6, label="sample")
    _marks(axes, star, marker="*", markersize=15, color="#F0E442", markeredgecolor="black", label="solution")
    for axis, column, ends in zip("xyz", columns, limits.T, strict=False):
        axes.set(**{f"{axis}label": literal(problem.variables[column].name, 30), f"{axis}lim": ends})
    if d == 1:
        axes.set(yticks=[], ylim=(-1, 1))
    if d == 3:
        axes.computed_zorder = False  # sorted by depth, faces would hide the solution
        axes.set_box_aspect(None, zoom=0.88)
        axes.locator_params(nbins=4)
    axes.set_title(_title(found, whole, reals if reals > d else 0), fontsize=11)
    canvas.legend(figure)
    return figure

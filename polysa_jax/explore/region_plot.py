"""This module draws the scene of a region with Matplotlib."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from polysa_jax.explore import canvas, geometry
from polysa_jax.explore.canvas import COLOURS, CONFLICT_COLOURS, EXCLUDED, OBJECTIVE, PALE, STAR, literal
from polysa_jax.explore.geometry import Points, closed
from polysa_jax.explore.scene import PlottedObjective, ScalarField, Scene
from polysa_jax.model import signs

_UNDEFINED = "#FAE3E2"
_STYLES = {
    signs.NE: {"color": EXCLUDED, "linestyle": ":", "linewidth": 1.6, "label": "excluded (≠)"},
    signs.LT: {"color": "0.3", "linestyle": "--", "linewidth": 0.9, "label": "strict cut"},
    signs.LE: {"color": "0.55", "linewidth": 0.8, "label": "cut"},
}
_ARROW_HANDLE = {"marker": "$\\rightarrow$", "markersize": 12, "linestyle": ""}
_SIDE_ARROW_SHARE = 0.07
_HEIGHTS = {1: 2.6, 2: 5.0, 3: 5.6}


def _solid(axes: Any, points: Points, faces: list[Points], colour: str, label: str, alpha: float) -> None:
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    if not faces:
        axes.plot(*points.T, color=colour, linewidth=5, marker="o", label=label)
        return
    axes.add_collection3d(Poly3DCollection(faces, facecolor=(colour, alpha), label=label))
    for face in faces:  # the collection leaves the last edge of its shorter faces out
        axes.plot(*closed(face).T, color=colour, linewidth=1)


def _union(axes: Any, pieces: list[Points]) -> None:
    """Draw the pieces as one shape. Thick edges under opaque pieces leave just the edge of their union."""
    for corners in map(geometry.outline, pieces):
        if len(corners) < 3:
            canvas.fill(axes, corners, COLOURS[0], "feasible", zorder=0.8)
        else:
            axes.fill(*corners.T, fill=False, edgecolor=COLOURS[0], linewidth=4.5, joinstyle="round", zorder=0.9)
            axes.fill(*corners.T, color=PALE, linewidth=0.8, joinstyle="round", label="feasible")


def _pieces(axes: Any, scene: Scene) -> None:
    flat = [geometry.flat(points) for points in scene.pieces]
    if scene.is_crowded and scene.d < 3:
        _union(axes, flat)
        return
    for index, points in enumerate(flat):
        colour, label = COLOURS[0 if scene.is_crowded else index], scene.piece_label(index)
        if scene.d == 3:
            _solid(axes, points, scene.faces[index], colour, label, 0.06 if scene.is_crowded else 0.2)
        else:
            canvas.fill(axes, points, colour, label)


def _marks(axes: Any, points: Points, **style: Any) -> None:
    if len(points):
        axes.plot(*geometry.flat(points).T, linestyle="", zorder=4, **style)


def _boundary(axes: Any, points: Points, **style: Any) -> None:
    if points.shape[1] == 1:
        axes.axvline(points[0, 0], **style)
    else:
        axes.plot(*(closed(points) if len(points) > 2 else points).T, **style)


def _arrow(axes: Any, start: np.ndarray, step: np.ndarray, colour: str, width: float) -> None:
    if len(start) == 3:
        axes.quiver(*start, *step, color=colour, linewidth=width, arrow_length_ratio=0.3, zorder=5)
    else:
        tail, head = geometry.flat(np.array([start, start + step]))
        style = {"arrowstyle": "-|>", "color": colour, "linewidth": width, "shrinkA": 0}
        axes.annotate("", head, tail, arrowprops=style, annotation_clip=False)


def _disequation(axes: Any, field: ScalarField) -> None:
    defined = np.isfinite(field.values)
    if defined.any() and field.values[defined].min() < 0 < field.values[defined].max():
        axes.contour(
            *field[:2], np.ma.masked_invalid(field.values), [0], colors=EXCLUDED, linestyles=":", linewidths=1.6
        )
        axes.plot([], [], **_STYLES[signs.NE])
    if not defined.all():
        axes.contourf(*field[:2], ~defined, [0.5, 1.5], colors=[_UNDEFINED], zorder=1.5)
        axes.fill([], [], color=_UNDEFINED, label="undefined")


def _conflict(axes: Any, scene: Scene) -> None:
    """Draw the cuts of a conflict, each with an arrow toward the side that it allows."""
    nothing: list[list[float]] = [[]] * max(2, scene.d)
    for (label, planes, _), colour in zip(scene.conflict, itertools.cycle(CONFLICT_COLOURS)):
        axes.plot(*nothing, color=colour, linewidth=2.5 * bool(planes), label=literal(label, 48))
        for relation, plane in planes:
            if len(points := geometry.section(plane, scene.limits)):
                line = {signs.NE: ":", signs.LT: "--"}.get(relation, "-")
                _boundary(axes, points, color=colour, linewidth=2.5, linestyle=line, zorder=3)
                if relation in (signs.LT, signs.LE):
                    _arrow(axes, points.mean(0), scene.step(-plane.normal, _SIDE_ARROW_SHARE), colour, 1.5)
    if any(relation in (signs.LT, signs.LE) for one in scene.conflict for relation, _ in one.planes):
        axes.plot(*nothing, color="0.3", label="allowed side", **_ARROW_HANDLE)


def _objective(axes: Any, scene: Scene, objective: PlottedObjective) -> None:
    if objective.levels is not None and np.ptp(objective.levels.values) > 0:
        axes.clabel(axes.contour(*objective.levels, colors=OBJECTIVE, linewidths=0.7, linestyles="-"), fontsize=8)
        axes.plot([], [], color=OBJECTIVE, linewidth=0.7, label=objective.label)
    if objective.direction is not None and len(scene.star):
        _arrow(axes, *scene.arrow_at_star(objective.direction), OBJECTIVE, 2)
        axes.plot(*[[]] * max(2, scene.d), color=OBJECTIVE, label=objective.label, **_ARROW_HANDLE)
        if scene.d == 2:
            level = geometry.section(
                geometry.Plane(objective.direction, objective.direction @ scene.star[0]), scene.limits
            )
            axes.plot(*level.T, color=OBJECTIVE, linewidth=1.2, linestyle="-.", label="same value")


def new_axes(figure: Any, scene: Scene) -> Any:
    """Size a new figure to suit the scene, and return axes that fill it."""
    figure.set_size_inches(6, _HEIGHTS[scene.d] + 0.1 * len(scene.conflict))
    return figure.add_subplot(projection="3d" if scene.d == 3 else None)


def legend_columns(scene: Scene) -> int:
    """Return the number of columns in the legend, which is smaller for the long labels of constraints."""
    return 4 if not scene.conflict else 2 if max(len(one.label) for one in scene.conflict) < 34 else 1


def draw(axes: Any, scene: Scene) -> None:
    """Draw all of the scene but its legend."""
    _pieces(axes, scene)
    for relation, points in scene.boundaries:
        _boundary(axes, points, **_STYLES.get(relation, _STYLES[signs.LE]))
    for field in scene.disequations:
        _disequation(axes, field)
    _conflict(axes, scene)
    if scene.objective is not None:
        _objective(axes, scene, scene.objective)
    _marks(axes, scene.vertices, marker="o", markersize=4, color="0.15", label="vertex")
    _marks(axes, scene.samples, marker=".", markersize=3, color="0.25", alpha=0.6, label="sample")
    _marks(axes, scene.star, marker="*", markersize=15, color=STAR, markeredgecolor="black", label=scene.star_label)
    canvas.label_axes(axes, scene.names, scene.limits)
    if scene.d == 3:
        axes.computed_zorder = False  # sorted by depth, faces would hide the solution
        axes.set_box_aspect(None, zoom=0.88)
        axes.locator_params(nbins=4)
    axes.set_title("\n".join(literal(line, 80) for line in scene.title.split("\n")), fontsize=11)

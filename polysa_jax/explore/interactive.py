"""This module draws regions and cuts with Plotly, so that a browser can turn, zoom and step through them."""

from __future__ import annotations

import html
import itertools
from typing import Any

import numpy as np
import plotly.graph_objects as go

from polysa_jax.explore import geometry
from polysa_jax.explore.canvas import COLOURS, CONFLICT_COLOURS, EXCLUDED, OBJECTIVE, PALE, POINT_COLOURS, STAR
from polysa_jax.explore.cut_frames import CutFrame, Film
from polysa_jax.explore.geometry import Points, closed
from polysa_jax.explore.scene import PlottedObjective, Scene
from polysa_jax.model import signs
from polysa_jax.model.errors import shorten

MAX_STEPS = 40
"""A slider has at most this many steps, since the page holds the points of every step at once."""
_CUT_STYLES = {signs.NE: ("excluded (≠)", EXCLUDED, "dot"), signs.LT: ("strict cut", "#4D4D4D", "dash")}
_PLAIN_CUT = ("cut", "#8C8C8C", "solid")


def _literal(text: str, width: int = 60) -> str:
    """Escape a user's text for a label, since Plotly would read tags and dollar signs in it."""
    return html.escape(shorten(" ".join(text.split()), width), quote=False).replace("$", "&#36;")


def _axis_title(name: str, d: int) -> str:
    """Escape a name for an axis.

    In space, Plotly reads tags but neither entities nor mathematics, so a space of no width breaks each tag.
    """
    return shorten(" ".join(name.split()), 30).replace("<", "<\N{ZERO WIDTH SPACE}") if d == 3 else _literal(name, 30)


def _scatter(points: Points, name: str, **style: Any) -> Any:
    kind = go.Scatter3d if points.shape[1] == 3 else go.Scatter
    return kind(
        **dict(zip("xyz", geometry.flat(points).T.tolist(), strict=False)), name=name, legendgroup=name, **style
    )


def _lines(paths: list[Points], d: int, name: str, colour: str, width: float = 1.5, dash: str = "solid") -> Any:
    """Return one trace for all the paths, with a gap after each. On a line, a path is drawn upright."""
    upright = [np.array([[path[0, 0], -1], [path[0, 0], 1]]) if d == 1 and len(path) else path for path in paths]
    gap = np.full((1, max(d, 2)), np.nan)
    points = np.vstack(
        [gap, *(part for path in upright if len(path) for part in (closed(path) if len(path) > 2 else path, gap))]
    )
    style = {"color": colour, "width": width * (2 if d == 3 else 1), "dash": dash}
    return _scatter(points, name, mode="lines", line=style, hoverinfo="skip")


def _marks(points: Points, name: str, colour: str, size: float, **marker: Any) -> list[Any]:
    scale = 0.6 if points.shape[1] == 3 else 1  # Plotly draws the same size larger in space
    return [_scatter(points, name, mode="markers", marker={"color": colour, "size": scale * size, **marker})] * bool(
        len(points)
    )


def _convex_set(points: Points, faces: list[Points], name: str, colour: str, is_opaque: bool = False) -> list[Any]:
    if not len(points):
        return []
    corners = geometry.outline(geometry.flat(points)) if points.shape[1] < 3 else points
    if points.shape[1] < 3 and len(corners) > 2:
        line = {"color": PALE if is_opaque else colour}
        return [
            _scatter(
                closed(corners), name, mode="lines", fill="toself", line=line, fillcolor=PALE if is_opaque else None
            )
        ]
    if is_opaque and points.shape[1] == 2:  # the edges of all the pieces are drawn already
        return []
    if not faces:
        return [_scatter(corners, name, mode="lines+markers", line={"color": colour, "width": 6})]
    starts = itertools.accumulate(map(len, faces), initial=0)
    fans = [
        (start, start + at, start + at + 1)
        for start, face in zip(starts, faces, strict=False)
        for at in range(1, len(face) - 1)
    ]
    mesh = dict(zip("xyzijk", [*np.vstack(faces).T.tolist(), *np.transpose(fans).tolist()], strict=True))
    solid = go.Mesh3d(**mesh, color=colour, opacity=0.25, flatshading=True, hoverinfo="skip", legendgroup=name)
    return [solid, _lines(faces, 3, name, colour)]


def _arrow(start: np.ndarray, step: np.ndarray, name: str, colour: str) -> list[Any]:
    ends, line = np.array([start, start + step]), {"color": colour, "width": 6 if len(start) == 3 else 2.5}
    if len(start) < 3:
        head = {"symbol": "arrow", "angleref": "previous", "size": [0, 14]}
        return [_scatter(ends, name, mode="lines+markers", line=line, marker=head, hoverinfo="skip")]
    place = dict(zip("xyzuvw", np.r_[ends[1], 0.35 * step][:, None].tolist(), strict=True))
    tip = go.Cone(**place, anchor="tip", sizemode="raw", colorscale=[colour] * 2, showscale=False, hoverinfo="skip")
    return [_scatter(ends, name, mode="lines", line=line, hoverinfo="skip"), tip.update(legendgroup=name)]


def _contour(field: Any, name: str, line: dict[str, Any], **contours: Any) -> Any:
    values = np.where(np.isfinite(field.values), field.values, np.nan).astype(np.float32)
    options = {"contours": {"coloring": "none", **contours}, "line": line, "hoverinfo": "skip", "showscale": False}
    return go.Contour(x=field.xs, y=field.ys, z=values, name=name, legendgroup=name, **options)


def _objective(scene: Scene, objective: PlottedObjective) -> list[Any]:
    if objective.levels is not None:
        return [_contour(objective.levels, objective.label, {"color": OBJECTIVE, "width": 0.7}, showlabels=True)]
    if objective.direction is None or not len(scene.star):
        return []
    return _arrow(*scene.arrow_at_star(objective.direction), objective.label, OBJECTIVE)


def _each_name_once(traces: list[Any]) -> list[Any]:
    listed = {trace.name: trace for trace in reversed(traces) if trace.name}
    return [trace.update(showlegend=listed.get(trace.name) is trace) for trace in traces]


def _figure(traces: list[Any], names: list[str], limits: np.ndarray, title: str) -> Any:
    axes: dict[str, Any] = {"yaxis": {"range": [-1, 1], "visible": False}}
    for axis, name, ends in zip("xyz", names, limits.T.tolist(), strict=False):
        axes[f"{axis}axis"] = {"title": {"text": _axis_title(name, len(names))}, "range": ends, "zeroline": False}
    camera = {"eye": {"x": 1.35, "y": -1.6, "z": 0.9}, "center": {"z": -0.15}}
    layout = {"scene": axes | {"aspectmode": "cube", "camera": camera}} if len(names) == 3 else axes
    return go.Figure(traces, layout).update_layout(
        template="plotly_white",
        title={"text": title, "x": 0.5, "font": {"size": 14}},
        height={1: 300, 2: 460, 3: 520}[len(names)],
        margin={"l": 10, "r": 10, "t": 70, "b": 10},
        showlegend=True,
        modebar={"remove": ["sendChartToCloud"]},  # that button would upload the user's problem
        uirevision="kept",  # the view stays as the user turned it
    )


def region(scene: Scene) -> Any:
    """Return a Plotly figure of the scene."""
    traces, d = [], scene.d
    if scene.is_crowded and d == 2:
        traces.append(_lines([geometry.outline(one) for one in scene.pieces], d, "feasible", COLOURS[0], 5))
    for index, points in enumerate(scene.pieces):
        colour, faces = COLOURS[0 if scene.is_crowded else index], scene.faces[index] if d == 3 else []
        traces += _convex_set(points, faces, scene.piece_label(index), colour, scene.is_crowded)
    for relation, points in scene.boundaries:
        name, colour, dash = _CUT_STYLES.get(relation, _PLAIN_CUT)
        traces.append(_lines([points], d, name, colour, 1.2, dash))
    name, colour, dash = _CUT_STYLES[signs.NE]
    traces += [
        _contour(one, name, {"color": colour, "dash": dash, "width": 1.6}, start=0, end=0) for one in scene.disequations
    ]
    for (label, planes, _), colour in zip(scene.conflict, itertools.cycle(CONFLICT_COLOURS)):
        sections = [geometry.section(plane, scene.limits) for _, plane in planes]
        traces.append(_lines(sections, d, _literal(label, 40), colour, 2.5))
        for points, (relation, plane) in zip(sections, planes, strict=True):
            if len(points) and relation in (signs.LT, signs.LE):
                traces += _arrow(points.mean(0), scene.step(-plane.normal), _literal(label, 40), colour)
    traces += _marks(scene.vertices, "vertex", "#262626", 6) + _marks(scene.samples, "sample", "#404040", 3)
    traces += [] if scene.objective is None else _objective(scene, scene.objective)
    outlined = {"symbol": "diamond" if d == 3 else "star", "line": {"color": "black", "width": 1}}
    traces += _marks(scene.star, scene.star_label, STAR, 16, **outlined)
    title = "<br>".join(_literal(line, 80) for line in scene.title.split("\n"))
    return _figure(_each_name_once(traces), scene.names, scene.limits, title)


def _frame(film: Film, frame: CutFrame) -> list[Any]:
    traces = _convex_set(frame.polytope, frame.faces, "true polytope", COLOURS[0])
    traces += [_lines([frame.cut], len(film.names), "cut", "#666666", 1)] * bool(len(frame.cut))
    for label, points in frame.points.items():
        traces += _marks(points, label, POINT_COLOURS[label], 8 if film.has_few_points else 4)
    return _each_name_once(traces or [_lines([], len(film.names), "", PALE)])  # without a trace, space has no axes


def cuts(film: Film) -> Any:
    """Return a Plotly figure with a slider that steps through the cuts. It needs no running kernel."""
    groups = [_frame(film, frame) for frame in film.frames]
    owners = [index for index, group in enumerate(groups) for _ in group]
    titles = [f"{_literal(frame.constraint)}<br>{frame.counts}" for frame in film.frames]
    steps = [
        {
            "label": str(index),
            "method": "update",
            "args": [{"visible": [one == index for one in owners]}, {"title.text": title}],
        }
        for index, title in enumerate(titles)
    ]
    traces = [trace.update(visible=not index) for index, group in enumerate(groups) for trace in group]
    position = {"prefix": "cut ", "suffix": f" of {film.total}"}
    slider = {"steps": steps, "currentvalue": position, "pad": {"t": 10 if len(film.names) == 3 else 45}}
    figure = _figure(traces, film.names, film.limits, titles[0])
    # A fixed margin for the legend keeps the picture still as its entries come and go.
    return figure.update_layout(sliders=[slider], height=figure.layout.height + 90, margin={"r": 150})

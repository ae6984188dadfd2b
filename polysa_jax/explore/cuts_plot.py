"""This module draws a panel for each cut of POLYSA or HSA, with Matplotlib."""

from __future__ import annotations

from typing import Any

from polysa_jax.explore import canvas, geometry
from polysa_jax.explore.canvas import COLOURS, POINT_COLOURS, literal
from polysa_jax.explore.cut_frames import Film

MAX_PANELS, _PANELS_A_ROW = 12, 3


def new_axes(figure: Any, film: Film) -> list[Any]:
    """Add axes for each frame to a new figure, and return them."""
    across = min(count := len(film.frames), _PANELS_A_ROW)
    down = -(-count // across)
    figure.set_size_inches(max(3.3 * across, 6), 2.9 * down + 0.6)
    if film.total >= count:
        figure.suptitle(f"The first {count - 1} of {film.total} cuts", fontsize=10)
    return [figure.add_subplot(down, across, index + 1) for index in range(count)]


def draw(panels: list[Any], film: Film) -> None:
    """Draw a frame on each panel. With fewer panels than frames, the last frames are drawn."""
    size = 5 if film.has_few_points else 2.5
    for axes, frame in zip(panels, film.frames[-len(panels) :], strict=False):
        canvas.fill(axes, geometry.flat(frame.polytope), COLOURS[0], "true polytope", 0.15)
        for label, points in frame.points.items():
            style = {"marker": "x" if label == "dies" else "o", "color": POINT_COLOURS[label], "label": label}
            axes.plot(*geometry.flat(points).T, linestyle="", markersize=size, alpha=0.8, **style)
        axes.plot(*geometry.flat(frame.cut).T, color="0.4", linewidth=0.8)
        axes.set_title(f"{literal(frame.constraint, 38)}\n{frame.counts}", fontsize=9)
        canvas.label_axes(axes, film.names, film.limits)
        axes.tick_params(labelsize=8)

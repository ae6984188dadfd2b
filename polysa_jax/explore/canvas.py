"""This module holds the figures, colours and polygons that all the plots share."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np

from polysa_jax.explore.geometry import outline
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.problem import Problem
from polysa_jax.queries.polytopes.membership import names_of

if TYPE_CHECKING:
    from jaxtyping import Float

COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#8C6D31", "#7570B3", "#999933")
EXCLUDED, OBJECTIVE, STAR, PALE = "#D1342F", "#5E3C99", "#F0E442", "#B3D5E8"
CONFLICT_COLOURS = (EXCLUDED, *COLOURS[:4], OBJECTIVE, *COLOURS[4:])
POINT_COLOURS = {"dies": EXCLUDED, "stays": "#4D4D4D", "is made": COLOURS[2]}


@contextlib.contextmanager
def _new_figure() -> Iterator[Any]:
    from matplotlib import pyplot

    figure = pyplot.figure(layout="constrained")
    try:
        yield figure
    except BaseException:
        pyplot.close(figure)
        raise
    if "ipykernel" in sys.modules:  # the notebook shows the returned figure, and would show an open one twice
        pyplot.close(figure)


def _given_axes(ax: Any) -> list[Any]:
    from matplotlib.axes import Axes

    given = np.ravel(np.array(ax, object)).tolist()
    if not given or not all(isinstance(one, Axes) for one in given):
        raise InputError(f"ax must be Matplotlib axes, or several of them, not {shorten(repr(ax))}")
    return given


def dimensions_of(ax: Any) -> int:
    """Return the number of dimensions that the first of the user's axes can show."""
    return 3 if _given_axes(ax)[0].name == "3d" else 2


@contextlib.contextmanager
def panels(ax: Any, new_axes: Callable[[Any], list[Any]], legend_columns: int, d: int = 2) -> Iterator[list[Any]]:
    """Yield the user's axes, or else those of a new figure.

    They get a legend afterwards, unless `legend_columns` is 0.
    """
    with plain_text():
        if ax is None:
            with _new_figure() as figure:
                yield new_axes(figure)
                legend(figure, legend_columns)
            return
        if dimensions_of(ax) > max(d, 2):
            raise InputError('this plot is flat, so it needs axes without projection="3d"')
        yield (given := _given_axes(ax))
        if legend_columns and (entries := _legend_entries(given[:1])):
            given[0].legend(entries.values(), entries, fontsize=8)


def plain_text() -> Any:
    return matplotlib.rc_context({"text.usetex": False})


def literal(text: str, width: int = 60) -> str:
    """Escape a user's text for a label.

    Matplotlib would read mathematics between two dollar signs, and hide a leading `_`.
    """
    return " " * text.startswith("_") + shorten(" ".join(text.split()), width).replace("$", r"\$")


def axes_columns(problem: Problem, variables: Sequence[Any] | None, most: int) -> list[int]:
    """Return the columns to draw. By default, those are all of them if there are at most `most`, and else two."""
    reals = problem.real_columns
    if variables is None:
        if not reals:
            raise InputError("the problem has no real variables to plot")
        return reals if len(reals) <= most else reals[:2]
    names = names_of(variables)
    columns = [problem.columns[problem[name].name] for name in names]
    if not columns or len(set(columns)) < len(columns) or len(columns) > most:
        counts = "one, two or three" if most > 2 else "one or two"
        raise InputError(f"choose {counts} different variables for this plot, not {shorten(repr(names))}")
    return columns


def fill(
    axes: Any, points: Float[np.ndarray, "count 2"], colour: str, label: str, alpha: float = 0.3, zorder: float = 2
) -> None:
    """Draw a convex set so that it is visible even when it is flat."""
    corners = outline(points)
    if len(corners) > 2:
        axes.fill(*corners.T, facecolor=(colour, alpha), edgecolor=colour, linewidth=1.5, label=label)
    elif len(corners):
        style = {"linewidth": 6} if len(corners) == 2 else {"marker": "o", "markersize": 12, "linestyle": ""}
        axes.plot(*corners.T, color=colour, alpha=0.7, label=label, zorder=zorder, **style)


def label_axes(axes: Any, names: Sequence[str], limits: np.ndarray) -> None:
    """Give each axis its variable's name and its limits. One variable is drawn along a level line."""
    for axis, name, ends in zip("xyz", names, limits.T, strict=False):
        axes.set(**{f"{axis}label": literal(name, 30), f"{axis}lim": ends})
    if len(names) == 1:
        axes.set(yticks=[], ylim=(-1, 1))


def _legend_entries(panels: Iterable[Any]) -> dict[str, Any]:
    return {label: handle for axes in panels for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}


def legend(figure: Any, columns: int) -> None:
    """Add one legend below all the axes, with each label once."""
    if columns and (entries := _legend_entries(figure.axes)):
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)

"""This module plots a study's miss rates across its sets of problems, and against the number of runs."""

from __future__ import annotations

import itertools
import numbers
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.transforms import offset_copy

from polysa_jax.explore import canvas
from polysa_jax.explore.canvas import COLOURS
from polysa_jax.explore.ensemble_plot import LINE_STYLES, label_rates, label_runs
from polysa_jax.model.errors import InputError
from polysa_jax.queries.ensemble_results import Study

_LIGHTEST = 0.85
"""Shades come from this share of the colour map, since its far end is too pale for a line.

Its far end is too pale for a line.
"""
_BAR = 3
"""An interval's bar is this many points wide. The bars of one set stand side by side."""


def _places(study: Study) -> list[float]:
    """Return each set's position on the axis. Numbers stand at their values, and other keys side by side."""
    are_numbers = all(isinstance(key, numbers.Real) and np.isfinite(float(key)) for key in study)
    return list(map(float, study if are_numbers else range(len(study))))


def _across_sets(axes: Any, study: Study) -> None:
    """Draw a line for one run of each setting, and one for all the runs of each kind."""
    points, places = defaultdict(list), _places(study)
    for place, compared in zip(places, study.comparisons.values(), strict=True):
        for (name, kind), curve in compared.curves.items():
            ends = [(":", "1 run", 0)] if kind == "independent" else []
            if (runs := len(curve.rate)) > 1:
                ends.append(
                    (LINE_STYLES[kind], f"{runs:,} {'independent' if kind == 'independent' else 'that learn'}", -1)
                )
            for style, text, at in ends:
                points[name, style, text].append((place, curve.rate[at], curve.low[at], curve.high[at]))
    colours = dict(zip(dict.fromkeys(name for name, *_ in points), itertools.cycle(COLOURS)))
    colours_by_line = itertools.cycle(COLOURS) if len(colours) == 1 else (colours[name] for name, *_ in points)
    for number, (((name, style, text), line), colour) in enumerate(zip(points.items(), colours_by_line, strict=False)):
        x, rate, low, high = np.array(sorted(line, key=lambda point: point[0])).T
        axes.plot(x, rate, style, color=colour, marker="o", label=f"{canvas.literal(name)}: {text}")
        bars = axes.vlines(x, np.where(np.isnan(rate), np.nan, low), high, color=colour, alpha=0.3, linewidth=_BAR)
        bars.set_transform(
            offset_copy(axes.transData, axes.figure, _BAR * (number - (len(points) - 1) / 2), 0, "points")
        )
    axes.set_xticks(places, [canvas.literal(str(key)) for key in study])
    label_rates(axes, "Satisfiable problems missed (95% bars)", "set of problems")


def _against_runs(axes: Any, study: Study) -> None:
    """Draw the first setting's miss rates against the number of runs, with a shade for each set."""
    shades = colormaps["viridis"](np.linspace(0, _LIGHTEST, len(study)))
    for (key, compared), shade in zip(study.comparisons.items(), shades, strict=True):
        runs = next(iter(compared.values()))
        for kind, curve in runs.curves.items():
            label = canvas.literal(str(key)) if kind == "independent" else None
            marker = "o" if runs.restarts == 1 else None
            axes.plot(curve.runs, curve.rate, LINE_STYLES[kind], color=shade, marker=marker, label=label)
    label_runs(axes, "By runs" + " (dashed: learning)" * any(line.get_linestyle() == "--" for line in axes.lines))


def draw(panels: list[Any], study: Study) -> None:
    """Draw the rates across the sets, and against the runs if there is a second panel."""
    if not any(runs.satisfiable.any() for compared in study.comparisons.values() for runs in compared.values()):
        raise InputError(f"there is no miss rate to plot, since no finished problem is satisfiable: {study.heading()}")
    _across_sets(panels[0], study)
    for axes in panels[1:2]:
        _against_runs(axes, study)

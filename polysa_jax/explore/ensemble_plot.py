"""This module plots ensembles' miss rates against the number of runs, and their problems' chances of success."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator, PercentFormatter

from polysa_jax.explore import canvas
from polysa_jax.explore.canvas import COLOURS
from polysa_jax.model.errors import InputError
from polysa_jax.queries.ensemble_results import Comparison, Ensemble

LINE_STYLES = {"independent": "-", "learning": "--"}
_MOST_BINS = 16


def _miss_rates(axes: Any, runs: Ensemble, colour: str) -> None:
    for kind, curve in runs.curves.items():
        label, marker = f"{canvas.literal(runs.name)}: {kind}", "o" if runs.restarts == 1 else None
        axes.plot(curve.runs, curve.rate, LINE_STYLES[kind], color=colour, marker=marker, label=label)
        axes.fill_between(curve.runs, curve.low, curve.high, color=colour, alpha=0.15, linewidth=0)


def label_rates(axes: Any, title: str, xlabel: str) -> None:
    """Label a panel whose heights are miss rates."""
    axes.set(title=title, xlabel=xlabel, ylim=(0, None))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.25)


def label_runs(axes: Any, title: str) -> None:
    """Label a panel of miss rates against the number of runs."""
    axes.set_xscale("log", base=2)
    axes.xaxis.set(major_formatter=FuncFormatter(lambda runs, _: f"{runs:,g}"), minor_locator=NullLocator())
    label_rates(axes, title, "runs")


def _chances(axes: Any, runs: Ensemble, colour: str) -> None:
    """Draw a histogram of the problems' chances. With few runs, each number of successes has a bin of its own."""
    counts, edges = np.histogram(runs.chance[runs.satisfiable], min(runs.restarts + 1, _MOST_BINS), (0, 1))
    axes.stairs(counts, edges, color=colour, linewidth=1.5)
    axes.stairs(counts, edges, color=colour, fill=True, alpha=0.15)


def new_axes(figure: Any) -> list[Any]:
    """Add the two panels to a new figure, and return them."""
    figure.set_size_inches(9.5, 4.2)
    return list(figure.subplots(1, 2, width_ratios=(3, 2)))


def draw(panels: list[Any], compared: Comparison) -> None:
    """Draw the miss rates, and the chances if there is a second panel, with a colour for each setting."""
    if not any(runs.satisfiable.any() for runs in compared.values()):
        raise InputError(f"there is no miss rate to plot: {compared.heading()}")
    rates, coloured = panels[0], list(zip(compared.values(), itertools.cycle(COLOURS)))
    for runs, colour in coloured:
        _miss_rates(rates, runs, colour)
    label_runs(rates, "Satisfiable problems missed (95% band)")
    for chances in panels[1:2]:
        for runs, colour in coloured:
            _chances(chances, runs, colour)
        chances.set(title="Chance that one run succeeds", xlabel="chance", ylabel="satisfiable problems")
        chances.xaxis.set_major_formatter(PercentFormatter(1))
        chances.yaxis.set_major_locator(MaxNLocator(integer=True))

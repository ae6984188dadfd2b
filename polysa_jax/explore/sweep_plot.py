"""This module plots a sweep's time, its share satisfiable, and its miss rate or mean optimum."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from matplotlib.ticker import PercentFormatter

from polysa_jax.explore import canvas
from polysa_jax.explore.canvas import COLOURS
from polysa_jax.model.errors import InputError
from polysa_jax.queries.miss_rates import wilson_interval
from polysa_jax.sweep.results import Sweep
from polysa_jax.sweep.rows import RESERVED

_AXES = {
    "tightness": "tightness",
    "n": "variables n",
    "k": "rows k",
    "q": "disequations q",
    "t": "atoms a row t",
    "d": "domain length d",
    "restarts": "restarts",
}


def _is_family(done: Sweep) -> bool:
    return "function" not in done.summary[0]


def _across(done: Sweep) -> str:
    """Return the setting for the horizontal axis, which is a number that varies if there is one."""
    if _is_family(done):
        return next((name for name in _AXES if name in done.varied), "tightness")
    numbers = [name for name, value in done.summary[0].items() if type(value) in (int, float) and name not in RESERVED]
    return next(name for name in (*done.varied, *numbers, "restarts") if name in (*numbers, "restarts"))


def _mean_value(row: dict[str, Any]) -> tuple[float, ...]:
    return tuple(
        row["mean_value"] if row[name] is None else row[name] for name in ("mean_value", "mean_low", "mean_high")
    )


def _series(axes: Any, done: Sweep, across: str, measure: Any, ignored: tuple[str, ...] = ()) -> None:
    """Draw a line for each combination of the other settings. `measure` gives a value and its interval."""
    lines = defaultdict(list)
    for row in done.summary:
        if row["count"] and measure(row)[0] is not None:
            others = (name for name in done.varied if name not in (across, *ignored))
            label = ", ".join(
                str(row[name]) if isinstance(row[name], str) else f"{name} {row[name]}" for name in others
            )
            lines[label].append((row[across], *measure(row)))
    for (label, points), colour in zip(lines.items(), itertools.cycle(COLOURS)):
        x, y, low, high = zip(*sorted(set(points)), strict=True)
        axes.plot(x, y, marker="o", markersize=4, color=colour, label=canvas.literal(label) or None)
        axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    axes.set_xlabel(_AXES[across] if _is_family(done) else canvas.literal(across))
    if (across == "restarts" or (across == "d" and _is_family(done))) and lines:
        ticks = sorted({row[across] for row in done.summary})
        axes.set_xscale("log")
        axes.set_xticks(ticks, list(map(str, ticks)))
        axes.set_xticks([], minor=True)
    axes.grid(alpha=0.25)
    if any(lines):
        axes.legend(fontsize=8, frameon=False)


def _satisfiable(row: dict[str, Any]) -> tuple[float, ...]:
    found = row["sat"] + row["missed"]
    return found / row["count"], *wilson_interval(found, row["count"])


def _time(axes: Any, done: Sweep) -> None:
    _series(axes, done, _across(done), lambda row: [row["seconds"] * 1e6] * 3)
    axes.set(title="Time per problem", ylabel="µs")
    spread = [row["seconds"] for row in done.summary if row["count"]]
    axes.set(**({"yscale": "log"} if max(spread) > 20 * min(spread) else {"ylim": (0, 1.15e6 * max(spread))}))


def _share(axes: Any, done: Sweep) -> None:
    _series(axes, done, _across(done), _satisfiable, ignored=("method", "restarts"))
    axes.set(title="Share satisfiable (95% band)", ylim=(-0.03, 1.03))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _optima(axes: Any, done: Sweep) -> None:
    _series(axes, done, _across(done), _mean_value)
    axes.set(title="Mean finite optimum (95% band)")


def _misses(axes: Any, done: Sweep) -> None:
    across = "restarts" if "restarts" in done.varied else _across(done)
    _series(axes, done, across, lambda row: (row["miss_rate"], row["miss_low"], row["miss_high"]))
    axes.set(title="Miss rate (95% band)", ylim=(0, None))
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def _subjects(done: Sweep) -> list[Callable[[Any, Sweep], None]]:
    if not any(row["count"] for row in done.summary):
        raise InputError("the sweep has no rows to plot yet")
    is_heuristic = any(row["method"] != "auto" for row in done.summary)
    return [_time, _share, *[_optima] * done.of_optima, *[_misses] * is_heuristic]


def new_axes(figure: Any, done: Sweep) -> list[Any]:
    """Add axes for each panel to a new figure, and return them."""
    count = len(_subjects(done))
    figure.set_size_inches(2 + 3 * count, 3.8)
    return list(figure.subplots(1, count))


def draw(panels: list[Any], done: Sweep) -> None:
    """Draw a subject on each panel. With fewer panels than subjects, the last subjects are drawn."""
    for axes, subject in zip(panels, _subjects(done)[-len(panels) :], strict=False):
        subject(axes, done)

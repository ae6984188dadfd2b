"""The workbench's panels, as HTML and PNG."""

from __future__ import annotations

import io

import numpy as np

from polysa_jax.explore import canvas, display, markup, region_plot
from polysa_jax.model.errors import InputError
from polysa_jax.solvers.budget import LimitReached
from polysa_jax.solvers.outcome import Status
from polysa_jax.solvers.queries.api import sample
from polysa_jax.solvers.queries.trace import trace
from polysa_jax.solvers.results import Result


def heading(title: str) -> str:
    return f'<h4 style="margin:10px 0 2px">{title}</h4>'


def note(message: object) -> str:
    return markup.block(f'<span style="opacity:.7">{markup.text(message)}</span>')


def mistake(error: InputError) -> str:
    return markup.block(f'<span role="alert" style="color:#c2272d;line-height:1.4">{markup.text(error)}</span>')


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 1 else f"{1000 * seconds:.1f} ms"


def verdict(result: Result, seconds: float) -> str:
    took = f"{result.method}, {duration(seconds)} in total"
    if result.status == Status.UNSAT:
        return display.conflict_html(result.status, result.conflict, result.conflict_bounds, took)
    return markup.block(f"{markup.status(result.status)} · {took}", result.reason and note(result.reason))


def solutions(result: Result, count: int, time_limit: float) -> str:
    if result.solution is None:
        return ""
    names = result.problem.names
    others = sample(result.problem, count, time_limit=time_limit) if count > 1 else ()
    found = [result.solution, *(one for one in others if one != result.solution)][:count]
    rows = ([markup.number(one[name]) for name in names[: markup.MAX_COLUMNS + 1]] for one in found)
    return heading("Solutions") + markup.block("", markup.table(list(map(markup.name, names)), rows, len(found)))


def steps(result: Result, time_limit: float) -> str:
    """After each inequality: the points, the time, and their mean, which satisfies the inequalities so far."""
    try:
        cuts = trace(result.problem, result.method, time_limit=time_limit)[1:]
    except (InputError, LimitReached) as error:
        return heading("Constraint by constraint") + note(f"Not shown: {error}")

    def partial(points: np.ndarray) -> str:
        values = [f"{value:.4g}".replace("-", "−") for value in points.mean(0)] if len(points) else []
        return f"({', '.join(values[:4] + ['…'] * (len(values) > 4))})" if values else "none"

    rows = (
        [
            markup.constraint(cut.constraint) if cut.constraint else "a subformula",
            f"{len(cut.points):,}",
            f"{cut.made:,}" if cut.removed else "redundant",
            duration(cut.seconds),
            partial(cut.points),
        ]
        for cut in cuts
    )
    table = markup.table(["constraint", "points", "made", "time", "partial solution"], rows, len(cuts))
    return heading("Constraint by constraint") + markup.block("", table) if cuts else ""


def picture(result: Result, time_limit: float) -> bytes:
    from matplotlib.figure import Figure

    data = io.BytesIO()
    with canvas.plain_text():
        figure = region_plot.draw(Figure(layout="constrained"), result.problem, None, 0, 0, result.solution, time_limit)
        figure.savefig(data, format="png", dpi=130)
    return data.getvalue()

"""The workbench's panels, as HTML and PNG."""

from __future__ import annotations

import io
import time
from collections.abc import Iterator, Sequence
from itertools import chain

from polysa_jax.explore import canvas, display, markup, region_plot
from polysa_jax.model.errors import InputError
from polysa_jax.model.numbers import to_float
from polysa_jax.model.problem import Constraint
from polysa_jax.proof.outcome import Status
from polysa_jax.queries.api import sample
from polysa_jax.queries.trace import CutStep, trace
from polysa_jax.solvers.results import Result, Solution


def heading(title: str) -> str:
    return f'<h4 style="margin:10px 0 2px">{title}</h4>'


def note(message: object) -> str:
    return markup.block(f'<span style="opacity:.7">{markup.text(message)}</span>')


def mistake(error: InputError) -> str:
    return markup.block(f'<span role="alert" style="color:#c2272d;line-height:1.4">{markup.text(error)}</span>')


def duration(seconds: float) -> str:
    return f"{seconds:.2f}&nbsp;s" if seconds >= 1 else f"{1000 * seconds:.2f}&nbsp;ms"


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


def _coordinates(values: Sequence[float]) -> str:
    shown = [f"{value:.4g}".replace("-", "−") for value in values[:4]] + ["…"] * (len(values) > 4)
    return f"({', '.join(shown)})"


def _cut_row(cut: CutStep) -> list[str]:
    """The mean of the points satisfies every inequality so far."""
    return [
        markup.constraint(cut.constraint) if cut.constraint else "a subformula",
        f"{len(cut.points):,}",
        f"{cut.made:,}" if cut.removed else "redundant",
        duration(cut.seconds),
        _coordinates(cut.points.mean(0)) if len(cut.points) else "none",
    ]


def _check_row(constraint: Constraint, solution: Solution) -> list[str]:
    began = time.perf_counter()
    holds = solution.satisfies(constraint.formula)
    took = duration(time.perf_counter() - began)
    point = _coordinates(list(map(to_float, solution.point)))
    return [markup.constraint(constraint), "", "holds" if holds else "fails", took, point]


def steps(result: Result, time_limit: float) -> str:
    """A replay: the inequalities cut in turn, and then the other constraints are checked at the solution."""
    title, solution = heading("Constraint by constraint"), result.solution
    try:
        trace(result.problem, result.method, time_limit=time_limit)  # compiles, which is no constraint's time
        box, *cuts = trace(result.problem, result.method, time_limit=time_limit)
    except InputError as error:
        return title + note(f"Not shown: {error}")
    if reason := (box, *cuts)[-1].reason:
        return title + note(f"Not shown: {reason}")
    rows: Iterator[list[str]] = map(_cut_row, cuts)
    total = len(cuts)
    if solution is not None:
        seen = {id(cut.constraint) for cut in cuts}
        others = [constraint for constraint in result.problem.constraints if id(constraint) not in seen]
        rows, total = chain(rows, (_check_row(one, solution) for one in others)), total + len(others)
    table = markup.table(["constraint", "points", "made", "time", "partial solution"], rows, total)
    about = note("Replayed one cut at a time, so the times differ from the total. Disequations are only checked.")
    return title + about + markup.block("", table) if total else ""


def picture(result: Result, time_limit: float) -> bytes:
    from matplotlib.figure import Figure

    data = io.BytesIO()
    with canvas.plain_text():
        figure = region_plot.draw(Figure(layout="constrained"), result.problem, None, 0, 0, result.solution, time_limit)
        figure.savefig(data, format="png", dpi=130)
    return data.getvalue()

"""The workbench's panels, as HTML and PNG."""

from __future__ import annotations

import io
import time
from collections.abc import Iterator, Sequence
from itertools import chain

from polysa_jax.explore import canvas, display, markup, region_plot
from polysa_jax.explore.scene import Scene
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError
from polysa_jax.proof.outcome import Status
from polysa_jax.queries.api import sample
from polysa_jax.queries.optimize import Optimum
from polysa_jax.queries.trace import CutStep, trace
from polysa_jax.solvers.results import Result, Solution


def heading(title: str) -> str:
    return f'<h4 style="margin:10px 0 2px">{title}</h4>'


def note(message: object) -> str:
    return markup.block(f'<span style="opacity:.7">{markup.text(message)}</span>')


def mistake(error: InputError) -> str:
    return markup.block(f'<span role="alert" style="color:#c2272d;line-height:1.4">{markup.text(error)}</span>')


def duration(seconds: float) -> str:
    return f"{seconds:.2f}\N{NO-BREAK SPACE}s" if seconds >= 1 else f"{1000 * seconds:.2f}\N{NO-BREAK SPACE}ms"


def verdict(result: Result, optimum: Optimum | None, seconds: float) -> str:
    took = f"{result.method}, {duration(seconds)} in total"
    if result.status == Status.UNSAT:
        return display.conflict_html(result.status, result.conflict, result.conflict_bounds, took)
    if optimum is not None:
        return display.optimum_html(optimum, took)
    return markup.block(f"{markup.status(result.status)} · {took}", result.reason and note(result.reason))


def solutions(result: Result, count: int, time_limit: float, title: str) -> str:
    if result.solution is None:
        return ""
    names = result.problem.names
    others: list[Solution] = []
    refusal = None
    try:
        others += sample(result.problem, count, time_limit=time_limit) if count > 1 else ()
    except InputError as error:
        refusal = note(f"No further solutions: {error}")
    found = [result.solution, *(one for one in others if one != result.solution)][:count]
    rows = ([markup.number(one[name]) for name in names[: markup.MAX_COLUMNS + 1]] for one in found)
    return heading(title) + markup.block("", markup.table(list(map(markup.name, names)), rows, len(found)), refusal)


def _coordinates(values: Sequence[float]) -> str:
    shown = [f"{value:.4g}".replace("-", "−") for value in values[:4]] + ["…"] * (len(values) > 4)
    return f"({', '.join(shown)})"


def _cut_row(cut: CutStep, columns: list[int]) -> list[str]:
    """The mean of the points satisfies every inequality so far."""
    return [
        markup.constraint(cut.constraint) if cut.constraint else "a subformula",
        f"{len(cut.points):,}",
        f"{cut.made:,}" if cut.removed else "redundant",
        duration(cut.seconds),
        _coordinates(cut.points.mean(0)[columns].tolist()) if len(cut.points) else "none",
    ]


def _check_row(constraint: Constraint, solution: Solution) -> list[str]:
    began = time.perf_counter()
    holds = solution.satisfies(constraint.formula)
    took = duration(time.perf_counter() - began)
    point = _coordinates(solution.floats().tolist())
    return [markup.constraint(constraint), "", "holds" if holds else "fails", took, point]


def replay(result: Result, time_limit: float) -> list[CutStep]:
    """The box, and the inequalities cut in turn. Raises InputError if they cannot be shown."""
    trace(result.problem, result.method, time_limit=time_limit)  # compiles, which is no constraint's time
    found = trace(result.problem, result.method, time_limit=time_limit)
    if reason := found[-1].reason:
        raise InputError(reason)
    return found


def steps(result: Result, replayed: list[CutStep]) -> str:
    """A table of the cuts, and then of the other constraints, which are checked at the solution."""
    cuts, solution, columns = replayed[1:], result.solution, list(result.problem.direct().shown.values())
    rows: Iterator[list[str]] = (_cut_row(cut, columns) for cut in cuts)
    total = len(cuts)
    if solution is not None:
        seen = {id(cut.constraint) for cut in cuts}
        others = [constraint for constraint in result.problem.constraints if id(constraint) not in seen]
        rows, total = chain(rows, (_check_row(one, solution) for one in others)), total + len(others)
    table = markup.table(["constraint", "points", "made", "time", "partial solution"], rows, total)
    about = note("Replayed one cut at a time, so the times differ from the total. Disequations are only checked.")
    return heading("Constraint by constraint") + about + markup.block("", table) if total else ""


def picture(scene: Scene) -> bytes:
    from matplotlib.figure import Figure

    data, figure = io.BytesIO(), Figure(layout="constrained")
    with canvas.plain_text():
        region_plot.draw(region_plot.new_axes(figure, scene), scene)
        canvas.legend(figure, region_plot.legend_columns(scene))
        figure.savefig(data, format="png", dpi=130)
    return data.getvalue()

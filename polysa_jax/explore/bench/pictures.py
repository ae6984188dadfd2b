"""This module runs the second job of a request, which makes all the panels that follow the verdict."""

from __future__ import annotations

import base64
import io
import pickle
import time
from collections.abc import Callable, Iterator
from dataclasses import replace

from matplotlib.figure import Figure

from polysa_jax.explore import canvas, display, interactive, region_plot
from polysa_jax.explore.bench import views
from polysa_jax.explore.bench.form import Draw, Request
from polysa_jax.explore.bench.replay import CutReplay
from polysa_jax.explore.bench.updates import Panel, Solved, Step
from polysa_jax.explore.bench.worker import described
from polysa_jax.explore.cut_frames import film_of
from polysa_jax.explore.scene import scene_of
from polysa_jax.methods import Auto
from polysa_jax.model.budget import Budget
from polysa_jax.model.printing import counted
from polysa_jax.model.problem import Problem
from polysa_jax.queries.optimize import Optimum
from polysa_jax.queries.sample import sample_with
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve_batch import solve_batch

_MAX_NUMBERS = 500_000
"""The table of solutions has at most this many numbers, since it goes to the page in one message."""
_DOTS_PER_INCH = 130


def _batch(draw: Draw, settings: Settings) -> Panel:
    batch, began = draw.family.batch(draw.problems, draw.seed), time.perf_counter()
    seconds = settings.budget.seconds_left
    counts = solve_batch(batch, settings.method, settings.restarts, time_limit=seconds, progress=False).counts
    tally = ", ".join(f"{number:,} {word}" for word, number in counts.items())
    return Panel("batch", f"All {draw.problems:,}: {tally}, in {views.duration(time.perf_counter() - began)}")


def _solutions(first: Solution, problem: Problem, wanted: int, settings: Settings) -> Panel:
    count = min(wanted, max(1, _MAX_NUMBERS // max(len(first), 1)))
    found, reason = [first], f"the page takes {counted(count, 'solution')} of this size" if count < wanted else None
    try:
        samples = sample_with(problem, count, settings)
        found, reason = [first, *(one for one in samples if one != first)][:count], samples.reason or reason
    except Exception as error:
        reason = described(error)
    why = views.note(f"No further solutions: {reason}") if reason and len(found) < wanted else ""
    return Panel("solutions", views.solutions(found, problem.has_objective) + why)


def _region(problem: Problem, solution: Solution | None, optimum: Optimum | None, settings: Settings) -> Panel:
    scene = scene_of(problem, None, settings, solution=solution, optimum=optimum)
    if scene.d == 3:
        return Panel("region", "", interactive.region(scene).to_json())
    png, figure = io.BytesIO(), Figure(layout="constrained")
    with canvas.plain_text():
        region_plot.draw(region_plot.new_axes(figure, scene), scene)
        canvas.legend(figure, region_plot.legend_columns(scene))
        figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
    return Panel(
        "region", f'<img alt="The region" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
    )


def _cuts(replay: CutReplay, settings: Settings) -> Panel:
    if len(replay.steps) < 2:
        return Panel("cuts", "")
    film = film_of(replay.problem, [step for _, step in replay.steps], None, (interactive.MAX_STEPS, 3), settings)
    return Panel("cuts", "", interactive.cuts(film).to_json())


def _attempt(doing: str, name: str, lead: str, make: Callable[[], Panel]) -> Iterator[Step | Panel]:
    """Announce a step and yield its panel. A panel that fails says why, and the others still come."""
    yield Step(doing)
    try:
        panel = make()
    except Exception as error:
        panel = Panel(name, views.note(f"{lead}: {described(error)}"))
    yield panel


def job(budget: Budget, request: Request, solved: Solved) -> Iterator[Step | Panel]:
    problem, solution, optimum = pickle.loads(solved.pickled)
    chosen = request.settings(budget)
    exact, draw = replace(chosen, method=Auto()), request.draw
    yield Panel("problem", display.problem_html(problem, table=views.table))
    if draw is not None and request.solves_batch:
        yield from _attempt("solving all the problems", "batch", "They are not solved", lambda: _batch(draw, chosen))
    yield from _attempt("drawing the region", "region", "No plot", lambda: _region(problem, solution, optimum, exact))
    if solution is not None and request.solutions > 1:
        yield Step("sampling solutions")
        yield _solutions(solution, problem, request.solutions, exact)
    best = None if optimum is None else optimum.solution
    replay = CutReplay(problem, solution if best is None else best, chosen)
    yield from _attempt("replaying the cuts", "steps", "No replay", lambda: Panel("steps", replay.run()))
    yield from _attempt("drawing the cuts", "cuts", "The cuts are not shown", lambda: _cuts(replay, exact))


def warm_up() -> None:
    """Make an empty figure, since Plotly loads its classes on first use."""
    interactive.go.Figure().update_layout(template="plotly_white")

"""This module runs the first job of a request, which edits the text, reads it, and finds the verdict."""

from __future__ import annotations

import pickle
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

from polysa_jax.explore import display, markup
from polysa_jax.explore.bench import views
from polysa_jax.explore.bench.edits import edited
from polysa_jax.explore.bench.form import Request
from polysa_jax.explore.bench.updates import Accepted, Panel, Solved, Step
from polysa_jax.explore.bench.wording import in_page_terms
from polysa_jax.formats import csp
from polysa_jax.methods import Auto
from polysa_jax.model.budget import Budget
from polysa_jax.model.errors import InputError
from polysa_jax.model.problem import Problem
from polysa_jax.proof.outcome import Status
from polysa_jax.queries.models import optimize_model
from polysa_jax.queries.optimize import Optimum
from polysa_jax.solvers import engine
from polysa_jax.solvers.box import enclosing_box
from polysa_jax.solvers.results import Result
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import solve_with


def _read(text: str, request: Request, settings: Settings) -> tuple[Problem, dict[str, int]]:
    """Return the problem, and the line that declares each variable.

    Every InputError that refuses a request is raised here, so that the page changes only for one that gets an answer.
    """
    try:
        problem, lines = csp.parse_with_lines(text)
    except InputError as error:
        if request.addition is not None and error.line == text.count("\n"):
            error.line = None  # that line does not get into the text box
        elif request.removal is not None and error.line is not None and error.line >= request.removal[0]:
            error.line += request.text.count("\n") - text.count("\n")
        raise
    if not problem.variables and not problem.constraints:
        raise InputError("there is no problem to solve: begin with a line such as `var x, y in [0, 10]`")
    system = problem.system
    if not isinstance(settings.method, Auto):
        if integer := next((variable for variable in problem.variables if variable.integer), None):
            raise InputError(f"{request.method} takes no integer variables: use method='auto'", lines[integer.name])
        enclosing_box(system, settings, lambda one: engine.optimizer(one, settings))
    return problem, lines


def _conflict(result: Result, lines: Mapping[str, int], took: str) -> str:
    """Return the HTML for a conflict, which names bounds by their lines, as it does constraints."""
    domains = defaultdict(list)
    for name in result.conflict_bounds:
        variable = result.problem.variables[result.problem.columns[name]]
        is_empty = variable.lower is not None and variable.upper is not None and variable.lower > variable.upper
        domains[lines[name]].append(markup.typeset(variable.domain_text) + ", which is empty" * is_empty)
    rows = list(map(markup.constraint, result.conflict))
    rows += [markup.labelled(f"line {line}", ", &nbsp;".join(some)) for line, some in domains.items()]
    lead = "these cannot hold together" if len(rows) > 1 else "this cannot hold"
    table = views.table((), ([row] for row in rows), len(rows))
    return markup.block(f"{markup.status(result.status)} · {took} · {lead}", table)


def _html(result: Result, optimum: Optimum | None, lines: Mapping[str, int], seconds: float) -> str:
    took = f"{result.method}, {views.duration(seconds)} in total"
    if result.status == Status.UNSAT:
        return _conflict(result, lines, took)
    if optimum is not None:
        reworded = replace(optimum, reason=optimum.reason and in_page_terms(optimum.reason))
        return display.optimum_html(reworded, took, views.table)
    return markup.block(f"{markup.status(result.status)} · {took}", result.reason and views.note(result.reason))


def job(budget: Budget, request: Request) -> Iterator[Accepted | Panel | Step | Solved]:
    settings, text = request.settings(budget), edited(request)
    problem, lines = _read(text, request, settings)
    yield Accepted(text)
    began, result, optimum = time.perf_counter(), solve_with(problem, settings), None
    if problem.has_objective and result.solution is not None:
        optimum = cast(Optimum, optimize_model(problem, settings, None, None, None, False, None, None))
    yield Panel("verdict", _html(result, optimum, lines, time.perf_counter() - began))
    if result.solution is not None:
        yield Panel("solutions", views.solutions([result.solution], problem.has_objective))
    yield Step("preparing the pictures")
    yield Solved(pickle.dumps((problem, result.solution, optimum)))


def warm_up() -> None:
    """Solve a small problem, since the first one also builds the parser and loads the native kernel."""
    list(job(Budget(), Request("var x, y in [0, 1]\nx >= 1 or y >= 1\nx*y != 1", "auto", 1, 1, 1)))

"""This module renders the package's objects as HTML for a notebook."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.explore import markup
from polysa_jax.explore.markup import Table, block, name, number, status, table, text, typeset
from polysa_jax.model.batch import Batch
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import shorten
from polysa_jax.model.expression_arrays import ExpressionArray
from polysa_jax.model.expressions import Expression
from polysa_jax.model.formulas import Formula
from polysa_jax.model.printing import counted
from polysa_jax.model.problem import Problem
from polysa_jax.proof.outcome import Status
from polysa_jax.queries.batch_domains import BatchDomains
from polysa_jax.queries.domains import Domains, Interval
from polysa_jax.queries.ensemble_results import Comparison, Ensemble, Study
from polysa_jax.queries.explain import Explanation
from polysa_jax.queries.optima import BatchOptima
from polysa_jax.queries.optimize import Optimum
from polysa_jax.queries.redundant import Redundancy
from polysa_jax.queries.sample import Samples
from polysa_jax.queries.session import Session
from polysa_jax.queries.vertices import Vertices
from polysa_jax.solvers.highs_start import suggestion_text
from polysa_jax.solvers.results import BatchResult, Result, Solution
from polysa_jax.sweep.results import Sweep


def _verdict(word: Any, *details: str | None) -> str:
    return " · ".join([status(word), *(detail for detail in details if detail)])


def _reason(subject: Any) -> str | None:
    return subject.reason and text(subject.reason)


def _aside(note: str) -> str:
    return f'<div style="opacity:.65">{text(note)}</div>'


def _credit(subject: Result | Optimum | Domains) -> str | None:
    return subject.suggested_by and _aside(suggestion_text(subject.suggested_by))


def _constraints(constraints: Sequence[Constraint], table: Table = table) -> str:
    return table((), ([markup.constraint(one)] for one in constraints), len(constraints))


def _vectors(names: Sequence[str], rows: Any, total: int) -> str:
    return table(list(map(name, names)), (list(map(number, row[: markup.MAX_COLUMNS + 1])) for row in rows), total)


def problem_html(problem: Problem, title: str = "Problem", table: Table = table) -> str:
    variables = [problem.variables[column] for column in problem.shown.values()]
    domains = [typeset(variable.domain_text) for variable in variables[:6]] + ["…"] * (len(variables) > 6)
    constraints = [one for one in problem.constraints if not one.hidden]
    objectives = (
        f"<div>{'maximize' if objective.maximize else 'minimize'} {typeset(objective.expression.text)}</div>"
        for objective in problem.objectives
    )
    sizes = counted(len(variables), "variable"), counted(len(constraints), "constraint")
    heading = f"<strong>{title}</strong> with {' and '.join(sizes)}"
    return block(heading, f"<div>{', &nbsp;'.join(domains)}</div>", _constraints(constraints, table), *objectives)


def _expressions(array: ExpressionArray) -> str:
    lines = array.reshape(-1, array.shape[-1] if array.ndim > 1 else 1) if array.size else []
    rows = ([typeset(entry.text) for entry in line[: markup.MAX_COLUMNS + 1]] for line in lines)
    return block(f"Expressions of shape {array.shape}", table((), rows, len(lines)))


def _solution(solution: Solution | None, table: Table = table) -> str:
    return (
        "" if solution is None else table((), ([name(key), number(solution[key])] for key in solution), len(solution))
    )


def conflict_html(word: Any, constraints: Sequence[Constraint], bounds: Sequence[str], reason: str | None) -> str:
    names = f"<div>with the bounds of {text(', '.join(bounds[:12]))}{' …' * (len(bounds) > 12)}</div>" * bool(bounds)
    lead = "these cannot hold together" if constraints or bounds else None
    return block(_verdict(word, reason and text(reason), lead), _constraints(constraints), names)


def _result(result: Result) -> str:
    if result.status == Status.UNSAT:
        return conflict_html(result.status, result.conflict, result.conflict_bounds, None) + (_credit(result) or "")
    run = None if result.restart is None else f"run {result.restart + 1}"
    tried = counted(result.selections, "selection") if result.selections else None
    return block(
        _verdict(result.status, result.method, run, tried, _reason(result)), _solution(result.solution), _credit(result)
    )


def _points(optimum: Optimum, table: Table) -> str:
    """Return the tables of an optimum's points. A point that is not optimal gets a label that says what it is."""
    if optimum.solution is None or optimum.status == OptimumStatus.OPTIMAL:
        return _solution(optimum.solution, table)
    label = "The best solution found" if optimum.status == OptimumStatus.UNKNOWN else "One solution"
    if optimum.objective is not None:
        label += f", whose value is {number(optimum.solution[optimum.objective.expression])}"
    parts = [f"<div>{label}:</div>", _solution(optimum.solution, table)]
    if optimum.limit is not None:
        parts[:0] = (
            "<div>Solutions approach the value at this point, which is no solution:</div>",
            _solution(optimum.limit, table),
        )
    if optimum.ray is not None:
        steps = ([name(key), number(step)] for key, step in optimum.ray.items())
        parts += (
            "<div>From there, the value improves without end in this direction:</div>",
            table((), steps, len(optimum.ray)),
        )
    return "".join(parts)


def _duals(optimum: Optimum, table: Table) -> str:
    """Return the table of dual values.

    A constraint without a name goes by its line, as it does in every other table.
    """
    if optimum.duals_reason and optimum.status in (OptimumStatus.OPTIMAL, OptimumStatus.UNATTAINED):
        return _aside(f"There are no dual values: {optimum.duals_reason}.")
    if optimum.duals is None:
        return ""
    written = [] if optimum.problem is None else [one for one in optimum.problem.constraints if not one.hidden]
    lines = {f"constraint {place}": f"line {one.line}" for place, one in enumerate(written, 1) if one.line}
    rates = [
        [text(shorten(lines.get(label, label), 40)), number(rate)] for label, rate in optimum.duals.items() if rate
    ]
    return table(["constraint", "dual value"], rates, len(rates))


def optimum_html(optimum: Optimum, note: str | None = None, table: Table = table) -> str:
    values = f"value {', '.join(map(number, optimum.values))}" if optimum.values else None
    open_figures = {"bound": optimum.bound, "gap": optimum.gap} if optimum.bound != optimum.value else {}
    figures = [f"{label} {number(figure)}" for label, figure in open_figures.items() if figure is not None]
    heading = _verdict(optimum.status, values, *figures, _reason(optimum), note and text(note))
    return block(heading, _points(optimum, table), _duals(optimum, table), _credit(optimum))


def _interval(one: Interval) -> str:
    ends = f"{number(one.lower)}, {number(one.upper)}".replace("inf", "∞")
    return f"{'[' if one.lower_closed else '('}{ends}{']' if one.upper_closed else ')'}"


def _domains(found: Domains) -> str:
    rows = ([name(key), " ∪ ".join(map(_interval, parts))] for key, parts in found.pieces.items())
    return block(_verdict(found.status, _reason(found)), table((), rows, len(found)), _credit(found))


def samples_html(found: Samples) -> str:
    heading = _verdict(found.status, f"{len(found):,} solutions", _reason(found))
    return block(heading, _vectors(found.names, (list(solution.values()) for solution in found), len(found)))


def _vertices(found: Vertices) -> str:
    groups = {"vertex": found.points, "ray": found.rays, "line": found.lines}
    rows = ([kind, *map(number, vector)] for kind, vectors in groups.items() for vector in vectors)
    return block(text(found), table(["", *map(name, found.names)], rows, sum(map(len, groups.values()))))


def _redundancy(found: Redundancy) -> str:
    undecided = found.reason and f"<div>Undecided, because {text(found.reason)}:</div>{_constraints(found.undecided)}"
    return block(found.heading(), _constraints(found.constraints), undecided)


def _batch(batch: Batch) -> str:
    return block(text(batch), problem_html(batch[0], "The first") if len(batch) else None)


def _floats(*values: float) -> list[str]:
    return ["" if np.isnan(value) else number(value).replace("inf", "∞") for value in values[: markup.MAX_COLUMNS + 1]]


def _many(out: BatchResult | BatchOptima | BatchDomains, n: int, rows: Iterable[list[str]], *lead: str) -> str:
    """Return a table of many problems' answers, whose columns for the variables follow the `lead` ones."""
    counts = [f"{count:,} {status(word)}" for word, count in out.counts.items()]
    names = [f"x{column + 1}" for column in range(n)] if out._naming.values is None else out._naming.variables
    header = ["problem", "status", *lead, *map(name, names)]
    numbered = ([str(index), *row] for index, row in enumerate(rows))
    reason = None if isinstance(out, BatchResult) else _reason(out)
    return block(" · ".join([*counts, *filter(None, [reason])]), table(header, numbered, len(out)))


def batch_result_html(out: BatchResult) -> str:
    rows = ([status(Status(code)), *_floats(*x)] for code, x in zip(out.status, out.x, strict=True))
    return _many(out, out.x.shape[1], rows)


def _batch_optima(out: BatchOptima) -> str:
    rows = ([status(word), *_floats(value, *x)] for word, value, x in zip(out.status, out.value, out.x, strict=True))
    return _many(out, out.x.shape[1], rows, "value")


def _batch_domains(out: BatchDomains) -> str:
    def row(index: int) -> list[str]:
        ends = zip(_floats(*out.lower[index]), _floats(*out.upper[index]), strict=True)
        word = status(Status(out.status[index])) + " (inner)" * bool(out.inner[index])
        return [word, *(f"{lower} to {upper}" if lower else "" for lower, upper in ends)]

    return _many(out, out.lower.shape[1], map(row, range(len(out))))


def _summary(title: str, note: str, cells: list[list[str]]) -> str:
    header, *rows = ([text(cell) for cell in row] for row in cells)
    return block(f"<strong>{title}</strong>, {text(note)}", table(header, rows, len(rows)))


def _sweep(done: Sweep) -> str:
    return _summary("Sweep", "complete" if done.complete else "incomplete", done.cells())


def _ensembles(runs: Ensemble | Comparison) -> str:
    return _summary(type(runs).__name__, (compared := Comparison.of(runs)).heading(), compared.cells())


def install() -> None:
    """Give each class its `_repr_html_`. The classes live in layers that know nothing of notebooks."""
    renderers: dict[Any, Any] = {
        Expression: lambda expression: block(typeset(expression.text)),
        ExpressionArray: _expressions,
        Formula: lambda formula: block(typeset(formula.text)),
        Constraint: lambda one: block(markup.constraint(one)),
        Problem: problem_html,
        Session: lambda session: problem_html(session.problem, "Session"),
        Solution: lambda solution: block("", _solution(solution)),
        Result: _result,
        Optimum: optimum_html,
        Domains: _domains,
        Samples: samples_html,
        Vertices: _vertices,
        Explanation: lambda found: conflict_html(found.status, found.constraints, found.bounds, found.reason),
        Redundancy: _redundancy,
        Batch: _batch,
        BatchResult: batch_result_html,
        BatchOptima: _batch_optima,
        BatchDomains: _batch_domains,
        Sweep: _sweep,
        Ensemble: _ensembles,
        Comparison: _ensembles,
        Study: lambda study: _summary("Study", study.heading(), study.cells()),
    }
    for kind, renderer in renderers.items():
        kind._repr_html_ = renderer

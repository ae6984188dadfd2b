"""This module prints answers as lines of text, or as one JSON object."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.methods import SIMPLEX
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError
from polysa_jax.model.numbers import exact, number_text, ratio_text, to_float
from polysa_jax.model.printing import name_text
from polysa_jax.proof.outcome import Status
from polysa_jax.solvers.highs_start import suggestion_text
from polysa_jax.solvers.results import Result

if TYPE_CHECKING:
    from polysa_jax.queries.explain import Explanation
    from polysa_jax.queries.optimize import Optimum

DECIDED, REJECTED, BAD_INPUT, UNKNOWN, INTERRUPTED = 0, 1, 2, 3, 130
_CONTROLS = {code: f"\\x{code:02x}" for code in (*range(9), *range(11, 32), *range(127, 160))}


class Report(NamedTuple):
    status: str
    lines: Iterable[str] = ()
    data: Mapping[str, Any] = {}
    reason: str | None = None
    suggested_by: str | None = None


def printable(text: str) -> str:
    """Escape control characters, so that names from a file cannot drive the terminal."""
    return text.translate(_CONTROLS)


def complain(message: str) -> None:
    """Print a line on standard error, after what has been printed so far."""
    sys.stdout.flush()
    print(f"polysa: {printable(message)}", file=sys.stderr)


@contextlib.contextmanager
def after_writing(write: Callable[[], object]) -> Iterator[None]:
    """Call `write` before the block prints, since a pipe's reader may leave. If it fails, the answer still shows."""
    try:
        write()
    except InputError:
        with contextlib.suppress(BrokenPipeError):
            yield
        raise
    yield


def emit(report: Report, as_json: bool) -> int:
    """Print a report, and return its exit code."""
    notes = {"reason": report.reason, "suggested_by": report.suggested_by}
    if as_json:
        print(
            json.dumps({"status": report.status, **report.data, **{key: note for key, note in notes.items() if note}})
        )
    else:
        credit = [f"# {suggestion_text(report.suggested_by)}"] if report.suggested_by else []
        print(
            printable("\n".join([report.status, *([report.reason] if report.reason else []), *report.lines, *credit]))
        )
    return UNKNOWN if report.status == "unknown" else DECIDED


def readable(value: Fraction) -> str:
    text = number_text(value)
    return f"{text}  # about {to_float(exact(value)):.12g}" if "/" in text or len(text) > 20 else text


def value_lines(values: Mapping[str, Fraction] | None) -> list[str]:
    return [f"{name_text(name)} = {readable(value)}" for name, value in (values or {}).items()]


def value_data(values: Mapping[str, Fraction] | None) -> dict[str, str] | None:
    return None if values is None else {name: ratio_text(value) for name, value in values.items()}


def constraint_data(constraints: Iterable[Constraint]) -> list[dict[str, Any]]:
    return [{"name": one.name, "line": one.line, "text": repr(one.formula)} for one in constraints]


def of_result(result: Result) -> Report:
    data: dict[str, Any] = {"solution": value_data(result.solution)}
    lines = value_lines(result.solution)
    if result.status == Status.UNSAT:
        data.update(conflict=constraint_data(result.conflict), conflict_bounds=list(result.conflict_bounds))
        lines = ["these cannot hold together:", *(f"  {constraint}" for constraint in result.conflict)]
        lines += [f"  the bounds of {', '.join(map(name_text, result.conflict_bounds))}"] * bool(result.conflict_bounds)
    if result.status == Status.SAT and any(len(clause) > 1 for clause in result.problem.system.clauses):
        data["atoms"] = result.atoms
    if result.method != "auto":
        lines += ["# the exact simplex found this solution, where the method's own points held none"] * (
            result.method == SIMPLEX
        )
        data.update(method=result.method, restart=result.restart, selections=result.selections)
        data["statistics"] = [
            {**constraint_data([cut.constraint])[0], "alive": cut.alive, "made": cut.made, "redundant": cut.redundant}
            for cut in result.statistics
        ]
    return Report(str(result.status), lines, data, result.reason, result.suggested_by)


def of_optimum(optimum: Optimum) -> Report:
    data: dict[str, Any] = {
        "value": None if optimum.value is None else ratio_text(optimum.value),
        "solution": value_data(optimum.solution),
    }
    lines = [] if optimum.value is None else [f"value: {readable(optimum.value)}"]
    if optimum.status == OptimumStatus.UNKNOWN:
        for key, figure in (("bound", optimum.bound), ("gap", optimum.gap)):
            data[key] = None if figure is None else ratio_text(figure)
            lines += [] if figure is None else [f"{key}: {readable(figure)}"]
    if len(optimum.values) > 1:
        data["values"] = list(map(ratio_text, optimum.values))
        lines.append(f"objectives: {', '.join(map(number_text, optimum.values))}")
    lines += value_lines(optimum.solution)
    for key, title, values in (("ray", "along the ray", optimum.ray), ("limit", "approaching", optimum.limit)):
        if values is not None:
            data[key] = value_data(values)
            lines += [f"{title}:", *(f"  {line}" for line in value_lines(values))]
    if optimum.trusted:
        data["trusted"] = list(optimum.trusted)
    if optimum.duals:
        data["duals"] = value_data(optimum.duals)
        rates = [f"  {label}: {readable(rate)}" for label, rate in optimum.duals.items() if rate]
        lines += ["dual values, where not 0:", *rates] * bool(rates)
    if optimum.reduced_costs is not None:
        data["reduced_costs"] = value_data(optimum.reduced_costs)
        costs = [f"  {name_text(name)}: {readable(cost)}" for name, cost in optimum.reduced_costs.items() if cost]
        lines += ["reduced costs, where not 0:", *costs] * bool(costs)
    elif optimum.duals_reason is not None:
        data["duals_reason"] = optimum.duals_reason
        is_finite = optimum.status in (OptimumStatus.OPTIMAL, OptimumStatus.UNATTAINED)
        lines += [f"# no dual values: {optimum.duals_reason}"] * is_finite
    return Report(str(optimum.status), lines, data, optimum.reason, optimum.suggested_by)


def of_explanation(found: Explanation) -> Report:
    data = {"conflict": constraint_data(found), "bounds": found.bounds, "minimal": found.minimal}
    return Report(str(found.status), found.lines(), data, found.reason)

"""This module has the commands `optimize`, `domains`, `sample`, `vertices`, `explain` and `redundant`."""

from __future__ import annotations

import contextlib
import csv
import io
import sys
from fractions import Fraction
from typing import Annotated, Any

import polysa_jax as ps
from polysa_jax.cli import options, report
from polysa_jax.cli.report import Report
from polysa_jax.cli.signatures import Option
from polysa_jax.cli.solving import write_generators
from polysa_jax.formats.text import located
from polysa_jax.model.budget import MEMORY_LIMIT
from polysa_jax.model.numbers import number_text, ratio_text
from polysa_jax.queries.api import MAX_POLYTOPES
from polysa_jax.solvers.settings import Settings


def _write_proof(path: str | None, optimum: ps.Optimum) -> None:
    if path is not None and optimum.status == "unknown" and optimum.bound is None:
        report.complain(f"{path} was not written, since the search ended before it had a bound")
    elif path is not None:
        with contextlib.suppress(BrokenPipeError):
            sys.stdout.flush()
        ps.write_proof(optimum, path)


def optimize(
    file: options.File,
    search: options.Search,
    reader: options.Reader,
    minimize: options.Minimize = None,
    maximize: options.Maximize = None,
    weights: options.Weights = None,
    pareto: Annotated[bool, Option("--pareto", help="List the Pareto-optimal vertices.")] = False,
    proof: options.Proof = None,
    as_json: options.Json = False,
    backend: options.Backend = None,
) -> int:
    """Minimise or maximise; several objectives are ranked in order."""
    if proof is not None and pareto:
        raise ps.InputError("a Pareto front has no proof, so --proof does not go with --pareto")
    if proof is not None:
        options.require_other_file(proof, file)
    problem = reader.load(file, search.time_limit)
    low, high = options.goals(problem, "--minimize", minimize), options.goals(problem, "--maximize", maximize)
    with located(file=options.label(file)):
        if pareto:
            optima = ps.pareto(problem, minimize=low, maximize=high, time_limit=search.time_limit)
            front = list(map(report.of_optimum, optima))
            reason = front[-1].reason if front else None
            lines = [line for one in front if not one.reason for line in ("", *one.lines)]
            data = {"front": [one.data for one in front if not one.reason]}
            return report.emit(
                Report("unknown" if reason else "optimal" if front else "none", lines, data, reason), as_json
            )
        listed = None if weights is None else weights.split(",")
        optimum = ps.optimize(problem, minimize=low, maximize=high, weights=listed, backend=backend, **search._asdict())
    try:
        return report.emit(report.of_optimum(optimum), as_json)
    finally:  # the answer need not wait for its proof, which is written even if the answer's reader has left
        _write_proof(proof, optimum)


def _interval_data(interval: ps.Interval) -> dict[str, Any]:
    lower, upper = (str(end) if isinstance(end, float) else ratio_text(end) for end in interval)
    return {
        "lower": lower,
        "upper": upper,
        "lower_closed": interval.lower_closed,
        "upper_closed": interval.upper_closed,
    }


def domains(
    file: options.File,
    search: options.Search,
    reader: options.Reader,
    union: Annotated[bool, Option("--union", help="The exact intervals, not just their hull.")] = False,
    as_json: options.Json = False,
    backend: options.Backend = None,
) -> int:
    """List the values that each variable takes in some solution."""
    found = ps.domains(reader.load(file, search.time_limit), *search, union=union, backend=backend)
    data: dict[str, Any] = {"domains": {name: _interval_data(one) for name, one in found.items()}, "inner": found.inner}
    if found.unions is not None:
        data["unions"] = {name: list(map(_interval_data, pieces)) for name, pieces in found.unions.items()}
    code = report.emit(Report(str(found.status), found.lines(), data, found.reason, found.suggested_by), as_json)
    return report.UNKNOWN if found.reason and search.method == "auto" else code


def _table(names: tuple[str, ...], rows: list[list[Fraction]]) -> list[str]:
    """Write CSV. A name that starts like a formula gets an apostrophe, since a spreadsheet would run it."""
    text = io.StringIO()
    header = [f"'{name}" if name.lstrip()[:1] in "=+-@" else name for name in names]
    csv.writer(text, lineterminator="\n").writerows([header, *(map(number_text, row) for row in rows)])
    return [text.getvalue().removesuffix("\n")]


def sample(
    file: options.File,
    search: options.Search,
    reader: options.Reader,
    count: Annotated[int, Option("--count", "-n", help="How many solutions.")] = 10,
    as_json: options.Json = False,
) -> int:
    """Draw distinct, well-spread solutions. It prints the status, and then CSV."""
    found = ps.sample(reader.load(file, search.time_limit), count, *search)
    lines = _table(found.names, [list(solution.values()) for solution in found]) if found else []
    data = {"solutions": list(map(report.value_data, found))}
    return report.emit(Report(str(found.status), lines, data, found.reason), as_json)


def _generators(found: ps.Vertices | ps.Polytope) -> dict[str, list[list[str]]]:
    groups = {"vertices": found.exact_points, "rays": found.exact_rays, "lines": found.exact_lines}
    return {key: [list(map(ratio_text, vector)) for vector in vectors] for key, vectors in groups.items()}


def vertices(
    file: options.File,
    search: options.Search,
    reader: options.Reader,
    out: Annotated[str | None, Option(metavar="FILE.ext", help="Also write cddlib's V-representation.")] = None,
    memory_limit: options.MemoryLimit = MEMORY_LIMIT >> 20,
    max_polytopes: Annotated[int, Option(help="The most selections to list.")] = MAX_POLYTOPES,
    as_json: options.Json = False,
) -> int:
    """List every vertex, ray and line, exactly. The enumeration is the same whatever the method."""
    Settings.of(*search)
    problem = reader.load(file, search.time_limit)
    found = ps.vertices(problem, search.time_limit, memory_limit=memory_limit << 20, max_polytopes=max_polytopes)
    data: dict[str, Any] = {"variables": found.names, **_generators(found)}
    parts = [data]
    if len(found.polytopes) > 1:
        parts = data["polytopes"] = [{"selection": one.selection, **_generators(one)} for one in found.polytopes]
    lines = [f"variables {' '.join(found.names)}"] * bool(found.polytopes)
    for part in parts:
        lines += [f"selection {' '.join(map(str, part['selection']))}"] if "selection" in part else []
        for key, word in (("vertices", "vertex"), ("rays", "ray"), ("lines", "line")):
            lines += [f"{word} {' '.join(vector)}" for vector in part[key]]
    with report.after_writing(lambda: None if out is None or found.reason else write_generators(out, found)):
        return report.emit(Report(str(found.status), lines, data, found.reason), as_json)


def explain(file: options.File, search: options.Search, reader: options.Reader, as_json: options.Json = False) -> int:
    """Find a minimal set of constraints that conflict."""
    found = ps.explain(reader.load(file, search.time_limit), *search)
    return report.emit(report.of_explanation(found), as_json)


def redundant(file: options.File, search: options.Search, reader: options.Reader, as_json: options.Json = False) -> int:
    """List the constraints that the others imply. They can all be dropped together."""
    found = ps.redundant(reader.load(file, search.time_limit), *search)
    data = {"redundant": report.constraint_data(found), "undecided": report.constraint_data(found.undecided)}
    code = report.emit(Report(str(found.status), [found.heading(), *found.lines()], data, found.reason), as_json)
    return report.UNKNOWN if found.undecided else code

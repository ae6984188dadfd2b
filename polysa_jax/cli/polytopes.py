"""This module has the commands `project` and `volume`."""

from __future__ import annotations

from fractions import Fraction
from typing import Annotated

import polysa_jax as ps
from polysa_jax.cli import options, report
from polysa_jax.cli.report import Report
from polysa_jax.cli.signatures import Argument, Option
from polysa_jax.cli.solving import write_problem
from polysa_jax.formats.text import located
from polysa_jax.model.budget import MEMORY_LIMIT
from polysa_jax.model.numbers import approximate_text, bit_size, ratio_text
from polysa_jax.queries.polytopes.results import PRINTED_BITS


def _names(problem: ps.Problem, words: list[str]) -> list[str]:
    """List the names in these words. A word is split at commas, unless it is a name itself, as `x[0,1]` is."""
    return [name for word in words for name in ([word] if word in problem.names else word.split(","))]


def project(
    file: options.File,
    variables: Annotated[list[str], Argument(metavar="VARIABLE...", help="The variables to keep.")],
    reader: options.Reader,
    out: Annotated[str | None, Option(metavar="FILE", help="Also write it, in any format of `convert`.")] = None,
    time_limit: options.TimeLimit = None,
    memory_limit: options.MemoryLimit = MEMORY_LIMIT >> 20,
    as_json: options.Json = False,
) -> int:
    """Eliminate all other variables, exactly. It prints the result as a .csp file, whose first line is a comment."""
    if out is not None:
        options.require_other_file(out, file)
    problem = reader.load(file, time_limit)
    with located(file=options.label(file)):
        found = ps.project(problem, _names(problem, variables), time_limit, memory_limit=memory_limit << 20)
    domains = [variable.domain_text() for variable in found.variables]
    constraints = [one.formula.text(most=1 << 62) for one in found.constraints]
    with report.after_writing(lambda: None if out is None else write_problem(out, found, time_limit)):
        if as_json:
            data = {"variables": found.names, "domains": domains, "constraints": constraints}
            return report.emit(Report("projected", data=data), True)
        return report.emit(Report("# projected", [*(f"var {one}" for one in domains), *constraints]), False)


def volume(
    file: options.File,
    reader: options.Reader,
    time_limit: options.TimeLimit = None,
    memory_limit: options.MemoryLimit = MEMORY_LIMIT >> 20,
    as_json: options.Json = False,
) -> int:
    """Print the exact volume of the solutions. A very long fraction is printed in full only with --json."""
    problem = reader.load(file, time_limit)
    with located(file=options.label(file)):
        found = ps.volume(problem, time_limit, memory_limit=memory_limit << 20)
    if not isinstance(found, Fraction):
        return report.emit(Report("infinite", ["volume: inf"], {"volume": "inf"}), as_json)
    text = report.readable(found) if bit_size(found) <= PRINTED_BITS else f"about {approximate_text(found)}"
    return report.emit(Report("finite", [f"volume: {text}"], {"volume": ratio_text(found)}), as_json)

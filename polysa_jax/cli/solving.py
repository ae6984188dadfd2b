"""`solve`, `check` and `convert`."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterable
from typing import Annotated

import typer

import polysa_jax as ps
from polysa_jax.cli import options, report
from polysa_jax.cli.pipe import piped_script
from polysa_jax.cli.report import Report
from polysa_jax.formats.files import extension_of
from polysa_jax.formats.text import located, read_text, write_text
from polysa_jax.solvers.adviser import advised
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import solve_with


def _run_script(
    chunks: Iterable[str], settings: Settings, as_json: bool, needs_result: bool, is_file: bool
) -> tuple[ps.Result | None, int]:
    """A script without `check-sat` gets one at its end if a result is needed, or if it is a file that asks nothing."""
    from polysa_jax.cli.smtlib import Interpreter, error_response

    def say(text: str) -> None:
        if not as_json:
            print(report.printable(text), flush=True)

    session = Interpreter(settings, say, chunks[0] if isinstance(chunks, list) else "")
    try:
        session.run(chunks)
        if session.last is None and (needs_result or (is_file and not session.was_asked)):
            say(session.check([]))
    except ps.InputError as error:
        say(error_response(error))
        raise
    if as_json and session.last is not None:
        last = report.of_result(session.last)
        report.emit(last._replace(data={**last.data, "checks": list(map(str, session.statuses))}), True)
    elif session.reason and session.options[":diagnostic-output-channel"] == '"stdout"':
        say(f"; {session.reason}")
    elif session.reason:
        print(f"polysa: {session.reason}", file=sys.stderr)
    return session.last, report.UNKNOWN if session.reason else report.DECIDED


def _require_other_file(output: str, file: str) -> None:
    if os.path.exists(output) and os.path.exists(file) and os.path.samefile(output, file):
        raise ps.InputError("this is the input file, which would be overwritten", file=output)


def solve(
    file: options.File,
    method: options.MethodName = "auto",
    restarts: options.Restarts = 16,
    seed: options.Seed = 0,
    time_limit: options.TimeLimit = None,
    proof: Annotated[str | None, typer.Option(metavar="OUT", help="Write the evidence, for `polysa check`.")] = None,
    as_json: options.Json = False,
    format: options.Format = None,
    device: options.Device = None,
    precision: options.Precision = "float64",
) -> int:
    """Decide whether the constraints have a solution."""
    settings = Settings.of(method, restarts, seed, time_limit, precision, device)
    if proof is not None:
        _require_other_file(proof, file)
    with located(file=options.label(file)):
        chunks: Iterable[str] | None
        chunks, start = piped_script(format) if file == "-" else (None, b"")
        if chunks is None:
            text, format = options.source(file, format, start)
            chunks = [text] if format == "smt2" else None
        if chunks is not None:
            result, code = _run_script(chunks, settings, as_json, as_json or proof is not None, file != "-")
        else:
            problem = ps.parse(text, format)
            result = solve_with(problem, advised(settings, problem.system))
            code = report.emit(report.of_result(result), as_json)
    if proof is not None and result is not None and result.status != ps.Status.UNKNOWN:
        write_text(proof, json.dumps(result.proof()) + "\n")
    return code


def check(
    file: options.File,
    proof: Annotated[str, typer.Argument(metavar="PROOF", help="What `polysa solve --proof` wrote.")],
    as_json: options.Json = False,
    format: options.Format = None,
) -> int:
    """Verify a solution or a refutation, without JAX. The exit code is 1 if it is wrong."""
    problem = options.load(file, format)
    try:
        with located(file=proof):
            status = ps.check(problem, read_text(proof))
    except ps.ProofError as error:
        report.emit(Report("invalid", reason=str(error)), as_json)
        return report.REJECTED
    return report.emit(Report("valid", [f"the problem is {status}"], {"proves": status}), as_json)


def write_generators(path: str, found: ps.Vertices) -> None:
    from polysa_jax.formats.cdd import unparse_generators

    if len(found.polytopes) > 1:
        raise ps.InputError(f".ext holds one polytope, and this problem has {len(found.polytopes)}", file=path)
    write_text(path, unparse_generators(len(found.names), found.exact_points, found.exact_rays, found.exact_lines))


def convert(
    file: options.File,
    output: Annotated[str, typer.Argument(metavar="OUT", help="A .csp, .smt2 or .ine file, or .ext for vertices.")],
    format: options.Format = None,
) -> int:
    """Write a problem in another format."""
    _require_other_file(output, file)
    problem = options.load(file, format)
    if extension_of(output) != "ext":
        ps.write(problem, output)
    elif (found := ps.vertices(problem)).reason is not None:
        return report.emit(Report("unknown", reason=found.reason), False)
    else:
        write_generators(output, found)
    return report.DECIDED

"""This module has the commands `solve`, `check` and `convert`."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import polysa_jax as ps
from polysa_jax.cli import options, report
from polysa_jax.cli.pipe import piped_script
from polysa_jax.cli.report import Report
from polysa_jax.cli.signatures import Argument
from polysa_jax.formats.files import extension_of, parse
from polysa_jax.formats.text import located, write_text
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.errors import InputError
from polysa_jax.model.numbers import ratio_text
from polysa_jax.model.problem import Problem
from polysa_jax.proof.outcome import Status
from polysa_jax.proof.steps import ProofError
from polysa_jax.solvers.highs_start import advised
from polysa_jax.solvers.results import Result
from polysa_jax.solvers.settings import Settings, afresh
from polysa_jax.solvers.solve import solve_with


def _write_proof(path: str | None, result: Result | None) -> None:
    if path is not None and result is not None and result.status != Status.UNKNOWN:
        ps.write_proof(result, path)


def _run_script(
    chunks: Iterable[str], settings: Settings, as_json: bool, proof: str | None, is_file: bool, relax: bool
) -> int:
    """Run an SMT-LIB script, and return the exit code.

    A script without `check-sat` gets one at its end if a result is needed, or if it is a file that asks nothing.
    """
    from polysa_jax.cli.smtlib import Interpreter, error_response

    def say(text: str) -> None:
        """Print a response at once. If the reader has left, go on only to write the last answer's proof."""
        try:
            if not as_json:
                print(report.printable(text), flush=True)
        except BrokenPipeError:
            if proof is None:
                raise

    needs_result = as_json or proof is not None
    session = Interpreter(settings, say, chunks[0] if isinstance(chunks, list) else "", relax)
    try:
        session.run(chunks)
        if session.last is None and (needs_result or (is_file and not session.was_asked)):
            say(session.check([]))
    except InputError as error:
        say(error_response(error))
        raise
    with report.after_writing(lambda: _write_proof(proof, session.last)):
        if as_json and session.last is not None:
            last = report.of_result(session.last)
            report.emit(last._replace(data={**last.data, "checks": list(map(str, session.statuses))}), True)
        elif session.reason and session.options[":diagnostic-output-channel"] == '"stdout"':
            say(f"; {session.reason}")
        elif session.reason:
            report.complain(session.reason)
    return report.UNKNOWN if session.reason else report.DECIDED


def _mention_objective(problem: Problem, file: str) -> bool:
    """Tell the user if the problem has an objective that `solve` ignores, and say whether it has one."""
    if problem.has_objective:
        report.complain(f"{options.label(file)} has an objective, which `solve` ignores; `polysa optimize` uses it")
    return problem.has_objective


def _solve_each(files: list[str], settings: Settings, as_json: bool, reader: options.Reader) -> int:
    """Solve each file with the whole time limit, and print a line for it. A bad file does not stop the others."""
    codes, has_mentioned = set(), False
    for file in files:
        try:
            problem = reader.load(file, settings.budget.time_limit)
            with located(file=options.label(file)):
                found = report.of_result(solve_with(problem, advised(afresh(settings), problem.system)))
            codes.add(report.UNKNOWN if found.status == "unknown" else report.DECIDED)
            has_mentioned = has_mentioned or _mention_objective(problem, file)
        except InputError as error:
            report.complain(str(error))
            found = Report("error", reason=str(error) if as_json else None)
            codes.add(report.BAD_INPUT)
        except LimitReached as limit:
            found = Report("unknown", reason=str(limit))
            codes.add(report.UNKNOWN)
        if as_json:
            report.emit(found._replace(data={"file": file, **found.data}), True)
        else:
            print(report.printable(f"{file}: {found.status}{f' ({found.reason})' if found.reason else ''}"))
        sys.stdout.flush()
    return report.BAD_INPUT if report.BAD_INPUT in codes else max(codes)


def solve(
    files: Annotated[list[str], Argument(metavar="FILE...", help=options.FILE_HELP)],
    search: options.Search,
    reader: options.Reader,
    proof: options.Proof = None,
    as_json: options.Json = False,
    device: options.Device = None,
    backend: options.Backend = None,
    precision: options.Precision = "float64",
) -> int:
    """Decide whether the constraints have a solution. Several files get a line each."""
    settings, file = Settings.of(*search, precision, device, backend=backend), files[0]
    if len(files) > 1:
        if proof is not None:
            raise InputError("--proof takes one file at a time")
        return _solve_each(files, settings, as_json, reader)
    if proof is not None:
        options.require_other_file(proof, file)
    with located(file=options.label(file)):
        chunks: Iterable[str] | None
        chunks, start = piped_script(reader.format) if file == "-" else (None, b"")
        if chunks is None:
            text, format = options.source(file, reader.format, start)
            chunks = [text] if format == "smt2" else None
        if chunks is not None:
            return _run_script(chunks, settings, as_json, proof, file != "-", reader.relax)
        problem = parse(text, format, relax=reader.relax, time_limit=search.time_limit)
        result = solve_with(problem, advised(settings, problem.system))
        with report.after_writing(lambda: _write_proof(proof, result)):
            code = report.emit(report.of_result(result), as_json)
            _mention_objective(problem, file)
    return code


def check(
    file: options.File,
    proof: Annotated[str, Argument(metavar="PROOF", help="What `solve --proof` or `optimize --proof` wrote.")],
    reader: options.Reader,
    minimize: options.Minimize = None,
    maximize: options.Maximize = None,
    weights: options.Weights = None,
    as_json: options.Json = False,
) -> int:
    """Verify a solution, a refutation or an optimum, without JAX. The exit code is 1 if it is wrong."""
    problem = reader.load(file)
    low, high = options.goals(problem, "--minimize", minimize), options.goals(problem, "--maximize", maximize)
    listed = None if weights is None else weights.split(",")
    try:
        proved = ps.check(problem, Path(proof), minimize=low or None, maximize=high or None, weights=listed)
    except ProofError as error:
        report.emit(Report("invalid", reason=str(error)), as_json)
        return report.REJECTED
    data: dict[str, Any] = {"proves": str(proved)}
    if proved.values or proved.bound is not None:
        data |= {
            "values": list(map(ratio_text, proved.values)),
            "bound": None if proved.bound is None else ratio_text(proved.bound),
        }
    return report.emit(Report("valid", [proved.text], data), as_json)


def write_generators(path: str, found: ps.Vertices) -> None:
    from polysa_jax.formats.cdd import unparse_generators

    if len(found.polytopes) > 1:
        raise InputError(f".ext holds one polytope, and this problem has {len(found.polytopes)}", file=path)
    write_text(path, unparse_generators(len(found.names), found.exact_points, found.exact_rays, found.exact_lines))


def write_problem(path: str, problem: Problem, time_limit: float | None = None) -> None:
    """Write a problem in the format of the file's name. For `.ext`, listing the vertices may raise LimitReached."""
    if extension_of(path) != "ext":
        ps.write(problem, path)
    elif (found := ps.vertices(problem, time_limit)).reason is not None:
        raise LimitReached(found.reason)
    else:
        write_generators(path, found)


def convert(
    file: options.File,
    output: Annotated[
        str, Argument(metavar="OUT", help="A .csp, .smt2, .lp, .mps or .ine file, or .ext for vertices.")
    ],
    reader: options.Reader,
) -> int:
    """Write a problem in another format."""
    options.require_other_file(output, file)
    write_problem(output, reader.load(file))
    return report.DECIDED

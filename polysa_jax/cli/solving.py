"""`solve`, `check` and `convert`."""

from __future__ import annotations

import itertools
import json
import os
import sys
from collections.abc import Iterable, Iterator
from typing import Annotated

import typer

import polysa_jax as ps
from polysa_jax.cli import options, report
from polysa_jax.cli.report import Report
from polysa_jax.formats.files import extension_of, format_of
from polysa_jax.formats.text import MAX_BYTES, decode, located, read_text, write_text
from polysa_jax.solvers.methods import Settings
from polysa_jax.solvers.solve import solve_with


def _piped_script(format: str | None) -> tuple[Iterator[str] | None, bytes]:
    """A script that a program feeds us command by command, if that is what standard input holds."""
    lines, start = iter(lambda: sys.stdin.buffer.readline(MAX_BYTES + 1), b""), bytearray()
    for line in lines:
        start += line
        if len(start) > MAX_BYTES or line.strip()[:1] not in (b"", b";"):
            break
    by_lines = b"\0" not in start and not start.startswith((b"\x1f\x8b", b"\xff\xfe", b"\xfe\xff"))  # gzip, UTF-16
    if by_lines and format_of(decode(bytes(start)), format) == "smt2":
        return map(decode, itertools.chain([bytes(start)], lines)), b""
    return None, bytes(start)


def _run_script(chunks: Iterable[str], settings: Settings, as_json: bool) -> tuple[ps.Result, int]:
    from polysa_jax.cli.smtlib import Interpreter

    def say(text: str) -> None:
        if not as_json:
            print(report.printable(text), flush=True)

    results = Interpreter(settings, say).run(chunks, always_check=True)
    if as_json:
        last = report.of_result(results[-1])
        report.emit(last._replace(data={**last.data, "checks": [str(result.status) for result in results]}), True)
    reasons = [result.reason for result in results if result.reason]
    if reasons and not as_json:
        print(f"polysa: {reasons[0]}", file=sys.stderr)
    return results[-1], report.UNKNOWN if reasons else report.DECIDED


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
        chunks, start = _piped_script(format) if file == "-" else (None, b"")
        if chunks is None:
            text, format = options.source(file, format, start)
            chunks = [text] if format == "smt2" else None
        if chunks is not None:
            result, code = _run_script(chunks, settings, as_json)
        else:
            result = solve_with(ps.parse(text, format), settings)
            code = report.emit(report.of_result(result), as_json)
    if proof is not None and result.status != ps.Status.UNKNOWN:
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

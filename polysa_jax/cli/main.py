"""The entry point: commands, exit codes and errors without tracebacks."""

from __future__ import annotations

import contextlib
import functools
import io
import os
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

import polysa_jax as ps
from polysa_jax.cli import gui, options, polytopes, queries, report, session, solving, sweep
from polysa_jax.model.errors import MissingExtra
from polysa_jax.xla import compiler

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"polysa {ps.__version__}")
        raise typer.Exit


@app.callback()
def _polysa(version: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True)] = False) -> None:
    """Decide, sample and optimise linear constraints over the reals, with checked answers.

    Exit codes: 0 decided, 3 unknown, 2 bad input.
    """


def _fail(message: str, code: int) -> int:
    report.complain(message)
    return code


def _with_exit_code(command: Callable[..., int]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            code = command(**arguments)
            sys.stdout.flush()
        except (ps.InputError, MissingExtra) as error:
            code = _fail(str(error), report.BAD_INPUT)
        except ps.ProofError as error:
            code = _fail(str(error), report.REJECTED)
        except ps.LimitReached as limit:
            code = report.emit(report.Report("unknown", reason=str(limit)), arguments.get("as_json", False))
        except KeyboardInterrupt:
            code = _fail("interrupted", report.INTERRUPTED)
        except MemoryError:
            code = _fail("the machine ran out of memory", report.UNKNOWN)
        raise typer.Exit(code)

    return run


for _command in (
    *(solving.solve, queries.optimize, queries.domains, queries.sample, queries.vertices, queries.explain),
    *(queries.redundant, polytopes.project, polytopes.volume),
    *(session.session, solving.check, solving.convert, sweep.sweep, gui.gui),
):
    app.command()(_with_exit_code(options.with_groups(_command)))


def _exit_at_once(code: Any) -> None:
    """Python would wait for a compilation that a time limit or Ctrl-C has left behind."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(code if isinstance(code, int) else int(code is not None))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"polysa: warning: {report.printable(str(message))}\n"
    ps.keep_compiled_code()
    try:
        app(prog_name="polysa")
    except SystemExit as ending:
        if compiler.is_busy():
            _exit_at_once(ending.code)
        raise

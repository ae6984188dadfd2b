"""This module is the entry point. It finds the commands, sets exit codes and prints errors without tracebacks."""

from __future__ import annotations

import contextlib
import difflib
import functools
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

import click

from polysa_jax import __version__
from polysa_jax.cli import report
from polysa_jax.cli.signatures import command_of
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.errors import InputError, MissingExtra
from polysa_jax.proof.steps import ProofError
from polysa_jax.xla.disk_cache import keep_compiled_code

_MODULES = {
    "solve": "solving",
    **dict.fromkeys(("optimize", "domains", "sample", "vertices", "explain", "redundant"), "queries"),
    **dict.fromkeys(("project", "volume"), "polytopes"),
    "session": "session",
    **dict.fromkeys(("check", "convert"), "solving"),
    "sweep": "sweep",
    "gui": "gui",
}
"""Each command is the function of its name in one of these modules."""


class _Commands(click.Group):
    """This group imports and builds only the command that runs."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            close = difflib.get_close_matches(cmd_name, _MODULES)
            ctx.fail(f"No such command {cmd_name!r}." + (f" Did you mean {close[0]!r}?" if close else ""))
        module = importlib.import_module(f"polysa_jax.cli.{_MODULES[cmd_name]}")
        return command_of(_with_exit_code(getattr(module, cmd_name)))


@click.group(cls=_Commands)
@click.version_option(__version__, message="polysa %(version)s")
def app() -> None:
    """Decide, sample and optimise linear constraints over reals and integers, with checked answers.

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
        except (InputError, MissingExtra) as error:
            code = _fail(str(error), report.BAD_INPUT)
        except ProofError as error:
            code = _fail(str(error), report.REJECTED)
        except LimitReached as limit:
            code = report.emit(report.Report("unknown", reason=str(limit)), arguments.get("as_json", False))
        except KeyboardInterrupt:
            code = _fail("interrupted", report.INTERRUPTED)
        except MemoryError:
            code = _fail("the machine ran out of memory", report.UNKNOWN)
        raise click.exceptions.Exit(code)

    return run


def _exit_at_once(code: Any) -> None:
    """Flush the output and exit. Python would wait for a compilation that a time limit or Ctrl-C has left behind."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    os._exit(code if isinstance(code, int) else int(code is not None))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"polysa: warning: {report.printable(str(message))}\n"
    keep_compiled_code()
    try:
        app(prog_name="polysa")
    except SystemExit as ending:
        if (compiler := sys.modules.get("polysa_jax.xla.compiler")) is not None and compiler.is_busy():
            _exit_at_once(ending.code)
        gc.freeze()  # or Python would search all objects for cycles, just before the system frees them anyway
        raise

"""This module has the command `session`, which adds and removes constraints line by line."""

from __future__ import annotations

import sys
from typing import Annotated

import polysa_jax as ps
from polysa_jax.cli import options, report
from polysa_jax.cli.report import Report
from polysa_jax.cli.signatures import Argument
from polysa_jax.formats.text import decode_plain, located
from polysa_jax.model.expressions import Variable
from polysa_jax.queries.session import Handle

_COMMANDS = "var NAME [in [LOW, HIGH]], add CONSTRAINT, remove NUMBER, list, push, pop, solve, explain and quit"


class _Shell:
    def __init__(self, live: ps.Session, time_limit: float | None) -> None:
        self.live, self.time_limit = live, time_limit
        self.handles: list[Handle] = list(live.handles)
        self.variables: tuple[Variable, ...] = live.problem.variables

    def run(self, command: str, rest: str) -> Report:
        from polysa_jax.formats import csp

        if command == "var":
            parsed = csp.parse(f"var {rest}", self.variables)
            if parsed.constraints or parsed.objectives:
                raise ps.InputError("var takes one declaration, and no further statements")
            self.variables = parsed.variables
        elif command == "add":
            parsed = csp.parse(rest, self.variables)
            if len(constraints := parsed.constraints) != 1 or parsed.objectives:
                raise ps.InputError("add needs one constraint, such as x + y <= 3")
            self.handles.append(self.live.add(ps.Constraint(constraints[0].formula, constraints[0].name)))
            return Report("added", [f"as number {len(self.handles)}"], {"number": len(self.handles)})
        elif command == "remove":
            numbered = rest.isdecimal() and len(rest) < 15 and 1 <= int(rest) <= len(self.handles)
            self.live.remove(self.handles[int(rest) - 1] if numbered else rest)
        elif command == "list":
            held = set(self.live.handles)
            lines = [f"{i}: {handle.constraints[0]}" for i, handle in enumerate(self.handles, 1) if handle in held]
            return Report("ok", lines, {"constraints": lines})
        elif command in ("push", "pop"):
            getattr(self.live, command)()
        elif command == "solve":
            return report.of_result(self.live.solve())
        elif command == "explain":
            return report.of_explanation(ps.explain(self.live.problem, time_limit=self.time_limit))
        else:
            raise ps.InputError(f"unknown command {command!r}: the commands are {_COMMANDS}")
        return Report("ok")


def session(
    search: options.Search,
    reader: options.Reader,
    file: Annotated[str | None, Argument(metavar="[FILE]", help="The problem to start from.")] = None,
    as_json: options.Json = False,
) -> int:
    """Add and remove constraints live. It reads var, add, remove, list, push, pop, solve, explain and quit."""
    problem = None if file is None else reader.load(file)
    shell, code = _Shell(ps.Session(problem, *search), search.time_limit), report.DECIDED
    if is_typed := sys.stdin.isatty():
        print(f"The commands are {_COMMANDS}.", file=sys.stderr)
    for number, line in enumerate(sys.stdin.buffer, 1):
        try:
            with located(file="standard input"):
                command, rest, *_ = [*decode_plain(line).strip().split(None, 1), "", ""]
                if command.lower() in ("quit", "exit"):
                    break
                if command and not command.startswith("#"):
                    code = max(code, report.emit(shell.run(command.lower(), rest), as_json))
                    sys.stdout.flush()
        except ps.InputError as error:
            error.line = number
            if not is_typed:
                raise
            print(report.printable(error.cause), file=sys.stderr)  # a slip of the hand must not end the session
    return code

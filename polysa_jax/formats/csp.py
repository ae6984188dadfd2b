"""This module reads `.csp`, which is the papers' notation with one statement a line."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator

from polysa_jax.formats.csp_parser import Declarations, StatementParser
from polysa_jax.formats.footprint import Footprint
from polysa_jax.formats.text import located, numbered_lines
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.problem import Objective, Problem

_DECLARATION = re.compile(r"\s*var\b", re.IGNORECASE)
_OBJECTIVE = re.compile(r"\s*(max|min)imi[sz]e\b", re.IGNORECASE)
_MISPLACED_TYPE = re.compile(r'\s*(var\s+)?int(egers?)?\s+(?!(in|or|and|int(egers?)?)\b)["\w]', re.IGNORECASE)
_LONG_STATEMENT = 1 << 12
"""The tokens of a shorter statement take too little memory to be worth an estimate."""


def _code(line: str) -> str:
    """Return a line without its comment."""
    if "#" in line:
        line = re.match(r'(?:[^"#]+|"(?:\\.|[^"\\])*+"?)*+', line)[0]  # type: ignore[index]
    return line.rstrip()


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Yield each statement with its line number and without comments. A backslash at the end continues a line."""
    pending: list[str] = []
    for number, line in itertools.chain(numbered_lines(text), [(text.count("\n") + 2, "")]):
        if (code := _code(line)).endswith("\\"):
            pending.append(code[:-1])
            continue
        if pending:
            number, code, pending = number - len(pending), " ".join([*pending, code]).rstrip(), []
        if statement := code.removesuffix(";").rstrip():
            yield number, statement


def constraint_lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the statements that are neither declarations nor objectives, unparsed, each with its first line."""
    return (one for one in _statements(text) if not _DECLARATION.match(one[1]) and not _OBJECTIVE.match(one[1]))


def without_statement(text: str, line: int) -> str:
    """Return the text without the statement that starts on this line, and without the lines that continue it."""
    lines = text.split("\n")
    end = next((at for at in range(line, len(lines)) if not _code(lines[at - 1]).endswith("\\")), len(lines))
    return "\n".join(lines[: line - 1] + lines[end:])


def objective(text: str, problem: Problem) -> Linear:
    """Parse one linear expression over the problem's variables."""
    parsed = parse(f"minimize {text}", problem.variables)
    if parsed.constraints or len(parsed.objectives) > 1 or len(parsed.variables) > len(problem.variables):
        raise InputError("this takes one expression, and no further statements")
    return parsed.objectives[0].expression


def parse(text: str, variables: Iterable[Variable] = (), *, relax: bool = False) -> Problem:
    """Parse the text of a `.csp` file, in which `variables` count as declared already."""
    return parse_with_lines(text, variables, relax=relax)[0]


def parse_with_lines(
    text: str, variables: Iterable[Variable] = (), *, relax: bool = False
) -> tuple[Problem, dict[str, int]]:
    """Return the problem, and the line on which the text declares each variable."""
    footprint, declared = Footprint(text), Declarations(variables)
    footprint.expect(coefficients=2 * (text.count(" + ") + text.count(" - ")), comparisons=text.count("= "))

    def parser(statement: str) -> StatementParser:
        if len(statement) > _LONG_STATEMENT:
            footprint.expect(terms=len(statement) // 2)
        if _MISPLACED_TYPE.match(statement):
            raise InputError("the word integer comes last in a declaration, as in `var n, m in [0, 9] integer`")
        return StatementParser(statement, declared, footprint)

    lines: dict[str, int] = {}
    items = []
    for number, statement in _statements(text):  # declarations go first, wherever they stand
        if _DECLARATION.match(statement):
            with located(number):
                for name in parser(statement).declaration(relax):
                    lines[name] = number
    for number, statement in _statements(text):
        if not _DECLARATION.match(statement):
            with located(number):
                items.append(parser(statement).objective_or_constraint(number))
    constraints = [item for item in items if isinstance(item, Constraint)]
    objectives = [item for item in items if isinstance(item, Objective)]
    return Problem(constraints, declared.by_name.values(), objectives=objectives), lines

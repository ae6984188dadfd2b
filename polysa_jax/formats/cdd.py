"""cddlib's `.ine` (rows `b - A x >= 0`) and `.ext` (points, rays and lines)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from polysa_jax.formats.text import located
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.formulas import Comparison
from polysa_jax.model.numbers import ZERO, parse_number, ratio_text
from polysa_jax.model.problem import Constraint, Problem
from polysa_jax.model.system import Row

MAX_COLUMNS = 100_000


def _count(word: str, line: int) -> int:
    if not (word.isascii() and word.isdecimal() and len(word) < 15):
        raise InputError(f"expected a count, not {shorten(word)!r}", line)
    return int(word)


def _split(text: str) -> tuple[list[tuple[int, list[str]]], list[tuple[int, str]]]:
    """The option lines, and the words between `begin` and `end`."""
    body: list[tuple[int, str]] = []
    options, place, number = [], "before", 0
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        keyword = words[0].lower() if words else "*"
        if keyword[0] in "*%#" and not (keyword == "*****" and place == "inside" and not body):
            continue
        if (place, keyword) in (("before", "begin"), ("inside", "end")):
            place, words = "inside" if keyword == "begin" else "after", words[1:]
        if place == "inside":
            body += [(number, word) for word in words]
        elif words:
            options.append((number, [word.lower() for word in words]))
    if place != "after":
        raise InputError(f"`{'begin' if place == 'before' else 'end'}` is missing", number)
    if len(body) < 3 or body[2][1].lower() not in ("integer", "rational", "real"):
        raise InputError(
            "`begin` must be followed by rows, columns and integer, rational or real", body[0][0] if body else number
        )
    return options, body


def parse(text: str) -> Problem:
    options, body = _split(text)
    (line, rows), (_, columns), _, *entries = body
    width = _count(columns, line)
    if not 1 <= width <= MAX_COLUMNS:
        raise InputError(f"the number of columns must be from 1 to {MAX_COLUMNS:,}", line)
    numbers = []
    for at, word in entries:
        with located(at):
            numbers.append(parse_number(word))
    height = len(entries) // width if rows == "*****" else _count(rows, line)  # lrs leaves the count open
    if len(entries) != height * width:
        raise InputError(f"{height} rows of {width} need {height * width} numbers, but there are {len(entries)}", line)
    equal, lower = set(), None
    for at, (keyword, *rest) in options:
        if keyword == "v-representation":
            raise InputError("this is a V-representation; only inequalities (H-representation) can be read", at)
        if keyword == "nonnegative":
            lower = ZERO
        if keyword in ("linearity", "equality", "partial_enum"):
            listed = [_count(word, at) for word in rest]
            if not listed or listed[0] != len(listed) - 1 or not all(1 <= row <= height for row in listed[1:]):
                raise InputError(f"{keyword} takes a count, and then that many row numbers from 1 to {height}", at)
            equal.update(listed[1:])
    variables = [Variable(f"x{column}", lower) for column in range(1, width)]
    constraints = []
    for row in range(height):
        constant, *coefficients = numbers[row * width : (row + 1) * width]
        terms = {variable: value for variable, value in zip(variables, coefficients, strict=True) if value}
        formula = Comparison(Linear(terms, constant), signs.EQ if row + 1 in equal else signs.GE)
        constraints.append(Constraint(formula, f"row {row + 1}", entries[row * width][0]))
    return Problem(constraints, variables)


def _table(kind: str, rows: Sequence[Sequence[Any]], width: int, linear: Sequence[int]) -> str:
    linearity = [f"linearity {len(linear)} {' '.join(str(row + 1) for row in linear)}"] if linear else []
    body = (" " + " ".join(map(ratio_text, row)) for row in rows)
    return "\n".join([f"{kind}-representation", *linearity, "begin", f" {len(rows)} {width} rational", *body, "end\n"])


def unparse(problem: Problem) -> str:
    system, rows = problem.system, []
    for clause, origin in zip(system.clauses, system.origins, strict=True):
        atom = system.atoms[clause[0]] if len(clause) == 1 else None
        if not isinstance(atom, Row) or atom.signs not in (signs.LE, signs.EQ):
            raise InputError(f".ine holds only <=, = and >=, not {shorten(repr(problem.constraints[origin]))}")
        rows.append(atom)
    rows += [row.upward() for row in system.bound_rows()]
    n, table = len(system.variables), []
    for row in rows:
        terms: dict[int, Any] = dict.fromkeys(range(n), ZERO) | dict(row.terms)
        table.append([row.bound, *(-value for value in terms.values())])
    return _table("H", table, n + 1, [index for index, row in enumerate(rows) if row.signs == signs.EQ])


def unparse_generators(n: int, points: Sequence[Any], rays: Sequence[Any], lines: Sequence[Any]) -> str:
    rows = [*((1, *point) for point in points), *((0, *direction) for direction in (*rays, *lines))]
    return _table("V", rows, n + 1, range(len(rows) - len(lines), len(rows)))

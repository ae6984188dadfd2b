"""This module reads and writes cddlib's `.ine` (rows `b - A x >= 0`) and `.ext` (points, rays and lines)."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from polysa_jax.formats.footprint import Footprint
from polysa_jax.formats.text import located, numbered_lines
from polysa_jax.model import signs
from polysa_jax.model.budget import MEMORY_LIMIT, Budget, usable_memory
from polysa_jax.model.cases import TooManyCases
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.formulas import AtomicFormula
from polysa_jax.model.numbers import ONE, ZERO, Rational, ratio_text
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.system import Row, negated

MAX_COLUMNS = 100_000
"""The columns are limited, since a header alone could ask for more variables than fit in memory."""
_LINEARITY = ("linearity", "equality", "partial_enum", "partial_enumeration")
_OF_POINTS = ("hull", "vertex_listing")
"""In older programs, these say that the rows are points. cddlib ignores them, so alone they leave that open."""
_REFUSED = {
    "voronoi": "asks for a Voronoi diagram, which is not supported",
    **dict.fromkeys(
        ("project", "eliminate", "extract", "preprojection"), "asks for a projection: leave it out, and use `project`"
    ),
    "strict_inequality": "is not supported: write the strict rows in a .csp file",
    "bound": "cuts the polyhedron by its objective, which is not supported: add that as a row",
    "begin": "opens a second table, and a file may hold only one",
}
"""These options of cddlib, cdd+ and lrs change which set a file stands for. The others only steer a run."""
_KEYWORDS = (
    *_LINEARITY,
    *_REFUSED,
    *_OF_POINTS,
    "h-representation",
    "v-representation",
    "nonnegative",
    "maximize",
    "minimize",
)
_SHORT_LINE = 1 << 16
"""A longer line is read word by word, since a list of all its words could be far larger than the text."""
_NUMERIC = re.compile(r"[-+−]?\.?[0-9]")

_Lines = Iterator[tuple[int, str]]
_Word = tuple[int, str]


class _TrailingOption(NamedTuple):
    line: int
    keyword: str
    numbers: list[_Word]


def _count(word: str, line: int) -> int:
    if not (word.isascii() and word.isdecimal() and len(word) < 15):
        raise InputError(f"expected a count, not {shorten(word)!r}", line)
    return int(word)


def _words(line: str) -> Iterator[str]:
    return iter(line.split()) if len(line) < _SHORT_LINE else (match[0] for match in re.finditer(r"\S+", line))


def _sections(text: str) -> tuple[_Lines, _Lines, _Lines]:
    """Return the lines before `begin`, between that and `end`, and after it, without comments."""
    begin = re.compile(r"^[^\S\n]*begin(?!\S)", re.IGNORECASE | re.MULTILINE).search(text)
    end = begin and re.compile(r"^[^\S\n]*end(?!\S)", re.IGNORECASE | re.MULTILINE).search(text, begin.end())
    if begin is None or end is None:
        raise InputError(f"`{'end' if begin else 'begin'}` is missing", text.count("\n") + 1)

    def lines(start: int, stop: int) -> _Lines:
        for number, line in numbered_lines(text, start, stop):
            if not re.match(r"\s*([%#]|\*(?!\*{4}\s+[0-9]+\s+(?i:integer|rational|real))|$)", line):
                yield number, line

    return lines(0, begin.start()), lines(begin.end(), end.start()), lines(end.end(), len(text))


def _options(lines: _Lines, after_end: bool, footprint: Footprint) -> list[_TrailingOption]:
    """List each option with the numbers after it, on its own line or on later ones. Free text gets no keyword."""
    found: list[_TrailingOption] = []
    for number, line in lines:
        footprint.expect(words=len(line))
        words = re.split(r"[*%#]", line)[0].lower().split()
        if "," in line and (set(words) & set(_LINEARITY) or (found and found[-1].keyword in _LINEARITY)):
            words = " ".join(words).replace(",", " ").split()
        footprint.add(terms=len(words))
        only_options = all(word in _KEYWORDS or _NUMERIC.match(word) for word in words)
        for at, word in enumerate(words):
            if _NUMERIC.match(word) and found:
                found[-1].numbers.append((number, word))
            else:
                is_option = only_options or _stands_out(words, at, after_end)
                found.append(_TrailingOption(number, word if is_option else "", []))
    return found


def _stands_out(words: Sequence[str], at: int, after_end: bool) -> bool:
    """Say whether a word among other text is an option. A title may hold any word, as in `the hull of 3 points`."""
    word, has_numbers = words[at], at + 1 < len(words) and bool(_NUMERIC.match(words[at + 1]))
    if word.endswith("-representation"):
        return True
    if after_end:
        return at in (0, len(words) - 1) or has_numbers
    return (at == 0 and word in (*_LINEARITY, "nonnegative", "hull")) or (word in _LINEARITY and has_numbers)


def _linear(entries: Sequence[_Word], variables: Sequence[Variable], footprint: Footprint) -> Linear:
    numbers: list[Rational] = []
    try:
        for _, word in entries:
            numbers.append(footprint.number(word))
    except InputError as error:
        raise InputError(error.cause, entries[len(numbers)][0]) from None
    return Linear({one: value for one, value in zip(variables, numbers[1:], strict=True) if value}, numbers[0])


def _rows(
    words: Iterator[_Word], variables: Sequence[Variable], footprint: Footprint
) -> tuple[list[tuple[int, Linear]], int]:
    """Return each whole row with its line, and how many numbers there were in all. Zeros are not kept."""
    rows, width = [], len(variables) + 1
    while len(entries := list(itertools.islice(words, width))) == width:
        rows.append((entries[0][0], row := _linear(entries, variables, footprint)))
        footprint.add(comparisons=1, coefficients=len(row.terms))
    return rows, len(rows) * width + len(entries)


def _equalities(keyword: str, words: Sequence[_Word], height: int) -> list[int]:
    listed = [_count(word, line) for line, word in words]
    if not listed or listed[0] != len(listed) - 1 or not all(1 <= row <= height for row in listed[1:]):
        raise InputError(f"{keyword} takes a count, and then that many row numbers from 1 to {height}")
    return listed[1:]


def _lists_points(options: Sequence[_TrailingOption], by_default: bool) -> bool:
    lines = {keyword: line for line, keyword, _ in options}
    if "h-representation" in lines and "v-representation" in lines:
        raise InputError("the file says both H-representation and V-representation", lines["v-representation"])
    found = "v-representation" in lines or (by_default and "h-representation" not in lines)
    for keyword in _OF_POINTS:
        if keyword in lines and not found:
            raise InputError(f"`{keyword}` is for points: if the rows are, say V-representation", lines[keyword])
    if found and "nonnegative" in lines:
        raise InputError("`nonnegative` is for inequalities, and these rows are points", lines["nonnegative"])
    return found


def _hull(rows: Sequence[tuple[int, Linear]], linear: set[int], variables: list[Variable], budget: Budget) -> Problem:
    """Return the convex hull of a V-representation.

    A row that starts with 0 is a ray, or under `linearity` a line. Without any point, they start at the origin.
    """
    from polysa_jax.polyhedra.hull import hull_problem

    points: list[list[Rational]] = []
    rays: list[list[Rational]] = []
    for number, (line, row) in enumerate(rows, 1):
        budget.tick()
        vector: list[Rational] = [row.terms.get(variable, ZERO) for variable in variables]
        if row.constant not in (0, 1):
            raise InputError("a row of a V-representation starts with 1 for a point, or with 0 for a ray", line)
        if row.constant and number in linear:
            raise InputError("linearity makes rays into lines, and this row is a point", line)
        (points if row.constant else rays).append(vector)
        rays += [[-entry for entry in vector]] * (number in linear)
    origin = [[ZERO] * len(variables)] * bool(rays)
    return hull_problem(variables, points or origin, rays, budget, usable_memory(MEMORY_LIMIT))


def parse(text: str, is_ext: bool = False, time_limit: float | None = None) -> Problem:
    """Read a cddlib file. An `.ext` file lists points unless it says otherwise, whose hull may raise LimitReached."""
    budget = Budget(time_limit)
    footprint, (before, inside, after) = Footprint(text), _sections(text)
    options = [*_options(before, False, footprint), *_options(after, True, footprint)]
    for line, keyword, _ in options:
        if keyword in _REFUSED:
            raise InputError(f"`{keyword}` {_REFUSED[keyword]}", line)
    has_points = _lists_points(options, is_ext)
    words = ((number, word) for number, line in inside for word in _words(line))
    header = list(itertools.islice(words, 3))
    if len(header) < 3 or header[2][1].lower() not in ("integer", "rational", "real"):
        place = header[0][0] if header else text.count("\n") + 1
        raise InputError("`begin` must be followed by rows, columns and integer, rational or real", place)
    (line, stated), (_, columns), _ = header
    width = _count(columns, line)
    if not 1 <= width <= MAX_COLUMNS:
        raise InputError(f"the number of columns must be from 1 to {MAX_COLUMNS:,}", line)
    height = None if stated == "*****" else _count(stated, line)  # lrs leaves the count open
    with located(line):
        footprint.add(variables=width)
        if height is not None and 2 * height * width <= len(text):  # otherwise the count is wrong, as shows below
            footprint.expect(comparisons=height, coefficients=height * (width - 1) - text.count("0"))
    lower = ZERO if any(keyword == "nonnegative" for _, keyword, _ in options) else None
    variables = [Variable(f"x{column}", lower) for column in range(1, width)]
    rows, count = _rows(words, variables, footprint)
    height = len(rows) if height is None else height
    if count != height * width:
        raise InputError(f"{height} rows of {width} need {height * width} numbers, but there are {count}", line)
    equal: set[int] = set()
    objectives: list[Objective] = []
    for line, keyword, numbers in options:
        with located(line):
            if keyword in _LINEARITY:
                equal.update(_equalities(keyword, numbers, height))
            elif keyword in ("maximize", "minimize"):
                if objectives or len(numbers) != width:
                    raise InputError(f"{keyword} may come once, and takes a constant and {width - 1} coefficients")
                objectives.append(Objective(_linear(numbers, variables, footprint), keyword == "maximize"))
    if has_points:
        hull = _hull(rows, equal, variables, budget)
        return Problem(hull.constraints, variables, objectives=objectives) if objectives else hull
    constraints = (
        Constraint(AtomicFormula(row, signs.EQ if number in equal else signs.GE), f"row {number}", line)
        for number, (line, row) in enumerate(rows, 1)
    )
    return Problem(constraints, variables, objectives=objectives)


def _table(kind: str, rows: Sequence[Sequence[Any]], width: int, linear: Sequence[int]) -> str:
    linearity = [f"linearity {len(linear)} {' '.join(str(row + 1) for row in linear)}"] if linear else []
    body = (" " + " ".join(map(ratio_text, row)) for row in rows)
    return "\n".join([f"{kind}-representation", *linearity, "begin", f" {len(rows)} {width} rational", *body, "end\n"])


def unparse(problem: Problem) -> str:
    """Write a problem as `.ine` text. The format has room for one objective, so only the first is written."""
    problem = problem.lifted()
    if any(objective.has_terms for objective in problem.objectives[:1]):
        raise InputError(".ine holds no piecewise objective; write .lp or .csp")
    try:
        problem = problem.without_helpers()
    except TooManyCases as limit:
        raise InputError(f"{limit}; write .lp or .csp") from None
    system, rows = problem.system, []
    if system.booleans or system.integers:
        raise InputError(".ine holds one convex region, and no Boolean, integer or choice; write .csp or .smt2")
    for clause, origin in zip(system.clauses, system.origins, strict=True):
        atom = system.atoms[clause[0]] if len(clause) == 1 else None
        if not isinstance(atom, Row) or atom.signs not in (signs.LE, signs.EQ):
            culprit = shorten(repr(problem.constraints[origin])) if origin >= 0 else "an ite"
            raise InputError(f".ine holds only <=, = and >=, not {culprit}")
        rows.append(atom)
    rows += [row.upward() for row in system.bound_rows()]
    n = len(system.variables)

    def entries(row: Row) -> list[Rational]:
        terms = dict(negated(row.terms))
        return [row.bound, *(terms.get(column, ZERO) for column in range(n))]

    text = _table("H", list(map(entries, rows)), n + 1, [at for at, row in enumerate(rows) if row.signs == signs.EQ])
    for objective in problem.objectives[:1]:
        numbers = entries(Row.of(objective.expression.scaled(-ONE), signs.LE, problem.columns))
        text += f"{'maximize' if objective.maximize else 'minimize'} {' '.join(map(ratio_text, numbers))}\n"
    return text


def unparse_generators(n: int, points: Sequence[Any], rays: Sequence[Any], lines: Sequence[Any]) -> str:
    rows = [*((1, *point) for point in points), *((0, *direction) for direction in (*rays, *lines))]
    return _table("V", rows, n + 1, range(len(rows) - len(lines), len(rows)))

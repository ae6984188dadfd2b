"""Writes a linear program as CPLEX LP or as free MPS, with every number exact."""

from __future__ import annotations

import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import gmpy2

from polysa_jax.formats.program import USUALLY_INFINITE
from polysa_jax.formats.text import unique_names, variable_names
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear
from polysa_jax.model.numbers import ONE, ZERO, Rational, number_text
from polysa_jax.model.orientation import orientations
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.system import Row, negated

_LONGEST_NAME = 240
"""Solvers take 255 bytes, and a repeated name gains a number."""
_LARGEST_FACTOR = 1000
"""Solvers refuse huge coefficients. A row that needs a larger factor is scaled back by a power of ten."""
_LINE_WIDTH = 120
"""Well within the line length that readers of LP files accept."""
_LP_WORDS = re.compile(
    r"(max|min)(imi[sz]e|imum)?|st\.?|s\.t\.|subject|such|to|that|bounds?|free|end|gen(erals?|cons)?|g\.c\."
    r"|int(egers?)?|bin(ary|aries)?|semis?|sos[12]?|lazy|user|pwl(obj)?|scenario",
    re.IGNORECASE,
)
_MPS_WORDS = re.compile(
    r"name|obj(sen[sc]e|sen|name)|rows|columns|rhs|ranges|bounds|endata|lazycons"
    r"|[qc]section|qc?matrix|quadobj|'?marker'?",
    re.IGNORECASE,
)
_MPS_TYPES = {signs.LE: "L", signs.GE: "G", signs.EQ: "E"}


class _Table(NamedTuple):
    """A program with legal names, and with decimals for numbers. The objective is row 0."""

    columns: list[str]
    bounds: list[tuple[Rational | None, Rational | None]]
    labels: list[str]
    rows: list[Row]
    maximize: bool


def _not_decimal(value: Rational) -> int:
    """The factor of the denominator that keeps the number from being a decimal; 1 if it is one."""
    return int(gmpy2.remove(gmpy2.remove(value.denominator, 2)[0], 5)[0])


def _decimal(value: Rational) -> str:
    if "/" not in (text := number_text(value)):
        return text
    places = max(gmpy2.remove(value.denominator, prime)[1] for prime in (2, 5))
    return f"{value * 10**places}e-{places}"


def _in_decimals(row: Row) -> Row:
    """A multiple of the row that decimals can spell: `x/3 <= 1` becomes `x <= 3`."""
    factor = ONE * math.lcm(*map(_not_decimal, (row.bound, *(value for _, value in row.terms))))
    if factor > _LARGEST_FACTOR:
        factor /= 10 ** (len(str(factor)) - 1)
    return Row(tuple((column, value * factor) for column, value in row.terms), row.bound * factor, row.signs)


def _stated_rows(problem: Problem, kind: str) -> Iterator[tuple[str | None, Row]]:
    """Each with its constraint's name, and the way round that it was written."""
    system, orientation = problem.system, orientations(problem)
    rows = [system.atoms[clause[0]] if clause else Row((), -ONE, signs.LE) for clause in system.clauses]
    for clause, origin, row in zip(system.clauses, system.origins, rows, strict=True):
        if len(clause) > 1 or not isinstance(row, Row) or row.signs not in (signs.LE, signs.EQ):
            culprit = shorten(repr(problem.constraints[origin]), 80) if origin >= 0 else "a piecewise term"
            flaw = "needs a disjunction" if len(clause) > 1 else "is strict, or a disequation"
            raise InputError(f"{kind} holds only <=, = and >=, and {culprit} {flaw}; write .csp or .smt2")
    for clause, origin, row in zip(system.clauses, system.origins, cast(list[Row], rows), strict=True):
        if origin >= 0 and clause and orientation(origin).source(row).direction < 0:
            row = Row(negated(row.terms), -row.bound, signs.mirrored(row.signs))
        yield problem.constraints[origin].name if origin >= 0 else None, row


def _table(problem: Problem, kind: str, legal: Callable[[str], str]) -> _Table:
    variables, stated = problem.system.with_free_helpers().variables, list(_stated_rows(problem, kind))
    if problem.system.integers:
        raise InputError(f"{kind} is not written for a problem with integers")
    if problem.system.booleans or len(problem.objectives) > 1 or not variables:
        what = "several objectives" if len(problem.objectives) > 1 else "Booleans" if variables else "no variables"
        raise InputError(f"{kind} is not written for a problem with {what}; write .csp or .smt2")
    goal = problem.objectives[0] if problem.objectives else Objective(Linear({}), False)
    if (costs := Row.of(goal.expression, signs.ANY, problem.columns)) != _in_decimals(costs):
        raise InputError(f"{kind} holds only decimals, which `{shorten(repr(goal))}` lacks: scale it, or write .csp")
    bounds = []
    for column, (name, *ends) in enumerate(variable[:3] for variable in variables):
        for side, relation in enumerate((signs.GE, signs.LE)):
            if ends[side] is not None and _not_decimal(ends[side]) > 1:
                stated.append((f"{name}_{('lower', 'upper')[side]}", Row(((column, ONE),), ends[side], relation)))
                ends[side] = None
        bounds.append((ends[0], ends[1]))
    rows = [_in_decimals(row) for _, row in stated]
    for limit in (*(row.bound for row in rows), *(end for ends in bounds for end in ends)):
        if limit is not None and abs(limit) >= USUALLY_INFINITE:
            raise InputError(f"in {kind}, the limit {shorten(number_text(limit))} would count as infinite: rescale it")

    def short(name: str) -> str:
        return legal(name).encode()[:_LONGEST_NAME].decode(errors="ignore")

    # The users' own names come first, so that only the made-up ones change where they clash.
    wanted = {at: str(name) for at, (name, _) in enumerate(stated, 1) if name}
    wanted |= {at: f"c{at}" if at else "objective" for at in range(len(stated) + 1) if at not in wanted}
    labels = dict(zip(wanted, unique_names(list(map(short, wanted.values()))), strict=True))
    columns = unique_names(list(map(short, variable_names(variables))))
    return _Table(columns, bounds, [labels[at] for at in sorted(labels)], [costs, *rows], goal.maximize)


def _in_ascii(name: str) -> str:
    """Letters lose their accents, and others are written as their code points: `é` as `e`, and `α` as `u03b1`."""
    plain = (one for one in unicodedata.normalize("NFKD", name) if not unicodedata.combining(one))
    return "".join(one if one.isascii() or not one.isalnum() else f"u{ord(one):04x}" for one in plain)


def _lp_name(name: str) -> str:
    """A name that begins like a number or an exponent, as `2nd`, `inflow` or `eels` does, is misread by some solver."""
    name = re.sub(r"[^A-Za-z0-9_(),.]", "_", _in_ascii(name).replace("[", "(").replace("]", ")"))
    if not name or re.match(r"[\W\de]|inf|nan", name, re.IGNORECASE):
        return f"_{name}"
    return f"{name}_" if _LP_WORDS.fullmatch(name) else name


def lp_text(problem: Problem) -> str:
    """The objective lists every variable, since a reader takes their order from there."""
    columns, bounds, labels, (costs, *rows), maximize = _table(problem, "LP", _lp_name)

    def signed(value: Rational) -> str:
        return f"{'-' if value < 0 else '+'}\0{_decimal(abs(value))}"

    def line(label: str, terms: dict[int, Rational], last: str) -> str:
        """NUL holds the parts of a term together while the line is wrapped."""
        words = [f"{label}:", *(f"{signed(value)}\0{columns[column]}" for column, value in terms.items()), last]
        options = {
            "initial_indent": " ",
            "subsequent_indent": "  ",
            "break_long_words": False,
            "break_on_hyphens": False,
        }
        return textwrap.fill(" ".join(words), _LINE_WIDTH, **options).replace("\0", " ")  # type: ignore[arg-type]

    every_cost = dict.fromkeys(range(len(columns)), ZERO) | dict(costs.terms)
    lines = [
        "Maximize" if maximize else "Minimize",
        line(labels[0], every_cost, signed(-costs.bound) * bool(costs.bound)),
    ]
    lines.append("Subject To")
    for label, row in zip(labels[1:], rows, strict=True):
        lines.append(line(label, dict(row.terms) or {0: ZERO}, f"{signs.SYMBOL[row.signs]}\0{_decimal(row.bound)}"))
    lines.append("Bounds")
    for name, (lower, upper) in zip(columns, bounds, strict=True):
        low, high = "-inf" if lower is None else _decimal(lower), "+inf" if upper is None else _decimal(upper)
        lines.append(f" {name} free" if lower is None and upper is None else f" {low} <= {name} <= {high}")
    return "\n".join([*lines, "End\n"])


def _mps_name(name: str) -> str:
    name = "".join(one if one.isprintable() and not one.isspace() else "_" for one in name)
    return f"_{name}" if name[0] in "$*" or _MPS_WORDS.fullmatch(name.strip('"‘’')) else name


def mps_text(problem: Problem) -> str:
    """Every variable has an entry in the objective, and both its bounds, so that no reader's default applies."""
    columns, bounds, labels, rows, maximize = _table(problem, "MPS", _mps_name)
    entries: list[dict[str, Rational]] = [{labels[0]: ZERO} for _ in columns]
    for label, row in zip(labels, rows, strict=True):
        for column, value in row.terms:
            entries[column][label] = value
    sides, limits = (unique_names([*names, word])[-1] for names, word in ((labels, "RHS1"), (columns, "BOUND1")))
    lines = ["NAME          PROBLEM", *["OBJSENSE", "    MAX"] * maximize, "ROWS"]
    lines += [f" {_MPS_TYPES.get(row.signs, 'N')}  {label}" for label, row in zip(labels, rows, strict=True)]
    lines.append("COLUMNS")
    for name, by_label in zip(columns, entries, strict=True):
        lines += [f"    {name:8}  {label:8}  {_decimal(value)}" for label, value in by_label.items()]
    lines.append("RHS")
    lines += [
        f"    {sides:8}  {label:8}  {_decimal(row.bound)}" for label, row in zip(labels, rows, strict=True) if row.bound
    ]
    lines.append("BOUNDS")
    for name, (lower, upper) in zip(columns, bounds, strict=True):
        if lower is None:
            lines.append(f" {'FR' if upper is None else 'MI'} {limits:8}  {name}")
        for kind, end in (("LO", lower), ("UP", upper)):
            lines += [] if end is None else [f" {kind} {limits:8}  {name:8}  {_decimal(end)}"]
    return "\n".join([*lines, "ENDATA\n"])

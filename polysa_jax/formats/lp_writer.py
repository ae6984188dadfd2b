"""This module writes CPLEX LP, with every number exact."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator

from polysa_jax.formats.program_table import LONGEST_NAME, ProgramTable, decimal, program_table
from polysa_jax.formats.statements import Function, Graph, OrderedSet
from polysa_jax.model import signs
from polysa_jax.model.numbers import ZERO, Rational
from polysa_jax.model.problem import Problem

_LINE_WIDTH = 120
"""This width is well within the line length that readers of LP files accept."""
_KEYWORDS = re.compile(
    r"(max|min)(imi[sz]e|imum)?|st\.?|s\.t\.|subject|such|to|that|bounds?|free|end|gen(erals?|cons)?|g\.c\."
    r"|int(egers?)?|bin(ary|aries)?|semis?|sos[12]?|lazy|user|pwl(obj)?|scenario",
    re.IGNORECASE,
)


def _in_ascii(name: str) -> str:
    """Strip accents, and write other letters as code points, so that `é` becomes `e` and `α` becomes `u03b1`."""
    plain = (one for one in unicodedata.normalize("NFKD", name) if not unicodedata.combining(one))
    return "".join(one if one.isascii() or not one.isalnum() else f"u{ord(one):04x}" for one in plain)


def _name(name: str, has_statements: bool) -> str:
    """Make a name legal. Some solver misreads one that begins like a number or an exponent: `2nd`, `inflow`, `eels`."""
    name = re.sub(r"[^A-Za-z0-9_(),.]", "_", _in_ascii(name).replace("[", "(").replace("]", ")"))
    # Functions have punctuation, which a name may then hold only in an index that is too short to be cut off.
    if has_statements and not (re.fullmatch(r"([^(),]|\([^()]*\))*", name) and len(name) < LONGEST_NAME):
        name = re.sub("[(),]", "_", name)
    if not name or re.match(r"[\W\de]|inf|nan", name, re.IGNORECASE):
        return f"_{name}"
    return f"{name}_" if _KEYWORDS.fullmatch(name) else name


def _wrapped(phrases: Iterable[str]) -> str:
    """Join the phrases into lines, which break only between phrases."""
    text = " ".join(phrase.replace(" ", "\0") for phrase in phrases)
    lines = textwrap.wrap(text, _LINE_WIDTH, subsequent_indent=" ", break_long_words=False, break_on_hyphens=False)
    return "\n".join(f" {line}" for line in lines).replace("\0", " ")


def _signed(value: Rational) -> str:
    return f"{'-' if value < 0 else '+'} {decimal(abs(value))}"


def _points(graph: Graph) -> Iterator[str]:
    return (f"({decimal(x)}, {decimal(y)})" for x, y in zip(graph.xs, graph.ys, strict=True))


def _rows(table: ProgramTable) -> Iterator[str]:
    """Yield the objective and the rows. The objective lists every variable, since readers take the order from there."""
    columns, (costs, *rows) = table.columns, table.rows

    def terms(pairs: Iterable[tuple[int, Rational]]) -> Iterator[str]:
        return (f"{_signed(value)} {columns[column].name}" for column, value in pairs)

    every_cost = dict.fromkeys(range(len(columns)), ZERO) | dict(costs.terms)
    yield "Maximize" if table.maximize else "Minimize"
    yield _wrapped([f"{table.labels[0]}:", *terms(every_cost.items()), _signed(-costs.bound) * bool(costs.bound)])
    yield "Subject To"
    for at, row in enumerate(rows, 1):
        start = f"{table.labels[at]}:"
        if switch := table.indicators.get(at):
            start += f" {columns[switch.column].name} = {switch.value} ->"
        yield _wrapped([start, *terms(row.terms or [(0, ZERO)]), f"{signs.SYMBOL[row.signs]} {decimal(row.bound)}"])


def _general_constraint(label: str, statement: Function | Graph, names: dict[str, str]) -> list[str]:
    start = f"{label}: {names[statement.result]} ="
    if isinstance(statement, Graph):
        return [f"{start} PWL ( {names[statement.argument]} ) :", *_points(statement)]
    function = re.sub(" (.*)", r" ( \1 )", statement.function)
    *others, last = [*map(names.__getitem__, statement.operands), *map(decimal, statement.finite_constants)]
    return [f"{start} {function} (", *(f"{operand} ," for operand in others), f"{last} )"]


def _sections(table: ProgramTable) -> dict[str, list[list[str]]]:
    """Return the phrases of each entry of the sections that follow the bounds."""
    columns, names = table.columns, table.names
    lists = {
        "Binaries": [one.name for one in columns if one.is_binary],
        "Generals": [one.name for one in columns if one.integer and not one.is_binary],
        "Semi-continuous": [one.name for one in columns if one.semicontinuous],
    }
    sets, functions = [], []
    for label, statement in table.statements:
        if isinstance(statement, OrderedSet):
            members = (f"{names[name]}:{rank}" for rank, name in enumerate(statement.columns, 1))
            sets.append([f"{label}: S{statement.width} ::", *members])
        elif isinstance(statement, Function | Graph):
            functions.append(_general_constraint(label, statement, names))
    return {
        **{header: [listed] for header, listed in lists.items() if listed},
        "SOS": sets,
        "PWLObj": [[f"{names[graph.argument]}:", *_points(graph)] for graph in table.tables],
        "General Constraints": functions,
    }


def unparse(problem: Problem) -> str:
    table = program_table(problem, "LP", _name)
    lines = [*_rows(table), "Bounds"]
    for name, lower, upper, *_ in table.columns:
        low, high = "-inf" if lower is None else decimal(lower), "+inf" if upper is None else decimal(upper)
        lines.append(f" {name} free" if lower is None and upper is None else f" {low} <= {name} <= {high}")
    for header, entries in _sections(table).items():
        lines += [header, *map(_wrapped, entries)] if entries else []
    return "\n".join([*lines, "End\n"])

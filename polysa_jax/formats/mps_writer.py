"""This module writes free MPS, with every number exact."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

from polysa_jax.formats.program_table import Column, ProgramTable, decimal, program_table
from polysa_jax.formats.statements import FUNCTIONS, NON_LINEAR, Function, Graph, OrderedSet
from polysa_jax.formats.text import unique_names
from polysa_jax.model import signs
from polysa_jax.model.numbers import ZERO, Rational
from polysa_jax.model.problem import Problem

_KEYWORDS = re.compile(
    r"name|obj(sen[sc]e|sen|name)|rows|columns|rhs|ranges|bounds|endata|lazycons"
    r"|[qc]section|qc?matrix|quadobj|'?marker'?",
    re.IGNORECASE,
)
_TYPES = {signs.LE: "L", signs.GE: "G", signs.EQ: "E"}


def _name(name: str, has_statements: bool) -> str:
    name = "".join(one if one.isprintable() and not one.isspace() else "_" for one in name)
    is_type = has_statements and name in ("S1", "S2", *FUNCTIONS, *NON_LINEAR)  # SCIP would start a new set there
    return f"_{name}" if is_type or name[0] in "$*" or _KEYWORDS.fullmatch(name.strip('"‘’')) else name


def _entry(*fields: str, kind: str = "") -> str:
    return f" {kind:2} " + "  ".join(f"{field:8}" for field in fields).rstrip()


def _columns(table: ProgramTable) -> Iterator[str]:
    """Yield the lines of the COLUMNS section.

    A semi-integer column has no markers, since HiGHS would take it for a semi-continuous one. Its SI bound marks it.
    """
    entries: list[dict[str, Rational]] = [{table.labels[0]: ZERO} for _ in table.columns]
    for label, row in zip(table.labels, table.rows, strict=True):
        for column, value in row.terms:
            entries[column][label] = value
    pairs = zip(table.columns, entries, strict=True)
    for is_marked, run in itertools.groupby(pairs, lambda pair: pair[0].integer and not pair[0].semicontinuous):
        yield from [_entry("MARKER", "'MARKER'", "'INTORG'")] * is_marked
        for one, by_label in run:
            yield from (_entry(one.name, label, decimal(value)) for label, value in by_label.items())
        yield from [_entry("MARKER", "'MARKER'", "'INTEND'")] * is_marked


def _bounds(column: Column) -> Iterator[tuple[str, ...]]:
    """Yield the type of each of the column's bounds, with its number if it has one."""
    _, lower, upper, integer, semicontinuous = column
    if column.is_binary and (lower, upper) == (0, 1):
        yield ("BV",)
        return
    yield ("LO", decimal(lower)) if lower is not None else ("FR",) if upper is None else ("MI",)
    if semicontinuous:
        yield "SI" if integer else "SC", "1e30" if upper is None else decimal(upper)
    elif upper is not None:
        yield "UP", decimal(upper)
    elif integer and lower is not None:
        yield ("PL",)


def _general_constraint(label: str, statement: Function | Graph, names: dict[str, str]) -> Iterator[str]:
    if isinstance(statement, Graph):
        yield f" PWL {label}"
        yield _entry(*map(names.__getitem__, statement.columns))
        yield from (_entry(decimal(x), decimal(y)) for x, y in zip(statement.xs, statement.ys, strict=True))
        return
    yield f" {statement.function} {label}"
    yield from (_entry(names[name]) for name in statement.columns)
    for text in map(decimal, statement.finite_constants):
        while text in names.values():  # a column may have the name of a number
            text = re.sub("^-?", r"\g<0>0", text)
        yield _entry(text)


def _sections(table: ProgramTable) -> dict[str, list[str]]:
    """Return the lines of the sections that follow the bounds."""
    names, sets, functions = table.names, [], []
    for label, statement in table.statements:
        if isinstance(statement, OrderedSet):
            sets.append(f" S{statement.width} {label}")
            sets += [_entry(names[name], str(rank)) for rank, name in enumerate(statement.columns, 1)]
        elif isinstance(statement, Function | Graph):
            functions += list(_general_constraint(label, statement, names))
    return {
        "SOS": sets,
        "INDICATORS": [
            _entry(table.labels[at], table.columns[column].name, str(value), kind="IF")
            for at, (column, value) in table.indicators.items()
        ],
        "PWLOBJ": [
            _entry(names[graph.argument], decimal(x), decimal(y))
            for graph in table.tables
            for x, y in zip(graph.xs, graph.ys, strict=True)
        ],
        "GENCONS": functions,
    }


def unparse(problem: Problem) -> str:
    """Write a problem as MPS text. Every variable has a cost and both bounds, so that no reader's default applies."""
    table = program_table(problem, "MPS", _name)
    rows = list(zip(table.labels, table.rows, strict=True))
    sides = unique_names([*table.labels, "RHS1"])[-1]
    limits = unique_names([*(one.name for one in table.columns), "BOUND1"])[-1]
    lines = ["NAME          PROBLEM", *["OBJSENSE", "    MAX"] * table.maximize, "ROWS"]
    lines += [_entry(label, kind=_TYPES.get(row.signs, "N")) for label, row in rows]
    lines += ["COLUMNS", *_columns(table), "RHS"]
    lines += [_entry(sides, label, decimal(row.bound)) for label, row in rows if row.bound]
    lines.append("BOUNDS")
    lines += [_entry(limits, one.name, *number, kind=kind) for one in table.columns for kind, *number in _bounds(one)]
    for header, entries in _sections(table).items():
        lines += [header, *entries] if entries else []
    return "\n".join([*lines, "ENDATA\n"])

"""This module reads what CPLEX and Gurobi add to MPS: sets, indicators, piecewise costs and general constraints."""

from __future__ import annotations

import re
from collections.abc import Mapping

from polysa_jax.formats.program import Program, ProgramRow
from polysa_jax.formats.statements import (
    FUNCTIONS,
    NON_LINEAR,
    Function,
    Graph,
    Indicator,
    OrderedSet,
    function_refusal,
)
from polysa_jax.formats.text import MINUS_SIGNS
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten

SECTIONS = ("SOS", "INDICATORS", "PWLOBJ", "GENCONS")
_INDICATORS = {"IF": (True, False), "OI": (False, True), "FF": (True, True)}
"""The kinds mean if, only if, and both. Each says whether the value implies the row, and whether the row implies it."""
_NUMERIC = re.compile(rf"[-+{MINUS_SIGNS}]?(\.?[0-9]|inf(inity)?$)", re.IGNORECASE)


def _unexpected(wanted: str, fields: list[str]) -> InputError:
    return InputError(f"expected {wanted}, not {shorten(' '.join(fields))!r}")


class Statements:
    """`Statements` reads these sections. A set or a general constraint has a line for its type, and one per entry."""

    def __init__(self, program: Program, rows: Mapping[str, tuple[int, ProgramRow]]) -> None:
        self.program, self.rows, self.number = program, rows, program.footprint.number
        self.current: OrderedSet | Function | Graph | None = None
        self.indent = self.line = 0
        """`indent` is that of the current statement's first line, and `line` numbers the line that is being read."""
        self.is_weighted: bool | None = None

    def close(self) -> None:
        self.current = None

    def is_entry(self, section: str, word: str) -> bool:
        """Say whether a line that starts so belongs to the section, even if it looks like a header."""
        is_type = word.upper() in (("S1", "S2") if section == "SOS" else FUNCTIONS if section == "GENCONS" else ())
        return is_type or word in self.program.bounds or ":" in word or bool(_NUMERIC.match(word))

    def read(self, section: str, fields: list[str], text: str, line: int) -> None:
        self.line, indent = line, len(text.expandtabs()) - len(text.expandtabs().lstrip())
        self.program.footprint.add(coefficients=1)
        if section == "INDICATORS":
            self.indicator(fields)
        elif section == "PWLOBJ":
            self.cost_point(fields)
        elif self.starts_statement(section, fields, indent):
            self.current = self.ordered_set(fields) if section == "SOS" else self.function(fields)
            self.indent, self.is_weighted = indent, None
            self.program.footprint.add(comparisons=1)
            self.program.statements.append(self.current)
        elif isinstance(self.current, OrderedSet):
            self.member(self.current, fields)
        elif isinstance(self.current, Graph):
            self.graph_entry(self.current, fields)
        elif self.current is not None:
            self.operand(self.current, fields)

    def starts_statement(self, section: str, fields: list[str], indent: int) -> bool:
        """Say whether the line starts a statement. A column that is named like a type must be indented further."""
        word = fields[0].upper()
        is_type = re.fullmatch("S[0-9]+", word) if section == "SOS" else word in (*FUNCTIONS, *NON_LINEAR)
        if self.current is None or not is_type or fields[0] not in self.program.bounds:
            return self.current is None or bool(is_type)
        if indent > self.indent:
            return False
        others = (field for field in fields[1:] if field not in self.program.bounds and not _NUMERIC.match(field))
        if not any(others):
            raise InputError(f"{fields[0]} could be a type or the column: indent the entries further than the types")
        return True

    def column(self, name: str) -> str:
        if name not in self.program.bounds and name not in self.program.integers:
            raise InputError(f"unknown column {shorten(name)!r}")
        return self.program.column(name)

    def indicator(self, fields: list[str]) -> None:
        if len(fields) != 4 or fields[0].upper() not in _INDICATORS or (value := self.number(fields[3])) not in (0, 1):
            raise _unexpected("IF, a row, a column and 0 or 1", fields)
        if fields[1] not in self.rows:
            raise InputError(f"unknown row {shorten(fields[1])!r}")
        relation, row = self.rows[fields[1]]
        if relation == signs.ANY or row.indicator is not None:
            raise InputError(f"row {shorten(fields[1])} {'has two indicators' if row.indicator else 'is of type N'}")
        row.indicator = Indicator(self.column(fields[2]), int(value), self.line, *_INDICATORS[fields[0].upper()])

    def cost_point(self, fields: list[str]) -> None:
        if len(fields) != 3:
            raise _unexpected("a column and the two numbers of a point", fields)
        if (column := self.column(fields[0])) not in self.program.tables:
            self.program.tables[column] = Graph(None, self.line, column)
        self.program.tables[column].add(self.number(fields[1]), self.number(fields[2]), self.program.footprint)

    def ordered_set(self, fields: list[str]) -> OrderedSet:
        """Start a set from its first line. The word SOS may precede the name, and a branching priority follow it."""
        names = fields[2:] if len(fields) > 2 and fields[1].upper() == "SOS" else fields[1:]
        if len(names) > 2:
            raise _unexpected("S1 or S2 and the name of a set", fields)
        return OrderedSet.of_type(names[0] if names else None, self.line, fields[0])

    def member(self, members: OrderedSet, fields: list[str]) -> None:
        """Add a member to the set. Some tools repeat the set's name, and some join column and weight with a colon."""
        if len(fields) == 3 and fields[0] == members.name:
            fields = fields[1:]
        if len(fields) == 1 and ":" in fields[0] and fields[0] not in self.program.bounds:
            fields = fields[0].rsplit(":", 1)
        if len(fields) > 2:
            raise _unexpected("a column and its weight", fields)
        if self.is_weighted == (len(fields) == 1):
            raise InputError("in an SOS, either all members have a weight or none has")
        self.is_weighted = len(fields) == 2
        members.add(self.column(fields[0]), self.number(fields[1]) if self.is_weighted else None)

    def function(self, fields: list[str]) -> Function | Graph:
        kind, *names = fields
        if (kind := kind.upper()) == "NORM" and names:
            kind = f"NORM {names.pop(0).upper().removesuffix('.0')}"
        if kind not in (*FUNCTIONS, "NORM 1", "NORM INF") or kind == "NORM":
            raise function_refusal(kind)
        if len(names) > 1:
            raise _unexpected("a function and the name of its constraint", fields)
        name = names[0] if names else None
        return Graph(name, self.line) if kind == "PWL" else Function(name, self.line, kind)

    def graph_entry(self, graph: Graph, fields: list[str]) -> None:
        if len(fields) != 2:
            raise _unexpected("the two numbers of a point" if graph.argument else "the two columns of PWL", fields)
        if graph.argument:
            graph.add(self.number(fields[0]), self.number(fields[1]), self.program.footprint)
        else:
            graph.argument, graph.result = map(self.column, fields)

    def operand(self, function: Function, fields: list[str]) -> None:
        if len(fields) != 1:
            raise _unexpected(f"one operand of {function.function}, or a known function", fields)
        if not function.result:
            function.result = self.column(fields[0])
        elif fields[0] not in self.program.bounds and _NUMERIC.match(fields[0]):
            function.set_constant(self.program.limit_from(fields[0]))
        else:
            function.operands.append(self.column(fields[0]))

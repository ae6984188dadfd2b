"""MPS, in free or fixed columns."""

from __future__ import annotations

import math
from collections.abc import Callable

from polysa_jax.formats.program import Program, ProgramRow, integer_refusal, limit_from
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.numbers import ZERO, Rational, parse_number
from polysa_jax.model.problem import Problem

_RELATIONS = {"L": signs.LE, "G": signs.GE, "E": signs.EQ, "N": signs.ANY}
_BOUNDS = {"UP": signs.LE, "LO": signs.GE, "FX": signs.EQ}
_SECTIONS = ("NAME", "OBJSENSE", "OBJSENCE", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA")
_REFUSED = ("SOS", "SETS", "QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "INDICATORS", "GENCONS", "PWLOBJ")
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))


def _fixed_fields(line: str) -> list[str]:
    ends = (0, *(end for _, end in _FIXED_FIELDS))
    if any(line[end:start].strip() for end, (start, _) in zip(ends, _FIXED_FIELDS, strict=False)):
        raise InputError("the fields are not in their columns")
    return [text for start, end in _FIXED_FIELDS if (text := line[start:end].strip())]


class _Reader:
    def __init__(self) -> None:
        self.program = Program()
        self.rows: dict[str, tuple[int, ProgramRow]] = {}
        self.values: dict[str, dict[str, Rational | float]] = {"RHS": {}, "RANGES": {}}
        self.set_names: dict[str, str] = {}
        self.lower_given: set[str] = set()
        self.objective_name: str | None = None
        self.section, self.column, self.line = "", "", 0

    def read(self, lines: list[str], split: Callable[[str], list[str]]) -> Problem:
        for self.line, text in enumerate(lines, 1):
            words = text.split()
            if not words or text[0] == "*" or (words[0][0] == "*" and words[0].strip("*") == ""):
                continue
            try:
                if not self.header(words, text[0].isspace()):
                    self.data(words if self.section.startswith("OBJ") else split(text))
                if self.section == "ENDATA":
                    return self.finish()
            except InputError as error:
                raise InputError(error.cause, self.line) from None
        raise InputError("ENDATA is missing: the file may be cut short", self.line)

    def header(self, words: list[str], indented: bool) -> bool:
        keyword, in_data = words[0].upper(), self.section in ("COLUMNS", "RHS", "RANGES")
        if keyword in _REFUSED and (len(words) == 1 or (len(words) == 2 and not indented)):
            raise InputError(f"the {keyword} section is not supported: only linear programs over the reals are")
        if keyword not in _SECTIONS or (len(words) > 1 and in_data and (indented or len(words) > 2)):
            return False
        self.section = keyword
        if keyword.startswith("OBJ") and len(words) > 1:
            self.data(words[1:])
        return True

    def data(self, fields: list[str]) -> None:
        for at, field in enumerate(fields[2:], 2):
            if field[0] == "$" and field not in self.rows and field not in self.program.bounds:  # a trailing comment
                fields = fields[:at]
                break
        if self.section == "OBJNAME":
            self.objective_name = " ".join(fields)
        elif self.section.startswith("OBJ"):
            if fields[0].upper() not in ("MAX", "MAXIMIZE", "MAXIMISE", "MIN", "MINIMIZE", "MINIMISE"):
                raise InputError(f"OBJSENSE must be MAX or MIN, not {shorten(fields[0])!r}")
            self.program.maximize = fields[0].upper().startswith("MAX")
        elif self.section == "ROWS":
            self.declare(fields)
        elif self.section == "COLUMNS":
            self.entries(fields)
        elif self.section == "BOUNDS":
            self.bound(fields)
        elif self.section in self.values:
            self.row_values(fields)
        else:
            raise InputError(f"expected an MPS section such as NAME or ROWS, not {shorten(' '.join(fields))!r}")

    def declare(self, fields: list[str]) -> None:
        if len(fields) != 2 or fields[0].upper() not in _RELATIONS:
            raise InputError(f"a row is a type (N, L, G or E) and a name, not {shorten(' '.join(fields))!r}")
        if fields[1] in self.rows:
            raise InputError(f"row {shorten(fields[1])} is declared twice")
        self.rows[fields[1]] = _RELATIONS[fields[0].upper()], ProgramRow(fields[1], self.line)

    def pairs(self, fields: list[str]) -> list[tuple[str, str]]:
        if not fields or len(fields) % 2:
            raise InputError(
                f"expected pairs of a row and a number in {self.section}, not {shorten(' '.join(fields))!r}"
            )
        for name in fields[::2]:
            if name not in self.rows:
                raise InputError(f"unknown row {shorten(name)!r}")
        return list(zip(fields[::2], fields[1::2], strict=True))

    def entries(self, fields: list[str]) -> None:
        if len(fields) > 2 and fields[-2].upper().strip("'\"‘’") == "MARKER" and fields[-2] not in self.rows:
            raise integer_refusal(f"MARKER {fields[-1]}")
        if len(fields) % 2 == 0 and fields[0] in self.rows and self.column:  # a blank name repeats the last
            fields = [self.column, *fields]
        column = self.column = fields[0]
        self.program.column(column)
        for name, number in self.pairs(fields[1:]):
            if column in self.rows[name][1].terms:
                raise InputError(f"column {shorten(column)} has two entries in row {shorten(name)}")
            self.rows[name][1].terms[column] = parse_number(number)

    def in_first_set(self, name: str) -> bool:
        """A file may offer several sets of right-hand sides, ranges or bounds; the first one counts."""
        return not name or self.set_names.setdefault(self.section, name) == name

    def row_values(self, fields: list[str]) -> None:
        named = len(fields) % 2
        for name, number in self.pairs(fields[named:]):
            value = parse_number(number) if self.rows[name][0] == signs.ANY else limit_from(number)
            if self.in_first_set(fields[0] if named else ""):
                if name in self.values[self.section]:
                    raise InputError(f"row {shorten(name)} has two entries in {self.section}")
                self.values[self.section][name] = value

    def bound(self, fields: list[str]) -> None:
        kind, *rest = fields
        kind = kind.upper()
        if kind in ("BV", "LI", "UI", "SC", "SI"):
            raise integer_refusal(f"bound type {kind}")
        if kind not in (*_BOUNDS, "FR", "MI", "PL"):
            raise InputError(f"unknown bound type {shorten(kind)!r}")
        needless = len(rest) == 3 or (
            len(rest) == 2 and rest[1] not in self.program.bounds and rest[0] in self.program.bounds
        )
        number = rest.pop() if rest and (kind in _BOUNDS or needless) else ""
        if len(rest) not in (1, 2):
            raise InputError(f"expected a type, a set, a column and a number, not {shorten(' '.join(fields))!r}")
        if (column := rest[-1]) not in self.program.bounds:
            raise InputError(f"unknown column {shorten(column)!r}")
        if not self.in_first_set(rest[0] if len(rest) == 2 else ""):
            return
        if kind in _BOUNDS:
            self.program.bound(column, _BOUNDS[kind], limit_from(number))
        # A negative upper bound, with no lower bound given, frees the variable below.
        if kind in ("FR", "MI") or (kind == "UP" and limit_from(number) < 0 and column not in self.lower_given):
            self.program.bound(column, signs.GE, -math.inf)
        if kind in ("FR", "PL"):
            self.program.bound(column, signs.LE, math.inf)
        if kind in ("LO", "FX"):
            self.lower_given.add(column)

    def finish(self) -> Problem:
        program = self.program
        for name, (relation, row) in self.rows.items():
            limit: Rational = self.values["RHS"].get(name, ZERO)
            width = self.values["RANGES"].get(name)
            if relation == signs.ANY:
                if program.objective is None and self.objective_name in (None, name):
                    program.objective, row.constant = row, -limit
                continue
            row.limits = [(relation, limit)]
            if width is not None and not isinstance(limit, float):
                upward = relation == signs.GE or (relation == signs.EQ and width > 0)
                far = abs(width) if upward else -abs(width)
                near_side, far_side = (signs.GE, signs.LE) if upward else (signs.LE, signs.GE)
                row.limits = [(near_side, limit), (far_side, far if isinstance(far, float) else limit + far)]
            program.rows.append(row)
        if self.objective_name is not None and program.objective is None:
            raise InputError(f"OBJNAME {shorten(self.objective_name)!r} is not a row of type N")
        return program.problem()


def parse(text: str) -> Problem:
    """Only names with spaces need fixed columns, and they never pass as free format."""
    lines = text.split("\n")
    try:
        return _Reader().read(lines, str.split)
    except InputError as free:
        try:
            return _Reader().read(lines, lambda line: _fixed_fields(line) or [line])
        except InputError as fixed:
            raise fixed if (fixed.line or 0) > (free.line or 0) else free from None

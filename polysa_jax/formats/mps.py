"""This module reads MPS, in free or fixed columns."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator

from polysa_jax.formats.footprint import Footprint, TooLarge
from polysa_jax.formats.mps_statements import SECTIONS, Statements
from polysa_jax.formats.program import (
    NO_LIMIT,
    USUALLY_INFINITE,
    Program,
    ProgramObjective,
    ProgramRow,
    section_refusal,
    user_cuts_refusal,
)
from polysa_jax.formats.statements import OrderedSet
from polysa_jax.formats.text import located, numbered_lines, refuse_colour_codes
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.numbers import ZERO, Rational
from polysa_jax.model.problem import Problem

_RELATIONS = {"L": signs.LE, "G": signs.GE, "E": signs.EQ, "N": signs.ANY}
_BOUNDS = {"UP": signs.LE, "LO": signs.GE, "FX": signs.EQ}
_SENSE_SECTIONS = ("OBJSENSE", "OBJSENCE", "OBJSEN")
_SECTIONS = (
    *("NAME", *_SENSE_SECTIONS, "OBJNAME", "ROWS", "LAZYCONS", "COLUMNS", "RHS", "RANGES", "BOUNDS"),
    *(*SECTIONS, "ENDATA"),
)
_REFUSED = (
    *("SETS", "QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "PWL", "PWLCON", "PWLNAM"),
    *("SCENARIOS", "REFROW", "DELAYEDROWS", "MODELCUTS", "USERCUTS"),
)
_PULP_SENSE = re.compile(r"\s*\*\s*SENSE\s*:\s*(\w+)\s*$", re.IGNORECASE)
_QUOTES = "'\"‘’"
_INTEGER_BOUNDS = ("LI", "UI", "BV", "SI")
_SEMI_BOUNDS = ("SC", "SI")
_PLAIN_BOUNDS = {"LI": "LO", "UI": "UP", "SC": "UP", "SI": "UP"}
"""Each of these types limits the variable's range as this plain type does."""
_MAX_LINE = 1 << 20
"""A real line has a few fields, so a longer one is refused before it is split."""
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))


def _fixed_fields(line: str) -> list[str]:
    ends = (0, *(end for _, end in _FIXED_FIELDS))
    if any(line[end:start].strip() for end, (start, _) in zip(ends, _FIXED_FIELDS, strict=False)):
        raise InputError("the fields are not in their columns")
    return [text for start, end in _FIXED_FIELDS if (text := line[start:end].strip())]


class _MpsReader:
    def __init__(self, text: str, relax: bool) -> None:
        self.text, self.program = text, Program(Footprint(text), relax)
        self.in_integers = False
        self.marked_set: OrderedSet | None = None
        self.unbounded_integers: set[str] = set()
        """These columns stand between integer markers and have no bound of their own, so they are binary."""
        self.upper_kinds: dict[str, bool] = {}
        """This says of each column with an upper bound whether that bound is a semi-continuous one."""
        self.footprint = self.program.footprint
        self.rows: dict[str, tuple[int, ProgramRow]] = {}
        self.statements = Statements(self.program, self.rows)
        self.values: dict[str, dict[str, tuple[int, Rational | float]]] = {"RHS": {}, "RANGES": {}}
        """Each of these sections maps a row's name to the line and the number."""
        self.set_names: dict[str, str] = {}
        self.lower_given: set[str] = set()
        self.objective_name: str | None = None
        self.sense_source: str | None = None
        self.section, self.column, self.line = "", "", 0

    def read(self, split: Callable[[str], list[str]]) -> Problem:
        lines, text = numbered_lines(self.text), self.text
        self.footprint.expect(coefficients=text.count("\n ") - text.count("\n *"))
        try:
            for self.line, line in lines:
                if self.is_comment(line):
                    continue
                refuse_colour_codes(line, self.line)
                words = line.split()
                if self.header(words, line[0].isspace()):
                    self.statements.close()
                elif self.section in SECTIONS:
                    self.statements.read(self.section, self.uncommented(split(line)), line, self.line)
                else:
                    self.data(self.uncommented(words if self.section.startswith("OBJ") else split(line)))
                if self.section == "ENDATA":
                    self.require_nothing_more(lines)
                    return self.finish()
        except InputError as error:
            error.line = error.line or self.line
            raise
        raise InputError("ENDATA is missing: the file may be cut short", self.line)

    def is_comment(self, line: str) -> bool:
        start = line.lstrip()[:1]
        if start == "*" and (match := _PULP_SENSE.match(line)):
            self.sense("*SENSE", match[1])
            return True
        if not start or line[0] == "*" or (start == "*" and not line.split(None, 1)[0].strip("*")):
            return True
        if len(line) > _MAX_LINE:
            raise InputError(f"a line is past the limit of {_MAX_LINE:,} characters")
        return False

    def require_nothing_more(self, lines: Iterator[tuple[int, str]]) -> None:
        """Raise InputError for a section after `ENDATA`, as some quadratic programs have, since it would be lost.

        Notes may stand there.
        """
        for number, line in lines:
            words = line.upper().split(None, 2)
            if 0 < len(words) < 3 and words[0] in (*_SECTIONS, *_REFUSED) and words[0] not in ("NAME", "ENDATA"):
                raise InputError(f"the {words[0]} section comes after ENDATA, and is not supported there", number)

    def sense(self, source: str, word: str) -> None:
        if word.upper() not in ("MAX", "MAXIMIZE", "MAXIMISE", "MIN", "MINIMIZE", "MINIMISE"):
            raise InputError(f"{source} must be MAX or MIN, not {shorten(word)!r}")
        maximize = word.upper().startswith("MAX")
        if self.sense_source is not None and maximize != self.program.maximize:
            raise InputError(f"{source} {word} contradicts the earlier {self.sense_source}")
        self.program.maximize, self.sense_source = maximize, f"{source} {word}"

    def header(self, words: list[str], indented: bool) -> bool:
        keyword, in_data = words[0].upper(), self.section in ("COLUMNS", "RHS", "RANGES")
        may_be_entry = self.section in SECTIONS and (indented or keyword not in (*_SECTIONS, *_REFUSED))
        if may_be_entry and self.statements.is_entry(self.section, words[0]):
            return False
        is_unknown = (
            len(words) == 1
            and keyword not in _SECTIONS
            and not indented
            and bool(self.rows)
            and not self.section.startswith("OBJ")
        )
        if is_unknown or (keyword in _REFUSED and (len(words) == 1 or (len(words) == 2 and not indented))):
            raise user_cuts_refusal(keyword) if keyword == "USERCUTS" else section_refusal(keyword)
        if keyword not in _SECTIONS or (len(words) > 1 and in_data and (indented or len(words) > 2)):
            return False
        self.section = keyword
        if keyword.startswith("OBJ") and len(words) > 1:
            self.data(self.uncommented(words[1:]))
        return True

    def uncommented(self, fields: list[str]) -> list[str]:
        for at, field in enumerate(fields[2:], 2):
            if field[0] == "$" and field not in self.rows and field not in self.program.bounds:
                return fields[:at]
        return fields

    def data(self, fields: list[str]) -> None:
        if self.section == "OBJNAME":
            self.objective_name = " ".join(fields)
        elif self.section in _SENSE_SECTIONS:
            self.sense("OBJSENSE", fields[0])
        elif self.section in ("ROWS", "LAZYCONS"):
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
        """Declare a row. One of several objectives also has a priority, a weight, and two tolerances."""
        kind = fields[0].upper()
        if kind not in _RELATIONS or len(fields) not in ((2, 6) if kind == "N" else (2,)):
            raise InputError(f"a row is a type (N, L, G or E) and a name, not {shorten(' '.join(fields))!r}")
        if fields[1] in self.rows:
            raise InputError(f"row {shorten(fields[1])} is declared twice")
        self.footprint.add(comparisons=1)
        self.rows[fields[1]] = _RELATIONS[kind], (row := ProgramRow(fields[1], self.line))
        if len(fields) > 2:
            self.program.objectives.append(ProgramObjective(row, *map(self.footprint.number, fields[2:])))

    def pairs(self, fields: list[str]) -> list[tuple[str, str]]:
        if not fields or len(fields) % 2:
            raise InputError(
                f"expected pairs of a row and a number in {self.section}, not {shorten(' '.join(fields))!r}"
            )
        for name in fields[::2]:
            if name not in self.rows:
                raise InputError(f"unknown row {shorten(name)!r}")
        return list(zip(fields[::2], fields[1::2], strict=True))

    def marker(self, fields: list[str]) -> None:
        """Read a marker that starts or ends integers or a set. A set's first marker may start with its type."""
        kind, names = fields[-1].upper().strip(_QUOTES), fields[:-2]
        if kind in ("INTORG", "INTEND"):
            self.in_integers = kind == "INTORG"
        elif kind == "SOSORG" and self.marked_set is None:
            self.marked_set = OrderedSet.of_type(names[-1], self.line, names[0] if len(names) > 1 else "S1")
        elif kind == "SOSEND" and self.marked_set is not None:
            self.program.statements.append(self.marked_set)
            self.marked_set = None
        else:
            raise InputError(f"expected INTORG, INTEND or a pair of SOSORG and SOSEND, not {shorten(fields[-1])}")

    def entries(self, fields: list[str]) -> None:
        if len(fields) > 2 and fields[-2].upper().strip(_QUOTES) == "MARKER" and fields[-2] not in self.rows:
            self.marker(fields)
            return
        if len(fields) % 2 == 0 and fields[0] in self.rows and self.column:  # a blank name repeats the last
            fields = [self.column, *fields]
        column = self.column = self.program.column(fields[0])
        if self.in_integers:
            self.program.make_integer(column)
            self.unbounded_integers.add(column)
        if self.marked_set is not None and column not in self.marked_set.weights:
            self.marked_set.add(column)
        for name, number in self.pairs(fields[1:]):
            if column in self.rows[name][1].terms:
                raise InputError(f"column {shorten(column)} has two entries in row {shorten(name)}")
            self.rows[name][1].terms[column] = self.footprint.number(number)
        self.footprint.add(coefficients=len(fields) // 2)

    def in_first_set(self, name: str) -> bool:
        """Say whether this is the file's first set of right-hand sides, ranges or bounds, which alone counts."""
        return not name or self.set_names.setdefault(self.section, name) == name

    def row_values(self, fields: list[str]) -> None:
        named = len(fields) % 2
        for name, number in self.pairs(fields[named:]):
            is_constant = self.rows[name][0] == signs.ANY
            value = self.footprint.number(number) if is_constant else self.program.limit_from(number)
            if self.in_first_set(fields[0] if named else ""):
                if name in self.values[self.section]:
                    raise InputError(f"row {shorten(name)} has two entries in {self.section}")
                self.values[self.section][name] = self.line, value

    def bound(self, fields: list[str]) -> None:
        written, *rest = fields
        written, program = written.upper(), self.program
        if (kind := _PLAIN_BOUNDS.get(written, written)) not in (*_BOUNDS, "FR", "MI", "PL", "BV"):
            raise InputError(f"unknown bound type {shorten(kind)!r}")
        needless = len(rest) == 3 or (
            len(rest) == 2
            and rest[1] not in program.bounds
            and rest[0] in program.bounds
            and rest[0] != self.set_names.get("BOUNDS")
        )
        limit = program.limit_from(rest.pop()) if rest and (kind in _BOUNDS or needless) else ZERO
        if len(rest) not in (1, 2):
            raise InputError(f"expected a type, a set, a column and a number, not {shorten(' '.join(fields))!r}")
        # A column in no row may first appear here. Without the name of a set, a missing field is more likely.
        if (column := rest[-1]) not in program.bounds and len(rest) == 1:
            raise InputError(f"unknown column {shorten(column)!r}")
        if not self.in_first_set(rest[0] if len(rest) == 2 else ""):
            return
        self.unbounded_integers.discard(column)
        if written in _INTEGER_BOUNDS:
            program.make_integer(column, kind == "BV")
        if kind in ("UP", "FX", "FR", "PL"):
            self.upper_bound(column, written in _SEMI_BOUNDS, None if kind in ("FR", "PL") else limit)
        if kind in _BOUNDS:
            program.bound(column, _BOUNDS[kind], limit)
        # A negative upper bound, with no lower bound given, frees the variable below.
        if kind in ("FR", "MI") or (kind == "UP" and limit < 0 and column not in self.lower_given):
            program.bound(column, signs.GE, -math.inf)
        if kind in ("FR", "PL"):
            program.bound(column, signs.LE, math.inf)
        if kind in ("LO", "FX"):
            self.lower_given.add(column)

    def upper_bound(self, column: str, is_semi: bool, limit: Rational | float | None) -> None:
        """Note an upper bound's kind. Refuse two bounds on a semi-continuous variable, since solvers differ there."""
        earlier = self.program.bounds[self.program.column(column)][1]
        upper = None if limit is None or limit >= USUALLY_INFINITE else limit
        if self.upper_kinds.setdefault(column, is_semi) != is_semi and earlier != upper:
            raise InputError(f"the semi-continuous {shorten(column)} has two upper bounds: keep only that of SC")
        if is_semi:
            self.program.semicontinuous.setdefault(column, self.line)

    def limits(self, name: str, relation: int, row: ProgramRow) -> None:
        line, limit = self.values["RHS"].get(name, (row.line, ZERO))
        _, width = self.values["RANGES"].get(name, (0, None))
        with located(line):
            if width is None or isinstance(limit, float):
                row.limit(relation, limit)
                return
            upward = relation == signs.GE or (relation == signs.EQ and width > 0)
            row.limit(signs.GE if upward else signs.LE, limit)
            if row.limits == [NO_LIMIT]:
                raise InputError(f"row {shorten(name)} has a range, but no finite right-hand side to measure it from")
            if abs(width) < USUALLY_INFINITE:
                row.limit(signs.LE if upward else signs.GE, limit + abs(width) if upward else limit - abs(width))
            elif not isinstance(width, float):
                row.limits.append(NO_LIMIT)

    def finish(self) -> Problem:
        program = self.program
        if self.marked_set is not None:
            raise InputError("this SOSORG marker has no SOSEND", self.marked_set.line)
        for column, line in program.semicontinuous.items():
            lower, upper = program.bounds[column]
            if upper == 0 and lower is not None and lower >= 0:
                cause = f"the SC bound 0 fixes {shorten(column)} for some solvers, and is no limit for others"
                raise InputError(f"{cause}: write FX, or the limit 1e30", line)
        for column in self.unbounded_integers:
            program.make_integer(column, True)
        for name, (relation, row) in self.rows.items():
            if relation != signs.ANY:
                self.limits(name, relation, row)
                program.rows.append(row)
                continue
            row.constant = -self.values["RHS"].get(name, (0, ZERO))[1]
            if not program.objectives and self.objective_name in (None, name):
                program.objectives.append(ProgramObjective(row))
        if self.objective_name not in (None, *(objective.row.name for objective in program.objectives)):
            raise InputError(f"OBJNAME {shorten(self.objective_name or '')!r} is not a row of type N")
        return program.problem()


def parse(text: str, relax: bool = False) -> Problem:
    """Read MPS in free format, or failing that in fixed columns.

    Only names with spaces need fixed columns, and they never pass as free format. If both readings fail, the error is
    that of the one that got further.
    """
    failures: list[tuple[int, InputError]] = []
    for split in (str.split, lambda line: _fixed_fields(line) or [line]):
        reader = _MpsReader(text, relax)
        try:
            return reader.read(split)
        except TooLarge:
            raise
        except InputError as error:  # the error itself would keep the whole reader alive
            failures.append((reader.line, InputError(error.cause, error.line)))
        del reader
    raise max(failures, key=lambda failure: failure[0])[1]

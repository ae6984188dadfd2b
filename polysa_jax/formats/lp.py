"""This module reads the CPLEX LP format, with what Gurobi, GLPK and OR-Tools add to it."""

from __future__ import annotations

import math
import re

from polysa_jax.formats.footprint import Footprint
from polysa_jax.formats.lp_phrases import BREAKS, Phrases
from polysa_jax.formats.lp_tokens import LISTS
from polysa_jax.formats.program import Program, ProgramObjective, ProgramRow, user_cuts_refusal
from polysa_jax.formats.statements import FUNCTIONS, Function, Graph, Indicator, OrderedSet, function_refusal
from polysa_jax.formats.text import located
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.numbers import Rational
from polysa_jax.model.problem import Problem

_SHORT_HEADER = re.compile(r"gen|bin|semi|sos[12]?|ints?|s\.[ci]\.|sec|sin", re.IGNORECASE)
"""Some solver starts a section with each of these."""


class _LpReader(Phrases):
    def __init__(self, text: str, relax: bool) -> None:
        footprint = Footprint(text)
        footprint.expect(coefficients=text.count(" + ") + text.count(" - "), comparisons=text.count(": "))
        super().__init__(text, Program(footprint, relax))

    def objective(self) -> None:
        objective = ProgramObjective(self.label())
        while self.next.kind == "setting":
            attribute, number = self.skip().split()
            setattr(objective, attribute, self.footprint.number(number))
        self.terms(objective.row)
        self.program.objectives.append(objective)

    def comparison(self, row: ProgramRow) -> list[tuple[int, Rational | float]]:
        limits = self.leading_limit()
        self.terms(row)
        if self.next.kind == "relation" or not limits:
            limits.append((self.relation(), self.limit()))
            is_followed = self.next.line == self.last.line and self.next.kind not in BREAKS
            if is_followed and self.peek(1).kind != "colon" and (row.indicator or not self.arrow_length()):
                raise InputError(f"only a number may follow the relation, but {shorten(self.next.text)!r} comes next")
        return limits

    def arrow_length(self) -> int:
        """Count the tokens of the arrow that comes next, if any. `<-` is two, since `x <-3` has the same characters."""
        return 1 if self.next.kind == "arrow" else 2 if self.next.text == "<" and self.peek(1).text == "-" else 0

    def constraint(self) -> None:
        row = self.label()
        limits = self.comparison(row)
        if length := self.arrow_length():
            arrow = "".join(self.skip() for _ in range(length))
            if list(row.terms.values()) != [1] or row.constant or limits not in ([(signs.EQ, 0)], [(signs.EQ, 1)]):
                raise InputError(f"in an indicator constraint, {arrow} must follow a condition such as b = 1 or b = 0")
            row.indicator = Indicator(row.terms.popitem()[0], int(limits[0][1]), row.line, ">" in arrow, "<" in arrow)
            limits = self.comparison(row)
        for limit in limits:
            row.limit(*limit)
        self.program.rows.append(row)

    def bound(self) -> None:
        limits = self.leading_limit()
        name = self.variable("a variable")
        if self.next.text.lower() == "free" and not limits:
            self.skip()
            limits = [(signs.GE, -math.inf), (signs.LE, math.inf)]
        elif not limits or self.next.kind == "relation":
            limits.append((self.relation(), self.limit()))
        if self.scanner.from_ortools and [relation for relation, _ in limits] == [signs.LE]:
            limits.append((signs.GE, -math.inf))  # OR-Tools writes out every finite lower bound, even 0
        for limit in limits:
            self.program.bound(name, *limit)

    def typed_variable(self, kind: str) -> None:
        word, program = self.next.text, self.program
        if self.next.line > self.last.line and word not in program.bounds and _SHORT_HEADER.fullmatch(word):
            raise InputError(
                f"{word} is no variable of the problem; if it starts a section, write General, Binary, "
                "Semi-continuous or SOS on a line of its own",
                self.next.line,
            )
        name = self.variable("a variable")
        if kind != "semi_continuous":
            program.make_integer(name, kind == "binary")
        if kind.startswith("semi"):
            program.semicontinuous.setdefault(name, self.last.line)

    def starts_set(self) -> bool:
        """Say whether `S1 ::` comes next, with or without a label."""
        kinds = [self.peek(distance).kind for distance in (1, 2, 3)]
        return kinds[:2] == ["colon", "colon"] or kinds == ["colon", "name", "colon"]

    def ordered_set(self) -> None:
        line, name = self.next.line, None if self.peek(2).kind == "colon" else self.label().name
        members = OrderedSet.of_type(name, line, self.take("name", "S1 or S2"))
        for _ in range(2):
            self.take("colon", ":: after the type of the set")
        while self.next.kind not in BREAKS and not self.starts_set():
            column = self.variable("a variable")
            self.take("colon", f"a colon and the weight of {shorten(column)}")
            members.add(column, self.number())
            self.footprint.add(coefficients=1)
        self.program.statements.append(members)

    def points(self, graph: Graph) -> None:
        self.take("colon", "a colon and the points")
        while self.next.kind == "open":
            self.skip()
            x, _, y = self.number(), self.take("separator", "a comma"), self.number()
            self.take("close", "the ) that ends a point")
            graph.add(x, y, self.footprint)

    def function(self) -> None:
        row, result = self.label(), self.variable("a variable")
        if self.relation() != signs.EQ:
            raise InputError("a general constraint is an equation, such as r = MAX ( x , y )")
        if (kind := self.take("name", "a function such as MAX").upper()) not in FUNCTIONS:
            raise function_refusal(kind)
        self.take("open", "(")
        if kind == "PWL":
            self.program.statements.append(graph := Graph(row.name, row.line, self.variable("a variable"), result))
            self.take("close", ")")
            self.points(graph)
            return
        if kind == "NORM":
            if (kind := f"NORM {self.skip().upper().removesuffix('.0')}") not in ("NORM 1", "NORM INF"):
                raise function_refusal(kind)
            self.take("close", ")")
            self.take("open", "(")
        self.program.statements.append(function := Function(row.name, row.line, kind, result))
        while self.last.kind != "close":
            if self.limit_end(0) is None or self.next.text in self.program.bounds:
                function.operands.append(self.variable("a variable or a number"))
                self.footprint.add(words=1)
            else:
                function.set_constant(self.limit())
            self.take("close" if self.next.kind == "close" else "separator", "a comma or )")

    def table(self) -> None:
        line, name = self.next.line, self.variable("a variable")
        if self.program.tables.setdefault(name, graph := Graph(None, line, name)) is not graph:
            raise InputError(f"{shorten(name)} has two piecewise linear costs")
        self.points(graph)

    def drop_table_marks(self) -> None:
        """Remove the `__pwl(x)` that Gurobi writes in the objective where `x` has a table.

        The mark is no variable, but `x` takes its place in the order of the columns.
        """
        program = self.program
        marks = {mark: name for name in program.tables if (mark := f"__pwl({name})") in program.bounds}
        for mark, name in marks.items():
            if not program.objectives or program.objectives[0].row.terms.pop(mark, None) != 1:
                raise InputError(f"{shorten(mark)} must be added to the objective once", program.tables[name].line)
        uses = [(row.line, row.terms) for row in (*program.rows, *(objective.row for objective in program.objectives))]
        for line, names in uses + [(one.line, one.columns) for one in program.statements] if marks else ():
            if misplaced := next((name for name in names if name in marks), None):
                raise InputError(f"{shorten(misplaced)} may stand only in the objective", line)
        program.bounds = {(column := marks.get(name, name)): program.bounds[column] for name in program.bounds}

    def section(self, kind: str) -> None:
        self.program.maximize |= kind.endswith("max")
        if kind in ("max", "min"):
            self.objective()
            if self.next.kind not in BREAKS:
                raise self.unexpected("+, - or Subject To")
        while self.next.kind not in BREAKS:
            if kind == "cuts":
                raise user_cuts_refusal("User Cuts")
            if kind in ("rows", "lazy"):
                self.constraint()
            elif kind in LISTS:
                self.typed_variable(kind)
            elif kind == "sets":
                self.ordered_set()
            elif kind == "functions":
                self.function()
            elif kind == "tables":
                self.table()
            elif kind == "bounds":
                self.bound()
            elif self.program.objectives and self.peek(1).kind != "colon":
                raise self.unexpected("+, -, the name of an objective or Subject To")
            else:
                self.objective()

    def read(self) -> Problem:
        try:
            while self.next.kind != "end":
                self.section(self.skip())
        except InputError as error:
            error.line = error.line or self.last.line
            raise
        if (constant := self.scanner.objective_constant) and self.program.objectives:
            with located(constant.line):
                self.program.objectives[0].row.constant += self.footprint.number(constant.text)
        if self.program.tables:
            self.drop_table_marks()
        return self.program.problem()


def parse(text: str, relax: bool = False) -> Problem:
    return _LpReader(text, relax).read()

"""This module holds a mixed-integer program under construction, for the MPS and LP readers."""

from __future__ import annotations

import itertools
import math
import sys
from dataclasses import dataclass, field

from polysa_jax.formats.footprint import Footprint
from polysa_jax.formats.statements import (
    LOGICAL,
    Function,
    Graph,
    Indicator,
    SemiContinuous,
    Stated,
    Statement,
    TabulatedCost,
    linear,
)
from polysa_jax.formats.text import MINUS_SIGNS, located
from polysa_jax.model import signs
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, Variable, total
from polysa_jax.model.formulas import FALSE, AtomicFormula, Formula, all_of
from polysa_jax.model.numbers import ONE, ZERO, Rational, number_text
from polysa_jax.model.problem import Objective, Problem

INFINITE_WORDS = ("inf", "infinity")
USUALLY_INFINITE = 10**20
"""CPLEX, Gurobi, HiGHS and SCIP take a limit of this size for none."""
_ALWAYS_INFINITE = 10**30
"""Every solver takes a limit of this size for infinite. Some do so from 1e20, and some only from 1e30."""
NO_LIMIT = (signs.ANY, ZERO)
"""This stands for a limit from 1e20 to 1e30. It stays as an atom that always holds, since stored proofs count it."""
_DEFAULT_TOLERANCE = ONE / 10**6
"""Gurobi writes this tolerance for each objective, to allow for its own rounding."""


def section_refusal(section: str, line: int | None = None) -> InputError:
    return InputError(f"the {shorten(section)} section is not supported", line)


def user_cuts_refusal(section: str) -> InputError:
    return InputError(
        f"the {section} section is not supported, since solvers differ on whether its rows bind: "
        "move them to the constraints, or delete them"
    )


def _excludes_nothing(relation: int, limit: Rational | float) -> bool:
    """Say whether the limit is infinite, on the side where that leaves all values open."""
    if abs(limit) < USUALLY_INFINITE:
        return False
    if relation & signs.sign_of(-limit):
        return True
    if not isinstance(limit, float):
        raise InputError(
            f"{signs.SYMBOL[relation]} {float(limit):g} could be meant as written, but most solvers take 1e20 and "
            "beyond for infinity, which no value reaches: rescale it"
        )
    return False


@dataclass(slots=True)
class ProgramRow:
    name: str | None
    line: int
    terms: dict[str, Rational] = field(default_factory=dict)
    constant: Rational = ZERO
    limits: list[tuple[int, Rational | float]] = field(default_factory=list)
    indicator: Indicator | None = None

    def limit(self, relation: int, limit: Rational | float) -> None:
        if not _excludes_nothing(relation, limit):
            self.limits.append((relation, limit))
        elif not isinstance(limit, float):
            self.limits.append(NO_LIMIT)


@dataclass
class ProgramObjective:
    """A `ProgramObjective` is an objective, with the attributes that Gurobi and CPLEX give to each of several."""

    row: ProgramRow
    priority: Rational = ZERO
    weight: Rational = ONE
    abstol: Rational = ZERO
    reltol: Rational = ZERO


@dataclass
class Program:
    footprint: Footprint
    relax: bool
    """If this is set, the integer variables become reals. All else stays."""
    bounds: dict[str, list[Rational | None]] = field(default_factory=dict)
    rows: list[ProgramRow] = field(default_factory=list)
    objectives: list[ProgramObjective] = field(default_factory=list)
    maximize: bool = False
    integers: dict[str, bool] = field(default_factory=dict)
    """This says of each integer column whether it is binary."""
    semicontinuous: dict[str, int] = field(default_factory=dict)
    """This maps each semi-continuous column to the line that declares it so."""
    statements: list[Statement] = field(default_factory=list)
    tables: dict[str, Graph] = field(default_factory=dict)
    """This maps each column that has a piecewise linear cost to that cost."""

    def column(self, name: str) -> str:
        """Return the name as one string that all rows share. A new variable runs from 0 upward by default."""
        name = sys.intern(name)
        if name not in self.bounds:
            self.footprint.add(variables=1)
            self.bounds[name] = [ZERO, None]
        return name

    def make_integer(self, name: str, is_binary: bool = False) -> None:
        self.integers[name] = is_binary or self.integers.get(name, False)

    def limit_from(self, text: str) -> Rational | float:
        """Parse a bound or a right-hand side. It becomes an infinite float if every solver takes it for infinite."""
        if text[-1:] in "fFyY" and text.lower().lstrip(f"+-{MINUS_SIGNS}") in INFINITE_WORDS:
            return -math.inf if text[0] in f"-{MINUS_SIGNS}" else math.inf
        value = self.footprint.number(text)
        return value if abs(value) < _ALWAYS_INFINITE else math.inf if value > 0 else -math.inf

    def bound(self, name: str, relation: int, limit: Rational | float) -> None:
        for side, one_sided in enumerate((signs.GE, signs.LE)):
            if relation in (one_sided, signs.EQ):
                absent = _excludes_nothing(one_sided, limit)
                if isinstance(limit, float) and not absent:
                    raise InputError(f"the {('lower', 'upper')[side]} bound of {shorten(name)} cannot be {limit}")
                self.bounds[self.column(name)][side] = None if absent else limit

    def _settle_domains(self) -> None:
        """Combine the types and the bounds, which may come in any order. A binary variable keeps narrower bounds."""
        for one in self.statements:
            if isinstance(one, Function) and one.function in LOGICAL and one.result:  # Gurobi makes these binary
                self.integers.update(dict.fromkeys(one.columns, True))
        for name in filter(self.integers.get, self.integers):
            lower, upper = self.bounds[self.column(name)]
            self.bounds[name] = [ZERO if lower is None else max(lower, ZERO), ONE if upper is None else min(upper, ONE)]
        for name, line in self.semicontinuous.items():
            lower, upper = self.bounds[name]
            if lower is not None and upper is not None and lower > upper:
                self.bounds[name] = [ZERO, ZERO]
            elif (lower is not None and lower > 0) or (upper is not None and upper < 0):
                self.bounds[name] = [lower and min(lower, ZERO), upper and max(upper, ZERO)]
                self.statements.append(SemiContinuous(None, line, name, lower, upper))

    def _require_binary(self, indicator: Indicator) -> None:
        """Raise InputError unless the indicator variable is binary, since solvers differ on what any other means."""
        lower, upper = self.bounds[name := indicator.column]
        if name not in self.integers or lower is None or upper is None or lower < 0 or upper > 1:
            raise InputError(f"the indicator variable {shorten(name)} must be declared binary", indicator.line)

    def _stated(self, statement: Statement, variables: dict[str, Variable]) -> Formula:
        with located(statement.line):
            return Stated(statement.formula(variables, self.footprint), statement)

    def problem(self) -> Problem:
        """Build the problem. This empties the rows, so that a large program is never held twice."""
        self._settle_domains()
        variables = {
            name: Variable(name, lower, upper, integer=name in self.integers and not self.relax)
            for name, (lower, upper) in self.bounds.items()
        }

        def expression(row: ProgramRow) -> Linear:
            terms, row.terms = row.terms, {}
            return Linear({variables[name]: value for name, value in terms.items()}, row.constant)

        def formula(row: ProgramRow) -> Formula:
            left = expression(row)
            if len(row.limits) > 1:
                self.footprint.add(comparisons=1, coefficients=len(left.terms))
            links = [_comparison(left, *limit) for limit in row.limits]
            whole = links[0] if len(links) == 1 else all_of(links)
            if (indicator := row.indicator) is None:
                return whole
            self._require_binary(indicator)
            copies = 1 + indicator.follows_from_row
            self.footprint.add(comparisons=2 * copies, coefficients=len(left.terms) * (copies - 1))
            return Stated(indicator.formula(variables, whole), indicator)

        constraints = [Constraint(formula(row), row.name, row.line) for row in self.rows]
        constraints += [Constraint(self._stated(one, variables), one.name, one.line) for one in self.statements]
        objectives = self._ranked([(objective, expression(objective.row)) for objective in self.objectives])
        objectives = objectives or [Objective(Linear({}), self.maximize)]
        if self.tables:
            objectives = [self._with_tables(objectives, variables, constraints)]
        return Problem(constraints, variables.values(), objectives=objectives)

    def _with_tables(
        self, objectives: list[Objective], variables: dict[str, Variable], constraints: list[Constraint]
    ) -> Objective:
        """Add the piecewise linear costs to the objective.

        A table with a jump is no function, so its value is a hidden variable, which a further constraint ties.
        """
        rest, graphs, terms = objectives[0].expression, [], []
        with_gap = {one.column for one in self.statements if isinstance(one, SemiContinuous)}
        for name, graph in self.tables.items():
            with located(graph.line):
                if len(self.objectives) > 1:
                    raise InputError("a piecewise linear objective cannot be one of several")
                if rest.terms.get(variables[name]):
                    raise InputError(
                        f"{shorten(name)} has both a linear and a piecewise linear cost, and Gurobi would drop the "
                        "linear one: delete it, or add it to the points"
                    )
                if name in with_gap:
                    raise InputError(
                        f"{shorten(name)} is semi-continuous, so Gurobi would not take its cost at 0 from the points: "
                        "give the cost to another variable that equals it"
                    )
                if not graph.has_jump:
                    graphs.append(graph)
                    terms.append(graph.term(variables))
                    continue
                graph.result = f"piecewise cost of {name}"  # too long for fixed columns, where alone a name has spaces
                variables[graph.result] = cost = Variable(graph.result, *graph.range(variables[name]), hidden=True)
                constraints.append(Constraint(self._stated(graph, variables), line=graph.line, hidden=True))
                rest.terms.update(linear(cost).terms)
        return Objective(TabulatedCost(rest, graphs, terms), objectives[0].maximize)

    def _ranked(self, stated: list[tuple[ProgramObjective, Linear]]) -> list[Objective]:
        """List the objectives, highest priority first. Those of one priority are summed with their weights."""
        objectives = []
        stated.sort(key=lambda pair: -pair[0].priority)
        for priority, group in itertools.groupby(stated, key=lambda pair: pair[0].priority):
            (first, alone), *others = level = list(group)
            for objective, _ in level if priority != stated[-1][0].priority else ():
                with located(objective.row.line):
                    _require_no_tolerance(objective)
            if others or not first.weight:
                self.footprint.add_digits(objective.weight for objective, one in level for _ in one.terms)
                blend = total(one.scaled(objective.weight) for objective, one in level)
                assert isinstance(blend, Linear)
                objectives.append(Objective(blend, self.maximize))
            else:
                objectives.append(Objective(alone, self.maximize == (first.weight > 0)))
        return objectives


def _comparison(left: Linear, relation: int, limit: Rational | float) -> Formula:
    if relation == signs.ANY:
        return AtomicFormula(Linear({}, -ONE), signs.LE)
    return FALSE if isinstance(limit, float) else AtomicFormula(Linear(left.terms, left.constant - limit), relation)


def _require_no_tolerance(objective: ProgramObjective) -> None:
    for name, value, harmless in (("AbsTol", objective.abstol, _DEFAULT_TOLERANCE), ("RelTol", objective.reltol, ZERO)):
        if value > harmless:
            raise InputError(
                f"{name}={number_text(value)} lets later objectives worsen "
                f"{shorten(objective.row.name or 'this one')}, which is not supported: objectives are ranked strictly"
            )

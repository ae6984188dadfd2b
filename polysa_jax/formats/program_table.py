"""This module gives a problem the shape that LP and MPS share: legal names, closed rows, and decimals for numbers."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import gmpy2

from polysa_jax.formats.binary_encoding import BinaryEncoding, Literal, NotClosed, Switched
from polysa_jax.formats.closed_terms import closed_form
from polysa_jax.formats.program import USUALLY_INFINITE
from polysa_jax.formats.statements import (
    LOGICAL,
    Function,
    Graph,
    Indicator,
    SemiContinuous,
    Stated,
    Statement,
    TabulatedCost,
)
from polysa_jax.formats.text import unique_names, variable_names
from polysa_jax.model import signs
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.numbers import ONE, Rational, number_text
from polysa_jax.model.orientation import orientations
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.system import Row, negated

LONGEST_NAME = 240
"""Names are cut to this many bytes, since solvers take 255, and a repeated name gains a number."""
_LARGEST_FACTOR = 1000
"""Solvers refuse huge coefficients. A row that needs a larger factor is scaled back by a power of ten."""


class Column(NamedTuple):
    name: str
    lower: Rational | None
    upper: Rational | None
    integer: bool
    semicontinuous: bool
    """A semi-continuous column may also be 0, outside its bounds."""

    @property
    def is_binary(self) -> bool:
        return self.integer and not self.semicontinuous and self.lower in (0, 1) and self.upper in (0, 1)


class ProgramTable(NamedTuple):
    """A `ProgramTable` holds what an LP or MPS writer prints. The objective is row 0."""

    columns: list[Column]
    labels: list[str]
    rows: list[Row]
    indicators: dict[int, Literal]
    """This maps the number of a row to its indicator."""
    maximize: bool
    statements: list[tuple[str, Statement]]
    """These are the sets and the general constraints, with their labels."""
    tables: list[Graph]
    names: dict[str, str]
    """This maps each column that a statement or a table names to its name in the file."""


def _not_decimal(value: Rational) -> int:
    """Return the factor of the denominator that keeps the number from being a decimal, or 1 if it is one."""
    return int(gmpy2.remove(gmpy2.remove(value.denominator, 2)[0], 5)[0])


def decimal(value: Rational) -> str:
    if "/" not in (text := number_text(value)):
        return text
    places = max(gmpy2.remove(value.denominator, prime)[1] for prime in (2, 5))
    return f"{value * 10**places}e-{places}"


def _in_decimals(row: Row) -> Row:
    """Return a multiple of the row that decimals can spell: `x/3 <= 1` becomes `x <= 3`."""
    factor = ONE * math.lcm(*map(_not_decimal, (row.bound, *(value for _, value in row.terms))))
    if factor > _LARGEST_FACTOR:
        factor /= 10 ** (len(str(factor)) - 1)
    return Row(tuple((column, value * factor) for column, value in row.terms), row.bound * factor, row.signs)


def _are_decimals(numbers: Iterable[Rational | float | None]) -> bool:
    return all(one is None or isinstance(one, float) or _not_decimal(one) == 1 for one in numbers)


def _can_state(statement: Statement, problem: Problem) -> bool:
    """Say whether every solver would read the statement as we do. If not, its formula is written instead."""
    names = list(filter(None, statement.columns))
    if not names or not all(name in problem.columns for name in names):  # a formula need not mention them all
        return False
    variables = [problem.variables[problem.columns[name]] for name in names]
    numbers = [end for variable in variables for end in (variable.lower, variable.upper)]
    if isinstance(statement, SemiContinuous):
        return statement.lower is not None and statement.lower > 0 and _are_decimals([statement.lower, *numbers])
    if isinstance(statement, Graph):
        return _are_decimals([*statement.xs, *statement.ys, *numbers])
    if isinstance(statement, Function) and statement.function in LOGICAL:
        return all(variable.integer for variable in variables)
    return not isinstance(statement, Function) or _are_decimals([statement.constant])


def _apart(problem: Problem) -> tuple[Problem, list[tuple[str | None, Statement]], list[Graph]]:
    """Split off the statements and tables that go back into sections of their own. The rest becomes rows."""
    rest: list[Constraint] = []
    statements, tables, objectives = [], [], problem.objectives
    for constraint in problem.constraints:
        statement = constraint.formula.statement if isinstance(constraint.formula, Stated) else None
        if statement is not None and not isinstance(statement, Indicator) and _can_state(statement, problem):
            statements.append((constraint.name, statement))
        else:
            rest.append(constraint)
    cost = objectives[0].expression if objectives else None
    if isinstance(cost, TabulatedCost) and all(_can_state(graph, problem) for graph in cost.graphs):
        tables, objectives = list(cost.graphs), (Objective(cost.rest, objectives[0].maximize),)
    if statements or tables:
        problem = Problem(rest, problem.variables, objectives=objectives)
    return problem, statements, tables


def _encoded(problem: Problem, encoding: BinaryEncoding, kind: str) -> Iterator[tuple[str | None, Switched]]:
    """Yield each row with its constraint's name. A row that the user wrote keeps the direction that it had."""
    system, orientation = encoding.system, orientations(problem)
    for clause, origin in zip(system.clauses, system.origins, strict=True):
        constraint = problem.constraints[origin] if origin >= 0 else None
        formula = constraint and constraint.formula
        try:
            rows = list(encoding.rows(clause, isinstance(formula, Stated) and isinstance(formula.statement, Indicator)))
        except NotClosed:
            culprit = "a piecewise term" if constraint is None else shorten(repr(constraint), 80)
            raise InputError(
                f"{kind} holds only <=, = and >= over reals, and {culprit} is strict or a disequation, or has such "
                "a condition; write .csp or .smt2"
            ) from None
        for row, indicator in rows:
            if constraint is not None and any(row is system.atoms[atom] for atom in clause):
                with contextlib.suppress(KeyError):  # the condition of a term was never written as a row
                    if orientation(origin).source(row).direction < 0:
                        row = Row(negated(row.terms), -row.bound, signs.mirrored(row.signs))
            yield None if constraint is None else constraint.name, Switched(row, indicator)


def _ends(variable: Variable, column: int, stated: list[tuple[str | None, Switched]]) -> list[Rational | None]:
    """Return the variable's bounds as decimals. One that is no decimal is added to the rows."""
    ends = [variable.lower, variable.upper]
    for side, (relation, inward) in enumerate(((signs.GE, math.ceil), (signs.LE, math.floor))):
        if (end := ends[side]) is not None and variable.integer:
            ends[side] = ONE * inward(end)
        elif end is not None and _not_decimal(end) > 1:
            name = f"{variable.name}_{('lower', 'upper')[side]}" if variable.term is None else None
            stated.append((name, Switched(Row(((column, ONE),), end, relation))))
            ends[side] = None
    return ends


def program_table(whole: Problem, kind: str, legal: Callable[[str, bool], str]) -> ProgramTable:
    """Make the table for a writer, or raise InputError if the format cannot hold the problem exactly.

    `legal` changes a name into one that the format allows, given whether the file has statements or tables.
    """
    if len(whole.objectives) > 1:
        raise InputError(f"{kind} is not written for a problem with several objectives; write .csp or .smt2")
    problem, statements, tables = _apart(whole)
    problem = problem.lifted(form=closed_form(problem))
    system = problem.system
    encoding = BinaryEncoding(system.with_free_auxiliaries() if system.is_convex else system)
    stated, variables = list(_encoded(problem, encoding, kind)), encoding.variables
    if not variables:
        raise InputError(f"{kind} is not written for a problem with no variables; write .csp or .smt2")
    objective = problem.objectives[0] if problem.objectives else Objective(Linear({}), False)
    if (costs := Row.of(objective.expression, signs.ANY, problem.columns)) != _in_decimals(costs):
        raise InputError(
            f"{kind} holds only decimals, which `{shorten(repr(objective))}` lacks: scale it, or write .csp"
        )

    ranges = {one.column: [one.lower, one.upper] for _, one in statements if isinstance(one, SemiContinuous)}
    statements = [(name, one) for name, one in statements if not isinstance(one, SemiContinuous)]

    def short(name: str) -> str:
        return legal(name, bool(statements or tables)).encode()[:LONGEST_NAME].decode(errors="ignore")

    names, columns = unique_names(list(map(short, variable_names(variables)))), []
    for column, (name, variable) in enumerate(zip(names, variables, strict=True)):
        is_semi = variable.name in ranges and column < encoding.own_count
        lower, upper = ranges[variable.name] if is_semi else _ends(variable, column, stated)
        columns.append(Column(name, lower, upper, variable.integer, is_semi))
    rows = [_in_decimals(switched.row) for _, switched in stated]
    for limit in (*(row.bound for row in rows), *(end for one in columns for end in (one.lower, one.upper))):
        if limit is not None and abs(limit) >= USUALLY_INFINITE:
            raise InputError(f"in {kind}, the limit {shorten(number_text(limit))} would count as infinite: rescale it")

    # The users' own names come first, so that only the made-up ones change where they clash.
    given = [None, *(name for name, _ in stated), *(name for name, _ in statements)]
    wanted = {at: str(name) for at, name in enumerate(given) if name}
    wanted |= {at: f"c{at}" if at else "objective" for at in range(len(given)) if at not in wanted}
    by_place = dict(zip(wanted, unique_names(list(map(short, wanted.values()))), strict=True))
    labels = [by_place[at] for at in range(len(given))]
    return ProgramTable(
        columns,
        labels[: len(rows) + 1],
        [costs, *rows],
        {at: switched.indicator for at, (_, switched) in enumerate(stated, 1) if switched.indicator},
        objective.maximize,
        [(label, one) for label, (_, one) in zip(labels[len(rows) + 1 :], statements, strict=True)],
        tables,
        {variable.name: name for variable, name in zip(system.variables, names, strict=False)},
    )

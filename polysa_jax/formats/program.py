"""A linear program under construction, for the MPS and LP readers."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from polysa_jax.formats.text import MINUS_SIGNS
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.formulas import FALSE, Comparison, Formula, all_of
from polysa_jax.model.numbers import ZERO, Rational, parse_number
from polysa_jax.model.problem import Constraint, Objective, Problem

_INFINITE_FROM = 10**30


def limit_from(text: str) -> Rational | float:
    """A bound or a right-hand side. In both formats, 1e30 and beyond stand for infinity."""
    if text.lower().lstrip(f"+-{MINUS_SIGNS}") in ("inf", "infinity"):
        return -math.inf if text[0] in f"-{MINUS_SIGNS}" else math.inf
    value = parse_number(text)
    return value if abs(value) < _INFINITE_FROM else math.inf if value > 0 else -math.inf


def integer_refusal(what: str) -> InputError:
    return InputError(f"{what}: integer variables are not supported, since polysa_jax solves over the reals")


@dataclass
class ProgramRow:
    name: str | None
    line: int
    terms: dict[str, Rational] = field(default_factory=dict)
    constant: Rational = ZERO
    limits: list[tuple[int, Rational | float]] = field(default_factory=list)


@dataclass
class Program:
    bounds: dict[str, list[Rational | None]] = field(default_factory=dict)
    rows: list[ProgramRow] = field(default_factory=list)
    objective: ProgramRow | None = None
    maximize: bool = False

    def column(self, name: str) -> list[Rational | None]:
        """Its bounds: from 0 upward, unless the file says otherwise."""
        return self.bounds.setdefault(name, [ZERO, None])

    def bound(self, name: str, relation: int, limit: Rational | float) -> None:
        for side, excluded, absent in ((0, signs.LT, -math.inf), (1, signs.GT, math.inf)):
            if not relation & excluded:
                if isinstance(limit, float) and limit != absent:
                    raise InputError(f"the {('lower', 'upper')[side]} bound of {shorten(name)} cannot be {limit}")
                self.column(name)[side] = None if isinstance(limit, float) else limit

    def problem(self) -> Problem:
        variables = {name: Variable(name, lower, upper) for name, (lower, upper) in self.bounds.items()}

        def expression(row: ProgramRow, limit: Rational = ZERO) -> Linear:
            return Linear({variables[name]: value for name, value in row.terms.items()}, row.constant - limit)

        def formula(row: ProgramRow) -> Formula:
            return all_of(
                FALSE if isinstance(limit, float) else Comparison(expression(row, limit), relation)
                for relation, limit in row.limits
                if not (isinstance(limit, float) and relation & signs.sign_of(-limit))
            )

        constraints = [Constraint(formula(row), row.name, row.line) for row in self.rows]
        goal = Linear({}) if self.objective is None else expression(self.objective)
        return Problem(constraints, variables.values(), objectives=[Objective(goal, self.maximize)])

"""This module rewrites a model so that no arithmetic on parameters is left, since floats would round that.

A parameter becomes a column, and so does the product of a parameter and a column. Any longer product, and a quotient,
gets a column that an equality defines. What comes out is an ordinary problem, which `lowering` takes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, cast

from polysa_jax.model import signs
from polysa_jax.model.cases import DefiningEquation
from polysa_jax.model.errors import shorten
from polysa_jax.model.expressions import Linear, Parameter, Variable, linear_form, term_of, total
from polysa_jax.model.formulas import Formula, all_of
from polysa_jax.model.numbers import ONE
from polysa_jax.model.substitution import Rewriting
from polysa_jax.model.terms import CHOSEN, PRODUCT, QUOTIENT, Term, spelled
from polysa_jax.scenarios.intervals import Meaning


def _sum(parts: Any) -> Linear:
    return cast(Linear, total(parts))


def _alone(variable: Variable) -> Linear:
    return Linear({variable: ONE})


class Lifting(Rewriting):
    """A `Lifting` rewrites one model. Its tables have the names of the new columns as keys."""

    def __init__(self, has_weights: bool = False) -> None:
        """With `has_weights`, a parameter that multiplies a maximum or a minimum is taken not to be negative."""
        super().__init__()
        self.has_weights = has_weights
        self.weights: list[Linear] = []
        self.parameters: dict[str, Parameter] = {}
        self.products: dict[str, tuple[Parameter, Variable]] = {}
        self.meanings: dict[str, Meaning] = {}
        self.definitions: list[Formula] = []
        self.nonzero: list[Linear] = []
        self.positive: list[Linear] = []
        """The rewriting holds only where the expressions in `nonzero` and in `positive` are nonzero and positive."""
        self._weighted: dict[tuple[str, bool, str], Linear] = {}
        self._columns: dict[str, Variable] = {}

    def _column(self, meaning: Meaning, definition: Callable[[Linear], Linear] | None = None) -> Variable:
        """Return the one column for this meaning. `definition` maps the column to an expression that must be 0."""
        if (key := repr((meaning.kind, list(map(spelled, meaning.values))))) not in self._columns:
            self._columns[key] = column = Variable(f"lifted|{len(self._columns)}", hidden=True)
            self.meanings[column.name] = meaning
            if definition is not None:
                self.definitions.append(DefiningEquation(definition(_alone(column)), signs.EQ))
        return self._columns[key]

    def _column_for(self, expression: Linear) -> Variable:
        return self._column(Meaning(CHOSEN, [expression]), lambda column: _sum([expression, -column]))

    def _product(self, parameter: Variable, variable: Variable) -> Variable:
        if variable.term is not None or variable.name in self.products:
            variable = self._column_for(_alone(variable))
        column = self._column(Meaning(PRODUCT, [_alone(parameter), _alone(variable)]))
        self.products[column.name] = cast(Parameter, parameter.parameter), variable
        return column

    def _times_parameter(self, parameter: Variable, lifted: Linear) -> Linear:
        """Multiply a lifted expression by a parameter.

        Products whose coefficients have one size can go straight into a row. Otherwise one column stands for the whole
        sum.
        """
        terms = {variable: rate for variable, rate in lifted.terms.items() if rate}
        is_plain = all(one.term is None and one.name not in self.products for one in terms)
        if len(set(map(abs, terms.values()))) > 1 or (len(terms) > 1 and not is_plain):
            terms = {self._column_for(Linear(terms)): ONE}
        products = Linear({self._product(parameter, variable): rate for variable, rate in terms.items()})
        return _sum([products, self.linear(_alone(parameter)).scaled(lifted.constant)])

    def _times_term(self, term: Term, lifted: Linear) -> Linear:
        if term.kind == PRODUCT:
            return self.times(term.values[0], self.times(term.values[1], lifted))
        if term.kind == QUOTIENT:
            return self.divided(self.times(term.values[0], lifted), term.values[1])
        conditions = term.conditions or [
            all_of((one - other) * term.kind >= 0 for other in term.values if other is not one) for one in term.values
        ]
        values = [self.times(value, lifted) for value in term.values]
        return term_of(Term("cases", values, CHOSEN, values, list(map(self.formula, conditions))))

    def times(self, factor: Linear, lifted: Linear) -> Linear:
        """Multiply a lifted expression by a factor from the model, which has only parameters."""
        if len(lifted.terms) > 1 and any(one.term is not None for one in factor.terms):
            lifted = _alone(self._column_for(lifted))  # nested products would copy it again and again
        parts = [lifted.scaled(factor.constant)]
        for one, rate in factor.terms.items():
            if rate:
                part = self._times_parameter(one, lifted) if one.term is None else self._times_term(one.term, lifted)
                parts.append(part.scaled(rate))
        return _sum(parts)

    def divided(self, lifted: Linear, divisor: Linear) -> Linear:
        if lifted.is_constant and not lifted.constant:
            return lifted
        meaning = Meaning(QUOTIENT, [lifted, divisor])
        return _alone(self._column(meaning, lambda column: _sum([self.times(divisor, column), -lifted])))

    def weighted(self, factor: Linear, lifted: Linear, divides: bool) -> Linear:
        """Multiply or divide by the factor. A weight goes inside a maximum, which so needs no disjunction.

        A factor such as `-price` is taken for a negative weight.
        """

        def scaled(part: Linear) -> Linear:
            return self.divided(part, factor) if divides else self.times(factor, part)

        inside = [one for one, rate in lifted.terms.items() if rate and one.term and one.term.kind != CHOSEN]
        if not self.has_weights or not inside:
            return scaled(lifted)
        sign = -1 if max([factor.constant, *factor.terms.values()]) <= 0 else 1
        self.weights.append(factor.scaled(sign * ONE))
        parts = [
            scaled(Linear({one: rate for one, rate in lifted.terms.items() if one not in inside}, lifted.constant))
        ]
        for auxiliary in inside:
            if (key := (repr(spelled(factor)), divides, auxiliary.name)) not in self._weighted:
                values = [self.weighted(factor, value, divides) for value in auxiliary.term.values]
                self._weighted[key] = term_of(Term("weighted", values, sign * auxiliary.term.kind, values, ()))
            parts.append(self._weighted[key].scaled(lifted.terms[auxiliary]))
        return _sum(parts)

    def of_variable(self, variable: Variable) -> Linear:
        if variable.parameter is None:
            return _alone(variable._replace(parametric_bounds=None))
        column = self._column(Meaning(CHOSEN, [_alone(variable)]))
        self.parameters[column.name] = variable.parameter
        return _alone(column)

    def _piecewise(self, term: Term) -> Term:
        values, conditions = list(map(self.linear, term.values)), list(map(self.formula, term.conditions))
        lifted = Term(term.function, values, term.kind, values, conditions)
        lifted.convex_form = term.convex_form and self._piecewise(term.convex_form)
        return lifted

    def of_term(self, auxiliary: Variable) -> Linear:
        term: Term = auxiliary.term
        self.positive += term.must_be_positive
        if term.kind == PRODUCT:
            return self.weighted(term.values[0], self.linear(term.values[1]), divides=False)
        if term.kind == QUOTIENT:
            self.nonzero.append(term.values[1])
            return self.weighted(term.values[1], self.linear(term.values[0]), divides=True)
        return term_of(self._piecewise(term), (auxiliary.lower, auxiliary.upper))

    def expression(self, expression: Any) -> Linear:
        """Lift an expression, or raise NonLinearModel if it is not piecewise linear."""
        if (linear := linear_form(expression)) is None:
            raise NonLinearModel(f"{shorten(repr(expression))} is not piecewise linear")
        return self.linear(linear)

    def variables(self, declared: Sequence[Variable]) -> list[Variable]:
        """Return the model's declared variables, and then all the new columns."""
        return [*(one._replace(parametric_bounds=None) for one in declared), *self._columns.values()]


class NonLinearModel(Exception):
    """The model has a non-linear disequation, which arrays cannot hold."""

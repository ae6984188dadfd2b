"""This module rewrites the parts of a model that have parameters, and puts one scenario's numbers in their place."""

from __future__ import annotations

import abc
import copy
import operator
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Expression, Linear, Nonlinear, Variable, absolute, apply, chosen, total
from polysa_jax.model.formulas import AtomicFormula, Formula, holds_by, subformulas
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.parametric_tables import table_of
from polysa_jax.model.piecewise import extremum
from polysa_jax.model.signs import sign_of
from polysa_jax.model.terms import PRODUCT, QUOTIENT, Term, with_inner_variables

_OPERATORS = {"*": operator.mul, "/": operator.truediv, "^": operator.pow}


class Rewriting(abc.ABC):
    """A `Rewriting` replaces the parts that have parameters. Others stay the same objects, and shared ones shared."""

    def __init__(self) -> None:
        self.replacements: dict[str, Linear] = {}
        self.formulas: dict[int, tuple[Formula, Formula]] = {}
        """This maps a formula's id to the formula, which so stays alive, and its replacement."""

    @abc.abstractmethod
    def of_variable(self, variable: Variable) -> Linear:
        """Return the replacement of a parameter, or of a variable with parameters in its bounds."""

    @abc.abstractmethod
    def of_term(self, auxiliary: Variable) -> Linear:
        """Return the replacement of a term. The variables inside it have theirs already."""

    def linear(self, expression: Linear) -> Linear:
        if not (changing := [variable for variable in expression.terms if variable.has_parameters]):
            return expression
        known = self.replacements
        for one in with_inner_variables(changing, lambda inner: inner.name in known or not inner.has_parameters):
            known[one.name] = self.of_variable(one) if one.term is None else self.of_term(one)
        terms: dict[Variable, Rational] = {}
        constant = expression.constant
        for variable, rate in expression.terms.items():
            part = known[variable.name] if variable.has_parameters else Linear({variable: ONE})
            constant += rate * part.constant
            for inner, factor in part.terms.items():
                terms[inner] = terms.get(inner, ZERO) + rate * factor
        return Linear(terms, constant)

    def expression(self, expression: Expression) -> Expression:
        if not isinstance(expression, Nonlinear):
            return self.linear(cast(Linear, expression))
        arguments = list(map(self.expression, expression.arguments))
        if all(map(operator.is_, arguments, expression.arguments)):
            return expression
        if expression.operator in _OPERATORS:
            return _OPERATORS[expression.operator](*arguments)
        return total(arguments) if expression.operator == "+" else apply(expression.operator, *arguments)

    def formula(self, formula: Formula) -> Formula:
        for node in () if id(formula) in self.formulas else subformulas([formula]):
            if id(node) not in self.formulas:
                self.formulas[id(node)] = node, self._node(node)
        return self.formulas[id(formula)][1]

    def _node(self, node: Formula) -> Formula:
        if isinstance(node, AtomicFormula):
            difference = self.expression(node.difference)
            return node if difference is node.difference else AtomicFormula(difference, node.signs)
        parts = tuple(self.formulas[id(part)][1] for part in node.parts)
        if all(map(operator.is_, parts, node.parts)):
            return node
        new: Any = copy.copy(node)
        new.parts, new.is_ambiguous = parts, False  # the user has been warned once
        new.written = (*new.written[:1], *map(self.formula, new.written[1:]))
        return new

    def constraint(self, constraint: Constraint) -> Constraint:
        formula = self.formula(constraint.formula)
        return constraint if formula is constraint.formula else replace(constraint, formula=formula)


class Substitution(Rewriting):
    """A `Substitution` makes what the user would have written with these numbers, which go by the entries' names."""

    def __init__(self, values: Mapping[str, Rational]) -> None:
        super().__init__()
        self.values = values

    def variable(self, variable: Variable) -> Variable:
        """Return the variable with numbers in place of the parameters in its bounds."""
        if variable.parametric_bounds is None:
            return variable
        sides = zip(variable.parametric_bounds.sides, variable[1:3], strict=True)
        lower, upper = (fixed if side is None else self.linear(side).constant for side, fixed in sides)
        return variable._replace(lower=lower, upper=upper, parametric_bounds=None)

    def of_variable(self, variable: Variable) -> Linear:
        if variable.parameter is None:
            return Linear({self.variable(variable): ONE})
        return Linear({}, self.values[variable.name])

    def of_term(self, auxiliary: Variable) -> Linear:
        term: Term = auxiliary.term
        if term.function in ("piecewise", "interp"):
            return self._of_table(term)
        values = list(map(self.linear, term.values))
        if term.kind == QUOTIENT and not values[1].constant:
            raise InputError(
                f"{shorten(repr(term.values[1]))} is 0, but it is a divisor or the width of a table's piece"
            )
        if term.kind in (PRODUCT, QUOTIENT):
            return cast(Linear, _OPERATORS[term.function](*values))
        if term.function == "where":
            return self._choice(self.formula(term.conditions[0]), *values)
        return absolute(values[0]) if term.function == "abs" and values[0].terms else extremum(term.kind, values)

    def _choice(self, condition: Formula, then: Linear, otherwise: Linear) -> Linear:
        tested = (node.difference for node in subformulas([condition]) if isinstance(node, AtomicFormula))
        if any(any(difference.variables()) for difference in tested):
            return chosen(condition, then, otherwise)
        return (
            then if holds_by(condition, lambda one: bool(sign_of(one.difference.constant) & one.signs)) else otherwise
        )

    def _of_table(self, term: Term) -> Linear:
        x, *lists = term.arguments
        xs, ys, *beyond = ([self.linear(one) if isinstance(one, Linear) else one for one in own] for own in lists)
        try:
            return table_of(term.function, xs, ys, *(beyond[0] if beyond else ())).at(self.linear(x))
        except InputError as error:
            raise InputError(f"the breakpoints {shorten(repr(lists[0]))}: {error.cause}") from None

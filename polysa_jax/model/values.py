"""This module evaluates expressions exactly at a point."""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

from polysa_jax.model import signs
from polysa_jax.model.expressions import Expression, Linear, Variable, linear_form
from polysa_jax.model.formulas import AtomicFormula, holds_by
from polysa_jax.model.numbers import ONE, Rational
from polysa_jax.model.terms import CHOSEN, PRODUCT, QUOTIENT, Term, with_inner_variables


class Values:
    """`Values` evaluates expressions, with each variable's value from `value_of`.

    An auxiliary variable gets its term's true value instead, whatever a search gave it.
    """

    def __init__(self, value_of: Callable[[Variable], Rational]) -> None:
        self.value_of = value_of
        self.known: dict[str, Rational] = {}

    def of_variables(self, expression: Expression) -> dict[str, Rational]:
        """Return the values, by name, of at least those variables that the expression has."""
        known = self.known
        for one in with_inner_variables(expression.variables(), lambda variable: variable.name in known):
            known[one.name] = self.value_of(one) if one.term is None else self._of_term(one.term)
        return known

    def of(self, expression: Linear) -> Rational:
        """Return the value of a piecewise linear expression."""
        try:
            return self._of_known(expression)
        except KeyError:
            self.of_variables(expression)
            return self._of_known(expression)

    def of_auxiliary(self, auxiliary: Variable) -> Rational:
        return self.of(Linear({auxiliary: ONE}))

    def _of_known(self, expression: Linear) -> Rational:
        known = self.known
        return sum([rate * known[variable.name] for variable, rate in expression.terms.items()], expression.constant)

    def holds(self, comparison: AtomicFormula) -> bool:
        """Say whether a piecewise linear comparison is true."""
        return bool(signs.sign_of(self.of(cast(Linear, linear_form(comparison.difference)))) & comparison.signs)

    def _of_term(self, term: Term) -> Rational:
        if term.kind in (PRODUCT, QUOTIENT):
            left, right = map(self._of_known, term.values)
            return left * right if term.kind == PRODUCT else left / right
        if term.kind != CHOSEN:
            return term.kind * max(term.kind * self._of_known(value) for value in term.values)
        cases = zip(term.conditions, term.values, strict=True)
        return next(self._of_known(value) for condition, value in cases if holds_by(condition, self.holds))

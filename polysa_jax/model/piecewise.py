"""This module builds the piecewise linear terms of single expressions. `functions` offers them for arrays too."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, advice_for, as_expression, chosen, linear_form, term_of
from polysa_jax.model.formulas import FALSE, TRUE, AtomicFormula, as_formula, subformulas
from polysa_jax.model.numbers import infinite_sign
from polysa_jax.model.terms import LARGEST, SMALLEST, Term

_NAMES = {LARGEST: "max", SMALLEST: "min"}


def linear_argument(function: str, value: Any) -> Linear:
    """Return the value's linear form. Raise InputError, naming the function, unless it is piecewise linear."""
    if (linear := linear_form(as_expression(value))) is None:
        advice = advice_for(value)
        raise InputError(
            f"{shorten(repr(value))} is non-linear, and {function} takes only piecewise linear terms{advice}"
        )
    return linear


def extremum(kind: int, arguments: Sequence[Any]) -> Linear:
    """Return the `LARGEST` or the `SMALLEST` of some expressions. An infinity that can never win is left out."""
    finite = [argument for argument in arguments if infinite_sign(argument) != -kind]
    values = [linear_argument(_NAMES[kind], argument) for argument in finite or arguments]
    if not values:
        raise InputError(f"{_NAMES[kind]} needs at least one value")
    if len(values) == 1 or not any(value.terms for value in values):
        return max(values, key=lambda value: kind * value.constant)
    return term_of(Term(_NAMES[kind], values, kind, values, ()))


def choice(condition: Any, then: Any, otherwise: Any) -> Linear:
    """Return the expression that is `then` where the condition holds, and `otherwise` elsewhere."""
    condition, values = as_formula(condition), [linear_argument("where", then), linear_argument("where", otherwise)]
    if condition is TRUE or condition is FALSE:
        return values[condition is FALSE]
    for node in subformulas([condition]):
        if isinstance(node, AtomicFormula):
            linear_argument("a count, or the condition of where,", node.difference)
    return chosen(condition, *values)

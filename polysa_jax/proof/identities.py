"""Proves that a non-linear expression is zero or undefined on a whole region.

The expression is expanded as a ratio of polynomials, after substituting the region's equalities. Function
terms stay opaque symbols, so a zero numerator is a proof and anything else proves nothing.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import flint
from gmpy2 import mpq

from polysa_jax.model import signs
from polysa_jax.model.expressions import Expression, Linear, Nonlinear, Variable
from polysa_jax.model.numbers import MAX_BITS, Rational
from polysa_jax.model.system import Curve, Row
from polysa_jax.proof.curves import Undefined, rational_value

_MAX_TERMS = 200_000
_MAX_SYMBOLS = 256

_Ratio: TypeAlias = tuple[Any, Any]


def vanishes(curve: Curve, facts: Sequence[Row], variables: Sequence[Variable]) -> bool:
    try:
        return bool(_Expansion(curve, facts, variables).expand(curve.expression)[0] == 0)
    except Undefined:
        return True
    except OverflowError:
        return False


def sign_sensitive(expression: Expression) -> Iterator[Expression]:
    """The subexpressions at whose zeros the expression stops being analytic, other than by a pole."""
    if isinstance(expression, Nonlinear):
        if expression.operator in ("sqrt", "cbrt", "abs", "log") or (
            expression.operator == "^" and _whole(expression.arguments[1]) is None
        ):
            yield expression.arguments[0]
        for argument in expression.arguments:
            yield from sign_sensitive(argument)


def guards(curve: Curve) -> list[Row]:
    """The linear ones among the sign-sensitive subexpressions."""
    linear = (part for part in sign_sensitive(curve.expression) if isinstance(part, Linear))
    return list(dict.fromkeys(Row.of(part, signs.ANY, curve.columns) for part in linear))


def _whole(exponent: Expression) -> int | None:
    if isinstance(exponent, Linear) and exponent.is_constant and exponent.constant.denominator == 1:
        return int(exponent.constant)
    return None


def _fmpq(value: Rational) -> Any:
    return flint.fmpq(int(value.numerator), int(value.denominator))


def _times(left: Any, right: Any) -> Any:
    bits = sum(max((value.height_bits() for value in side.coeffs()), default=0) for side in (left, right))
    if len(left) * len(right) > _MAX_TERMS or bits > MAX_BITS:
        raise OverflowError
    return left * right


class _Expansion:
    def __init__(self, curve: Curve, facts: Sequence[Row], variables: Sequence[Variable]) -> None:
        self.curve, self.facts = curve, facts
        self.ring = flint.fmpq_mpoly_ctx.get(("x", len(variables) + min(curve.expression.size, _MAX_SYMBOLS)), "lex")
        self.one = self.ring.constant(1)
        self.values = [
            self.ring.gen(column) if lower is None or lower != upper else self.one * _fmpq(lower)
            for column, (_, lower, upper, *_) in enumerate(variables)
        ]
        self.symbols: dict[str, Any] = {}
        for row in facts:
            if row.signs == signs.EQ and not (zero := self.linear(row)).is_constant():
                # In lex order the remainder drops the leading variable of `zero`.
                self.values = [value % zero for value in self.values]

    def linear(self, row: Row) -> Any:
        return sum((self.values[column] * _fmpq(value) for column, value in row.terms), self.one * -_fmpq(row.bound))

    def known_signs(self, expression: Expression) -> int:
        allowed = signs.ANY
        if isinstance(expression, Linear):
            row = Row.of(expression, signs.ANY, self.curve.columns)
            for fact in self.facts:
                if fact[:2] == row[:2]:
                    allowed &= fact.signs
        return allowed

    def expand(self, expression: Expression) -> _Ratio:
        if isinstance(expression, Linear):
            return self.linear(Row.of(expression, signs.ANY, self.curve.columns)), self.one
        assert isinstance(expression, Nonlinear)
        name, ratios = expression.operator, [self.expand(argument) for argument in expression.arguments]
        if name == "+":
            return functools.reduce(self.add, ratios)
        if name in "*/":
            return self.multiply(ratios[0], ratios[1] if name == "*" else self.inverse(ratios[1]))
        if name == "^" and (power := _whole(expression.arguments[1])) is not None:
            base = ratios[0] if power >= 0 else self.inverse(ratios[0])
            return functools.reduce(self.multiply, [base] * abs(power), (self.one, self.one))
        return self.function(name, ratios, self.known_signs(expression.arguments[0]))

    def add(self, left: _Ratio, right: _Ratio) -> _Ratio:
        return _times(left[0], right[1]) + _times(right[0], left[1]), _times(left[1], right[1])

    def multiply(self, left: _Ratio, right: _Ratio) -> _Ratio:
        return _times(left[0], right[0]), _times(left[1], right[1])

    def inverse(self, ratio: _Ratio) -> _Ratio:
        if ratio[0] == 0:
            raise Undefined
        return ratio[1], ratio[0]

    def function(self, name: str, ratios: list[_Ratio], allowed: int) -> _Ratio:
        if (name == "sqrt" and allowed == signs.LT) or (name == "log" and not allowed & signs.GT):
            raise Undefined
        if name == "abs" and allowed & signs.NE != signs.NE:
            return (-ratios[0][0] if allowed & signs.LT else ratios[0][0]), ratios[0][1]
        if all(part.is_constant() for ratio in ratios for part in ratio):
            constants = [mpq(str(top)) / mpq(str(bottom)) for top, bottom in ratios]
            if (value := rational_value(name, constants)) is not None:
                return self.one * _fmpq(value), self.one
        key = f"{name}{ratios}"
        if key not in self.symbols:
            index = len(self.values) + len(self.symbols)
            if index >= self.ring.nvars():
                raise OverflowError
            self.symbols[key] = self.ring.gen(index)
        return self.symbols[key], self.one

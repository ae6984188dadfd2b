"""This module proves that a non-linear expression is zero or undefined on a whole region.

The expression is expanded as a ratio of polynomials, after substituting the region's equalities. Function
terms stay opaque symbols, so a zero numerator is a proof and anything else proves nothing.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import flint
from gmpy2 import mpq

from polysa_jax.model import signs
from polysa_jax.model.expressions import Expression, Linear, Nonlinear, Variable
from polysa_jax.model.numbers import MAX_BITS, Rational
from polysa_jax.model.system import NonlinearAtom, Row
from polysa_jax.proof.cells import whole_power
from polysa_jax.proof.nonlinear import Undefined, rational_value

_MAX_TERMS = 200_000
"""Expanding a product can take exponential time, so a larger polynomial stays undecided."""
_MAX_SYMBOLS = 256
"""An expansion has at most this many symbols, one for each opaque function, since each makes every term longer."""
_MAX_TOTAL_BITS = 1 << 29
"""A product may have this many bits in all. It cannot be interrupted, and at this size it takes about a second."""

_Ratio: TypeAlias = tuple[Any, Any]


def vanishes(
    disequation: NonlinearAtom, facts: Sequence[Row], variables: Sequence[Variable], tick: Callable[[], None]
) -> bool:
    """Say whether the expression is provably zero or undefined wherever the facts hold.

    `tick` may raise to stop a long expansion.
    """
    try:
        return bool(_Expansion(disequation, facts, variables, tick).expand(disequation.expression)[0] == 0)
    except Undefined:
        return True
    except OverflowError:
        return False


def _fmpq(value: Rational) -> Any:
    return flint.fmpq(int(value.numerator), int(value.denominator))


def _bits(polynomial: Any) -> int:
    return max((value.height_bits() for value in polynomial.coeffs()), default=0)


def _require_room(terms: int, bits: int) -> None:
    if terms > _MAX_TERMS or bits > MAX_BITS or terms * bits > _MAX_TOTAL_BITS:
        raise OverflowError


def _times(left: Any, right: Any) -> Any:
    _require_room(len(left) * len(right), _bits(left) + _bits(right))
    return left * right


def _raised(base: Any, power: int) -> Any:
    if power > 1 and base != 0:
        if len(base) ** 2 > _MAX_TERMS:
            raise OverflowError
        by_degrees = math.prod(int(degree) * power + 1 for degree in base.degrees() if degree)
        terms = min(by_degrees, math.comb(len(base) + power - 1, power))
        denominator = math.lcm(*(int(value.q) for value in base.coeffs()))
        _require_room(terms, power * (_bits(base) + (len(base) * denominator - 1).bit_length()))
    return base**power


class _Expansion:
    def __init__(
        self, disequation: NonlinearAtom, facts: Sequence[Row], variables: Sequence[Variable], tick: Callable[[], None]
    ) -> None:
        self.disequation, self.facts, self.tick = disequation, facts, tick
        self.ring = flint.fmpq_mpoly_ctx.get(
            ("x", len(variables) + min(disequation.expression.size, _MAX_SYMBOLS)), "lex"
        )
        self.one = self.ring.constant(1)
        self.values = [
            self.ring.gen(column) if lower is None or lower != upper else self.one * _fmpq(lower)
            for column, (_, lower, upper, *_) in enumerate(variables)
        ]
        self.symbols: dict[str, Any] = {}
        for row in facts:
            tick()
            if row.signs == signs.EQ and not (zero := self.linear(row)).is_constant():
                # In lex order the remainder drops the leading variable of `zero`.
                self.values = [value % zero for value in self.values]

    def linear(self, row: Row) -> Any:
        return sum((self.values[column] * _fmpq(value) for column, value in row.terms), self.one * -_fmpq(row.bound))

    def known_signs(self, expression: Expression) -> int:
        allowed = signs.ANY
        if isinstance(expression, Linear):
            row = Row.of(expression, signs.ANY, self.disequation.columns)
            if not row.terms:
                return row.sign_at(())
            for fact in self.facts:
                if fact[:2] == row[:2]:
                    allowed &= fact.signs
        return allowed

    def is_fractional(self, exponent: Expression) -> bool:
        """Say whether the exponent lies strictly between two neighbouring whole numbers."""
        if not isinstance(exponent, Linear):
            return False
        row = Row.of(exponent, signs.ANY, self.disequation.columns)
        if not row.terms:
            return bool(row.bound.denominator != 1)
        ends = {(fact.bound - row.bound, fact.signs) for fact in self.facts if fact.terms == row.terms}
        return any(side == signs.GT and end.denominator == 1 and (end + 1, signs.LT) in ends for end, side in ends)

    def expand(self, expression: Expression) -> _Ratio:
        if isinstance(expression, Linear):
            return self.linear(Row.of(expression, signs.ANY, self.disequation.columns)), self.one
        assert isinstance(expression, Nonlinear)
        name, ratios = expression.operator, [self.expand(argument) for argument in expression.arguments]
        self.tick()
        if name == "+":
            return functools.reduce(self.add, ratios)
        if name in "*/":
            return self.multiply(ratios[0], ratios[1] if name == "*" else self.inverse(ratios[1]))
        if name == "^" and (power := whole_power(expression.arguments[1])) is not None:
            top, bottom = ratios[0] if power >= 0 else self.inverse(ratios[0])
            return _raised(top, abs(power)), _raised(bottom, abs(power))
        allowed = self.known_signs(expression.arguments[0])
        if name == "^":
            exponent = expression.arguments[1]
            of_zero = self.known_signs(exponent) if ratios[0][0] == 0 else signs.ANY
            if of_zero == signs.LT or (allowed == signs.LT and self.is_fractional(exponent)):
                raise Undefined
            if of_zero == signs.GT:
                return ratios[0]
        return self.function(name, ratios, allowed)

    def add(self, left: _Ratio, right: _Ratio) -> _Ratio:
        self.tick()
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

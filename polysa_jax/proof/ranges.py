"""This module does coarse interval arithmetic in rationals, enough to tell the sign of terms such as `1 + x^2`."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from polysa_jax.model import signs
from polysa_jax.model.expressions import Expression, Linear, Nonlinear, Variable
from polysa_jax.model.numbers import ONE, ZERO, Rational, bit_size
from polysa_jax.model.system import Row

Range: TypeAlias = tuple[Rational, Rational]
"""A range is a closed interval. An end that is a float is infinite."""

_ANYTHING: Range = (-math.inf, math.inf)
_MAX_BITS = 4096
"""An end with more bits than this is given up, so that nested powers cost little."""


def _sum(left: Range, right: Range) -> Range:
    low, high = (
        side if isinstance(a, float) or isinstance(b, float) else a + b
        for a, b, side in zip(left, right, _ANYTHING, strict=True)
    )
    return low, high


def _times(a: Rational, b: Rational) -> Rational:
    if not a or not b:
        return ZERO
    if isinstance(a, float) or isinstance(b, float):
        return math.inf if (a > 0) == (b > 0) else -math.inf
    return a * b


def _product(left: Range, right: Range) -> Range:
    corners = [_times(a, b) for a in left for b in right]
    if any(not isinstance(corner, float) and bit_size(corner) > _MAX_BITS for corner in corners):
        return (ZERO if min(corners) >= 0 else -math.inf), (ZERO if max(corners) <= 0 else math.inf)
    return min(corners), max(corners)


def _inverse(argument: Range) -> Range:
    if argument[0] <= 0 <= argument[1]:
        return _ANYTHING
    high, low = (ZERO if isinstance(end, float) else 1 / end for end in argument)
    return low, high


def _absolute(argument: Range) -> Range:
    low, high = argument
    return max(ZERO, low, -high), max(-low, high)


def _power(base: Range, exponent: int) -> Range:
    if exponent < 0:
        return _inverse(_power(base, -exponent))
    if exponent == 0:
        return ONE, ONE
    half = _absolute(_power(base, exponent // 2))
    return _product(_product(half, half), base) if exponent % 2 else _product(half, half)


def _function(name: str, argument: Range) -> Range:
    low, high = argument
    if name == "abs":
        return _absolute(argument)
    if name in ("sin", "cos"):
        return -ONE, ONE
    if name == "exp":  # exp(x) >= 1 + x, and exp(x) = 1 / exp(-x) >= 3**floor(x) below 0
        return (1 + low if low >= 0 else (3 * ONE) ** math.floor(low) if low > -_MAX_BITS else ZERO), math.inf
    if name == "sqrt" or (name == "cbrt" and low >= 0):  # a root lies between its argument and 1
        return max(ZERO, min(low, ONE)), max(high, ONE)
    if name == "log" and low > 0:
        return 1 - 1 / low, math.inf
    return _ANYTHING


class Ranges:
    """`Ranges` enclose expressions, where defined, over the declared bounds and the rows that have one variable."""

    def __init__(self, columns: Mapping[str, int], rows: Iterable[Row]) -> None:
        self.columns = columns
        self.narrowed: dict[int, Range] = {}
        for row in rows:
            if len(row.terms) == 1:
                ((column, rate),) = row.terms
                allowed = row.signs if rate > 0 else signs.mirrored(row.signs)
                low, high = self.narrowed.get(column, _ANYTHING)
                self.narrowed[column] = (
                    low if allowed & signs.LT else max(low, row.bound / rate),
                    high if allowed & signs.GT else min(high, row.bound / rate),
                )

    def of_variable(self, variable: Variable) -> Range:
        low, high = self.narrowed.get(self.columns[variable.name], _ANYTHING)
        return (
            low if variable.lower is None else max(low, variable.lower),
            high if variable.upper is None else min(high, variable.upper),
        )

    def of(self, expression: Expression) -> Range:
        if isinstance(expression, Linear):
            terms = (_product((rate, rate), self.of_variable(one)) for one, rate in expression.terms.items())
            return functools.reduce(_sum, terms, (expression.constant, expression.constant))
        assert isinstance(expression, Nonlinear)
        name, (first, *rest) = expression.operator, map(self.of, expression.arguments)
        if name == "+":
            return functools.reduce(_sum, rest, first)
        if name == "*":
            is_square = expression.arguments[0] is expression.arguments[1]
            return _power(first, 2) if is_square else _product(first, rest[0])
        if name == "/":
            return _product(first, _inverse(rest[0]))
        if name == "^":
            low, high = rest[0]
            if low == high and low.denominator == 1 and abs(low) <= _MAX_BITS:
                return _power(first, int(low))
            return (ZERO, math.inf) if first[0] >= 0 else _ANYTHING
        return _function(name, first)

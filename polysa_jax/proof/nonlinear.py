"""Non-linear expressions at a point: exact while the value is rational, in ball arithmetic after that."""

from __future__ import annotations

import functools
import operator
import threading
from collections.abc import Callable
from typing import Any

import flint
import gmpy2

from polysa_jax.model.expressions import Expression, Linear, Nonlinear, Variable
from polysa_jax.model.numbers import MAX_BITS, ONE, ZERO, Rational, bit_size
from polysa_jax.model.system import Curve, Point

_PRECISIONS = (128, 1024, 8192)
"""Bits of ball arithmetic, tried in turn. The first nearly always tells the sign, and is cheap."""
_PRECISION_LOCK = threading.Lock()  # FLINT's working precision is global
_RATIONAL_AT = {"exp": (ZERO, ONE), "log": (ONE, ZERO), "sin": (ZERO, ZERO), "cos": (ZERO, ONE)}
_ROOTS = {"sqrt": 2, "cbrt": 3}


class Undefined(ArithmeticError):
    """The expression certainly has no value here."""


class _Unsure(ArithmeticError):
    """A ball is too wide to tell a sign."""


def is_nonzero(disequation: Curve, point: Point) -> bool | None:
    """Whether the expression is defined and not zero; None if neither answer can be proved."""
    for precision in _PRECISIONS:
        with _PRECISION_LOCK, flint.ctx.workprec(precision):
            try:
                return (
                    _sign(_value(disequation.expression, lambda variable: point[disequation.columns[variable.name]]))
                    != 0
                )
            except Undefined:
                return False
            except _Unsure:
                continue
    return None


def rational_value(name: str, arguments: list[Rational]) -> Rational | None:
    """An operator on rationals, if its value is recognisably rational. May raise Undefined."""
    try:
        value = _apply(name, arguments)
    except _Unsure:
        return None
    return None if isinstance(value, flint.arb) else value


def _value(expression: Expression, value_of: Callable[[Variable], Rational]) -> Any:
    if isinstance(expression, Linear):
        return sum((value * value_of(variable) for variable, value in expression.terms.items()), expression.constant)
    assert isinstance(expression, Nonlinear)
    return _apply(expression.operator, [_value(argument, value_of) for argument in expression.arguments])


def _ball(value: Any) -> Any:
    return value if isinstance(value, flint.arb) else flint.arb(int(value.numerator)) / int(value.denominator)


def _sign(value: Any) -> int:
    if value > 0:
        return 1
    if value < 0:
        return -1
    if value == 0:  # for a ball, true only if it is exactly zero
        return 0
    raise _Unsure


def _apply(name: str, arguments: list[Any]) -> Any:
    if name == "^":
        return _power(*arguments)
    if name == "/" and not _sign(arguments[1]):
        raise Undefined
    if name in "+*/":
        if any(isinstance(argument, flint.arb) or bit_size(argument) > MAX_BITS for argument in arguments):
            arguments = list(map(_ball, arguments))
        return functools.reduce({"+": operator.add, "*": operator.mul, "/": operator.truediv}[name], arguments)
    (argument,) = arguments
    if name == "abs":
        return abs(argument)
    if name in _ROOTS:
        if name == "cbrt" and _sign(argument) < 0:
            return -_power(-argument, ONE / 3)
        return _power(argument, ONE / _ROOTS[name])
    if name == "log" and _sign(argument) <= 0:
        raise Undefined
    if not isinstance(argument, flint.arb) and argument == _RATIONAL_AT[name][0]:
        return _RATIONAL_AT[name][1]
    return getattr(_ball(argument), name)()


def _power(base: Any, exponent: Any) -> Any:
    """Whole powers take any base; others need a base that is not negative."""
    rational = not isinstance(exponent, flint.arb)
    small = rational and not isinstance(base, flint.arb) and bit_size(base) * abs(exponent.numerator) <= MAX_BITS
    if rational and exponent.denominator == 1:
        if exponent < 0 and not _sign(base):
            raise Undefined
        return base ** int(exponent) if small else _ball(base) ** int(exponent)
    if _sign(base) < 0:
        raise Undefined if rational else _Unsure  # a ball might hold a whole number
    if not _sign(base):
        if _sign(exponent) < 0:
            raise Undefined
        return ZERO if _sign(exponent) else ONE
    if small and exponent.denominator <= MAX_BITS:
        (top, top_exact), (bottom, bottom_exact) = (
            gmpy2.iroot(part, int(exponent.denominator)) for part in (base.numerator, base.denominator)
        )
        if top_exact and bottom_exact:
            return gmpy2.mpq(top, bottom) ** int(exponent.numerator)
    return (_ball(base).log() * _ball(exponent)).exp()

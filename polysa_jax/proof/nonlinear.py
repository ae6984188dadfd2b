"""This module evaluates non-linear expressions: exactly while values are rational, and then in ball arithmetic."""

from __future__ import annotations

import functools
import operator
import threading
from collections.abc import Callable
from typing import Any

import gmpy2

from polysa_jax.model.expressions import Expression, Linear, Nonlinear, Variable
from polysa_jax.model.numbers import MAX_BITS, ONE, ZERO, Rational, bit_size
from polysa_jax.model.system import NonlinearAtom, Point

_PRECISIONS = (128, 1024, 8192)
"""Ball arithmetic tries these numbers of bits in turn. The first nearly always tells the sign, and is cheap."""
_PRECISION_LOCK = threading.Lock()  # FLINT's working precision is global
_RATIONAL_AT = {"exp": (ZERO, ONE), "log": (ONE, ZERO), "sin": (ZERO, ZERO), "cos": (ZERO, ONE)}
_ROOTS = {"sqrt": 2, "cbrt": 3}

_ToBall = Callable[[Any], Any]
"""This turns a rational into a ball, and leaves a ball as it is."""


class Undefined(ArithmeticError):
    """The expression certainly has no value here."""


class _Unsure(ArithmeticError):
    """A ball is too wide to tell a sign, or the value needs a ball where none is allowed."""


def is_nonzero(disequation: NonlinearAtom, point: Point) -> bool | None:
    """Say whether the expression is defined and not zero, or return None if neither answer can be proved."""

    def decided(ball: _ToBall) -> bool | None:
        try:
            value = _value(disequation.expression, lambda variable: point[disequation.columns[variable.name]], ball)
            return _sign(value) != 0
        except Undefined:
            return False
        except _Unsure:
            return None

    if (answer := decided(_no_ball)) is not None:
        return answer
    import flint  # this takes longer than solving a small problem, and polynomials do without it

    def ball(value: Any) -> Any:
        return value if _is_ball(value) else flint.arb(int(value.numerator)) / int(value.denominator)

    for precision in _PRECISIONS:
        with _PRECISION_LOCK, flint.ctx.workprec(precision):
            if (answer := decided(ball)) is not None:
                break
    return answer


def rational_value(name: str, arguments: list[Rational]) -> Rational | None:
    """Apply an operator to rationals, or return None unless its value is recognisably rational.

    Raise Undefined if it has no value.
    """
    try:
        return _apply(name, arguments, _no_ball)
    except _Unsure:
        return None


def _value(expression: Expression, value_of: Callable[[Variable], Rational], ball: _ToBall) -> Any:
    if isinstance(expression, Linear):
        return sum((value * value_of(variable) for variable, value in expression.terms.items()), expression.constant)
    assert isinstance(expression, Nonlinear)
    return _apply(expression.operator, [_value(argument, value_of, ball) for argument in expression.arguments], ball)


def _is_ball(value: Any) -> bool:
    return not hasattr(value, "denominator")


def _no_ball(value: Any) -> Any:
    raise _Unsure


def _sign(value: Any) -> int:
    if value > 0:
        return 1
    if value < 0:
        return -1
    if value == 0:  # for a ball, true only if it is exactly zero
        return 0
    raise _Unsure


def _apply(name: str, arguments: list[Any], ball: _ToBall) -> Any:
    if name == "^":
        return _power(arguments[0], arguments[1], ball)
    if name == "/" and not _sign(arguments[1]):
        raise Undefined
    if name in "+*/":
        if any(_is_ball(argument) or bit_size(argument) > MAX_BITS for argument in arguments):
            arguments = list(map(ball, arguments))
        return functools.reduce({"+": operator.add, "*": operator.mul, "/": operator.truediv}[name], arguments)
    (argument,) = arguments
    if name == "abs":
        return abs(argument)
    if name in _ROOTS:
        if name == "cbrt" and _sign(argument) < 0:
            return -_power(-argument, ONE / 3, ball)
        return _power(argument, ONE / _ROOTS[name], ball)
    if name == "log" and _sign(argument) <= 0:
        raise Undefined
    if not _is_ball(argument) and argument == _RATIONAL_AT[name][0]:
        return _RATIONAL_AT[name][1]
    return getattr(ball(argument), name)()


def _power(base: Any, exponent: Any, ball: _ToBall) -> Any:
    """Raise the base to a power. A whole exponent takes any base, and others need one that is not negative."""
    rational = not _is_ball(exponent)
    small = rational and not _is_ball(base) and bit_size(base) * abs(exponent.numerator) <= MAX_BITS
    if rational and exponent.denominator == 1:
        if exponent < 0 and not _sign(base):
            raise Undefined
        return base ** int(exponent) if small else ball(base) ** int(exponent)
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
    return (ball(base).log() * ball(exponent)).exp()

"""This module has the public functions of expressions. Each works on arrays too, entry by entry."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from polysa_jax.model import piecewise as terms
from polysa_jax.model.boolean_arrays import BooleanArray
from polysa_jax.model.expression_arrays import ExpressionArray, elementwise
from polysa_jax.model.expressions import apply
from polysa_jax.model.labels import require_same_labels
from polysa_jax.model.parametric_tables import table_of
from polysa_jax.model.terms import LARGEST, SMALLEST


def _extremum(kind: int, arguments: tuple[Any, ...]) -> Any:
    if len(arguments) == 1 and isinstance(arguments[0], Iterable) and not isinstance(arguments[0], str):
        given = arguments[0]
        arguments = tuple(given.flat if isinstance(given, ExpressionArray | np.ndarray) else given)
    return (
        elementwise(lambda *values: terms.extremum(kind, values), *arguments) if arguments else terms.extremum(kind, ())
    )


def maximum(*values: Any) -> Any:
    """Return the largest of some linear or piecewise linear expressions.

    An upper limit on it, or minimising it, adds only rows. Any other use is a disjunction.

    Args:
        *values: Expressions and numbers. Several arrays are broadcast and compared entry by entry, as by `np.maximum`.
            A single list gives the largest of its items, and a single array the largest of its entries.

    Returns:
        A piecewise linear expression, or an array of them.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> ps.optimize(ps.Problem([x + y >= 5]), minimize=ps.maximum(x, 2 * y, 1)).value
        Fraction(10, 3)
    """
    return _extremum(LARGEST, values)


def minimum(*values: Any) -> Any:
    """Return the smallest of some linear or piecewise linear expressions.

    A lower limit on it, or maximising it, adds only rows. Any other use is a disjunction.

    Args:
        *values: Expressions, numbers or arrays of them, as for `maximum`.

    Returns:
        A piecewise linear expression, or an array of them.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> ps.optimize(ps.Problem([x + y <= 6]), maximize=ps.minimum(x, 2 * y)).value
        Fraction(4, 1)
    """
    return _extremum(SMALLEST, values)


def where(condition: Any, then: Any, otherwise: Any) -> Any:
    """Return the expression that is `then` where a constraint holds, and `otherwise` where it does not.

    Args:
        condition: A linear constraint, a Boolean variable, or any combination of them. A comparison of arrays chooses
            entry by entry, as in `np.where`, and so does an array of True and False.
        then: The value where the condition holds. It is a number, a linear or piecewise linear expression, or an array
            of them.
        otherwise: The value elsewhere.

    Returns:
        A piecewise linear expression, or an array of them.

    Examples:
        >>> amount = ps.real("amount", 0, 9)
        >>> ps.optimize(ps.Problem([amount >= 2]), minimize=ps.where(amount > 0, 5 + amount, 0)).value
        Fraction(7, 1)
    """
    condition = condition.as_formula() if isinstance(condition, BooleanArray) else condition
    return elementwise(terms.choice, condition, then, otherwise)


def piecewise(x: Any, xs: Any, ys: Any) -> Any:
    """Return the function of `x` that joins the points `(xs[i], ys[i])` by straight lines.

    The first and the last line go on beyond the ends, where `np.interp` stays level. A convex function is the `maximum`
    of its lines and a concave one is their `minimum`, so the same uses of it need no disjunction. When you
    optimise, the function need only be convex or concave within the variables' bounds.

    Args:
        x: A linear or piecewise linear expression, or an array of them.
        xs: At least two numbers, in rising order. One that is repeated makes a jump. At the jump itself the function
            has the later value, as `np.interp` does.
        ys: The function's value at each of those. Both lists may have parameters.

    Returns:
        A piecewise linear expression, or an array of them.

    Examples:
        >>> amount = ps.real("amount", 0, 40)
        >>> cost = ps.piecewise(amount, [0, 10, 40], [0, 90, 210])
        >>> ps.optimize(ps.Problem([cost <= 150]), maximize=amount).value
        Fraction(25, 1)
    """
    require_same_labels(xs, ys)
    return elementwise(table_of("piecewise", xs, ys).at, x)


def applied(function: str, argument: Any) -> Any:
    """Apply the non-linear function of this name to an expression, or to each entry of an array."""
    return elementwise(functools.partial(apply, function), argument)


def sqrt(argument: Any) -> Any:
    """Return the square root, for use in a disequation. A point at which the argument is negative is no solution.

    Args:
        argument: An expression, or an array of them.

    Returns:
        A non-linear expression or an array of them, which can be compared only with `!=`.

    Examples:
        >>> x = ps.real("x")
        >>> print(ps.solve(ps.Problem([x == 4, ps.sqrt(x) != 2])).status)
        unsat
    """
    return applied("sqrt", argument)


def cbrt(argument: Any) -> Any:
    """Return the real cube root, for use in a disequation.

    Args:
        argument: An expression, or an array of them.

    Returns:
        A non-linear expression or an array of them, which can be compared only with `!=`.

    Examples:
        >>> x = ps.real("x")
        >>> print(ps.solve(ps.Problem([x == -8, ps.cbrt(x) != -2])).status)
        unsat
    """
    return applied("cbrt", argument)


def exp(argument: Any) -> Any:
    """Return the exponential function, for use in a disequation.

    Args:
        argument: An expression, or an array of them.

    Returns:
        A non-linear expression or an array of them, which can be compared only with `!=`.

    Examples:
        >>> x = ps.real("x")
        >>> print(ps.solve(ps.Problem([x >= 0, ps.exp(x) != 1])).status)
        sat
    """
    return applied("exp", argument)


def log(argument: Any) -> Any:
    """Return the natural logarithm, for use in a disequation. A point whose argument is not positive is no solution.

    Args:
        argument: An expression, or an array of them.

    Returns:
        A non-linear expression or an array of them, which can be compared only with `!=`.

    Examples:
        >>> x = ps.real("x")
        >>> print(ps.solve(ps.Problem([x <= 0, ps.log(x) != 1])).status)
        unsat
    """
    return applied("log", argument)


def sin(argument: Any) -> Any:
    """Return the sine of an angle in radians, for use in a disequation.

    Args:
        argument: An expression, or an array of them.

    Returns:
        A non-linear expression or an array of them, which can be compared only with `!=`.

    Examples:
        >>> x = ps.real("x")
        >>> print(ps.solve(ps.Problem([x == 3, ps.sin(x) != 0])).status)
        sat
    """
    return applied("sin", argument)


def cos(argument: Any) -> Any:
    """Return the cosine of an angle in radians, for use in a disequation.

    Args:
        argument: An expression, or an array of them.

    Returns:
        A non-linear expression or an array of them, which can be compared only with `!=`.

    Examples:
        >>> x = ps.real("x")
        >>> print(ps.solve(ps.Problem([x == 0, ps.cos(x) != 1])).status)
        unsat
    """
    return applied("cos", argument)

"""This module declares single variables."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Expression, Linear, Variable, advice_for, linear_form
from polysa_jax.model.formulas import AtomicFormula
from polysa_jax.model.numbers import ONE, ZERO, Rational, exact
from polysa_jax.model.terms import ParametricBounds

_declarations = itertools.count()


class _Name(str):
    """A `_Name` is text that remembers when it was declared.

    It compares as plain text, so a variable that is declared twice stays one variable.
    """

    __slots__ = ("turn",)
    turn: int


def declared_name(name: object) -> str:
    """Return the name, stamped with the order of its declaration. Raise InputError unless it is non-empty text."""
    if not isinstance(name, str) or not name:
        raise InputError(f"a variable's name must be non-empty text, not {shorten(repr(name))}")
    remembering = _Name(name)
    remembering.turn = next(_declarations)
    return remembering


def in_order_of_declaration(variables: Iterable[Variable]) -> list[Variable]:
    """Sort variables by when they were declared. Those that never were, as in an LP file, come first as given."""
    return sorted(variables, key=lambda variable: getattr(variable.name, "turn", -1))


def _bound(value: Any, absent: float) -> Rational | Linear | None:
    if isinstance(value, Expression):
        if (linear := linear_form(value)) is None or not (linear.is_parametric or not linear.terms):
            raise InputError(f"expected a number or parameters, not {shorten(repr(value))}{advice_for(value)}")
        return linear if linear.terms else linear.constant
    return None if value is None or (isinstance(value, numbers.Real) and value == absent) else exact(value)


def real(name: str, lower: Any = None, upper: Any = None) -> Linear:
    """Make a real variable.

    Args:
        name: The name under which results list it.
        lower: The smallest value that it may take, which may depend on parameters. None or `-inf` leaves the side open.
        upper: The largest value that it may take. None or `inf` leaves the side open.

    Returns:
        An expression. Arithmetic on it gives further expressions, and comparing them gives constraints.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y")
        >>> x + 2 * y <= 12
        x + 2*y <= 12
    """
    name, sides = declared_name(name), []
    if lower is None and upper is None:
        return Linear({Variable(name): ONE})
    for side, value, absent in (("lower", lower, -math.inf), ("upper", upper, math.inf)):
        try:
            sides.append(_bound(value, absent))
        except InputError as error:
            raise InputError(f"the {side} bound of {name}: {error.cause}") from None
    if not isinstance(sides[0], Linear) and not isinstance(sides[1], Linear):
        return Linear({Variable(name, sides[0], sides[1]): ONE})
    fixed, varying = ([side if isinstance(side, Linear) == kind else None for side in sides] for kind in (False, True))
    return Linear({Variable(name, fixed[0], fixed[1], parametric_bounds=ParametricBounds(*varying)): ONE})


def integer(name: str, lower: Any = None, upper: Any = None) -> Linear:
    """Make a variable that takes only whole values.

    Give it bounds if you can. Without them, a search may end as `unknown`.

    Args:
        name: The name under which results list it.
        lower: No value is below this number, which need not be whole. None or `-inf` leaves the side open.
        upper: No value is above this number. None or `inf` leaves the side open.

    Returns:
        An expression, which is used like that of `ps.real`.

    Examples:
        >>> crates = ps.integer("crates", 0, 9)
        >>> ps.optimize(ps.Problem([4 * crates <= 15]), maximize=crates).value
        Fraction(3, 1)
    """
    return Linear({real(name, lower, upper).variable._replace(integer=True): ONE})


def boolean(name: str, hidden: bool = False) -> AtomicFormula:
    """Make a Boolean variable.

    Args:
        name: The name under which results list it.
        hidden: Whether to leave it out of solutions.

    Returns:
        The constraint that the variable is true. In arithmetic and in objectives, it counts as exactly 0 or 1.

    Examples:
        >>> p, q = ps.boolean("p"), ps.boolean("q")
        >>> ps.solve(ps.Problem([p + q == 1, ~p])).solution
        {p: 0, q: 1}
    """
    name = declared_name(name)
    if hidden is not None and not (isinstance(hidden, numbers.Integral | np.bool_) and hidden in (0, 1)):
        raise InputError(
            f"hidden must be True or False, not {shorten(repr(hidden))}. ps.boolean makes one variable; "
            f"for several, write ps.booleans({name!r}, count)"
        )
    return AtomicFormula(Linear({Variable(name, ZERO, ONE, boolean=True, hidden=bool(hidden)): ONE}), signs.GT)

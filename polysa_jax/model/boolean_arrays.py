"""This module defines arrays of Boolean variables, whose entries are numbers and constraints at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from polysa_jax.model import signs
from polysa_jax.model.declarations import boolean
from polysa_jax.model.expression_arrays import ExpressionArray, elementwise, variable_array
from polysa_jax.model.expressions import Expression
from polysa_jax.model.formulas import AtomicFormula, Formula, Rows, as_formula
from polysa_jax.model.object_arrays import mapped


def _truth(entry: Expression) -> Formula:
    """Return the constraint that an entry is 1. For `p` and `1 - p`, that is the Boolean itself and its negation."""
    return ~AtomicFormula(1 - entry, signs.GT) if (1 - entry).is_boolean else entry > 0


def _as_booleans(value: Any) -> Any:
    return BooleanArray(value.array, value.axis_labels) if isinstance(value, ExpressionArray) else _truth(value)


def _rearranging(name: str) -> Callable[..., Any]:
    """Wrap a method that only picks or moves entries, so that its result is still made of Booleans."""
    method = getattr(ExpressionArray, name)
    return lambda self, *arguments, **keywords: _as_booleans(method(self, *arguments, **keywords))


def _logical(name: str) -> Callable[..., Any]:
    return lambda self, *arguments, **keywords: getattr(self.as_formula(), name)(*arguments, **keywords)


class BooleanArray(ExpressionArray):
    """A `BooleanArray` is zeros and ones in arithmetic, and a comparison of arrays under `&`, `|`, `any` and `all`."""

    __getitem__, reshape, ravel, flatten = map(_rearranging, ("__getitem__", "reshape", "ravel", "flatten"))
    squeeze, diagonal, transpose, copy = map(_rearranging, ("squeeze", "diagonal", "transpose", "copy"))
    T = property(transpose)
    __and__, __rand__, __or__, __ror__ = map(_logical, ("__and__", "__rand__", "__or__", "__ror__"))
    all, any = map(_logical, ("all", "any"))

    def as_formula(self) -> Formula:
        """Return the constraint that every entry is true."""
        return Rows(mapped(_truth, self.shape, self.array.flat))

    def __setitem__(self, index: Any, value: Any) -> None:
        truths = value.as_formula() if isinstance(value, BooleanArray) else value
        super().__setitem__(index, elementwise(lambda truth: as_formula(truth).as_number(), truths))

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __invert__(self) -> BooleanArray:
        return _as_booleans(elementwise(lambda entry: 1 - entry, self))


def booleans(name: str, size: Any) -> Any:
    """Make an array of Boolean variables, named `name[0]`, `name[1]` and so on, or `name[0,0]` with several axes.

    Args:
        name: What the names begin with.
        size: A length, or a shape such as `(2, 3)`.

    Returns:
        An array of expressions that are 0 or 1. Each entry is a constraint too, as a `ps.boolean` is. The array takes
        `~`, `&`, `|`, `any` and `all` as a comparison of arrays does, and can be the condition of `ps.where`.

    Examples:
        >>> take = ps.booleans("take", 3)
        >>> problem = ps.Problem([np.array([3, 4, 5]) @ take <= 8, ~take[0] | ~take[2]])
        >>> ps.optimize(problem, maximize=np.array([4, 5, 7]) @ take).value
        Fraction(9, 1)
    """
    return _as_booleans(variable_array(lambda name, *_: boolean(name).difference, name, size, None, None))

"""This module defines arrays of expressions, so that `A @ v <= b` states many constraints."""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from polysa_jax.model import deferring
from polysa_jax.model.arrays import is_sparse
from polysa_jax.model.declarations import declared_name, integer, real
from polysa_jax.model.errors import InputError, whole_number
from polysa_jax.model.expressions import Expression, Linear, Parameter, Variable, as_expression, total
from polysa_jax.model.formulas import Formula, Rows
from polysa_jax.model.labels import Labels, for_all_axes, labels_of, picked_labels, product_labels, require_same_labels
from polysa_jax.model.numbers import ONE, ZERO, unrounded_array
from polysa_jax.model.object_arrays import along, broadcast_together, mapped
from polysa_jax.model.piecewise import extremum
from polysa_jax.model.printing import indexed
from polysa_jax.model.terms import LARGEST, SMALLEST

MAX_ENTRIES = 1 << 25
"""An array may have this many entries. Each takes several hundred bytes, so more would fill most machines' memory."""
_REDUCTIONS: dict[str, Callable[[list[Any]], Expression]] = {
    "sum": total,
    "mean": lambda line: total(line) / len(line),
    "max": functools.partial(extremum, LARGEST),
    "min": functools.partial(extremum, SMALLEST),
}


def _plain(entry: Any) -> Any:
    if isinstance(entry, list | tuple) or getattr(entry, "shape", ()) != ():
        raise InputError("the array is ragged: its rows must have one length")
    return entry.item() if hasattr(entry, "shape") else entry


def objects(value: Any) -> np.ndarray:
    """Convert a number, an expression or any kind of array of them to an array of Python objects."""
    if isinstance(value, ExpressionArray):
        return value.array
    if isinstance(value, Formula):
        return value.entrywise()
    array = unrounded_array(value.toarray() if is_sparse(value) else value)
    return mapped(_plain, array.shape, array.flat) if array.dtype == object else array.astype(object)


def _wrapped(array: np.ndarray, labels: Labels = ()) -> Any:
    return ExpressionArray(array, labels) if array.ndim else array.item()


def _entry_by_entry(function: Callable[..., Any], operands: Iterable[Any]) -> np.ndarray:
    arrays = broadcast_together([objects(operand) for operand in operands])
    _require_room(arrays[0].shape)
    return mapped(function, arrays[0].shape, *(array.flat for array in arrays))


def elementwise(function: Callable[..., Expression], *operands: Any) -> Any:
    """Apply the function to each entry of the broadcast operands. If all are scalars, the result is one expression."""
    return _wrapped(_entry_by_entry(function, operands), require_same_labels(*operands))


def compared(relation: Callable[[Any, Any], Any], left: Any, right: Any) -> Formula:
    """Return the constraint that the relation holds in every entry."""
    entries = _entry_by_entry(relation, (left, right))
    require_same_labels(left, right)
    return Rows(entries) if entries.ndim else entries.item()


def require_real(dtype: Any) -> None:
    """Raise InputError unless NumPy's `dtype` is a float or object type. Exact expressions can stand in for floats."""
    if dtype is not None and np.dtype(dtype).kind not in "fO":
        raise InputError(f"expressions are real numbers, and cannot be given the dtype {np.dtype(dtype)}")


def _require_room(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"an array of expressions of shape {shape} is past the limit of {MAX_ENTRIES:,} entries")


def _inner_product(left: Any, right: Any) -> Expression:
    def product(one: Any, other: Any) -> Expression:
        return one * other if isinstance(one, Expression) else other * one

    return total(mapped(product, (len(left),), left, right))


def _sparse_product(matrix: Any, right: np.ndarray) -> np.ndarray:
    """Multiply a sparse matrix by an array of expressions.

    The first entry mentions all the variables, as with a dense matrix, so a problem has them all, in their order.
    """
    rows, columns = matrix.reshape(-1, len(right)).tocsr(), right.reshape(len(right), -1).T
    spans = [slice(*ends) for ends in zip(rows.indptr[:-1], rows.indptr[1:], strict=True)]
    rates = (rows.data[span].tolist() for span in spans for _ in columns)
    factors = (column[rows.indices[span]] for span in spans for column in columns)
    products = mapped(_inner_product, (*matrix.shape[:-1], *right.shape[1:]), factors, rates)
    if products.size:
        mention = Linear({variable: ZERO for entry in right.flat for variable in entry.variables()})
        products.flat[0] = total([mention, products.flat[0]])
    return products


def matmul(left: Any, right: Any) -> Any:
    """Return `left @ right`, where one of them is an array of expressions."""
    first, second = (one if is_sparse(one) else objects(one) for one in (left, right))
    if not first.ndim or not second.ndim or first.shape[-1] != second.shape[max(-2, -second.ndim)]:
        raise InputError(f"an array of shape {first.shape} cannot multiply one of shape {second.shape}")
    labels = product_labels(for_all_axes(labels_of(left), first.ndim), for_all_axes(labels_of(right), second.ndim))
    if is_sparse(first) and second.ndim <= 2 and second.size:
        return _wrapped(_sparse_product(first, second), labels)
    if is_sparse(second) and first.ndim <= 2 and first.size:
        return _wrapped(_sparse_product(second.T, first.T).T, labels)
    first, second = objects(first), objects(second)
    if second.ndim > 1:
        second = second.swapaxes(-1, -2)
        first, second = (first[..., None, :], second[..., None, :, :]) if first.ndim > 1 else (first, second)
    first, second = broadcast_together([first, second])
    _require_room(shape := first.shape[:-1])
    factors = (map(one.__getitem__, np.ndindex(shape)) for one in (first, second))
    return _wrapped(mapped(_inner_product, shape, *factors), labels)


def _operation(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[[Any, Any], Any]:
    return lambda self, other: elementwise(function, *((other, self) if reflected else (self, other)))


def _relation(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda self, other: compared(function, self, other)


def _rearranging(name: str) -> Callable[..., Any]:
    """Wrap one of NumPy's methods that only moves the entries about."""
    return lambda self, *arguments, **keywords: _wrapped(getattr(self.array, name)(*arguments, **keywords))


class ExpressionArray:
    """This array of expressions may have any shape, and is indexed and broadcast as NumPy's arrays are.

    `ps.reals` makes one, and so does `of`. Operators work entry by entry, and a comparison must hold in every entry.
    NumPy's functions take it if they only move, add or scale entries. They take their usual keywords, except for `out`
    and `np.interp`'s `period`. An array has the pandas labels of what it was made from. An axis loses them when it is
    sliced, and all do when the array is reshaped.

    Examples:
        >>> v = ps.reals("v", 3)
        >>> np.diff(v)
        [v[1] - v[0], v[2] - v[1]]
        >>> np.array([1, 2, 3]) @ v
        v[0] + 2*v[1] + 3*v[2]
    """

    def __init__(self, array: np.ndarray, axis_labels: Labels = ()) -> None:
        self.array, self.axis_labels = array, for_all_axes(axis_labels, array.ndim)
        deferring.install(ExpressionArray)

    @classmethod
    def of(cls, value: Any) -> Any:
        """Make an array from nested lists or an array of expressions and numbers. A scalar stays a scalar."""
        return elementwise(as_expression, value)

    @property
    def entries(self) -> tuple[Expression, ...]:
        """Return all the expressions, row by row."""
        return tuple(self.array.flat)

    shape = property(operator.attrgetter("array.shape"))
    ndim = property(operator.attrgetter("array.ndim"))
    size = property(operator.attrgetter("array.size"))
    flat = property(operator.attrgetter("array.flat"))
    reshape, ravel, flatten = map(_rearranging, ("reshape", "ravel", "flatten"))
    squeeze, diagonal = map(_rearranging, ("squeeze", "diagonal"))

    def transpose(self, *axes: Any) -> ExpressionArray:
        """Return the array with the axes in this order, or else reversed."""
        order = np.empty(range(self.ndim)).transpose(*axes).shape  # each axis is as long as its number
        return ExpressionArray(self.array.transpose(order), tuple(self.axis_labels[axis] for axis in order))

    T = property(transpose)

    def copy(self, order: Any = "C") -> ExpressionArray:
        """Return an array of the same expressions, whose entries can be replaced on their own."""
        return ExpressionArray(self.array.copy(order), self.axis_labels)

    def __len__(self) -> int:
        return len(self.array)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.array) if self.ndim == 1 else map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, Formula):
            raise InputError("a constraint cannot pick entries, since it may or may not hold: use ps.where")
        picked = self.array[index]
        return _wrapped(picked, picked_labels(self.axis_labels, index)) if isinstance(picked, np.ndarray) else picked

    def __setitem__(self, index: Any, value: Any) -> None:
        self.array[index] = objects(self.of(value))[()]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if dtype not in (None, object):
            raise TypeError("expressions have no values until the problem is solved: use result.solution[...]")
        return self.array.copy()

    def tolist(self) -> list[Any]:
        """Return the expressions in nested lists."""
        return self.array.tolist()

    def _reduced(self, name: str, axis: Any, keepdims: bool, initial: Any = None, where: Any = True) -> Any:
        """Return what NumPy's `sum`, `mean`, `max` or `min` gives with these arguments."""
        labels, start = require_same_labels(self, where), [] if initial is None else [initial]
        kept = self.array if where is True else np.where(objects(where).astype(bool), self.array, np.array(None))

        def reduce(line: list[Any]) -> Expression:
            return _REDUCTIONS[name]([*start, *(entry for entry in line if entry is not None)])

        gone = range(self.ndim) if axis is None else normalize_axis_tuple(axis, self.ndim)
        left = [None if at in gone else one for at, one in enumerate(labels) if keepdims or at not in gone]
        return _wrapped(along(reduce, kept, axis, keepdims), tuple(left))

    def sum(
        self, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, initial: Any = None, where: Any = True
    ) -> Any:
        """Return the sum over these axes, or over all."""
        require_real(dtype)
        return self._reduced("sum", axis, keepdims, initial, where)

    def mean(self, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
        """Return the mean over these axes, or over all."""
        require_real(dtype)
        return self._reduced("mean", axis, keepdims, None, where)

    def max(self, axis: Any = None, *, keepdims: bool = False, initial: Any = None, where: Any = True) -> Any:
        """Return the largest entry along these axes, or of all."""
        return self._reduced("max", axis, keepdims, initial, where)

    def min(self, axis: Any = None, *, keepdims: bool = False, initial: Any = None, where: Any = True) -> Any:
        """Return the smallest entry along these axes, or of all."""
        return self._reduced("min", axis, keepdims, initial, where)

    def cumsum(self, axis: int | None = None, dtype: Any = None) -> ExpressionArray:
        """Return the running sums along an axis, or over all the entries."""
        require_real(dtype)
        return ExpressionArray(self.array.cumsum(axis), () if axis is None and self.ndim > 1 else self.axis_labels)

    def __matmul__(self, other: Any) -> Any:
        return matmul(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return matmul(other, self)

    dot = __matmul__

    def __neg__(self) -> ExpressionArray:
        return elementwise(operator.neg, self)

    def __pos__(self) -> ExpressionArray:
        return self

    def __abs__(self) -> ExpressionArray:
        return elementwise(abs, self)

    def __repr__(self) -> str:
        return f"[{', '.join(map(repr, self))}]"

    __add__ = __radd__ = _operation(operator.add)
    __mul__ = __rmul__ = _operation(operator.mul)
    __sub__, __rsub__ = _operation(operator.sub), _operation(operator.sub, reflected=True)
    __truediv__, __rtruediv__ = _operation(operator.truediv), _operation(operator.truediv, reflected=True)
    __pow__, __rpow__ = _operation(operator.pow), _operation(operator.pow, reflected=True)
    __le__, __lt__ = _relation(operator.le), _relation(operator.lt)
    __ge__, __gt__ = _relation(operator.ge), _relation(operator.gt)
    __eq__, __ne__ = _relation(operator.eq), _relation(operator.ne)


def reals(name: str, size: Any, lower: Any = None, upper: Any = None) -> ExpressionArray:
    """Make an array of real variables, named `name[0]`, `name[1]` and so on, or `name[0,0]` with several axes.

    Args:
        name: What the names begin with.
        size: A length, or a shape such as `(2, 3)`.
        lower: The lower bound, or an array of them that broadcasts to that shape. None or `-inf` leaves the side open.
        upper: The upper bound, in the same forms.

    Returns:
        The variables.

    Examples:
        >>> shipped = ps.reals("shipped", (2, 3), 0, 9)
        >>> shipped.sum(axis=0)[0]
        shipped[0,0] + shipped[1,0]
    """
    return variable_array(real, name, size, lower, upper)


def integers(name: str, size: Any, lower: Any = None, upper: Any = None) -> ExpressionArray:
    """Make an array of variables that take only whole values, named like those of `ps.reals`.

    Args:
        name: What the names begin with.
        size: A length, or a shape such as `(2, 3)`.
        lower: The lower bound, or an array of them that broadcasts to that shape. None or `-inf` leaves the side open.
        upper: The upper bound, in the same forms.

    Returns:
        The variables.

    Examples:
        >>> coins = ps.integers("coins", 3, 0, 9)
        >>> ps.optimize(ps.Problem([np.array([1, 4, 5]) @ coins == 8]), minimize=coins.sum()).value
        Fraction(2, 1)
    """
    return variable_array(integer, name, size, lower, upper)


def shape_from(size: Any) -> tuple[int, ...]:
    """Return the shape for a length or a shape. Raise InputError if it is neither, or is too large."""
    shape = tuple(whole_number("size", one, 0) for one in (size if isinstance(size, tuple | list) else [size]))
    _require_room(shape)
    return shape


def parameter(name: str, shape: Any = ()) -> Any:
    """Make a parameter, which is a number whose value you give when you solve, or an array of them.

    It may stand wherever a number may. Sums, products, quotients and whole powers of parameters are exact.

    Args:
        name: The name under which `given` holds its values. An array's entries are `name[0]`, `name[1]` and so on.
        shape: A length, or a shape such as `(2, 3)`. By default it is a single number.

    Returns:
        An expression, or an array of them.

    Examples:
        >>> amount, demand = ps.real("amount", 0, 9), ps.parameter("demand")
        >>> model = ps.Problem([amount >= demand], minimize=3 * amount)
        >>> ps.optimize(model, given={"demand": [1, 2, 4]}).value
        array([ 3.,  6., 12.])
    """
    array, own, places = str(declared_name(name)), shape_from(() if shape is None else shape), itertools.count()

    def entry(entry_name: str, *_: None) -> Linear:
        return Linear({Variable(entry_name, parameter=Parameter(array, own, next(places))): ONE})

    return variable_array(entry, array, own, None, None)


def variable_array(make: Callable[[str, Any, Any], Linear], name: str, size: Any, lower: Any, upper: Any) -> Any:
    """Return an array of what `make` gives for each entry's name and bounds."""
    shape, bounds = shape_from(size), []
    for bound in map(objects, (lower, upper)):
        try:
            bounds.append(np.broadcast_to(bound, shape).flat)
        except ValueError:
            raise InputError(f"bounds of shape {bound.shape} do not fit variables of shape {shape}") from None
    names = (indexed(name, place) if place else name for place in np.ndindex(shape))
    variables = np.fromiter(map(make, names, *bounds), object, math.prod(shape)).reshape(shape)
    return _wrapped(variables, require_same_labels(lower, upper))

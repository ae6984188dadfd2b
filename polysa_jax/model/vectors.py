"""Vectors of expressions, so that `A @ v <= b` states many constraints."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from polysa_jax.model.errors import InputError, whole_number
from polysa_jax.model.expressions import Expression, real, total
from polysa_jax.model.formulas import Rows


def _entries(value: Any, size: int) -> list[Any]:
    """A scalar repeated, or a vector of the right length."""
    if isinstance(value, Expression) or (not isinstance(value, Vector) and np.ndim(value) == 0):
        return [value if isinstance(value, Expression | str) else np.asarray(value).item()] * size
    if len(value) != size or (not isinstance(value, Vector) and np.ndim(value) != 1):
        shape = (len(value),) if isinstance(value, Vector) else np.shape(value)
        raise InputError(f"expected a scalar or a vector of length {size}, not shape {shape}")
    return list(value) if isinstance(value, Vector | list | tuple) else np.asarray(value).tolist()


def _each(function: Callable[..., Any], *columns: Iterable[Any]) -> Iterator[Any]:
    for index, arguments in enumerate(zip(*columns, strict=True)):
        try:
            yield function(*arguments)
        except InputError as error:
            raise InputError(f"at index {index}: {error.cause}") from None


def _elementwise(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[[Vector, Any], Vector]:
    def method(self: Vector, other: Any) -> Vector:
        columns = (self, _entries(other, len(self)))
        return Vector(_each(function, *(columns[::-1] if reflected else columns)))

    return method


def _rowwise(function: Callable[[Any, Any], Any]) -> Callable[[Vector, Any], Any]:
    def method(self: Vector, other: Any) -> Rows:
        return Rows(tuple(_each(function, self, _entries(other, len(self)))))

    return method


class Vector:
    """A fixed sequence of expressions. Operators work entry by entry; a comparison must hold in every entry."""

    __array_ufunc__ = None

    def __init__(self, entries: Iterable[Expression]) -> None:
        self.entries = tuple(entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Expression]:
        return iter(self.entries)

    def __getitem__(self, index: Any) -> Any:
        return Vector(self.entries[index]) if isinstance(index, slice) else self.entries[index]

    def sum(self) -> Expression:
        return total(self)

    def __rmatmul__(self, matrix: Any) -> Any:
        if isinstance(matrix, Vector) or np.ndim(matrix) == 1:
            return (self * matrix).sum()
        if np.ndim(matrix) != 2 or np.shape(matrix)[1] != len(self):
            raise InputError(f"a matrix of shape {np.shape(matrix)} cannot multiply a vector of length {len(self)}")
        return Vector(_each(self.__rmatmul__, matrix))

    def __matmul__(self, matrix: Any) -> Any:
        return self.__rmatmul__(matrix if isinstance(matrix, Vector) else np.transpose(matrix))

    def __neg__(self) -> Vector:
        return Vector(-entry for entry in self)

    def __repr__(self) -> str:
        return f"[{', '.join(map(repr, self))}]"

    __add__ = __radd__ = _elementwise(operator.add)
    __mul__ = __rmul__ = _elementwise(operator.mul)
    __sub__, __rsub__ = _elementwise(operator.sub), _elementwise(operator.sub, reflected=True)
    __truediv__, __pow__ = _elementwise(operator.truediv), _elementwise(operator.pow)
    __le__, __lt__ = _rowwise(operator.le), _rowwise(operator.lt)
    __ge__, __gt__ = _rowwise(operator.ge), _rowwise(operator.gt)
    __eq__, __ne__ = _rowwise(operator.eq), _rowwise(operator.ne)


def reals(name: str, size: int, lower: Any = None, upper: Any = None) -> Vector:
    """Variables `name[0]` to `name[size - 1]`. Each bound is a scalar or a vector."""
    size = whole_number("size", size, 0)
    bounds = zip(_entries(lower, size), _entries(upper, size), strict=True)
    return Vector(real(f"{name}[{index}]", *pair) for index, pair in enumerate(bounds))

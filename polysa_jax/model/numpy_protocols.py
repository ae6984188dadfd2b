"""This module makes NumPy's ufuncs and functions work on expressions, and on arrays of them."""

from __future__ import annotations

import functools
import inspect
import numbers
import operator
from typing import Any

import numpy as np

from polysa_jax.model import functions
from polysa_jax.model.arrays import MASKED, has_masked_entries
from polysa_jax.model.boolean_arrays import BooleanArray
from polysa_jax.model.errors import InputError
from polysa_jax.model.expression_arrays import ExpressionArray, compared, elementwise, matmul, objects, require_real
from polysa_jax.model.expressions import Expression
from polysa_jax.model.formulas import Formula
from polysa_jax.model.labels import labels_of, require_no_reordering, require_same_labels
from polysa_jax.model.parametric_tables import table_of
from polysa_jax.model.printing import FUNCTIONS

_OURS = (Expression, ExpressionArray)
_PRIORITY = 10_000
"""This priority is above that of every array in NumPy and pandas, so their operators leave the work to ours."""
_RELATIONS = {
    np.less: (operator.lt, operator.gt),
    np.less_equal: (operator.le, operator.ge),
    np.equal: (operator.eq, operator.eq),
    np.not_equal: (operator.ne, operator.ne),
    np.greater_equal: (operator.ge, operator.le),
    np.greater: (operator.gt, operator.lt),
}
"""Each ufunc has its operator and that operator's mirror image.

As in Python, an expression goes on the left, which fixes the sign of the dual value.
"""
_COMMUTING = {np.add: operator.add, np.multiply: operator.mul}
_OPERATORS: dict[Any, Any] = {
    np.subtract: operator.sub,
    np.true_divide: operator.truediv,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.square: lambda value: value**2,
}
_OTHER_UFUNCS: dict[Any, Any] = {
    np.matmul: matmul,
    np.maximum: functions.maximum,
    np.minimum: functions.minimum,
    **{getattr(np, name): functools.partial(functions.applied, name) for name in FUNCTIONS},
}


def _array_ufunc(_: Any, ufunc: Any, method: str, *inputs: Any, **keywords: Any) -> Any:
    if method == "__call__" and keywords.keys() <= {"dtype"}:
        require_real(keywords.get("dtype"))
        is_swapped = not isinstance(inputs[0], _OURS)
        ours_first = inputs[::-1] if is_swapped else inputs
        if ufunc in _COMMUTING:
            left, right = ours_first
            is_scalar = isinstance(left, Expression) and isinstance(right, np.ndarray | np.generic) and not right.ndim
            return _COMMUTING[ufunc](left, right.item()) if is_scalar else elementwise(_COMMUTING[ufunc], left, right)
        if ufunc in _RELATIONS:
            return compared(_RELATIONS[ufunc][is_swapped], *ours_first)
        if ufunc in _OPERATORS:
            return elementwise(_OPERATORS[ufunc], *inputs)
        if ufunc in _OTHER_UFUNCS:
            return _OTHER_UFUNCS[ufunc](*inputs)
    if any(one.dtype != object for one in keywords.get("out", ()) if isinstance(one, np.ndarray)):
        raise TypeError("an array of numbers cannot hold expressions: write a = a + v, not a += v")
    return _on_objects(getattr(ufunc, method), inputs, keywords)


def _unwrapped(value: Any) -> Any:
    if has_masked_entries(value):
        raise InputError(MASKED)
    if type(value) in (list, tuple):
        return type(value)(map(_unwrapped, value))
    return objects(value) if isinstance(value, (*_OURS, Formula)) else value


def _rewrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_rewrapped, value))
    is_ours = isinstance(value, np.ndarray) and value.dtype == object
    if is_ours and all(isinstance(entry, Expression | numbers.Real) for entry in value.flat):
        return ExpressionArray.of(value)
    return value


def _on_objects(function: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
    """Run NumPy's own code on arrays of objects. That serves whatever only moves, adds or multiplies entries."""
    require_no_reordering(*arguments, *keywords.values())
    return _rewrapped(function(*_unwrapped(arguments), **{key: _unwrapped(one) for key, one in keywords.items()}))


def _require_no_out(out: Any) -> None:
    if out is not None:
        raise InputError("NumPy's `out` cannot take expressions: use the value that is returned")


def _reduction(name: str) -> Any:
    signature = inspect.signature(getattr(np, name))

    def reduce(*arguments: Any, **keywords: Any) -> Any:
        given = signature.bind(*arguments, **keywords).arguments
        _require_no_out(given.pop("out", None))
        array = given.pop("a")
        array = array.as_number() if isinstance(array, Formula) else array
        return getattr(ExpressionArray(objects(array), labels_of(array)), name)(**given)

    return reduce


def _quantifier(method: Any) -> Any:
    def quantify(a: Any, axis: Any = None, out: Any = None, keepdims: bool = False, *, where: Any = True) -> Any:
        _require_no_out(out)
        a = a.as_formula() if isinstance(a, BooleanArray) else a
        if not isinstance(a, Formula) or where is not True:
            raise InputError("np.all and np.any take a comparison, and no `where`: index the array before comparing it")
        return method(a, axis, keepdims=keepdims)

    return quantify


def _count_nonzero(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return (a if isinstance(a, Formula) else a != 0).sum(axis, keepdims=keepdims)


def _dot(a: Any, b: Any, out: Any = None) -> Any:
    _require_no_out(out)
    return matmul(a, b) if all(np.ndim(one) in (1, 2) for one in (a, b)) else _on_objects(np.dot, (a, b), {})


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None) -> Any:
    _require_no_out(out)
    for limit in (a_min, min):
        a = a if limit is None else functions.maximum(a, limit)
    for limit in (a_max, max):
        a = a if limit is None else functions.minimum(a, limit)
    return a


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if period is not None:
        raise InputError("np.interp with a period has no end of pieces: repeat the table over the variable's range")
    require_same_labels(xp, fp)
    return elementwise(table_of("interp", xp, fp, left, right).at, x)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord not in (1, np.inf) or (np.ndim(x) if axis is None else np.size(axis)) != 1:
        raise InputError("only the norms of vectors with ord=1 or ord=np.inf are piecewise linear")
    return (abs(x).sum if ord == 1 else abs(x).max)(axis, keepdims=keepdims)


_FUNCTIONS: dict[Any, Any] = {
    **{getattr(np, name): _reduction(name) for name in ("sum", "mean", "max", "min", "cumsum")},
    np.amax: _reduction("max"),
    np.amin: _reduction("min"),
    np.all: _quantifier(Formula.all),
    np.any: _quantifier(Formula.any),
    np.transpose: lambda a, axes=None: ExpressionArray(objects(a), labels_of(a)).transpose(axes) if np.ndim(a) else a,
    np.count_nonzero: _count_nonzero,
    np.dot: _dot,
    np.where: functions.where,
    np.clip: _clip,
    np.interp: _interp,
    np.linalg.norm: _norm,
}


def _array_function(_: Any, function: Any, types: Any, arguments: Any, keywords: dict[str, Any]) -> Any:
    if function in _FUNCTIONS:
        return _FUNCTIONS[function](*arguments, **keywords)
    return _on_objects(function, arguments, keywords)


def install() -> None:
    """Give the classes NumPy's protocols. Those need the modules that are built on top of the classes."""
    kinds: tuple[Any, ...] = _OURS
    for kind in kinds:
        kind.__array_ufunc__, kind.__array_function__ = _array_ufunc, _array_function
        kind.__array_priority__ = kind.__pandas_priority__ = _PRIORITY
    Formula.__array_function__ = _array_function  # type: ignore[attr-defined]

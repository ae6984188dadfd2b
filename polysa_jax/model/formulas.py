"""This module defines constraints and their Boolean combinations."""

from __future__ import annotations

import math
import numbers
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, cast

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.numbers import number_text
from polysa_jax.model.object_arrays import along, broadcast_together, mapped
from polysa_jax.model.printing import Namer, name_text

Expression = Any
"""The real class cannot be imported here, since it builds on this module: comparing expressions makes a formula."""
_SHOWN_NODES = 200


def _arithmetic(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[[Formula, Any], Any]:
    def method(self: Formula, other: Any) -> Any:
        return function(other, self.as_number()) if reflected else function(self.as_number(), other)

    return method


def _ordering(function: Callable[[Any, Any], Any]) -> Callable[[Formula, Any], Any]:
    """Make an ordering operator that takes only a Boolean.

    `(0 <= x) <= 1` looks like a range, but as a count it would always hold.
    """

    def method(self: Formula, other: Any) -> Any:
        if (number := self.indicator) is None:
            raise TypeError(
                f"{shorten(repr(self))} is a constraint, not a number: join constraints with &, or count with sum()"
            )
        return function(number, other)

    return method


class Formula:
    """A `Formula` is a constraint.

    Combine them with `|`, `&` and `~`. In arithmetic, it is 1 if it holds and else 0.
    """

    __slots__ = ()
    __array_ufunc__ = None
    parts: tuple[Formula, ...]
    connective = ""
    entry_shape: tuple[int, ...] | None = ()
    """`entrywise` gives an array of this shape. It is None if the compared arrays do not broadcast together."""
    is_ambiguous = False
    """A formula is ambiguous if some part is about whole arrays, but looks as if it were about each entry."""

    @property
    def indicator(self) -> Expression | None:
        """Return a Boolean variable or its negation as an expression that is 1 or 0. Any other formula gives None."""
        return None

    as_number: ClassVar[Callable[[Formula], Expression]]
    """Return the expression that is 1 where this holds and 0 elsewhere, or an array of them if it compares arrays."""

    __add__, __radd__ = _arithmetic(operator.add), _arithmetic(operator.add, reflected=True)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, reflected=True)
    __mul__, __rmul__ = _arithmetic(operator.mul), _arithmetic(operator.mul, reflected=True)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv), _arithmetic(operator.truediv, reflected=True)
    __pow__, __rpow__ = _arithmetic(operator.pow), _arithmetic(operator.pow, reflected=True)
    __matmul__, __rmatmul__ = _arithmetic(operator.matmul), _arithmetic(operator.matmul, reflected=True)
    __le__, __lt__ = _ordering(operator.le), _ordering(operator.lt)
    __ge__, __gt__ = _ordering(operator.ge), _ordering(operator.gt)

    def __neg__(self) -> Expression:
        return self * -1

    def __or__(self, other: Any) -> Formula:
        return _with_entries(any_of(self, other), operator.or_, self, other)

    def __ror__(self, other: Any) -> Formula:
        return any_of(other, self)

    def __and__(self, other: Any) -> Formula:
        return _with_entries(all_of(self, other), operator.and_, self, other)

    def __rand__(self, other: Any) -> Formula:
        return all_of(other, self)

    def __eq__(self, other: Any) -> Formula:  # type: ignore[override]
        """Return the constraint that both hold or neither does. Left to Python, this would be a plain False."""
        if not isinstance(other, _OPERANDS):
            return NotImplemented
        if not isinstance(other, _TRUTHS) and (number := self.indicator) is not None:
            return number == other
        other = as_formula(other)
        return _with_entries(And((Or((~self, other)), Or((self, ~other)))), operator.eq, self, other)

    def __ne__(self, other: Any) -> Formula:  # type: ignore[override]
        if isinstance(other, _OPERANDS) and not isinstance(other, _TRUTHS) and (number := self.indicator) is not None:
            return number != other
        return (~self).__eq__(other)

    __hash__ = object.__hash__

    def __invert__(self) -> Formula:
        return self.parts[0] if isinstance(self, Not) else _with_entries(Not((self,)), operator.invert, self)

    def entrywise(self) -> np.ndarray:
        """Return the array of each entry's own formula, for comparisons of arrays joined by `&`, `|` and `~`."""
        return np.array(self, object)

    def all(self, axis: int | None = None, *, keepdims: bool = False) -> Formula:
        """Return the constraint that this holds in every entry, as in `((v <= 1) | (v >= 2)).all()`."""
        return _reduced(all_of, self.entrywise(), axis, keepdims)

    def any(self, axis: int | None = None, *, keepdims: bool = False) -> Formula:
        """Return the constraint that this holds in some entry, as in `(v >= 1).any()`."""
        return _reduced(any_of, self.entrywise(), axis, keepdims)

    def sum(self, axis: Any = None, *, keepdims: bool = False) -> Expression:
        """Return the number of entries in which this holds, as in `(w != 0).sum() <= 3`."""
        return np.sum(self.as_number(), axis, keepdims=keepdims)

    def __bool__(self) -> bool:
        raise TypeError(
            f"the constraint {shorten(repr(self))} has no truth value until the problem is solved. "
            "In place of Python's max, min and if, use ps.maximum, ps.minimum and ps.where. "
            "In place of and, or, not and chained comparisons, write a & b, a | b, ~a and (0 <= x) & (x <= 1). "
            "To compare a plain array of expressions, wrap it in ps.ExpressionArray.of"
        )

    def text(self, name: Namer = name_text, most: int = _SHOWN_NODES) -> str:
        """Return the text, with `…` past `most` nodes, since shared subformulas can spell out exponentially."""

        def written(node: Formula, depth: int) -> str:
            nonlocal most
            most -= 1
            if most < 0 or depth > 20:
                return "…"
            if isinstance(node, AtomicFormula):
                return _comparison_text(node, name)
            if isinstance(node, Not):
                return f"not {written(node.parts[0], depth + 1)}"
            if not node.parts:
                return "true" if isinstance(node, And) else "false"
            shown = [written(part, depth + 1) for part in node.parts[: max(most, 0) + 1]]
            joined = f" {node.connective} ".join(shown)
            return f"({joined})" if depth else joined

        return written(self, 0)

    def __repr__(self) -> str:
        return self.text()


class AtomicFormula(Formula):
    """An `AtomicFormula` is a comparison, which says that `difference` has one of `signs`."""

    __slots__ = ("difference", "signs")
    parts = ()

    def __init__(self, difference: Expression, signs: int) -> None:
        self.difference, self.signs = difference, signs

    @property
    def indicator(self) -> Expression | None:
        return self.difference if self.signs == signs.GT and self.difference.is_boolean else None


def _comparison_text(comparison: AtomicFormula, name: Namer) -> str:
    left = comparison.difference
    if comparison.indicator is not None:
        return left.text(name)
    right = -left.constant_term
    return f"{(left + right).text(name)} {signs.SYMBOL[comparison.signs]} {number_text(right)}"


class _Compound(Formula):
    __slots__ = ("entry_shape", "is_ambiguous", "parts", "written")

    def __init__(self, parts: tuple[Formula, ...], is_ambiguous: bool = False) -> None:
        self.parts, self.is_ambiguous, self.entry_shape = parts, is_ambiguous, ()
        self.written: tuple[Any, ...] = ()
        """This holds the operator and its operands if some of those compare arrays, and is otherwise empty."""

    def entrywise(self) -> np.ndarray:
        if not self.written:
            return super().entrywise()
        function, *operands = self.written
        arrays = [operand.entrywise() for operand in operands]
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*broadcast_together(arrays)))


class And(_Compound):
    __slots__ = ()
    connective = "and"


class Rows(And):
    """`Rows` compares two arrays entry by entry. A problem counts each comparison as a constraint of its own."""

    __slots__ = ("shape",)

    def __init__(self, entries: np.ndarray) -> None:
        super().__init__(tuple(entries.flat))
        self.shape = self.entry_shape = entries.shape

    def entrywise(self) -> np.ndarray:
        return np.fromiter(self.parts, object, len(self.parts)).reshape(self.shape)


class Or(_Compound):
    __slots__ = ()
    connective = "or"


class Not(_Compound):
    __slots__ = ()
    connective = "not"

    @property
    def indicator(self) -> Expression | None:
        number = self.parts[0].indicator
        return None if number is None else 1 - number


TRUE, FALSE = And(()), Or(())
_TRUTHS = (Formula, bool, np.bool_)
_OPERANDS = (*_TRUTHS, numbers.Number, str, list, tuple, np.ndarray)
"""A formula's `==` answers or refuses operands of these types. Expressions and their arrays answer for themselves."""


def _common_shape(shapes: list[tuple[int, ...] | None]) -> tuple[int, ...] | None:
    try:
        return None if None in shapes else np.broadcast_shapes(*filter(None, shapes))
    except ValueError:
        return None


def _with_entries(whole: Formula, function: Any, *operands: Any) -> Formula:
    """Record on `whole` the operator and operands that made it, so that it can be read entry by entry.

    `a | b` says that all of a holds or all of b, but `where`, `any` and `all` read it for each entry.
    """
    formulas = list(map(as_formula, operands))
    shapes, is_ambiguous = [one.entry_shape for one in formulas], any(one.is_ambiguous for one in formulas)
    if not isinstance(whole, _Compound) or not (is_ambiguous or any(shape != () for shape in shapes)):
        return whole
    joined = type(whole)(whole.parts, is_ambiguous)
    if (shape := _common_shape(shapes)) != ():
        joined.written, joined.entry_shape = (function, *formulas), shape
    # The two readings agree for `&`, and for `|` between one array and single constraints.
    arrays = sum(math.prod(one or ()) > 1 for one in shapes)
    joined.is_ambiguous |= shape is not None and function is not operator.and_ and arrays > (function is operator.or_)
    return joined


def _is_written_with_and(formula: Formula) -> bool:
    return isinstance(formula, And) and formula.written[:1] == (operator.and_,)


def _conjuncts(formula: Formula) -> list[Formula]:
    """List the operands that `&` joins if they compare arrays that broadcast together, and otherwise nothing."""
    if not _is_written_with_and(formula) or formula.entry_shape is None:
        return []
    conjuncts, stack = [], [formula]
    while stack:
        if _is_written_with_and(one := stack.pop()):
            stack += reversed(one.written[1:])  # type: ignore[attr-defined]
        else:
            conjuncts.append(one)
    return conjuncts


def conjunct_shape(formula: Formula) -> tuple[int, ...]:
    """Return the shape of the array that `conjuncts_by_entry` gives."""
    shapes = [one.shape for one in _conjuncts(formula) if isinstance(one, Rows)]
    return np.broadcast_shapes(*shapes) if shapes else ()


def conjuncts_by_entry(formula: Formula) -> np.ndarray:
    """Return each entry's conjunction, if `&` joins comparisons of arrays as in a range. Other formulas stay whole."""
    if not (conjuncts := _conjuncts(formula)):
        return np.array(formula, object)
    entries = [one.entrywise() if isinstance(one, Rows) else np.array(one, object) for one in conjuncts]
    arrays = broadcast_together(entries)
    return mapped(lambda *parts: And(parts), arrays[0].shape, *(array.flat for array in arrays))


def _reduced(join: Callable[[Any], Formula], entries: np.ndarray, axis: int | None, keepdims: bool) -> Formula:
    joined = along(join, entries, axis, keepdims)
    return Rows(joined) if joined.ndim else joined.item()


def as_formula(value: Any) -> Formula:
    if isinstance(value, Formula):
        return value
    if isinstance(value, bool | np.bool_):
        return TRUE if value else FALSE
    if hasattr(value, "as_formula"):  # an array of Booleans
        return value.as_formula()
    raise InputError(f"expected a constraint such as x <= 1, not {shorten(repr(value))}")


def _joined(kind: type[_Compound], arguments: tuple[Any, ...]) -> Formula:
    if len(arguments) == 1 and isinstance(arguments[0], Iterable):
        (listed,) = arguments
        arguments = listed.as_formula().parts if hasattr(listed, "as_formula") else tuple(listed)
    parts: list[Formula] = []
    is_ambiguous = False
    for part in map(as_formula, arguments):
        parts.extend(part.parts if isinstance(part, kind) else (part,))
        is_ambiguous |= part.is_ambiguous
    return parts[0] if len(parts) == 1 else kind(tuple(parts), is_ambiguous)


def any_of(*constraints: Any) -> Formula:
    """Require at least one of some constraints, as `|` does for two.

    A comparison of arrays counts as one constraint, so `ps.any_of(v <= 0, v >= 1)` says that all entries are low or
    that all are high. To say it of each entry, write `((v <= 0) | (v >= 1)).all()`.

    Args:
        *constraints: The constraints, one by one or as one iterable.

    Returns:
        Their disjunction.

    Examples:
        >>> x = ps.real("x")
        >>> ps.optimize(ps.Problem([ps.any_of(x == size for size in (2, 5, 8)), x >= 3]), minimize=x).value
        Fraction(5, 1)
    """
    return _joined(Or, constraints)


def all_of(*constraints: Any) -> Formula:
    """Require all of some constraints, as `&` does for two.

    Args:
        *constraints: The constraints, one by one or as one iterable.

    Returns:
        Their conjunction.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> ps.all_of(x <= 1, y <= 1) | (x >= 5)
        (x <= 1 and y <= 1) or x >= 5
    """
    return _joined(And, constraints)


def implies(condition: Any, consequence: Any) -> Formula:
    """Require one constraint wherever another holds.

    Args:
        condition: A constraint or a Boolean variable.
        consequence: The constraint that must hold if the condition does.

    Returns:
        The disjunction `~condition | consequence`.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> ps.optimize(ps.Problem([ps.implies(x > 0, y >= 4), x >= 1]), minimize=y).value
        Fraction(4, 1)
    """
    return ~as_formula(condition) | consequence


def subformulas(roots: Iterable[Formula]) -> Iterator[Formula]:
    """Yield each node once, even if it is shared, with parts before wholes and without recursion."""
    seen: set[int] = set()
    for root in roots:
        stack: list[Formula | None] = [root]  # None stands above a node whose parts come first
        while stack:
            if (formula := stack.pop()) is None:
                yield cast(Formula, stack.pop())
            elif id(formula) not in seen:
                seen.add(id(formula))
                if formula.parts:
                    stack += (formula, None, *formula.parts[::-1])
                else:
                    yield formula


def truth_values(formulas: Sequence[Formula], truth_of: Callable[[AtomicFormula], float]) -> list[float]:
    """Evaluate the formulas from their comparisons' truth values. True is 1, false is 0, and 1/2 stands for either."""
    truth: dict[int, float] = {}
    for node in subformulas(formula for formula in formulas if not isinstance(formula, AtomicFormula)):
        parts = [truth[id(part)] for part in node.parts]
        if isinstance(node, AtomicFormula):
            truth[id(node)] = truth_of(node)
        elif isinstance(node, Not):
            truth[id(node)] = 1 - parts[0]
        else:
            truth[id(node)] = min(parts, default=1) if isinstance(node, And) else max(parts, default=0)
    return [truth_of(one) if isinstance(one, AtomicFormula) else truth[id(one)] for one in formulas]


def holds_by(formula: Formula, holds: Callable[[AtomicFormula], bool]) -> bool:
    """Say whether the formula holds, given whether each of its comparisons does."""
    return bool(truth_values([formula], holds)[0])

"""Constraints and their Boolean combinations."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.errors import InputError, shorten

if TYPE_CHECKING:
    from polysa_jax.model.expressions import Expression


class Formula:
    """A constraint. Combine constraints with `|`, `&` and `~`."""

    __slots__ = ()
    __array_ufunc__ = None
    parts: tuple[Formula, ...]

    def __or__(self, other: Any) -> Formula:
        return any_of(self, other)

    def __ror__(self, other: Any) -> Formula:
        return any_of(other, self)

    def __and__(self, other: Any) -> Formula:
        return all_of(self, other)

    def __rand__(self, other: Any) -> Formula:
        return all_of(other, self)

    def __eq__(self, other: Any) -> Formula:  # type: ignore[override]
        """Both hold or neither does. Left to Python, this would be a plain False."""
        if not isinstance(other, Formula | bool | np.bool_ | numbers.Real):
            return NotImplemented
        other = as_formula(other)
        return And((Or((~self, other)), Or((self, ~other))))

    def __ne__(self, other: Any) -> Formula:  # type: ignore[override]
        return (~self).__eq__(other)

    __hash__ = object.__hash__

    def __invert__(self) -> Formula:
        return self.parts[0] if isinstance(self, Not) else Not((self,))

    def __bool__(self) -> bool:
        raise TypeError(
            "a constraint has no truth value, and Python would drop half of `0 <= x <= 1` or `a or b`: "
            "write (0 <= x) & (x <= 1), a | b, a & b or ~a"
        )

    def __repr__(self) -> str:
        from polysa_jax.model.printing import formula_text

        return formula_text(self)


class Comparison(Formula):
    """`difference` has one of `signs`."""

    __slots__ = ("difference", "signs")
    parts = ()

    def __init__(self, difference: Expression, signs: int) -> None:
        self.difference, self.signs = difference, signs


class _Compound(Formula):
    __slots__ = ("parts",)

    def __init__(self, parts: tuple[Formula, ...]) -> None:
        self.parts = parts


class And(_Compound):
    __slots__ = ()


class Rows(And):
    """The comparisons of two vectors; a problem counts each as a constraint of its own."""

    __slots__ = ()


class Or(_Compound):
    __slots__ = ()


class Not(_Compound):
    __slots__ = ()


TRUE, FALSE = And(()), Or(())


def as_formula(value: Any) -> Formula:
    if isinstance(value, Formula):
        return value
    if isinstance(value, bool | np.bool_):
        return TRUE if value else FALSE
    raise InputError(f"expected a constraint such as x <= 1, not {shorten(repr(value))}")


def _joined(kind: type[_Compound], arguments: tuple[Any, ...]) -> Formula:
    if len(arguments) == 1 and isinstance(arguments[0], Iterable):
        arguments = tuple(arguments[0])
    parts: list[Formula] = []
    for part in map(as_formula, arguments):
        parts.extend(part.parts if isinstance(part, kind) else (part,))
    return parts[0] if len(parts) == 1 else kind(tuple(parts))


def any_of(*constraints: Any) -> Formula:
    """At least one of the constraints, given one by one or as an iterable."""
    return _joined(Or, constraints)


def all_of(*constraints: Any) -> Formula:
    """All of the constraints, given one by one or as an iterable."""
    return _joined(And, constraints)


def implies(condition: Any, consequence: Any) -> Formula:
    return any_of(~as_formula(condition), consequence)


def subformulas(roots: Iterable[Formula]) -> Iterator[Formula]:
    """Each shared node once, parts before wholes, at any depth."""
    seen: set[int] = set()
    for root in roots:
        stack = [(root, False)]
        while stack:
            formula, expanded = stack.pop()
            if expanded:
                yield formula
            elif id(formula) not in seen:
                seen.add(id(formula))
                stack.append((formula, True))
                stack.extend((part, False) for part in reversed(formula.parts))

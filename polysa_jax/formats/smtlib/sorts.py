"""This module checks the sorts that SMT-LIB's built-in functions take and give."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple, TypeAlias

from polysa_jax.formats.text import MINUS_SIGNS
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear
from polysa_jax.model.formulas import Formula


class Whole(NamedTuple):
    """A `Whole` is a term of sort Int. The sort stays outside the expression, which is one object under either sort."""

    expression: Linear


Term: TypeAlias = Linear | Formula | Whole

RELATIONS = {"<": signs.LT, "<=": signs.LE, "≤": signs.LE, ">": signs.GT, ">=": signs.GE, "≥": signs.GE}
COUNTING = {"at-most": signs.LE, "at-least": signs.GE, "pble": signs.LE, "pbge": signs.GE, "pbeq": signs.EQ}
"""These indexed functions of z3 compare a number with how many of their arguments hold."""
CORE_SYMBOLS = frozenset(["true", "false", "not", "and", "or", "=>", "=", "ite", "+", "-", "*", "/", *RELATIONS])
_DIVISIONS = ("div", "mod", "rem")
_KEEP_INT = ("+", "*", "-", *MINUS_SIGNS, "abs", "^", "ite")
"""These give an Int if all their numbers are Ints."""
_ANY_NUMBER = math.inf
_REMEMBERED_SIGNATURES = 256
"""A small cache is enough, since a script applies few functions to few patterns of sorts, over and over."""
_SIGNATURES: dict[str, tuple[str | None, int, float, str]] = {
    **dict.fromkeys(("and", "or", *(f"_ {name}" for name in COUNTING)), ("Bool", 0, _ANY_NUMBER, "Bool")),
    **dict.fromkeys(("=>", "implies", "xor", "iff"), ("Bool", 2, _ANY_NUMBER, "Bool")),
    **dict.fromkeys(RELATIONS, ("Real", 2, _ANY_NUMBER, "Bool")),
    **dict.fromkeys(("+", "*", "-", *MINUS_SIGNS), ("Real", 1, _ANY_NUMBER, "Real")),
    **dict.fromkeys(("abs", "to_real"), ("Real", 1, 1, "Real")),
    "to_int": ("Real", 1, 1, "Int"),
    "is_int": ("Real", 1, 1, "Bool"),
    "not": ("Bool", 1, 1, "Bool"),
    "=": (None, 2, _ANY_NUMBER, "Bool"),
    "distinct": (None, 1, _ANY_NUMBER, "Bool"),
    "/": ("Real", 2, _ANY_NUMBER, "Real"),
    "^": ("Real", 2, 2, "Real"),
}
"""An entry has the arguments' sort (None for any), their least and greatest number, and the result's sort."""


class Unsupported(InputError):
    """The script is valid SMT-LIB, but lies outside linear arithmetic."""


def sort_of(term: Term) -> str:
    return _sort_of_class(type(term))


def _sort_of_class(kind: type) -> str:
    return "Bool" if issubclass(kind, Formula) else "Int" if kind is Whole else "Real"


def fits(term: Term, sort: str) -> bool:
    """Say whether the term may stand where this sort belongs. An Int may stand for a Real, as in z3."""
    return sort_of(term) in (sort, "Int" if sort == "Real" else sort)


def bare(term: Term) -> Any:
    """Return the term's expression or formula, without the mark of the sort Int."""
    return term.expression if isinstance(term, Whole) else term


def with_sort(term: Term, sort: str) -> Term:
    return Whole(bare(term)) if sort == "Int" else bare(term)


@functools.lru_cache(_REMEMBERED_SIGNATURES)
def result_sort(head: str, kinds: tuple[type, ...]) -> str:
    """Return the sort that a built-in function gives to arguments of these classes, or raise InputError."""
    given = list(map(_sort_of_class, kinds))
    sorts, result = ["Bool" if one == "Bool" else "Real" for one in given], None
    if head == "ite":
        result = sorts[1] if len(sorts) == 3 and sorts[0] == "Bool" and sorts[1] == sorts[2] else None
    elif head in _SIGNATURES:
        wanted, least, most, result = _SIGNATURES[head]
        result = result if least <= len(sorts) <= most and all(one == (wanted or sorts[0]) for one in sorts) else None
    elif head in _DIVISIONS:
        raise Unsupported(f"{head} is not supported: declare the quotient and the remainder as Int, and relate them")
    else:
        raise InputError(f"unknown function {shorten(head)!r}")
    if result is None:
        raise InputError(f"{head.removeprefix('_ ')} cannot take ({shorten(' '.join(given))})")
    stays_whole = result == "Real" and head in _KEEP_INT and "Real" not in given
    return "Int" if stays_whole else result

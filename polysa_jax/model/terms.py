"""Piecewise linear terms, such as `abs(x)` and `max(x, y)`, as data.

In a linear expression such a term counts as one hidden variable, its helper, which carries the term along. So sums and
multiples need no code of their own. `cases` says what a term means, and `lowering` ties the helper to that meaning.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from polysa_jax.model.formulas import Comparison, Formula, subformulas
from polysa_jax.model.numbers import Rational, number_text
from polysa_jax.model.printing import Namer

Linear = Any
Variable = Any
"""Both hold terms, so they are defined on top of this module."""
Range = tuple[Rational | None, Rational | None]
LARGEST, SMALLEST, CHOSEN = 1, -1, 0
_MOST_SHOWN_DEPTH, _MOST_SHOWN_OPERANDS = 10, 400
"""Shared terms can spell out to exponential length."""


def range_of(expression: Linear) -> Range:
    """The least and the greatest value that the variables' bounds allow; None where there is no such value."""
    ends: list[Rational | None] = []
    for side in (0, 1):
        parts = [(rate, one[1:3][side ^ (rate < 0)]) for one, rate in expression.terms.items() if rate]
        is_open = any(end is None for _, end in parts)
        ends.append(None if is_open else sum((rate * end for rate, end in parts), expression.constant))
    return ends[0], ends[1]


def joint_range(kind: int, ranges: Sequence[Range]) -> Range:
    """Of the largest of some values, of the smallest, or of any one of them."""

    def end(side: int, pick: Any, needs_all: bool) -> Rational | None:
        known = [one[side] for one in ranges if one[side] is not None]
        return None if not known or (needs_all and len(known) < len(ranges)) else pick(known)

    lower = end(0, max, False) if kind == LARGEST else end(0, min, True)
    return lower, end(1, min, False) if kind == SMALLEST else end(1, max, True)


def _spelled(expression: Any) -> Any:
    """All that tells an expression from another. A helper's name stands for its whole term."""
    if hasattr(expression, "arguments"):
        return expression.operator, list(map(_spelled, expression.arguments))
    terms = [(one[:5] + ("integer",) * one.integer, rate) for one, rate in expression.terms.items()]
    return terms, expression.constant


class Term:
    """The largest or the smallest of `values`, or the one whose condition holds.

    Some condition always holds, and where several do, their values agree. `name` is a digest of the meaning, so a term
    that is written twice has one column. Two spellings of it, such as `abs(x)` and `max(x, -x)`, may still give its
    helper different bounds, which are both true. The term prints as `function(*arguments)`.
    """

    convex_form: Term | None = None
    """For a term with conditions: the largest or the smallest of some of its values, if that is the same function
    within the variables' bounds."""
    rounded_form: Term | None = None
    """The largest or the smallest of some lines, if that is so but for the rounding of the floats in its table."""

    def __init__(
        self,
        function: str,
        arguments: Sequence[Any],
        kind: int,
        values: Sequence[Linear],
        conditions: Sequence[Formula],
    ) -> None:
        self.function, self.arguments = function, arguments
        self.kind, self.values, self.conditions = kind, values, conditions
        nodes = list(subformulas(conditions))
        tested = [node.difference for node in nodes if isinstance(node, Comparison)]
        used = [variable for expression in (*tested, *values) for variable in expression.variables()]
        self.variables = tuple(dict.fromkeys(used))
        inner = [variable.term for variable in used if variable.term is not None]
        self.depth: int = 1 + max((term.depth for term in inner), default=0)
        self.operands: int = min(len(used) + sum(term.operands for term in inner), _MOST_SHOWN_OPERANDS + 1)
        places = {id(node): place for place, node in enumerate(nodes)}
        shapes = [
            node.signs if isinstance(node, Comparison) else (node.connective, [places[id(one)] for one in node.parts])
            for node in nodes
        ]
        meaning = kind, shapes, [places[id(one)] for one in conditions], list(map(_spelled, (*tested, *values)))
        self.name = f"helper|{hashlib.blake2b(repr(meaning).encode(), digest_size=16).hexdigest()}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def text(self, name: Namer) -> str:
        """`name` writes each variable's name."""
        if self.depth > _MOST_SHOWN_DEPTH or self.operands > _MOST_SHOWN_OPERANDS:
            return f"{self.function}(…)"
        texts = (
            f"[{', '.join(map(number_text, one))}]" if isinstance(one, list) else one.text(name)
            for one in self.arguments
        )
        return f"{self.function}({', '.join(texts)})"


Form = Callable[[Term], Term]
"""Chooses what a term is lowered as."""


def as_written(term: Term) -> Term:
    """Stored proofs count on this form."""
    return term


def within_bounds(term: Term) -> Term:
    return term.convex_form or term


def up_to_rounding(term: Term) -> Term:
    return term.convex_form or term.rounded_form or term


def with_inner_variables(
    variables: Iterable[Variable], is_done: Callable[[Variable], bool] = lambda _: False
) -> Iterator[Variable]:
    """Each of these once, and before each helper the variables of its term, at any depth; but none that `is_done`."""
    seen: set[Variable] = set()
    stack: list[tuple[Variable, Iterator[Variable]]] = [(None, iter(variables))]
    while stack:
        helper, inner = stack[-1]
        if (variable := next(inner, None)) is None:
            stack.pop()
            yield from () if helper is None else (helper,)
        elif not is_done(variable) and variable not in seen:
            seen.add(variable)
            if variable.term is None:
                yield variable
            else:
                stack.append((variable, iter(variable.term.variables)))

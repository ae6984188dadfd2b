"""This module holds piecewise linear terms, such as `abs(x)` and `max(x, y)`, as data.

In a linear expression such a term counts as one hidden auxiliary variable, which carries the term along. So sums and
multiples need no code of their own. `cases` says what a term means, and `lowering` ties the variable to that meaning.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from polysa_jax.model.formulas import AtomicFormula, Formula, subformulas
from polysa_jax.model.numbers import Rational, number_text
from polysa_jax.model.printing import NAME_PATTERN, Namer

Linear = Any
Variable = Any
"""The real classes cannot be imported here, since both hold terms and so build on this module."""
Range = tuple[Rational | None, Rational | None]
LARGEST, SMALLEST, CHOSEN = 1, -1, 0
PRODUCT, QUOTIENT = 2, 3
"""These kinds combine two values. The first factor and the divisor have only parameters. No search sees them."""
_MOST_SHOWN_DEPTH, _MOST_SHOWN_OPERANDS = 10, 400
"""A deeper or larger term prints as `…`, since shared terms can spell out to exponential length."""


def range_of(expression: Linear) -> Range:
    """Return the least and the greatest value that the variables' bounds allow, with None for an open side."""
    ends: list[Rational | None] = []
    for side in (0, 1):
        parts = [(rate, one[1:3][side ^ (rate < 0)]) for one, rate in expression.terms.items() if rate]
        is_open = any(end is None for _, end in parts)
        ends.append(None if is_open else sum((rate * end for rate, end in parts), expression.constant))
    return ends[0], ends[1]


def joint_range(kind: int, ranges: Sequence[Range]) -> Range:
    """Return the range of the largest of some values, of the smallest, or of any one of them, as `kind` says."""

    def end(side: int, pick: Any, needs_all: bool) -> Rational | None:
        known = [one[side] for one in ranges if one[side] is not None]
        return None if not known or (needs_all and len(known) < len(ranges)) else pick(known)

    lower = end(0, max, False) if kind == LARGEST else end(0, min, True)
    return lower, end(1, min, False) if kind == SMALLEST else end(1, max, True)


def spelled(expression: Any) -> Any:
    """Return all that tells an expression from others. An auxiliary variable's name stands for its whole term."""
    if hasattr(expression, "arguments"):
        return expression.operator, list(map(spelled, expression.arguments))
    return [(_spelled_variable(one), rate) for one, rate in expression.terms.items()], expression.constant


def _spelled_variable(one: Variable) -> tuple[Any, ...]:
    bounds = () if one.parametric_bounds is None else (one.parametric_bounds.meaning,)
    return one[:5] + ("integer",) * one.integer + ("parameter",) * (one.parameter is not None) + bounds


def spelled_together(formulas: Sequence[Formula], expressions: Sequence[Any]) -> tuple[Any, ...]:
    """Return all that tells these formulas and expressions from others, as `spelled` does for one expression."""
    nodes = list(subformulas(formulas))
    places = {id(node): place for place, node in enumerate(nodes)}
    shapes = [
        node.signs if isinstance(node, AtomicFormula) else (node.connective, [places[id(one)] for one in node.parts])
        for node in nodes
    ]
    tested = (node.difference for node in nodes if isinstance(node, AtomicFormula))
    return shapes, [places[id(one)] for one in formulas], list(map(spelled, (*tested, *expressions)))


class Term:
    """A `Term` is the largest or the smallest of `values`, the one whose condition holds, or their product or quotient.

    Some condition always holds, and where several do, their values agree. `name` is a digest of the meaning, so a term
    that is written twice has one column. Two spellings of it, such as `abs(x)` and `max(x, -x)`, may still give its
    auxiliary variable different bounds, which are both true. The term prints as `function(*arguments)`.
    """

    convex_form: Term | None = None
    """A term with conditions may equal this largest or smallest of some of its values, within the variables' bounds."""
    rounded_form: Term | None = None
    """The term may equal this largest or smallest of some lines, but for the rounding of the floats in its table."""
    must_be_positive: Sequence[Linear] = ()
    """A table with parameters lists the distances between its breakpoints here."""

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
        tested = [node.difference for node in nodes if isinstance(node, AtomicFormula)]
        used = [variable for expression in (*tested, *values) for variable in expression.variables()]
        self.variables = tuple(dict.fromkeys(used))
        self.has_parameters: bool = any(variable.has_parameters for variable in self.variables)
        self.is_parametric: bool = self.has_parameters and all(variable.is_parametric for variable in self.variables)
        inner = [variable.term for variable in used if variable.term is not None]
        self.depth: int = 1 + max((term.depth for term in inner), default=0)
        self.operands: int = min(len(used) + sum(term.operands for term in inner), _MOST_SHOWN_OPERANDS + 1)
        meaning = kind, *spelled_together(conditions, values)
        self.name = f"helper|{hashlib.blake2b(repr(meaning).encode(), digest_size=16).hexdigest()}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self.name == other.name

    def __hash__(self) -> int:
        return hash(self.name)

    def text(self, name: Namer) -> str:
        """Return the term's text, in which `name` writes each variable's name."""
        if self.depth > _MOST_SHOWN_DEPTH or self.operands > _MOST_SHOWN_OPERANDS:
            return f"{self.function}(…)"
        if self.kind in (PRODUCT, QUOTIENT):
            return self.function.join(_operand_text(value, name) for value in self.values)
        return f"{self.function}({', '.join(_argument_text(one, name) for one in self.arguments)})"


def _argument_text(argument: Any, name: Namer) -> str:
    if isinstance(argument, list):
        return f"[{', '.join(_argument_text(entry, name) for entry in argument)}]"
    return argument.text(name) if hasattr(argument, "text") else number_text(argument)


def _operand_text(value: Linear, name: Namer) -> str:
    text = value.text(name)
    return text if re.fullmatch(rf"{NAME_PATTERN}|[0-9.]+", text) else f"({text})"


class ParametricBounds:
    """`ParametricBounds` holds a variable's bounds that have parameters, or None on a side. It compares by meaning."""

    def __init__(self, lower: Linear | None, upper: Linear | None) -> None:
        self.sides = lower, upper
        self.meaning = repr([side if side is None else spelled(side) for side in self.sides])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ParametricBounds) and self.meaning == other.meaning

    def __hash__(self) -> int:
        return hash(self.meaning)


Form = Callable[[Term], Term]
"""A `Form` chooses what a term is lowered as."""


def as_written(term: Term) -> Term:
    """Return the term unchanged. Stored proofs count on this form."""
    return term


def within_bounds(term: Term) -> Term:
    return term.convex_form or term


def up_to_rounding(term: Term) -> Term:
    return term.convex_form or term.rounded_form or term


def with_inner_variables(
    variables: Iterable[Variable], is_done: Callable[[Variable], bool] = lambda _: False
) -> Iterator[Variable]:
    """Yield each variable once, after those of its term at any depth. Skip any for which `is_done` holds."""
    seen: set[Variable] = set()
    stack: list[tuple[Variable, Iterator[Variable]]] = [(None, iter(variables))]
    while stack:
        auxiliary, inner = stack[-1]
        if (variable := next(inner, None)) is None:
            stack.pop()
            yield from () if auxiliary is None else (auxiliary,)
        elif not is_done(variable) and variable not in seen:
            seen.add(variable)
            if variable.term is None:
                yield variable
            else:
                stack.append((variable, iter(variable.term.variables)))

"""This module rewrites comparisons of piecewise terms as formulas over the terms' cases."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast

from polysa_jax.model import signs
from polysa_jax.model.errors import shorten
from polysa_jax.model.expressions import Linear, Variable, total
from polysa_jax.model.formulas import And, AtomicFormula, Formula, Not, Or, subformulas
from polysa_jax.model.numbers import Rational
from polysa_jax.model.terms import CHOSEN, Form, Term, as_written, up_to_rounding

_SHORT_REST, _MOST_COPIED_TERMS = 3, 256
"""Each case repeats the rest of its comparison.

If that rest is longer than the first number and its copies pass the second, an auxiliary variable is the smaller form.
"""
MAX_CASES, MAX_CASE_DEPTH = 4096, 50
"""A sum of n absolute values has 2ⁿ cases, so these limits allow about ten of them."""


class TooManyCases(Exception):
    """Writing out all the cases would pass a limit."""


def _sums(rest: Linear, rate: Rational, term: Term) -> list[Linear]:
    """Return the value of `rest + rate * term` in each of the term's cases."""
    return [cast(Linear, total([rest, value.scaled(rate)])) for value in term.values]


def by_cases(rest: Linear, rate: Rational, term: Term, relation: int) -> Formula:
    """Return the formula, over the term's values and conditions, that `rest + rate * term` has a sign in `relation`."""
    sums = _sums(rest, rate, term)
    if term.kind == CHOSEN:
        cases = zip(term.conditions, sums, strict=True)
        return Or(tuple(And((condition, AtomicFormula(one, relation))) for condition, one in cases))

    # The sum is the largest of the sums, or the smallest. It lies on the near side of 0 if all of them do.
    near = signs.LT if term.kind * rate > 0 else signs.GT
    far = signs.mirrored(near)

    def one_sided(allowed: int) -> Formula:
        return (And if allowed & near else Or)(tuple(AtomicFormula(one, allowed) for one in sums))

    if relation == signs.EQ:
        return And((one_sided(near | signs.EQ), one_sided(far | signs.EQ)))
    return Or((one_sided(near), one_sided(far))) if relation == signs.NE else one_sided(relation)


def _auxiliaries(comparison: AtomicFormula) -> list[Variable]:
    terms = comparison.difference.terms if isinstance(comparison.difference, Linear) else {}
    return [variable for variable, rate in terms.items() if variable.term is not None and rate]


def _rest_and_rate(comparison: AtomicFormula, auxiliary: Variable) -> tuple[Linear, Rational]:
    """Split the comparison's difference into `rest + rate * auxiliary`."""
    terms = dict(comparison.difference.terms)
    rate = terms.pop(auxiliary)
    return Linear(terms, comparison.difference.constant), rate


def _split(comparison: AtomicFormula, auxiliary: Variable, form: Form = as_written) -> Formula:
    return by_cases(*_rest_and_rate(comparison, auxiliary), form(auxiliary.term), comparison.signs)


def differences_by_cases(comparison: AtomicFormula) -> list[Linear]:
    """List what a comparison with one term may compare with 0 once it is split, in any of the term's forms."""
    if len(auxiliaries := _auxiliaries(comparison)) != 1:
        return []
    term, (rest, rate) = auxiliaries[0].term, _rest_and_rate(comparison, auxiliaries[0])
    return [*_sums(rest, rate, term), *_sums(rest, rate, up_to_rounding(term))]


def rewritten(formulas: Sequence[Formula], rewrite: Callable[[AtomicFormula], Formula]) -> list[Formula]:
    """Apply `rewrite` to each comparison. Shared nodes stay shared, and unchanged nodes stay the same objects."""
    new: dict[int, Formula] = {}
    for node in subformulas(formulas):
        parts = tuple(new[id(part)] for part in node.parts)
        if isinstance(node, AtomicFormula):
            new[id(node)] = rewrite(node)
        elif any(part is not old for part, old in zip(parts, node.parts, strict=True)):
            new[id(node)] = next(kind for kind in (And, Or, Not) if isinstance(node, kind))(parts)
        else:
            new[id(node)] = node
    return [new[id(formula)] for formula in formulas]


class DefiningEquation(AtomicFormula):
    """A `DefiningEquation` ties a column to auxiliary variables.

    It is never split by cases, since a relaxation would then not link it to their other uses.
    """

    __slots__ = ()


def with_lone_terms_split(formulas: Sequence[Formula], form: Form) -> list[Formula]:
    """Split comparisons with one term by cases, to save its auxiliary variable: `abs(x) <= 1` becomes two rows."""

    def rewrite(comparison: AtomicFormula) -> Formula:
        if isinstance(comparison, DefiningEquation) or len(auxiliaries := _auxiliaries(comparison)) != 1:
            return comparison
        rest = len(comparison.difference.terms) - 1
        is_small = rest <= _SHORT_REST or rest * len(auxiliaries[0].term.values) <= _MOST_COPIED_TERMS
        return _split(comparison, auxiliaries[0], form) if is_small else comparison

    return rewritten(formulas, rewrite)


def with_all_terms_split(formula: Formula) -> Formula:
    """Return an equivalent formula with no auxiliary variable in its linear comparisons, or raise TooManyCases."""
    made = 0

    def rewrite(comparison: AtomicFormula, depth: int = 0) -> Formula:
        nonlocal made
        if not (auxiliaries := _auxiliaries(comparison)):
            return comparison
        # An inner term that occurs twice is split only once if the outer terms go first.
        auxiliary = max(auxiliaries, key=lambda one: one.term.depth)
        if depth == MAX_CASE_DEPTH or (made := made + len(auxiliary.term.values)) > MAX_CASES:
            raise TooManyCases(
                f"the piecewise terms of {shorten(repr(formula))} have more than {MAX_CASES:,} cases or "
                f"{MAX_CASE_DEPTH} levels, which is too many to write the region without auxiliary variables"
            )
        return rewritten([_split(comparison, auxiliary)], lambda one: rewrite(one, depth + 1))[0]

    return rewritten([formula], rewrite)[0]

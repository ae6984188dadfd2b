"""This module gives terms with strict conditions, such as a fixed charge, a form that LP and MPS can hold.

Where only an upper limit on a term matters, a case may also claim its boundary if its value there is no lower than the
true one: no solution gains by that. The same goes for a lower limit, the other way round.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import cast

from polysa_jax.model import signs
from polysa_jax.model.expressions import Expression, Linear
from polysa_jax.model.formulas import TRUE, And, AtomicFormula, Formula, Not, Or, subformulas
from polysa_jax.model.problem import Problem
from polysa_jax.model.terms import CHOSEN, Form, Term, range_of, with_inner_variables, within_bounds

_MOST_NODES = 16
"""A condition with more nodes stays as it is, since rewriting makes a tree, which can be exponentially larger."""


def _uses(problem: Problem) -> dict[Term, int]:
    """Map each term to `LT` if only upper limits on it matter, to `GT` if only lower ones do, and else to both."""
    uses: dict[Term, int] = {}

    def note(expression: Expression, side: int) -> None:
        for variable, rate in (term for part in expression.linear_parts() for term in part.terms.items()):
            if variable.term is not None:
                own = signs.NE if not isinstance(expression, Linear) else side if rate > 0 else signs.mirrored(side)
                uses[variable.term] = uses.get(variable.term, 0) | own

    nodes = list(subformulas(constraint.formula for constraint in problem.constraints))
    negated = set(map(id, subformulas(node for node in nodes if isinstance(node, Not))))
    comparisons = [node for node in nodes if isinstance(node, AtomicFormula)]
    for one in comparisons:
        is_limit = one.signs not in (signs.EQ, signs.NE) and id(one) not in negated
        note(one.difference, one.signs & signs.NE if is_limit else signs.NE)
    for objective in problem.objectives:
        note(objective.cost, signs.LT)
    expressions = [*(one.difference for one in comparisons), *(one.expression for one in problem.objectives)]
    variables = with_inner_variables(variable for expression in expressions for variable in expression.variables())
    for term in reversed([variable.term for variable in variables if variable.term is not None]):  # outer ones first
        for value in term.values:
            note(value, uses[term])
        for node in subformulas(term.conditions):
            if isinstance(node, AtomicFormula):
                note(node.difference, signs.NE)
    return uses


def _along(expression: Linear, boundary: Linear) -> Iterator[Linear]:
    """Yield expressions that equal this one wherever `boundary` is 0, each without one of their common variables."""
    yield expression
    for variable, rate in boundary.terms.items():
        if rate and expression.terms.get(variable):
            yield cast(Linear, expression - boundary.scaled(expression.terms[variable] / rate))


def _excludes(condition: Formula, boundary: Linear) -> bool:
    """Say whether the condition plainly fails wherever `boundary` is 0."""
    parts = condition.parts if isinstance(condition, And) else (condition,)
    return any(
        form.is_constant and not signs.sign_of(form.constant) & part.signs
        for part in parts
        if isinstance(part, AtomicFormula) and isinstance(part.difference, Linear)
        for form in _along(part.difference, boundary)
    )


def _closed(term: Term, side: int) -> Term:
    def may_claim(value: Linear, boundary: Linear) -> bool:
        """Say whether no case that can hold on the boundary has a worse value there."""
        cases = zip(term.conditions, term.values, strict=True)
        others = (other for condition, other in cases if not _excludes(condition, boundary))
        margins = (cast(Linear, value - other if side == signs.LT else other - value) for other in others)
        leasts = ([range_of(form)[0] for form in _along(margin, boundary)] for margin in margins)
        return all(any(least is not None and least >= 0 for least in bounds) for bounds in leasts)

    def closed(formula: Formula, value: Linear, positive: bool = True) -> Formula:
        if isinstance(formula, Not):
            return closed(formula.parts[0], value, not positive)
        if not isinstance(formula, AtomicFormula):
            parts = tuple(closed(part, value, positive) for part in formula.parts)
            return And(parts) if isinstance(formula, And) == positive else Or(parts)
        allowed, boundary = formula.signs if positive else signs.ANY ^ formula.signs, formula.difference
        is_open = not allowed & signs.EQ and isinstance(boundary, Linear)
        # Whole numbers leave a gap beside the boundary, which the encoding closes exactly.
        if is_open and not all(one.integer or one.boolean for one in boundary.terms) and may_claim(value, boundary):
            return TRUE if allowed == signs.NE else AtomicFormula(boundary, allowed | signs.EQ)
        return formula if positive else ~formula

    conditions = list(itertools.starmap(closed, zip(term.conditions, term.values, strict=True)))
    return Term(term.function, term.arguments, CHOSEN, term.values, conditions)


def closed_form(problem: Problem) -> Form:
    """Return the form for `problem.lifted` that closes conditions. A term's cases may then overlap and disagree."""
    uses = _uses(problem) if problem.has_terms else {}

    @functools.cache
    def closure(term: Term) -> Term:
        return _closed(term, uses[term])

    def form(term: Term) -> Term:
        if within_bounds(term).kind != CHOSEN or uses.get(term) not in (signs.LT, signs.GT):
            return within_bounds(term)
        is_small = all(len(list(subformulas([one]))) <= _MOST_NODES for one in term.conditions)
        return closure(term) if is_small else term

    return form

"""This module builds the proof document for an optimum."""

from __future__ import annotations

from collections.abc import Sequence

from polysa_jax.exact.optimum import Infimum, OptimumStatus
from polysa_jax.model.budget import Budget
from polysa_jax.model.goals import as_value
from polysa_jax.model.numbers import ONE, ZERO
from polysa_jax.model.problem import Objective
from polysa_jax.proof.document import Document, Sink, optimum_head
from polysa_jax.proof.optima import Claim, Question
from polysa_jax.proof.solutions import Evaluation
from polysa_jax.proving.bounds import prove_bound


def _claim(question: Question, goal: Objective, found: Infimum) -> Claim:
    point = found.point
    if found.target is not None:
        value = None if found.value is None else as_value(goal, found.value)
        return Claim(str(found.status), value, point, found.target)
    if point is not None:
        own = zip(question.stated.variables, point, strict=False)
        point = [ONE if one.boolean and value else value for one, value in own]
    value = None if point is None else Evaluation(question.stated, point).of(goal.expression)
    if found.status == OptimumStatus.OPTIMAL:
        return Claim("optimal", value, point)
    return Claim("bound", value, point, None, None if found.bound is None else as_value(goal, found.bound))


def optimum_document(question: Question, stages: Sequence[Infimum], budget: Budget) -> Document:
    """Return the proof of an optimum. `stages` has what the search found for each objective, as far as it got."""
    claims = [_claim(question, goal, found) for goal, found in zip(question.goals, stages, strict=False)]
    systems = question.to_refute(claims)

    def make_steps(sink: Sink) -> None:
        for system, found in zip(systems, stages, strict=True):
            if system is not None:
                tied = [*(found.target or found.point or ()), *[ZERO] * len(system.variables)]
                prove_bound(system, found.bounded_by, tied, sink, budget)

    return Document(optimum_head(question, claims), make_steps)

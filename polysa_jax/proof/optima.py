"""This module checks the points in a claim about an optimum, and says which systems must then be refuted."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from polysa_jax.model import signs
from polysa_jax.model.goals import as_cost, cost_terms, goals_of, searched_system
from polysa_jax.model.lowering import is_auxiliary
from polysa_jax.model.numbers import Rational
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.system import Point, Row, System, dot
from polysa_jax.proof.approach import approaches
from polysa_jax.proof.knowledge import require
from polysa_jax.proof.solutions import Evaluation


class Claim(NamedTuple):
    """A `Claim` says what is known of one objective.

    Values are in the objective's own sense, and points have the columns of the lowered problem.
    """

    status: str
    """This is `optimal`, `unattained`, `unbounded`, or `bound` if a limit stopped the search."""
    value: Rational | None
    point: Point | None
    target: Point | None = None
    """This is the limit that solutions approach from the point, or the ray along which they go on."""
    bound: Rational | None = None
    """If the search was stopped, no solution is better than this."""


class Question(NamedTuple):
    """A `Question` is a problem with objectives, lowered in the one way that proofs refer to."""

    stated: Problem
    weights: Sequence[Rational] | None
    goals: Sequence[Objective]
    lifted: Problem

    @classmethod
    def of(cls, problem: Problem, objectives: Sequence[Objective], weights: Sequence[Rational] | None) -> Question:
        """Lower the problem afresh, so that it does not matter whether it was lowered for other objectives before."""
        variables = [variable for variable in problem.variables if not is_auxiliary(variable)]
        stated = Problem(problem.constraints, variables, objectives=objectives)
        goals = goals_of(stated, weights)
        return cls(stated, weights, goals, stated.lifted(goals))

    def check_solution(self, claim: Claim, earlier: Sequence[tuple[Objective, Rational]]) -> None:
        """Raise ProofError unless the claim's point satisfies the formulas as written.

        It must also give the objectives in `earlier` their values.
        """
        require(claim.point is not None, "a value has no solution")
        assert claim.point is not None
        at = Evaluation(self.stated, claim.point)
        require((fault := at.fault()) is None, str(fault))
        for goal, value in earlier:
            require(at.of(goal.expression) == value, f"the solution does not have the value stated for: {goal}")

    def to_refute(self, claims: Sequence[Claim]) -> list[System | None]:
        """Return for each claim the system that a better solution would solve, or None if it claims no bound.

        Raise ProofError unless the points bear the claims out. The last row of such a system is the one that asks for a
        better value. All claims but the last are `optimal`.
        """
        is_short = claims and claims[-1].status != "optimal" and len(claims) < len(self.goals)
        require(len(claims) == len(self.goals) or is_short, "the proof does not have one value for each objective")
        system, kept = searched_system(self.lifted), list[tuple[Objective, Rational]]()
        systems: list[System | None] = []
        for goal, claim in zip(self.goals, claims, strict=False):
            terms, (status, value, point, target, bound) = cost_terms(self.lifted, goal), claim
            if target is not None:
                assert point is not None
                self.check_solution(claim, kept)
                is_ray, end = status == "unbounded", dot(terms, target)
                require(approaches(system, point, target, is_ray), "not all points on the way are solutions")
                require(end < 0 if is_ray else end == as_cost(goal, value), "the way does not lead to that value")
            elif status == "optimal" or value is not None:
                self.check_solution(claim, [*kept, (goal, value)])
            limit, relation = bound if status == "bound" else value, signs.LE if status == "unattained" else signs.LT
            systems.append(None if limit is None else system.with_rows([Row(terms, as_cost(goal, limit), relation)]))
            if status == "optimal" and not goal.independent:
                system = system.with_rows([Row(terms, as_cost(goal, value), signs.LE)])
                kept.append((goal, value))
        require(systems[0] is not None or claims[0].status == "unbounded", "the proof states no bound")
        return systems

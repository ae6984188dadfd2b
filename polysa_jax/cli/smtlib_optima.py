"""This module finds the optima of an SMT-LIB script, under each of the three priorities."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.model import signs
from polysa_jax.model.goals import cost_terms
from polysa_jax.model.numbers import exact
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Point, Row, dot
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.queries.optimize import Optimum, optimize_with
from polysa_jax.queries.ranked import Approached, approached
from polysa_jax.solvers import engine
from polysa_jax.solvers.settings import Settings

_UNKNOWN = Approached(OptimumStatus.UNKNOWN)
_NO_PARETO_POINT = "no further Pareto optimum was found: an objective is unbounded, or only approaches its best value"


class Optima(NamedTuple):
    """`Optima` holds a model and each objective's value. With neither a model nor a reason, the front is complete."""

    point: Point | None
    values: Sequence[Approached] = ()
    reason: str | None = None


def _ranked_values(problem: Problem, optimum: Optimum, settings: Settings) -> list[Approached]:
    objectives, status = problem.objectives, optimum.status
    proved = optimum.values if status in (OptimumStatus.OPTIMAL, OptimumStatus.UNBOUNDED) else optimum.values[:-1]
    values, left = [Approached(OptimumStatus.OPTIMAL, exact(one)) for one in proved], len(objectives) - len(proved)
    if status in (OptimumStatus.OPTIMAL, OptimumStatus.UNKNOWN):
        return values + [_UNKNOWN] * left
    if left > 1:
        return list(approached(problem, settings))
    better = 1 if objectives[-1].maximize else -1
    last = (better,) if status == OptimumStatus.UNBOUNDED else (optimum.values[-1], -better)
    return [*values, Approached(status, *last)]


def ranked_or_boxed(problem: Problem, settings: Settings, first: Outcome) -> Optima:
    """Optimise the objectives in order, or under box priority each alone. The model is then that of the first."""
    goals, points, values = problem.objectives, [], []
    for ranked in [(goal,) for goal in goals] if goals[0].independent else [goals]:
        asked = Problem.assembled(problem.constraints, problem.system, ranked)
        optimum = optimize_with(asked, settings, first=first)
        values += _ranked_values(asked, optimum, settings)
        points.append(first.point if optimum.solution is None else optimum.solution.point)
    return Optima(points[0], values)


def next_on_front(problem: Problem, settings: Settings, front: list[list[Row]]) -> Optima:
    """Find a Pareto optimum with new values. `front` has a clause to beat each earlier one, and gains another.

    Whatever dominates a point that satisfies those clauses does so too, so their ranked optimum is on the front.
    """
    costs = [cost_terms(problem, objective) for objective in problem.objectives]
    unbeaten = problem.system.with_clauses(front)
    start = engine.decide(unbeaten, settings)
    if start.point is None:
        return Optima(None, reason=None if start.status == Status.UNSAT else start.reason)
    # Along a continuous front, the clauses leave no best point. There is still one that is no worse than the start.
    no_worse = unbeaten.with_rows(Row(terms, dot(terms, start.point), signs.LE) for terms in costs)
    for system in (unbeaten, no_worse):
        best = optimize_with(Problem.assembled(problem.constraints, system, problem.objectives), settings, first=start)
        if best.status == OptimumStatus.OPTIMAL and best.solution is not None:
            front.append([Row(terms, dot(terms, best.solution.point), signs.LT) for terms in costs])
            return Optima(best.solution.point, _ranked_values(problem, best, settings))
        if best.status == OptimumStatus.UNKNOWN:
            break
    return Optima(None, reason=best.reason or _NO_PARETO_POINT)

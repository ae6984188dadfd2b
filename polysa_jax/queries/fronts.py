"""This module finds the Pareto front of a problem with integers, which is a list of points and has no vertices.

Among the solutions that beat each point so far in some objective, the best in the order of the objectives is the next
point. A solution that dominated it would be among those too, and would rank before it.
"""

from __future__ import annotations

from dataclasses import replace

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.model.formulas import Formula, any_of
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.queries.duals import PARETO
from polysa_jax.queries.optimize import Optimum, optimize_with
from polysa_jax.solvers.settings import Settings

_REASONS = {
    OptimumStatus.UNBOUNDED: "an objective is unbounded, so the front may have no end; give the variables bounds",
    OptimumStatus.UNATTAINED: (
        "the front is no finite list of solutions, because of the real variables; use ps.optimize with weights"
    ),
}


def _unfinished(found: Optimum) -> list[Optimum]:
    """Return the entry, if any, that ends the front after a search without an optimum."""
    if found.status == OptimumStatus.INFEASIBLE:
        return []
    return [Optimum(OptimumStatus.UNKNOWN, reason=_REASONS.get(found.status, found.reason))]


def integer_front(problem: Problem, settings: Settings) -> list[Optimum]:
    """List one solution for each vector of values that no solution dominates."""
    objectives = [replace(objective, independent=False) for objective in problem.objectives]
    beats_each: list[Formula] = []

    def best(ranked: list[Objective]) -> Optimum:
        asked = Problem([problem.constraints, beats_each], problem.variables, objectives=ranked)
        return optimize_with(asked.lifted(), settings)

    for objective in objectives[1:]:
        if (alone := best([objective])).status not in (OptimumStatus.OPTIMAL, OptimumStatus.UNATTAINED):
            return _unfinished(alone)
    front: list[Optimum] = []
    while (found := best(objectives)).status == OptimumStatus.OPTIMAL:
        front.append(
            Optimum(found.status, found.value, found.solution, found.values, problem=problem, duals_reason=PARETO)
        )
        beats_each.append(any_of(objective.cost < found.solution[objective.cost] for objective in objectives))  # type: ignore[index]
    return [*front, *_unfinished(found)]

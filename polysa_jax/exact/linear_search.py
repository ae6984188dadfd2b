"""This module minimises exactly over disjunctions, by the linear search of optimisation modulo theories.

Each route asks a search for any solution that beats the best one so far, and then minimises over the convex region
around that solution. Every round rules out a whole region, so the rounds end, and the last search proves that nothing
is better.
"""

from __future__ import annotations

from polysa_jax.exact.incumbent import Incumbent
from polysa_jax.exact.optimum import BoundedBy, Optimizer, OptimumStatus
from polysa_jax.model.budget import Budget
from polysa_jax.model.system import Row, System
from polysa_jax.proof.outcome import Outcome

_CONFLICTS_PER_BOUND = 200
"""After so many conflicts, CaDiCaL hears of a better solution that another route has found."""


def _goes_on(optimizer: Optimizer, incumbent: Incumbent, outcome: Outcome, route: BoundedBy) -> bool:
    """Take in the checked outcome of a search for a better solution, and say whether to search again."""
    if outcome.point is None:
        if outcome.proof is not None:
            incumbent.conclude(route)
        return False
    incumbent.offer_point(outcome.point)
    incumbent.offer(found := optimizer.around(outcome.point, incumbent.terms))
    return found.status != OptimumStatus.UNKNOWN and not incumbent.proved


def by_trees(system: System, incumbent: Incumbent, seed: int, budget: Budget) -> None:
    """Improve the incumbent with the exact tree search, until it is proved or the search gives up."""
    optimizer, outcome = Optimizer(system, None, budget, seed), Outcome(incumbent.point) if incumbent.point else None
    while outcome is None or _goes_on(optimizer, incumbent, outcome, BoundedBy.EXACT_SEARCH):
        better = system.with_rows(incumbent.better())
        outcome = optimizer.search.solve(better).checked(better, budget)


def by_learning(system: System, incumbent: Incumbent, seed: int, budget: Budget) -> None:
    """Improve the incumbent with CaDiCaL, which keeps its clauses from one bound to the next. Atoms must be linear."""
    from polysa_jax.exact.boolean import Learner

    optimizer, outcome = Optimizer(system, None, budget, seed), Outcome(incumbent.point) if incumbent.point else None
    asked: list[Row] = []
    with Learner(system, budget, seed, incumbent.terms) as learner:
        while outcome is None or _goes_on(optimizer, incumbent, outcome, BoundedBy.LEARNING):
            if asked != incumbent.better():
                learner.require(*(asked := incumbent.better()))
            outcome = learner.search(_CONFLICTS_PER_BOUND)
            outcome = outcome and outcome.checked(learner.system, budget)

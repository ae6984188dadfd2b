"""Chooses among the exact searches."""

from __future__ import annotations

from polysa_jax.model.system import Point, System
from polysa_jax.solvers.budget import Budget, OutOfWork
from polysa_jax.solvers.exact.basis import Basis
from polysa_jax.solvers.exact.tree import TreeSearch
from polysa_jax.solvers.outcome import Outcome

_TREE_WORK = 2_000_000
_TREE_WORK_WITH_BOOLEANS = 20_000


def solve_exactly(
    system: System,
    budget: Budget,
    seed: int = 0,
    basis: Basis | None = None,
    guide: Point | None = None,
    inside: bool = False,
) -> Outcome:
    """A checked outcome. With `inside`, a point that floats can hold, where the region has room for one.

    The tree search goes first because its proofs trust nothing but the checker.
    """
    if system.branches:
        booleans = any(variable.boolean for variable in system.variables)
        sparse = system.size <= 3 * len(system.atoms) and len(system.atoms) > 60
        trial = budget.allowing(_TREE_WORK_WITH_BOOLEANS if booleans or sparse else _TREE_WORK)
    search = TreeSearch(system.variables, trial if system.branches else budget, seed)
    try:
        outcome = search.solve(system, basis, guide)
    except OutOfWork:
        if not system.branches:
            raise
        from polysa_jax.solvers.exact import boolean

        outcome, search = boolean.solve(system, budget, seed), TreeSearch(system.variables, budget, seed)
    if inside and outcome.point is not None:
        search.simplex.budget = search.budget = budget
        outcome = Outcome(search.off_the_boundary(system, outcome.point))
    return outcome.checked(system, budget)

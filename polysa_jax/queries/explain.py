"""This module finds a minimal set of constraints that conflict.

It starts from the constraints that a proof uses, and drops them one at a time. A constraint stays if the rest have a
solution without it. Otherwise the new proof may use fewer still, and those take the place of the set.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from polysa_jax.model.budget import LimitReached
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.problem import Problem
from polysa_jax.proof.knowledge import Core
from polysa_jax.proof.outcome import Status
from polysa_jax.proof.refutations import check_refutation
from polysa_jax.solvers import engine
from polysa_jax.solvers.results import blamed_constraints, blamed_variables
from polysa_jax.solvers.settings import Settings, complete
from polysa_jax.solvers.solve import solve_with


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """An `Explanation` is a set of constraints that conflict. Iterating over it gives those constraints.

    Attributes:
        status: Whether the problem has a solution. There is a conflict only if this is `unsat`.
        constraints: The constraints that cannot hold together.
        bounds: The declared domains that take part in the conflict, as text. An integer's says that it is one.
        minimal: Whether it was shown that the rest have a solution once any one constraint is dropped.
        reason: The limit that stopped the search, if one did.

    Examples:
        >>> x = ps.real("x", 0, 9)
        >>> ps.explain(ps.Problem({"need": x >= 12}))
        Explanation(unsat)
          need: x >= 12
          var x in [0, 9]
    """

    status: Status
    constraints: tuple[Constraint, ...] = ()
    bounds: tuple[str, ...] = ()
    minimal: bool = False
    reason: str | None = None

    def __iter__(self) -> Iterator[Constraint]:
        return iter(self.constraints)

    def __len__(self) -> int:
        return len(self.constraints)

    def lines(self) -> list[str]:
        return [*map(repr, self.constraints), *(f"var {domain}" for domain in self.bounds)]

    def __repr__(self) -> str:
        return "\n  ".join([f"Explanation({self.status}{f': {self.reason}' if self.reason else ''})", *self.lines()])


def explain_with(problem: Problem, settings: Settings) -> Explanation:
    """Drop one constraint at a time; each proof that the rest still conflict may drop several more."""
    outcome = solve_with(problem, settings).outcome
    if outcome.proof is None:
        return Explanation(outcome.status, reason=outcome.reason)
    needed: set[Constraint] = set()
    definitions, doubt, suspect, trial = [one for one in problem.constraints if one.hidden], None, None, problem
    everything = Core(set(range(len(problem.system.clauses))), set(range(len(problem.variables))))
    conflict, variables = blamed_constraints(problem, everything), blamed_variables(problem, everything)
    try:
        while True:
            if outcome.proof is not None:
                core = check_refutation(trial.system, outcome.proof, settings.budget.tick)
                conflict, variables = blamed_constraints(trial, core), blamed_variables(trial, core)
            elif suspect is not None:
                needed.add(suspect)
                doubt = doubt or outcome.reason
            if (suspect := next((one for one in conflict if one not in needed), None)) is None:
                break
            settings.budget.tick()
            trial = Problem([definitions, [one for one in conflict if one is not suspect]], problem.variables)
            outcome = engine.decide(trial.system, complete(settings))
    except LimitReached as limit:
        doubt = str(limit)
    reason = doubt and f"the set may not be minimal: {doubt}"
    return Explanation(
        Status.UNSAT, conflict, tuple(variable.domain_text() for variable in variables), reason is None, reason
    )

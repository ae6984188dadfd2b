"""`explain`: a minimal set of constraints that conflict."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from polysa_jax.model.printing import domain_text
from polysa_jax.model.problem import Constraint, Problem
from polysa_jax.solvers import engine
from polysa_jax.solvers.methods import Settings
from polysa_jax.solvers.outcome import Status
from polysa_jax.solvers.queries.optimum import complete
from polysa_jax.solvers.results import Result
from polysa_jax.solvers.solve import solve_with


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """Iterates over the conflicting constraints; there are none unless `status` is unsat."""

    status: Status
    constraints: tuple[Constraint, ...] = ()
    bounds: tuple[str, ...] = ()
    """The declared domains that take part."""
    minimal: bool = False
    """Without any one of the constraints, the rest have a solution."""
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
    best = solve_with(problem, settings)
    if best.status != Status.UNSAT:
        return Explanation(best.status, reason=best.reason)
    needed: set[Constraint] = set()
    definitions, reason = [one for one in problem.constraints if one.hidden], None
    while (suspect := next((one for one in best.conflict if one not in needed), None)) is not None:
        rest = Problem([definitions, [one for one in best.conflict if one is not suspect]], problem.variables)
        trial = Result(rest, engine.decide(rest.system, complete(settings)))
        if trial.status == Status.UNSAT:
            best = trial
        else:
            needed.add(suspect)
            reason = reason or (trial.reason and f"the set may not be minimal: {trial.reason}")
    bounds = tuple(domain_text(problem.variables[problem.columns[name]]) for name in best.conflict_bounds)
    return Explanation(Status.UNSAT, best.conflict, bounds, reason is None, reason)

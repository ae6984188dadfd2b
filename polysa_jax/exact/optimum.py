"""The exact infimum of a linear function over a system.

Find a solution, take the best value of the convex region around it, ask for a strictly better solution, and
repeat. The proof that none exists is the dual bound.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass

from polysa_jax.exact.basis import Basis
from polysa_jax.exact.tree import TreeSearch, region_around
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.model.numbers import Rational
from polysa_jax.model.system import Curve, Point, Row, System, Terms, dot
from polysa_jax.proof.approach import approaches
from polysa_jax.proof.cells import whole_exponents
from polysa_jax.proof.checker import fault_of
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.steps import Proof

_NOT_ANALYTIC = "a non-linear disequation may exclude the points near the bound, and no solution on it was found"
_MAX_EXPONENT_STEPS = 100
_ENDLESS_EXPONENTS = (
    "a negative base allows only whole exponents, and each one tried led to a better; bound the exponent"
)


class OptimumStatus(enum.StrEnum):
    OPTIMAL = "optimal"
    UNATTAINED = "unattained"
    UNBOUNDED = "unbounded"
    INFEASIBLE = "infeasible"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Infimum:
    status: OptimumStatus
    value: Rational | None = None
    point: Point | None = None
    """A solution: the optimum if that is attained, else the best one found."""
    target: Point | None = None
    """The point that solutions approach from `point`, or the ray along which they go on."""
    proof: Proof | None = None
    """That no solution is better than `value`, or that there is none."""
    reason: str | None = None


class Optimizer:
    """Minimises one function after another, keeping its basis in between.

    `solve` decides a system by a complete method. `hint` may suggest the best basis of a region for a function.
    """

    def __init__(
        self,
        system: System,
        first: Outcome,
        budget: Budget,
        seed: int,
        solve: Callable[[System], Outcome],
        hint: Callable[[System, Terms], Basis | None],
    ) -> None:
        self.system, self.first, self.budget, self.seed, self.solve, self.hint = (
            system,
            first,
            budget,
            seed,
            solve,
            hint,
        )
        self.search = TreeSearch(system.variables, budget, seed)
        self.optima: list[Point] = []
        """With disjunctions, one of these often lies in the best region for the next function."""

    def decide(self, row: Row) -> Outcome:
        system = self.system.with_rows([row])
        return self.solve(system) if system.branches else self.search.solve(system).checked(system, self.budget)

    def over_region(self, rows: list[Row], terms: Terms) -> tuple[Point, bool]:
        """The best point of the closure of a region that is not empty, or a ray; and whether it is a ray."""
        self.search.enter(rows, self.hint(System.of_rows(self.system.variables, rows), terms))
        simplex = self.search.simplex
        ray = simplex.minimize(terms)
        return ([main for main, _ in simplex.value[: simplex.n]], False) if ray is None else (ray, True)

    def minimize(self, terms: Terms) -> Infimum:
        outcome, system = self.first, self.system
        if outcome.point is None:
            status = OptimumStatus.UNKNOWN if outcome.proof is None else OptimumStatus.INFEASIBLE
            return Infimum(status, proof=outcome.proof, reason=outcome.reason)
        start = best = min([outcome.point, *self.optima], key=lambda point: dot(terms, point))
        if reason := self.budget.overrun:
            return Infimum(OptimumStatus.UNKNOWN, dot(terms, best), best, reason=reason)
        outcome, stepwise = Outcome(start), 0
        curves = [atom for atom in system.atoms if isinstance(atom, Curve)]
        try:
            while outcome.point is not None:
                start = outcome.point
                stepwise += any(whole_exponents(curve, start) for curve in curves)
                if stepwise > _MAX_EXPONENT_STEPS:
                    return Infimum(OptimumStatus.UNKNOWN, dot(terms, start), start, reason=_ENDLESS_EXPONENTS)
                target, is_ray = self.over_region(region_around(system, start), terms)
                value = dot(terms, target)
                if is_ray and value < 0 and approaches(system, start, target, ray=True):
                    return Infimum(OptimumStatus.UNBOUNDED, point=start, target=target)
                if is_ray:
                    return Infimum(OptimumStatus.UNKNOWN, dot(terms, start), start, reason=_NOT_ANALYTIC)
                best = start if fault_of(system, target) else target
                outcome = self.decide(Row(terms, value, signs.LT))
            if (proof := outcome.proof) is not None:
                outcome = Outcome(best) if dot(terms, best) == value else self.decide(Row(terms, value, signs.LE))
                if outcome.point is not None:
                    self.optima += [outcome.point] * system.branches
                    return Infimum(OptimumStatus.OPTIMAL, value, outcome.point, proof=proof)
                if outcome.proof is not None and approaches(system, start, target, ray=False):
                    return Infimum(OptimumStatus.UNATTAINED, value, start, target, proof)
        except LimitReached as limit:
            outcome = Outcome(reason=str(limit))
            self.search = TreeSearch(system.variables, self.budget, self.seed)
        return Infimum(OptimumStatus.UNKNOWN, dot(terms, best), best, reason=outcome.reason or _NOT_ANALYTIC)

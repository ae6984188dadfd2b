"""This module finds the exact infimum of a linear function over a system.

Find a solution, take the best value of the convex region around it, ask for a strictly better solution, and
repeat. The proof that none exists is the dual bound. For a linear program, a suggested basis gives both at once.

A region holds the integers at their values. So with integers, each round first dives for better values of them.
"""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from polysa_jax.exact.basis import Basis
from polysa_jax.exact.integers import whole_multiple
from polysa_jax.exact.pivots import pivot_from
from polysa_jax.exact.routes import solve_exactly
from polysa_jax.exact.tree import TreeSearch, atoms_at, region_around
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget, LimitReached, OutOfWork
from polysa_jax.model.numbers import ONE, ZERO, Rational, common_divisor
from polysa_jax.model.system import NonlinearAtom, Point, Row, System, Terms, dot
from polysa_jax.proof.approach import approaches
from polysa_jax.proof.cells import whole_exponents
from polysa_jax.proof.checker import fault_of
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.steps import Farkas, Proof

_NOT_ANALYTIC = "a non-linear disequation may exclude the points near the bound, and no solution on it was found"
_MAX_EXPONENT_STEPS = 100
"""The search tries at most so many whole exponents of a negative base, since it could go on to the next for ever."""
_ENDLESS_EXPONENTS = (
    "a negative base allows only whole exponents, and each one tried led to a better; bound the exponent"
)
_DIVE_WORK = 1_000_000
"""Dives only save rounds, so after about a second the rest is left to the complete search."""
_GAP_LEFT = ONE / 16
"""One round's dives go on until at most this share of the gap is left, and no more than one unit of the costs."""


class OptimumStatus(enum.StrEnum):
    """An `OptimumStatus` says what is known of an optimum. Each status equals its name in lower case.

    Attributes:
        OPTIMAL: A solution has the value, and it is proved that none is better.
        UNATTAINED: Solutions come arbitrarily near the value, but none reaches it, as when you maximise `x` with `x <
            1`.
        UNBOUNDED: The objective improves without end.
        INFEASIBLE: It is proved that there is no solution.
        UNKNOWN: A limit stopped the search, or the method is not complete.

    Examples:
        >>> x = ps.real("x")
        >>> ps.optimize(ps.Problem([x < 1]), maximize=x).status == ps.OptimumStatus.UNATTAINED == "unattained"
        True
    """

    OPTIMAL = "optimal"
    UNATTAINED = "unattained"
    UNBOUNDED = "unbounded"
    INFEASIBLE = "infeasible"
    UNKNOWN = "unknown"


class BoundedBy(enum.Enum):
    """This names the route that proved the bound. A proof takes that route too, since another may take far longer."""

    EXACT_SEARCH = enum.auto()
    LEARNING = enum.auto()
    RELAXATIONS = enum.auto()
    """This route is branch and bound with every node solved in rationals."""
    KERNEL = enum.auto()
    CAPACITY = enum.auto()
    GRID = enum.auto()


@dataclass(frozen=True)
class Infimum:
    status: OptimumStatus
    value: Rational | None = None
    point: Point | None = None
    """This solution is the optimum if that is attained, and else the best one found."""
    target: Point | None = None
    """This is the point that solutions approach from `point`, or the ray along which they go on."""
    proof: Proof | None = None
    """This proves that no solution beats `value`, or that there is none. A search over disjunctions keeps no proof."""
    reason: str | None = None
    bound: Rational | None = None
    """If the status is unknown, no solution is better than this."""
    bounded_by: BoundedBy = BoundedBy.EXACT_SEARCH
    trusted: tuple[str, ...] = ()
    """This names what the bound rests on besides the checker in rationals."""

    def row_duals(self, system: System) -> dict[int, Rational] | None:
        """Return each atom's dual value, or None unless one sum of rows proves the value.

        A dual value is the rate at which the value changes with the row's bound.
        """
        if self.value is None or not system.is_convex or self.proof is None or len(self.proof) != 1:
            return None
        if not isinstance(step := self.proof[0], Farkas) or not (weight := step.multipliers.get(len(system.atoms))):
            return None
        return {atom: -step.multipliers[atom] / weight for atom in range(len(system.atoms)) if atom in step.multipliers}


def reduced_costs(system: System, costs: Terms, row_duals: Mapping[int, Rational]) -> list[Rational]:
    """Return what the rows' dual values leave of each column's cost."""
    reduced = [ZERO] * len(system.variables)
    for terms, weight in ((costs, 1), *((system.row(atom).terms, -dual) for atom, dual in row_duals.items())):
        for column, rate in terms:
            reduced[column] += weight * rate
    return reduced


class WarmStart(Protocol):
    """A `WarmStart` suggests bases for convex systems.

    It affects a search's time, never whether its answer is right.
    """

    def suits(self, system: System) -> bool:
        """Say whether a suggestion may be worth its cost."""

    def bases(self, system: System, objectives: Sequence[Terms], budget: Budget) -> Iterator[Basis | None]:
        """Yield the best basis for each objective, as far as floats can tell."""


class Optimizer:
    """An `Optimizer` minimises one function after another, and keeps its basis in between.

    `first` is the system's outcome, if that is known, and `solve` decides a system by a complete method.
    """

    def __init__(
        self,
        system: System,
        first: Outcome | None,
        budget: Budget,
        seed: int,
        solve: Callable[[System], Outcome] | None = None,
        warm_start: WarmStart | None = None,
    ) -> None:
        self.system, self.first, self.budget, self.seed, self.warm_start = system, first, budget, seed, warm_start
        self.solve = solve or (lambda one: solve_exactly(one, budget, seed))
        self.search = TreeSearch(system.variables, budget, seed)
        self.relaxed = [one._replace(integer=False) if one.integer else one for one in system.variables]
        self.optima: list[Point] = []
        """These are the earlier optima. With disjunctions, one often lies in the best region for the next function."""

    def decide(self, row: Row) -> Outcome:
        system = self.system.with_rows([row])
        return self.solve(system) if system.branches else self.search.solve(system).checked(system, self.budget)

    def primal_simplex(
        self, rows: list[Row], terms: Terms, sides: Sequence[tuple[Terms, Rational]] = ()
    ) -> tuple[Point, bool]:
        self.search.start_in(rows, sides)
        simplex = self.search.simplex
        ray = simplex.minimize(terms)
        return ([main for main, _ in simplex.value[: simplex.n]], False) if ray is None else (ray, True)

    def over_region(self, rows: list[Row], terms: Terms) -> tuple[Point, bool]:
        """Return the best point of the closure of a region that is not empty, or a ray; and whether it is a ray."""
        if self.warm_start is None or not self.warm_start.suits(region := System.of_rows(self.relaxed, rows)):
            return self.primal_simplex(rows, terms)
        basis = next(self.warm_start.bases(region, [terms], self.budget))
        return self.primal_simplex(rows, terms, basis.sides(region) if basis else ())

    def over_region_around(self, start: Point, terms: Terms) -> tuple[Point, bool]:
        """Call `over_region` for the region around a solution.

        A ray may leave it, in steps that keep integers whole.
        """
        system = self.system
        if any(None in system.variables[column][1:3] for column in system.integers):
            ray, is_ray = self.over_region(region_around(system, start, relaxed=True), terms)
            if is_ray:
                return whole_multiple(ray, system.integers), True
        return self.over_region(region_around(system, start), terms)

    def after_dives(self, start: Point, terms: Terms) -> Point:
        """Return a solution with the same atoms that is no worse, with other integers if those are found quickly.

        A search tends to meet its cutoff only just. So the cutoff halves the gap to the relaxation, time after time.
        """
        system = self.system
        if not system.integers or not terms:
            return start
        corner, is_ray = self.over_region(region_around(system, start, relaxed=True), terms)
        if is_ray:
            return start
        same_atoms = system.restricted([(atom,) for atom in dict.fromkeys(atoms_at(system, start))])
        search, low = TreeSearch(system.variables, self.budget.allowing(_DIVE_WORK), self.seed), dot(terms, corner)
        enough = min(common_divisor([cost for _, cost in terms]), (dot(terms, start) - low) * _GAP_LEFT)
        with contextlib.suppress(OutOfWork):
            while (high := dot(terms, start)) - low > enough:
                slab = Row(terms, low, signs.GE), Row(terms, middle := (low + high) / 2, signs.LE)
                found = Outcome(search.solve(same_atoms.with_rows(slab), objective=terms).point)
                point = found.checked(system, self.budget).point
                start, low = (start, middle) if point is None else (point, low)
        return start

    def from_basis(self, terms: Terms, basis: Basis) -> Infimum | None:
        """Pivot exactly from a basis to a checked answer.

        Return None if the basis is singular, or if the pivots end on an excluded point.
        """
        system = self.system
        if (ending := pivot_from(system, basis, terms, self.budget)) is None:
            return None
        point, multipliers, ray = ending
        if point is None:
            proof = Outcome(proof=[Farkas(multipliers)]).checked(system, self.budget).proof
            return None if proof is None else Infimum(OptimumStatus.INFEASIBLE, proof=proof)
        if ray is not None:
            start = point if fault_of(system, point) is None else self.outcome().point
            endless = start is not None and dot(terms, ray) < 0 and approaches(system, start, ray, ray=True)
            return Infimum(OptimumStatus.UNBOUNDED, point=start, target=ray) if endless else None
        better = system.with_rows([Row(terms, value := dot(terms, point), signs.LT)])
        proof = Outcome(proof=[Farkas({**multipliers, len(system.atoms): ONE})]).checked(better, self.budget).proof
        if proof is None or fault_of(system, point):
            return None
        return Infimum(OptimumStatus.OPTIMAL, value, point, proof=proof)

    def around(self, start: Point, terms: Terms) -> Infimum:
        """Return the infimum over the convex region around a solution.

        It is unknown where a non-linear atom may interfere.
        """
        system = self.system
        target, is_ray = self.over_region_around(start, terms)
        value = dot(terms, target)
        if not is_ray and fault_of(system, target) is None:
            return Infimum(OptimumStatus.OPTIMAL, value, target)
        if (is_ray and value >= 0) or not approaches(system, start, target, is_ray):
            return Infimum(OptimumStatus.UNKNOWN, dot(terms, start), start, reason=_NOT_ANALYTIC)
        if is_ray:
            return Infimum(OptimumStatus.UNBOUNDED, point=start, target=target)
        return Infimum(OptimumStatus.UNATTAINED, value, start, target)

    def outcome(self) -> Outcome:
        """Decide whether the system has a solution at all, and keep the outcome."""
        self.first = self.first or self.solve(self.system)
        return self.first

    def minimize(self, terms: Terms, basis: Basis | None = None) -> Infimum:
        """Return the infimum of one function. `basis` is where a float search for it ended."""
        return next(self.minimize_each([terms], None if basis is None else iter([basis])))

    def minimize_each(
        self, objectives: Sequence[Terms], bases: Iterator[Basis | None] | None = None
    ) -> Iterator[Infimum]:
        """Yield the infimum of each objective. The warm start is asked about all of them at once."""
        warm_start = (
            self.warm_start
            if self.warm_start and self.system.is_convex and self.warm_start.suits(self.system)
            else None
        )
        for place, terms in enumerate(objectives):
            found = None
            with contextlib.suppress(LimitReached):  # the search by regions then reports the limit, and the best point
                self.budget.tick()
                if bases is None and warm_start:
                    bases = warm_start.bases(self.system, objectives[place:], self.budget)
                if bases is not None and (basis := next(bases, None)):
                    found = self.from_basis(terms, basis)
            yield found or self.by_regions(terms)

    def by_regions(self, terms: Terms) -> Infimum:
        outcome, system = self.outcome(), self.system
        if outcome.point is None:
            status = OptimumStatus.UNKNOWN if outcome.proof is None else OptimumStatus.INFEASIBLE
            return Infimum(status, proof=outcome.proof, reason=outcome.reason)
        start = best = min([outcome.point, *self.optima], key=lambda point: dot(terms, point))
        if reason := self.budget.overrun:
            return Infimum(OptimumStatus.UNKNOWN, dot(terms, best), best, reason=reason)
        outcome, stepwise = Outcome(start), 0
        nonlinear = [atom for atom in system.atoms if isinstance(atom, NonlinearAtom)]
        try:
            while outcome.point is not None:
                start = self.after_dives(outcome.point, terms)
                stepwise += any(whole_exponents(disequation, start) for disequation in nonlinear)
                if stepwise > _MAX_EXPONENT_STEPS:
                    return Infimum(OptimumStatus.UNKNOWN, dot(terms, start), start, reason=_ENDLESS_EXPONENTS)
                target, is_ray = self.over_region_around(start, terms)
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

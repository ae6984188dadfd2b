"""This module optimises one problem for one objective, or for several in order or with weights."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from polysa_jax.exact.basis import Basis
from polysa_jax.exact.optimum import Infimum, OptimumStatus
from polysa_jax.methods import Auto
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.goals import as_value, cost_terms, exact_weights, goals_of, searched_system, with_goals
from polysa_jax.model.linear_programs import Start
from polysa_jax.model.numbers import Rational, exact, number_text, to_float, to_fraction
from polysa_jax.model.packing import dense_costs
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.system import Row, System, dot
from polysa_jax.model.terms import up_to_rounding, within_bounds
from polysa_jax.proof.document import Document, unsat_document
from polysa_jax.proof.optima import Question
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.solutions import Evaluation, radius_of, rejection
from polysa_jax.queries.duals import NOT_PROVED, Sensitivity, sensitivity
from polysa_jax.queries.trace import best_of_cloud, is_heuristic
from polysa_jax.solvers import engine
from polysa_jax.solvers.highs_start import advised, suggester
from polysa_jax.solvers.results import Result, Solution, WithSolution, warn_of_truth
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import solve_with

if TYPE_CHECKING:
    from jaxtyping import Float

INNER_ESTIMATE = "this is an inner estimate from POLYSA's points, and the truth may lie beyond; use method='auto'"
_FAR = exact("2718281828459.045235360287")
"""A ray is tested this far out. The digits are arbitrary, so that the point lies on no disequation by chance."""


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(WithSolution):
    """An `Optimum` is the exact optimum of one problem. Its `status` says which of the other attributes are set.

    `best[x]` is `best.solution[x]` in floats.

    If rounding makes a convex table not quite convex, the optimum is exact for the table as given, and the dual values
    are those of the table without that error.

    Attributes:
        status: What was proved; see `OptimumStatus`.
        value: The best value of the first objective, or of the weighted sum. If the status is `unknown`, it is the best
            value found.
        solution: A solution with that value. If the optimum is unattained or unbounded, it is just some solution.
        values: The value of each objective, in the order of their ranks, as far as the search got.
        ray: For an unbounded problem, a direction from `solution` in which the objective improves without end. Its
            entries for integer variables are whole, so each whole step along it keeps those whole.
        limit: For an unattained optimum, the point that solutions approach. It has the value, but is no solution.
        reason: Why the status is `unknown`, and what you can do about it.
        duals: For each constraint, the rate at which `value` changes as its right-hand side rises. A constraint without
            a name is called `constraint 1`, `constraint 2` and so on. A range on an array has one for each entry. Where
            several sets of rates prove the optimum, this is one of them. There are none without a finite optimum, and
            none with disjunctions, Booleans or integers.
        suggested_by: `"HiGHS"` if that solver suggested the basis, which we then solved and checked exactly.
        bound: A value that no solution beats. It equals `value` once that is proved. If a limit stops a search over
            disjunctions, the optimum lies between the two.
        problem: The problem that was optimised.
        objective: The objective that `value` belongs to.
        reduced_costs: For each variable, the rate at which `value` changes as the bound that it lies on rises. That is
            0 for a variable between its bounds. They belong with `duals`, and are None where those are.
        duals_reason: Why there are no `duals`, if there are none.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> best = ps.optimize(ps.Problem({"budget": x + 2 * y <= 12}), maximize=x + y)
        >>> print(best.status, best.value, best.duals["budget"])
        optimal 21/2 1/2
    """

    status: OptimumStatus
    value: Fraction | None = None
    solution: Solution | None = None
    values: tuple[Fraction, ...] = ()
    ray: dict[str, Fraction] | None = None
    limit: Solution | None = None
    reason: str | None = None
    duals: dict[str, Fraction] | None = None
    suggested_by: str | None = None
    bound: Fraction | None = None
    problem: Problem | None = None
    objective: Objective | None = None
    reduced_costs: dict[str, Fraction] | None = None
    duals_reason: str | None = None
    _start: Start | None = None
    _stages: tuple[Infimum, ...] = ()
    """These are the infima that were found for the objectives, in turn."""
    _weights: Sequence[Rational] | None = None

    @property
    def trusted(self) -> tuple[str, ...]:
        """Name what the claim that no solution is better rests on, besides the checker in rationals.

        It may name `"presolve"`, `"the native kernel"` and `"CaDiCaL"`. Solutions are always checked, and `proof()`
        trusts none of the three.
        """
        return tuple(dict.fromkeys(name for found in self._stages for name in found.trusted))

    @property
    def gap(self) -> Fraction | None:
        """Return the distance from `value` to `bound`, if there are both."""
        return None if self.value is None or self.bound is None else abs(self.value - self.bound)

    @property
    def y(self) -> Float[np.ndarray, " k"] | None:
        """Return the dual values in the order of `duals`, rounded to floats."""
        return None if self.duals is None else np.array([to_float(exact(one)) for one in self.duals.values()], float)

    @property
    def x(self) -> Float[np.ndarray, " n"] | None:
        """Return the solution rounded to floats, if there is one."""
        return None if self.solution is None else self.solution.floats()

    @functools.cached_property
    def _refutation(self) -> Result | None:
        is_empty = self.status == OptimumStatus.INFEASIBLE and self.problem is not None
        return solve_with(cast(Problem, self.problem), Settings()) if is_empty else None

    @property
    def conflict(self) -> tuple[Constraint, ...]:
        """Return constraints that cannot hold together, if the problem is infeasible. They are found on first use."""
        return () if self._refutation is None else self._refutation.conflict

    @property
    def conflict_bounds(self) -> tuple[str, ...]:
        """Name the variables whose bounds take part in the conflict, and the integers that must be whole for it."""
        return () if self._refutation is None else self._refutation.conflict_bounds

    def _document(self, time_limit: float | None = None) -> Document:
        settings, stages = Settings(budget=Budget(time_limit)), self._stages
        if self.status == OptimumStatus.UNKNOWN and self.bound is None:
            raise InputError(f"an unknown optimum without a bound has no proof: {self.reason}")
        if self.problem is None or not stages:
            raise InputError("a point of a Pareto front has no proof; only an answer of ps.optimize has one")
        if self.status == OptimumStatus.INFEASIBLE:
            problem = Question.of(self.problem, (), None).stated
            if (found := solve_with(problem, advised(settings, problem.system)).outcome).proof is None:
                raise InputError(f"the proof was not finished: {found.reason}")
            return unsat_document(problem.system, found.proof, settings.budget.tick, "infeasible")
        from polysa_jax.proving.documents import optimum_document

        question = Question.of(self.problem, self.problem.objectives, self._weights)
        if stages[-1].target is not None and not _is_same(question.lifted.system, self.problem.system):
            # A session lowers its constraints one by one, so the way to the limit has other columns there.
            stages = optimize_with(question.lifted, settings, self._weights)._stages
        return optimum_document(question, stages, settings.budget)

    def proof(self, time_limit: float | None = None) -> dict[str, Any]:
        """Make the evidence as a JSON-ready document, for `ps.check` or `polysa check`.

        The search is run again and each of its steps is checked in rationals, which can take a hundred times as long as
        the answer did. If a limit stopped the search, the document proves `bound`. `ps.write_proof` saves a long proof
        without holding it in memory.

        Args:
            time_limit: The most seconds to spend on that.

        Raises:
            InputError: If the status is `unknown` and there is no bound, or if the time limit is reached.
        """
        return self._document(time_limit).whole()

    def __bool__(self) -> bool:
        return warn_of_truth(self, self.status == OptimumStatus.OPTIMAL, 'best.status == "optimal"')

    def __repr__(self) -> str:
        value = None if self.value is None else f"value {number_text(self.value)}"
        bound = None if self.bound in (None, self.value) else f"bound {number_text(self.bound)}"
        refutation = self._refutation if self.problem is not None and self.problem.given else None
        conflict = None if refutation is None else refutation.conflict_text()
        parts = (self.status, value, bound, self.solution and repr(self.solution), self.reason, conflict)
        return f"Optimum({', '.join(part for part in parts if part)})"


def _is_same(one: System, other: System) -> bool:
    return (list(one.variables), list(one.atoms)) == (list(other.variables), list(other.atoms))


def asked_of(problem: Problem, minimize: Any, maximize: Any) -> Problem:
    """Return the problem with the given objectives in place of its own, if any are given."""
    if not (problem := with_goals(problem, minimize, maximize)).objectives:
        raise InputError("the problem has no objective: give one to minimize or to maximize")
    return problem


def with_objectives(problem: Problem, minimize: Any, maximize: Any, weights: Sequence[Any] | None = None) -> Problem:
    """Return the problem of `asked_of`, lowered together with its objectives so that it can be optimised."""
    (problem := asked_of(problem, minimize, maximize)).refuse_parameters()
    return problem.lifted(goals_of(problem, weights))


def _sensitivity(problem: Problem, objectives: Sequence[Objective], found: Infimum, settings: Settings) -> Sensitivity:
    """Return the dual values and reduced costs.

    A table that is convex but for its rounding needs disjunctions, and the rates are then those of its convex form.
    """
    costs = cost_terms(problem, objectives[0])
    is_finite = found.status in (OptimumStatus.OPTIMAL, OptimumStatus.UNATTAINED)
    may_ease = is_finite and not problem.system.is_convex and problem.has_other_form(up_to_rounding, within_bounds)
    if may_ease and (eased := problem.lifted(objectives, up_to_rounding)).system.is_convex:
        eased_costs = cost_terms(eased, objectives[0])
        near = engine.optimizer(searched_system(eased), settings).minimize(eased_costs)
        allowed = radius_of(found.point or ()) * sum(abs(cost) for _, cost in costs)
        if near.status == found.status and abs(exact(near.value) - found.value) <= allowed:
            return sensitivity(eased, objectives[0], eased_costs, near)
    return sensitivity(problem, objectives[0], costs, found)


def _fault_as_written(problem: Problem, objective: Objective, found: Infimum) -> str | None:
    """Say why a search's solution, or its value, does not hold for the formulas that the user wrote.

    Where there is no best solution, the value is tested far along the ray or near the limit.
    """
    if (point := found.point) is None:
        return None
    at = Evaluation(problem, problem.system.booleans_rounded(point))
    if (fault := at.fault()) or found.status == OptimumStatus.UNKNOWN:
        return fault
    if found.target is not None:
        is_ray, pairs = found.status == OptimumStatus.UNBOUNDED, zip(point, found.target, strict=True)
        point = [start + _FAR * end if is_ray else end + (start - end) / _FAR for start, end in pairs]
        at = Evaluation(problem, problem.system.booleans_rounded(point))
    # An auxiliary variable may be worse than its term, but no solution is better than the infimum.
    true_cost = at.of(objective.cost) - objective.cost.constant
    agrees = true_cost <= dot(cost_terms(problem, objective), point) and (
        found.value is None or true_cost >= found.value
    )
    agrees &= (true_cost == found.value) == (found.status == OptimumStatus.OPTIMAL)
    return None if agrees else f"the value of {shorten(repr(objective.expression))} is another at its solution"


def _in_its_terms(objective: Objective, minimum: Rational | None) -> Fraction | None:
    """Convert a value of `cost_terms` to one of the objective."""
    return None if minimum is None else to_fraction(as_value(objective, minimum))


def _tell(show: Callable[[str], None], objective: Objective, *minima: Rational | None) -> None:
    value, bound = (None if one is None else to_float(exact(_in_its_terms(objective, one))) for one in minima)
    gap = None if value is None or bound is None else abs(value - bound)
    figures = {"best": value, "bound": bound, "gap": gap}
    show(", ".join(f"{name} {'none yet' if one is None else f'{one:.7g}'}" for name, one in figures.items()))


def optimize_with(
    problem: Problem,
    settings: Settings,
    weights: Sequence[Any] | None = None,
    first: Outcome | None = None,
    basis: Basis | None = None,
    show: Callable[[str], None] | None = None,
) -> Optimum:
    """Optimise a problem that `with_objectives` has prepared.

    `first` is the problem's outcome, and `basis` is where a float search for the first objective ended. `show` is given
    the best value, the bound and the gap of a search over disjunctions, as they improve.
    """
    objectives, system, rates, bound = goals_of(problem, weights), searched_system(problem), Sensitivity(), None
    values: list[Fraction] = []
    if first is None and not isinstance(settings.method, Auto):
        first = solve_with(problem, settings).outcome
    leading: Infimum | None = None
    stages: list[Infimum] = []
    for objective in objectives:
        terms = cost_terms(problem, objective)
        if first is not None and first.point is not None and is_heuristic(settings.method, system):
            costs = np.array([dense_costs(terms, len(system.variables))])
            points = [*best_of_cloud(problem.system, settings, first.point, costs), first.point]
            best = min(points, key=lambda point, terms=terms: dot(terms, point))  # type: ignore[misc]
            found = Infimum(
                OptimumStatus.UNKNOWN, dot(terms, best), best, reason=settings.budget.overrun or INNER_ESTIMATE
            )
        else:
            listener = None if show is None else functools.partial(_tell, show, objective)
            found = engine.optimizer(system, replace(settings, listener=listener), first).minimize(terms, basis)
        if fault := _fault_as_written(problem, objective, found):
            unknown = Optimum(OptimumStatus.UNKNOWN, reason=rejection(fault), duals_reason=NOT_PROVED)
            return replace(unknown, problem=problem, objective=objectives[0])
        stages.append(replace(found, proof=None))
        if not values:
            rates, basis = _sensitivity(problem, objectives, found, settings), None
            bound = _in_its_terms(objective, found.bound if found.status == OptimumStatus.UNKNOWN else found.value)
        if (value := _in_its_terms(objective, found.value)) is not None:
            values.append(value)
        if found.status != OptimumStatus.OPTIMAL:
            break
        if objective.independent:
            found = leading = leading or found  # no point need attain them all, so the first one's is shown
        else:
            system, first = system.with_rows([Row(terms, found.value, signs.LE)]), Outcome(found.point)
    solution = None if found.point is None else Solution(problem, found.point)
    if solution is not None and found.status == OptimumStatus.UNKNOWN and value is not None:
        values[-1] = solution[objective.expression]  # short of the optimum, auxiliaries may be worse than terms
    optimum = Optimum(found.status, values[0] if values else None, solution, tuple(values), reason=found.reason)
    optimum = replace(optimum, suggested_by=suggester(settings), bound=bound, problem=problem, objective=objectives[0])
    optimum = replace(optimum, **rates._asdict(), _stages=tuple(stages), _weights=exact_weights(weights))
    if found.target is not None and found.status == OptimumStatus.UNBOUNDED:
        return replace(optimum, ray={name: to_fraction(found.target[at]) for name, at in problem.shown.items()})
    limit = None if found.target is None else Solution(problem, found.target)
    at = solution if limit is None else limit
    may_jump = limit is not None and any(one.has_terms for one in problem.objectives)
    if weights is not None and at is not None and not may_jump:
        optimum = replace(optimum, values=tuple(at[one.expression] for one in problem.objectives))
    return replace(optimum, limit=limit)

"""This module puts the dual values of a lowered problem's rows, and the reduced costs, in the user's terms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from polysa_jax.exact.optimum import Infimum, OptimumStatus, reduced_costs
from polysa_jax.model.numbers import exact, to_fraction
from polysa_jax.model.orientation import DualNames, dual_names, dual_sources
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.system import Terms

_NO_OPTIMUM = "there is no finite optimum"
NOT_PROVED = "the optimum was not proved"
REASON_BY_STATUS = {
    OptimumStatus.UNKNOWN: NOT_PROVED,
    OptimumStatus.INFEASIBLE: _NO_OPTIMUM,
    OptimumStatus.UNBOUNDED: _NO_OPTIMUM,
}
DISJUNCTIONS = "the problem has disjunctions, so no one set of rates proves its optimum"
_BOOLEANS = "the problem has Booleans, so no one set of rates proves its optimum"
INTEGERS = "the problem has integer variables, so no one set of rates proves its optimum"
BY_SCENARIO = (
    "whether the model is convex depends on its parameters: read out[i].duals for one scenario, and give a term of "
    "parameters alone, such as abs(p), as a parameter of its own"
)
PARETO = "a Pareto-optimal solution belongs to no single objective; use ps.optimize with weights"
_NOT_CONVEX = (
    "the problem has disjunctions, or uses a piecewise term in a way that is not convex, so no one set of rates proves "
    "its optimum"
)
_NONLINEAR_REASON = (
    "the optimum rests on where a non-linear disequation is defined, and not on the linear constraints alone"
)


class DualValues(dict[str, Fraction]):
    """This maps constraints' names to dual values.

    A range on an array has a key for each entry. Its own name is no key, but looking that up gives the sum over the
    entries.
    """

    totals: dict[str, Fraction]

    def __missing__(self, name: str) -> Fraction:
        return self.totals[name]


class Sensitivity(NamedTuple):
    """This holds the fields of an `Optimum` that say how its value changes."""

    duals: dict[str, Fraction] | None = None
    reduced_costs: dict[str, Fraction] | None = None
    duals_reason: str | None = None


def by_constraint(problem: Problem, row_duals: Mapping[int, Any]) -> list[Any]:
    """Sum the dual values, which are given by atom, for each constraint or each entry of a range on an array.

    A row that several constraints state counts for the first of them.
    """
    system, left, (count, source_of) = problem.system, dict(row_duals), dual_sources(problem)
    sums = [0] * count
    for (atom,), origin in zip(system.clauses, system.origins, strict=True):
        if origin >= 0 and (dual := left.pop(atom, 0)):
            place, direction = source_of(origin, system.row(atom))
            sums[place] += dual * direction
    return sums


def labelled(names: DualNames, rates: Sequence[Fraction]) -> DualValues:
    entries, ranges = names
    duals = DualValues(zip(entries, rates, strict=True))
    duals.totals = {name: sum((duals[entry] for entry in own), Fraction()) for name, own in ranges.items()}
    return duals


def _why_none(problem: Problem, found: Infimum) -> str:
    if found.status in REASON_BY_STATUS:
        return REASON_BY_STATUS[found.status]
    return _NONLINEAR_REASON if problem.system.is_convex else why_not_convex(problem)


def why_not_convex(problem: Problem) -> str:
    """Say why an optimum has no dual values."""
    if any(variable.integer for variable in problem.variables):
        return INTEGERS
    if any(variable.boolean and not variable.hidden for variable in problem.variables):
        return _BOOLEANS
    return _NOT_CONVEX if problem.has_terms else DISJUNCTIONS


def sensitivity(problem: Problem, objective: Objective, costs: Terms, found: Infimum) -> Sensitivity:
    """Work out the dual values and reduced costs from the infimum of the objective's `costs`.

    Its proof must not rest on the bounds of an auxiliary variable.
    """
    if (row_duals := found.row_duals(problem.system)) is None:
        return Sensitivity(duals_reason=_why_none(problem, found))

    def in_its_terms(rate: Any) -> Fraction:
        return to_fraction(exact(-rate if objective.maximize else rate))

    reduced = reduced_costs(problem.system, costs, row_duals)
    duals = labelled(dual_names(problem), list(map(in_its_terms, by_constraint(problem, row_duals))))
    return Sensitivity(duals, {name: in_its_terms(reduced[column]) for name, column in problem.shown.items()})

"""Dual values and reduced costs in the user's terms, from the prices of the rows that a problem was lowered to."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from polysa_jax.exact.optimum import Infimum, OptimumStatus
from polysa_jax.model.formulas import conjunct_shape
from polysa_jax.model.numbers import ZERO, Rational, exact, to_fraction
from polysa_jax.model.orientation import orientations
from polysa_jax.model.printing import indexed
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.system import System, Terms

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
PARETO = "a Pareto-optimal solution belongs to no single objective; use ps.optimize with weights"
_NOT_CONVEX = (
    "the problem has disjunctions, or uses a piecewise term in a way that is not convex, so no one set of rates proves "
    "its optimum"
)
_CURVES = "the optimum rests on where a non-linear disequation is defined, and not on the linear constraints alone"


class DualValues(dict[str, Fraction]):
    """The name of a range on an array is no key, since its entries are. Looking it up gives the sum of theirs."""

    totals: dict[str, Fraction]

    def __missing__(self, name: str) -> Fraction:
        return self.totals[name]


class Sensitivity(NamedTuple):
    """The fields of an `Optimum` that say how its value changes."""

    duals: dict[str, Fraction] | None = None
    reduced_costs: dict[str, Fraction] | None = None
    duals_reason: str | None = None


def _shapes(problem: Problem) -> list[tuple[int, ...]]:
    """For each constraint, that of its dual values. A hidden one has none."""
    return [(0,) if one.hidden else conjunct_shape(one.formula) for one in problem.constraints]


def count(problem: Problem) -> int:
    """How many dual values the problem has."""
    return sum(map(math.prod, _shapes(problem)))


def by_constraint(problem: Problem, prices: Mapping[int, Any]) -> list[Any]:
    """For each constraint, or each entry of a range on an array: the sum of its rows' prices, which are given by atom.

    A row that several constraints state counts for the first of them.
    """
    system, left, orientation = problem.system, dict(prices), orientations(problem)
    sums = [[0] * math.prod(shape) for shape in _shapes(problem)]
    for (atom,), origin in zip(system.clauses, system.origins, strict=True):
        if origin >= 0 and (price := left.pop(atom, 0)):
            entry, direction = orientation(origin).source(system.row(atom))
            sums[origin][entry] += price * direction
    return list(itertools.chain(*sums))


def _labelled(problem: Problem, rates: Sequence[Fraction]) -> DualValues:
    """Each under its constraint's name, or under `constraint 3` for a third one that has no name of its own."""
    shown = [(one, shape) for one, shape in zip(problem.constraints, _shapes(problem), strict=True) if not one.hidden]
    numbered = [f"constraint {number}" for number in range(1, len(shown) + 1)]

    def labels(name: str, shape: tuple[int, ...]) -> list[str]:
        return [indexed(name, place) for place in np.ndindex(shape)] if shape else [name]

    own = [{str(one.name), *labels(str(one.name), shape)} if one.name else set() for one, shape in shown]
    uses, duals, rest = Counter(itertools.chain(numbered, *own)), DualValues(), iter(rates)
    duals.totals = {}
    for (one, shape), wanted, number in zip(shown, own, numbered, strict=True):
        name = str(one.name) if wanted and all(uses[label] == 1 for label in wanted) else number
        duals.update(entries := {label: next(rest) for label in labels(name, shape)})
        if shape:
            duals.totals[name] = sum(entries.values(), Fraction())
    return duals


def _reduced_costs(system: System, costs: Terms, prices: Mapping[int, Rational]) -> list[Rational]:
    """What the rows' prices leave of each column's cost."""
    reduced = [ZERO] * len(system.variables)
    for terms, weight in ((costs, 1), *((system.row(atom).terms, -price) for atom, price in prices.items())):
        for column, rate in terms:
            reduced[column] += weight * rate
    return reduced


def _why_none(problem: Problem, found: Infimum) -> str:
    if found.status in REASON_BY_STATUS:
        return REASON_BY_STATUS[found.status]
    if problem.system.is_convex:
        return _CURVES
    if problem.system.integers:
        return INTEGERS
    if any(variable.boolean and not variable.hidden for variable in problem.variables):
        return _BOOLEANS
    return _NOT_CONVEX if problem.has_terms else DISJUNCTIONS


def sensitivity(problem: Problem, goal: Objective, costs: Terms, found: Infimum) -> Sensitivity:
    """From the infimum of the goal's `costs`. Its proof must not rest on the bounds of a helper, which nobody wrote."""
    if (prices := found.prices(problem.system)) is None:
        return Sensitivity(duals_reason=_why_none(problem, found))

    def in_its_terms(rate: Any) -> Fraction:
        return to_fraction(exact(-rate if goal.maximize else rate))

    reduced = _reduced_costs(problem.system, costs, prices)
    duals = _labelled(problem, list(map(in_its_terms, by_constraint(problem, prices))))
    return Sensitivity(duals, {name: in_its_terms(reduced[column]) for name, column in problem.shown.items()})

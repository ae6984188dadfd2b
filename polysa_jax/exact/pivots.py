"""This module solves a suggested basis in rationals, and pivots on from there if it is wrong.

No tableau is kept, so a right basis costs two sparse solves at any size. The dual simplex first repairs the bounds,
with costs that make the start optimal, and the primal simplex then takes up the true costs. Both use Bland's rule
after a while, so they end. Strict rows count as closed, and disequations are left out: the caller checks the result.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

from polysa_jax.exact.basis import Basis
from polysa_jax.exact.sparse import Singular, SparseSystem
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.system import Point, Row, System, Terms, dot
from polysa_jax.proof.steps import Key

_GREEDY_PIVOTS = 50
"""The largest violation or gain goes first for so many pivots, which is faster than Bland's rule but may cycle."""


class Ending(NamedTuple):
    """This is where the pivots ended.

    Without a point, the multipliers refute the rows. With one and no ray, they prove that it is optimal.
    """

    point: Point | None
    multipliers: dict[Key, Rational]
    """These go by atom. With the objective's weight at 1, they combine the rows as a Farkas step does."""
    ray: Point | None = None


class _BoundedForm(NamedTuple):
    terms: Terms
    low: Rational | None
    high: Rational | None

    def end(self, rising: bool) -> Rational | None:
        return self.high if rising else self.low

    def shortfall(self, value: Rational) -> Rational:
        """Return the signed distance to the nearest value within the bounds."""
        if self.low is not None and value < self.low:
            return self.low - value
        return self.high - value if self.high is not None and value > self.high else ZERO


def _variables(system: System) -> dict[int, _BoundedForm]:
    """Return the columns and the single rows with their bounds, by their numbers in a `Basis`."""
    found = {j: _BoundedForm(((j, ONE),), one.lower, one.upper) for j, one in enumerate(system.variables)}
    for (atom,) in (clause for clause in system.clauses if len(clause) == 1):
        if isinstance(row := system.atoms[atom], Row) and row.signs != signs.NE:
            low, high = (None if row.signs & beyond else row.bound for beyond in (signs.LT, signs.GT))
            found[len(system.variables) + atom] = _BoundedForm(row.terms, low, high)
    return found


class _Pivoting:
    def __init__(self, system: System, basis: Basis, budget: Budget) -> None:
        self.variables, self.n, self.budget = _variables(system), len(system.variables), budget
        self.work, self.nonbasic = system.size, dict(basis.nonbasic)
        if len(self.nonbasic) != self.n or not self.nonbasic.keys() <= self.variables.keys():
            raise Singular
        self.solve()

    def solve(self) -> None:
        self.budget.tick(self.work)
        self.square = SparseSystem([self.variables[number].terms for number in self.nonbasic])
        self.point = self.square.point(list(self.nonbasic.values()))
        self.basic = {
            number: dot(one.terms, self.point) for number, one in self.variables.items() if number not in self.nonbasic
        }

    def duals(self, terms: Terms) -> dict[int, Rational]:
        """Return the nonbasic variables' rates in this function."""
        return {number: rate for number, rate in zip(self.nonbasic, self.square.weights(terms), strict=True) if rate}

    def can_move(self, number: int, rising: bool) -> bool:
        return self.nonbasic[number] != self.variables[number].end(rising)

    def exchange(self, entering: int, leaving: int, rising: bool) -> None:
        del self.nonbasic[entering]
        self.nonbasic[leaving] = self.variables[leaving].end(rising)
        self.solve()

    def multipliers(self, duals: dict[int, Rational]) -> dict[Key, Rational]:
        return {number - self.n: -dual for number, dual in duals.items() if number >= self.n}

    def dual_simplex(self, objective: Terms, suspect: int | None) -> Ending | None:
        """Bring every variable within its bounds, or refute them."""
        costs = None
        for count in itertools.count():
            gaps = {
                number: gap for number, value in self.basic.items() if (gap := self.variables[number].shortfall(value))
            }
            if not gaps:
                break
            worst = min(gaps) if count > _GREEDY_PIVOTS else max(gaps, key=lambda v: (v == suspect, abs(gaps[v])))
            rates, rising = self.duals(self.variables[worst].terms), gaps[worst] > 0
            helping = [number for number, rate in rates.items() if self.can_move(number, (rate > 0) == rising)]
            if not helping:
                sign = ONE if rising else -ONE
                return Ending(None, self.multipliers({worst: sign} | {v: -sign * rate for v, rate in rates.items()}))
            if costs is None:
                costs = {v: dual for v, dual in self.duals(objective).items() if not self.can_move(v, dual < 0)}
            ratios = {number: costs.get(number, ZERO) / rates[number] for number in helping}
            step = ratios[entering := min(helping, key=lambda v: (abs(ratios[v]), v))]
            costs = {v: costs.get(v, ZERO) - step * rates.get(v, ZERO) for v in self.nonbasic} | {worst: step}
            self.exchange(entering, worst, not rising)
        return None

    def primal_simplex(self, objective: Terms) -> Ending:
        """From within the bounds, go to an optimum or find a ray."""
        count = 0
        while True:
            duals = self.duals(objective)
            if not (gains := [number for number, dual in duals.items() if self.can_move(number, dual < 0)]):
                return Ending(self.point, self.multipliers(duals))
            count += 1
            entering = min(gains) if count > _GREEDY_PIVOTS else max(gains, key=lambda v: abs(duals[v]))
            sign = ONE if duals[entering] < 0 else -ONE
            ray = self.square.point([sign if number == entering else ZERO for number in self.nonbasic])
            stops = [
                ((end - value) / rate, number, rate > 0)
                for number, value in (*self.basic.items(), (entering, self.nonbasic[entering]))
                if (rate := dot(self.variables[number].terms, ray))
                and (end := self.variables[number].end(rate > 0)) is not None
            ]
            if not stops:
                return Ending(self.point, {}, ray)
            self.exchange(entering, *min(stops)[1:])


def pivot_from(system: System, basis: Basis, objective: Terms, budget: Budget) -> Ending | None:
    """Minimise over the system's bounds and single rows.

    The result is unchecked, and None if the basis is of no use.
    """
    if system.empty_column() is not None:
        return None
    try:
        search = _Pivoting(system, basis, budget)
        return search.dual_simplex(objective, basis.suspect) or search.primal_simplex(objective)
    except Singular:
        return None

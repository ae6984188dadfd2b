"""This module has a sparse, incremental simplex over the rationals, with bounds that can be taken back.

Every distinct left-hand side is a variable of its own, and a constraint is a bound on it. A value is a pair
(c, d) that stands for c + d·δ with δ infinitesimal, which makes strict bounds ordinary ones.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.system import Row, Terms

Value: TypeAlias = tuple[Rational, Rational]
Reason: TypeAlias = tuple[Hashable, Rational] | None
"""A `Reason` has the key and the leading coefficient of the row that set a bound. A declared bound has None."""
Bound: TypeAlias = tuple[int, bool, Value, Reason]
"""A `Bound` has a variable, whether the bound is an upper one, its value and its reason."""
Conflict: TypeAlias = list[tuple[int, Rational, Reason]]
"""A `Conflict` lists bounds that add up to a contradiction. Upper ones have positive weights, lower ones negative."""

_STALL = 40
"""Bland's rule takes over after so many pivots beyond one for each row. It is slower, but cannot cycle."""


class EmptyRegion(ValueError):
    """This error says that a step which needs a region with a point was given an empty one."""


def multipliers(conflict: Conflict) -> dict[Any, Rational]:
    return {reason[0]: weight / reason[1] for _, weight, reason in conflict if reason is not None}


def power_of_ten_below(value: Rational) -> Rational:
    """Return the largest power of ten up to a length within a region. Raise EmptyRegion unless that is positive."""
    if value <= 0:
        raise EmptyRegion
    power = (ONE * 10) ** int(value.numerator.num_digits() - value.denominator.num_digits() + 1)
    while power > value:
        power /= 10
    return power


class Simplex:
    """This simplex keeps its nonbasic variables within their bounds.

    Basic ones that are not are among the `suspects`.
    """

    def __init__(self, variables: Sequence[Variable], budget: Budget) -> None:
        self.budget, self.n = budget, len(variables)
        self.lower: list[Value | None] = [None if v.lower is None else (v.lower, ZERO) for v in variables]
        self.upper: list[Value | None] = [None if v.upper is None else (v.upper, ZERO) for v in variables]
        self.reasons: tuple[list[Reason], list[Reason]] = ([None] * self.n, [None] * self.n)
        self.value: list[Value] = [self.clamped(column, (ZERO, ZERO)) for column in range(self.n)]
        self.definitions: list[Terms] = [((column, ONE),) for column in range(self.n)]
        self.numbers = {terms: column for column, terms in enumerate(self.definitions)}
        self.rows: dict[int, dict[int, Rational]] = {}
        self.users: list[set[int]] = [set() for _ in variables]
        self.suspects: set[int] = set()
        self.trail: list[tuple[int, bool, Value | None, Reason]] = []

    def clamped(self, variable: int, value: Value) -> Value:
        lower, upper = self.lower[variable], self.upper[variable]
        return lower if lower is not None and value < lower else upper if upper is not None and value > upper else value

    def locate(self, terms: Terms) -> tuple[int, Rational]:
        """Return a variable and a factor whose product is `terms·x`. Parallel rows share their variable."""
        lead = terms[0][1] if terms else ONE
        if lead != 1:
            terms = tuple([(column, value / lead) for column, value in terms])
        if (new := self.numbers.get(terms)) is not None:
            return new, lead
        self.budget.tick(len(terms))
        new = self.numbers[terms] = len(self.value)
        row: dict[int, Rational] = {}
        main = small = ZERO
        for column, value in terms:
            main, small = main + value * self.value[column][0], small + value * self.value[column][1]
            for other, factor in self.rows[column].items() if column in self.rows else ((column, ONE),):
                row[other] = row.get(other, ZERO) + value * factor
        self.rows[new] = {other: value for other, value in row.items() if value}
        for other in self.rows[new]:
            self.users[other].add(new)
        self.value.append((main, small))
        self.definitions.append(terms)
        self.users.append(set())
        for per_variable in (self.lower, self.upper, *self.reasons):
            per_variable.append(None)
        return new, lead

    def prepare(self, key: Hashable, row: Row) -> list[Bound]:
        """Return the bounds that a row states. A disequation states none."""
        variable, lead = self.locate(row.terms)
        allowed = row.signs if lead > 0 else signs.mirrored(row.signs)
        limit, strictness = row.bound / lead, ZERO if allowed & signs.EQ else ONE
        sides = ((signs.GT, True, -strictness), (signs.LT, False, strictness))
        return [(variable, upper, (limit, small), (key, lead)) for sign, upper, small in sides if not allowed & sign]

    def assume(self, bounds: Sequence[Bound]) -> Conflict | None:
        for variable, is_upper, bound, reason in bounds:
            same, opposite = (self.upper, self.lower) if is_upper else (self.lower, self.upper)
            old, other = same[variable], opposite[variable]
            if old is not None and (old <= bound if is_upper else old >= bound):
                continue
            if other is not None and (other > bound if is_upper else other < bound):
                weight = ONE if is_upper else -ONE
                return [(variable, weight, reason), (variable, -weight, self.reasons[not is_upper][variable])]
            self.set_bound(variable, is_upper, bound, reason)
        return None

    def set_bound(self, variable: int, is_upper: bool, bound: Value, reason: Reason) -> None:
        side, reasons = self.upper if is_upper else self.lower, self.reasons[is_upper]
        self.trail.append((variable, is_upper, side[variable], reasons[variable]))
        side[variable], reasons[variable] = bound, reason
        if self.value[variable] > bound if is_upper else self.value[variable] < bound:
            if variable in self.rows:
                self.suspects.add(variable)
            else:
                self.move(variable, bound)

    def mark(self) -> int:
        return len(self.trail)

    def undo(self, mark: int) -> None:
        """Take back the bounds that were set since the mark.

        They only widen, so the basis and the values stay valid.
        """
        trail = self.trail
        while len(trail) > mark:
            variable, is_upper, bound, reason = trail.pop()
            (self.upper if is_upper else self.lower)[variable] = bound
            self.reasons[is_upper][variable] = reason

    def forget_from(self, count: int) -> None:
        """Drop all but the first so many variables. The others must have no bounds."""
        dropped = range(count, len(self.definitions))
        for variable in sorted(dropped, key=lambda one: one not in self.rows):
            if variable not in self.rows:  # only a basic variable can go
                leaving = min(self.users[variable], key=lambda one: (one in self.suspects, len(self.rows[one]), one))
                self.pivot(leaving, variable)
                self.move(leaving, self.clamped(leaving, self.value[leaving]))
            for other in self.rows.pop(variable):
                self.users[other].remove(variable)
            del self.numbers[self.definitions[variable]]
        self.suspects.difference_update(dropped)
        for per_variable in (self.value, self.definitions, self.users, self.lower, self.upper, *self.reasons):
            del per_variable[count:]

    def move(self, variable: int, target: Value) -> None:
        value, rows = self.value, self.rows
        main, small = target[0] - value[variable][0], target[1] - value[variable][1]
        value[variable] = target
        for basic in self.users[variable]:
            factor, (old_main, old_small) = rows[basic][variable], value[basic]
            value[basic] = (old_main + factor * main, old_small + factor * small if small else old_small)
        self.suspects |= self.users[variable]

    def pivot(self, basic: int, entering: int, step: Value | None = None) -> None:
        """Swap the two variables' roles, after moving `entering` by a step. A limit can only come before both."""
        rows, users = self.rows, self.users
        self.budget.tick(len(rows[basic]) * len(users[entering]))
        if step is not None:
            self.move(entering, (self.value[entering][0] + step[0], self.value[entering][1] + step[1]))
        old = rows.pop(basic)
        inverse = 1 / old.pop(entering)
        opposite = -inverse
        row = {other: value * opposite for other, value in old.items()}
        for other in row:
            users[other].remove(basic)
        row[basic] = inverse
        affected, users[entering] = users[entering], set()
        affected.remove(basic)
        items = list(row.items())
        for user in affected:
            target = rows[user]
            factor = target.pop(entering)
            for other, value in items:
                if other not in target:
                    target[other] = factor * value
                    users[other].add(user)
                elif total := target[other] + factor * value:
                    target[other] = total
                else:
                    del target[other]
                    users[other].remove(user)
        rows[entering] = row
        for other in row:
            users[other].add(entering)
        self.suspects.discard(basic)
        self.suspects.add(entering)

    def exchange(self, basic: int, entering: int, target: Value) -> None:
        """Move `entering` until `basic` reaches `target`, and swap their roles."""
        factor, have = self.rows[basic][entering], self.value[basic]
        self.pivot(basic, entering, ((target[0] - have[0]) / factor, (target[1] - have[1]) / factor))

    def movable(self, row: dict[int, Rational], raising: bool) -> list[int]:
        """Return the nonbasic variables that have room to raise, or to lower, a row's value."""
        value, lower, upper = self.value, self.lower, self.upper
        return [v for v, factor in row.items() if value[v] != (upper[v] if (factor > 0) == raising else lower[v])]

    def check(self) -> Conflict | None:
        """Bring every variable within its bounds, or say why that is impossible."""
        rows, users, value, lower, upper = self.rows, self.users, self.value, self.lower, self.upper
        violated: dict[int, tuple[int, int]] = {}  # each pivot then looks only at the rows that it has changed
        try:
            for pivots in itertools.count():
                for v in self.suspects:
                    low, high = lower[v], upper[v]
                    if (low is not None and value[v] < low) or (high is not None and value[v] > high):
                        violated[v] = len(rows[v]), v
                    elif v in violated:
                        del violated[v]
                self.suspects.clear()
                if not violated:
                    break
                # Short rows and columns keep the tableau sparse; Bland's rule, in the end, cannot cycle.
                bland = pivots > _STALL + len(rows)
                basic = min(violated) if bland else min(violated.values())[1]
                if conflict := self.dead_end(basic):
                    return conflict
                target = self.clamped(basic, value[basic])
                options = self.movable(rows[basic], target > value[basic])
                self.exchange(basic, min(options) if bland else min(options, key=lambda v: (len(users[v]), v)), target)
                del violated[basic]
            return None
        finally:
            self.suspects.update(violated)

    def dead_end(self, basic: int) -> Conflict | None:
        """Return the conflict, if this basic variable is out of bounds and nothing can move it back."""
        target, row = self.clamped(basic, self.value[basic]), self.rows[basic]
        raising = target > self.value[basic]
        value, lower, upper = self.value, self.lower, self.upper
        if target == value[basic] or any(
            value[v] != (upper[v] if (factor > 0) == raising else lower[v]) for v, factor in row.items()
        ):
            return None
        weights = [(v, factor if raising else -factor) for v, factor in [(basic, -ONE), *row.items()]]
        return [(v, weight, self.reasons[weight > 0][v]) for v, weight in weights]

    def minimize(self, terms: Terms) -> list[Rational] | None:
        """From a feasible state, go to an optimum; or return a ray along which the objective falls for ever."""
        objective, lead = self.locate(terms)
        stalled = 0
        while options := self.movable(row := self.rows.get(objective, {objective: ONE}), lead < 0):
            entering = min(options) if stalled > _STALL else max(options, key=lambda v: abs(row[v]))
            step = ONE if (row[entering] > 0) == (lead < 0) else -ONE
            rates = {entering: step, **{user: self.rows[user][entering] * step for user in self.users[entering]}}
            stops = [
                (((end[0] - self.value[v][0]) / rate, (end[1] - self.value[v][1]) / rate), v, end)
                for v, rate in rates.items()
                if (end := self.upper[v] if rate > 0 else self.lower[v]) is not None
            ]
            if not stops:
                return [rates.get(column, ZERO) for column in range(self.n)]
            distance, blocking, end = min(stops)
            stalled = 0 if any(distance) else stalled + 1
            if blocking == entering:
                self.move(entering, end)
            else:
                self.exchange(blocking, entering, end)
        return None

    def largest_delta(self) -> Rational | None:
        """Return how large δ may be with every bound still met; None if it may be anything."""
        limits = [
            (high[0] - low[0]) / (low[1] - high[1])
            for value, lower, upper in zip(self.value, self.lower, self.upper, strict=True)
            for low, high in ((lower, value), (value, upper))
            if low is not None and high is not None and low[1] > high[1]
        ]
        return min(limits, default=None)

    def point(self) -> list[Rational]:
        values = self.value[: self.n]
        if not any(small for _, small in values):
            return [main for main, _ in values]
        delta = power_of_ten_below(min(self.largest_delta() or ONE, ONE))
        return [main + small * delta for main, small in values]

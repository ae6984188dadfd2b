"""This module propagates bounds in rationals: it finds those that rows and clauses imply for each variable."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

from polysa_jax.model import signs
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import ONE, ZERO, Rational, rounded_decimal
from polysa_jax.model.system import Row
from polysa_jax.presolve.relaxation import Alternative, Clause
from polysa_jax.proof.steps import Bound

_PROGRESS = ONE / 20
"""Propagation can creep on for ever, so a new bound is followed up only if its interval shrinks by this share."""
_LONGEST_DENOMINATOR, _KEPT_DIGITS = 64, 12
"""A bound whose denominator has more bits is rounded outward, or the numbers would grow with every pass."""
_LEEWAY, _BOUND_DIGITS = ONE / 100, 4
"""In the end, bounds are widened by this share of their size, so that no solution is nearly on one. They are rounded
outward to so many digits, which keeps the rationals in the hulls small."""
_NEGLIGIBLE = ONE / 10**7
"""An interval whose ends are this small beside the largest is widened as much as the largest is.

A narrower interval would be lost in the noise.
"""

Combination: TypeAlias = dict[Row, Rational]
_Implied: TypeAlias = dict[tuple[int, bool], tuple[Rational, Combination]]
"""This maps a column and a side to an upper bound on the column, negated for the lower side, and its reason."""


class Deduction(NamedTuple):
    """A `Deduction` is a new bound with its reason.

    In each alternative of the clause, it follows from the earlier bounds and a combination of the rows.
    """

    bound: Bound
    clause: Clause | None
    """This is None if there is one combination, of rows that leave no choice."""
    combinations: Sequence[Combination]


class Box:
    """A `Box` holds the variables' bounds, as deductions narrow them."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = variables
        self.ends = [one.lower for one in variables], [one.upper for one in variables]

    def narrow(self, bound: Bound) -> None:
        self.ends[bound.is_upper][bound.column] = bound.value

    def _by_side(self, row: Row, sign: Rational) -> Iterator[tuple[int, bool, Rational, Rational]]:
        """Yield the tighter bounds from `sign * row`, as in `_Implied`, each with the multiplier that gives it."""
        terms = row.terms if sign > 0 else [(column, -rate) for column, rate in row.terms]
        nearest = [self.ends[rate < 0][column] for column, rate in terms]
        if (unbounded := sum(end is None for end in nearest)) > 1:
            return
        slack = sign * row.bound - sum([rate * end for (_, rate), end in zip(terms, nearest, strict=True) if end], ZERO)
        for (column, rate), near in zip(terms, nearest, strict=True):
            if near is None or not unbounded:
                value, far = (near or ZERO) + slack / rate, self.ends[rate > 0][column]
                if far is None or (value < far if rate > 0 else value > far):
                    yield column, rate > 0, value if rate > 0 else -value, sign / abs(rate)

    def _by_rows(self, rows: Alternative) -> _Implied:
        implied: _Implied = {}
        for row in rows:
            for sign in (ONE, -ONE)[: 1 + (row.signs == signs.EQ)]:
                for column, is_upper, most, multiplier in self._by_side(row, sign):
                    if (column, is_upper) not in implied or most < implied[column, is_upper][0]:
                        implied[column, is_upper] = most, {row: multiplier}
        return implied

    def _by_clause(self, clause: Clause) -> Iterator[Deduction]:
        """Yield the bounds that a clause implies, which are those of its loosest alternative."""
        implied: list[_Implied] = []
        shared: list[tuple[int, bool]] = []
        for rows in clause:
            implied.append(own := self._by_rows(rows))
            if not (shared := [side for side in (shared or own) if side in own]):
                return
        for column, is_upper in shared:
            values, combinations = zip(*(own[column, is_upper] for own in implied), strict=True)
            if (most := max(values)).denominator.bit_length() > _LONGEST_DENOMINATOR:
                most = rounded_decimal(most, _KEPT_DIGITS, True)
            yield Deduction(
                Bound(column, is_upper, most if is_upper else -most), clause if clause[1:] else None, combinations
            )

    def propagate(self, clauses: Sequence[Clause], tick: Callable[[], None]) -> Iterator[Deduction]:
        """Narrow the box, and yield each deduction as it is made. The deductions stop short of an empty box."""
        users: dict[int, list[int]] = defaultdict(list)
        for index, clause in enumerate(clauses):
            for column in {column for rows in clause for row in rows for column, _ in row.terms}:
                users[column].append(index)
        waiting = set(range(len(clauses)))
        for _ in range(2 * len(users)):
            for index in sorted(waiting):
                tick()
                waiting.remove(index)
                for deduction in self._by_clause(clauses[index]):
                    column, is_upper, value = deduction.bound
                    old, other, sign = self.ends[is_upper][column], self.ends[not is_upper][column], 2 * is_upper - 1
                    if other is not None and sign * value < sign * other:
                        return
                    if old is None or sign * value < sign * old:
                        self.narrow(deduction.bound)
                        yield deduction
                        if old is None or abs(old - value) > _PROGRESS * abs(old if other is None else old - other):
                            waiting.update(users[column])

    def widened(self) -> list[Variable]:
        """Return the variables with these bounds and some leeway, as far as their own bounds allow."""
        sizes = [abs(lower or ZERO) + abs(upper or ZERO) for lower, upper in zip(*self.ends, strict=True)]
        largest, variables = max(sizes, default=ZERO), []
        for one, lower, upper, size in zip(self.variables, *self.ends, sizes, strict=True):
            leeway = _LEEWAY * (size if size > _NEGLIGIBLE * largest else largest)
            if lower != one.lower:
                lower = rounded_decimal(lower - leeway, _BOUND_DIGITS, False)
                lower = lower if one.lower is None else max(lower, one.lower)
            if upper != one.upper:
                upper = rounded_decimal(upper + leeway, _BOUND_DIGITS, True)
                upper = upper if one.upper is None else min(upper, one.upper)
            variables.append(one._replace(lower=lower, upper=upper))
        return variables

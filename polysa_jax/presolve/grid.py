"""This module states bounds on variables and differences as clauses over `x >= v` for each whole `v`.

This is the order encoding. Unit propagation on it moves every bound through the rows in force, and rules out the
alternatives that those bounds contradict. It loses no optimum: if all the bounds are whole, then rounding down each
variable's distance from a fixed one keeps every row, and so the least value of a difference is taken at a whole point.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import ONE, ZERO, Rational, common_divisor
from polysa_jax.model.system import Row, Terms
from polysa_jax.presolve.relaxation import Clause
from polysa_jax.proof.skeleton import TRUE
from polysa_jax.proof.steps import ORIGIN


class Difference(NamedTuple):
    """A `Difference` is the function `factor * (x[plus] - x[minus])`, with a positive factor."""

    plus: int
    minus: int
    factor: Rational

    @classmethod
    def of(cls, terms: Terms) -> Difference | None:
        """Return the terms as a difference, or None if they have another form."""
        if len(terms) > 2 or (len(terms) == 2 and terms[0][1] != -terms[1][1]):
            return None
        columns = {value > 0: column for column, value in terms}
        return cls(columns.get(True, ORIGIN), columns.get(False, ORIGIN), abs(terms[0][1]) if terms else ONE)


def _difference(terms: Terms) -> Difference:
    found = Difference.of(terms)
    assert found is not None
    return found


def unit_of(variables: Sequence[Variable], rows: Iterable[Row]) -> Rational | None:
    """Return the largest step of which every bound is a multiple, or None unless every row bounds a difference."""
    bounds = [end for one in variables for end in (one.lower, one.upper) if end is not None]
    for row in rows:
        if (form := Difference.of(row.terms)) is None:
            return None
        bounds.append(row.bound / form.factor)
    return common_divisor(bounds) or ONE


class Encoded(NamedTuple):
    """`Encoded` holds some clauses for CaDiCaL, and their reason.

    If they come from no clause of the problem, they only order one variable's values.
    """

    clauses: list[list[int]]
    source: Clause | None = None
    row: Row | None = None
    """With a row, each clause has a guard and two bounds that contradict it. Without one, a clause lists the guards."""
    multiplier: Rational = ONE


class Grid:
    """A `Grid` numbers the propositions for the multiples of `unit` within these columns' bounds, which must exist.

    After the `count` of them come the guards: one for each alternative of each clause that leaves a choice.
    """

    def __init__(self, variables: Sequence[Variable], columns: Sequence[int], unit: Rational) -> None:
        ends = {at: (variables[at].lower / unit, variables[at].upper / unit) for at in columns}
        self.ranges = {ORIGIN: (0, 0)} | {at: (-int(-low // 1), int(high // 1)) for at, (low, high) in ends.items()}
        self.unit, self.count, self.firsts = unit, TRUE, {}
        for column, (low, high) in self.ranges.items():
            self.firsts[column], self.count = self.count + 1, self.count + max(high - low, 0)
        self.starts = list(self.firsts.items())

    def meaning(self, proposition: int) -> Row:
        """Return the row that a proposition states. Its number must be at most `count`."""
        if proposition == TRUE:
            return Row((), ZERO, signs.EQ)
        column, first = self.starts[bisect.bisect(self.starts, proposition, key=lambda start: start[1]) - 1]
        return Row(((column, ONE),), self.unit * (self.ranges[column][0] + 1 + proposition - first), signs.GE)

    def _at_least(self, column: int, values: np.ndarray) -> np.ndarray:
        low, high = self.ranges[column]
        return np.where(values <= low, TRUE, np.where(values > high, -TRUE, self.firsts[column] + values - low - 1))

    def width(self, terms: Terms) -> int:
        """Return at most how many clauses a bound on these terms takes."""
        return 1 + min(high - low for low, high in map(self.ranges.__getitem__, _difference(terms)[:2]))

    def implications(self, guard: int, row: Row, source: Clause | None = None) -> Iterator[Encoded]:
        """Yield the clauses that make the closure of an upward row hold where the guard does."""
        plus, minus, factor = _difference(row.terms)
        for high, low, sign in ((plus, minus, 1), (minus, plus, -1))[: 1 + (row.signs == signs.EQ)]:
            (least, greatest), (floor, ceiling) = self.ranges[high], self.ranges[low]
            most = int(sign * row.bound / factor // self.unit)
            if (first := max(least, floor + most + 1)) > greatest:
                continue
            most = max(most, least - ceiling - 1)
            values = np.arange(first, max(first, min(greatest, ceiling + most + 1)) + 1)
            literals = np.full_like(values, -guard), -self._at_least(high, values), self._at_least(low, values - most)
            yield Encoded(np.stack(literals, 1).tolist(), source, row, sign / factor)

    def clauses(self, clauses: Iterable[Clause]) -> Iterator[Encoded]:
        """Yield the encoding of these clauses, in parts.

        Once `TRUE` is made to hold, its models are the whole points that meet them.
        """
        for column, (low, high) in self.ranges.items():
            chain = range(self.firsts[column], self.firsts[column] + high - low - 1)
            yield Encoded([[-one - 1, one] for one in chain] + [[-TRUE]] * (low > high))
        numbers = itertools.count(self.count + 1)
        for clause in clauses:
            guards = [TRUE] if len(clause) == 1 else list(itertools.islice(numbers, len(clause)))
            yield Encoded([guards] * (len(clause) != 1), clause)
            for guard, rows in zip(guards, clause, strict=True):
                for row in rows:
                    yield from self.implications(guard, row, clause)

    def values(self, model: Sequence[int]) -> dict[int, Rational]:
        """Return each column's value in a model. The model lists a literal for each proposition, in order."""
        true = np.cumsum([0, *(literal > 0 for literal in model)]).tolist()
        true += true[-1:] * (self.count + 1 - len(true))
        return {
            column: self.unit * (low + true[self.firsts[column] + high - low - 1] - true[self.firsts[column] - 1])
            for column, (low, high) in self.ranges.items()
            if column != ORIGIN
        }

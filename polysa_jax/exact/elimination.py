"""This module does Fourier–Motzkin elimination, with Chernikov's rule and linear programs to keep the rows few.

After k steps, a sum of more than k + 1 of the first rows is redundant. That rule stays true when rows that are never
tight are dropped, since no sum with such a row is ever tight either. After any other change, the count starts again.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection

from polysa_jax.exact.region import Conjunction, ExactRegion
from polysa_jax.model import signs
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.numbers import ZERO, Rational
from polysa_jax.model.system import Row, normalized, summed

_BYTES_PER_COEFFICIENT = 600
"""A coefficient takes about so many bytes, as a rational of some hundred digits with its copies in a simplex."""


def _cancelled(row: Row, rate: Rational, other: Row, other_rate: Rational) -> Row:
    weight = -rate / other_rate
    terms = summed([*row.terms, *((at, weight * entry) for at, entry in other.terms)])
    relation = row.signs if other.signs == signs.EQ else row.signs & other.signs
    return normalized(Row(terms, row.bound + weight * other.bound, relation))


class Elimination:
    """This eliminates columns from a set that is not empty. `region` must be the whole space."""

    def __init__(self, rows: Conjunction, region: ExactRegion, memory_limit: int) -> None:
        self.region, self.most_rows = region, memory_limit // (_BYTES_PER_COEFFICIENT * (region.simplex.n + 1))
        self._start(region.with_equalities([normalized(row) for row in rows]))

    def _start(self, rows: Conjunction) -> None:
        self.rows, self.steps = list(dict.fromkeys(rows)), 0
        self.sources = [1 << number for number in range(len(self.rows))]
        """For each row, this has the bitset of the first rows that it is a sum of."""

    def growths(self, kept: Collection[int]) -> dict[int, int]:
        """Return how many rows eliminating each column could add, but for the `kept`.

        Those in equalities score least.
        """
        uses = Counter(
            (at, signs.EQ if row.signs == signs.EQ else signs.sign_of(rate))
            for row in self.rows
            for at, rate in row.terms
        )
        dropped = sorted({column for column, _ in uses}.difference(kept))
        pairs = {at: (uses[at, signs.LT] - 1) * (uses[at, signs.GT] - 1) - 1 for at in dropped}
        return {at: -len(self.rows) if uses[at, signs.EQ] else growth for at, growth in pairs.items()}

    def eliminate(self, column: int) -> None:
        """Eliminate a column, by solving an equality for it, or else by adding up opposite rows."""
        rows, budget = self.rows, self.region.simplex.budget
        rates: list[Rational] = [dict(row.terms).get(column, ZERO) for row in rows]
        if equalities := [at for at, row in enumerate(rows) if rates[at] and row.signs == signs.EQ]:
            pivot = min(equalities, key=lambda at: len(rows[at].terms))
            made = (_cancelled(*pair, rows[pivot], rates[pivot]) for pair in zip(rows, rates, strict=True))
            self._start([row for row in made if row.terms])
            return
        self.steps += 1
        found = [(row, sources) for row, rate, sources in zip(rows, rates, self.sources, strict=True) if not rate]
        above, below = ([at for at, rate in enumerate(rates) if rate * side > 0] for side in (1, -1))
        for one in above:
            budget.tick()
            if len(found) > self.most_rows:
                raise LimitReached(
                    f"the elimination reached {len(found):,} rows, which passes the memory limit; raise memory_limit"
                )
            for other in below:
                if (sources := self.sources[one] | self.sources[other]).bit_count() <= self.steps + 1:
                    found.append((_cancelled(rows[one], rates[one], rows[other], rates[other]), sources))
        found = [(row, sources) for row, sources in found if row.terms]
        self.rows, self.sources = [row for row, _ in found], [sources for _, sources in found]
        if len(self.rows) > len(rows):
            self._drop_redundant()

    def _drop_redundant(self) -> None:
        verdicts = self.region.screened(self.rows)
        left = [at for at, verdict in enumerate(verdicts) if verdict is not False]
        self.rows, self.sources = [self.rows[at] for at in left], [self.sources[at] for at in left]
        if None in verdicts and len(needed := self.region.irredundant(self.rows)) < len(self.rows):
            self._start(needed)

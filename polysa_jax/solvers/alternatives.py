"""One system's relaxation as float arrays, in a box, with the exact rows that those arrays stand for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Int

from polysa_jax.exact.optimum import Optimizer
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import ONE, Rational, rounded_decimal
from polysa_jax.model.packing import approximate
from polysa_jax.model.sizes import bucket, power_of_two_above
from polysa_jax.model.system import Point, Row, System, Terms
from polysa_jax.proof.bounding.boxes import implied_box, widened
from polysa_jax.proof.bounding.hulls import hull_rows
from polysa_jax.proof.bounding.leaves import Choices, Groups
from polysa_jax.proof.bounding.relaxation import Clause

_MAX_CELLS, _MAX_ALTERNATIVES = 1 << 22, 1 << 14
"""Dense arrays past the first size are too slow, and a path counts its depth in 16 bits."""
_BOUND_DIGITS = 4
"""Implied bounds are rounded outward to so many, which keeps the rationals in the hulls small."""


def _rounded(end: float, declared: Rational | None, upward: bool) -> Rational | None:
    """An end that is just the declared bound's float may lie inside that bound. Any other has leeway of its own."""
    if not math.isfinite(end) or (declared is not None and end == approximate(declared)):
        return declared
    short = rounded_decimal(end, _BOUND_DIGITS, upward)
    return short if declared is None else (min if upward else max)(short, declared)


@dataclass(frozen=True)
class Alternatives:
    """Minimise `terms` within the variables' bounds, where in each clause some alternative holds."""

    variables: Sequence[Variable]
    clauses: Sequence[Clause]
    terms: Terms

    @cached_property
    def open_clauses(self) -> list[Clause]:
        """Those that leave a choice."""
        return [clause for clause in self.clauses if len(clause) != 1]

    @cached_property
    def fixed_rows(self) -> list[Row]:
        """The rows of the others."""
        return [row for clause in self.clauses if len(clause) == 1 for row in clause[0]]

    @cached_property
    def rows(self) -> list[Row]:
        """In the order of the arrays."""
        return [*self.fixed_rows, *(row for clause in self.open_clauses for rows in clause for row in rows)]

    @cached_property
    def columns(self) -> list[int]:
        """Those that occur anywhere. The arrays have no others."""
        return sorted({column for terms in (self.terms, *(row.terms for row in self.rows)) for column, _ in terms})

    @cached_property
    def t(self) -> int:
        """How many alternatives each clause is padded to."""
        return power_of_two_above(max([2, *map(len, self.clauses)]))

    @property
    def fits_device(self) -> bool:
        alternatives = bucket(len(self.open_clauses) + 1) * self.t
        cells = len(self.columns) * (len(self.rows) + len(self.columns))
        return all(self.clauses) and 0 < cells <= _MAX_CELLS and alternatives <= _MAX_ALTERNATIVES

    @property
    def is_boxed(self) -> bool:
        return all(None not in self.variables[column][1:3] for column in self.columns)

    def _groups(self, k: int, t: int, m: int) -> Groups:
        """The last row is absent, and is all of each absent alternative. The one before it always holds, and is the
        only alternative of each clause that pads. The last of those owns the rows that leave no choice.
        """
        width = power_of_two_above(max((len(rows) for clause in self.open_clauses for rows in clause), default=1))
        members, owners = np.full((k, t, width), m - 1, np.int32), np.full(m, (k - 1) * t, np.int32)
        members[len(self.open_clauses) :, 0], negatable, start = m - 2, np.zeros(m, bool), len(self.fixed_rows)
        for index, clause in enumerate(self.open_clauses):
            for place, rows in enumerate(clause):
                own = np.arange(start, start := start + len(rows))
                members[index, place], owners[own] = np.resize(own, width), index * t + place
                negatable[own] = len(rows) == 1 and rows[0].signs != signs.EQ
        owners[m - 1] = k * t - 1
        return Groups(members.reshape(k * t, width), owners, negatable)

    @cached_property
    def choices(self) -> Choices:
        """Padded, as a batch of one."""
        k, t = bucket(len(self.open_clauses) + 1), self.t
        m, n, places = (
            bucket(len(self.rows) + 2),
            bucket(len(self.columns)),
            {at: j for j, at in enumerate(self.columns)},
        )
        A, b, equal, box = np.zeros((m + 1, n)), np.full(m, np.inf), np.zeros(m, bool), np.zeros((2, n))
        for index, terms in (*enumerate(row.terms for row in self.rows), (m, self.terms)):
            for column, value in terms:
                A[index, places[column]] = approximate(value)
        for index, row in enumerate(self.rows):
            b[index], equal[index] = approximate(row.bound), row.signs == signs.EQ
        for column, place in places.items():
            _, lower, upper, *_ = self.variables[column]
            box[:, place] = (
                -np.inf if lower is None else approximate(lower),
                np.inf if upper is None else approximate(upper),
            )
        b[m - 1] = -np.inf
        return Choices(box[:1], box[1:], A[None, :m], b[None], equal[None], A[m:], t, self._groups(k, t, m))

    def _within(self, lower: np.ndarray, upper: np.ndarray) -> Alternatives:
        variables = list(self.variables)
        for column, low, high in zip(self.columns, lower.tolist(), upper.tolist(), strict=False):
            one = variables[column]
            variables[column] = one._replace(
                lower=_rounded(low, one.lower, False), upper=_rounded(high, one.upper, True)
            )
        return replace(self, variables=variables)

    def propagated(self, better: Sequence[Row]) -> Alternatives:
        """With the bounds that propagation finds for the points that meet these upper bounds on the objective."""
        cutoff = min((approximate(row.bound) for row in better), default=np.inf)
        lower, upper = implied_box(self.choices, np.array([cutoff]), np.ones(1, bool))
        return self._within(lower[0], upper[0])

    def always(self) -> System:
        """The linear program of the rows that leave no choice."""
        return System.of_rows(self.variables, self.fixed_rows).closure()

    def boxed(self, better: Sequence[Row], budget: Budget) -> Alternatives:
        """`propagated`, and then with a linear program for each bound that is still missing, until one is unbounded."""
        if (known := self.propagated(better)).is_boxed:
            return known
        ends = np.concatenate(known.choices[:2])
        optimizer = Optimizer(known.always().with_rows(better).closure(), None, budget, 0)
        for side, place in zip(*np.nonzero(np.isinf(ends)), strict=True):
            sign = -ONE if side else ONE
            if (found := optimizer.minimize(((self.columns[place], sign),))).proof is None or found.value is None:
                break
            ends[side, place] = approximate(sign * found.value)
        return known._within(*widened(tuple(ends), (known.choices.lower[0], known.choices.upper[0])))

    def with_hulls(self, budget: Budget) -> Alternatives:
        """With each side of a clause's hull as a clause of its own. The problem must be boxed."""
        sides = []
        for clause in self.open_clauses:
            budget.tick()
            sides += hull_rows(clause, self.variables)
        return replace(self, clauses=[*self.clauses, *([(row,)] for row in dict.fromkeys(sides))])

    def violated(self, path: Int[np.ndarray, " alternatives"], point: Point) -> int | None:
        """An alternative of a clause that the point violates, and in which the path still leaves a choice."""
        for index, clause in enumerate(self.open_clauses):
            own = path[index * self.t :][: len(clause)]
            is_open = own.max() <= 0 and (own == 0).sum() > 1
            if is_open and not any(all(row.sign_at(point) & row.signs for row in rows) for rows in clause):
                return index * self.t + int(own.argmax())
        return None

    def rows_on(self, path: Int[np.ndarray, " alternatives"]) -> dict[int, Row]:
        """The rows that are in force on a path, by their places in the arrays. A reversed one says `>=`."""
        true, false = (np.flatnonzero(mask[0, 0, : len(self.rows)]) for mask in self.choices.in_force(path[None, None]))
        reversed_rows = {place: self.rows[place]._replace(signs=signs.GE) for place in false.tolist()}
        return {place: self.rows[place] for place in true.tolist()} | reversed_rows

"""This module chooses where the exact searches split a region whose point has a fraction in an integer column.

A linear form with whole coefficients on integer columns is whole at every solution, so any such form can be split. A
row that is such a form has its sides rounded first. Then the columns are split. That crawls through a long, thin
region, so a path that keeps splitting one form changes to a reduced basis of the lattice, as in Lenstra's algorithm.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence, Set
from typing import NamedTuple

from polysa_jax.exact.simplex import Simplex, power_of_ten_below
from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE, Rational, common_divisor
from polysa_jax.model.system import Point, Row, System, Terms, dot, negated
from polysa_jax.proof.steps import IntegerSplit

OPEN_REASON = (
    "the search over integers that have no bounds found neither a solution nor a proof that there is none; "
    "give the integer variables lower and upper bounds"
)
_PATIENCE = 8
"""A path crawls along a thin region if it splits one form so often, or has so many more splits than forms."""
_MOST_BASES = 4
"""A path takes at most so many bases, so that a bounded search ends. An unbounded one is given up if it crawls on."""
_MOST_REDUCED_COLUMNS = 80
"""No basis of more columns is reduced, since that can take seconds, which no time limit could interrupt."""
_FLAT, _OPEN = ONE / 10**30, ONE * 10**6
"""An equality and a column without bounds count as having these widths."""


def rounding(row: Row, integers: Set[int]) -> IntegerSplit | None:
    """Round an inequality that leads with 1, as a split whose first case contradicts it and whose second is tighter.

    There is none unless the row is on integer columns alone, and is strict or passes through no whole point.
    """
    if not row.terms or any(column not in integers for column, _ in row.terms):
        return None
    unit = common_divisor([rate for _, rate in row.terms])
    bound, is_upper, is_strict = row.bound / unit, not row.signs & signs.GT, not row.signs & signs.EQ
    if bound.denominator == 1 and not is_strict:
        return None
    value = math.ceil(bound) - 1 if is_upper == is_strict else math.floor(bound)
    return IntegerSplit(tuple((column, rate / unit) for column, rate in row.terms), ONE * value, is_upper)


def violated_rounding(simplex: Simplex, integers: Set[int], point: Point) -> IntegerSplit | None:
    """Return the `rounding` of one of the simplex's bounds that cuts the point off, if any does."""
    simplex.budget.tick(len(simplex.definitions))
    for terms, *ends in zip(simplex.definitions, simplex.lower, simplex.upper, strict=True):
        for end, side in zip(ends, (signs.GT, signs.LT), strict=True):
            if end is None or (len(terms) == 1 and end[0].denominator == 1 and not end[1]):
                continue
            split = rounding(Row(terms, end[0], side if end[1] else side | signs.EQ), integers)
            if split and split.value < dot(split.terms, point) < split.value + 1:
                return split
    return None


def whole_multiple(ray: Point, integers: Set[int]) -> Point:
    """Scale a ray so that one step along it keeps the integers whole."""
    unit = common_divisor([ray[column] for column in integers]) or ONE
    return [rate / unit for rate in ray]


def _is_open(simplex: Simplex, terms: Terms) -> bool:
    return any(simplex.minimize(one) is not None for one in (terms, negated(terms)))


def _reduced_forms(simplex: Simplex, integers: Set[int]) -> list[Terms]:
    """Return a basis of the whole forms, of which the first vary the least within the bounds that come in pairs.

    A step's length is how far it moves the bounded rows, each in units of its width, once the reals have made up for
    what they can. The forms are the coordinates in a basis of short steps.
    """
    from flint import fmpq, fmpq_mat

    whole, reals = sorted(integers), sorted(set(range(simplex.n)) - integers)
    rows: list[dict[int, Rational]] = []
    for number, (terms, lower, upper) in enumerate(zip(simplex.definitions, simplex.lower, simplex.upper, strict=True)):
        if (is_paired := lower is not None and upper is not None) or number < simplex.n:
            width = power_of_ten_below(upper[0] - lower[0] or _FLAT) if is_paired else _OPEN  # type: ignore[index]
            rows.append({column: rate / width for column, rate in terms})
    simplex.budget.tick(len(rows) * simplex.n**2)

    def matrix(columns: Sequence[int]) -> fmpq_mat:
        entries = (row.get(column, 0) for row in rows for column in columns)
        return fmpq_mat(len(rows), len(columns), [fmpq(int(one.numerator), int(one.denominator)) for one in entries])

    moved = matrix(whole)
    if reals:
        free = matrix(reals)
        moved -= free * (free.transpose() * free).solve(free.transpose() * moved)
    _, steps = moved.transpose().numer_denom()[0].lll(True)
    forms = steps.transpose().inv().tolist()[::-1]
    return [
        tuple((column, ONE * int(rate)) for column, rate in zip(whole, form, strict=True) if rate) for form in forms
    ]


class Branching(NamedTuple):
    """This says what one path of a search splits on. A point is whole exactly if all the `forms` are whole there."""

    forms: Sequence[Terms]
    splits: Mapping[Terms, int]
    """This counts how often the path has split each form since it took this basis."""
    bases: int = 1
    is_reduced: bool = False

    @classmethod
    def by_columns(cls, system: System) -> Branching:
        """Start with the integer columns as the forms. Those with the fewest values win a tie."""

        def width(column: int) -> Rational:
            _, lower, upper, *_ = system.variables[column]
            return math.inf if lower is None or upper is None else upper - lower

        return cls([((column, ONE),) for column in sorted(sorted(system.integers), key=width)], {})

    def resumed_after(self, inner: Branching) -> Branching:
        """Take the basis that a finished subtree ended on, since its neighbours are mostly thin in the same way."""
        return self._replace(forms=inner.forms, is_reduced=inner.is_reduced)

    def split(self, simplex: Simplex, integers: Set[int], point: Point) -> tuple[IntegerSplit, Branching] | None:
        """Return a split that cuts off a fractional point, and the state of its cases; None if they may never end."""
        fractional = [(one, value) for one in self.forms if (value := dot(one, point)).denominator != 1]
        # A reduced basis has its own order. Among columns, the most fractional one moves the point the farthest.
        terms, value = (
            fractional[0] if self.is_reduced else min(fractional, key=lambda pair: abs(2 * (pair[1] % 1) - 1))
        )
        count = self.splits.get(terms, 0) + 1
        if self.bases < _MOST_BASES and (count == _PATIENCE or sum(self.splits.values()) > len(self.forms) + _PATIENCE):
            fresh = self._replace(splits={}, bases=self.bases + 1)
            if simplex.n <= _MOST_REDUCED_COLUMNS:
                fresh = fresh._replace(forms=_reduced_forms(simplex, integers), is_reduced=True)
            return fresh.split(simplex, integers, point)
        if not count % _PATIENCE and _is_open(simplex, terms):
            return None
        # The case nearer to 0 goes first, so that the search does not drift off to ever larger values.
        split = IntegerSplit(terms, ONE * math.floor(value), upper_first=value < 0)
        return split, self._replace(splits={**self.splits, terms: count})

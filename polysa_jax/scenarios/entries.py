"""This module turns a lifted model's rows into array entries, each a constant or a parameter with a sign."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from polysa_jax.model import signs
from polysa_jax.model.expressions import Parameter
from polysa_jax.model.floats import Floats
from polysa_jax.model.numbers import ONE, Rational
from polysa_jax.model.system import Row, Terms

SIDE = -1
"""This key stands for the right-hand side, in place of a column."""


class Varying(NamedTuple):
    """A `Varying` is an entry that is `sign` times a parameter."""

    parameter: Parameter
    sign: int


class Entries(NamedTuple):
    """`Entries` hold one row, multiplied by `scale`. The keys of `numbers` are columns and `SIDE`."""

    numbers: dict[int, Rational | Varying]
    signs: int
    scale: Rational


class Placer:
    """A `Placer` puts each parameter of a row straight into its entry if it can, and else into a further column.

    A sum of parameters stays in their own columns, which the bounds fix. Products whose rate is not 1 or -1, or whose
    entry is taken, are added up in a column that an equality defines.
    """

    def __init__(
        self,
        parameters: Mapping[int, Parameter],
        products: Mapping[int, tuple[Parameter, int]],
        floats: Floats,
        new_column: Callable[[Terms], int],
    ) -> None:
        """Take the parameters and the products by their columns. `new_column` makes a column for a given sum."""
        self.parameters, self.products, self.floats, self.new_column = parameters, products, floats, new_column
        self.definitions: list[Entries] = []
        self._sums: dict[Terms, int] = {}

    def _varying(self, terms: Iterable[tuple[int, Rational]]) -> dict[int, Varying]:
        """Return the entries of products whose coefficients are 1 or -1."""
        return {self.products[at][1]: Varying(self.products[at][0], int(sign)) for at, sign in terms}

    def _sum_column(self, terms: Terms) -> int:
        if terms not in self._sums:
            self._sums[terms] = column = self.new_column(terms)
            self.definitions.append(Entries({**self._varying(terms), column: -ONE}, signs.EQ, ONE))
        return self._sums[terms]

    def _scale(self, row: Row, has_side: bool) -> Rational:
        """Return a factor for the row. If its parameters' coefficients have one size, it makes that 1 where it can."""
        varying = {abs(rate) for at, rate in row.terms if at in self.products or (has_side and at in self.parameters)}
        numbers = {row.bound, *(rate for _, rate in row.terms)}
        if len(varying) == 1 and all(self.floats.holds(number / min(varying)) for number in numbers):
            return 1 / min(varying)
        return self.floats.scale_for(numbers)

    def entries(self, row: Row, has_side: bool = True) -> Entries:
        """Return a row's entries. `has_side` is false for an objective, which has no right-hand side."""
        scale = self._scale(row, has_side)
        numbers: dict[int, Any] = {at: scale * rate for at, rate in row.terms if at not in self.products}
        numbers[SIDE] = scale * row.bound
        alone = [at for at, rate in numbers.items() if at in self.parameters and abs(rate) == 1]
        if alone and has_side and not row.bound:
            numbers[SIDE] = Varying(self.parameters[alone[0]], -int(numbers.pop(alone[0])))
        left: dict[Rational, list[dict[int, tuple[int, Rational]]]] = defaultdict(list)
        for at, rate in (term for term in row.terms if term[0] in self.products):
            column, size, term = self.products[at][1], abs(scale * rate), (at, rate / abs(rate))
            if size == 1 and column not in numbers:
                numbers |= self._varying([term])
                continue
            if all(column in own for own in left[size]):
                left[size].append({})
            next(own for own in left[size] if column not in own)[column] = term
        for size, sums in left.items():
            numbers |= {self._sum_column(tuple(own.values())): size for own in sums}
        return Entries(numbers, row.signs, scale)

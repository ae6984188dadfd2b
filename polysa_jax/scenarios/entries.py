"""Turns a lifted model's rows into the entries of arrays, each of which is a constant or a parameter with a sign."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

from polysa_jax.model import signs
from polysa_jax.model.expressions import Parameter
from polysa_jax.model.floats import Floats
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.system import Row

SIDE = -1
"""In place of a column: the right-hand side."""


class Varying(NamedTuple):
    """An entry that is `sign` times a parameter."""

    parameter: Parameter
    sign: int


class Entries(NamedTuple):
    """One row, multiplied by `scale`. It goes by columns and `SIDE`."""

    numbers: dict[int, Rational | Varying]
    signs: int
    scale: Rational


class Placer:
    """Puts each parameter of a row straight into its entry where it can, and otherwise into a further column.

    A sum of parameters stays in their own columns, which the bounds fix. Products whose rate is not 1 or -1, or whose
    entry is taken, are added up in a column that an equality defines.
    """

    def __init__(
        self,
        width: int,
        parameters: Mapping[int, Parameter],
        products: Mapping[int, tuple[Parameter, int]],
        floats: Floats,
    ) -> None:
        self.width, self.parameters, self.products, self.floats = width, parameters, products, floats
        self.sums: dict[frozenset[tuple[int, Varying]], int] = {}
        """The further columns, by the terms that each adds up."""

    def _sum_column(self, terms: Mapping[int, Varying]) -> int:
        return self.sums.setdefault(frozenset(terms.items()), self.width + len(self.sums))

    @property
    def definitions(self) -> list[Entries]:
        return [Entries({**dict(terms), column: -ONE}, signs.EQ, ONE) for terms, column in self.sums.items()]

    def _scale(self, row: Row, has_side: bool) -> Rational:
        """If all its parameters have one size of rate, that becomes 1."""
        varying = {abs(rate) for at, rate in row.terms if at in self.products or (has_side and at in self.parameters)}
        numbers = {row.bound, *(rate for _, rate in row.terms)}
        if len(varying) == 1 and all(self.floats.holds(number / min(varying)) for number in numbers):
            return 1 / min(varying)
        return self.floats.scale_for(numbers)

    def entries(self, row: Row, has_side: bool = True) -> Entries:
        """An objective has no right-hand side."""
        scale = self._scale(row, has_side)
        numbers: dict[int, Any] = {at: scale * rate for at, rate in row.terms if at not in self.products}
        numbers[SIDE] = scale * row.bound
        alone = [at for at, rate in numbers.items() if at in self.parameters and abs(rate) == 1]
        if alone and has_side and not row.bound:
            numbers[SIDE] = Varying(self.parameters[alone[0]], -int(numbers.pop(alone[0])))
        left: dict[Rational, list[dict[int, Varying]]] = defaultdict(list)
        for at, rate in row.terms:
            if at not in self.products:
                continue
            (parameter, column), size = self.products[at], abs(scale * rate)
            if size == 1 and column not in numbers:
                terms = numbers
            elif (terms := next((own for own in left[size] if column not in own), None)) is None:  # type: ignore[assignment]
                left[size].append(terms := {})
            terms[column] = Varying(parameter, 1 if rate > 0 else -1)
        for size, sums in left.items():
            for column in map(self._sum_column, sums):
                numbers[column] = numbers.get(column, ZERO) + size
        return Entries(numbers, row.signs, scale)

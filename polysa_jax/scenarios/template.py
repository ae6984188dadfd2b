"""A template holds a model as one problem's arrays, with the places into which a scenario copies its parameters."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from polysa_jax.model.arrays import Array, for_each
from polysa_jax.model.batch import Batch
from polysa_jax.model.float_values import FloatValues, allows
from polysa_jax.model.naming import joined_columns
from polysa_jax.model.numbers import ZERO, Rational, to_float
from polysa_jax.model.packing import Corrections
from polysa_jax.scenarios.intervals import VariableRanges

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_ROUNDINGS = 1 << 10
"""A divisor or a width within this many roundings of 0 may be 0."""


Values: TypeAlias = 'Mapping[str, Float[Array, "#B entries"]]'


class Copy(NamedTuple):
    """A `Copy` sends some entries of a parameter, with signs, to these places of a flattened array."""

    parameter: str
    entries: Int[np.ndarray, " some"]
    places: Int[np.ndarray, " some"]
    signs: Int[np.ndarray, " some"]


class Pattern(NamedTuple):
    """A `Pattern` is one array of a template: its constants, and the parameters to copy into it."""

    constants: Float[np.ndarray, "1 ..."]
    copies: list[Copy]

    def filled(self, values: Values, xp: Any) -> Float[Array, "#B *shape"]:
        """Return the array with the parameters' values copied in.

        Its leading axis stays 1 unless one of its own parameters has a longer one.
        """
        if not self.copies:
            return self.constants
        count = np.broadcast_shapes(*(values[copy.parameter].shape[:1] for copy in self.copies))[0]
        flat = xp.repeat(self.constants.reshape(1, -1), count, 0)
        for parameter, entries, places, signs in self.copies:
            numbers = values[parameter][:, entries] * signs.astype(flat.dtype)
            if xp is np:
                flat[:, places] = numbers
            else:
                flat = flat.at[:, places].set(numbers, unique_indices=True)
        return flat.reshape(count, *self.constants.shape[1:])


class TemplateObjective(NamedTuple):
    """The objective is `factor * (c x) + constant`."""

    costs: Pattern
    factor: Rational
    constant: Rational
    is_representable: bool

    def value(self, minimum: Float[Array, "*B"]) -> Float[Array, "*B"]:
        return to_float(self.factor) * minimum + to_float(self.constant)

    @np.errstate(all="ignore")
    def bound(self, least: Float[np.ndarray, " B"]) -> Float[np.ndarray, " B"]:
        """Convert a lower bound on `c x` as `value` does, and round it to the side on which it is still a bound."""
        if abs(self.factor) == 1 and not self.constant:
            return self.value(least)
        margin = 4 * np.finfo(float).eps * (abs(to_float(self.factor) * least) + abs(to_float(self.constant)))
        return self.value(least) - (1 if self.factor > 0 else -1) * np.where(np.isfinite(least), margin, 0)


@dataclass(frozen=True)
class Rates:
    """`Rates` say what each row's dual value in a linear program adds to the values that the user sees.

    Those are the constraints' dual values, and then the variables' reduced costs, since some bounds are rows.
    """

    shares: Mapping[int, tuple[int, Rational]]
    """This maps a row to the index of the value that it adds to, and the factor."""
    rows: int
    constraints: int
    variables: int

    @functools.cached_property
    def matrix(self) -> Float[np.ndarray, "k constraints+variables"]:
        matrix = np.zeros((self.rows, self.constraints + self.variables))
        for row, (place, factor) in self.shares.items():
            matrix[row, place] = to_float(factor)
        return matrix

    def exactly(self, row_duals: Mapping[int, Rational], reduced_costs: list[Rational]) -> tuple[list[Rational], ...]:
        """Return the user's exact dual values and reduced costs, from those of the arrays' rows and bounds."""
        rates = [ZERO] * self.constraints + reduced_costs
        for row in row_duals.keys() & self.shares.keys():
            rates[self.shares[row][0]] += self.shares[row][1] * row_duals[row]
        return rates[: self.constraints], rates[self.constraints :]


class Requirements(NamedTuple):
    """The arrays hold only for scenarios in which some expressions of the parameters have one of these signs."""

    values: FloatValues
    relations: Int[np.ndarray, " expressions"]
    keep_their_signs: Bool[np.ndarray, " expressions"]
    """This marks the expressions whose signs rounding cannot change."""

    def are_met(self, table: Float[Array, "*B entries"], xp: Any) -> Any:
        """Say whether each scenario meets the requirements. The answer is False where floats cannot tell."""
        values, sizes = self.values.with_sizes(table, xp)
        doubt = xp.where(self.keep_their_signs, 0, _ROUNDINGS * xp.finfo(table.dtype).eps * sizes)
        is_zero = (values == 0) & self.keep_their_signs
        return allows(self.relations, values < -doubt, is_zero, values > doubt).all(-1)


@dataclass(frozen=True, eq=False)
class Template:
    """A `Template` holds a model's arrays for any scenario. Its first columns are the model's variables."""

    marks: Batch
    """This is a batch of one problem, of which only the masks count."""
    patterns: dict[str, Pattern]
    """These give the batch's other fields, by name."""
    corrections: Corrections
    goal: TemplateObjective | None
    rates: Rates | None
    requirements: Requirements | None
    intervals: VariableRanges | None
    """These bound all the columns, if some missing bound would hinder a search."""
    origins: list[int]
    """This gives the constraint that each row came from, or -1."""
    thresholds: Float[np.ndarray, " variables"]
    """Each of the model's Booleans is true above its threshold. Other variables have NaN."""

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """Return the batch's sizes n, k, t and q."""
        _, k, t, n = self.patterns["A"].constants.shape
        return n, k, t, self.patterns["e"].constants.shape[1]

    @property
    def cells(self) -> int:
        """Return how many numbers each scenario may need of its own."""
        n = self.shape[0]
        return (
            (self.intervals.cells if self.intervals else 0)
            + sum(one.constants.size for one in self.patterns.values() if one.copies)
            + n
        )

    def variables_at(self, x: Float[Array, "*B columns"], xp: Any = np) -> Float[Array, "*B variables"]:
        """Return the model's variables among a search's values, with each Boolean at 0 or 1."""
        own = x[..., : len(self.thresholds)]
        return xp.where(np.isnan(self.thresholds) | xp.isnan(own), own, own > self.thresholds.astype(own.dtype)) + 0.0

    def batch(self, values: Values, count: int, xp: Any = np, frozen: Callable[[Any], Any] = lambda box: box) -> Batch:
        """Return the batch for `count` scenarios. On the host, an array that no parameter varies is stored once.

        The values must be in the model's order, which JAX does not keep in a dictionary. No optimum rests on the
        intervals, so a trace passes their table through `frozen` to spare their derivatives.
        """
        batch = replace(self.marks, **{name: pattern.filled(values, xp) for name, pattern in self.patterns.items()})
        if self.intervals is not None:
            table = frozen(joined_columns(xp.zeros((count, 0), batch.lower.dtype), list(values.values())))
            pairs = zip((batch.lower, batch.upper), self.intervals.at(table, xp), strict=True)
            lower, upper = (xp.where(xp.isinf(declared), implied, declared) for declared, implied in pairs)
            batch = replace(batch, lower=lower, upper=upper)
        return Batch(*(one if one is None or xp is not np else for_each(one, count) for one in batch.arrays))

"""This module bounds the columns that depend on a scenario's parameters, by interval arithmetic.

A tree search needs a box. A column that stands for an expression may be held to that expression's range.
"""

from __future__ import annotations

import graphlib
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from polysa_jax.model.arrays import Array
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.float_values import Sums
from polysa_jax.model.floats import Floats
from polysa_jax.model.terms import LARGEST, PRODUCT, QUOTIENT, SMALLEST

if TYPE_CHECKING:
    from jaxtyping import Float

BETWEEN = 4
"""This further kind of term lies between its first value and its second."""
_LEEWAY = {8: 1e-6, 4: 1e-3}
"""Ranges are widened by this share, by a float's size in bytes.

It is far above the rounding errors, so that no solution is nearly on such a bound.
"""
_LEAST_LEEWAY = 1e-20
"""This least widening covers underflow, and is still large enough for the kernel."""

Box: TypeAlias = 'tuple[Float[Array, "B columns"], Float[Array, "B columns"]]'


class Meaning(NamedTuple):
    """A `Meaning` says what a column stands for, as in a `Term`."""

    kind: int
    values: Sequence[Linear]


def _leeway(terms: Array, is_used: Any, xp: Any) -> Array:
    return xp.where(is_used, _LEEWAY[terms.dtype.itemsize] * abs(terms) + _LEAST_LEEWAY, 0)


def _ranges(sums: Sums, box: Box, xp: Any) -> Box:
    rates, constants = (one.astype(box[0].dtype) for one in (sums.rates, sums.constants))
    (low, high), ends = (side[:, sums.columns] for side in box), []
    for sign, corner in ((-1, xp.where(rates > 0, low, high)), (1, xp.where(rates > 0, high, low))):
        terms = xp.where(sums.rates == 0, 0, rates * corner)
        terms += sign * _leeway(terms, (sums.rates != 0) & (corner != 0), xp)
        ends.append(terms.sum(-1) + constants + sign * _leeway(constants, sums.constants != 0, np).astype(rates.dtype))
    return ends[0], ends[1]


def _products(left: Box, right: Box, xp: Any) -> Box:
    """Multiply two ranges. The factors' leeway covers the rounding, and 0 times an infinite end is 0."""
    pairs = [((one != 0) & (other != 0), one * other) for one, other in itertools.product(left, right)]
    corners = xp.stack([xp.where(is_used, product, 0) for is_used, product in pairs])
    return corners.min(0) - _LEAST_LEEWAY, corners.max(0) + _LEAST_LEEWAY


def _combined(kind: int, lower: Float[Array, "B columns values"], upper: Array, xp: Any) -> Box:
    first, second = ((lower[..., at], upper[..., at]) for at in (0, -1))
    if kind == BETWEEN:
        return first[0], second[1]
    if kind == QUOTIENT:
        has_sign = (second[0] > 0) | (second[1] < 0)
        second = xp.where(has_sign, 1 / second[1], -np.inf), xp.where(has_sign, 1 / second[0], np.inf)
    if kind in (PRODUCT, QUOTIENT):
        return _products(first, second, xp)
    return lower.max(-1) if kind == LARGEST else lower.min(-1), upper.min(-1) if kind == SMALLEST else upper.max(-1)


def _meaning_of(variable: Variable, meanings: Mapping[str, Meaning]) -> Meaning | None:
    own = None if variable.term is None else Meaning(variable.term.kind, variable.term.values)
    return meanings.get(variable.name, own)


class VariableRanges:
    """`VariableRanges` works out some variables' ranges in each scenario.

    Those without a term or a meaning are parameters, or keep their own bounds.
    """

    def __init__(
        self, wanted: Sequence[Variable], meanings: Mapping[str, Meaning], parameters: Mapping[str, int], floats: Floats
    ) -> None:
        known: dict[str, Meaning] = {}
        plain, stack = {}, list(wanted)
        while stack:
            if (variable := stack.pop()).name in known or variable.parameter is not None:
                continue
            if (meaning := _meaning_of(variable, meanings)) is None:
                plain[variable.name] = [floats.beyond(variable.lower, -1), floats.beyond(variable.upper, 1)]
            else:
                known[variable.name] = meaning
                stack += [inner for value in meaning.values for inner in value.terms]
        self.plain = np.array(list(plain.values()), floats.dtype).reshape(-1, 2).T
        columns = dict(parameters) | {name: len(parameters) + place for place, name in enumerate(plain)}
        order = graphlib.TopologicalSorter(
            {
                name: [one.name for value in own.values for one in value.terms if one.name in known]
                for name, own in known.items()
            }
        )
        order.prepare()
        self.layers: list[tuple[int, int, Sums]] = []
        while order.is_active():
            order.done(*(ready := sorted(order.get_ready(), key=lambda name: known[name].kind)))
            for kind, alike in itertools.groupby(ready, lambda name: known[name].kind):
                own = {name: known[name].values for name in alike}
                width = max(map(len, own.values()))
                values = [listed[min(at, len(listed) - 1)] for listed in own.values() for at in range(width)]
                self.layers.append((kind, width, Sums.of(values, columns)))
                columns |= {name: len(columns) + place for place, name in enumerate(own)}
        self.wanted = np.array([columns[variable.name] for variable in wanted], int)
        self.cells = max((sums.rates.size for _, _, sums in self.layers), default=0) + len(columns)

    @np.errstate(all="ignore")
    def at(self, parameters: Float[Array, "B entries"], xp: Any) -> Box:
        count = len(parameters)
        box = tuple(xp.concatenate([parameters, xp.broadcast_to(ends, (count, len(ends)))], 1) for ends in self.plain)
        for kind, width, sums in self.layers:
            lower, upper = (ends.reshape(count, -1, width) for ends in _ranges(sums, box, xp))
            lower, upper = _combined(kind, lower, upper, xp)
            # An overflow leaves a side open.
            new = xp.where(lower < np.inf, lower, -np.inf), xp.where(upper > -np.inf, upper, np.inf)
            box = tuple(xp.concatenate(pair, 1) for pair in zip(box, new, strict=True))
        return box[0][:, self.wanted], box[1][:, self.wanted]

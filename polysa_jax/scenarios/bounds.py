"""This module states a model's bounds as entries of arrays where it can, and otherwise as constraints."""

from __future__ import annotations

import math
from collections.abc import Sequence

from polysa_jax.model import signs
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.floats import Floats
from polysa_jax.model.numbers import ONE, Rational
from polysa_jax.scenarios.entries import Varying
from polysa_jax.scenarios.intervals import BETWEEN, Meaning

_ANY_NUMBER = Linear({Variable("any|number"): ONE})


def _sides(variable: Variable) -> list[Linear | Rational | None]:
    """Return the lower and the upper bound. An integer's numbers are rounded inward."""
    lower, upper = variable.lower, variable.upper
    if variable.integer:
        lower, upper = lower and ONE * math.ceil(lower), upper and ONE * math.floor(upper)
    varying = (None, None) if variable.parametric_bounds is None else variable.parametric_bounds.sides
    return [fixed if side is None else side for fixed, side in zip((lower, upper), varying, strict=True)]


def _entry(side: Linear | Rational | None, sign: int, floats: Floats) -> tuple[float | Varying, bool]:
    """Return an entry for this bound or a weaker one, and whether it is the bound itself."""
    if not isinstance(side, Linear):
        return floats.beyond(side, sign), side is None or floats.holds(side)
    (variable, rate), *others = side.terms.items()
    if variable.parameter is None or abs(rate) != 1 or others or side.constant:
        return sign * math.inf, False
    return Varying(variable.parameter, int(rate)), True


class VariableBounds:
    """`VariableBounds` sorts the bounds into entries and constraints.

    `entries` has the lower and the upper side of each variable, and `owners` the variable of each constraint.
    """

    def __init__(self, variables: Sequence[Variable], floats: Floats) -> None:
        self.entries: list[dict[int, float | Varying]] = [{} for _ in variables]
        self.constraints: list[Constraint] = []
        self.owners: list[int] = []
        self.meanings: dict[str, Meaning] = {}
        for column, variable in enumerate(variables):
            for side, sign, relation in zip(sides := _sides(variable), (-1, 1), (signs.GE, signs.LE), strict=True):
                self.entries[column][sign], is_exact = _entry(side, sign, floats)
                if not is_exact:
                    self.constraints.append(Constraint(Linear({variable: ONE}).compare(relation, side)))
                    self.owners.append(column)
            if variable.parametric_bounds is not None:
                ends = [
                    _ANY_NUMBER if one is None else one if isinstance(one, Linear) else Linear({}, one) for one in sides
                ]
                self.meanings[variable.name] = Meaning(BETWEEN, ends)

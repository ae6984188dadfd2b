"""This module states a limit on a weighted count of conditions as a formula that unit propagation can follow."""

from __future__ import annotations

from collections.abc import Sequence

from polysa_jax.model.formulas import FALSE, TRUE, And, Formula, Or
from polysa_jax.model.numbers import ZERO, Rational

MAX_NODES = 2000
"""A formula of more nodes costs more than it saves. It has one for each condition and each amount that may be left."""


def at_most(limit: Rational, weights: Sequence[Rational], conditions: Sequence[Formula]) -> tuple[Formula, int] | None:
    """Return the formula that the weights of the true conditions add up to at most `limit`, and its size.

    Return None if it would have more than MAX_NODES.
    """
    items = [
        (abs(weight), one if weight > 0 else ~one) for weight, one in zip(weights, conditions, strict=True) if weight
    ]
    limit -= sum(min(weight, ZERO) for weight in weights)
    to_come, size = sum(weight for weight, _ in items), 0
    levels = [[limit] if 0 <= limit < to_come else []]
    for weight, _ in items:
        to_come -= weight
        left = dict.fromkeys(room - taken for room in levels[-1] for taken in (ZERO, weight))
        levels.append([room for room in left if 0 <= room < to_come])
        if (size := size + len(levels[-1])) > MAX_NODES:
            return None
    later: dict[Rational, Formula] = {}

    def fits(room: Rational) -> Formula:
        return later.get(room, FALSE if room < 0 else TRUE)

    for (weight, condition), rooms in zip(reversed(items), reversed(levels[:-1]), strict=True):
        later = {room: And((fits(room), Or((~condition, fits(room - weight))))) for room in rooms}
    return fits(limit), size

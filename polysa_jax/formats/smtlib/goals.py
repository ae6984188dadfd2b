"""A script's objectives: those of `minimize` and `maximize`, and the penalties of `assert-soft`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, cast

from polysa_jax.model.expressions import Linear, total
from polysa_jax.model.problem import Objective

PRIORITIES = ("lex", "box", "pareto")


class ScriptObjective(NamedTuple):
    expression: Linear
    maximize: bool
    text: str
    """What `get-objectives` calls it: its term, or the id of a soft constraint."""
    sort: str
    is_soft: bool = False


def merged(goals: Iterable[ScriptObjective]) -> list[ScriptObjective]:
    """The penalties of one id are one objective, which has the rank of the first of them."""
    groups: dict[str | int, list[ScriptObjective]] = {}
    for place, goal in enumerate(goals):
        groups.setdefault(goal.text if goal.is_soft else place, []).append(goal)
    return [
        group[0]._replace(expression=cast(Linear, total(goal.expression for goal in group)))
        for group in groups.values()
    ]


def objectives(goals: Iterable[ScriptObjective], priority: str) -> list[Objective]:
    """Under pareto priority they are ranked too, since the best in that order is a point of the front."""
    return [Objective(goal.expression, goal.maximize, priority == "box") for goal in merged(goals)]

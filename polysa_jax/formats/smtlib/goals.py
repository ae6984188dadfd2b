"""This module holds a script's objectives: those of `minimize` and `maximize`, and the penalties of `assert-soft`."""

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
    """`get-objectives` calls the objective by this text, which is its term or the id of a soft constraint."""
    sort: str
    is_soft: bool = False


def merged(goals: Iterable[ScriptObjective]) -> list[ScriptObjective]:
    """Merge the penalties of each id into one objective, which has the rank of the first of them."""
    groups: dict[str | int, list[ScriptObjective]] = {}
    for place, goal in enumerate(goals):
        groups.setdefault(goal.text if goal.is_soft else place, []).append(goal)
    return [
        group[0]._replace(expression=cast(Linear, total(goal.expression for goal in group)))
        for group in groups.values()
    ]


def objectives(goals: Iterable[ScriptObjective], priority: str) -> list[Objective]:
    """Make the model's objectives. They are ranked under pareto too, since the best in that order is on the front."""
    return [Objective(goal.expression, goal.maximize, priority == "box") for goal in merged(goals)]

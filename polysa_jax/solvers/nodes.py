"""This module holds the nodes that the native tree search leaves open, and their relaxations in rationals."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from gmpy2 import mpq

from polysa_jax.exact.evidence import simple_fraction
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import Rational, exact
from polysa_jax.model.system import Row, System
from polysa_jax.proof.certificates import STEP, StepKind
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.steps import Farkas, Key

if TYPE_CHECKING:
    from jaxtyping import Shaped


class Relaxable(Protocol):
    """A `Relaxable` has one problem's exact rows, numbered as the kernel has them."""

    @property
    def reals(self) -> Sequence[Variable]: ...
    @property
    def columns(self) -> Sequence[int]: ...
    @property
    def rows(self) -> Sequence[Row]: ...
    @property
    def fixed_places(self) -> Sequence[int]: ...
    @property
    def places(self) -> Mapping[int, range]: ...


class SearchNode(NamedTuple):
    """A `SearchNode` is one case of branch and bound."""

    bound: Rational | float
    """No solution in the node is better than this. It is `-inf` if nothing is known."""
    steps: Shaped[np.ndarray, " steps"]
    """These say which alternatives hold or fail in the node, and bound its integers."""
    multipliers: Shaped[np.ndarray, " rows"] | None = None
    """A node that floats could not resolve keeps the multipliers of its last bound, if any. Other nodes have None."""

    @classmethod
    def of_selection(cls, selection: Sequence[int], whole: Mapping[int, float]) -> SearchNode:
        """Make the node where these alternatives hold, and the integers in these columns have these values."""
        steps = [(StepKind.HOLDS, first, 0.0) for first in selection if first >= 0]
        steps += [(kind, *pair) for pair in whole.items() for kind in (StepKind.LOWER, StepKind.UPPER)]
        return cls(-math.inf, np.array(steps, STEP))

    def narrowed(self, kind: StepKind, index: int, value: float = 0) -> SearchNode:
        """Return the child that has one more step."""
        return SearchNode(self.bound, np.append(self.steps, np.array([(kind, index, value)], STEP)))


ROOT = SearchNode(-math.inf, np.zeros(0, STEP))


def exactly(bound: float, scale: Rational) -> Rational | float:
    """Convert one of the kernel's bounds to the units of the objective, exactly."""
    return mpq(bound) / scale if math.isfinite(bound) else bound


def open_nodes(steps: Shaped[np.ndarray, " steps"], scale: Rational, parent: SearchNode = ROOT) -> Iterator[SearchNode]:
    """Yield the open nodes that the kernel reported below `parent`."""
    kinds = steps["kind"]
    ends = np.flatnonzero(kinds >= StepKind.OPEN).tolist()
    for start, end in zip([-1, *ends], ends, strict=False):
        (kind, _, bound), own, is_fact = (
            steps[end].tolist(),
            steps[start + 1 : end],
            kinds[start + 1 : end] <= StepKind.UPPER,
        )
        bound = max(parent.bound, exactly(bound, scale))
        if kind == StepKind.UNRESOLVED:
            # The kernel leaves out what it finds redundant, but an exact split must not come back undone.
            yield SearchNode(bound, np.concatenate([parent.steps, own[is_fact]]), own[~is_fact])
        else:
            yield SearchNode(bound, own[is_fact])


def relaxation_at(problem: Relaxable, node: SearchNode) -> tuple[list[Variable], dict[int, Row]]:
    """Return a node's variables, all real, and its rows in force by their places. A reversed row says `>=`."""
    variables = list(problem.reals)
    rows = {place: problem.rows[place] for place in problem.fixed_places}
    for kind, index, value in node.steps.tolist():
        if kind == StepKind.HOLDS:
            rows |= {place: problem.rows[place] for place in problem.places[index]}
        elif kind != StepKind.FAILS:
            side, column = "lower" if kind == StepKind.LOWER else "upper", problem.columns[index]
            variables[column] = variables[column]._replace(**{side: exact(value)})
        elif len(problem.places[index]) == 1 and problem.rows[index].signs != signs.EQ:
            rows[index] = problem.rows[index]._replace(signs=signs.GE)
    return variables, rows


def refutes_better(
    variables: list[Variable],
    rows: dict[int, Row],
    node: SearchNode,
    better: Sequence[Row],
    scale: Rational,
    budget: Budget,
) -> bool:
    """Say whether the nearest simple fractions to the multipliers prove that nothing here meets the `better` row."""
    if node.multipliers is None or not better:
        return False
    weights = {
        place: simple_fraction(weight)
        for _, place, weight in node.multipliers.tolist()
        if place in rows and math.isfinite(weight)
    }
    # The kernel takes a row with one variable for a bound, which has no multiplier.
    variables = list(variables)
    for row in (row.upward() for row in rows.values() if len(row.terms) == 1):
        (column, rate), end = row.terms[0], row.bound / row.terms[0][1]
        for is_upper in (True, False) if row.signs == signs.EQ else (rate > 0,):
            side, tighter = ("upper", min) if is_upper else ("lower", max)
            old = getattr(variables[column], side)
            variables[column] = variables[column]._replace(**{side: end if old is None else tighter(old, end)})
    atoms = [*(rows[place] for place in weights), *better]
    system = System(variables, atoms, [(atom,) for atom in range(len(atoms))])
    multipliers: dict[Key, Rational] = dict(enumerate([*weights.values(), scale]))
    return Outcome(proof=[Farkas(multipliers)]).checked(system, budget).proof is not None

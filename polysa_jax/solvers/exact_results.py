"""This module turns verdicts into exact results, which are checked against the problems as written."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polysa_jax.exact.evidence import exact_point
from polysa_jax.methods import SIMPLEX, Method
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import ZERO
from polysa_jax.model.packing import Layout, Packed, layout_of
from polysa_jax.model.problem import Problem
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.proof.solutions import Evaluation, confirmed, radius_of
from polysa_jax.solvers import engine
from polysa_jax.solvers.results import CutStatistics, Result, Solution
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.verdicts import Verdicts

if TYPE_CHECKING:
    from jaxtyping import Float, Int


def cut_statistics(
    problem: Problem, cuts: Int[np.ndarray, "cuts 4"], origins: Sequence[int]
) -> tuple[CutStatistics, ...]:
    """Name the constraint behind each cut. `origins` has the constraint of each row that a search saw."""
    return tuple(
        CutStatistics(problem.constraints[origins[row]], *counts)
        for row, *counts in cuts.tolist()
        if 0 <= row < len(origins) and 0 <= origins[row] < len(problem.constraints)
    )


def result_of(
    problem: Problem, outcome: Outcome, verdicts: Verdicts, index: int, layout: Layout, method: Method
) -> Result:
    statistics = cut_statistics(problem, verdicts.cuts[index], [problem.system.origins[at] for at in layout.rows])
    outcome, by_simplex = confirmed(problem, outcome), verdicts.by_simplex[index]
    is_from_run = outcome.status == Status.SAT and not by_simplex and verdicts.restart[index] >= 0
    name, restart = SIMPLEX if by_simplex else method.name, int(verdicts.restart[index]) if is_from_run else None
    return Result(problem, outcome, name, restart, int(verdicts.selections[index]), statistics)


class BatchEvidence(NamedTuple):
    """A batch's exact results are worked out from this. Problem i has entry `place[i]` of `verdicts[owner[i]]`."""

    problems: Batch | list[Problem]
    settings: Settings
    verdicts: list[Verdicts]
    owner: Int[np.ndarray, " B"]
    place: Int[np.ndarray, " B"]

    def result(self, index: int) -> Result:
        problems, verdicts, at = self.problems, self.verdicts[self.owner[index]], int(self.place[index])
        system, outcome = (problem := problems[index]).system, verdicts.outcomes[at]
        layout = layout_of(system) if isinstance(problems, list) else Layout(range(problems.A.shape[1]), (), ())
        if outcome is None:
            listed = isinstance(problems, list)
            alone = Packed.of_systems([system]) if listed else Packed.of_batch(problems[index : index + 1].on_host())  # type: ignore[union-attr]
            is_point = verdicts.status[at] == Status.SAT and not verdicts.has_basis[at]
            if alone.batch.branches and not (is_point and alone.batch.alternative is None):
                outcome = engine.tree_outcome(alone, self.settings, verdicts.status[at])
            else:
                outcome = verdicts.outcome(at, system, layout, Budget())
        # Checked once more, now exactly: the caller may have changed the arrays since.
        return result_of(problem, outcome.checked(system, Budget()), verdicts, at, layout, self.settings.method)

    def confirmed_floats(self, index: int) -> tuple[Float[np.ndarray, " n"] | None, str | None]:
        """Return a listed problem's solution, if it holds for the formulas as written; or else the reason why not."""
        problem, verdicts, at = self.problems[index], self.verdicts[self.owner[index]], self.place[index]
        if verdicts.outcomes[at] is None:
            point = problem.system.booleans_rounded(exact_point(problem.system, verdicts.x[at]))
            # A basis stands for an exact point that is only near `x`. With terms, a near point may take another case.
            radius = radius_of(point) if verdicts.has_basis[at] and not problem.has_terms else ZERO
            if Evaluation(problem, point).fault(radius=radius) is None:
                return Solution(problem, point).floats(), None
        outcome = confirmed(problem, verdicts.outcomes[at]) if verdicts.outcomes[at] else self.result(index).outcome
        return None if outcome.point is None else Solution(problem, outcome.point).floats(), outcome.reason

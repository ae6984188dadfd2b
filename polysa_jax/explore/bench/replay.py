"""This module makes the table that goes through a problem constraint by constraint."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from polysa_jax.explore import markup
from polysa_jax.explore.bench import views
from polysa_jax.model.errors import InputError
from polysa_jax.model.numbers import exact
from polysa_jax.model.problem import Problem
from polysa_jax.proof.solutions import Evaluation
from polysa_jax.queries.trace import CutStep, alternatives_at, cuts_toward, solvable_start
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.settings import Settings

_INLINE_COORDINATES = 6
"""A point with more coordinates than this is folded, and unfolds on a click."""
_MAX_CHECKED_COEFFICIENTS = 1_000_000
"""Each row's own point is checked against all the rows before it.

Past this many coefficients, the rows share a known solution.
"""
_NOISE = 1e-6
"""A coordinate within this share of the box's size from 0 is shown as 0, since the cuts are moved a little."""
_HEADER = ("constraint", "points", "made", "time", "partial solution")


def _coordinates(point: Solution) -> str:
    values = [f"{value:.6g}".replace("-", "−") for value in point.floats().tolist()]
    if len(values) <= _INLINE_COORDINATES:
        return f"({', '.join(values)})"
    named = ", ".join(f"{markup.name(name)}&nbsp;=&nbsp;{value}" for name, value in zip(point, values, strict=True))
    return f"<details><summary>({', '.join(values[:3])}, … {len(values) - 3:,} more)</summary>{named}</details>"


class CutReplay:
    """A `CutReplay` repeats the cuts one constraint at a time.

    The cuts are in floats, and POLYSA's points can die out. So exact solves decide which rows have a solution.
    """

    def __init__(self, problem: Problem, solution: Solution | None, settings: Settings) -> None:
        self.problem, self.solution, self.settings = problem, solution, settings
        self.solved = len(problem.constraints)
        """This many of the first constraints hold at `solution`."""
        self.steps: list[tuple[int, CutStep]] = []

    def _cut(self) -> str | None:
        """Fill `steps`, and return why they end early if they do."""
        if self.solution is None:
            return "a variable's domain is empty"
        try:
            self.problem.refuse_integers("cutting")
            cuts_toward(self.problem, self.solution, self.settings)  # this first run compiles, and is not timed
            self.steps = cuts_toward(self.problem, self.solution, self.settings)
        except InputError as error:
            return str(error)
        index, last = self.steps[-1]
        if not len(last.points) and index < self.solved:
            return "no point is left although there are solutions, since the points are only an estimate"
        return last.reason

    def _mean(self, points: np.ndarray, count: int) -> Solution | None:
        """Return the mean of the points in four digits if it satisfies the first `count` constraints, and else None."""
        variables = self.problem.variables
        if not len(points) or count * count * len(variables) > 2 * _MAX_CHECKED_COEFFICIENTS:
            return None
        mean, size = points.mean(0)[: len(variables)], np.ptp(self.steps[0][1].points)
        point = [exact(f"{value:.4g}") for value in np.where(abs(mean) < _NOISE * size, 0, mean)]
        found = Solution(self.problem, point)
        return None if Evaluation(self.problem, found.point).fault(self.problem.constraints[:count]) else found

    def _rows(self) -> Iterator[list[str]]:
        cuts = defaultdict(list)
        for index, step in self.steps[1:]:
            cuts[index].append(step)
        points, before = self.steps[0][1].points if self.steps else np.empty((0, 0)), None
        alternatives = alternatives_at(self.problem.direct(), self.solution)
        for index, (constraint, taken) in enumerate(zip(self.problem.constraints, alternatives, strict=True)):
            self.settings.budget.tick()
            label, figures = markup.constraint(constraint), ["", "", ""]
            if own := cuts[index]:
                points, made = own[-1].points, sum(step.made for step in own)
                change = f"{made:,}" if any(step.removed for step in own) else "redundant"
                figures = [f"{len(points):,}", change, views.duration(sum(step.seconds for step in own))]
            if index >= self.solved:
                yield [label, *figures, "none"]
                continue
            if taken is not None:
                label += f'<div class="polysa-taken">took {markup.typeset(taken.text)}</div>'
            point = self._mean(points, index + 1) or self.solution
            assert point is not None
            is_repeat, before = point is before and len(point) > _INLINE_COORDINATES, point
            yield [label, *figures, "as above" if is_repeat else _coordinates(point)]

    def run(self) -> str:
        """Replay the cuts and return the table, or raise LimitReached."""
        if not self.problem.constraints:
            return ""
        if self.solution is None:
            self.solved, self.solution = solvable_start(self.problem, self.settings)
        reason = self._cut()
        about = "A partial solution satisfies its constraint and all those above."
        if self.steps:
            about += (
                " The cuts are replayed one at a time, so their times differ from the total. Disequations cut nothing."
            )
        notes = views.note(about)
        if reason:
            notes += views.note(f"{'The cuts end early' if self.steps else 'There are no cuts to show'}: {reason}")
        table = views.table(_HEADER, self._rows(), len(self.problem.constraints))
        return views.heading("Constraint by constraint") + notes + table

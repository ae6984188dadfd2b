"""Leads branch and bound for one problem, on many lanes of the device.

The host keeps the open cases in a queue, ordered by their bounds. In each round it gives the best cases to idle lanes,
lets every lane search depth first for a fixed number of steps, and checks the leaves that come back. A leaf that floats
cannot show to be worse than the best solution goes to `cases`, which finishes it in rationals.
"""

from __future__ import annotations

import bisect
import heapq
import itertools
import math
import operator
import sys
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.kernels import bounding
from polysa_jax.kernels.region import Region
from polysa_jax.kernels.walk import step_limit
from polysa_jax.model.numbers import rounded_decimal, to_float
from polysa_jax.proof.bounding.leaves import followed, leaf_bounds, open_cases
from polysa_jax.solvers.cases import Finisher, Leaf
from polysa_jax.solvers.settings import Settings
from polysa_jax.xla import devices, parallel_tree
from polysa_jax.xla.choices import SLOTS
from polysa_jax.xla.launch import Launcher
from polysa_jax.xla.parallel_tree import STEPS_PER_ROUND, Report

_CACHED_CELLS = 1 << 18
"""Of the lanes' vertices together, so that a round stays in a CPU's cache."""
_MAX_CPU_LANES, _MAX_ACCELERATOR_LANES = 16, 256
"""More lanes search more cases that a better solution would have dismissed, and the host checks all their leaves."""
_STEPS_PER_VARIABLE = 8
"""A lane keeps a case for so many steps. A fresh case costs up to one a variable, but the least bound rises sooner."""
_MAX_WAITING_CELLS = 1 << 27
"""With more than this in the paths of the waiting cases, a lane keeps its case to the end."""
_TIE = 1e-8
"""A bound that is this near the best value, as a share of `|c|·|x|`, is taken for a tie."""
_BOUND_DIGITS = 10
"""The bound that users see is rounded down to so many."""
_WORK_PER_STEP, _CELLS_PER_WORK = 10, 600
"""What a lane's step costs, in the units of the exact searches."""
_LEAST_SIZE = 1e-3
"""Of the objective's range over the box: what `|c|·|x|` counts as where it is nearly 0."""

_bound_of = operator.attrgetter("bound")


class _Case(NamedTuple):
    """Cases are ordered by their proved bounds, and then the newest first."""

    bound: float
    age: int
    path: Int[np.ndarray, " alternatives"]


class _Search:
    """Every case is waiting, on a busy lane, among the ties, or finished."""

    def __init__(self, finisher: Finisher, settings: Settings) -> None:
        self.finisher, self.incumbent, self.run = finisher, finisher.incumbent, Launcher(settings)
        self.choices = choices = finisher.problem.choices
        assert choices.groups is not None
        self.m, self.n = choices.A.shape[1:]
        most = _MAX_ACCELERATOR_LANES if self.run.sizing.is_accelerator else _MAX_CPU_LANES
        lanes = min(most, self.run.sizing.lanes(self.n * self.n, _CACHED_CELLS)) * self.run.devices
        self.paths = np.zeros((lanes, len(choices.groups.members)), np.int16)
        self.busy, self.fresh = np.zeros((2, lanes), bool)
        self.floors, self.rounds, self.bounds = np.zeros(lanes, int), np.zeros(lanes, int), np.zeros(lanes)
        self.ages = itertools.count(0, -1)
        self.waiting = [_Case(-math.inf, next(self.ages), self.paths[0].copy())]
        self.ties: list[Leaf] = []
        """They wait until the end, since a better solution may dismiss them."""
        self.root: Any = None
        self.trees: Any = None

    def launch(self, region: Region, cutoff: float) -> Report:
        lanes = self.paths, self.fresh, self.busy
        shared = region, *self.rest_of_model, self.root, np.float64(cutoff)
        with devices.placed(self.run.kind):
            self.trees, report = self.run(
                parallel_tree.explore, *lanes, spent=(self.trees,), shared=shared, t=self.choices.t
            )
            return jax.tree.map(self.run.download, report)

    def first_vertex(self) -> Any:
        """That of the first lane's first slot."""
        return self.run.upload(jax.tree.map(lambda part: np.array(np.asarray(part)[0, 0]), self.trees.stack), True)

    def solve_root(self) -> None:
        """Every case starts from the optimum of the rows that leave no choice."""
        choices, first = self.choices, np.arange(len(self.paths)) == 0
        region, always = Region(*(part[0] for part in choices[:5])), choices.in_force(self.paths[None, :1])[0][0, 0]
        grouping = bounding.Grouping._make(choices.groups or ())
        with devices.placed(self.run.kind):
            self.region, *self.rest_of_model = self.run.upload((region, choices.c[0], grouping), True)
            self.trees = self.run(
                parallel_tree.blank, self.paths, shared=(self.region, *self.rest_of_model), slots=SLOTS
            )
            limits: Any = np.where(always | np.isinf(region.b), region.b, np.inf)
            relaxed = self.run.upload(region._replace(b=limits), True)
            self.root, self.fresh, self.busy = self.first_vertex(), first, first
            for _ in range(0, step_limit(self.m, self.n), STEPS_PER_ROUND):
                self.run.budget.tick()
                if self.launch(relaxed, math.inf).steps.reached.any():
                    break
                self.fresh = np.zeros_like(first)
            self.root, (self.busy, self.fresh) = self.first_vertex(), np.zeros((2, len(first)), bool)

    def margins(self) -> tuple[float, float, float]:
        """The cutoff for the search; the least bound of a tie; and the greatest bound that may hide a solution."""
        best, point = self.incumbent.best, self.incumbent.best.target or self.incumbent.best.point
        if point is None or best.value is None:
            return math.inf, math.inf, sys.float_info.max
        value = to_float(self.incumbent.better()[0].bound)
        size = to_float(sum(abs(cost * point[at]) for at, cost in self.incumbent.terms))
        size += _LEAST_SIZE * float(np.vecdot(abs(self.choices.c), self.choices.upper - self.choices.lower)[0])
        return value - _TIE / 10 * size, value - _TIE * size, math.nextafter(value, math.inf)

    def wait(self, bound: float, path: Int[np.ndarray, " alternatives"]) -> None:
        if bound <= self.margins()[2]:
            heapq.heappush(self.waiting, _Case(bound, next(self.ages), path.copy()))

    def hand_out(self) -> None:
        self.fresh[:], highest = False, self.margins()[2]
        for lane in np.flatnonzero(~self.busy):
            if self.waiting and self.waiting[0].bound <= highest:
                self.bounds[lane], _, self.paths[lane] = heapq.heappop(self.waiting)
                self.floors[lane], self.rounds[lane] = abs(self.paths[lane]).max(), 0
                self.busy[lane] = self.fresh[lane] = True

    def checked(self, paths: np.ndarray, y: np.ndarray, refuted: Bool[np.ndarray, " L"]) -> Float[np.ndarray, " L"]:
        return leaf_bounds(self.choices, paths[None], y[None], refuted[None])[0]

    def finish(self, leaf: Leaf, is_tie: bool) -> bool:
        """Whether the search can go on."""
        for case in (left := self.finisher.finish(leaf, is_tie)) or ():
            self.wait(case.bound, case.path)
        return left is not None

    def settle_leaves(self, report: Report) -> bool:
        """Whether each leaf of the round is dismissed, finished, or kept for later."""
        steps, (_, least_tie, highest) = report.steps, self.margins()
        at = np.nonzero(steps.reached)
        paths, y, solved, refuted = steps.paths[at], steps.y[at], steps.solved[at], steps.refuted[at]
        bounds = np.maximum(self.checked(paths, y, refuted), self.bounds[at[0]])
        misled = False
        for index in sorted(np.flatnonzero(bounds <= highest), key=lambda one: (not solved[one], bounds[one])):
            tight = bounding.tight_sides(report.codes[at[0][index], at[1][index], :-1])
            leaf = Leaf(float(bounds[index]), paths[index].copy(), None if refuted[index] else y[index].copy(), tight)
            if self.incumbent.proved or leaf.bound > highest:
                continue
            if leaf.bound >= least_tie:
                bisect.insort(self.ties, leaf, key=_bound_of)
            elif misled and not solved[index]:  # it was cut off by a point that proved to be no solution
                self.wait(leaf.bound, leaf.path)
            elif not self.finish(leaf, is_tie=False):
                return False
            elif not self.incumbent.proved:
                _, least_tie, highest = self.margins()
                misled = misled or bool(solved[index] and leaf.bound < least_tie)
        return True

    def take_back(self, report: Report, lane: int) -> None:
        """Put the open cases of a lane's search among the waiting ones."""
        paths = np.array(list(open_cases(self.paths[lane], self.floors[lane])))
        slots = np.append(np.minimum(np.arange(len(paths) - 1), SLOTS - 1), report.slot[lane])
        bounds = self.checked(paths, report.steps.stack[lane, slots], np.zeros(len(paths), bool))
        for bound, path in zip(np.maximum(bounds, self.bounds[lane]).tolist(), paths, strict=True):
            self.wait(bound, path)
        self.busy[lane] = False

    def round(self) -> bool:
        """Whether the search can go on."""
        report = self.launch(self.region, self.margins()[0])
        steps, busy = report.steps, self.busy.copy()
        steady, covered = followed(self.paths, steps.paths, steps.reached, steps.end, self.floors)
        if not steady[busy].all() or not self.settle_leaves(report) or self.incumbent.proved:
            return False
        self.paths[:], self.rounds = steps.end, self.rounds + 1
        self.busy &= ~covered
        spent, has_choices = self.rounds * STEPS_PER_ROUND, self.paths.max(1) > self.floors
        has_room = len(self.waiting) * self.paths.shape[1] < _MAX_WAITING_CELLS
        for lane in np.flatnonzero(self.busy & has_choices & has_room).tolist():
            if spent[lane] > _STEPS_PER_VARIABLE * self.n or len(self.waiting) < len(busy) - self.busy.sum():
                self.take_back(report, lane)
        stalled = self.busy & (abs(self.paths).max(1) == self.floors) & (spent > step_limit(self.m, self.n))
        return not stalled.any()

    def least_bound(self) -> float:
        """Over all the cases that are not finished."""
        open_ones = [*self.bounds[self.busy].tolist(), *(case.bound for case in self.waiting[:1])]
        return min([*open_ones, *(leaf.bound for leaf in self.ties[:1])], default=-math.inf)


def search(finisher: Finisher, settings: Settings) -> None:
    """The route of branch and bound on the device. The finisher's problem must be boxed."""
    state, incumbent = _Search(finisher, settings), finisher.incumbent
    state.solve_root()
    work = len(state.busy) * STEPS_PER_ROUND * (_WORK_PER_STEP + state.n * (state.n + state.m) // _CELLS_PER_WORK)
    while not incumbent.proved:
        state.hand_out()
        if state.busy.any():
            if not state.round():
                return
            settings.budget.tick(work)
        elif not state.ties:
            incumbent.proved = True
        elif not state.finish(state.ties.pop(0), is_tie=True):
            return
        del state.ties[bisect.bisect_right(state.ties, state.margins()[2], key=_bound_of) :]
        if math.isfinite(bound := state.least_bound()):
            incumbent.raise_bound(rounded_decimal(bound, _BOUND_DIGITS, upward=False))

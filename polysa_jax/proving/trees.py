"""This module refutes a case by branch and bound, from the kernel's certificates or else in rationals.

The kernel does a fixed amount of work at a time, so only one certificate for each depth is ever in memory.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from polysa_jax.exact.optimum import WarmStart
from polysa_jax.exact.tree_proofs import TreeReplay
from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE, Rational
from polysa_jax.model.system import System
from polysa_jax.native import tree
from polysa_jax.native.tree import OptimumGoal, ReportedSteps, Subtrees, TreeAnswers
from polysa_jax.proof.certificates import STEP, StepKind
from polysa_jax.proof.steps import Farkas
from polysa_jax.proving.trimming import Trimmer
from polysa_jax.solvers.alternatives import LARGEST_WHOLE, Alternatives
from polysa_jax.solvers.best_first import Levels
from polysa_jax.solvers.cases import exact_minimum, fractional_place, violated_clause
from polysa_jax.solvers.nodes import ROOT, SearchNode, relaxation_at

_WORK_AT_A_TIME = 32
"""One call of the kernel does this much work for each row and column."""
_MOST_NODES_WITHOUT_BOUNDS = 1000
"""Splitting unbounded integers one by one may have no end, so after so many cases the exact search takes over."""


class TreeProof:
    """A `TreeProof` refutes a case by branch and bound.

    The replay's tables must be those of the problem. Without `levels`, every node is solved in rationals.
    """

    def __init__(self, problem: Alternatives, replay: TreeReplay, warm_start: WarmStart, levels: Levels | None) -> None:
        self.problem, self.replay, self.warm_start, self.levels = problem, replay, warm_start, levels
        self.derivation, self.checker = replay.derivation, replay.checker
        self.pseudo_costs = np.zeros((1, len(problem.rows) + 2 * len(problem.columns), 2))

    @functools.cached_property
    def trimmer(self) -> Trimmer:
        return Trimmer(self.problem)

    def node(self) -> SearchNode:
        """Return the present case, as the kernel describes one."""
        fails, holds, bounds = [], [], []
        for first, (key, relation, *_) in self.replay.alternatives.items():
            if not (allowed := self.checker.signs_of(key)) & relation:
                fails.append((StepKind.FAILS, first, 0))
            elif not allowed & ~relation:
                holds.append((StepKind.HOLDS, first, 0))
        for place, column in enumerate(self.problem.columns):
            for kind, ends in zip((StepKind.LOWER, StepKind.UPPER), self.checker.bounds, strict=True):
                if column in ends and column in self.problem.whole and abs(ends[column]) < LARGEST_WHOLE:
                    bounds.append((kind, place, int(ends[column])))
        return ROOT._replace(steps=np.array([*fails, *holds, *bounds], STEP))

    def search(self, work: int, report: ReportedSteps) -> TreeAnswers:
        """Run the kernel below the present case, with this much work for each row and column."""
        assert self.levels is not None
        subtrees = Subtrees([self.node().steps], self.pseudo_costs, *self.levels, 0)
        clauses, budget, most = self.problem.repeated(1), self.derivation.budget, work * self.problem.size
        found = tree.search(clauses, budget, 1, most, goal=OptimumGoal.CANDIDATES, report=report, subtrees=subtrees)
        budget.tick()
        return found

    def is_small(self, work: int) -> bool:
        """Say whether the kernel ends within this work for each row and column."""
        return bool(self.search(work, ReportedSteps.NOTHING).is_finished[0])

    def by_kernel(self) -> Iterator[bool]:
        """Replay the kernel's search, and yield in each case that is left whether the kernel should take it."""
        if (certificate := self.search(_WORK_AT_A_TIME, ReportedSteps.CERTIFICATE).steps[0]) is None:
            return iter([False])
        return (kind == StepKind.OPEN for kind in self.replay.follow(self.trimmer.trimmed(certificate)))

    def by_program(self) -> Iterator[bool]:
        """Solve the present node in rationals, and yield for the cases that are left as `by_kernel` does."""
        problem, derivation = self.problem, self.derivation
        variables, rows = relaxation_at(problem, node := self.node())
        program = System.of_rows(variables, rows.values()).closure()
        found = exact_minimum(program, problem.terms, self.warm_start, derivation.budget, derivation.seed)
        if found.proof is not None and isinstance(step := found.proof[0], Farkas):
            # The program has each reversed row negated, and the objective last.
            ways: list[tuple[int, Rational]] = [(at, -1 if row.signs == signs.GE else 1) for at, row in rows.items()]
            ways.append((-1, ONE / problem.scale))
            weights = ((ways[atom][0], ways[atom][1] * weight) for atom, weight in step.multipliers.items())  # type: ignore[index]
            if derivation.accepts(Farkas(self.replay.combination(weights))):
                return
        if found.value is not None and found.point is not None:
            if firsts := violated_clause(problem, node, found.point):
                if len(firsts) == 1:
                    yield from (False for _ in self.replay.hold_last(self.replay.alternatives[firsts[0]]))
                else:
                    self.replay.branch(StepKind.BRANCH, firsts[0], 0)
                yield from [True] * min(len(firsts), 2)
                return
            if (place := fractional_place(problem, found.point)) is not None:
                self.replay.branch(StepKind.BRANCH_DOWN, place, int(found.point[problem.columns[place]] // 1))
                yield from (True, True)
                return
        derivation.search_all()

    def refute(self) -> None:
        """End the present case."""
        unfinished, count = [iter([True])], 0
        while unfinished:
            if (is_for_kernel := next(unfinished[-1], None)) is None:
                unfinished.pop()
            elif (count := count + 1) > _MOST_NODES_WITHOUT_BOUNDS and self.problem.has_open_integer:
                self.derivation.search_all()
            else:
                unfinished.append(self.by_kernel() if is_for_kernel and self.levels else self.by_program())

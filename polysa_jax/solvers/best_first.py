"""This module leads branch and bound for one problem, on all cores.

The open nodes wait in a queue, ordered by their bounds. In each round the kernel takes some of the best, searches below
each depth first for a fixed amount of work, and hands back what it leaves open. The rounds do not depend on the number
of threads, so neither does the answer. What floats cannot resolve goes to `cases`, and is solved in rationals.
"""

from __future__ import annotations

import heapq
import itertools
import math
from typing import NamedTuple

import numpy as np

from polysa_jax.exact.optimum import BoundedBy
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import Rational, rounded_decimal, to_float
from polysa_jax.model.system import Point, Row
from polysa_jax.native import tree
from polysa_jax.native.tree import OptimumGoal, ReportedSteps, Subtrees, TreeAnswers
from polysa_jax.proof.basis.evidence import UNBOUNDED
from polysa_jax.proof.basis.verdict import ACCURACY
from polysa_jax.solvers.alternatives import Alternatives
from polysa_jax.solvers.cases import ExactNodeSolver
from polysa_jax.solvers.nodes import ROOT, SearchNode, exactly, open_nodes

_WIDEST_ROUND = 64
"""A round has at most so many nodes. Each has one more than the last, so early ones share a better solution soon."""
_FIRST_WORK, _MOST_WORK, _WORK_GROWTH = 8, 128, 1.3
"""The work below one node, for each row and column, grows with each round from the first figure to the second.

Just starting at a node takes up to one pivot for each row and column.
"""
_MOST_QUEUED_BYTES, _BYTES_PER_NODE = 1 << 28, 400
"""Once the queue takes so many bytes, the newest nodes go first, so that it stops growing."""
_MOST_WORK_WITHOUT_BOUNDS = 1 << 23
"""A search over unbounded integers may have no end, so it stops after this work: some seconds on a small problem."""
_WORK_PER_EXACT_NODE = 5000
_CELLS_PER_EXACT_WORK = 1000
"""A pivot on so many cells, with its share of a node, takes as long as one unit of work in the other searches."""
_BOUND_DIGITS = 10
"""The bound that users see is rounded down to so many digits."""


class Levels(NamedTuple):
    """`Levels` holds the kernel's cutoff and the value from which a node counts as a tie, in the kernel's units."""

    cutoff: float
    tie: float


def levels(problem: Alternatives, better: Row, tied: Point | None) -> Levels:
    """Return the levels for the row that asks for a `better` value, and for ties with the solution `tied`."""
    limit = better.bound * problem.scale
    cutoff = math.nextafter(to_float(limit), math.inf) if limit or better.signs == signs.LE else 0.0
    if tied is None:
        return Levels(cutoff, cutoff)
    size = max(abs(limit), problem.scale * sum(abs(cost * tied[column]) for column, cost in problem.terms))
    return Levels(cutoff, cutoff - ACCURACY[8] * to_float(size))


class BestFirst:
    """This is a best-first branch and bound. Without `threads` for the kernel, it solves every node in rationals."""

    def __init__(self, node_solver: ExactNodeSolver, threads: int | None) -> None:
        self.node_solver, self.threads, self.problem, self.incumbent = (
            node_solver,
            threads,
            node_solver.problem,
            node_solver.incumbent,
        )
        self.goal = OptimumGoal.EXACT_OPTIMUM if node_solver.relaxation.is_whole else OptimumGoal.CANDIDATES
        self.queue: list[tuple[Rational | float, int, SearchNode]] = []
        self.newest: list[SearchNode] = []
        """These nodes came while the queue was full."""
        self.ages, self.bytes, self.rounds, self.work = itertools.count(0, -1), 0, 0, 0
        self.has_given_up = False
        n, m = len(self.problem.columns), len(self.problem.rows)
        self.cells, self.pseudo_costs = n * m, np.zeros((m + 2 * n, 2))
        self.push(ROOT)

    def allows(self, bound: Rational | float) -> bool:
        """Say whether a node with this bound may hold a solution that changes the answer."""
        if isinstance(bound, float):
            return bound < 0 and not self.incumbent.proved
        return self.incumbent.allows(self.incumbent.rounded_up(bound))

    def push(self, node: SearchNode) -> None:
        if self.bytes > _MOST_QUEUED_BYTES:
            self.newest.append(node)
        else:
            heapq.heappush(self.queue, (node.bound, next(self.ages), node))
            self.bytes += node.steps.nbytes + _BYTES_PER_NODE

    def pop(self) -> SearchNode | None:
        while self.newest or self.queue:
            if self.newest:
                node = self.newest.pop()
            else:
                node = heapq.heappop(self.queue)[2]
                self.bytes -= node.steps.nbytes + _BYTES_PER_NODE
            if self.allows(node.bound):
                return node
        return None

    def levels(self) -> Levels:
        if not (better := self.incumbent.better()):
            return Levels(math.inf, math.inf)
        return levels(self.problem, better[0], None if self.incumbent.step else self.incumbent.point)

    def offer_best(self, found: TreeAnswers) -> None:
        if not np.isnan(found.value).all():
            best = int(np.nanargmin(found.value))
            self.node_solver.offer_selection(found.selection[best].tolist(), found.x[best].tolist())
            if found.status[best] == UNBOUNDED and self.incumbent.point is not None:
                self.node_solver.offer_around(self.incumbent.point)

    def search_below(self, nodes: list[SearchNode]) -> None:
        assert self.threads is not None
        costs, step = np.tile(self.pseudo_costs, (len(nodes), 1, 1)), to_float(self.incumbent.step * self.problem.scale)
        subtrees = Subtrees([node.steps for node in nodes], costs, *self.levels(), step)
        work = int(self.problem.size * min(_FIRST_WORK * _WORK_GROWTH ** min(self.rounds, _WIDEST_ROUND), _MOST_WORK))
        clauses, budget = self.problem.repeated(len(nodes)), self.node_solver.budget
        found = tree.search(
            clauses, budget, self.threads, work, goal=self.goal, report=ReportedSteps.OPEN_NODES, subtrees=subtrees
        )
        self.pseudo_costs += (costs - self.pseudo_costs).sum(0)
        self.offer_best(found)
        for node, steps, cutoff in zip(nodes, found.steps, found.cutoff.tolist(), strict=True):
            if steps is None:  # a limit came first, or the kernel does not take these numbers
                self.push(node._replace(multipliers=ROOT.steps))
            elif self.allows(exactly(cutoff, self.problem.scale)):
                # Its solution is none in exact arithmetic, so what it cut off must be searched again.
                self.goal = OptimumGoal.CANDIDATES
                self.push(node)
            else:
                for child in open_nodes(steps, self.problem.scale, node):
                    if self.allows(child.bound):
                        self.push(child)
        self.work += (spent := int(found.work.sum()))
        self.rounds += 1
        self.announce()
        budget.tick(spent * (1 + self.cells // _CELLS_PER_EXACT_WORK))

    def finish(self, node: SearchNode) -> None:
        self.work += _WORK_PER_EXACT_NODE
        self.has_given_up = (left := self.node_solver.finish(node)) is None
        for child in [node] if left is None else left:
            self.push(child)
        self.announce()

    def announce(self) -> None:
        bounds = [node.bound for node in self.newest] + [bound for bound, _, _ in self.queue[:1]]
        route = BoundedBy.RELAXATIONS if self.threads is None else BoundedBy.KERNEL
        if not self.allows(least := min(bounds, default=math.inf)):
            self.incumbent.conclude(route)
        elif math.isfinite(nearest := to_float(least) if least > -math.inf else least):
            self.incumbent.raise_bound(rounded_decimal(math.nextafter(nearest, -math.inf), _BOUND_DIGITS, False), route)
        self.incumbent.announce()

    def is_over(self) -> bool:
        is_endless = self.work > _MOST_WORK_WITHOUT_BOUNDS and self.problem.has_open_integer
        return self.incumbent.proved or self.has_given_up or is_endless

    def advance(self) -> None:
        """Run one round of the kernel, or solve one node in rationals."""
        nodes: list[SearchNode] = []
        while len(nodes) <= min(self.rounds, _WIDEST_ROUND - 1) and (node := self.pop()) is not None:
            if self.threads is not None and node.multipliers is None:
                nodes.append(node)
            elif nodes:
                self.push(node)
                break
            else:
                return self.finish(node)
        return self.search_below(nodes) if nodes else self.announce()

    def within(self, budget: Budget) -> BestFirst:
        """Count the work in this budget from now on, and return the search."""
        self.node_solver = self.node_solver._replace(budget=budget)
        return self

    def run(self, most_work: float = math.inf) -> None:
        """Search until the incumbent is proved, nothing more can be done, or the work in all reaches `most_work`."""
        while not self.is_over() and self.work < most_work:
            self.advance()

"""This module solves a tree's nodes in rationals: the best ones, the ties, and all of them where floats cannot."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from polysa_jax.exact.incumbent import Incumbent
from polysa_jax.exact.optimum import Infimum, Optimizer, OptimumStatus, WarmStart
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import ONE, ZERO
from polysa_jax.model.packing import suits_floats
from polysa_jax.model.system import Point, Row, System, Terms
from polysa_jax.presolve.relaxation import Relaxation
from polysa_jax.proof.certificates import StepKind
from polysa_jax.proof.checker import fault_of
from polysa_jax.solvers.alternatives import LARGEST_WHOLE, Alternatives
from polysa_jax.solvers.nodes import SearchNode, refutes_better, relaxation_at

_SHARES_OF_THE_WAY = ONE / 10**3, ONE / 10**9, ONE / 10**30
"""A solution is sought at these shares of the way from a limit point toward a point inside the rows.

Near enough to the limit, the clauses that it meets with room still hold.
"""
_SMALLEST_WARM_START = 100
"""A system with fewer coefficients gets no warm start, since exact pivots from the start are never slow there."""


def exact_minimum(system: System, terms: Terms, warm_start: WarmStart, budget: Budget, seed: int) -> Infimum:
    """Minimise in rationals. A large linear program starts from the basis that floats find, however sparse it is."""
    is_large = system.is_convex and system.size >= _SMALLEST_WARM_START
    has_warm_start = is_large and (suits_floats(system) or warm_start.suits(system))
    basis = next(warm_start.bases(system, [terms], budget)) if has_warm_start else None
    return Optimizer(system, None, budget, seed).minimize(terms, basis)


def violated_clause(problem: Alternatives, node: SearchNode, point: Point) -> list[int] | None:
    """Find a clause that the point violates, and return the first rows of its alternatives that have not failed."""
    kinds = node.steps["kind"]
    held, failed = (set(node.steps["index"][kinds == kind].tolist()) for kind in (StepKind.HOLDS, StepKind.FAILS))
    for firsts in problem.choices_by_first_rows:
        rows = ([problem.rows[place] for place in problem.places[first]] for first in firsts)
        if held.isdisjoint(firsts) and not any(all(row.sign_at(point) & row.signs for row in own) for own in rows):
            return [first for first in firsts if first not in failed]
    return None


def fractional_place(problem: Alternatives, point: Point) -> int | None:
    """Return the place, among the problem's columns, of an integer that is not whole at the point."""
    for place, column in enumerate(problem.columns):
        if column in problem.whole and point[column].denominator != 1 and abs(point[column]) < LARGEST_WHOLE:
            return place
    return None


class ExactNodeSolver(NamedTuple):
    """This solves nodes in rationals. Each method that takes a node offers the incumbent what it finds there."""

    system: System
    relaxation: Relaxation
    problem: Alternatives
    incumbent: Incumbent
    warm_start: WarmStart
    budget: Budget
    seed: int

    def _minimum(self, system: System) -> Infimum:
        return exact_minimum(system, self.problem.terms, self.warm_start, self.budget, self.seed)

    def _solution(self, point: Point) -> Point | None:
        """Complete a point of the relaxation to a solution of the system, or return None if that fails."""
        point = self.system.booleans_rounded(self.relaxation.completed(point, self.problem.terms))
        return None if fault_of(self.system, point) else point

    def _offer(self, found: Infimum) -> None:
        """Offer the infimum of a node's rows, if solutions of the whole system attain it or come near it."""
        assert found.point is not None
        start, is_ray = found.point, found.status == OptimumStatus.UNBOUNDED
        target = start if is_ray else found.target or start
        for share in (ZERO,) if target is start else _SHARES_OF_THE_WAY:
            if point := self._solution([end + share * (one - end) for one, end in zip(start, target, strict=True)]):
                self.incumbent.offer_point(point)
                if found.target:
                    self.offer_around(point)
                return

    def offer_around(self, point: Point) -> None:
        """Offer the infimum of the convex region around a solution."""
        self.incumbent.offer(Optimizer(self.system, None, self.budget, self.seed).around(point, self.problem.terms))

    def _children(self, node: SearchNode, point: Point) -> Iterator[SearchNode]:
        """Yield the cases of a clause that the point violates, or else of an integer that is not whole there."""
        if firsts := violated_clause(self.problem, node, point):
            for first in firsts:
                yield node.narrowed(StepKind.HOLDS, first)
                node = node.narrowed(StepKind.FAILS, first)
        elif firsts is None and (place := fractional_place(self.problem, point)) is not None:
            below = int(point[self.problem.columns[place]] // 1)
            yield node.narrowed(StepKind.UPPER, place, below)
            yield node.narrowed(StepKind.LOWER, place, below + 1)

    def _left_of(self, node: SearchNode, found: Infimum) -> list[SearchNode] | None:
        """Return the nodes that remain, given the infimum of a node's rows or their closure; None if it cannot tell."""
        if found.status == OptimumStatus.INFEASIBLE:
            return []
        if found.status == OptimumStatus.UNKNOWN or found.point is None:
            return None
        if found.value is None or self.incumbent.allows(found.value):
            self._offer(found)
        if found.value is None:
            return [] if self.incumbent.proved else None
        is_known = found.status == OptimumStatus.UNATTAINED and found.value == self.incumbent.best.value
        if is_known or not self.incumbent.allows(found.value):
            return []
        return list(self._children(SearchNode(found.value, node.steps), found.target or found.point)) or None

    def _by_programs(
        self, node: SearchNode, variables: list[Variable], rows: dict[int, Row]
    ) -> list[SearchNode] | None:
        program = System.of_rows(variables, rows.values())
        left = self._left_of(node, self._minimum(program.closure()))
        if left is None and any(row.signs == signs.LT for row in rows.values()):
            left = self._left_of(node, self._minimum(program))
        return left

    def offer_selection(self, selection: list[int], x: list[float]) -> None:
        """Offer the infimum over these alternatives, with the integers as in `x`."""
        whole = {place: x[place] for place, column in enumerate(self.problem.columns) if column in self.problem.whole}
        variables, rows = relaxation_at(self.problem, node := SearchNode.of_selection(selection, whole))
        self._by_programs(node, variables, {at: row for at, row in rows.items() if at < self.problem.stated_rows})

    def finish(self, node: SearchNode) -> list[SearchNode] | None:
        """Solve a node, and return the nodes that remain of it; None if even the exact search cannot decide it."""
        incumbent, system, (variables, rows) = self.incumbent, self.system, relaxation_at(self.problem, node)
        self.budget.tick(system.size)
        if refutes_better(variables, rows, node, incumbent.better(), self.problem.scale, self.budget):
            return []
        if (left := self._by_programs(node, variables, rows)) is not None:
            return left
        bounds = replace(system, variables=variables).bound_rows()
        within = [row for row in bounds if row.terms[0][0] in self.problem.whole]
        incumbent.offer(found := self._minimum(system.with_rows([*rows.values(), *within, *incumbent.better()])))
        return None if found.status == OptimumStatus.UNKNOWN else []

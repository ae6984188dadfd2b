"""Solves nodes of one problem's tree in rationals: the best ones, the ties, and all of them where floats cannot."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from gmpy2 import mpq
from jaxtyping import Shaped

from polysa_jax.exact.incumbent import Incumbent
from polysa_jax.exact.optimum import Infimum, Optimizer, OptimumStatus, WarmStart
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import ONE, ZERO, Rational, exact
from polysa_jax.model.packing import suits_floats
from polysa_jax.model.system import Point, Row, System
from polysa_jax.proof.bounding.relaxation import Relaxation
from polysa_jax.proof.certificates import STEP, StepKind
from polysa_jax.proof.checker import fault_of
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.steps import Farkas, Key
from polysa_jax.solvers.alternatives import LARGEST_WHOLE, Alternatives

_TRUSTED_DECIMALS = 12
"""The later digits of a multiplier are rounding noise."""
_LARGEST_DENOMINATOR = 10**5
"""Of the fraction that a multiplier is taken for. Its error is about 1e-12, so a larger one would be a guess."""
_SHARES_OF_THE_WAY = ONE / 10**3, ONE / 10**9, ONE / 10**30
"""From a limit toward a point inside the rows. Near enough, the clauses that the limit meets with room still hold."""
_SMALLEST_WARM_START = 100
"""With fewer coefficients, exact pivots from the start are never slow."""


class Node(NamedTuple):
    """A case of the search."""

    bound: Rational | float
    """No solution in it is better. It is `-inf` if nothing is known."""
    steps: Shaped[np.ndarray, " steps"]
    """The alternatives that hold or fail there, and the bounds of its integers."""
    multipliers: Shaped[np.ndarray, " rows"] | None = None
    """For a node that floats could not resolve: those of its last bound, if any."""

    def narrowed(self, kind: StepKind, index: int, value: float = 0) -> Node:
        """With one more step."""
        return Node(self.bound, np.append(self.steps, np.array([(kind, index, value)], STEP)))


ROOT = Node(-math.inf, np.zeros(0, STEP))


@functools.lru_cache(1 << 12)
def _simple_fraction(value: float) -> Rational:
    return exact(Fraction(value).limit_denominator(_LARGEST_DENOMINATOR))


class Finisher(NamedTuple):
    """Each method that takes a node offers the incumbent what it finds there."""

    system: System
    relaxation: Relaxation
    problem: Alternatives
    incumbent: Incumbent
    warm_start: WarmStart
    budget: Budget
    seed: int

    def _relaxation_of(self, node: Node) -> tuple[list[Variable], dict[int, Row]]:
        """Its variables, all real, and the rows in force by their places. A reversed one says `>=`."""
        problem, variables = self.problem, list(self.problem.reals)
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

    def _ties(self, variables: list[Variable], rows: dict[int, Row], node: Node) -> bool:
        """Whether the nearest simple fractions to the multipliers prove that nothing here beats the incumbent."""
        if node.multipliers is None or not self.incumbent.better():
            return False
        weights = {
            place: _simple_fraction(round(weight, _TRUSTED_DECIMALS))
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
        atoms = [*(rows[place] for place in weights), *self.incumbent.better()]
        system = System(variables, atoms, [(atom,) for atom in range(len(atoms))])
        multipliers: dict[Key, Rational] = dict(enumerate([*weights.values(), self.problem.scale]))
        return Outcome(proof=[Farkas(multipliers)]).checked(system, self.budget).proof is not None

    def _minimum(self, system: System) -> Infimum:
        """A linear program starts from the basis that floats find, however sparse it is."""
        is_large = system.is_convex and system.size >= _SMALLEST_WARM_START
        is_advised = is_large and (suits_floats(system) or self.warm_start.suits(system))
        basis = next(self.warm_start.bases(system, [self.problem.terms], self.budget)) if is_advised else None
        return Optimizer(system, None, self.budget, self.seed).minimize(self.problem.terms, basis)

    def _solution(self, point: Point) -> Point | None:
        """The system's solution with these values for its rows, if there is one."""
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

    def _children(self, node: Node, point: Point) -> Iterator[Node]:
        """The cases of a clause that the point violates, or else of an integer that is not whole there."""
        problem, kinds = self.problem, node.steps["kind"]
        held, failed = (set(node.steps["index"][kinds == kind].tolist()) for kind in (StepKind.HOLDS, StepKind.FAILS))
        for firsts in problem.choices_by_first_rows:
            rows = ([problem.rows[place] for place in problem.places[first]] for first in firsts)
            if held.isdisjoint(firsts) and not any(all(row.sign_at(point) & row.signs for row in own) for own in rows):
                for first in (first for first in firsts if first not in failed):
                    yield node.narrowed(StepKind.HOLDS, first)
                    node = node.narrowed(StepKind.FAILS, first)
                return
        for place, column in enumerate(problem.columns):
            if column in problem.whole and point[column].denominator != 1 and abs(point[column]) < LARGEST_WHOLE:
                yield node.narrowed(StepKind.UPPER, place, int(point[column] // 1))
                yield node.narrowed(StepKind.LOWER, place, int(point[column] // 1) + 1)
                return

    def _left_of(self, node: Node, found: Infimum) -> list[Node] | None:
        """The nodes that are left, given the infimum over a node's rows or their closure; None if that cannot tell."""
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
        return list(self._children(Node(found.value, node.steps), found.target or found.point)) or None

    def _by_programs(self, node: Node, variables: list[Variable], rows: dict[int, Row]) -> list[Node] | None:
        program = System.of_rows(variables, rows.values())
        left = self._left_of(node, self._minimum(program.closure()))
        if left is None and any(row.signs == signs.LT for row in rows.values()):
            left = self._left_of(node, self._minimum(program))
        return left

    def offer_selection(self, selection: list[int], x: list[float]) -> None:
        """Offer the infimum over these alternatives, with the integers as in `x`."""
        steps = [(StepKind.HOLDS, first, 0.0) for first in selection if first >= 0]
        for place, column in enumerate(self.problem.columns):
            if column in self.problem.whole:
                steps += [(kind, place, x[place]) for kind in (StepKind.LOWER, StepKind.UPPER)]
        variables, rows = self._relaxation_of(node := Node(-math.inf, np.array(steps, STEP)))
        self._by_programs(node, variables, {at: row for at, row in rows.items() if at < self.problem.stated_rows})

    def finish(self, node: Node) -> list[Node] | None:
        """The nodes that are left of one. None if even the exact search over its whole case cannot decide it."""
        incumbent, system, (variables, rows) = self.incumbent, self.system, self._relaxation_of(node)
        self.budget.tick(system.size)
        if self._ties(variables, rows, node):
            return []
        if (left := self._by_programs(node, variables, rows)) is not None:
            return left
        bounds = replace(system, variables=variables).bound_rows()
        within = [row for row in bounds if row.terms[0][0] in self.problem.whole]
        incumbent.offer(found := self._minimum(system.with_rows([*rows.values(), *within, *incumbent.better()])))
        return None if found.status == OptimumStatus.UNKNOWN else []


def exactly(bound: float, scale: Rational) -> Rational | float:
    """One of the kernel's bounds, in the units of the objective."""
    return mpq(bound) / scale if math.isfinite(bound) else bound

"""Finishes in rationals those leaves of one problem's tree that floats cannot dismiss: the best ones, and the ties."""

from __future__ import annotations

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from polysa_jax.exact.basis import Basis
from polysa_jax.exact.incumbent import Incumbent
from polysa_jax.exact.optimum import Infimum, Optimizer, OptimumStatus
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import ONE, ZERO, Rational, exact, to_float
from polysa_jax.model.system import Row, System
from polysa_jax.proof.bounding.relaxation import Relaxation
from polysa_jax.proof.checker import fault_of
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.steps import Farkas, Key
from polysa_jax.solvers.alternatives import Alternatives

_LARGEST_DENOMINATOR = 10**5
"""Of the fraction that a multiplier is taken for. Its error is about 1e-12, so a larger one would be a guess."""


class Leaf(NamedTuple):
    """A case, with where the search left it."""

    bound: float
    """Proved; `-inf` if the check failed."""
    path: Int[np.ndarray, " alternatives"]
    y: Float[np.ndarray, " m"] | None
    """None if the search took the case for empty."""
    tight: list[tuple[int, bool]]
    """The constraints of its vertex, numbered as in the arrays, and whether each bounds from below."""


@functools.lru_cache(1 << 12)
def _simple_fraction(value: float) -> Rational:
    return exact(Fraction(value).limit_denominator(_LARGEST_DENOMINATOR))


class Finisher(NamedTuple):
    """Each method that takes a leaf offers the incumbent what it finds there."""

    system: System
    relaxation: Relaxation
    problem: Alternatives
    incumbent: Incumbent
    budget: Budget
    seed: int

    def _ties(self, rows: dict[int, Row], y: Float[np.ndarray, " m"]) -> bool:
        """Whether the nearest simple fractions to the multipliers prove that nothing here beats the incumbent."""
        weights = {place: _simple_fraction(round(y[place], 12)) for place in np.flatnonzero(abs(y) > 1e-12).tolist()}
        used = [place for place in weights if place in rows]
        atoms = [*(rows[place] for place in used), *self.incumbent.better()]
        system = System(self.problem.variables, atoms, [(atom,) for atom in range(len(atoms))])
        multipliers: dict[Key, Rational] = dict(enumerate([*map(weights.__getitem__, used), ONE]))
        return Outcome(proof=[Farkas(multipliers)]).checked(system, self.budget).proof is not None

    def _program(self, rows: dict[int, Row], tight: list[tuple[int, bool]]) -> Infimum:
        """The exact minimum over the rows, by pivots from the search's vertex."""
        (variables, columns), n = (self.problem.variables, self.problem.columns), self.problem.choices.c.shape[1]
        program = System.of_rows(variables, rows.values())
        numbers = {n + place: len(variables) + atom for atom, place in enumerate(rows)}
        ends = [(one.upper, one.lower) for one in variables]
        unused = set(range(len(variables))) - set(columns)
        values = {column: next((end for end in ends[column] if end is not None), ZERO) for column in sorted(unused)}
        for number, from_below in tight:
            if number < len(columns):
                values[columns[number]] = ends[columns[number]][from_below]
            elif number in numbers:
                values[numbers[number]] = program.row(numbers[number] - len(variables)).bound
        return Optimizer(program, None, self.budget, self.seed).minimize(self.problem.terms, Basis(values))

    def finish(self, leaf: Leaf, is_tie: bool) -> list[Leaf] | None:
        """The cases that are left of a leaf: none, or two if rounding hid a violated clause. None is for a failure."""
        incumbent, system, rows = self.incumbent, self.system, self.problem.rows_on(leaf.path)
        self.budget.tick(system.size)
        if is_tie and leaf.y is not None and np.isfinite(leaf.y).all() and self._ties(rows, leaf.y):
            return []
        if (found := self._program(rows, leaf.tight)).status == OptimumStatus.INFEASIBLE:
            return []
        if found.status == OptimumStatus.OPTIMAL and found.point is not None:
            point = system.settled(self.relaxation.completed(found.point, incumbent.terms))
            if incumbent.allows(found.value) and fault_of(system, point) is None:
                incumbent.offer_point(point)
            if not incumbent.allows(found.value):
                return []
            if (alternative := self.problem.violated(leaf.path, found.point)) is not None:
                turn = (np.arange(len(leaf.path)) == alternative) * (abs(leaf.path).max() + 1)
                bound = math.nextafter(to_float(found.value), -math.inf)
                return [leaf._replace(bound=bound, path=path) for path in (leaf.path + turn, leaf.path - turn)]
        # A strict row or a disequation excludes the vertex.
        case = system.with_rows([*rows.values(), *incumbent.better()])
        incumbent.offer(found := Optimizer(case, None, self.budget, self.seed).minimize(incumbent.terms))
        return None if found.status == OptimumStatus.UNKNOWN else []

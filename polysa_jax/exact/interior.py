"""This module finds a region's relative interior: its hidden equalities, free directions and random points.

Inequalities can force an equality, as `x <= y` and `y <= x` do. To find those, every bound is made strict, and the
bounds that then conflict are fixed as equalities, until the rest can hold. The directions that remain span the region.
A random point along them almost surely misses every disequation that can be missed at all.
"""

from __future__ import annotations

import random

from polysa_jax.exact.simplex import EmptyRegion, Simplex, power_of_ten_below
from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.system import Row

_STEPS_PER_CHORD = 10**6
"""A random point lies on a grid this fine along its chord: seldom on a disequation, yet with short numbers."""


class Interior:
    """This is a snapshot of a feasible simplex. `values` meets strictly every bound that can be met strictly.

    `values`, `lower` and `upper` cover all the simplex's variables, of which the first `n` are the columns.
    Each of `directions` gives the rate of change of the variables that it moves; they span the affine hull.
    """

    def __init__(self, simplex: Simplex) -> None:
        self.n, self.budget = simplex.n, simplex.budget
        self.lower = [bound and bound[0] for bound in simplex.lower]
        self.upper = [bound and bound[0] for bound in simplex.upper]
        mark = simplex.mark()
        try:
            pinned = self._squeeze(simplex)
            scale = max((abs(main) for main, _ in simplex.value), default=ZERO)
            delta = power_of_ten_below(simplex.largest_delta() or max(ONE, scale / 1000))
            self.values = [main + small * delta for main, small in simplex.value]
            for variable in pinned:
                if free := [other for other in simplex.rows.get(variable, ()) if other not in pinned]:
                    simplex.pivot(variable, min(free, key=lambda other: len(simplex.users[other])))
        finally:
            simplex.undo(mark)
        self.equalities = [Row(simplex.definitions[v], self.values[v], signs.ANY) for v in sorted(pinned)]
        self.directions = [
            {variable: ONE, **{user: simplex.rows[user][variable] for user in simplex.users[variable]}}
            for variable in range(len(self.values))
            if variable not in simplex.rows and variable not in pinned
        ]

    def _squeeze(self, simplex: Simplex) -> set[int]:
        """Make every bound strict, and return the variables that cannot move.

        The region is not empty, so bounds that then conflict hold with equality all over it.
        """
        pinned = set()
        for variable, (lower, upper) in enumerate(zip(self.lower, self.upper, strict=True)):
            if lower is not None and lower == upper:
                pinned.add(variable)
                continue
            if lower is not None:
                simplex.set_bound(variable, False, (lower, ONE), None)
            if upper is not None:
                simplex.set_bound(variable, True, (upper, -ONE), None)
        while conflict := simplex.check():
            if pinned.issuperset(variable for variable, _, _ in conflict):
                raise EmptyRegion
            for variable, weight, _ in conflict:
                if variable not in pinned:
                    pinned.add(variable)
                    end = (self.upper if weight > 0 else self.lower)[variable]
                    simplex.set_bound(variable, weight > 0, (end, ZERO), None)
                    simplex.set_bound(variable, weight < 0, (end, ZERO), None)
        return pinned

    def point(self) -> list[Rational]:
        return self.values[: self.n]

    def wander(self, rng: random.Random, reach: int = 10) -> list[Rational]:
        """Take a random step along each direction, going at most `reach` where nothing bounds it."""
        values = self.values
        for direction in self.directions:
            self.budget.tick()
            ahead: list[Rational] = []
            behind: list[Rational] = []
            for variable, rate in direction.items():
                for end in (self.lower[variable], self.upper[variable]):
                    if end is not None:
                        distance = (end - values[variable]) / rate
                        (ahead if distance > 0 else behind).append(distance)
            high, low = min(ahead, default=ONE * reach), max(behind, default=-ONE * reach)
            unit = power_of_ten_below((high - low) / _STEPS_PER_CHORD)  # keeps the numbers short
            step = unit * rng.randint(int(low / unit) + 1, int(high / unit) - 1)
            for variable, rate in direction.items():
                values[variable] += rate * step
        return self.point()

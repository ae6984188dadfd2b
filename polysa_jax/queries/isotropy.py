"""This module finds coordinates that make a bounded convex region round, since hit-and-run is slow in a thin one.

Newton's method finds the region's analytic centre, and the Hessian there gives the change of coordinates. A region may
be thinner than floats can resolve, so each change is made in rationals, and the rounding is repeated on the result.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polysa_jax.exact.interior import Interior
from polysa_jax.exact.simplex import power_of_ten_below
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import ZERO, Rational, exact, to_float
from polysa_jax.model.system import Point

if TYPE_CHECKING:
    from jaxtyping import Float, Shaped

_CHORD_SWEEPS = 3
"""Centring passes over all axes so many times. That need only bring the point near enough for Newton's method."""
_STEPS_PER_CHORD = 100
"""The middle of a chord is rounded to a grid this fine, which keeps the fractions short."""
_NEWTON_STEPS = 100
"""If so many Newton steps do not reach the centre, the coordinates change exactly and another round begins."""
_CENTRED = 0.1
"""A Newton decrement below this leaves the point deep inside the region."""
_RESOLUTION = 1e-9
"""Floats are trusted to tell lengths apart down to this ratio; past it, the coordinates change exactly."""
_MAX_ROUNDS = 200
"""Each round resolves about nine orders of magnitude, so this many cover more than floats can span."""

_exact = np.vectorize(exact, otypes=[object])
_floats = np.vectorize(to_float, otypes=[float])


class _Rounding(NamedTuple):
    centre: Float[np.ndarray, " d"]
    shape: Float[np.ndarray, "d d"]
    accurate: bool


def _rounding(A: Float[np.ndarray, "m d"], budget: Budget) -> _Rounding:
    """Find the analytic centre of `A t < 1`, and a change of coordinates that makes that region round."""
    centre = np.zeros(A.shape[1])
    for _ in range(_NEWTON_STEPS):
        budget.tick()
        room = 1 - A @ centre
        weighted = A / room[:, None]
        lengths = np.linalg.norm(weighted, axis=0)
        left, sizes, right = np.linalg.svd(weighted / lengths, full_matrices=False)
        floored = np.maximum(sizes, _RESOLUTION * sizes[0])  # keeps the change of coordinates regular
        shape, step = right.T / floored / lengths[:, None], -left.sum(0) * sizes / floored
        if (_RESOLUTION * (np.abs(A) @ np.abs(centre)) > room).any():
            break
        if (decrement := np.linalg.norm(step)) < _CENTRED:
            return _Rounding(centre, shape, bool((sizes == floored).all()))
        centre = centre + shape @ step / (1 + decrement)
    return _Rounding(centre, shape, False)


class IsotropicFrame:
    """This frame states a region as `A u < b` in floats, about `u = 0`. The point that `u` stands for is exact.

    Underneath, it is `rates t < rooms` in rationals, with the point `origin + t moves`.
    """

    def __init__(self, interior: Interior, directions: list[dict[int, Rational]], budget: Budget) -> None:
        sides: list[tuple[int, int, Rational]] = [
            (variable, side, side * (end - interior.values[variable]))
            for variable, ends in enumerate(zip(interior.lower, interior.upper, strict=True))
            for side, end in zip((-1, 1), ends, strict=True)
            if end is not None and end != interior.values[variable]
        ]
        self.origin: np.ndarray = np.array(interior.point(), object)
        self.rooms = np.array([room for *_, room in sides], object)
        self.rates = np.full((len(sides), len(directions)), ZERO, object)
        for row, (at, side, _) in zip(self.rates, sides, strict=True):
            budget.tick()
            row[:] = [side * one[at] if at in one else ZERO for one in directions]
        self.moves = np.array([[one.get(column, ZERO) for column in range(interior.n)] for one in directions], object)
        for _ in range(_MAX_ROUNDS):
            self._centre_on_chords(budget)
            self._rescale(budget)
            A = _floats(self.rates / self.rooms[:, None])
            self.centre, self.shape, accurate = _rounding(A, budget)
            if accurate:
                break
            self._change_coordinates(_exact(self.centre), _exact(self.shape), budget)
        else:  # the last rounding is already part of the exact coordinates
            self.centre, self.shape = 0 * self.centre, np.eye(len(directions))
            A = _floats(self.rates / self.rooms[:, None])
        self.A, self.b = A @ self.shape, 1 - A @ self.centre
        self._steps = [[(column, rate) for column, rate in enumerate(move) if rate] for move in self.moves]

    def _chord(self, rates: Shaped[np.ndarray, " m"], budget: Budget) -> tuple[Rational, Rational]:
        """Return the steps along one axis to the wall ahead and to the wall behind."""
        budget.tick()
        closing = rates / self.rooms
        return 1 / closing.max(), 1 / closing.min()

    def _centre_on_chords(self, budget: Budget) -> None:
        """Move to the middle of the chord along each axis.

        One exact step crosses any number of orders of magnitude, where Newton's method would take several for each.
        """
        for _ in range(_CHORD_SWEEPS):
            for rates, move in zip(self.rates.T, self.moves, strict=True):
                ahead, behind = self._chord(rates, budget)
                unit = power_of_ten_below((ahead - behind) / _STEPS_PER_CHORD)  # keeps the numbers short
                step = unit * round((ahead + behind) / 2 / unit)
                self.rooms, self.origin = self.rooms - step * rates, self.origin + step * move

    def _rescale(self, budget: Budget) -> None:
        """Put the nearest wall along each axis about one unit away."""
        for rates, move in zip(self.rates.T, self.moves, strict=True):
            ahead, behind = self._chord(rates, budget)
            unit = power_of_ten_below(min(ahead, -behind))
            rates *= unit
            move *= unit

    def _change_coordinates(
        self, centre: Shaped[np.ndarray, " d"], shape: Shaped[np.ndarray, "d d"], budget: Budget
    ) -> None:
        while not ((rooms := self.rooms - self.rates @ centre) > 0).all():
            centre = centre / 2
        self.rooms, self.origin = rooms, self.origin + centre @ self.moves
        rates, moves = [], []
        for axis in shape.T:
            budget.tick()
            rates.append(self.rates @ axis)
            moves.append(axis @ self.moves)
        self.rates, self.moves = np.array(rates).T, np.array(moves)

    def point(self, u: Float[np.ndarray, " d"]) -> Point:
        point = list(self.origin)
        for coordinate, steps in zip(map(exact, (self.centre + self.shape @ u).tolist()), self._steps, strict=True):
            for column, rate in steps:
                point[column] += coordinate * rate
        return point

"""This module finds a polyhedron's nearest point to a given one exactly, by Goldfarb and Idnani's dual method."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import ZERO, Rational

if TYPE_CHECKING:
    from jaxtyping import Shaped

Rationals: TypeAlias = np.ndarray
"""This is an array whose entries are rationals, held as objects."""


class Nearest(NamedTuple):
    """The given point is the nearest one plus `offset`, a non-negative sum of the normals of the `active` rows."""

    offset: Shaped[Rationals, " n"]
    active: list[int]
    """These rows are independent, and hold with equality at the nearest point."""

    @property
    def squared_distance(self) -> Rational:
        return sum(self.offset * self.offset, ZERO)


def gram_solve(rows: Shaped[Rationals, "k n"], right: Shaped[Rationals, "k r"]) -> Shaped[Rationals, "k r"]:
    """Solve `rows @ rows.T @ x = right` for independent rows. That matrix is definite, so no pivot is 0."""
    table = np.hstack([rows @ rows.T, right])
    for place in range(len(rows)):
        pivot = table[place] / table[place, place]
        table -= np.outer(table[:, place], pivot)
        table[place] = pivot
    return table[:, len(rows) :]


def nearest(
    A: Shaped[Rationals, "m n"], b: Shaped[Rationals, " m"], point: Shaped[Rationals, " n"], budget: Budget
) -> Nearest:
    """Find the point of the set `A x <= b` that is nearest to `point`. The set must not be empty."""
    x, weights = point, np.empty(0, object)
    active: list[int] = []
    while len(b) and (excess := A @ x - b)[entering := int(excess.argmax())] > 0:
        weights = np.append(weights, ZERO)
        while True:
            budget.tick()
            rates = gram_solve(A[active], (A[active] @ A[entering])[:, None])[:, 0]
            direction = A[entering] - rates @ A[active]
            steps = [(weights[place] / rate, place) for place, rate in enumerate(rates) if rate > 0]
            if any(direction):
                steps.append(((A[entering] @ x - b[entering]) / (direction @ direction), -1))
            step, leaving = min(steps)
            x, weights = x - step * direction, weights + step * np.append(-rates, 1)
            if leaving < 0:
                break
            del active[leaving]
            weights = np.delete(weights, leaving)
        active.append(entering)
    return Nearest(point - x, active)

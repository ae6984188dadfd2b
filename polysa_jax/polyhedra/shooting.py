"""This module shoots rays in floats: the first row that a line from inside a cone meets is a facet.

It only guides the order of the cuts, so rounding can cost time and never changes a result.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from jaxtyping import Float

_LEAST_SLACK = 1e-100
"""This stands in for a slack that rounding has taken to 0 or below. Its square is still a float."""
_JITTER = 1e-3
"""From a symmetric point, a line could meet a facet together with a row that only touches the cone. So the point moves
by this share of its way to the boundary."""
_MOST_FACTORED_COLUMNS = 500
"""No matrix with more columns is factorised, since that could overrun a time limit."""


def _solved(rows: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve the normal equations of least squares. If they are too large or not finite, return `right` as it is."""
    if rows.shape[1] > _MOST_FACTORED_COLUMNS or not np.isfinite(gram := rows.T @ rows).all():
        return right
    return np.linalg.pinv(gram, hermitian=True) @ right


class Shooter:
    """A `Shooter` tests the rows of the cone `rows · x >= 0`, given a guess at a point `inside` it.

    Lines start from the point whose slacks are most nearly equal, or from part of the way there if that is outside.
    """

    @np.errstate(all="ignore")
    def __init__(self, rows: Float[np.ndarray, "m d"], inside: Float[np.ndarray, " d"]) -> None:
        slacks, even = np.fmax(rows @ inside, _LEAST_SLACK), rows @ _solved(rows, rows.sum(0))
        slacks = even if (even > 0).all() else slacks + even / (2 * np.max(-even / slacks, initial=_LEAST_SLACK))
        rates = rows @ np.random.default_rng(0).uniform(-1, 1, len(inside))
        slacks += _JITTER * rates / np.abs(rates / slacks).max(initial=_LEAST_SLACK)
        self.per_slack = rows / np.fmax(slacks, _LEAST_SLACK)[:, None]
        self.normals = -_solved(self.per_slack, self.per_slack.T).T
        """For each row, this has the direction that leads straight to it once the cone is made round."""

    def speeds(self, direction: Float[np.ndarray, " some"], columns: list[int]) -> Float[np.ndarray, " m"]:
        """Return the share of each row's slack that one step uses up. The direction is 0 outside these columns."""
        whole = np.zeros(self.per_slack.shape[1])
        whole[columns] = direction
        return -(self.per_slack @ whole)

    def is_facet(self, number: int) -> bool:
        """Say whether the line straight to this row meets it first. A small facet may fail this test."""
        return bool((self.per_slack @ self.normals[number]).argmin() == number)

"""This module eases a program: it gives its constraints, and those of its dual, a little room.

One more variable is added to the right-hand side of every row. The dual's room is a small cost on the size of
each variable that can grow without end, for which a free variable is split into its positive and its negative part.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.adapters.programs import INTEGER, OPTIMAL, InequalityForm, ProgramResults, exact_answers
from polysa_jax.model.budget import Budget

if TYPE_CHECKING:
    from jaxtyping import Float


def _side_by_side(size: int, *arrays: np.ndarray) -> np.ndarray:
    return np.hstack([np.broadcast_to(array, (size, array.shape[1])) for array in arrays])


class Easing:
    """An `Easing` is the eased program. Its rows are the original's, and the other sides of the equalities.

    Its columns are the program's, the negative parts of the `free` ones, and the added variable. The bounds of the
    reals are widened by `margin`, and those of the integers by the tolerance.
    """

    def __init__(self, programs: InequalityForm, tolerance: float, margin: float = 0.0) -> None:
        self.programs, self.tolerance, (self.m, self.n) = programs, tolerance, programs.A.shape[-2:]
        self.kinds = np.zeros((1, self.n), int) if programs.integrality is None else programs.integrality
        self.margins = np.where(self.kinds & INTEGER, tolerance, margin)
        self.is_free = np.isinf(programs.lower) & np.isinf(programs.upper) & (self.kinds == 0)
        """An integer is not split, since a search could then raise both its parts for ever."""
        self.free, self.equalities = np.flatnonzero(self.is_free.any(0)), np.flatnonzero(programs.equal)

    def _matrix(self) -> Any:
        from scipy import sparse

        A, added = self.programs.A, -np.ones((self.m + len(self.equalities), 1))
        if self.programs.is_sparse:
            rows = sparse.vstack([A, -A[self.equalities]], format="csr")
            return sparse.hstack([rows, -rows[:, self.free], added], format="csr")
        rows = np.concatenate([A, -A[:, self.equalities]], axis=1)
        return np.concatenate([rows, -rows[..., self.free], np.tile(added, (len(A), 1, 1))], axis=2)

    def _solved(self, costs: np.ndarray, least: np.ndarray, most: np.ndarray, budget: Budget) -> ProgramResults:
        """Solve with the added variable between `least` and `most`, and map the answers back to the program."""
        programs, size, is_split = self.programs, self.programs.size, self.is_free[:, self.free]
        lower = _side_by_side(size, np.where(self.is_free, 0, programs.lower - self.margins), 0.0 * is_split, least)
        upper = _side_by_side(size, programs.upper + self.margins, np.where(is_split, np.inf, 0), most)
        kinds = _side_by_side(size, self.kinds, np.zeros((1, len(self.free) + 1), int))
        b = np.hstack([programs.b, -programs.b[:, self.equalities]])
        equal = np.zeros(b.shape[1], bool)
        answers = exact_answers(
            InequalityForm(costs, self._matrix(), b, equal, lower, upper, kinds if kinds.any() else None, size), budget
        )
        x, y = answers.x[:, : self.n], answers.y[:, : self.m]
        x[:, self.free] -= answers.x[:, self.n : -1]
        y[:, self.equalities] -= answers.y[:, self.m :]
        return answers._replace(x=x, y=y, reduced_costs=answers.reduced_costs[:, : self.n] * ~self.is_free + 0.0)

    def least_violations(self, budget: Budget) -> ProgramResults:
        """Find the least amount by which each program's rows must be eased.

        With integers only a violation within the tolerance is sought, since the least one may be far harder.
        """
        most = np.full((1, 1), np.inf if self.programs.integrality is None else self.tolerance)
        return self._solved(np.append(np.zeros(self.n + len(self.free)), 1)[None], np.zeros((1, 1)), most, budget)

    def optima(
        self, room: Float[np.ndarray, " B"], dual_room: Float[np.ndarray, " B"], budget: Budget
    ) -> ProgramResults:
        """Optimise with this much room in the rows and in the dual, but never with more than the tolerance."""
        programs, (room, rate) = self.programs, (np.fmin(one, self.tolerance)[:, None] for one in (room, dual_room))
        signs = np.isinf(programs.upper) * 1.0 - np.isinf(programs.lower) + self.is_free
        costs = _side_by_side(programs.size, programs.c + rate * signs, rate - programs.c[:, self.free], 0 * room)
        answers = self._solved(costs, room, room, budget)
        value = np.vecdot(programs.c, answers.x)
        return answers._replace(value=value, bound=np.where(answers.status == OPTIMAL, value, np.nan))

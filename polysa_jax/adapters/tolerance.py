"""Answers for rounded data: where rounding decides the exact answer, the program is eased as little as will do.

One more variable is added to the right-hand side of every row and bound. For an infeasible program, its least value
says how nearly feasible that is, and the dual values are a certificate in the sense of Farkas's lemma.

Rounding can also cut off the optimum and leave worse solutions. It does so when it makes a redundant equality
independent, and when three times the float for 1/3 falls short of 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from polysa_jax.adapters.programs import (
    INFEASIBLE,
    INTEGER,
    OPTIMAL,
    SEMI_CONTINUOUS,
    Answers,
    Programs,
    exact_answers,
)
from polysa_jax.model.budget import Budget

TOLERANCE = 1e-7
"""The default of HiGHS, which is the solver behind SciPy."""
_LEAST_EASING = 1e-12
"""It hardly shows in an answer, and leaves floats enough room to prove one."""
_TRIAL_EASING, _CLEAR_GAIN = 1e-10, 1e-6
"""An optimum is replaced if easing by the first improves it by the second, relative to its largest cost and entry."""
_HUGE_DUAL = 1e12
"""Relative to the costs. At such a rate, the last digits of a row decide the first digits of the optimum."""
_SHORT_DECIMALS = 9
"""A number that needs more was probably computed."""


class Eased(NamedTuple):
    answers: Answers
    """For an infeasible linear program, `y` has the rates of its least violation."""
    is_eased: Bool[np.ndarray, " B"]


def message(tolerance: float) -> str:
    return (
        "The data seem rounded, and as they are they exclude this answer. "
        f"It is for the problem with its constraints eased, within a tolerance of {tolerance:g}."
    )


class _Easing:
    """Its rows are the program's, the other sides of the equalities, the upper bounds and the lower bounds."""

    def __init__(self, programs: Programs, tolerance: float) -> None:
        self.programs, self.tolerance, (self.m, self.n) = programs, tolerance, programs.A.shape[-2:]
        self.kinds = np.zeros((1, self.n), int) if programs.integrality is None else programs.integrality
        lower, upper = (
            np.where(self.kinds == 0, ends, side * np.inf) for side, ends in ((-1, programs.lower), (1, programs.upper))
        )
        self.equalities = np.flatnonzero(programs.equal)
        self.uppers, self.lowers = (np.flatnonzero(np.isfinite(ends).any(0)) for ends in (upper, lower))
        sides = programs.b, -programs.b[:, self.equalities], upper[:, self.uppers], -lower[:, self.lowers]
        self.b = np.hstack([np.broadcast_to(side, (programs.size, side.shape[1])) for side in sides])

    def _matrix(self) -> np.ndarray:
        from scipy import sparse

        A, unit = self.programs.A, sparse.eye_array(self.n, format="csr")
        bounds, easing = sparse.vstack([unit[self.uppers], -unit[self.lowers]]), -np.ones((self.b.shape[1], 1))
        if self.programs.is_sparse or len(A) == 1:
            A = A if self.programs.is_sparse else sparse.csr_array(A[0])
            return sparse.hstack([sparse.vstack([A, -A[self.equalities], bounds]), easing], format="csr")
        rows = np.concatenate([A, -A[:, self.equalities], np.tile(bounds.toarray(), (len(A), 1, 1))], axis=1)
        return np.concatenate([rows, np.tile(easing, (len(A), 1, 1))], axis=2)

    def eased(self, costs: Float[np.ndarray, "#B n"], own_cost: float, least: np.ndarray, most: np.ndarray) -> Programs:
        """The added variable has its own cost and range. An integer's bounds are simply widened."""

        def extended(array: np.ndarray, last: np.ndarray | float) -> np.ndarray:
            size = max(len(array), np.size(last))
            return np.column_stack([np.broadcast_to(array, (size, self.n)), np.broadcast_to(last, size)])

        programs, room = self.programs, np.where(self.kinds == INTEGER, self.tolerance, np.inf)
        room = np.where(self.kinds & SEMI_CONTINUOUS, 0, room)
        lower, upper = extended(programs.lower - room, least), extended(programs.upper + room, most)
        kinds = None if programs.integrality is None else extended(self.kinds, 0)
        equal = np.zeros(self.b.shape[1], bool)
        return Programs(extended(costs, own_cost), self._matrix(), self.b, equal, lower, upper, kinds, programs.size)

    def least_violations(self, budget: Budget) -> Answers:
        """With integers only a violation within the tolerance is sought, since the least one may be far harder."""
        most = np.inf if self.programs.integrality is None else self.tolerance
        return self.restored(exact_answers(self.eased(np.zeros((1, self.n)), 1, np.zeros(1), np.full(1, most)), budget))

    def optima(self, amounts: Float[np.ndarray, " B"], budget: Budget) -> Answers:
        programs, amounts = self.programs, np.fmin(amounts, self.tolerance)
        answers = self.restored(exact_answers(self.eased(programs.c, 0, amounts, amounts), budget))
        # Users take roots and logarithms of x, so it goes back within its bounds wherever the rows allow that.
        inside = np.where(self.kinds == 0, np.clip(answers.x, programs.lower, programs.upper), answers.x)
        slacks = programs.slacks(inside)
        is_allowed = (np.where(programs.equal, -np.abs(slacks), slacks) >= -self.tolerance).all(1)
        is_allowed &= (np.abs(inside - answers.x) <= self.tolerance).all(1) & (answers.status == OPTIMAL)
        answers.x[is_allowed], answers.value[is_allowed] = inside[is_allowed], np.vecdot(programs.c, inside)[is_allowed]
        return answers

    def restored(self, answers: Answers) -> Answers:
        """In terms of the program's own rows and variables."""
        sizes = np.cumsum([self.m, len(self.equalities), len(self.uppers)])
        y, opposite, uppers, lowers = np.split(answers.y.copy(), sizes, axis=1)
        reduced_costs = answers.reduced_costs[:, :-1].copy()
        y[:, self.equalities] -= opposite
        reduced_costs[:, self.uppers] += uppers
        reduced_costs[:, self.lowers] -= lowers
        return answers._replace(x=answers.x[:, :-1], y=y, reduced_costs=reduced_costs)


@np.errstate(over="ignore", invalid="ignore")
def _is_doubtful(programs: Programs, answers: Answers) -> Bool[np.ndarray, " B"]:
    """Whether rounding may have cut off a better optimum. Integers give no dual values that would tell."""
    A = programs.A.data[None, None] if programs.is_sparse else programs.A
    if programs.integrality is None:
        # A first test that costs little, and misses nothing while the coefficients are below a million.
        if not np.count_nonzero(
            is_large := np.vecdot(answers.y, answers.y) > _HUGE_DUAL * np.vecdot(programs.c, programs.c)
        ):
            return is_large
        rates = np.abs(answers.y).max(1) * np.abs(A).max((1, 2), initial=0)
        return (answers.status == OPTIMAL) & (rates > _HUGE_DUAL * np.abs(programs.c).max(1))
    is_long = answers.status < 0
    for array in (A.reshape(len(A), A[0].size), programs.b, programs.lower, programs.upper):
        is_long |= (array.round(_SHORT_DECIMALS) != array).any(1)
    return (answers.status == OPTIMAL) & is_long


def _replace(eased: Eased, indices: np.ndarray, answers: Answers, chosen: np.ndarray) -> None:
    for array, new in zip(eased.answers[:-1], answers[:-1], strict=True):
        array[indices[chosen]] = new[chosen]
    eased.is_eased[indices[chosen]] = True


def _improve(eased: Eased, programs: Programs, indices: np.ndarray, tolerance: float, budget: Budget) -> None:
    """The exact optimum stands unless the eased one is proved, and is clearly better."""
    some, exact = programs.take(indices), eased.answers
    trial = _Easing(some, tolerance).optima(np.full(1, _TRIAL_EASING), budget)
    scale = np.abs(some.c).max(1) * np.fmax(np.abs(exact.x[indices]).max(1), 1)
    _replace(
        eased, indices, trial, (trial.status == OPTIMAL) & (trial.value < exact.value[indices] - _CLEAR_GAIN * scale)
    )


def _rescue(eased: Eased, programs: Programs, indices: np.ndarray, tolerance: float, budget: Budget) -> str | None:
    """Ease those infeasible programs that come within the tolerance. Returns why some are left open, if they are."""
    nearest = _Easing(programs.take(indices), tolerance).least_violations(budget)
    eased.answers.y[indices], is_near = nearest.y, nearest.value <= tolerance
    is_open = ~is_near & (nearest.status != OPTIMAL) & (nearest.status != INFEASIBLE)
    eased.answers.status[indices[is_open]] = nearest.status[is_open]
    if not len(near := indices[is_near]):
        return nearest.reason
    found = _Easing(programs.take(near), tolerance).optima(np.fmax(2 * nearest.value[is_near], _LEAST_EASING), budget)
    _replace(eased, near, found, found.status != INFEASIBLE)
    return nearest.reason or found.reason


def solve(programs: Programs, time_limit: float | None, tolerance: float = TOLERANCE) -> Eased:
    """A tolerance of 0 gives the exact answers."""
    eased = Eased(answers := exact_answers(programs, budget := Budget(time_limit)), np.zeros(programs.size, bool))
    if tolerance and np.count_nonzero(is_doubtful := _is_doubtful(programs, answers)):
        _improve(eased, programs, np.flatnonzero(is_doubtful), tolerance, budget)
    if np.count_nonzero(is_empty := answers.status == INFEASIBLE):
        reason = _rescue(eased, programs, np.flatnonzero(is_empty), tolerance, budget)
        return eased._replace(answers=answers._replace(reason=answers.reason or reason))
    return eased

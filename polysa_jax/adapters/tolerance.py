"""This module handles rounded data: where rounding decides the exact answer, it gives that of the eased program.

Rounding can make a program infeasible. It can cut off the optimum and leave worse solutions, as when three times the
float for 1/3 falls short of 1, or when a redundant equality becomes independent. It can do the same to the dual
program, and the optimum then runs off to infinity or nearly so.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polysa_jax.adapters.easing import Easing
from polysa_jax.adapters.programs import (
    INFEASIBLE,
    OPTIMAL,
    TIME_LIMIT,
    UNBOUNDED,
    UNDECIDED,
    InequalityForm,
    ProgramResults,
    exact_answers,
)
from polysa_jax.model.budget import Budget

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

TOLERANCE = 1e-7
"""This is the default tolerance of HiGHS, which is the solver behind SciPy."""
_ROUNDING = 1e-12
"""A row gets this share of its largest term as room, which covers the rounding of computed data and hardly shows."""
_DUAL_ROUNDING = 1e-11
"""The dual gets this share of the largest cost as room.

It is more, since the size of the dual values is not known beforehand.
"""
_HUGE = 1e12
"""If solutions or dual values exceed the data by this factor, their first digits depend on the data's last."""
_CLEAR_CHANGE, _ORDINARY_RATE = 1e-6, 1e3
"""A change of the optimum counts if it passes the first, relatively, and if dual values up to the second times the
costs cannot explain it."""
_SHORT_DECIMALS = 6
"""A number that needs more decimal places than this was probably rounded."""


class Eased(NamedTuple):
    answers: ProgramResults
    """For an infeasible linear program, `y` has the rates of its least violation, which are a Farkas certificate."""
    is_eased: Bool[np.ndarray, " B"]

    def put(self, indices: np.ndarray, answers: ProgramResults, chosen: np.ndarray) -> None:
        for array, new in zip(self.answers[:-1], answers[:-1], strict=True):
            array[indices[chosen]] = new[chosen]
        self.is_eased[indices[chosen]] = True


def message(tolerance: float) -> str:
    return (
        "The data seem rounded, and as they are they exclude this answer. "
        f"It is for the problem with its constraints and costs eased, within a tolerance of {tolerance:g}."
    )


def _entries(programs: InequalityForm) -> Float[np.ndarray, "#B entries"]:
    A = programs.A
    return A.data[None] if programs.is_sparse else A.reshape(len(A), math.prod(A.shape[1:]))


def _largest(array: Float[np.ndarray, "#B some"]) -> Float[np.ndarray, " #B"]:
    return np.max(np.abs(array), axis=1, where=np.isfinite(array), initial=0)


def _has_huge_duals(programs: InequalityForm, answers: ProgramResults) -> Bool[np.ndarray, " B"]:
    return _largest(answers.y) * _largest(_entries(programs)) > _HUGE * _largest(programs.c)


def _has_huge_solution(programs: InequalityForm, answers: ProgramResults) -> Bool[np.ndarray, " B"]:
    given = np.fmax(_largest(programs.b), np.fmax(_largest(programs.lower), _largest(programs.upper)))
    return _largest(answers.x) * _largest(_entries(programs)) > _HUGE * given


def _has_rounded_integers(programs: InequalityForm) -> Bool[np.ndarray, " B"]:
    """Mark the programs that have integers and a long decimal.

    Integers give no dual values that would show an effect of rounding, so any long number is suspect.
    """
    is_long = np.zeros(programs.size, bool)
    if programs.integrality is None:
        return is_long
    for array in (_entries(programs), programs.b, programs.lower, programs.upper):
        is_long |= (array.round(_SHORT_DECIMALS) != array).any(1)
    return is_long & programs.integrality.any(1)


def _is_plain(programs: InequalityForm, answers: ProgramResults) -> bool:
    """Say cheaply whether every answer is an optimum of a linear program, with no huge number.

    This may miss a huge number where coefficients pass a million, or right-hand sides are tiny.
    """
    if programs.integrality is not None or np.count_nonzero(answers.status):
        return False
    c, x, y = programs.c, answers.x, answers.y
    return not np.count_nonzero((np.vecdot(x, x) > _HUGE) | (np.vecdot(y, y) > _HUGE * np.vecdot(c, c)))


def _room(programs: InequalityForm, x: Float[np.ndarray, "B n"]) -> Float[np.ndarray, " B"]:
    largest = np.fmax(_largest(_entries(programs)) * _largest(x), _largest(programs.b))
    return _ROUNDING * np.fmax(largest, 1)


def _reconsider(eased: Eased, programs: InequalityForm, tolerance: float, budget: Budget) -> None:
    """Replace the exact answers that rounding seems to have decided.

    An exact optimum or ray stands unless the eased optimum is proved, clearly differs, and is itself stable.
    """
    status, value, _, x, *_ = eased.answers
    is_far = (status == UNBOUNDED) | ((status == OPTIMAL) & _has_huge_solution(programs, eased.answers))
    is_rounded = _has_rounded_integers(programs)
    is_cut_off = (status == OPTIMAL) & (is_rounded | _has_huge_duals(programs, eased.answers))
    if not len(indices := np.flatnonzero(is_far | is_cut_off)):
        return
    some, is_far, value, x = programs.take(indices), is_far[indices], value[indices], x[indices]
    room = np.where(is_rounded[indices], tolerance, _room(some, np.where(is_far[:, None], 0, x)))
    trial = Easing(some, tolerance).optima(room, is_far * _DUAL_ROUNDING * _largest(some.c), budget)
    real_costs = np.abs(some.c) * (True if some.integrality is None else some.integrality % 2 == 0)
    noise = _CLEAR_CHANGE * np.abs(some.c * trial.x).sum(1) + _ORDINARY_RATE * room * real_costs.sum(1)
    is_other = ~(np.abs(trial.value - value) <= noise)
    eased.put(indices, trial, (trial.status == OPTIMAL) & is_other & ~_has_huge_duals(some, trial))
    status[indices[(trial.status == TIME_LIMIT) & ~is_rounded[indices]]] = TIME_LIMIT


def _rescue(eased: Eased, programs: InequalityForm, tolerance: float, budget: Budget) -> str | None:
    """Ease the infeasible programs that come within the tolerance, and return why some are left open, if they are.

    As a rule the room for rounding is enough. Only the rest are measured, and get the whole tolerance if that helps.
    """
    status = eased.answers.status
    if tolerance and len(indices := np.flatnonzero(status == INFEASIBLE)):
        some = programs.take(indices)
        room = _room(some, eased.answers.x[indices])
        found = Easing(some, tolerance).optima(room, _DUAL_ROUNDING * _largest(some.c), budget)
        is_proved = (found.status == OPTIMAL) | (found.status == UNBOUNDED)
        eased.put(indices, found, is_proved & ~_has_huge_duals(some, found))
    if not len(indices := np.flatnonzero(status == INFEASIBLE)):
        return None
    nearest = Easing(programs.take(indices), tolerance, tolerance).least_violations(budget)
    eased.answers.y[indices], is_near = nearest.y, nearest.value <= tolerance
    status[indices[~is_near & (nearest.status == TIME_LIMIT)]] = TIME_LIMIT
    if not len(near := indices[is_near]):
        return None
    some, room = programs.take(near), np.full(len(near), tolerance)
    found = Easing(some, tolerance, tolerance).optima(room, _DUAL_ROUNDING * _largest(some.c), budget)
    eased.put(near, found, found.status != INFEASIBLE)
    return found.reason


def _withdraw(answers: ProgramResults, programs: InequalityForm) -> str | None:
    """Take back each optimum that is so far out that its floats visibly miss the rows, and return why if any is."""
    slacks = programs.slacks(answers.x)
    misses = _largest(np.where(programs.equal, slacks, np.fmin(slacks, 0)))
    is_lost = _has_huge_solution(programs, answers) & (misses > _CLEAR_CHANGE * np.fmax(_largest(programs.b), 1))
    answers.status[is_lost], answers.value[is_lost], answers.x[is_lost] = UNDECIDED, np.nan, np.nan
    return "some rows are parallel but for rounding, and floats cannot hold the optimum" if is_lost.any() else None


def solve(programs: InequalityForm, time_limit: float | None, tolerance: float = TOLERANCE) -> Eased:
    """Solve the programs, and ease those that rounding decides. A tolerance of 0 gives the exact answers."""
    eased = Eased(answers := exact_answers(programs, budget := Budget(time_limit)), np.zeros(programs.size, bool))
    with np.errstate(over="ignore", invalid="ignore"):
        if _is_plain(programs, answers):
            return eased
        if tolerance:
            _reconsider(eased, programs, tolerance, budget)
        reason = _rescue(eased, programs, tolerance, budget)
        reason = _withdraw(answers, programs) or reason
    return eased._replace(answers=answers._replace(reason=answers.reason or reason or budget.overrun))

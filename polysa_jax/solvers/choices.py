"""Minimises many problems with disjunctions: a tree bounds each one, and its best selection is a linear program."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.exact.optimum import Optimizer
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.packing import Packed
from polysa_jax.proof.basis.evidence import BASIC, INFEASIBLE, PLACE, UNATTAINED, UNKNOWN
from polysa_jax.proof.bounding import boxes, verdict
from polysa_jax.proof.bounding.leaves import Choices
from polysa_jax.proof.certificates import Certificates
from polysa_jax.proof.outcome import Outcome
from polysa_jax.solvers import linear
from polysa_jax.solvers.branch_and_bound import searched_in
from polysa_jax.solvers.narrowing import narrowed_box
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.threads import default_workers, work_through
from polysa_jax.xla.linear import chunk_size

_MOST_STEPS = 1 << 16
"""A problem that needs more is left to the routes for one problem, which use all lanes and learn clauses."""
_STEPS_UNDER_A_LIMIT = 1 << 9, 1 << 13, _MOST_STEPS
"""Under a time limit the batch is swept several times, so that hard problems cannot starve the rest."""


class Optima(NamedTuple):
    """What is proved of each problem. For an unknown one, `value` and `x` are the best found, or NaN."""

    status: Int[np.ndarray, " B"]
    value: Float[np.ndarray, " B"]
    x: Float[np.ndarray, "B n"]
    is_exact: Bool[np.ndarray, "B n"]
    """A solution has just this entry of `x`."""
    bound: Float[np.ndarray, " B"]
    """No solution is better."""
    atoms: Int[np.ndarray, "B k"]
    """The selection that holds `x`."""

    @classmethod
    def blank(cls, count: int, n: int, k: int) -> Optima:
        value, x, atoms = np.full(count, np.nan), np.full((count, n), np.nan), np.zeros((count, k), np.int16)
        return cls(np.full(count, UNKNOWN), value, x, np.zeros((count, n), bool), np.full(count, -np.inf), atoms)

    def start(self, programs: LinearPrograms, index: int, settings: Settings) -> Outcome | None:
        """For an exact search: the best solution of one problem's selection, if it has any."""
        if np.isnan(self.x[index]).any():
            return None
        one = programs.take(np.array([index]))
        system = one.packed.system(0)
        clauses, rows = list(system.clauses), one.packed.layout(0).rows
        for row, atom in zip(rows, self.atoms[index].tolist(), strict=False):
            clauses[row] = clauses[row][atom : atom + 1]
        found = Optimizer(system.restricted(clauses), None, settings.budget, settings.seed).minimize(one.terms(0))
        return None if found.point is None else Outcome(found.point)


def _solve(programs: LinearPrograms, settings: Settings, steps: int, seeks_status: bool) -> tuple[Optima, np.ndarray]:
    """The answers for problems that are not plainly empty, and whether more steps could improve each."""
    batch, (n, k, t, _) = programs.packed.batch, programs.packed.shape
    representable, _, allowance = (np.broadcast_to(trait, len(batch)) for trait in programs.traits)
    assert programs.c is not None
    choices = Choices.of(batch, programs.c)
    narrowed, cutoff = narrowed_box(choices, representable, settings, steps)
    box, whole = boxes.finite_part(narrowed)
    x, tally, finished = searched_in(choices, box, settings, steps)
    bounds = verdict.Bounds.of(tally, cutoff, whole)
    selection, found = verdict.Selection.at(choices, tally.best_path[:, : k * t], x), Certificates.blank(len(x), n, k)
    found.x[:] = found.value[:] = np.nan
    is_closed = verdict.is_closed(batch) | (not seeks_status)
    if len(some := np.flatnonzero(np.isfinite(x).all(1))):
        packed = Packed.of_batch(selection.of(batch)[some])
        chosen = LinearPrograms.of(packed, programs.c[some], representable[some], allowance[some], ~is_closed[some])
        found.put(some, linear.minimize(chosen, settings))
    selected = verdict.Selected(found.status, found.value, found.x, found.codes[:, n:] & PLACE != BASIC)
    status = verdict.judge(choices, bounds, selection, selected, is_closed, allowance)
    value = np.where((status == UNKNOWN) & (found.status == UNATTAINED), np.vecdot(choices.c, found.x), found.value)
    bound = np.where(status == INFEASIBLE, np.inf, np.fmin(bounds.least(choices), value))
    return Optima(status, value, found.x, found.is_exact, bound, selection.atoms), ~finished & (status == UNKNOWN)


def minimize(
    programs: LinearPrograms, settings: Settings, done: Callable[[int], None] | None = None, seeks_status: bool = True
) -> Optima:
    """Like `linear.minimize`. Unless the caller `seeks_status`, an optimal value may be unattained, and the reverse."""
    (n, k, _, _), count = programs.packed.shape, len(programs.packed)
    optima, wanted = Optima.blank(count, n, k), np.ones(count, bool)
    size = chunk_size(programs.packed.shape, True, False, settings)

    def solve(steps: int, indices: np.ndarray) -> None:
        settings.budget.tick()
        part = programs.take(indices)
        empty = verdict.is_plainly_empty(Choices.of(part.packed.batch, part.c))
        optima.status[indices[empty]], optima.bound[indices[empty]], wanted[indices[empty]] = INFEASIBLE, np.inf, False
        if len(rest := np.flatnonzero(~empty)):
            found, wanted[indices[rest]] = _solve(
                part.take(rest) if empty.any() else part, settings, steps, seeks_status
            )
            settings.budget.tick()
            for array, new in zip(optima, found, strict=True):
                array[indices[rest]] = new
        if done is not None and not settings.distrust.is_set():
            done(int(np.count_nonzero(optima.status[indices])))

    with contextlib.suppress(LimitReached):
        for steps in (_MOST_STEPS,) if settings.budget.time_limit is None else _STEPS_UNDER_A_LIMIT:
            left = np.flatnonzero(wanted)
            parts = [left[start : start + size] for start in range(0, len(left), size)]
            work_through(parts, functools.partial(solve, steps), default_workers(), settings.budget)
    return optima

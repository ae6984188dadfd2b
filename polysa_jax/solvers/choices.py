"""Minimises many problems with disjunctions: a tree bounds each one, and its best selection is a linear program."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.packing import Packed
from polysa_jax.proof.basis.evidence import BASIC, INFEASIBLE, PLACE, UNATTAINED, UNKNOWN
from polysa_jax.proof.bounding import boxes, verdict
from polysa_jax.proof.bounding.leaves import Choices
from polysa_jax.proof.certificates import Certificates
from polysa_jax.solvers import linear
from polysa_jax.solvers.branch_and_bound import searched_in
from polysa_jax.solvers.narrowing import narrowed_box
from polysa_jax.solvers.optima import Optima, in_passes
from polysa_jax.solvers.settings import Settings
from polysa_jax.xla.linear import chunk_size

_STEP_LIMITS = 1 << 9, 1 << 13, 1 << 16
"""A problem that needs more is left to the routes for one problem."""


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
    rows = selection.atoms + t * np.arange(k)
    return Optima(status, value, found.x, found.is_exact, bound, rows), ~finished & (status == UNKNOWN)


def _optima(settings: Settings, seeks_status: bool, programs: LinearPrograms, steps: int) -> tuple[Optima, np.ndarray]:
    programs = programs.take(np.arange(len(programs.packed)))
    empty = verdict.is_plainly_empty(Choices.of(programs.packed.batch, programs.c))
    optima, wanted = Optima.blank(len(empty), *programs.packed.shape[:2]), ~empty
    optima.status[empty], optima.bound[empty] = INFEASIBLE, np.inf
    if len(rest := np.flatnonzero(~empty)):
        found, wanted[rest] = _solve(programs.take(rest) if empty.any() else programs, settings, steps, seeks_status)
        settings.budget.tick()
        for array, new in zip(optima, found, strict=True):
            array[rest] = new
    return optima, wanted


def minimize(
    programs: LinearPrograms, settings: Settings, done: Callable[[int], None] | None = None, seeks_status: bool = True
) -> Optima:
    """Like `linear.minimize`. Unless the caller `seeks_status`, an optimal value may be unattained, and the reverse."""
    size = chunk_size(programs.packed.shape, True, False, settings)
    return in_passes(programs, settings, done, functools.partial(_optima, settings, seeks_status), _STEP_LIMITS, size)

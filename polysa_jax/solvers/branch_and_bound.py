"""This module drives branch and bound in JAX, where a tree bounds each problem and selects a linear program."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polysa_jax.exact.routes import solve_exactly
from polysa_jax.model.batch import Batch
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.packing import Packed
from polysa_jax.proof.basis.evidence import BASIC, INFEASIBLE, PLACE, UNATTAINED, UNKNOWN
from polysa_jax.proof.bounding import boxes, verdict
from polysa_jax.proof.bounding.leaves import DisjunctivePrograms
from polysa_jax.proof.certificates import Certificates
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.solvers import linear
from polysa_jax.solvers.chunks import Chunk, blank_verdicts
from polysa_jax.solvers.handover import finish_on_host, finish_optima
from polysa_jax.solvers.narrowing import narrowed_box
from polysa_jax.solvers.optima import ProvedOptima, in_passes
from polysa_jax.solvers.search import Leftovers, search
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.tree_evidence import completed, statement_of
from polysa_jax.solvers.verdicts import Verdicts
from polysa_jax.solvers.verifier import Verifier
from polysa_jax.solvers.xla_trees import searched_in
from polysa_jax.xla.linear import chunk_size

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_STEP_LIMITS = 1 << 9, 1 << 13, 1 << 16
"""Each pass allows a tree so many steps. A problem that needs more is left to the routes for one problem."""


class _TreeResults(NamedTuple):
    """This holds what some problems' trees found. A problem that is plainly empty has none, and counts as finished."""

    problems: DisjunctivePrograms
    selection: verdict.Selection
    rows: Batch
    """These are the linear programs of the selections."""
    with_points: Int[np.ndarray, " some"]
    """These are the indices of the problems for which a tree found a point."""
    bounds: verdict.ObjectiveBounds
    finished: Bool[np.ndarray, " B"]


def _searched(programs: LinearPrograms, settings: Settings, steps: int) -> _TreeResults:
    batch, count = programs.packed.batch, len(programs.packed)
    assert programs.c is not None
    problems = DisjunctivePrograms.of(batch, programs.c)
    x, path = np.full(batch.lower.shape, np.nan), np.zeros(problems.b.shape, np.int16)
    bounds, finished = verdict.ObjectiveBounds(*np.full((2, count), np.inf)), np.ones(count, bool)
    if len(rest := np.flatnonzero(~verdict.is_plainly_empty(problems))):
        some, representable = problems.take(rest), np.broadcast_to(programs.traits.representable, count)[rest]
        narrowed, cutoff = narrowed_box(some, representable, settings, steps)
        box, whole = boxes.finite_part(narrowed)
        x[rest], tree_bound, finished[rest] = searched_in(some, box, settings, steps)
        path[rest] = tree_bound.best_path[:, : path.shape[1]]
        bounds.best_leaf[rest], bounds.elsewhere[rest] = verdict.ObjectiveBounds.of(tree_bound, cutoff, whole)
    rows = (selection := verdict.Selection.at(batch, path, x)).of(batch, x)
    with_points = np.flatnonzero((np.isfinite(x) & ~np.isnan(rows.lower)).all(1))
    return _TreeResults(problems, selection, rows, with_points, bounds, finished)


def _optima(
    settings: Settings, seeks_status: bool, programs: LinearPrograms, steps: int
) -> tuple[ProvedOptima, np.ndarray]:
    """Return the answers, and whether more steps could improve each."""
    programs = programs.take(np.arange(len(programs.packed)))
    problems, selection, rows, some, bounds, finished = _searched(programs, settings, steps)
    batch, (count, m, _, n) = programs.packed.batch, rows.A.shape
    representable, _, allowance = (np.broadcast_to(trait, count) for trait in programs.traits)
    found, is_closed = Certificates.blank(count, n, m), verdict.is_closed(batch) | (not seeks_status)
    found.x[:] = found.value[:] = np.nan
    if len(some):
        traits = representable[some], allowance[some], ~is_closed[some]
        chosen = LinearPrograms.of(Packed.of_batch(rows[some]), problems.c[some], *traits)
        found.put(some, linear.minimize(chosen, settings))
    settings.budget.tick()
    selected = verdict.Selected(found.status, found.value, found.x, found.codes[:, n:] & PLACE != BASIC)
    status = verdict.judge(problems, bounds, selection, selected, is_closed, allowance)
    value = np.where((status == UNKNOWN) & (found.status == UNATTAINED), np.vecdot(problems.c, found.x), found.value)
    bound = np.where(status == INFEASIBLE, np.inf, np.fmin(bounds.least(problems), value))
    return ProvedOptima(status, value, found.x, found.is_exact, bound, selection.rows(batch)), ~finished & (
        status == UNKNOWN
    )


def minimize(
    programs: LinearPrograms, settings: Settings, done: Callable[[int], None] | None = None, seeks_status: bool = True
) -> ProvedOptima:
    """Minimise as `linear.minimize` does.

    Without `seeks_status`, an optimal value may be unattained, and the reverse.
    """
    size = chunk_size(programs.packed.shape, True, False, settings)
    optima = in_passes(programs, settings, done, functools.partial(_optima, settings, seeks_status), _STEP_LIMITS, size)
    finish_optima(programs, optima, settings, done, seeks_status)
    return optima


def _decided(rows: Packed, settings: Settings) -> Verdicts:
    """Decide the linear programs of some selections. One problem goes the way of a batch, so it gets the same point."""
    settings = replace(settings, alone=False)
    linear.decide(Chunk(rows, settings, verdicts := blank_verdicts(len(rows), *rows.shape[:2], settings)))
    return verdicts


def _exact_solution(one: Packed, selection: verdict.Selection, rows: Batch, settings: Settings) -> Outcome | None:
    """Return an exact solution of a problem's selection, if that has any. It is the point that a batch reports."""
    if one.representable:
        found = _decided(program := Packed.of_batch(rows), settings)
        point = Verifier(program, settings, found).outcome(0).point if found.status[0] == Status.SAT else None
    else:
        system = statement_of(one).selected(selection.rows(one.batch)[0].tolist(), rows.lower[0])
        point = solve_exactly(system, settings.budget, settings.seed, inside=True).point
    return None if point is None else completed(one.system(0), point, settings)


def _offer_selections(verifier: Verifier, indices: Int[np.ndarray, " some"], x: Float[np.ndarray, "some n"]) -> None:
    """For each point that floats cannot confirm, solve the linear program of the alternatives that hold there."""
    packed, settings, verdicts = verifier.subset(indices), verifier.settings, verifier.verdicts
    rows = (selection := verdict.Selection.at(packed.batch, None, x)).of(packed.batch, x)
    some = np.flatnonzero(~np.isnan(rows.lower).any(1))
    if packed.representable and not settings.alone and len(some):
        found = _decided(Packed.of_batch(rows[some]), settings)
        owners = indices[some[solved := found.status == Status.SAT]]
        verdicts.status[owners], verdicts.x[owners] = Status.SAT, found.x[solved]
        verdicts.has_basis[owners] = (found.has_basis | found.outcomes.astype(bool))[solved]
        return
    for place in some.tolist():
        own = verdict.Selection(*(part[place : place + 1] for part in selection))
        if outcome := _exact_solution(packed.take(np.array([place])), own, rows[place : place + 1], settings):
            verdicts.record(int(indices[place]), outcome)


def _finish(chunk: Chunk, left: Leftovers) -> None:
    """Check on the host the points that the device could not confirm, and hand over the rest."""
    with chunk.on_host(left.indices) as verifier:
        found = np.flatnonzero(left.likely == Status.SAT)
        if verifier.packed.batch.has_plain_clauses:
            found = found[~verifier.offer_points(found, left.x[found])]
        if len(found):
            _offer_selections(verifier, found, left.x[found])
    is_open = chunk.verdicts.is_open()[left.indices]
    finish_on_host(chunk, left.indices[is_open], left.x[is_open])


def decide(chunk: Chunk) -> None:
    """Decide the open problems, but for those that need more than their allowance of work."""
    search(chunk, _finish)

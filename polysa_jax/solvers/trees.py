"""This module drives batches with clauses or integers on a CPU: the native tree search, the audit, and `exact/`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from polysa_jax.model.budget import Budget, usable_cores
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.native import linear as native
from polysa_jax.native import tree
from polysa_jax.native.tree import Clauses, OptimumGoal, TreeAnswers
from polysa_jax.proof.basis.evidence import INFEASIBLE, OPTIMAL, UNKNOWN
from polysa_jax.solvers import tree_audit, tree_evidence
from polysa_jax.solvers.chunks import Chunk
from polysa_jax.solvers.optima import ProvedOptima, in_passes
from polysa_jax.solvers.settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Bool

_EFFORT_PER_WORK = 4
"""A node or a pivot counts for this much in a problem's allowance of work."""
_WORK_LIMITS = 1 << 10, 1 << 14, 1 << 18
"""Each pass allows a tree this much work.

An optimum that needs more is left to the search for one problem, which adds hulls and uses all cores.
"""
_LONGEST_CHUNK = 1 << 13
"""A chunk has at most so many problems, since progress is reported between chunks and trees take long."""


def chunk_size(shape: tuple[int, int, int, int], settings: Settings, is_drawn: bool = False) -> int:
    """Return how many problems of this shape one call takes."""
    return min(native.chunk_size(shape, False, is_drawn, settings), _LONGEST_CHUNK)


def _searched(
    programs: LinearPrograms,
    settings: Settings,
    most_work: int,
    goal: OptimumGoal,
    wanted: Bool[np.ndarray, " B"] | None = None,
) -> tuple[TreeAnswers, tree_audit.Certify]:
    """Search the trees, and audit the answers unless the host is to check them all. Return a `Certify` too."""

    def certify(some: Clauses, budget: Budget) -> TreeAnswers:
        return tree.search(some, budget, 1, most_work, goal=goal, report=tree.ReportedSteps.CERTIFICATE)

    threads = settings.workers or usable_cores()
    found = tree.search(Clauses.of(programs), settings.budget, threads, most_work, goal=goal, wanted=wanted)
    if not settings.checks_on_host:
        tree_audit.confirm_sample(programs, found, certify, settings)
    return found, certify


def decide(chunk: Chunk) -> None:
    """Decide the open problems, but for those that need more than their allowance of work."""
    (source, settings, verdicts), wanted = chunk, chunk.verdicts.is_open()
    most_work, programs = int(min(settings.effort / _EFFORT_PER_WORK, tree.UNLIMITED_WORK)), LinearPrograms.of(source)
    if not settings.alone:
        found, _ = _searched(programs, settings, most_work, OptimumGoal.STATUS, wanted)
        # A point must also pass the clauses that the arrays leave out, which only the host can check.
        status = found.status * ((found.status == INFEASIBLE) | (not source.has_rest))
        if settings.checks_on_host:
            status *= (status == OPTIMAL) & ~found.needs_basis
            if len(some := np.flatnonzero(status)):
                status[some] *= tree_audit.solutions_hold(programs.take(some), found.rows(some), settings)
        np.copyto(verdicts.status, status, where=wanted)
        if verdicts.keeps_evidence:
            np.copyto(verdicts.x, found.x, where=(status == OPTIMAL)[:, None])
            np.copyto(verdicts.has_basis, found.needs_basis, where=status == OPTIMAL)
        wanted &= (status == UNKNOWN) & (found.is_finished | (found.work <= most_work))
    if not len(left := np.flatnonzero(wanted)):
        return
    settings.budget.tick()
    with chunk.on_host(left) as verifier:
        for place in range(len(left)):
            if outcome := tree_evidence.outcome_of(verifier.packed.take(np.array([place])), settings, most_work):
                verifier.verdicts.record(place, outcome)
            else:
                verifier.redo_exactly(place)


def _optima(
    settings: Settings, goal: OptimumGoal, programs: LinearPrograms, most_work: int
) -> tuple[ProvedOptima, np.ndarray]:
    found, certify = _searched(programs, settings, most_work, goal)
    if settings.checks_on_host:
        doubted = ~tree_audit.confirmed(programs, found, certify, settings)
        found.status[doubted], found.value[doubted], found.bound[doubted] = UNKNOWN, np.nan, -np.inf
    return ProvedOptima._make(getattr(found, name) for name in ProvedOptima._fields), ~found.is_finished & (
        found.status == UNKNOWN
    )


def minimize(
    programs: LinearPrograms, settings: Settings, done: Callable[[int], None] | None = None, seeks_status: bool = True
) -> ProvedOptima:
    """Minimise as `linear.minimize` does.

    Without `seeks_status`, an optimal value may be unattained, and the reverse.
    """
    search = functools.partial(_optima, settings, OptimumGoal.STATUS if seeks_status else OptimumGoal.VALUE)
    return in_passes(programs, settings, done, search, _WORK_LIMITS, chunk_size(programs.packed.shape, settings))

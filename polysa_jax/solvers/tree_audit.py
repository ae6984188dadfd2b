"""This module checks the native tree search on the host: a sample of its answers, or all under `check="host"`.

A solution is checked as that of its selection's linear program. A bound, or the claim that there is no solution, is
checked in rationals, from the certificate of a second search.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from polysa_jax.exact.statement import Statement
from polysa_jax.exact.tree_proofs import refutation
from polysa_jax.model.atoms import Atoms
from polysa_jax.model.budget import Budget
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.numbers import exact
from polysa_jax.model.packing import Packed
from polysa_jax.native import binding, tree
from polysa_jax.native.tree import Clauses, TreeAnswers
from polysa_jax.proof.basis.evidence import INFEASIBLE, OPTIMAL, UNATTAINED, UNBOUNDED, UNKNOWN
from polysa_jax.proof.basis.verdict import allowed_error
from polysa_jax.proof.certificates import Certificates
from polysa_jax.solvers import audit
from polysa_jax.solvers.settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Bool, Int

Certify = Callable[[Clauses, Budget], TreeAnswers]
"""A `Certify` searches some problems as before, and keeps their certificates."""

TREES_ONE_IN = 4096
"""One tree in so many is audited, since rationals take some hundred times as long over it as the kernel does."""
_MOST_AUDITED_WORK = 5000
"""A tree that took more work is not audited, since it would hold up its batch for seconds."""
_GRACE = 1.0
"""The audit may pass the time limit by so many seconds, so that the answers found by then still count."""
_SOLVED = OPTIMAL, UNBOUNDED, UNATTAINED


def _selected(clauses: Clauses, found: TreeAnswers) -> tuple[LinearPrograms, Bool[np.ndarray, " B"]]:
    """Return the selections' linear programs, and whether each has whole integers and an alternative of each clause."""
    (programs, ends, _), batch, (selection, x) = clauses, clauses.programs.packed.batch, (found.selection, found.x)
    within = np.clip(selection, np.r_[0, ends][:-1], ends - 1)
    is_valid = (selection == within).all(1)
    if batch.alternative is not None:
        is_valid &= (np.take_along_axis(batch.alternative[..., 0], within, 1) >= 0).all(1)
    if batch.integer is not None:
        is_valid &= (((x == np.rint(x)) & (batch.lower <= x) & (x <= batch.upper)) | ~batch.integer).all(1)
    # A ray may move the integers.
    rows = Atoms(batch, ends).selected(within, np.where((found.status == UNBOUNDED)[:, None], np.nan, x))
    return programs._replace(source=Packed.of_batch(rows)), is_valid


def solutions_hold(programs: LinearPrograms, found: TreeAnswers, settings: Settings) -> Bool[np.ndarray, " B"]:
    """Say for each answer with a solution whether its selection has that status and that value."""
    selected, is_valid = _selected(Clauses.of(programs), found)
    claimed = found.certificates()
    if programs.c is None and (holds := audit.points_hold(selected.packed, found.x)).all():
        return is_valid & holds
    (n, m, _, _), count = selected.packed.shape, len(found.status)
    binding.solve(selected, hints := Certificates.blank(count, n, m), settings.budget, 1)
    settings.budget.tick()
    holds = audit.bases_hold(selected, claimed, hints, settings)
    if programs.c is None:
        holds &= found.needs_basis | audit.points_hold(selected.packed, found.x)
    return is_valid & holds


def bounds_hold(
    programs: LinearPrograms, found: TreeAnswers, certify: Certify, settings: Settings
) -> Bool[np.ndarray, " B"]:
    """Say for each optimum or infeasible problem whether its bound holds, and is as near as is promised."""
    holds = np.ones(len(found.status), bool)
    if programs.c is not None:
        allowed = allowed_error(programs.c, found.x, np.broadcast_to(programs.traits.allowance, len(holds)), np)
        holds = (found.status != OPTIMAL) | (found.value - found.bound <= allowed)
    for index in np.flatnonzero(holds).tolist():
        one = programs.take(np.array([index]))
        certificate = certify(Clauses.of(one), settings.budget).steps[0]
        settings.budget.tick()
        packed, terms = one.packed, one.terms(0)
        statement = Statement.of_arrays(packed.exact_arrays()) if packed.is_of_batch else Statement.of_system(packed)
        if found.status[index] != INFEASIBLE:
            statement = statement.below(terms, exact(found.bound[index].item()))
        is_trivial = found.status[index] != INFEASIBLE and not terms and found.bound[index] <= 0
        holds[index] = (
            is_trivial or refutation(statement, certificate, settings.budget, settings.seed).proof is not None
        )
    return holds


def _with_solutions(status: Int[np.ndarray, " B"]) -> Int[np.ndarray, " B"]:
    return status * (status != INFEASIBLE)


def _with_bounds(programs: LinearPrograms, status: Int[np.ndarray, " B"]) -> Int[np.ndarray, " B"]:
    return status * ((status == INFEASIBLE) if programs.c is None else (status != UNBOUNDED))


def confirmed(
    programs: LinearPrograms, found: TreeAnswers, certify: Certify, settings: Settings
) -> Bool[np.ndarray, " B"]:
    """Mark the optima that the host proves for itself. It cannot tell whether a tie elsewhere would change a status."""
    holds, batch = found.status != UNKNOWN, programs.packed.batch
    if batch.e.shape[1] or (batch.strict is not None and batch.strict.any()):
        holds &= (found.status == INFEASIBLE) | (found.status == UNBOUNDED)
    if len(some := np.flatnonzero(holds * _with_solutions(found.status))):
        holds[some] = solutions_hold(programs.take(some), found.rows(some), settings)
    if len(some := np.flatnonzero(holds * _with_bounds(programs, found.status))):
        holds[some] = bounds_hold(programs.take(some), found.rows(some), certify, settings)
    return holds


def confirm_sample(programs: LinearPrograms, found: TreeAnswers, certify: Certify, settings: Settings) -> None:
    """Audit a sample of the answers. If one is wrong, set `settings.distrust` and stop the work with LimitReached."""
    lenient, optimizes = replace(settings, budget=settings.budget.extended(_GRACE)), programs.c is not None
    of_solutions, of_trees = (tree.__name__, optimizes), (tree.__name__, optimizes, Certificates)
    if len(some := audit.sample(of_solutions, _with_solutions(found.status), _SOLVED)):
        holds = solutions_hold(programs.take(some), found.rows(some), lenient)
        audit.conclude(of_solutions, found.status[some], holds, settings)
    small = _with_bounds(programs, found.status) * (found.work <= _MOST_AUDITED_WORK)
    if len(some := audit.sample(of_trees, small, (OPTIMAL, INFEASIBLE, UNATTAINED), audit.FIRST_TREES, TREES_ONE_IN)):
        holds = bounds_hold(programs.take(some), found.rows(some), certify, lenient)
        audit.conclude(of_trees, found.status[some], holds, settings)

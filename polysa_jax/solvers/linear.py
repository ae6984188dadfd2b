"""This module drives linear programs. Each goes one way: a back end, the audit, the host's checks, and `exact/`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from polysa_jax.model.budget import LimitReached
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.native.library import kernel
from polysa_jax.proof.basis import host
from polysa_jax.proof.basis.evidence import INFEASIBLE, OPTIMAL, UNATTAINED, UNKNOWN
from polysa_jax.proof.certificates import Certificates, Details
from polysa_jax.solvers import audit
from polysa_jax.solvers.backends import backend_of, uses_kernel
from polysa_jax.solvers.chunks import Chunk
from polysa_jax.solvers.exact_programs import basis_of
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.threads import default_workers, work_through

if TYPE_CHECKING:
    from jaxtyping import Bool

_ONLY_FOR_CHECKS = "likely", "needs_basis", "perturbed_values", "perturbed_duals"


def _solve(programs: LinearPrograms, into: Certificates, wanted: Bool[np.ndarray, " B"], settings: Settings) -> None:
    """Write the answers to the wanted programs in `into`.

    A status there counts once this returns or raises. Those that the audit had no time for are taken back.
    """
    unsettled = wanted.copy()

    def settle(span: slice, identity: Hashable, details: Details) -> None:
        some, own = programs.part(span), into.rows(span)
        if settings.checks_on_host:
            own.status[wanted[span]] = UNKNOWN
        else:
            audit.confirm_programs(identity, some, own, wanted[span], details, settings)
        unsettled[span] = False
        if not own.status.all() and len(left := np.flatnonzero(wanted[span] & (own.status == UNKNOWN))):
            settings.budget.tick()
            found = details(left, rest := some.take(left), settings.budget)
            # For a problem alone, the exact evidence is wanted at once.
            own.put(left, host.verified(rest, found, settings.budget.tick, uses_bases=not settings.alone))

    try:
        backend_of(settings).solve(programs, into, wanted, settings, settle)
    except BaseException:
        into.status[unsettled] = UNKNOWN
        raise
    is_on_accelerator = settings.backend is None and not uses_kernel(settings) and kernel() is not None
    if is_on_accelerator and len(left := np.flatnonzero(wanted & (into.status == UNKNOWN))):
        _solve(
            programs.take(left), rest := into.rows(left), np.ones(len(left), bool), replace(settings, backend="native")
        )
        into.put(left, rest)


def decide(chunk: Chunk) -> None:
    """Decide the open problems, but for those that need more than their allowance of work."""
    (source, settings, verdicts), (n, m, _, _) = chunk, chunk.source.shape
    wanted, status = verdicts.is_open(), verdicts.status
    into = Certificates(status, needs_basis=verdicts.has_basis, codes=np.zeros((len(status), n + m), np.int8))
    if verdicts.keeps_evidence:
        into = into._replace(codes=verdicts.codes, x=verdicts.x, y=verdicts.y, perturbed_values=verdicts.values)
    try:
        _solve(LinearPrograms.of(source), into, wanted, settings)
    finally:
        # A point must also pass the clauses that the arrays leave out, which only the host can check.
        points = np.flatnonzero(wanted & (status == OPTIMAL)) if source.has_rest else np.arange(0)
        x, status[points] = verdicts.x[points], UNKNOWN
        left = np.flatnonzero(wanted & (status == UNKNOWN))
        verdicts.x[left], verdicts.has_basis[left] = np.nan, False
    if not len(left):
        return
    with chunk.on_host(left) as verifier:
        if len(points):
            verifier.offer_points(np.searchsorted(left, points), x)
        for place in verifier.verdicts.open().tolist():
            settings.budget.tick()
            verifier.redo_exactly(place, basis_of(verifier.packed, place, into.codes[left[place]]))


def chunk_size(shape: tuple[int, int, int, int], settings: Settings, optimizes: bool, is_drawn: bool = False) -> int:
    """Return how many programs of this shape the back end takes at once."""
    return int(backend_of(settings).chunk_size(shape, optimizes, is_drawn, settings))


def minimize(programs: LinearPrograms, settings: Settings, done: Callable[[int], None] | None = None) -> Certificates:
    """Return what is proved of each program, with NaN for the numbers that its status gives no meaning.

    Programs that a limit cuts off stay unknown. `done` hears how many more are proved. If the audit fails, this sets
    `settings.distrust`, and its result must not be used; see `audit.audited`.
    """
    count, (n, m, _, _) = len(programs.source), programs.source.shape
    found, size = Certificates.blank(count, n, m, _ONLY_FOR_CHECKS), chunk_size(programs.source.shape, settings, True)

    def solve_chunk(start: int) -> None:
        settings.budget.tick()
        own = found.rows(span := slice(start, start + size))
        _solve(programs.part(span), own, np.ones(len(own.status), bool), settings)
        if done is not None and not settings.distrust.is_set():
            done(int(np.count_nonzero(own.status)))

    with contextlib.suppress(LimitReached):
        work_through(range(0, count, size), solve_chunk, default_workers(), settings.budget)
    if len(odd := np.flatnonzero((found.status != OPTIMAL) & (found.status != UNATTAINED))):
        found.y[odd] = found.reduced_costs[odd] = np.nan
        unsolved, unknown = odd[found.status[odd] <= INFEASIBLE], odd[found.status[odd] == UNKNOWN]
        found.x[unsolved], found.value[unsolved], found.is_exact[unsolved] = np.nan, np.nan, False
        found.bound[unknown] = -np.inf
    return found

"""`auto` on a chunk: the device decides what floats can, and the host finishes the rest."""

from __future__ import annotations

import numpy as np

from polysa_jax.proof.outcome import Status
from polysa_jax.solvers.chunks import Chunk
from polysa_jax.solvers.ledger import Ledger
from polysa_jax.solvers.packing import fits_lanes
from polysa_jax.solvers.proving import Questions, prove_on_host, rows_of
from polysa_jax.solvers.search import Leftovers, search


def _finish_conjunctions(ledger: Ledger, left: Leftovers) -> None:
    """The plain checks, the ladder's rungs in floats, and then exact pivots: each for what the last one left."""
    if ledger.settings.check == "host" or ledger.packed.has_rest:
        ledger.offer_points(found := np.flatnonzero(left.likely == Status.SAT), left.x[found])
        ledger.offer_multipliers(refuted := np.flatnonzero(left.likely == Status.UNSAT), left.y[refuted])
    if not len(rest := ledger.verdicts.open()):
        return
    if left.bases is None:
        for index in rest.tolist():
            ledger.redo_exactly(index, near=left.x[index])
        return
    questions, bases = Questions.of(ledger.subset(rest)), rows_of(left.bases, rest)
    if not (left.climbed or ledger.settings.alone):  # for a problem alone, the exact evidence is wanted at once
        ledger.record_proved(rest, bases.codes, prove_on_host(questions, bases, ledger.settings.budget.tick))
    for place in np.flatnonzero(ledger.verdicts.is_open()[rest]).tolist():
        ledger.settings.budget.tick()
        ledger.redo_exactly(int(rest[place]), questions.basis(place, bases.codes[place]))


def _finish_disjunctions(ledger: Ledger, left: Leftovers) -> None:
    found, refuted = (np.flatnonzero(left.likely == kind) for kind in (Status.SAT, Status.UNSAT))
    done = np.zeros(len(left.indices), bool)
    done[found] = ledger.offer_points(found, left.x[found])
    for index, leaves in zip(refuted.tolist(), left.trees, strict=True):
        ledger.settings.budget.tick()
        done[index] = leaves is not None and ledger.offer_leaves(index, leaves)
    for index in np.flatnonzero(~done).tolist():
        ledger.redo_exactly(index, near=left.x[index])


def _finish(chunk: Chunk, left: Leftovers) -> None:
    with chunk.on_host(left.indices) as ledger:
        (_finish_conjunctions if chunk.source.shape[2] == 1 else _finish_disjunctions)(ledger, left)


def solve(chunk: Chunk) -> None:
    """Decide the open problems, but for those that need more than their allowance of work."""
    if fits_lanes(*chunk.source.shape[:3]):
        search(chunk, _finish)
        return
    with chunk.on_host(left := chunk.verdicts.open()) as ledger:
        for index in range(len(left)):
            ledger.redo_exactly(index)

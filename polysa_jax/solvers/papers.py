"""The papers' methods on a chunk: find a box, then run POLYSA or HSA on one selection of atoms after another."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import replace

import numpy as np

from polysa_jax.exact.selections import Nogood, Selection, Selector
from polysa_jax.methods import Hsa, PaperMethod
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import OutOfWork
from polysa_jax.model.system import System
from polysa_jax.proof.checker import check_refutation
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.proof.steps import Proof
from polysa_jax.solvers import hsa, polysa
from polysa_jax.solvers.ordering import atom_scores
from polysa_jax.solvers.packing import Packed
from polysa_jax.solvers.verdicts import Ledger, Verdicts

_MAX_WAVE = 16
_WORK_PER_SELECTION = 20_000


@np.errstate(all="ignore")
def _conjunctions(ledger: Ledger) -> None:
    """Problems that one row or one domain refutes need no polyhedron; nor does one without variables."""
    batch, left = ledger.packed.searched, ledger.verdicts.open()
    A, b = batch.A[:, :, 0], batch.b[:, :, 0]
    least = np.matvec(A, batch.lower / 2 + batch.upper / 2) - np.matvec(np.abs(A), batch.upper / 2 - batch.lower / 2)
    misses = least > b
    suspect = left[(misses.any(1) | ~(batch.lower <= batch.upper).all(1) | (not A.shape[2]))[left]]
    if len(suspect):
        first = misses[suspect] & (np.cumsum(misses[suspect], axis=1) == 1)
        for index in suspect[~ledger.offer_multipliers(suspect, first)].tolist():
            ledger.redo_exactly(index)
    if A.shape[2]:
        (hsa.solve if isinstance(ledger.settings.method, Hsa) else polysa.solve)(ledger)


def _selected(packed: Packed, owners: np.ndarray, chosen: list[Selection]) -> Packed:
    """The problems in which each clause is narrowed to its chosen atom."""
    whole = packed.take(owners)
    batch = whole.batch
    at = np.arange(len(owners))[:, None], np.arange(batch.b.shape[1]), np.array(chosen, int)
    A, b, strict, equal = (
        None if array is None else array[at][:, :, None] for array in (batch.A, batch.b, batch.strict, batch.equal)
    )
    assert A is not None and b is not None

    def system(index: int) -> System:
        clauses = list((original := whole.system(index)).clauses)
        for row, position in zip(whole.layout(index).rows, chosen[index], strict=False):
            clauses[row] = clauses[row][position : position + 1]
        return original.restricted(clauses)

    narrowed = Batch(batch.lower, batch.upper, A, b, batch.D, batch.e, strict, equal, batch.powers)
    return replace(whole, batch=narrowed, system=system)


def _nogood(trial: Ledger, lane: int, chosen: Selection, lengths: np.ndarray) -> Nogood:
    if (outcome := trial.verdicts.evidence[lane]) is None:
        used = np.flatnonzero(trial.verdicts.y[lane]).tolist()
    else:
        clauses = check_refutation(trial.packed.system(lane), outcome.proof).clauses
        used = [row for row, clause in enumerate(trial.packed.layout(lane).rows) if clause in clauses]

    def proof() -> Proof:
        return trial.outcome(lane).proof or ()

    return Nogood(frozenset((row, chosen[row]) for row in used if lengths[row] > 1), functools.cache(proof))


def _disjunctions(ledger: Ledger) -> None:
    settings, verdicts, method = ledger.settings, ledger.verdicts, ledger.settings.method
    assert isinstance(method, PaperMethod)
    packed = replace(ledger.packed, system=functools.lru_cache(256)(ledger.packed.system))
    count, k, t, n = packed.batch.A.shape
    present = packed.batch.b != -math.inf
    lengths = np.where(present, np.arange(1, t + 1), 1).max(2)
    lengths[(packed.batch.b == math.inf).all(2)] = 1
    scores = atom_scores(packed.searched, settings) if method.csa and n else np.ones((count, k, t))
    selectors = {
        index: Selector(
            [row[:length] for row, length in zip(scores[index].tolist(), lengths[index], strict=True)],
            settings.budget.allowing(settings.effort),
        )
        for index in verdicts.open().tolist()
    }
    unsure: dict[int, Outcome] = {}
    verdicts.selections[:] = 0
    for wave in itertools.count():
        lanes: list[tuple[int, Selection]] = []
        for index, selector in list(selectors.items()):
            most = method.selections or (
                math.inf if isinstance(method, Hsa) else max(1, len(packed.layout(index).rows) * t)
            )
            width = int(min(2 ** min(wave, 30), _MAX_WAVE, most - verdicts.selections[index]))
            try:
                selector.budget.tick(width * _WORK_PER_SELECTION)
                fresh = [(index, chosen) for chosen in itertools.islice(selector, width)]
            except OutOfWork:
                del selectors[index]
                continue
            lanes += fresh
            if not fresh:
                _conclude(ledger, index, selectors.pop(index), None if width == 0 else unsure.get(index))
        if not lanes:
            return
        selected = _selected(packed, np.array([index for index, _ in lanes]), [chosen for _, chosen in lanes])
        trial = Ledger(selected, settings, Verdicts.blank(len(lanes), n, k, k))
        _conjunctions(trial)
        for lane, (index, chosen) in enumerate(lanes):
            if index not in selectors:
                continue
            tried, status = verdicts.selections[index] + 1, trial.verdicts.status[lane]
            if status == Status.SAT:  # a solution of the selection is one of the problem
                verdicts.put(index, trial.verdicts, lane)
                del selectors[index]
            elif status == Status.UNSAT:
                selectors[index].learn(chosen, _nogood(trial, lane, chosen, lengths[index]))
            elif trial.verdicts.evidence[lane] is None:  # left for a later pass
                del selectors[index]
            else:
                unsure[index] = trial.verdicts.evidence[lane]
            verdicts.selections[index] = tried


def _conclude(ledger: Ledger, index: int, selector: Selector, unsure: Outcome | None) -> None:
    """No selection is left, or none may be tried."""
    if selector.refutation is not None:
        system = ledger.packed.system(index)
        outcome = Outcome(proof=selector.proof(system, ledger.packed.layout(index).rows))
        ledger.verdicts.record(index, outcome.checked(system, ledger.settings.budget))
    elif ledger.settings.precision == "float64":
        tried = f"no solution was found in {ledger.verdicts.selections[index]:,} selection(s) of atoms"
        limit = "the limit on selections was reached; raise selections, or use method='auto'"
        ledger.verdicts.give_up(index, f"{tried}: {unsure.reason if unsure else limit}")


def solve(ledger: Ledger) -> None:
    (_conjunctions if ledger.packed.batch.A.shape[2] == 1 else _disjunctions)(ledger)

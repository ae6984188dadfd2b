"""This module runs the papers' methods on a chunk: POLYSA and DPOLYSA on the device, and HSA and DHSA on the host."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import replace

import numpy as np

from polysa_jax.methods import MAX_SELECTIONS, Hsa, PaperMethod, Polysa
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import OutOfWork
from polysa_jax.model.packing import Packed
from polysa_jax.model.system import System
from polysa_jax.papers.hsa import first_capacity, largest_capacity
from polysa_jax.papers.ordering import atom_scores
from polysa_jax.papers.polysa import has_quick_run
from polysa_jax.papers.selector import Nogood, Selection, Selector
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.proof.refutations import check_refutation
from polysa_jax.proof.steps import Proof
from polysa_jax.solvers import hsa
from polysa_jax.solvers.chunks import Chunk
from polysa_jax.solvers.search import Leftovers, search
from polysa_jax.solvers.verdicts import Verdicts
from polysa_jax.solvers.verifier import Verifier

_MAX_WAVE = 16
"""At most so many selections are tried side by side. More would include many that an earlier failure rules out."""
_WORK_PER_SELECTION = 20_000
"""One selection counts for this much in a problem's allowance of work."""


@np.errstate(all="ignore")
def _refute_by_one_row(verifier: Verifier) -> None:
    """Decide the problems that need no polyhedron, because one row or domain refutes them or they have no variables."""
    batch = verifier.packed.searched
    A, b = batch.A[:, :, 0], batch.b[:, :, 0]
    least = np.matvec(A, batch.lower / 2 + batch.upper / 2) - np.matvec(np.abs(A), batch.upper / 2 - batch.lower / 2)
    misses = least > b
    suspect = np.flatnonzero(misses.any(1) | ~(batch.lower <= batch.upper).all(1) | (not A.shape[2]))
    if len(suspect):
        first = misses[suspect] & (np.cumsum(misses[suspect], axis=1) == 1)
        for index in suspect[~verifier.offer_multipliers(suspect, first)].tolist():
            verifier.redo_exactly(index)


def _has_hsa_behind(method: Polysa, n: int) -> bool:
    return n < method.complete_below and first_capacity(n) <= largest_capacity(n, method.memory_limit)


def _first_run_only(method: Polysa, n: int, k: int) -> int:
    """Return the number of full runs that leaves POLYSA its first run and no more."""
    return 0 if has_quick_run(method, n, k) else 1


def _missed(restarts: int, remedy: str = "") -> str:
    return (
        f"POLYSA ran out of points in {restarts} restart(s), which proves nothing; "
        f"raise {remedy}restarts, capacity or partners, or use method='auto'"
    )


def _check_candidates(chunk: Chunk, left: Leftovers) -> None:
    """Finish exactly what the device found and could not prove, which lies on an equality or a disequation."""
    if not (known := left.likely != Status.UNKNOWN).any():
        return
    with chunk.on_host(left.indices[known]) as verifier:
        found, refuted = (np.flatnonzero(left.likely[known] == kind) for kind in (Status.SAT, Status.UNSAT))
        for index in found[~verifier.offer_points(found, (x := left.x[known])[found])].tolist():
            verifier.finish_blend(index, x[index])
        verifier.offer_multipliers(refuted, left.y[known][refuted])
        for index in np.intersect1d(refuted, verifier.verdicts.open()).tolist():
            verifier.redo_exactly(index)


def _sample_then_hsa(chunk: Chunk, left: Leftovers) -> None:
    method = chunk.settings.method
    assert isinstance(method, Polysa)
    _check_candidates(chunk, left)
    if len(rest := left.indices[chunk.verdicts.is_open()[left.indices]]):
        with chunk.on_host(rest) as verifier:
            if len(hsa.cut_all(verifier, None, method.memory_limit)):
                search(Chunk(verifier.packed, verifier.settings, verifier.verdicts), _give_up_misses)


def _give_up_misses(chunk: Chunk, left: Leftovers) -> None:
    _check_candidates(chunk, left)
    chunk.settings.budget.tick()  # a limit may have cut the runs short
    chunk.verdicts.give_up(left.indices[left.likely == Status.UNKNOWN], _missed(chunk.settings.restarts))


def _conjunctions(chunk: Chunk) -> None:
    (n, k, _, _), method = chunk.source.shape, chunk.settings.method
    if not isinstance(method, Polysa) or not n:
        with chunk.on_host(chunk.verdicts.open()) as verifier:
            _refute_by_one_row(verifier)
            if n:
                hsa.solve(verifier)
    elif _has_hsa_behind(method, n):
        search(chunk, _sample_then_hsa, _first_run_only(method, n, k))
    else:
        search(chunk, _give_up_misses)


def _selected(packed: Packed, owners: np.ndarray, chosen: list[Selection]) -> Packed:
    """Return the problems in which each clause is narrowed to its chosen atom."""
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


def _nogood(trial: Verifier, lane: int, chosen: Selection, lengths: np.ndarray) -> Nogood:
    if (outcome := trial.verdicts.outcomes[lane]) is None:
        used = np.flatnonzero(trial.verdicts.y[lane]).tolist()
    else:
        clauses = check_refutation(trial.packed.system(lane), outcome.proof).clauses
        used = [row for row, clause in enumerate(trial.packed.layout(lane).rows) if clause in clauses]

    def proof() -> Proof:
        return trial.outcome(lane).proof or ()

    return Nogood(frozenset((row, chosen[row]) for row in used if lengths[row] > 1), functools.cache(proof))


def _learning_search(verifier: Verifier) -> None:
    """Try one selection after another, and skip those that the refutation of an earlier one rules out."""
    settings, verdicts, method = verifier.settings, verifier.verdicts, verifier.settings.method
    assert isinstance(method, PaperMethod)
    packed = replace(verifier.packed, system=functools.lru_cache(256)(verifier.packed.system))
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
    verdicts.selections[verdicts.open()] = 0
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
                _conclude(verifier, index, selectors.pop(index), None if width == 0 else unsure.get(index))
        if not lanes:
            return
        selected = _selected(packed, np.array([index for index, _ in lanes]), [chosen for _, chosen in lanes])
        trial = Verifier(selected, settings, Verdicts.blank(len(lanes), n, k, k))
        _conjunctions(Chunk(selected, settings, trial.verdicts))
        for lane, (index, chosen) in enumerate(lanes):
            if index not in selectors:
                continue
            tried, status = verdicts.selections[index] + 1, trial.verdicts.status[lane]
            if status == Status.SAT:  # a solution of the selection is one of the problem
                verdicts.put(index, trial.verdicts, lane)
                del selectors[index]
            elif status == Status.UNSAT:
                selectors[index].learn(chosen, _nogood(trial, lane, chosen, lengths[index]))
            elif trial.verdicts.outcomes[lane] is None:  # left for a later pass
                del selectors[index]
            else:
                unsure[index] = trial.verdicts.outcomes[lane]
            verdicts.selections[index] = tried


def _conclude(verifier: Verifier, index: int, selector: Selector, unsure: Outcome | None) -> None:
    """Record the proof or the reason for a problem that has no selection left, or may try no more."""
    if selector.refutation is not None:
        system = verifier.packed.system(index)
        outcome = Outcome(proof=selector.proof(system, verifier.packed.layout(index).rows))
        verifier.verdicts.record(index, outcome.checked(system, verifier.settings.budget))
    else:
        verifier.verdicts.give_up(
            index, _no_selection(verifier.verdicts.selections[index], unsure.reason if unsure else None)
        )


def _no_selection(tried: int, reason: str | None) -> str:
    limit = "the limit on selections was reached; raise selections, or use method='auto'"
    return f"no solution was found in {tried:,} selection(s) of atoms: {reason or limit}"


def _finish_candidates(verifier: Verifier, indices: np.ndarray, x: np.ndarray) -> None:
    """Check these points. Finish exactly each one that floats cannot prove, on the atoms that are nearest to it."""
    unproved = ~verifier.offer_points(indices, x)
    indices, x = indices[unproved], x[unproved]
    if not len(indices):
        return
    batch, (n, k, _, _) = verifier.packed.take(indices).batch, verifier.packed.shape
    with np.errstate(all="ignore"):
        excess = np.matvec(batch.A, x[:, None]) - batch.b
        excess = excess if batch.equal is None else np.where(batch.equal, abs(excess), excess)
        distances = np.nan_to_num(excess / np.linalg.norm(batch.A, axis=-1), nan=0.0, posinf=np.inf)
    selected = _selected(verifier.packed, indices, list(map(tuple, distances.argmin(2).tolist())))
    trial = Verifier(selected, verifier.settings, Verdicts.blank(len(indices), n, k))
    for lane, index in enumerate(indices.tolist()):
        with trial.turn() as budget:
            own = trial.corrected(lane, x[lane], budget)
            if own is not None and own.point is not None:  # a solution of the selection is one of the problem
                verifier.verdicts.record(index, own)


def _finish_selections(chunk: Chunk, left: Leftovers, goes_on: bool = False) -> None:
    """Give the learning search what the device could not prove, and with `goes_on` what it missed too."""
    verdicts = chunk.verdicts
    chunk.settings.budget.tick()  # a limit may have cut the runs short
    handed = (left.likely != Status.UNKNOWN) | goes_on
    for tried in np.unique(verdicts.selections[missed := left.indices[~handed]]).tolist():
        verdicts.give_up(
            missed[verdicts.selections[missed] == tried],
            _no_selection(tried, _missed(chunk.settings.restarts, "selections, ")),
        )
    if handed.any():
        # What this finds belongs to the restart that handed the problem over, however many more are allowed.
        once = chunk._replace(settings=replace(chunk.settings, restarts=1))
        with once.on_host(left.indices[handed]) as verifier:
            restart = np.maximum(verifier.verdicts.restart, 0)
            found = np.flatnonzero(left.likely[handed] == Status.SAT)
            _finish_candidates(verifier, found, left.x[handed][found])
            if len(verifier.verdicts.open()):
                _learning_search(verifier)
            verifier.verdicts.restart[:] = restart


def _go_on_between_restarts(chunk: Chunk, left: Leftovers) -> None:
    """End the first restart with the host's search, and have the device make the others for what is still missed."""
    _finish_selections(chunk, left, goes_on=True)
    missed = left.indices[(left.likely == Status.UNKNOWN) & chunk.verdicts.abandoned[left.indices]]
    if chunk.settings.restarts > 1 and len(missed):
        with chunk.on_host(missed) as verifier:
            verifier.verdicts.clear()
            search(Chunk(verifier.packed, verifier.settings, verifier.verdicts), _finish_selections)


def _host_can_do_more(method: Polysa, n: int, k: int, t: int) -> bool:
    """Say whether HSA can settle the selections, or more of them are wanted than the device goes through."""
    return _has_hsa_behind(method, n) or (method.selections or k * t) > min(k * t, MAX_SELECTIONS)


def solve(chunk: Chunk) -> None:
    """Run one of the papers' methods on the open problems, which must have a box."""
    (n, k, t, _), method = chunk.source.shape, chunk.settings.method
    if t == 1:
        _conjunctions(chunk)
    elif isinstance(method, Polysa) and n and _host_can_do_more(method, n, k, t):
        search(chunk, _go_on_between_restarts, restarts=1)
    elif isinstance(method, Polysa) and n:
        search(chunk, _finish_selections)
    else:
        with chunk.on_host(chunk.verdicts.open()) as verifier:
            _learning_search(verifier)

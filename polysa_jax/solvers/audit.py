"""The host's audit of the device's checker.

NumPy checks again the first answers of each kind that a compiled program gives, and a random one in 256 after that.
Where its rounding bounds cannot tell, rationals decide, so that only a wrong answer counts as a disagreement.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.exact.evidence import Leaves
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.numbers import exact, to_float
from polysa_jax.proof import rounded
from polysa_jax.proof.bounding.leaves import Tally
from polysa_jax.proof.ladder.evidence import INFEASIBLE, OPTIMAL, UNATTAINED, Bases, MinimumStatus, Proved
from polysa_jax.proof.ladder.verdict import ACCURACY
from polysa_jax.proof.outcome import Status
from polysa_jax.solvers.ledger import Ledger, refuted_leaves
from polysa_jax.solvers.packing import Packed
from polysa_jax.solvers.proving import Questions, joined, prove_on_host
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.verdicts import Verdicts

ONE_IN = 256
"""The host's check costs several times the device's solve, so a denser sample would bound the speed."""
_FIRST_ANSWERS = 32
"""A program that was compiled wrongly is likely to fail at once, so its first answers are all checked."""
_FIRST_TREES = 2
"""Each needs its search run again."""

_confirmed: Counter[Hashable] = Counter()
_failed: set[Hashable] = set()
_random = np.random.default_rng()
"""Unseeded, so that repeated calls audit different problems. The answers do not depend on it."""


def _reject(program: Hashable, settings: Settings) -> None:
    _failed.add(program)
    settings.distrust.set()
    raise LimitReached("the device's checker failed its audit")


def sample(
    program: Hashable, status: Int[np.ndarray, " B"], has_trees: bool, kinds: Iterable[int] = (Status.SAT, Status.UNSAT)
) -> Int[np.ndarray, " audited"]:
    """Which of a program's answers to check again. Once it has failed, that is always one of them."""
    chosen = np.arange(0, len(status), ONE_IN) + _random.integers(ONE_IN, size=-(-len(status) // ONE_IN))
    chosen = np.flatnonzero(status)[:1] if program in _failed else chosen[chosen < len(status)]
    for kind in kinds:
        first = _FIRST_TREES if has_trees and kind == Status.UNSAT else _FIRST_ANSWERS
        if (owed := first - _confirmed[program, kind]) > 0 and len(fresh := np.flatnonzero(status == int(kind))):
            chosen = np.union1d(chosen, fresh[:owed])
    return chosen[status[chosen] != int(Status.UNKNOWN)]


def confirm(
    program: Hashable,
    packed: Packed,
    settings: Settings,
    status: Int[np.ndarray, " B"],
    x: Float[np.ndarray, "B n"],
    y: Float[np.ndarray, "B k"],
    trees: list[Leaves | None],
) -> None:
    """Check these answers. If one is wrong, set `settings.distrust` and stop the work with LimitReached."""
    if program in _failed:
        _reject(program, settings)
    (n, k, t, _), solved = packed.shape, status == int(Status.SAT)
    refuted = np.flatnonzero(~solved)
    good = np.where(
        solved, rounded.points_hold(packed.batch, x), t == 1 and rounded.multipliers_refute(packed.batch, y)
    )
    for index, leaves in zip(refuted.tolist(), trees, strict=False):
        if leaves is None or (confirmed := refuted_leaves(packed.batch[index : index + 1], leaves)) is None:
            _reject(program, settings)
        good[index] = confirmed.all()  # type: ignore[union-attr]
    if not good.all():
        claims = Verdicts.blank(len(status), n, k)
        claims.status[:], claims.x[:], claims.y[:, : y.shape[1]] = status, x, y
        claims.trees[refuted[: len(trees)]] = trees
        for index in np.flatnonzero(~good).tolist():
            finite = np.isfinite(x[index] if solved[index] else y[index]).all()
            if not finite or Ledger(packed, settings, claims).checked_outcome(index).status != status[index]:
                _reject(program, settings)
    _confirmed.update({(program, Status.SAT): len(status) - len(refuted), (program, Status.UNSAT): len(refuted)})


@np.errstate(all="ignore")
def _is_plausible(questions: Questions, claimed: Proved) -> Bool[np.ndarray, " B"]:
    """Whether each solution is within its own radius of meeting every bound and row."""
    batch, n = questions.packed.batch, questions.packed.shape[0]
    x, radius = claimed.x[:, :n], claimed.radius[:, :n]
    residuals, margins = rounded.residuals_of(*rounded.flat_rows(batch), x, radius)
    residuals = residuals if batch.equal is None else np.where(batch.equal[..., 0], abs(residuals), residuals)
    inside = (residuals <= margins).all(1) & ((batch.lower <= x + radius) & (x - radius <= batch.upper)).all(1)
    return np.asarray(inside | (claimed.status == INFEASIBLE))


def _agrees(questions: Questions, claimed: Proved, index: int, status: str, value: float) -> bool:
    """Whether a status and a value that were found in another way bear out a claim."""
    if status != str(MinimumStatus(claimed.status[index])):
        return False
    if questions.c is None or claimed.status[index] not in (OPTIMAL, UNATTAINED):
        return True
    c, x = abs(questions.c[index]), abs(claimed.x[index, : questions.c.shape[1]])
    size = c.max() * x.max() + c @ x if questions.traits.allowance[index] else c @ x
    return bool(abs(value - claimed.value[index]) <= 2 * ACCURACY[8] * max(size, abs(value)))


class Claims(NamedTuple):
    """Some answers of the device's ladder, with their problems' places and their bases."""

    places: Int[np.ndarray, " audited"]
    bases: Bases
    proved: Proved


def sample_proved(program: Hashable, status: Int[np.ndarray, " B"]) -> Int[np.ndarray, " audited"]:
    """`sample`, for the ladder's answers."""
    return sample((program, Proved), status, False, range(OPTIMAL, len(MinimumStatus)))


def confirm_proved(program: Hashable, questions: Questions, samples: Sequence[Claims], settings: Settings) -> None:
    """`confirm`, for the ladder's answers. The host's ladder has a fixed cost, so it takes many samples at once."""
    if not len(places := np.concatenate([claims.places for claims in samples])):
        return
    bases, claimed = (joined([claims.bases for claims in samples]), joined([claims.proved for claims in samples]))
    program, questions = (program, Proved), questions.take(places)
    if program in _failed or not _is_plausible(questions, claimed).all():
        _reject(program, settings)
    again = prove_on_host(questions, bases, lambda: None)
    for index, status in enumerate(map(MinimumStatus, again.status)):
        if _agrees(questions, claimed, index, str(status), again.value[index]):
            continue
        truth = questions.exactly(index, bases.codes[index], settings)
        settings.budget.tick()
        if not _agrees(questions, claimed, index, truth.status, to_float(truth.value or exact(0))):
            _reject(program, settings)
    _confirmed.update((program, kind) for kind in claimed.status.tolist())


def sample_tallies(program: Hashable, searched: Bool[np.ndarray, " B"]) -> Int[np.ndarray, " audited"]:
    """`sample`, for the bounds of branch and bound. Each is a tree that refutes every better value."""
    return sample((program, Tally), searched * int(Status.UNSAT), True, [Status.UNSAT])


def confirm_tallies(program: Hashable, claimed: Tally, again: Tally, settings: Settings) -> None:
    """`confirm`, for bounds that the host has tallied `again` and rounded upward, so only a wrong one is higher."""
    agree = again.sound & (again.best_path == claimed.best_path).all(1)
    for name in ("best_bound", "other_bound", "open_bound"):
        agree &= getattr(again, name) >= getattr(claimed, name)
    if (program, Tally) in _failed or (claimed.sound & ~agree).any():
        _reject((program, Tally), settings)
    _confirmed[(program, Tally), Status.UNSAT] += len(again.sound)

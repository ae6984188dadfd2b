"""The host's audit of the device's checker.

NumPy checks again the first answers of each kind that a compiled program gives, and a random one in 256 after that.
Where its rounding bounds cannot tell, rationals decide, so that only a wrong answer counts as a disagreement.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable

import numpy as np
from jaxtyping import Float, Int

from polysa_jax.exact.evidence import Leaves
from polysa_jax.model.budget import LimitReached
from polysa_jax.proof import rounded
from polysa_jax.proof.outcome import Status
from polysa_jax.solvers.ledger import Ledger, refuted_leaves
from polysa_jax.solvers.packing import Packed
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.verdicts import Verdicts

ONE_IN = 256
_FIRST_ANSWERS = 32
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


def sample(program: Hashable, status: Int[np.ndarray, " B"], has_trees: bool) -> Int[np.ndarray, " audited"]:
    """Which of a program's answers to check again. Once it has failed, that is always one of them."""
    chosen = np.arange(0, len(status), ONE_IN) + _random.integers(ONE_IN, size=-(-len(status) // ONE_IN))
    chosen = np.flatnonzero(status)[:1] if program in _failed else chosen[chosen < len(status)]
    for kind in (Status.SAT, Status.UNSAT):
        first = _FIRST_TREES if has_trees and kind == Status.UNSAT else _FIRST_ANSWERS
        if (owed := first - _confirmed[program, kind]) > 0:
            chosen = np.union1d(chosen, np.flatnonzero(status == int(kind))[:owed])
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
        claims.evidence[refuted[: len(trees)]] = trees
        for index in np.flatnonzero(~good).tolist():
            finite = np.isfinite(x[index] if solved[index] else y[index]).all()
            if not finite or Ledger(packed, settings, claims).checked_outcome(index).status != status[index]:
                _reject(program, settings)
    _confirmed.update({(program, Status.SAT): len(status) - len(refuted), (program, Status.UNSAT): len(refuted)})

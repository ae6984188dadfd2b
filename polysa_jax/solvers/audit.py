"""This module audits the back ends' checkers on the host.

NumPy checks again the first answers of each kind that the kernel or a compiled program gives, and a random one in 256
after that. Where its rounding bounds cannot tell, rationals decide, so that only a wrong answer counts as a
disagreement.
"""

from __future__ import annotations

import random
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from polysa_jax.exact.evidence import exact_point
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.numbers import ZERO, to_float
from polysa_jax.model.packing import Packed
from polysa_jax.proof import rounded
from polysa_jax.proof.basis import host
from polysa_jax.proof.basis.evidence import INFEASIBLE, OPTIMAL, UNATTAINED, MinimumStatus
from polysa_jax.proof.basis.verdict import ACCURACY, NEARNESS
from polysa_jax.proof.bounding.leaves import TreeBound
from polysa_jax.proof.certificates import Certificates, Details
from polysa_jax.proof.checker import fault_of
from polysa_jax.proof.outcome import Status
from polysa_jax.solvers.exact_programs import exact_minimum
from polysa_jax.solvers.settings import AUDIT_WARNING, Settings
from polysa_jax.solvers.verdicts import Verdicts
from polysa_jax.solvers.verifier import Verifier

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_Result = TypeVar("_Result")

ONE_IN = 256
"""One answer in so many is audited. A check costs several solves, so a denser sample would limit the speed."""
_FIRST_ANSWERS = 32
"""A program that was compiled wrongly is likely to fail at once, so its first answers are all checked."""
FIRST_TREES = 2
"""Only so many first answers that rest on a tree are audited, since each needs its search run again."""

_LINEAR_GRACE = 0.1
"""The audit of linear programs may pass the time limit by so many seconds, so that those solved by then count."""
_GRACE_FOR_ONE = 1.0
"""A chunk that the limit cut short has just one answer audited, which for a large program may take so many seconds."""

_PROVED = range(OPTIMAL, len(MinimumStatus))

_confirmed: Counter[Hashable] = Counter()
_failed: set[Hashable] = set()
_random = random.Random()
"""This generator has no seed, so that repeated calls audit different problems. The answers do not depend on it."""


def _reject(program: Hashable, settings: Settings) -> None:
    _failed.add(program)
    settings.distrust.set()
    raise LimitReached("the back end's checker failed its audit")


def sample(
    program: Hashable,
    status: Int[np.ndarray, " B"],
    kinds: Iterable[Any],
    first: int = _FIRST_ANSWERS,
    one_in: int = ONE_IN,
) -> Int[np.ndarray, " audited"]:
    """Choose the answers of a program to check again. Once it has failed an audit, one answer is always chosen."""
    if program in _failed:
        return np.flatnonzero(status)[:1]
    drawn = (start + _random.randrange(one_in) for start in range(0, len(status), one_in))
    chosen = {index for index in drawn if index < len(status) and status[index]}
    present = status.astype(np.int8, copy=False).tobytes()  # far quicker to search than a short array
    for kind in kinds:
        if int(kind) in present and (owed := first - _confirmed[program, int(kind)]) > 0:
            chosen.update(np.flatnonzero(status == int(kind))[:owed].tolist())
    return np.array(sorted(chosen), np.intp)


def sample_trees(
    program: Hashable, refuted: Bool[np.ndarray, " B"], one_in: int = ONE_IN
) -> Int[np.ndarray, " audited"]:
    """Choose a `sample` of the answers that rest on a tree in JAX. A bound's tree refutes every better value."""
    return sample((program, TreeBound), refuted * int(Status.UNSAT), [Status.UNSAT], FIRST_TREES, one_in)


def conclude(
    program: Hashable, status: Int[np.ndarray, " B"], holds: Bool[np.ndarray, " B"], settings: Settings
) -> None:
    """Count these answers as confirmed. If one does not hold, set `settings.distrust` and raise LimitReached."""
    if program in _failed or not holds.all():
        _reject(program, settings)
    _confirmed.update((program, kind) for kind in status.tolist())


def conclude_trees(program: Hashable, holds: Bool[np.ndarray, " B"], settings: Settings) -> None:
    """Call `conclude` for the answers that `sample_trees` chose."""
    conclude((program, TreeBound), np.full(len(holds), int(Status.UNSAT)), holds, settings)


def points_hold(packed: Packed, x: Float[np.ndarray, "B n"]) -> Bool[np.ndarray, " B"]:
    """Say for each problem whether its `x` is a solution. Where rounding bounds cannot tell, rationals decide."""
    holds = rounded.points_hold(packed.batch, x)
    for index in np.flatnonzero(~holds & np.isfinite(x).all(1)).tolist():
        system = packed.system(index)
        holds[index] = fault_of(system, exact_point(system, x[index])) is None
    return holds


def confirm(
    program: Hashable,
    packed: Packed,
    settings: Settings,
    status: Int[np.ndarray, " B"],
    x: Float[np.ndarray, "B n"],
    y: Float[np.ndarray, "B k"],
) -> None:
    """Check these answers. If one is wrong, set `settings.distrust` and stop the work with LimitReached."""
    if program in _failed:
        _reject(program, settings)
    (n, k, t, _), solved = packed.shape, status == int(Status.SAT)
    refuted = np.flatnonzero(~solved)
    good = np.where(
        solved, rounded.points_hold(packed.batch, x), t == 1 and rounded.multipliers_refute(packed.batch, y)
    )
    if not good.all():
        claims = Verdicts.blank(len(status), n, k)
        claims.status[:], claims.x[:], claims.y[:, : y.shape[1]] = status, x, y
        for index in np.flatnonzero(~good).tolist():
            finite = np.isfinite(x[index] if solved[index] else y[index]).all()
            if not finite or Verifier(packed, settings, claims).checked_outcome(index).status != status[index]:
                _reject(program, settings)
    _confirmed.update({(program, Status.SAT): len(status) - len(refuted), (program, Status.UNSAT): len(refuted)})


@np.errstate(all="ignore")
def _is_plausible(programs: LinearPrograms, claimed: Certificates) -> Bool[np.ndarray, " B"]:
    """Say whether each solution is as near to meeting every bound and row as is promised."""
    batch, x = programs.packed.batch, claimed.x
    radius = NEARNESS[8] * abs(x).max(1, keepdims=True)
    residuals, margins = rounded.residuals_of(*rounded.flat_rows(batch), x, radius)
    residuals = residuals if batch.equal is None else np.where(batch.equal[..., 0], abs(residuals), residuals)
    inside = ~(residuals > margins).any(1) & ((batch.lower <= x + radius) & (x - radius <= batch.upper)).all(1)
    return np.asarray(inside | (claimed.status == INFEASIBLE))


@np.errstate(all="ignore")
def _agree(programs: LinearPrograms, claimed: Certificates, status: Any, value: Any) -> Bool[np.ndarray, " B"]:
    """Say whether statuses and values that were found in another way bear out the claims."""
    if programs.c is None:
        return np.asarray(status == claimed.status)
    c, x = abs(programs.c), abs(claimed.x)
    size = np.vecdot(c, x) + np.where(programs.traits.allowance > 0, c.max(1) * x.max(1), 0)
    allowed = 2 * ACCURACY[8] * np.maximum(size, abs(value))
    is_near = (abs(value - claimed.value) <= allowed) & (claimed.bound <= value + allowed)
    return np.asarray((status == claimed.status) & (is_near | ((status != OPTIMAL) & (status != UNATTAINED))))


def bases_hold(
    programs: LinearPrograms, claimed: Certificates, hints: Certificates, settings: Settings
) -> Bool[np.ndarray, " B"]:
    """Say whether each answer that rests on a basis is right. The host's own verification starts from the `hints`."""
    holds, again = _is_plausible(programs, claimed), host.prove_from_bases(programs, hints, settings.budget.tick)
    for index in np.flatnonzero(holds & ~_agree(programs, claimed, again.status, again.value)).tolist():
        truth = exact_minimum(programs, index, hints.codes[index], settings.budget, settings.seed)
        settings.budget.tick()
        one, status = slice(index, index + 1), MinimumStatus[truth.status.upper()]
        holds[index] = _agree(programs.part(one), claimed.rows(one), status, to_float(truth.value or ZERO)).all()
    return holds


def confirm_programs(
    program: Hashable,
    programs: LinearPrograms,
    answers: Certificates,
    wanted: Bool[np.ndarray, " B"],
    details: Details,
    settings: Settings,
) -> None:
    """Check a sample of a back end's answers to the wanted linear programs, and fail as `confirm` does."""
    status, of_bases = answers.status * wanted, (program, Certificates)
    kinds: dict[Hashable, np.ndarray] = {of_bases: status}
    if programs.c is None:
        kinds = {program: status - (from_bases := status * answers.needs_basis), of_bases: from_bases}
    for kind, own in kinds.items():
        if not len(chosen := sample(kind, own, _PROVED)):
            continue
        if kind in _failed:
            _reject(kind, settings)
        chosen, grace = (chosen[:1], _GRACE_FOR_ONE) if settings.budget.overrun else (chosen, _LINEAR_GRACE)
        lenient = replace(settings, budget=settings.budget.extended(grace))
        claimed = details(chosen, some := programs.take(chosen), lenient.budget)
        claimed.put(slice(None), answers._replace(perturbed_values=None, codes=None).rows(chosen))  # type: ignore[arg-type]
        if kind is of_bases:
            conclude(kind, claimed.status, bases_hold(some, claimed, claimed, lenient), settings)
        else:
            confirm(kind, some.packed, lenient, claimed.status, claimed.x, claimed.y)


def audited(work: Callable[[], _Result], settings: Settings) -> _Result:
    """Return the result of `work`. If an audit fails meanwhile, warn and do it all again under the host's checks."""
    trusted, result = not settings.distrust.is_set(), work()
    if not trusted or not settings.distrust.is_set():
        return result
    warnings.warn(AUDIT_WARNING, RuntimeWarning, stacklevel=4)
    return work()


def confirm_tree_bounds(program: Hashable, claimed: TreeBound, again: TreeBound, settings: Settings) -> None:
    """Compare claimed bounds with those that the host has found `again`, and fail as `confirm` does.

    The host rounds its own upward, so only a wrong claim is higher.
    """
    agree = again.sound & (again.best_path == claimed.best_path).all(1)
    for name in ("best_bound", "other_bound", "open_bound"):
        agree &= getattr(again, name) >= getattr(claimed, name)
    conclude_trees(program, agree | ~claimed.sound, settings)

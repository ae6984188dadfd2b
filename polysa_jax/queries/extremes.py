"""This module finds the least and the greatest value of every variable, for many problems that have solutions."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.exact.optimum import Infimum, OptimumStatus
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.numbers import to_float
from polysa_jax.model.packing import Packed
from polysa_jax.proof.basis.evidence import UNKNOWN
from polysa_jax.proof.basis.verdict import ACCURACY
from polysa_jax.solvers.exact_programs import exact_minimum
from polysa_jax.solvers.routes import minimize_in_floats
from polysa_jax.solvers.settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_FIRST_ENDS = 2
"""The ends of so many columns are sought first, since their vertices show most ends that are declared bounds."""

_CELLS_AT_ONCE = 1 << 23
"""At most so many cells are in work at once, since each end has its own copy of a matrix that is not shared."""


def _float_value(found: Infimum) -> float:
    if found.status == OptimumStatus.OPTIMAL:
        return to_float(found.value)
    return -np.inf if found.status == OptimumStatus.UNBOUNDED else np.nan


def _least(programs: LinearPrograms, settings: Settings) -> Any:
    """Find the infima, with NaN for those that are not proved. Exact pivots finish a linear program."""
    trusted, is_linear = not settings.distrust.is_set(), not programs.packed.batch.branches
    found = minimize_in_floats(programs, settings, **({} if is_linear else {"seeks_status": False}))
    if trusted and settings.distrust.is_set():
        raise LimitReached("the audit failed")
    for index in np.flatnonzero(found.status == UNKNOWN).tolist():
        found.value[index] = np.nan
        if is_linear:
            settings.budget.tick()
            found.value[index] = _float_value(
                exact_minimum(programs, index, found.codes[index], settings.budget, settings.seed)
            )
    return found


def _hulls(packed: Packed, representable: np.ndarray, settings: Settings, first: int) -> Float[np.ndarray, "2 B first"]:
    """Find the lower and upper ends of the `first` columns, with NaN for those that could not be found.

    The problems must be on the host, and closed if they are convex.
    """
    batch, n = packed.batch, packed.shape[0]
    bounds = np.stack([batch.lower, batch.upper])
    ends = np.where(batch.lower == batch.upper, bounds, np.nan)
    ends[..., first:] = 0
    # A vertex has many variables on their bounds, which are then ends too. So the ends are sought in rounds, and the
    # upper ones first, since with x >= 0 their vertices show most of the lower ones.
    rounds = (1, np.arange(n) < _FIRST_ENDS), (0, np.arange(n) < _FIRST_ENDS), (1, True), (0, True)
    tried = np.zeros(ends.shape, bool)
    for side, chosen in rounds:
        owners, columns = np.nonzero(np.isnan(ends[side]) & chosen & ~tried[side])
        if not len(owners):
            continue
        # A far bound says nothing of the size of an end, and a vertex may lie on one, so the allowance has a limit.
        sign, allowance = 1 - 2 * side, ACCURACY[8] * np.minimum((batch.upper - batch.lower)[owners, columns], 1)
        costs = sign * (columns[:, None] == np.arange(n)).astype(float)
        found = _least(LinearPrograms.of(packed.take(owners), costs, representable[owners], allowance), settings)
        ends[side, owners, columns], tried[side, owners, columns] = sign * found.value, True
        for own_ends, bound in zip(ends, bounds, strict=True):
            task, column = np.nonzero(found.is_exact & (found.x == bound[owners]) & representable[owners, None])
            own_ends[owners[task], column] = found.x[task, column]
    return np.clip(ends, *bounds)[..., :first] + 0.0


def hulls_of(
    groups: Iterable[tuple[Int[np.ndarray, " members"], Packed, Settings]],
    wanted: Bool[np.ndarray, " B"],
    done: Callable[[int], None],
    first: int | None = None,
) -> list[tuple[Int[np.ndarray, " some"], Float[np.ndarray, "2 some n"]]]:
    """Return the wanted members whose ends were all found, with the ends of all columns or of the `first` few.

    A convex region that has one solution has them densely, so strict rows and disequations move no end. Call this
    through `audit.audited`.
    """
    found = []
    with contextlib.suppress(LimitReached), np.errstate(over="ignore"):
        for members, packed, settings in groups:
            (n, k, t, _), places = packed.shape, np.flatnonzero(wanted[members])
            closed, size = (
                packed if packed.batch.branches else packed.closure(),
                max(1, _CELLS_AT_ONCE // (n * n * (k * t + 4))),
            )
            for part in (places[start : start + size] for start in range(0, len(places), size)):
                settings.budget.tick()
                ends = _hulls(
                    chosen := closed.take(part), chosen.are_representable(), settings, n if first is None else first
                )
                whole = ~np.isnan(ends).any((0, 2))
                found.append((members[part[whole]], ends[:, whole]))
                done(int(whole.sum()))
    return found

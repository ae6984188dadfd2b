"""This module holds what both back ends find for batches of optima over disjunctions, and runs their passes."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from polysa_jax.exact.optimum import Optimizer
from polysa_jax.model.atoms import splits_disequations
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.proof.basis.evidence import UNKNOWN
from polysa_jax.proof.outcome import Outcome
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.threads import default_workers, work_through
from polysa_jax.solvers.tree_evidence import completed, statement_of

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


class ProvedOptima(NamedTuple):
    """This holds what is proved of each problem. For an unknown one, `value` and `x` are the best found, or NaN."""

    status: Int[np.ndarray, " B"]
    value: Float[np.ndarray, " B"]
    x: Float[np.ndarray, "B n"]
    is_exact: Bool[np.ndarray, "B n"]
    """This marks the entries of `x` that some solution has exactly."""
    bound: Float[np.ndarray, " B"]
    """No solution is better than this."""
    selection: Int[np.ndarray, "B clauses"]
    """This has, for each clause, the first row of the alternative that holds at `x`, as `model.atoms` numbers them."""

    @classmethod
    def blank(cls, count: int, n: int, clauses: int) -> ProvedOptima:
        value, x, rows = np.full(count, np.nan), np.full((count, n), np.nan), np.zeros((count, clauses), np.int32)
        return cls(np.full(count, UNKNOWN), value, x, np.zeros((count, n), bool), np.full(count, -np.inf), rows)

    def start(self, programs: LinearPrograms, index: int, settings: Settings) -> Outcome | None:
        """Return the best solution of one problem's selection, if it has any, as the start of an exact search."""
        if np.isnan(self.x[index]).any():
            return None
        one = programs.take(np.array([index]))
        system = statement_of(one.packed).selected(self.selection[index].tolist(), self.x[index])
        with contextlib.suppress(LimitReached):  # the exact search then reports the limit
            found = Optimizer(system, None, settings.budget, settings.seed).minimize(one.terms(0))
            return None if found.point is None else completed(one.packed.system(0), found.point, settings)
        return None


Search: TypeAlias = 'Callable[[LinearPrograms, int], tuple[ProvedOptima, Bool[np.ndarray, " B"]]]'
"""A `Search` returns what so much work finds for some programs, and whether more could improve each answer."""


def in_passes(
    programs: LinearPrograms,
    settings: Settings,
    done: Callable[[int], None] | None,
    search: Search,
    limits: Sequence[int],
    size: int,
) -> ProvedOptima:
    """Search chunks of this size. Under a time limit each limit gets a pass, so no hard problem starves the rest."""
    (n, k, _, q), count = programs.packed.shape, len(programs.packed)
    optima, wanted = (
        ProvedOptima.blank(count, n, k + q * splits_disequations(programs.packed.batch)),
        np.ones(count, bool),
    )

    def solve(limit: int, indices: np.ndarray) -> None:
        settings.budget.tick()
        is_range = indices[-1] - indices[0] < len(indices)
        part = programs.part(slice(indices[0], indices[-1] + 1)) if is_range else programs.take(indices)
        found, wanted[indices] = search(part, limit)
        # A limit may have cut this pass short, so that it shows less than the last one.
        lost_point = np.isnan(found.value) & ~np.isnan(optima.value[indices])
        is_news = (found.status != UNKNOWN) | ~(lost_point | (found.bound < optima.bound[indices]))
        for array, new in zip(optima, found, strict=True):
            array[indices[is_news]] = new[is_news]
        if done is not None and not settings.distrust.is_set():
            done(int(np.count_nonzero(found.status)))

    with contextlib.suppress(LimitReached):
        for limit in limits[-1:] if settings.budget.time_limit is None else limits:
            left = np.flatnonzero(wanted)
            parts = [left[start : start + size] for start in range(0, len(left), size)]
            work_through(parts, functools.partial(solve, limit), default_workers(), settings.budget)
    return optima

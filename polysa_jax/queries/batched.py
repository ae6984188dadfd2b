"""Domains and optima over a whole batch: floats enclosed by checked bounds, and exact results on demand."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.methods import Auto
from polysa_jax.model.arrays import keeping_float64, on_host, pytree
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.model.errors import InputError
from polysa_jax.model.expressions import Linear
from polysa_jax.model.numbers import exact, to_float
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.validation import finite_floats
from polysa_jax.proof.outcome import Status
from polysa_jax.queries.domains import Domains, domains_with
from polysa_jax.queries.optimize import Optimum, optimize_with
from polysa_jax.solvers.packing import fits_lanes
from polysa_jax.solvers.results import BatchResult
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import solve_batch_with

_CHUNK_CELLS = 1 << 22


@pytree("status", "lower", "upper", "inner")
@dataclass(frozen=True, eq=False, repr=False)
class BatchDomains:
    """Hulls as floats, NaN where there is no solution. `out[i]` gives exact ends, open or closed.

    Unless `inner`, each end is within 1e-8 of the declared domain's length from the true one.
    """

    status: Int[np.ndarray, " B"]
    lower: Float[np.ndarray, "B n"]
    upper: Float[np.ndarray, "B n"]
    inner: Bool[np.ndarray, " B"]
    _exact: Callable[[int], Domains]
    reason: str | None = None
    """The limit that left some problems unknown or inner, if one did."""

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> Domains:
        return self._exact(range(len(self))[index])

    def __repr__(self) -> str:
        return f"BatchDomains({len(self):,} problems, {(self.status == Status.SAT).sum():,} with solutions)"


@pytree("value", "x")
@dataclass(frozen=True, eq=False, repr=False)
class BatchOptima:
    """`status` holds the names of OptimumStatus. `out[i]` gives the exact optimum.

    `x` is a solution; where the status is optimal, it and `value` are within 1e-8 of the objective's range
    over the box from the optimum.
    """

    status: Shaped[np.ndarray, " B"]
    value: Float[np.ndarray, " B"]
    x: Float[np.ndarray, "B n"]
    _exact: Callable[[int], Optimum]
    reason: str | None = None
    """The limit that left some problems unknown, if one did. Their `x` and `value` are the best found."""

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> Optimum:
        return self._exact(range(len(self))[index])

    def __repr__(self) -> str:
        counts = zip(*np.unique(self.status, return_counts=True), strict=True)
        return f"BatchOptima({', '.join(f'{count:,} {status}' for status, count in counts)})"


def _chunks(batch: Batch, solved: BatchResult, settings: Settings, lanes: int) -> Iterator[tuple[np.ndarray, Batch]]:
    """The satisfiable problems, without their disequations, if floats can search them."""
    _, k, t, n = batch.A.shape
    if isinstance(settings.method, Auto) and t == 1 and fits_lanes(n, k, t):
        satisfiable, size = np.flatnonzero(solved.status == Status.SAT), max(1, _CHUNK_CELLS // (lanes * n * (k + 4)))
        for start in range(0, len(satisfiable), size):
            settings.budget.tick()
            yield satisfiable[start : start + size], batch.rows_only()[satisfiable[start : start + size]]


def _while_time_lasts(left: Bool[np.ndarray, " B"], settings: Settings) -> Iterator[int]:
    return itertools.takewhile(lambda _: not settings.budget.overrun, np.flatnonzero(left).tolist())


def _afresh(settings: Settings) -> Settings:
    return replace(settings, budget=Budget(settings.budget.time_limit))


def batch_domains(batch: Batch, settings: Settings, union: bool) -> BatchDomains:
    from polysa_jax.queries import extremes  # it loads JAX

    count, n = batch.lower.shape
    solved = solve_batch_with(batch, settings)
    lower, upper, inner = np.full((count, n), np.nan), np.full((count, n), np.nan), np.zeros(count, bool)
    left = solved.status == Status.SAT
    # Solutions are dense in a region that has an interior and one solution, so disequations move no end.
    with contextlib.suppress(LimitReached):
        for indices, chunk in _chunks(batch, solved, settings, 2 * n):
            ends, good = extremes.hulls(chunk, settings)
            lower[indices], upper[indices], left[indices] = ends[:, :n], ends[:, n:], ~good

    def exactly(index: int, current: Settings, pieces: bool) -> Domains:
        result = solved[index]
        return domains_with(result.problem, current, pieces, result.outcome)

    lower[left], upper[left], inner[left] = solved.x[left], solved.x[left], True
    for index in _while_time_lasts(left, settings):
        found = exactly(index, settings, False)
        pairs = [[end if isinstance(end, float) else to_float(exact(end)) for end in hull] for hull in found.values()]
        (lower[index], upper[index]), inner[index] = np.reshape(pairs, (n, 2)).T, found.inner
    reason = settings.budget.overrun if (inner | (solved.status == Status.UNKNOWN)).any() else None
    return BatchDomains(solved.status, lower, upper, inner, lambda i: exactly(i, _afresh(settings), union), reason)


def batch_optima(batch: Batch, settings: Settings, minimize: Any, maximize: Any) -> BatchOptima:
    from polysa_jax.queries import extremes  # it loads JAX

    if (minimize is None) == (maximize is None):
        raise InputError("a batch takes one objective: an array of shape [n] or [B,n] to minimize or to maximize")
    (count, n), sense = batch.lower.shape, 1 if maximize is None else -1
    with keeping_float64(minimize, maximize):
        given = on_host(finite_floats("the objective", minimize if maximize is None else maximize))
    if given.shape not in ((n,), (count, n)):
        raise InputError(f"the objective has shape {given.shape}: expected ({n},) or ({count}, {n})")
    objectives = np.broadcast_to(given, (count, n))
    solved = solve_batch_with(batch, settings)
    left = solved.status == Status.SAT
    status = np.where(solved.status == Status.UNSAT, OptimumStatus.INFEASIBLE, OptimumStatus.UNKNOWN).astype("U10")
    value, x = np.full(count, np.nan), np.full((count, n), np.nan)
    # With strict rows or disequations, only rationals can tell whether the bound is attained.
    closed = not batch.D.shape[1] and (batch.strict is None or not batch.strict.any())
    with contextlib.suppress(LimitReached):
        for indices, chunk in _chunks(batch, solved, settings, 1) if closed else ():
            bound, x[indices], good = extremes.minima(chunk, sense * objectives[indices], settings)
            status[indices], value[indices], left[indices] = OptimumStatus.OPTIMAL, sense * bound, ~good

    def exactly(index: int, current: Settings) -> Optimum:
        result = solved[index]
        problem, coefficients = result.problem, map(exact, objectives[index].tolist())
        goal = Objective(Linear(dict(zip(problem.variables, coefficients, strict=True))), sense < 0)
        return optimize_with(
            Problem.assembled(problem.constraints, problem.system, [goal]), current, None, result.outcome
        )

    status[left], x[left] = OptimumStatus.UNKNOWN, solved.x[left]
    with np.errstate(all="ignore"):
        value[left] = np.vecdot(objectives[left], x[left])
    for index in _while_time_lasts(left, settings):
        found = exactly(index, settings)
        status[index], x[index] = found.status, found.x
        value[index] = -sense * np.inf if found.value is None else to_float(exact(found.value))
    reason = settings.budget.overrun if (status == OptimumStatus.UNKNOWN).any() else None
    return BatchOptima(status, value, x, lambda index: exactly(index, _afresh(settings)), reason)

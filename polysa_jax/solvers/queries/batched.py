"""Domains and optima over a whole batch: floats enclosed by checked bounds, and exact results on demand."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from polysa_jax.model.batch import Batch, finite_floats
from polysa_jax.model.errors import InputError
from polysa_jax.model.expressions import Linear
from polysa_jax.model.numbers import exact, to_float
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.solvers.budget import Budget, LimitReached
from polysa_jax.solvers.methods import Auto, Settings
from polysa_jax.solvers.outcome import Status
from polysa_jax.solvers.queries.domains import Domains, domains_with
from polysa_jax.solvers.queries.optimize import Optimum, optimize_with
from polysa_jax.solvers.queries.optimum import OptimumStatus
from polysa_jax.solvers.results import BatchResult
from polysa_jax.solvers.solve import solve_batch_with

_CHUNK_CELLS = 1 << 17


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

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> Domains:
        return self._exact(range(len(self))[index])

    def __repr__(self) -> str:
        return f"BatchDomains({len(self):,} problems, {(self.status == Status.SAT).sum():,} with solutions)"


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

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> Optimum:
        return self._exact(range(len(self))[index])

    def __repr__(self) -> str:
        counts = zip(*np.unique(self.status, return_counts=True), strict=True)
        return f"BatchOptima({', '.join(f'{count:,} {status}' for status, count in counts)})"


def _enclosed(batch: Batch, objectives: np.ndarray, solved: BatchResult, settings: Settings) -> Iterator[tuple]:
    """Chunk by chunk, the satisfiable problems whose every minimum the floats enclose, with bounds and points."""
    from polysa_jax.solvers.queries import extremes

    _, k, _, n = batch.A.shape
    if not isinstance(settings.method, Auto) or not extremes.fits(batch, objectives.shape[1]):
        return
    satisfiable, rows = np.flatnonzero(solved.status == Status.SAT), batch.rows_only()
    size = max(1, _CHUNK_CELLS // (objectives.shape[1] * (n + k)))
    for indices in (satisfiable[start : start + size] for start in range(0, len(satisfiable), size)):
        try:
            bound, x, tight = extremes.enclose(rows[indices], objectives[indices], settings)
        except LimitReached:
            return
        good = tight.all(1)
        yield indices[good], bound[good], x[good]


def _afresh(settings: Settings) -> Settings:
    return replace(settings, budget=Budget(settings.budget.time_limit))


def batch_domains(batch: Batch, settings: Settings, union: bool) -> BatchDomains:
    count, n = batch.lower.shape
    solved = solve_batch_with(batch, settings)
    lower, upper, inner = np.full((count, n), np.nan), np.full((count, n), np.nan), np.zeros(count, bool)
    left = solved.status == Status.SAT
    axes = np.broadcast_to(np.concatenate([np.eye(n), -np.eye(n)]), (count, 2 * n, n))
    # Solutions are dense in a region that has an interior and one solution, so disequations move no end.
    for indices, bound, _ in _enclosed(batch, axes, solved, settings):
        lower[indices] = np.maximum(bound[:, :n], batch.lower[indices])
        upper[indices], left[indices] = np.minimum(-bound[:, n:], batch.upper[indices]), False

    def exactly(index: int, current: Settings, pieces: bool) -> Domains:
        result = solved[index]
        return domains_with(result.problem, current, pieces, result.outcome)

    for index in np.flatnonzero(left).tolist():
        found = exactly(index, settings, False)
        ends = [[end if isinstance(end, float) else to_float(exact(end)) for end in hull] for hull in found.values()]
        (lower[index], upper[index]), inner[index] = np.reshape(ends, (n, 2)).T, found.inner
    return BatchDomains(solved.status, lower, upper, inner, lambda index: exactly(index, _afresh(settings), union))


def batch_optima(batch: Batch, settings: Settings, minimize: Any, maximize: Any) -> BatchOptima:
    if (minimize is None) == (maximize is None):
        raise InputError("a batch takes one objective: an array of shape [n] or [B,n] to minimize or to maximize")
    (count, n), sense = batch.lower.shape, 1 if maximize is None else -1
    given = finite_floats("the objective", minimize if maximize is None else maximize)
    if given.shape not in ((n,), (count, n)):
        raise InputError(f"the objective has shape {given.shape}: expected ({n},) or ({count}, {n})")
    objectives = np.broadcast_to(given, (count, n))
    solved = solve_batch_with(batch, settings)
    left = solved.status == Status.SAT
    status = np.where(solved.status == Status.UNSAT, OptimumStatus.INFEASIBLE, OptimumStatus.UNKNOWN).astype("U10")
    value, x = np.full(count, np.nan), np.full((count, n), np.nan)
    if not batch.D.shape[1] and (
        batch.strict is None or not batch.strict.any()
    ):  # else only rationals can tell attainment
        for indices, bound, points in _enclosed(batch, sense * objectives[:, None], solved, settings):
            status[indices], value[indices], x[indices] = OptimumStatus.OPTIMAL, sense * bound[:, 0], points[:, 0]
            left[indices] = False

    def exactly(index: int, current: Settings) -> Optimum:
        result = solved[index]
        problem, coefficients = result.problem, map(exact, objectives[index].tolist())
        goal = Objective(Linear(dict(zip(problem.variables, coefficients, strict=True))), sense < 0)
        return optimize_with(
            Problem.assembled(problem.constraints, problem.system, [goal]), current, None, result.outcome
        )

    for index in np.flatnonzero(left).tolist():
        found = exactly(index, settings)
        status[index], x[index] = found.status, found.x
        value[index] = -sense * np.inf if found.value is None else to_float(exact(found.value))
    return BatchOptima(status, value, x, lambda index: exactly(index, _afresh(settings)))

"""This module checks a chunk on the host. Searches hand in candidates, and only those that pass become verdicts."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import numpy as np

from polysa_jax.exact.basis import Basis
from polysa_jax.exact.evidence import exact_point
from polysa_jax.exact.routes import solve_exactly, solve_near
from polysa_jax.methods import ROUNDING_REACH, Auto
from polysa_jax.model.budget import Budget, OutOfWork
from polysa_jax.model.numbers import exact
from polysa_jax.model.packing import Packed
from polysa_jax.proof import rounded
from polysa_jax.proof.checker import fault_of
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.verdicts import Verdicts


class Verifier:
    """A `Verifier` checks candidates for packed problems, and records the verdicts. The arrays must be on the host."""

    def __init__(self, packed: Packed, settings: Settings, verdicts: Verdicts) -> None:
        self.packed, self.settings, self.verdicts = packed, settings, verdicts

    def subset(self, indices: np.ndarray) -> Packed:
        return self.packed if len(indices) == len(self.packed) else self.packed.take(indices)

    def offer_points(self, indices: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Record the points that are solutions, and return a mask of those.

        In every method that takes them, `indices` must rise strictly, and candidates may be padded.
        """
        batch = self.subset(indices).batch
        x = np.minimum(np.maximum(x[:, : batch.lower.shape[1]], batch.lower), batch.upper)
        good = rounded.points_hold(batch, x)
        for position in np.flatnonzero(good) if self.packed.has_rest else ():
            self.settings.budget.tick()
            system, rest = self.packed.system(indices[position]), self.packed.layout(indices[position]).rest
            others = system.restricted([system.clauses[index] for index in rest])
            good[position] = not rest or fault_of(others, exact_point(system, x[position])) is None
        self.verdicts.status[indices[good]], self.verdicts.x[indices[good]] = Status.SAT, x[good]
        return good

    def offer_multipliers(self, indices: np.ndarray, y: np.ndarray) -> np.ndarray:
        batch = self.packed.batch.rows_only()[indices]
        y = y[:, : batch.A.shape[1]].astype(np.float64)
        good = rounded.multipliers_refute(batch, y)
        self.verdicts.status[indices[good]], self.verdicts.y[indices[good]] = Status.UNSAT, y[good]
        return good

    @contextlib.contextmanager
    def turn(self) -> Iterator[Budget]:
        """Provide one problem's share of work. If that runs out, the problem stays open for a later pass."""
        with contextlib.suppress(OutOfWork):
            yield self.settings.budget.allowing(self.settings.effort)

    def redo_exactly(self, index: int, basis: Basis | None = None, near: np.ndarray | None = None) -> None:
        """Finish in rationals, from a basis or near a point."""
        self.settings.budget.tick()
        system = self.packed.system(index)
        usable = near is not None and np.isfinite(near).all()
        warm_start = exact_point(system, near[: len(system.variables)]) if usable and near is not None else None
        with self.turn() as budget:
            self.record_exact(index, solve_exactly(system, budget, self.settings.seed, basis, warm_start, inside=True))

    def record_exact(self, index: int, checked: Outcome) -> None:
        """Take the answer of an exact search, which is no part of the papers' methods."""
        self.verdicts.record(index, checked, by_simplex=not isinstance(self.settings.method, Auto))

    def corrected(self, index: int, x: np.ndarray, budget: Budget) -> Outcome | None:
        """Return a checked solution that differs from a run's point only by its rounding errors, if there is one."""
        system, box = self.packed.system(index), self.packed.searched
        reach = ROUNDING_REACH * box.upper[index] - ROUNDING_REACH * box.lower[index]
        if not np.isfinite(x := x[: len(reach)]).all() or not np.isfinite(reach).all():
            return None
        return solve_near(system, exact_point(system, x), list(map(exact, reach.tolist())), budget, self.settings.seed)

    def finish_blend(self, index: int, x: np.ndarray) -> None:
        """Decide a conjunction from a run's point, which floats can put only near an equality or a tie."""
        self.settings.budget.tick()
        with self.turn() as budget:
            if (own := self.corrected(index, x, budget)) is None:
                self.redo_exactly(index)
            else:
                self.verdicts.record(index, own)

    def outcome(self, index: int) -> Outcome:
        packed, budget = self.packed, self.settings.budget
        return self.verdicts.outcome(index, packed.system(index), packed.layout(index), budget)

    def checked_outcome(self, index: int) -> Outcome:
        return self.outcome(index).checked(self.packed.system(index), self.settings.budget)

"""This module holds the answers for a chunk of problems, as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.exact.basis import basis_at
from polysa_jax.exact.evidence import exact_point, farkas_step
from polysa_jax.exact.routes import solve_exactly
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import to_float
from polysa_jax.model.packing import Layout
from polysa_jax.model.system import System
from polysa_jax.proof.outcome import Outcome, Status

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, Shaped

_reason_of = np.frompyfunc(attrgetter("reason"), 1, 1)


@dataclass
class Verdicts:
    """`Verdicts` holds a chunk's answers and their evidence. A problem has at most one of an outcome and a basis.

    It has neither while it is open, where `x` or `y` is the evidence, and where a back end checked a tree and kept
    none. Of a basis in a tree, only `has_basis` is kept.
    """

    status: Int[np.ndarray, " B"]
    x: Float[np.ndarray, "B n"]
    y: Float[np.ndarray, "B k"]
    outcomes: Shaped[np.ndarray, " B"]
    """Each is None or an `Outcome`, which is an exact point, an exact proof or a reason."""
    has_basis: Bool[np.ndarray, " B"]
    """This marks where the evidence is a proved basis, whose exact point or multipliers are worked out on demand."""
    codes: Int[np.ndarray, "B n+k"]
    values: Float[np.ndarray, "B n+k"]
    """At a solution with a basis, the nonbasic rows have these values, and the nonbasic columns those in `x`."""
    abandoned: Bool[np.ndarray, " B"]
    """This marks the problems that stay unknown. Their outcomes hold the reasons."""
    by_simplex: Bool[np.ndarray, " B"]
    """This marks where one of the papers' methods was asked, but the exact simplex found the solution."""
    restart: Int[np.ndarray, " B"]
    selections: Int[np.ndarray, " B"]
    cuts: Int[np.ndarray, "B cuts 4"]
    """Each cut, in order, has its row (-1 pads) and the numbers of points alive, made and removed."""

    @classmethod
    def blank(cls, count: int, n: int, k: int, cuts: int = 0, x: np.ndarray | None = None) -> Verdicts:
        """Make open verdicts. They write their points into `x`, if that is given."""
        return cls(
            np.zeros(count, np.int8),
            np.full((count, n), np.nan) if x is None else x,
            np.zeros((count, k)),
            np.empty(count, object),
            np.zeros(count, bool),
            np.zeros((count, n + k), np.int8),
            np.zeros((count, n + k)),
            np.zeros(count, bool),
            np.zeros(count, bool),
            np.full(count, -1, np.int32),
            np.zeros(count, np.int32),
            np.full((count, cuts, 4), -1, np.int32),
        )

    @property
    def keeps_evidence(self) -> bool:
        """Say whether there is room for points and multipliers. A sweep stores none."""
        return bool(self.x.shape[1])

    def part(self, span: slice) -> Verdicts:
        """Return a view of the verdicts in this span."""
        return Verdicts(*(array[span] for array in vars(self).values()))

    def put(self, indices: Any, other: Verdicts, source: Any = slice(None)) -> None:
        """Copy verdicts from `other`, with their evidence if both sides keep it."""
        for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            if mine.shape[1:] == theirs.shape[1:]:
                mine[indices] = theirs[source]

    def is_open(self) -> Bool[np.ndarray, " B"]:
        """Mark the problems with neither an answer nor a reason for having none."""
        return (self.status == int(Status.UNKNOWN)) & ~self.abandoned

    def winning_restarts(self) -> Int[np.ndarray, " B"]:
        """Return the POLYSA run that found each solution, or -1."""
        return np.where((self.status == int(Status.SAT)) & ~self.by_simplex, self.restart, np.int32(-1))

    def open(self) -> Int[np.ndarray, " open"]:
        return np.flatnonzero(self.is_open())

    def clear(self) -> None:
        """Open every problem again."""
        self.put(slice(None), self.blank(1, self.x.shape[1], self.y.shape[1], self.cuts.shape[1]))

    def set_evidence(self, indices: Any, outcomes: Any = None) -> None:
        """Replace whatever these problems have with these outcomes, or with none."""
        self.outcomes[indices], self.has_basis[indices] = outcomes, False

    def reasons(self) -> Shaped[np.ndarray, " B"]:
        """Return why each abandoned problem is unknown, and None for the others. A time limit may leave millions."""
        return _reason_of(self.outcomes, out=np.empty(len(self.status), object), where=self.abandoned)

    def give_up(self, indices: np.ndarray | int, reason: str) -> None:
        self.set_evidence(indices, outcomes=Outcome(reason=reason))
        self.abandoned[indices] = True

    def record(self, index: int, checked: Outcome, by_simplex: bool = False) -> None:
        self.set_evidence(index, outcomes=checked)
        self.by_simplex[index] = by_simplex and checked.point is not None
        self.status[index], self.abandoned[index] = checked.status, checked.reason is not None
        if checked.point is not None:
            self.x[index] = list(map(to_float, checked.point[: self.x.shape[1]]))

    def outcome(self, index: int, system: System, layout: Layout, budget: Budget) -> Outcome:
        """Return the exact form of a verdict."""
        if self.outcomes[index] is not None:
            return self.outcomes[index]
        solved = self.status[index] == Status.SAT
        if self.has_basis[index]:
            codes, n = self.codes[index], self.x.shape[1]
            values = (self.x[index], self.values[index, n:]) if solved else None
            basis = basis_at(system, layout.rows, codes[:n], codes[n:], values)
            return solve_exactly(system, budget, basis=basis)
        if solved:
            return Outcome(exact_point(system, self.x[index]))
        weights = zip(layout.rows, self.y[index].tolist(), strict=False)
        return Outcome(proof=[farkas_step((system.clauses[row][0], y) for row, y in weights)])

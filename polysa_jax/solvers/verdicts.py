"""The answers for a chunk of problems. A status leaves `unknown` only through a check in this file."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from polysa_jax.exact import flats
from polysa_jax.exact.basis import Basis
from polysa_jax.exact.evidence import Leaves, assumptions, basis_of, exact_point, farkas_step, tree_steps
from polysa_jax.exact.routes import solve_exactly
from polysa_jax.exact.tree import TreeSearch
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import Budget, OutOfWork
from polysa_jax.model.numbers import to_float
from polysa_jax.model.system import System
from polysa_jax.proof import rounded, ties
from polysa_jax.proof.checker import fault_of
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.solvers.packing import Layout, Packed, exact_rows
from polysa_jax.solvers.settings import Settings

_CHECKED_AT_ONCE = 1 << 16
_MAX_ELIMINATION = 1 << 22
NEARBY = "nearby"
"""As evidence: exact multipliers are proved to exist near `y`."""


@dataclass
class Verdicts:
    status: Int[np.ndarray, " B"]
    x: Float[np.ndarray, "B n"]
    y: Float[np.ndarray, "B k"]
    evidence: Shaped[np.ndarray, " B"]
    """An Outcome, Leaves, Pivots or NEARBY; None where `x` or `y` is the evidence, or the problem is still open."""
    abandoned: Bool[np.ndarray, " B"]
    """Unknown for good: the evidence holds the reason."""
    restart: Int[np.ndarray, " B"]
    selections: Int[np.ndarray, " B"]
    cuts: Int[np.ndarray, "B cuts 4"]
    """For each cut in order: its row (-1 pads), and the points alive, made and removed."""

    @classmethod
    def blank(cls, count: int, n: int, k: int, cuts: int = 0) -> Verdicts:
        return cls(
            np.zeros(count, np.int8),
            np.full((count, n), np.nan),
            np.zeros((count, k)),
            np.empty(count, object),
            np.zeros(count, bool),
            np.full(count, -1, np.int32),
            np.zeros(count, np.int32),
            np.full((count, cuts, 4), -1, np.int32),
        )

    def put(self, indices: np.ndarray | slice | int, other: Verdicts, source: slice | int = slice(None)) -> None:
        for field in fields(self):
            getattr(self, field.name)[indices] = getattr(other, field.name)[source]

    def open(self) -> Int[np.ndarray, " open"]:
        """Problems with neither an answer nor a reason for having none."""
        return np.flatnonzero((self.status == int(Status.UNKNOWN)) & ~self.abandoned)

    def give_up(self, indices: np.ndarray | int, reason: str) -> None:
        self.evidence[indices], self.abandoned[indices] = Outcome(reason=reason), True

    def record(self, index: int, checked: Outcome) -> None:
        self.status[index], self.evidence[index] = checked.status, checked
        self.abandoned[index] = checked.reason is not None
        if checked.point is not None:
            self.x[index] = list(map(to_float, checked.point))

    def outcome(self, index: int, system: System, layout: Layout, limits: Float[np.ndarray, "k t"]) -> Outcome:
        """The exact form of a verdict."""
        evidence = self.evidence[index]
        if isinstance(evidence, Outcome):
            return evidence
        if self.status[index] == Status.SAT:
            point = exact_point(system, self.x[index])
            if isinstance(evidence, flats.Pivots):
                rows = exact_rows(system, layout, evidence.rows)
                point = flats.exact_solution(rows, point, evidence.columns) or point
            return Outcome(point)
        if isinstance(evidence, Leaves):
            return Outcome(proof=tree_steps(system, layout.rows, limits, evidence))
        if evidence is NEARBY:
            used = [system.clauses[row] for row, y in zip(layout.rows, self.y[index], strict=False) if y]
            tight = Basis([system.row(atom)[:2] for (atom,) in used])
            return solve_exactly(system.restricted(used), Budget(), basis=tight)
        weights = zip(layout.rows, self.y[index].tolist(), strict=False)
        return Outcome(proof=[farkas_step((system.clauses[row][0], y) for row, y in weights)])


class Ledger:
    """Packed problems and their verdicts. Searches hand in candidates, and this accepts what checks out."""

    def __init__(self, packed: Packed, settings: Settings, verdicts: Verdicts) -> None:
        self.packed, self.settings, self.verdicts = packed, settings, verdicts

    def about(self, batch: Batch) -> Ledger:
        """The same verdicts for other arrays. Offer it only answers that carry over to the real ones."""
        return Ledger(replace(self.packed, batch=batch), self.settings, self.verdicts)

    def subset(self, indices: np.ndarray) -> Packed:
        return self.packed if len(indices) == len(self.packed) else self.packed.take(indices)

    def offer_points(self, indices: np.ndarray, x: np.ndarray, sharp: bool = False) -> np.ndarray:
        """Which were accepted. Here and below, `indices` rise strictly, and candidates may be padded."""
        batch = self.subset(indices).batch
        x = np.minimum(np.maximum(x[:, : batch.lower.shape[1]], batch.lower), batch.upper)
        good = rounded.points_hold(batch, x, sharp)
        for position in np.flatnonzero(good) if self.packed.has_rest else ():
            self.settings.budget.tick()
            system, rest = self.packed.system(indices[position]), self.packed.layout(indices[position]).rest
            others = system.restricted([system.clauses[index] for index in rest])
            good[position] = not rest or fault_of(others, exact_point(system, x[position])) is None
        self.verdicts.status[indices[good]], self.verdicts.x[indices[good]] = Status.SAT, x[good]
        return good

    def offer_corners(self, indices: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Vertices of regions without an interior. On tidy data they are often short decimals, and then check out."""
        if not self.packed.literal:
            return np.zeros(len(indices), bool)
        batch = self.subset(indices).batch
        with np.errstate(all="ignore"):
            x = np.minimum(np.maximum(x[:, : batch.A.shape[3]].round(ties.DECIMALS) + 0.0, batch.lower), batch.upper)
        good = ties.short_points_hold(batch, x)
        self.verdicts.status[indices[good]], self.verdicts.x[indices[good]] = Status.SAT, x[good]
        return good

    def offer_multipliers(self, indices: np.ndarray, y: np.ndarray) -> np.ndarray:
        batch = self.packed.batch.rows_only()[indices]
        y = y[:, : batch.A.shape[1]].astype(np.float64)
        good = rounded.multipliers_refute(batch, y)
        self.verdicts.status[indices[good]], self.verdicts.y[indices[good]] = Status.UNSAT, y[good]
        return good

    def offer_cancelling_multipliers(self, indices: np.ndarray, y: np.ndarray) -> None:
        """Multipliers that must cancel unbounded variables; the exact ones are worked out only if asked for."""
        if len(self.packed) == 1:  # its exact proof is wanted at once, and within the time limit
            return
        batch = self.packed.batch.rows_only()[indices]
        y = y[:, : batch.A.shape[1]].astype(np.float64)
        y = np.where(np.abs(y) > 1e-10 * np.abs(y).max(1, keepdims=True, initial=0), y, 0)
        accepted = indices[good := rounded.nearby_multipliers_refute(batch, y)]
        self.verdicts.status[accepted], self.verdicts.y[accepted] = Status.UNSAT, y[good]
        self.verdicts.evidence[accepted] = NEARBY

    def offer_flat_points(self, indices: np.ndarray, x: np.ndarray) -> None:
        """Points that must still be moved exactly onto their equalities."""
        whole = self.packed.batch
        if whole.equal is None or self.packed.has_rest:
            return
        marked, n = whole.equal[indices], whole.A.shape[3]
        counts = np.where((marked & np.isinf(whole.b[indices])).any((1, 2)), 0, marked.sum((1, 2)))
        for count in np.unique(counts[(counts > 0) & (counts**2 * n <= _MAX_ELIMINATION)]).tolist():
            members, size = np.flatnonzero(counts == count), max(1, _CHECKED_AT_ONCE // (count * n))
            for start in range(0, len(members), size):
                self.settings.budget.tick()
                part = members[start : start + size]
                self._offer_flat(indices[part], x[part, :n], count)

    def _offer_flat(self, indices: np.ndarray, x: np.ndarray, count: int) -> None:
        """Each has `count` equalities. An exact point that floats prove to exist is worked out only if asked for."""
        batch = self.packed.batch[indices]
        x, good = np.minimum(np.maximum(x, batch.lower), batch.upper), np.zeros(len(x), bool)
        rows, limits, others = rounded.split_equalities(batch, count)
        pivots = flats.choose_pivots(batch, rows, x)
        if self.packed.literal:
            inverse = flats.inverses(np.take_along_axis(rows, pivots[:, None], 2))
            moved = flats.rounded_solution(rows, limits, x, pivots, inverse)
            good = rounded.nearby_points_hold(batch, moved, pivots, inverse)
            self.verdicts.status[indices[good]], self.verdicts.x[indices[good]] = Status.SAT, moved[good]
            assert batch.equal is not None
            found = map(flats.Pivots, batch.equal[good], pivots[good].tolist())
            self.verdicts.evidence[indices[good]] = np.fromiter(found, object)
            if len(rest := np.flatnonzero(~good)):
                good[rest] = self.offer_corners(indices[rest], x[rest])
        moved, points = np.full(x.shape, np.nan), {}
        for position in np.flatnonzero(~good & np.isfinite(x).all(1)).tolist():
            self.settings.budget.tick()
            index = int(indices[position])
            start = self.packed.exact_point(index, x[position])
            if point := flats.exact_solution(self.packed.equalities(index), start, pivots[position].tolist()):
                points[position], moved[position] = point, list(map(to_float, point))
        if points:
            # Rounding keeps order, so a value strictly within the rounded bounds is within the exact ones.
            solved = (pivots[..., None] == np.arange(x.shape[1])).any(1)
            moved[solved & ~((batch.lower < moved) & (moved < batch.upper))] = np.nan
            for position in np.flatnonzero(rounded.points_hold(others, moved, sharp=True)).tolist():
                self.verdicts.record(int(indices[position]), Outcome(points[position]))

    def offer_leaves(self, index: int, leaves: Leaves) -> bool:
        """Whether the tree is of use. Leaves that floats cannot confirm, such as ties, are redone in rationals."""
        if not rounded.paths_cover(leaves.paths):
            return False
        problem, step = self.packed.batch[index : index + 1], max(1, _CHECKED_AT_ONCE // leaves.paths.shape[1])
        slices = (slice(start, start + step) for start in range(0, len(leaves.paths), step))
        good = np.concatenate([rounded.leaves_refuted(problem, leaves.paths[s], leaves.multipliers(s)) for s in slices])
        if good.all():
            self.verdicts.status[index], self.verdicts.evidence[index] = Status.UNSAT, leaves
        elif self.settings.precision == "float64":
            if len(good) == 1:  # nothing was learnt, and the full exact search can fall back on clause learning
                return False
            with self.turn() as budget:
                self.verdicts.record(index, self._repaired(index, leaves, np.flatnonzero(~good).tolist(), budget))
        return True

    def _repaired(self, index: int, leaves: Leaves, doubtful: list[int], budget: Budget) -> Outcome:
        system, rows, limits = self.packed.system(index), self.packed.layout(index).rows, self.packed.batch.b[index]
        search, proofs = TreeSearch(system.variables, budget, self.settings.seed), {}
        for leaf in doubtful:
            case = search.solve(system, assumed=assumptions(system, rows, limits.shape[1], leaves.paths[leaf].tolist()))
            if case.point is not None:
                return Outcome(search.off_the_boundary(system, case.point)).checked(system, budget)
            if case.proof is None:
                return solve_exactly(system, budget, self.settings.seed, inside=True)
            proofs[leaf] = case.proof
        return Outcome(proof=tree_steps(system, rows, limits, leaves, proofs)).checked(system, budget)

    @contextlib.contextmanager
    def turn(self) -> Iterator[Budget]:
        """One problem's share of work. If it runs out the problem stays open, for a later pass."""
        with contextlib.suppress(OutOfWork):
            yield self.settings.budget.allowing(self.settings.effort)

    def redo_exactly(self, index: int, tight: np.ndarray | None = None, near: np.ndarray | None = None) -> None:
        """Finish in rationals, from the walk's tight variables or near a point. Float32 runs leave that to float64."""
        if self.settings.precision == "float32":
            return
        self.settings.budget.tick()
        system = self.packed.system(index)
        basis = None if tight is None else basis_of(system, self.packed.layout(index).rows, tight)
        usable = near is not None and np.isfinite(near).all()
        guide = exact_point(system, near[: len(system.variables)]) if usable and near is not None else None
        with self.turn() as budget:
            self.verdicts.record(index, solve_exactly(system, budget, self.settings.seed, basis, guide, inside=True))

    def outcome(self, index: int) -> Outcome:
        packed = self.packed
        return self.verdicts.outcome(index, packed.system(index), packed.layout(index), packed.batch.b[index])

    def checked_outcome(self, index: int) -> Outcome:
        return self.outcome(index).checked(self.packed.system(index), self.settings.budget)

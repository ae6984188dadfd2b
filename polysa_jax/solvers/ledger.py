"""The host's checks on a chunk. Searches hand in candidates, and only those that check out become verdicts."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from polysa_jax.exact import flats
from polysa_jax.exact.evidence import Leaves, assumptions, basis_of, exact_point, tree_steps
from polysa_jax.exact.routes import solve_exactly
from polysa_jax.exact.tree import TreeSearch
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import Budget, OutOfWork
from polysa_jax.model.numbers import to_float
from polysa_jax.proof import nearby, rounded, ties, trees
from polysa_jax.proof.checker import fault_of
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.solvers.packing import Packed
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.verdicts import NEARBY, Verdicts

_CHECKED_AT_ONCE = 1 << 16
_MAX_ELIMINATION = 1 << 22
_NOISE = 1e-10


def refuted_leaves(problem: Batch, leaves: Leaves) -> Bool[np.ndarray, " L"] | None:
    """For a batch of one problem: the leaves that floats can confirm, or None if they do not cover the tree."""
    if not trees.paths_cover(leaves.paths):
        return None
    step, owners = max(1, _CHECKED_AT_ONCE // leaves.atoms.shape[1] ** 2), np.zeros(len(leaves.paths), int)
    parts = (owners, leaves.paths, leaves.atoms, leaves.weights)
    spans = (slice(start, start + step) for start in range(0, len(owners), step))
    return np.concatenate([trees.leaves_refuted(problem, *(part[span] for part in parts)) for span in spans])


class Ledger:
    """Packed problems and their verdicts. Their arrays are on the host."""

    def __init__(self, packed: Packed, settings: Settings, verdicts: Verdicts) -> None:
        self.packed, self.settings, self.verdicts = packed, settings, verdicts

    def about(self, batch: Batch) -> Ledger:
        """The same verdicts for other arrays. Offer it only answers that carry over to the real ones."""
        return Ledger(replace(self.packed, batch=batch), self.settings, self.verdicts)

    def subset(self, indices: np.ndarray) -> Packed:
        return self.packed if len(indices) == len(self.packed) else self.packed.take(indices)

    def offer_points(self, indices: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Which were accepted. Here and below, `indices` rise strictly, and candidates may be padded."""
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
        if self.settings.alone:  # its exact proof is wanted at once, and within the time limit
            return
        batch = self.packed.batch.rows_only()[indices]
        y = nearby.without_noise(y[:, : batch.A.shape[1]], _NOISE)
        accepted = indices[good := nearby.nearby_multipliers_refute(batch, y)]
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
        rows, limits = (part[batch.equal].reshape(len(x), count, *part.shape[3:]) for part in (batch.A, batch.b))
        others, equalities = (
            nearby.without_equalities(batch),
            nearby.Equalities(rows, limits, np.ones(limits.shape, bool)),
        )
        pivots = flats.choose_pivots(batch, rows, x)
        if self.packed.literal:
            inverse = flats.inverses(np.take_along_axis(rows, pivots[:, None], 2))
            moved = flats.rounded_solution(rows, limits, x, pivots, inverse)
            good = nearby.nearby_points_hold(others, equalities, moved, pivots, inverse)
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
            for position in np.flatnonzero(rounded.points_hold(others, moved)).tolist():
                self.verdicts.record(int(indices[position]), Outcome(points[position]))

    def offer_leaves(self, index: int, leaves: Leaves) -> bool:
        """Whether the tree is of use. Leaves that floats cannot confirm, such as ties, are redone in rationals."""
        good = refuted_leaves(self.packed.batch[index : index + 1], leaves)
        if good is not None and good.all():
            self.verdicts.status[index], self.verdicts.evidence[index] = Status.UNSAT, leaves
        elif good is None or len(good) == 1:  # nothing was learnt, and the full exact search can learn clauses
            return False
        else:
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
        """Finish in rationals, from the walk's tight variables or near a point."""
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

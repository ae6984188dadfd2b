"""Runs the branch kernel in rounds. Between rounds finished lanes are dropped and hard problems get more.

A problem's lanes follow from its own history alone, so its answer does not depend on the rest of the batch.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from polysa_jax.exact.evidence import Leaves
from polysa_jax.kernels import branch
from polysa_jax.kernels.region import Region
from polysa_jax.solvers.devices import accelerator_memory
from polysa_jax.solvers.launch import launch, region_of
from polysa_jax.solvers.verdicts import Ledger

_SOLO_ROUNDS = 40
_MAX_LANES_EACH = 128
_ROUND_CELLS = 1 << 22
_MAX_PROOF_CELLS = 1 << 26
"""A problem whose leaves pass this size goes to the search that learns clauses."""
_WORK_PER_STEP = 4


def search_block(lanes: tuple[Region, Any, Any], _: None, t: int, steps: int) -> branch.Round:
    return jax.vmap(lambda *lane: branch.search(*lane, t, steps))(*lanes)  # type: ignore[call-arg]


class _Tree:
    """One problem's open lanes, each a path and the depth down to which it is fixed, and its leaves so far."""

    def __init__(self, m: int) -> None:
        self.lanes: list[tuple[np.ndarray, int]] = [(np.zeros(m, np.int16), 0)]
        self.leaves: list[tuple[np.ndarray, ...]] = []
        self.rounds = self.lane_rounds = self.cells = 0

    def spread(self) -> None:
        """Lanes hand their shallowest untried case to a new lane; their number may double every four rounds."""
        allowed = min(_MAX_LANES_EACH, 1 << max(0, (self.rounds - _SOLO_ROUNDS) // 4))
        for position in sorted(range(len(self.lanes)), key=lambda lane: self.lanes[lane][1]) if allowed > 1 else ():
            path, floor = self.lanes[position]
            if len(self.lanes) < allowed and path.max() > floor:
                depth = int(path[path > floor].min())
                other = np.where(np.abs(path) < depth, path, np.where(path == depth, -path, 0))
                self.lanes[position] = (path, depth)
                self.lanes.append((other, depth))

    def refutation(self, m: int) -> Leaves:
        paths, atoms, weights = (np.concatenate(parts) for parts in zip(*self.leaves, strict=True))
        order: Any = slice(None)
        if self.rounds > _SOLO_ROUNDS:  # several lanes: restore depth-first order
            fails = np.zeros((len(paths), np.abs(paths).max() + 1), bool)
            np.put_along_axis(fails, np.abs(paths), paths < 0, axis=1)
            order = np.lexsort(np.packbits(fails, axis=1).T[::-1])
        return Leaves(paths[order, :m], np.minimum(atoms[order], m), weights[order])


def _leaves_by_lane(result: branch.Round, equal: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """All leaves of a round, with multipliers for the original atoms, and where each lane's begin."""
    lane, step = np.nonzero(result.leaves.reached)
    paths, numbers, weights = (np.asarray(part)[lane, step] for part in result.leaves[1:])
    m, atoms = paths.shape[1], np.maximum(numbers, 0)
    # Rounding noise may have a sign that the path does not allow.
    wanted = np.where(np.take_along_axis(paths, atoms, 1) < 0, -weights, weights)
    keep = (numbers >= 0) & ((wanted > 1e-10) | equal[lane[:, None], atoms])
    weights = np.where(keep, weights / np.asarray(result.norm)[lane[:, None], atoms], 0).astype(np.float64)
    starts = np.searchsorted(lane, np.arange(len(equal) + 1))
    return [paths, np.where(keep, atoms, m).astype(np.int16), weights], starts


def solve(ledger: Ledger, indices: np.ndarray) -> None:
    batch, settings = ledger.packed.batch, ledger.settings
    regions = region_of(batch.rows_only()[indices], settings.precision)
    (_, k, t, _), (_, m, n) = batch.A.shape, regions.A.shape
    steps = max(96, 8 * n)
    width = max(_MAX_LANES_EACH, (accelerator_memory(settings.device) or 64 * _ROUND_CELLS) // (64 * steps * m))
    trees = {position: _Tree(m) for position in range(len(indices))}
    for_later: list[tuple[int, np.ndarray | None]] = []
    while True:
        owners: list[int] = []
        for position, tree in trees.items():
            if len(owners) >= width:
                break
            owners += [position] * len(tree.lanes)
        running = list(dict.fromkeys(owners))
        lanes = [lane for position in running for lane in trees[position].lanes]
        paths = np.array([path for path, _ in lanes], np.int16).reshape(len(lanes), m)
        floors = np.array([floor for _, floor in lanes], np.int16)
        block = Region(*(part[owners] for part in regions))
        result = launch(search_block, (block, paths, floors), None, settings, m * n, 1 << 15, t=t, steps=steps)
        if result is None:
            break
        leaves, starts = _leaves_by_lane(result, np.asarray(block.equal))
        stuck = (result.status == branch.SEARCHING) & (result.path == paths).all(1)
        statuses, first, points = result.status.tolist(), 0, {}
        for position in running:
            tree, index = trees[position], int(indices[position])
            own = range(first, first + len(tree.lanes))
            first = own.stop
            tree.leaves.append(tuple(part[starts[own.start] : starts[own.stop]].copy() for part in leaves))
            tree.rounds, tree.lane_rounds = tree.rounds + 1, tree.lane_rounds + len(own)
            tree.cells += tree.leaves[-1][0].size
            tree.lanes = [(result.path[i], int(floors[i])) for i in own if statuses[i] == branch.SEARCHING]
            if found := [i for i in own if statuses[i] == branch.FOUND]:
                points[index] = result.x[found[0]]
            elif not tree.lanes:
                if not ledger.offer_leaves(index, tree.refutation(k * t)):
                    for_later.append((index, None))
            elif tree.cells > _MAX_PROOF_CELLS or stuck[own.start : own.stop].any():
                for_later.append((index, None))
            elif tree.lane_rounds * steps * _WORK_PER_STEP <= settings.effort:
                tree.spread()
                continue
            del trees[position]
        if points:
            good = ledger.offer_points(np.array(list(points)), np.array(list(points.values())), sharp=True)
            for_later += [item for item, accepted in zip(points.items(), good, strict=True) if not accepted]
    for index, near in for_later:
        ledger.redo_exactly(index, near=near)

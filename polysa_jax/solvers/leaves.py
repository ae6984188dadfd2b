"""Collects the leaves of the device's tree searches, for those problems whose proof the host wants."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from polysa_jax.exact.evidence import Leaves
from polysa_jax.solvers.launch import Launcher
from polysa_jax.traced.trees import Log


class Watcher:
    """Call it with the log of every round."""

    def __init__(self, run: Launcher, capacity: int) -> None:
        self.run, self.problems = run, run.problems(capacity).reshape(run.devices, -1)
        self.parts: dict[int, list[tuple[np.ndarray, ...]]] = defaultdict(list)

    def __call__(self, log: Log) -> None:
        # The busy lanes come first on each device, and on an accelerator they are few among many.
        lanes = int(self.run.download(log.block.busy).reshape(self.run.devices, -1).sum(1).max())
        seen: Any = self.run.head(log, lanes)
        owners = np.take_along_axis(self.problems, seen.block.problems, 1)
        for index in owners[seen.first & seen.block.busy].tolist():  # a search in a higher precision starts anew
            self.parts[index].clear()
        for lane in zip(*np.nonzero(seen.reached.any(2)), strict=True):
            leaves = (part[lane][seen.reached[lane]] for part in (seen.paths, seen.atoms, seen.weights))
            self.parts[int(owners[lane])].append(tuple(leaves))

    def refutation(self, index: int, m: int) -> Leaves | None:
        """The leaves of one problem in depth-first order, without the atoms that pad its m."""
        if not (parts := self.parts.pop(index, None)):
            return None
        paths, atoms, weights = map(np.concatenate, zip(*parts, strict=True))
        fails = np.zeros((len(paths), int(np.abs(paths).max()) + 1), bool)
        np.put_along_axis(fails, np.abs(paths), paths < 0, axis=1)
        order = np.lexsort(np.packbits(fails, axis=1).T[::-1])
        real = atoms[order] < m
        return Leaves(
            paths[order, :m], np.where(real, atoms[order], 0).astype(np.int16), np.where(real, weights[order], 0)
        )

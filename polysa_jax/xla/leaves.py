"""Collects the leaves of the device's tree searches, for those problems whose proof the host wants."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from polysa_jax.proof.trees import Leaves
from polysa_jax.xla.launch import Launcher
from polysa_jax.xla.trees import LeafRecords


class Watcher:
    """A `trees.Watch` that keeps every leaf."""

    def __init__(self, run: Launcher, capacity: int) -> None:
        self.run, self.problems = run, run.problems(capacity).reshape(run.devices, -1)
        self.parts: dict[int, dict[Any, list[tuple[np.ndarray, ...]]]] = defaultdict(lambda: defaultdict(list))
        """By problem, and then by precision."""

    def __call__(self, leaves: LeafRecords, counts: Any, precision: Any) -> None:
        counts = self.run.download(counts)
        seen: Any = self.run.head(leaves, int(counts.max()))
        for device, count in enumerate(counts.tolist()):
            places, *parts = (array[device, :count] for array in seen)
            for place in np.unique(places).tolist():
                own = tuple(part[places == place] for part in parts)
                self.parts[int(self.problems[device, place])][precision].append(own)

    def refutation(self, index: int, m: int) -> Leaves | None:
        """The leaves of one problem's last search in depth-first order, without the atoms that pad its m."""
        if not (searches := self.parts.pop(index, None)):
            return None
        paths, atoms, weights = map(np.concatenate, zip(*searches.popitem()[1], strict=True))
        fails = np.zeros((len(paths), int(np.abs(paths).max()) + 1), bool)
        np.put_along_axis(fails, np.abs(paths), paths < 0, axis=1)
        order = np.lexsort(np.packbits(fails, axis=1).T[::-1])
        real = atoms[order] < m
        return Leaves(paths[order, :m], np.where(real, atoms[order], 0), np.where(real, weights[order], 0))

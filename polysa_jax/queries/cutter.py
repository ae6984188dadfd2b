"""This module cuts one polyhedron a row at a time, for sessions, inner estimates and step-by-step views."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from polysa_jax.kernels import hull, polyhedron, selection
from polysa_jax.kernels.region import LIMIT, Region
from polysa_jax.methods import Hsa, Polysa
from polysa_jax.model import signs
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.errors import InputError
from polysa_jax.model.packing import dense_row
from polysa_jax.model.sizes import power_of_two_above
from polysa_jax.model.system import Row
from polysa_jax.papers import hsa
from polysa_jax.solvers.settings import Settings
from polysa_jax.xla.devices import placed
from polysa_jax.xla.launch import Launcher

_MARGIN = 1e-9
"""Each row moves by a random multiple of this, so that it passes through no vertex."""
_FEWEST_ROWS = 16
"""Short lists of rows are all padded to this, and so share their compiled code."""
_cut_points = jax.jit(polyhedron.cut, static_argnames="partners")
_facing_corners = jax.jit(polyhedron.facing_corners, static_argnames="capacity")
_cut_hull, _create_hull = jax.jit(hull.cut), jax.jit(hull.create, static_argnames="capacity")


class Cutter:
    """A `Cutter` keeps POLYSA's points or HSA's vertices, in the unit box. `planned` rows guide POLYSA's choices."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray, planned: Sequence[Row], settings: Settings) -> None:
        self.settings, self.n, self.count = settings, len(lower), 0
        self.centre, self.scale = lower / 2 + upper / 2, upper / 2 - lower / 2
        self.rng = np.random.default_rng(settings.seed)
        method, cube = settings.method, np.ones(self.n)
        self.state: Any
        self.call = Launcher(settings).execute
        with placed(settings.device):
            if isinstance(method, Polysa) and self.n >= method.complete_below:
                capacity, ahead = method.capacity_for(self.n, len(planned)), self._region(planned)
                if method.guided:
                    high = self.call(_facing_corners, ahead, self._key(), capacity, np.ones(len(ahead.b)))
                else:
                    high = selection.face_corners(settings.seed, self.n, capacity)
                self.state = polyhedron.Polyhedron(np.where(high, cube, -cube), np.ones(capacity, bool))  # type: ignore[arg-type]
            else:
                self.hsa = method if isinstance(method, Hsa) else Hsa()
                if reason := hsa.refusal(self.hsa, self.n):
                    raise InputError(reason)
                self.state = self.call(_create_hull, -cube, cube, self.hsa.capacity or hsa.first_capacity(self.n))

    def _key(self) -> Any:
        return jax.random.wrap_key_data(selection.seed_words(self.settings.seed, self.count), impl="threefry2x32")

    @np.errstate(all="ignore")
    def _region(self, rows: Sequence[Row]) -> Any:
        """Scale rows to length 1, and pad them to a power of two so that a growing session seldom compiles."""
        size = max(_FEWEST_ROWS, power_of_two_above(len(rows)))
        table, equal = np.zeros((size, self.n + 1)), np.zeros(size, bool)
        table[:, -1] = LIMIT
        for index, row in enumerate(rows):
            table[index], equal[index] = dense_row(row, self.n), row.signs == signs.EQ
        A, b = table[:, :-1] * self.scale, table[:, -1] - table[:, :-1] @ self.centre
        norm = np.where(A.any(1), np.linalg.norm(A, axis=1), 1)
        arrays: list[Any] = [
            -np.ones(self.n),
            np.ones(self.n),
            A / norm[:, None],
            np.clip(b / norm, -LIMIT, LIMIT),
            equal,
        ]
        return Region(*arrays)

    def cut(self, row: Row, ahead: Sequence[Row] = ()) -> tuple[int, int, int]:
        """Cut with a row, and return the numbers of points alive, made and removed."""
        self.settings.budget.tick()
        _, _, (a, *_), (b, *_), (equal, *_) = self._region([row])
        with placed(self.settings.device):
            if isinstance(self.state, hull.HsaPolyhedron):
                counts = [self._cut_hull(side * a, side * b) for side in ((1, -1) if equal else (1,))]
                return counts[-1][0], sum(made for _, made, _ in counts), sum(removed for *_, removed in counts)
            assert isinstance(self.settings.method, Polysa)
            self.count += 1
            partners, rest = self.settings.method.partners, self._region(ahead)
            self.state, statistics = self.call(_cut_points, self.state, a, b, self._key(), partners, rest, equal)
        return int(statistics.alive), int(statistics.made), int(statistics.removed)

    def _cut_hull(self, a: np.ndarray, b: float) -> tuple[int, int, int]:
        self.count += 1
        moved = b + _MARGIN * (1 + self.rng.random())
        while True:
            result = self.call(_cut_hull, self.state, a, moved, np.int32(self.n + self.count))
            alive, made, removed = map(int, result.statistics)
            if alive <= (capacity := len(self.state.tight)):
                self.state = result.hull
                return alive, made, removed
            if self.hsa.capacity or 2 * capacity > hsa.largest_capacity(self.n, self.hsa.memory_limit):
                raise LimitReached(f"{alive:,} vertices are more than HSA's capacity or memory_limit allows")
            self.state = jax.tree.map(lambda part: np.concatenate([part, np.zeros_like(part)]), self.state)

    def points(self) -> Float[np.ndarray, "alive n"]:
        points, alive = map(
            np.asarray, self.state.polyhedron if isinstance(self.state, hull.HsaPolyhedron) else self.state
        )
        return self.centre + self.scale * points[alive]

    def blend(self) -> Float[np.ndarray, " n"] | None:
        """Return a random convex combination of all the points."""
        points = self.points()
        weights = self.rng.uniform(0.1, 1, len(points))
        return weights @ points / weights.sum() if len(points) else None

"""This module holds the search state that a session keeps from one solve to the next."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from polysa_jax.exact.tree import TreeSearch
from polysa_jax.methods import Auto
from polysa_jax.model.budget import LimitReached, OutOfWork
from polysa_jax.model.packing import Packed, layout_of, shape_of, suits_floats
from polysa_jax.model.system import Point, Row, System
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.solvers.chunks import blank_verdicts
from polysa_jax.solvers.settings import Settings, for_one_problem
from polysa_jax.solvers.verifier import Verifier

_SMALL_SYSTEM = 300
"""Up to this size, exact pivots from the last vertex cost less than a solve in floats."""
_TRIAL_WORK = 300_000
"""If the kept search needs more work than this, the problem is solved in full instead."""
_SPARE_ROWS = 50
"""The kept simplex never drops a row. It starts afresh once the removed ones outnumber the others by this many."""
_ONE_CALL_CELLS = 1 << 16
"""A cut of the kept polyhedron runs in one call, which no time limit can end, so it takes only small matrices."""


class IncrementalSearch:
    """This keeps a search between solves. It is only a shortcut: where it finds nothing, the caller solves in full."""

    def __init__(self) -> None:
        self.tree: TreeSearch | None = None
        self.cutter: Any = None
        self.cut: dict[int, Row] = {}

    def attempt(
        self, system: System, settings: Settings, near: Point | None, dense_rows: Callable[[], Any]
    ) -> Outcome | None:
        """Return a checked answer, or None. `near` is the last solution."""
        n, k, t, _ = shape_of(system)
        auto = isinstance(settings.method, Auto)
        try:
            settings.budget.tick()
            if auto and (t > 1 or system.integers or system.size <= _SMALL_SYSTEM or not suits_floats(system)):
                return self.exactly(system, settings, near if near is not None and len(near) == n else None)
            system.cache["dense rows"] = dense_rows()
            if auto or near is None or len(near) != n or not 0 < n * max(k, 1) <= _ONE_CALL_CELLS:
                return None
            verifier = Verifier(
                Packed.of_systems([system]), for_one_problem(settings), blank_verdicts(1, n, k, settings)
            )
            self.by_cuts(verifier, system, near)
            return None if verifier.verdicts.status[0] == Status.UNKNOWN else verifier.checked_outcome(0)
        except (OutOfWork, LimitReached):
            self.tree = self.cutter = None
            return None

    def exactly(self, system: System, settings: Settings, near: Point | None) -> Outcome | None:
        if self.tree is None or len(self.tree.simplex.rows) > 2 * len(system.atoms) + _SPARE_ROWS:
            self.tree = TreeSearch(system.variables, settings.budget, settings.seed)
        self.tree.budget = self.tree.simplex.budget = settings.budget.allowing(_TRIAL_WORK)
        return self.tree.solve(system, warm_start=near).checked(system, settings.budget)

    def by_cuts(self, verifier: Verifier, system: System, near: Point) -> None:
        """Cut the kept polyhedron with the new rows. After a removal it is smaller than need be, but still inside."""
        from polysa_jax.queries.cutter import Cutter

        lower, upper = verifier.packed.batch.lower[0], verifier.packed.batch.upper[0]
        if not np.isfinite(upper - lower).all():
            return
        rows = []
        for clause in (system.clauses[index] for index in layout_of(system).rows):
            options = list(map(system.row, clause))
            if options and not (self.cutter and any(id(row) in self.cut for row in options)):
                rows.append(next((row for row in options if row.sign_at(near) & row.signs), options[0]))
        if self.cutter is None:
            self.cutter, self.cut = Cutter(lower, upper, rows, verifier.settings), {}
        for index, row in enumerate(rows):
            self.cutter.cut(row, rows[index + 1 :])
            self.cut[id(row)] = row
        if (x := self.cutter.blend()) is None:
            self.cutter = None
        else:
            verifier.offer_points(np.arange(1), x[None])

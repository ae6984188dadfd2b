"""This module asks HiGHS for a basis for one large, sparse program or tree node. No other module imports HiGHS.

A suggestion is never an answer: `exact.pivots` solves it in rationals and goes on from there, and the checker decides.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np

from polysa_jax.exact.basis import Basis, basis_at
from polysa_jax.methods import Auto
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.packing import approximate, dense_costs, fits_floats, layout_of
from polysa_jax.model.system import System, Terms
from polysa_jax.proof.basis.evidence import AT_LOWER, AT_UPPER, BASIC, RISES, SUPERBASIC
from polysa_jax.solvers.float_start import suits_float_start
from polysa_jax.solvers.settings import Settings

NAME = "HiGHS"
_SMALLEST_SIZE = 400
"""Below so many coefficients and rows, exact pivots from the start take no longer than loading HiGHS."""
_DENSEST = 0.25
"""With a larger share of its coefficients in use, a problem suits a back end's dense tableau."""
_MOST_DENSE_CELLS = 1 << 15
"""Up to this size, a back end is the better way to a sparse problem's many objectives."""
_MOST_TREE_CELLS, _MOST_CHOICES = 1 << 19, 32
"""HiGHS serves a tree with more cells than the first figure, and no more choices than the second.

Beyond that size, the kernel takes seconds over the root. With more choices, its quick nodes make up for that.
"""
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "solver": "simplex",
    "threads": 1,
    "presolve": "off",  # where it decides the problem itself, it leaves no basis
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,
}
_PLACES = {"kBasic": BASIC, "kLower": AT_LOWER, "kUpper": AT_UPPER}


def _run_apart(solver: Any) -> None:
    """Run HiGHS in a new thread.

    It fixes its number of workers once for each calling thread, and that must not spoil the user's own runs.
    """
    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(solver.run).result()
        except KeyboardInterrupt:
            solver.cancelSolve()
            raise


class HighsStart:
    """This `exact.optimum.WarmStart` serves one call. Each objective starts from HiGHS's last basis."""

    def __init__(self) -> None:
        self.was_used = False
        self._system: System | None = None
        self._solver: Any = None

    def suits(self, system: System) -> bool:
        return system.size >= _SMALLEST_SIZE and system.is_convex

    def bases(self, system: System, objectives: Sequence[Terms], budget: Budget) -> Iterator[Basis | None]:
        return (self._basis(system, objective, budget) for objective in objectives)

    def _load(self, system: System) -> None:
        import highspy

        rows = [system.row(system.clauses[index][0]) for index in layout_of(system).rows]
        lower = np.array([-math.inf if one.lower is None else approximate(one.lower) for one in system.variables])
        upper = np.array([math.inf if one.upper is None else approximate(one.upper) for one in system.variables])
        high = np.array([approximate(row.bound) for row in rows])
        low = np.where([row.signs == signs.EQ for row in rows], high, -math.inf)
        values = np.array([approximate(value) for row in rows for _, value in row.terms])
        columns = np.array([column for row in rows for column, _ in row.terms], np.int32)
        starts = np.cumsum([0, *(len(row.terms) for row in rows)], dtype=np.int32)[:-1]
        self._system, self._solver = system, None
        if any(np.isnan(array).any() for array in (lower, upper, high, values)):
            return
        solver = highspy.Highs()
        solver.HandleUserInterrupt = True
        for option, value in _OPTIONS.items():
            solver.setOptionValue(option, value)
        loaded = (
            solver.addVars(len(lower), lower, upper),
            solver.addRows(len(rows), low, high, len(values), starts, columns, values),
        )
        self._solver = None if highspy.HighsStatus.kError in loaded else solver

    def _suspect(self, system: System, codes: np.ndarray) -> int | None:
        """Return the basic variable that has a part in HiGHS's Farkas multipliers for an infeasible program."""
        _, exists, weights = self._solver.getDualRay()
        if not exists:
            return None
        shares = np.append(np.zeros(len(system.variables)), weights)
        for weight, index in zip(weights.tolist(), layout_of(system).rows, strict=True):
            for column, value in system.row(system.clauses[index][0]).terms if weight else ():
                shares[column] += weight * approximate(value)
        return int((np.abs(shares) * (codes == BASIC)).argmax())

    def _basis(self, system: System, objective: Terms, budget: Budget) -> Basis | None:
        """Return the basis where HiGHS's simplex ends; None if it takes no such numbers, or runs out of time."""
        if system is not self._system:
            self._load(system)
        costs = np.array(dense_costs(objective, len(system.variables)))
        if (solver := self._solver) is None or np.isnan(costs).any():
            return None
        solver.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs / (np.abs(costs).max() or 1))
        # Its limit is on the time of all its runs together.
        solver.setOptionValue("time_limit", solver.getRunTime() + budget.seconds_left)
        _run_apart(solver)
        budget.tick()
        if not (found := solver.getBasis()).valid:
            return None
        codes = np.array([_PLACES.get(status.name, SUPERBASIC) for status in (*found.col_status, *found.row_status)])
        if solver.getModelStatus().name == "kInfeasible" and (suspect := self._suspect(system, codes)) is not None:
            codes[suspect] |= RISES
        self.was_used = True
        return basis_at(system, layout_of(system).rows, *np.split(codes, [len(costs)]))


def _has_few_choices(system: System) -> bool:
    """Say whether the tree is likely to be so small that solving each node in rationals beats a dense tableau."""
    choices = sum(len(clause) > 1 for clause in system.clauses) + len(system.integers)
    cells = len(system.variables) * len(system.clauses)
    return system.branches and choices <= _MOST_CHOICES and cells > max(_MOST_TREE_CELLS, system.size / _DENSEST)


def advised(settings: Settings, system: System, many_objectives: bool = False) -> Settings:
    """Add warm starts from HiGHS to the settings, for `auto` on a large problem that does not suit a dense tableau."""
    if isinstance(settings.method, Auto) and _has_few_choices(system):
        return replace(settings, warm_start=HighsStart())
    if not isinstance(settings.method, Auto) or not (warm_start := HighsStart()).suits(system):
        return settings
    n, rows = len(system.variables), [system.row(system.clauses[index][0]) for index in layout_of(system).rows]
    is_dense = sum(len(row.terms) for row in rows) > _DENSEST * n * len(rows) and fits_floats(n, len(rows), 1)
    is_small = many_objectives and n * len(rows) <= _MOST_DENSE_CELLS and suits_float_start(system)
    return settings if is_dense or is_small or not n or not rows else replace(settings, warm_start=warm_start)


def suggester(settings: Settings) -> str | None:
    """Return a result's `suggested_by`, which names HiGHS if one of its bases was used."""
    return NAME if isinstance(settings.warm_start, HighsStart) and settings.warm_start.was_used else None


def suggestion_text(name: str) -> str:
    """Return the sentence with which reports and displays credit a suggested basis."""
    return f"{name} suggested the basis, which was solved and checked in rationals"

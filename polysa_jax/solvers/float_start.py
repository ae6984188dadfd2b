"""This module gives warm starts for one problem's exact optima, from the bases that a back end finds in floats."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from polysa_jax.exact.basis import Basis
from polysa_jax.model.budget import Budget
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.packing import Packed, dense_costs, suits_floats
from polysa_jax.model.system import System, Terms
from polysa_jax.solvers import linear
from polysa_jax.solvers.exact_programs import basis_of
from polysa_jax.solvers.settings import Settings, for_one_problem

_SMALLEST_SIZE, _LEAST_DENSITY = 100, 4
"""A warm start needs so many coefficients in all, and in each row. With fewer, exact pivots are never slow."""

_OBJECTIVES_AT_ONCE = 256
"""So many objectives are solved together. A limit may stop the exact search before it needs more of the bases."""


def suits_float_start(system: System) -> bool:
    """Say whether a convex system is large and dense enough to gain from a warm start in floats."""
    return system.size >= max(_SMALLEST_SIZE, _LEAST_DENSITY * len(system.clauses)) and suits_floats(system)


@dataclass
class FloatStart:
    """This `exact.optimum.WarmStart` solves the objectives in floats, as a batch that shares one matrix."""

    settings: Settings

    def suits(self, system: System) -> bool:
        return suits_float_start(system)

    def bases(self, system: System, objectives: Sequence[Terms], budget: Budget) -> Iterator[Basis | None]:
        packed, settings = Packed.of_systems([system]), for_one_problem(replace(self.settings, budget=budget))
        for start in range(0, len(objectives), _OBJECTIVES_AT_ONCE):
            some = objectives[start : start + _OBJECTIVES_AT_ONCE]
            c = np.array([dense_costs(terms, len(system.variables)) for terms in some])
            for codes in linear.minimize(LinearPrograms.of(packed.repeated(len(c)), c, False), settings).codes:
                yield basis_of(packed, 0, codes)

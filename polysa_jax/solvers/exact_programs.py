"""This module takes a linear program from where a search in floats ended to the exact searches."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from polysa_jax.exact.basis import Basis, basis_at
from polysa_jax.exact.optimum import Infimum, Optimizer
from polysa_jax.model.budget import Budget
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.packing import Packed

if TYPE_CHECKING:
    from jaxtyping import Int


def basis_of(packed: Packed, index: int, codes: Int[np.ndarray, " n+m"]) -> Basis | None:
    """Return the exact basis that these codes describe, or None if there was no search."""
    if not codes.any():
        return None
    n = packed.shape[0]
    return basis_at(packed.system(index), packed.layout(index).rows, codes[:n], codes[n:])


def exact_minimum(
    programs: LinearPrograms, index: int, codes: Int[np.ndarray, " n+m"], budget: Budget, seed: int
) -> Infimum:
    """Find one program's minimum in rationals, by pivots from the basis that the codes describe."""
    optimizer = Optimizer(programs.packed.system(index), None, budget, seed)
    return optimizer.minimize(programs.terms(index), basis_of(programs.packed, index, codes))

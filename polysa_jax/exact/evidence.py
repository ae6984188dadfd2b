"""The kernels' float evidence, read back as exact points and proof steps."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from gmpy2 import mpq

from polysa_jax.model.numbers import ZERO, exact
from polysa_jax.model.system import Point, System
from polysa_jax.proof.steps import Farkas


def exact_point(system: System, x: np.ndarray) -> Point:
    """Within the bounds. It has no entries for the variables that lowering added after those of `x`."""
    point = []
    for variable, value in zip(system.variables, map(exact, x.tolist()), strict=False):
        value = value if variable.lower is None else max(value, variable.lower)
        point.append(value if variable.upper is None else min(value, variable.upper))
    return point


def farkas_step(weights: Iterable[tuple[int, float]]) -> Farkas:
    """An atom that several clauses share gets the sum of its weights."""
    multipliers: dict[Any, Any] = {}
    for atom, weight in weights:
        if weight:
            multipliers[atom] = multipliers.get(atom, ZERO) + mpq(weight)
    return Farkas(multipliers)

"""The kernels' float evidence, read back as exact points and proof steps."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from fractions import Fraction
from typing import Any

import numpy as np
from gmpy2 import mpq

from polysa_jax.model.numbers import ZERO, Rational, exact
from polysa_jax.model.system import Point, System
from polysa_jax.proof.steps import Farkas

_TRUSTED_DECIMALS = 12
"""The later digits of a multiplier are rounding noise."""
_LARGEST_DENOMINATOR = 10**5
"""Of the fraction that a multiplier is taken for. Its error is about 1e-12, so a larger one would be a guess."""


@functools.lru_cache(1 << 12)
def _nearest_fraction(value: float) -> Rational:
    return exact(Fraction(value).limit_denominator(_LARGEST_DENOMINATOR))


def simple_fraction(multiplier: float) -> Rational:
    """The fraction that a finite multiplier most likely stands for."""
    return _nearest_fraction(round(multiplier, _TRUSTED_DECIMALS))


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

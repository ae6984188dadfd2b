"""This module reads the back ends' float evidence back as exact points and proof steps."""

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
"""A multiplier is rounded to so many decimals, since its later digits are rounding noise."""
_LARGEST_DENOMINATOR = 10**5
"""A multiplier is read as a fraction with at most this denominator.

It is off by about 1e-12, so more would be a guess.
"""


@functools.lru_cache(1 << 12)
def _nearest_fraction(value: float) -> Rational:
    return exact(Fraction(value).limit_denominator(_LARGEST_DENOMINATOR))


def simple_fraction(multiplier: float) -> Rational:
    """Return the fraction that a finite multiplier most likely stands for."""
    return _nearest_fraction(round(multiplier, _TRUSTED_DECIMALS))


def exact_point(system: System, x: np.ndarray) -> Point:
    """Convert `x` to rationals within the bounds.

    The point lacks the variables that lowering added after those of `x`.
    """
    point = []
    for variable, value in zip(system.variables, map(exact, x.tolist()), strict=False):
        value = value if variable.lower is None else max(value, variable.lower)
        point.append(value if variable.upper is None else min(value, variable.upper))
    return point


def farkas_step(weights: Iterable[tuple[int, float]]) -> Farkas:
    """Make a Farkas step from float weights. An atom that several clauses share gets the sum of its weights."""
    multipliers: dict[Any, Any] = {}
    for atom, weight in weights:
        if weight:
            multipliers[atom] = multipliers.get(atom, ZERO) + mpq(weight)
    return Farkas(multipliers)

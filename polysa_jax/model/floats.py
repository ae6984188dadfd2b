"""This module says which exact numbers a float type can hold, and how to make a row or a bound fit one."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from gmpy2 import mpq

from polysa_jax.model.numbers import ONE, Rational, exact, to_float
from polysa_jax.model.packing import is_short


class Floats:
    """`Floats` says what a float type holds. A float64 means its shortest decimal, and a float32 its binary value."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.smallest = np.dtype(dtype), float(np.finfo(dtype).smallest_normal)

    def _rounded(self, value: Rational) -> float:
        if self.dtype == np.float64:
            return to_float(value)
        with np.errstate(all="ignore"):
            return float(self.dtype.type(to_float(value)))

    def nearest(self, value: Rational) -> float:
        """Return the nearest float, or NaN if no normal float is near."""
        near = self._rounded(value)
        return near if self.smallest <= abs(near) < math.inf or not value else math.nan

    def holds(self, value: Rational) -> bool:
        if self.dtype == np.float64 and is_short(value):
            return True
        return (
            not math.isnan(near := self.nearest(value)) and (exact if self.dtype == np.float64 else mpq)(near) == value
        )

    def beyond(self, value: Rational | None, sign: int) -> float:
        """Return a float for this bound or a weaker one. `sign` is 1 for an upper bound, and -1 for a lower."""
        if value is None:
            return sign * math.inf
        if self.holds(value):
            return self._rounded(value)
        far = float(np.nextafter(self.dtype.type(self._rounded(value)), self.dtype.type(sign * math.inf)))
        return far if abs(far) >= self.smallest else sign * self.smallest

    def scale_for(self, numbers: Iterable[Rational]) -> Rational:
        """Return a factor that makes all these numbers exact floats, or 1 if they are already or none is found."""
        if all(map(self.holds, numbers := set(numbers))):
            return ONE
        scale = ONE * math.lcm(*(int(number.denominator) for number in numbers))
        return scale if all(self.holds(scale * number) for number in numbers) else ONE

"""This module estimates the memory that a problem takes once read and lowered, so that a reader can stop in time.

The estimate counts things, not the process's real size, so a file is accepted on every machine or on none.
"""

from __future__ import annotations

from collections.abc import Iterable

from polysa_jax.model.errors import InputError
from polysa_jax.model.numbers import Rational, bit_size, parse_number

MAX_FOOTPRINT = 3 << 30
"""This limit leaves a quarter of 4 GB to the interpreter, and to the estimate's error."""

# Each of these takes so many bytes, rounded up from the `reading` section of experiments/benchmark.py.
_VARIABLE, _COMPARISON, _COEFFICIENT, _TERM, _WORD, _NUMBER = 500, 1300, 150, 500, 100, 250
_COPIES = 4
"""A long number is held this many times: as read, moved to one side, in the lowered row, and negated."""
_SHORT_BITS = 256
"""A number up to this size is covered by the fixed cost of its coefficient."""
_REMEMBERED_NUMBERS = 1 << 16
"""Repeated numbers share one object. The limit keeps their table small where few repeat."""


class TooLarge(InputError):
    """The estimate has passed its limit."""


class Footprint:
    def __init__(self, text: str = "") -> None:
        self.used = text.__sizeof__()
        self._numbers: dict[str, Rational] = {}

    def _grow(self, size: int) -> None:
        self.used += size
        if self.used > MAX_FOOTPRINT:
            raise TooLarge(
                f"the problem is past the limit of {MAX_FOOTPRINT / 2**30:g} GiB of memory, which holds about "
                f"{MAX_FOOTPRINT // _COEFFICIENT:,} coefficients or {MAX_FOOTPRINT // _COMPARISON:,} rows"
            )

    def add(
        self, *, variables: int = 0, comparisons: int = 0, coefficients: int = 0, terms: int = 0, words: int = 0
    ) -> None:
        """Count these things, or raise TooLarge.

        `terms` are subterms kept as objects, and `words` those kept as text.
        """
        parts = variables * _VARIABLE + comparisons * _COMPARISON + coefficients * _COEFFICIENT
        self._grow(parts + terms * _TERM + words * _WORD)

    def expect(self, **counts: int) -> None:
        """Raise TooLarge now if what is sure to come would pass the limit, without counting it yet."""
        before = self.used
        self.add(**counts)
        self.used = before

    def add_digits(self, numbers: Iterable[Rational]) -> None:
        """Count the digits of long numbers. A few characters, such as `1e9999`, can spell thousands of bytes."""
        for value in numbers:
            if (bits := bit_size(value)) > _SHORT_BITS:
                self._grow(bits * _COPIES // 8)

    def number(self, text: str) -> Rational:
        """Parse and count a number. Files repeat their numbers, so short ones are made once and shared."""
        if (value := self._numbers.get(text)) is None:
            value = parse_number(text)
            self._grow(_NUMBER)
            if bit_size(value) > _SHORT_BITS:
                self.add_digits([value])
            elif len(self._numbers) < _REMEMBERED_NUMBERS:
                self._numbers[text] = value
        return value

"""This module handles exact numbers, which are GMP rationals inside the package and `Fraction`s in results.

GMP's rationals compare and hash several times faster than FLINT's, so FLINT does only the eliminations, the ball
arithmetic and the polynomials.
"""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from gmpy2 import gcd, is_square, isqrt, lcm, mpfr, mpq, mpz

from polysa_jax.model.arrays import MASKED, has_masked_entries, require_concrete
from polysa_jax.model.errors import InputError, shorten

Rational: TypeAlias = Any
"""A `Rational` is a `gmpy2.mpq`."""

ZERO: Rational = mpq(0)
ONE: Rational = mpq(1)
MAX_EXPONENT = 10_000
"""Exponents are limited, since an exact number such as `1e999999999` would fill the memory."""
MAX_DIGITS = 100_000
"""A number may have this many digits, which is far beyond real data and still converts at once."""
MAX_BITS = 1 << 20
"""Computed numbers are limited, since repeated squaring in a short text would fill the memory."""
_ROOT_DIGITS = 20
_SHORT_BITS = 200
"""Up to this length, `Fraction` finds that two numbers have no common divisor faster than it can be told so."""

_DECIMAL = re.compile(r"([+-]?)([0-9]*)(?:\.([0-9]*))?(?:[eEdD]([+-]?[0-9]+))?")
_SHORT_DECIMAL = re.compile(r"-?[0-9]{1,35}+(?:\.[0-9]{1,35}+)?")
"""Most numbers are of this form, which GMP reads by itself."""
_RATIO = re.compile(r"([+-]?[0-9]+)/([0-9]+)")


def parse_number(text: str) -> Rational:
    """Read a decimal, with or without an exponent, or a ratio of integers."""
    if _SHORT_DECIMAL.fullmatch(text):
        return mpq(text)
    if len(text) > MAX_DIGITS:
        raise InputError(f"a number of {len(text):,} characters is past the limit of {MAX_DIGITS:,} digits")
    text = text.replace("−", "-").replace("–", "-")
    if (match := _DECIMAL.fullmatch(text)) and (match[2] or match[3]):
        sign, whole, decimals, exponent = match.groups("")
        power = mpz(exponent.lstrip("+") or 0)
        if abs(power) > MAX_EXPONENT:
            raise InputError(f"the exponent of {shorten(text)} is past the limit of ±{MAX_EXPONENT:,}")
        value = mpz(whole + decimals) * mpq(10) ** int(power - len(decimals))
        return -value if sign == "-" else value
    if match := _RATIO.fullmatch(text):
        if not mpz(match[2]):
            raise InputError(f"{shorten(text)} divides by zero")
        return mpq(mpz(match[1].lstrip("+")), mpz(match[2]))
    if re.fullmatch(r"[+-]?[0-9.]*,[0-9][0-9.,]*([eE][+-]?[0-9]+)?", text):
        raise decimal_comma(text)
    raise InputError(f"{shorten(text)!r} is not a number")


def decimal_comma(text: str) -> InputError:
    return InputError(
        f"the comma in {shorten(text)!r} could be a decimal comma or a separator: "
        "write a decimal point, and no thousands separators"
    )


def common_divisor(values: Sequence[Rational]) -> Rational:
    """Return the largest rational of which all the values are multiples, or 0 if they are all 0."""
    common = math.lcm(*(int(value.denominator) for value in values))
    return mpq(math.gcd(*(int(value * common) for value in values)), common)


def square_root(value: Rational, upward: bool) -> Rational:
    """Return the root exactly if it is rational, or else a decimal above or below it with more digits than a float."""
    numerator, denominator = value.numerator, value.denominator
    if is_square(numerator) and is_square(denominator):
        return mpq(isqrt(numerator), isqrt(denominator))
    scale = mpq(10) ** (_ROOT_DIGITS - (numerator.num_digits() - denominator.num_digits()) // 2)
    return (isqrt(math.floor(value * scale * scale)) + upward) / scale


def primitive(values: Sequence[Rational]) -> list[int]:
    """Return the positive multiple whose entries are whole numbers without a common divisor."""
    scale = lcm(*[value.denominator for value in values])
    whole = [value.numerator * (scale // value.denominator) for value in values]
    divisor = gcd(*whole) or 1
    return [int(value // divisor) for value in whole]


def rounded_decimal(value: float | Rational, digits: int, upward: bool) -> Rational:
    """Round a finite number up or down to a decimal of so many digits."""
    context = Context(digits, ROUND_CEILING if upward else ROUND_FLOOR)
    return mpq(*context.divide(*map(int, value.as_integer_ratio())).as_integer_ratio())


def exact(value: object) -> Rational:
    """Return the rational that a user's number stands for: a float means the shortest decimal that prints it."""
    if isinstance(value, mpq):
        return value
    if type(value) is float and math.isfinite(value):  # the common case, ahead of the slow abstract checks
        return mpq(int(value)) if value.is_integer() and abs(value) < 2**53 else mpq(repr(value))
    if type(value) in (int, Fraction):  # GMP takes these as they are, and seeks no common divisor
        return mpq(value)
    if isinstance(value, numbers.Rational):
        return mpq(int(value.numerator), int(value.denominator))
    if isinstance(value, str | Decimal):
        return parse_number(str(value).strip())
    if isinstance(value, numbers.Real):
        widened = float(value)
        if isinstance(value, np.longdouble) and np.isfinite(value) and value != widened:
            return parse_number(np.format_float_scientific(value, unique=True))
        if not math.isfinite(widened):
            raise InputError(f"{'NaN' if math.isnan(widened) else widened} is not a finite number")
        return exact(widened)
    require_concrete("a number", value)
    raise InputError(f"expected a number, not {shorten(repr(value))}")


def infinite_sign(value: object) -> int:
    """Return 1 or -1 for an infinite number, and 0 for anything else."""
    if isinstance(value, Decimal):
        return 0 if not value.is_infinite() else -1 if value.is_signed() else 1
    return int(np.sign(value)) if isinstance(value, float | np.floating) and np.isinf(value) else 0


def unrounded_array(value: Any) -> np.ndarray:
    """Make an array of the user's numbers as they are. NumPy alone would round long integers beside floats."""
    if has_masked_entries(value):
        raise InputError(MASKED)
    if isinstance(value, np.ndarray):
        return np.asarray(value)
    if hasattr(value, "columns") and hasattr(value, "iloc"):  # a pandas frame has a type for each column
        return np.asarray(value.astype(object))
    require_concrete("an array", value)
    return np.asarray(value, dtype=object)


def bit_size(value: Rational) -> int:
    above, below = value.numerator.bit_length(), value.denominator.bit_length()
    return above if above > below else below  # readers call this for each number, and `max` would double its time


def within_limit(value: Rational) -> Rational:
    """Return the value, or raise InputError if it has more than MAX_BITS, as repeated squaring can give."""
    if bit_size(value) > MAX_BITS:
        raise InputError(f"a computed number is past the limit of {MAX_BITS:,} bits")
    return value


@numbers.Rational.register
class _LowestTerms(NamedTuple):
    """`Fraction` takes a `_LowestTerms` as it is. From two integers it would seek a divisor, in quadratic time."""

    numerator: int
    denominator: int


def to_fraction(value: Rational) -> Fraction:
    if value.denominator.bit_length() > _SHORT_BITS:
        return Fraction(_LowestTerms(int(value.numerator), int(value.denominator)))  # type: ignore[call-overload]
    return Fraction(int(value.numerator), int(value.denominator))


def to_float(value: Rational) -> float:
    """Return the nearest float, which is infinite if the value is out of range."""
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def is_float(value: Rational) -> bool:
    """Say whether some float stands for exactly this number."""
    return math.isfinite(nearest := to_float(value)) and exact(nearest) == value


def ratio_text(value: Rational | Fraction) -> str:
    """Write a number as `48/11` or `3`, at any length. Python's own `str` refuses very long integers."""
    return str(exact(value))


def approximate_text(value: Rational | Fraction) -> str:
    """Write a number with the digits of a float, even if it is beyond the range of floats."""
    return f"{mpfr(exact(value), 80):.16g}"


def number_text(value: Rational | Fraction) -> str:
    """Write a number as a decimal if one of moderate length is exact, and otherwise as a ratio."""
    value = exact(value)
    if value.denominator == 1 or 10**40 % value.denominator:
        return str(value)
    digits = str(abs(value) * 10**40).rjust(41, "0")
    return f"{'-' if value < 0 else ''}{digits[:-40]}.{digits[-40:].rstrip('0')}"

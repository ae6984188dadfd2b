"""This module rounds array sizes up to a few values, so that similar problems share their compiled code."""

from __future__ import annotations


def bucket(size: int) -> int:
    """Round up to a multiple of 4 with at most three leading bits."""
    unit = max(4, 1 << max(0, size.bit_length() - 3))
    return max(4, -(-size // unit) * unit)


def power_of_two_below(value: float) -> int:
    """Return the largest power of two that does not exceed `value`, and at least 1."""
    return 1 << max(0, int(value).bit_length() - 1)


def power_of_two_above(value: int) -> int:
    """Return the least power of two that is not below `value`."""
    return 1 << max(0, value - 1).bit_length()


def coarse_bucket(size: int) -> int:
    """Round up to 8, 16 or 32, and beyond that to a multiple of 16. It is for a size that costs little time."""
    return max(8, power_of_two_above(size)) if size <= 32 else -(-bucket(size) // 16) * 16

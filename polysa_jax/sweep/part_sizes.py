"""This module chooses how many problems go into each part of a sweep.

The first size is a guess, and later ones follow the times taken.
"""

from __future__ import annotations

from polysa_jax.methods import Auto
from polysa_jax.model.families import coefficients
from polysa_jax.model.sizes import power_of_two_below
from polysa_jax.sweep.plan import GridPoint

_PART_SECONDS, _MOST_PART_SECONDS = 1.0, 8.0
"""A part should take this long: it is the most that a kill can lose, and shorter ones would make too many files."""
_MAX_PART = 1 << 18
"""A part has at most this many problems, which bounds the memory of its rows."""
_GROWTH = 8
"""One quick part may be luck, so the next is at most this many times as long."""
_FIRST_HEURISTIC_PART, _FIRST_DISJUNCTIVE_PART, _FIRST_LINEAR_PART, _FIRST_PART_CELLS = 8, 128, 4096, 1 << 22
"""The first part is a guess on the small side, since nothing has been timed yet."""
_HARDLY_FASTER, _TIMES_FIXED_COST = 0.7, 4
"""If half the problems take over this share of the time, that time is mostly a fixed cost.

Parts should then last several times as long.
"""


def first_size(point: GridPoint) -> int:
    """Return the number of problems in the first part at this point of the grid."""
    if not isinstance(point.method, Auto):
        return _FIRST_HEURISTIC_PART
    n, k, t, q = point.problems.shape[:4]
    most = _FIRST_LINEAR_PART if t == 1 else _FIRST_DISJUNCTIVE_PART
    return max(1, min(most, _FIRST_PART_CELLS // coefficients(n, k, t, q)))


class PartSizes:
    """`PartSizes` adapts the parts' size at one point of the grid. `size` is that of the next part."""

    def __init__(self, first: int) -> None:
        self.size, self._seconds, self._last = first, _PART_SECONDS, (0, 0.0)

    def record(self, size: int, elapsed: float) -> None:
        """Set the next size from a finished part. Shrinking stops where it saves no time, as on a slow device."""
        (last_size, last_elapsed), self._last = self._last, (size, elapsed)
        if 2 * size <= last_size and elapsed > _HARDLY_FASTER * last_elapsed:
            self._seconds = min(_MOST_PART_SECONDS, max(self._seconds, _TIMES_FIXED_COST * elapsed))
        wanted = size * min(_GROWTH, max(0.5, self._seconds / elapsed))
        self.size = min(_MAX_PART, power_of_two_below(round(wanted)))

"""This module defines the limits on time, work, memory and cores."""

from __future__ import annotations

import copy
import math
import numbers
import os
import threading
import time
from typing import Any

from polysa_jax.model.errors import InputError

MEMORY_LIMIT = 4 << 30
"""One polyhedron may take this many bytes by default, which leaves room on a laptop and on most GPUs."""


class LimitReached(Exception):
    """This error says that work stopped early. The message says which limit was reached, and how to raise it.

    Only the functions whose results have no status raise it: `project`, `hull`, `volume` and `contains`, the test
    `point in problem`, and the readers for the hull of an `.ext` file.

    Examples:
        >>> try:
        ...     ps.volume(ps.Problem([ps.reals("x", 9, 0, 1).sum() <= 4]), time_limit=0)
        ... except ps.LimitReached as limit:
        ...     print(limit)
        the time limit of 0 s was reached; raise time_limit
    """


class OutOfMemory(LimitReached):
    """The device cannot hold even one problem of some shape. Problems of other shapes may go on."""


class OutOfWork(Exception):
    """A trial run used up its allowance, and a heavier method takes over."""


class Budget:
    """A `Budget` holds a deadline, and optionally an allowance of arithmetic operations.

    Work, unlike time, is the same on every run, so the route that a problem takes is reproducible.
    """

    def __init__(self, time_limit: float | None = None) -> None:
        if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit >= 0):
            raise InputError(f"time_limit must be a number of seconds, 0 or more, not {time_limit!r}")
        self.time_limit = None if time_limit is None else float(time_limit)
        self.deadline = math.inf if time_limit is None else time.monotonic() + time_limit
        self.work = math.inf
        self.cancelled = threading.Event()
        """Ctrl-C reaches only the main thread, so this event passes it on to the others."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the time limit, which is all a result needs. The clock and the event belong to this process."""
        return Budget, (self.time_limit,)

    def __copy__(self) -> Budget:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def allowing(self, work: float) -> Budget:
        """Return a budget with the same deadline, and an allowance of work of its own."""
        trial = copy.copy(self)
        trial.work = work
        return trial

    def extended(self, seconds: float) -> Budget:
        """Return a copy whose deadline is later by these seconds."""
        longer = copy.copy(self)
        longer.deadline += seconds
        return longer

    @property
    def seconds_left(self) -> float:
        """Return the time to the deadline, which is never negative, and is infinite without a time limit."""
        return max(0.0, self.deadline - time.monotonic())

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self.deadline

    @property
    def overrun(self) -> str | None:
        """Return the reason why work must stop, or None if it may go on."""
        if self.cancelled.is_set():
            return "the run was interrupted"
        return f"the time limit of {self.time_limit:g} s was reached; raise time_limit" if self.expired else None

    def tick(self, work: int = 0) -> None:
        if reason := self.overrun:
            raise LimitReached(reason)
        self.work -= work
        if self.work < 0:
            raise OutOfWork


def usable_memory(limit: int) -> int:
    """Return the limit, or the machine's memory if that is less."""
    try:
        return min(limit, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError):
        return limit


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

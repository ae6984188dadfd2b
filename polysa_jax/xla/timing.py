"""This module keeps the time spent compiling apart from the time spent solving. It needs no JAX."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterator


class _TimingLocals(threading.local):
    compile_seconds = 0.0


_thread = _TimingLocals()


def working_seconds() -> float:
    """Read a clock that stands still while this thread waits for the compiler."""
    return time.perf_counter() - _thread.compile_seconds


@contextlib.contextmanager
def clock_stopped() -> Iterator[None]:
    """Leave the time inside this scope out of `working_seconds`."""
    began = working_seconds()
    try:
        yield
    finally:
        _thread.compile_seconds = time.perf_counter() - began

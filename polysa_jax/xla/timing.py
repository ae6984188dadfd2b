"""Keeps the time that compiling takes apart from the time spent solving. It needs no JAX."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Iterator

_compiler = threading.RLock()


class _Thread(threading.local):
    compile_seconds = 0.0


_thread = _Thread()


def working_seconds() -> float:
    """A clock that stands still while this thread compiles, or waits for another that does."""
    return time.perf_counter() - _thread.compile_seconds


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """One thread at a time, so that no program is compiled twice."""
    began = working_seconds()
    with _compiler:
        yield
    _thread.compile_seconds = time.perf_counter() - began

"""This module traces and compiles in the background, so that the caller can notice a time limit or Ctrl-C.

XLA cannot be stopped. So a job that has begun runs to its end, and a later call finds its result. The others are
dropped when their caller gives up. Meanwhile the caller can say why it waits. This module needs no JAX.
"""

from __future__ import annotations

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

from polysa_jax.model.budget import Budget, LimitReached, usable_cores
from polysa_jax.model.progress import status_line
from polysa_jax.xla.timing import clock_stopped

NOTICE = "compiling for problems of this shape"
_POLL_SECONDS = 0.05
"""A waiting caller checks its limits at this interval."""
_SHORT_PAUSE = 0.5
"""Waits that are less than this many seconds apart are one wait to the user."""

_caller = threading.RLock()
"""One thread at a time hands out jobs, so that no program is compiled twice."""
_running: dict[Hashable, Future[Any]] = {}
_last_wait = 0.0, -_SHORT_PAUSE
"""This records when the last wait began and when it ended."""


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(usable_cores(), "polysa-compiler")


def is_busy() -> bool:
    """Say whether a job is running, which Python would wait for before it exits."""
    return not all(job.done() for job in list(_running.values()))


def _require_time(budget: Budget) -> None:
    """Raise LimitReached if the budget has ended. `tick` could hand the turn to a search that needs the compiler."""
    if reason := budget.overrun:
        raise LimitReached(reason)


class Jobs:
    """`Jobs` keeps track of what one caller has asked of the compiler."""

    def __init__(self, budget: Budget, say: Callable[[str], None]) -> None:
        self.budget, self.say = budget, say
        self.started: list[Future[Any]] = []

    def keep_waiting(self) -> None:
        """Raise LimitReached if the caller must stop, and otherwise show why it waits."""
        _require_time(self.budget)
        self.say(NOTICE)

    def start(self, name: Hashable, work: Callable[[], Any]) -> Future[Any]:
        """Start a job, or take over one of the same name that an earlier caller left running."""
        if (job := _running.get(name)) is None or job.done():
            self.keep_waiting()
            job = _running[name] = _pool().submit(work)
            job.add_done_callback(lambda done: _running.get(name) is done and _running.pop(name, None))
        self.started.append(job)
        return job

    def result(self, job: Future[Any]) -> Any:
        while not wait([job], _POLL_SECONDS).done:
            self.keep_waiting()
        return job.result()


@contextlib.contextmanager
def compiling(budget: Budget) -> Iterator[Jobs]:
    """Yield the caller's jobs, and wait for them all on exit. Raise LimitReached if the budget ends first."""
    global _last_wait
    began = _last_wait[0] if time.monotonic() - _last_wait[1] < _SHORT_PAUSE else time.monotonic()
    with clock_stopped(), contextlib.ExitStack() as stack:
        while not _caller.acquire(timeout=_POLL_SECONDS):
            _require_time(budget)
        stack.callback(_caller.release)
        jobs = Jobs(budget, stack.enter_context(status_line(since=began)))
        try:
            yield jobs
            for job in jobs.started:
                jobs.result(job)
        finally:
            _last_wait = began, time.monotonic()
            for job in jobs.started:
                job.cancel()

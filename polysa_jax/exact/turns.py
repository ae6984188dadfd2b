"""This module lets several searches take turns. Work, unlike time, makes the turns the same on every run.

A search pauses in its budget's `tick`, however deep inside CaDiCaL's callbacks that is. So each has a thread of its
own, but only one of them runs at a time. CaDiCaL's own limit on conflicts would not do, since it does not count those
that the arithmetic reports.
"""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from polysa_jax.model.budget import Budget, LimitReached

_WORK_PER_TURN = 20_000
"""A turn has enough work that changing threads costs little, and little enough to share a better solution soon."""


class InterleavedSearch(NamedTuple):
    """This is one of the searches that take turns. It ends when it can do no more."""

    search: Callable[[Budget], None]
    share: float = 1.0
    """This is its share of the work, relative to the shares of the others."""
    delay: float = 0.0
    """The search starts once a route with a share of 1 has done so much work."""


class _PausingBudget(Budget):
    """This budget's `tick` waits after each turn's work, until the next turn is granted."""

    def __init__(self, budget: Budget, closed: threading.Event) -> None:
        vars(self).update(vars(budget))
        self.spent, self.closed, self.granted = [0], closed, threading.Semaphore(0)
        """The work of this turn is in a list, so that it is shared with the copies that `allowing` makes."""
        self.reports: queue.SimpleQueue[int | None] = queue.SimpleQueue()

    def tick(self, work: int = 0) -> None:
        self.spent[0] += work
        if self.spent[0] >= _WORK_PER_TURN and not self.closed.is_set():
            self.reports.put(self.spent[0])
            self.granted.acquire()
            self.spent[0] = 0
        if self.closed.is_set():
            raise LimitReached("another search has ended this one")
        super().tick(work)


def take_turns(routes: Sequence[InterleavedSearch], budget: Budget, is_done: Callable[[], bool]) -> None:
    """Give each route its share of the work, until the task is done or all of them have ended."""
    closed, spent = threading.Event(), {route: route.delay for route in routes}
    budgets = {route: _PausingBudget(budget, closed) for route in routes}
    started: dict[InterleavedSearch, Future[None]] = {}
    with ThreadPoolExecutor(len(routes) or 1) as threads:
        try:
            while spent and not is_done():
                own = budgets[route := min(spent, key=spent.__getitem__)]
                if route in started:
                    own.granted.release()
                else:
                    started[route] = threads.submit(route.search, own)
                    started[route].add_done_callback(lambda _, reports=own.reports: reports.put(None))  # type: ignore[misc]
                if (work := own.reports.get()) is None:
                    started[route].result()
                    del spent[route]
                else:
                    spent[route] += work / route.share
        finally:
            closed.set()
            for own in budgets.values():
                own.granted.release()

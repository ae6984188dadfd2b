"""This module runs threads on the host, so that one chunk is loaded or checked while another is searched."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from polysa_jax.model.budget import Budget, LimitReached, usable_cores

_Item = TypeVar("_Item")
_MAX_WORKERS = 8
"""More threads do not pay, since they share Python's lock and each holds a chunk in memory."""


def default_workers() -> int:
    """Return the number of cores, up to as many as the host's share of the work can keep busy."""
    return min(usable_cores(), _MAX_WORKERS)


def work_through(items: Sequence[_Item], work: Callable[[_Item], None], workers: int, budget: Budget) -> None:
    """Call `work` on each item. An error or Ctrl-C cancels the budget, so that the other threads stop too."""
    if workers == 1 or len(items) <= 1:
        for item in items:
            work(item)
        return
    with ThreadPoolExecutor(workers) as pool:
        try:
            list(pool.map(work, items))
        except BaseException as error:
            if not isinstance(error, LimitReached):
                budget.cancelled.set()
            raise

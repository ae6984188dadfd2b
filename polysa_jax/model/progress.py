"""This module shows progress on stderr, on a terminal or in a notebook, once a run has taken a while."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_QUIET_SECONDS = 1.0
"""A run that is shorter than this shows no bar, which would only flicker."""
_choices: list[bool] = []
"""This lists the `show` of each call that is under way. It is global, since their threads cannot be told apart."""


def _has_audience() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


@contextlib.contextmanager
def showing(show: bool | None) -> Iterator[None]:
    """Make `show` the default of every status line inside this context."""
    _choices.extend(choice := [] if show is None else [show])
    try:
        yield
    finally:
        if choice:
            _choices.remove(*choice)


@contextlib.contextmanager
def progress_bar(total: int, label: str, show: bool | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each further count. By default only a long run with an audience shows a bar."""
    wanted = show is None and _has_audience()
    begins = time.monotonic() + _QUIET_SECONDS
    lock, finished = threading.Lock(), 0
    bar: Any = None

    def advance(count: int) -> None:
        nonlocal bar, finished
        with lock:
            finished += count
            if bar is not None:
                bar.update(count)
            elif show or (wanted and finished < total and time.monotonic() >= begins):
                from tqdm import tqdm

                bar = tqdm(total=total, initial=finished, desc=label, unit=" problems", unit_scale=True, leave=False)

    try:
        with showing(show):
            yield advance
    finally:
        if bar is not None:
            bar.close()


@contextlib.contextmanager
def status_line(show: bool | None = None, since: float | None = None) -> Iterator[Callable[[str], None]]:
    """Yield a function to call with the latest text. `show` is as for `progress_bar`.

    The quiet time counts from `since`, or else from now.
    """
    wanted = show is None and all(_choices) and (bool(_choices) or _has_audience())
    begins = (time.monotonic() if since is None else since) + _QUIET_SECONDS
    line: Any = None

    def update(text: str) -> None:
        nonlocal line
        if line is not None:
            line.set_description_str(text, refresh=False)
            line.update()
        elif show or (wanted and time.monotonic() >= begins):
            from tqdm import tqdm

            line = tqdm(desc=text, bar_format="{desc} [{elapsed}]", miniters=1, leave=False)

    try:
        with showing(show):
            yield update
    finally:
        if line is not None:
            line.close()

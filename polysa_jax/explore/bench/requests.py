"""This module carries out requests in the background, and tells the page how each goes."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from polysa_jax.explore.bench.form import Request
from polysa_jax.explore.bench.updates import Accepted, Panel, Solved, Step
from polysa_jax.explore.bench.wording import in_page_terms
from polysa_jax.explore.bench.worker import Worker, described
from polysa_jax.model.budget import Budget, LimitReached

Message = dict[str, Any]


@dataclass(eq=False)
class _RunningRequest:
    key: str
    """This is the page's name for the request."""
    request: Request
    budget: Budget
    doing: str = "reading the problem"
    is_over: bool = False
    sent: list[Message] = field(default_factory=list)


class Requests:
    """`Requests` runs the page's requests in two processes.

    One finds verdicts and the other draws, so a verdict never waits for the pictures of the last request.
    """

    def __init__(self, send: Callable[[Message], None]) -> None:
        self._send = send
        self._solver = Worker("polysa_jax.explore.bench.verdict")
        self._painter = Worker("polysa_jax.explore.bench.pictures")
        self._lock = threading.RLock()
        self._runs: list[_RunningRequest] = []
        """These are the requests that are not over."""
        self._solving: _RunningRequest | None = None
        self._shown: _RunningRequest | None = None

    @property
    def shown(self) -> Request | None:
        """Return the last request that was accepted, with the text that it led to."""
        return None if self._shown is None else self._shown.request

    def prepare(self) -> None:
        """Start the processes, so that the first request need not wait for them."""
        self._solver.start()
        self._painter.start()

    def greet(self) -> None:
        """Get ready for a page that has just opened, and give it the answer that is on show."""
        self.prepare()
        with self._lock:
            if self._shown is not None:
                self._send({"type": "restored", "request": self._shown.key, "messages": list(self._shown.sent)})

    def submit(self, key: str, request: Request) -> None:
        """Start a request. The last message about it has the type `refused` or `ended`."""
        run = _RunningRequest(key, request, Budget(request.time_limit))
        with self._lock:
            if self._solving is not None:
                self._stop(self._solving)
            self._solving = run
            self._runs.append(run)
        threading.Thread(target=self._carry_out, args=(run,), daemon=True).start()

    def stop(self) -> None:
        """Stop all work at once."""
        with self._lock:
            for run in list(self._runs):
                self._stop(run)

    def close(self) -> None:
        """Stop all work, and end the processes until the next request."""
        self.stop()
        self._solver.close()
        self._painter.close()

    def _stop(self, run: _RunningRequest) -> None:
        run.budget.cancelled.set()
        self._finish(run, f"Stopped while {run.doing}.")

    def _tell(self, run: _RunningRequest, kind: str, **content: Any) -> None:
        run.sent.append(message := {"type": kind, "request": run.key, **content})
        self._send(message)

    def _finish(self, run: _RunningRequest, message: str) -> None:
        with self._lock:
            if not run.is_over:
                run.is_over = True
                self._runs.remove(run)
                self._solving = None if self._solving is run else self._solving
                self._tell(run, "ended" if run is self._shown else "refused", message=message)

    def _pass_on(self, run: _RunningRequest, update: Accepted | Panel | Step) -> None:
        with self._lock:
            if run.is_over:
                return
            if isinstance(update, Accepted):
                if self._shown is not None:
                    # As if its time were up: a picture that is nearly done then costs no new process.
                    self._shown.budget.deadline = min(self._shown.budget.deadline, time.monotonic())
                    self._finish(self._shown, "A later request has taken over.")
                self._shown, run.request = run, run.request._replace(text=update.text)
                run.doing = "solving"
            elif isinstance(update, Step):
                run.doing = update.doing
            self._tell(run, type(update).__name__.lower(), **update._asdict())

    def _carry_out(self, run: _RunningRequest) -> None:
        message = ""
        try:
            solved = None
            with contextlib.closing(self._solver.run(run.budget, run.request)) as updates:
                for update in updates:
                    if isinstance(update, Solved):
                        solved = update
                        break
                    self._pass_on(run, update)
            with self._lock:
                self._solving = None if self._solving is run else self._solving
            with contextlib.closing(self._painter.run(run.budget, run.request, solved)) as updates:
                for update in updates:
                    self._pass_on(run, update)
        except LimitReached as limit:
            message = f"Stopped while {run.doing}: {in_page_terms(str(limit))}."
        except Exception as error:
            message = in_page_terms(described(error))
        finally:
            self._finish(run, message)

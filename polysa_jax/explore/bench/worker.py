"""This module runs jobs in another process.

Parsing, big numbers and XLA's compiler cannot be interrupted, but a process can be ended.
"""

from __future__ import annotations

import contextlib
import importlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Generator
from typing import IO, Any

from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.model.errors import InputError, shorten

_POLL_SECONDS = 0.02
"""The Stop button is noticed within this many seconds."""
_GRACE_SECONDS = 1.5
"""Past the deadline, a step has this long to hand in what it found, which also spares starting another process."""
_READY, _GONE = "ready", "gone"
_PROGRAM = "import sys; from polysa_jax.explore.bench.worker import serve; serve(sys.argv[1])"


class JobError(Exception):
    """A job could not go on. The message is for the user."""


def described(error: Exception) -> str:
    """Return a message for any error, expected or not."""
    if isinstance(error, InputError | LimitReached | JobError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the machine ran out of memory"
    return f"an unexpected error occurred; please report it: {type(error).__name__}: {shorten(str(error), 300)}"


def _send(message: object, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _messages(pipe: IO[bytes], at_end: Callable[[queue.SimpleQueue[Any]], object]) -> queue.SimpleQueue[Any]:
    """Return a queue of the pipe's messages. A thread reads them, so that its end is noticed during other work."""
    received: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def read() -> None:
        try:
            with pipe, contextlib.suppress(EOFError, pickle.UnpicklingError):
                while True:
                    received.put(pickle.load(pipe))
        finally:
            at_end(received)

    threading.Thread(target=read, daemon=True).start()
    return received


def serve(module_name: str) -> None:
    """Serve orders in the worker process.

    Each order starts the module's `job` or continues it, and gets its next item in reply.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a notebook's interrupt goes to all of its kernel's processes
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must stay out of the replies
    orders = _messages(os.fdopen(os.dup(0), "rb"), lambda _: os._exit(0))  # never outlive the kernel
    module = importlib.import_module(module_name)
    module.warm_up()
    _send(_READY, replies)
    while True:
        try:
            if (order := orders.get()) is not None:
                budget, budget.deadline, arguments = order  # a pickled budget would start its clock afresh
                job = module.job(budget, *arguments)
            reply = next(job, None)
        except Exception as error:
            reply = JobError(described(error))
        _send(reply, replies)


class Worker:
    """A `Worker` runs one job at a time in its own process.

    A job is the generator `job(budget, *arguments)` of a module, which must also have a `warm_up()`.
    """

    def __init__(self, module_name: str) -> None:
        self._module_name = module_name
        self._turn = threading.Lock()
        self._process: subprocess.Popen[bytes] | None = None

    def _start(self) -> None:
        if self._process is not None and self._process.poll() is None:
            return
        self._end()
        # JAX would claim most of a GPU's memory, which the notebook shares.
        environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-c", _PROGRAM, self._module_name]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
        assert self._process.stdout is not None
        self._replies, self._is_ready = _messages(self._process.stdout, lambda replies: replies.put(_GONE)), False

    def _end(self) -> None:
        process, self._process = self._process, None
        if process is not None and process.stdin is not None:
            process.kill()
            process.wait()
            with contextlib.suppress(OSError):
                process.stdin.close()

    def start(self) -> None:
        """Start the process ahead of the first job, since that takes longer than a small problem does."""
        if self._turn.acquire(blocking=False):  # otherwise it is running
            try:
                self._start()
            finally:
                self._turn.release()

    def close(self) -> None:
        """End the process, once its job has been cancelled. A later job starts another."""
        with self._turn:
            self._end()

    def _reply(self, budget: Budget, grace: float) -> Any:
        while not budget.cancelled.is_set() and time.monotonic() < budget.deadline + grace:
            with contextlib.suppress(queue.Empty):
                if (reply := self._replies.get(timeout=_POLL_SECONDS)) == _GONE:
                    self._end()
                    raise JobError("the process that did the work has died, perhaps for lack of memory")
                return reply
        raise LimitReached(budget.overrun)

    def _ask(self, order: Any, budget: Budget) -> Any:
        assert self._process is not None and self._process.stdin is not None
        with contextlib.suppress(OSError):  # the reply then says that the process is gone
            _send(order, self._process.stdin)
        try:
            return self._reply(budget, _GRACE_SECONDS)
        except LimitReached:
            self._end()
            self._start()
            raise

    def run(self, budget: Budget, *arguments: Any) -> Generator[Any, None, None]:
        """Yield the items of a job.

        Raise JobError if it fails, or LimitReached once the budget is cancelled or used up.
        """
        while not self._turn.acquire(timeout=_POLL_SECONDS):
            budget.tick()
        try:
            budget.tick()
            self._start()
            self._is_ready = self._is_ready or self._reply(budget, 0) == _READY
            order: Any = budget, budget.deadline, arguments
            while True:
                budget.tick()
                if (item := self._ask(order, budget)) is None:
                    return
                if isinstance(item, JobError):
                    raise item
                order = None
                yield item
        finally:
            self._turn.release()

"""This module runs a sweep's tasks in this process, in one process for each core, or on a Dask cluster."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from polysa_jax.model.budget import usable_cores
from polysa_jax.model.errors import InputError, require_extra
from polysa_jax.solvers.backends import is_on_cpu

_CONNECT_SECONDS = 15
"""Connecting to a cluster gets this long, so that a wrong address fails while the user is still watching."""


class Pool(NamedTuple):
    submit: Callable[..., Future[Any]]
    slots: Callable[[], int]
    """This returns how many tasks to keep in flight."""


def devices_do_the_spreading(device: str | None) -> bool:
    """Say whether JAX has accelerators or several devices. JAX is loaded to ask only if that is possible."""
    if not is_on_cpu(device):
        return True
    if not (
        "device_count" in os.environ.get("XLA_FLAGS", "") or "JAX_NUM_CPU_DEVICES" in os.environ or "jax" in sys.modules
    ):
        return False
    from polysa_jax.xla.devices import devices

    return len(devices(device)) > 1


@contextlib.contextmanager
def in_process(threads: int) -> Iterator[Pool]:
    """Yield a pool in this process.

    With two threads, one generates and checks while the other's chunk is on the device.
    """

    def at_once(function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*arguments))
        return future

    if threads == 1:
        yield Pool(at_once, lambda: 1)
    else:
        with ThreadPoolExecutor(threads) as executor:
            yield Pool(executor.submit, lambda: threads)


def _settle_in(parent: int, core: int | None) -> None:
    """Take one core before XLA sizes its thread pool, and never outlive the sweep."""
    if core is not None:
        os.sched_setaffinity(0, {core})

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextlib.contextmanager
def processes(count: int) -> Iterator[Pool]:
    """Yield a pool of processes. Loky starts fresh interpreters without importing the user's script again."""
    import loky

    pinned = hasattr(os, "sched_setaffinity") and count == usable_cores()
    cores: list[Any] = sorted(os.sched_getaffinity(0)) if pinned else [None] * count
    quiet = {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"}
    queues: dict[Any, list[Future[Any]]] = {
        loky.ProcessPoolExecutor(1, initializer=_settle_in, initargs=(os.getpid(), core), env=quiet): []
        for core in cores
    }

    def submit(*task: Any) -> Future[Any]:
        for queue in queues.values():
            queue[:] = [future for future in queue if not future.done()]
        executor = min(queues, key=lambda one: len(queues[one]))
        queues[executor].append(executor.submit(*task))
        return queues[executor][-1]

    try:
        yield Pool(submit, lambda: count)
    except loky.BrokenProcessPool:
        raise InputError("a worker process died, perhaps for lack of memory; run again to go on") from None
    finally:
        for executor in queues:
            executor.shutdown(kill_workers=True)


@contextlib.contextmanager
def cluster(address: str) -> Iterator[Pool]:
    """Yield a pool on a Dask cluster.

    Dask runs a lost worker's tasks again. Only this process writes, so no shared disk is needed.
    """
    distributed = require_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    try:
        yield Pool(client.get_executor(pure=False).submit, lambda: 2 * max(1, sum(client.nthreads().values())))
    except (distributed.KilledWorker, OSError, CancelledError) as error:
        raise InputError(f"the cluster failed ({error!r}); run again to go on") from None
    finally:
        client.close()

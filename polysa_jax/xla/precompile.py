"""Compiles all of a method's programs before its first chunk, side by side.

Which programs a chunk needs depends on its problems, and no later chunk should have to wait for one.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from polysa_jax.model.budget import usable_cores
from polysa_jax.xla import devices, programs
from polysa_jax.xla.lanes import State
from polysa_jax.xla.launch import Launcher
from polysa_jax.xla.timing import compiling


class _DryRun(Launcher):
    """Goes through a method on shapes alone, with one turn of each loop."""

    def __init__(self, run: Launcher, pool: ThreadPoolExecutor) -> None:
        vars(self).update(vars(run))
        self.pool = pool
        self.jobs: dict[Any, tuple[Any, Future[Any]]] = {}

    def execute(self, function: Any, *arguments: Any) -> Any:
        if function not in self.jobs:
            lowered = function.lower(*arguments)
            self.jobs[function] = lowered.out_info, self.pool.submit(self.compile, lowered)
        return self.jobs[function][0]

    def compile(self, lowered: Any) -> None:
        """JAX keeps the result, and finds it again when the program is called."""
        with devices.placed(self.kind):
            lowered.compile()

    def has_work(self, left: Any) -> bool:
        return True

    def repeat(self, most: int, step: Callable[[Any, State], State], state: State, left: Any) -> State:
        return step(0, state) if most else state

    def head(self, arrays: Any, rows: int) -> Any:
        return arrays if self.shares_memory else self.page(arrays, 0)

    def rows(self, arrays: Any, indices: Any) -> Any:
        return arrays if self.shares_memory else (self.head(arrays, 1), self.picked(arrays, indices))


def precompile(run: Launcher, kind: Hashable, method: Callable[[Launcher], Any]) -> None:
    """The first time for this `kind` of chunk, compile every program that `method` can reach."""
    if kind in programs.precompiled:
        return
    with compiling(), ThreadPoolExecutor(usable_cores()) as pool:
        if kind not in programs.precompiled:
            method(dry_run := _DryRun(run, pool))
            for _, job in dry_run.jobs.values():
                job.result()
            programs.precompiled.add(kind)
            programs.make_room(len(dry_run.jobs))

"""This module compiles all of a method's programs in parallel, before its first chunk.

Which programs a chunk needs depends on its problems, and no later chunk should have to wait for one.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

from polysa_jax.xla import programs
from polysa_jax.xla.compiler import Jobs, compiling
from polysa_jax.xla.lanes import State
from polysa_jax.xla.launch import Launcher


class _DryRun(Launcher):
    """A `_DryRun` goes through a method on shapes alone, with one turn of each loop."""

    def __init__(self, run: Launcher, jobs: Jobs) -> None:
        vars(self).update(vars(run))
        self.jobs = jobs
        self.results: dict[Any, Any] = {}

    def execute(self, function: Any, *arguments: Any) -> Any:
        if function not in self.results:
            self.results[function] = self.start_compiling(self.jobs, function, arguments)
        return self.results[function]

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
    with compiling(run.budget) as jobs:
        method(dry_run := _DryRun(run, jobs))
    programs.precompiled.add(kind)
    for function in dry_run.results:
        run.note_compiled(function, run.shapes)

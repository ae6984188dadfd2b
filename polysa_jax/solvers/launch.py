"""Compiles programs and launches them from the host, on every local device. All transfers pass through here."""

from __future__ import annotations

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

from polysa_jax.model.budget import OutOfMemory, usable_cores
from polysa_jax.solvers import devices
from polysa_jax.solvers.buffers import aligned
from polysa_jax.solvers.settings import Settings
from polysa_jax.traced import trees
from polysa_jax.traced.lanes import Sizing, State

_Result = TypeVar("_Result")
_Arrays = TypeVar("_Arrays")

CHUNKS_AT_ONCE = 2
"""On an accelerator, whatever the number of threads: one chunk is searched while the next is uploaded."""
_PAGES, _FEW_PAGES = 64, 16
"""An array is downloaded in pages of one size, unless more than a few are wanted: another size would be compiled."""
_IN_FLIGHT = 4
"""A short queue of blocks keeps the device busy, and limits prompt."""

_compiled: set[Hashable] = set()
_compiler = threading.Lock()
_accelerator_turns = threading.Semaphore(CHUNKS_AT_ONCE)
_halvings: dict[Hashable, int] = {}


class _Thread(threading.local):
    compile_seconds = 0.0
    has_turn = False


_thread = _Thread()


def compile_seconds() -> float:
    """How long this thread has spent compiling, or waiting for another that was."""
    return _thread.compile_seconds


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    """One thread at a time, so that no program is compiled twice."""
    began = time.perf_counter()
    with _compiler:
        yield
    _thread.compile_seconds += time.perf_counter() - began


@functools.cache
def _cpu_options(branching: bool) -> dict[str, Any]:
    """Full-width vectors, and fewer LLVM passes: they cost compile time and make these loops no faster.

    The tree search is hundreds of tiny loops, which XLA's older emitters compile in half the time and run no slower.
    """
    options = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
    options |= {"xla_cpu_use_fusion_emitters": False} if branching else {}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases
        return _cpu_options(False) if branching else {}
    return options


@functools.cache
def _shardings(kind: str | None) -> tuple[Any, Any]:
    """For arrays whose leading axis is split over the devices, and for those that each device has whole."""
    if len(found := devices.devices(kind)) == 1:  # JAX's calls take a slower path for a mesh
        return (SingleDeviceSharding(found[0]),) * 2
    mesh = Mesh(np.array(found), ("chunk",))
    return NamedSharding(mesh, PartitionSpec("chunk")), NamedSharding(mesh, PartitionSpec())


@functools.cache
def _jitted(program: Callable[..., Any], static: tuple[tuple[str, Any], ...], kind: str | None) -> Any:
    def call(chunks: tuple[Any, ...], spent: tuple[Any, ...], shared: tuple[Any, ...]) -> Any:
        return program(*chunks, *spent, *shared, **dict(static))

    call.__name__, (split, whole) = program.__name__, _shardings(kind)
    if isinstance(split, NamedSharding):
        call = jax.shard_map(
            call, mesh=split.mesh, in_specs=(split.spec, split.spec, whole.spec), out_specs=split.spec, check_vma=False
        )
    options = _cpu_options(program is trees.grow) if devices.devices(kind)[0].platform == "cpu" else None
    return jax.jit(
        call, in_shardings=(split, split, whole), donate_argnums=1, out_shardings=split, compiler_options=options
    )


def signature(arrays: Any) -> Hashable:
    """What a compiled program depends on."""
    leaves, structure = jax.tree.flatten(arrays)
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves)


@functools.cache
def _pager(kind: str) -> Callable[..., Any]:
    """The program that cuts one page from the arrays of this kind of named tuple."""

    def page(arrays: Any, start: Any, size: int) -> Any:
        return jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, start, size), arrays)

    page.__name__ = f"page_of_{kind.lower()}"
    return page


class Launcher:
    """A `traced.runner.Runner` that compiles each program on its own, and runs the loops between them in Python.

    Only one count a device comes back for each turn of a loop, and the time limit can end a loop there.
    """

    def __init__(self, settings: Settings, halvings: int = 0) -> None:
        self.kind, self.budget = settings.device, settings.budget
        self.sizing = Sizing(devices.accelerator_memory(self.kind), halvings)
        self.devices = len(devices.devices(self.kind))
        self.shares_memory = self.sizing.memory is None and self.devices == 1
        """One CPU device reads the host's arrays in place."""
        self.shapes: Hashable = None
        """If set, this stands for the shapes of all arguments, which spares looking at them in every call."""

    def __call__(
        self,
        program: Callable[..., Any],
        *chunks: Any,
        spent: tuple[Any, ...] = (),
        shared: tuple[Any, ...] = (),
        **static: Any,
    ) -> Any:
        function = _jitted(program, tuple(static.items()), self.kind)
        key = function, self.shapes or signature((chunks, spent, shared))
        if key in _compiled:
            return function(chunks, spent, shared)
        with _compiling():
            result = function(chunks, spent, shared)
        _compiled.add(key)
        return result

    def has_work(self, left: Any) -> bool:
        """Whether a device counts some problems in `left`, and there is time for them."""
        return bool(self.download(left).any()) and not self.budget.overrun

    def repeat(
        self, most: int, step: Callable[[Any, State], State], state: State, left: Callable[[State], Any]
    ) -> State:
        for turn in range(most):
            if not self.has_work(left(state)):
                break
            state = step(turn, state)
        return state

    def upload(self, arrays: Any, shared: bool = False) -> Any:
        """A pytree on the devices: split along its leading axis, or whole on each."""
        return jax.device_put(arrays, _shardings(self.kind)[shared])

    def download(self, array: Any) -> np.ndarray:
        return np.asarray(array)

    def page_length(self, arrays: Any) -> int:
        return max(1, len(jax.tree.leaves(arrays)[0]) // self.devices // _PAGES)

    def page(self, arrays: _Arrays, start: int) -> _Arrays:
        return self(_pager(type(arrays).__name__), arrays, shared=(np.int32(start),), size=self.page_length(arrays))

    def head(self, arrays: _Arrays, rows: int) -> _Arrays:
        """The first `rows` of each device's part of a named tuple's arrays, with the devices as a new leading axis."""
        size = self.page_length(arrays)

        def joined(*parts: Any) -> np.ndarray:
            by_device = [
                self.download(one).reshape(self.devices, len(one) // self.devices, *one.shape[1:]) for one in parts
            ]
            return (np.concatenate(by_device, axis=1) if len(parts) > 1 else by_device[0])[:, :rows]

        if self.shares_memory:
            return jax.tree.map(lambda array: joined(np.asarray(array)[:rows]), arrays)
        if rows > _FEW_PAGES * size:
            return jax.tree.map(joined, arrays)
        return jax.tree.map(joined, *(self.page(arrays, start) for start in range(0, max(rows, 1), size)))

    def read(self, arrays: _Arrays, count: int) -> _Arrays:
        """The entries of a chunk's first problems, in their order. A short batch does not download the rest."""

        def in_order(parts: np.ndarray) -> np.ndarray:
            return parts.swapaxes(0, 1).reshape(parts.shape[0] * parts.shape[1], *parts.shape[2:])[:count]

        return jax.tree.map(in_order, self.head(arrays, -(-count // self.devices)))

    def slots(self, count: int, capacity: int) -> Any:
        """Where a chunk's first problems lie in its arrays. They are dealt out like cards, so no device idles."""
        if self.devices == 1:
            return slice(count)
        return np.arange(count) % self.devices * (capacity // self.devices) + np.arange(count) // self.devices

    def problems(self, capacity: int) -> np.ndarray:
        """For each slot, the problem that it holds."""
        return np.arange(capacity).reshape(-1, self.devices).T.ravel()

    def staged(self, array: np.ndarray, capacity: int, fill: Any = None) -> np.ndarray:
        """A chunk's array in its slots. Without `fill` the others hold anything, and no time is spent on them."""
        buffer = aligned((capacity, *array.shape[1:]), np.float64 if array.dtype.kind == "f" else array.dtype)
        if fill is not None:
            buffer[:] = fill
        buffer[self.slots(len(array), capacity)] = array
        return buffer


class _Rehearsal(Launcher):
    """Goes through a method on shapes alone, with one turn of each loop, and compiles its programs side by side."""

    def __init__(self, run: Launcher, pool: ThreadPoolExecutor) -> None:
        vars(self).update(vars(run))
        self.pool = pool
        self.jobs: dict[Any, tuple[Any, Future[Any]]] = {}

    def __call__(
        self,
        program: Callable[..., Any],
        *chunks: Any,
        spent: tuple[Any, ...] = (),
        shared: tuple[Any, ...] = (),
        **static: Any,
    ) -> Any:
        function = _jitted(program, tuple(static.items()), self.kind)
        if function not in self.jobs:
            lowered = function.lower(chunks, spent, shared)
            self.jobs[function] = lowered.out_info, self.pool.submit(self.compile, lowered)
        return self.jobs[function][0]

    def compile(self, lowered: Any) -> None:
        """JAX keeps the result, and finds it again when the program is called."""
        with devices.placed(self.kind):
            lowered.compile()

    def has_work(self, left: Any) -> bool:
        return True

    def repeat(
        self, most: int, step: Callable[[Any, State], State], state: State, left: Callable[[State], Any]
    ) -> State:
        return step(0, state) if most else state

    def head(self, arrays: _Arrays, rows: int) -> _Arrays:
        return arrays if self.shares_memory else self.page(arrays, 0)


def rehearse(run: Launcher, kind: Hashable, method: Callable[[Launcher], Any]) -> None:
    """The first time for this `kind` of chunk, compile every program that `method` can reach.

    Which of them a chunk needs depends on its problems, and no later chunk should have to wait for one.
    """
    if kind in _compiled:
        return
    with _compiling(), ThreadPoolExecutor(usable_cores()) as pool:
        if kind not in _compiled:
            method(rehearsal := _Rehearsal(run, pool))
            for _, job in rehearsal.jobs.values():
                job.result()
            _compiled.add(kind)


@contextlib.contextmanager
def _turn(run: Launcher) -> Iterator[None]:
    if run.sizing.memory is None or _thread.has_turn:
        yield
        return
    with _accelerator_turns:
        _thread.has_turn = True
        try:
            yield
        finally:
            _thread.has_turn = False


def within_memory(
    settings: Settings, shape: Hashable, width: Callable[[Sizing], int], work: Callable[[Launcher, int], _Result]
) -> _Result:
    """`work(launcher, problems at a time)`, again with half as many each time that the device runs out of memory.

    `width` gives that number for one device. The halvings are remembered for problems of this `shape`.
    """
    key = settings.device, shape
    while True:
        run = Launcher(settings, halvings := _halvings.get(key, 0))
        try:
            with _turn(run), devices.placed(settings.device):
                return work(run, width(run.sizing) * run.devices)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
        if width(run.sizing) == 1:
            _halvings.pop(key, None)  # the memory may be free again by the next call
            raise OutOfMemory("the device has no memory for even one such problem; free some, or use device='cpu'")
        _halvings[key] = halvings + 1


def launch(
    kernel: Callable[..., Any], per_lane: Any, shared: tuple[Any, ...], settings: Settings, cells: int, cached: int
) -> Any:
    """`kernel(*block of per_lane, *shared)` for one block of lanes after another, joined as NumPy arrays."""
    count = len(jax.tree.leaves(per_lane)[0])

    def all_blocks(run: Launcher, size: int) -> Any:
        outputs = []
        for start in range(0, count, size):
            settings.budget.tick()
            lanes = slice(start, start + size) if start + size <= count else np.arange(start, start + size) % count
            outputs.append(run(kernel, *jax.tree.map(lambda leaf, at=lanes: leaf[at], per_lane), shared=shared))
            if len(outputs) > _IN_FLIGHT:
                outputs[-_IN_FLIGHT] = jax.tree.map(run.download, outputs[-_IN_FLIGHT])
        return jax.tree.map(lambda *parts: np.concatenate(list(map(run.download, parts)))[:count], *outputs)

    return within_memory(settings, (kernel, cells), lambda sizing: sizing.lanes(cells, cached), all_blocks)

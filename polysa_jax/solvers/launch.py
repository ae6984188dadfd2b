"""Compiles programs and launches them from the host, on every local device. All transfers pass through here."""

from __future__ import annotations

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

from polysa_jax.model.budget import OutOfMemory
from polysa_jax.solvers import devices
from polysa_jax.solvers.buffers import aligned
from polysa_jax.solvers.settings import Settings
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
_compiling = threading.Lock()
_accelerator_turns = threading.Semaphore(CHUNKS_AT_ONCE)
_halvings: dict[Hashable, int] = {}


class _Thread(threading.local):
    compile_seconds = 0.0
    has_turn = False


_thread = _Thread()


def compile_seconds() -> float:
    """How long this thread has spent compiling, or waiting for another that was."""
    return _thread.compile_seconds


@functools.cache
def _cpu_options() -> dict[str, Any]:
    """Full-width vectors, and fewer LLVM passes: they cost compile time and make these loops no faster."""
    options = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases
        return {}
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
    options = _cpu_options() if devices.devices(kind)[0].platform == "cpu" else None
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
        self.rehearsing = False
        """Every loop takes its first turn even with nothing to do, which compiles what a later chunk may need."""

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
        began = time.perf_counter()
        with _compiling:
            result = function(chunks, spent, shared)
        _thread.compile_seconds += time.perf_counter() - began
        _compiled.add(key)
        return result

    def has_work(self, left: Any) -> bool:
        """Whether a device counts some problems in `left`, and there is time for them."""
        return (self.rehearsing or bool(self.download(left).any())) and not self.budget.overrun

    def repeat(
        self, most: int, step: Callable[[Any, State], State], state: State, left: Callable[[State], Any]
    ) -> State:
        for turn in range(most):
            if not self.has_work(left(state)) or (turn and self.rehearsing and not self.download(left(state)).any()):
                break
            state = step(turn, state)
        return state

    def upload(self, arrays: Any, shared: bool = False) -> Any:
        """A pytree on the devices: split along its leading axis, or whole on each."""
        return jax.device_put(arrays, _shardings(self.kind)[shared])

    def download(self, array: Any) -> np.ndarray:
        return np.asarray(array)

    def head(self, arrays: _Arrays, rows: int) -> _Arrays:
        """The first `rows` of each device's part of a named tuple's arrays, with the devices as a new leading axis."""
        size = max(1, len(jax.tree.leaves(arrays)[0]) // self.devices // _PAGES)

        def joined(*parts: Any) -> np.ndarray:
            by_device = [
                self.download(one).reshape(self.devices, len(one) // self.devices, *one.shape[1:]) for one in parts
            ]
            return (np.concatenate(by_device, axis=1) if len(parts) > 1 else by_device[0])[:, :rows]

        if self.shares_memory:
            return jax.tree.map(lambda array: joined(np.asarray(array)[:rows]), arrays)
        if rows > _FEW_PAGES * size and not self.rehearsing:
            return jax.tree.map(joined, arrays)
        starts = map(np.int32, range(0, max(rows, 1), size))
        return jax.tree.map(
            joined, *(self(_pager(type(arrays).__name__), arrays, shared=(at,), size=size) for at in starts)
        )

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


@contextlib.contextmanager
def _turn(run: Launcher) -> Any:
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

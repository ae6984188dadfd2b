"""This module launches programs from the host, on every local device and within its memory.

All transfers pass through here.
"""

from __future__ import annotations

import contextlib
import functools
import math
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from polysa_jax.model.budget import OutOfMemory
from polysa_jax.xla import devices, programs
from polysa_jax.xla.compiler import Jobs, compiling
from polysa_jax.xla.lanes import Sizing, State
from polysa_jax.xla.options import XlaOptions

_Result = TypeVar("_Result")
_Arrays = TypeVar("_Arrays")

CHUNKS_AT_ONCE = 2
"""An accelerator holds this many chunks, whatever the number of threads. One is searched while the next is uploaded."""
_PAGES, _FEW_PAGES = 64, 16
"""An array is downloaded in pages of one size, unless more than a few are wanted: another size would be compiled."""
_PICKED_AT_ONCE = 32
"""Single entries are downloaded in groups of one size, since another size would be compiled."""
_IN_FLIGHT = 4
"""At most this many blocks are queued, which keeps the device busy and lets a limit take effect soon."""
_CACHE_LINE = 64
"""A cache line has this many bytes."""

_compiled: weakref.WeakKeyDictionary[Any, set[Hashable]] = weakref.WeakKeyDictionary()
"""This records the shapes for which each program has been compiled."""
_accelerator_turns = threading.Semaphore(CHUNKS_AT_ONCE)
_halvings: dict[Hashable, int] = {}


class _LaunchLocals(threading.local):
    has_turn = False


_thread = _LaunchLocals()


@functools.cache
def _pager(kind: str) -> Callable[..., Any]:
    """Return the program that cuts one page from the arrays of this kind of named tuple."""

    def page(arrays: Any, start: Any, size: int) -> Any:
        return jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, start, size), arrays)

    page.__name__ = f"page_of_{kind.lower()}"
    return page


@functools.cache
def _picker(kind: str) -> Callable[..., Any]:
    """Return the program that picks entries from each device's part of this kind of named tuple."""

    def pick(arrays: Any, places: Any) -> Any:
        return jax.tree.map(lambda array: array[places], arrays)

    pick.__name__ = f"pick_from_{kind.lower()}"
    return pick


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Allocate an uninitialised array that starts on a cache line. XLA's CPU backend would copy any other."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    return raw[-raw.ctypes.data % _CACHE_LINE :][:size].view(dtype).reshape(shape)


class Launcher:
    """A `Launcher` is a `Runner` that compiles each program on its own, and runs the loops between them in Python.

    Only one count a device comes back for each turn of a loop, and the time limit can end a loop there.
    """

    has_host = True

    def __init__(self, options: XlaOptions, halvings: int = 0) -> None:
        self.kind, self.budget = options.device, options.budget
        self.sizing = Sizing(devices.accelerator_memory(self.kind), halvings)
        self.devices = len(devices.devices(self.kind))
        self.shares_memory = not self.sizing.is_accelerator and self.devices == 1
        """The host reads the arrays of one CPU device in place."""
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
        return self.execute(programs.jitted(program, tuple(static.items()), self.kind), chunks, spent, shared)

    def start_compiling(self, jobs: Jobs, function: Any, arguments: tuple[Any, ...]) -> Any:
        """Start compiling a jitted function, and return the shapes of its results as soon as it is traced."""
        name = function, programs.signature(arguments)
        lowered = jobs.result(jobs.start(name, lambda: programs.lowered(function, arguments, self.kind)))
        jobs.start((name, "compiled"), lambda: programs.compile_lowered(lowered, self.kind))
        return lowered.out_info

    def execute(self, function: Any, *arguments: Any) -> Any:
        """Call a jitted function. Raise LimitReached if the budget ends while it is compiled for these shapes."""
        shapes = self.shapes or programs.signature(arguments)
        if shapes not in _compiled.get(function, ()):
            with compiling(self.budget) as jobs:
                self.start_compiling(jobs, function, arguments)
            self.note_compiled(function, shapes)
        return function(*arguments)

    def note_compiled(self, function: Any, shapes: Hashable) -> None:
        _compiled.setdefault(function, set()).add(shapes)
        programs.make_room()

    def has_work(self, left: Any) -> bool:
        """Say whether a device counts some problems in `left`, and there is time for them."""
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
        """Put a pytree on the devices. It is split along its leading axis, or is whole on each if it is `shared`."""
        return jax.device_put(arrays, programs.shardings(self.kind)[shared])

    def download(self, array: Any) -> np.ndarray:
        return np.asarray(array)

    def page_length(self, arrays: Any) -> int:
        return max(1, len(jax.tree.leaves(arrays)[0]) // self.devices // _PAGES)

    def page(self, arrays: _Arrays, start: int) -> _Arrays:
        return self(_pager(type(arrays).__name__), arrays, shared=(np.int32(start),), size=self.page_length(arrays))

    def head(self, arrays: _Arrays, rows: int) -> _Arrays:
        """Download the first `rows` of each device's part of some arrays, with the devices as a new leading axis."""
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
        """Download the entries of a chunk's first `count` problems, in order. A short batch skips the rest."""

        def in_order(parts: np.ndarray) -> np.ndarray:
            return parts.swapaxes(0, 1).reshape(parts.shape[0] * parts.shape[1], *parts.shape[2:])[:count]

        return jax.tree.map(in_order, self.head(arrays, -(-count // self.devices)))

    def rows(self, arrays: Any, indices: np.ndarray) -> Any:
        """Return the entries of the problems at these rising indices. If they are few, download only those."""
        if self.shares_memory:
            chosen = slice(len(indices)) if len(indices) and indices[-1] < len(indices) else indices
            return jax.tree.map(lambda array: self.download(np.asarray(array)[chosen]), arrays)
        if len(indices) > _FEW_PAGES * _PICKED_AT_ONCE:
            return jax.tree.map(lambda array: array[indices], self.read(arrays, int(indices[-1]) + 1))
        parts = [jax.tree.map(lambda array: np.empty((0, *array.shape[1:]), array.dtype), arrays)]
        for first in range(0, len(indices), _PICKED_AT_ONCE):
            places, owners = np.divmod(indices[first : first + _PICKED_AT_ONCE], self.devices)
            slots, picked = owners * _PICKED_AT_ONCE + np.arange(len(places)), self.picked(arrays, places)
            parts.append(jax.tree.map(lambda array, at=slots: self.download(array)[at], picked))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)

    def picked(self, arrays: _Arrays, places: np.ndarray) -> _Arrays:
        places = np.resize(places, _PICKED_AT_ONCE).astype(np.int32)
        return self(_picker(type(arrays).__name__), arrays, shared=(places,))

    def slots(self, count: int, capacity: int) -> Any:
        """Return where a chunk's first problems lie in its arrays. They are dealt out in turn, so no device idles."""
        if self.devices == 1:
            return slice(count)
        return np.arange(count) % self.devices * (capacity // self.devices) + np.arange(count) // self.devices

    def problems(self, capacity: int) -> np.ndarray:
        """Return, for each slot, the problem that it holds."""
        return np.arange(capacity).reshape(-1, self.devices).T.ravel()

    def staged(self, array: np.ndarray, capacity: int, fill: Any = None) -> np.ndarray:
        """Copy an array into its slots of a chunk. Without `fill`, the other slots stay uninitialised, to save time."""
        buffer = _aligned((capacity, *array.shape[1:]), np.float64 if array.dtype.kind == "f" else array.dtype)
        if fill is not None:
            buffer[:] = fill
        buffer[self.slots(len(array), capacity)] = array
        return buffer


@contextlib.contextmanager
def _turn(run: Launcher) -> Iterator[None]:
    if not run.sizing.is_accelerator or _thread.has_turn:
        yield
        return
    with _accelerator_turns:
        _thread.has_turn = True
        try:
            yield
        finally:
            _thread.has_turn = False


def within_memory(
    options: XlaOptions, shape: Hashable, width: Callable[[Sizing], int], work: Callable[[Launcher, int], _Result]
) -> _Result:
    """Call `work(launcher, problems at a time)`, and halve that number each time the device runs out of memory.

    `width` gives that number for one device. The halvings are remembered for problems of this `shape`.
    """
    key = options.device, shape
    while True:
        run = Launcher(options, halvings := _halvings.get(key, 0))
        try:
            with _turn(run), devices.placed(options.device):
                return work(run, width(run.sizing) * run.devices)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
        if width(run.sizing) == 1:
            _halvings.pop(key, None)  # the memory may be free again by the next call
            raise OutOfMemory("the device has no memory for even one such problem; free some, or use device='cpu'")
        _halvings[key] = halvings + 1


def launch(
    kernel: Callable[..., Any], per_lane: Any, shared: tuple[Any, ...], options: XlaOptions, cells: int, cached: int
) -> Any:
    """Run `kernel(*block of per_lane, *shared)` on one block after another, and join the results as NumPy arrays."""
    count = len(jax.tree.leaves(per_lane)[0])

    def all_blocks(run: Launcher, size: int) -> Any:
        outputs = []
        for start in range(0, count, size):
            options.budget.tick()
            lanes = slice(start, start + size) if start + size <= count else np.arange(start, start + size) % count
            outputs.append(run(kernel, *jax.tree.map(lambda leaf, at=lanes: leaf[at], per_lane), shared=shared))
            if len(outputs) > _IN_FLIGHT:
                outputs[-_IN_FLIGHT] = jax.tree.map(run.download, outputs[-_IN_FLIGHT])
        return jax.tree.map(lambda *parts: np.concatenate(list(map(run.download, parts)))[:count], *outputs)

    return within_memory(options, (kernel, cells), lambda sizing: sizing.lanes(cells, cached), all_blocks)

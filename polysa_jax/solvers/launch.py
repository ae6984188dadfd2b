"""Runs a kernel over many problems: fixed blocks of lanes, padded shapes, every local device.

On a CPU a block's size follows from the problems' shape alone, so each problem meets the same machine code
whatever batch it is in, and a batch of another length compiles nothing.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from polysa_jax.kernels.region import Region
from polysa_jax.model.batch import Batch
from polysa_jax.solvers.devices import accelerator_memory, devices
from polysa_jax.solvers.packing import bucket
from polysa_jax.solvers.settings import Settings

_IN_FLIGHT = 4
_compiled_shapes: set[Any] = set()


def power_of_two_below(value: float) -> int:
    return 1 << max(0, int(value).bit_length() - 1)


def lanes_for(cells: int, count: int, memory: int | None, cached: int = 1 << 14) -> int:
    """A CPU wants a block of `cached` array cells; an accelerator as many as fit, with room for temporaries."""
    if memory is None:
        return min(256, power_of_two_below(cached / max(cells, 1)))
    return min(power_of_two_below(memory / 256 / max(cells, 1)), max(64, 2 * power_of_two_below(count - 1)))


def padded(array: np.ndarray, shape: tuple[int, ...], fill: float, dtype: Any) -> np.ndarray:
    result = np.full((len(array), *shape), fill, dtype)
    with np.errstate(over="ignore"):
        result[tuple(map(slice, array.shape))] = array
    return result


def region_of(batch: Batch, dtype: Any, pad_columns: bool = True) -> Any:
    """Regions with a leading axis: extra columns are fixed at 0, and extra rows always hold."""
    count, k, t, n = batch.A.shape
    rows, width = bucket(k), bucket(n) if pad_columns else n
    equal = np.zeros((count, 0, t), bool) if batch.equal is None else batch.equal
    arrays: list[Any] = [
        padded(batch.lower, (width,), 0, dtype),
        padded(batch.upper, (width,), 0, dtype),
        padded(batch.A, (rows, t, width), 0, dtype).reshape(count, rows * t, width),
        padded(batch.b, (rows, t), np.inf, dtype).reshape(count, rows * t),
        padded(equal, (rows, t), False, bool).reshape(count, rows * t),
    ]
    return Region(*arrays)


def seed_words(seed: int, *stream: int) -> Any:
    """Key data for `jax.random.wrap_key_data`."""
    return np.random.SeedSequence([seed, *stream]).generate_state(2)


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
def _compiled(kernel: Callable[..., Any], static: tuple[tuple[str, Any], ...], kind: str | None) -> Any:
    block = functools.partial(kernel, **dict(static))
    if len(devices(kind)) > 1:
        mesh, lanes = Mesh(np.array(devices(kind)), ("lanes",)), PartitionSpec("lanes")
        block = jax.shard_map(block, mesh=mesh, in_specs=(lanes, PartitionSpec()), out_specs=lanes, check_vma=False)
    return jax.jit(block, compiler_options=_cpu_options() if devices(kind)[0].platform == "cpu" else None)


def launch(
    kernel: Callable[..., Any],
    per_lane: Any,
    shared: Any,
    settings: Settings,
    cells: int,
    cached: int = 1 << 14,
    **static: Any,
) -> Any:
    """`kernel(block of per_lane, shared, **static)` for all blocks, joined as NumPy arrays.

    With no lanes at all this only compiles, and returns None.
    """
    leaves, structure = jax.tree.flatten(per_lane)
    count = len(leaves[0])
    size = lanes_for(cells, count, accelerator_memory(settings.device), cached) * len(devices(settings.device))
    function = _compiled(kernel, tuple(static.items()), settings.device)
    shapes = (function, size, *((leaf.shape[1:], leaf.dtype) for leaf in leaves))
    if not count and shapes in _compiled_shapes:
        return None
    outputs = []
    with jax.enable_x64(True), jax.default_device(devices(settings.device)[0]):
        for start in range(0, max(count, 1), size):
            settings.budget.tick()
            block = [leaf[start : start + size] for leaf in leaves]
            if not count:
                block = [np.zeros((size, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
            elif len(block[0]) < size:
                block = [leaf.take(np.arange(size), axis=0, mode="clip") for leaf in block]
            outputs.append(function(jax.tree.unflatten(structure, block), shared))
            if len(outputs) > _IN_FLIGHT:  # a short queue keeps the device busy, and limits prompt
                jax.tree.leaves(outputs[-_IN_FLIGHT])[0].block_until_ready()
    _compiled_shapes.add(shapes)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *outputs) if count else None

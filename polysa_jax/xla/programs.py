"""This module compiles a program for the local devices.

On a CPU, XLA takes some 15 to 25 ms to compile each kernel, however small, so every array that a block reads or writes
adds to the wait. The programs for one shape also take about a thousand of the 65,530 memory mappings that Linux allows
by default, and XLA crashes when none is left. No loop is marked `xla_cpu_small_call`, since XLA aborts on some of ours
with that mark.
"""

from __future__ import annotations

import functools
import gc
import os
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, make_single_device_sharding

from polysa_jax.xla import devices
from polysa_jax.xla.runner import has_many_loops
from polysa_jax.xla.timing import clock_stopped

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
"""Further LLVM passes, and splitting our short sums in two stages, cost time to compile and make nothing faster."""
_FOR_MANY_LOOPS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
"""These options are for the programs that `runner.many_loops` marks. Programs compile in parallel, so splitting one
only adds work. The library that XLA calls for sums is slower than a loop on short ones."""
_MOST_MAPPINGS = 0.5
"""Our programs are dropped once this share of the system's memory mappings is in use. The rest is room for the programs
of a few more shapes, and for the user's own."""
_COMPILATIONS_PER_COUNT = 32
"""The mappings are counted only after this many compilations. So a process that is full of the user's programs can
still keep a few of ours."""
_compiled_since_count = 0
precompiled: set[Hashable] = set()
"""These are the kinds of chunk for which every program is compiled."""


def share_of_mappings() -> float:
    """Return the share of Linux's limit on memory mappings that this process uses, or 0 on other systems."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0


def make_room(compilations: int = 1) -> None:
    """After some compilations, drop all our programs if there are too many. They are compiled again when needed.

    On a CPU, the programs for one shape take hundreds of mappings, and XLA crashes the process when none is left.
    """
    global _compiled_since_count
    _compiled_since_count += compilations
    if _compiled_since_count < _COMPILATIONS_PER_COUNT:
        return
    _compiled_since_count = 0
    if share_of_mappings() > _MOST_MAPPINGS:
        jitted.cache_clear()
        precompiled.clear()
        gc.collect()


@functools.cache
def _is_accepted(*options: tuple[str, Any]) -> bool:
    """Say whether XLA accepts these options, which come and go between its releases."""
    try:
        with clock_stopped():
            jax.jit(lambda: 0, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _cpu_options(many_loops: bool) -> dict[str, Any]:
    """Return the compiler's options for a CPU, without those that the user has set in `XLA_FLAGS`."""
    users = {flag.lstrip("-").partition("=")[0] for flag in os.environ.get("XLA_FLAGS", "").split()}
    wanted = _CPU_OPTIONS | (_FOR_MANY_LOOPS if many_loops else {})
    options = [option for option in wanted.items() if option[0] not in users]
    return dict(options if _is_accepted(*options) else filter(_is_accepted, options))


@functools.cache
def shardings(kind: str | None) -> tuple[Any, Any]:
    """Return two shardings. One splits an array's leading axis over the devices, and one copies it whole to each."""
    if len(found := devices.devices(kind)) == 1:  # JAX's calls take a slower path for a mesh
        return (make_single_device_sharding(found[0]),) * 2
    mesh = Mesh(np.array(found), ("chunk",))
    return NamedSharding(mesh, PartitionSpec("chunk")), NamedSharding(mesh, PartitionSpec())


@functools.cache
def jitted(program: Callable[..., Any], static: tuple[tuple[str, Any], ...], kind: str | None) -> Any:
    """Jit a program for these devices, as a function of its chunks, its spent arrays and its shared arrays."""

    def call(chunks: tuple[Any, ...], spent: tuple[Any, ...], shared: tuple[Any, ...]) -> Any:
        return program(*chunks, *spent, *shared, **dict(static))

    call.__name__, (split, whole) = program.__name__, shardings(kind)
    if isinstance(split, NamedSharding):
        call = jax.shard_map(
            call, mesh=split.mesh, in_specs=(split.spec, split.spec, whole.spec), out_specs=split.spec, check_vma=False
        )
    options = _cpu_options(has_many_loops(program)) if devices.devices(kind)[0].platform == "cpu" else None
    return jax.jit(
        call, in_shardings=(split, split, whole), donate_argnums=1, out_shardings=split, compiler_options=options
    )


def lowered(function: Any, arguments: tuple[Any, ...], kind: str | None) -> Any:
    """Trace and lower a jitted function for these arguments. Any thread may call this."""
    with devices.placed(kind):
        return function.lower(*arguments)


def compile_lowered(program: Any, kind: str | None) -> None:
    """Compile a lowered program. JAX keeps the result, and finds it again when the function is called."""
    with devices.placed(kind):
        program.compile()


def signature(arrays: Any) -> Hashable:
    """Return the structure, the shapes and the types of some arguments, which is what a compiled program depends on."""
    leaves, structure = jax.tree.flatten(arrays)
    return structure, *((leaf.shape, leaf.dtype) if hasattr(leaf, "shape") else leaf for leaf in leaves)

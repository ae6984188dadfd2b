"""Compiles a program for the local devices."""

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

from polysa_jax.xla import choices, devices, parallel_tree, proofs, trees
from polysa_jax.xla.timing import compiling

_MANY_LOOPS = trees.grow, choices.grow, parallel_tree.explore, proofs.prove_short_decimals, proofs.prove_bases
_MOST_MAPPINGS = 0.5
"""Of the system's limit. The rest is room for the programs of a few more shapes, and for the user's own."""
_COMPILATIONS_PER_COUNT = 32
"""Counting seldom also means that a process which is full of the user's programs can still keep a few of ours."""
_compiled_since_count = 0
precompiled: set[Hashable] = set()
"""The kinds of chunk for which every program is compiled."""


def share_of_mappings() -> float:
    """How much this process uses of Linux's limit on its memory mappings; 0 on other systems."""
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
def _cpu_options(many_loops: bool) -> dict[str, Any]:
    """Full-width vectors, and fewer LLVM passes: they cost compile time and make these loops no faster.

    The tree search and basis verification are hundreds of tiny loops, which XLA's older emitters compile in far less
    time and run no slower. Splitting their short sums in two stages would only make more loops.

    An option that the user has set in `XLA_FLAGS` keeps that value.
    """
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
    options |= (
        {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": "tree_reduction_rewriter"}
        if many_loops
        else {}
    )
    users = {flag.lstrip("-").partition("=")[0] for flag in os.environ.get("XLA_FLAGS", "").split()}
    options = {name: value for name, value in options.items() if name not in users}
    try:
        with compiling():
            jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases
        return _cpu_options(False) if many_loops else {}
    return options


@functools.cache
def shardings(kind: str | None) -> tuple[Any, Any]:
    """For arrays whose leading axis is split over the devices, and for those that each device has whole."""
    if len(found := devices.devices(kind)) == 1:  # JAX's calls take a slower path for a mesh
        return (make_single_device_sharding(found[0]),) * 2
    mesh = Mesh(np.array(found), ("chunk",))
    return NamedSharding(mesh, PartitionSpec("chunk")), NamedSharding(mesh, PartitionSpec())


@functools.cache
def jitted(program: Callable[..., Any], static: tuple[tuple[str, Any], ...], kind: str | None) -> Any:
    """The program for those devices, as a function of its chunks, the arrays that it spends, and its shared arrays."""

    def call(chunks: tuple[Any, ...], spent: tuple[Any, ...], shared: tuple[Any, ...]) -> Any:
        return program(*chunks, *spent, *shared, **dict(static))

    call.__name__, (split, whole) = program.__name__, shardings(kind)
    if isinstance(split, NamedSharding):
        call = jax.shard_map(
            call, mesh=split.mesh, in_specs=(split.spec, split.spec, whole.spec), out_specs=split.spec, check_vma=False
        )
    options = _cpu_options(program in _MANY_LOOPS) if devices.devices(kind)[0].platform == "cpu" else None
    return jax.jit(
        call, in_shardings=(split, split, whole), donate_argnums=1, out_shardings=split, compiler_options=options
    )


def signature(arrays: Any) -> Hashable:
    """What a compiled program depends on."""
    leaves, structure = jax.tree.flatten(arrays)
    return structure, *((leaf.shape, leaf.dtype) for leaf in leaves)

"""This module lets a caller's plain `vmap` and `shard_map` reach a function that is written for a whole chunk."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from polysa_jax.model.batch import Batch
from polysa_jax.traced import meshes
from polysa_jax.traced.platforms import Target, by_platform
from polysa_jax.xla.answers import with_shared_matrices
from polysa_jax.xla.lanes import ASSUMED_MEMORY, Sizing
from polysa_jax.xla.runner import Inline

_SIZINGS = {Target.CPU: Sizing(), Target.ACCELERATOR: Sizing(ASSUMED_MEMORY)}


@functools.cache
def for_one_problem(
    function: Callable[..., Any], native: Callable[..., Any] | None, *static: Any
) -> Callable[..., Any]:
    """Wrap `function(run, batch, *arrays, *static)`, so that it takes arrays without the chunk's axis.

    On a CPU, `native(batch, *arrays, *static)` takes its place, if that is given. Each `vmap` makes the chunk longer,
    so open problems are packed across all its axes. An `A` or a `D` that no `vmap` runs over is kept once.
    """

    def in_array_programs(sizing: Sizing, batch: Batch, *arrays: Array) -> Any:
        return function(Inline(sizing), with_shared_matrices(batch), *arrays, *static)

    functions: dict[Target, Callable[..., Any]]
    functions = {target: functools.partial(in_array_programs, sizing) for target, sizing in _SIZINGS.items()}
    if native is not None:
        functions[Target.KERNEL] = lambda *arguments: native(*arguments, *static)
    chunked = custom_vmap(functools.partial(meshes.whatever_varies, functools.partial(by_platform, functions)))

    @chunked.def_vmap
    def joined(length: int, mapped: Any, batch: Batch, *arrays: Array) -> tuple[Any, Any]:
        size, mesh = batch.lower.shape[-2], meshes.explicit_mesh((batch, arrays))
        pairs = list(zip(jax.tree.leaves([batch, *arrays]), jax.tree.leaves(list(mapped)), strict=True))
        outer = meshes.axes_along([array for array, is_mapped in pairs if is_mapped], 0)
        inner = meshes.axes_along(batch.lower, -2)

        def merged(array: Array, is_mapped: bool) -> Array:
            own = array.shape[1 + is_mapped :]
            spread = jnp.broadcast_to(array, (length, size, *own), out_sharding=meshes.split(mesh, outer, inner))
            return jnp.reshape(spread, (length * size, *own), out_sharding=meshes.split(mesh, outer + inner))

        def parted(array: Array) -> Array:
            return jnp.reshape(array, (length, size, *array.shape[1:]), out_sharding=meshes.split(mesh, outer, inner))

        matrices = {name: getattr(batch, name) for name in ("A", "D") if not getattr(mapped[0], name)}
        shared = {name: matrix for name, matrix in matrices.items() if len(matrix) == 1 and matrix.size and length}
        batch, *rest = jax.tree.map(merged, [batch, *arrays], list(mapped))
        results = jax.tree.map(parted, chunked(replace(batch, **shared), *rest))
        return results, jax.tree.map(lambda _: True, results)

    def on_one(*arguments: Any) -> Any:
        return jax.tree.map(lambda array: array[0], chunked(*jax.tree.map(lambda array: array[None], arguments)))

    return on_one

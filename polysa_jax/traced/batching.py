"""Lets a caller's plain `vmap` and `shard_map` reach a function that is written for a whole chunk."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jaxtyping import Array

from polysa_jax.model.batch import Batch
from polysa_jax.traced.native_call import by_platform
from polysa_jax.xla.answers import with_shared_matrices
from polysa_jax.xla.lanes import ASSUMED_MEMORY, Sizing
from polysa_jax.xla.runner import Inline

_forget_varying = Primitive("forget_varying")
"""The identity, whose result is typed as if all devices of a mesh had the same value. `lax.pcast` has no such cast."""
_forget_varying.def_abstract_eval(lambda array: array.update(manual_axis_type=array.mat.update(varying=frozenset())))
mlir.register_lowering(_forget_varying, lambda _, array: [array])


def _whatever_the_mesh(function: Callable[..., Any], *arguments: Any) -> Any:
    """Inside `shard_map`, JAX wants each loop to start from values that vary over the mesh as its results will.

    Our loops start from constants and use no collective. So the arguments are typed like constants too, and the results
    are marked as varying wherever an argument does.
    """
    axes = frozenset().union(*(jax.typeof(leaf).mat.varying for leaf in jax.tree.leaves(arguments)))
    if not axes:
        return function(*arguments)
    results = function(*jax.tree.map(_forget_varying.bind, arguments))
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes), to="varying"), results)


def _in_array_programs(function: Callable[..., Any], static: tuple[Any, ...], batch: Batch, *arrays: Array) -> Any:
    run = Inline(Sizing(None if jax.default_backend() == "cpu" else ASSUMED_MEMORY))
    return function(run, with_shared_matrices(batch), *arrays, *static)


@functools.cache
def for_one_problem(
    function: Callable[..., Any], native: Callable[..., Any] | None, *static: Any
) -> Callable[..., Any]:
    """`function(run, batch, *arrays, *static)`, for arrays without the chunk's axis.

    On a CPU, `native(batch, *arrays, *static)` takes its place, if that is given. Each `vmap` makes the chunk longer,
    so open problems are packed across all its axes. An `A` or a `D` that no `vmap` runs over is kept once.
    """
    on_chunk = functools.partial(_in_array_programs, function, static)
    if native is not None:
        on_chunk = functools.partial(by_platform, lambda *arguments: native(*arguments, *static), on_chunk)
    chunked = custom_vmap(functools.partial(_whatever_the_mesh, on_chunk))

    @chunked.def_vmap
    def joined(length: int, mapped: Any, batch: Batch, *arrays: Array) -> tuple[Any, Any]:
        size = batch.lower.shape[-2]

        def merged(array: Array, is_mapped: bool) -> Array:
            own = array.shape[1 + is_mapped :]
            return jnp.broadcast_to(array, (length, size, *own)).reshape(length * size, *own)

        matrices = {name: getattr(batch, name) for name in ("A", "D") if not getattr(mapped[0], name)}
        shared = {name: matrix for name, matrix in matrices.items() if len(matrix) == 1 and matrix.size and length}
        batch, *rest = jax.tree.map(merged, [batch, *arrays], list(mapped))
        results = chunked(replace(batch, **shared), *rest)
        results = jax.tree.map(lambda array: array.reshape(length, size, *array.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    def on_one(*arguments: Any) -> Any:
        return jax.tree.map(lambda array: array[0], chunked(*jax.tree.map(lambda array: array[None], arguments)))

    return on_one

"""This module picks the native kernel, a CPU's array programs or an accelerator's when a trace is lowered.

`lax.platform_dependent` would trace all of its branches, and tracing the array programs takes seconds.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from polysa_jax.kernels.region import usual_promotion
from polysa_jax.model.errors import InputError
from polysa_jax.traced.meshes import MeshLayout
from polysa_jax.xla.devices import lacks_float64


class Target(enum.Enum):
    """A `Target` says what a function is written for."""

    KERNEL = enum.auto()
    CPU = enum.auto()
    ACCELERATOR = enum.auto()


class _Variants:
    """This holds one function for each target, all with results of the same types.

    Each is traced once, if it is needed.
    """

    def __init__(self, functions: Mapping[Target, Callable[..., Any]], arguments: tuple[Any, ...]) -> None:
        self.functions, self.x64 = functions, bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
        self.mesh, self.shapes = jax.sharding.get_abstract_mesh(), jax.tree.map(jax.typeof, arguments)
        self.layout, self.traced = MeshLayout.of(arguments), functools.cache(self._traced)

    def _jaxpr(self, function: Callable[..., Any], mesh: Any) -> tuple[Any, Any]:
        with jax.enable_x64(self.x64), jax.sharding.use_abstract_mesh(mesh), usual_promotion():
            return jax.make_jaxpr(function, return_shape=True)(*self.shapes)

    def _traced(self, target: Target) -> tuple[Any, Any]:
        if self.layout is None:
            return self._jaxpr(self.functions[target], self.mesh)
        # Inside a `vmap` over an explicit axis, JAX hides that axis from `shard_map`. A new thread is outside of it.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(
                self._jaxpr, self.layout.on_each_device(self.functions[target]), self.layout.mesh
            ).result()

    def target(self, platform: str, is_exported: bool = False) -> Target:
        """Choose the target for a platform. An exported program must run without this package, so it gets no kernel."""
        if platform != "cpu":
            return Target.ACCELERATOR
        return Target.KERNEL if Target.KERNEL in self.functions and not is_exported else Target.CPU

    def on_leaves(self, platform: str, is_exported: bool, *leaves: Any) -> list[Any]:
        if lacks_float64(platform) and any(leaf.dtype == np.float64 for leaf in leaves):
            raise InputError(
                f"a {platform} device has no usable float64, so its answers could not be checked: "
                "pass float32 arrays, or run this on the CPU with jax.default_device"
            )
        with jax.enable_x64(self.x64):
            return jaxpr_as_fun(self.traced(self.target(platform, is_exported))[0])(*leaves)


_by_platform = Primitive("polysa_by_platform")
_by_platform.multiple_results = True
_by_platform.def_abstract_eval(lambda *_, results, **__: results)
_by_platform.def_impl(lambda *leaves, variants, **_: variants.on_leaves(jax.default_backend(), False, *leaves))


def _lowered(is_cpu: bool, context: Any, *leaves: Any, variants: _Variants, **_: Any) -> Any:
    module = context.module_context
    others = [platform for platform in context.platforms or module.platforms if platform != "cpu"]
    platform = "cpu" if is_cpu else max(others, key=lacks_float64)
    function = functools.partial(variants.on_leaves, platform, module.lowering_parameters.for_export)
    return mlir.lower_fun(function)(context, *leaves)


mlir.register_lowering(_by_platform, functools.partial(_lowered, False))
mlir.register_lowering(_by_platform, functools.partial(_lowered, True), platform="cpu")


def by_platform(functions: Mapping[Target, Callable[..., Any]], *arguments: Any) -> Any:
    """Call the function that suits the platform. The one for the kernel may be missing."""
    variants = _Variants(functions, arguments)
    program, shapes = variants.traced(
        Target.KERNEL if Target.KERNEL in functions else variants.target(jax.default_backend())
    )
    found = _by_platform.bind(*jax.tree.leaves(arguments), results=tuple(program.out_avals), variants=variants)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)

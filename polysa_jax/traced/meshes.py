"""This module lets each device of a caller's mesh solve its own problems, with manual or explicit axes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir
from jax.sharding import NamedSharding, PartitionSpec, auto_axes, reshard

_forget_varying = Primitive("forget_varying")
"""This primitive is the identity, but its result is typed as if all devices of a mesh had the same value. `lax.pcast`
has no such cast."""
_forget_varying.def_abstract_eval(lambda array: array.update(manual_axis_type=array.mat.update(varying=frozenset())))
mlir.register_lowering(_forget_varying, lambda _, array: [array])


def whatever_varies(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function inside `shard_map`, whichever of its arguments vary over the mesh.

    JAX wants each loop to start from values that vary over the mesh as its results will. Our loops start from
    constants and use no collective. So the arguments are typed like constants too, and the results are marked as
    varying wherever an argument does.
    """
    axes = frozenset().union(*(jax.typeof(leaf).mat.varying for leaf in jax.tree.leaves(arguments)))
    if not axes:
        return function(*arguments)
    results = function(*jax.tree.map(_forget_varying.bind, arguments))
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes), to="varying"), results)


def explicit_mesh(arrays: Any) -> Any:
    """Return the mesh of these arrays, or else the one in force, if it has explicit axes. Otherwise return None."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays)]
    return next((mesh for mesh in (*meshes, jax.sharding.get_abstract_mesh()) if mesh.explicit_axes), None)


def axes_along(arrays: Any, axis: int) -> tuple[Any, ...]:
    """Return the explicit axes of the mesh over which any of the arrays splits that axis of its own."""
    specs = (jax.typeof(leaf).sharding.spec[axis] for leaf in jax.tree.leaves(arrays))
    return next((spec if isinstance(spec, tuple) else (spec,) for spec in specs if spec), ())


def split(mesh: Any, *axes: tuple[Any, ...]) -> NamedSharding | None:
    """Return the sharding that splits an array's first axes over these axes of the mesh, or None without a mesh."""
    return None if mesh is None else NamedSharding(mesh, PartitionSpec(*(own or None for own in axes)))


def whole(arrays: Any) -> Any:
    """Reshard one problem's arrays so that none is split over devices. A `vmap` around this keeps its own split."""
    mesh = explicit_mesh(arrays)
    return arrays if mesh is None else reshard(arrays, split(mesh))


def left_to_xla(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function on one problem's arrays without JAX's rules for explicit axes, which refuse many reshapes."""
    if (mesh := explicit_mesh(arguments)) is None:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return auto_axes(function, axes=mesh.explicit_axes, out_sharding=PartitionSpec())(*arguments)


class MeshLayout(NamedTuple):
    """A `MeshLayout` says how a mesh's explicit axes split a chunk's arrays. Shared arrays are not split."""

    mesh: Any
    arguments: Any
    results: PartitionSpec

    @classmethod
    def of(cls, arguments: tuple[Any, ...]) -> MeshLayout | None:
        """Return the layout of these arguments, or None if they have no mesh with explicit axes."""
        if (mesh := explicit_mesh(arguments)) is None:
            return None
        specs = jax.tree.map(lambda array: PartitionSpec(axes_along(array, 0) or None), arguments)
        return cls(mesh, specs, PartitionSpec(axes_along(arguments, 0) or None))

    def on_each_device(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Wrap a function so that it takes a whole chunk, and runs on each device's part."""
        options: Any = {"axis_names": frozenset(self.mesh.explicit_axes), "check_vma": False}
        return jax.shard_map(function, mesh=self.mesh, in_specs=self.arguments, out_specs=self.results, **options)

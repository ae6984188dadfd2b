"""This module tells JAX's arrays, tracers and keys from other values, without importing JAX.

Where JAX has not been imported, no value can be one of its own.
"""

from __future__ import annotations

import contextlib
import dataclasses
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from polysa_jax.model.errors import InputError, whole_number

Array = Any
"""An `Array` is an array of NumPy or of JAX."""
MASKED = "the array has masked entries: fill them first"
_Class = TypeVar("_Class", bound=type)
_unregistered: list[tuple[type, tuple[str, ...]]] = []


def on_device(value: Any) -> bool:
    """Say whether the value is a JAX array, traced or not."""
    return type(value) is not np.ndarray and isinstance(value, getattr(sys.modules.get("jax"), "Array", ()))


def is_sparse(value: Any) -> bool:
    """Say whether the value is one of SciPy's sparse matrices."""
    return hasattr(value, "tocsr")


def has_masked_entries(value: Any) -> bool:
    """Say whether an array, or one inside lists, has masked entries. NumPy's conversions would silently unmask them."""
    if "numpy.ma" not in sys.modules:  # loading it takes longer than solving a thousand problems
        return False
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value)
    may_nest = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, value)))
    return may_nest and any(map(has_masked_entries, value))


def on_host(array: Array) -> np.ndarray:
    """Convert to a NumPy array, with floats widened to float64."""
    array = np.asarray(array)
    return array.astype(np.float64, copy=False) if array.dtype.kind == "f" else array


def is_shared(array: Any) -> bool:
    """Say whether all problems along the leading axis have the same memory, as after `np.broadcast_to`."""
    return isinstance(array, np.ndarray) and array.ndim > 0 and len(array) > 0 and array.strides[0] == 0


def unrepeated(array: Array) -> Array:
    """Cut the leading axis to length 1 if the problems share the array."""
    return array[:1] if is_shared(array) else array


def for_each(array: Array, count: int) -> Array:
    """Broadcast a leading axis of 1 to `count` problems, without copying. An array of that length is returned as is."""
    return array if len(array) == count else np.broadcast_to(on_host(array), (count, *array.shape[1:]))


def taken(array: Array, index: Any) -> Array:
    """Return `array[index]` along the leading axis. An array that the problems share stays shared."""
    if isinstance(index, slice) or not is_shared(array):
        return off_the_mesh(array)[index]
    return np.broadcast_to(array[:1], (len(np.broadcast_to(0, len(array))[index]), *array.shape[1:]))


def namespace(*arrays: Any) -> Any:
    """Return `jax.numpy` if any of these is a JAX array, and otherwise NumPy."""
    return sys.modules["jax.numpy"] if any(map(on_device, arrays)) else np


@contextlib.contextmanager
def _own_settings(jax: Any) -> Iterator[None]:
    no_mesh = contextlib.nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)
    with no_mesh, jax.enable_x64(True), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def keeping_float64(*arrays: Any) -> contextlib.AbstractContextManager[Any]:
    """Return a context in which JAX does not round the results of operations on float64 arrays to float32.

    It also sets aside the caller's mesh and any strict rules of promotion.
    """
    return _own_settings(sys.modules["jax"]) if any(map(on_device, arrays)) else contextlib.nullcontext()


def off_the_mesh(array: Array) -> Array:
    """Convert an array on a mesh with explicit axes to NumPy, and return any other as it is.

    JAX refuses most indexing of such an array, and a solve deals the problems out to the devices in its own order.
    """
    if not on_device(array) or isinstance(array, (jax := sys.modules["jax"]).core.Tracer):
        return array
    return np.asarray(array) if jax.typeof(array).sharding.mesh.explicit_axes else array


def require_concrete(name: str, value: Any) -> None:
    """Raise InputError for a value that JAX is tracing, or a list that holds one."""
    jax = sys.modules.get("jax")
    if hasattr(jax, "core") and any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):  # type: ignore[union-attr]
        raise InputError(
            f"{name} is being traced by JAX, and this function runs on the host: "
            "inside jit, vmap, scan or grad, use polysa_jax.traced.Problem and polysa_jax.traced.solve"
        )


def seed_from(seed: Any, most: int | None = None) -> int:
    """Return the seed as a whole number. A JAX key becomes the number below 2⁶³ that its words spell."""
    if on_device(seed):
        require_concrete("seed", seed)
        jax = sys.modules["jax"]
        typed = jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
        if typed and seed.ndim:
            raise InputError(f"seed must be one key, not an array of keys of shape {seed.shape}")
        if typed or (seed.dtype == np.uint32 and seed.shape == (2,)):
            words = np.asarray(jax.random.key_data(seed) if typed else seed)
            seed = int.from_bytes(words.astype(">u4").tobytes()) % 2**63
    return whole_number("seed", seed, 0, most)


def pytree(*leaves: str) -> Callable[[_Class], _Class]:
    """Make a dataclass a pytree of the named fields, from the first `register_pytrees` that finds JAX loaded."""

    def listed(kind: _Class) -> _Class:
        _unregistered.append((kind, leaves))
        register_pytrees()
        return kind

    return listed


class _Same:
    """A `_Same` holds a pytree's static fields, and compares them by identity.

    JAX must compare and hash those fields, and arrays of text allow neither.
    """

    def __init__(self, values: dict[str, Any]) -> None:
        self.values, self.identities = values, tuple(map(id, values.values()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.identities == other.identities

    def __hash__(self) -> int:
        return hash(self.identities)


def _register(tree_util: Any, kind: type, leaves: tuple[str, ...]) -> None:
    rest = [field.name for field in dataclasses.fields(kind) if field.name not in leaves]
    if not rest:
        tree_util.register_dataclass(kind, leaves, ())
        return

    def flatten(value: Any) -> tuple[list[Any], _Same]:
        children = [(tree_util.GetAttrKey(name), getattr(value, name)) for name in leaves]
        return children, _Same({name: getattr(value, name) for name in rest})

    def unflatten(same: _Same, children: Any) -> Any:
        return kind(**dict(zip(leaves, children, strict=True)), **same.values)

    tree_util.register_pytree_with_keys(kind, flatten, unflatten)


def register_pytrees() -> None:
    """Tell JAX of the package's pytrees, if it is loaded. Making a batch calls this, and so does `traced`."""
    if _unregistered and hasattr(jax := sys.modules.get("jax"), "tree_util"):
        with contextlib.suppress(IndexError):  # another thread may take the last one
            while True:
                _register(jax.tree_util, *_unregistered.pop())  # type: ignore[union-attr]

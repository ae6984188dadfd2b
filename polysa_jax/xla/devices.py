"""The devices that JAX sees."""

from __future__ import annotations

import contextlib
import functools
import os
import warnings
from collections.abc import Iterator
from typing import Any

import jax

from polysa_jax.kernels.region import usual_promotion
from polysa_jax.model.errors import InputError
from polysa_jax.xla.forks import require_threads
from polysa_jax.xla.lanes import ASSUMED_MEMORY

_WITHOUT_FLOAT64 = frozenset({"tpu", "metal", "mps"})
"""A TPU imitates it with other rounding, and Apple's devices have none. The checks' error bounds would not hold."""


def lacks_float64(platform: str) -> bool:
    """Whether devices of this platform have no float64 that the checks could rely on."""
    return platform.lower() in _WITHOUT_FLOAT64


def _started_devices() -> list[Any]:
    """Raises InputError if JAX's backend does not start. Without the plugin, JAX fails with a bare assertion."""
    try:
        return jax.local_devices()
    except (RuntimeError, AssertionError) as error:
        platforms = getattr(jax.config, "jax_platforms", None)
        setting = "JAX_PLATFORMS" if os.environ.get("JAX_PLATFORMS") else "jax_platforms"
        backend = f"the backend that {setting}={platforms} asks for" if platforms else "its backend"
        cause = str(error).partition(" (set JAX_PLATFORMS")[0] or "no such device was found"
        raise InputError(
            f"JAX could not start {backend}: {cause}. "
            "A GPU needs its driver and the `cuda` extra; to use the CPU, set JAX_PLATFORMS=cpu"
        ) from None


def devices(kind: str | None) -> tuple[Any, ...]:
    """All local devices of a platform such as `gpu`, or one of them, such as `gpu:1`. All work on them asks here."""
    require_threads()
    return _devices(kind)


@functools.cache
def _devices(kind: str | None) -> tuple[Any, ...]:
    default = _started_devices()
    if kind is None:
        return _cpus_in_place_of(default[0].platform) if lacks_float64(default[0].platform) else tuple(default)
    platform, _, number = str(kind).partition(":")
    if lacks_float64(platform):
        raise InputError(f"a {platform} device has no usable float64, which the checks need: use device='cpu'")
    try:
        found = jax.local_devices(backend=platform)
        return (found[int(number)],) if number else tuple(found)
    except (RuntimeError, IndexError, ValueError):
        seen = ", ".join(f"{device.platform}:{device.id}" for device in default)
        raise InputError(f"there is no device {kind!r}; JAX sees {seen} (a GPU needs the `cuda` extra)") from None


@functools.cache
def _cpus_in_place_of(platform: str) -> tuple[Any, ...]:
    """Warns once. Raises InputError if JAX was told to leave the CPU out."""
    cause = f"a {platform} device has no usable float64, which the checks need"
    try:
        found = tuple(jax.local_devices(backend="cpu"))
    except RuntimeError:
        raise InputError(f"{cause}, and JAX has no CPU to use: set JAX_PLATFORMS={platform},cpu") from None
    warnings.warn(
        f"{cause}, so the CPU solves these problems; pass device='cpu' to silence this", RuntimeWarning, stacklevel=2
    )
    return found


def home_of(array: Any) -> str | None:
    """The name of the one device that a JAX array was put on, if it was put on one."""
    if not array.committed or len(array.devices()) > 1:
        return None
    (device,) = array.devices()
    if lacks_float64(device.platform):
        _cpus_in_place_of(device.platform)
        return "cpu"
    return f"{device.platform}:{jax.local_devices(backend=device.platform).index(device)}"


def accelerator_memory(kind: str | None) -> int | None:
    """Bytes on each device; None for a CPU."""
    device = devices(kind)[0]
    return None if device.platform == "cpu" else int((device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY))


@contextlib.contextmanager
def placed(kind: str | None) -> Iterator[None]:
    """Inside this, JAX computes in float64, on the first of those devices, whatever the caller's mesh and rules."""
    with jax.enable_x64(True), jax.default_device(devices(kind)[0]), jax.set_mesh(None), usual_promotion():
        yield

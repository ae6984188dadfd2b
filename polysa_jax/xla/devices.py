"""This module chooses among the devices that JAX sees."""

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
"""These platforms have no float64 for which the checks' error bounds hold. A TPU imitates it with other rounding, and
Apple's devices have none."""


def lacks_float64(platform: str) -> bool:
    """Say whether devices of this platform have no float64 that the checks could rely on."""
    return platform.lower() in _WITHOUT_FLOAT64


def _started_devices() -> list[Any]:
    """Return JAX's devices, or raise InputError if its backend does not start.

    Without the plugin, JAX itself fails with a bare assertion.
    """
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
    """Return all local devices of a platform such as `gpu`, or one of them, such as `gpu:1`.

    All work on the devices begins here, so this also refuses to run in a forked process.
    """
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
    """Return the CPU devices, with one warning. Raise InputError if JAX was told to leave the CPU out."""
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
    """Return the name of the device to which a JAX array is committed, or None unless there is exactly one."""
    if not array.committed or len(array.devices()) > 1:
        return None
    (device,) = array.devices()
    if lacks_float64(device.platform):
        _cpus_in_place_of(device.platform)
        return "cpu"
    return f"{device.platform}:{jax.local_devices(backend=device.platform).index(device)}"


def accelerator_memory(kind: str | None) -> int | None:
    """Return the bytes of memory on each device, or None for a CPU."""
    device = devices(kind)[0]
    return None if device.platform == "cpu" else int((device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY))


@contextlib.contextmanager
def placed(kind: str | None) -> Iterator[None]:
    """Make JAX compute in float64 on the first device of this kind, whatever the caller's mesh and promotion rules."""
    with jax.enable_x64(True), jax.default_device(devices(kind)[0]), jax.set_mesh(None), usual_promotion():
        yield

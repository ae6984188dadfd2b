"""The devices that JAX sees."""

from __future__ import annotations

import functools
from typing import Any

import jax

from polysa_jax.model.errors import InputError


@functools.cache
def devices(kind: str | None) -> tuple[Any, ...]:
    """All local devices of a platform such as `gpu`, or one of them, such as `gpu:1`."""
    if kind is None:
        return tuple(jax.local_devices())
    platform, _, number = kind.partition(":")
    try:
        found = jax.local_devices(backend=platform)
        return (found[int(number)],) if number else tuple(found)
    except (RuntimeError, IndexError, ValueError):
        seen = ", ".join(f"{device.platform}:{device.id}" for device in jax.local_devices())
        raise InputError(f"there is no device {kind!r}; JAX sees {seen} (a GPU needs the `cuda` extra)") from None


def accelerator_memory(kind: str | None) -> int | None:
    """Bytes on each device; None for a CPU."""
    device = devices(kind)[0]
    return None if device.platform == "cpu" else int((device.memory_stats() or {}).get("bytes_limit", 4 << 30))

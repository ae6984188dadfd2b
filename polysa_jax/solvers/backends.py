"""This module chooses the back end for linear programs: the kernel on a CPU, and array programs on an accelerator.

A back end is a module with two functions:

- `chunk_size(shape, optimizes, is_drawn, settings)` says how many programs it takes at once.
- `solve(programs, into, wanted, settings, settle)` searches for the wanted programs' answers, checks them, and writes
  those arrays of `into` that are not None. It calls `settle` for each range that it has written. Where the settings
  have the host check everything, it need write nothing.
"""

from __future__ import annotations

import functools
import importlib.util
import os
from types import ModuleType

from polysa_jax.native import linear as native
from polysa_jax.native.library import kernel
from polysa_jax.solvers.settings import Settings


@functools.cache
def _has_plugins() -> bool:
    return any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))


def is_on_cpu(device: str | None) -> bool:
    """Say whether this device, or else JAX's default one, is a CPU. JAX is loaded only if it could have another."""
    if device is not None:
        return str(device).partition(":")[0] == "cpu"
    platforms = os.environ.get("JAX_PLATFORMS", "")
    if platforms == "cpu" or not (platforms or _has_plugins()):
        return True
    from polysa_jax.xla.devices import accelerator_memory

    return accelerator_memory(None) is None


def uses_kernel(settings: Settings) -> bool:
    """Say whether the native kernel is used.

    One problem cannot fill an accelerator, so it goes to one only if that is named.
    """
    if settings.backend is not None:
        return settings.backend == "native" and kernel() is not None
    return ((settings.alone and settings.device is None) or is_on_cpu(settings.device)) and kernel() is not None


def backend_of(settings: Settings) -> ModuleType:
    if uses_kernel(settings):
        return native
    from polysa_jax.xla import linear

    return linear

"""This module loads the build of the kernel for the widest vectors that this processor has."""

from __future__ import annotations

import ctypes
import functools
import os
import struct

from polysa_jax.model.errors import warn

BACKENDS = ("native", "xla")

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")
"""A processor that can run one of these builds can run those before it."""

REQUEST = struct.Struct("=7qdQ" + "Q3q" * 14 + "2q4Q2d" + "13Q")
TREE_REQUEST = struct.Struct(REQUEST.format + "2qQ" + "Q3q" * 4 + "2q3d7QqQ")
"""These two formats pack the fields of `Request` and of `TreeRequest` in `src/kernel.h`."""


def _opened(instruction_set: str) -> ctypes.CDLL:
    folder = os.environ.get("POLYSA_KERNEL_FOLDER") or os.path.join(os.path.dirname(__file__), "lib")
    library = ctypes.CDLL(os.path.join(folder, f"kernel_{instruction_set}{'.dll' if os.name == 'nt' else '.so'}"))
    if library.polysa_request_size() != TREE_REQUEST.size:
        raise OSError("it was built from other sources than this package")
    library.polysa_solve.argtypes = library.polysa_search.argtypes = [ctypes.c_char_p]
    return library


def usable_instruction_sets() -> tuple[str, ...]:
    """Return the builds that this processor can run. Raise OSError if the kernel cannot be loaded."""
    return INSTRUCTION_SETS[: 1 + _opened("baseline").polysa_instruction_sets()]


def announce_fallback(cause: object) -> None:
    """Say that the array programs take the kernel's place."""
    warn(
        f"the native kernel cannot be used ({cause}), so the JAX programs solve instead, and compile first. "
        "To build the kernel, install polysa_jax again"
    )


@functools.cache
def kernel() -> ctypes.CDLL | None:
    """Load the kernel, or return None after one warning. `POLYSA_INSTRUCTION_SET` may name a narrower build."""
    try:
        usable, wanted = usable_instruction_sets(), os.environ.get("POLYSA_INSTRUCTION_SET")
        return _opened(wanted if wanted in usable else usable[-1])
    except (OSError, AttributeError) as error:
        announce_fallback(error)
        return None

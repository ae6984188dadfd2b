"""Decide, sample and optimise linear constraints over the reals, many problems at a time, with checked answers.

Importing the package loads neither JAX nor any extra. `from polysa_jax import traced` gives solves for use inside JAX.
"""

from __future__ import annotations

import gc
import importlib
import os
import sys
from typing import TYPE_CHECKING

__version__ = "0.13.0"

_COMMAND_COLLECTS_AFTER = 100_000
"""The command collects cycles after this many new objects. Python's threshold would cost a tenth of a short run."""


def _is_the_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    is_run_as_module = program == "-m" and sys.orig_argv[-len(sys.argv) :][:1] == [__name__]
    return is_run_as_module or os.path.basename(program) in ("polysa", "polysa.exe")


# A program gets all the modules now, so that its first call waits for none. A command needs about half of them, and
# importing the rest would be a quarter of its time. So there the public names load when one of them is first used.
if TYPE_CHECKING or not _is_the_command():
    from polysa_jax.public import *  # noqa: F403
    from polysa_jax.public import __all__ as __all__
else:
    gc.set_threshold(_COMMAND_COLLECTS_AFTER)

    def __getattr__(name: str) -> object:
        del globals()["__getattr__"]
        public = importlib.import_module("polysa_jax.public")
        globals().update({one: getattr(public, one) for one in ("__all__", *public.__all__)})
        return getattr(sys.modules[__name__], name)

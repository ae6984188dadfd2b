"""JAX's threads do not survive a fork, so a forked process that used the devices would wait for them for ever."""

from __future__ import annotations

import os
import sys

_has_lost_threads = False


def _note_fork() -> None:
    global _has_lost_threads
    # JAX has no public way to ask whether its backends run, short of starting them.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _has_lost_threads = bridge is not None and bool(getattr(bridge, "_backends", True))


def require_threads() -> None:
    """Raise RuntimeError in a process that was forked after JAX had started."""
    if _has_lost_threads:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX cannot run in it. Start workers with "
            "multiprocessing.get_context('spawn') or with joblib, or fork them before the first batch is solved"
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)

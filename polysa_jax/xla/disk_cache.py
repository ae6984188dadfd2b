"""This module keeps JAX's compiled code on disk, in a private folder of bounded size. It needs no JAX."""

from __future__ import annotations

import contextlib
import importlib
import os
import stat
import sys
import time
import warnings
from pathlib import Path

MAX_BYTES = 256 << 20
"""The programs for one shape take a few megabytes, so this holds those of dozens."""
_ENTRIES = "*-cache"
"""JAX's cache entries have names of this form."""
_STAMP = "last-checked"
_CLOCK_SLACK = 2.0
"""Some file systems store times no finer than this many seconds."""
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


def _is_own_group(number: int) -> bool:
    """Say whether a group holds only this user. Many systems make such a group, and let it write to new folders."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid()).pw_name
    except KeyError:
        return False
    return group.gr_name == user and set(group.gr_mem) <= {user}


def _distrust(folder: Path) -> str | None:
    """Return why others could have put code into this folder, or None. Windows has no such modes to check."""
    if not hasattr(os, "geteuid"):
        return None
    if (own := folder.stat()).st_uid != os.geteuid():
        return "it belongs to another user"
    if own.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        return "others can write to it; delete it, and it is made anew"
    for parent in folder.parents:
        found = parent.stat()
        is_shared = found.st_mode & stat.S_IWOTH or (found.st_mode & stat.S_IWGRP and not _is_own_group(found.st_gid))
        if (is_shared and not found.st_mode & stat.S_ISVTX) or found.st_uid not in (0, os.geteuid()):
            return f"others could replace it, since they can write to {parent}; set XDG_CACHE_HOME to a folder of yours"
    return None


def _is_whole(entry: Path) -> bool:
    """Say whether an entry decompresses. JAX uses Zstandard where Python has that, and otherwise zlib."""
    data = entry.read_bytes()
    for name in ("compression.zstd", "zstandard") if data.startswith(_ZSTD_MAGIC) else ("zlib",):
        try:
            return bool(importlib.import_module(name).decompress(data))
        except Exception:  # each library has errors of its own
            continue
    return False


def _tidy(folder: Path) -> None:
    """Delete the entries that are damaged, which JAX would never write again, and the oldest beyond the limit.

    An entry is read once, when it has changed since the last time.
    """
    stamp, began, kept = folder / _STAMP, time.time() - _CLOCK_SLACK, []
    checked = stamp.stat().st_mtime if stamp.exists() else 0
    for entry in folder.glob(_ENTRIES):
        with contextlib.suppress(OSError):  # another process may be tidying too
            found = entry.lstat()
            is_foreign = found.st_uid != folder.stat().st_uid or not stat.S_ISREG(found.st_mode)
            if is_foreign or (max(found.st_ctime, found.st_mtime) >= checked and not _is_whole(entry)):
                entry.unlink()
            else:
                kept.append((max(found.st_atime, found.st_mtime), found.st_size, entry))
    room = MAX_BYTES
    for _, size, entry in sorted(kept, reverse=True):
        if (room := room - size) < 0:
            entry.unlink(missing_ok=True)
    stamp.touch()
    os.utime(stamp, (began, began))


def _folder_in_use() -> str | None:
    """Return JAX's cache folder. It is None if nobody has chosen one, and empty if the cache is turned off."""
    in_code = getattr(getattr(sys.modules.get("jax"), "config", None), "jax_compilation_cache_dir", None)
    return str(in_code) if in_code else os.environ.get("JAX_COMPILATION_CACHE_DIR")


def _use(folder: Path | None) -> None:
    """Point JAX's cache at a folder. Set the environment too, which JAX reads on import, here or in a worker."""
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder or "")
    seconds = float(os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0"))
    if (jax := sys.modules.get("jax")) is not None:
        jax.config.update("jax_compilation_cache_dir", folder and str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", seconds)
        importlib.import_module("jax.experimental.compilation_cache.compilation_cache").reset_cache()


def keep_compiled_code() -> Path | None:
    """Keep what JAX compiles on disk from now on, so that later processes need not compile it again.

    The command does this by itself. It changes JAX's settings, and so holds for your own programs too. The code goes to
    `polysa_jax` in your cache folder, which is `XDG_CACHE_HOME` or else `~/.cache`. Each call deletes the entries that
    are damaged, and the least recently used ones beyond 256 MiB. If `JAX_COMPILATION_CACHE_DIR` or `jax.config` names
    another folder, JAX goes on using that one, and this does nothing.

    Returns:
        The folder in use, or None if there is none that can be written and trusted.

    Warns:
        UserWarning: If others could write to the folder. JAX runs the code that it finds there, so it is not used.

    Examples:
        >>> ps.keep_compiled_code().is_dir()
        True
    """
    theirs = _folder_in_use()
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "polysa_jax").resolve()
        if theirs is not None and theirs != str(folder):
            return Path(theirs) if theirs else None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if reason := _distrust(folder):
            warnings.warn(f"compiled code is not kept in {folder}: {reason}", UserWarning, stacklevel=2)
            if theirs is not None:
                _use(None)
            return None
        folder.chmod(0o700)  # whatever modes JAX gives the entries, nobody else can then reach them
        _tidy(folder)
    except (OSError, RuntimeError):  # without a home folder, or with one that cannot be written
        return None
    _use(folder)
    return folder

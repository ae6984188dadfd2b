"""This module counts the bytes that cross between the host and the device."""

import collections
import contextlib
from unittest import mock

import jax
import numpy as np

from polysa_jax.solvers import audit, search
from polysa_jax.xla import launch


@contextlib.contextmanager
def counted_transfers():
    """Count the bytes moved for `answers` and for `audits`. A CPU shares its memory, so this counts as for a GPU.

    Every NumPy array that a program is given counts as an upload, and every array that the host reads as a download.
    """
    moved, purpose = collections.Counter(), ["answers"]

    def counting(function, counts):
        def counted(self, *arguments, **options):
            leaves = jax.tree.leaves((arguments, options.get("spent"), options.get("shared")))
            moved[purpose[-1]] += sum(leaf.nbytes for leaf in leaves if isinstance(leaf, counts))
            return function(self, *arguments, **options)

        return counted

    def auditing(function):
        def audited(*arguments):
            purpose.append("audits")
            try:
                return function(*arguments)
            finally:
                purpose.pop()

        return audited

    host, launcher = (np.ndarray, np.generic), launch.Launcher
    replacements = {
        "__call__": counting(launcher.__call__, host),
        "upload": counting(launcher.upload, host),
        "download": counting(launcher.download, (jax.Array, *host)),
    }
    with (
        mock.patch.multiple(launcher, **replacements),
        mock.patch.object(search._ChunkSearch, "audit", auditing(search._ChunkSearch.audit)),
        mock.patch.object(search._ChunkTreeSearch, "audit", auditing(search._ChunkTreeSearch.audit)),
        mock.patch.object(audit, "confirm_programs", auditing(audit.confirm_programs)),
    ):
        yield moved

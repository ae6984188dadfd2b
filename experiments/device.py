"""This module measures how much of the work the device does, and how fast `traced` is."""

import functools
import statistics
import tempfile
import time

import jax
import numpy as np

import polysa_jax as ps
from experiments import peers
from experiments.harness import cross_check, duration, from_arrays, table, times, warm
from experiments.transfers import counted_transfers
from polysa_jax import traced

SWEEPS = [
    ("edge", "auto", 1 << 20),
    ("or-loose", "auto", 1 << 20),
    ("or-hard", "auto", 1 << 12),
    ("or-loose", "dpolysa", 1 << 18),
    ("wide", "auto", 1 << 16),
    ("loose", "polysa", 1 << 17),
    ("25,25,40,2000", "auto", 1 << 18),
    ("8,8,10,2000", "auto", 1 << 21),
    ("6,4,10,2000,3", "auto", 1 << 21),
]


def _sweep(family, method, count):
    with tempfile.TemporaryDirectory() as folder:
        ps.sweep(family, count, folder, method=method, workers=1, backend="xla")


def host_share(options):
    """Measure the host's share of a sweep's time, and the bytes that are moved.

    XLA runs compiled programs on threads of its own, so the calling thread's processor time is the host's.
    """
    rows = []
    for family, method, count in [("edge", "auto", 64)] if options.quick else SWEEPS:
        _sweep(family, method, count // 8)
        host, whole = time.thread_time(), time.process_time()
        _sweep(family, method, count)
        host, whole = time.thread_time() - host, time.process_time() - whole
        with counted_transfers() as moved:
            _sweep(family, method, count)
        sizes = (f"{moved[purpose] / count:,.1f}" for purpose in ("answers", "audits"))
        rows.append([family, method, f"{count:,}", duration(whole / count), f"{host / whole:.1%}", *sizes])
    header = ["family", "method", "problems", "time", "host share", "bytes moved", "more bytes for audits"]
    return table(header, rows)


def in_a_trace(options):
    """Time `jax.jit(jax.vmap(traced.solve))` and `solve_batch` in turns, on the same problems."""
    rows, solve = [], jax.jit(jax.vmap(traced.solve))
    cases = [("edge", 16384, False), ("edge", 16384, True), ("wide", 1024, False), ("wide", 1024, True)]
    for name, count, double in [("edge", 8, False)] if options.quick else [*cases, ("or-hard", 96, False)]:
        batch = ps.family(name).batch(count, seed=1)

        def in_jax(batch=batch, double=double):
            with jax.enable_x64(double):
                return np.asarray(solve(batch).status)

        def on_host(batch=batch):
            return ps.solve_batch(from_arrays(batch)).status

        (status, first), truth = peers.clocked(in_jax), on_host()
        cross_check("solve_batch", status, truth)
        with jax.enable_x64(double):
            resident = functools.partial(in_jax, jax.device_put(batch))
        rounds = [[warm(function, 1)[1] for function in (in_jax, resident, on_host)] for _ in range(5)]
        *ours, reference = map(statistics.median, zip(*rounds, strict=True))
        decided = f"{(status != ps.Status.UNKNOWN).mean():.2%}"
        precision = "float64" if double else "float32"
        rows.append(
            [
                name,
                precision,
                decided,
                *(f"{duration(one / count)} ({times(reference / one)})" for one in ours),
                duration(first),
            ]
        )
    return table(["family", "precision", "decided", "from NumPy arrays", "from JAX arrays", "first call"], rows)

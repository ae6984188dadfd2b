"""The calls that wrote this release's sweep folders. Each must resume its folder, with the same rows.

Load this file with runpy.run_path, because a folder records the module of its function.
"""

import jax

import polysa_jax as ps
from polysa_jax import traced


def by_key(key, slack):
    A = jax.random.normal(key, (6, 4))
    return traced.Problem(lower=-1.0, upper=1.0, A=A, b=slack - 0.35 * abs(A).sum(1))


def by_block(rng, count):
    return ps.Batch.from_arrays(
        lower=-1, upper=1, A=rng.normal(size=(count, 6, 4)), b=rng.normal(size=(count, 6))
    ), rng.normal(size=(count, 4))


SWEEPS = {
    "sweep-function": lambda out: ps.sweep(by_key, 100, out, grid={"slack": [0.5, 1.0]}, seed=5, workers=1),
    "sweep-function-optima": lambda out: ps.sweep(by_block, 100, out, seed=5, workers=1),
    "sweep-family-optima": lambda out: ps.sweep(
        ps.Family(4, 6, 0, 20, 1, 0.2), 100, out, minimize="x1 + 2*x2", seed=5, workers=1
    ),
}

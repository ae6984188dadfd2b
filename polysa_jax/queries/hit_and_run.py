"""This module runs independent hit-and-run chains, one for each point wanted."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from polysa_jax.kernels.hit_and_run import chain
from polysa_jax.kernels.region import product
from polysa_jax.model.sizes import bucket, power_of_two_above
from polysa_jax.solvers.settings import Settings
from polysa_jax.xla.launch import Launcher, launch

_MAX_STEPS = 5000
"""The chain's length grows with n², and this caps it from about 50 dimensions on."""
_FEWEST_STEPS, _STEPS_PER_SQUARE = 50, 2
"""A chain takes 50 + 2n² steps, since in a round region it forgets its start after a multiple of n²."""
_FEWEST_ROWS = 16
"""Small regions are all padded to this, and so share their compiled code."""
_CACHED_CELLS = 1 << 12
"""A block of chains has so many cells. Every step reads them all, and so should find them in the cache."""
_CELLS_PER_CALL = 1 << 27
"""One call takes at most so many chains times steps times coefficients.

That is a fraction of a second, so that the host notices its limits.
"""


def chains_block(words: Any, x: Any, A: Any, b: Any, free: Any, steps: Any) -> Any:
    """Advance the chains at `x` by so many steps."""
    keys = jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.vmap(lambda key, start: start + chain(A, b - product(A, start), free, key, steps))(keys, x)


def chain_ends(
    A: Float[np.ndarray, "m n"], b: Float[np.ndarray, " m"], count: int, stream: tuple[int, ...], settings: Settings
) -> Iterator[Float[np.ndarray, " n"]]:
    """Yield points of a round, bounded region `A x < b` about the origin. Mixing takes on the order of n² steps.

    They are worked out a few at a time, so that a time limit loses only those.
    """
    m, n = A.shape
    rows, width = max(_FEWEST_ROWS, power_of_two_above(m)), bucket(n)
    region = (
        np.pad(A.astype(np.float64), ((0, rows - m), (0, width - n))),
        np.pad(b.astype(np.float64), (0, rows - m), constant_values=1),
        (np.arange(width) < n).astype(np.float64),
    )
    steps, run = min(_FEWEST_STEPS + _STEPS_PER_SQUARE * n * n, _MAX_STEPS), Launcher(settings)
    block = run.sizing.lanes(rows + width, _CACHED_CELLS) * run.devices
    steps_per_call = max(1, _CELLS_PER_CALL // (block * rows * width))
    size, rng = block * max(1, steps_per_call // steps), np.random.default_rng([settings.seed, *stream])
    for first in range(0, count, size):
        x = np.zeros((min(size, count - first), width))
        for done in range(0, steps, steps_per_call):
            words = rng.integers(0, 2**32, (len(x), 2), np.uint32)
            shared = *region, np.int32(min(steps_per_call, steps - done))
            x = launch(chains_block, (words, x), shared, settings, rows + width, _CACHED_CELLS)
        yield from x[np.isfinite(x).all(1), :n]

"""This module scores atoms for the Constraint Selection Algorithm, CSA (section 3.1 of the DPOLYSA paper).

An atom that many corners of the box satisfy is likely to leave room for the other constraints. So each atom is scored
by the share of a sample of corners that satisfy it.

Examples:
    >>> from polysa_jax.kernels import Region
    >>> A, b = jnp.array([[-1.0, -1.0]]), jnp.array([-1.5])  # x + y >= 1.5
    >>> square = Region(jnp.zeros(2), jnp.ones(2), A, b, equal=jnp.array([False]))
    >>> from polysa_jax.kernels import selection
    >>> print(jax.jit(selection.scores)(square, *selection.sample(seed=0, n=2, width=2)))
    [0.25]
"""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from polysa_jax.kernels.region import Region, matvec, product, usual_promotion

_CODED_COORDINATES = 40
"""So many coordinates are drawn as one number without repeats, which keeps the corners distinct."""


def face_corners(seed: np.ndarray | int, n: int, size: int) -> Bool[np.ndarray, "size n"]:
    """Choose `size` corners of the box, and return which coordinates are at their upper bound in each.

    Up to 2ⁿ of them are distinct, and half of them lie on each face. This runs on the host, once for a whole batch.
    """
    rng, pairs, coded = np.random.default_rng(seed), (size + 1) // 2, min(n - 1, _CODED_COORDINATES)
    codes = np.resize(rng.choice(1 << coded, min(pairs, 1 << coded), replace=False), pairs)
    high = rng.random((pairs, n)) < 0.5
    high[:, : coded + 1] = (codes[:, None] >> np.arange(coded + 1)) & 1
    return np.stack([high, ~high], axis=1).reshape(-1, n)[:size]  # each corner, then its opposite


def sample(
    seed: np.ndarray | int, n: int, width: int
) -> tuple[Bool[np.ndarray, "size width"], Bool[np.ndarray, " size"]]:
    """Choose n² corners of the box, or all 2ⁿ for n up to 3. This runs on the host, once for a whole batch.

    Args:
        seed: The seed.
        n: The number of variables.
        width: The number of variables after padding. The shapes of the results depend on this alone.

    Returns:
        For each corner, which coordinates are at their upper bound; and a mask of the corners that are no padding.
    """
    size = 2**n if n <= 3 else n * n
    high = np.zeros((max(size, width * width), width), bool)
    high[:size, :n] = face_corners(seed, n, size)
    return high, np.arange(len(high)) < size


def seed_words(seed: int, *stream: int) -> Any:
    """Make key data for `jax.random.wrap_key_data` on the host."""
    return np.random.SeedSequence([seed, *stream]).generate_state(2)


@usual_promotion()
def scores(region: Region, high: Bool[Array, "size n"], counts: Bool[Array, " size"]) -> Float[Array, " m"]:
    """Score each row of a region.

    Args:
        region: A region with finite bounds.
        high: The corners from `sample`.
        counts: The mask from `sample`.

    Returns:
        For each row, the share of the corners that satisfy it.
    """
    return satisfying(region, high, counts) / counts.sum(dtype=region.A.dtype)


def satisfying(region: Region, high: Bool[Array, "size n"], counts: Bool[Array, " size"]) -> Float[Array, " m"]:
    """Count, for each row, the corners that satisfy it."""
    lower, upper, A, b, equal = region
    # The corners are the same for every problem, so under `vmap` this is one large matrix product.
    rises, room = product(A * (upper - lower), high.T.astype(A.dtype)), (b - matvec(A, lower))[:, None]
    # Padding must hold even where a bound is past the float type, and its sums are NaN.
    holds = (((rises <= room) & ((rises >= room) | ~equal[:, None])) | (b == np.inf)[:, None]) & counts
    return holds.astype(A.dtype).sum(1)

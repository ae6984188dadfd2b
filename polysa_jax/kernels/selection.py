"""CSA: rate each atom by the share of sampled corners that satisfy it."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from polysa_jax.kernels.region import Region, product


def face_corners(seed: np.ndarray | int, n: int, size: int) -> Bool[np.ndarray, "size n"]:
    """Which coordinates are high in `size` corners: distinct up to 2ⁿ, and half of them on each face.

    Made on the host, once for a whole batch.
    """
    rng, pairs, coded = np.random.default_rng(seed), (size + 1) // 2, min(n - 1, 40)
    codes = np.resize(rng.choice(1 << coded, min(pairs, 1 << coded), replace=False), pairs)
    high = rng.random((pairs, n)) < 0.5
    high[:, : coded + 1] = (codes[:, None] >> np.arange(coded + 1)) & 1
    return np.stack([high, ~high], axis=1).reshape(-1, n)[:size]  # each corner, then its opposite


def sample(
    seed: np.ndarray | int, n: int, width: int
) -> tuple[Bool[np.ndarray, "size width"], Bool[np.ndarray, " size"]]:
    """n² corners (all 2ⁿ for n <= 3), padded to a size that depends on `width` alone, and which of them count."""
    size = 2**n if n <= 3 else n * n
    high = np.zeros((max(size, width * width), width), bool)
    high[:size, :n] = face_corners(seed, n, size)
    return high, np.arange(len(high)) < size


def seed_words(seed: int, *stream: int) -> Any:
    """Key data for `jax.random.wrap_key_data`, made on the host."""
    return np.random.SeedSequence([seed, *stream]).generate_state(2)


def scores(region: Region, high: Bool[Array, "size n"], counts: Bool[Array, " size"]) -> Float[Array, " m"]:
    lower, upper, A, b, equal = region
    # The corners are the same for every problem, so under `vmap` this is one large matrix product.
    rises, room = product(A * (upper - lower), high.T.astype(A.dtype)), (b - product(A, lower))[:, None]
    holds = (rises <= room) & ((rises >= room) | ~equal[:, None]) & counts
    return holds.astype(A.dtype).sum(1) / counts.sum(dtype=A.dtype)

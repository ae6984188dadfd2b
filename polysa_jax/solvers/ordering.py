"""CSA's scores and COA's order, for a batch."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from polysa_jax.kernels import selection
from polysa_jax.kernels.region import Region
from polysa_jax.methods import PaperMethod
from polysa_jax.model.batch import Batch
from polysa_jax.solvers.launch import launch, region_of, seed_words
from polysa_jax.solvers.settings import Settings


def scores_block(regions: Region, corners: Any) -> Any:
    return jax.vmap(selection.scores, (0, None, None))(regions, *corners)


def atom_scores(batch: Batch, settings: Settings) -> Float[np.ndarray, "B k t"]:
    count, k, t, n = batch.A.shape
    regions = region_of(batch, np.float32)
    m, width = regions.A.shape[1:]
    corners = selection.sample(seed_words(settings.seed), n, width)
    shares = launch(scores_block, regions, corners, settings, m * width**2, 1 << 19)
    return np.nan_to_num(shares[:, : k * t]).reshape(count, k, t)


def cut_order(batch: Batch, settings: Settings) -> Int[np.ndarray, "B k"]:
    """The order of the rows of a batch without disjunctions."""
    assert isinstance(settings.method, PaperMethod)
    if settings.method.coa:
        return most_restrictive_first(atom_scores(batch, settings)[..., 0])
    return np.broadcast_to(np.arange(batch.b.shape[1]), batch.b.shape[:2])


def most_restrictive_first(shares: Float[np.ndarray, "*B k"]) -> Int[np.ndarray, "*B k"]:
    return np.argsort(shares, kind="stable")


def reordered(batch: Batch, order: Int[np.ndarray, "B k"]) -> Batch:
    """Just the rows, in the given order."""
    rows = np.arange(len(batch))[:, None], order
    equal = None if batch.equal is None else batch.equal[rows]
    return Batch(batch.lower, batch.upper, batch.A[rows], batch.b[rows], batch.D[:, :0], batch.e[:, :0], None, equal)

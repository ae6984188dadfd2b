"""This module gives CSA's scores and COA's order to the host, for HSA and the search that learns from failures."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from polysa_jax.kernels.region import Region
from polysa_jax.methods import PaperMethod
from polysa_jax.model.batch import Batch
from polysa_jax.papers import selections
from polysa_jax.xla.answers import region_of
from polysa_jax.xla.launch import launch
from polysa_jax.xla.options import XlaOptions


def order_rows(regions: Region, corners: selections.Corners) -> Any:
    """Order the rows with the most restrictive first. Padding holds everywhere, so it stays last."""
    return selections.most_restrictive_first(selections.shares(regions, corners))


def _on_corners(kernel: Callable[..., Any], batch: Batch, options: XlaOptions) -> np.ndarray:
    (_, k, t, n), regions = batch.A.shape, region_of(batch, np.float32)
    m, width = regions.A.shape[1:]
    corners = selections.corner_sample(options.seed, n, width)
    return launch(kernel, (regions,), (corners,), options, *selections.scoring_cells(m, width))[:, : k * t]


def atom_scores(batch: Batch, options: XlaOptions) -> Float[np.ndarray, "B k t"]:
    """Return the share of sampled corners that satisfy each atom."""
    return _on_corners(selections.shares, batch, options).reshape(batch.b.shape)


def cut_order(batch: Batch, options: XlaOptions) -> Int[np.ndarray, "B k"]:
    """Return the order in which the rows cut, for a batch without disjunctions."""
    assert isinstance(options.method, PaperMethod)
    if options.method.coa:
        return _on_corners(order_rows, batch, options)
    return np.broadcast_to(np.arange(batch.b.shape[1]), batch.b.shape[:2])


def reordered(batch: Batch, order: Int[np.ndarray, "B k"]) -> Batch:
    """Return the batch with its rows in the given order, and without its disequations."""
    rows = np.arange(len(batch))[:, None], order
    equal = None if batch.equal is None else batch.equal[rows]
    return Batch(batch.lower, batch.upper, batch.A[rows], batch.b[rows], batch.D[:, :0], batch.e[:, :0], None, equal)

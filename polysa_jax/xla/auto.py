"""`auto` on the device.

A few gradient steps decide most problems, at the cost of some matrix products each. The problems that are left are
packed together, and take the dual simplex or, with disjunctions, a tree search. Every stage only offers candidates, and
`check` decides which of them are answers.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from polysa_jax.kernels.region import Region
from polysa_jax.kernels.screen import screen
from polysa_jax.model.batch import Batch
from polysa_jax.proof.basis.evidence import Bases
from polysa_jax.xla import bases, trees
from polysa_jax.xla.answers import SAT, UNKNOWN, Answers, reopen, reopen_excluded, with_precision
from polysa_jax.xla.bases import ONE_CALL_CELLS, Tasks
from polysa_jax.xla.check import check, check_disequations
from polysa_jax.xla.lanes import Block, Sizing, for_blocks
from polysa_jax.xla.runner import FOREVER, Runner

_FEWEST_SCREEN_STEPS, _MOST_SCREEN_STEPS = 20, 128
"""A walk takes about min(k, n) steps, and so many steps of the screen cost less than the walks that they save."""
_CLAUSE_SCREEN_STEPS = 8
"""With disjunctions the screen cannot refute, so it only takes the problems that are easy to satisfy."""
_LANES_LAST_CELLS, _LANES_LAST_SIDE = 1024, 80
"""Up to either size the screen is faster with the lanes as its last axis; beyond both, with matrix products."""
_VECTOR_LANES = 16
"""So many floats fill a CPU's widest register."""
_CACHED_ENTRIES = 1 << 13
"""Of the vectors that one block copies, so that they stay in a CPU's cache."""
_CACHED_CELLS = 1 << 15
"""Likewise, of the matrices that every step of the screen reads."""
_MOST_EQUALITIES = 0.5
"""The screen cannot meet an equality, and seldom refutes a problem in which they are a larger share of the rows."""


def _lanes_go_last(m: int, n: int) -> bool:
    return m * n <= _LANES_LAST_CELLS or max(m, n) <= _LANES_LAST_SIDE


def _screen_block(regions: Region, steps: Int[Array, ""], t: int) -> tuple[Array, Array]:
    lanes, m, n = regions.A.shape
    arrays = regions.lower, regions.upper, regions.A.reshape(lanes, -1, t, n), regions.b.reshape(lanes, -1, t)
    kernel = functools.partial(screen, steps=steps)
    if not _lanes_go_last(m, n):
        return jax.vmap(kernel)(*arrays)
    x, y = kernel(*(jnp.moveaxis(array, 0, -1) for array in arrays))
    return x.T, y.T


def screen_open(regions: Region, answers: Answers, steps: Int[Array, ""], t: int, sizing: Sizing) -> Answers:
    """Offer a point and multipliers from gradient steps in float32."""

    def screen_block(block: Block, answers: Answers) -> Answers:
        own = with_precision(block.read(regions), jnp.float32)
        suited = own.equal.sum(1) <= _MOST_EQUALITIES * jnp.isfinite(own.b).sum(1) if t == 1 else jnp.ones(1, bool)
        nothing = jnp.zeros_like(own.lower), jnp.zeros_like(own.b)
        x, y = lax.cond(suited.any(), lambda: _screen_block(own, steps, t), lambda: nothing)
        return answers.offer(block, UNKNOWN, x, y if t == 1 else None, suited)

    size, m, n = regions.A.shape
    cached = max(_CACHED_CELLS, _VECTOR_LANES * m * n * _lanes_go_last(m, n))
    return for_blocks(answers.unproved, min(size, sizing.lanes(m * n, cached)), screen_block, answers)


def unproved(answers: Answers) -> Bool[Array, " B"]:
    """As a program of its own."""
    return answers.unproved


def offer_bases(regions: Region, bases: Bases, answers: Answers, sizing: Sizing) -> Answers:
    """Offer the point or the multipliers where each walk ended."""
    size, m, n = regions.A.shape

    def offer_block(block: Block, answers: Answers) -> Answers:
        equal, likely, inset, y = block.read((regions.equal, bases.likely, bases.inset, bases.y))
        offered = answers.offer(block, likely, inset[:, :n], jnp.where(equal, -y, jnp.maximum(-y, 0)))
        # The plain check cannot accept a point on an equality.
        return offered._replace(offered=block.write(answers.offered, (likely != SAT) | ~equal.any(1)))

    return for_blocks(answers.unproved, min(size, sizing.lanes(m + n, _CACHED_ENTRIES)), offer_block, answers)


def screened(run: Runner, batch: Batch, regions: Region, answers: Answers) -> Answers:
    """The answers after the gradient steps."""
    _, k, t, n = batch.A.shape
    if k * t * n > ONE_CALL_CELLS:
        return answers
    steps = _CLAUSE_SCREEN_STEPS if t > 1 else np.clip(min(k, n), _FEWEST_SCREEN_STEPS, _MOST_SCREEN_STEPS)
    answers = run(screen_open, regions, spent=(answers,), shared=(np.int32(steps),), t=t, sizing=run.sizing)
    answers = check(run, batch, answers)
    if not batch.D.shape[1]:
        return answers
    # The screen may stop at the centre, which many a disequation excludes. The searches' uneven points seldom do.
    answers = run(check_disequations, batch, spent=(answers,), sizing=run.sizing)
    return run(reopen_excluded, spent=(answers,))


def searched(
    run: Runner,
    batch: Batch,
    tasks: Tasks,
    answers: Answers,
    precisions: Sequence[Any],
    most_steps: int = FOREVER,
    watch: trees.Watch | None = None,
) -> tuple[Answers, Bases | None]:
    """The answers after a complete search in each precision in turn, for what the last one left unproved.

    Without disjunctions, the last search's bases come with them. With disjunctions, a tree search pauses after
    `most_steps`, and `watch` is shown its leaves.
    """
    t, found = batch.A.shape[2], None
    for turn, dtype in enumerate(precisions):
        answers = run(reopen, spent=(answers,)) if turn else answers
        if t > 1:
            answers = trees.search(run, tasks.regions, answers, t, dtype, most_steps, watch)
        else:
            found = bases.searched(run, tasks, run(unproved, answers), dtype)
            answers = run(offer_bases, tasks.regions, found, spent=(answers,), sizing=run.sizing)
        answers = check(run, batch, answers)
    return answers, found

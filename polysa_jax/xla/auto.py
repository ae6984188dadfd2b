"""`auto` on the device.

Without disjunctions, every problem takes the dual simplex. With them, a few gradient steps satisfy the easy problems,
and the others are packed together for a tree search. Every stage only offers candidates, and `check` decides which of
them are answers.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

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

_SCREEN_STEPS = 8
"""The screen cannot refute a problem with disjunctions, so it only takes those that are easy to satisfy."""
_LANES_LAST_CELLS, _LANES_LAST_SIDE = 1024, 80
"""Up to either size, a CPU screens faster with the lanes as the last axis; beyond both, with matrix products."""
_VECTOR_LANES = 16
"""So many floats fill a CPU's widest register."""
_CACHED_ENTRIES = 1 << 13
"""Of the vectors that one block copies, so that they stay in a CPU's cache."""
_CACHED_CELLS = 1 << 15
"""Likewise, of the matrices that every step of the screen reads."""


def screen_open(regions: Region, answers: Answers, t: int, sizing: Sizing) -> Answers:
    """Offer a point from gradient steps in float32."""
    (size, m, n), kernel = regions.A.shape, functools.partial(screen, steps=_SCREEN_STEPS)
    lanes_go_last = not sizing.is_accelerator and (m * n <= _LANES_LAST_CELLS or max(m, n) <= _LANES_LAST_SIDE)

    def screen_block(block: Block, answers: Answers) -> Answers:
        lower, upper, A, b, _ = with_precision(block.read(regions), jnp.float32)
        arrays = lower, upper, A.reshape(len(b), -1, t, n), b.reshape(len(b), -1, t)
        x = (
            kernel(*(jnp.moveaxis(one, 0, -1) for one in arrays))[0].T
            if lanes_go_last
            else jax.vmap(kernel)(*arrays)[0]
        )
        return answers.offer(block, UNKNOWN, x)

    cached = max(_CACHED_CELLS, _VECTOR_LANES * m * n * lanes_go_last)
    return for_blocks(answers.unproved, min(size, sizing.lanes(m * n, cached)), screen_block, answers, sizing)


def screened(run: Runner, batch: Batch, regions: Region, answers: Answers) -> Answers:
    """The answers after the gradient steps."""
    _, k, t, n = batch.A.shape
    if k * t * n > ONE_CALL_CELLS:
        return answers
    answers = check(run, batch, run(screen_open, regions, spent=(answers,), t=t, sizing=run.sizing))
    if not batch.D.shape[1]:
        return answers
    # The screen may stop at the centre, which many a disequation excludes. The searches' uneven points seldom do.
    answers = run(check_disequations, batch, spent=(answers,), sizing=run.sizing)
    return run(reopen_excluded, spent=(answers,))


def by_trees(
    run: Runner,
    batch: Batch,
    regions: Region,
    answers: Answers,
    precisions: Sequence[Any],
    most_steps: int = FOREVER,
    watch: trees.Watch | None = None,
) -> Answers:
    """The answers after a tree search in each precision in turn, for what the last one left unproved.

    A search pauses after `most_steps`, and `watch` is shown its leaves.
    """
    for turn, dtype in enumerate(precisions):
        answers = run(reopen, spent=(answers,)) if turn else answers
        answers = check(run, batch, trees.search(run, regions, answers, batch.A.shape[2], dtype, most_steps, watch))
    return answers


def unproved(answers: Answers) -> Bool[Array, " B"]:
    """As a program of its own."""
    return answers.unproved


def offer_bases(regions: Region, bases: Bases, answers: Answers, sizing: Sizing) -> Answers:
    """Offer the point or the multipliers where the simplex method ended."""
    size, m, n = regions.A.shape

    def offer_block(block: Block, answers: Answers) -> Answers:
        equal, likely, inset, y = block.read((regions.equal, bases.likely, bases.inset, bases.y))
        offered = answers.offer(block, likely, inset[:, :n], jnp.where(equal, -y, jnp.maximum(-y, 0)))
        # The plain check cannot accept a point on an equality.
        return offered._replace(offered=block.write(answers.offered, (likely != SAT) | ~equal.any(1)))

    return for_blocks(answers.unproved, min(size, sizing.lanes(m + n, _CACHED_ENTRIES)), offer_block, answers, sizing)


def by_simplex(
    run: Runner, batch: Batch, tasks: Tasks, answers: Answers, precisions: Sequence[Any]
) -> tuple[Answers, Bases]:
    """Like `by_trees`, for problems without disjunctions. The last search's bases come with the answers."""
    for dtype in precisions:
        found = bases.searched(run, tasks, run(unproved, answers), dtype)
        answers = check(run, batch, run(offer_bases, tasks.regions, found, spent=(answers,), sizing=run.sizing))
    return answers, found

"""This module runs the method `auto` on the device.

Without disjunctions, every problem takes the dual simplex. With them, a few gradient steps satisfy the easy problems,
and the others are packed together for branch and bound. Every stage only offers candidates, and `check` decides which
of them are answers.

The searches perturb the bounds, which breaks ties and gives interior points that almost always miss every disequation.
So they never see disequations, which are checked once at the end. Linear problems get no gradient steps: a block runs
until its slowest lane ends, so settling the easy lanes first would save nothing.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from polysa_jax.kernels.region import Region
from polysa_jax.kernels.screen import screen
from polysa_jax.model.batch import Batch
from polysa_jax.proof.basis.evidence import Bases
from polysa_jax.proof.bounding import verdict
from polysa_jax.xla import bases, trees
from polysa_jax.xla.answers import SAT, UNKNOWN, UNSAT, Answers, reopen_excluded, with_precision
from polysa_jax.xla.bases import ONE_CALL_CELLS, LpBatch
from polysa_jax.xla.check import check, check_disequations
from polysa_jax.xla.lanes import Block, Sizing, for_blocks
from polysa_jax.xla.runner import Runner

_SCREEN_STEPS = 8
"""The screen cannot refute a problem with disjunctions, so it only takes those that are easy to satisfy."""
_LANES_LAST_CELLS, _LANES_LAST_SIDE = 1024, 80
"""Up to either size, a CPU screens faster with the lanes as the last axis; beyond both, with matrix products."""
_VECTOR_LANES = 16
"""So many floats fill a CPU's widest register."""
_CACHED_ENTRIES = 1 << 13
"""A block copies vectors with at most this many entries in all, so that they stay in a CPU's cache."""
_CACHED_CELLS = 1 << 15
"""A block's matrices have at most this many cells, since every step of the screen reads them from the cache."""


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
    """Run the gradient screen where it applies, check its points, and return the new answers."""
    _, k, t, n = batch.A.shape
    if k * t * n > ONE_CALL_CELLS or not batch.has_plain_clauses:
        return answers
    answers = check(run, batch, run(screen_open, regions, spent=(answers,), t=t, sizing=run.sizing))
    if not batch.D.shape[1]:
        return answers
    # The screen may stop at the centre, which many a disequation excludes. The searches' uneven points seldom do.
    answers = run(check_disequations, batch, spent=(answers,), sizing=run.sizing)
    return run(reopen_excluded, spent=(answers,))


def offer_findings(box: trees.Boxes, found: trees.Findings, answers: Answers) -> Answers:
    """Offer the trees' points. A problem is refuted if checked leaves cover a box that holds all its solutions."""
    todo, has_point = answers.unproved, jnp.isfinite(found.x).all(1)
    bounds = verdict.ObjectiveBounds.of(found.tree_bound, box.cutoff, box.whole, jnp)
    refuted = todo & (box.is_empty | (jnp.minimum(*bounds) == jnp.inf))
    likely = jnp.where(refuted, UNSAT, jnp.where(has_point, SAT, jnp.where(found.finished, UNSAT, UNKNOWN)))
    return answers._replace(
        status=jnp.where(refuted, UNSAT, answers.status),
        likely=jnp.where(todo, likely, answers.likely),
        offered=todo & has_point,
        x=jnp.where((todo & has_point)[:, None], found.x, answers.x),
    ).counted()


def searchable(box: trees.Boxes, answers: Answers) -> Bool[Array, " B"]:
    """Mark the unproved problems whose box is not empty. This is a function so that a `Runner` can launch it."""
    return answers.unproved & ~box.is_empty


def by_trees(
    run: Runner,
    batch: Batch,
    tasks: trees.TreeBatch,
    answers: Answers,
    precisions: Sequence[Any],
    most_steps: int = trees.MOST_STEPS,
    watch: trees.Watch | None = None,
) -> Answers:
    """Search trees in each precision in turn, for what the last one left unproved, and return the new answers.

    The check knows no integers and no conjunctions, so a point of such a problem stays a candidate.
    """
    t = batch.A.shape[2]
    box = run(trees.find_boxes, tasks, run(unproved, answers), t=t, sizing=run.sizing)
    for dtype in precisions:
        todo = run(searchable, box, answers)
        found = trees.search(run, tasks.within(box), todo, t, most_steps, np.True_, watch, dtype)
        answers = run(offer_findings, box, found, spent=(answers,))
        answers = check(run, batch, answers) if batch.has_plain_clauses else answers
    return answers


def unproved(answers: Answers) -> Bool[Array, " B"]:
    """Mark the unproved problems. This is a function so that a `Runner` can launch it."""
    return answers.unproved


def offer_bases(regions: Region, bases: Bases, answers: Answers, sizing: Sizing) -> Answers:
    """Offer the point or the multipliers where the simplex method ended."""
    size, m, n = regions.A.shape

    def offer_block(block: Block, answers: Answers) -> Answers:
        equal, likely, perturbed, y = block.read((regions.equal, bases.likely, bases.perturbed, bases.y))
        offered = answers.offer(block, likely, perturbed[:, :n], jnp.where(equal, -y, jnp.maximum(-y, 0)))
        # The plain check cannot accept a point on an equality.
        return offered._replace(offered=block.write(answers.offered, (likely != SAT) | ~equal.any(1)))

    return for_blocks(answers.unproved, min(size, sizing.lanes(m + n, _CACHED_ENTRIES)), offer_block, answers, sizing)


def by_simplex(
    run: Runner, batch: Batch, tasks: LpBatch, answers: Answers, precisions: Sequence[Any]
) -> tuple[Answers, Bases]:
    """Run the simplex in each precision in turn on what is unproved. Return the answers and the last search's bases."""
    for dtype in precisions:
        found = bases.searched(run, tasks, run(unproved, answers), dtype)
        answers = check(run, batch, run(offer_bases, tasks.regions, found, spent=(answers,), sizing=run.sizing))
    return answers, found

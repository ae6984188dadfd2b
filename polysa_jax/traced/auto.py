"""`auto` on the device: gradient steps settle most problems, and a walk or a tree search takes those left."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from polysa_jax.kernels import walk
from polysa_jax.kernels.region import Frame, Region, default_margin
from polysa_jax.kernels.screen import screen
from polysa_jax.model.batch import Batch
from polysa_jax.traced import trees
from polysa_jax.traced.answers import SAT, UNKNOWN, UNSAT, Answers, reopen, with_precision
from polysa_jax.traced.check import check
from polysa_jax.traced.lanes import Block, Sizing, count, for_blocks
from polysa_jax.traced.runner import FOREVER, Runner

ONE_CALL_CELLS = 1 << 16
"""A larger problem is not screened, and walks a few steps a call, so that the host notices its limits."""
_STEPS_PER_CALL = 100
_FEWEST_SCREEN_STEPS, _MOST_SCREEN_STEPS = 20, 128
"""A walk takes about min(k, n) steps, and so many steps of the screen cost less than the walks that they save."""
_CLAUSE_SCREEN_STEPS = 8
_LANES_LAST_CELLS, _LANES_LAST_SIDE = 1024, 80
"""Up to either size the screen is faster with the lanes as its last axis; beyond both, with matrix products."""
_VECTOR_LANES = 16
"""So many floats fill a CPU's widest register."""
_SMALL_WALK_CELLS = 1024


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
        x, y = _screen_block(with_precision(block.read(regions), jnp.float32), steps, t)
        return answers.offer(block, UNKNOWN, x, y if t == 1 else None)

    size, m, n = regions.A.shape
    cached = max(1 << 15, _VECTOR_LANES * m * n * _lanes_go_last(m, n))
    return for_blocks(answers.unproved, min(size, sizing.lanes(m * n, cached)), screen_block, answers)


def cached_walk_cells(cells: int) -> int:
    """For a CPU. A block walks until its slowest lane ends, so it should be narrow."""
    return 1 << 15 if cells > _SMALL_WALK_CELLS else 1 << 14


def start_walks(regions: Region, goals: Float[Array, "B n"], limits: Float[Array, " 3"]) -> tuple[walk.Walk, Frame]:
    """`limits` holds the margin, the horizon and the lean of `walk.start`."""
    return jax.vmap(walk.start, (0, 0, None, None, None))(regions, goals, *limits)


def advance_walks(walks: walk.Walk, steps: int) -> tuple[walk.Walk, Int[Array, " 1"]]:
    """The walks after so many steps, and how many go on."""
    walks = walk.advance(walks, steps)
    return walks, count(walks.status == walk.RUNNING)


def end_walks(regions: Region, walks: walk.Walk, frames: Frame) -> walk.Evidence:
    """The point, the multipliers and the basis that each walk has reached."""
    return jax.vmap(walk.evidence)(walks, frames, regions.equal)


def whole_walks(regions: Region, goals: Float[Array, "B n"], limits: Float[Array, " 3"]) -> walk.Evidence:
    """Walk every region to its end."""
    walks, frames = start_walks(regions, goals, limits)
    return end_walks(regions, walk.advance(walks, walk.step_limit(*regions.A.shape[1:])), frames)


def advance_in_slices(run: Runner, walks: walk.Walk) -> walk.Walk:
    """Walk to the end, a few steps a call."""
    calls = -(-walk.step_limit(*walks.tableau.shape[1:]) // _STEPS_PER_CALL)

    def step(_: Any, state: tuple[walk.Walk, Array]) -> tuple[walk.Walk, Array]:
        return run(advance_walks, state[0], steps=_STEPS_PER_CALL)

    return run.repeat(calls - 1, step, step(0, (walks, None)), lambda state: state[1])[0]  # type: ignore[arg-type]


def _feasibility(regions: Region, dtype: Any) -> tuple[Region, Array, Array]:
    """The arguments of a walk that seeks any point inside."""
    regions = with_precision(regions, dtype)
    return regions, jnp.zeros_like(regions.lower), jnp.array([default_margin(regions.A), jnp.inf, 1], dtype)


def _offer_walks(answers: Answers, block: Block, found: walk.Evidence) -> Answers:
    likely = jnp.where(found.status == walk.FEASIBLE, SAT, jnp.where(found.status == walk.DEAD_END, UNSAT, UNKNOWN))
    return answers.offer(block, likely, found.x, found.y)


def walk_open(regions: Region, answers: Answers, dtype: Any, sizing: Sizing) -> Answers:
    """Walk each unproved problem to a point or a dead end, and offer that."""

    def walk_block(block: Block, answers: Answers) -> Answers:
        found = whole_walks(*_feasibility(block.read(regions), dtype))
        return _offer_walks(answers, block, found)

    size, m, n = regions.A.shape
    return for_blocks(answers.unproved, min(size, sizing.lanes(m * n, cached_walk_cells(m * n))), walk_block, answers)


def _everything(answers: Answers) -> Block:
    return Block(jnp.arange(len(answers.status), dtype=jnp.int32), answers.unproved)


def start_long_walks(regions: Region, answers: Answers, dtype: Any) -> tuple[walk.Walk, Frame]:
    """A walk for every problem of the chunk. Those that need none have no rows, and end at once."""
    regions = _everything(answers).read(regions)
    regions = regions._replace(b=jnp.where(answers.unproved[:, None], regions.b, jnp.inf))
    return start_walks(*_feasibility(regions, dtype))


def end_long_walks(regions: Region, answers: Answers, walks: walk.Walk, frames: Frame) -> Answers:
    """Offer where the walks ended."""
    block = _everything(answers)
    return _offer_walks(answers, block, end_walks(block.read(regions), walks, frames))


def screened(run: Runner, batch: Batch, regions: Region, answers: Answers) -> Answers:
    """The answers after the gradient steps."""
    _, k, t, n = batch.A.shape
    if k * t * n > ONE_CALL_CELLS:
        return answers
    steps = _CLAUSE_SCREEN_STEPS if t > 1 else np.clip(min(k, n), _FEWEST_SCREEN_STEPS, _MOST_SCREEN_STEPS)
    return check(
        run, batch, run(screen_open, regions, spent=(answers,), shared=(np.int32(steps),), t=t, sizing=run.sizing)
    )


def searched(
    run: Runner,
    batch: Batch,
    regions: Region,
    answers: Answers,
    precisions: Sequence[Any],
    most_steps: int = FOREVER,
    watch: trees.Watch | None = None,
) -> Answers:
    """The answers after a complete search in each precision in turn, for what the last one left unproved.

    A tree search pauses after `most_steps`, and `watch` is shown its leaves.
    """
    (_, m, n), t = regions.A.shape, batch.A.shape[2]
    for turn, dtype in enumerate(precisions):
        answers = run(reopen, spent=(answers,)) if turn else answers
        if t > 1:
            answers = trees.search(run, regions, answers, t, dtype, most_steps, watch)
        elif m * n <= ONE_CALL_CELLS:
            answers = run(walk_open, regions, spent=(answers,), dtype=dtype, sizing=run.sizing)
        else:
            walks, frames = run(start_long_walks, regions, answers, dtype=dtype)
            answers = run(end_long_walks, regions, answers, advance_in_slices(run, walks), frames)
        answers = check(run, batch, answers)
    return answers

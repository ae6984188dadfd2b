"""This module checks points and multipliers on the device. It runs `proof.rounded` on the arrays as they were given.

It is a loop of its own, which reads the candidates from memory. So the compiler cannot merge it with a search, and
the point that it checks is the point that is returned.

An `optimization_barrier` would not do, because XLA's CPU backend drops it before it fuses. The check runs in the float
type of the data, which costs little beside a search and needs no bound for rounding the input.
"""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array

from polysa_jax.model.batch import Batch
from polysa_jax.proof import rounded
from polysa_jax.xla.answers import SAT, UNKNOWN, UNSAT, Answers, in_floats, without_disequations
from polysa_jax.xla.lanes import Block, Sizing, for_blocks
from polysa_jax.xla.namespace import device
from polysa_jax.xla.runner import Runner, many_loops

_CACHED_CELLS = 1 << 15
"""A check reads a block's matrices several times, so they have only as many cells as stay in the cache."""


@many_loops
def check_rows(batch: Batch, answers: Answers, sizing: Sizing) -> Answers:
    """Check each new candidate against the bounds and the rows. `batch` need not have its disequations."""
    size, k, t, n = batch.A.shape

    def clamp_block(block: Block, x: Array) -> Array:
        lower, upper, own = block.read((batch.lower, batch.upper, x))
        return block.write(x, own.at[:, :n].set(jnp.minimum(jnp.maximum(own[:, :n], lower), upper)))

    def check_block(block: Block, state: tuple[Array, Array]) -> tuple[Array, Array]:
        points, verdicts = clamp_block(block, state[0]), state[1]
        problems, x, y = block.read((batch, points, answers.y))
        problems = in_floats(problems)
        refuted = rounded.multipliers_refute(problems, y[:, :k], device) if t == 1 else False
        holds = rounded.rows_hold(problems, x[:, :n], xp=device)
        return points, block.write(verdicts, jnp.where(holds, SAT, jnp.where(refuted, UNSAT, UNKNOWN)))

    lanes = min(size, sizing.lanes(k * t * n, _CACHED_CELLS))
    points, verdicts = for_blocks(
        answers.offered, lanes, check_block, (answers.x, jnp.zeros_like(answers.status)), sizing
    )
    return answers._replace(
        x=points,
        status=jnp.where(verdicts == UNSAT, UNSAT, answers.status),
        likely=jnp.where(verdicts == UNKNOWN, answers.likely, verdicts),
        inside=answers.inside | (verdicts == SAT),
        offered=jnp.zeros_like(answers.offered),
    ).counted()


@many_loops
def check_disequations(batch: Batch, answers: Answers, sizing: Sizing) -> Answers:
    """Mark as solved each problem whose point satisfies the rows and the disequations. Every method ends with this.

    Nearly all do, so the disequations are read just once, and only for the problems that have such a point.
    """
    size, q, n = batch.D.shape
    if not q or not size:
        return answers._replace(status=jnp.where(answers.inside, SAT, answers.status))

    def check_block(block: Block, status: Array) -> Array:
        problems, x = block.read((batch, answers.x))
        return block.write(status, SAT, rounded.disequations_hold(in_floats(problems), x[:, :n], xp=device))

    lanes = min(size, sizing.lanes(q * n, _CACHED_CELLS))
    todo = answers.inside & (answers.status == UNKNOWN)
    return answers._replace(status=for_blocks(todo, lanes, check_block, answers.status, sizing))


def check(run: Runner, batch: Batch, answers: Answers) -> Answers:
    """Run `check_rows`."""
    return run(check_rows, without_disequations(batch), spent=(answers,), sizing=run.sizing)

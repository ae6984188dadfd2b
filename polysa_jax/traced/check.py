"""The device's checker for points and multipliers. It runs `proof.rounded` on the arrays as they were given.

It is a loop of its own, which reads the candidates from memory. So the compiler cannot merge it with a search, and
the point that it checks is the point that is returned.
"""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from polysa_jax.model.batch import Batch
from polysa_jax.proof import rounded
from polysa_jax.traced.answers import SAT, UNKNOWN, UNSAT, Answers
from polysa_jax.traced.lanes import Block, Sizing, for_blocks
from polysa_jax.traced.namespace import device
from polysa_jax.traced.runner import Runner

_CACHED_CELLS = 1 << 15
_SHORT_SHARE = 8
"""A batch that fills less than this part of its chunk does not pay for the disequations of the rest."""


def check_rows(batch: Batch, answers: Answers, sizing: Sizing) -> Answers:
    """Check each new candidate against the bounds and the rows. `batch` need not have its disequations."""
    size, k, t, n = batch.A.shape

    def check_block(block: Block, verdicts: Array) -> Array:
        problems, x, y = block.read((batch, answers.x, answers.y))
        refuted = rounded.multipliers_refute(problems, y[:, :k], device) if t == 1 else False
        holds = rounded.rows_hold(problems, x[:, :n], xp=device)
        return block.write(verdicts, jnp.where(holds, SAT, jnp.where(refuted, UNSAT, UNKNOWN)))

    clamped = jnp.minimum(jnp.maximum(answers.x[:, :n], batch.lower), batch.upper)
    answers = answers._replace(x=jnp.pad(clamped, ((0, 0), (0, answers.x.shape[1] - n))))
    lanes = min(size, sizing.lanes(k * t * n, _CACHED_CELLS))
    verdicts = for_blocks(answers.offered, lanes, check_block, jnp.zeros_like(answers.status))
    return answers._replace(
        status=jnp.where(verdicts == UNSAT, UNSAT, answers.status),
        likely=jnp.where(verdicts == UNKNOWN, answers.likely, verdicts),
        inside=answers.inside | (verdicts == SAT),
        offered=jnp.zeros_like(answers.offered),
    ).counted()


def check_disequations(batch: Batch, answers: Answers) -> Answers:
    """The last step of every method: a point inside the rows that misses every disequation is a solution.

    Nearly all do, so they are checked once, straight through the chunk, which is faster than block by block.
    """
    size, n = batch.lower.shape

    def first(length: int) -> Bool[Array, " B"]:
        problems, x = jax.tree.map(lambda array: array[:length], (batch, answers.x[:, :n]))
        return jnp.pad(rounded.disequations_hold(problems, x, xp=device), (0, size - length))

    short = size // _SHORT_SHARE
    missed = lax.cond(answers.inside[short:].any(), lambda: first(size), lambda: first(short))
    return answers._replace(status=jnp.where(answers.inside & missed, SAT, answers.status))


def check(run: Runner, batch: Batch, answers: Answers) -> Answers:
    """Run `check_rows`, as one program for any number of disequations."""
    return run(check_rows, replace(batch, D=None, e=None, powers=None), answers, sizing=run.sizing)

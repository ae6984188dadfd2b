"""The device's checker for equalities and for unbounded variables, where no float is exact evidence.

It prepares what `proof.nearby` needs, which then proves that exact evidence lies near the candidate.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels.region import product, tolerance
from polysa_jax.model.batch import Batch
from polysa_jax.proof import nearby
from polysa_jax.traced.answers import SAT, UNSAT, Answers
from polysa_jax.traced.lanes import Block, Sizing, for_blocks
from polysa_jax.traced.namespace import device

_CACHED_CELLS = 1 << 14


def _eliminate(
    rows: Float[Array, "k n"], used: Bool[Array, " k"], room: Float[Array, " n"]
) -> tuple[Int[Array, " k"], Float[Array, "k k"]]:
    """A pivot column for each used row, far from its bounds if possible, and the inverse of those columns."""
    k, n = rows.shape

    def next_row(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = state
        pivot = jnp.argmax(abs(table[index, :n]) * room).astype(jnp.int32)
        row, is_own = table[index] / table[index, pivot], (jnp.arange(k) == index)[:, None]
        reduced = jnp.where(is_own, row, table - table[:, pivot, None] * row)
        return jnp.where(used[index], reduced, table), pivots.at[index].set(pivot)

    table = jnp.concatenate([jnp.where(used[:, None], rows, 0), jnp.eye(k, dtype=rows.dtype)], axis=1)
    table, pivots = lax.fori_loop(0, k, next_row, (table, jnp.zeros(k, jnp.int32)))
    return pivots, table[:, n:]


def _points_hold(batch: Batch, x: Float[Array, "B n"]) -> Bool[Array, " B"]:
    assert batch.equal is not None
    equalities = nearby.Equalities(batch.A[:, :, 0], batch.b[:, :, 0], batch.equal[:, :, 0])
    room = jnp.minimum(jnp.minimum(x - batch.lower, batch.upper - x), 1 + abs(x).max(1, keepdims=True))
    pivots, inverse = jax.vmap(_eliminate)(equalities.rows, equalities.used, room)
    return nearby.nearby_points_hold(nearby.without_equalities(batch, device), equalities, x, pivots, inverse, device)


def _solve(matrices: Float[Array, "B n n"], sides: Float[Array, "B n w"]) -> Float[Array, "B n w"]:
    """By elimination on the diagonal, which suits the checker's positive definite matrices and needs no library."""
    n = matrices.shape[1]

    def next_column(index: Array, table: Array) -> Array:
        row = (table[:, index] / table[:, index, index, None])[:, None]
        return jnp.where((jnp.arange(n) == index)[:, None], row, table - table[:, :, index, None] * row)

    identity = jnp.broadcast_to(jnp.eye(n, dtype=matrices.dtype), matrices.shape)
    return product(lax.fori_loop(0, n, next_column, jnp.concatenate([matrices, identity], axis=2))[:, :, n:], sides)


def check_nearby(batch: Batch, answers: Answers, sizing: Sizing) -> Answers:
    """For problems without disjunctions: prove what the search found likely and the plain check could not."""
    size, k, _, n = batch.A.shape
    lanes = min(size, sizing.lanes((k + n) * max(k, n), _CACHED_CELLS))

    def check_points(block: Block, status: Array) -> Array:
        problems, x = block.read((batch, answers.x))
        return block.write(status, SAT, _points_hold(problems, x[:, :n]))

    def check_multipliers(block: Block, status: Array) -> Array:
        problems, y = block.read((batch, answers.y))
        y = nearby.without_noise(y[:, :k], 10 * tolerance(y), device)
        return block.write(status, UNSAT, nearby.nearby_multipliers_refute(problems, y, device, _solve))

    status = for_blocks(answers.unproved & (answers.likely == UNSAT), lanes, check_multipliers, answers.status)
    if batch.equal is not None:
        status = for_blocks(answers.unproved & (answers.likely == SAT), lanes, check_points, status)
    return answers._replace(status=status)

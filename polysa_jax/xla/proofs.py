"""This module checks bases on the device. It runs `proof.basis` on the padded arrays, which changes no answer."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.model.batch import Batch
from polysa_jax.model.linear_programs import Traits
from polysa_jax.proof import rounded
from polysa_jax.proof.basis import verify
from polysa_jax.proof.basis.evidence import INFEASIBLE, UNKNOWN, Bases, Programs, Proved
from polysa_jax.xla.answers import in_floats, is_plainly_empty
from polysa_jax.xla.bases import LpBatch
from polysa_jax.xla.lanes import Block, Shared, Sizing, count, for_blocks
from polysa_jax.xla.namespace import device, device_with_calls
from polysa_jax.xla.runner import Runner, many_loops

_CACHED_CELLS = 1 << 15
"""Verification keeps several matrices of each lane in the cache."""


class Proofs(NamedTuple):
    """`Proofs` holds what is proved of a chunk so far."""

    proved: Proved
    todo: Bool[Array, " B"]
    """This marks the wanted problems that are still unknown."""
    left: Int[Array, " 1"]
    """This counts the problems of `todo`."""

    def with_proved(self, proved: Proved) -> Proofs:
        todo = self.todo & (proved.status == UNKNOWN)
        return Proofs(proved, todo, count(todo))


def _programs(block: Block, tasks: LpBatch, traits: Traits) -> Programs:
    regions, strict, c = tasks.of_block(block)
    return Programs(*regions, strict, c, *block.read(traits))


def _lanes(tasks: LpBatch, sizing: Sizing) -> int:
    size, m, n = tasks.regions.A.shape
    return min(size, sizing.lanes(m * n, _CACHED_CELLS))


def no_proofs(tasks: LpBatch, todo: Bool[Array, " B"]) -> Proofs:
    """Make a chunk's proofs, with every status unknown."""
    (size, m, n), dtype = tasks.regions.A.shape, tasks.regions.b.dtype
    floats = (jnp.zeros((size, *shape), dtype) for shape in ((), (), (n,), (n,), (m,), (n,), (m,), ()))
    return Proofs(Proved(jnp.full(size, UNKNOWN), *floats, jnp.zeros(size, bool)), todo, count(todo))  # type: ignore[call-arg]


def start_proofs(
    tasks: LpBatch, traits: Traits, todo: Bool[Array, " B"], sizing: Sizing
) -> tuple[Proofs, Bool[Array, " B"], Int[Array, " 1"]]:
    """Return blank proofs, a mask of the marked problems that are worth a try in whole numbers, and their count."""
    (size, _, n), matrix = tasks.regions.A.shape, tasks.regions.A
    first_rows: Any = Shared(matrix.array[:1], size) if isinstance(matrix, Shared) else matrix[:, :1]
    shortened = tasks._replace(regions=tasks.regions._replace(A=first_rows))

    def test_block(block: Block, short: Array) -> Array:
        return block.write(short, verify.has_short_decimals(_programs(block, shortened, traits), device_with_calls))

    short = for_blocks(todo, min(size, sizing.lanes(n, _CACHED_CELLS)), test_block, jnp.zeros_like(todo), sizing)
    return no_proofs(tasks, todo), short, count(short)


def _proving(
    prove: Any, tasks: LpBatch, traits: Traits, bases: Bases, chosen: Array, proofs: Proofs, sizing: Sizing
) -> Proofs:
    def prove_block(block: Block, proved: Proved) -> Proved:
        own: Bases = block.read(bases)
        own = own._replace(likely=jnp.where(block.busy, own.likely, UNKNOWN))  # so that an idle block costs little
        found = prove(_programs(block, tasks, traits), own, tasks.c is not None, device_with_calls)
        return jax.tree.map(block.write, proved, found)

    return proofs.with_proved(for_blocks(chosen, _lanes(tasks, sizing), prove_block, proofs.proved, sizing))


@many_loops
def prove_short_decimals(
    tasks: LpBatch, traits: Traits, bases: Bases, short: Bool[Array, " B"], proofs: Proofs, sizing: Sizing
) -> Proofs:
    """Try to prove the problems that `short` marks, in whole numbers alone."""
    return _proving(verify.prove_in_whole_numbers, tasks, traits, bases, short, proofs, sizing)


@many_loops
def prove_bases(tasks: LpBatch, traits: Traits, bases: Bases, proofs: Proofs, sizing: Sizing) -> Proofs:
    """Try every means on the basis of each problem that is still unknown."""
    return _proving(verify.prove, tasks, traits, bases, proofs.todo, proofs, sizing)


def miss_disequations(batch: Batch, proved: Proved, sizing: Sizing) -> Proved:
    """Reset a status that rests on a solution, unless all points within its radius satisfy every disequation."""
    size, q, n = batch.D.shape

    def check_block(block: Block, status: Array) -> Array:
        problems, x, radius = block.read((batch, proved.x, proved.radius))
        return block.write(
            status, UNKNOWN, ~rounded.disequations_hold(in_floats(problems), x[:, :n], radius[:, :n], device)
        )

    solved = (proved.status != UNKNOWN) & (proved.status != INFEASIBLE)
    return proved._replace(
        status=for_blocks(solved, min(size, sizing.lanes(q * n, _CACHED_CELLS)), check_block, proved.status, sizing)
    )


def by_whole_numbers(
    run: Runner, tasks: LpBatch, traits: Traits, bases: Bases, short: Bool[Array, " B"], proofs: Proofs
) -> Proofs:
    """Run `prove_short_decimals`."""
    return run(
        prove_short_decimals, tasks, traits, bases._replace(inverse=None), short, spent=(proofs,), sizing=run.sizing
    )


def by_every_means(run: Runner, tasks: LpBatch, traits: Traits, bases: Bases, proofs: Proofs) -> Proofs:
    """Run `prove_bases`."""
    return run(prove_bases, tasks, traits, bases, spent=(proofs,), sizing=run.sizing)


def verified(run: Runner, tasks: LpBatch, traits: Traits, bases: Bases, todo: Bool[Any, " B"]) -> Proofs:
    """Verify the bases, first in whole numbers and then by every means.

    The host compiles each only once it is needed.
    """
    proofs, short, some = run(start_proofs, tasks, traits, todo, sizing=run.sizing)
    proofs = run.repeat(
        1, lambda _, so_far: by_whole_numbers(run, tasks, traits, bases, short, so_far), proofs, lambda _: some
    )
    return run.repeat(
        1, lambda _, so_far: by_every_means(run, tasks, traits, bases, so_far), proofs, lambda one: one.left
    )


def finished(run: Runner, batch: Batch, proofs: Proofs) -> Proved:
    """Check the disequations, and return the final answers."""
    return (
        run(miss_disequations, batch, spent=(proofs.proved,), sizing=run.sizing) if batch.D.shape[1] else proofs.proved
    )


def in_trace(
    run: Runner,
    batch: Batch,
    tasks: LpBatch,
    bases: Bases,
    todo: Bool[Array, " B"],
    representable: bool,
    is_open: Any = False,
) -> Proved:
    """Verify the bases inside a trace. See `Programs` for `representable` and `is_open`.

    A trace compiles all that it may need, so it goes without the shortcut of whole numbers.
    """
    is_open = jnp.broadcast_to(is_open | bool(batch.D.shape[1]), todo.shape)
    traits = Traits(jnp.full_like(todo, representable), is_open, jnp.zeros_like(bases.y[:, 0]))
    return finished(run, batch, by_every_means(run, tasks, traits, bases, no_proofs(tasks, todo)))


def farkas_multipliers(batch: Batch, duals: Float[Array, "B k"], refuted: Bool[Array, " B"]) -> Float[Array, "B k"]:
    """Turn the rows' dual values at a dead end into Farkas multipliers.

    They are zeros for the other problems, and where a bound alone refutes the problem.
    """
    signed = jnp.where(batch.equal is not None and batch.equal[..., 0], -duals, jnp.maximum(-duals, 0))
    return jnp.where((refuted & ~is_plainly_empty(batch))[:, None], signed, 0)

"""Branch and bound for a whole chunk, with each leaf checked as it is made.

A lane searches one problem from start to end, so an answer does not depend on the rest of the chunk. After each round,
the lanes that have finished take the next problems. No leaves are kept: the host watches when it wants to see them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels import bounding
from polysa_jax.kernels.bounding import Leaves, Model, Tree, Vertex
from polysa_jax.kernels.region import Region
from polysa_jax.model.arrays import Array as AnyArray
from polysa_jax.model.batch import Batch
from polysa_jax.model.sizes import bucket
from polysa_jax.proof.bounding import boxes, verdict
from polysa_jax.proof.bounding.leaves import Choices, Groups, Splits, Steps, Tally, tallied
from polysa_jax.xla.answers import as_regions, padded_rows, with_own_matrices
from polysa_jax.xla.lanes import Block, Sizing, count, for_blocks
from polysa_jax.xla.namespace import device_with_calls as device
from polysa_jax.xla.runner import FOREVER, Runner, many_loops

_SHORTEST_ROUND, _LONGEST_ROUND = 16, 64
"""In steps. A round reads and scales its problems anew, and a lane that finishes waits for its end."""
SLOTS = 24
"""Deeper choices go back to an older vertex, which costs pivots and no memory."""
_CACHED_CELLS, _MAX_CPU_LANES = 1 << 15, 16
"""The hardest problem keeps its whole block running at the end, so a block is narrow."""
_CELL_STEPS_PER_CALL = 1 << 25
"""Enough that the host's part of a call is small, and few enough that it notices its limits."""
_MOST_STEPS_IN_A_TRACE = 1 << 20
"""A trace has no time limit, so this is what ends a search that is too hard."""


class Tasks(NamedTuple):
    """The problems of a chunk, padded. They are read through `Block.read`, since the matrix may be `Shared`."""

    regions: Region
    c: Float[AnyArray, "B n"]
    owners: Int[AnyArray, "B m"] | None
    """As in `Groups`."""
    integer: Bool[AnyArray, "B n"] | None

    def choices(self, t: int) -> Choices:
        """For tasks that a block has read, or that are on the host."""
        groups = None if self.owners is None else Groups(self.owners, self.owners.shape[1])
        return Choices(*self.regions, self.c, t, groups, self.integer)

    def blank_tally(self, xp: Any) -> Tally:
        size, m, n = self.regions.A.shape
        return Tally.blank(size, m, self.c.dtype, xp, 0 if self.integer is None else bounding.most_splits(n))


def pad_for_trees(batch: Batch, c: Float[AnyArray, "B n"], xp: Any = jnp) -> Tasks:
    """The bounds of the batch's integers must be whole."""
    rows = padded_rows(batch, width := bucket(c.shape[1]), xp)
    owners = None if rows.alternative is None else Groups.of(rows.alternative, xp).owners
    return Tasks(as_regions(rows, xp), xp.pad(c, ((0, 0), (0, width - c.shape[1]))), owners, rows.integer)


class Log(NamedTuple):
    """One round, as the checker saw it."""

    block: Block
    steps: Steps


Watch = Callable[[Log], Any]


class Findings(NamedTuple):
    """Of each problem."""

    x: Float[AnyArray, "B n"]
    """The best point, up to rounding and unchecked; NaN if there is none."""
    tally: Tally
    finished: Bool[AnyArray, " B"]


class Forest(NamedTuple):
    """The searches of a chunk."""

    waiting: Bool[Array, " B"]
    findings: Findings
    trees: Tree
    ages: Int[Array, " lanes"]
    """How many steps each lane has spent on its problem."""
    log: Log
    growing: Int[Array, " 1"]


def reported(model: Model, tree: Tree, leaves: Leaves) -> Steps:
    """One lane's round, with multipliers for the original rows."""
    y = bounding.multipliers(model, leaves.codes, leaves.weights)
    stack = bounding.multipliers(model, tree.stack.codes, tree.stack.prices)
    splits = leaves.splits and Splits(*leaves.splits)
    return Steps(leaves.reached, leaves.solved, leaves.refuted, leaves.path, y, tree.path, stack, splits)


def _round_length(tasks: Tasks) -> int:
    """A tree takes several steps for each variable."""
    return min(_LONGEST_ROUND, max(_SHORTEST_ROUND, 2 * tasks.regions.A.shape[2]))


def _lanes(tasks: Tasks, sizing: Sizing) -> int:
    size, m, n = tasks.regions.A.shape
    if not sizing.is_accelerator:
        return min(size, _MAX_CPU_LANES, sizing.lanes(m * n, _CACHED_CELLS))
    return min(size, sizing.lanes(m * n + n * n + m, _CACHED_CELLS))


def roots(tasks: Tasks, todo: Bool[Array, " B"], sizing: Sizing) -> Forest:
    """The marked problems wait, and all lanes are idle."""
    (size, m, n), lanes, dtype = tasks.regions.A.shape, _lanes(tasks, sizing), tasks.regions.b.dtype
    block = Block(jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes, bool))
    trees = jax.vmap(lambda *own: bounding.blank(Model.of(*own), SLOTS))(*block.read(tasks))
    flags = jnp.zeros((lanes, _round_length(tasks)), bool)
    rows = jnp.zeros((*flags.shape, m), dtype)
    path, splits = jax.tree.map(lambda one: jnp.repeat(one[:, None], flags.shape[1], 1), (trees.path, trees.splits))
    steps = Steps(flags, flags, flags, path, rows, trees.path, rows[:, :1], splits and Splits(*splits))
    findings = Findings(jnp.full((size, n), jnp.nan, dtype), tasks.blank_tally(jnp), jnp.zeros_like(todo))
    return Forest(todo, findings, trees, block.problems, Log(block, steps), count(todo))


def _round(tasks: Tasks, forest: Forest, most_steps: Array, dives: Array, t: int) -> Forest:
    idle, places = ~forest.trees.going, jnp.cumsum(forest.waiting, dtype=jnp.int32)
    turns = jnp.cumsum(idle, dtype=jnp.int32)
    fresh = idle & (turns <= places[-1])
    block = Block(jnp.where(fresh, jnp.searchsorted(places, turns), forest.log.block.problems), fresh | ~idle)
    models = jax.vmap(Model.of)(*(own := block.read(tasks)))
    trees = jax.vmap(functools.partial(bounding.restarted, t=t))(forest.trees, fresh, models)
    stepped = jax.vmap(functools.partial(bounding.step, t=t))
    trees, leaves = lax.scan(lambda trees, _: stepped(models, trees), trees, length=_round_length(tasks))

    shallowest = trees._replace(stack=Vertex(*(part[:, :1] for part in trees.stack)))
    steps = jax.vmap(reported, (0, 0, 1))(models, shallowest, leaves)
    tally = tallied(block.read(forest.findings.tally), own.choices(t), steps, device)
    findings = Findings(models.frame.original(trees.x), tally, ~trees.going & ~trees.gave_up)
    ages = jnp.where(fresh, 0, forest.ages) + _round_length(tasks)
    going = trees.going & (ages < most_steps) & ~(dives & jnp.isfinite(trees.cutoff))
    waiting = block.write(forest.waiting, False)
    findings = jax.tree.map(block.write, forest.findings, findings)
    return Forest(
        waiting, findings, trees._replace(going=going), ages, Log(block, steps), count(waiting) + count(going)
    )


@many_loops
def grow(tasks: Tasks, forest: Forest, rounds: Array, most_steps: Array, dives: Array, t: int) -> Forest:
    """Search for at most so many rounds. The forest's log holds the last of them."""

    def next_round(state: tuple[Array, Forest]) -> tuple[Array, Forest]:
        return state[0] + 1, _round(tasks, state[1], most_steps, dives, t)

    # A device that has finished runs no round, and must not show its last one again.
    first = (
        jnp.int32(0),
        forest._replace(log=forest.log._replace(block=forest.log.block._replace(busy=forest.trees.going))),
    )
    return lax.while_loop(lambda state: (state[0] < rounds) & (state[1].growing[0] > 0), next_round, first)[1]


def search(
    run: Runner, tasks: Tasks, todo: Bool[Any, " B"], t: int, most_steps: int, dives: Any, watch: Watch | None = None
) -> Findings:
    """Search each marked problem in its finite box, for at most so many steps. One that `dives` ends at a point."""
    _, m, n = tasks.regions.A.shape
    rounds = max(1, _CELL_STEPS_PER_CALL // (_round_length(tasks) * max(m * n, _CACHED_CELLS))) if watch is None else 1
    rounds, calls = (rounds, FOREVER) if run.has_host else (FOREVER, 1)
    limits = np.int32(rounds), np.int32(most_steps), dives

    def step(_: Any, forest: Forest) -> Forest:
        forest = run(grow, tasks, spent=(forest,), shared=limits, t=t)
        if watch is not None:
            watch(forest.log)
        return forest

    return run.repeat(calls, step, run(roots, tasks, todo, sizing=run.sizing), lambda forest: forest.growing).findings


class _Pass(NamedTuple):
    """What a search in a trace goes by, and what it has found."""

    findings: Findings
    cutoff: Float[Array, " B"]
    whole: Bool[Array, " B"]


def search_anywhere(
    run: Runner, batch: Batch, c: Float[Array, "B n"], todo: Bool[Array, " B"]
) -> tuple[Findings, verdict.Bounds]:
    """For a trace, and any bounds. Where those are open or far, a dive finds the cutoff that implies nearer ones."""
    declared, t = Choices.of(with_own_matrices(batch), c, device), batch.A.shape[2]
    tasks = pad_for_trees(replace(batch, lower=declared.lower, upper=declared.upper), c)
    size, lanes, dtype = len(todo), _lanes(tasks, run.sizing), tasks.regions.b.dtype

    def one_pass(turn: Array, last: _Pass) -> _Pass:
        def box_block(block: Block, known: Any) -> Any:
            own, x = block.read((tasks, last.findings.x))
            choices, cutoff = own.choices(t), boxes.cutoff_above(own.c, x, device)
            lower, upper = boxes.implied_box(choices, cutoff, boxes.near_part(choices, device)[1], device)
            choices, searchable = choices._replace(lower=lower, upper=upper), ~verdict.is_plainly_empty(choices, device)
            (near, is_wide), (finite, whole) = boxes.near_part(choices, device), boxes.finite_part(choices, device)
            box = choices.within(*device.select(jnp.full_like(whole, turn == 0), near, finite), device)[:2]
            return tuple(map(block.write, known, (*box, cutoff, whole, searchable & (is_wide | (turn > 0)))))

        nobody, ends = jnp.zeros_like(todo), jnp.zeros_like(last.findings.x)
        lower, upper, cutoff, whole, wanted = for_blocks(
            todo, lanes, box_block, (ends, ends, last.cutoff, nobody, nobody), run.sizing
        )
        boxed = tasks._replace(regions=tasks.regions._replace(lower=lower, upper=upper))
        return _Pass(search(run, boxed, wanted, t, _MOST_STEPS_IN_A_TRACE, turn == 0), cutoff, whole)

    first = _Pass(roots(tasks, todo, run.sizing).findings, jnp.full(size, jnp.inf, dtype), jnp.zeros_like(todo))
    findings, cutoff, whole = lax.fori_loop(0, 2, one_pass, first)
    return findings._replace(x=findings.x[:, : c.shape[1]]), verdict.Bounds.of(findings.tally, cutoff, whole, jnp)

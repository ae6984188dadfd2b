"""This module runs branch and bound on a whole chunk, and checks each leaf as it is made.

To decide is to search without costs.

A lane searches one problem from start to end, so an answer does not depend on the rest of the chunk. After each round,
the lanes that have finished take the next problems. No leaves are kept: the host watches when it wants to see them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels import bounding
from polysa_jax.kernels.bounding import Leaves, Model, NodeVertex, Tree
from polysa_jax.kernels.region import Region
from polysa_jax.model.arrays import Array as AnyArray
from polysa_jax.model.batch import Batch
from polysa_jax.model.sizes import bucket
from polysa_jax.proof.bounding import boxes, verdict
from polysa_jax.proof.bounding.leaves import DisjunctivePrograms, Groups, IntegerSplits, Steps, TreeBound, bound_after
from polysa_jax.xla.answers import as_regions, padded_rows, with_precision
from polysa_jax.xla.lanes import Block, Sizing, count, for_blocks
from polysa_jax.xla.namespace import device_with_calls as device
from polysa_jax.xla.runner import FOREVER, Runner, many_loops

_SHORTEST_ROUND, _LONGEST_ROUND = 16, 64
"""A round has between these numbers of steps. It reads and scales its problems anew, and a lane that finishes waits for
its end."""
_MOST_SLOTS, _STACK_CELLS = 24, 1 << 23
"""These limit the vertices that a lane keeps. Deeper choices go back to an older one, which costs pivots and no
memory."""
_CACHED_CELLS, _MAX_CPU_LANES = 1 << 15, 16
"""The hardest problem keeps its whole block running at the end, so a block is narrow."""
_CELL_STEPS_PER_CALL = 1 << 25
"""A call does enough work that the host's part is small, and little enough that the host notices its limits."""
MOST_STEPS = 1 << 20
"""Without a time limit, as in a trace, this is what ends a search that is too hard."""


class TreeBatch(NamedTuple):
    """A `TreeBatch` holds a chunk's padded problems.

    They are read through `Block.read`, since the matrix may be `Shared`.
    """

    regions: Region
    c: Float[AnyArray, "B n"]
    owners: Int[AnyArray, "B m"] | None
    """This gives each row's alternative, as in `Groups`."""
    integer: Bool[AnyArray, "B n"] | None
    interior: Bool[AnyArray, " B"] | None
    """This marks the searches that keep off the boundary, so that floats can confirm their points."""

    def within(self, box: Boxes) -> TreeBatch:
        return self._replace(regions=self.regions._replace(lower=box.lower, upper=box.upper))

    def read(self, block: Block) -> TreeBatch:
        """Return a block's problems in floats. A drawn chunk keeps its coefficients as small integers until then."""
        own = block.read(self)
        return own._replace(regions=with_precision(own.regions, self.c.dtype))

    def models(self, dtype: Any) -> Model:
        """Return the models for a search in this float type. The problems must come from `read`."""
        return jax.vmap(Model.of)(with_precision(self.regions, dtype), self.c.astype(dtype), *self[2:])

    def disjunctive(self, t: int) -> DisjunctivePrograms:
        """Return the problems as the checker takes them. They must come from `read`, or be on the host."""
        groups = None if self.owners is None else Groups(self.owners, self.owners.shape[1])
        return DisjunctivePrograms(*self.regions, self.c, t, groups, self.integer)

    def blank_bound(self, xp: Any) -> TreeBound:
        size, m, n = self.regions.A.shape
        return TreeBound.blank(size, m, self.c.dtype, xp, 0 if self.integer is None else bounding.most_splits(n))


def pad_for_trees(batch: Batch, c: Float[AnyArray, "B n"] | None = None, xp: Any = jnp) -> TreeBatch:
    """Pad a chunk, and round the integers' bounds. Without costs, ask for interior points of plain inequalities."""
    rows = padded_rows(batch, width := bucket(batch.lower.shape[1]), xp)
    regions, integer = as_regions(rows, xp), rows.integer
    owners = None if rows.alternative is None else Groups.of(rows.alternative, xp).owners
    if integer is not None:
        lower, upper = (
            xp.where(integer, xp.ceil(rows.lower), rows.lower),
            xp.where(integer, xp.floor(rows.upper), rows.upper),
        )
        regions = regions._replace(lower=lower, upper=upper)
    if c is not None:
        return TreeBatch(regions, xp.pad(c, ((0, 0), (0, width - c.shape[1]))), owners, integer, None)
    interior = ~regions.equal.any(1) if batch.has_plain_clauses else None
    return TreeBatch(regions, xp.zeros_like(rows.lower), owners, integer, interior)


class Boxes(NamedTuple):
    """`Boxes` holds the box in which each problem is searched."""

    lower: Float[AnyArray, "B n"]
    upper: Float[AnyArray, "B n"]
    cutoff: Float[AnyArray, " B"]
    whole: Bool[AnyArray, " B"]
    """The box holds every solution whose value is at most the cutoff."""
    is_empty: Bool[AnyArray, " B"]
    """The problem is plainly infeasible, which leaves nothing to search."""
    is_wide: Bool[AnyArray, " B"]
    """Some bound is open or far, even after propagation."""

    @classmethod
    def of(cls, problems: DisjunctivePrograms, x: Float[AnyArray, "B n"] | None, near: Any, xp: Any) -> Boxes:
        """Bound the solutions that are no worse than `x`. A `near` box leaves out far parts as well as endless ones."""
        cutoff = xp.full_like(problems.c[:, 0], np.inf) if x is None else boxes.cutoff_above(problems.c, x, xp)
        lower, upper = boxes.implied_box(problems, cutoff, boxes.near_part(problems, xp)[1], xp)
        is_empty, problems = verdict.is_plainly_empty(problems, xp), problems._replace(lower=lower, upper=upper)
        (nearby, is_wide), (finite, whole) = boxes.near_part(problems, xp), boxes.finite_part(problems, xp)
        lower, upper = xp.select(xp.full_like(whole, near), nearby, finite)
        box = problems.within(lower, upper, xp)
        return cls(box.lower, box.upper, cutoff, whole, is_empty, is_wide)


@many_loops
def find_boxes(
    tasks: TreeBatch, todo: Bool[Array, " B"], t: int, sizing: Sizing, x: Array | None = None, near: Any = False
) -> Boxes:
    """Apply `Boxes.of` to the marked problems."""

    def box_block(block: Block, known: Boxes) -> Boxes:
        return jax.tree.map(block.write, known, Boxes.of(tasks.read(block).disjunctive(t), block.read(x), near, device))

    nobody, ends = jnp.zeros_like(todo), jnp.zeros_like(tasks.c)
    first = Boxes(ends, ends, jnp.full_like(ends[:, 0], jnp.inf), nobody, nobody, nobody)
    return for_blocks(todo, _lanes(tasks, sizing), box_block, first, sizing)


class Log(NamedTuple):
    """A `Log` holds one round of the search, as the checker saw it."""

    block: Block
    steps: Steps


Watch = Callable[[Log], Any]


class Findings(NamedTuple):
    """`Findings` holds each problem's best point and tree bound, and says whether its search has finished."""

    x: Float[AnyArray, "B n"]
    """This is the best point, which is rounded and unchecked. It is NaN if there is none."""
    tree_bound: TreeBound
    finished: Bool[AnyArray, " B"]


class Forest(NamedTuple):
    """A `Forest` holds the state of all the searches of a chunk."""

    waiting: Bool[Array, " B"]
    findings: Findings
    trees: Tree
    ages: Int[Array, " lanes"]
    """This counts how many steps each lane has spent on its problem."""
    log: Log
    growing: Int[Array, " 1"]


def reported(model: Model, tree: Tree, leaves: Leaves, dtype: Any) -> Steps:
    """Return one lane's round for the checker, with multipliers for the original rows in the checks' float type."""
    y = bounding.multipliers(model, leaves.codes, leaves.weights).astype(dtype)
    stack = bounding.multipliers(model, tree.stack.codes, tree.stack.duals).astype(dtype)
    splits = leaves.splits and IntegerSplits(leaves.splits.sides, leaves.splits.limits.astype(dtype))
    return Steps(leaves.reached, leaves.solved, leaves.refuted, leaves.path, y, tree.path, stack, splits)


def _round_length(tasks: TreeBatch) -> int:
    """Return the number of steps in a round. A tree takes several steps for each variable."""
    return min(_LONGEST_ROUND, max(_SHORTEST_ROUND, 2 * tasks.regions.A.shape[2]))


def _lanes(tasks: TreeBatch, sizing: Sizing) -> int:
    size, m, n = tasks.regions.A.shape
    if not sizing.is_accelerator:
        return min(size, _MAX_CPU_LANES, sizing.lanes(m * n, _CACHED_CELLS))
    return min(size, sizing.lanes(m * n + n * n + m, _CACHED_CELLS))


def roots(tasks: TreeBatch, todo: Bool[Array, " B"], t: int, precision: Any, sizing: Sizing) -> Forest:
    """Make a forest in which the marked problems wait, and all lanes are idle."""
    (size, m, n), lanes, dtype = tasks.regions.A.shape, _lanes(tasks, sizing), tasks.regions.b.dtype
    block = Block(jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes, bool))
    deepest = m // t if tasks.integer is None else _MOST_SLOTS  # a clause has at most one open choice
    slots = max(1, min(deepest, _MOST_SLOTS, _STACK_CELLS // n**2))
    trees = jax.vmap(lambda model: bounding.blank(model, slots))(tasks.read(block).models(precision))
    flags = jnp.zeros((lanes, _round_length(tasks)), bool)
    rows = jnp.zeros((*flags.shape, m), dtype)
    path, splits = jax.tree.map(lambda one: jnp.repeat(one[:, None], flags.shape[1], 1), (trees.path, trees.splits))
    splits = splits and IntegerSplits(splits.sides, splits.limits.astype(dtype))
    steps = Steps(flags, flags, flags, path, rows, trees.path, rows[:, :1], splits)
    findings = Findings(jnp.full((size, n), jnp.nan, dtype), tasks.blank_bound(jnp), jnp.zeros_like(todo))
    return Forest(todo, findings, trees, block.problems, Log(block, steps), count(todo))


def _round(tasks: TreeBatch, forest: Forest, most_steps: Array, dives: Array, t: int) -> Forest:
    idle, places = ~forest.trees.going, jnp.cumsum(forest.waiting, dtype=jnp.int32)
    turns = jnp.cumsum(idle, dtype=jnp.int32)
    fresh = idle & (turns <= places[-1])
    block = Block(jnp.where(fresh, jnp.searchsorted(places, turns), forest.log.block.problems), fresh | ~idle)
    models = (own := tasks.read(block)).models(forest.trees.x.dtype)
    trees = jax.vmap(functools.partial(bounding.restarted, t=t))(forest.trees, fresh, models)
    stepped = jax.vmap(functools.partial(bounding.step, t=t))
    trees, leaves = lax.scan(lambda trees, _: stepped(models, trees), trees, length=_round_length(tasks))

    shallowest = trees._replace(stack=NodeVertex(*(part[:, :1] for part in trees.stack)))
    steps = jax.vmap(functools.partial(reported, dtype=tasks.c.dtype), (0, 0, 1))(models, shallowest, leaves)
    tree_bound = bound_after(block.read(forest.findings.tree_bound), own.disjunctive(t), steps, device)
    findings = Findings(models.frame.original(trees.x), tree_bound, ~trees.going & ~trees.gave_up)
    ages = jnp.where(fresh, 0, forest.ages) + _round_length(tasks)
    going = trees.going & (ages < most_steps) & ~(dives & jnp.isfinite(trees.cutoff))
    waiting = block.write(forest.waiting, False)
    findings = jax.tree.map(block.write, forest.findings, findings)
    return Forest(
        waiting, findings, trees._replace(going=going), ages, Log(block, steps), count(waiting) + count(going)
    )


@many_loops
def grow(tasks: TreeBatch, forest: Forest, rounds: Array, most_steps: Array, dives: Array, t: int) -> Forest:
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
    run: Runner,
    tasks: TreeBatch,
    todo: Bool[Any, " B"],
    t: int,
    most_steps: int,
    dives: Any,
    watch: Watch | None = None,
    precision: Any = None,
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

    first = run(roots, tasks, todo, t=t, precision=np.dtype(precision or tasks.c.dtype), sizing=run.sizing)
    return run.repeat(calls, step, first, lambda forest: forest.growing).findings


def search_anywhere(
    run: Runner, batch: Batch, c: Float[Array, "B n"], todo: Bool[Array, " B"]
) -> tuple[Findings, verdict.ObjectiveBounds]:
    """Search inside a trace, for any bounds.

    Where those are open or far, a dive finds a cutoff that implies nearer ones.
    """
    tasks, t = pad_for_trees(batch, c), batch.A.shape[2]

    def one_pass(turn: Array, last: tuple[Findings, Array, Array]) -> tuple[Findings, Array, Array]:
        box = find_boxes(tasks, todo, t, run.sizing, last[0].x, dives := turn == 0)
        wanted = todo & ~box.is_empty & (box.is_wide | ~dives)
        return search(run, tasks.within(box), wanted, t, MOST_STEPS, dives), box.cutoff, box.whole

    first = roots(tasks, todo, t, c.dtype, run.sizing).findings, jnp.zeros_like(c[:, 0]), jnp.zeros_like(todo)
    findings, cutoff, whole = lax.fori_loop(0, 2, one_pass, first)
    return findings._replace(x=findings.x[:, : c.shape[1]]), verdict.ObjectiveBounds.of(
        findings.tree_bound, cutoff, whole, jnp
    )

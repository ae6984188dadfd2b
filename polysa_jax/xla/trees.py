"""Depth-first search over disjunctions, for a whole chunk, with each leaf checked as it is made.

A task is a part of a problem's tree: a path, and the floor down to which that path is fixed. Each round fills one
block of lanes with the tasks of the first open problems, so a lane that finishes is refilled from the queue. A problem
that lasts splits its tasks to take more lanes. When it does so follows from its own history alone, and all its tasks
take each round together, so its answer does not depend on the rest of the chunk.

No leaves are kept. The search is deterministic, so the host runs it again, and watches, when it wants a proof.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels import branch
from polysa_jax.kernels.region import Region
from polysa_jax.model.batch import Batch
from polysa_jax.proof.trees import leaves_refuted, paths_follow, steps_follow
from polysa_jax.xla.answers import SAT, UNSAT, Answers, with_precision
from polysa_jax.xla.lanes import Block, Sizing, count, for_open_blocks
from polysa_jax.xla.namespace import device
from polysa_jax.xla.runner import FOREVER, Runner, many_loops

_FEWEST_STEPS, _STEPS_PER_VARIABLE = 96, 8
"""Of a round. It takes about n steps to find its vertex again, which should be a small part of it."""
_SOLO_ROUNDS = 16
"""Most problems end within so many rounds, and a second lane would only do work that a solution makes needless."""
_ROUNDS_PER_DOUBLING = 2
"""After that, its lanes double this often, so the work wasted stays in proportion to the work done."""
_MAX_TASKS = 64
"""The lanes of a problem compare themselves pairwise, so their cost grows with the square of this."""
_MAX_PROOF_CELLS = 1 << 26
"""A problem whose leaves pass this size is left to the host's search, which learns clauses."""
_ROUNDS_PER_CALL, _CELL_STEPS_PER_CALL = 16, 1 << 26
"""Enough that the host's part of a call is small, and few enough that it notices its limits."""
_NOISE = 1e-10
"""A weight below this is rounding noise, and may have a sign that its path does not allow."""
_CACHED_CELLS = 1 << 14
"""Of a block's matrices, which every step reads and so should find in the cache."""


class Log(NamedTuple):
    """The leaves of one round, as the checker saw them."""

    block: Block
    reached: Bool[Array, "lanes steps"]
    paths: Int[Array, "lanes steps m"]
    atoms: Int[Array, "lanes steps n+1"]
    weights: Float[Array, "lanes steps n+1"]


class LeafRecords(NamedTuple):
    """The leaves of one round for the host, packed at the front of these arrays."""

    problems: Int[Array, " leaves"]
    paths: Int[Array, "leaves m"]
    atoms: Int[Array, "leaves n+1"]
    weights: Float[Array, "leaves n+1"]


Watch = Callable[[LeafRecords, Int[Array, " 1"], Any], Any]
"""It is given each round's leaves, their number, and the precision of the search."""


class Forest(NamedTuple):
    """The open tasks of every problem, and what its finished ones have shown."""

    paths: Int[Array, "B tasks m"]
    floors: Int[Array, "B tasks"]
    tasks: Int[Array, " B"]
    """How many of a problem's slots hold a task; 0 once its search has ended."""
    rounds: Int[Array, " B"]
    steps: Int[Array, " B"]
    leaves: Int[Array, " B"]
    sound: Bool[Array, " B"]
    """Every leaf so far was refuted, and no case was skipped."""
    log: Log
    growing: Int[Array, " 1"]


def _block_shape(regions: Region, sizing: Sizing) -> tuple[int, int]:
    """The lanes of a round, and its steps."""
    size, m, n = regions.A.shape
    steps = max(_FEWEST_STEPS, _STEPS_PER_VARIABLE * n)
    logged = steps // 8 if sizing.is_accelerator else 0  # an accelerator must also hold each step's path, in int16
    return min(size * _MAX_TASKS, sizing.lanes(m * (n + logged), _CACHED_CELLS)), steps


def roots(regions: Region, answers: Answers, sizing: Sizing) -> Forest:
    """One task, the whole tree, for each unproved problem."""
    (size, m, n), (lanes, steps) = regions.A.shape, _block_shape(regions, sizing)
    slots, zeros, idle = min(lanes, _MAX_TASKS, m), jnp.zeros(size, jnp.int32), jnp.zeros(lanes, bool)
    log = Log(
        Block(jnp.zeros(lanes, jnp.int32), idle),
        jnp.zeros((lanes, steps), bool),
        jnp.zeros((lanes, steps, m), jnp.int16),
        jnp.zeros((lanes, steps, n + 1), jnp.int32),
        jnp.zeros((lanes, steps, n + 1), regions.b.dtype),
    )
    return Forest(
        paths=jnp.zeros((size, slots, m), jnp.int16),
        floors=jnp.zeros((size, slots), jnp.int16),
        tasks=answers.unproved.astype(jnp.int32),
        rounds=zeros,
        steps=zeros,
        leaves=zeros,
        sound=jnp.ones(size, bool),
        log=log,
        growing=count(answers.unproved),
    )


class _Team(NamedTuple):
    """For each lane, the lanes that work on the same problem."""

    slot: Int[Array, " lanes"]
    """The lane's own place among them."""
    mates: Int[Array, "lanes tasks"]
    present: Bool[Array, "lanes tasks"]

    def total(self, values: Array) -> Int[Array, " lanes"]:
        return jnp.where(self.present, values[self.mates], 0).sum(1, dtype=jnp.int32)

    def rank(self, members: Bool[Array, " lanes"], keys: Array | None = None) -> Int[Array, " lanes"]:
        """How many mates among `members` come before each lane: by their keys, and then by their slots."""
        before = lax.iota(jnp.int32, self.mates.shape[1]) < self.slot[:, None]
        if keys is not None:
            before = (keys[self.mates] < keys[:, None]) | ((keys[self.mates] == keys[:, None]) & before)
        return (self.present & members[self.mates] & before).sum(1, dtype=jnp.int32)


def _fill(forest: Forest) -> tuple[Block, _Team]:
    """Give the lanes to the first open problems, as far as all of a problem's tasks fit."""
    (size, slots), lanes = forest.floors.shape, len(forest.log.reached)
    ends, lane = jnp.cumsum(forest.tasks, dtype=jnp.int32), lax.iota(jnp.int32, lanes)
    owners = jnp.minimum(jnp.searchsorted(ends, lane, side="right"), size - 1).astype(jnp.int32)
    busy = (lane < ends[owners]) & (ends[owners] <= lanes)
    owners = jnp.where(busy, owners, owners[0])
    first, places = ends[owners] - forest.tasks[owners], lax.iota(jnp.int32, slots)
    mates = jnp.minimum(first[:, None] + places, lanes - 1)
    return Block(owners, busy), _Team(jnp.where(busy, lane - first, 0), mates, places < forest.tasks[owners][:, None])


def _logged(block: Block, found: branch.Round, regions: Region) -> Log:
    """The round's leaves, with multipliers for the original atoms. The checker needs none for bounds."""
    reached, paths, numbers, weights = found.leaves
    atoms, lane = jnp.maximum(numbers, 0), lax.iota(jnp.int32, len(reached))[:, None, None]
    signed = jnp.where(jnp.take_along_axis(paths, atoms, 2) < 0, -weights, weights)
    kept = (numbers >= 0) & ((signed > _NOISE) | regions.equal[lane, atoms])
    weights = jnp.where(kept, weights / found.norm[lane, atoms], 0).astype(regions.A.dtype)
    return Log(block, reached & block.busy[:, None], paths, atoms, weights)


def _leaves_hold(log: Log, regions: Region, t: int, sizing: Sizing) -> Bool[Array, " lanes"]:
    """Whether all of a lane's leaves are refuted."""
    (lanes, steps, m), n = log.paths.shape, regions.A.shape[2]
    rows, limits, equal = (array.reshape(lanes, m // t, t, *array.shape[2:]) for array in regions[2:])
    problems = Batch(regions.lower, regions.upper, rows, limits, None, None, equal=equal)
    leaves = tuple(array.reshape(lanes * steps, -1) for array in (log.paths, log.atoms, log.weights))

    def check_block(block: Block, refuted: Array) -> Array:
        paths, atoms, weights = block.read(leaves)
        return block.write(refuted, leaves_refuted(problems, block.problems // steps, paths, atoms, weights, device))

    width = min(lanes * steps, sizing.lanes(n * (n + 1), _CACHED_CELLS // 2))
    refuted, _ = for_open_blocks(log.reached.ravel(), width, check_block, ~log.reached.ravel())
    return refuted.reshape(lanes, steps).all(1)


def _covered(log: Log, start: Array, end: Array, floors: Array) -> tuple[Bool[Array, " lanes"], Bool[Array, " lanes"]]:
    """Whether each lane went from `start` to `end` without skipping a case, and whether it refuted its last one."""
    steady, finished = steps_follow(log.paths, log.reached, end, floors, device)
    return steady & (log.paths[:, 0] == start).all(1), finished


def _split(paths: Int[Array, "lanes m"], floors: Int[Array, " lanes"]) -> tuple[Array, Array, Array]:
    """The shallowest depth with an untried case, the path into that case, and whether the checker agrees."""
    depth = jnp.where(paths > floors[:, None], paths, np.iinfo(np.int16).max).min(1, keepdims=True)
    shared = jnp.where(abs(paths) <= depth, paths, 0)
    other = jnp.where(shared == depth, -shared, shared)
    return depth[:, 0], other, paths_follow(shared, other, True, device)


def _round(
    regions: Region, answers: Answers, forest: Forest, most_steps: Array, t: int, dtype: Any, sizing: Sizing
) -> tuple[Answers, Forest]:
    (block, team), (size, slots, m), steps = _fill(forest), forest.paths.shape, forest.log.reached.shape[1]
    own, rounds = with_precision(block.read(regions), regions.b.dtype), block.read(forest.rounds)
    paths, floors = forest.paths[block.problems, team.slot], forest.floors[block.problems, team.slot]
    found = jax.vmap(lambda *lane: branch.search(*lane, t, steps))(with_precision(own, dtype), paths, floors)  # type: ignore[call-arg]

    log = _logged(block, found, own)
    steady, exhausted = _covered(log, paths, found.path, floors)
    solved, going = found.status == branch.FOUND, (found.status != branch.FOUND) & ~exhausted
    depth, other, splits_soundly = _split(found.path, floors)
    allowed = jnp.minimum(slots, 1 << jnp.clip((rounds + 1 - _SOLO_ROUNDS) // _ROUNDS_PER_DOUBLING, 0, 30))
    staying, able = team.total(going), going & (found.path.max(1) > floors)
    splits = able & (staying + team.rank(able, depth) < allowed)
    faults = ~steady | ~_leaves_hold(log, own, t, sizing) | (splits & ~splits_soundly)

    # From here on each lane holds its whole problem's figures, and the first of a team writes them.
    sound = block.read(forest.sound) & (team.total(faults) == 0)
    spent = block.read(forest.steps) + steps * block.read(forest.tasks)
    leaves = block.read(forest.leaves) + team.total(log.reached.sum(1, dtype=jnp.int32))
    has_point, stuck = team.total(solved) > 0, team.total(going & (found.path == paths).all(1)) > 0
    unfinished, hopeless = ~has_point & (staying > 0), stuck | (leaves > _MAX_PROOF_CELLS // m)
    stopped = unfinished & ~hopeless & ((spent > most_steps) | (spent < 0))
    refuted, leads = ~has_point & ~unfinished, team.slot == 0

    answers = answers.offer(block, SAT, found.x, where=solved & (team.rank(solved) == 0))
    answers = answers._replace(
        likely=block.write(answers.likely, UNSAT, leads & refuted),
        status=block.write(answers.status, UNSAT, leads & refuted & sound),
        paused=block.write(answers.paused, stopped, leads),
    )
    owners = jnp.where(jnp.append(going, splits) & jnp.tile(block.busy, 2), jnp.tile(block.problems, 2), size)
    places = owners, jnp.append(team.rank(going), staying + team.rank(splits))
    tasks = block.write(
        forest.tasks, jnp.where(unfinished & ~hopeless & ~stopped, staying + team.total(splits), 0), leads
    )
    return answers, Forest(
        paths=forest.paths.at[places].set(jnp.concatenate([found.path, other]), mode="drop"),
        floors=forest.floors.at[places].set(jnp.append(jnp.where(splits, depth, floors), floors), mode="drop"),
        tasks=tasks,
        rounds=block.write(forest.rounds, rounds + 1, leads),
        steps=block.write(forest.steps, spent, leads),
        leaves=block.write(forest.leaves, leaves, leads),
        sound=block.write(forest.sound, sound, leads),
        log=log,
        growing=count(tasks > 0),
    )


@many_loops
def grow(
    regions: Region,
    answers: Answers,
    forest: Forest,
    rounds: Array,
    most_steps: Array,
    t: int,
    dtype: Any,
    sizing: Sizing,
) -> tuple[Answers, Forest]:
    """Search for at most so many rounds. The forest's log holds the last of them."""

    def next_round(state: tuple[Array, Answers, Forest]) -> tuple[Array, Answers, Forest]:
        return state[0] + 1, *_round(regions, *state[1:], most_steps, t, dtype, sizing)

    forest = forest._replace(log=forest.log._replace(reached=jnp.zeros_like(forest.log.reached)))
    first = jnp.int32(0), answers, forest
    return lax.while_loop(lambda state: (state[0] < rounds) & (state[2].growing[0] > 0), next_round, first)[1:]


def leaf_records(log: Log) -> tuple[LeafRecords, Int[Array, " 1"]]:
    """The leaves in a log, and their number. Most steps reach none."""
    lane, step = jnp.nonzero(log.reached, size=log.reached.size)
    paths, atoms, weights = (part[lane, step] for part in (log.paths, log.atoms, log.weights))
    return LeafRecords(log.block.problems[lane], paths, atoms.astype(jnp.int16), weights), count(log.reached.ravel())


def search(
    run: Runner,
    regions: Region,
    answers: Answers,
    t: int,
    dtype: Any,
    most_steps: int,
    watch: Watch | None,
) -> Answers:
    """Search every unproved problem to its end, or for `most_steps`. Points are only offered."""
    (_, m, n), (_, steps) = regions.A.shape, _block_shape(regions, run.sizing)
    rounds = np.clip(_CELL_STEPS_PER_CALL // (steps * max(m * n, _CACHED_CELLS)), 1, _ROUNDS_PER_CALL)
    rounds, calls = (rounds, FOREVER) if run.has_host else (FOREVER, 1)
    limits = np.int32(rounds if watch is None else 1), np.int32(most_steps)

    def step(_: Any, state: tuple[Answers, Forest]) -> tuple[Answers, Forest]:
        state = run(grow, regions, spent=state, shared=limits, t=t, dtype=dtype, sizing=run.sizing)
        if watch is not None:
            watch(*run(leaf_records, state[1].log), dtype)  # type: ignore[call-arg]
        return state

    first = answers, run(roots, regions, answers, sizing=run.sizing)
    return run.repeat(calls, step, first, lambda state: state[1].growing)[0]

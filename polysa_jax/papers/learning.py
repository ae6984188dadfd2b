"""This module runs the restarts that learn. Each open problem takes one lane, where its runs follow one another."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from polysa_jax.kernels import learning
from polysa_jax.kernels.learning import Memory
from polysa_jax.kernels.region import Region, box_to_unit, pick, scrambled, uniform
from polysa_jax.model.batch import Batch
from polysa_jax.papers import selections
from polysa_jax.papers.attempts import Progress, Runs, regions_of, selected
from polysa_jax.xla.answers import SAT, UNKNOWN, UNSAT, Answers
from polysa_jax.xla.lanes import Block, Sizing, count, for_open_blocks
from polysa_jax.xla.runner import many_loops

RUNS_PER_TURN = 8
"""DPOLYSA makes this many runs between two packings of the lanes, since each packing scans the whole chunk."""
_JUMP_STREAM = 6
"""The jumps draw from this stream of random numbers. A run's cuts, starts and blend use others."""


class Turn(NamedTuple):
    """A `Turn` is some runs of one restart, from run `first` on.

    A restart is one run in POLYSA, and several in DPOLYSA.
    """

    restart: Any
    first: Any


Lessons = Float[Array, "B width"]
"""This holds what each problem's failed runs have left: the fields of a `Memory`, and then the atoms' penalties.

Each array that a block reads and writes is three more kernels to compile, so these share one.
"""


def _packed(memory: Memory, penalties: Float[Array, "k t"]) -> Float[Array, " width"]:
    return jnp.concatenate([part.ravel() for part in (*memory, penalties)], dtype=memory.best.dtype)


def _unpacked(lesson: Float[Array, " width"], k: int, t: int, n: int) -> tuple[Memory, Float[Array, "k t"]]:
    best, move, anchor, radius, multipliers, penalties = lax.split(lesson, (n, n, n, 1, k, k * t))
    return Memory(best, move, anchor, radius[0], multipliers), penalties.reshape(k, t)


class _Lane(NamedTuple):
    """A `_Lane` holds one problem's state during a turn. The fields from `likely` on are those of its last run."""

    lesson: Float[Array, " width"]
    likely: Int[Array, ""]
    tried: Int[Array, ""]
    cuts: Int[Array, "k 4"]


@many_loops
def first_lessons(box: tuple[Array, Array], x: Float[Array, "B n"], costs: Float[Array, "B k t"]) -> Lessons:
    """Begin at the best point of the last full run. An atom that cannot hold has an infinite penalty."""
    centre, scale = box[0] / 2 + box[1] / 2, box[1] / 2 - box[0] / 2
    memory = jax.vmap(Memory.at, (0, None))(jnp.nan_to_num((x - centre) / scale, posinf=0, neginf=0), costs.shape[1])
    return jax.vmap(_packed)(memory, jnp.where(jnp.isfinite(costs), 0, costs))


def _after_any_jump(memory: Memory, unit: Region, key: PRNGKeyArray, jumps: Bool[Array, ""]) -> Memory:
    """Reset the memory to a random point if `jumps`. With disjunctions, a restart keeps only the atoms' penalties.

    Going on from the best point finds a thin convex region, but would stay among the same few selections.
    """
    point = (2 * uniform(key, _JUMP_STREAM, unit.upper.shape) - 1) * unit.upper
    return jax.tree.map(lambda *both: jnp.where(jumps, *both), Memory.at(point, len(memory.multipliers)), memory)


@many_loops
def learn(
    rows: Batch,
    answers: Answers,
    progress: Progress,
    lessons: Lessons,
    turn: Turn,
    words: UInt32[Array, " 2"],
    begins: Bool[Array, ""],
    runs: Runs,
    in_calls: bool,
    sizing: Sizing,
) -> tuple[Answers, Progress, Lessons, Int[Array, " 1"]]:
    """Make a turn's runs on the undecided problems, and offer the first point or refutation of each.

    Like `attempt`, it may work `in_calls`, and says how many problems still wait.
    """
    size, k, t, n = rows.A.shape
    lanes, length = min(size, runs.lanes(k, n, sizing)), 1 if t == 1 else RUNS_PER_TURN
    # Counting the equalities spares a CPU some steps, and would make the host wait for an accelerator.
    most_equalities = 0 if rows.equal is None else k if sizing.is_accelerator else None

    def next_run(unit: Region, scores: Array, words: Array, lesson: Array, number: Array) -> _Lane:
        (memory, penalties), key = _unpacked(lesson, k, t, n), jax.random.wrap_key_data(words, impl="threefry2x32")
        if t > 1:
            memory = _after_any_jump(memory, unit, key, (number == 0) & (turn.restart > 0))
        atoms: Any = learning.nearest_atoms(unit, memory.best, penalties) if t > 1 else np.zeros(k, np.int32)
        places = np.arange(k, dtype=np.int32) * t + atoms
        own, scores = (selected(unit, places), pick(scores.ravel(), places)) if t > 1 else (unit, scores.ravel())
        order = selections.most_restrictive_first(scores)
        run = learning.run(own, memory, order, key, runs.capacity, runs.partners, most_equalities)
        # Multipliers that refute one selection say nothing of the problem.
        likely = jnp.where(run.found, SAT, jnp.where(run.refuted & (t == 1), UNSAT, UNKNOWN))
        penalties, memory = learning.penalised(unit, penalties, atoms, run) if t > 1 else (penalties, run.memory)
        return _Lane(_packed(memory, penalties), likely, number + 1, jnp.stack([order, *run.statistics], axis=-1))

    def learn_block(block: Block, state: tuple[Answers, Progress, Lessons]) -> tuple[Answers, Progress, Lessons]:
        answers, progress, lessons = state
        units, frames = jax.vmap(box_to_unit)(regions_of(block, rows, rows.b.dtype))
        scores, salts, available = block.read((progress.scores, progress.salts, progress.available))

        def is_running(number: Array, lane: _Lane) -> Array:
            return (lane.likely == UNKNOWN) & (number < jnp.minimum(available, turn.first + length))

        def run_after(number: Array, lesson: Array) -> _Lane:
            stream = scrambled(jnp.stack([turn.restart, number]).astype(jnp.uint32) + 1)
            return jax.vmap(next_run, (0, 0, 0, 0, None))(units, scores, words ^ salts ^ stream, lesson, number)

        def step(state: tuple[Array, _Lane]) -> tuple[Array, _Lane]:
            number, lane = state
            keep = jax.vmap(lambda running, *both: jax.tree.map(lambda *one: jnp.where(running, *one), *both))
            return number + 1, keep(is_running(number, lane), run_after(number, lane.lesson), lane)

        if t == 1:
            lane = run_after(turn.first, block.read(lessons))
        else:
            start = turn.first, _Lane(*block.read((lessons, answers.likely, progress.tried, progress.cuts)))
            lane = lax.while_loop(lambda state: is_running(*state).any(), step, start)[1]
            tried = jnp.maximum(lane.tried, block.read(progress.tried))
            progress = progress._replace(tried=block.write(progress.tried, tried))
        # The best point of a successful run is its blend.
        memory, _ = jax.vmap(lambda lesson: _unpacked(lesson, k, t, n))(lane.lesson)
        answers = answers._replace(
            likely=block.write(answers.likely, lane.likely),
            x=block.write(answers.x, frames.original(memory.best)),
            y=block.write(answers.y, memory.multipliers / frames.norm) if t == 1 else answers.y,
        )
        return answers, progress._replace(cuts=block.write(progress.cuts, lane.cuts)), block.write(lessons, lane.lesson)

    todo = jnp.where(begins, answers.undecided & (turn.first < progress.available), progress.waiting)
    state, most = (answers, progress, lessons), runs.blocks_per_call(k, n, lanes, length) if in_calls else None
    (answers, progress, lessons), waiting = for_open_blocks(todo, lanes, learn_block, state, most=most)
    answers = answers._replace(offered=answers.offered | (todo & (answers.likely != UNKNOWN)))
    restart = jnp.where(todo & (answers.likely == SAT), turn.restart, progress.restart)
    return answers.counted(), progress._replace(waiting=waiting, restart=restart), lessons, count(waiting)

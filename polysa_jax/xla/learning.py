"""The restarts that learn, on a chunk: each open problem takes one lane, and its runs follow one another there."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from polysa_jax.kernels import learning
from polysa_jax.kernels.learning import Memory
from polysa_jax.kernels.region import Region, scrambled, to_unit
from polysa_jax.methods import run_cells
from polysa_jax.xla import selections
from polysa_jax.xla.answers import SAT, UNKNOWN, UNSAT, Answers, with_precision
from polysa_jax.xla.attempts import Progress, blocks_per_call, lanes_for, selected
from polysa_jax.xla.lanes import Block, Sizing, count, for_blocks

RUNS_PER_TURN = 8
"""DPOLYSA's runs between two packings of the lanes. Each packing scans the whole chunk."""


class Turn(NamedTuple):
    """Some runs of one restart, from its run `first` on. POLYSA makes one run in a restart, and DPOLYSA several."""

    restart: Any
    first: Any


class Lessons(NamedTuple):
    """What each problem's failed runs have left."""

    memory: Memory
    penalties: Float[Array, "B k t"]
    """Infinite for an atom that cannot hold."""


class _Lane(NamedTuple):
    """One problem's state during a turn. The fields from `x` on are those of its last run."""

    lessons: Lessons
    likely: Int[Array, ""]
    x: Float[Array, " n"]
    tried: Int[Array, ""]
    cuts: Int[Array, "k 4"]


def first_lessons(progress: Progress) -> Lessons:
    """Begin at the best point of the first full run."""
    memory = jax.vmap(Memory.at, (0, None))(progress.best, progress.costs.shape[1])
    return Lessons(memory, jnp.where(jnp.isfinite(progress.costs), 0, progress.costs))


def _next_run(unit: Region, scores: Array, words: Array, lane: _Lane, number: Array, size: tuple[int, int]) -> _Lane:
    (memory, penalties), (k, t) = lane.lessons, scores.shape
    atoms = learning.nearest_atoms(unit, memory.best, penalties) if t > 1 else jnp.zeros(k, jnp.int32)
    places = lax.iota(jnp.int32, k) * t + atoms
    order = selections.most_restrictive_first(scores.ravel()[places])
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    run = learning.run(selected(unit, places) if t > 1 else unit, memory, order, key, *size)
    # Multipliers that refute one selection say nothing of the problem.
    likely = jnp.where(run.found, SAT, jnp.where(run.refuted & (t == 1), UNSAT, UNKNOWN))
    penalties, memory = learning.penalised(unit, penalties, atoms, run) if t > 1 else (penalties, run.memory)
    cuts = jnp.stack([order, *run.statistics], axis=-1, dtype=jnp.int32)
    return _Lane(Lessons(memory, penalties), likely, run.x, number + 1, cuts)


def learn(
    regions: Region,
    answers: Answers,
    progress: Progress,
    lessons: Lessons,
    turn: Turn,
    words: UInt32[Array, " 2"],
    begins: Bool[Array, ""],
    capacity: int,
    partners: int,
    sizing: Sizing,
) -> tuple[Answers, Progress, Lessons, Int[Array, " 1"]]:
    """Make a turn's runs on the undecided problems, and offer the first point or refutation of each.

    Like `attempt`, a call stops after a fixed amount of work, and says how many problems still wait.
    """
    (size, k, t), n = progress.scores.shape, regions.A.shape[2]
    cells, runs = run_cells(capacity, partners, k, n), 1 if t == 1 else RUNS_PER_TURN
    lanes = min(size, lanes_for(cells, sizing))
    next_runs = jax.vmap(functools.partial(_next_run, size=(capacity, partners)), (0, 0, 0, 0, None))

    def learn_block(block: Block, state: tuple[Answers, Progress, Lessons]) -> tuple[Answers, Progress, Lessons]:
        answers, progress, lessons = state
        units, frames = jax.vmap(to_unit)(with_precision(block.read(regions), regions.b.dtype))
        scores, salts, available = block.read((progress.scores, progress.salts, progress.available))

        def is_running(number: Array, lane: _Lane) -> Array:
            return (lane.likely == UNKNOWN) & (number < jnp.minimum(available, turn.first + runs))

        def step(state: tuple[Array, _Lane]) -> tuple[Array, _Lane]:
            number, lane = state
            stream = scrambled(jnp.stack([turn.restart, number]).astype(jnp.uint32) + 1)
            after = next_runs(units, scores, words ^ salts ^ stream, lane, number)
            keep = jax.vmap(lambda running, *both: jax.tree.map(lambda *one: jnp.where(running, *one), *both))
            return number + 1, keep(is_running(number, lane), after, lane)

        start = turn.first, _Lane(*block.read((lessons, answers.likely, answers.x, progress.tried, progress.cuts)))
        lane = (step(start) if t == 1 else lax.while_loop(lambda state: is_running(*state).any(), step, start))[1]
        y = lane.lessons.memory.multipliers / frames.norm if t == 1 else None
        answers = answers.offer(block, lane.likely, frames.original(lane.x), y, where=lane.likely != UNKNOWN)
        progress = progress._replace(
            waiting=block.write(progress.waiting, False),
            restart=block.write(progress.restart, turn.restart, lane.likely == SAT),
            tried=block.write(progress.tried, jnp.maximum(lane.tried, block.read(progress.tried))),
            cuts=block.write(progress.cuts, lane.cuts),
        )
        return answers, progress, jax.tree.map(block.write, lessons, lane.lessons)

    todo = jnp.where(begins, answers.undecided & (turn.first < progress.available), progress.waiting)
    state = answers, progress._replace(waiting=todo), lessons
    answers, progress, lessons = for_blocks(todo, lanes, learn_block, state, most=blocks_per_call(lanes, cells * runs))
    return answers.counted(), progress, lessons, count(progress.waiting)

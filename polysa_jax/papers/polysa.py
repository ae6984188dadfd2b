"""This module decides which runs of POLYSA and DPOLYSA a problem gets on the device, and in which order.

The first restart is a quick run with few points on each selection, and then full runs for what is open. The later ones
either learn from it, or begin afresh from other corners. A restart is over before the next begins, and its runs do not
depend on how many will follow. So the first r restarts of a long search find just what a search of r restarts finds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from polysa_jax.methods import MAX_SELECTIONS, WAVE, Polysa
from polysa_jax.model.batch import Batch
from polysa_jax.model.sizes import bucket
from polysa_jax.papers.attempts import Progress, Runs, Starts, Wave, attempt, prepare, rank
from polysa_jax.papers.learning import RUNS_PER_TURN, Turn, first_lessons, learn
from polysa_jax.papers.selections import Corners
from polysa_jax.xla.answers import SAT, UNKNOWN, Answers, padded_rows
from polysa_jax.xla.check import check
from polysa_jax.xla.runner import FOREVER, Runner, many_loops

_QUICK_CAPACITY, _QUICK_PARTNERS = 16, 4
"""A run this small solves most roomy problems, at a fraction of the cost of a full one."""
_LEARNING_CAPACITY, _LEARNING_POINTS_PER_PARTNER = 32, 8
"""Many small runs that learn miss fewer solutions than a few large ones that take as long."""

_State = tuple[Answers, Progress]


def has_quick_run(method: Polysa, n: int, k: int) -> bool:
    """Say whether a run with few points goes before the full ones."""
    return method.guided and method.capacity_for(n, k) > _QUICK_CAPACITY


def selections_tried(method: Polysa, k: int, t: int) -> int:
    """Return the most selections that the device tries in one restart."""
    return 1 if t == 1 else min(method.selections or max(1, k * t), MAX_SELECTIONS)


def _ceiling(count: int, size: int) -> int:
    return -(-count // size)


def later_turns(method: Polysa, k: int, t: int, restarts: int) -> int:
    """Return how many waves, or turns of runs that learn, the restarts after the first take if they find nothing."""
    later, length = max(0, restarts - 1), selections_tried(method, k, t)
    if method.learns:
        return later * _ceiling(length, RUNS_PER_TURN)
    return _ceiling(later, WAVE) if t == 1 else later * _ceiling(length, WAVE)


class Padded(NamedTuple):
    """`Padded` holds a chunk as the runs and the row checks see it.

    Shapes with the same padding share their programs.
    """

    rows: Batch
    box: tuple[Array, Array] | None
    """The constraints imply these finite bounds. The runs see them in place of the bounds, and the checks never do."""

    @property
    def searched(self) -> Batch:
        return self.rows if self.box is None else replace(self.rows, lower=self.box[0], upper=self.box[1])


@many_loops
def pad(batch: Batch, box: tuple[Array, Array] | None, width: int) -> Padded:
    """Pad a chunk and its box to `width` variables."""
    extra = (0, 0), (0, width - batch.A.shape[3])
    return Padded(padded_rows(batch, width), jax.tree.map(lambda bound: jnp.pad(bound, extra), box))


class Randomness(NamedTuple):
    """`Randomness` holds every random input of the runs."""

    starts_from: Callable[[Any], Starts]
    """This gives the starts of a wave, from the number of its first restart."""
    corners: Corners
    salts: UInt32[Array, "B 2"] | None
    """The salts give each problem random choices of its own."""


@dataclass(frozen=True)
class _Schedule:
    """A `_Schedule` runs the loops around one chunk's programs."""

    run: Runner
    padded: Padded
    method: Polysa
    starts_from: Callable[[Any], Starts]
    length: int
    """A restart tries at most this many selections."""

    @property
    def has_clauses(self) -> bool:
        return self.padded.rows.A.shape[2] > 1

    def turns(self, program: Any, state: Any, number: int, shared_at: Callable[[Any], Any], runs: Runs) -> Any:
        """Make up to `number` turns of `attempt` or `learn`, each in as many calls as it takes."""
        run, rows = self.run, self.padded.searched
        options = {"runs": runs, "in_calls": run.has_host, "sizing": run.sizing}

        def step(turn: Any, state: Any) -> Any:
            shared = shared_at(turn)

            def next_call(call: Any, state: Any) -> Any:
                begins = np.bool_(not run.has_host or call == 0)
                return run(program, rows, spent=state[:-1], shared=(*shared, begins), **options)

            calls = FOREVER if run.has_host else 1
            return run.repeat(calls, next_call, (*state, state[0].searching), lambda state: state[-1])[:-1]

        return run.repeat(number, step, state, lambda state: state[0].searching)

    def waves(self, state: _State, number: int, wave_at: Callable[[Any], Wave], runs: Runs) -> _State:
        def shared_at(turn: Any) -> tuple[Wave, Starts]:
            wave = wave_at(turn)
            return Wave(*map(_int32, wave)), self.starts_from(wave.restart)

        return self.turns(attempt, state, number, shared_at, runs)

    def first_selection(self, state: _State, runs: Runs) -> _State:
        """Try the first selection alone, since it mostly succeeds. Then rank the others for the open problems."""
        answers, progress = self.waves(state, 1, lambda _: Wave(0, 0, 1), runs)
        if self.has_clauses:
            most, sizing = np.int32(self.length if self.method.selections else 0), self.run.sizing
            progress = self.run(rank, self.padded.rows.b, answers, spent=(progress,), shared=(most,), sizing=sizing)
        return answers, progress

    def every_selection(self, state: _State, runs: Runs) -> _State:
        state, further = self.first_selection(state, runs), _ceiling(self.length - 1, WAVE)
        return self.waves(state, further, lambda turn: Wave(1 + turn * WAVE, 0, WAVE), runs)

    def fresh_restarts(self, state: _State, number: int, restarts: int, runs: Runs) -> _State:
        """Make the restarts from 1 on. A wave holds several selections, or several restarts if there is only one."""
        each = _ceiling(self.length, WAVE)

        def wave_at(turn: Any) -> Wave:
            if self.has_clauses:
                return Wave(turn % each * WAVE, 1 + turn // each, WAVE)
            return Wave(0, 1 + turn * WAVE, _least(WAVE, restarts - 1 - turn * WAVE))

        return self.waves(state, number, wave_at, runs)

    def learning_restarts(self, state: _State, later: int) -> _State:
        """Make `later` turns from restart 1 on. With disjunctions, restart 0 has its turns before them."""
        each, first = _ceiling(self.length, RUNS_PER_TURN), int(not self.has_clauses)
        if not (number := later + each * (1 - first)):
            return state
        capacity, words = self.method.capacity or _LEARNING_CAPACITY, self.starts_from(0).words[0]
        partners = min(self.method.partners, max(_QUICK_PARTNERS, capacity // _LEARNING_POINTS_PER_PARTNER))

        def shared_at(turn: Any) -> tuple[Turn, Any]:
            return Turn(_int32(first + turn // each), _int32(turn % each * RUNS_PER_TURN)), words

        rows = self.padded.searched
        start = *state, self.run(first_lessons, (rows.lower, rows.upper), state[0].x, state[1].costs)
        return self.turns(learn, start, number, shared_at, Runs(capacity, partners))[:2]

    def checked(self, state: _State) -> _State:
        return check(self.run, self.padded.rows, state[0]), state[1]


def solve(
    run: Runner,
    shape: tuple[int, int, int],
    padded: Padded,
    answers: Answers,
    method: Polysa,
    restarts: int,
    precisions: list[Any],
    randomness: Randomness,
    most_turns: int = FOREVER,
) -> tuple[Answers, Progress]:
    """Make up to `restarts` restarts on each problem; with 0, only the quick runs. `shape` is n, k and t unpadded.

    The first restart's full runs are made in each of the `precisions`. The later restarts stop after `most_turns`.
    """
    (n, k, t), (starts_from, corners, salts) = shape, randomness
    schedule = _Schedule(run, padded, method, starts_from, selections_tried(method, k, t))
    # The table's length follows the padded rows, so that similar shapes share their programs.
    ranked = max(schedule.length, selections_tried(Polysa(), bucket(k), t))
    options = {"ranked": ranked, "coa": method.coa, "csa": method.csa, "sizing": run.sizing}
    answers, progress = run(prepare, padded.searched, spent=(answers,), shared=(corners,), **options)
    state = answers, progress if salts is None else progress._replace(salts=salts)

    if is_quick := has_quick_run(method, n, k):
        # It is in float32: whatever it cannot settle has the full runs still to come.
        quick = Runs(_QUICK_CAPACITY, min(method.partners, _QUICK_PARTNERS), np.float32, in_waves=t > 1)
        state = schedule.checked(schedule.every_selection(state, quick))
    if not restarts:
        return state

    # Where runs that learn will choose their own selections, a second pass over the ranked ones is time ill spent.
    is_once = method.learns and (is_quick or t == 1)
    full = [Runs(method.capacity_for(n, k), method.partners, dtype, in_waves=not is_once) for dtype in precisions]
    for runs in full:
        state = run(reopen_points, spent=(state[0],)), state[1]
        state = schedule.checked((schedule.first_selection if is_once else schedule.every_selection)(state, runs))
    later = min(later_turns(method, k, t, restarts), most_turns)
    if method.learns:
        return schedule.checked(schedule.learning_restarts(state, later))
    return schedule.checked(schedule.fresh_restarts(state, later, restarts, full[0]))


@many_loops
def reopen_points(answers: Answers) -> Answers:
    """Forget the points that no check has proved. A row that misses the box would only do so again."""
    doubtful = answers.unproved & (answers.likely == SAT)
    return answers._replace(likely=jnp.where(doubtful, UNKNOWN, answers.likely)).counted()


def _int32(number: Any) -> Any:
    return number.astype(jnp.int32) if isinstance(number, jax.Array) else np.int32(number)


def _least(bound: int, number: Any) -> Any:
    """Return the smaller number. On the host a turn is a Python number, and must not go to the device for this."""
    return jnp.minimum(bound, number) if isinstance(number, jax.Array) else min(bound, number)

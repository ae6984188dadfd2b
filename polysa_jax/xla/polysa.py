"""POLYSA and DPOLYSA on the device: which runs a problem gets, and in which order.

The first restart is a quick run with few points on each selection, and then full runs for what is open. The later ones
either learn from it, or begin afresh from other corners. A restart is over before the next begins, and its runs do not
depend on how many will follow. So the first r restarts of a long search find just what a search of r restarts finds.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from polysa_jax.kernels.region import Region
from polysa_jax.methods import WAVE, Polysa
from polysa_jax.model.batch import Batch
from polysa_jax.model.sizes import bucket
from polysa_jax.xla.answers import SAT, UNKNOWN, Answers
from polysa_jax.xla.attempts import Progress, Starts, Wave, attempt, prepare, rank
from polysa_jax.xla.check import check
from polysa_jax.xla.learning import RUNS_PER_TURN, Turn, first_lessons, learn
from polysa_jax.xla.runner import FOREVER, Runner

MAX_SELECTIONS = 1024
"""The most that the device ranks for a problem. Its table grows with their number times the rows."""
_QUICK_CAPACITY, _QUICK_PARTNERS = 16, 4
"""A run this small solves most roomy problems, at a fraction of the cost of a full one."""
_LEARNING_CAPACITY, _LEARNING_POINTS_PER_PARTNER = 32, 8
"""Many small runs that learn miss fewer solutions than a few large ones that take as long."""

_State = tuple[Answers, Progress]


def has_quick_run(method: Polysa, n: int, k: int) -> bool:
    """Whether a run with few points goes before the full ones."""
    return method.guided and method.capacity_for(n, k) > _QUICK_CAPACITY


def selections_tried(method: Polysa, k: int, t: int) -> int:
    """The most that the device tries in one restart."""
    return 1 if t == 1 else min(method.selections or max(1, k * t), MAX_SELECTIONS)


def _ceiling(count: int, size: int) -> int:
    return -(-count // size)


def later_turns(method: Polysa, k: int, t: int, restarts: int) -> int:
    """How many waves, or turns of runs that learn, the restarts after the first take if they find nothing."""
    later, length = max(0, restarts - 1), selections_tried(method, k, t)
    if method.learns:
        return later * _ceiling(length, RUNS_PER_TURN)
    return _ceiling(later, WAVE) if t == 1 else later * _ceiling(length, WAVE)


@dataclass(frozen=True)
class _Schedule:
    """The loops around one chunk's programs."""

    run: Runner
    batch: Batch
    regions: Region
    method: Polysa
    starts_from: Callable[[Any], Starts]

    @property
    def shape(self) -> tuple[int, int, int]:
        """n, k and t."""
        _, k, t, n = self.batch.A.shape
        return n, k, t

    @property
    def length(self) -> int:
        return selections_tried(self.method, *self.shape[1:])

    def turns(self, program: Any, state: Any, number: int, shared_at: Callable[[Any], Any], **static: Any) -> Any:
        """Up to `number` turns of `attempt` or `learn`, each in as many calls as it takes."""
        run = self.run

        def step(turn: Any, state: Any) -> Any:
            shared = shared_at(turn)

            def next_call(call: Any, state: Any) -> Any:
                begins = call == 0 if isinstance(call, jax.Array) else np.bool_(call == 0)
                options = {"sizing": run.sizing, **static}
                return run(program, self.regions, spent=state[:-1], shared=(*shared, begins), **options)

            return run.repeat(FOREVER, next_call, (*state, state[0].searching), lambda state: state[-1])[:-1]

        return run.repeat(number, step, state, lambda state: state[0].searching)

    def waves(self, state: _State, number: int, wave_at: Callable[[Any], Wave], size: dict[str, Any]) -> _State:
        def shared_at(turn: Any) -> tuple[Wave, Starts]:
            wave = wave_at(turn)
            return Wave(*map(_int32, wave)), self.starts_from(wave.restart)

        return self.turns(attempt, state, number, shared_at, **size)

    def first_selection(self, state: _State, size: dict[str, Any]) -> _State:
        """It goes alone, since it mostly succeeds. The others are then ranked for what is open."""
        answers, progress = self.waves(state, 1, lambda _: Wave(0, 0, 1, 0), size)
        if self.shape[2] > 1:
            most, sizing = np.int32(self.length if self.method.selections else 0), self.run.sizing
            progress = self.run(rank, self.regions, answers, spent=(progress,), shared=(most,), sizing=sizing)
        return answers, progress

    def every_selection(self, state: _State, size: dict[str, Any]) -> _State:
        state, further = self.first_selection(state, size), _ceiling(self.length - 1, WAVE)
        return self.waves(state, further, lambda turn: Wave(1 + turn * WAVE, 0, WAVE, 1), size)

    def fresh_restarts(self, state: _State, number: int, restarts: int, size: dict[str, Any]) -> _State:
        """Restarts from 1 on. A wave holds several selections, or several restarts if there is just one."""
        each = _ceiling(self.length, WAVE)

        def wave_at(turn: Any) -> Wave:
            if self.shape[2] > 1:
                return Wave(turn % each * WAVE, 1 + turn // each, WAVE, 1)
            return Wave(0, 1 + turn * WAVE, _least(WAVE, restarts - 1 - turn * WAVE), 0)

        return self.waves(state, number, wave_at, size)

    def learning_restarts(self, state: _State, later: int) -> _State:
        """So many turns from restart 1 on. With disjunctions, restart 0 has its turns before them."""
        each, first = _ceiling(self.length, RUNS_PER_TURN), int(self.shape[2] == 1)
        if not (number := later + each * (1 - first)):
            return state
        capacity, words = self.method.capacity or _LEARNING_CAPACITY, self.starts_from(0).words[0]
        partners = min(self.method.partners, max(_QUICK_PARTNERS, capacity // _LEARNING_POINTS_PER_PARTNER))

        def shared_at(turn: Any) -> tuple[Turn, Any]:
            return Turn(_int32(first + turn // each), _int32(turn % each * RUNS_PER_TURN)), words

        start = *state, self.run(first_lessons, state[1])
        return self.turns(learn, start, number, shared_at, capacity=capacity, partners=partners)[:2]

    def checked(self, state: _State) -> _State:
        return check(self.run, self.batch, state[0]), state[1]


def solve(
    run: Runner,
    batch: Batch,
    regions: Region,
    answers: Answers,
    method: Polysa,
    restarts: int,
    precisions: list[Any],
    starts_from: Callable[[Any], Starts],
    corners: Any,
    salts: UInt32[Array | np.ndarray, "B 2"] | None = None,
    most_turns: int = FOREVER,
) -> tuple[Answers, Progress]:
    """Make up to `restarts` restarts on each problem; with 0, only the quick runs.

    The first restart's full runs are made in each of the `precisions`. `starts_from(restart)` gives a wave's
    randomness, and `corners` is CSA's sample. The later restarts stop after `most_turns`.
    """
    schedule = _Schedule(run, batch, regions, method, starts_from)
    n, k, t = schedule.shape
    # The table's length follows the padded rows, so that similar shapes share their programs.
    ranked = max(schedule.length, selections_tried(Polysa(), bucket(k), t))
    options = {"t": t, "ranked": ranked, "coa": method.coa, "csa": method.csa, "sizing": run.sizing}
    state = run(prepare, regions, salts, spent=(answers,), shared=(corners,), **options)

    if is_quick := has_quick_run(method, n, k):
        # It is in float32: whatever it cannot settle has the full runs still to come.
        quick = {"capacity": _QUICK_CAPACITY, "partners": min(method.partners, _QUICK_PARTNERS), "dtype": np.float32}
        state = schedule.checked(schedule.every_selection(state, quick | {"keeps_best": False}))
    if not restarts:
        return state

    full = {"capacity": method.capacity_for(n, k), "partners": method.partners, "keeps_best": method.learns}
    # Where runs that learn will choose their own selections, a second pass over the ranked ones is time ill spent.
    full_runs = schedule.first_selection if method.learns and is_quick else schedule.every_selection
    for dtype in precisions:
        state = run(reopen_points, spent=(state[0],)), state[1]
        state = schedule.checked(full_runs(state, full | {"dtype": dtype}))
    later = min(later_turns(method, k, t, restarts), most_turns)
    if method.learns:
        return schedule.checked(schedule.learning_restarts(state, later))
    return schedule.checked(schedule.fresh_restarts(state, later, restarts, full | {"dtype": precisions[0]}))


def reopen_points(answers: Answers) -> Answers:
    """Forget the points that no check has proved. A row that misses the box would only do so again."""
    doubtful = answers.unproved & (answers.likely == SAT)
    return answers._replace(likely=jnp.where(doubtful, UNKNOWN, answers.likely)).counted()


def _int32(number: Any) -> Any:
    return number.astype(jnp.int32) if isinstance(number, jax.Array) else np.int32(number)


def _least(bound: int, number: Any) -> Any:
    """On the host a turn is a Python number, and must not go to the device for this."""
    return jnp.minimum(bound, number) if isinstance(number, jax.Array) else min(bound, number)

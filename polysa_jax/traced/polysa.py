"""POLYSA and DPOLYSA on the device: a quick run with few points, then full runs and restarts for what is open.

An attempt is one run of the polyhedron on one selection of atoms, from one restart's corners. A wave gives each open
problem up to four attempts, in neighbouring lanes of one `vmap` over the masked vertex tensor. Without disjunctions
there is a single selection, and DPOLYSA is POLYSA.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from polysa_jax.kernels import polyhedron, selection
from polysa_jax.kernels.region import Region, scrambled
from polysa_jax.methods import WAVE, Polysa, run_cells
from polysa_jax.model.batch import Batch
from polysa_jax.model.sizes import bucket
from polysa_jax.traced import selections
from polysa_jax.traced.answers import SAT, UNKNOWN, UNSAT, Answers, with_precision
from polysa_jax.traced.check import check
from polysa_jax.traced.lanes import Block, Sizing, count, for_blocks
from polysa_jax.traced.runner import FOREVER, Runner

MAX_SELECTIONS = 1024
"""The most that the device ranks for a problem. Its table grows with their number times the rows."""
_QUICK_CAPACITY, _QUICK_PARTNERS = 16, 4
_BLAME = 0.5
"""How much more weight the row gains that a failed wave violated most."""
_MEMORY = 0.9
"""The share of the rows' weights that carries over to the next wave."""
_CACHED_RUN_CELLS = 1 << 19
_CELLS_PER_CALL = 1 << 25
"""A fraction of a second on a CPU, so that the host notices its limits."""
_MAX_CPU_LANES = 64
"""A wider block of quick runs leaves the cache."""


class Starts(NamedTuple):
    """The randomness of a wave's restarts, which all problems share."""

    words: UInt32[Array, "wave 2"]
    high: Bool[Array, "wave capacity n"] | None
    """The corners to start from, unless the method is guided."""

    @classmethod
    def of(cls, seed: int, first: int, method: Polysa, n: int, k: int) -> Starts:
        """On the host: those of the restarts from `first` on."""
        words: Any = np.array([selection.seed_words(seed, first + offset) for offset in range(WAVE)])
        if method.guided:
            return cls(words, None)
        high: Any = np.array([selection.face_corners(pair, n, method.capacity_for(n, k)) for pair in words])
        return cls(words, np.pad(high, ((0, 0), (0, 0), (0, bucket(n) - n))))  # type: ignore[arg-type]

    def salted(self, salt: UInt32[Array, " 2"]) -> Starts:
        """Other starts for every salt but zero. Mirrored corners stay distinct, and even over the faces."""
        if self.high is None:
            return Starts(self.words ^ salt, None)
        odd = 2 * lax.iota(jnp.uint32, self.high.shape[-1]) + 1
        return Starts(self.words ^ salt, self.high ^ (scrambled((scrambled(salt[0]) ^ salt[1]) * odd) & 1 == 1))


class Wave(NamedTuple):
    """`size` attempts for each problem: successive selections if `across`, and otherwise successive restarts."""

    selection: Any
    restart: Any
    size: Any
    across: Any


class Progress(NamedTuple):
    """What POLYSA knows of each problem besides its answer."""

    salts: UInt32[Array, "B 2"]
    scores: Float[Array, "B k t"]
    costs: Float[Array, "B k t"]
    ranking: Int[Array, "B selections k"]
    available: Int[Array, " B"]
    """How many of the ranked selections may be tried."""
    weights: Float[Array, "B k"]
    """In the order of the cuts: how much the starting corners heed each row."""
    waiting: Bool[Array, " B"]
    """The current wave has not reached this problem yet."""
    restart: Int[Array, " B"]
    tried: Int[Array, " B"]
    cuts: Int[Array, "B k 4"]
    """For each cut of the last run, or of the winning one: its row, and the points alive, made and removed."""


def prepare(
    regions: Region, salts: Array | None, answers: Answers, corners: Any, t: int, coa: bool, csa: bool, sizing: Sizing
) -> tuple[Answers, Progress]:
    """Score the atoms, and choose the first selection. A row that misses the box needs no polyhedron."""
    size, m, n = regions.A.shape
    k = m // t

    def prepare_block(block: Block, state: tuple[Answers, Progress]) -> tuple[Answers, Progress]:
        (answers, progress), own = state, with_precision(block.read(regions), regions.b.dtype)
        scores, misses = jnp.ones((len(own.b), k, t), jnp.float32), selections.misses_box(own)
        if coa or (csa and t > 1):
            scores = selections.shares(with_precision(own, jnp.float32), *corners).reshape(-1, k, t)
        # Of a row that always holds, such as padding, one atom is enough.
        repeated = (own.b == jnp.inf).reshape(-1, k, t).all(2, keepdims=True) & (jnp.arange(t) > 0)
        possible = ~misses.reshape(-1, k, t) & ~repeated
        refuted = ~(possible.any(2).all(1) & (own.lower <= own.upper).all(1))
        first_miss = misses & (jnp.arange(m) == misses.argmax(1)[:, None]) if t == 1 else None
        costs = selections.costs(scores, possible, csa)
        return answers.offer(block, UNSAT, own.lower, first_miss, where=refuted), progress._replace(
            scores=block.write(progress.scores, scores) if coa else progress.scores,
            costs=block.write(progress.costs, costs),
            ranking=block.write(progress.ranking, costs.argmin(2)[:, None]),
        )

    progress = Progress(
        salts=jnp.zeros((size, 2), jnp.uint32) if salts is None else salts,
        scores=jnp.ones((size, k, t), jnp.float32),
        costs=jnp.zeros((size, k, t), jnp.float32),
        ranking=jnp.zeros((size, 1 if t == 1 else min(m, MAX_SELECTIONS), k), jnp.int16),
        available=jnp.ones(size, jnp.int32),
        weights=jnp.ones((size, k), regions.b.dtype),
        waiting=jnp.zeros(size, bool),
        restart=jnp.full(size, -1, jnp.int32),
        tried=jnp.zeros(size, jnp.int32),
        cuts=jnp.full((size, k, 4), -1, jnp.int32),
    )
    lanes = min(size, sizing.lanes(m * n * n, selections.CACHED_CELLS))
    answers, progress = for_blocks(answers.unproved, lanes, prepare_block, (answers, progress))
    return answers.counted(), progress


def rank(regions: Region, answers: Answers, progress: Progress, most: Int[Array, ""], sizing: Sizing) -> Progress:
    """Rank the further selections of the undecided problems: `most` of them, or k·t if that is 0."""
    (size, length, k), t = progress.ranking.shape, progress.costs.shape[2]

    def rank_block(block: Block, progress: Progress) -> Progress:
        ranking, existing = jax.vmap(functools.partial(selections.cheapest, size=length))(block.read(progress.costs))
        rows = (block.read(regions.b) != jnp.inf).reshape(-1, k, t).any(2).sum(1, dtype=jnp.int32)
        available = jnp.minimum(existing, jnp.where(most > 0, most, jnp.maximum(1, rows * t)))
        return progress._replace(
            ranking=block.write(progress.ranking, ranking), available=block.write(progress.available, available)
        )

    return for_blocks(answers.undecided, min(size, sizing.lanes(length * k * t, 1 << 14)), rank_block, progress)


def attempt(
    regions: Region,
    answers: Answers,
    progress: Progress,
    wave: Wave,
    starts: Starts,
    begins: Bool[Array, ""],
    capacity: int,
    partners: int,
    dtype: Any,
    sizing: Sizing,
) -> tuple[Answers, Progress, Int[Array, " 1"]]:
    """Run a wave on the undecided problems, and offer the point of each one's first successful attempt.

    A call stops after a fixed amount of work. It says how many problems still wait, and the next call goes on.
    """
    (size, k, t), n = progress.scores.shape, regions.A.shape[2]
    cells = run_cells(capacity, partners, k, n)
    lanes = max(WAVE, min(size * WAVE, sizing.lanes(cells, min(_CACHED_RUN_CELLS, _MAX_CPU_LANES * cells))))
    repeats = jnp.where(wave.size > 2, WAVE, wave.size).astype(jnp.int32)
    lane = lax.iota(jnp.int32, lanes)
    offset = lane % repeats
    chosen, start = wave.selection + wave.across * offset, (1 - wave.across) * offset
    mates = jnp.minimum((lane - offset)[:, None] + lax.iota(jnp.int32, WAVE), lanes - 1)

    def one(region: Region, scores: Array, atoms: Array, weights: Array, salt: Array, start: Array) -> Any:
        atoms = lax.iota(jnp.int32, k) * t + atoms
        order = selections.most_restrictive_first(scores.ravel()[atoms])
        rows = Region(region.lower, region.upper, *(array[atoms[order]] for array in region[2:]))
        words, high = jax.tree.map(lambda part: jnp.asarray(part)[start], starts).salted(salt)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        run = polyhedron.run(with_precision(rows, dtype), key, capacity, partners, weights, high)
        return run.found, run.x, run.blame, jnp.stack([order, *run.statistics], axis=-1)

    def attempt_block(block: Block, state: tuple[Answers, Progress]) -> tuple[Answers, Progress]:
        answers, progress = state
        own, scores, salts, available = block.read((regions, progress.scores, progress.salts, progress.available))
        weights = jnp.where(wave.restart == 0, 1, block.read(progress.weights))
        atoms = progress.ranking.at[block.problems, chosen].get(mode="clip")
        found, x, blame, cuts = jax.vmap(one)(own, scores, atoms, weights, salts, start)

        found &= (offset < wave.size) & (chosen < available)
        in_wave = lax.iota(jnp.int32, WAVE) < wave.size
        won, winner = (found[mates] & in_wave).any(1), (found[mates] & in_wave).argmax(1)
        reports = offset == winner
        blame = jnp.nan_to_num(jnp.where(in_wave[:, None], blame[mates], 0).sum(1) / wave.size, posinf=0)
        weights = weights * (1 + _BLAME * blame / (blame.max(1, keepdims=True) + 1e-9))
        weights = _MEMORY * weights / weights.mean(1, keepdims=True) + (1 - _MEMORY)
        tried = jnp.where(won, chosen + 1, jnp.minimum(wave.selection + 1 + wave.across * (wave.size - 1), available))
        return answers.offer(block, SAT, x, where=reports & won), progress._replace(
            weights=block.write(progress.weights, weights, reports),
            waiting=block.write(progress.waiting, False, reports),
            restart=block.write(progress.restart, jnp.where(won, wave.restart + start, -1), reports),
            tried=block.write(progress.tried, jnp.maximum(tried, block.read(progress.tried)), reports),
            cuts=block.write(progress.cuts, cuts, reports),
        )

    todo = jnp.where(begins, answers.undecided & (wave.selection < progress.available), progress.waiting)
    most = max(1, _CELLS_PER_CALL // (min(lanes, _MAX_CPU_LANES) * cells))
    answers, progress = for_blocks(
        todo, lanes, attempt_block, (answers, progress._replace(waiting=todo)), repeats, most
    )
    # A problem that has run out of selections must not keep the loop over waves going.
    more = answers.undecided & (wave.selection + wave.across * wave.size < progress.available)
    return answers._replace(searching=count(more)), progress, count(progress.waiting)


def has_quick_run(method: Polysa, n: int, k: int) -> bool:
    """Whether a run with few points goes before the full ones."""
    return method.guided and method.capacity_for(n, k) > _QUICK_CAPACITY


def _selections(method: Polysa, k: int, t: int) -> int:
    return 1 if t == 1 else min(method.selections or MAX_SELECTIONS, MAX_SELECTIONS, max(1, k * t))


def _waves_each(restarts: int) -> int:
    """The first run goes alone, since it mostly succeeds."""
    return 1 + -(-(restarts - 1) // WAVE)


def full_waves(method: Polysa, k: int, t: int, restarts: int) -> int:
    """How many waves of full runs a problem without a solution takes."""
    return _selections(method, k, t) * _waves_each(restarts)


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
    salts: Array | None = None,
    most_waves: int = FOREVER,
) -> tuple[Answers, Progress]:
    """The quick run on every selection, and then `restarts` full runs on one selection after another.

    `starts_from(restart)` gives a wave's randomness, and `corners` is CSA's sample. The full runs stop after
    `most_waves`.
    """
    (_, k, t, n), sizing = batch.A.shape, run.sizing
    length = _selections(method, k, t)
    options = {"t": t, "coa": method.coa, "csa": method.csa, "sizing": sizing}
    answers, progress = run(prepare, regions, salts, spent=(answers,), shared=(corners,), **options)

    def waves(state: Any, number: int, wave_at: Callable[[Any], Wave], **size: Any) -> Any:
        def step(turn: Any, state: Any) -> Any:
            wave = wave_at(turn)
            shared = Wave(*(_int32(part) for part in wave)), starts_from(wave.restart)

            def next_slice(call: Any, state: Any) -> Any:
                begins = call == 0 if isinstance(call, jax.Array) else np.bool_(call == 0)
                return run(attempt, regions, spent=state[:2], shared=(*shared, begins), sizing=sizing, **size)

            return run.repeat(FOREVER, next_slice, (*state, state[0].searching), lambda state: state[2])[:2]

        return run.repeat(number, step, state, lambda state: state[0].searching)

    def ranked(answers: Answers, progress: Progress) -> tuple[Answers, Progress]:
        if t == 1:
            return answers, progress
        most = np.int32(length if method.selections else 0)
        return answers, run(rank, regions, answers, spent=(progress,), shared=(most,), sizing=sizing)

    if has_quick_run(method, n, k):
        # It is in float32: whatever it cannot settle has the full runs still to come.
        quick = {"capacity": _QUICK_CAPACITY, "partners": min(method.partners, _QUICK_PARTNERS), "dtype": np.float32}
        state = ranked(*waves((answers, progress), 1, lambda _: Wave(0, 0, 1, 0), **quick))
        further = -(-(length - 1) // WAVE)
        answers, progress = waves(state, further, lambda turn: Wave(1 + turn * WAVE, 0, WAVE, 1), **quick)
        answers = check(run, batch, answers)

    each, number = _waves_each(restarts), min(full_waves(method, k, t, restarts), most_waves)

    def full_wave(turn: Any) -> Wave:
        later = turn % each > 0
        first = later * (1 + (turn % each - 1) * WAVE)
        return Wave(turn // each, first, 1 + later * (_least(WAVE, restarts - first) - 1), 0)

    for dtype in precisions if restarts else ():
        full = {"capacity": method.capacity_for(n, k), "partners": method.partners, "dtype": dtype}
        answers, progress = waves(ranked(run(reopen_points, spent=(answers,)), progress), number, full_wave, **full)
        answers = check(run, batch, answers)
    return answers, progress


def reopen_points(answers: Answers) -> Answers:
    """Forget the points that no check has proved. A row that misses the box would only do so again."""
    doubtful = answers.unproved & (answers.likely == SAT)
    return answers._replace(likely=jnp.where(doubtful, UNKNOWN, answers.likely)).counted()


def _int32(number: Any) -> Any:
    return number.astype(jnp.int32) if isinstance(number, jax.Array) else np.int32(number)


def _least(bound: int, number: Any) -> Any:
    """On the host a turn is a Python number, and must not go to the device for this."""
    return jnp.minimum(bound, number) if isinstance(number, jax.Array) else min(bound, number)

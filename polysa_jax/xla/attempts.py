"""The programs for POLYSA's and DPOLYSA's runs from the corners of the box, as the papers have them.

An attempt is one run of the polyhedron on one selection of atoms, from one restart's corners. A wave gives each open
problem up to four attempts, in neighbouring lanes of one `vmap` over the masked vertex tensor. Without disjunctions
there is a single selection, and DPOLYSA is POLYSA.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from polysa_jax.kernels import learning, polyhedron, selection
from polysa_jax.kernels.region import Region, scrambled, to_unit
from polysa_jax.methods import WAVE, Polysa, run_cells
from polysa_jax.model.sizes import bucket
from polysa_jax.xla import selections
from polysa_jax.xla.answers import SAT, UNSAT, Answers, with_precision
from polysa_jax.xla.lanes import Block, Sizing, count, for_blocks

_CACHED_RUN_CELLS = 1 << 19
"""Of a block of runs, so that their points stay in a CPU's cache."""
_CACHED_RANKING_CELLS = 1 << 14
"""Likewise, of a block that ranks its selections."""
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
    best: Float[Array, "B n"]
    """In the unit box: the least violating point of the full run on the first selection, for runs that learn."""
    waiting: Bool[Array, " B"]
    """The current wave has not reached this problem yet."""
    restart: Int[Array, " B"]
    tried: Int[Array, " B"]
    cuts: Int[Array, "B k 4"]
    """For each cut of the last run, or of the winning one: its row, and the points alive, made and removed."""


def lanes_for(cells: int, sizing: Sizing) -> int:
    """The width of a block of runs that each work on so many cells."""
    return sizing.lanes(cells, min(_CACHED_RUN_CELLS, _MAX_CPU_LANES * cells))


def blocks_per_call(lanes: int, cells: int) -> int:
    """How many such blocks one call works on."""
    return max(1, _CELLS_PER_CALL // (min(lanes, _MAX_CPU_LANES) * cells))


def selected(region: Region, atoms: Int[Array, " k"]) -> Region:
    """One problem's box, with the atoms at these places as its rows."""
    return Region(region.lower, region.upper, *(array[atoms] for array in region[2:]))


def prepare(
    regions: Region,
    salts: Array | None,
    answers: Answers,
    corners: Any,
    t: int,
    ranked: int,
    coa: bool,
    csa: bool,
    sizing: Sizing,
) -> tuple[Answers, Progress]:
    """Score the atoms, and choose the first of `ranked` selections. A row that misses the box needs no polyhedron."""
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
        ranking=jnp.zeros((size, ranked, k), jnp.int16),
        available=jnp.ones(size, jnp.int32),
        best=jnp.zeros((size, n), regions.b.dtype),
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

    return for_blocks(
        answers.undecided, min(size, sizing.lanes(length * k * t, _CACHED_RANKING_CELLS)), rank_block, progress
    )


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
    keeps_best: bool,
    sizing: Sizing,
) -> tuple[Answers, Progress, Int[Array, " 1"]]:
    """Run a wave on the undecided problems, and offer the point of each one's first successful attempt.

    A call stops after a fixed amount of work. It says how many problems still wait, and the next call goes on.
    """
    (size, k, t), n = progress.scores.shape, regions.A.shape[2]
    cells = run_cells(capacity, partners, k, n)
    lanes = max(WAVE, min(size * WAVE, lanes_for(cells, sizing)))
    repeats = jnp.where(wave.size > 2, WAVE, wave.size).astype(jnp.int32)
    lane = lax.iota(jnp.int32, lanes)
    offset = lane % repeats
    chosen, start = wave.selection + wave.across * offset, (1 - wave.across) * offset
    mates = jnp.minimum((lane - offset)[:, None] + lax.iota(jnp.int32, WAVE), lanes - 1)

    def one(region: Region, scores: Array, atoms: Array, salt: Array, start: Array) -> Any:
        atoms = lax.iota(jnp.int32, k) * t + atoms
        order = selections.most_restrictive_first(scores.ravel()[atoms])
        rows = with_precision(selected(region, atoms[order]), dtype)
        words, high = jax.tree.map(lambda part: jnp.asarray(part)[start], starts).salted(salt)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        run, (unit, frame) = polyhedron.run(rows, key, capacity, partners, high=high), to_unit(rows)
        return (
            run.found,
            run.x,
            learning.least_violating(unit, frame.unit(run.polyhedron.points)),
            jnp.stack([order, *run.statistics], axis=-1),
        )

    def attempt_block(block: Block, state: tuple[Answers, Progress]) -> tuple[Answers, Progress]:
        answers, progress = state
        own, scores, salts, available = block.read((regions, progress.scores, progress.salts, progress.available))
        atoms = progress.ranking.at[block.problems, chosen].get(mode="clip")
        found, x, best, cuts = jax.vmap(one)(own, scores, atoms, salts, start)

        found &= (offset < wave.size) & (chosen < available)
        in_wave = lax.iota(jnp.int32, WAVE) < wave.size
        won, winner = (found[mates] & in_wave).any(1), (found[mates] & in_wave).argmax(1)
        reports = offset == winner
        tried = jnp.where(won, chosen + 1, jnp.minimum(wave.selection + 1 + wave.across * (wave.size - 1), available))
        return answers.offer(block, SAT, x, where=reports & won), progress._replace(
            best=block.write(progress.best, jnp.nan_to_num(best), chosen == 0) if keeps_best else progress.best,
            waiting=block.write(progress.waiting, False, reports),
            restart=block.write(progress.restart, jnp.where(won, wave.restart + start, -1), reports),
            tried=block.write(progress.tried, jnp.maximum(tried, block.read(progress.tried)), reports),
            cuts=block.write(progress.cuts, cuts, reports),
        )

    todo = jnp.where(begins, answers.undecided & (wave.selection < progress.available), progress.waiting)
    state = answers, progress._replace(waiting=todo)
    answers, progress = for_blocks(todo, lanes, attempt_block, state, repeats, blocks_per_call(lanes, cells))
    return answers.counted(), progress, count(progress.waiting)

"""These programs make POLYSA's and DPOLYSA's runs from the corners of the box, as the papers have them.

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

from polysa_jax.kernels import polyhedron, selection
from polysa_jax.kernels.region import Region, pick, scrambled
from polysa_jax.methods import WAVE, Polysa, run_cells
from polysa_jax.model.batch import Batch
from polysa_jax.papers import selections
from polysa_jax.xla.answers import SAT, UNSAT, Answers, as_regions, with_precision
from polysa_jax.xla.lanes import Block, Sizing, count, for_blocks, for_open_blocks
from polysa_jax.xla.runner import many_loops

_CACHED_RUN_CELLS = 1 << 19
"""A block of runs has at most this many cells, so that their points stay in a CPU's cache."""
_CACHED_RANKING_CELLS = 1 << 14
"""A block that ranks its selections has at most this many cells, so that it stays in a CPU's cache."""
_CELLS_PER_CALL = 1 << 25
"""This many cells take a fraction of a second on a CPU, so the host notices its limits between calls."""
_MAX_CPU_LANES = 64
"""A wider block of quick runs leaves the cache."""


class Starts(NamedTuple):
    """`Starts` holds the random choices of a wave's restarts, which all problems share."""

    words: UInt32[Array, "wave 2"]
    high: Bool[Array, "wave capacity n"] | None
    """These are the corners to start from, or None if the method is guided."""

    @classmethod
    def of(cls, seed: int, first: int, method: Polysa, n: int, k: int, width: int) -> Starts:
        """Draw on the host the starts of the restarts from `first` on, for n variables that are padded to `width`."""
        words: Any = np.array([selection.seed_words(seed, first + offset) for offset in range(WAVE)])
        if method.guided:
            return cls(words, None)
        high: Any = np.array([selection.face_corners(pair, n, method.capacity_for(n, k)) for pair in words])
        return cls(words, np.pad(high, ((0, 0), (0, 0), (0, width - n))))  # type: ignore[arg-type]

    def salted(self, salt: UInt32[Array, " 2"]) -> Starts:
        """Return other starts for every salt but zero. Mirrored corners stay distinct, and even over the faces."""
        if self.high is None:
            return Starts(self.words ^ salt, None)
        odd = 2 * lax.iota(jnp.uint32, self.high.shape[-1]) + 1
        return Starts(self.words ^ salt, self.high ^ (scrambled((scrambled(salt[0]) ^ salt[1]) * odd) & 1 == 1))


class Wave(NamedTuple):
    """A `Wave` gives each problem `size` attempts.

    They are successive selections with disjunctions, and otherwise successive restarts.
    """

    selection: Any
    restart: Any
    size: Any


class Progress(NamedTuple):
    """`Progress` holds what POLYSA knows of each problem besides its answer."""

    salts: UInt32[Array, "B 2"]
    scores: Float[Array, "B k t"]
    costs: Float[Array, "B k t"]
    ranking: Int[Array, "B selections k"]
    available: Int[Array, " B"]
    """This says how many of the ranked selections may be tried."""
    waiting: Bool[Array, " B"]
    """The current wave has not reached this problem yet."""
    restart: Int[Array, " B"]
    tried: Int[Array, " B"]
    cuts: Int[Array, "B k 4"]
    """For each cut of the last or the winning run, this has its row, and the points alive, made and removed."""


class Runs(NamedTuple):
    """`Runs` gives the size and the float type of the runs that a program makes."""

    capacity: int
    partners: int
    dtype: Any = np.float32
    in_waves: bool = False
    """This says whether a problem may take several lanes."""

    def lanes(self, k: int, n: int, sizing: Sizing) -> int:
        """Return the width of a block. An accelerator's depends on the runs' storage, and a CPU's on their work."""
        stored, cells = self.capacity * (k + n + self.partners), run_cells(self.capacity, self.partners, k, n)
        return sizing.lanes(stored if sizing.is_accelerator else cells, min(_CACHED_RUN_CELLS, _MAX_CPU_LANES * cells))

    def blocks_per_call(self, k: int, n: int, lanes: int, each: int = 1) -> int:
        """Return how many blocks one call from the host works on, if `each` lane makes so many runs."""
        cells = each * run_cells(self.capacity, self.partners, k, n)
        return max(1, _CELLS_PER_CALL // (min(lanes, _MAX_CPU_LANES) * cells))


def regions_of(block: Block, rows: Batch, dtype: Any) -> Region:
    """Return a block's problems as regions in this float type."""
    return with_precision(as_regions(block.read(rows)), dtype)


def selected(region: Region, atoms: Int[Array, " k"]) -> Region:
    """Return one problem's box, with only the given atoms as its rows."""
    return Region(region.lower, region.upper, *(pick(array, atoms) for array in region[2:]))


@many_loops
def prepare(
    rows: Batch,
    answers: Answers,
    corners: selections.Corners,
    ranked: int,
    coa: bool,
    csa: bool,
    sizing: Sizing,
) -> tuple[Answers, Progress]:
    """Score the atoms, and choose the first of `ranked` selections. A row that misses the box needs no polyhedron."""
    size, k, t, n = rows.A.shape

    def prepare_block(block: Block, state: tuple[Answers, Progress]) -> tuple[Answers, Progress]:
        (answers, progress), own = state, regions_of(block, rows, rows.b.dtype)
        scores, misses = jnp.ones((len(own.b), k, t), jnp.float32), selections.misses_box(own)
        if coa or (csa and t > 1):
            scores = selections.shares(with_precision(own, jnp.float32), corners).reshape(-1, k, t)
        # Of a row that always holds, such as padding, one atom is enough.
        repeated = (own.b == jnp.inf).reshape(-1, k, t).all(2, keepdims=True) & (np.arange(t) > 0)
        possible = ~misses.reshape(-1, k, t) & ~repeated
        refuted = ~(possible.any(2).all(1) & (own.lower <= own.upper).all(1))
        if coa:
            progress = progress._replace(scores=block.write(progress.scores, scores))
        if t == 1:
            first_miss = misses & (np.arange(k) == misses.argmax(1)[:, None])
            return answers.offer(block, UNSAT, own.lower, first_miss, where=refuted), progress
        costs = selections.costs(scores, possible, csa)
        return answers.offer(block, UNSAT, own.lower, where=refuted), progress._replace(
            costs=block.write(progress.costs, costs), ranking=block.write(progress.ranking, costs.argmin(2)[:, None])
        )

    progress = Progress(
        salts=jnp.zeros((size, 2), jnp.uint32),
        scores=jnp.ones((size, k, t), jnp.float32),
        costs=jnp.zeros((size, k, t), jnp.float32),
        ranking=jnp.zeros((size, ranked, k), jnp.int16),
        available=jnp.ones(size, jnp.int32),
        waiting=jnp.zeros(size, bool),
        restart=jnp.full(size, -1, jnp.int32),
        tried=jnp.zeros(size, jnp.int32),
        cuts=jnp.full((size, k, 4), -1, jnp.int32),
    )
    lanes = min(size, sizing.lanes(*selections.scoring_cells(k * t, n)))
    answers, progress = for_blocks(answers.unproved, lanes, prepare_block, (answers, progress), sizing)
    return answers.counted(), progress


@many_loops
def rank(limits: Float[Array, "B k t"], answers: Answers, progress: Progress, most: Array, sizing: Sizing) -> Progress:
    """Rank the further selections of the undecided problems: `most` of them, or k·t if that is 0."""
    (size, length, k), t = progress.ranking.shape, limits.shape[2]

    def rank_block(block: Block, progress: Progress) -> Progress:
        ranking, existing = jax.vmap(functools.partial(selections.cheapest, size=length))(block.read(progress.costs))
        clauses = (block.read(limits) != jnp.inf).any(2).sum(1, dtype=jnp.int32)
        available = jnp.minimum(existing, jnp.where(most > 0, most, jnp.maximum(1, clauses * t)))
        return progress._replace(
            ranking=block.write(progress.ranking, ranking), available=block.write(progress.available, available)
        )

    lanes = min(size, sizing.lanes(length * k * t, _CACHED_RANKING_CELLS))
    return for_blocks(answers.undecided, lanes, rank_block, progress, sizing)


def _winners(found: Bool[Array, " lanes"], offset: Int[Array, " lanes"], size: Array) -> tuple[Array, Array]:
    """Say whether each lane's problem has a successful attempt, and whether the lane is the one to report for it."""
    lanes, places = len(found), lax.iota(jnp.int32, WAVE)
    mates = pick(found, (lax.iota(jnp.int32, lanes) - offset)[:, None] + places) & (places < size)
    first = jnp.where(mates, places, WAVE).min(1)
    return first < WAVE, offset == jnp.where(first < WAVE, first, 0)


@many_loops
def attempt(
    rows: Batch,
    answers: Answers,
    progress: Progress,
    wave: Wave,
    starts: Starts,
    begins: Bool[Array, ""],
    runs: Runs,
    in_calls: bool,
    sizing: Sizing,
) -> tuple[Answers, Progress, Int[Array, " 1"]]:
    """Run a wave on the undecided problems, and offer the point of each one's first successful attempt.

    Without one, `x` gets the least violating point. If the work is done `in_calls`, each stops after a fixed amount. It
    says how many problems still wait, and the next call goes on.
    """
    (size, k, t, n), widest = rows.A.shape, WAVE if runs.in_waves else 1
    lanes = max(widest, min(size * widest, runs.lanes(k, n, sizing)))
    repeats = jnp.where(wave.size > 2, WAVE, wave.size).astype(jnp.int32) if runs.in_waves else 1
    offset: Any = np.arange(lanes, dtype=np.int32) & (repeats - 1)
    chosen, start = (wave.selection + offset, 0 * offset) if t > 1 else (0 * offset, offset)

    def one(region: Region, scores: Array, atoms: Array | None, salt: Array, start: Array) -> Any:
        places = None if atoms is None else lax.iota(jnp.int32, k) * t + atoms
        order = selections.most_restrictive_first(scores.ravel() if places is None else pick(scores.ravel(), places))
        words, high = jax.tree.map(lambda part: pick(part, start), starts).salted(salt)
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        ordered = order if places is None else pick(places, order)
        run = polyhedron.run(selected(region, ordered), key, runs.capacity, runs.partners, high=high)
        return run.found, run.x, jnp.stack([order, *run.statistics], axis=-1)

    def attempt_block(block: Block, state: tuple[Answers, Progress]) -> tuple[Answers, Progress]:
        answers, progress = state
        scores, salts, available = block.read((progress.scores, progress.salts, progress.available))
        atoms = progress.ranking.at[block.problems, chosen].get(mode="clip") if t > 1 else None
        won, x, cuts = jax.vmap(one)(regions_of(block, rows, runs.dtype), scores, atoms, salts, start)
        if runs.in_waves:
            won, reports = _winners(won & (chosen < available), offset, wave.size)
            block = block._replace(busy=block.busy & reports)
        if t > 1:
            tried = jnp.where(won, chosen + 1, jnp.minimum(wave.selection + wave.size, available))
            progress = progress._replace(
                tried=block.write(progress.tried, jnp.maximum(tried, block.read(progress.tried)))
            )
        return answers._replace(x=block.write(answers.x, x)), progress._replace(
            restart=block.write(progress.restart, jnp.where(won, wave.restart + start, -1)),
            cuts=block.write(progress.cuts, cuts),
        )

    todo = jnp.where(begins, answers.undecided & (wave.selection < progress.available), progress.waiting)
    state, most = (answers, progress), runs.blocks_per_call(k, n, lanes) if in_calls else None
    (answers, progress), waiting = for_open_blocks(todo, lanes, attempt_block, state, repeats, most)
    found = todo & ~waiting & (progress.restart >= 0)
    answers = answers._replace(likely=jnp.where(found, SAT, answers.likely), offered=answers.offered | found)
    return answers.counted(), progress._replace(waiting=waiting), count(waiting)

"""This module runs the tree search or POLYSA on a chunk, records the audited answers, and hands over the rest."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.methods import Polysa
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.packing import Drawn
from polysa_jax.model.sizes import coarse_bucket
from polysa_jax.papers import polysa
from polysa_jax.papers.attempts import Starts
from polysa_jax.papers.selections import corner_sample
from polysa_jax.proof.bounding import verdict
from polysa_jax.proof.namespace import host
from polysa_jax.proof.outcome import Status
from polysa_jax.solvers import audit
from polysa_jax.solvers.chunks import Chunk
from polysa_jax.solvers.handover import for_kernel
from polysa_jax.solvers.xla_trees import WORK_PER_STEP, Witness
from polysa_jax.xla import auto, trees
from polysa_jax.xla.answers import Answers, without_disequations
from polysa_jax.xla.check import check_disequations
from polysa_jax.xla.launch import Launcher, within_memory
from polysa_jax.xla.loading import Loaded, blank_answers, load, width
from polysa_jax.xla.precompile import precompile
from polysa_jax.xla.programs import signature
from polysa_jax.xla.runner import FOREVER

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_AUDIT_GRACE = 1.0
"""Trees may be searched again for the audit until so many seconds past the time limit."""
_ONE_TREE_IN = 1 << 16
"""One tree in so many is audited, since each keeps a whole block running and the host downloads its every round."""
_WORK_PER_TURN = 20_000
"""A turn of POLYSA's runs counts for this much in a problem's allowance of work."""
_STEPS_BEFORE_KERNEL = 1 << 16
"""The kernel takes over after so many steps. A problem has only one lane, which is slow if it outlasts its chunk."""


class Leftovers(NamedTuple):
    """This holds the problems of a chunk that are still open, with what the device made of them."""

    indices: Int[np.ndarray, " left"]
    likely: Int[np.ndarray, " left"]
    x: Float[np.ndarray, "left n"]
    y: Float[np.ndarray, "left k"]
    """`x` and `y` have no meaning where `likely` is unknown."""


class SearchReport(NamedTuple):
    """This holds what comes back from the device for every problem. A field that the run has no use for is None."""

    status: Any
    likely: Any
    misdrawn: Any
    restart: Any = None
    tried: Any = None
    x: Any = None
    y: Any = None
    cuts: Any = None


class _ChunkSearch(abc.ABC):
    """This runs one chunk on the device. A subclass supplies the search."""

    answers: Answers
    report: SearchReport

    def __init__(self, run: Launcher, chunk: Chunk, length: int, restarts: int) -> None:
        self.run, self.chunk, self.length, self.restarts, self.settings = run, chunk, length, restarts, chunk.settings
        self.wanted, run.shapes = chunk.verdicts.is_open(), None
        self.loaded: Loaded = load(run, chunk.source, length)
        run.shapes = signature(self.loaded)
        self.precisions = list(map(np.dtype, dict.fromkeys([self.settings.precision, "float64"])))
        self.program = run.kind, run.sizing, self.settings.method, self.settings.precision, run.shapes
        self.with_evidence = chunk.verdicts.keeps_evidence or self.settings.check == "host"

    @abc.abstractmethod
    def searched(self, run: Launcher) -> tuple[Answers, dict[str, Any]]:
        """Return the answers before the disequations are checked, and the report's fields that only this search has."""

    @abc.abstractmethod
    def paused(self) -> Bool[np.ndarray, " B"]:
        """Mark the problems that have used up their allowance of work."""

    def run_method(self, run: Launcher) -> tuple[Answers, SearchReport]:
        answers, extras = self.searched(run)
        answers = run(check_disequations, self.loaded.batch, spent=(answers,), sizing=run.sizing)
        extras |= {"x": answers.x, "y": answers.y} if self.with_evidence else {}
        return answers, SearchReport(answers.status, answers.likely, self.loaded.misdrawn, **extras)

    def with_every_download(self, run: Launcher) -> None:
        answers, report = self.run_method(run)
        run.head(report, 1)
        if not self.with_evidence:
            run.rows((answers.x, answers.y), np.arange(1))

    def solve(self) -> None:
        if not self.settings.alone:
            kind = self.program, min(self.restarts, 2), self.with_evidence
            precompile(self.run, kind, self.with_every_download)
        self.answers, report = self.run_method(self.run)
        self.report = self.run.read(report, len(self.wanted))

    def candidates(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `x` and `y` of these problems. Only they are downloaded, unless the report has them all."""
        n, k, _, _ = self.chunk.source.shape
        if self.report.x is not None:
            return self.report.x[indices, :n], self.report.y[indices, :k]
        x, y = self.run.rows((self.answers.x, self.answers.y), indices)
        return x[:, :n], y[:, :k]

    def audit(self, status: Int[np.ndarray, " B"]) -> Int[np.ndarray, " B"]:
        """Audit a sample on the host, and return the answers that may stand. Raise LimitReached if one is wrong."""
        if len(sample := audit.sample(self.program, status, [Status.SAT, Status.UNSAT])):
            packed = self.chunk.source.take(sample)
            audit.confirm(self.program, packed, self.settings, status[sample], *self.candidates(sample))
        return status

    def record(self, status: Int[np.ndarray, " B"]) -> None:
        """Make these answers of the device verdicts, once they have passed the audit."""
        verdicts, (n, k, t, _) = self.chunk.verdicts, self.chunk.source.shape
        status = self.audit(status)
        np.copyto(verdicts.status, status, where=self.wanted)
        if verdicts.keeps_evidence:
            np.copyto(verdicts.x, self.report.x[:, :n], where=(status == int(Status.SAT))[:, None])
            if t == 1:
                np.copyto(verdicts.y, self.report.y[:, :k], where=(status == int(Status.UNSAT))[:, None])

    def finish(self) -> tuple[Leftovers, Bool[np.ndarray, " B"]]:
        """Record what is proved. Return the rest, and the problems that the host must draw."""
        (source, settings, verdicts), (status, likely, misdrawn, *_) = self.chunk, self.report
        if settings.check == "device":
            # A point must also pass the clauses that the arrays leave out, which only the host can check.
            self.record(status * (status != int(Status.SAT)) if source.has_rest else status)
        misdrawn = self.wanted & (misdrawn is not None and misdrawn)
        left = np.flatnonzero(verdicts.is_open() & ~misdrawn & ~self.paused())
        (n, k, t, _), likely = source.shape, likely[left]
        x, y, known = (
            np.full((len(left), n), np.nan),
            np.zeros((len(left), k * (t == 1))),
            likely != int(Status.UNKNOWN),
        )
        x[known], y[known] = self.candidates(left[known])
        return Leftovers(left, likely, x, y), misdrawn


class _ChunkTreeSearch(_ChunkSearch):
    """This runs `auto` on problems with disjunctions or integers."""

    def __init__(self, run: Launcher, chunk: Chunk, length: int, restarts: int) -> None:
        super().__init__(run, chunk, length, restarts)
        self.tasks = run(trees.pad_for_trees, without_disequations(self.loaded.batch))
        if not self.loaded.batch.has_plain_clauses:  # no check would accept the first search's point
            self.precisions = self.precisions[-1:]
        self.last_step = _STEPS_BEFORE_KERNEL if for_kernel(self.settings) else trees.MOST_STEPS
        self.most_steps = int(min(self.settings.effort / WORK_PER_STEP, self.last_step))

    def searched(self, run: Launcher) -> tuple[Answers, dict[str, Any]]:
        batch, regions = self.loaded.batch, self.tasks.regions
        answers = auto.screened(run, batch, regions, blank_answers(run, self.loaded, regions, self.wanted))
        if run.has_work(answers.searching):
            answers = auto.by_trees(run, batch, self.tasks, answers, self.precisions, self.most_steps)
        return answers, {}

    def paused(self) -> Bool[np.ndarray, " B"]:
        return (self.report.likely == int(Status.UNKNOWN)) & (self.most_steps < self.last_step)

    def refuted_on_host(self, indices: np.ndarray, upward: bool) -> Bool[np.ndarray, " some"]:
        """Mark the problems that the host confirms as refuted. No leaves are kept, so it watches a second search."""
        t, tasks = self.chunk.source.shape[2], trees.pad_for_trees(self.chunk.source.take(indices).batch, xp=np)
        box = trees.Boxes.of(tasks.disjunctive(t), None, False, host)
        refuted = box.is_empty.copy()
        for dtype in self.precisions:
            if refuted.all():
                break
            witness = Witness(self.run, tasks.within(box), t, indices, self.length, upward)
            wanted = np.isin(np.arange(len(self.wanted)), indices[~refuted])
            answers = blank_answers(self.run, self.loaded, self.tasks.regions, wanted)
            auto.by_trees(self.run, self.loaded.batch, self.tasks, answers, [dtype], self.most_steps, witness)
            self.run.budget.tick()
            refuted |= np.minimum(*verdict.ObjectiveBounds.of(witness.tree_bound, box.cutoff, box.whole)) == np.inf
        return refuted

    def audit(self, status: Int[np.ndarray, " B"]) -> Int[np.ndarray, " B"]:
        refuted = status == int(Status.UNSAT)
        super().audit(status * ~refuted)
        if not len(sample := audit.sample_trees(self.program, refuted, _ONE_TREE_IN)):
            return status
        self.run.budget = self.settings.budget.extended(_AUDIT_GRACE)
        try:
            holds = self.refuted_on_host(sample, upward=True)
        except LimitReached:  # there is no time to audit the trees, so none of them counts
            return status * ~refuted
        finally:
            self.run.budget = self.settings.budget
        audit.conclude_trees(self.program, holds, self.settings)
        return status

    def finish(self) -> tuple[Leftovers, Bool[np.ndarray, " B"]]:
        """Record what is proved, and return the rest.

        A problem on its own needs a proof in rationals, so it is left.
        """
        refuted = np.flatnonzero(self.wanted & (self.report.status == int(Status.UNSAT)))
        if self.settings.check == "host" and not self.settings.alone and len(refuted):
            self.chunk.verdicts.status[refuted[self.refuted_on_host(refuted, upward=False)]] = Status.UNSAT
        return super().finish()


class _PolysaSearch(_ChunkSearch):
    """This runs POLYSA or DPOLYSA."""

    def __init__(self, run: Launcher, chunk: Chunk, length: int, restarts: int) -> None:
        super().__init__(run, chunk, length, restarts)
        assert isinstance(self.settings.method, Polysa)
        self.method, self.width = self.settings.method, coarse_bucket(chunk.source.shape[0])
        self.padded = run(polysa.pad, without_disequations(self.loaded.batch), self.loaded.box, width=self.width)
        self.most_turns = int(min(self.settings.effort / _WORK_PER_TURN, FOREVER))

    def searched(self, run: Launcher) -> tuple[Answers, dict[str, Any]]:
        (n, k, t, _), seed, salts = self.chunk.source.shape, self.settings.seed, self.chunk.source.salts
        randomness = polysa.Randomness(
            functools.lru_cache(1)(lambda first: Starts.of(seed, first, self.method, n, k, self.width)),
            corner_sample(seed, n, self.width),
            None if salts is None else run.upload(run.staged(salts, self.length, fill=0)),
        )
        answers = blank_answers(run, self.loaded, self.padded.rows, self.wanted)
        options = self.method, self.restarts, self.precisions, randomness, self.most_turns
        answers, progress = polysa.solve(run, (n, k, t), self.padded, answers, *options)
        extras = {"restart": progress.restart, "tried": progress.tried}
        return answers, extras | ({"cuts": progress.cuts} if self.with_evidence else {})

    def paused(self) -> Bool[np.ndarray, " B"]:
        needed = polysa.later_turns(self.method, *self.chunk.source.shape[1:3], self.restarts)
        return (self.report.likely == int(Status.UNKNOWN)) & (needed > self.most_turns)

    def finish(self) -> tuple[Leftovers, Bool[np.ndarray, " B"]]:
        verdicts, (_, k, t, _), report = self.chunk.verdicts, self.chunk.source.shape, self.report
        np.copyto(verdicts.restart, np.where(report.likely == int(Status.SAT), report.restart, -1), where=self.wanted)
        if t > 1:
            np.copyto(verdicts.selections, report.tried, where=self.wanted)
        if verdicts.keeps_evidence:
            np.copyto(verdicts.cuts, report.cuts[:, :k], where=self.wanted[:, None, None])
        return super().finish()


def search(chunk: Chunk, finish: Callable[[Chunk, Leftovers], None], restarts: int | None = None) -> None:
    """Solve the open problems on the device, and call `finish` on each piece that has some left.

    `restarts` replaces that of the settings; with 0, POLYSA makes its quick run only.
    """
    (source, settings, _), runs = chunk, chunk.settings.restarts if restarts is None else restarts
    drawn, kind = isinstance(source, Drawn), _PolysaSearch if isinstance(settings.method, Polysa) else _ChunkTreeSearch
    unfinished: list[tuple[Chunk, Leftovers, np.ndarray]] = []

    def search_pieces(run: Launcher, length: int) -> None:
        unfinished.clear()
        for piece in chunk.parts(length):
            settings.budget.tick()
            (attempt := kind(run, piece, length, runs)).solve()
            unfinished.append((piece, *attempt.finish()))

    within_memory(settings, source.shape, lambda sizing: width(source.shape, settings, sizing, drawn), search_pieces)
    for piece, leftovers, misdrawn in unfinished:
        if len(leftovers.indices):
            finish(piece, leftovers)
        if misdrawn.any():
            with piece.on_host(np.flatnonzero(misdrawn)) as verifier:
                search(Chunk(verifier.packed, settings, verifier.verdicts), finish, restarts)

"""Runs the programs of `traced` on a chunk, records what they prove once it is audited, and hands over the rest."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.exact.evidence import Leaves
from polysa_jax.methods import Polysa
from polysa_jax.model.sizes import power_of_two_above
from polysa_jax.proof.outcome import Status
from polysa_jax.solvers import audit
from polysa_jax.solvers.chunks import Chunk, Drawn
from polysa_jax.solvers.launch import Launcher, signature, within_memory
from polysa_jax.solvers.leaves import Watcher
from polysa_jax.solvers.loading import Loaded, capacity, load
from polysa_jax.traced import auto, polysa
from polysa_jax.traced.answers import Answers, blank
from polysa_jax.traced.check import check_disequations
from polysa_jax.traced.lanes import Sizing
from polysa_jax.traced.runner import FOREVER
from polysa_jax.traced.selections import corner_sample

_WORK_PER_STEP = 4
"""What a step of the tree search counts for in a problem's allowance of work."""
_FETCHED_AT_ONCE = 32
_rehearsed: set[Hashable] = set()


class Leftovers(NamedTuple):
    """The problems of a chunk that are still open, with what the device made of them."""

    indices: Int[np.ndarray, " left"]
    likely: Int[np.ndarray, " left"]
    x: Float[np.ndarray, "left n"]
    y: Float[np.ndarray, "left k"]
    """Both are meaningless where nothing is likely."""
    trees: list[Leaves | None]
    """For those that a tree search found likely to have no solution."""


def pick(x: Any, y: Any, places: Any) -> tuple[Any, Any]:
    """The candidates at these places of each device's part."""
    return x[places], y[places]


class _Search:
    """One chunk on the device."""

    def __init__(self, run: Launcher, chunk: Chunk, length: int, restarts: int) -> None:
        self.run, self.chunk, self.length, self.restarts = run, chunk, length, restarts
        self.settings, self.slots = chunk.settings, run.slots(len(chunk.source), length)
        run.shapes = None
        self.loaded: Loaded = load(run, chunk.source, length)
        self.misdrawn = (
            np.zeros(len(chunk.source), bool) if self.loaded.misdrawn is None else self.read(self.loaded.misdrawn)
        )
        self.wanted = chunk.verdicts.is_open() & ~self.misdrawn
        run.shapes = signature(self.loaded)
        self.precisions = list(map(np.dtype, dict.fromkeys([self.settings.precision, "float64"])))
        self.program = run.kind, run.sizing, self.settings.method, self.settings.precision, run.shapes
        self.watcher = Watcher(run, length) if self.settings.check == "host" else None
        self.stopped: Any = None
        self.progress: Any = None

    def read(self, array: Any) -> np.ndarray:
        return self.run.download(array)[self.slots]

    def blank(self, wanted: Bool[np.ndarray, " B"]) -> Answers:
        mask = self.run.staged(wanted, self.length, fill=False)
        return self.run(blank, self.loaded.regions, mask, t=self.chunk.source.shape[2])

    def solve(self) -> None:
        run, (batch, regions, _), settings, answers = self.run, self.loaded, self.settings, self.blank(self.wanted)
        run.rehearsing = not settings.alone and (self.program, self.restarts > 0) not in _rehearsed
        if isinstance(method := settings.method, Polysa):
            n, k, _, _ = self.chunk.source.shape
            starts = functools.partial(polysa.Starts.of, settings.seed, method=method, n=n, k=k)
            options = method, self.restarts, self.precisions, starts, corner_sample(settings.seed, n)
            answers, self.progress = polysa.solve(run, batch, regions, answers, *options)
        elif run.has_work((answers := auto.screened(run, batch, regions, answers)).searching):
            answers, self.stopped = self.searched(answers, self.watcher)
        self.answers = run(check_disequations, batch, spent=(answers,), sizing=run.sizing)
        if run.rehearsing:
            self.candidates(np.zeros(1, int))
            _rehearsed.add((self.program, self.restarts > 0))
        run.rehearsing = False

    def searched(self, answers: Answers, watcher: Watcher | None) -> tuple[Answers, Any]:
        most_steps = int(min(self.settings.effort / _WORK_PER_STEP, FOREVER))
        return auto.searched(self.run, *self.loaded[:2], answers, self.precisions, most_steps, watcher)

    def candidates(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`x` and `y` of these problems. Only they are downloaded, unless the caller wants them all anyway."""
        (n, k, _, _), run, both = self.chunk.source.shape, self.run, (self.answers.x, self.answers.y)
        if not len(indices):
            x, y = (np.empty((0, part.shape[1])) for part in both)
        elif self.chunk.verdicts.keeps_evidence or self.settings.check == "host":
            x, y = (self.read(part)[indices] for part in both)
        else:
            parts = []
            for start in range(0, len(indices), _FETCHED_AT_ONCE):
                places, owners = np.divmod(indices[start : start + _FETCHED_AT_ONCE], run.devices)
                picked = run(pick, *both, shared=(np.resize(places, _FETCHED_AT_ONCE).astype(np.int32),))
                parts.append(
                    [run.download(part)[owners * _FETCHED_AT_ONCE + np.arange(len(places))] for part in picked]
                )
            x, y = map(np.concatenate, zip(*parts, strict=True))
        return x[:, :n], y[:, :k]

    def trees(self, indices: np.ndarray) -> list[Leaves | None]:
        """The leaves of these problems. Unless the search was watched, it is run again for them."""
        watcher, (_, k, t, _) = self.watcher, self.chunk.source.shape
        if watcher is None and len(indices):
            watcher = Watcher(self.run, self.length)
            self.searched(self.blank(np.isin(np.arange(len(self.wanted)), indices)), watcher)
            self.settings.budget.tick()
        return [watcher.refutation(index, k * t) for index in indices.tolist()] if watcher else []

    def record(self, status: Int[np.ndarray, " B"]) -> None:
        """Audit these answers of the device, and make them verdicts."""
        (source, settings, verdicts), (n, k, t, _) = self.chunk, self.chunk.source.shape
        sample = audit.sample(self.program, status, t > 1)
        if len(sample):
            x, y = self.candidates(sample)
            refuted = status[sample] == Status.UNSAT
            trees = self.trees(sample[refuted]) if t > 1 else []
            audit.confirm(self.program, source.take(sample), settings, status[sample], x, y, trees)
        np.copyto(verdicts.status, status, where=self.wanted)
        if verdicts.keeps_evidence:
            np.copyto(verdicts.x, self.read(self.answers.x)[:, :n], where=(status == Status.SAT)[:, None])
            if t == 1:
                np.copyto(verdicts.y, self.read(self.answers.y)[:, :k], where=(status == Status.UNSAT)[:, None])

    def record_progress(self, likely: Int[np.ndarray, " B"]) -> None:
        verdicts, (_, k, t, _) = self.chunk.verdicts, self.chunk.source.shape
        np.copyto(
            verdicts.restart, np.where(likely == Status.SAT, self.read(self.progress.restart), -1), where=self.wanted
        )
        if t > 1:
            np.copyto(verdicts.selections, self.read(self.progress.tried), where=self.wanted)
        if verdicts.keeps_evidence:
            np.copyto(verdicts.cuts, self.read(self.progress.cuts)[:, :k], where=self.wanted[:, None, None])

    def finish(self) -> tuple[Leftovers, Bool[np.ndarray, " B"]]:
        """Record what is proved. Gives the rest, and the problems that the host must draw."""
        source, settings, verdicts = self.chunk
        status, likely = self.read(self.answers.status), self.read(self.answers.likely)
        if self.progress is not None:
            self.record_progress(likely)
        if settings.check == "device":
            # A point must also pass the clauses that the arrays leave out, which only the host can check.
            self.record(np.where(status == Status.SAT, 0, status).astype(np.int8) if source.has_rest else status)
        settings.budget.tick()
        misdrawn = self.misdrawn & verdicts.is_open()
        paused = self.stopped is not None and self.read(self.stopped)  # these wait for a later pass
        left = np.flatnonzero(verdicts.is_open() & ~misdrawn & ~np.asarray(paused))
        (n, k, t, _), likely = source.shape, likely[left]
        x, y = np.full((len(left), n), np.nan), np.zeros((len(left), k * (t == 1)))
        x[likely != Status.UNKNOWN], y[likely != Status.UNKNOWN] = self.candidates(left[likely != Status.UNKNOWN])
        trees = self.trees(left[likely == Status.UNSAT]) if t > 1 and self.progress is None else []
        return Leftovers(left, likely, x, y, trees), misdrawn


def search(chunk: Chunk, finish: Callable[[Chunk, Leftovers], None], restarts: int | None = None) -> None:
    """Solve the open problems on the device, and call `finish` on each piece that has some left.

    `restarts` replaces that of the settings; with 0, POLYSA makes its quick run only.
    """
    (source, settings, _), runs = chunk, chunk.settings.restarts if restarts is None else restarts
    drawn = isinstance(source, Drawn)
    unfinished: list[tuple[Chunk, Leftovers, np.ndarray]] = []

    def width(sizing: Sizing) -> int:
        length = capacity(source.shape, settings.method, sizing, drawn)
        # On a CPU a short chunk costs no more memory than it fills, and another length would be compiled anew.
        return length if sizing.memory is None else min(length, power_of_two_above(settings.chunk_size or length))

    def search_pieces(run: Launcher, length: int) -> None:
        unfinished.clear()
        for piece in chunk.parts(length):
            settings.budget.tick()
            (attempt := _Search(run, piece, length, runs)).solve()
            unfinished.append((piece, *attempt.finish()))

    within_memory(settings, source.shape, width, search_pieces)
    for piece, leftovers, misdrawn in unfinished:
        if len(leftovers.indices):
            finish(piece, leftovers)
        if misdrawn.any():
            with piece.on_host(np.flatnonzero(misdrawn)) as ledger:
                search(Chunk(ledger.packed, settings, ledger.verdicts), finish, restarts)

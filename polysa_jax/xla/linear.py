"""This module makes the array programs a back end for linear programs.

See `solvers/backends.py` for what a back end does.

Basis verification takes longer to compile than all the other programs together, so it is compiled only once a batch
needs it. Optima always use it on the device, because the host rounds differently and an answer must not depend on its
batch.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model.linear_programs import LinearPrograms, Traits
from polysa_jax.model.packing import Drawn, Packed
from polysa_jax.model.sizes import bucket
from polysa_jax.proof.basis import host
from polysa_jax.proof.basis.evidence import INFEASIBLE, OPTIMAL, UNKNOWN, Bases
from polysa_jax.proof.certificates import Certificates, Settle
from polysa_jax.xla import auto, bases, loading, proofs
from polysa_jax.xla.answers import Answers
from polysa_jax.xla.check import check_disequations
from polysa_jax.xla.lanes import Sizing
from polysa_jax.xla.launch import Launcher, within_memory
from polysa_jax.xla.options import XlaOptions
from polysa_jax.xla.precompile import precompile
from polysa_jax.xla.programs import signature

if TYPE_CHECKING:
    from jaxtyping import Bool

_FEWEST_FOR_THE_DEVICE = 64
"""The host verifies fewer bases than this in a few milliseconds, which spares compiling the device's check for a rare
tie."""


class _LinearReport(NamedTuple):
    """This is what the device sends back for every problem. A field that the run has no use for is None."""

    status: Any
    misdrawn: Any
    x: Any
    y: Any


class _DevicePrograms:
    """This class solves linear programs that are on the device together."""

    def __init__(
        self, run: Launcher, length: int, programs: LinearPrograms, into: Certificates, options: XlaOptions
    ) -> None:
        self.run, self.length, self.programs, self.into, self.options = run, length, programs, into, options
        self.n, self.m, _, _ = programs.source.shape
        run.shapes = None
        self.loaded = loading.load(run, programs.source, length, programs.c)
        run.shapes = signature(self.loaded)
        self.tasks = loading.tasks_of(run, self.loaded)
        self.precisions = list(map(np.dtype, dict.fromkeys([options.precision, "float64"])))
        self.identity = run.kind, run.sizing, options.precision, run.shapes
        self.answers: Answers | None = None
        self.is_plain = np.zeros(len(programs.source), bool)
        """This marks the programs for which the device has accepted `x` or `y` itself, without a basis."""
        self.searches: list[tuple[Bool[np.ndarray, " B"], Bases]] = []
        """Each search's bases come with a mask of the programs that it ran on. The latest search counts."""

    def staged_traits(self, run: Launcher) -> Traits:
        (representable, is_open, allowance), count = self.programs.traits, len(self.programs.source)
        traits = representable, is_open | bool(self.programs.source.shape[3]), allowance
        return Traits._make(run.staged(np.broadcast_to(trait, count), self.length) for trait in traits)

    def hints(self, indices: np.ndarray) -> Certificates:
        """Return the bases and the estimates with which the searches for these programs ended."""
        (n, m), hints = (self.n, self.m), Certificates.blank(len(indices), self.n, self.m)
        variables = np.r_[:n, bucket(n) : bucket(n) + m]
        for searched, found in self.searches:
            if len(places := np.flatnonzero(searched[indices])):
                own: Bases = self.run.rows(found._replace(inverse=None), indices[places])
                hints.likely[places], hints.codes[places] = own.likely, own.codes[:, variables]
                hints.x[places], hints.perturbed_values[places] = own.vertex[:, :n], own.perturbed[:, variables]
                hints.y[places] = np.where((own.likely == INFEASIBLE)[:, None], -own.duals, own.duals)[:, :m]
                hints.perturbed_duals[places] = own.y[:, :m]
        return hints

    def details(self, indices: np.ndarray, *_: Any) -> Certificates:
        found = self.hints(indices)
        if self.answers is not None:
            likely, x, y = self.run.rows((self.answers.likely, self.answers.x, self.answers.y), indices)
            is_plain = self.is_plain[indices] | ~found.codes.any(1)
            found.likely[is_plain], found.needs_basis[:] = likely[is_plain], ~is_plain
            found.x[is_plain], found.y[is_plain] = x[is_plain, : self.n], y[is_plain, : self.m]
        return found

    def verify(self, left: Bool[np.ndarray, " B"], found: Bases) -> None:
        """Record what the device proves from these programs' bases."""
        run, indices, batch, tasks = self.run, np.flatnonzero(left), self.loaded.batch, self.tasks
        todo = run.staged(left, self.length, False)
        proved = proofs.finished(run, batch, proofs.verified(run, tasks, self.staged_traits(run), found, todo))
        programs = self.programs if self.programs.c is not None else self.programs.take(indices)
        self.into.put(indices, host.certified(programs, self.hints(indices), run.rows(proved, indices)))

    def searched_for_points(
        self, run: Launcher, wanted: Bool[np.ndarray, " B"]
    ) -> tuple[Answers, Bases, _LinearReport]:
        (batch, _, _, misdrawn), tasks = self.loaded, self.tasks
        answers = loading.blank_answers(run, self.loaded, tasks.regions, wanted)
        answers, found = auto.by_simplex(run, batch, tasks, answers, self.precisions)
        answers = run(check_disequations, batch, spent=(answers,), sizing=run.sizing)
        evidence = (None, None) if self.into.x is None else (answers.x, answers.y)
        return answers, found, _LinearReport(answers.status, misdrawn, *evidence)

    def decide(self, wanted: Bool[np.ndarray, " B"]) -> None:
        def with_every_download(run: Launcher) -> None:
            answers, found, report = self.searched_for_points(run, wanted)
            run.head(report, 1)
            run.rows((answers.likely, answers.x, answers.y), np.arange(1))
            run.rows(found, np.arange(1))

        run, into, source = self.run, self.into, self.programs.source
        if not self.options.alone:
            precompile(run, (self.identity, into.x is None), with_every_download)
        self.answers, found, report = self.searched_for_points(run, wanted)
        status, _, x, y = run.read(report, len(wanted))
        np.copyto(into.status, status, where=wanted)
        self.is_plain = status != UNKNOWN
        if into.x is not None:
            np.copyto(into.x, x[:, : self.n], where=(wanted & (status == OPTIMAL))[:, None])
            np.copyto(into.y, y[:, : self.m], where=(wanted & (status == INFEASIBLE))[:, None])
        self.searches.append((left := wanted & (status == UNKNOWN), found))
        # A family seldom has ties, and verifying costs the host little beside packing a list.
        suits = isinstance(source, Packed) and source.representable and not self.options.checks_on_host
        if suits and left.sum() >= _FEWEST_FOR_THE_DEVICE:
            self.verify(left, found)

    def minimize(self, wanted: Bool[np.ndarray, " B"]) -> None:
        """Minimise the wanted programs. A search in each precision in turn takes what the last one left unproved."""
        run, tasks = self.run, self.tasks

        def search_and_verify(run: Launcher, todo: Any, dtype: Any) -> None:
            proofs.verified(run, tasks, self.staged_traits(run), bases.searched(run, tasks, todo, dtype), todo)

        for dtype in self.precisions[-1 if self.options.checks_on_host else 0 :]:
            if not (left := wanted & (self.into.status == UNKNOWN)).any():
                return
            todo = run.staged(left, self.length, False)
            if not self.options.checks_on_host:
                precompile(run, (self.identity, dtype), functools.partial(search_and_verify, todo=todo, dtype=dtype))
            self.options.budget.tick()
            self.searches.append((left, found := bases.searched(run, tasks, todo, dtype)))
            if not self.options.checks_on_host:
                self.verify(left, found)


def _width(
    shape: tuple[int, int, int, int], optimizes: bool, is_drawn: bool, options: XlaOptions, sizing: Sizing
) -> int:
    return loading.capacity_for_minima(shape, sizing) if optimizes else loading.width(shape, options, sizing, is_drawn)


def chunk_size(shape: tuple[int, int, int, int], optimizes: bool, is_drawn: bool, options: XlaOptions) -> int:
    """Return how many programs of this shape the devices take at once."""
    run = Launcher(options)
    return _width(shape, optimizes, is_drawn, options, run.sizing) * run.devices


def solve(
    programs: LinearPrograms, into: Certificates, wanted: Bool[np.ndarray, " B"], options: XlaOptions, settle: Settle
) -> None:
    """Solve the wanted programs. If the device runs out of memory, send it the unsettled ones in smaller pieces."""
    shape, optimizes, settled = programs.source.shape, programs.c is not None, 0

    def solve_pieces(run: Launcher, length: int) -> None:
        nonlocal settled
        while settled < len(wanted):
            options.budget.tick()
            if wanted[span := slice(settled, settled + length)].any():
                (own := into.rows(span)).status[wanted[span]] = UNKNOWN
                piece = _DevicePrograms(run, length, programs.part(span), own, options)
                (piece.minimize if optimizes else piece.decide)(wanted[span])
                settle(span, piece.identity, piece.details)
            settled += length

    width = functools.partial(_width, shape, optimizes, isinstance(programs.source, Drawn), options)
    within_memory(options, (optimizes, shape), width, solve_pieces)

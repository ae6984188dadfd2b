"""Minimises many linear programs in floats: the device finds a basis for each, and the ladder proves what it can."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.exact.basis import Basis
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.sizes import bucket
from polysa_jax.proof.ladder.climb import has_short_decimals
from polysa_jax.proof.ladder.evidence import INFEASIBLE, OPTIMAL, UNATTAINED, UNBOUNDED, UNKNOWN, Proved
from polysa_jax.proof.rounded import safely_below
from polysa_jax.solvers import audit
from polysa_jax.solvers.launch import Launcher, within_memory
from polysa_jax.solvers.loading import Loaded, capacity_for_minima, load
from polysa_jax.solvers.precompile import precompile
from polysa_jax.solvers.programs import signature
from polysa_jax.solvers.proving import Questions, prove_on_device, prove_on_host, rows_of, staged_traits
from polysa_jax.solvers.settings import AUDIT_WARNING, Settings
from polysa_jax.solvers.threads import default_workers, work_through
from polysa_jax.traced import bases, proofs

_Result = TypeVar("_Result")


class Minima(NamedTuple):
    """What is proved of each program. The numbers are NaN where its status gives them no meaning."""

    status: Int[np.ndarray, " B"]
    value: Float[np.ndarray, " B"]
    bound: Float[np.ndarray, " B"]
    """No solution is better."""
    x: Float[np.ndarray, "B n"]
    is_exact: Bool[np.ndarray, "B n"]
    """A solution has just this entry of `x`."""
    y: Float[np.ndarray, "B k"]
    reduced_costs: Float[np.ndarray, "B n"]
    codes: Int[np.ndarray, "B width"]
    """The padded basis where the search ended, proved or not; zeros if there was no search."""

    @classmethod
    def blank(cls, count: int, n: int, k: int) -> Minima:
        value, x, y, reduced = (np.full((count, *shape), np.nan) for shape in ((), (n,), (k,), (n,)))
        status, bound, is_exact = np.zeros(count, np.int8), np.full(count, -np.inf), np.zeros((count, n), bool)
        return cls(status, value, bound, x, is_exact, y, reduced, np.zeros((count, bucket(n) + bucket(k)), np.int8))

    def start(self, questions: Questions, index: int, settings: Settings) -> tuple[None, Basis | None]:
        """For an exact search: no solution yet, and a basis."""
        return None, questions.basis(index, self.codes[index])

    @np.errstate(all="ignore")
    def record(self, indices: np.ndarray, proved: Proved) -> None:
        status, n, k = proved.status, self.x.shape[1], self.y.shape[1]
        bounded, solved = (status == OPTIMAL) | (status == UNATTAINED), (status != UNKNOWN) & (status != INFEASIBLE)
        self.value[indices] = np.where(bounded, proved.value, np.where(status == UNBOUNDED, -np.inf, np.nan))
        least = np.where(proved.error == 0, proved.value, safely_below(proved.value - proved.error))
        self.bound[indices] = np.where(bounded, least, np.where(status == INFEASIBLE, np.inf, -np.inf))
        self.reduced_costs[indices] = np.where(bounded[:, None], proved.reduced_costs[:, :n], np.nan)
        self.x[indices] = np.where(solved[:, None], proved.points()[:, :n], np.nan)
        self.is_exact[indices] = solved[:, None] & (proved.radius[:, :n] == 0)
        self.y[indices], self.status[indices] = np.where(bounded[:, None], proved.y[:, :k], np.nan), status


def _compile_side_by_side(
    run: Launcher, program: Hashable, questions: Questions, loaded: Loaded, todo: Any, dtype: Any
) -> None:
    """The search, and the rungs that the first problem needs: each takes seconds to compile."""

    def both(run: Launcher) -> None:
        traits = staged_traits(run, questions.traits, len(todo))
        blank, _, _ = run(proofs.start_proofs, loaded.tasks, traits, todo, sizing=run.sizing)
        found = bases.searched(run, loaded.tasks, todo, dtype)
        if has_short_decimals(questions.take(np.arange(1)).programs())[0]:
            proofs.first_rung(run, loaded.tasks, traits, found, todo, blank)
        else:
            proofs.whole_ladder(run, loaded.tasks, traits, found, blank)

    precompile(run, program, both)


class _Minimization:
    """One call of `minimize`. Its threads write to different parts of `minima`."""

    def __init__(self, questions: Questions, settings: Settings) -> None:
        self.questions, self.settings = questions, settings
        self.minima = Minima.blank(len(questions.packed), *questions.packed.shape[:2])
        self.on_device = settings.check == "device" and not settings.distrust.is_set()
        self.samples: dict[Hashable, list[audit.Claims]] = defaultdict(list)

    def solve_chunk(self, run: Launcher, length: int, span: slice) -> None:
        """A search in each precision in turn takes what the last one left unproved."""
        settings, questions, minima = self.settings, self.questions.part(span), rows_of(self.minima, span)
        run.shapes = None
        loaded = load(run, questions.packed, length, questions.c)
        run.shapes = signature(loaded)
        for dtype in map(np.dtype, dict.fromkeys([settings.precision, "float64"])):
            if not len(left := np.flatnonzero(minima.status == UNKNOWN)):
                return
            todo = run.staged(minima.status == UNKNOWN, length, False)
            program = run.kind, run.sizing, dtype, run.shapes
            if self.on_device:
                _compile_side_by_side(run, program, questions, loaded, todo, dtype)
            settings.budget.tick()
            found = bases.searched(run, loaded.tasks, todo, dtype)
            if self.on_device:
                proved = run.rows(prove_on_device(run, loaded, questions.traits, found, todo), left)
                chosen = audit.sample_proved(program, proved.status)
                claims = audit.Claims(span.start + left[chosen], run.rows(found, left[chosen]), rows_of(proved, chosen))
                self.samples[program].append(claims)
                minima.record(left, proved)
            elif not settings.alone:  # otherwise the caller proves each basis in rationals
                minima.record(left, prove_on_host(questions.take(left), run.rows(found, left), settings.budget.tick))
            minima.codes[left] = run.rows(found.codes, left)

    def solve(self, span: range) -> None:
        def solve_pieces(run: Launcher, length: int) -> None:
            for first in span[::length]:
                self.solve_chunk(run, length, slice(first, min(first + length, span.stop)))

        shape = self.questions.packed.shape
        self.settings.budget.tick()
        within_memory(self.settings, (minimize, shape), functools.partial(capacity_for_minima, shape), solve_pieces)

    def audit(self) -> None:
        """Without a complete audit, no answer counts."""
        try:
            for program, samples in self.samples.items():
                audit.confirm_proved(program, self.questions, samples, self.settings)
        except LimitReached:
            self.minima = Minima.blank(len(self.questions.packed), *self.questions.packed.shape[:2])


def chunk_size(shape: tuple[int, int, int, int], settings: Settings) -> int:
    """How many programs of this shape the devices take at once."""
    run = Launcher(settings)
    return capacity_for_minima(shape, run.sizing) * run.devices


def minimize(questions: Questions, settings: Settings, done: Callable[[int], None] | None = None) -> Minima:
    """Programs that a limit cuts off stay unknown. `done` hears how many more are proved.

    If the audit fails, this sets `settings.distrust` and proves nothing; see `audited`.
    """
    work, every = _Minimization(questions, settings), range(len(questions.packed))
    size = chunk_size(questions.packed.shape, settings)

    def solve(start: int) -> None:
        work.solve(every[start : start + size])
        if done is not None and not settings.distrust.is_set():
            done(int(np.count_nonzero(work.minima.status[start : start + size])))

    with contextlib.suppress(LimitReached):
        work_through(every[::size], solve, default_workers(), settings.budget)
    work.audit()
    return work.minima


def audited(work: Callable[[], _Result], settings: Settings) -> _Result:
    """The result of calls to `minimize`. If one fails its audit, they are all made again under the host's checks."""
    trusted, result = not settings.distrust.is_set(), work()
    if not trusted or not settings.distrust.is_set():
        return result
    warnings.warn(AUDIT_WARNING, RuntimeWarning, stacklevel=4)
    return work()

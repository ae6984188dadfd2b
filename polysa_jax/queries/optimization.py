"""This module holds many problems' optima while they are found, and finishes exactly what floats leave open."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.model.linear_programs import Start
from polysa_jax.model.numbers import Rational, exact, to_float, to_fraction
from polysa_jax.proof.basis.evidence import UNKNOWN, MinimumStatus
from polysa_jax.proof.certificates import Certificates
from polysa_jax.queries import duals
from polysa_jax.queries.batches import while_time_lasts, widest
from polysa_jax.queries.optima import BatchOptima
from polysa_jax.queries.optimize import Optimum
from polysa_jax.solvers.optima import ProvedOptima
from polysa_jax.solvers.scenarios import Problems, naming_of
from polysa_jax.solvers.settings import Settings, afresh

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_NAMES = np.array([str(status) for status in MinimumStatus])


def float_below(value: Rational) -> float:
    """Return the nearest float, or the next one down if that exceeds the value when read in binary or as a decimal."""
    nearest = to_float(value)
    is_safe = math.isfinite(nearest) and max(Fraction(nearest), to_fraction(exact(nearest))) <= to_fraction(value)
    return nearest if is_safe else math.nextafter(nearest, -math.inf)


def start_of(found: Certificates | ProvedOptima) -> Start:
    """Return a warm start from where these searches ended."""
    return Start(found.codes) if isinstance(found, Certificates) else Start(None, found.selection, found.x)


class Optimization(abc.ABC):
    """An `Optimization` holds many problems, and their answers so far."""

    x: Float[np.ndarray, "B n"]
    y: Float[np.ndarray, "B k"]
    reduced_costs: Float[np.ndarray, "B n"]

    def __init__(self, problems: Problems, settings: Settings, senses: Any, start: Start | None = None) -> None:
        """Each problem's sense is 1 if its first objective is minimised, and otherwise -1."""
        self.problems, self.settings, count = problems, settings, len(problems)
        self.senses = np.full(count, senses, np.int8)
        self.status, self.bound = np.zeros(count, np.int8), -np.inf * self.senses
        self.value = np.full(count, np.nan)
        self.reasons: dict[int, tuple[str | None, str | None]] = {}
        """For a problem that was finished exactly, this says why it is unknown and why it has no dual values."""
        self.hint = start
        self.next_start: Start | None = None
        """The searches start from `hint`, and `next_start` says where they have ended."""

    def blank_vectors(self, *which: str) -> None:
        """Make these of `x`, `y` and `reduced_costs` NaN."""
        n, k = widest(self.problems)
        for name in which:
            setattr(self, name, np.full((len(self.problems), k if name == "y" else n), np.nan))

    @abc.abstractmethod
    def optimum(self, index: int, settings: Settings) -> Optimum:
        """Return one problem's exact answer."""

    def left_over(self, index: int) -> Optimum:
        """Return the exact answer of a problem that floats have left open."""
        return self.optimum(index, self.settings)

    def keep_starts(self, parts: Sequence[tuple[Int[np.ndarray, " some"], Start]]) -> None:
        """Join the starts of parts of one shape in `next_start`.

        A problem in no part gets a start that says nothing.
        """

        def joined(*arrays: Any) -> Any:
            if arrays[0] is None or len(arrays[0]) == len(self.problems):
                return arrays[0]
            whole = np.zeros((len(self.problems), *arrays[0].shape[1:]), arrays[0].dtype)
            whole[np.concatenate([members for members, _ in parts])] = np.concatenate(arrays)
            return whole

        self.next_start = Start._make(map(joined, *(start for _, start in parts))) if parts else None

    def record(self, index: int, found: Optimum) -> None:
        self.status[index], sense = MinimumStatus[found.status.upper()], int(self.senses[index])
        self.reasons[index] = found.reason, found.duals_reason
        if found.status == OptimumStatus.UNBOUNDED:
            self.value[index] = self.bound[index] = -sense * np.inf
        elif found.status == OptimumStatus.INFEASIBLE:
            self.bound[index] = sense * np.inf
        elif found.value is not None:
            self.value[index] = to_float(exact(found.value))
        if found.bound is not None:
            self.bound[index] = sense * max(float_below(sense * exact(found.bound)), sense * self.bound[index]) + 0.0
        reduced = found.reduced_costs and [to_float(exact(cost)) for cost in found.reduced_costs.values()]
        for row, values in ((self.x[index], found.x), (self.y[index], found.y), (self.reduced_costs[index], reduced)):
            if values is not None:
                row[: len(values)] = list(values)[: len(row)]

    def duals_reason(self) -> str | None:
        """Say why the first problem without dual values has none."""
        lacking = np.flatnonzero(np.isnan(self.reduced_costs[:, :1]))
        if not len(lacking):
            return None
        index = int(lacking[0])
        by_status = duals.REASON_BY_STATUS.get(_NAMES[self.status[index]], duals.DISJUNCTIONS)
        _, reason = self.reasons.get(index, (None, by_status))
        return reason and f"problem {index}: {reason}"

    def exact_optimum(self, index: int) -> Optimum:
        """Work out the exact answer for `out[i]`, with the whole time limit again."""
        return self.optimum(index, afresh(self.settings))

    def finish_exactly(self, done: Callable[[int], None], skipped: Any = False) -> BatchOptima:
        for index in while_time_lasts((self.status == UNKNOWN) & ~np.asarray(skipped), self.settings):
            self.record(index, self.left_over(index))
            done(1)
        reason = None
        if not self.status.all():
            reason = self.settings.budget.overrun or next((why for why, _ in self.reasons.values() if why), None)
        rest = self.y, self.bound, self.reduced_costs, self.duals_reason(), naming_of(self.problems), self.next_start
        return BatchOptima(_NAMES.take(self.status), self.value, self.x, self.exact_optimum, reason, *rest)

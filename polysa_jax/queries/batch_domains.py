"""`domains` for many problems: floats whose error is proved to be small, and exact results on demand."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.model.arrays import pytree
from polysa_jax.model.batch import Batch
from polysa_jax.model.errors import require_extra
from polysa_jax.model.numbers import exact, to_float
from polysa_jax.model.problem import Problem
from polysa_jax.model.progress import progress_bar
from polysa_jax.proof.outcome import Status
from polysa_jax.queries.batches import afresh, float_groups, for_floats, while_time_lasts
from polysa_jax.queries.domains import Domains, domains_with
from polysa_jax.queries.extremes import hulls_of
from polysa_jax.solvers.audit import audited
from polysa_jax.solvers.results import BatchResult, numbered_columns
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import at_home, solve_batch_with
from polysa_jax.solvers.statuses import WithStatuses, status_names
from polysa_jax.solvers.threads import default_workers


@pytree("status", "lower", "upper", "inner")
@dataclass(frozen=True, eq=False, repr=False)
class BatchDomains(WithStatuses):
    """The domains of the variables of many problems, as arrays. `out[i]` gives the exact `Domains` of problem `i`.

    An end is off by at most 1e-9 times its own size. For an end near 0, the limit is that share of 1, of the
    declared domain's length or of the largest entry of the solution there, whichever is least. This is a JAX pytree of
    `status`, `lower`, `upper` and `inner`.

    Attributes:
        status: Each problem's `Status` as a number.
        lower: The smallest value of each variable, or `-inf`. It is NaN where there is no solution, for a Boolean, and
            past the last variable of a smaller problem.
        upper: The largest value of each variable, in the same way.
        inner: Marks the problems whose ends are only those of the solutions found, so the true domains may be wider.
        reason: The limit that left some problems unknown or inner, if one did.

    Examples:
        >>> plans = ps.Batch.from_arrays(lower=0, A=[[2, 1], [1, 3]], b=[[10, 15], [20, 15]])
        >>> ps.domains(plans).upper.round(6).tolist()
        [[5.0, 5.0], [10.0, 5.0]]
    """

    status: Int[np.ndarray, " B"]
    lower: Float[np.ndarray, "B n"]
    upper: Float[np.ndarray, "B n"]
    inner: Bool[np.ndarray, " B"]
    _exact: Callable[[int], Domains]
    reason: str | None = None

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> Domains:
        return self._exact(range(len(self))[index])

    def __iter__(self) -> Iterator[Domains]:
        return map(self._exact, range(len(self)))

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each problem: `status`, `inner`, `lower1`, … and `upper1`, …"""
        columns = {"status": status_names(self.status), "inner": self.inner}
        ends = numbered_columns(lower=self.lower, upper=self.upper)
        return require_extra("pandas", "notebook").DataFrame(columns | ends)

    def __repr__(self) -> str:
        solved, unknown = (int((self.status == status).sum()) for status in (Status.SAT, Status.UNKNOWN))
        return (
            f"BatchDomains({len(self):,} problems, {solved:,} with solutions{f', {unknown:,} unknown' * bool(unknown)})"
        )


def _float_ends(found: Domains, problem: Problem) -> Float[np.ndarray, "2 n"]:
    pairs = (found.get(name, (np.nan, np.nan)) for name in problem.shown)
    return np.reshape(
        [end if isinstance(end, float) else to_float(exact(end)) for pair in pairs for end in pair], (-1, 2)
    ).T


def _exact_domains(solved: BatchResult, settings: Settings, union: bool, index: int) -> Domains:
    """For `out[i]`, with the whole time limit again."""
    result = solved[index]
    return domains_with(result.problem, afresh(settings), union, result.outcome)


def batch_domains(
    problems: Batch | list[Problem], settings: Settings, union: bool, progress: bool | None
) -> BatchDomains:
    """See `domains`."""
    if isinstance(problems, Batch):
        settings = at_home(problems, settings)
    solved = solve_batch_with(problems, settings, default_workers())
    ends, inner = np.stack([solved.x, solved.x]), solved.status == Status.SAT

    with progress_bar(len(problems), "finding domains", progress) as done:
        done(int((~inner).sum()))
        groups = float_groups(problems, settings, np.flatnonzero(inner).tolist())
        asked = [(members, packed, for_floats(problems, packed, settings)) for members, packed in groups]
        for index_of, hulls in audited(functools.partial(hulls_of, asked, inner, done), settings):
            if isinstance(problems, Batch):
                ends[:, index_of] = hulls
            else:
                for index, hull in zip(index_of.tolist(), hulls.swapaxes(0, 1), strict=True):
                    shown = list(problems[index].shown.values())
                    ends[:, index, : len(shown)] = hull[:, shown]
            inner[index_of] = False
        for index in while_time_lasts(inner, settings):
            problem = (result := solved[index]).problem
            found = domains_with(problem, settings, False, result.outcome)
            ends[:, index, : len(problem.shown)], inner[index] = _float_ends(found, problem), found.inner
            done(1)
    reason = settings.budget.overrun if (inner | (solved.status == Status.UNKNOWN)).any() else None
    exactly = functools.partial(_exact_domains, solved, settings, union)
    return BatchDomains(solved.status, ends[0], ends[1], inner, exactly, reason)

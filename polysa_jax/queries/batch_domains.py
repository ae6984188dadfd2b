"""This module finds many problems' domains, as floats whose error is proved to be small, and exactly on demand."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.arrays import pytree
from polysa_jax.model.batch import Batch
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.naming import Naming
from polysa_jax.model.numbers import exact, to_float
from polysa_jax.model.problem import Problem
from polysa_jax.model.progress import progress_bar
from polysa_jax.proof.outcome import Status
from polysa_jax.queries.batches import float_groups, for_floats, while_time_lasts
from polysa_jax.queries.domains import Domains, domains_with
from polysa_jax.queries.extremes import hulls_of
from polysa_jax.solvers.audit import audited
from polysa_jax.solvers.named import ResultsByName
from polysa_jax.solvers.results import BatchResult
from polysa_jax.solvers.scenarios import Problems, Scenarios, naming_of
from polysa_jax.solvers.settings import Settings, afresh
from polysa_jax.solvers.solve_batch import at_home, solve_batch_with
from polysa_jax.solvers.statuses import WithStatuses, status_names
from polysa_jax.solvers.threads import default_workers

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


@pytree("status", "lower", "upper", "inner")
@dataclass(frozen=True, eq=False, repr=False)
class BatchDomains(WithStatuses, ResultsByName):
    """This holds the domains of many problems' variables, as arrays. `out[i]` is the exact `Domains` of problem `i`.

    A name, a variable or an array of them in place of `i` gives its lower and its upper ends, as a pair of arrays.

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
    _naming: Naming = None  # type: ignore[assignment]

    def _named(self, key: Any) -> tuple[np.ndarray, np.ndarray]:
        if (columns := self._naming.of_variables(key)) is None:
            raise InputError(f"domains are about variables: for the range of {shorten(repr(key))}, use ps.optimize")
        return self._naming.variables.picked(self.lower, columns), self._naming.variables.picked(self.upper, columns)

    def to_frame(self, names: bool | None = None) -> Any:
        """Make a pandas data frame with a row for each problem.

        Args:
            names: Whether the columns are `lower` or `upper` and a variable's name, in the order of declaration.
                Otherwise they are `lower1`, … and `upper1`, … By default, only the scenarios of a model have names.

        Returns:
            A frame of `status`, `inner` and the ends.
        """
        ends = (self._of_variables(getattr(self, side), names, side, f"{side} ") for side in ("lower", "upper"))
        return self._frame({"status": status_names(self.status), "inner": self.inner}, *ends)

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
    """Work out the exact domains for `out[i]`, with the whole time limit again."""
    result = solved[index]
    return domains_with(result.problem, afresh(settings), union, result.outcome)


def batch_domains(problems: Problems, settings: Settings, union: bool, progress: bool | None) -> BatchDomains:
    """Find the domains of many problems, as `domains` describes."""
    if isinstance(problems, Batch):
        settings = at_home(problems, settings)
    solved = solve_batch_with(problems, settings, default_workers())
    ends, inner = np.stack([solved.x, solved.x]), solved.status == Status.SAT

    def hulls_in_floats() -> Any:
        groups = float_groups(problems, settings, np.flatnonzero(inner).tolist())
        asked = ((members, packed, for_floats(problems, packed, settings)) for members, packed in groups)
        return hulls_of(asked, inner, done, len(problems.model.variables) if isinstance(problems, Scenarios) else None)

    with progress_bar(len(problems), "finding domains", progress) as done:
        done(int((~inner).sum()))
        for index_of, hulls in audited(hulls_in_floats, settings):
            if isinstance(problems, Batch):
                ends[:, index_of] = hulls
            elif isinstance(problems, Scenarios):
                shown = list(problems.model.shown.values())
                ends[:, index_of] = np.where(
                    [problems.model.variables[at].boolean for at in shown], np.nan, hulls[..., shown]
                )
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
    return BatchDomains(solved.status, ends[0], ends[1], inner, exactly, reason, naming_of(problems))

"""This module estimates from a heuristic's runs how often it misses a solution."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.errors import InputError, require_extra, whole_number

if TYPE_CHECKING:
    from jaxtyping import Float, Int

Z_95 = 1.959964
"""The normal distribution has 95% of its mass within so many standard deviations."""


def wilson_interval(events: float, trials: int) -> tuple[float, float]:
    """Return Wilson's 95% interval for a rate. Unlike the normal approximation, it is sound at 0 events."""
    if not trials:
        return 0.0, 1.0
    spread = Z_95 * math.sqrt(max(0, events * (trials - events)) / trials + Z_95**2 / 4)
    low, high = ((events + Z_95**2 / 2 + side * spread) / (trials + Z_95**2) for side in (-1, 1))
    return (max(low, 0.0) if events else 0.0), (min(high, 1.0) if events < trials else 1.0)


def rate_text(rate: float, low: float, high: float) -> str:
    """Format a rate and its interval, in percent."""
    return "-" if math.isnan(rate) else f"{rate:.2%} ({low:.2%} to {high:.2%})"


@dataclass(frozen=True, eq=False, repr=False)
class MissCurve:
    """A `MissCurve` gives the share of satisfiable problems that is still missed after each number of runs.

    `curve[r]` is the rate after r runs.

    Attributes:
        rate: The estimates for 1, 2, … runs. They are NaN if no problem is satisfiable.
        low: The lower ends of their 95% intervals.
        high: The upper ends of those intervals.

    Examples:
        >>> curve = ps.ensemble(ps.family("edge").batch(100), "polysa", restarts=16).miss_rate
        >>> curve[16] <= curve[1], curve.runs_needed(0.5)
        (True, 1)
    """

    rate: Float[np.ndarray, " restarts"]
    low: Float[np.ndarray, " restarts"]
    high: Float[np.ndarray, " restarts"]

    @property
    def runs(self) -> Int[np.ndarray, " restarts"]:
        """Return the numbers of runs that the arrays are for: 1, 2 and so on."""
        return np.arange(1, len(self.rate) + 1)

    def __getitem__(self, runs: int) -> float:
        return float(self.rate[whole_number("the number of runs", runs, 1, len(self.rate)) - 1])

    __iter__ = None
    """Iteration is turned off, since Python would otherwise start at 0 runs."""

    def runs_needed(self, miss_rate: float, *, confident: bool = False) -> int | None:
        """Find the fewest runs that bring the miss rate down to a wanted share.

        Args:
            miss_rate: The wanted share, from 0 to 1.
            confident: Whether the whole interval must be that low, and not only the estimate.

        Returns:
            The number of runs, or None if all the runs that were made are not enough.
        """
        if not isinstance(miss_rate, numbers.Real) or not 0 <= miss_rate <= 1:
            raise InputError(f"miss_rate must be a share from 0 to 1, such as 0.01 for 1%, not {miss_rate!r}")
        enough = ((self.high if confident else self.rate) <= miss_rate) & ~np.isnan(self.rate)
        return int(enough.argmax()) + 1 if enough.any() else None

    def text(self, runs: int) -> str:
        """Format the rate after so many runs with its interval, in percent."""
        return rate_text(self[runs], self.low[runs - 1], self.high[runs - 1])

    def to_frame(self) -> Any:
        """Make a pandas data frame with the columns `runs`, `miss_rate`, `miss_low` and `miss_high`."""
        columns = {"runs": self.runs, "miss_rate": self.rate, "miss_low": self.low, "miss_high": self.high}
        return require_extra("pandas", "notebook").DataFrame(columns)

    def __repr__(self) -> str:
        return f"MissCurve({'; '.join(f'{runs}: {self.text(runs)}' for runs in sorted({1, len(self.rate)}))})"


def _over_problems(missed: Float[np.ndarray, " restarts"], problems: int) -> MissCurve:
    low, high = np.array([wilson_interval(count, problems) for count in missed.tolist()]).T
    return MissCurve(missed / problems if problems else np.full(len(missed), np.nan), low, high)


def of_independent_runs(successes: Int[np.ndarray, " problems"], restarts: int) -> MissCurve:
    """Estimate the miss rates from the number of independent runs that succeeded on each problem.

    Any r of a problem's runs would do for the first r, so its share of a miss is the average over all such sets. That
    is unbiased. The shares lie between 0 and 1, so they vary less than the misses that the interval is made for.
    """
    missed, made = np.zeros(restarts), np.arange(restarts)
    for count, problems in zip(*np.unique(successes, return_counts=True), strict=True):
        missed += problems * np.cumprod(np.maximum(restarts - count - made, 0) / (restarts - made))
    return _over_problems(missed, len(successes))


def of_one_problem(successes: int, restarts: int) -> MissCurve:
    """Estimate the chance that r runs all fail. Here the runs are the sample, where in a batch the problems are."""
    failures, runs = restarts - successes, np.arange(1, restarts + 1)
    return MissCurve(*(chance**runs for chance in (failures / restarts, *wilson_interval(failures, restarts))))


def of_successive_runs(winners: Int[np.ndarray, " problems"], restarts: int) -> MissCurve:
    """Estimate the miss rates from the run that solved each problem, counted from 0, or -1 if none did."""
    solved = np.bincount(winners[winners >= 0], minlength=restarts).cumsum()
    return _over_problems(len(winners) - solved.astype(float), len(winners))

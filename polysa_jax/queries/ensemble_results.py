"""This module defines what `ensemble` returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.errors import require_extra
from polysa_jax.model.printing import aligned
from polysa_jax.proof.outcome import Status
from polysa_jax.queries import miss_rates
from polysa_jax.queries.miss_rates import MissCurve
from polysa_jax.solvers.results import Result
from polysa_jax.solvers.statuses import status_names

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_MOST_ROWS_SHOWN = 8
_GROWTH_OF_RUNS_SHOWN = 4


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble:
    """An `Ensemble` holds independent runs of one setting of POLYSA or DPOLYSA on each problem, and their miss rate.

    Attributes:
        name: The name of the setting.
        found: Whether each run on each problem found a solution, which was then checked.
        truth: Each problem's `Status`, as `auto` decided it.
        restart: For a setting that learns, the restart with which `solve_batch` finds each solution, or -1 if none
            does. It is None for other settings.
        finished: False for the problems that a limit cut short. No rate counts those.
        seconds: The time that a worker took for one run, without compiling.
        reason: The limit that left some problems unfinished, if one did.

    Examples:
        >>> runs = ps.ensemble(ps.family("edge").batch(100), "polysa", restarts=16)
        >>> runs.chance.shape, bool(runs.found[~runs.satisfiable].any())
        ((100,), False)
    """

    name: str
    found: Bool[np.ndarray, "B restarts"]
    truth: Int[np.ndarray, " B"]
    restart: Int[np.ndarray, " B"] | None
    finished: Bool[np.ndarray, " B"]
    seconds: float
    reason: str | None
    _rerun: Callable[[int, int], Result]

    def __len__(self) -> int:
        return len(self.found)

    @property
    def restarts(self) -> int:
        """Return the number of runs on each problem."""
        return self.found.shape[1]

    @property
    def satisfiable(self) -> Bool[np.ndarray, " B"]:
        """Mark the finished problems that have a solution, which are those that the miss rates are about."""
        return self.finished & (self.truth == Status.SAT)

    @property
    def chance(self) -> Float[np.ndarray, " B"]:
        """Return, for each problem, the share of its runs that found a solution; NaN if it is not finished."""
        return np.where(self.finished, self.found.mean(1), np.nan)

    @cached_property
    def miss_rate(self) -> MissCurve:
        """Return the miss rate against the number of independent runs.

        Its interval describes other problems that are drawn as these were. For a single problem, it describes further
        runs on that problem.
        """
        successes = self.found[self.satisfiable].sum(1)
        if len(self) == len(successes) == 1:
            return miss_rates.of_one_problem(int(successes[0]), self.restarts)
        return miss_rates.of_independent_runs(successes, self.restarts)

    @cached_property
    def learning_miss_rate(self) -> MissCurve | None:
        """Return the miss rate against the number of restarts that learn, or None if the setting does not learn."""
        if self.restart is None:
            return None
        return miss_rates.of_successive_runs(self.restart[self.satisfiable], self.restarts)

    @property
    def curves(self) -> dict[str, MissCurve]:
        """Return the miss rates by the kind of restart: `"independent"`, and `"learning"` if the setting learns."""
        learning = self.learning_miss_rate
        return {"independent": self.miss_rate} | ({} if learning is None else {"learning": learning})

    def runs_needed(self, miss_rate: float, *, confident: bool = False) -> int | None:
        """Find the fewest independent runs that bring the miss rate down to this; see `MissCurve.runs_needed`."""
        return self.miss_rate.runs_needed(miss_rate, confident=confident)

    def result(self, problem: int = 0, run: int = 0) -> Result:
        """Make one run again, for its exact solution or its reason, and the statistics of its cuts."""
        return self._rerun(range(len(self))[problem], range(self.restarts)[run])

    def to_frame(self) -> Any:
        """Make a pandas data frame with a row for each problem. For a row for each number of runs, see `miss_rate`.

        The columns are `truth`, `successes`, `chance` with the ends of its 95% interval, `first_success`, which is the
        number of a run or -1, and for a setting that learns, `learning_restart`.
        """
        successes = self.found.sum(1)
        ends = np.array([miss_rates.wilson_interval(count, self.restarts) for count in successes.tolist()])
        low, high = np.where(self.finished, ends.reshape(-1, 2).T, np.nan)
        columns = {"truth": status_names(self.truth), "successes": successes, "chance": self.chance}
        columns |= {"chance_low": low, "chance_high": high}
        columns |= {"first_success": np.where(successes, self.found.argmax(1), -1)}
        columns |= {} if self.restart is None else {"learning_restart": self.restart}
        return require_extra("pandas", "notebook").DataFrame(columns)

    def __repr__(self) -> str:
        return repr(Comparison.of(self)).replace("Comparison", "Ensemble", 1)


class Comparison(Mapping[str, Ensemble]):
    """A `Comparison` maps the names of several settings to their ensembles on the same problems.

    `ps.ensemble` returns one when you give it a list or a dictionary of methods, and `ps.plot` draws it.

    Examples:
        >>> settings = {"default": ps.Polysa(), "small": ps.Polysa(capacity=16)}
        >>> compared = ps.ensemble(ps.family("edge").batch(100), settings, restarts=16)
        >>> compared["default"].miss_rate[1] < compared["small"].miss_rate[1]
        True
    """

    def __init__(self, ensembles: dict[str, Ensemble]) -> None:
        self._ensembles = ensembles

    @classmethod
    def of(cls, runs: Ensemble | Comparison) -> Comparison:
        """Wrap one ensemble as a comparison, and return a comparison as it is."""
        return runs if isinstance(runs, Comparison) else cls({runs.name: runs})

    def __getitem__(self, name: str) -> Ensemble:
        return self._ensembles[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._ensembles)

    def __len__(self) -> int:
        return len(self._ensembles)

    @property
    def curves(self) -> dict[tuple[str, str], MissCurve]:
        """Return the miss rates by the setting's name and the kind of restart."""
        return {(name, kind): curve for name, runs in self.items() for kind, curve in runs.curves.items()}

    def to_frame(self) -> Any:
        """Make a pandas data frame of all miss rates, with `setting`, `kind` and then `MissCurve.to_frame`."""
        frames = {key: curve.to_frame() for key, curve in self.curves.items()}
        joined = require_extra("pandas", "notebook").concat(frames, names=["setting", "kind", None])
        return joined.reset_index(["setting", "kind"]).reset_index(drop=True)

    def heading(self) -> str:
        """Say what was run, and whether a limit cut it short."""
        first = next(iter(self.values()))
        text = f"{first.restarts:,} runs on each of {len(first):,} problem(s), {first.satisfiable.sum():,} satisfiable"
        unfinished = max(self.values(), key=lambda runs: int((~runs.finished).sum()))
        return text + (
            f"; {(~unfinished.finished).sum():,} unfinished: {unfinished.reason}" if unfinished.reason else ""
        )

    def cells(self) -> list[list[str]]:
        """Return the summary as text: a header, and a row for each curve at a few numbers of runs."""
        restarts = next(iter(self.values())).restarts
        shown = sorted({min(restarts, _GROWTH_OF_RUNS_SHOWN**power) for power in range(_MOST_ROWS_SHOWN)} | {restarts})
        rows = [[*key, f"{runs:,}", curve.text(runs)] for key, curve in self.curves.items() for runs in shown]
        return [["setting", "restarts", "runs", "miss rate (95%)"], *rows]

    def __repr__(self) -> str:
        return "\n".join([f"Comparison({self.heading()})", *aligned(self.cells())])


class Study(Mapping[Any, Any]):
    """A `Study` holds ensembles on several sets of problems, such as one for each size, under the keys that you gave.

    `ps.ensemble` returns one when you give it a dictionary of batches, and `ps.plot` draws it. Each value is an
    `Ensemble`, or a `Comparison` if there are several settings.

    Examples:
        >>> sizes = {n: ps.Family(n, 10, tightness=0.4).batch(50) for n in (12, 15)}
        >>> study = ps.ensemble(sizes, "polysa", restarts=16)
        >>> list(study), study[15].found.shape
        ([12, 15], (50, 16))
    """

    def __init__(self, ensembles: Mapping[Any, Ensemble | Comparison]) -> None:
        self._ensembles = dict(ensembles)

    def __getitem__(self, key: Any) -> Any:
        return self._ensembles[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._ensembles)

    def __len__(self) -> int:
        return len(self._ensembles)

    @property
    def comparisons(self) -> dict[Any, Comparison]:
        """Return each set's ensembles by the name of their setting, even if there is just one."""
        return {key: Comparison.of(runs) for key, runs in self.items()}

    def to_frame(self) -> Any:
        """Make a pandas data frame of all miss rates, with the key in `problems` and then `Comparison.to_frame`."""
        frames = [compared.to_frame() for compared in self.comparisons.values()]
        for key, frame in zip(self, frames, strict=True):
            frame.insert(0, "problems", [key] * len(frame))
        return require_extra("pandas", "notebook").concat(frames, ignore_index=True)

    def heading(self) -> str:
        """Say what was run, and whether a limit cut it short."""
        reasons = [runs.reason for compared in self.comparisons.values() for runs in compared.values() if runs.reason]
        return f"{len(self):,} set(s) of problems" + (f"; some are unfinished: {reasons[0]}" if reasons else "")

    def cells(self) -> list[list[str]]:
        """Return the summary as text: a header, and a row for each curve with its rates after one run and after all."""
        rows = [
            [
                str(key),
                name,
                kind,
                f"{runs.satisfiable.sum():,}",
                curve.text(1),
                f"{runs.restarts:,}",
                curve.text(runs.restarts),
            ]
            for key, compared in self.comparisons.items()
            for name, runs in compared.items()
            for kind, curve in runs.curves.items()
        ]
        return [["problems", "setting", "restarts", "satisfiable", "missed by 1 run", "runs", "missed by all"], *rows]

    def __repr__(self) -> str:
        return "\n".join([f"Study({self.heading()})", *aligned(self.cells())])

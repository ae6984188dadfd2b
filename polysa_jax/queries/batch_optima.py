"""`optimize` for many problems: floats whose error is proved to be small, and exact results on demand."""

from __future__ import annotations

import abc
import numbers
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float, Shaped

from polysa_jax.exact.basis import Basis
from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.model.arrays import keeping_float64, on_device, on_host, pytree
from polysa_jax.model.batch import Batch
from polysa_jax.model.errors import InputError, require_extra
from polysa_jax.model.expressions import Linear
from polysa_jax.model.numbers import exact, to_float
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.validation import finite_floats
from polysa_jax.proof.ladder.evidence import MinimumStatus
from polysa_jax.proof.outcome import Status
from polysa_jax.queries import duals
from polysa_jax.queries.batches import afresh, for_floats, linear_groups, while_time_lasts, widest
from polysa_jax.queries.optimize import Optimum, cost_terms, goals_of, optimize_with, with_objectives
from polysa_jax.solvers.packing import Packed, dense_costs, is_short, layout_of
from polysa_jax.solvers.progress import progress_bar
from polysa_jax.solvers.results import BatchResult, numbered_columns
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import at_home, solve_batch_with
from polysa_jax.solvers.threads import default_workers

if TYPE_CHECKING:  # these load JAX
    from polysa_jax.solvers.minima import Minima
    from polysa_jax.solvers.proving import Questions

_NAMES = np.array([str(status) for status in MinimumStatus])


@pytree("value", "x", "y")
@dataclass(frozen=True, eq=False, repr=False)
class BatchOptima:
    """Proved optima as arrays. `out[i]` is the exact `Optimum` of problem `i`.

    It is a JAX pytree of `value`, `x` and `y`. In a list of several sizes, `x` and `y` are padded with NaN.

    Attributes:
        status: the names of `OptimumStatus`.
        value: within 1e-9 times the sum of `|c * x|` of the exact optimum. It is infinite for an unbounded problem,
            and NaN for an infeasible one.
        x: an optimal solution, up to rounding. Where the optimum is not attained, it is some other solution.
        y: the dual value of each row: the rate at which `value` changes with its entry of `b`. For a list, that of
            each constraint, as in `Optimum.duals`. It is NaN without a finite optimum, and with disjunctions.
        reason: the limit that left some problems unknown, if one did. Their `x` and `value` are the best found.
    """

    status: Shaped[np.ndarray, " B"]
    value: Float[np.ndarray, " B"]
    x: Float[np.ndarray, "B n"]
    _exact: Callable[[int], Optimum]
    reason: str | None = None
    y: Float[np.ndarray, "B k"] = None  # type: ignore[assignment]

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> Optimum:
        return self._exact(range(len(self))[index])

    def __iter__(self) -> Iterator[Optimum]:
        return map(self._exact, range(len(self)))

    @property
    def counts(self) -> dict[str, int]:
        """How many problems have each status that occurs."""
        return {
            str(status): int(count) for status, count in zip(*np.unique(self.status, return_counts=True), strict=True)
        }

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each problem: `status`, `value`, then `x1`, `x2`, … and `y1`, `y2`, …"""
        columns = {"status": self.status, "value": self.value} | numbered_columns(x=self.x, y=self.y)
        return require_extra("pandas", "notebook").DataFrame(columns)

    def __repr__(self) -> str:
        return f"BatchOptima({', '.join(f'{count:,} {status}' for status, count in self.counts.items())})"


def _costs(minimize: Any, maximize: Any, count: int, n: int) -> Float[np.ndarray, "B n"]:
    """A batch of one problem goes with any number of objectives."""
    if (minimize is None) == (maximize is None):
        raise InputError("a batch takes one objective: an array of shape [n] or [B,n] to minimize or to maximize")
    with keeping_float64(minimize, maximize):
        given = on_host(finite_floats("the objective", minimize if maximize is None else maximize))
    if given.shape[-1:] != (n,) or given.ndim > 2 or (given.ndim == 2 and len({len(given), count} - {1}) > 1):
        raise InputError(f"the objective has shape {given.shape}: expected ({n},) or ({count}, {n})")
    return np.broadcast_to(given, (len(given) if count == 1 and given.ndim == 2 else count, n))


def _with_costs(problem: Problem, costs: Float[np.ndarray, " n"], maximize: bool) -> Problem:
    terms = {
        problem.variables[at]: exact(cost) for at, cost in zip(problem.shown.values(), costs.tolist(), strict=False)
    }
    objectives = [Objective(Linear(terms), maximize)]
    if problem.system.booleans:  # those that the objective counts with need clauses of their own
        return Problem(problem.constraints, problem.variables, objectives=objectives)
    return Problem.assembled(problem.constraints, problem.system, objectives)


def _are_costs(objective: Any) -> bool:
    """Whether this is an array of numbers, as opposed to one or more expressions."""
    if isinstance(objective, list | tuple):
        return bool(objective) and (isinstance(objective[0], numbers.Real) or _are_costs(objective[0]))
    is_array = on_device(objective) or hasattr(objective, "to_numpy") or isinstance(objective, np.ndarray)
    return is_array and np.ndim(objective) > 0 and np.asarray(objective).dtype != object


class _Optimization(abc.ABC):
    """Many problems, and their answers so far. A subclass says how they become arrays, and how they become exact."""

    def __init__(self, problems: Batch | list[Problem], settings: Settings) -> None:
        self.problems, self.settings, count, (n, k) = problems, settings, len(problems), widest(problems)
        self.status = _NAMES[np.zeros(count, int)]
        self.value, self.x, self.y = (np.full((count, *shape), np.nan) for shape in ((), (n,), (k,)))
        self.group, self.place = np.full(count, -1), np.zeros(count, int)
        """For a problem that floats have searched: its entry of `searches`, and its place there."""
        self.searches: list[tuple[Questions, np.ndarray]] = []

    @abc.abstractmethod
    def groups(self) -> Iterator[tuple[np.ndarray, Packed, np.ndarray, Any]]:
        """Members, their arrays, their costs to minimise, and whether all those numbers are literal."""

    @abc.abstractmethod
    def record_floats(self, members: np.ndarray, found: Minima) -> None:
        """Put a group's numbers in the user's terms."""

    @abc.abstractmethod
    def optimum(self, index: int, settings: Settings) -> Optimum:
        """One problem's exact answer."""

    @abc.abstractmethod
    def is_maximum(self, index: int) -> bool:
        """Whether its first objective is to be maximised."""

    def basis(self, index: int) -> Basis | None:
        if self.group[index] < 0:
            return None
        questions, codes = self.searches[self.group[index]]
        return questions.basis(int(self.place[index]), codes[self.place[index]])

    def search_in_floats(self, done: Callable[[int], None]) -> None:
        if not (groups := list(self.groups())):
            return
        from polysa_jax.solvers import minima  # it loads JAX
        from polysa_jax.solvers.proving import Questions

        settings, asked = for_floats(self.problems, self.settings), [Questions.of(*group[1:]) for group in groups]
        answers = minima.audited(lambda: [minima.minimize(questions, settings, done) for questions in asked], settings)
        for (members, *_), questions, found in zip(groups, asked, answers, strict=True):
            self.group[members], self.place[members] = len(self.searches), np.arange(len(members))
            self.searches.append((questions, found.codes))
            self.status[members] = _NAMES[found.status]
            self.record_floats(members, found)

    def finish_exactly(self, done: Callable[[int], None], skipped: Any = False) -> BatchOptima:
        for index in while_time_lasts((self.status == OptimumStatus.UNKNOWN) & ~np.asarray(skipped), self.settings):
            found = self.optimum(index, self.settings)
            self.status[index] = found.status
            if found.status == OptimumStatus.UNBOUNDED:
                self.value[index] = np.inf if self.is_maximum(index) else -np.inf
            elif found.value is not None:
                self.value[index] = to_float(exact(found.value))
            for row, values in ((self.x[index], found.x), (self.y[index], found.y)):
                if values is not None:
                    row[: len(values)] = values[: len(row)]
            done(1)
        reason = self.settings.budget.overrun if (self.status == OptimumStatus.UNKNOWN).any() else None
        return BatchOptima(
            self.status, self.value, self.x, lambda i: self.optimum(i, afresh(self.settings)), reason, self.y
        )


class _OfArrays(_Optimization):
    def __init__(self, batch: Batch, settings: Settings, costs: Float[np.ndarray, "B n"], sense: int) -> None:
        super().__init__(batch, at_home(batch, settings))
        self.batch, self.costs, self.sense = batch, costs, sense
        self.solved: BatchResult | None = None

    def groups(self) -> Iterator[tuple[np.ndarray, Packed, np.ndarray, Any]]:
        for members, packed in linear_groups(self.batch, self.settings):
            yield members, packed, self.costs if self.sense > 0 else -self.costs, True

    def record_floats(self, members: np.ndarray, found: Minima) -> None:
        self.value, self.x, self.y = self.sense * found.value + 0.0, found.x, self.sense * found.y + 0.0

    def is_maximum(self, index: int) -> bool:
        return self.sense < 0

    def optimum(self, index: int, settings: Settings) -> Optimum:
        result = None if self.solved is None else self.solved[index]
        problem = _with_costs(
            self.batch[index] if result is None else result.problem, self.costs[index], self.sense < 0
        )
        return optimize_with(problem, settings, None, None if result is None else result.outcome, self.basis(index))

    def solve(self, done: Callable[[int], None]) -> BatchOptima:
        self.search_in_floats(done)
        if self.searches:
            return self.finish_exactly(done)
        # Disjunctions and the papers' methods start from a solution.
        self.solved = solved = solve_batch_with(self.batch, self.settings, default_workers())
        self.status[solved.status == Status.UNSAT], self.x = OptimumStatus.INFEASIBLE, solved.x.copy()
        with np.errstate(all="ignore"):
            self.value = np.where(solved.status == Status.SAT, np.vecdot(self.costs, self.x), np.nan)
        done(int((solved.status != Status.SAT).sum()))
        return self.finish_exactly(done, solved.status != Status.SAT)


class _OfList(_Optimization):
    def __init__(self, problems: list[Problem], settings: Settings, weights: Sequence[Any] | None) -> None:
        super().__init__(problems, settings)
        self.listed, self.weights, self.goals = problems, weights, [goals_of(one, weights) for one in problems]

    def groups(self) -> Iterator[tuple[np.ndarray, Packed, np.ndarray, Any]]:
        single = (index for index, goals in enumerate(self.goals) if len(goals) == 1)
        for members, packed in linear_groups(self.listed, self.settings, single):
            objectives = [cost_terms(self.listed[index], self.goals[index][0]) for index in members]
            costs = np.array([dense_costs(terms, packed.shape[0]) for terms in objectives])
            short = [all(is_short(cost) for _, cost in terms) for terms in objectives]
            yield members, packed, costs, packed.literals() & short

    def record_floats(self, members: np.ndarray, found: Minima) -> None:
        for index, value, x, y in zip(members.tolist(), found.value, found.x, found.y, strict=True):
            problem, sense = self.listed[index], -1 if self.is_maximum(index) else 1
            self.value[index] = sense * value + to_float(self.goals[index][0].expression.constant)
            self.x[index, : len(problem.shown)] = x[list(problem.shown.values())]
            if np.isfinite(value):
                atoms = (problem.system.clauses[row][0] for row in layout_of(problem.system).rows)
                prices = duals.by_constraint(problem, dict(zip(atoms, (sense * y).tolist(), strict=False)))
                self.y[index, : len(prices)] = prices

    def is_maximum(self, index: int) -> bool:
        return self.goals[index][0].maximize

    def optimum(self, index: int, settings: Settings) -> Optimum:
        return optimize_with(self.listed[index], settings, self.weights, basis=self.basis(index))

    def solve(self, done: Callable[[int], None]) -> BatchOptima:
        self.search_in_floats(done)
        return self.finish_exactly(done)


def _listed(problems: list[Problem], minimize: Any, maximize: Any) -> list[Problem]:
    """Each with its objectives: its own, the given expressions, or a row of the given costs."""
    if _are_costs(minimize) or _are_costs(maximize):
        costs = _costs(minimize, maximize, len(problems), widest(problems)[0])
        problems = problems * len(costs) if len(problems) == 1 else problems
        return [_with_costs(problem, row, minimize is None) for problem, row in zip(problems, costs, strict=True)]
    listed = []
    for index, problem in enumerate(problems):
        try:
            listed.append(with_objectives(problem, minimize, maximize))
        except InputError as error:
            raise InputError(f"problem {index}: {error.cause}") from None
    return listed


def batch_optima(
    problems: Batch | list[Problem],
    settings: Settings,
    minimize: Any,
    maximize: Any,
    weights: Sequence[Any] | None,
    progress: bool | None,
) -> BatchOptima:
    """See `optimize`."""
    work: _OfArrays | _OfList
    if not isinstance(problems, Batch):
        work = _OfList(_listed(problems, minimize, maximize), settings, weights)
    elif weights is not None:
        raise InputError("a batch takes one objective and no weights: pass the weighted sum")
    else:
        costs = _costs(minimize, maximize, *problems.lower.shape)
        work = _OfArrays(problems.repeated(len(costs)), settings, costs, 1 if maximize is None else -1)
    with progress_bar(len(work.problems), "optimising", progress) as done:
        return work.solve(done)

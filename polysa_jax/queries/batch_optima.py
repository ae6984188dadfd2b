"""`optimize` for many problems: floats whose error is proved to be small, and exact results on demand."""

from __future__ import annotations

import abc
import copy
import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from jaxtyping import Float

from polysa_jax.exact.basis import Basis
from polysa_jax.exact.evidence import exact_point
from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.model.arrays import is_shared, keeping_float64, on_host
from polysa_jax.model.batch import Batch
from polysa_jax.model.costs import are_costs, in_order_of, reusable
from polysa_jax.model.errors import InputError
from polysa_jax.model.expressions import Linear
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.numbers import ZERO, Rational, exact, to_float, to_fraction
from polysa_jax.model.packing import Packed, dense_costs, is_short, layout_of
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.progress import progress_bar
from polysa_jax.model.validation import finite_floats
from polysa_jax.proof.basis.evidence import INFEASIBLE, OPTIMAL, UNATTAINED, UNKNOWN, MinimumStatus
from polysa_jax.proof.certificates import Certificates
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.proof.solutions import Evaluation, radius_of
from polysa_jax.queries import duals
from polysa_jax.queries.batches import afresh, float_groups, for_floats, while_time_lasts, widest
from polysa_jax.queries.optima import BatchOptima
from polysa_jax.queries.optimize import Optimum, cost_terms, goals_of, optimize_with, with_objectives
from polysa_jax.solvers.audit import audited
from polysa_jax.solvers.exact_programs import basis_of
from polysa_jax.solvers.optima import Optima
from polysa_jax.solvers.results import BatchResult
from polysa_jax.solvers.routes import minimize_in_floats
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import at_home, solve_batch_with
from polysa_jax.solvers.threads import default_workers

_NAMES = np.array([str(status) for status in MinimumStatus])


def _costs(minimize: Any, maximize: Any, count: int, n: int) -> Float[np.ndarray, "B n"]:
    """A copy, since exact results are worked out later. A batch of one problem goes with any number of objectives."""
    if (minimize is None) == (maximize is None):
        raise InputError("a batch takes one objective: an array of shape [n] or [B,n] to minimize or to maximize")
    with keeping_float64(minimize, maximize):
        given = on_host(finite_floats("the objective", minimize if maximize is None else maximize))
    if given.shape[-1:] != (n,) or given.ndim > 2 or (given.ndim == 2 and len({len(given), count} - {1}) > 1):
        raise InputError(f"the objective has shape {given.shape}: expected ({n},) or ({count}, {n})")
    own = (given[:1] if given.ndim == 2 and is_shared(given) else given).copy()
    return np.broadcast_to(own, (len(given) if count == 1 and given.ndim == 2 else count, n))


def with_costs(problem: Problem, costs: Float[np.ndarray, " n"], maximize: bool) -> Problem:
    """The problem with these costs as its only objective."""
    terms = {
        problem.variables[at]: exact(cost) for at, cost in zip(problem.shown.values(), costs.tolist(), strict=False)
    }
    objectives = [Objective(Linear(terms), maximize)]
    if problem.system.booleans:  # those that the objective counts with need clauses of their own
        return Problem(problem.constraints, problem.variables, objectives=objectives).lifted()
    return Problem.assembled(problem.constraints, problem.system, objectives).lifted()


def _float_below(value: Rational) -> float:
    """The nearest float, or the next one down if that exceeds the value when it is read in binary or as a decimal."""
    nearest = to_float(value)
    is_safe = math.isfinite(nearest) and max(Fraction(nearest), to_fraction(exact(nearest))) <= to_fraction(value)
    return nearest if is_safe else math.nextafter(nearest, -math.inf)


class _Optimization(abc.ABC):
    """Many problems, and their answers so far. A subclass says how they become arrays, and how they become exact."""

    x: Float[np.ndarray, "B n"]
    y: Float[np.ndarray, "B k"]
    reduced_costs: Float[np.ndarray, "B n"]

    def __init__(self, problems: Batch | list[Problem], settings: Settings, senses: Any) -> None:
        """Each problem's sense is 1 if its first objective is minimised, and otherwise -1."""
        self.problems, self.settings, count = problems, settings, len(problems)
        self.senses = np.full(count, senses, np.int8)
        self.status, self.bound = np.zeros(count, np.int8), -np.inf * self.senses
        self.value = np.full(count, np.nan)
        self.reasons: dict[int, tuple[str | None, str | None]] = {}
        """For a problem that was finished exactly: why it is unknown, and why it has no dual values."""
        self.group, self.place = np.full(count, -1), np.zeros(count, int)
        """For a problem that floats have searched: its entry of `searches`, and its place there."""
        self.searches: list[tuple[LinearPrograms, Certificates | Optima]] = []

    def blank_vectors(self, *which: str) -> None:
        """Make these of `x`, `y` and `reduced_costs` NaN."""
        n, k = widest(self.problems)
        for name in which:
            setattr(self, name, np.full((len(self.problems), k if name == "y" else n), np.nan))

    @abc.abstractmethod
    def groups(self) -> Iterator[tuple[np.ndarray, Packed, np.ndarray, Any]]:
        """Members, their arrays, their costs to minimise, and whether all those numbers are representable."""

    @abc.abstractmethod
    def record_vectors(self, members: np.ndarray, x: np.ndarray, linear: Certificates | None) -> None:
        """Put a group's solutions in the user's terms, and its dual values if its programs are `linear`."""

    @abc.abstractmethod
    def optimum(self, index: int, settings: Settings) -> Optimum:
        """One problem's exact answer."""

    def start(self, index: int, settings: Settings) -> tuple[Outcome | None, Basis | None]:
        """What the search in floats has to offer the exact one: a solution over disjunctions, or else a basis."""
        if self.group[index] < 0:
            return None, None
        (programs, found), place = self.searches[self.group[index]], int(self.place[index])
        if isinstance(found, Certificates):
            return None, basis_of(programs.packed, place, found.codes[place])
        return found.start(programs, place, settings), None

    def search_in_floats(self, done: Callable[[int], None]) -> None:
        if not (groups := list(self.groups())):
            return
        asked = [LinearPrograms.of(*group[1:]) for group in groups]

        def minimize(programs: LinearPrograms) -> Any:
            return minimize_in_floats(programs, for_floats(self.problems, programs.packed, self.settings), done)

        answers = audited(lambda: list(map(minimize, asked)), self.settings)
        for (members, *_), programs, found in zip(groups, asked, answers, strict=True):
            at = slice(None) if len(members) == len(self.problems) else members
            self.group[at], self.place[at] = len(self.searches), np.arange(len(members))
            self.searches.append((programs, found))
            self.status[at], senses = found.status, self.senses[at]
            self.value[at], self.bound[at] = senses * found.value + 0.0, senses * found.bound + 0.0
            self.record_vectors(members, found.x, found if isinstance(found, Certificates) else None)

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
            self.bound[index] = sense * max(_float_below(sense * exact(found.bound)), sense * self.bound[index]) + 0.0
        reduced = found.reduced_costs and [to_float(exact(cost)) for cost in found.reduced_costs.values()]
        for row, values in ((self.x[index], found.x), (self.y[index], found.y), (self.reduced_costs[index], reduced)):
            if values is not None:
                row[: len(values)] = list(values)[: len(row)]

    def duals_reason(self) -> str | None:
        """That of the first problem without dual values."""
        lacking = np.flatnonzero(np.isnan(self.reduced_costs[:, :1]))
        if not len(lacking):
            return None
        index = int(lacking[0])
        by_status = duals.REASON_BY_STATUS.get(_NAMES[self.status[index]], duals.DISJUNCTIONS)
        _, reason = self.reasons.get(index, (None, by_status))
        return reason and f"problem {index}: {reason}"

    def exact_optimum(self, index: int) -> Optimum:
        """For `out[i]`, with the whole time limit again."""
        return self.optimum(index, afresh(self.settings))

    def finish_exactly(self, done: Callable[[int], None], skipped: Any = False) -> BatchOptima:
        for index in while_time_lasts((self.status == UNKNOWN) & ~np.asarray(skipped), self.settings):
            self.record(index, self.optimum(index, self.settings))
            done(1)
        reason = None
        if not self.status.all():
            reason = self.settings.budget.overrun or next((why for why, _ in self.reasons.values() if why), None)
        arrays = self.y, self.bound, self.reduced_costs
        return BatchOptima(
            _NAMES.take(self.status), self.value, self.x, self.exact_optimum, reason, *arrays, self.duals_reason()
        )


class _OfArrays(_Optimization):
    def __init__(self, batch: Batch, settings: Settings, costs: Float[np.ndarray, "B n"], sense: int) -> None:
        super().__init__(batch, at_home(batch, settings), sense)
        self.batch, self.costs, self.sense = batch, costs, sense
        self.solved: BatchResult | None = None

    def groups(self) -> Iterator[tuple[np.ndarray, Packed, np.ndarray, Any]]:
        for members, packed in float_groups(self.batch, self.settings):
            yield members, packed, self.costs if self.sense > 0 else -self.costs, True

    def record_vectors(self, members: np.ndarray, x: np.ndarray, linear: Certificates | None) -> None:
        self.x = x
        if linear is None:
            self.blank_vectors("y", "reduced_costs")
            return
        self.y, self.reduced_costs = linear.y, linear.reduced_costs
        for rates in (self.y, self.reduced_costs) if self.sense < 0 else ():
            np.subtract(0.0, rates, out=rates)  # which makes no negative zero

    def optimum(self, index: int, settings: Settings) -> Optimum:
        result = None if self.solved is None else self.solved[index]
        problem = with_costs(self.batch[index] if result is None else result.problem, self.costs[index], self.sense < 0)
        start = self.start(index, settings) if result is None else (result.outcome, None)
        return optimize_with(problem, settings, None, *start)

    def solve(self, done: Callable[[int], None]) -> BatchOptima:
        self.search_in_floats(done)
        if self.searches:
            return self.finish_exactly(done)
        # The papers' methods, and problems that are too large for the lanes, start from a solution.
        self.solved = solved = solve_batch_with(self.batch, self.settings, default_workers())
        empty, self.x = solved.status == Status.UNSAT, solved.x.copy()
        self.blank_vectors("y", "reduced_costs")
        self.status[empty], self.bound[empty] = INFEASIBLE, self.sense * np.inf
        with np.errstate(all="ignore"):
            self.value = np.where(solved.status == Status.SAT, np.vecdot(self.costs, self.x), np.nan)
        done(int((solved.status != Status.SAT).sum()))
        return self.finish_exactly(done, solved.status != Status.SAT)


class _OfList(_Optimization):
    def __init__(self, problems: list[Problem], settings: Settings, weights: Sequence[Any] | None) -> None:
        self.listed, self.weights, self.goals = problems, weights, [goals_of(one, weights) for one in problems]
        senses = [-1 if goals[0].maximize else 1 for goals in self.goals]
        super().__init__(problems, settings, senses)
        self.blank_vectors("x", "y", "reduced_costs")

    def groups(self) -> Iterator[tuple[np.ndarray, Packed, np.ndarray, Any]]:
        single = (index for index, goals in enumerate(self.goals) if len(goals) == 1)
        for members, packed in float_groups(self.listed, self.settings, single):
            objectives = [cost_terms(self.listed[index], self.goals[index][0]) for index in members]
            costs = np.array([dense_costs(terms, packed.shape[0]) for terms in objectives])
            short = [all(is_short(cost) for _, cost in terms) for terms in objectives]
            yield members, packed, costs, packed.are_representable() & short

    def confirm(self, index: int, x: Float[np.ndarray, " n"]) -> bool:
        """Evaluate a solution in floats against the formulas as written; whether it is one, up to its rounding.

        The status becomes unknown unless the value is borne out too. With piecewise terms it always does, since a near
        point may take another case. The exact search then goes on from here.
        """
        problem, expression = self.listed[index], self.goals[index][0].expression
        at = Evaluation(problem, point := exact_point(problem.system, x))
        radius = ZERO if problem.has_terms else radius_of(point)
        is_solution, claimed = at.fault(radius=radius) is None, self.value[index]
        value = exact(claimed) + expression.constant if np.isfinite(claimed) else None
        agrees = self.status[index] != OPTIMAL or at.is_near(expression, value, radius)
        if problem.has_terms or not is_solution or not agrees:
            self.status[index] = UNKNOWN
            self.value[index] = to_float(at.of(expression)) if is_solution else np.nan
        elif value is not None:
            self.value[index] = to_float(value)
        return is_solution

    def record_vectors(self, members: np.ndarray, x: np.ndarray, linear: Certificates | None) -> None:
        for place, index in enumerate(members.tolist()):
            problem, sense, goal = self.listed[index], int(self.senses[index]), self.goals[index][0]
            if np.isfinite(self.bound[index]) and goal.expression.constant:
                self.bound[index] = sense * _float_below(sense * (exact(self.bound[index]) + goal.expression.constant))
            if not np.isfinite(x[place]).all() or not self.confirm(index, x[place]):
                continue
            shown = list(problem.shown.values())
            self.x[index, : len(shown)] = x[place, shown]
            if linear is not None and self.status[index] in (OPTIMAL, UNATTAINED):
                atoms = (problem.system.clauses[row][0] for row in layout_of(problem.system).rows)
                prices = dict(zip(atoms, (sense * linear.y[place]).tolist(), strict=False))
                rates = duals.by_constraint(problem, prices)
                self.y[index, : len(rates)] = rates
                self.reduced_costs[index, : len(shown)] = sense * linear.reduced_costs[place, shown] + 0.0

    def optimum(self, index: int, settings: Settings) -> Optimum:
        return optimize_with(self.listed[index], settings, self.weights, *self.start(index, settings))

    def solve(self, done: Callable[[int], None]) -> BatchOptima:
        self.search_in_floats(done)
        return self.finish_exactly(done)


def _by_name(problems: list[Problem], costs: Any) -> Any:
    """Costs whose labels name the variables, in the order that all these problems have them in."""
    orders = {problem.names for problem in problems}
    ordered = [in_order_of(names, costs) for names in orders]
    if len(orders) > 1 and any(one is not costs for one in ordered):
        raise InputError("the problems list their variables in different orders: give the objective as an expression")
    return ordered[0] if ordered else costs


def _listed(problems: list[Problem], minimize: Any, maximize: Any, weights: Sequence[Any] | None) -> list[Problem]:
    """Each with its objectives: its own, the given expressions, or a row of the given costs."""
    if are_costs(minimize) or are_costs(maximize):
        minimize, maximize = (None if costs is None else _by_name(problems, costs) for costs in (minimize, maximize))
        costs = _costs(minimize, maximize, len(problems), widest(problems)[0])
        problems = problems * len(costs) if len(problems) == 1 else problems
        return [with_costs(problem, row, minimize is None) for problem, row in zip(problems, costs, strict=True)]
    listed = []
    for index, problem in enumerate(problems):
        try:
            listed.append(with_objectives(problem, minimize, maximize, weights))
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
    minimize, maximize = reusable(minimize), reusable(maximize)
    if not isinstance(problems, Batch):
        work = _OfList(_listed(problems, minimize, maximize, weights), settings, copy.copy(weights))
    elif weights is not None:
        raise InputError("a batch takes one objective and no weights: pass the weighted sum")
    else:
        minimize, maximize = (problems.costs_in_order(costs) for costs in (minimize, maximize))
        costs = _costs(minimize, maximize, *problems.lower.shape)
        work = _OfArrays(problems.repeated(len(costs)), settings, costs, 1 if maximize is None else -1)
    with progress_bar(len(work.problems), "optimising", progress) as done:
        return work.solve(done)

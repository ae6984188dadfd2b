"""This module finds many problems' optima, as floats whose error is proved to be small, and exactly on demand."""

from __future__ import annotations

import abc
import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.exact.basis import Basis
from polysa_jax.exact.evidence import exact_point
from polysa_jax.methods import Auto
from polysa_jax.model.arrays import is_shared, keeping_float64, on_host
from polysa_jax.model.batch import Batch
from polysa_jax.model.costs import are_costs, in_order_of, reusable
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear
from polysa_jax.model.goals import cost_terms, goals_of
from polysa_jax.model.linear_programs import LinearPrograms, Start
from polysa_jax.model.numbers import ZERO, exact, to_float
from polysa_jax.model.packing import Packed, dense_costs, is_short, layout_of
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.progress import progress_bar
from polysa_jax.model.validation import finite_floats
from polysa_jax.proof.basis.evidence import INFEASIBLE, OPTIMAL, UNATTAINED, UNKNOWN
from polysa_jax.proof.certificates import Certificates
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.proof.solutions import Evaluation, radius_of
from polysa_jax.queries import duals
from polysa_jax.queries.batches import float_groups, for_floats, widest
from polysa_jax.queries.optima import BatchOptima
from polysa_jax.queries.optimization import Optimization, float_below, start_of
from polysa_jax.queries.optimize import Optimum, optimize_with, with_objectives
from polysa_jax.queries.scenario_optima import OfScenarios
from polysa_jax.solvers.audit import audited
from polysa_jax.solvers.exact_programs import basis_of
from polysa_jax.solvers.optima import ProvedOptima
from polysa_jax.solvers.results import BatchResult
from polysa_jax.solvers.routes import minimize_in_floats
from polysa_jax.solvers.scenarios import Problems, Scenarios, naming_of
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve_batch import at_home, solve_batch_with
from polysa_jax.solvers.threads import default_workers

if TYPE_CHECKING:
    from jaxtyping import Float


def _costs(minimize: Any, maximize: Any, count: int, n: int) -> Float[np.ndarray, "B n"]:
    """Check the costs and copy them, since exact results are worked out later.

    A batch of one problem goes with any number of objectives.
    """
    if (minimize is None) == (maximize is None):
        raise InputError("a batch takes one objective: an array of shape [n] or [B,n] to minimize or to maximize")
    with keeping_float64(minimize, maximize):
        given = on_host(finite_floats("the objective", minimize if maximize is None else maximize))
    if given.shape[-1:] != (n,) or given.ndim > 2 or (given.ndim == 2 and len({len(given), count} - {1}) > 1):
        raise InputError(f"the objective has shape {given.shape}: expected ({n},) or ({count}, {n})")
    own = (given[:1] if given.ndim == 2 and is_shared(given) else given).copy()
    return np.broadcast_to(own, (len(given) if count == 1 and given.ndim == 2 else count, n))


def with_costs(problem: Problem, costs: Float[np.ndarray, " n"], maximize: bool) -> Problem:
    """Return the problem with these costs as its only objective."""
    terms = {
        problem.variables[at]: exact(cost) for at, cost in zip(problem.shown.values(), costs.tolist(), strict=False)
    }
    objectives = [Objective(Linear(terms), maximize)]
    if problem.system.booleans:  # those that the objective counts with need clauses of their own
        return Problem(problem.constraints, problem.variables, objectives=objectives).lifted()
    return Problem.assembled(problem.constraints, problem.system, objectives).lifted()


class _InGroups(Optimization):
    """This optimises problems in groups of arrays, which a subclass makes. They are kept for the exact searches."""

    def __init__(self, problems: Batch | list[Problem], settings: Settings, senses: Any, start: Start | None) -> None:
        super().__init__(problems, settings, senses, start)
        self.group, self.place = np.full(len(problems), -1), np.zeros(len(problems), int)
        """For a problem that floats have searched, these give its entry of `searches` and its place there."""
        self.searches: list[tuple[LinearPrograms, Certificates | ProvedOptima]] = []

    @abc.abstractmethod
    def groups(self) -> Iterator[tuple[np.ndarray, Packed, np.ndarray, Any]]:
        """Yield each group's members, arrays and costs to minimise, and whether those are exactly representable."""

    @abc.abstractmethod
    def record_vectors(self, members: np.ndarray, x: np.ndarray, linear: Certificates | None) -> None:
        """Put a group's solutions in the user's terms, and its dual values if its programs are `linear`."""

    def start(self, index: int, settings: Settings) -> tuple[Outcome | None, Basis | None]:
        """Return the exact search's warm start from the search in floats: a solution over disjunctions, or a basis."""
        if self.group[index] < 0:
            return None, None
        (programs, found), place = self.searches[self.group[index]], int(self.place[index])
        if isinstance(found, Certificates):
            return None, basis_of(programs.packed, place, found.codes[place])
        return found.start(programs, place, settings), None

    def search_in_floats(self, done: Callable[[int], None]) -> None:
        if not (groups := list(self.groups())):
            return
        asked = [LinearPrograms.of(*group[1:], start=self.hint and self.hint.rows(group[0])) for group in groups]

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
        self.keep_starts([(groups[0][0], start_of(answers[0]))] if len(groups) == 1 else [])


class _OfArrays(_InGroups):
    def __init__(
        self, batch: Batch, settings: Settings, costs: Float[np.ndarray, "B n"], sense: int, start: Start | None
    ) -> None:
        super().__init__(batch, at_home(batch, settings), sense, start)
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


class _OfList(_InGroups):
    def __init__(
        self, problems: list[Problem], settings: Settings, weights: Sequence[Any] | None, start: Start | None
    ) -> None:
        self.listed, self.weights, self.objectives = problems, weights, [goals_of(one, weights) for one in problems]
        senses = [-1 if objectives[0].maximize else 1 for objectives in self.objectives]
        super().__init__(problems, settings, senses, start)
        self.blank_vectors("x", "y", "reduced_costs")

    def groups(self) -> Iterator[tuple[np.ndarray, Packed, np.ndarray, Any]]:
        single = (index for index, objectives in enumerate(self.objectives) if len(objectives) == 1)
        for members, packed in float_groups(self.listed, self.settings, single):
            all_terms = [cost_terms(self.listed[index], self.objectives[index][0]) for index in members]
            costs = np.array([dense_costs(terms, packed.shape[0]) for terms in all_terms])
            short = [all(is_short(cost) for _, cost in terms) for terms in all_terms]
            yield members, packed, costs, packed.are_representable() & short

    def confirm(self, index: int, x: Float[np.ndarray, " n"]) -> bool:
        """Say whether a point in floats satisfies the formulas as written, up to its rounding.

        The status becomes unknown unless the value is borne out too. With piecewise terms it always does, since a near
        point may take another case. The exact search then goes on from here.
        """
        problem, expression = self.listed[index], self.objectives[index][0].expression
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
            problem, sense, objective = self.listed[index], int(self.senses[index]), self.objectives[index][0]
            if np.isfinite(self.bound[index]) and objective.expression.constant:
                self.bound[index] = sense * float_below(
                    sense * (exact(self.bound[index]) + objective.expression.constant)
                )
            if not np.isfinite(x[place]).all() or not self.confirm(index, x[place]):
                continue
            shown = list(problem.shown.values())
            self.x[index, : len(shown)] = x[place, shown]
            if linear is not None and self.status[index] in (OPTIMAL, UNATTAINED):
                atoms = (problem.system.clauses[row][0] for row in layout_of(problem.system).rows)
                row_duals = dict(zip(atoms, (sense * linear.y[place]).tolist(), strict=False))
                rates = duals.by_constraint(problem, row_duals)
                self.y[index, : len(rates)] = rates
                self.reduced_costs[index, : len(shown)] = sense * linear.reduced_costs[place, shown] + 0.0

    def optimum(self, index: int, settings: Settings) -> Optimum:
        return optimize_with(self.listed[index], settings, self.weights, *self.start(index, settings))

    def solve(self, done: Callable[[int], None]) -> BatchOptima:
        self.search_in_floats(done)
        return self.finish_exactly(done)


def _by_name(problems: list[Problem], costs: Any) -> Any:
    """Put costs whose labels name the variables into the order that all these problems have them in."""
    orders = {problem.names for problem in problems}
    ordered = [in_order_of(names, costs) for names in orders]
    if len(orders) > 1 and any(one is not costs for one in ordered):
        raise InputError("the problems list their variables in different orders: give the objective as an expression")
    return ordered[0] if ordered else costs


def _listed(problems: list[Problem], minimize: Any, maximize: Any, weights: Sequence[Any] | None) -> list[Problem]:
    """Give each problem its objectives: its own, the given expressions, or a row of the given costs."""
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


def _of_scenarios(
    scenarios: Scenarios, settings: Settings, weights: Sequence[Any] | None, start: Start | None
) -> OfScenarios | _OfList:
    """Set up the optimisation of scenarios. They become a list if arrays cannot hold them, or objectives are ranked."""
    objectives = goals_of(scenarios.model, weights)
    if isinstance(settings.method, Auto) and len(objectives) == 1 and (template := scenarios.template(objectives[0])):
        return OfScenarios(scenarios, objectives[0], template, weights, settings, start)
    return _OfList(_listed(list(scenarios), None, None, weights), settings, weights, None)


def hint_from(start: Any, count: int) -> Start | None:
    if start is None:
        return None
    if not isinstance(start, BatchOptima | Optimum):
        raise InputError(f"start must be an earlier answer of ps.optimize, not {shorten(repr(start))}")
    if isinstance(start, BatchOptima) and len(start) not in (1, count):
        raise InputError(f"start has {len(start):,} answers: expected one for all the problems, or {count:,}")
    return start._start


def batch_optima(
    problems: Problems,
    settings: Settings,
    minimize: Any,
    maximize: Any,
    weights: Sequence[Any] | None,
    progress: bool | None,
    start: Any = None,
) -> BatchOptima:
    """Optimise many problems, as `optimize` describes. The model of scenarios has its objectives already."""
    work: _OfArrays | _OfList | OfScenarios
    minimize, maximize, weights = reusable(minimize), reusable(maximize), copy.copy(weights)
    if isinstance(problems, Scenarios):
        work = _of_scenarios(problems, settings, weights, hint_from(start, len(problems)))
    elif not isinstance(problems, Batch):
        listed = _listed(problems, minimize, maximize, weights)
        work = _OfList(listed, settings, weights, hint_from(start, len(listed)))
    elif weights is not None:
        raise InputError("a batch takes one objective and no weights: pass the weighted sum")
    else:
        minimize, maximize = (problems.costs_in_order(costs) for costs in (minimize, maximize))
        costs, sense = _costs(minimize, maximize, *problems.lower.shape), 1 if maximize is None else -1
        work = _OfArrays(problems.repeated(len(costs)), settings, costs, sense, hint_from(start, len(costs)))
    with progress_bar(len(work.problems), "optimising", progress) as done:
        found = work.solve(done)
    return replace(found, _naming=naming_of(problems)) if isinstance(problems, Scenarios) else found

"""This module follows the cuts of POLYSA or HSA one by one, with the points after each."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from polysa_jax.exact.evidence import exact_point
from polysa_jax.methods import Auto, Hsa, Method, Polysa
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError
from polysa_jax.model.formulas import And, Formula, Not, all_of
from polysa_jax.model.lowering import is_auxiliary
from polysa_jax.model.packing import layout_of
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Point, Row, System
from polysa_jax.proof.checker import fault_of, holds
from polysa_jax.proof.outcome import Outcome
from polysa_jax.solvers import engine
from polysa_jax.solvers.box import NoBox, enclosing_box
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.settings import Settings, complete
from polysa_jax.solvers.solve import as_problem, solve_with

if TYPE_CHECKING:
    from jaxtyping import Float

_TOWARD_THE_MIDDLE = 1e-6
"""A vertex lies on its rows, so it must move inward a little to satisfy a strict one."""
_POINTS_TRIED = 8
"""The best point may lie on a disequation, but a few more seldom all do."""

_Box = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class CutStep:
    """A `CutStep` shows the polyhedron after one cut. These floats are for looking at, and are not checked.

    Attributes:
        constraint: The constraint that made the cut. The first step is the box, and has None.
        points: The points that are alive after the cut.
        made: The number of new points.
        removed: The number of points that violated the constraint.
        seconds: The time that the cut took.
        row: The inequality that made the cut.
        reason: On the last step, the limit that kept the cuts from going on, if one did.
        alternative: For a constraint with disjunctions, the alternative that was taken.
    """

    constraint: Constraint | None
    points: Float[np.ndarray, "alive n"]
    made: int = 0
    removed: int = 0
    seconds: float = 0.0
    row: Row | None = None
    reason: str | None = None
    alternative: Formula | None = None


def _box(system: System, settings: Settings) -> _Box:
    """Return the box that the cuts start from. Raise InputError if there is none, or LimitReached at a limit."""
    box = enclosing_box(system, settings, lambda one: engine.optimizer(one, settings))
    if isinstance(box, Outcome) and box.reason is not None:
        raise LimitReached(box.reason)
    if isinstance(box, Outcome) or not system.variables:
        raise InputError("there is no box to start from: give every variable both bounds")
    return box


def _cuts(system: System, box: _Box, settings: Settings, solution: Point | None) -> list[tuple[int, CutStep]]:
    """Cut the box with an atom of each clause: one that holds at the solution, or else its first."""
    from polysa_jax.queries.cutter import Cutter

    clauses = [index for index in layout_of(system).rows if system.clauses[index]]
    options = [list(map(system.row, system.clauses[index])) for index in clauses]
    rows = [next((row for row in some if solution and holds(row, solution)), some[0]) for some in options]
    cutter = Cutter(*box, rows, settings)
    steps = [(-1, CutStep(None, cutter.points()))]
    for position, (clause, row) in enumerate(zip(clauses, rows, strict=True)):
        began = time.perf_counter()
        try:
            alive, made, removed = cutter.cut(row, rows[position + 1 :])
        except LimitReached as limit:
            return [*steps[:-1], (steps[-1][0], replace(steps[-1][1], reason=str(limit)))]
        steps.append((clause, CutStep(None, cutter.points(), made, removed, time.perf_counter() - began, row)))
        if not alive:
            break
    return steps


def solvable_start(problem: Problem, settings: Settings) -> tuple[int, Solution | None]:
    """Return how many of the first constraints have a solution together, and one such. This may raise LimitReached.

    There is no solution only if a variable's own domain is empty.
    """
    variables = [variable for variable in problem.variables if not is_auxiliary(variable)]
    count, solution = len(problem.constraints), None
    solved, unsolved = -1, count + 1
    while count > solved:
        result = solve_with(Problem(problem.constraints[:count], variables), complete(settings))
        if result.reason is not None:
            raise LimitReached(result.reason)
        if result.solution is None:
            unsolved = count
        else:
            solved, solution = count, result.solution
        count = (solved + unsolved) // 2
    return max(solved, 0), solution


def _alternative(formula: Formula, solution: Solution | None) -> Formula | None:
    """Replace each disjunction by its first part that holds, or else by its first part, and return what is left.

    It is None for a formula without a disjunction.
    """
    kept, stack, seen, has_chosen = [], [(formula, True)], set(), False
    while stack:
        node, is_true = stack.pop()
        if (id(node), is_true) in seen:
            continue
        seen.add((id(node), is_true))
        if not node.parts:
            kept.append(node if is_true else ~node)
        elif isinstance(node, Not):
            stack.append((node.parts[0], not is_true))
        elif isinstance(node, And) == is_true:
            stack.extend((part, is_true) for part in reversed(node.parts))
        else:
            holding = (part for part in node.parts if solution is not None and solution.satisfies(part) == is_true)
            stack.append((next(holding, node.parts[0]), is_true))
            has_chosen = has_chosen or len(node.parts) > 1
    return all_of(kept) if has_chosen else None


def _keeps_terms(direct: Problem) -> bool:
    """Say whether a constraint's terms had too many cases to be written out."""
    return direct.has_terms and Problem(direct.constraints).has_terms


def alternatives_at(direct: Problem, solution: Solution | None) -> list[Formula | None]:
    """Return, for each constraint of a problem's `direct()` form, the alternative that cuts, if it has any."""
    if _keeps_terms(direct):
        return [None] * len(direct.constraints)
    return [_alternative(one.formula, solution) for one in direct.constraints]


def cuts_toward(problem: Problem, solution: Solution | None, settings: Settings) -> list[tuple[int, CutStep]]:
    """Return the steps of `trace` with the alternatives that hold at the solution, each with its constraint's index.

    A step without a constraint has -1. Raise InputError if there is no box, or LimitReached at a limit.
    """
    if isinstance(settings.method, Auto):
        settings = replace(settings, method=Polysa())
    direct = problem.direct()
    system, alternatives = direct.system, alternatives_at(direct, solution)
    if system.empty_column() is not None:
        return [(-1, CutStep(None, np.empty((0, len(system.variables)))))]
    try:
        lower, upper = _box(system, settings)
    except NoBox as error:
        raise InputError(f"{error.fact}, and the cuts start from a box: give it bounds") from None
    if _keeps_terms(direct):  # the auxiliary variables need values too
        point = engine.decide(system, complete(settings)).point
    else:
        pairs = zip(direct.constraints, alternatives, strict=True)
        chosen = [one if taken is None else replace(one, formula=taken) for one, taken in pairs]
        system = Problem(chosen, [variable for variable in direct.variables if not is_auxiliary(variable)]).system
        point = None if solution is None else solution.point
    width, origins = len(system.variables), [*system.origins, -1]
    steps = [(origins[at], step) for at, step in _cuts(system, (lower[:width], upper[:width]), settings, point)]
    return [
        (at, step if at < 0 else replace(step, constraint=problem.constraints[at], alternative=alternatives[at]))
        for at, step in steps
    ]


def trace(
    problem: Problem,
    method: str | Method = "hsa",
    seed: int = 0,
    time_limit: float | None = None,
    *,
    device: str | None = None,
) -> list[CutStep]:
    """Follow HSA or POLYSA cut by cut, and keep the points after each one.

    The inequalities cut in the order written, until no point is left. A disjunction cuts with an alternative that
    holds in some solution. If there is no solution, the alternatives are those that get furthest down the list of
    constraints. This has nothing to do with JAX's tracing; for that, see `polysa_jax.traced`.

    Args:
        problem: The problem.
        method: `"hsa"`, `"polysa"`, or one of them with settings. Here `"auto"` stands for POLYSA.
        seed: A whole number or a JAX key, which fixes every random choice.
        time_limit: The seconds after which the cuts stop. The last step then has a `reason`.
        device: `"cpu"`, `"gpu"`, or one device such as `"gpu:1"`.

    Returns:
        One step for the box, and then one for each cut.

    Raises:
        InputError: If the problem has an integer variable, or has no box.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> [len(step.points) for step in ps.trace(ps.Problem([x + y <= 12, x + y <= 5]))]
        [4, 5, 3]
    """
    as_problem(problem).refuse_integers("following the cuts")
    settings, system = Settings.of(method, 1, seed, time_limit, device=device), problem.direct().system
    try:
        solution = solvable_start(problem, settings)[1] if any(len(clause) > 1 for clause in system.clauses) else None
        return [step for _, step in cuts_toward(problem, solution, settings)]
    except LimitReached as limit:
        return [CutStep(None, np.empty((0, len(system.variables))), reason=str(limit))]


def is_heuristic(method: Method, system: System) -> bool:
    if isinstance(method, Auto | Hsa):
        return False
    assert isinstance(method, Polysa)
    return system.branches or len(system.variables) >= method.complete_below


def best_of_cloud(system: System, settings: Settings, solution: Point, objectives: np.ndarray) -> list[Point]:
    """Return for each objective the checked point of POLYSA's polyhedron that does best, or else the known solution."""
    found = [solution] * len(objectives)
    try:
        box = _box(system, settings)
    except LimitReached:
        return found
    points = _cuts(system, box, settings, solution)[-1][1].points
    if len(points):
        points = points + _TOWARD_THE_MIDDLE * (points.mean(0) - points)
        for index, objective in enumerate(objectives):
            if settings.budget.overrun:
                break
            for x in points[np.argsort(points @ objective)[:_POINTS_TRIED]]:
                if fault_of(system, point := exact_point(system, x)) is None:
                    found[index] = point
                    break
    return found

"""The cuts of POLYSA or HSA one by one, with the points after each."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from polysa_jax.exact.evidence import exact_point
from polysa_jax.methods import Auto, Hsa, Method, Polysa
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError
from polysa_jax.model.packing import layout_of
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Point, Row, System
from polysa_jax.proof.checker import fault_of, holds
from polysa_jax.proof.outcome import Outcome
from polysa_jax.solvers import engine
from polysa_jax.solvers.box import enclosing_box
from polysa_jax.solvers.settings import Settings, complete
from polysa_jax.solvers.solve import as_problem

_TOWARD_THE_MIDDLE = 1e-6
"""A vertex lies on its rows, so it must move inward a little to satisfy a strict one."""
_POINTS_TRIED = 8
"""The best point may lie on a disequation, but a few more seldom all do."""


@dataclass(frozen=True)
class CutStep:
    """The polyhedron after one cut. These floats are for looking at, and are not checked.

    Attributes:
        constraint: The constraint that made the cut. The first step is the box, and has None.
        points: The points that are alive after the cut.
        made: The number of new points.
        removed: The number of points that violated the constraint.
        seconds: The time that the cut took.
        row: The inequality that made the cut.
        reason: On the last step, the limit that kept the cuts from going on, if one did.
    """

    constraint: Constraint | None
    points: Float[np.ndarray, "alive n"]
    made: int = 0
    removed: int = 0
    seconds: float = 0.0
    row: Row | None = None
    reason: str | None = None


def _cuts(system: System, settings: Settings, solution: Point | None) -> list[tuple[int, CutStep]]:
    """Each clause cuts with an atom that holds at the solution, or else with its first."""
    from polysa_jax.queries.cutter import Cutter

    box = enclosing_box(system, settings, lambda one: engine.optimizer(one, settings))
    if isinstance(box, Outcome) and box.reason is not None:
        return [(-1, CutStep(None, np.empty((0, len(system.variables))), reason=box.reason))]
    if isinstance(box, Outcome) or not system.variables:
        raise InputError("there is no box to start from: give every variable both bounds")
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


def trace(
    problem: Problem,
    method: str | Method = "hsa",
    seed: int = 0,
    time_limit: float | None = None,
    *,
    device: str | None = None,
) -> list[CutStep]:
    """Follow HSA or POLYSA cut by cut, and keep the points after each one.

    The inequalities cut in the order written, until no point is left. A disjunction cuts with the atom that holds in
    some solution. This has nothing to do with JAX's tracing; for that, see `polysa_jax.traced`.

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
    if isinstance(settings.method, Auto):
        settings = replace(settings, method=Polysa())
    solution = engine.decide(system, complete(settings)).point if system.branches else None
    origins = [*system.origins, -1]
    return [
        replace(step, constraint=problem.constraints[origins[clause]] if origins[clause] >= 0 else None)
        for clause, step in _cuts(system, settings, solution)
    ]


def is_heuristic(method: Method, system: System) -> bool:
    if isinstance(method, Auto | Hsa):
        return False
    assert isinstance(method, Polysa)
    return system.branches or len(system.variables) >= method.complete_below


def best_of_cloud(system: System, settings: Settings, solution: Point, objectives: np.ndarray) -> list[Point]:
    """For each objective, the checked point of POLYSA's polyhedron that does best; else the known solution."""
    points = _cuts(system, settings, solution)[-1][1].points
    found = [solution] * len(objectives)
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

"""This module defines a solver for cvxpy's linear and mixed-integer problems."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from polysa_jax.adapters import programs, tolerance
from polysa_jax.adapters.options import limits_of
from polysa_jax.adapters.programs import InequalityForm
from polysa_jax.model.errors import InputError, require_extra

require_extra("cvxpy", "cvxpy")

from cvxpy import settings as keys  # noqa: E402
from cvxpy.error import SolverError  # noqa: E402
from cvxpy.reductions.solution import Solution, failure_solution  # noqa: E402
from cvxpy.reductions.solvers import utilities  # noqa: E402
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver  # noqa: E402
from scipy.sparse import csr_array  # noqa: E402

_STATUSES = {
    programs.OPTIMAL: keys.OPTIMAL,
    programs.TIME_LIMIT: keys.USER_LIMIT,
    programs.INFEASIBLE: keys.INFEASIBLE,
    programs.UNBOUNDED: keys.UNBOUNDED,
}


def _programs(data: dict[str, Any]) -> InequalityForm:
    """Convert cvxpy's data, which lists the equalities first, to a batch of one program."""
    c, A, b = np.asarray(data[keys.C], float), csr_array(data[keys.A], dtype=float), np.asarray(data[keys.B], float)
    equal, kinds = np.arange(len(b)) < data[keys.DIMS].zero, np.zeros(len(c), np.int64)
    lower, upper = (
        np.full(len(c), side * np.inf) if data[key] is None else np.array(data[key], float)
        for key, side in ((keys.LOWER_BOUNDS, -1), (keys.UPPER_BOUNDS, 1))
    )
    finite = (c, A.data, b[equal], np.minimum(b, 0), np.maximum(lower, 0), np.minimum(upper, 0))
    if not all(np.isfinite(array).all() for array in finite):
        raise InputError("the problem's data hold NaN, or an infinite number that is no open bound")
    A.sum_duplicates()
    b, lower, upper = np.where(equal, b, programs.as_upper(b)), programs.as_lower(lower), programs.as_upper(upper)
    booleans = data[keys.BOOL_IDX]
    lower[booleans], upper[booleans] = np.maximum(lower[booleans], 0), np.minimum(upper[booleans], 1)
    kinds[booleans + data[keys.INT_IDX]] = programs.INTEGER
    return InequalityForm(c[None], A, b[None], equal, lower[None], upper[None], kinds[None] if kinds.any() else None, 1)


class Solver(ConicSolver):
    """A `Solver` solves cvxpy's linear and mixed-integer problems: write `problem.solve(solver=Solver())`.

    `solve` takes the options `time_limit`, in seconds, and `primal_feasibility_tolerance`. A problem that has no exact
    solution, but has one within that tolerance, is answered with its constraints eased. `solver_stats.extra_stats` then
    has `eased` set and a `message`. It also has a proved `bound` on the value of the objective as cvxpy minimises it.

    A time limit gives the status `user_limit` with the best solution so far, or a `SolverError` if there is none yet.
    The dual values of an infeasible linear problem are a certificate of that.

    Examples:
        >>> import cvxpy as cp
        >>> from polysa_jax.adapters.cvxpy import Solver
        >>> x = cp.Variable(2, nonneg=True)
        >>> problem = cp.Problem(cp.Maximize(3 * x[0] + 4 * x[1]), [2 * x[0] + x[1] <= 10, x[0] + 3 * x[1] <= 15])
        >>> round(float(problem.solve(solver=Solver())), 6)
        25.0
    """

    MIP_CAPABLE = True
    BOUNDED_VARIABLES = True
    MI_SUPPORTED_CONSTRAINTS = ConicSolver.SUPPORTED_CONSTRAINTS

    def __eq__(self, other: object) -> bool:
        """Treat all instances as equal.

        cvxpy keeps a problem's compiled form only while its solver stays equal, and users write `Solver()` anew.
        """
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "POLYSA"

    def import_solver(self) -> None:
        """Do nothing, since the solver is imported already."""

    def cite(self, data: Any) -> str:
        return "@misc{polysa_jax, title = {polysa\\_jax: linear constraints with checked answers}}"

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        data, inverse_data = super().apply(problem)
        data[keys.BOOL_IDX] = [int(place[0]) for place in problem.x.boolean_idx]
        data[keys.INT_IDX] = [int(place[0]) for place in problem.x.integer_idx]
        return data, inverse_data

    def solve_via_data(
        self, data: dict[str, Any], warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        options = {**solver_opts.get("highs_options", {}), **solver_opts}
        for read_elsewhere in ("highs_options", "use_quad_obj"):
            options.pop(read_elsewhere, None)
        (time_limit, allowed), began = limits_of(options, UserWarning), time.perf_counter()
        answers, (is_eased,) = tolerance.solve(_programs(data), time_limit, allowed)
        if answers.status[0] not in _STATUSES or (answers.status[0] == programs.TIME_LIMIT and np.isnan(answers.value)):
            raise SolverError(f"Solver '{self.name()}' found no answer: {answers.reason}")
        message = tolerance.message(allowed) if is_eased else answers.reason
        if verbose and message:
            print(message)
        return {"answers": answers, "eased": bool(is_eased), "message": message, "seconds": time.perf_counter() - began}

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Solution:
        answers, offset = solution["answers"], inverse_data[keys.OFFSET]
        extra = {"eased": solution["eased"], "message": solution["message"], "bound": answers.bound[0] + offset}
        status, attributes = (
            _STATUSES[answers.status[0]],
            {keys.SOLVE_TIME: solution["seconds"], keys.EXTRA_STATS: extra},
        )
        duals = None
        if status in (keys.OPTIMAL, keys.INFEASIBLE) and not np.isnan(answers.y).any():
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            duals = utilities.get_dual_values(0.0 - answers.y[0], utilities.extract_dual_value, constraints)
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, attributes, duals)
        return Solution(status, answers.value[0] + offset, {inverse_data[self.VAR_ID]: answers.x[0]}, duals, attributes)

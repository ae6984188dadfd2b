"""This module defines what `solve` and `solve_batch` return."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.methods import SIMPLEX
from polysa_jax.model.arrays import pytree
from polysa_jax.model.budget import Budget
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expression_arrays import ExpressionArray, objects
from polysa_jax.model.expressions import Expression, Variable, linear_form
from polysa_jax.model.formulas import Formula, Or, holds_by
from polysa_jax.model.naming import Columns, Naming
from polysa_jax.model.numbers import number_text, to_float, to_fraction
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Point
from polysa_jax.model.terms import with_inner_variables
from polysa_jax.proof.document import Document, sat_document, unsat_document
from polysa_jax.proof.knowledge import Core
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.proof.refutations import check_refutation
from polysa_jax.proof.solutions import Evaluation
from polysa_jax.solvers.named import ResultsByName
from polysa_jax.solvers.statuses import WithStatuses, status_names

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


class Solution(Mapping[str, Fraction]):
    """A `Solution` maps the variables' names to their exact values, as fractions. A Boolean is 0 or 1.

    A variable or a piecewise linear expression works as a key too. An array or a list of them gives nested lists.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> solution = ps.solve(ps.Problem([3 * x == 1, y == 2])).solution
        >>> solution["x"], solution[x + y]
        (Fraction(1, 3), Fraction(7, 3))
        >>> solution.satisfies(x < y)
        True
    """

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        is_lowered = len(point) > len(problem.variables)  # otherwise a scenario need not be lowered for this
        if is_lowered or any(
            one.boolean and 0 < value < 1 for one, value in zip(problem.variables, point, strict=False)
        ):
            self.point = problem.system.booleans_rounded(point)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return to_fraction(self.point[self.problem.shown[key]])
        if isinstance(key, ExpressionArray | np.ndarray | list):
            return [self[entry] for entry in key]
        number = key.indicator if isinstance(key, Formula) else key
        if not isinstance(number, Expression) or (linear := linear_form(number)) is None:
            raise KeyError(key)
        return to_fraction(Evaluation(self.problem, self.point).of(linear))

    def __iter__(self) -> Iterator[str]:
        return iter(self.problem.shown)

    def __len__(self) -> int:
        return len(self.problem.shown)

    def satisfies(self, formula: Formula) -> bool:
        """Say whether a constraint holds here, exactly. It need not be one of the problem's."""
        return holds_by(formula, Evaluation(self.problem, self.point).holds)

    def floats(self, key: Any = None) -> Any:
        """Return the values rounded to floats, in the order of the problem's variables; or else those under one key."""
        if isinstance(key, str):
            columns = Columns([self.problem.names], "variable")
            return columns.picked(self.floats(), columns.of_name(key))[()]
        if key is not None:
            entries = objects(key)
            numbers = (self[one.as_number() if isinstance(one, Formula) else one] for one in entries.flat)
            return np.array(list(map(to_float, numbers)), np.float64).reshape(entries.shape)[()]
        return np.array([to_float(self.point[column]) for column in self.problem.shown.values()], np.float64)

    def __repr__(self) -> str:
        pairs = [f"{name}: {shorten(number_text(self[name]), 24)}" for name in list(self)[:8]]
        return "{" + ", ".join(pairs + ["…"] * (len(self) > 8)) + "}"


class WithSolution:
    """This base lets the answer to one problem give floats for a name or an expression, as those to many do."""

    __iter__: Any = None
    """Iteration is turned off, since Python would otherwise try numbers as keys."""

    def __getitem__(self: Any, key: Any) -> Any:
        if self.solution is None:
            raise InputError(f"there is no solution to read, since the status is {self.status}")
        return self.solution.floats(key)


def blamed_constraints(problem: Problem, core: Core) -> tuple[Constraint, ...]:
    origins = {problem.system.origins[clause] for clause in core.clauses} - {-1}
    return tuple(problem.constraints[origin] for origin in sorted(origins))


def blamed_variables(problem: Problem, core: Core) -> list[Variable]:
    """Return the variables whose declared bounds a proof uses. An auxiliary variable's come from those in its term."""
    variables = with_inner_variables(problem.system.variables[column] for column in sorted(core.columns))
    declared = (variable for variable in variables if not variable.hidden and not variable.boolean)
    return [one for one in declared if problem.columns[one.name] in core.columns or one[1:3] != (None, None)]


def warn_of_truth(answer: Any, is_success: bool, test: str) -> bool:
    """Return True as an answer's truth value, and warn where that misleads.

    Any object is true, and programs may rely on that.
    """
    if not is_success:
        kind = type(answer).__name__
        warnings.warn(f"every {kind} counts as true, although this one is {answer.status}: test {test}", stacklevel=3)
    return True


class CutStatistics(NamedTuple):
    """This says what one constraint's cut did to the polyhedron. For POLYSA, it describes only the sample of points.

    Attributes:
        constraint: The constraint that made the cut.
        alive: The number of points after the cut.
        made: The number of new points on the cutting hyperplane.
        removed: The number of points that violated the constraint.
    """

    constraint: Constraint
    alive: int
    made: int
    removed: int

    @property
    def redundant(self) -> bool:
        """Say whether the cut removed no point. This is the papers' estimate; `ps.redundant` gives a proof."""
        return not self.removed


@dataclass(frozen=True, eq=False, repr=False)
class Result(WithSolution):
    """A `Result` is the checked answer to one problem.

    `sat` has a `solution`, `unsat` a `conflict`, and `unknown` a `reason`. `result[x]` is `result.solution[x]` in
    floats.

    Attributes:
        problem: The problem that was solved.
        method: The name of the method that solved it. It is `"simplex"` where one of the papers' methods ended without
            a solution among its own points, and the exact simplex then found one.
        restart: The POLYSA run that found the solution, counted from 0, or None if no such run did.
        selections: The number of selections of atoms that DPOLYSA or DHSA tried.
        statistics: For the papers' methods, what each cut did to the last polyhedron, in the order of the cuts.
        suggested_by: `"HiGHS"` if that solver suggested the basis, which we then solved and checked exactly.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> result = ps.solve(ps.Problem({"budget": x + y <= 5, "need": x + y >= 6, "spare": x <= 8}))
        >>> print(result.status, [constraint.name for constraint in result.conflict])
        unsat ['budget', 'need']
    """

    problem: Problem
    outcome: Outcome
    method: str = "auto"
    restart: int | None = None
    selections: int = 0
    statistics: Sequence[CutStatistics] = ()
    suggested_by: str | None = None

    @property
    def status(self) -> Status:
        """Say whether the problem is `sat`, `unsat` or `unknown`."""
        return self.outcome.status

    @property
    def reason(self) -> str | None:
        """Say why the status is `unknown`, and what you can do about it. It is None for a decided problem."""
        return self.outcome.reason

    @cached_property
    def solution(self) -> Solution | None:
        """Return the exact solution, or None unless the status is `sat`."""
        return None if self.outcome.point is None else Solution(self.problem, self.outcome.point)

    @property
    def x(self) -> Float[np.ndarray, " n"] | None:
        """Return the solution rounded to floats, or None if there is none."""
        return None if self.solution is None else self.solution.floats()

    @cached_property
    def atoms(self) -> tuple[int, ...] | None:
        """Return, for each constraint, the position of its first alternative that holds; 0 if it has just one."""
        if (solution := self.solution) is None:
            return None
        return tuple(
            next(position for position, part in enumerate(formula.parts) if solution.satisfies(part))
            if isinstance(formula, Or)
            else 0
            for formula in (constraint.formula for constraint in self.problem.constraints)
        )

    @cached_property
    def _core(self) -> Core:
        if self.outcome.proof is None:
            return Core(set(), set())
        return check_refutation(self.problem.system, self.outcome.proof)

    @property
    def conflict(self) -> tuple[Constraint, ...]:
        """Return constraints that cannot hold together within the variables' bounds. `explain` finds a minimal set."""
        return blamed_constraints(self.problem, self._core)

    @property
    def conflict_bounds(self) -> tuple[str, ...]:
        """Name the variables whose bounds take part in the conflict, and the integers that must be whole for it."""
        return tuple(variable.name for variable in blamed_variables(self.problem, self._core))

    def _document(self, time_limit: float | None = None) -> Document:
        if self.outcome.point is not None:
            return sat_document(self.problem, self.outcome.point)
        if self.outcome.proof is None:
            raise InputError(f"an unknown result has no proof: {self.reason}")
        return unsat_document(self.problem.system, self.outcome.proof, Budget(time_limit).tick)

    def proof(self) -> dict[str, Any]:
        """Return the evidence as a JSON-ready document, for `ps.check` or `polysa check`. `ps.write_proof` saves it."""
        return self._document().whole()

    def __bool__(self) -> bool:
        return warn_of_truth(self, self.status == Status.SAT, 'result.status == "sat"')

    def conflict_text(self) -> str:
        """Return the first constraints and bounds of the conflict, on one line."""
        causes = [*map(repr, self.conflict[:6]), *(f"bounds of {name}" for name in self.conflict_bounds[:6])]
        return f"conflict: {shorten('; '.join(causes), 300)}"

    def __repr__(self) -> str:
        if self.status == Status.UNSAT:
            return f"Result(unsat, {self.conflict_text()})"
        credit = ", found by the exact simplex" * (self.method == SIMPLEX)
        return f"Result({self.status}, {self.reason or self.solution}{credit})"


@pytree("status", "x", "restart", "selections")
@dataclass(frozen=True, eq=False, repr=False)
class BatchResult(WithStatuses, ResultsByName):
    """A `BatchResult` holds the checked answers to many problems, as arrays.

    `out[i]` is the full, exact `Result` of problem `i`. A name, a variable, a piecewise linear expression or an array
    of them in place of `i` gives its value at each `x`, with a leading axis over the problems.

    It is a JAX pytree of `status`, `x`, `restart` and `selections`.

    Attributes:
        status: Each problem's `Status` as a number. The array compares with names too, as in `out.status == "sat"`.
        x: Each problem's solution in floats. It is NaN without a solution, and past the last variable of a smaller
            problem.
        restart: The POLYSA run that found each solution, counted from 0, or -1 if no such run did.
        selections: The number of selections of atoms that DPOLYSA or DHSA tried on each problem.
        reasons: Why each problem is `unknown`, or None if it is decided.
        by_simplex: For the papers' methods, marks the solutions that the exact simplex found because none of the
            method's own points was one. For a miss rate, count those as misses.

    Examples:
        >>> out = ps.solve_batch(ps.family("edge").batch(100))
        >>> bool(np.isfinite(out.x[out.sat]).all()), bool(np.isnan(out.x[out.unsat]).all())
        (True, True)
        >>> out[0].status == "sat"
        True
    """

    status: Int[np.ndarray, " B"]
    x: Float[np.ndarray, "B n"]
    restart: Int[np.ndarray, " B"]
    selections: Int[np.ndarray, " B"]
    reasons: Sequence[str | None] = field(repr=False)
    _exact: Callable[[int], Result]
    by_simplex: Bool[np.ndarray, " B"] = None  # type: ignore[assignment]
    _naming: Naming = None  # type: ignore[assignment]

    def _named(self, key: Any) -> Any:
        return self._naming.value(key, self.x)

    def to_frame(self, names: bool | None = None) -> Any:
        """Make a pandas data frame with a row for each problem.

        Args:
            names: Whether the variables' columns have their names, in the order of declaration. Otherwise `x1` is each
                problem's first variable. By default, only the scenarios of a model have names.

        Returns:
            A frame of `status`, `restart`, `selections`, `reason` and the variables.
        """
        columns = {"status": status_names(self.status), "restart": self.restart, "selections": self.selections}
        return self._frame(columns, {"reason": self.reasons}, self._of_variables(self.x, names, "x"))

    def __repr__(self) -> str:
        return f"BatchResult({', '.join(f'{count:,} {name}' for name, count in self.counts.items())})"

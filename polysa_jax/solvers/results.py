"""What `solve` and `solve_batch` return."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from polysa_jax.model.arrays import pytree
from polysa_jax.model.errors import InputError, require_extra, shorten
from polysa_jax.model.expressions import Linear, Nonlinear, Variable
from polysa_jax.model.formulas import And, Comparison, Formula, Not, Or, subformulas
from polysa_jax.model.numbers import number_text, to_float, to_fraction
from polysa_jax.model.problem import Constraint, Problem
from polysa_jax.model.system import Curve, Point, Row
from polysa_jax.model.vectors import Vector
from polysa_jax.proof.checker import Core, check_refutation, holds
from polysa_jax.proof.document import sat_document, unsat_document
from polysa_jax.proof.outcome import Outcome, Status


class Solution(Mapping[str, Fraction]):
    """Exact values by name. A variable, a linear expression or a vector works as a key too; a Boolean is 0 or 1."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, problem.system.settled(point)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, Vector):
            return [self[entry] for entry in key]
        if isinstance(key, Formula) and key.indicator is not None:
            return self[key.indicator]
        if isinstance(key, Linear):
            terms = (value * self.point[self.problem.columns[variable.name]] for variable, value in key.terms.items())
            return to_fraction(sum(terms, key.constant))
        return to_fraction(self.point[self.problem.shown[key]])

    def __iter__(self) -> Iterator[str]:
        return iter(self.problem.shown)

    def __len__(self) -> int:
        return len(self.problem.shown)

    def satisfies(self, formula: Formula) -> bool:
        truth: dict[int, bool] = {}
        for node in subformulas([formula]):
            parts = [truth[id(part)] for part in node.parts]
            if isinstance(node, Comparison):
                difference, columns = node.difference, self.problem.columns
                assert isinstance(difference, Linear | Nonlinear)
                atom = Row.of(difference, node.signs, columns) if isinstance(difference, Linear) else None
                truth[id(node)] = holds(atom or Curve(difference, columns), self.point)  # type: ignore[arg-type]
            else:
                truth[id(node)] = (
                    not parts[0] if isinstance(node, Not) else (all if isinstance(node, And) else any)(parts)
                )
        return truth[id(formula)]

    def floats(self) -> Float[np.ndarray, " n"]:
        return np.array([to_float(self.point[column]) for column in self.problem.shown.values()], np.float64)

    def __repr__(self) -> str:
        pairs = [f"{name}: {shorten(number_text(self[name]), 24)}" for name in list(self)[:8]]
        return "{" + ", ".join(pairs + ["…"] * (len(self) > 8)) + "}"


def blamed_constraints(problem: Problem, core: Core) -> tuple[Constraint, ...]:
    origins = {problem.system.origins[clause] for clause in core.clauses} - {-1}
    return tuple(problem.constraints[origin] for origin in sorted(origins))


def blamed_variables(problem: Problem, core: Core) -> list[Variable]:
    """Those whose declared bounds a proof uses."""
    variables = (problem.system.variables[column] for column in sorted(core.columns))
    return [variable for variable in variables if not variable.hidden and not variable.boolean]


class CutStatistics(NamedTuple):
    """What one constraint did to the polyhedron. For POLYSA this describes the sample, not the polytope."""

    constraint: Constraint
    alive: int
    made: int
    removed: int

    @property
    def redundant(self) -> bool:
        return not self.removed


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A checked answer. `sat` has a `solution`, `unsat` a `conflict`, and `unknown` a `reason`."""

    problem: Problem
    outcome: Outcome
    method: str = "auto"
    restart: int | None = None
    """Which POLYSA run found the solution, from 0."""
    selections: int = 0
    """How many selections of atoms DPOLYSA or DHSA tried."""
    statistics: Sequence[CutStatistics] = ()
    """The cuts of the last polyhedron, in the order in which they were made."""
    suggested_by: str | None = None
    """`"HiGHS"` if that suggested the basis, which was then solved and checked in rationals."""

    @property
    def status(self) -> Status:
        return self.outcome.status

    @property
    def reason(self) -> str | None:
        return self.outcome.reason

    @cached_property
    def solution(self) -> Solution | None:
        return None if self.outcome.point is None else Solution(self.problem, self.outcome.point)

    @property
    def x(self) -> Float[np.ndarray, " n"] | None:
        """The solution, rounded to floats."""
        return None if self.solution is None else self.solution.floats()

    @cached_property
    def atoms(self) -> tuple[int, ...] | None:
        """For each constraint, the position of the first of its alternatives that holds; 0 if it has just one."""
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
        return check_refutation(self.problem.system, self.outcome.proof, narrow=True)

    @property
    def conflict(self) -> tuple[Constraint, ...]:
        """Constraints that cannot hold together within the variables' bounds. `explain` finds a minimal set."""
        return blamed_constraints(self.problem, self._core)

    @property
    def conflict_bounds(self) -> tuple[str, ...]:
        """The variables whose bounds take part in the conflict."""
        return tuple(variable.name for variable in blamed_variables(self.problem, self._core))

    def proof(self) -> dict[str, Any]:
        """The evidence as a JSON-ready document, for `ps.check` or `polysa check`."""
        if self.outcome.point is not None:
            return sat_document(self.problem, self.outcome.point)
        if self.outcome.proof is None:
            raise InputError(f"an unknown result has no proof: {self.reason}")
        return unsat_document(self.outcome.proof)

    def __repr__(self) -> str:
        if self.status == Status.UNSAT:
            causes = [*map(repr, self.conflict[:6]), *(f"bounds of {name}" for name in self.conflict_bounds[:6])]
            return f"Result(unsat, conflict: {shorten('; '.join(causes), 300)})"
        return f"Result({self.status}, {self.reason or self.solution})"


def status_counts(status: Int[np.ndarray, " B"]) -> dict[str, int]:
    """By the name of each Status."""
    return {str(kind): int((status == kind).sum()) for kind in (Status.SAT, Status.UNSAT, Status.UNKNOWN)}


def status_names(status: Int[np.ndarray, " B"]) -> Shaped[np.ndarray, " B"]:
    """Each Status as its name."""
    return np.array([str(kind) for kind in Status])[status]


def numbered_columns(**tables: Float[np.ndarray, "B width"]) -> dict[str, Float[np.ndarray, " B"]]:
    """For a data frame: the columns of a table `x` as `x1`, `x2` and so on."""
    return {f"{name}{at}": column for name, table in tables.items() for at, column in enumerate(table.T, 1)}


@pytree("status", "x", "restart", "selections")
@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """Checked answers as arrays. `out[i]` is the full, exact result of problem `i`.

    It is a JAX pytree of `status`, `x`, `restart` and `selections`.
    """

    status: Int[np.ndarray, " B"]
    x: Float[np.ndarray, "B n"]
    """NaN where there is no solution, and past the last variable of a smaller problem."""
    restart: Int[np.ndarray, " B"]
    """-1 where no POLYSA run found the solution."""
    selections: Int[np.ndarray, " B"]
    reasons: Sequence[str | None] = field(repr=False)
    _result: Callable[[int], Result]

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> Result:
        return self._result(range(len(self))[index])

    def __iter__(self) -> Iterator[Result]:
        return map(self._result, range(len(self)))

    @property
    def counts(self) -> dict[str, int]:
        return status_counts(self.status)

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each problem; `x1` is its first variable."""
        columns = {"status": status_names(self.status), "restart": self.restart, "selections": self.selections}
        points = numbered_columns(x=self.x)
        return require_extra("pandas", "notebook").DataFrame({**columns, "reason": self.reasons, **points})

    def __repr__(self) -> str:
        return f"BatchResult({', '.join(f'{count:,} {name}' for name, count in self.counts.items())})"

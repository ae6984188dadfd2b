"""This module solves linear and mixed-integer programs as other solvers state them, with answers in floats."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.arrays import for_each
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import Budget
from polysa_jax.model.collector import collector_paused
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.formulas import FALSE, TRUE, AtomicFormula, Formula
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.numbers import ONE, exact, to_float
from polysa_jax.model.packing import Packed
from polysa_jax.model.problem import Problem
from polysa_jax.proof.basis.evidence import MinimumStatus
from polysa_jax.queries.api import optimize
from polysa_jax.solvers.audit import audited
from polysa_jax.solvers.routes import minimize_in_floats
from polysa_jax.solvers.settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

OPTIMAL, TIME_LIMIT, INFEASIBLE, UNBOUNDED, UNDECIDED = range(5)
"""These are SciPy's status codes."""
INTEGER, SEMI_CONTINUOUS = 1, 2
"""These are the bits of SciPy's `integrality`. A semi-continuous variable may be 0 as well as within its bounds."""
_BY_NAME = {"OPTIMAL": OPTIMAL, "INFEASIBLE": INFEASIBLE, "UNBOUNDED": UNBOUNDED}
_CODES = np.array([_BY_NAME.get(status.name, UNDECIDED) for status in MinimumStatus])
INFINITE = 1e20
"""HiGHS takes a bound or a right-hand side of this size for none, and its users count on that."""
_MOST_DENSE_ENTRIES = 1 << 18
"""A larger matrix is given as a problem of its own, which gets a sparse basis if it is sparse."""


class InequalityForm(NamedTuple):
    """Each program minimises `c x` with `A x <= b`, or `=` in the rows that are `equal`.

    Only `b` and the bounds may be infinite.
    """

    c: Float[np.ndarray, "#B n"]
    A: Any
    """This has the shape `[#B,m,n]`, or is one sparse matrix of compressed rows."""
    b: Float[np.ndarray, "#B m"]
    equal: Bool[np.ndarray, " m"]
    lower: Float[np.ndarray, "#B n"]
    upper: Float[np.ndarray, "#B n"]
    integrality: Int[np.ndarray, "#B n"] | None
    size: int
    """This is the number of programs, B."""

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.A, np.ndarray)

    def take(self, indices: np.ndarray) -> InequalityForm:
        def some(array: Any) -> Any:
            return array[indices] if isinstance(array, np.ndarray) and len(array) > 1 else array

        c, A, b, lower, upper, integrality = map(some, (*self[:3], *self[4:7]))
        return InequalityForm(c, A, b, self.equal, lower, upper, integrality, len(indices))

    def slacks(self, x: Float[np.ndarray, "B n"]) -> Float[np.ndarray, "B m"]:
        if self.is_sparse:
            return self.b - (self.A @ x.T).T
        return self.b - (x @ self.A[0].T if len(self.A) == 1 else np.matvec(self.A, x))


class ProgramResults(NamedTuple):
    """`ProgramResults` hold the answers, with NaN wherever a status gives a number no meaning.

    `y` and `reduced_costs` are rates, as in `BatchOptima`.
    """

    status: Int[np.ndarray, " B"]
    value: Float[np.ndarray, " B"]
    bound: Float[np.ndarray, " B"]
    x: Float[np.ndarray, "B n"]
    y: Float[np.ndarray, "B m"]
    reduced_costs: Float[np.ndarray, "B n"]
    reason: str | None = None


def as_upper(ends: np.ndarray) -> np.ndarray:
    """Return upper bounds with infinity in place of NaN, and of any number from `INFINITE` up."""
    return np.where(ends < INFINITE, ends, np.inf)


def as_lower(ends: np.ndarray) -> np.ndarray:
    return np.where(ends > -INFINITE, ends, -np.inf)


def _in_floats(programs: InequalityForm, budget: Budget) -> ProgramResults:
    """Solve in floats, as `optimize` does first with a batch.

    Its other steps would take longer than a small program does.
    """
    n, count = programs.c.shape[1], programs.size
    A = programs.A.toarray()[None] if programs.is_sparse else programs.A
    equal = programs.equal[None, :, None] if np.count_nonzero(programs.equal) else None
    integer = None if programs.integrality is None else programs.integrality == INTEGER
    arrays = programs.lower, programs.upper, A[:, :, None], programs.b[..., None], np.empty((1, 0, n)), np.empty((1, 0))
    batch = Batch(*arrays, equal=equal, integer=integer)
    packed = Packed.of_batch(batch if count == 1 else batch.repeated(count))
    asked = LinearPrograms.of(packed, for_each(programs.c, count), representable=True)
    settings = Settings(budget=budget, device="cpu" if count == 1 else None)  # one cannot fill an accelerator
    found = audited(lambda: minimize_in_floats(asked, settings, None), settings)
    rates = (found.y, found.reduced_costs) if integer is None else (np.full((count, k), np.nan) for k in A.shape[1:])
    return ProgramResults(_CODES.take(found.status), found.value, found.bound, found.x, *rates)


def _row(terms: dict[Variable, Any], bound: float, is_equal: bool) -> Formula:
    if math.isinf(bound):
        return TRUE if bound > 0 else FALSE
    return AtomicFormula(Linear(terms, -exact(bound)), signs.EQ if is_equal else signs.LE)


def _as_problem(one: InequalityForm) -> Problem:
    """Return one program as a `Problem`.

    Its first constraints are the rows, and the others make variables semi-continuous.
    """
    from scipy.sparse import csr_array

    variables, choices = [], []
    kinds = itertools.repeat(0) if one.integrality is None else one.integrality[0].tolist()
    for column, (low, high, kind) in enumerate(zip(one.lower[0].tolist(), one.upper[0].tolist(), kinds, strict=False)):
        ends = (min(low, 0.0), max(high, 0.0)) if kind & SEMI_CONTINUOUS else (low, high)
        lower, upper = (None if math.isinf(end) else exact(end) for end in ends)
        variables.append(variable := Variable(f"x[{column}]", lower, upper, integer=bool(kind & INTEGER)))
        if ends != (low, high):
            within = _row({variable: -ONE}, -low, False) & _row({variable: ONE}, high, False)
            choices.append(_row({variable: ONE}, 0.0, True) | within)
    A = one.A if one.is_sparse else csr_array(one.A[0])
    numbers = {value: exact(value) for value in np.unique(A.data).tolist()}
    entries = list(zip(map(variables.__getitem__, A.indices.tolist()), map(numbers.get, A.data.tolist()), strict=True))
    spans = itertools.starmap(slice, itertools.pairwise(A.indptr.tolist()))
    rows = map(_row, (dict(entries[span]) for span in spans), one.b[0].tolist(), one.equal.tolist())
    costs = {variable: exact(cost) for variable, cost in zip(variables, one.c[0].tolist(), strict=True) if cost}
    return Problem([*rows, *choices], variables, minimize=Linear(costs))


def _finish_exactly(programs: InequalityForm, answers: ProgramResults, budget: Budget) -> str | None:
    """Fill in the open answers one by one, and return why some stay open, if they do."""
    reason = None
    for index in np.flatnonzero(answers.status == UNDECIDED).tolist():
        if budget.expired:
            break
        with collector_paused():
            problem = _as_problem(programs.take(np.array([index])))
        seconds = None if budget.time_limit is None else budget.seconds_left
        best = optimize(problem, time_limit=seconds, progress=False)
        answers.status[index], reason = _CODES[MinimumStatus[best.status.upper()]], reason or best.reason
        for array, number in ((answers.value, best.value), (answers.bound, best.bound)):
            array[index] = array[index] if number is None else to_float(exact(number))
        if best.x is not None:
            answers.x[index] = best.x
        if best.y is not None and best.reduced_costs is not None:
            answers.y[index] = best.y[: len(programs.equal)]
            answers.reduced_costs[index] = [to_float(exact(cost)) for cost in best.reduced_costs.values()]
    return reason


def exact_answers(programs: InequalityForm, budget: Budget) -> ProgramResults:
    """Solve the programs with their numbers as they are, without easing.

    A single program with integers gets cuts and a best-first search, as no batch does.
    """
    kinds, (m, n) = programs.integrality, programs.A.shape[-2:]
    if m * n > _MOST_DENSE_ENTRIES or (kinds is not None and (programs.size == 1 or kinds.max() > INTEGER)):
        blanks = (np.full((programs.size, *shape), np.nan) for shape in ((), (), (n,), (m,), (n,)))
        answers = ProgramResults(np.full(programs.size, UNDECIDED), *blanks)  # type: ignore[arg-type]
    else:
        answers = _in_floats(programs, budget)
    if not np.count_nonzero(answers.status):
        return answers
    reason = _finish_exactly(programs, answers, budget)
    unsolved = (answers.status == INFEASIBLE) | (answers.status == UNBOUNDED)
    answers.value[unsolved] = answers.bound[unsolved] = answers.x[unsolved] = np.nan
    if budget.expired and (is_open := answers.status == UNDECIDED).any():
        answers.status[is_open], reason = TIME_LIMIT, budget.overrun
    return answers._replace(reason=reason)

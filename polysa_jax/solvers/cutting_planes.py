"""This module makes cutting planes for the root of one problem's tree.

Each is an intersection cut, which the relaxation's basis gives for one violated clause or fractional integer.
Only its direction comes from that basis. Its right-hand side is the least of the bounds that the kernel proves for that
direction in each case of the disjunction, so rounding errors here can make a cut weak but never wrong.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import Budget
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.numbers import exact
from polysa_jax.model.packing import Packed
from polysa_jax.model.system import Row
from polysa_jax.native import binding, tree
from polysa_jax.native.tree import Clauses, OptimumGoal, ReportedSteps, Subtrees, TreeAnswers
from polysa_jax.proof.basis.evidence import AT_LOWER, AT_UPPER, BASIC, OPTIMAL, PLACE
from polysa_jax.proof.certificates import STEP, Certificates, StepKind
from polysa_jax.solvers.alternatives import Alternatives

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Shaped

WORK_BEFORE_CUTS, _WORK_FOR_CUTS = 200, 1000
"""These are the work before cuts are tried and the most work for them, for each row and column.

Most trees end before cutting planes could pay.
"""
_MOST_ROUNDS, _MOST_CUTS_PER_ROUND = 40, 50
_DECIMALS = 6
"""A cut with a largest coefficient of 1 keeps so many decimals. More would make the tableau ill-conditioned."""
_SLACK = 1e-7
"""A cut is eased by this share of its terms, so that it makes no near tie, which only rationals could settle."""
_LEAST_VIOLATION = 1e-5
"""A violation of less than this share of the size of a row's terms is not worth a cut."""
_STALL_ROUNDS, _STALL_SHARE = 4, 0.02
"""The rounds end once so many have together closed less than this share of the gap that was left."""
_WORTHWHILE_SHARE = 0.2
"""Cuts make every pivot slower, so they are kept only if they close so much of the gap."""


@dataclass(frozen=True, eq=False)
class CuttingPlane:
    """A `CuttingPlane` is the row `normal · x <= limit`, together with the reason why it holds."""

    normal: Float[np.ndarray, " n"]
    limit: float
    cases: Sequence[Shaped[np.ndarray, " 1"]]
    """These are the kernel's steps into the cases of the cut's disjunction, one for each."""
    certificates: Sequence[Shaped[np.ndarray, " steps"]]
    """Each case has a certificate, if those were asked for. The objective there is the normal's negative."""
    premises: Sequence[CuttingPlane]
    """These are the earlier cuts, which follow the problem's rows in the certificates."""

    def row(self, problem: Alternatives) -> Row:
        pairs = zip(problem.columns, self.normal.tolist(), strict=True)
        return Row(tuple((column, exact(value)) for column, value in pairs if value), exact(self.limit), signs.LE)


class _CutRows(NamedTuple):
    """These arrays state the rows `A x <= b`."""

    A: Float[np.ndarray, "cuts n"]
    b: Float[np.ndarray, " cuts"]


def _times(left: Float[np.ndarray, "... k"], right: Float[np.ndarray, "k n"]) -> Float[np.ndarray, "... n"]:
    """Multiply without BLAS, whose threads would spin beside the kernel's, and whose sums depend on their number."""
    return np.einsum("...k,kn->...n", left, right)


class _RelaxedOptimum(NamedTuple):
    """This is the relaxation's optimum. Its cone has a slack for each nonbasic column, and for each nonbasic row."""

    value: float
    x: Float[np.ndarray, " n"]
    A: Float[np.ndarray, "nonbasic n"]
    inverse: Float[np.ndarray, "n nonbasic"]
    directions: Float[np.ndarray, " n+nonbasic"]
    """An entry is 1 where the slack rises with its variable, -1 where it falls, and 0 where there is no slack."""
    binding_cuts: Bool[np.ndarray, " cuts"]

    def in_slacks(self, rows: Float[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n+nonbasic"]:
        """Return the rates at which these linear functions change with the slacks."""
        used = np.flatnonzero(rows.any(0))
        y = _times(rows[:, used], self.inverse[used])
        return np.concatenate([rows - _times(y, self.A), y], 1) * self.directions

    def in_columns(self, rates: Float[np.ndarray, " n+nonbasic"]) -> Float[np.ndarray, " n"]:
        """Return the coefficients of the linear function that changes with the slacks at these rates."""
        of_columns, of_rows = np.split(rates * self.directions, [len(self.x)])
        return of_columns + _times(of_rows, self.A)


class _Disjunction(NamedTuple):
    """A `_Disjunction` has, for each case, the step that assumes it and the rows `A x <= b` that it implies."""

    steps: list[Shaped[np.ndarray, " 1"]]
    cases: list[_CutRows]


def _with_rows(batch: Batch, cuts: _CutRows) -> Batch:
    marks = {name: getattr(batch, name) for name in ("strict", "equal", "alternative")}
    padded: dict[str, Any] = {name: np.pad(own, ((0, 0), (0, len(cuts.b)), (0, 0))) for name, own in marks.items()}
    A, b = np.concatenate([batch.A, cuts.A[None, :, None]], 1), np.concatenate([batch.b, cuts.b[None, :, None]], 1)
    return replace(batch, A=A, b=b, **padded)


class _Separator:
    def __init__(self, problem: Alternatives, threads: int, budget: Budget, report: ReportedSteps) -> None:
        self.problem, self.threads, self.budget, self.clauses = problem, threads, budget, problem.repeated(1)
        self.batch, self.c = self.clauses.programs.packed.batch, self.clauses.programs.c
        self.equal = np.array([row.signs == signs.EQ for row in problem.rows], bool)
        self.integer = np.array([column in problem.whole for column in problem.columns], bool)
        self.report, self.work = report, 0
        self.keep([])

    def keep(self, cuts: list[CuttingPlane]) -> None:
        A = np.reshape([cut.normal for cut in cuts], (len(cuts), len(self.integer)))
        self.kept, self.cuts = cuts, _CutRows(A, np.array([cut.limit for cut in cuts], float))

    def binding(self, vertex: _RelaxedOptimum) -> list[CuttingPlane]:
        return list(itertools.compress(self.kept, vertex.binding_cuts))

    def vertex(self) -> _RelaxedOptimum | None:
        """Solve the relaxation with the present cuts. Return None unless it has an optimum."""
        whole, m, n = _with_rows(self.batch, self.cuts), len(self.equal), len(self.integer)
        rows = [*self.problem.fixed_places, *range(m, m + len(self.cuts.b))]
        equal = np.pad(self.equal, (0, len(self.cuts.b)))[rows]
        marks: dict[str, Any] = {"strict": None, "equal": equal[None, :, None], "integer": None, "alternative": None}
        batch = replace(whole, A=whole.A[:, rows], b=whole.b[:, rows], **marks)
        found, inverse = Certificates.blank(1, n, len(rows)), np.zeros((1, n, len(rows)))
        binding.solve(LinearPrograms.of(Packed.of_batch(batch), self.c, False), found, self.budget, 1, inverse=inverse)
        self.budget.tick()
        if found.likely[0] != OPTIMAL:
            return None
        places, is_fixed = found.codes[0] & PLACE, np.r_[batch.lower[0] == batch.upper[0], equal]
        directions, binds = ((places == AT_LOWER) * 1.0 - (places == AT_UPPER)) * ~is_fixed, places[n:] != BASIC
        cone = batch.A[0, binds, 0], inverse[0][:, binds], np.r_[directions[:n], directions[n:][binds]]
        return _RelaxedOptimum(found.value[0], found.x[0], *cone, binds[len(rows) - len(self.cuts.b) :])

    def disjunctions(self, x: Float[np.ndarray, " n"]) -> Iterator[_Disjunction]:
        """Yield a disjunction for each open clause, and for each integer that is not whole at `x`."""
        A, b = self.batch.A[0, :, 0], self.batch.b[0, :, 0]
        sides = np.where(self.equal & (np.vecdot(A, x) < b), -1.0, 1.0)
        A, b = A * sides[:, None], b * sides
        for firsts in self.problem.choices_by_first_rows:
            cases = [_CutRows(A[self.problem.places[first]], b[self.problem.places[first]]) for first in firsts]
            yield _Disjunction([np.array([(StepKind.HOLDS, first, 0)], STEP) for first in firsts], cases)
        for column in np.flatnonzero(self.integer & (x != np.rint(x))).tolist():
            unit, below = (np.arange(len(x)) == column)[None] * 1.0, math.floor(x[column])
            steps = [
                np.array([step], STEP)
                for step in ((StepKind.UPPER, column, below), (StepKind.LOWER, column, below + 1))
            ]
            yield _Disjunction(steps, [_CutRows(unit, np.array([below])), _CutRows(-unit, np.array([-below - 1]))])

    def directions(self, vertex: _RelaxedOptimum) -> list[tuple[Float[np.ndarray, " n"], _Disjunction]]:
        """Return the deepest cuts' normals.

        Each case's row is written in the cone's slacks, and the weakest rates win.
        """
        found = []
        for disjunction in self.disjunctions(vertex.x):
            rates = []
            for A, b in disjunction.cases:
                excess = np.vecdot(A, vertex.x) - b
                is_violated = excess > _LEAST_VIOLATION * (np.vecdot(abs(A), abs(vertex.x)) + abs(b))
                if not is_violated.any():
                    break
                own = -vertex.in_slacks(A[is_violated]) / excess[is_violated, None]
                rates.append(own[np.vecdot(own, own).argmin()])
            else:
                if (size := abs(normal := vertex.in_columns(np.max(rates, 0))).max()) > 0:
                    found.append((float(np.linalg.norm(normal)), (normal / size).round(_DECIMALS), disjunction))
        return [(normal, own) for _, normal, own in sorted(found, key=lambda one: one[0])[:_MOST_CUTS_PER_ROUND]]

    def search_cases(self, directions: list[tuple[Float[np.ndarray, " n"], _Disjunction]]) -> TreeAnswers:
        """Have the kernel prove a lower bound on each direction, in each case of its disjunction."""
        nodes = [step for _, disjunction in directions for step in disjunction.steps]
        counts = [len(disjunction.steps) for _, disjunction in directions]
        costs = np.repeat([normal for normal, _ in directions], counts, 0)
        packed, (programs, ends, implied) = Packed.of_batch(_with_rows(self.batch, self.cuts)), self.clauses
        ends = np.concatenate([ends, packed.shape[1] - np.arange(len(self.cuts.b))[::-1]])
        clauses = Clauses(
            programs._replace(source=packed.repeated(len(nodes)), c=costs), ends, implied + len(self.cuts.b)
        )
        subtrees = Subtrees(nodes, None, math.inf, math.inf, 0)
        found = tree.search(
            clauses, self.budget, self.threads, 0, goal=OptimumGoal.CANDIDATES, report=self.report, subtrees=subtrees
        )
        self.work += int(found.work.sum())
        self.budget.tick()
        return found

    @np.errstate(all="ignore")
    def separate(self, vertex: _RelaxedOptimum) -> bool:
        """Drop the cuts that do not bind, add new ones, and say whether there were any to add."""
        if not (directions := [one for one in self.directions(vertex) if np.isfinite(one[0]).all()]):
            return False
        self.keep(premises := self.binding(vertex))
        found, ends = self.search_cases(directions), np.cumsum([0, *(len(own.steps) for _, own in directions)])
        A, least = -np.array([normal for normal, _ in directions]), np.minimum.reduceat(found.bound, ends[:-1])
        size = np.vecdot(abs(A), abs(vertex.x)) + abs(least)
        b = _SLACK * size - least
        is_deep = np.isfinite(b) & (np.vecdot(A, vertex.x) - b > _LEAST_VIOLATION * size)
        certificates = np.split(found.steps, ends[1:-1])
        cuts = (
            CuttingPlane(normal, limit, disjunction.steps, list(own), premises)
            for normal, limit, (_, disjunction), own in zip(A, b.tolist(), directions, certificates, strict=True)
        )
        self.keep([*premises, *itertools.compress(cuts, is_deep)])
        return bool(is_deep.any())


def cuts_for(
    problem: Alternatives, cutoff: float, threads: int, budget: Budget, report: ReportedSteps = ReportedSteps.NOTHING
) -> list[CuttingPlane]:
    """Return cutting planes for the root, or none if they would not pay. `cutoff` is in the kernel's units."""
    separator, most_work = _Separator(problem, threads, budget, report), _WORK_FOR_CUTS * problem.size
    if (vertex := separator.vertex()) is None:
        return []
    # Without a solution, the gap counts as the size of the bound.
    values, cuts, goal = [vertex.value], [], cutoff if cutoff < math.inf else vertex.value + abs(vertex.value)
    while len(values) <= _MOST_ROUNDS and separator.work < most_work and separator.separate(vertex):
        if (vertex := separator.vertex()) is None:
            break
        values.append(vertex.value)
        cuts, gap = separator.binding(vertex), goal - vertex.value
        if len(values) > _STALL_ROUNDS and values[-1] - values[-1 - _STALL_ROUNDS] <= _STALL_SHARE * gap:
            break
    return cuts if values[-1] - values[0] > _WORTHWHILE_SHARE * (goal - values[0]) else []

"""This module finds the values of ranked objectives, where an earlier one is unbounded or unattained.

No solution is then the best for the earlier objective, so a later one is optimised along sequences of solutions that
approach the best. Within one convex region such a sequence is described by three vectors: a solution, the limit that it
moves toward, and a ray that it follows. One system holds all three, under the same choice of atoms.
An integer has the same value in the solution and in the limit. The ray need not be whole, since a multiple of it is.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from typing import NamedTuple

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.model import signs
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.formulas import AtomicFormula, Formula, all_of, any_of
from polysa_jax.model.goals import cost_terms
from polysa_jax.model.numbers import ZERO, Rational, exact
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Row, System, Terms
from polysa_jax.proof.outcome import Status
from polysa_jax.queries.optimize import optimize_with
from polysa_jax.solvers import engine
from polysa_jax.solvers.settings import Settings

_SOLUTION, _LIMIT, _RAY = range(3)


class Approached(NamedTuple):
    """This is an objective's value in the limit.

    If `UNBOUNDED`, the value is only a sign, which may be the worse one.
    """

    status: OptimumStatus
    value: Rational = ZERO
    side: int = 0
    """For an `UNATTAINED` value, this is 1 if it is approached from above, and -1 if from below."""


class _Sequences:
    """This describes the sequences of a linear system's solutions that approach the best values so far."""

    def __init__(self, system: System, settings: Settings) -> None:
        self.settings, self.system = settings, system
        self.vectors = [
            [_copy(one, kind, column) for column, one in enumerate(system.variables)]
            for kind in (_SOLUTION, _LIMIT, _RAY)
        ]
        rows = [self.along(system.row(atom)) for atom in range(len(system.atoms))]
        self.formulas = [any_of(rows[atom] for atom in clause) for clause in system.clauses]

    def of(self, terms: Terms, kind: int, constant: Rational = ZERO) -> Linear:
        return Linear({self.vectors[kind][column]: rate for column, rate in terms}, constant)

    def along(self, row: Row) -> Formula:
        """State that the row holds on the whole way.

        A disequation that holds at the start does so almost everywhere.
        """
        here = AtomicFormula(self.of(row.terms, _SOLUTION, -row.bound), row.signs)
        if row.signs == signs.NE or self.system.is_literal(row):
            return here
        limit, ray = self.of(row.terms, _LIMIT, -row.bound), self.of(row.terms, _RAY)
        return all_of(here, AtomicFormula(limit, row.signs | signs.EQ), AtomicFormula(ray, row.signs | signs.EQ))

    def require(self, formula: Formula) -> Status:
        """Keep to the sequences with this property, if there are any."""
        status = engine.decide(Problem([*self.formulas, formula]).system, self.settings).status
        self.formulas += [formula] * (status == Status.SAT)
        return status

    def minimize(self, terms: Terms) -> Approached:
        """Minimise a function in the limit. Later ones are minimised over the sequences that approach this value."""
        if (falls := self.require(self.of(terms, _RAY) < 0)) == Status.SAT:
            return Approached(OptimumStatus.UNBOUNDED, -1)
        if falls == Status.UNKNOWN or (stays := self.require(self.of(terms, _RAY) == 0)) == Status.UNKNOWN:
            return Approached(OptimumStatus.UNKNOWN)
        if stays == Status.UNSAT:
            return Approached(OptimumStatus.UNBOUNDED, 1)
        best = optimize_with(Problem(self.formulas, minimize=self.of(terms, _LIMIT)), self.settings)
        if best.status != OptimumStatus.OPTIMAL:
            return Approached(OptimumStatus.UNKNOWN)
        least = exact(best.value)
        self.formulas.append(self.of(terms, _LIMIT) == least)
        # An earlier objective may keep the solutions on the better side of the limit.
        for side, relation in ((-1, operator.lt), (0, operator.eq), (1, operator.gt)):
            if (status := self.require(relation(self.of(terms, _SOLUTION), least))) == Status.SAT:
                return Approached(OptimumStatus.UNATTAINED if side else OptimumStatus.OPTIMAL, least, side)
            if status == Status.UNKNOWN:
                break
        return Approached(OptimumStatus.UNKNOWN)


def _copy(variable: Variable, kind: int, column: int) -> Variable:
    """Copy a variable for the solution, the limit or the ray. A ray may move it only toward a side with no bound."""
    if variable.integer and kind != _RAY:
        return variable._replace(name=f"{_SOLUTION} {column}")
    lower, upper = (end if end is None or kind != _RAY else ZERO for end in (variable.lower, variable.upper))
    return Variable(f"{kind} {column}", lower, upper, boolean=variable.boolean and kind == _SOLUTION)


def approached(problem: Problem, settings: Settings) -> Iterator[Approached]:
    """Yield each objective's value, for a linear problem that has a solution. After an unknown one, all are unknown."""
    sequences, found = _Sequences(problem.system, settings), Approached(OptimumStatus.OPTIMAL)
    for objective in problem.objectives:
        if found.status != OptimumStatus.UNKNOWN:
            found = sequences.minimize(cost_terms(problem, objective))
        sense = -1 if objective.maximize else 1
        constant = ZERO if found.status == OptimumStatus.UNBOUNDED else objective.expression.constant
        yield Approached(found.status, sense * found.value + constant, sense * found.side)

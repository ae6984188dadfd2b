"""This module finds the exact minimum of a batch of one, where the kernel's answer leads straight to it.

A control loop solves nearly the same arrays again and again. So only the rows that differ from a pattern are made
anew, and none of the routes for a hard problem is set up.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polysa_jax.exact.basis import Basis, basis_at
from polysa_jax.exact.optimum import Infimum, Optimizer, OptimumStatus, reduced_costs
from polysa_jax.exact.sparse import Singular, SparseSystem
from polysa_jax.exact.statement import exact_atoms, exact_variables
from polysa_jax.model import signs
from polysa_jax.model.atoms import atoms_of
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import Budget
from polysa_jax.model.expressions import Variable
from polysa_jax.model.linear_programs import LinearPrograms, Start
from polysa_jax.model.numbers import ONE, Rational
from polysa_jax.model.packing import Packed
from polysa_jax.model.system import Point, Row, System, Terms, dot
from polysa_jax.native import binding, tree
from polysa_jax.native.tree import OptimumGoal, ReportedSteps
from polysa_jax.proof.certificates import Certificates, StepKind
from polysa_jax.solvers.nodes import ROOT, SearchNode, exactly, open_nodes, refutes_better, relaxation_at

if TYPE_CHECKING:
    from jaxtyping import Float

_MOST_WORK = 1 << 16
"""The tree may take so many nodes and pivots. A larger one gains from hulls and from all cores."""
_MOST_TIES = 64
"""More nodes that tie with the best solution are better left to the routes that know the objective's step."""


@dataclass(frozen=True)
class ExactArrays:
    """This holds a batch of one whose rows are its atoms, in floats and in rationals. It is a `nodes.Relaxable`."""

    floats: Batch
    reals: list[Variable]
    rows: list[Row]
    clauses: list[list[range]]
    """For each clause, this lists the rows of each alternative."""

    @classmethod
    def of(cls, batch: Batch) -> ExactArrays:
        """Convert a batch of one, in which the atoms of each alternative must be neighbours."""
        listed, ends = atoms_of(batch)
        numbers = range(len(listed.b[0])) if listed.alternative is None else listed.alternative.ravel().tolist()
        clauses = []
        for start, end in itertools.pairwise([0, *ends.tolist()]):
            runs = (
                list(run) for number, run in itertools.groupby(range(start, end), numbers.__getitem__) if number >= 0
            )
            clauses.append([range(run[0], run[-1] + 1) for run in runs])
        return cls(listed, _reals(listed, slice(None)), exact_atoms(listed), clauses)

    @property
    def columns(self) -> range:
        return range(len(self.reals))

    @cached_property
    def places(self) -> dict[int, range]:
        return {own.start: own for clause in self.clauses for own in clause}

    @cached_property
    def fixed_places(self) -> list[int]:
        """Return the places of the rows that are always in force.

        A row without terms may rule out all alternatives but one, and the kernel then reports no choice.
        """
        false = {at for at, row in enumerate(self.rows) if not row.terms and not row.sign_at(()) & row.signs}
        possible = (clause if len(clause) == 1 else list(filter(false.isdisjoint, clause)) for clause in self.clauses)
        return [place for clause in possible if len(clause) == 1 for place in clause[0]]

    def like(self, listed: Batch) -> ExactArrays:
        """Convert other numbers in arrays of the same form, and reuse the rows and bounds that have not changed."""
        old, reals, rows = self.floats, list(self.reals), list(self.rows)
        moved = np.flatnonzero((listed.lower != old.lower) | (listed.upper != old.upper))
        for column, variable in zip(moved.tolist(), _reals(listed, moved), strict=True):
            reals[column] = variable
        if len(changed := np.flatnonzero((listed.A != old.A).any(3) | (listed.b != old.b))):
            for place, row in zip(changed.tolist(), exact_atoms(_rows_of(listed, changed)), strict=True):
                rows[place] = row
        return ExactArrays(listed, reals, rows, self.clauses)


def _reals(listed: Batch, columns: slice | np.ndarray) -> list[Variable]:
    """Return these columns as real variables, with an integer's bounds rounded inward."""
    lower, upper = listed.lower[:, columns], listed.upper[:, columns]
    if listed.integer is not None:
        is_whole = listed.integer[:, columns]
        lower, upper = np.where(is_whole, np.ceil(lower), lower), np.where(is_whole, np.floor(upper), upper)
    return exact_variables(replace(listed, lower=lower, upper=upper, integer=None))


def _rows_of(listed: Batch, places: np.ndarray) -> Batch:
    A, b, strict, equal = (
        None if one is None else one[:, places] for one in (listed.A, listed.b, listed.strict, listed.equal)
    )
    return Batch(listed.lower, listed.upper, A, b, listed.D[:, :0], listed.e[:, :0], strict, equal)


class ExactMinimum(NamedTuple):
    """This says that no solution is better than `value`.

    The point has that value, but is not known to be a solution.
    """

    value: Rational
    point: Point
    start: Start
    row_duals: dict[int, Rational] | None = None
    """A linear program has these dual values, by row."""
    reduced_costs: list[Rational] | None = None


class ExactSearch:
    """This seeks the exact minimum of a batch of one, in which every float must stand for just its own number."""

    def __init__(self, pattern: ExactArrays, batch: Batch, c: Float[np.ndarray, "1 n"], budget: Budget) -> None:
        self.programs, self.branches = LinearPrograms.of(Packed.of_batch(batch), c, True), batch.branches
        self.clauses = tree.Clauses.of(self.programs)
        self.arrays, self.budget = pattern.like(self.clauses.programs.packed.batch), budget
        self.terms: Terms = self.programs.terms(0)

    def _relaxed(self, node: SearchNode, start: Start | None = None) -> tuple[System, Basis, Start]:
        """Return the closure of a node's relaxation, and the best basis that the kernel finds for it."""
        (variables, in_force), whole = relaxation_at(self.arrays, node), self.arrays.floats
        rows = [row._replace(signs=signs.LE) if row.signs == signs.LT else row.upward() for row in in_force.values()]
        system, n = System(variables, rows, [(atom,) for atom in range(len(rows))]), len(variables)
        floats, ways = _rows_of(whole, np.array(list(in_force), int)), _ways(in_force.values())
        lower, upper = whole.lower.copy(), whole.upper.copy()
        for kind, column, end in node.steps[node.steps["kind"] >= StepKind.LOWER].tolist():
            (lower if kind == StepKind.LOWER else upper)[0, column] = end
        floats = replace(floats, lower=lower, upper=upper, A=ways[..., None] * floats.A, b=ways * floats.b, strict=None)
        found = Certificates(np.zeros(1, np.int8), codes=np.zeros((1, n + len(rows)), np.int8))
        binding.solve(self.programs._replace(source=Packed.of_batch(floats), start=start), found, self.budget, 1)
        return system, basis_at(system, range(len(rows)), found.codes[0, :n], found.codes[0, n:]), Start(found.codes)

    def _least(self, system: System, basis: Basis) -> Infimum:
        found = Optimizer(system, None, self.budget, 0).from_basis(self.terms, basis)
        return Infimum(OptimumStatus.UNKNOWN) if found is None else found

    def _is_no_better(self, node: SearchNode, value: Rational) -> bool:
        better = [Row(self.terms, value, signs.LT)]
        if node.bound >= value or refutes_better(*relaxation_at(self.arrays, node), node, better, ONE, self.budget):
            return True
        least = self._least(*self._relaxed(node)[:2])
        return least.status == OptimumStatus.INFEASIBLE or (least.value is not None and least.value >= value)

    def _of_program(self, start: Start | None) -> ExactMinimum | None:
        system, basis, ending = self._relaxed(ROOT, start)
        found = self._least(system, basis)
        if found.point is None or (row_duals := found.row_duals(system)) is None:
            return None
        return ExactMinimum(found.value, found.point, ending, row_duals, reduced_costs(system, self.terms, row_duals))

    def _best_vertex(self, found: tree.TreeAnswers) -> Point | None:
        integer = self.arrays.floats.integer
        whole = {} if integer is None else {column: found.x[0, column] for column in np.flatnonzero(integer).tolist()}
        system, basis, _ = self._relaxed(SearchNode.of_selection(found.selection[0].tolist(), whole))
        if len(sides := basis.sides(system)) == len(system.variables):
            with contextlib.suppress(Singular):
                return SparseSystem([terms for terms, _ in sides]).point([value for _, value in sides])
        return None

    def _of_tree(self, start: Start | None) -> ExactMinimum | None:
        """Search the tree, and settle in rationals the nodes that the kernel leaves open.

        Every solution below the kernel's cutoff lies in one of those nodes, and so does the best.
        """
        clauses = self.clauses._replace(programs=self.clauses.programs._replace(start=start))
        found = tree.search(
            clauses, self.budget, 1, _MOST_WORK, goal=OptimumGoal.EXACT_OPTIMUM, report=ReportedSteps.OPEN_NODES
        )
        if not found.is_finished[0] or not np.isfinite(found.value[0]) or (point := self._best_vertex(found)) is None:
            return None
        value, nodes = dot(self.terms, point), list(itertools.islice(open_nodes(found.steps[0], ONE), _MOST_TIES + 1))
        if exactly(found.cutoff[0].item(), ONE) < value or len(nodes) > _MOST_TIES:
            return None
        is_proved = all(self._is_no_better(node, value) for node in nodes)
        return ExactMinimum(value, point, Start(None, found.selection, found.x)) if is_proved else None

    def minimum(self, start: Start | None) -> ExactMinimum | None:
        return self._of_tree(start) if self.branches else self._of_program(start)


def _ways(rows: Iterable[Row]) -> Float[np.ndarray, "1 m 1"]:
    """Return -1 for a row that is reversed, and 1 for any other."""
    return np.array([-1.0 if row.signs == signs.GE else 1.0 for row in rows]).reshape(1, -1, 1)

"""This module writes the cover of a projection as a short problem, for `project`."""

from __future__ import annotations

import math
from collections.abc import Sequence

from polysa_jax.exact.region import ExactRegion
from polysa_jax.exact.unions import envelope, simplified
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.formulas import FALSE, AtomicFormula, Formula, all_of, any_of, subformulas
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import System, normalized
from polysa_jax.model.terms import with_inner_variables
from polysa_jax.queries.polytopes.cover import Cover, Covering
from polysa_jax.solvers.settings import Settings


def is_nonlinear(constraint: Constraint) -> bool:
    """Say whether a constraint of a `linearised` problem is still non-linear."""
    nodes = subformulas([constraint.formula])
    return any(isinstance(node, AtomicFormula) and not isinstance(node.difference, Linear) for node in nodes)


def _require_kept(constraint: Constraint, kept: Sequence[Variable]) -> None:
    for variable in with_inner_variables(Problem([constraint]).variables):
        if variable.term is None and variable not in kept:
            raise InputError(
                f"{shorten(repr(constraint))} is non-linear and involves {shorten(variable.name)}, so the projection "
                "need not be made of polyhedra: keep that variable, or leave the constraint out"
            )


def _shortened(cover: Cover, region: ExactRegion) -> Cover:
    """Simplify the pieces and the holes in turn, until the cover gets no shorter.

    A hole may grow where there is no piece, and a piece where there is a hole, so each may let the other lose rows.
    """
    pieces, holes = ([list(map(normalized, rows)) for rows in sets] for sets in cover)
    before = math.inf
    while True:
        if holes:
            with region.within(envelope(region, pieces)):
                holes = simplified(region, holes, list(region.difference([], pieces)))
        pieces = simplified(region, pieces, holes)
        if not holes or (size := sum(map(len, [*pieces, *holes]))) >= before:
            return Cover(pieces, holes)
        before = size


def _formulas(cover: Cover, variables: Sequence[Variable]) -> list[Formula]:
    """Write a cover as formulas. The rows that all the pieces share are stated once."""
    if not cover.pieces:
        return [FALSE]
    shared = [row for row in cover.pieces[0] if all(row in piece for piece in cover.pieces[1:])]
    formulas: list[Formula] = [row.comparison(variables) for row in shared]
    if len(cover.pieces) > 1:
        own = ([row.comparison(variables) for row in piece if row not in shared] for piece in cover.pieces)
        formulas.append(any_of(map(all_of, own)))
    return formulas + [any_of(row.negation().comparison(variables) for row in hole) for hole in cover.holes]


def project_with(problem: Problem, names: Sequence[str], settings: Settings, memory_limit: int) -> Problem:
    """Project a problem on the named variables, as `project` describes. This may raise LimitReached."""
    kept, problem = [problem[name].variable for name in names], problem.linearised()
    if nonlinear := list(filter(is_nonlinear, problem.constraints)):
        for constraint in nonlinear:
            _require_kept(constraint, kept)
        problem = Problem([one for one in problem.constraints if one not in nonlinear], problem.variables)
    covering = Covering(problem.system, [problem.columns[name] for name in names], settings, memory_limit)
    cover, bounds = covering.exact_cover(), [normalized(row.upward()) for row in System(kept, (), ()).bound_rows()]
    if len(cover.pieces) == 1 and not cover.holes and covering.project.has_only_facets:
        cover = Cover([[row for row in cover.pieces[0] if row not in bounds]], [])
    elif cover.pieces:
        with covering.region.within(bounds):
            cover = _shortened(cover, covering.region)
    return Problem([_formulas(cover, kept), nonlinear if cover.pieces else []], kept)

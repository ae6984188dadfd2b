"""This module lists vertices and Pareto fronts exactly, with one polytope for each consistent selection of atoms."""

from __future__ import annotations

import enum
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.exact.tree import TreeSearch
from polysa_jax.model import signs
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.goals import cost_terms
from polysa_jax.model.numbers import ONE, ZERO, exact, to_float, to_fraction
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Point, Row, System, dot
from polysa_jax.proof.outcome import Status
from polysa_jax.proof.solutions import confirmed
from polysa_jax.queries.defined import defined_parts
from polysa_jax.queries.duals import PARETO
from polysa_jax.queries.optimize import Optimum
from polysa_jax.solvers import engine
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Float

Exact = tuple[tuple[Fraction, ...], ...]


class RegionKind(enum.StrEnum):
    POLYTOPE = "polytope"
    UNBOUNDED = "unbounded"
    INFEASIBLE = "infeasible"
    UNKNOWN = "unknown"


def _floats(vectors: Exact, n: int) -> Float[np.ndarray, "count n"]:
    return np.array([[to_float(exact(entry)) for entry in vector] for vector in vectors]).reshape(len(vectors), n)


class _Generated:
    """This base gives the exact rays and lines in floats."""

    names: tuple[str, ...]
    exact_rays: Any
    exact_lines: Any

    @property
    def rays(self) -> Float[np.ndarray, "R n"]:
        """Return the directions in which the region goes on without end, in floats."""
        return _floats(self.exact_rays, len(self.names))

    @property
    def lines(self) -> Float[np.ndarray, "L n"]:
        """Return the directions in which the region goes on both ways, in floats."""
        return _floats(self.exact_lines, len(self.names))


class Polytope(_Generated):
    """A `Polytope` holds the vertices, rays and lines of one convex piece of the region.

    `Vertices.polytopes` lists the pieces.

    Attributes:
        names: The names of the variables, in the order of the coordinates.
        selection: For each clause that offers a choice, the position of the atom that holds in this piece.
        exact_rays: The directions in which the piece goes on without end, in fractions.
        exact_lines: The directions in which it goes on both ways, in fractions.

    Examples:
        >>> x = ps.real("x", 0, 9)
        >>> pieces = ps.vertices(ps.Problem([(x <= 1) | (x >= 5)])).polytopes
        >>> sorted(sorted(piece.points.ravel().tolist()) for piece in pieces)
        [[0.0, 1.0], [5.0, 9.0]]
    """

    def __init__(self, generators: Any, columns: dict[str, int], selection: tuple[int, ...]) -> None:
        self.generators, self.names, self._columns = generators, tuple(columns), list(columns.values())
        self.selection = selection
        """This has, for each clause that offers a choice, the position of its chosen atom."""
        self.exact_rays, self.exact_lines = self._shown(generators.rays), self._shown(generators.lines)

    def _shown(self, vectors: Sequence[Point]) -> Exact:
        return tuple(tuple(to_fraction(vector[column]) for column in self._columns) for vector in vectors)

    @cached_property
    def points(self) -> Float[np.ndarray, "V n"]:
        """Return the vertices in floats.

        A piece with lines has none, and then this has a point of each minimal face.
        """
        return self.generators.points[:, self._columns]

    @cached_property
    def exact_points(self) -> Exact:
        """Return the entries of `points` in fractions."""
        return self._shown(self.generators.exact_points)

    def __repr__(self) -> str:
        return f"Polytope({len(self.points):,} vertices, {len(self.rays)} rays, {len(self.lines)} lines)"


@dataclass(frozen=True, eq=False, repr=False)
class Vertices(_Generated):
    """This holds the vertices, rays and lines of all the convex pieces of a region together, each listed once.

    They describe the closure of the solutions, so a strict row moves no vertex. Nor does a disequation, unless it fails
    or is undefined on a whole part of the region.

    Booleans are not among the coordinates.

    Attributes:
        status: `"polytope"` for a bounded region, or `"unbounded"`, `"infeasible"` or `"unknown"`.
        names: The names of the variables, in the order of the coordinates.
        polytopes: The convex pieces, one for each consistent selection of atoms.
        reason: The limit that stopped the enumeration, if one did. The vertices are then some of the region's.

    Examples:
        >>> found = ps.vertices(ps.Problem([3 * ps.real("x") >= 1]))
        >>> print(found.status, found.exact_points, found.rays)
        unbounded ((Fraction(1, 3),),) [[1.]]
    """

    status: RegionKind
    names: tuple[str, ...]
    polytopes: tuple[Polytope, ...] = ()
    reason: str | None = None

    @cached_property
    def exact_points(self) -> Exact:
        """Return the vertices in fractions. For a region with lines, these are a point of each minimal face."""
        return tuple(dict.fromkeys(point for polytope in self.polytopes for point in polytope.exact_points))

    @property
    def exact_rays(self) -> Exact:
        """Return the rays in fractions."""
        return tuple(dict.fromkeys(ray for polytope in self.polytopes for ray in polytope.exact_rays))

    @property
    def exact_lines(self) -> Exact:
        """Return the lines in fractions."""
        return tuple(dict.fromkeys(line for polytope in self.polytopes for line in polytope.exact_lines))

    @cached_property
    def points(self) -> Float[np.ndarray, "V n"]:
        """Return the vertices in floats. For a region with lines, these are a point of each minimal face."""
        return self.polytopes[0].points if len(self.polytopes) == 1 else _floats(self.exact_points, len(self.names))

    def __repr__(self) -> str:
        if self.reason:
            return f"Vertices({self.status}, {self.reason})"
        counts = f"{len(self.points):,} vertices, {len(self.rays)} rays, {len(self.lines)} lines"
        several = f" in {len(self.polytopes):,} polytopes" * (len(self.polytopes) > 1)
        return f"Vertices({self.status}, {counts}{several})"


def _selections(system: System, settings: Settings) -> Iterator[tuple[tuple[int, ...], System]]:
    """Yield the consistent selections depth first, dropping each partial one that already has no solution."""
    choices = [index for index, clause in enumerate(system.clauses) if len(clause) > 1]
    fixed = [clause for clause in system.clauses if len(clause) < 2]
    search = TreeSearch(system.variables, settings.budget, settings.seed)
    stack: list[tuple[int, ...]] = [()]
    while stack:
        chosen = stack.pop()
        picked = [(system.clauses[index][position],) for index, position in zip(choices, chosen, strict=False)]
        narrowed = system.restricted(fixed + picked)
        outcome = search.solve(narrowed).checked(narrowed, settings.budget)
        if outcome.status == Status.UNSAT:
            continue
        if len(chosen) < len(choices):
            stack += [(*chosen, position) for position in reversed(range(len(system.clauses[choices[len(chosen)]])))]
        elif outcome.reason is not None:
            raise LimitReached(outcome.reason)
        else:
            yield chosen, narrowed


def _regions(system: System, settings: Settings) -> Iterator[tuple[tuple[int, ...], list[Row]]]:
    """Yield the rows of each selection, within the domains of its non-linear disequations.

    Booleans that occur in no arithmetic are left out.
    """
    search = TreeSearch(system.variables, settings.budget, settings.seed)
    for selection, narrowed in _selections(system, settings):
        atoms = (system.atoms[atom] for (atom,) in narrowed.clauses)
        linear = (atom for atom in atoms if isinstance(atom, Row) and atom.signs != signs.NE and atom.terms)
        rows = [row for row in linear if row.terms[0][0] not in system.uncounted]
        for part in defined_parts(narrowed, search, settings.budget):
            yield selection, rows + part


def vertices_with(problem: Problem, settings: Settings, memory_limit: int, max_polytopes: int) -> Vertices:
    from polysa_jax.exact.polytope import ExactGenerators

    system = problem.system
    columns = {name: column for name, column in problem.shown.items() if not problem.variables[column].boolean}
    variables = [one._replace(upper=ZERO) if at in system.uncounted else one for at, one in enumerate(system.variables)]
    found: dict[frozenset[Row], Polytope] = {}
    try:
        for selection, rows in _regions(system, settings):
            if frozenset(rows) in found:
                continue
            if len(found) == max_polytopes:
                raise LimitReached(f"there are more than {max_polytopes:,} consistent selections; raise max_polytopes")
            generators = ExactGenerators(System.of_rows(variables, rows), settings.budget, memory_limit)
            found[frozenset(rows)] = Polytope(generators, columns, selection)
            if generators.reason is not None:
                raise LimitReached(generators.reason)
            memory_limit -= 2 * generators.cone.rays.nbytes
    except LimitReached as limit:
        return Vertices(RegionKind.UNKNOWN, tuple(columns), tuple(found.values()), str(limit))
    unbounded = any(polytope.exact_rays or polytope.exact_lines for polytope in found.values())
    status = RegionKind.UNBOUNDED if unbounded else RegionKind.POLYTOPE if found else RegionKind.INFEASIBLE
    return Vertices(status, tuple(columns), tuple(found.values()))


def pareto_with(
    problem: Problem, enumerated: Vertices, settings: Settings, written: Sequence[Constraint]
) -> list[Optimum]:
    """List the vertices that are solutions, and that no solution beats in one objective without losing in another.

    `written` has the constraints from before their terms were written out by cases.
    """
    if enumerated.status == RegionKind.UNKNOWN:
        return [Optimum(OptimumStatus.UNKNOWN, reason=enumerated.reason)]
    system, costs = problem.system, [cost_terms(problem, objective) for objective in problem.objectives]
    try:
        points = {tuple(point) for one in enumerated.polytopes for point in one.generators.solved(settings.budget)}
    except LimitReached as limit:
        return [Optimum(OptimumStatus.UNKNOWN, reason=str(limit))]
    numeric = sorted(set(range(len(system.variables))) - system.uncounted)
    front: list[Optimum] = []
    seen: list[list[Any]] = []
    for values, point in sorted(([dot(terms, point) for terms in costs], point) for point in points):
        if reason := settings.budget.overrun:
            return [*front, Optimum(OptimumStatus.UNKNOWN, reason=reason)]
        if any(other != values and all(map(operator.le, other, values)) for other in seen):
            continue
        pinned = system.with_rows(Row(((column, ONE),), point[column], signs.EQ) for column in numeric)
        here = confirmed(problem, engine.decide(pinned, settings), written)
        if here.status == Status.UNSAT:
            continue
        no_worse = system.with_rows(Row(terms, value, signs.LE) for terms, value in zip(costs, values, strict=True))
        better = [Row(terms, value, signs.LT) for terms, value in zip(costs, values, strict=True)]
        rival = engine.decide(no_worse.with_clauses([better]), settings)
        if here.point is None or rival.reason is not None:
            return [*front, Optimum(OptimumStatus.UNKNOWN, reason=here.reason or rival.reason)]
        seen.append(values if rival.point is None else [dot(terms, rival.point) for terms in costs])
        if rival.point is None:
            solution = Solution(problem, here.point)
            taken = tuple(solution[objective.expression] for objective in problem.objectives)
            front.append(
                Optimum(OptimumStatus.OPTIMAL, taken[0], solution, taken, problem=problem, duals_reason=PARETO)
            )
    return front

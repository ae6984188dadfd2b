"""This module has the public forms of the questions about a region."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

from polysa_jax.model.budget import MEMORY_LIMIT, usable_memory
from polysa_jax.model.errors import InputError, shorten, whole_number
from polysa_jax.model.numbers import to_fraction
from polysa_jax.model.problem import Problem
from polysa_jax.queries.polytopes.membership import is_solution, spelled_out
from polysa_jax.queries.polytopes.points import cloud_of, require_within_bounds
from polysa_jax.queries.polytopes.results import Center, Containment, LongFraction
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import as_problem

Problem.has_solution = is_solution


def _limits(time_limit: float | None, memory_limit: int) -> tuple[Settings, int]:
    return Settings.of(time_limit=time_limit), usable_memory(whole_number("memory_limit", memory_limit, 1))


def _kept_names(problem: Problem, variables: Any) -> list[str]:
    names = spelled_out(variables, problem.shown)
    if len(set(names)) < len(names):
        raise InputError(f"a variable to keep is listed twice in {shorten(', '.join(names))}")
    for name in names:
        if problem[name].variable.boolean or name not in problem.shown:
            raise InputError(f"a projection keeps only real variables, and {shorten(name)} is none")
    return names


def project(
    problem: Problem, variables: Any, time_limit: float | None = None, *, memory_limit: int = MEMORY_LIMIT
) -> Problem:
    """Eliminate all but some variables, exactly.

    The result has those values of the variables that some solution of the problem has. So a row is strict where its
    boundary is not reached, and disjunctions give a union of convex pieces. No row can be left out. The variables keep
    their bounds, and a row that only repeats those is not listed.

    Args:
        problem: The problem. Its objectives are dropped.
        variables: The real variables to keep, in the order wanted: variables, arrays of them, or their names.
        time_limit: The seconds after which it gives up.
        memory_limit: The bytes that the projection of one convex piece may take.

    Returns:
        A problem in those variables. If there is no solution, its one constraint is `false`.

    Raises:
        InputError: If the problem has an integer variable, or a non-linear disequation in a variable that goes.
        LimitReached: If a limit stopped it. The message says which.

    Examples:
        >>> x, y, z = ps.real("x", 0), ps.real("y", 0), ps.real("z")
        >>> ps.project(ps.Problem([x + y <= z, z + y < 6]), [x, y]).constraints
        (x + 2*y < 6,)
    """
    from polysa_jax.queries.polytopes.projection import project_with

    as_problem(problem).refuse_integers("projecting")
    return project_with(problem, _kept_names(problem, variables), *_limits(time_limit, memory_limit))


def hull(
    points: Any,
    variables: Any = None,
    time_limit: float | None = None,
    *,
    rays: Any = None,
    lines: Any = None,
    memory_limit: int = MEMORY_LIMIT,
) -> Problem:
    """Find the convex hull of some points, exactly.

    Args:
        points: An array, a list or a data frame with a row for each point. A list of solutions works too, and so does
            the result of `ps.sample` or of `ps.vertices`, with its rays and lines.
        variables: A variable or a name for each coordinate. Named coordinates are matched by name. By default they
            keep their names, or else are `x1` to `xn`.
        time_limit: The seconds after which it gives up.
        rays: Directions in which the hull goes on without end, with a row for each.
        lines: Directions in which it goes on both ways.
        memory_limit: The bytes that the enumeration of the facets may take.

    Returns:
        A problem with one inequality for each facet, after the equalities that a flat hull needs. If there is no
            point, its one constraint is `false`.

    Raises:
        InputError: If the shapes do not fit, if a number is not finite, or if the hull leaves a variable's bounds.
        LimitReached: If a limit stopped it. The message says which.

    Examples:
        >>> ps.hull([[0, 0], [4, 0], [0, 2], [1, 1]], ["x", "y"]).constraints
        (x + 2*y <= 4, y >= 0, x >= 0)
    """
    from polysa_jax.polyhedra.hull import hull_problem

    settings, memory = _limits(time_limit, memory_limit)
    require_within_bounds(cloud := cloud_of(points, variables, rays, lines, settings.budget))
    return hull_problem(*cloud, settings.budget, memory)


def volume(problem: Problem, time_limit: float | None = None, *, memory_limit: int = MEMORY_LIMIT) -> Fraction | float:
    """Measure the region of the solutions, exactly. Where its pieces overlap, they count once.

    The coordinates are the real variables, so two of them give an area. A point counts if some values of the Booleans
    make it a solution.

    Args:
        problem: The problem.
        time_limit: The seconds after which it gives up.
        memory_limit: The bytes that the vertices of one piece may take, and the bytes for its faces.

    Returns:
        A fraction, which is 0 if the region is empty or flat. It is `math.inf` if a piece with an interior is
            unbounded. A very long fraction prints rounded.

    Raises:
        InputError: If the problem has an integer variable.
        LimitReached: If a limit stopped it, or if a non-linear disequation is defined on a set that may be curved.

    Examples:
        >>> x, y = ps.real("x", 0, 3), ps.real("y", 0, 3)
        >>> ps.volume(ps.Problem([(x <= 1) | (x + y <= 2)]))
        Fraction(7, 2)
    """
    from polysa_jax.queries.polytopes.volume import volume_with

    as_problem(problem).refuse_integers("measuring a volume")
    if (found := volume_with(problem, *_limits(time_limit, memory_limit))) == math.inf:
        return math.inf
    return LongFraction(to_fraction(found))


def center(problem: Problem, time_limit: float | None = None, *, memory_limit: int = MEMORY_LIMIT) -> Center:
    """Find the largest ball of solutions, whose centre is called the Chebyshev centre.

    The ball may span several pieces of a union, and no disequation passes through it. A flat region has the radius 0,
    and its centre is that of about the largest ball within its own plane. The ball lies in the real variables, and
    the Booleans may differ across it.

    Args:
        problem: The problem.
        time_limit: The seconds after which the status is `unknown`, and the largest ball so far is returned.
        memory_limit: The bytes that eliminating Booleans and piecewise terms may take.

    Returns:
        The ball, which fits exactly. Its `bound` exceeds its `radius` by at most a relative 1e-9, and for a convex
            region by less than a float can show.

    Raises:
        InputError: If the problem has an integer variable or a non-linear disequation.

    Examples:
        >>> x, y = ps.real("x", 0, 6), ps.real("y", 0, 6)
        >>> ball = ps.center(ps.Problem([(x <= 3) | (y <= 3)]))
        >>> round(float(ball.radius), 6), ball.solution in ps.Problem([x + y <= 4])
        (1.757359, True)
    """
    from polysa_jax.queries.polytopes.center import center_with

    as_problem(problem).refuse_integers("finding a centre")
    return center_with(problem, *_limits(time_limit, memory_limit))


def contains(outer: Problem, inner: Problem, time_limit: float | None = None) -> Containment:
    """Decide whether every solution of one problem is a solution of another.

    Variables are matched by name, and their bounds and types count as constraints. The inner problem may have further
    variables, so a projection contains the problem that it came from. For a single point, write `point in problem`.

    Args:
        outer: The problem that is to contain the other.
        inner: The problem that is to lie within it.
        time_limit: The seconds after which it gives up.

    Returns:
        An answer that is true or false in an `if`. A true one rests on a checked proof, and a false one has a
            `witness`.

    Raises:
        InputError: If the outer problem has a variable that the inner one lacks.
        LimitReached: If the time ran out, or if the answer depends on whether a non-linear disequation of the outer
            problem can fail.

    Examples:
        >>> x = ps.real("x", 0, 9)
        >>> answer = ps.contains(ps.Problem([(x < 2) | (x > 2)]), ps.Problem([x <= 5]))
        >>> bool(answer), answer.witness
        (False, {x: 2})
    """
    from polysa_jax.queries.polytopes.containment import contains_with

    return contains_with(as_problem(outer), as_problem(inner), *_limits(time_limit, MEMORY_LIMIT))

"""This module says which route takes problems of each method and shape. Only a route that needs JAX loads it."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from polysa_jax.methods import Auto
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.packing import Packed, Source, fits_floats
from polysa_jax.solvers import linear, trees
from polysa_jax.solvers.backends import uses_kernel
from polysa_jax.solvers.chunks import Chunk
from polysa_jax.solvers.settings import Settings

Shape = tuple[int, int, int, int]
"""A shape counts the variables n, the clauses k, the atoms t in a clause, and the disequations q."""

_EXACT_CHUNK = 16
"""A chunk of the exact route is this short, since its problems are large and are solved one at a time."""


class Route(NamedTuple):
    """A `Route` is one way to solve problems. The first that applies to a method and a shape is taken."""

    applies: Callable[[Settings, Shape], bool]
    decide: Callable[[Chunk], None]
    minimize: Callable[..., Any] | None
    """This takes `LinearPrograms`, the settings and `done`. Without it, the exact search starts from a solution."""
    chunk_size: Callable[[Shape, Settings, bool], int]
    """This gives the number of problems to decide at once. Its last argument says whether they are a family's."""


def _by_papers(chunk: Chunk) -> None:
    from polysa_jax.solvers import papers

    papers.solve(chunk)


def _exactly(chunk: Chunk) -> None:
    with chunk.on_host(left := chunk.verdicts.open()) as verifier:
        for index in range(len(left)):
            verifier.redo_exactly(index)


def _decide_in_jax(chunk: Chunk) -> None:
    from polysa_jax.solvers import branch_and_bound

    branch_and_bound.decide(chunk)


def _minimize_in_jax(programs: LinearPrograms, *arguments: Any, **options: Any) -> Any:
    from polysa_jax.solvers import branch_and_bound

    return branch_and_bound.minimize(programs, *arguments, **options)


def _xla_chunk(shape: Shape, settings: Settings, is_drawn: bool) -> int:
    from polysa_jax.xla.loading import chunk_size

    return chunk_size(shape, settings, is_drawn)


PAPERS = Route(lambda settings, _: not isinstance(settings.method, Auto), _by_papers, None, _xla_chunk)
EXACT = Route(lambda _, shape: not fits_floats(*shape[:3]), _exactly, None, lambda *_: _EXACT_CHUNK)
LINEAR = Route(
    lambda _, shape: shape[2] == 1,
    linear.decide,
    linear.minimize,
    lambda shape, settings, is_drawn: linear.chunk_size(shape, settings, False, is_drawn),
)
NATIVE_TREES = Route(lambda settings, _: uses_kernel(settings), trees.decide, trees.minimize, trees.chunk_size)
XLA_TREES = Route(lambda *_: True, _decide_in_jax, _minimize_in_jax, _xla_chunk)

ROUTES = PAPERS, EXACT, LINEAR, NATIVE_TREES, XLA_TREES


def route_of(settings: Settings, shape: Shape) -> Route:
    return next(route for route in ROUTES if route.applies(settings, shape))


def job_size(shape: Shape, settings: Settings) -> int:
    """Return how many problems of this shape are decided together."""
    return min(route_of(settings, shape).chunk_size(shape, settings, False), settings.chunk_size or sys.maxsize)


def route_for(settings: Settings, source: Source) -> Route:
    """Return the route for problems that may have integers or conjunctions.

    Raise InputError if the method cannot take those.
    """
    route = route_of(settings, source.shape)
    if not isinstance(source, Packed) or source.batch.has_plain_clauses:
        return route
    if route is PAPERS:
        source.batch.refuse_extensions(f"the method {settings.method.name}")
    if route in (PAPERS, EXACT):
        return route
    return NATIVE_TREES if uses_kernel(settings) else XLA_TREES


def needs_jax(settings: Settings, shape: Shape) -> bool:
    """Say whether problems of this shape go to the array programs."""
    route = route_of(settings, shape)
    return route not in (EXACT, NATIVE_TREES) and (route is not LINEAR or not uses_kernel(settings))


def minimize_in_floats(programs: LinearPrograms, settings: Settings, *arguments: Any, **options: Any) -> Any:
    """Return `Certificates`, or `ProvedOptima` with disjunctions. The programs' route must have a `minimize`."""
    minimize = route_for(settings, programs.source).minimize
    assert minimize is not None
    return minimize(programs, settings, *arguments, **options)

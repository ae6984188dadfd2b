"""This module draws many distinct solutions, by hit-and-run within the affine hull of each convex region."""

from __future__ import annotations

import functools
import itertools
import math
import random
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.exact.interior import Interior
from polysa_jax.exact.routes import solve_exactly
from polysa_jax.exact.tree import region_around
from polysa_jax.methods import Auto
from polysa_jax.model import signs
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.numbers import ONE, exact, to_float
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Point, Row, System, truth_row
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.proof.solutions import Evaluation, confirmed
from polysa_jax.queries.isotropy import IsotropicFrame
from polysa_jax.solvers import engine
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.settings import Settings, complete
from polysa_jax.solvers.solve import solve_with

if TYPE_CHECKING:
    from jaxtyping import Float

MAX_REGIONS = 32
"""Making a region round costs more than sampling it, so only this many share the samples at first."""
_WINDOW = 10
"""An unbounded region has no uniform distribution, so it is cut off at so many times its finite features."""
_LISTED_BOOLEANS = 16
"""With more open Booleans than this, repeats are too rare to be worth a list of all their values."""
_FRUITLESS_ROUNDS = 8
"""After so many rounds without a new solution, the search for more ends."""
_FIRST_SHARE, _LARGEST_SHARE = 64, 4096
"""A region's samples in one round double from the first figure to the second, so a time limit leaves even shares."""
_MOST_ROUNDED_DIMENSIONS = 500
"""A region of more dimensions is sampled along its axes. Making it round would take dense rationals and cubic time."""
_FIRST_SWEEPS, _SWEEPS = 5, 2
"""Sampling along the axes steps along each so many times before the first sample, and between two samples."""


@dataclass(frozen=True, eq=False, repr=False)
class Samples(Sequence[Solution]):
    """This is a sequence of distinct, checked solutions. `np.asarray` turns it into their `points`.

    Attributes:
        status: Whether the problem has a solution.
        names: The names of the variables, in the order of the columns of `points`.
        solutions: The exact solutions.
        reason: Why there are fewer than were asked for, if there are.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> samples = ps.sample(ps.Problem([x + y <= 5]), 3)
        >>> len(samples), samples[0]["x"] + samples[0]["y"] <= 5
        (3, True)
    """

    status: Status
    names: tuple[str, ...]
    solutions: tuple[Solution, ...] = ()
    reason: str | None = None

    def __len__(self) -> int:
        return len(self.solutions)

    def __getitem__(self, index: Any) -> Any:
        return self.solutions[index]

    @property
    def points(self) -> Float[np.ndarray, "count n"]:
        """Return the solutions rounded to floats, with a row for each."""
        return np.array([solution.floats() for solution in self.solutions]).reshape(len(self), len(self.names))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.points.astype(dtype or np.float64)

    def __repr__(self) -> str:
        return f"Samples({self.status}, {len(self):,} solutions{f': {self.reason}' if self.reason else ''})"


def _ways_out(system: System, rows: list[Row], fixed: Container[int], free: Container[int]) -> list[Row]:
    """Return rows of which one holds outside a region. They may change the `free` Booleans, but no other."""
    found = []
    for row in rows:
        if len(row.terms) == 1 and (column := row.terms[0][0]) in system.uncounted:
            found += [truth_row(column, row != truth_row(column, True))] * (column in free)
        elif row.terms and id(row) not in fixed:
            sides = (signs.LT, signs.GT) if row.signs == signs.EQ else (signs.ANY ^ row.signs,)
            found += [row._replace(signs=side) for side in sides]
    return found


def regions(
    system: System, start: Point, settings: Settings, booleans: Container[int] = ()
) -> Iterator[tuple[list[Row], Point]]:
    """Yield convex regions of solutions, each around a solution that lies outside all the earlier ones.

    Regions that differ in their reals come first, and then those that differ only in the given Booleans.
    """
    fixed = {id(system.atoms[clause[0]]) for clause in system.clauses if len(clause) == 1}
    seen = [region_around(system, start)]
    yield seen[0], start
    for free in ((), booleans) if booleans else ((),):
        exits = [_ways_out(system, rows, fixed, free) for rows in seen]
        while all(exits):
            point = engine.decide(system.with_clauses(exits), settings).point
            settings.budget.tick()
            if point is None:
                break
            seen.append(region_around(system, point))
            exits.append(_ways_out(system, seen[-1], fixed, free))
            yield seen[-1], point


def window(system: System, rows: list[Row], start: Point, settings: Settings) -> list[Row]:
    """Return rows that close an unbounded region, well beyond its finite ends and where its rows meet the axes."""
    optimizer = engine.optimizer(system, settings, Outcome(start))
    size, open_sides = max([ONE, *map(abs, start)]), []
    for column, variable in enumerate(system.variables):
        for declared, sign in ((variable.lower, ONE), (variable.upper, -ONE)):
            if declared is None:
                settings.budget.tick()
                target, is_ray = optimizer.over_region(rows, ((column, sign),))
                if is_ray:
                    open_sides.append((column, sign))
                else:
                    size = max(size, abs(target[column]))
    sizes = [size] * len(start)
    for row in rows:
        for column, rate in row.terms:
            sizes[column] = max(sizes[column], abs(row.bound / rate))
    return [Row(((at, sign),), sign * start[at] - _WINDOW * sizes[at], signs.GE) for at, sign in open_sides]


def _assignments(count: int, rng: np.random.Generator) -> Iterator[Sequence[int]]:
    """Yield truth values in random order: each once if they are few, and else without end."""
    if count <= _LISTED_BOOLEANS:
        return ([number >> bit & 1 for bit in range(count)] for number in map(int, rng.permutation(1 << count)))
    return (rng.integers(0, 2, count).tolist() for _ in itertools.count())


class _Sampler:
    """This draws from one region. Its reals move by hit-and-run, and the Booleans that it leaves open are random."""

    def __init__(self, system: System, rows: list[Row], start: Point, settings: Settings, number: int) -> None:
        self.settings, self.start, self.number = settings, start, number
        search = engine.optimizer(system, settings, Outcome(start)).search
        search.start_in([*rows, *window(system, rows, start, settings)])
        interior = Interior(search.simplex)
        interior.directions = [one for one in interior.directions if system.booleans.isdisjoint(one)]
        self.can_move, self.sweeps = bool(interior.directions), self._swept(interior)
        self.frame = None
        if 0 < len(interior.directions) <= _MOST_ROUNDED_DIMENSIONS:
            # This loads JAX, which no time limit can interrupt, and so goes before the work that one can.
            from polysa_jax.queries.hit_and_run import chain_ends

            self.frame = IsotropicFrame(interior, interior.directions, settings.budget)
            self.chain_ends = functools.partial(chain_ends, self.frame.A, self.frame.b)
        self.flat = any(column not in system.booleans for row in interior.equalities for column, _ in row.terms)
        named = {column for row in rows for column, _ in row.terms}
        self.tossed = [column for column in sorted(system.booleans - named) if not system.variables[column].hidden]
        tosses = _assignments(len(self.tossed), np.random.default_rng([settings.seed, number]))
        self.tosses = itertools.cycle(tosses) if self.can_move else tosses
        self.exhausted = False

    def _swept(self, interior: Interior) -> Iterator[Point]:
        """Yield points by coordinate hit-and-run, which needs no more memory than the region's own rows."""
        rng = random.Random(f"{self.settings.seed} {self.number}")
        points = (interior.wander(rng) for _ in itertools.count())
        return itertools.islice(points, _FIRST_SWEEPS - 1, None, _SWEEPS)

    def _points(self, count: int, turn: int) -> Iterator[Point]:
        if self.frame is None:
            return itertools.islice(self.sweeps, count) if self.can_move else itertools.repeat(self.start, count)
        return map(self.frame.point, self.chain_ends(count, (turn, self.number), self.settings))

    def draw(self, count: int, turn: int, checked: Callable[[Point], Solution | None]) -> Iterator[Solution]:
        for reals in self._points(count, turn):
            self.settings.budget.tick()
            if (toss := next(self.tosses, None)) is None:
                self.exhausted = True
                return
            point = list(reals)
            for column, value in zip(self.tossed, toss, strict=True):
                point[column] = ONE * value
            floats = list(map(to_float, point))
            # Where floats can hold a solution, `Samples.points` holds solutions too.
            tidy = None if self.flat or not all(map(math.isfinite, floats)) else checked(list(map(exact, floats)))
            if (solution := checked(point) if tidy is None else tidy) is not None:
                yield solution


def _first_outcome(problem: Problem, settings: Settings) -> Outcome:
    """Decide the problem. Sampling needs the exact simplex anyway, so one convex region skips the device's start-up."""
    if not isinstance(settings.method, Auto) or problem.system.branches:
        return solve_with(problem, settings).outcome
    try:
        return solve_exactly(problem.system, settings.budget, settings.seed)
    except LimitReached as limit:
        return Outcome(reason=str(limit))


def sample_with(written: Problem, count: int, settings: Settings) -> Samples:
    written.refuse_integers("sampling")
    problem = written.direct()
    first, system = confirmed(problem, _first_outcome(problem, settings), written.constraints), problem.system
    if first.point is None:
        return Samples(first.status, problem.names, reason=first.reason)

    def checked(point: Point) -> Solution | None:
        solution = Solution(problem, point)
        return solution if Evaluation(problem, solution.point).fault(written.constraints) is None else None

    settings, shown = complete(settings), list(problem.shown.values())
    found: dict[tuple[Any, ...], Solution] = {}
    reason = "only so many distinct solutions were found"
    unseen = enumerate(regions(system, first.point, settings, system.booleans.intersection(shown)))
    samplers: list[_Sampler] = []
    try:
        turn, fruitless, most = 0, 0, _FIRST_SHARE
        while len(found) < count and fruitless < _FRUITLESS_ROUNDS:
            if not samplers:  # at the start, and whenever each region so far held only a few points
                some = itertools.islice(unseen, MAX_REGIONS)
                samplers, fruitless = [_Sampler(system, *region, settings, number) for number, region in some], 0
                if not samplers:
                    break
            before = len(found)
            for index, sampler in enumerate(samplers):
                share = min(most, -(-(count - len(found)) // (len(samplers) - index)))
                target_count = len(found) + share
                for solution in sampler.draw(share * 2**fruitless, turn, checked) if share else ():
                    found.setdefault(tuple([solution.point[column] for column in shown]), solution)
                    if len(found) == target_count:
                        break
            samplers = [sampler for sampler in samplers if not sampler.exhausted]
            is_stuck = len(found) == before and any(sampler.can_move for sampler in samplers)
            turn, fruitless, most = turn + 1, fruitless + is_stuck, min(2 * most, _LARGEST_SHARE)
    except LimitReached as limit:
        reason = str(limit)
    solutions = list(found.values()) or [Solution(problem, first.point)][:count]
    order = np.random.default_rng(settings.seed).permutation(len(solutions))
    return Samples(
        Status.SAT, problem.names, tuple(solutions[i] for i in order), reason if len(order) < count else None
    )

"""`sample`: many distinct solutions, by hit-and-run within the affine hull of each convex region."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE, exact, to_float
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Point, Row, System, dot
from polysa_jax.proof.checker import fault_of
from polysa_jax.solvers import engine
from polysa_jax.solvers.budget import LimitReached
from polysa_jax.solvers.exact.interior import Interior
from polysa_jax.solvers.exact.simplex import power_of_ten_below
from polysa_jax.solvers.exact.tree import region_around
from polysa_jax.solvers.methods import Settings
from polysa_jax.solvers.outcome import Outcome, Status
from polysa_jax.solvers.queries.optimum import Optimizer, complete
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.solve import solve_with

MAX_REGIONS = 32
_WINDOW = 10
_NEWTON_STEPS = 300
_FRUITLESS_ROUNDS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Samples(Sequence[Solution]):
    """Distinct, checked solutions. `reason` says why there are fewer than were asked for."""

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
        return np.array([solution.floats() for solution in self.solutions]).reshape(len(self), len(self.names))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self.points.astype(dtype or np.float64)

    def __repr__(self) -> str:
        return f"Samples({self.status}, {len(self):,} solutions{f': {self.reason}' if self.reason else ''})"


def regions(system: System, start: Point, settings: Settings) -> Iterator[tuple[list[Row], Point]]:
    """Convex regions of solutions, each around a solution that lies outside all the earlier ones."""
    found = Outcome(start)
    units = {system.atoms[clause[0]] for clause in system.clauses if len(clause) == 1}
    outside = system
    for _ in range(MAX_REGIONS):
        if found.point is None:
            return
        rows = region_around(system, found.point)
        yield rows, found.point
        ways_out = [
            row._replace(signs=side)
            for row in rows
            if row not in units and row.terms and not system.variables[row.terms[0][0]].boolean
            for side in ((signs.LT, signs.GT) if row.signs == signs.EQ else (signs.ANY ^ row.signs,))
        ]
        if not ways_out:
            return
        outside = outside.with_clauses([ways_out])
        found = engine.decide(outside, settings)


def window(system: System, rows: list[Row], start: Point, settings: Settings) -> list[Row]:
    """Rows that close an unbounded region, well beyond its finite features."""
    optimizer = Optimizer(system, settings, Outcome(start))
    size, open_sides = max([ONE, *map(abs, start)]), []
    for column, variable in enumerate(system.variables):
        for declared, sign in ((variable.lower, ONE), (variable.upper, -ONE)):
            if declared is None:
                target, is_ray = optimizer.over_region(rows, terms := ((column, sign),))
                if is_ray:
                    open_sides.append(terms)
                else:
                    size = max(size, abs(target[column]))
    return [Row(terms, dot(terms, start) - _WINDOW * size, signs.GE) for terms in open_sides]


def _rounded(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For `A t < 1`: the analytic centre, and a change of coordinates that makes the region round."""
    centre = np.zeros(A.shape[1])
    for _ in range(_NEWTON_STEPS):
        weighted = A / (1 - A @ centre)[:, None]
        lengths = np.linalg.norm(weighted, axis=0)
        orthogonal, triangle = np.linalg.qr(weighted / lengths)
        shape, step = np.linalg.pinv(triangle, rcond=1e-15) / lengths[:, None], -orthogonal.sum(0)
        if (decrement := np.linalg.norm(step)) < 0.1:
            break
        centre = centre + shape @ step / (1 + decrement)
    return centre, shape


class _Sampler:
    """Coordinates along the region's free directions are floats; the points that they stand for are exact."""

    def __init__(self, system: System, rows: list[Row], start: Point, settings: Settings) -> None:
        self.system, self.settings = system, settings
        search = Optimizer(system, settings, Outcome(start)).search
        search.enter([*rows, *window(system, rows, start, settings)])
        interior = Interior(search.simplex)
        self.start, self.origin = start, interior.point()
        booleans = {column for column, variable in enumerate(system.variables) if variable.boolean}
        directions = [direction for direction in interior.directions if booleans.isdisjoint(direction)]
        sides = [
            (variable, end - interior.values[variable])
            for variable, ends in enumerate(zip(interior.lower, interior.upper, strict=True))
            for end in ends
            if end is not None and end != interior.values[variable]
        ]
        columns, self.moves = [], []
        for direction in directions:
            closing = [direction.get(variable, 0) / room for variable, room in sides]
            unit = power_of_ten_below(1 / max(map(abs, closing)))
            columns.append([to_float(rate * unit) for rate in closing])
            self.moves.append([(column, rate * unit) for column, rate in direction.items() if column < interior.n])
        self.flat = bool(interior.equalities)
        if self.moves:
            self.A = np.array(columns).T
            self.centre, self.shape = _rounded(self.A)

    def draw(self, count: int, stream: tuple[int, int]) -> Iterator[Point]:
        if not self.moves:
            yield self.start
            return
        from polysa_jax.solvers.device.chains import run_chains

        steps = run_chains(self.A @ self.shape, 1 - self.A @ self.centre, count, stream, self.settings)
        for coordinates in (self.centre + steps @ self.shape.T).tolist():
            self.settings.budget.tick()
            if not all(map(math.isfinite, coordinates)):
                continue
            point = list(self.origin)
            for coordinate, move in zip(map(exact, coordinates), self.moves, strict=True):
                for column, rate in move:
                    point[column] += coordinate * rate
            floats = list(map(to_float, point))
            # Where floats can hold a solution, `Samples.points` holds solutions too.
            tidy = [] if self.flat or not all(map(math.isfinite, floats)) else [list(map(exact, floats))]
            yield from itertools.islice((one for one in (*tidy, point) if fault_of(self.system, one) is None), 1)


def sample_with(problem: Problem, count: int, settings: Settings) -> Samples:
    first, system = solve_with(problem, settings), problem.system
    if first.outcome.point is None:
        return Samples(first.status, problem.names, reason=first.reason)
    settings = complete(settings)
    found: dict[tuple[Any, ...], Solution] = {}
    reason = f"only so many distinct solutions were found in up to {MAX_REGIONS} regions"
    try:
        samplers = [_Sampler(system, *region, settings) for region in regions(system, first.outcome.point, settings)]
        turn = fruitless = 0
        while len(found) < count and samplers and fruitless < _FRUITLESS_ROUNDS:
            before = len(found)
            for index, sampler in enumerate(samplers):
                share = -(-(count - len(found)) // (len(samplers) - index))
                goal = len(found) + share
                for point in sampler.draw(share * 2**fruitless, (turn, index)) if share else ():
                    solution = Solution(problem, point)
                    found.setdefault(tuple(solution.values()), solution)
                    if len(found) == goal:
                        break
            samplers = [sampler for sampler in samplers if sampler.moves]
            turn, fruitless = turn + 1, fruitless + (len(found) == before)
    except LimitReached as limit:
        reason = str(limit)
    solutions = list(found.values()) or [Solution(problem, first.outcome.point)][:count]
    order = np.random.default_rng(settings.seed).permutation(len(solutions))
    return Samples(
        Status.SAT, problem.names, tuple(solutions[i] for i in order), reason if len(order) < count else None
    )

"""This module finds the values that each variable of one problem takes in some solution."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from polysa_jax.exact.optimum import Infimum, Optimizer, OptimumStatus
from polysa_jax.exact.tree import region_around
from polysa_jax.model import signs
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.expressions import Linear
from polysa_jax.model.numbers import ONE, exact, number_text, to_fraction
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import NonlinearAtom, Point, Row
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.proof.solutions import confirmed
from polysa_jax.queries.optimize import INNER_ESTIMATE
from polysa_jax.queries.trace import best_of_cloud, is_heuristic
from polysa_jax.solvers import engine
from polysa_jax.solvers.highs_start import suggester
from polysa_jax.solvers.settings import Settings, complete
from polysa_jax.solvers.solve import solve_with

_NONLINEAR_REASON = "a union of intervals cannot be proved with non-linear disequations; these are the hulls"
_MOST_INTEGER_REGIONS = 256
"""A union takes at most so many choices of the integers. Each may add an interval, which slows the next search."""
_MANY_REGIONS = (
    f"a variable's values come from more than {_MOST_INTEGER_REGIONS} choices of the integers; narrow their bounds"
)


@dataclass(frozen=True)
class Interval:
    """An `Interval` is a range of real numbers with exact ends. It unpacks as `lower, upper`, and supports `in`.

    Attributes:
        lower: The lower end, or `-math.inf`.
        upper: The upper end, or `math.inf`.
        lower_closed: Whether the lower end belongs to the interval. An infinite end never does.
        upper_closed: Whether the upper end belongs to the interval.

    Examples:
        >>> x = ps.real("x", 0)
        >>> interval = ps.domains(ps.Problem([3 * x < 10]))["x"]
        >>> interval, 0 in interval, interval.upper_closed
        ([0, 10/3), True, False)
    """

    lower: Fraction | float
    upper: Fraction | float
    lower_closed: bool = True
    upper_closed: bool = True

    def __iter__(self) -> Iterator[Fraction | float]:
        return iter((self.lower, self.upper))

    def __contains__(self, value: Any) -> bool:
        value = to_fraction(exact(value))
        return (self.lower < value or (self.lower_closed and self.lower == value)) and (
            value < self.upper or (self.upper_closed and self.upper == value)
        )

    def __repr__(self) -> str:
        lower, upper = (str(end) if isinstance(end, float) else number_text(end) for end in self)
        return f"{'[' if self.lower_closed else '('}{lower}, {upper}{']' if self.upper_closed else ')'}"


@dataclass(frozen=True, eq=False, repr=False)
class Domains(Mapping[str, Interval]):
    """`Domains` maps the name of each of one problem's variables to an `Interval`. Booleans are not listed.

    A variable works as a key too. The mapping is empty unless the problem has a solution.

    Attributes:
        status: Whether the problem has a solution.
        hulls: The smallest interval that holds each variable's values.
        unions: With `union=True`, the intervals that make up exactly the values of each variable.
        inner: Whether some ends are only those of the solutions found, so that the true domains may be wider.
        reason: The limit that stopped the search, if one did.
        suggested_by: `"HiGHS"` if that solver suggested the bases, which we then solved and checked exactly.

    Examples:
        >>> x = ps.real("x", 0, 9)
        >>> found = ps.domains(ps.Problem([(x <= 1) | (x > 5)]), union=True)
        >>> found["x"], found.unions["x"]
        ([0, 9], ([0, 1], (5, 9]))
    """

    status: Status
    hulls: dict[str, Interval] = field(default_factory=dict)
    unions: dict[str, tuple[Interval, ...]] | None = None
    inner: bool = False
    reason: str | None = None
    suggested_by: str | None = None

    def __getitem__(self, key: str | Linear) -> Interval:
        return self.hulls[key.name if isinstance(key, Linear) else key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.hulls)

    def __len__(self) -> int:
        return len(self.hulls)

    @property
    def pieces(self) -> dict[str, tuple[Interval, ...]]:
        """Return the unions where there are any, and else each hull as a single piece."""
        return self.unions or {name: (hull,) for name, hull in self.hulls.items()}

    def lines(self) -> list[str]:
        return [f"{name} in {' or '.join(map(repr, parts))}" for name, parts in self.pieces.items()]

    def __repr__(self) -> str:
        shown = self.lines()[:20] + ["…"] * (len(self) > 20)
        return "\n  ".join([f"Domains({self.status}{f': {self.reason}' if self.reason else ''})", *shown])


def _interval(low: Infimum, high: Infimum) -> Interval:
    return Interval(
        -math.inf if low.value is None else to_fraction(low.value),
        math.inf if high.value is None else to_fraction(-high.value),
        *(end.status in (OptimumStatus.OPTIMAL, OptimumStatus.UNKNOWN) for end in (low, high)),
    )


def _merged(pieces: list[Interval]) -> list[Interval]:
    merged: list[Interval] = []
    for piece in sorted(pieces, key=lambda one: (one.lower, not one.lower_closed)):
        last = merged[-1] if merged else None
        if last and (
            piece.lower < last.upper or (piece.lower == last.upper and (piece.lower_closed or last.upper_closed))
        ):
            upper, closed = max((last.upper, last.upper_closed), (piece.upper, piece.upper_closed))
            merged[-1] = Interval(last.lower, upper, last.lower_closed, closed)
        else:
            merged.append(piece)
    return merged


def _outside(piece: Interval, column: int) -> list[Row]:
    ends = (
        (piece.lower, signs.LT if piece.lower_closed else signs.LE),
        (piece.upper, signs.GT if piece.upper_closed else signs.GE),
    )
    return [Row(((column, ONE),), exact(end), side) for end, side in ends if not isinstance(end, float)]


def _union(optimizer: Optimizer, column: int, start: Point, settings: Settings) -> tuple[Interval, ...]:
    """Add the range of one convex region of solutions after another, until no solution lies outside them."""
    system, outcome = optimizer.system, Outcome(start)
    pieces: list[Interval] = []
    for regions in itertools.count():
        if outcome.point is None:
            break
        if system.integers and regions == _MOST_INTEGER_REGIONS:
            raise LimitReached(_MANY_REGIONS)
        region = system.of_rows(optimizer.relaxed, region_around(system, outcome.point, sides=True))
        within = engine.optimizer(region, settings, outcome)
        ends = [within.minimize(((column, sign),)) for sign in (ONE, -ONE)]
        if reason := ends[0].reason or ends[1].reason:
            raise LimitReached(reason)
        pieces = _merged([*pieces, _interval(*ends)])
        outcome = engine.decide(system.with_clauses(_outside(piece, column) for piece in pieces), complete(settings))
    if outcome.reason is not None:
        raise LimitReached(outcome.reason)
    return tuple(pieces)


def _rejected(problem: Problem, points: Iterable[Point | None]) -> str | None:
    """Return the reason if one of the solutions that the ends rest on does not hold for the problem as written."""
    distinct = {tuple(point) for point in points if point is not None}
    return next(filter(None, (confirmed(problem, Outcome(point)).reason for point in distinct)), None)


def domains_with(problem: Problem, settings: Settings, union: bool = False, first: Outcome | None = None) -> Domains:
    """Find one problem's domains. `first` is the problem's outcome, if that is known."""
    return replace(_domains(problem, settings, union, first), suggested_by=suggester(settings))


def _domains(problem: Problem, settings: Settings, union: bool, first: Outcome | None) -> Domains:
    system, first = problem.system, first or solve_with(problem, settings).outcome
    if first.point is None:
        return Domains(first.status, reason=first.reason)
    columns = {name: column for name, column in problem.shown.items() if not problem.variables[column].boolean}
    if is_heuristic(settings.method, system):
        axes = np.eye(len(system.variables))
        points = [first.point, *best_of_cloud(system, settings, first.point, np.concatenate([axes, -axes]))]
        if reason := _rejected(problem, points):
            return Domains(Status.UNKNOWN, reason=reason)
        values = {name: [to_fraction(point[column]) for point in points] for name, column in columns.items()}
        hulls = {name: Interval(min(taken), max(taken)) for name, taken in values.items()}
        return Domains(Status.SAT, hulls, inner=True, reason=settings.budget.overrun or INNER_ESTIMATE)
    optimizer = engine.optimizer(system, settings, first)
    minima = optimizer.minimize_each([((column, sign),) for column in columns.values() for sign in (ONE, -ONE)])
    ends = {name: (next(minima), next(minima)) for name in columns}
    if reason := _rejected(problem, (end.point for pair in ends.values() for end in pair)):
        return Domains(Status.UNKNOWN, reason=reason)
    hulls = {name: _interval(*pair) for name, pair in ends.items()}
    if reason := next((end.reason for pair in ends.values() for end in pair if end.reason), None):
        return Domains(Status.SAT, hulls, inner=True, reason=f"some ends are inner estimates: {reason}")
    if not union:
        return Domains(Status.SAT, hulls)
    if any(isinstance(atom, NonlinearAtom) for atom in system.atoms):
        return Domains(Status.SAT, hulls, reason=_NONLINEAR_REASON)
    try:
        return Domains(
            Status.SAT, hulls, {name: _union(optimizer, at, first.point, settings) for name, at in columns.items()}
        )
    except LimitReached as limit:
        return Domains(Status.SAT, hulls, reason=f"only the hulls were found: {limit}")

"""This module sorts a convex set's rows into needed and redundant ones, by one batch of linear programs in floats.

Each program loosens one row, and maximises its left-hand side. A point that violates that row alone shows that it is
needed, and one near the optimum in floats usually does. Otherwise the final basis is solved in rationals, for such a
point or for multipliers that show the row to be redundant. A row for which there is neither stays open.
"""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from gmpy2 import mpq

from polysa_jax.exact.sparse import Singular, SparseSystem
from polysa_jax.model import signs
from polysa_jax.model.batch import Batch
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.numbers import ONE, ZERO, primitive
from polysa_jax.model.packing import Packed, fits_floats
from polysa_jax.model.system import Point, Row, dot, homogeneous
from polysa_jax.proof.basis.evidence import BASIC, PLACE
from polysa_jax.solvers import linear
from polysa_jax.solvers.settings import Settings, for_one_problem

if TYPE_CHECKING:
    from jaxtyping import Float, Int

_PROGRAMS_AT_ONCE = 256
"""So many programs are solved together. Each has its own right-hand side, so all would take quadratic memory."""
_INWARD = 1e-9
"""This share of a bound outweighs the rounding of a vertex, and seldom brings it back within the loosened row."""
_LARGEST_BOUND = 1e100
"""Bounds are clipped to this, beside coefficients of at most 1. That only makes the suggestion poorer."""


def _optima(
    n: int, rows: Sequence[Row], tested: Sequence[int], settings: Settings
) -> Iterator[tuple[int, list[int], Point | None]]:
    """Yield each tested row whose program ends at a vertex, the nonbasic columns and rows, and a point near it."""
    A, b = np.zeros((len(rows), n)), np.zeros(len(rows))
    for number, row in enumerate(rows):
        scale = max((abs(rate) for _, rate in row.terms), default=ONE)
        b[number] = float(min(max(row.bound / scale, -_LARGEST_BOUND), _LARGEST_BOUND))
        A[number, [column for column, _ in row.terms]] = [float(rate / scale) for _, rate in row.terms]
    equal = np.array([row.signs == signs.EQ for row in rows])
    for start in range(0, len(tested), _PROGRAMS_AT_ONCE):
        some = tested[start : start + _PROGRAMS_AT_ONCE]
        loosened = np.tile(b, (len(some), 1))
        loosened[range(len(some)), some] += 1 + np.abs(b[some])
        packed = Packed.of_batch(Batch.from_arrays(A=A, b=loosened, equal=equal if equal.any() else None))
        found = linear.minimize(LinearPrograms.of(packed, -A[some], False), for_one_problem(settings))
        for number, sides, codes in zip(some, loosened, found.codes, strict=True):
            if len(nonbasic := np.flatnonzero(codes & PLACE != BASIC)) == n:
                near = None if equal.any() else _just_inside(A, sides, nonbasic)
                yield number, nonbasic.tolist(), near


def _just_inside(
    A: Float[np.ndarray, "m n"], b: Float[np.ndarray, " m"], nonbasic: Int[np.ndarray, " n"]
) -> Point | None:
    """Solve for a vertex in floats, with its rows moved inward by more than the rounding. Nonbasic columns are 0."""
    n, point = A.shape[1], np.zeros(A.shape[1])
    tight, columns = nonbasic[nonbasic >= n] - n, np.setdiff1d(np.arange(n), nonbasic, assume_unique=True)
    try:
        point[columns] = np.linalg.solve(A[tight][:, columns], b[tight] - _INWARD * (1 + np.abs(b[tight])))
    except np.linalg.LinAlgError:
        return None
    return list(map(mpq, point.tolist())) if np.isfinite(point).all() else None


def _fails_alone(rows: Sequence[Row], whole: list[list[int]], number: int, point: Point) -> bool:
    """Say whether the point is beyond this row, and within the closure of all the others."""
    if dot(rows[number].terms, point) <= rows[number].bound:
        return False
    vertex = primitive([*point, ONE])
    for other, (one, entries) in enumerate(zip(rows, whole, strict=True)):
        slack = sum(map(operator.mul, entries, vertex))
        if other != number and (slack < 0 or (slack and one.signs == signs.EQ)):
            return False
    return True


def _is_needed(n: int, rows: Sequence[Row], whole: list[list[int]], number: int, nonbasic: list[int]) -> bool | None:
    """Say from an exact basis whether a row is needed, or return None if it does not tell.

    In `nonbasic`, the columns come before the rows, and are at 0. This may raise Singular.
    """
    row, sides = rows[number], [Row(((at, ONE),), ZERO, signs.ANY) if at < n else rows[at - n] for at in nonbasic]
    square, values = SparseSystem([side.terms for side in sides]), [side.bound for side in sides]
    if n + number in nonbasic:
        values[nonbasic.index(n + number)] += max(abs(rate) for _, rate in row.terms) + abs(row.bound)
    point = square.point(values)
    if dot(row.terms, point) < row.bound:
        for side, weight in zip(sides, square.weights(row.terms), strict=True):
            if weight and side.signs != signs.EQ and (weight < 0 or side.signs == signs.ANY):
                return None
        return False
    return _fails_alone(rows, whole, number, point) or None


def screened(n: int, fixed: Sequence[Row], rows: Sequence[Row], settings: Settings) -> list[bool | None]:
    """Return for each of `rows` True if it is needed beside all the others, False if it never binds, and else None.

    All the rows are `upward`, and they have a solution together with the `fixed` ones. This may raise LimitReached.
    """
    found: list[bool | None] = [None] * len(rows)
    every, tested = [*rows, *fixed], [at for at, row in enumerate(rows) if row.terms and row.signs != signs.EQ]
    if not fits_floats(n, len(every), 1):
        return found
    whole = [homogeneous(row, n) for row in every]
    for number, nonbasic, near in _optima(n, every, tested, settings):
        settings.budget.tick()
        if near is not None and _fails_alone(every, whole, number, near):
            found[number] = True
        else:
            with contextlib.suppress(Singular):
                found[number] = _is_needed(n, every, whole, number, nonbasic)
    return found

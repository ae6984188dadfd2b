"""Moves a point onto equalities: each is solved for one pivot variable, and the others keep their values."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gmpy2 import mpq
from jaxtyping import Bool, Float, Int

from polysa_jax.exact.decimals import decimal_excess, residuals
from polysa_jax.model.batch import Batch
from polysa_jax.model.numbers import Rational
from polysa_jax.model.system import Point
from polysa_jax.proof.nearby import solve_each

_DEPENDENT = 1e-11


class Pivots(NamedTuple):
    """As evidence: a solution is proved to lie where the marked rows are solved for these columns."""

    rows: Bool[np.ndarray, "k 1"]
    columns: list[int]


@np.errstate(all="ignore")
def choose_pivots(
    batch: Batch, rows: Float[np.ndarray, "B p n"], x: Float[np.ndarray, "B n"]
) -> Int[np.ndarray, "B p"]:
    """By elimination, preferring variables far from their bounds; -1 where a row seems to depend on earlier ones."""
    room = np.minimum(np.minimum(x - batch.lower, batch.upper - x), 1 + np.abs(x).max(1, keepdims=True))
    left, every = rows * room[:, None], np.arange(len(x))
    sizes, pivots = np.abs(left).max(2), np.empty(rows.shape[:2], np.intp)
    for position in range(rows.shape[1]):
        row, later = left[:, position], left[:, position + 1 :]
        column = np.abs(row).argmax(1)
        lead = row[every, column]
        independent = np.abs(lead) > _DEPENDENT * sizes[:, position]
        pivots[:, position] = np.where(independent, column, -1)
        later -= np.einsum("bi,bj->bij", later[every, :, column], row / np.where(independent, lead, np.inf)[:, None])
        later[every, :, column] *= ~independent[:, None]
    return pivots


def inverses(matrices: Float[np.ndarray, "B p p"]) -> Float[np.ndarray, "B p p"]:
    """NaN for a singular one."""
    return solve_each(matrices, np.broadcast_to(np.eye(matrices.shape[1]), matrices.shape))


@np.errstate(all="ignore")
def rounded_solution(
    rows: Float[np.ndarray, "B p n"],
    limits: Float[np.ndarray, "B p"],
    x: Float[np.ndarray, "B n"],
    pivots: Int[np.ndarray, "B p"],
    inverse: Float[np.ndarray, "B p p"],
) -> Float[np.ndarray, "B n"]:
    """`exact_solution` for these floats' decimals, rounded; NaN where the rounding is too close to call."""
    x, start = x.copy(), np.take_along_axis(x, pivots, 1)
    start -= np.matvec(inverse, np.matvec(rows, x) - limits)
    np.put_along_axis(x, pivots, start, 1)
    miss = residuals(np.concatenate([rows, limits[..., None]], 2), np.concatenate([x, -np.ones((len(x), 1))], 1))
    step, spread = np.matvec(inverse, miss), np.abs(inverse)
    sizes = np.matvec(np.abs(rows), np.abs(x)) + np.abs(limits)
    blur = np.matvec(np.abs(np.take_along_axis(rows, pivots[:, None], 2)), np.matvec(spread, np.abs(miss)))
    error = np.matvec(spread, 2.0**-92 * sizes + 2.0**-46 * blur + 1e-290 * (sizes > 0))
    shift = decimal_excess(start) - step
    low, high = start + (shift - error), start + (shift + error)
    np.put_along_axis(x, pivots, np.where(low == high, low, np.nan), 1)
    return x


def exact_solution(equalities: Sequence[Sequence[Rational]], point: Point, pivots: Sequence[int]) -> Point | None:
    """`point` with new pivot values that meet every row `[*coefficients, bound]`; verified before it is returned."""
    from flint import fmpq, fmpq_mat

    def matrix(entries: list[list[Rational]]) -> fmpq_mat:
        return fmpq_mat([[fmpq(int(value.numerator), int(value.denominator)) for value in row] for row in entries])

    def miss(row: Sequence[Rational]) -> Rational:
        return row[-1] - sum(map(operator.mul, row, moved))

    moved, columns = list(point), [column for column in pivots if column >= 0]
    if used := [row for row, column in zip(equalities, pivots, strict=False) if column >= 0]:
        try:
            square = matrix([[row[column] for column in columns] for row in used])
            steps = square.solve(matrix([[miss(row)] for row in used])).entries()
        except (ZeroDivisionError, ValueError):
            return None
        for column, step in zip(columns, steps, strict=True):
            moved[column] += mpq(int(step.p), int(step.q))
    return None if any(map(miss, equalities)) else moved

"""Batches of small linear programs of the kinds that floats get wrong. Each function gives a batch and its costs."""

import numpy as np
from oracles import degenerate_programs

import polysa_jax as ps

ROUTES = np.r_[np.kron(np.eye(3), np.ones(4)), np.kron(np.ones(3), np.eye(4))]
EXTREMES = [
    0,
    0,
    -0.0,
    1,
    -1,
    1,
    -1,
    2,
    0.1,
    5e-324,
    -5e-324,
    1e-310,
    1e-200,
    1e300,
    -1e308,
    2.0**53,
    2.0**53 + 2,
    1e22,
]


def whole_numbers(rng, count):
    lower, upper = rng.choice([-np.inf, 0, 0, -2], (count, 6)), rng.choice([np.inf, np.inf, 3, 1], (count, 6))
    A, b = rng.integers(-2, 3, (count, 8, 6)), rng.integers(-1, 5, (count, 8))
    return ps.Batch.from_arrays(lower, upper, A, b, equal=rng.random((count, 8)) < 0.2), rng.integers(
        -2, 3, (count, 6)
    ) * 1.0


def wild_scales(rng, count):
    rows, columns = 10.0 ** rng.integers(-12, 13, (count, 8)), 10.0 ** rng.integers(-12, 13, (count, 6))
    A = rng.normal(size=(count, 8, 6)) * (rng.random((count, 8, 6)) < 0.6) * rows[..., None] * columns[:, None]
    upper = np.where(rng.random((count, 6)) < 0.5, np.inf, 5 / columns)
    return ps.Batch.from_arrays(0, upper, A, (rng.random((count, 8)) - 0.2) * rows), rng.normal(
        size=(count, 6)
    ) * columns


def rounded_apex(rng, count):
    """Twenty rows meet in one point, but for the rounding of `b`."""
    A = rng.normal(size=(count, 20, 6))
    A[..., 0] = abs(A[..., 0]) + 0.1
    return ps.Batch.from_arrays(A=A, b=np.matvec(A, rng.normal(size=(count, 6)))), -A[:, :8].sum(1)


def rounded_face(rng, count):
    """A whole face is optimal, but for the rounding of the costs."""
    A = rng.normal(size=(count, 12, 6))
    return ps.Batch.from_arrays(0, None, A, rng.random((count, 12))), -(0.3 * A[:, 0] + 0.7 * A[:, 1])


def sparse_reals(rng, count):
    def mostly_zero(values, share):
        return values * (rng.random(values.shape) < share)

    A, b = mostly_zero(rng.normal(size=(count, 10, 12)), 0.25), mostly_zero(rng.normal(size=(count, 10)), 0.5)
    batch = ps.Batch.from_arrays(
        rng.choice([-np.inf, 0, 0, 0], (count, 12)), None, A, b, equal=rng.random((count, 10)) < 0.2
    )
    return batch, mostly_zero(rng.random((count, 12)), 0.5)


def redundant_decimals(rng, count):
    b = rng.integers(0, 90, (count, 12)) @ ROUTES.T / 10
    return ps.Batch.from_arrays(0, None, ROUTES, b, equal=True), rng.random((count, 12))


def repeated_reals(rng, count):
    """The equalities have long decimals and one comes twice, and one inequality is the negative of another."""
    A = rng.normal(size=(count, 4, 9))
    A, b = A[:, [0, 1, 2, 0, 3, 3]], np.matvec(A, rng.random((count, 9)))[:, [0, 1, 2, 0, 3, 3]]
    signs = np.array([1, 1, 1, 1, 1, -1])
    return ps.Batch.from_arrays(0, None, A * signs[:, None], b * signs, equal=np.arange(6) < 4), rng.random((count, 9))


def rounded_sums(rng, count):
    """Supplies and demands balance only if the rounding of their sums happens to."""
    return ps.Batch.from_arrays(0, None, ROUTES, rng.random((count, 12)) @ ROUTES.T, equal=True), rng.random(
        (count, 12)
    )


def extremes(rng, count):
    """The data have subnormals, huge numbers, huge integers, negative zero and infinities."""
    lower = rng.choice([-np.inf, 0, -1, -1e308, 5e-324, -0.0], (count, 3))
    upper = rng.choice([np.inf, 1, 1e308, 5e-324, 2.0**60], (count, 3))
    ordinary = rng.random((count, 3, 5)) < 0.7
    numbers = np.where(ordinary, rng.integers(-2, 3, (count, 3, 5)), rng.choice(EXTREMES, (count, 3, 5)))
    batch = ps.Batch.from_arrays(lower, upper, numbers[..., :3], numbers[..., 3], strict=rng.random((count, 3)) < 0.1)
    return batch, numbers[..., 4]


ORDINARY = [whole_numbers, wild_scales, rounded_apex, sparse_reals, redundant_decimals, repeated_reals]
"""The kernel proves nearly all of these on its own."""
KINDS = [*ORDINARY, degenerate_programs, rounded_face, rounded_sums, extremes]

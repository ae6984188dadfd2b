"""Batches of the linear programs that people solve by the thousand.

Each function takes a NumPy generator and a count, and returns the arguments of `Batch.from_arrays` and the costs.
"""

import numpy as np


def boxed(rng, count, m=20, n=15):
    """Dense rows in a box."""
    arrays = dict(lower=-1, upper=1, A=rng.normal(size=(count, m, n)), b=rng.random((count, m)))
    return arrays, rng.normal(size=(count, n))


def standard(rng, count, m=15, n=30):
    """A x = b and x >= 0, with real coefficients."""
    A = rng.normal(size=(count, m, n))
    b = np.matvec(A, rng.random((count, n)))
    return dict(lower=0, A=A, b=b, equal=np.ones((count, m), bool)), rng.random((count, n)) + 0.1


def transport(rng, count, sources=5, sinks=6):
    """One matrix for all problems, with a redundant equality; whole numbers, so ties are common."""
    A = np.r_[np.kron(np.eye(sources), np.ones(sinks)), np.kron(np.ones(sources), np.eye(sinks))]
    b = rng.integers(0, 9, (count, sources * sinks)) @ A.T
    arrays = dict(lower=0, A=np.broadcast_to(A, (count, *A.shape)), b=b, equal=np.ones(b.shape, bool))
    return arrays, rng.integers(1, 20, (count, sources * sinks)).astype(float)


def chebyshev(rng, count, m=40, n=8):
    """The largest ball in a polytope: every variable is free."""
    A = rng.normal(size=(count, m, n))
    A = np.concatenate([A, np.linalg.norm(A, axis=2, keepdims=True)], axis=2)
    return dict(A=A, b=1 + rng.random((count, m))), np.tile(np.r_[np.zeros(n), -1], (count, 1))


def cover(rng, count, m=30, n=20):
    """Fractional set cover: degenerate vertices such as thirds and sevenths."""
    A = -(rng.random((count, m, n)) < 0.25).astype(float)
    A[:, np.arange(m), np.arange(m) % n] = -1
    return dict(lower=0, upper=1, A=A, b=-np.ones((count, m))), rng.integers(1, 10, (count, n)).astype(float)


def assignment(rng, count, size=6):
    """Every vertex is a permutation, and highly degenerate."""
    A = np.r_[np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))]
    return dict(lower=np.zeros((count, size**2)), A=A, b=np.ones(2 * size), equal=True), rng.random((count, size**2))


def regression(rng, count, points=20, n=4):
    """Least absolute deviations: free coefficients, and a bound on each residual from either side."""
    X, unit = rng.normal(size=(count, points, n)), np.broadcast_to(np.eye(points), (count, points, points))
    y = np.matvec(X, rng.normal(size=(count, n))) + rng.laplace(size=(count, points))
    A = np.block([[X, -unit], [-X, -unit]])
    return dict(A=A, b=np.hstack([y, -y])), np.tile(np.r_[np.zeros(n), np.ones(points)], (count, 1))


def game(rng, count, size=12):
    """The value of a zero-sum game with whole payoffs. The last variable is that value."""
    payoffs = np.concatenate([rng.integers(-9, 10, (count, size, size)), -np.ones((count, size, 1))], axis=2)
    A = np.concatenate([payoffs, np.tile(np.r_[np.ones(size), 0], (count, 1, 1))], axis=1)
    last = np.eye(size + 1)[-1]
    return dict(lower=np.where(last, -np.inf, 0), A=A, b=last, equal=last > 0), np.tile(last, (count, 1))


def mixed(rng, count, m=12, n=10):
    """Free and one-sided variables. Some problems are infeasible, and some unbounded."""
    lower = np.where(np.arange(n) % 3, 0, -np.inf)
    arrays = dict(lower=lower, A=rng.normal(size=(count, m, n)), b=rng.normal(size=(count, m)), equal=np.arange(m) < 2)
    return arrays, rng.normal(size=(count, n))


def far_bounds(rng, count, m=30, n=10):
    """Bounds of ±1e9 that stand for none."""
    arrays = dict(lower=-1e9, upper=1e9, A=rng.normal(size=(count, m, n)), b=rng.random((count, m)))
    return arrays, rng.normal(size=(count, n))


def max_flow(rng, count, nodes=7):
    """A complete network with whole capacities, which are the only data that differ."""
    tails, heads = np.nonzero(~np.eye(nodes, dtype=bool))
    balance = 1.0 * (heads == np.arange(nodes)[:, None]) - (tails == np.arange(nodes)[:, None])
    capacities = rng.integers(0, 10, (count, len(tails)))
    arrays = dict(lower=0, upper=capacities, A=balance[1:-1], b=np.zeros(nodes - 2), equal=True)
    return arrays, np.tile(balance[0], (count, 1))


def production(rng, count, periods=12):
    """Production and stock in each period, with real demands and costs."""
    A = np.hstack([np.eye(periods), np.eye(periods, k=-1) - np.eye(periods)])
    upper = np.r_[np.full(periods, 12.0), np.full(periods, np.inf)]
    costs = np.hstack([2 + rng.random((count, periods)), 0.3 * rng.random((count, periods))])
    return dict(lower=0, upper=upper, A=A, b=10 * rng.random((count, periods)), equal=True), costs


def strict_rows(rng, count):
    """`boxed` with two strict rows and a disequation, so some optima are not attained."""
    arrays, costs = boxed(rng, count)
    return arrays | dict(strict=np.arange(20) < 2, D=rng.normal(size=(1, 15)), e=[0.5]), costs


LINEAR = [boxed, standard, transport, chebyshev, cover]
OTHERS = [assignment, regression, game, mixed, far_bounds, max_flow, production, strict_rows]

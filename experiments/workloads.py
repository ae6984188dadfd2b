"""This module draws the programs that people solve by the thousand: linear ones, and then those with disjunctions.

Each function takes a NumPy generator and a count, and returns the arguments of `Batch.from_arrays` and the costs.
"""

import itertools

import numpy as np

import polysa_jax as ps


def boxed(rng, count, m=20, n=15):
    """Draw dense rows in a box."""
    arrays = dict(lower=-1, upper=1, A=rng.normal(size=(count, m, n)), b=rng.random((count, m)))
    return arrays, rng.normal(size=(count, n))


def standard(rng, count, m=15, n=30):
    """Draw programs with A x = b and x >= 0, and with real coefficients."""
    A = rng.normal(size=(count, m, n))
    b = np.matvec(A, rng.random((count, n)))
    return dict(lower=0, A=A, b=b, equal=np.ones((count, m), bool)), rng.random((count, n)) + 0.1


def transport(rng, count, sources=5, sinks=6):
    """Draw transport problems that share a matrix with a redundant equality. Whole numbers make ties common."""
    A = np.r_[np.kron(np.eye(sources), np.ones(sinks)), np.kron(np.ones(sources), np.eye(sinks))]
    b = rng.integers(0, 9, (count, sources * sinks)) @ A.T
    arrays = dict(lower=0, A=np.broadcast_to(A, (count, *A.shape)), b=b, equal=np.ones(b.shape, bool))
    return arrays, rng.integers(1, 20, (count, sources * sinks)).astype(float)


def chebyshev(rng, count, m=40, n=8):
    """Find the largest ball in a polytope. Every variable is free."""
    A = rng.normal(size=(count, m, n))
    A = np.concatenate([A, np.linalg.norm(A, axis=2, keepdims=True)], axis=2)
    return dict(A=A, b=1 + rng.random((count, m))), np.tile(np.r_[np.zeros(n), -1], (count, 1))


def cover(rng, count, m=30, n=20):
    """Draw fractional set covers, whose vertices are degenerate and have entries such as thirds and sevenths."""
    A = -(rng.random((count, m, n)) < 0.25).astype(float)
    A[:, np.arange(m), np.arange(m) % n] = -1
    return dict(lower=0, upper=1, A=A, b=-np.ones((count, m))), rng.integers(1, 10, (count, n)).astype(float)


def assignment(rng, count, size=6):
    """Draw assignment problems, in which every vertex is a permutation, and highly degenerate."""
    A = np.r_[np.kron(np.eye(size), np.ones(size)), np.kron(np.ones(size), np.eye(size))]
    return dict(lower=np.zeros((count, size**2)), A=A, b=np.ones(2 * size), equal=True), rng.random((count, size**2))


def regression(rng, count, points=20, n=4):
    """Fit least absolute deviations, with free coefficients and a bound on each residual from either side."""
    X, unit = rng.normal(size=(count, points, n)), np.broadcast_to(np.eye(points), (count, points, points))
    y = np.matvec(X, rng.normal(size=(count, n))) + rng.laplace(size=(count, points))
    A = np.block([[X, -unit], [-X, -unit]])
    return dict(A=A, b=np.hstack([y, -y])), np.tile(np.r_[np.zeros(n), np.ones(points)], (count, 1))


def game(rng, count, size=12):
    """Find the value of a zero-sum game with whole payoffs. The last variable is that value."""
    payoffs = np.concatenate([rng.integers(-9, 10, (count, size, size)), -np.ones((count, size, 1))], axis=2)
    A = np.concatenate([payoffs, np.tile(np.r_[np.ones(size), 0], (count, 1, 1))], axis=1)
    last = np.eye(size + 1)[-1]
    return dict(lower=np.where(last, -np.inf, 0), A=A, b=last, equal=last > 0), np.tile(last, (count, 1))


def mixed(rng, count, m=12, n=10):
    """Draw programs with free and one-sided variables. Some problems are infeasible, and some unbounded."""
    lower = np.where(np.arange(n) % 3, 0, -np.inf)
    arrays = dict(lower=lower, A=rng.normal(size=(count, m, n)), b=rng.normal(size=(count, m)), equal=np.arange(m) < 2)
    return arrays, rng.normal(size=(count, n))


def far_bounds(rng, count, m=30, n=10):
    """Draw programs with bounds of ±1e9 that stand for none."""
    arrays = dict(lower=-1e9, upper=1e9, A=rng.normal(size=(count, m, n)), b=rng.random((count, m)))
    return arrays, rng.normal(size=(count, n))


def max_flow(rng, count, nodes=7):
    """Find the maximum flow in a complete network with whole capacities, which are the only data that differ."""
    tails, heads = np.nonzero(~np.eye(nodes, dtype=bool))
    balance = 1.0 * (heads == np.arange(nodes)[:, None]) - (tails == np.arange(nodes)[:, None])
    capacities = rng.integers(0, 10, (count, len(tails)))
    arrays = dict(lower=0, upper=capacities, A=balance[1:-1], b=np.zeros(nodes - 2), equal=True)
    return arrays, np.tile(balance[0], (count, 1))


def production(rng, count, periods=12):
    """Plan production and stock in each period, with real demands and costs."""
    A = np.hstack([np.eye(periods), np.eye(periods, k=-1) - np.eye(periods)])
    upper = np.r_[np.full(periods, 12.0), np.full(periods, np.inf)]
    costs = np.hstack([2 + rng.random((count, periods)), 0.3 * rng.random((count, periods))])
    return dict(lower=0, upper=upper, A=A, b=10 * rng.random((count, periods)), equal=True), costs


def strict_rows(rng, count):
    """Draw `boxed` with two strict rows and a disequation, so some optima are not attained."""
    arrays, costs = boxed(rng, count)
    return arrays | dict(strict=np.arange(20) < 2, D=rng.normal(size=(1, 15)), e=[0.5]), costs


def mixed_sizes(rng, count):
    """Return a list of problems, not arrays. Each is `A x <= b` in [0, 10], with 3 to 30 variables and 3 to 40 rows."""
    problems = []
    for n, m in zip(rng.integers(3, 31, count), rng.integers(3, 41, count), strict=True):
        x, c, A, b = ps.reals("x", n, 0, 10), rng.normal(size=n), rng.normal(size=(m, n)), rng.uniform(0.5, 5, m)
        problems.append(ps.Problem(A @ x <= b, minimize=c @ x))
    return problems


LINEAR = [boxed, standard, transport, chebyshev, cover]
OTHERS = [assignment, regression, game, mixed, far_bounds, max_flow, production, strict_rows]


def clauses(rng, count, n=8, k=8, t=3):
    """Draw dense disjunctions in a box."""
    A = rng.normal(size=(count, k, t, n))
    b = np.linalg.norm(A, axis=3) * rng.uniform(-1, 0, (count, k, t))
    return dict(lower=-1, upper=1, A=A, b=b), rng.normal(size=(count, n))


def _stacked(problems):
    """Return `A` and `b` for problems that are lists of clauses, where an atom is a row and its limit."""
    t, n = max(map(len, problems[0])), len(problems[0][0][0][0])
    padded = [[[*clause, *[(np.zeros(n), -np.inf)] * (t - len(clause))] for clause in one] for one in problems]
    A, b = ([[[atom[part] for atom in clause] for clause in one] for one in padded] for part in (0, 1))
    return dict(A=np.array(A), b=np.array(b, float))


def _apart(unit, sizes, first, second):
    """Return the two atoms that put one of two intervals before the other."""
    return [(unit[first] - unit[second], -sizes[first]), (unit[second] - unit[first], -sizes[second])]


def job_shop(rng, count, jobs=4, machines=4):
    """Find the shortest schedule. The last variable is the makespan."""
    operations, problems = jobs * machines, []
    unit = np.eye(operations + 1)
    for _ in range(count):
        takes = rng.integers(1, 20, operations)
        machine = np.concatenate([rng.permutation(machines) for _ in range(jobs)])
        order = [[(unit[op] - unit[op + 1 if (op + 1) % machines else -1], -takes[op])] for op in range(operations)]
        pairs = (pair for one in range(machines) for pair in itertools.combinations(np.flatnonzero(machine == one), 2))
        problems.append(order + [_apart(unit, takes, *pair) for pair in pairs])
    return dict(lower=0, upper=20.0 * operations, **_stacked(problems)), np.tile(unit[-1], (count, 1))


def packing(rng, count, items=5, width=10):
    """Find the lowest strip for some rectangles. The variables are their left edges, their bottoms and the height."""
    unit, sizes, problems = np.eye(2 * items + 1), rng.integers(2, 8, (count, 2 * items)), []
    for own in sizes:
        below = [[(unit[item] - unit[-1], -own[item])] for item in range(items, 2 * items)]
        pairs = itertools.combinations(range(items), 2)
        problems.append(below + [_apart(unit, own, i, j) + _apart(unit, own, items + i, items + j) for i, j in pairs])
    upper = np.hstack([width - sizes[:, :items], np.tile(sizes[:, items:].sum(1, keepdims=True), items + 1)])
    return dict(lower=0, upper=upper, **_stacked(problems)), np.tile(unit[-1], (count, 1))


def tardiness(rng, count, jobs=6):
    """Minimise weighted lateness on one machine, with real durations. The variables are starts, and then delays."""
    unit, takes, due = np.eye(2 * jobs), rng.uniform(1, 10, (count, jobs)), rng.uniform(0, 3 * jobs, (count, jobs))
    problems = [
        [[(unit[job] - unit[jobs + job], dates[job] - own[job])] for job in range(jobs)]
        + [_apart(unit, own, *pair) for pair in itertools.combinations(range(jobs), 2)]
        for own, dates in zip(takes, due, strict=True)
    ]
    costs = np.hstack([np.zeros((count, jobs)), rng.uniform(1, 5, (count, jobs))])
    return dict(lower=0, upper=10.0 * jobs, **_stacked(problems)), costs


def dispatch(rng, count, plants=12):
    """Meet a demand exactly, from plants that are either off or above their least output."""
    unit, least = np.eye(plants), rng.integers(5, 10, (count, plants))
    problems = [
        [
            [(np.ones(plants), rng.integers(20, 60))],
            *([(row, 0), (-row, -low)] for row, low in zip(unit, own, strict=True)),
        ]
        for own in least
    ]
    equal = np.broadcast_to(np.arange(2 * plants + 2).reshape(-1, 2) == 0, (count, plants + 1, 2))
    return dict(lower=0, upper=least + 1, equal=equal, **_stacked(problems)), rng.integers(
        10, 20, (count, plants)
    ) * 1.0


def knapsack(rng, count, items=20, limits=3):
    """Choose items under several weight limits. `integer` marks the variables that must be whole."""
    weights = rng.integers(1, 40, (count, limits, items)).astype(float)
    arrays = dict(lower=0, upper=1, A=weights, b=weights.sum(2) // 3, integer=np.ones(items, bool))
    return arrays, -rng.integers(1, 40, (count, items)).astype(float)


def facilities(rng, count, sites=5, towns=6):
    """Choose which sites to open, and what each sends to each town. All the problems share one matrix."""
    served = np.c_[np.kron(np.ones(sites), np.eye(towns)), np.zeros((towns, sites))]
    sent = np.c_[np.kron(np.eye(sites), np.ones(towns)), -40 * np.eye(sites)]
    b = np.c_[rng.integers(5, 25, (count, towns)), np.zeros((count, sites))]
    opened = np.arange(sites * towns + sites) >= sites * towns
    A = np.broadcast_to(np.r_[served, sent], (count, towns + sites, len(opened)))
    arrays = dict(lower=0, upper=np.where(opened, 1, 40), A=A, b=b, equal=b > 0, integer=opened)
    return arrays, np.c_[rng.uniform(1, 9, (count, sites * towns)).round(2), rng.integers(40, 120, (count, sites))]


DISJUNCTIVE = [clauses, job_shop, packing, tardiness, dispatch]
INTEGER = [knapsack, facilities]


def miss_study(n, count=1000):
    """Ten rows in [-1000, 1000]ⁿ, which are tight enough at each size that one run of POLYSA misses about a tenth."""
    rng = np.random.default_rng([0, n, 1])
    A = rng.integers(1, 11, (count, 10, n)) * rng.choice([-1.0, 1.0], (count, 10, n))
    b = np.round(1000 * np.linalg.norm(A, axis=-1) * (rng.uniform(-0.5, 0.5, (count, 10)) - (0.16 * n**0.5 - 0.15)))
    return {"lower": -1000, "upper": 1000, "A": A, "b": b}

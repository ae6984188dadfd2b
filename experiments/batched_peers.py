"""This module finds optima with the other solvers that take whole batches.

Each function returns the values, with NaN where it finds none, and the seconds.

The problems of a batch must agree on which rows are equalities, and on which bounds are finite.
"""

import numpy as np

from experiments.peers import clocked, warm_map


def _split(batch):
    """Return the equalities and the inequalities, each as a matrix and its right-hand sides."""
    equal = np.zeros(batch.b.shape[1], bool) if batch.equal is None else batch.equal[0, :, 0]
    return [(batch.A[:, rows, 0], batch.b[:, rows, 0]) for rows in (equal, ~equal)]


def _with_bounds(A, b, lower, upper):
    """Append a row for each finite bound to `A` and `b`."""
    limits, unit = np.hstack([-lower, upper]), np.eye(A.shape[2])
    rows = np.vstack([-unit, unit])[finite := np.isfinite(limits[0])]
    return np.hstack([A, np.broadcast_to(rows, (len(A), *rows.shape))]), np.hstack([b, limits[:, finite]])


def moreau(batch, costs):
    """Run Moreau's interior-point method. It analyses the union of the problems' sparsity patterns beforehand."""
    import moreau as library

    (E, f), (G, h) = _split(batch)
    G, h = _with_bounds(G, h, batch.lower, batch.upper)
    A, b, (count, n) = np.hstack([E, G]), np.hstack([f, h]), costs.shape
    rows, columns = np.nonzero(A.any(0))
    starts = np.searchsorted(rows, np.arange(A.shape[1] + 1))
    cones = library.Cones(num_zero_cones=E.shape[1], num_nonneg_cones=G.shape[1])
    settings = library.Settings(device="cpu", batch_size=count)
    solver = library.CompiledSolver(n, A.shape[1], np.zeros(n + 1, int), [], starts, columns, cones, settings)
    entries = np.ascontiguousarray(A[:, rows, columns])

    def solve():
        solver.setup(np.zeros((count, 0)), entries)
        return solver.solve(costs, b).x

    solve()
    x, seconds = clocked(solve)
    solved = [status == library.SolverStatus.Solved for status in solver.info.status]
    return np.where(solved, np.vecdot(costs, x), np.nan), seconds


def linrax(batch, costs, lanes):
    """Run linrax. Its variables are all free or all start at 0, so ours are shifted to any lower bounds."""
    import jax.numpy as jnp
    from linrax import linprog

    free = bool(np.isinf(batch.lower).any())
    origin = np.zeros_like(costs) if free else batch.lower
    (E, f), (G, h) = ((A, b - np.matvec(A, origin)) for A, b in _split(batch))
    G, h = _with_bounds(G, h, batch.lower if free else origin - np.inf, batch.upper - origin)

    def value(c, G, h, E, f):
        step, kind = linprog(c, G, h, E, f, unbounded=free)
        return jnp.where(kind.success, c @ step.x[: len(c)], jnp.nan).squeeze()

    values, seconds = warm_map(value, (costs, G, h, E, f), lanes)
    return values + np.vecdot(costs, origin), seconds


def mpax(batch, costs, lanes):
    """Run MPAX at its default tolerance of 1e-4."""
    import jax.numpy as jnp
    from mpax import create_lp, r2HPDHG
    from mpax.utils import TerminationStatus

    def value(c, E, f, G, h, lower, upper):
        program = create_lp(c, E, f, -G, -h, lower, upper, use_sparse_matrix=False)
        found = r2HPDHG(verbose=False, iteration_limit=10_000).optimize(program)
        return jnp.where(found.termination_status == TerminationStatus.OPTIMAL, c @ found.primal_solution, jnp.nan)

    equalities, inequalities = _split(batch)
    return warm_map(value, (costs, *equalities, *inequalities, batch.lower, batch.upper), lanes)

"""This module times optima of linear programs beside other solvers."""

import contextlib
import multiprocessing
import statistics

import numpy as np

import polysa_jax as ps
from experiments import batched_peers, peers, shared_matrices, workloads
from experiments.harness import duration, table, times, warm

COUNT = 4096
_FOR_HIGHS, _FOR_BATCHED_PEERS = 1024, 256
_DUAL, _PRIMAL = 1, 4
"""These are HiGHS's numbers for its two simplex methods."""
_PROXIMAL_WEIGHTS = -1e-6, 1e-2, 100
"""DAQP is timed with the fastest of these weights. The first lets it choose its own."""
_PEERS_LIMIT = 90
_LOOSE_TOLERANCE = 1e-3
"""A peer's value counts as right within this, since MPAX promises no more."""


def drawn(workload, count, device=None, precision="float64", **changes):
    """Return a workload's batch, its costs, and a function that optimises it from the arrays, with any `changes`."""
    arrays, costs = workload(np.random.default_rng(0), count)
    settings = {"device": device, "precision": precision, "progress": False}
    return (
        ps.Batch.from_arrays(**arrays),
        costs,
        lambda: ps.optimize(ps.Batch.from_arrays(**arrays | changes), minimize=costs, **settings),
    )


def _against_highs(workload, options):
    """Time one workload beside HiGHS and DAQP. Our runs and HiGHS's alternate, so that both meet the same load.

    One of its two methods must confirm each value. The primal simplex calls a few programs with far bounds unbounded.
    """
    batch, costs, optimize = drawn(workload, 16 if options.quick else COUNT, options.device, options.precision)
    few, ours, theirs, differs = min(len(batch), _FOR_HIGHS), [], {_DUAL: [], _PRIMAL: []}, {}
    for _ in range(1 if options.quick else 5):
        out, seconds = warm(optimize, 1)
        ours.append(seconds / len(batch))
        for strategy, runs in theirs.items():
            values, seconds = peers.highs_minima(batch[:few], costs[:few], strategy)
            differs[strategy] = ~np.isclose(out.value[:few], values, rtol=1e-6, atol=1e-7, equal_nan=True)
            runs.append(seconds / few)
    if len(unconfirmed := np.flatnonzero(differs[_DUAL] & differs[_PRIMAL])):
        raise SystemExit(f"HiGHS disagrees with us on problems {unconfirmed.tolist()} of {workload.__name__}")
    ours = statistics.median(ours)
    row = [workload.__name__, "{1} × {3}".format(*batch.A.shape), duration(ours)]
    for strategy, runs in theirs.items():
        seconds, wrong = statistics.median(runs), differs[strategy].sum()
        row.append(f"{duration(seconds)} ({times(seconds / ours)}{f'; {wrong} wrong' if wrong else ''})")
    return [*row, _daqp_cell(batch[:few], costs[:few], out.value[:few], ours)]


def fastest_daqp(batch, costs):
    """Return DAQP's values and seconds under the proximal weight that suits these programs best."""
    return min((peers.daqp_minima(batch, costs, weight) for weight in _PROXIMAL_WEIGHTS), key=lambda run: run[1])


def _daqp_cell(batch, costs, values, ours):
    """Time DAQP. It knows no unbounded or unattained optimum, so only finite values are compared."""
    found, seconds = fastest_daqp(batch, costs)
    wrong = (np.isfinite(values) & ~np.isclose(found, values, rtol=_LOOSE_TOLERANCE, atol=_LOOSE_TOLERANCE)).sum()
    return (
        f"{duration(seconds / len(batch))} ({times(seconds / len(batch) / ours)}{f'; {wrong} wrong' if wrong else ''})"
    )


def optima(options):
    chosen = [workloads.transport] if options.quick else [*workloads.LINEAR, *workloads.OTHERS]
    rows = [_against_highs(workload, options) for workload in chosen]
    return table(["workload", "rows × variables", "ours", "HiGHS, dual simplex", "HiGHS, primal simplex", "DAQP"], rows)


def _scenarios_row(workload, options):
    """Time one workload beside HiGHS, which uses its faster method and is not charged for changing its model."""
    batch, costs, optimize = drawn(workload, 16 if options.quick else COUNT)
    few, runs = min(len(batch), _FOR_HIGHS), []
    for _ in range(1 if options.quick else 5):
        out, ours = warm(optimize, 1)
        theirs = [peers.highs_warm_minima(batch[:few], costs[:few], strategy) for strategy in (_DUAL, _PRIMAL)]
        if not all(np.allclose(out.value[:few], values, rtol=1e-6) for values, _ in theirs):
            raise SystemExit(f"HiGHS disagrees with us on {workload.__name__}")
        runs.append((ours / len(batch), min(seconds for _, seconds in theirs) / few))
    ours, theirs = np.median(runs, axis=0)
    size = "{1} × {3}".format(*batch.A.shape)
    return [workload.__name__, size, duration(ours), f"{duration(theirs)} ({times(theirs / ours)})"]


def warm_starts(options):
    rows = [_scenarios_row(workload, options) for workload in shared_matrices.SHARED[: 1 if options.quick else None]]
    return table(["workload", "rows × variables", "ours", "HiGHS, from its last basis"], rows)


def _fastest(solver, problems, widths):
    return min((solver(*problems, lanes) for lanes in widths), key=lambda run: run[1])


def _within_limit(*arguments):
    """Run `_fastest`, or return None at the time limit.

    Only ending its process can stop a compiled loop that cycles.
    """
    with multiprocessing.get_context("spawn").Pool(1) as pool, contextlib.suppress(multiprocessing.TimeoutError):
        return pool.apply_async(_fastest, arguments).get(_PEERS_LIMIT)
    return None


def _peer_cell(run, values, ours):
    if run is None:
        return f"does not end within {_PEERS_LIMIT} s"
    missed = ~np.isclose(run[0], values, rtol=_LOOSE_TOLERANCE, atol=_LOOSE_TOLERANCE)
    return f"{duration(run[1] / len(values))} ({times(run[1] / len(values) / ours)}; {missed.sum()} wrong or open)"


def optima_peers(options):
    rows, few, widths = [], 16 if options.quick else _FOR_BATCHED_PEERS, [16] if options.quick else [1, 16, 64]
    for workload in [workloads.transport] if options.quick else workloads.LINEAR:
        batch, costs, optimize = drawn(workload, 16 if options.quick else COUNT, options.device, options.precision)
        out, seconds = warm(optimize, 3)
        ours, problems = seconds / len(batch), (batch[:few], costs[:few])
        runs = [batched_peers.moreau(*problems)]
        runs += [_within_limit(solver, problems, widths) for solver in (batched_peers.linrax, batched_peers.mpax)]
        rows.append([workload.__name__, duration(ours), *(_peer_cell(run, out.value[:few], ours) for run in runs)])
    return table(["workload", "ours", "Moreau", "linrax", "MPAX"], rows)

"""This module times sessions, domains, redundancy and vertices beside the alternatives."""

import importlib.util

import numpy as np

import polysa_jax as ps
from experiments import peers, workloads
from experiments.harness import cross_check, duration, table, times, warm
from experiments.peers import clocked


def session(options):
    """Only additions that cut off the last solution count, since the others cost next to nothing."""
    n, k, additions = (15, 24, 8) if options.quick else (50, 100, 120)
    problem = ps.Family(n, k + additions, tightness=-0.15).problem(seed=1)
    base, live_seconds, anew_seconds, arrays_seconds = problem.constraints[:k], [], [], []
    live, arrays = ps.Session(ps.Problem(base)), ps.Family(n, k + additions, tightness=-0.15).batch(1, seed=1)
    for row, constraint in enumerate(problem.constraints[k:], k):
        if live.solve().solution.satisfies(constraint.formula):
            continue
        (handle, result), seconds = clocked(lambda one=constraint: (live.add(one), live.solve()))
        fresh, fresh_seconds = warm(lambda one=constraint: ps.solve(ps.Problem([*base, one])), 1)
        rows = [*range(k), row]
        batch = ps.Batch.from_arrays(arrays.lower, arrays.upper, arrays.A[:, rows], arrays.b[:, rows])
        cross_check("a fresh solve", np.array([result.status]), np.array([fresh.status]))
        live.remove(handle)
        live_seconds.append(seconds)
        anew_seconds.append(fresh_seconds)
        arrays_seconds.append(warm(lambda batch=batch: ps.solve_batch(batch), 1)[1])
    ours, anew, raw = map(np.median, (live_seconds, anew_seconds, arrays_seconds))
    cells = [
        len(live_seconds),
        duration(ours),
        *(f"{duration(other)} ({times(other / ours)})" for other in (anew, raw)),
    ]
    return table(["cutting additions", "add and solve", "a new Problem and solve", "solve_batch on arrays"], [cells])


def domains(options):
    batches, rows = {} if options.quick else {"loose": ps.family("loose").batch(2048, seed=1)}, []
    for workload in [workloads.transport, workloads.standard, workloads.chebyshev][: 1 if options.quick else None]:
        arrays, _ = workload(np.random.default_rng(0), 4 if options.quick else 256)
        batches[workload.__name__] = ps.Batch.from_arrays(**arrays)
    for name, batch in batches.items():
        out, seconds = warm(lambda batch=batch: ps.domains(batch, progress=False), 3)
        ends, theirs = min((peers.highs_domains(batch, strategy) for strategy in (1, 4)), key=lambda run: run[1])
        np.testing.assert_allclose(np.stack([out.lower, out.upper], axis=1), ends, rtol=1e-6, atol=1e-4)
        against = f"{duration(theirs / len(batch))} ({times(theirs / seconds)})"
        rows.append([name, f"{len(batch):,}", duration(seconds / len(batch)), against])
    return table(["problems", "how many", "ours", "HiGHS, 2n warm solves"], rows)


def _redundant_by_highs(A, b, bounds):
    """Maximise each row over the others, by one call of SciPy's `linprog` for each."""
    from scipy.optimize import linprog

    others = ~np.eye(len(b), dtype=bool)
    return [at for at, rest in enumerate(others) if -linprog(-A[at], A[rest], b[rest], bounds=bounds).fun < b[at]]


def redundancy(options):
    rows, rng = [], np.random.default_rng(0)
    for k, n in [(20, 3)] if options.quick else [(100, 10), (1000, 10), (100, 100)]:
        A, b = rng.normal(size=(k, n)), rng.uniform(1, 6, k)
        problem = ps.Problem([A @ ps.reals("x", n, -10, 10) <= b])
        found, ours = warm(lambda problem=problem: ps.redundant(problem), 3)
        places, theirs = clocked(_redundant_by_highs, A, b, (-10, 10))
        if found.constraints != tuple(problem.constraints[at] for at in places):
            raise SystemExit(f"HiGHS finds other redundant rows among {k}")
        rows.append([f"{k:,} × {n}", len(found), duration(ours), f"{duration(theirs)} ({times(theirs / ours)})"])
    return table(["rows × variables", "redundant", "ours", "a loop over SciPy's `linprog`"], rows)


def vertices(options):
    rows = []
    for index in range(1 if options.quick else 3):
        batch = ps.Family(5 if options.quick else 11, 10, tightness=-0.2).batch(1, start=index)
        points, ours = warm(lambda batch=batch: ps.vertices(batch[0]).points, 3)
        rows.append([f"{len(points):,}", duration(ours)])
        runs = [sorted((peers.qhull_vertices(batch) for _ in range(3)), key=lambda run: run[1])[1]]
        runs += [peers.cdd_vertices(batch)] if importlib.util.find_spec("cdd") else []
        for theirs, seconds in runs:
            rows[-1].append(f"{duration(seconds)} ({times(seconds / ours)}; {len(theirs):,} vertices)")
        rows[-1] += ["pycddlib is not installed"] * (len(runs) < 2)
    return table(["vertices", "ours", "Qhull", "cdd, in floats"], rows)

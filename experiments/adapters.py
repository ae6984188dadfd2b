"""This module times `ps.linprog` beside SciPy's, on one small program, on a batch and on large sparse programs."""

import sys

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import polysa_jax as ps
from experiments import workloads
from experiments.harness import duration, table, times, warm
from experiments.peers import clocked
from experiments.processes import output

SPARSE_LIMIT = 30
_FIRST_CALL = """
import sys, time, scipy.optimize, polysa_jax
from experiments.adapters import small_programs
solve = (polysa_jax if sys.argv[1] == "ours" else scipy.optimize).linprog
(arguments,) = small_programs(sys.argv[2], 1)[1]
began = time.perf_counter()
solve(**arguments)
print(time.perf_counter() - began)
"""


def small_programs(name, count):
    """Return the arguments of `linprog` for a whole batch of a workload, and for each of its programs."""
    arrays, costs = getattr(workloads, name)(np.random.default_rng(0), count)
    batch = ps.Batch.from_arrays(**arrays)
    A, b = batch.A[:, :, 0], batch.b[..., 0]
    equal = np.zeros(b.shape[1], bool) if batch.equal is None else batch.equal[0, :, 0]
    whole = {"c": np.broadcast_to(costs, batch.lower.shape), "bounds": np.stack([batch.lower, batch.upper], -1)}
    for kind, rows in (("ub", ~equal), ("eq", equal)):
        whole |= {f"A_{kind}": A[:, rows], f"b_{kind}": b[:, rows]} if rows.any() else {}
    return whole, [{key: array[index] for key, array in whole.items()} for index in range(count)]


def _values(solve, programs):
    return np.array([solve(**one).fun for one in programs], float)


def scipy_calls(options):
    rows = []
    for name in ("boxed", "standard", "transport")[: 1 if options.quick else None]:
        whole, each = small_programs(name, count := 20 if options.quick else 1000)
        rounds = [[clocked(_values, solve, each) for solve in (ps.linprog, linprog)] for _ in range(3)]
        (ours, seconds), (theirs, loop) = (min(runs, key=lambda run: run[1]) for runs in zip(*rounds, strict=True))
        batch, at_once = warm(lambda whole=whole: ps.linprog(**whole).fun)
        for values in (ours, batch):
            np.testing.assert_allclose(values, theirs, rtol=1e-7, atol=1e-9)
        first = [float(output([sys.executable, "-c", _FIRST_CALL, side, name])) for side in ("ours", "theirs")]
        rows.append([name, duration(loop / count), f"{duration(first[0])} ({times(first[1] / first[0])})"])
        rows[-1] += [f"{duration(one / count)} ({times(loop / one)})" for one in (seconds, at_once)]
    return table(["workload", "SciPy, one call", "ours, first call", "ours, one call", "ours, in a batch"], rows)


def _transport(size, rng):
    """Make a transport problem in whole numbers, whose basis can be solved by substitution."""
    ones, eye = np.ones((1, size)), sparse.eye_array(size)
    demand = rng.integers(5, 20, size)
    rows = {"A_ub": sparse.kron(eye, ones), "b_ub": np.full(size, 20), "A_eq": sparse.kron(ones, eye), "b_eq": demand}
    return {"c": rng.integers(1, 100, size * size), **rows}


def _packing(size, rng):
    """Make a packing problem with numbers of 17 digits in random places, the worst case for exact arithmetic."""
    A = sparse.random_array((size, 2 * size), density=3 / size, rng=rng)
    return {"c": -rng.random(2 * size), "A_ub": A, "b_ub": 1 + rng.random(size), "bounds": (0, 1)}


def scipy_sparse(options):
    rows, cases = [], [(_transport, size) for size in (30, 140, 300)] + [(_packing, size) for size in (700, 1000, 3000)]
    for make, size in cases[: 1 if options.quick else None]:
        arguments = make(size, np.random.default_rng(0))
        theirs, their_seconds = clocked(lambda arguments=arguments: linprog(**arguments))
        ours, seconds = clocked(
            lambda arguments=arguments: ps.linprog(**arguments, options={"time_limit": SPARSE_LIMIT})
        )
        if ours.success:
            np.testing.assert_allclose(ours.fun, theirs.fun, rtol=1e-7)
        shape = f"{sum(len(arguments.get(side, ())) for side in ('b_ub', 'b_eq')):,} × {len(arguments['c']):,}"
        rows.append([make.__name__[1:], shape, duration(their_seconds), "> " * (not ours.success) + duration(seconds)])
        rows[-1].append("yes" if ours.success and seconds <= 3 * their_seconds + 1 else "no")
    return table(["program", "rows × variables", "SciPy", "ours", "within three times and a second"], rows)

"""This module measures time and memory at the usual size, with ten times the problems, and with larger problems."""

import functools
import json
import sys

import numpy as np
import psutil

import polysa_jax as ps
from experiments import disjunctions, optima, throughput, workloads
from experiments.harness import duration, from_arrays, table, times, warm
from experiments.memory import peak_bytes, reset_peak
from experiments.peers import clocked
from experiments.problems import horn_chain
from experiments.processes import output

_FAMILIES = {name: throughput.COUNTS[name] for name in ("edge", "wide", "or-hard")}
_WORKLOADS = {"boxed": optima.COUNT, "transport": optima.COUNT, "job_shop": disjunctions.COUNT}
_LARGER = {"edge": ({"n": 150, "k": 100, "q": 400, "tightness": 0.45}, 128), "boxed": ({"m": 200, "n": 150}, 64)}
"""These have ten times the variables and the rows, and each comes with the number of problems."""


def _prepared(name, count, sizes):
    """Return a batch of the family or the workload, and a function that solves it from its arrays."""
    if name in _FAMILIES:
        batch = (ps.Family(**sizes) if sizes else ps.family(name)).batch(count, seed=1)
        return batch, lambda: ps.solve_batch(from_arrays(batch), progress=False)
    batch, _, optimize = optima.drawn(functools.partial(getattr(workloads, name), **sizes), count)
    return batch, optimize


def _measure(name, count, sizes):
    """Run in a fresh process. A small batch compiles first, so that the compiler's memory is not counted as growth."""
    _prepared(name, 8, sizes)[1]()
    batch, solve = _prepared(name, count, sizes)
    reset_peak()
    before = psutil.Process().memory_info().rss
    out, seconds = warm(solve, 3)
    return batch.A.shape, int(out.unknown.sum()), seconds / count, peak_bytes() - before, peak_bytes()


def tenfold(options):
    cases = [(name, count * factor, {}) for name, count in (_FAMILIES | _WORKLOADS).items() for factor in (1, 10)]
    cases += [(name, count, sizes) for name, (sizes, count) in _LARGER.items()]
    rows = []
    for case in [("edge", 16, {})] if options.quick else cases:
        measured = output([sys.executable, "-m", "experiments.sizes", json.dumps(case)])
        (count, k, t, n), unknown, seconds, growth, peak = json.loads(measured)
        memory = (f"{size / 1e6:,.0f} MB" for size in (growth, peak))
        rows.append([case[0], f"{k * t} × {n}", f"{count:,}", unknown, duration(seconds), *memory])
    return table(["problems", "atoms × variables", "how many", "unknown", "time", "growth", "peak memory"], rows)


def _planted(k=20, n=10, t=1):
    """Optimise 256 programs in which the first atom of each row holds at a hidden point."""
    rng = np.random.default_rng(0)
    A, hidden = rng.integers(-9, 10, (256, k, t, n)), rng.uniform(-5, 5, (256, 1, 1, n))
    b = np.ceil((A * hidden).sum(-1)) + rng.integers(0, 20, (256, k, t)) - 200 * np.arange(t)
    batch, costs = ps.Batch.from_arrays(-10, 10, A, b), rng.normal(size=(256, n))
    return lambda: not ps.optimize(batch, minimize=costs, progress=False).unknown.any()


def _chain(n, has_clauses=False):
    def solved():
        x = ps.reals("x", n, 0, 100)
        rules = [x[1:] + x[:-1] >= 3, ((x == 0) | (x >= 5)).all() if has_clauses else x[1:] - x[:-1] <= 1]
        found = ps.solve(ps.Problem(rules)) if has_clauses else ps.optimize(ps.Problem(rules), minimize=x.sum())
        return found.status != "unknown"

    return solved


def _implications(n):
    def solved():
        p = ps.booleans("p", n)
        return (
            ps.solve(ps.Problem([p[0], *(ps.implies(p[i], p[i + 1]) for i in range(n - 1)), ~p[-1]])).status == "unsat"
        )

    return solved


def _cycle(n):
    x = ps.reals("x", n)
    return lambda: len(ps.explain(ps.Problem([x[1:] >= x[:-1] + 1, x[0] >= x[-1]]))) == n


def _script(n):
    text = "".join(f"(declare-const y{at} Real)(assert (< y{at} 1))(check-sat)" for at in range(n))
    return lambda: len(ps.parse(text).names) == n


_GROWING = {
    "rows of a batch of linear programs": (50, lambda size: _planted(k=size)),
    "variables of the same": (50, lambda size: _planted(n=size)),
    "clauses of a batch, with two atoms each": (10, lambda size: _planted(k=size, t=2)),
    "variables of one sparse linear program": (500, _chain),
    "clauses of one sparse model": (300, lambda size: _chain(size, True)),
    "Boolean implications, refuted": (1000, _implications),
    "`check-sat` commands of a script that is read": (2000, _script),
    "Horn clauses, each waiting for the last": (25, lambda n: lambda: ps.solve(horn_chain(n, True)).status == "sat"),
    "constraints in a conflict, for `explain`": (20, _cycle),
}
"""Each job has its usual size, and a function that prepares it for any size."""


def _measure_growth(name, size):
    """Run in a fresh process. A small job goes first, so that imports and the first audits are not counted."""
    for _ in range(3):
        _GROWING[name][1](4)()
    job = _GROWING[name][1](size)
    reset_peak()
    before = psutil.Process().memory_info().rss
    runs = [clocked(job) for _ in range(3)]
    assert all(is_decided for is_decided, _ in runs)
    return min(seconds for _, seconds in runs), peak_bytes() - before


def growth(options):
    rows = []
    for name, (size, _) in _GROWING.items():
        sizes = (4, 8) if options.quick else (size, 10 * size)
        runs = [json.loads(output([sys.executable, "-m", __name__, json.dumps([name, one])])) for one in sizes]
        (usual, memory), (larger, more_memory) = runs
        rows.append([name, f"{sizes[0]:,}", duration(usual), f"{duration(larger)} ({times(larger / usual)})"])
        rows[-1].append(f"{memory / 1e6:,.0f} MB, {more_memory / 1e6:,.0f} MB")
    return table(["what grows", "from", "time", "at ten times", "growth of memory"], rows)


if __name__ == "__main__":
    case = json.loads(sys.argv[1])
    print(json.dumps((_measure_growth if case[0] in _GROWING else _measure)(*case)))

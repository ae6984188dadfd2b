"""This module measures the native kernel on first calls, single calls, mixed lists, control loops, cores and limits."""

import json
import signal
import statistics
import sys
import tempfile
import time

import numpy as np

import polysa_jax as ps
from experiments import peers, workloads
from experiments.harness import duration, from_arrays, table, times, warm
from experiments.optima import drawn, fastest_daqp
from experiments.peers import clocked
from experiments.processes import POLYSA, output, start

_PRELUDE = """
import sys, time, numpy as np, polysa_jax as ps
from experiments import workloads
name, count = sys.argv[1], int(sys.argv[2])
arrays, costs = getattr(workloads, name)(np.random.default_rng(0), count)
def optimized():
    began = time.perf_counter()
    out = ps.optimize(ps.Batch.from_arrays(**arrays), minimize=costs)
    assert out.counts == {"optimal": count}
    return time.perf_counter() - began
"""
FIRST_CALL = _PRELUDE + "print(optimized())"
_WARM_CALLS = _PRELUDE + "print(np.median([optimized() for _ in range(10)][1:]))"

_SCAN = """
import json, sys, time, jax, numpy as np
from experiments import workloads
from polysa_jax import traced
jax.config.update("jax_enable_x64", True)
arrays, costs = workloads.boxed(np.random.default_rng(0), int(sys.argv[1]))
def step(total, data):
    best = traced.minimize(traced.Problem(-1.0, 1.0, data[0], data[1]), data[2])
    return total + best.value, best.status
loop, data = jax.jit(lambda data: jax.lax.scan(step, 0.0, data)), jax.device_put((arrays["A"], arrays["b"], costs))
seconds = []
for _ in range(6):
    began = time.perf_counter()
    total, status = jax.block_until_ready(loop(data))
    seconds.append(time.perf_counter() - began)
assert (status == traced.MinimumStatus.OPTIMAL).all()
print(json.dumps([seconds[0], np.median(seconds[1:]), float(total)]))
"""

_ENDLESS = """
import numpy as np, polysa_jax as ps, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs start with Ctrl-C ignored.
one = ps.Family(*[int(sys.argv[1])] * 2, tightness=0.1).batch(1)
try:
    print("solving", flush=True)
    while True:
        ps.solve_batch(one.repeated(10_000))
except KeyboardInterrupt:
    print(time.time(), flush=True)
"""


def _script(code, *arguments, cores=1):
    return output([sys.executable, "-c", code, *arguments], cores)


def _highs_seconds(workload, count):
    """Return the seconds for all the problems by the faster of HiGHS's two simplex methods, and the values."""
    arrays, costs = workload(np.random.default_rng(0), count)
    runs = [peers.highs_minima(ps.Batch.from_arrays(**arrays), costs, strategy) for strategy in (1, 4)]
    return min(seconds for _, seconds in runs), runs[0][0]


def _median_ratio(ours, theirs, rounds):
    """Format our median time and its ratio to theirs. The two sides alternate, so that both meet the same load."""
    ours, theirs = map(statistics.median, zip(*((ours(), theirs()) for _ in range(rounds)), strict=True))
    return f"{duration(ours)} ({times(theirs / ours)})"


def _first_call_row(workload, options):
    """The sides take turns, so that all meet the same load on the machine."""
    name, rounds, (few, many) = (
        workload.__name__,
        1 if options.quick else 5,
        (10, 20) if options.quick else (1000, 5000),
    )
    batch, costs, _ = drawn(workload, few)
    runs = [
        (float(_script(FIRST_CALL, name, few)), _highs_seconds(workload, few)[0], fastest_daqp(batch, costs)[1])
        for _ in range(rounds)
    ]
    ours, *others = map(statistics.median, zip(*runs, strict=True))
    whole = _median_ratio(
        lambda: clocked(_script, FIRST_CALL, name, many)[1], lambda: _highs_seconds(workload, many)[0], rounds
    )
    return [name, duration(ours), *(f"{duration(theirs)} ({times(theirs / ours)})" for theirs in others), whole]


def first_calls(options):
    rows = [_first_call_row(workload, options) for workload in workloads.LINEAR[: 1 if options.quick else None]]
    return table(["workload", "ours, first call", "HiGHS", "DAQP", "our whole process, 5,000 optima"], rows)


def _one_at_a_time(count, rounds):
    """Time batches of one problem. The times are means, so that the calls that are audited count too."""
    edge, (arrays, costs) = ps.family("edge").batch(count, seed=1), workloads.boxed(np.random.default_rng(0), count)
    ones = [edge[index : index + 1] for index in range(count)]

    def decide():
        return warm(lambda: [ps.solve_batch(from_arrays(one)) for one in ones], 1)[1] / count

    def optimize():
        programs = list(zip(arrays["A"], arrays["b"], costs, strict=True))
        return (
            warm(lambda: [ps.optimize(ps.Batch.from_arrays(-1, 1, A, b), minimize=c) for A, b, c in programs], 1)[1]
            / count
        )

    return [
        ["a batch of one `edge`", _median_ratio(decide, lambda: peers.highs(edge).seconds.mean(), rounds)],
        [
            "a batch of one `boxed`",
            _median_ratio(optimize, lambda: _highs_seconds(workloads.boxed, count)[0] / count, rounds),
        ],
    ]


def _in_a_scan(count):
    first, seconds, total = json.loads(_script(_SCAN, count))
    theirs, values = _highs_seconds(workloads.boxed, count)
    np.testing.assert_allclose(total, values.sum(), rtol=1e-7)
    return [
        [
            "one `traced.minimize` of `boxed` a step in `scan`",
            f"{duration(seconds / count)} ({times(theirs / seconds)})",
        ],
        ["the first call of that loop, with tracing and compiling", duration(first)],
    ]


def _mixed_list(count):
    problems, building = clocked(workloads.mixed_sizes, np.random.default_rng(0), count)
    out, seconds = clocked(ps.optimize, problems)
    if out.counts != {"optimal": count}:
        raise SystemExit(f"the list of mixed sizes gave {out}")
    return [
        ["each of a list of mixed sizes, first call, lowering included", duration(seconds / count)],
        ["the same, with writing each `Problem` from its arrays", duration((building + seconds) / count)],
    ]


def single_calls(options):
    count = 8 if options.quick else 1000
    rows = [*_one_at_a_time(count, 1 if options.quick else 5), *_in_a_scan(count), *_mixed_list(count // 2)]
    with tempfile.TemporaryDirectory() as folder:
        command = [*POLYSA, "sweep", "--family", "edge", "--count", 10_000, "--out", folder]
        rows.append(["`polysa sweep` of 10,000 `edge`, whole command", duration(clocked(output, command)[1])])
    return table(["work", "ours"], rows)


def cores(options):
    rows, count = [], 64 if options.quick else 20_000
    for workload in workloads.LINEAR[: 1 if options.quick else None]:
        runs = [
            [float(_script(_WARM_CALLS, workload.__name__, count, cores=used)) for used in (1, 2)] for _ in range(3)
        ]
        one, two = map(statistics.median, zip(*runs, strict=True))
        rows.append([workload.__name__, duration(one / count), f"{duration(two / count)} ({times(one / two)})"])
    return table(["workload", "one core", "two cores"], rows)


def limits(options):
    """Measure how late a time limit and Ctrl-C take effect, at worst in several tries."""
    rows, tries = [], 1 if options.quick else 5
    for n in [15] if options.quick else [15, 200, 1000]:
        batch = ps.Family(n, n, tightness=0.1).batch(1).repeated(30_000_000 // n)
        late = max(clocked(ps.solve_batch, batch, time_limit=1)[1] - 1 for _ in range(tries))
        delays = []
        for _ in range(tries):
            with start([sys.executable, "-c", _ENDLESS, n]) as child:
                child.stdout.readline()
                time.sleep(1)
                sent = time.time()
                child.send_signal(signal.SIGINT)
                delays.append(float(child.stdout.readline()) - sent)
        rows.append([f"{n:,} × {n:,}", f"{len(batch):,}", duration(max(late, 0)), duration(max(delays))])
    return table(["rows × variables", "problems", "past a time limit of 1 s", "after Ctrl-C"], rows)

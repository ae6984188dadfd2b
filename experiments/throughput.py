"""This module times batches beside other solvers, and shows how time and memory grow."""

import statistics
import sys
import tracemalloc
from dataclasses import replace

import numpy as np

import polysa_jax as ps
from experiments import peers
from experiments.harness import cross_check, duration, from_arrays, table, times, warm
from experiments.processes import output

COUNTS = {"loose": 16384, "edge": 16384, "wide": 1024, "or-loose": 1024, "or-hard": 96}
SMT_COUNTS = {"loose": 64, "edge": 64, "wide": 3, "or-loose": 32, "or-hard": 3}
SMT_LIMIT = 10
_FIRST_CALL = """
import sys, time, polysa_jax as ps
drawn = ps.family(sys.argv[1]).batch(int(sys.argv[3]), seed=1)
arrays = drawn.lower, drawn.upper, drawn.A, drawn.b, drawn.D, drawn.e
began = time.perf_counter()
ps.solve_batch(ps.Batch.from_arrays(*arrays), sys.argv[2])
print(time.perf_counter() - began)
"""


def _cell(timed, ours, count):
    late = (timed.status == ps.Status.UNKNOWN).any()
    subset = f", first {len(timed.status)}" * (len(timed.status) < count)
    return f"{'> ' * int(late)}{duration(timed.seconds.mean())} ({times(timed.seconds.mean() / ours)}{subset})"


def _fastest(*runs):
    return min(runs, key=lambda timed: timed.seconds.mean())


def families(options):
    """Our runs and HiGHS's alternate, so that both meet the same load on the machine."""
    rows = []
    for name in ("edge", "or-loose") if options.quick else COUNTS:
        count, few, limit = (16, 2, 0.5) if options.quick else (COUNTS[name], SMT_COUNTS[name], SMT_LIMIT)
        batch = ps.family(name).batch(count, seed=1)
        linear = batch.A.shape[2] == 1
        smt = {
            "Z3": _fastest(*(peers.z3(batch[:few], limit, arithmetic) for arithmetic in (2, 6))),
            "Yices": peers.yices(batch[:few], limit),
        }
        for method in ("auto", "polysa") if name == "loose" else ("auto",):

            def solve(batch=batch, method=method):
                return ps.solve_batch(from_arrays(batch), method, device=options.device, precision=options.precision)

            presolves = (False,) * 3 if linear else (False, True)
            rounds = [(warm(solve, 3), peers.highs(batch, presolve=presolve)) for presolve in presolves]
            out, ours = rounds[0][0][0], statistics.median(seconds for (_, seconds), _ in rounds) / count
            ranked = sorted((timed for _, timed in rounds), key=lambda timed: timed.seconds.sum())
            others = {"HiGHS": ranked[1 if linear else 0], **smt}
            for peer, timed in others.items():
                cross_check(f"{peer} on {name}", out.status, timed.status)
            verdicts = " / ".join(f"{number:,}" for number in out.counts.values())
            rows.append([name, method, verdicts, duration(ours), *(_cell(one, ours, count) for one in others.values())])
            command = [sys.executable, "-c", _FIRST_CALL, name, method, count]
            first = statistics.median(float(output(command)) for _ in range(1 if options.quick else 3))
            rows[-1].append(f"{duration(first)} ({times(others['HiGHS'].seconds.mean() * count / first)})")
    header = [
        "family",
        "method",
        "sat / unsat / unknown",
        "ours",
        "HiGHS",
        "Z3",
        "Yices",
        "our first call, whole batch",
    ]
    return table(header, rows)


def jax_peers(options):
    count, widths = (8, [8]) if options.quick else (4096, [4, 16, 64])
    batch = ps.family("edge").batch(count, seed=1)
    out, seconds = warm(lambda: ps.solve_batch(from_arrays(batch)), 9)
    row = [duration(seconds / count)]
    for solver in (peers.linrax, peers.mpax):
        best = _fastest(*(solver(batch, lanes) for lanes in widths))
        wrong = int((best.status != out.status).sum())
        row.append(f"{duration(best.seconds.mean())} ({times(best.seconds.sum() / seconds)}; {wrong} wrong or open)")
    return table(["ours", "linrax", "MPAX"], [row])


def _measured(batch):
    """Return the result, the seconds for a problem, and the peak of traced memory beyond the input and the result."""
    _, seconds = warm(lambda: ps.solve_batch(from_arrays(batch)), 3)
    tracemalloc.start()
    kept = ps.solve_batch(batch)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return kept, seconds / len(batch), peak - held


def scaling(options):
    edge = ps.family("edge")
    cases = [("n = k", n, ps.Family(n, n, 40, tightness=0.25), max(16, 10**6 // n**2 // 2)) for n in (8, 25, 100, 200)]
    cases += [("n", n, replace(edge, n=n), 2048) for n in (50, 200)]
    cases += [("k", k, replace(edge, k=k, tightness=-0.3), 20480 // k) for k in (40, 160, 640)]
    cases += [("q", q, replace(edge, q=q), count) for q, count in ((0, 8192), (1000, 1024), (100_000, 8))]
    cases += [("d", d, replace(edge, d=d), 8192) for d in (50, 2000, 10**9)]
    cases += [("batch", count, edge, count) for count in (1, 256, 4096, 262144)]
    rows = []
    for name, value, family, count in [("batch", 8, edge, 8)] if options.quick else cases:
        batch = family.batch(count, seed=3)
        out, seconds, working = _measured(batch)
        timed = peers.highs(batch[:2048], presolve=False)
        cross_check("HiGHS", out.status, timed.status)
        ratio = times(timed.seconds.mean() / seconds)
        rows.append([name, f"{value:,}", f"{count:,}", duration(seconds), ratio, f"{working / 2**20:.0f} MiB"])
    batch = edge.batch(8 if options.quick else 16384, seed=1)
    _, reading = warm(lambda: [np.vdot(array, array) for array in (batch.A, batch.b, batch.D, batch.e)])
    _, solving = warm(lambda: ps.solve_batch(from_arrays(batch)))
    floor = f"Reading `edge`'s arrays once takes {duration(reading / len(batch))} a problem; "
    floor += f"solving takes {times(solving / reading)} that."
    return table(["varied", "value", "problems", "ours", "against HiGHS", "working memory"], rows) + f"\n\n{floor}"


def shapes(options):
    """Problems unlike the families: where floats cannot prove the answer, rationals do, at a price."""
    base = ps.family("edge").batch(8 if options.quick else 512, seed=4)
    tall = ps.Family(15, 30, 40).batch(len(base), seed=4)
    wide = ps.Family(50, 50, tightness=0.1).batch(len(base), seed=4)
    first_two = np.arange(10)[:, None] < 2
    rng, count = np.random.default_rng(4), len(base)
    normal, members = rng.normal(size=(count, 15, 31)), 1.0 * (rng.random((count, 30, 20)) < 0.2)
    routes = np.vstack([np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))])
    opposite = (np.concatenate([part, -part[:, :2]], axis=1) for part in (base.A, base.b))
    cover = np.hstack([-members, np.ones((count, 1, 20))]), np.hstack([-members.max(2), np.full((count, 1), 6.5)])
    cases = {
        "edge, with real coefficients": ps.Batch.from_arrays(-1000, 1000, base.A * np.pi, base.b * np.pi),
        "edge, strict rows": ps.Batch.from_arrays(-1000, 1000, base.A, base.b, strict=True),
        "edge, two equalities": ps.Batch.from_arrays(-1000, 1000, base.A, base.b, equal=first_two),
        "edge, two pairs of opposite rows": ps.Batch.from_arrays(-1000, 1000, *opposite),
        "30 rows, 15 variables, x >= 0": ps.Batch.from_arrays(0, None, tall.A, tall.b),
        "30 rows, 15 free variables": ps.Batch.from_arrays(None, None, tall.A, tall.b),
        "30 rows, 15 variables within ±1e12": ps.Batch.from_arrays(-1e12, 1e12, tall.A, tall.b),
        "50 rows, 50 variables, x >= 0": ps.Batch.from_arrays(0, None, wide.A, wide.b),
        "15 real equalities, 30 variables, x >= 0": ps.Batch.from_arrays(
            0, None, normal[..., 1:], normal[..., 0], equal=True
        ),
        "transport, 4 × 5": ps.Batch.from_arrays(
            0, 6, [routes] * count, rng.integers(0, 9, (count, 20)) @ routes.T, equal=True
        ),
        "fractional set cover, 30 × 20": ps.Batch.from_arrays(0, 1, *cover),
    }
    rows = []
    for name, batch in list(cases.items())[: 4 if options.quick else None]:
        out, seconds = warm(lambda batch=batch: ps.solve_batch(batch), 3)
        timed = peers.highs(batch)
        cross_check("HiGHS", out.status, timed.status)
        rows.append([name, duration(seconds / len(batch)), times(timed.seconds.sum() / seconds)])
    return table(["problems", "ours", "against HiGHS"], rows)

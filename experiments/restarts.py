"""This module measures what POLYSA and DPOLYSA miss, and what their restarts gain and cost."""

import json
import statistics
import sys
import tempfile

import polysa_jax as ps
from experiments.harness import cross_check, duration, table, times, warm
from experiments.processes import output
from polysa_jax import Family, Status

RESTARTS, SEED = 64, 11
"""The constants of the restarts were chosen on other seeds."""
TIGHT = {
    "edge": 2048,
    Family(20, 20, 40, tightness=0.35): 512,
    Family(25, 25, 40, tightness=0.25): 512,
    Family(30, 20, 40, tightness=0.5): 512,
    Family(40, 40, 40, tightness=0.28): 256,
    Family(50, 25, 40, tightness=0.65): 256,
    "wide": 2048,
    Family(14, 6, 20, 400, 6, 1.5): 256,
    Family(14, 6, 20, 400, 6, 1.9): 128,
    Family(8, 6, 20, 400, 6, 1.5): 128,
    Family(10, 10, 20, 400, 3, 0.9): 128,
    Family(20, 10, 20, 400, 4, 1.5): 128,
    Family(16, 16, 10, 400, 2, 0.65): 128,
    "or-hard": 96,
}
"""One run often fails on these families. Each comes with the number of problems to draw from it."""
_STUDY = """
import json, sys, time, polysa_jax as ps
from experiments import workloads
sizes, limit, keeps_code = json.loads(sys.argv[1])
batches = {n: ps.Batch.from_arrays(**workloads.miss_study(n)) for n in sizes}
if keeps_code:
    ps.keep_compiled_code()
for _ in range(2):
    began = time.perf_counter()
    ps.ensemble(batches, "polysa", restarts=16, time_limit=limit)
    print(time.perf_counter() - began)
"""


def _label(spec):
    if isinstance(spec, str):
        return spec
    sizes = ",".join(str(getattr(spec, size)) for size in "nkqdt"[: 4 + (spec.t > 1)])
    return f"{sizes}{f' {spec.variant}' * (spec.variant != 'plain')}, tightness {spec.tightness:g}"


def _percent(share):
    return f"{share:.1%}"


def _tight_row(spec, count, restarts):
    batch, method = ps.family(spec).batch(count, SEED), ps.Polysa(complete_below=0)
    runs = ps.ensemble(batch, method, restarts)
    out = ps.solve_batch(batch, method, restarts)
    cross_check("auto", runs.truth, out.status)
    learning, impossible = runs.learning_miss_rate, int((runs.truth == Status.UNSAT).sum())
    if runs.satisfiable.sum() - out.counts["sat"] != round(learning[restarts] * runs.satisfiable.sum()):
        raise SystemExit(f"the ensemble's curve disagrees with a real run on {_label(spec)}")
    rates = runs.miss_rate[1], runs.miss_rate[restarts], learning[min(16, restarts)]
    cells = (
        f"{_percent(learning[restarts])} (≤ {_percent(learning.high[-1])})",
        f"{out.counts['unsat']} of {impossible}",
    )
    return [_label(spec), f"{runs.satisfiable.sum():,}", *map(_percent, rates), *cells]


def misses(options):
    cases, restarts = ({"edge": 8}, 2) if options.quick else (TIGHT, RESTARTS)
    header = ["family", "satisfiable", "1 run", "64 independent", "16 that learn", "64 that learn", "refuted"]
    return table(header, [_tight_row(spec, count, restarts) for spec, count in cases.items()])


def easy_misses(options):
    """Measure the misses of one run on families like the papers' own, where nearly every problem has a solution."""
    cases = [("loose", ps.Polysa(), 4096), ("loose", ps.Polysa.plain(), 512)]
    cases += [
        (Family(n, 6, 20, 400, 6, 0, variant), ps.Dpolysa(), 200)
        for variant in ("plain", "subdomains")
        for n in (4, 14)
    ]
    rows = []
    for spec, method, count in [("edge", ps.Polysa(), 8)] if options.quick else cases:
        runs = ps.ensemble(ps.family(spec).batch(count, SEED), method, 1)
        name = method.name if method.guided else "polysa, the paper's setting"
        rows.append([_label(spec), name, f"{runs.satisfiable.sum():,}", _percent(runs.miss_rate[1])])
    return table(["family", "method", "satisfiable", "missed"], rows)


def restart_cost(options):
    """Time the restarts on a whole batch, including the problems that have no solution."""
    count, restarts = (8, 2) if options.quick else (2048, RESTARTS)
    batch = ps.family("edge").batch(count, SEED)
    cases = {
        "`auto`": ("auto", 1),
        "one run of POLYSA": ("polysa", 1),
        "64 restarts that learn": ("polysa", restarts),
        "64 restarts that begin afresh": (ps.Polysa(learning=False), restarts),
    }
    timed = {name: warm(lambda case=case: ps.solve_batch(batch, *case), 3) for name, case in cases.items()}
    truth, unit = timed["`auto`"][0].status, timed["one run of POLYSA"][1]
    rows = []
    for name, (out, seconds) in timed.items():
        cross_check(name, truth, out.status)
        verdicts = " / ".join(f"{number:,}" for number in out.counts.values())
        rows.append([name, verdicts, duration(seconds / count), times(seconds / unit)])
    return table(["method", "sat / unsat / unknown", "time", "in runs of POLYSA"], rows)


def _study_seconds(case, cores, cache=None):
    """Return the seconds of a study's first call and of its second."""
    command = [sys.executable, "-c", _STUDY, json.dumps([*case, cache is not None])]
    return list(map(float, output(command, cores, XDG_CACHE_HOME=cache or "").split()))


def studies(options):
    """Time `ps.ensemble` in a new process. The first call also loads JAX."""
    cases = {
        "15 variables": ([15], None),
        "5, 10, 15, 20 and 25 variables": ([5, 10, 15, 20, 25], None),
        "15 variables, `time_limit=1`": ([15], 1),
    }
    rows = []
    for name, case in list(cases.items())[: 1 if options.quick else None]:
        with tempfile.TemporaryDirectory() as folder:
            _study_seconds(case, 2, folder)
            cached, _ = _study_seconds(case, 1, folder)
        rounds = [_study_seconds(case, 1) for _ in range(1 if options.quick else 3)]
        first, again = map(statistics.median, zip(*rounds, strict=True))
        rows.append([name, *map(duration, (first, again, _study_seconds(case, 2)[0], cached))])
    return table(["problems", "first call", "second call", "first call, two cores", "from the cache"], rows)

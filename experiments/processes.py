"""This module times whole processes: start-up, compilation, sweeps and files."""

import csv
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import polysa_jax as ps
from experiments.harness import ALL_CORES, ROOT, duration, from_arrays, table, times, warm
from experiments.peers import clocked

POLYSA = [sys.executable, "-m", "polysa_jax"]
FILE_LIMIT = 60
_FIRST_BATCH = """
import sys, time, jax, numpy, polysa_jax as ps
from experiments import workloads
name, method = sys.argv[1:]
if method == "optimize":
    arrays, costs = getattr(workloads, name)(numpy.random.default_rng(0), 2)
batch = ps.Batch.from_arrays(**arrays) if method == "optimize" else ps.family(name).batch(2)
jax.devices()
began = time.perf_counter()
if method == "optimize":
    ps.optimize(batch, minimize=costs, backend="xla")
else:
    ps.solve_batch(batch, method, backend="xla")
print(time.perf_counter() - began)
"""


def start(command, cores=1, **environment):
    """A child inherits the cores of the thread that starts it."""
    if ALL_CORES:
        os.sched_setaffinity(0, ALL_CORES[:cores])
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    process = subprocess.Popen(list(map(str, command)), env=os.environ | environment, **streams)
    if ALL_CORES:
        os.sched_setaffinity(0, ALL_CORES[:1])
    return process


def output(command, cores=1, limit=None, **environment):
    """Return what a command prints on so many cores, or nothing if it passes the limit."""
    with start(command, cores, **environment) as process:
        try:
            return process.communicate(timeout=limit)[0]
        except subprocess.TimeoutExpired:
            process.kill()
            return ""


def startup(options):
    """The commands take turns, so that all meet the same load on the machine."""
    names = "tour.csp", "bakery.lp", "bakery.mps", "bakery.smt2"
    commands = {f"`polysa solve examples/{name}`": [*POLYSA, "solve", ROOT / "examples" / name] for name in names}
    commands |= {
        f"`import {name}`": [sys.executable, "-c", f"import {name}"] for name in ("numpy", "polysa_jax", "jax")
    }
    rounds = [[clocked(output, one)[1] for one in commands.values()] for _ in range(1 if options.quick else 11)]
    medians = dict(zip(commands, map(statistics.median, zip(*rounds, strict=True)), strict=True))
    rows = [[name, duration(seconds), times(seconds / medians["`import numpy`"])] for name, seconds in medians.items()]
    return table(["command", "whole process", "in imports of NumPy"], rows)


def compilation(options):
    rows = []
    cases = [("edge", "auto"), ("wide", "auto"), ("or-hard", "auto"), ("loose", "polysa")]
    for name, method in (
        cases[:1]
        if options.quick
        else [*cases, ("transport", "optimize"), ("standard", "optimize"), ("job_shop", "optimize")]
    ):
        with tempfile.TemporaryDirectory() as folder:
            cache = {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
            command = [sys.executable, "-c", _FIRST_BATCH, name, method]
            runs = [output(command, 2, **cache) for _ in range(2)] + ([] if options.quick else [output(command)])
        rows.append([name, method, *(duration(float(run)) for run in runs)])
    return table(["problems", "method", "first batch", "from the cache", "first batch, one core"], rows)


def one_program(options):
    rows = []
    for command, name in [("optimize", "flux_large.lp"), ("domains", "flux_ranges.lp")][: 1 if options.quick else 2]:
        arguments = [*POLYSA, command, ROOT / "experiments" / "models" / name, "--json"]
        runs = [clocked(output, arguments) for _ in range(1 if options.quick else 5)]
        found, seconds = json.loads(runs[0][0]), statistics.median(seconds for _, seconds in runs)
        source = found.get("suggested_by", "the kernel")
        rows.append([f"`polysa {command} {name}`", found["status"], source, duration(seconds)])
    return table(["command", "status", "bases from", "whole command"], rows)


def _sweep(count, cores):
    """Return the seconds for the whole command, and the peak resident memory of all its processes together."""
    import psutil

    with tempfile.TemporaryDirectory() as folder:
        command = [*POLYSA, "sweep", "--family", "edge", "--count", count, "--out", folder, "--json"]
        began, peak = time.perf_counter(), 0
        with start(command, cores) as process:
            while process.poll() is None:
                try:
                    family = [root := psutil.Process(process.pid), *root.children(recursive=True)]
                    peak = max(peak, sum(member.memory_info().rss for member in family))
                except psutil.Error:
                    continue
                time.sleep(0.1)
            seconds, report = time.perf_counter() - began, json.loads(process.stdout.read())
    if report["sat"] + report["unsat"] != count:
        raise SystemExit(f"the sweep left problems undecided: {report}")
    return seconds, peak


def sweeps(options):
    batch = ps.family("edge").batch(64 if options.quick else 65536)
    reference = len(batch) / warm(lambda: ps.solve_batch(from_arrays(batch)))[1]
    rows = []
    for count, cores in [(100, 1)] if options.quick else [(10**6, 1), (10**6, 2), (10**7, 1), (10**7, 2)]:
        seconds, peak = _sweep(count, cores)
        speed = f"{count / seconds:,.0f}"
        rows.append(
            [f"{count:,}", cores, duration(seconds), speed, times(count / seconds / reference), f"{peak / 1e9:.2f} GB"]
        )
    return table(
        ["problems", "cores", "whole command", "problems/s", "of `solve_batch` on one core", "peak memory"], rows
    )


def smtlib(options):
    if options.corpus is None:
        return "Skipped: pass --corpus."
    with open(options.corpus / "expected.tsv", encoding="utf-8") as listing:
        files = [row for row in csv.DictReader(listing, delimiter="\t") if row["kind"].startswith("smt2")]
    folder = Path(sys.executable).parent
    solvers = {"ours": [*POLYSA, "solve"], "Z3": [folder / "z3"], "Yices": [folder / "yices-smt2"]}
    results = {name: {} for name in solvers}
    for row in files[: 2 if options.quick else None]:
        for name, command in solvers.items():
            flags = ["--incremental"] * (name == "Yices" and row["kind"] != "smt2")
            text, seconds = clocked(output, [*command, *flags, options.corpus / row["file"]], limit=FILE_LIMIT)
            answers = [line for line in text.split() if line in ("sat", "unsat")]
            if any(ours != theirs for ours, theirs in zip(answers, row["expected"].split(","), strict=False)):
                raise SystemExit(f"{name} is wrong on {row['file']}")
            results[name][Path(row["file"]).name] = seconds if ",".join(answers) == row["expected"] else None
    rows = []
    for name, by_file in results.items():
        solved = [seconds for seconds in by_file.values() if seconds is not None]
        total = sum(solved) + FILE_LIMIT * (len(by_file) - len(solved))
        rows.append(
            [
                name,
                f"{len(solved)} of {len(by_file)}",
                duration(statistics.median(solved or [FILE_LIMIT])),
                duration(total),
            ]
        )
    slow = [
        [file, *("undecided" if one[file] is None else duration(one[file]) for one in results.values())]
        for file, seconds in results["ours"].items()
        if seconds is None or seconds > 5
    ]
    return table(["solver", "decided", "median", "total"], rows) + "\n\n" + table(["file", *solvers], slow)

"""This module measures the time and memory for reading large files, each in a process of its own."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from experiments.harness import duration, table, times

_PROBE = """
import sys, time
from experiments.memory import peak_bytes
{setup}
before, began = peak_bytes(), time.perf_counter()
{work}
print(time.perf_counter() - began, max(1, peak_bytes() - before), {estimate})
"""
_OURS = _PROBE.format(
    setup="import polysa_jax as ps\nfrom polysa_jax.formats.footprint import Footprint\n"
    "meters, start = [], Footprint.__init__\n"
    "Footprint.__init__ = lambda meter, *text: meters.append(meter) or start(meter, *text)",
    work="ps.read(sys.argv[1]).system",
    estimate="meters[-1].used",
)
_HIGHS = _PROBE.format(
    setup="import highspy\nsolver = highspy.Highs()\nsolver.silent()",
    work="assert solver.readModel(sys.argv[1]) == highspy.HighsStatus.kOk",
    estimate=0,
)
_Z3 = _PROBE.format(setup="import z3\nsolver = z3.Solver()", work="solver.from_file(sys.argv[1])", estimate=0)
_PEERS = {"lp": ("HiGHS", _HIGHS), "mps": ("HiGHS", _HIGHS), "smt2": ("Z3", _Z3)}


def _ine(n, rows):
    lines = (" ".join(["9", *(str(-row.get(column, 0)) for column in range(n))]) for row in rows)
    return "\n".join(["begin", f"{len(rows)} {n + 1} real", *lines, "end\n"])


def _sums(rows):
    return (" + ".join(f"{value} x{column}" for column, value in row.items()) + " <= 9" for row in rows)


def _lp(_, rows):
    return "\n".join(
        ["Minimize", " x0", "Subject To", *(f" r{at}: {text}" for at, text in enumerate(_sums(rows))), "End\n"]
    )


def _csp(n, rows):
    return "\n".join([*(f"var x{column}" for column in range(n)), *_sums(rows)])


def _mps(_, rows):
    entries = sorted((column, at, value) for at, row in enumerate(rows) for column, value in row.items())
    lines = ["NAME big", "ROWS", " N cost", *(f" L r{at}" for at in range(len(rows))), "COLUMNS"]
    lines += [f" x{column} r{at} {value}" for column, at, value in entries]
    return "\n".join([*lines, "RHS", *(f" R r{at} 9" for at in range(len(rows))), "ENDATA\n"])


def _smt2(n, rows):
    sums = (" ".join(f"(* {value} x{column})" for column, value in row.items()) for row in rows)
    return "\n".join(
        [*(f"(declare-const x{at} Real)" for at in range(n)), *(f"(assert (<= (+ {one}) 9))" for one in sums)]
    )


def _measured(program, path):
    done = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True, check=True)
    return tuple(map(float, done.stdout.split()))


def reading(options):
    if sys.platform != "linux":
        return "Skipped: the peak memory is read from /proc."
    rng, size = np.random.default_rng(0), 2000 if options.quick else 500_000
    dense = [dict(enumerate(row)) for row in rng.integers(1, 10, (size // 100, 100)).tolist()]
    values = rng.uniform(1, 9, (size // 4, 2)).round(9).tolist()
    sparse = [{at: first, at + 1: second} for at, (first, second) in enumerate(values)]
    lines = []
    for shape, n, rows in [("dense", 100, dense), ("sparse", len(sparse) + 1, sparse)][: 1 if options.quick else None]:
        for write in [_ine] * (shape == "dense") + [_lp, _mps, _csp, _smt2]:
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, f"big.{write.__name__[1:]}")).write_text(write(n, rows))
                (seconds, peak, estimate), against = _measured(_OURS, path), ""
                if peer := _PEERS.get(path.suffix[1:]):
                    their_seconds, their_peak, _ = _measured(peer[1], path)
                    against = f"{peer[0]}: {times(their_seconds / seconds)}, {times(their_peak / peak)}"
                sizes = (f"{value / 1e6:,.{int(value < 1e8)}f} MB" for value in (path.stat().st_size, peak, estimate))
                lines.append(
                    [f"{shape} `{path.suffix}`", *sizes, duration(seconds * 1e6 / path.stat().st_size), against]
                )
    return table(["file", "size", "peak memory", "our estimate", "time for each MB", "a peer's time and memory"], lines)

"""This module measures what it costs to make and to check the proof of an optimum, as whole commands."""

import json
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np

import polysa_jax as ps
from examples.jobshop import read_jobs
from experiments import model_kinds
from experiments.harness import ROOT, duration, table, times
from experiments.peers import clocked
from experiments.processes import output

_WITH_PEAK = """
import atexit
from experiments.memory import peak_bytes
from polysa_jax.cli.main import main
atexit.register(lambda: print(peak_bytes()))
main()
"""


def _command(rounds, *arguments):
    """Run a command, and return its answer, its median time and its peak memory."""
    runs = [clocked(output, [sys.executable, "-c", _WITH_PEAK, *arguments, "--json"]) for _ in range(rounds)]
    answer, peak = runs[0][0].splitlines()
    return json.loads(answer), statistics.median(seconds for _, seconds in runs), int(peak)


def _row(name, model, rounds):
    """Time solving, proving and checking one model, which is a file or a problem."""
    with tempfile.TemporaryDirectory() as folder:
        file, proof = model, Path(folder, "proof.json")
        if isinstance(model, ps.Problem):
            ps.write(model, file := Path(folder, "model.csp"))
        found, solving, _ = _command(rounds, "optimize", file)
        _, proving, proving_peak = _command(rounds, "optimize", file, "--proof", proof)
        checked, checking, checking_peak = _command(rounds, "check", file, proof)
        if (checked.get("proves"), checked.get("values")) != ("optimal", [found["value"]]):
            raise SystemExit(f"the proof for {name} gives {checked}")
        size, memory = (
            f"{proof.stat().st_size / 1e3:,.0f} kB",
            f"{proving_peak / 1e6:.0f} MB, {checking_peak / 1e6:.0f} MB",
        )
    return [
        name,
        duration(solving),
        duration(proving),
        size,
        f"{duration(checking)} ({times(checking / solving)})",
        memory,
    ]


def proofs(options):
    """Time the proofs of several models.

    The last rows have long proofs, and show that memory does not grow with them.
    """
    files = sorted((ROOT / "experiments" / "models").glob("*.csp"))
    files += sorted((options.corpus / "mip").glob("*.mps")) if options.corpus else []
    rows = [_row(file.name, file, 1 if options.quick else 3) for file in files[: 1 if options.quick else None]]
    if not options.quick:
        for file in (options.corpus / "jobshop").glob("la04.txt") if options.corpus else ():
            rows.append(_row(file.stem, model_kinds.job_shop(read_jobs(file.read_text("utf-8"))), 3))
        for size in model_kinds.SPLIT_SIZES:
            rows.append(_row(f"market_split, size {size}", model_kinds.market_split(np.random.default_rng(0), size), 1))
    return table(["model", "solve", "solve and prove", "proof", "check", "memory to prove, to check"], rows)

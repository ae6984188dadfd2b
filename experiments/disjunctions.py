"""This module times optima over disjunctions and integers beside other solvers, for batches and for single models."""

import json
import statistics
import sys
import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np

import polysa_jax as ps
from examples.jobshop import read_jobs
from experiments import big_m, model_kinds, workloads
from experiments.harness import ROOT, duration, table, times, warm
from experiments.kernel import FIRST_CALL
from experiments.optima import drawn
from experiments.peers import clocked
from experiments.processes import POLYSA, output

COUNT = 1024
_FOR_HIGHS = 32
_LIMIT = 20
_PEERS_GAP = 2e-4
"""HiGHS stops at a relative gap of 1e-4, and its big-M rows hold only to a tolerance."""


def _confirm(name, ours, theirs):
    if not (np.isclose(ours, theirs, rtol=_PEERS_GAP, atol=_PEERS_GAP) | np.isnan(theirs)).all():
        raise SystemExit(f"a peer finds {theirs} for {name}, and we find {ours}")


def _batch_row(workload, options, **changes):
    """Time one workload beside HiGHS, which always gets the finite bounds that big-M needs."""
    count = 8 if options.quick else COUNT
    batch, costs, optimize = drawn(workload, count, options.device, options.precision, **changes)
    out, seconds = warm(optimize, 1 if options.quick else 9, statistics.mean)
    values, theirs = big_m.highs(problems := big_m.with_costs(batch[:_FOR_HIGHS], costs), _LIMIT)
    _confirm(workload.__name__, out.bound[: len(problems)], values)
    ours, theirs = seconds / count, theirs / len(problems)
    name, shape = workload.__name__ + ", without upper bounds" * bool(changes), "{1} × {2} × {3}".format(*batch.A.shape)
    row = [name, shape, duration(ours), f"{duration(theirs)} ({times(theirs / ours)})"]
    if changes:
        return [*row, ""]
    first = float(output([sys.executable, "-c", FIRST_CALL, workload.__name__, count]))
    return [*row, f"{duration(first)} ({times(theirs * count / first)})"]


def choices(options):
    """Time the batches with disjunctions or integers. Our time is a mean, since only some calls audit a tree."""
    rows = [_batch_row(workload, options) for workload in workloads.DISJUNCTIVE[: 1 if options.quick else None]]
    rows += [] if options.quick else [_batch_row(workloads.job_shop, options, upper=None)]
    rows += [_batch_row(workload, options) for workload in workloads.INTEGER]
    return table(["workload", "rows × atoms × variables", "ours", "HiGHS", "our first call, whole batch"], rows)


def _model_row(name, problem, limit, source=None):
    """Time one model beside HiGHS and Z3. Our command reads `source`, or else the problem as a `.csp` file."""
    with tempfile.TemporaryDirectory() as folder:
        if (file := source) is None:
            ps.write(problem, file := Path(folder, "model.csp"))
        command = [*POLYSA, "optimize", file, "--json", "--time-limit", limit]
        text, seconds = clocked(output, command, JAX_COMPILATION_CACHE_DIR=folder)
    found = json.loads(text)
    value = float(Fraction(found["value"]))
    if found["status"] == "optimal":
        row = [name, f"{value:.6g}", duration(seconds)]
    else:
        row = [name, f"{float(Fraction(found['bound'])):.6g} to {value:.6g}", f"over {limit} s"]
    least, seconds = big_m.highs([problem], limit)
    goal = problem.objectives[0]
    by_highs = (-1 if goal.maximize else 1) * least + float(goal.expression.constant), seconds
    for theirs, seconds in (by_highs, big_m.z3(problem, limit)):
        _confirm(
            name,
            value if found["status"] == "optimal" else np.clip(theirs, float(Fraction(found["bound"])), value),
            theirs,
        )
        row.append(f"over {limit} s" if np.isnan(theirs) else duration(seconds))
    return row


def models(options):
    """Time single models. Our side is a whole command with no cached code, and the peers' is their solve alone."""
    if options.quick:
        return _models_table([_model_row("strip, size 5", model_kinds.strip(np.random.default_rng(0), 5), _LIMIT)])
    files = sorted((ROOT / "experiments" / "models").glob("*.csp"))
    files += sorted((options.corpus / "mip").glob("*.mps")) if options.corpus else []
    rows = [_model_row(file.name, ps.read(file), _LIMIT, file) for file in files]
    for kind, sizes in model_kinds.SIZES.items():
        rows += [
            _model_row(f"{kind.__name__}, size {size}", kind(np.random.default_rng(0), size), _LIMIT) for size in sizes
        ]
    rows.append(_model_row("flux_large.lp with five clauses", model_kinds.sparse_with_clauses(5), _LIMIT))
    for file in sorted((options.corpus / "jobshop").glob("*.txt")) if options.corpus else ():
        rows.append(_model_row(file.stem, model_kinds.job_shop(read_jobs(file.read_text("utf-8"))), _LIMIT))
    return _models_table(rows)


def _models_table(rows):
    return table(["model", "optimum", "ours, whole command", "HiGHS", "Z3"], rows)

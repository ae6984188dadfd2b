"""This module finds optima over disjunctions with other solvers, at their best settings.

Building a model is never timed.
"""

import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np

import polysa_jax as ps
from experiments.peers import clocked, new_highs
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.goals import cost_terms
from polysa_jax.presolve.relaxation import relaxation_of
from polysa_jax.queries import batch_optima
from polysa_jax.solvers.alternatives import Alternatives


def with_costs(batch, costs):
    """Return a batch's problems, each with its row of the costs to minimise."""
    return [batch_optima.with_costs(problem, c, False) for problem, c in zip(batch, costs, strict=False)]


def _load(solver, problem):
    """Load a problem into HiGHS, with one binary for each alternative, or one for a pair.

    Each row gets the least big-M that propagation allows.
    """
    problem = problem.lifted()
    terms = cost_terms(problem, problem.objectives[0])
    model = Alternatives(problem.system.variables, relaxation_of(problem.system).clauses, terms)
    model = model.propagated([], Budget()) if model.open_clauses else model
    ends = np.array(
        [
            [-np.inf if low is None else float(low), np.inf if high is None else float(high)]
            for _, low, high, *_ in model.variables
        ]
    )
    solver.addVars(len(ends), *ends.T)
    solver.changeColsIntegrality(len(model.whole), sorted(model.whole), np.ones(len(model.whole), np.uint8))
    for column, cost in terms:
        solver.changeColCost(column, float(cost))
    for clause in (
        [rows for rows in clause if all(row.terms or row.bound >= 0 for row in rows)] for clause in model.clauses
    ):
        first, binaries = solver.getNumCol(), len(clause) - (len(clause) < 3)
        solver.addVars(binaries, np.zeros(binaries), np.ones(binaries))
        solver.changeColsIntegrality(binaries, first + np.arange(binaries), np.ones(binaries, np.uint8))
        if binaries > 1:
            solver.addRow(1, 1, binaries, first + np.arange(binaries), np.ones(binaries))
        for place, row in ((place, row) for place, rows in enumerate(clause) for row in rows):
            columns, values = [at for at, _ in row.terms], np.array([float(value) for _, value in row.terms])
            if not binaries:
                solver.addRow(
                    float(row.bound) if row.signs == signs.EQ else -np.inf,
                    float(row.bound),
                    len(columns),
                    columns,
                    values,
                )
                continue
            for sign in (1, -1)[: 1 + (row.signs == signs.EQ)]:
                limit = sign * float(row.bound)
                big = max((sign * values[:, None] * ends[columns]).max(1).sum() - limit, 0)
                binary, factor, limit = (first, -big, limit) if place == binaries else (first + place, big, limit + big)
                solver.addRow(-np.inf, limit, len(columns) + 1, [*columns, binary], [*(sign * values), factor])


def highs(problems, limit):
    """Return HiGHS's minima and total seconds, with the better of presolve on and off. A timeout gives NaN."""
    runs = []
    for presolve in (True, False):
        values, seconds = [], 0.0
        for problem in problems:
            _load(solver := new_highs(presolve), problem)
            solver.setOptionValue("time_limit", float(limit))
            seconds += clocked(solver.run)[1]
            by_status = {"kOptimal": solver.getObjectiveValue(), "kInfeasible": np.inf}
            values.append(by_status.get(solver.getModelStatus().name, np.nan))
        runs.append((np.array(values), seconds))
    return min(runs, key=lambda run: run[1])


def z3(problem, limit):
    """Return Z3's minimum, or NaN if it finds none, and the seconds."""
    import z3 as library

    with tempfile.TemporaryDirectory() as folder:
        ps.write(problem, file := Path(folder, "model.smt2"))
        (solver := library.Optimize()).from_string(file.read_text("utf-8"))
    solver.set("timeout", int(1000 * limit))
    verdict, seconds = clocked(solver.check)
    if verdict != library.sat:
        return np.nan, seconds
    return float(Fraction(solver.model().eval(solver.objectives()[0], True).as_string())), seconds

"""This module gathers the public names, which the package hands on."""

from __future__ import annotations

from polysa_jax.adapters.scipy import linprog, milp
from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.explore import plot, plot_cuts, workbench
from polysa_jax.formats.files import parse, read, write
from polysa_jax.methods import Auto, Dhsa, Dpolysa, Hsa, Polysa
from polysa_jax.model.batch import Batch
from polysa_jax.model.boolean_arrays import booleans
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.declarations import boolean, integer, real
from polysa_jax.model.errors import InputError
from polysa_jax.model.expression_arrays import ExpressionArray, integers, parameter, reals
from polysa_jax.model.expressions import total
from polysa_jax.model.families import FAMILIES, Family, family
from polysa_jax.model.formulas import all_of, any_of, implies
from polysa_jax.model.functions import cbrt, cos, exp, log, maximum, minimum, piecewise, sin, sqrt, where
from polysa_jax.model.problem import Problem
from polysa_jax.proof.outcome import Status
from polysa_jax.proof.steps import ProofError
from polysa_jax.proofs import Conclusion, check, write_proof
from polysa_jax.queries.api import domains, explain, optimize, pareto, redundant, sample, vertices
from polysa_jax.queries.batch_domains import BatchDomains
from polysa_jax.queries.domains import Domains, Interval
from polysa_jax.queries.ensemble import ensemble
from polysa_jax.queries.ensemble_results import Comparison, Ensemble, Study
from polysa_jax.queries.explain import Explanation
from polysa_jax.queries.miss_rates import MissCurve
from polysa_jax.queries.optima import BatchOptima
from polysa_jax.queries.optimize import Optimum
from polysa_jax.queries.polytopes.api import center, contains, hull, project, volume
from polysa_jax.queries.polytopes.results import Center, Containment
from polysa_jax.queries.redundant import Redundancy
from polysa_jax.queries.sample import Samples
from polysa_jax.queries.session import Session
from polysa_jax.queries.trace import trace
from polysa_jax.queries.vertices import Polytope, Vertices
from polysa_jax.solvers.results import BatchResult, Result, Solution
from polysa_jax.solvers.solve import solve
from polysa_jax.solvers.solve_batch import solve_batch
from polysa_jax.sweep.results import Sweep, load_sweep
from polysa_jax.sweep.run import sweep
from polysa_jax.xla.disk_cache import keep_compiled_code

__all__ = [
    "FAMILIES",
    "Auto",
    "Batch",
    "BatchDomains",
    "BatchOptima",
    "BatchResult",
    "Center",
    "Comparison",
    "Conclusion",
    "Constraint",
    "Containment",
    "Dhsa",
    "Domains",
    "Dpolysa",
    "Ensemble",
    "Explanation",
    "ExpressionArray",
    "Family",
    "Hsa",
    "InputError",
    "Interval",
    "LimitReached",
    "MissCurve",
    "Optimum",
    "OptimumStatus",
    "Polysa",
    "Polytope",
    "Problem",
    "ProofError",
    "Redundancy",
    "Result",
    "Samples",
    "Session",
    "Solution",
    "Status",
    "Study",
    "Sweep",
    "Vertices",
    "all_of",
    "any_of",
    "boolean",
    "booleans",
    "cbrt",
    "center",
    "check",
    "contains",
    "cos",
    "domains",
    "ensemble",
    "exp",
    "explain",
    "family",
    "hull",
    "implies",
    "integer",
    "integers",
    "keep_compiled_code",
    "linprog",
    "load_sweep",
    "log",
    "maximum",
    "milp",
    "minimum",
    "optimize",
    "parameter",
    "pareto",
    "parse",
    "piecewise",
    "plot",
    "plot_cuts",
    "project",
    "read",
    "real",
    "reals",
    "redundant",
    "sample",
    "sin",
    "solve",
    "solve_batch",
    "sqrt",
    "sweep",
    "total",
    "trace",
    "vertices",
    "volume",
    "where",
    "workbench",
    "write",
    "write_proof",
]

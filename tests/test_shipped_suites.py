"""The suites that SciPy and cvxpy ship, run from their installed packages against our adapters."""

import inspect

import pytest
from cvxpy.tests.solver_test_helpers import StandardTestInfeasibleProblems, StandardTestLPs
from scipy.optimize.tests import test_linprog, test_milp

import polysa_jax as ps
from polysa_jax.adapters.cvxpy import Solver

_CONE = "it has a cone; test_adapters.py checks cvxpy's error for those"
LEFT_OUT = {
    "test_maxiter": "it stops after three pivots, and ours are not counted",
    "test_optimize_result": "it wants a count of pivots; test_adapters.py compares the other fields with SciPy's",
    "test_result": "it wants HiGHS's own status numbers in the messages; test_adapters.py has the other fields",
    "test_marginals": "its finite differences must be exactly 0, which the last bit of an optimum spoils",
    "test_invalid_option_values": "it wants warnings for the values of options that have no effect here",
    "test_mip_rel_gap_passdown": "it wants the search to stop short of the optimum",
    "test_bug_20336": "SciPy expects it to fail, and it calls SciPy's own solver",
    "test_large_numbers_gh20116": "SciPy expects it to fail, and it wants strict inequalities",
    "test_milp_options": "SciPy expects it to fail, and it reads HiGHS's log",
    "test_milp_timeout_16545": "SciPy expects it to fail, and it wants HiGHS's own status numbers",
    "test_lp_7": "it needs the multiple precision of the solver SDPA",
    **dict.fromkeys(("test_soc", "test_soc_exp_mixed", "test_exp_cone", "test_psd_cone"), _CONE),
    **dict.fromkeys(("test_power_cone_3d", "test_power_cone_nd"), _CONE),
}


def cases(owner):
    names = [name for name, _ in inspect.getmembers(owner, inspect.isroutine) if name.startswith("test_")]
    return [
        pytest.param(name, marks=[pytest.mark.skip(reason=LEFT_OUT[name])] if name in LEFT_OUT else [])
        for name in names
    ]


@pytest.mark.parametrize("name", cases(test_linprog.LinprogHiGHSTests))
def test_linprog_suite(name, monkeypatch):
    monkeypatch.setattr(test_linprog, "linprog", ps.linprog)
    suite = test_linprog.LinprogHiGHSTests()
    suite.method, suite.options = (
        "highs" if name == "test_zero_column_2" else "highs-ds",
        {},
    )  # it gives up on the other
    getattr(suite, name)()


@pytest.mark.parametrize("name", cases(test_linprog.TestLinprogHiGHSMIP))
def test_linprog_suite_with_integers(name, monkeypatch):
    monkeypatch.setattr(test_linprog, "linprog", ps.linprog)
    getattr(test_linprog.TestLinprogHiGHSMIP(), name)()


@pytest.mark.parametrize("name", cases(test_milp))
def test_milp_suite(name, monkeypatch):
    monkeypatch.setattr(test_milp, "milp", ps.milp)
    monkeypatch.setattr("scipy.optimize.milp", ps.milp)  # one test imports it again
    getattr(test_milp, name)()


@pytest.mark.parametrize("name", cases(StandardTestLPs))
def test_cvxpy_suite(name):
    getattr(StandardTestLPs, name)(Solver())


@pytest.mark.parametrize("name", cases(StandardTestInfeasibleProblems))
def test_cvxpy_suite_of_infeasible_problems(name):
    getattr(StandardTestInfeasibleProblems, name)(Solver())

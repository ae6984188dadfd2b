"""`linprog`, `milp` and the solver for cvxpy, against SciPy's own; and the route from Pyomo."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from support import python

import polysa_jax as ps
from polysa_jax.adapters.cvxpy import Solver

SIDES = [(0, None), (0, None), (None, None), (-2, 3), (None, 1), (1, 1), (0.5, 4)]
GROUPS = ("ineqlin", "eqlin", "lower", "upper")


def drawn(seed, count=None, is_boxed=False):
    """Small whole numbers make ties, and all the statuses."""
    rng, lead = np.random.default_rng(seed), () if count is None else (count,)
    n, m, q = rng.integers(2, 6), rng.integers(0, 5), rng.integers(0, 3)
    sides = SIDES[3::2] + SIDES[6:] if is_boxed else SIDES
    arguments = {
        "c": rng.integers(-3, 4, (*lead, n)),
        "bounds": np.array(sides, float)[rng.integers(0, len(sides), (*lead, n))],
    }
    for kind, rows in (("ub", m), ("eq", q)):
        arguments |= {
            f"A_{kind}": rng.integers(-3, 4, (*lead, rows, n)),
            f"b_{kind}": rng.integers(-2, 6, (*lead, rows)),
        }
    return arguments


def assert_same(ours, arguments, has_duals=True):
    theirs = optimize.linprog(**arguments, options={"presolve": False})
    assert ours.status == theirs.status and ours.success == theirs.success
    if not theirs.success:
        return
    c, A_ub, A_eq = (arguments[key] for key in ("c", "A_ub", "A_eq"))
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-6) and ours.fun == pytest.approx(c @ ours.x)
    np.testing.assert_allclose(ours.slack, arguments["b_ub"] - A_ub @ ours.x, atol=1e-9)
    np.testing.assert_allclose(ours.con, 0, atol=1e-9)
    assert (ours.slack > -1e-9).all()
    if has_duals:
        y, z, low, high = (ours[group].marginals for group in GROUPS)
        np.testing.assert_allclose(A_ub.T @ y + A_eq.T @ z + low + high, c, atol=1e-9)
        assert (y <= 0).all() and (low >= 0).all() and (high <= 0).all()
        for group in GROUPS:
            assert (np.abs(ours[group].residual[ours[group].marginals != 0]) < 1e-9).all()


def entry(batch, index):
    fields = {key: entry(one, index) if isinstance(one, dict) else one[index] for key, one in batch.items()}
    return optimize.OptimizeResult(fields)


@given(st.integers(0, 10**6), st.booleans())
def test_one_program_matches_scipy(seed, is_large):
    arguments = drawn(seed)
    if is_large:  # idle variables and rows take it past the size that is solved as a dense matrix
        arguments |= {
            "c": np.pad(arguments["c"], (0, 520)),
            "bounds": np.pad(arguments["bounds"], ((0, 520), (0, 0))),
            "A_ub": np.pad(arguments["A_ub"], (0, 520)),
            "b_ub": np.pad(arguments["b_ub"], (0, 520)),
            "A_eq": np.pad(arguments["A_eq"], ((0, 0), (0, 520))),
        }
    ours = ps.linprog(**arguments | {"A_ub": sparse.coo_array(arguments["A_ub"])} if seed % 2 else arguments)
    assert_same(ours, arguments)
    assert isinstance(ours, optimize.OptimizeResult) and set(ours) >= set(optimize.linprog(**arguments))
    assert ours.success or ours.x is ours.fun is ours.slack is ours.eqlin.marginals is None


@given(st.integers(0, 10**6), st.sets(st.sampled_from(["c", "bounds", "A_ub", "b_ub", "A_eq", "b_eq"]), max_size=5))
def test_any_argument_may_have_a_batch_axis(seed, shared):
    arguments = {key: one[0] if key in shared else one for key, one in drawn(seed, 7).items()}
    if any(one.size for key, one in arguments.items() if key not in shared):
        out = ps.linprog(**arguments)
        for index in range(7):
            assert_same(
                entry(out, index), {key: one if key in shared else one[index] for key, one in arguments.items()}
            )
        assert np.isnan(out.x[~out.success]).all() and np.isnan(out.ineqlin.marginals[~out.success]).all()


@given(st.integers(0, 10**6), st.sampled_from([1, 1, 3]))
def test_integers_match_scipy(seed, most):
    arguments = drawn(seed, 3, is_boxed=True)
    arguments["integrality"] = np.random.default_rng(seed).integers(0, most + 1, arguments["c"].shape)
    arguments["bounds"] = np.abs(np.ceil(arguments["bounds"])) if most > 1 else np.ceil(arguments["bounds"])
    out = ps.linprog(**arguments)
    for index in range(3):
        one = {key: array[index] for key, array in arguments.items()}
        assert_same(entry(out, index), one, has_duals=False)
        rows = [(one["A_ub"], -np.inf, one["b_ub"]), (one["A_eq"], one["b_eq"], one["b_eq"])]
        alone = ps.milp(one["c"], integrality=one["integrality"], bounds=one["bounds"].T, constraints=rows)
        assert alone.status == out.status[index] and (not alone.success or alone.fun == pytest.approx(out.fun[index]))


def test_milp_takes_batches_of_ranges():
    lower, upper = [[1], [-np.inf], [3], [np.inf]], [[4.5], [2], [3], [np.inf]]
    out = ps.milp([-1], integrality=1, bounds=(0, None), constraints=(sparse.csr_array([[1.0]]), lower, upper))
    np.testing.assert_array_equal(out.fun, [-4, -2, -3, np.nan])
    assert out.status.tolist() == [0, 0, 0, 2] and out.message[3] == "The problem is infeasible."
    assert ps.milp([[1, -1], [-1, 1]], bounds=optimize.Bounds(0, [[1, 2], [3, 4]])).fun.tolist() == [-2, -3]


def test_an_empty_batch():
    assert ps.linprog([1, 1], A_ub=np.empty((0, 1, 2)), b_ub=[1], integrality=1).x.shape == (0, 2)


def test_columns_and_single_rows_are_no_batches():
    assert ps.linprog([[-1], [-1]], A_ub=np.eye(2), b_ub=[[1], [2]], bounds=[[0], [None]]).fun == -3
    assert ps.linprog([[-1, -1]], A_ub=[[1, 1]], b_ub=[[1], [2]]).fun.tolist() == [-1, -2]
    assert ps.linprog([[1], [-1]], A_ub=[[1]], b_ub=5).fun.tolist() == [0, -5]
    assert ps.linprog([-1], A_ub=[sparse.eye_array(1), 2 * sparse.eye_array(1)], b_ub=4).fun.tolist() == [-4, -2]
    with pytest.raises(ValueError, match="different lengths: 2, 3"):
        ps.linprog(np.ones((3, 2)), A_ub=[[1, 1]], b_ub=[[1], [2]])


def test_rounded_supplies_are_eased_and_the_message_says_so():
    by_rows = ps.linprog([1, 2, 3], A_ub=np.eye(3), b_ub=[1 / 3] * 3, A_eq=[[1, 1, 1]], b_eq=[1])
    by_bounds = ps.linprog([1, 2, 3], A_eq=[[1, 1, 1]], b_eq=[1], bounds=(0, 1 / 3))
    for found in (by_rows, by_bounds):
        assert found.success and "eased" in found.message and found.fun == pytest.approx(2, abs=1e-10)
    assert (by_bounds.x <= 1 / 3).all()
    np.testing.assert_allclose(by_rows.ineqlin.marginals + by_rows.eqlin.marginals + by_rows.lower.marginals, [1, 2, 3])
    assert ps.solve(ps.Problem([ps.reals("x", 3, 0, 1 / 3).sum() == 1])).status == "unsat"


def test_only_the_programs_that_need_it_are_eased():
    out = ps.linprog([1], A_ub=[[-1]], b_ub=[[-0.5], [-1 - 1e-8], [-1 - 1e-6]], bounds=(0, 1))
    assert out.status.tolist() == [0, 0, 2] and ["eased" in text for text in out.message] == [False, True, False]
    assert out.fun[0] == 0.5 and ps.linprog([1], bounds=(1 + 1e-8, 1)).success
    for allowed, status in ((0, 2), (1e-9, 2), (1e-3, 0)):
        options = {"primal_feasibility_tolerance": allowed}
        assert ps.linprog([1], A_ub=[[-1]], b_ub=-1 - 1e-6, bounds=(0, 1), options=options).status == status
    unbounded = ps.linprog([0, -1], A_eq=[[3, 0]], b_eq=1, bounds=[(0, 1 / 3), (0, None)])
    assert unbounded.status == 3 and "eased" in unbounded.message


def test_rounding_does_not_cut_off_a_whole_number():
    found = ps.milp([1], integrality=1, constraints=([[1 / 3]], 1, np.inf))
    assert found.x.tolist() == [3] and "eased" in found.message
    assert ps.milp([-1], integrality=1, bounds=(0, 0.3 / 0.1)).x.tolist() == [3]
    assert "eased" not in ps.milp([1], integrality=1, constraints=([[1 / 3]], 1.1, np.inf)).message


@pytest.mark.parametrize(
    "arguments",
    [
        {"c": [-1, 1 / 3], "A_ub": [[3, -1]], "b_ub": [1]},
        {"c": [-1], "bounds": (0, 1e30)},
        {"c": [-1], "A_ub": [[1]], "b_ub": [1e20], "integrality": []},
        {"c": [-1, 1e6], "A_ub": [[5 / 3, -1]], "b_ub": [5], "integrality": 1},
        {"c": [-1], "A_ub": np.float32([[0.1]]), "b_ub": [0.5], "integrality": 1},
        {"c": [-1], "bounds": (1, 0.3 / 0.1), "integrality": 3},
        {"c": [1, 2], "A_eq": [[1, -1]], "b_eq": [0.5], "integrality": 1},
    ],
)
def test_rounded_and_huge_numbers_mean_what_they_do_in_scipy(arguments):
    ours, theirs = ps.linprog(**arguments), optimize.linprog(**arguments)
    assert ours.status == theirs.status and ours.fun == pytest.approx(theirs.fun)


@pytest.mark.parametrize("scale", [1, 1e5])
def test_rows_and_columns_that_are_redundant_but_for_rounding(scale):
    rng = np.random.default_rng(0)
    A, planted = rng.normal(size=(12, 4, 10)), scale * rng.random((12, 10))
    A = np.concatenate([A, rng.random((12, 2, 4)) @ A], axis=1)
    b, c = np.matvec(A, planted), rng.random((12, 10))
    primal = ps.linprog(c, A_eq=A, b_eq=b)
    theirs = [optimize.linprog(c[at], A_eq=A[at, :4], b_eq=b[at, :4]).fun for at in range(12)]
    np.testing.assert_allclose(primal.fun, theirs, rtol=1e-7)
    np.testing.assert_allclose(-ps.linprog(-b, A_ub=A.mT, b_ub=c, bounds=(None, None)).fun, theirs, rtol=1e-7)


def test_an_optimum_that_floats_cannot_hold_is_no_success():
    found = ps.linprog([1, 0], A_ub=[[-1, 3], [1 / 3, -1]], b_ub=[-1, -1])
    assert found.status == 4 and found.x is None and "parallel" in found.message


def hard_knapsacks():
    rng = np.random.default_rng(0)
    return -rng.integers(50, 100, 150), rng.integers(1, 100, (30, 150)), np.full(30, 3000)


def test_the_fields_of_milp():
    found = ps.milp([-1, -1], integrality=[1, 0], constraints=optimize.LinearConstraint([[2, 3]], ub=7), bounds=(0, 3))
    assert (found.status, found.mip_gap, type(found.fun), type(found.mip_node_count)) == (0, 0, float, int)
    assert found.fun == found.mip_dual_bound == pytest.approx(-10 / 3) and pickle.loads(pickle.dumps(found)).success
    for failed, status in (
        (ps.milp(1, bounds=(1, -1)), 2),
        (ps.milp(-1), 3),
        (ps.milp(1, options={"time_limit": 0}), 1),
    ):
        assert failed.status == status and failed.x is failed.fun is failed.mip_gap is None
    c, A, b = hard_knapsacks()
    stopped = ps.milp(c, integrality=1, bounds=(0, 1), constraints=(A, -np.inf, b), options={"time_limit": 3})
    assert stopped.status == 1 and (A @ stopped.x <= b).all() and stopped.fun == c @ stopped.x


def test_options_that_cannot_be_used_warn():
    for options in ({"tol": 1e-9}, {"time_limit": -1}):
        with pytest.warns(optimize.OptimizeWarning, match=next(iter(options))):
            assert ps.linprog([1], options=options).success
    with pytest.raises(ValueError, match="Unknown solver"):
        ps.linprog([1], method="newton")


def test_scipy_and_cvxpy_stay_optional():
    code = """
import sys
sys.modules["scipy"] = sys.modules["scipy.optimize"] = sys.modules["cvxpy"] = None
import polysa_jax as ps
for attempt in (lambda: ps.linprog([1]), lambda: __import__("polysa_jax.adapters.cvxpy")):
    try:
        attempt()
    except ImportError as error:
        print(error)
"""
    assert "polysa_jax[scipy]" in (printed := str(python(code))) and "polysa_jax[cvxpy]" in printed


def test_cvxpy_parameters_and_duals_match_highs():
    x, demand = cp.Variable((2, 3), nonneg=True), cp.Parameter(3)
    rules = [x.sum(axis=0) == demand, x.sum(axis=1) <= [5, 9]]
    problem = cp.Problem(
        cp.Maximize(7 - cp.sum(cp.multiply(np.array([[1, 2, 5], [4, 3, 1]]), x)) - cp.norm1(x[0] - 0.3)), rules
    )
    for values in ([1, 2, 3], [4.5, 2, 1]):
        demand.value = np.array(values)
        theirs, duals = problem.solve(solver=cp.HIGHS), [rule.dual_value for rule in rules]
        assert problem.solve(solver=Solver()) == pytest.approx(theirs) and problem.solver_stats.solver_name == "POLYSA"
        for rule, dual in zip(rules, duals, strict=True):
            np.testing.assert_allclose(rule.dual_value, dual, atol=1e-9)
    demand.value = np.array([9, 9, 9])
    assert problem.solve(solver=Solver()) == -np.inf and problem.status == "infeasible"


def test_cvxpy_rounded_data_limits_and_cones():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(x @ [1, 2, 3]), [x <= 1 / 3, cp.sum(x) == 1])
    assert problem.solve(solver=Solver()) == pytest.approx(2) and problem.solver_stats.extra_stats["eased"]
    with pytest.raises(cp.SolverError, match="time limit"):
        problem.solve(solver=Solver(), time_limit=0)
    with pytest.warns(UserWarning, match="eps"):
        problem.solve(solver=Solver(), eps=1, highs_options={"mip_rel_gap": 0.1})
    for objective in (cp.norm2(x), cp.sum_squares(x), cp.exp(x[0])):
        with pytest.raises(cp.SolverError, match="cannot solve"):
            cp.Problem(cp.Minimize(objective)).solve(solver=Solver())
    (c, A, b), chosen = hard_knapsacks(), cp.Variable(150, boolean=True)
    stopped = cp.Problem(cp.Minimize(c @ chosen), [A @ chosen <= b])
    with pytest.warns(UserWarning, match="inaccurate"):
        stopped.solve(solver=Solver(), time_limit=3)
    assert stopped.status == "user_limit" and (A @ chosen.value <= b).all()


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
@pytest.mark.parametrize("extension", ["lp", "mps"])
def test_a_disjunctive_model_from_pyomo(transformation, extension, tmp_path):
    import pyomo.environ as pyo
    from pyomo.gdp import Disjunction

    lengths, model = {"a": 2, "b": 3.5, "c": 4}, pyo.ConcreteModel()
    model.start, model.end = pyo.Var(lengths, bounds=(0, 20)), pyo.Var(bounds=(0, 30))
    model.done = pyo.Constraint(lengths, rule=lambda m, job: m.start[job] + lengths[job] <= m.end)
    model.order = Disjunction(
        [("a", "b"), ("a", "c"), ("b", "c")],
        rule=lambda m, i, j: [m.start[i] + lengths[i] <= m.start[j], m.start[j] + lengths[j] <= m.start[i]],
    )
    model.goal = pyo.Objective(expr=100 - model.end - model.start["c"], sense=pyo.maximize)
    pyo.TransformationFactory(transformation).apply_to(model)
    model.write(str(path := tmp_path / f"shop.{extension}"), io_options={"symbolic_solver_labels": True})
    best = ps.optimize(ps.read(path))
    assert best.value == 90.5 and best.solution["start(c)"] == 0

import signal
import subprocess
import sys
import time
import types

import numpy as np
import pytest
from support import python

import polysa_jax as ps
from experiments import peers
from polysa_jax.exact import evidence
from polysa_jax.model import budget
from polysa_jax.proof import rounded
from polysa_jax.solvers import verdicts, verifier
from polysa_jax.xla import launch, trees

SAT, UNSAT, UNKNOWN = ps.Status.SAT, ps.Status.UNSAT, ps.Status.UNKNOWN


def pigeons(count):
    """There is one more point than fits, so every complete search needs exponential time."""
    x = ps.reals("x", count, 0, count - 2)
    return ps.Problem([(x[i] + 1 <= x[j]) | (x[j] + 1 <= x[i]) for i in range(count) for j in range(i)])


def assert_points_hold(batch, out):
    found, x = batch[out.status == SAT], out.x[out.status == SAT]
    assert (np.einsum("bktn,bn->bkt", found.A, x) <= found.b).any(2).all()
    assert (np.matvec(found.D, x) != found.e).all() and ((found.lower <= x) & (x <= found.upper)).all()
    assert np.isnan(out.x[out.status != SAT]).all()


@pytest.mark.parametrize(("name", "count"), [("edge", 1000), ("wide", 30), ("or-loose", 30), ("or-hard", 6)])
def test_families_agree_with_highs_and_need_no_rationals(name, count, monkeypatch):
    monkeypatch.setattr(verifier, "solve_exactly", lambda *_, **__: pytest.fail("floats should have sufficed"))
    batch = ps.family(name).batch(count, seed=1)
    out = ps.solve_batch(batch)
    assert out.status.dtype == np.int8 and (out.status == peers.highs(batch).status).all()
    assert_points_hold(batch, out)
    for index in range(6):
        assert ps.check(batch[index], out[index].proof()) == str(ps.Status(out.status[index]))


@pytest.mark.parametrize(("lower", "upper"), [(None, None), (0, None), (None, -5)])
def test_open_variables_agree_with_highs(lower, upper):
    family = ps.Family(6, 12, 3, tightness=0.1).batch(100)
    batch = ps.Batch.from_arrays(lower, upper, family.A, family.b, family.D, family.e)
    out = ps.solve_batch(batch)
    assert (out.status == peers.highs(batch).status).all() and min(out.counts["sat"], out.counts["unsat"]) > 0
    assert_points_hold(batch, out)


def test_a_large_problem_is_solved_in_slices():
    batch = ps.Family(260, 260, tightness=0.3).batch(1)
    assert ps.solve_batch(batch).status[0] == peers.highs(batch).status[0] != UNKNOWN


@pytest.mark.parametrize(
    ("name", "method", "count"), [("edge", "auto", 700), ("or-hard", "auto", 12), ("edge", "polysa", 20)]
)
def test_answers_do_not_depend_on_the_batch_around_them(name, method, count):
    batch = ps.family(name).batch(count)
    whole = ps.solve_batch(batch, method, restarts=3, workers=1)
    backward = ps.solve_batch(batch[::-1], method, restarts=3, chunk_size=5, workers=2, time_limit=600)
    np.testing.assert_array_equal(whole.status, backward.status[::-1])
    np.testing.assert_array_equal(whole.x, backward.x[::-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"check": "host"}, {"precision": "float32"}, {"precision": "float32", "check": "host"}]
)
def test_the_tree_in_jax_decides_hard_clauses_itself(monkeypatch, options):
    batch = ps.family("or-hard").batch(12, seed=1)
    monkeypatch.setattr(verifier, "solve_exactly", lambda *_, **__: pytest.fail("the tree left a problem open"))
    out = ps.solve_batch(batch, backend="xla", **options)
    assert (out.status == ps.solve_batch(batch).status).all() and out.sat.any() and out.unsat.any()
    assert_points_hold(batch, out)


def test_a_time_limit_keeps_the_trees_that_were_finished(monkeypatch, forget_audits):
    """The clock stands still until the tree search has made some calls, and then jumps just past the limit."""
    batch, call, calls = ps.family("or-hard").batch(96, seed=1), launch.Launcher.__call__, []
    whole = ps.solve_batch(batch, backend="xla")
    monkeypatch.setattr(launch.Launcher, "__call__", lambda *a, **k: calls.append(a[1]) or call(*a, **k))
    monkeypatch.setattr(budget, "time", types.SimpleNamespace(monotonic=lambda: 10.5 * (calls.count(trees.grow) >= 2)))
    forget_audits()
    cut = ps.solve_batch(batch, time_limit=10, backend="xla")
    assert min(cut.counts.values()) > 0 and ((cut.status == whole.status) | (cut.status == UNKNOWN)).all()
    assert all("time limit" in reason for reason in cut.reasons[cut.status == UNKNOWN])


def test_float32_search_gives_the_same_verdicts():
    for name, count in (("edge", 2000), ("or-hard", 8)):
        batch = ps.family(name).batch(count)
        out = ps.solve_batch(batch, precision="float32")
        assert (out.status == ps.solve_batch(batch).status).all()
        assert_points_hold(batch, out)


def test_awkward_problems_do_not_spoil_their_batch():
    A = np.array([[[1, 1], [-1, -1]]] * 7, float)
    b = np.array(
        [[3.3, -3.3], [1, -1.000000000004], [1, 0], [1e300, 1e-300], [1, -1 + 1e-12], [-np.inf, 0], [np.inf, 0]]
    )
    A[3] *= 1e300
    lower = np.zeros((7, 2))
    lower[2, 0] = 11
    out = ps.solve_batch(batch := ps.Batch.from_arrays(lower, 10, A, b))
    assert out.status.tolist() == [SAT, UNSAT, UNSAT, SAT, SAT, UNSAT, SAT]
    assert sum(out[0].solution.values()) * 10 == 33
    assert (np.matvec(batch.A[4, :, 0], out.x[4]) <= b[4]).all()


def test_a_paper_method_names_the_open_variable_and_goes_on():
    out = ps.solve_batch(ps.Batch.from_arrays(0, None, [[[1, 1]], [[1, -1]]], [[3], [3]]), "polysa")
    assert out.status.tolist() == [SAT, UNKNOWN] and "x1 is unbounded above" in out[1].reason


@pytest.mark.parametrize("method", ["auto", "polysa", "hsa", "dpolysa"])
def test_empty_shapes(method):
    for count, k, n in ((0, 2, 3), (2, 0, 3), (2, 2, 0)):
        out = ps.solve_batch(ps.Batch.from_arrays(0, 1, np.zeros((count, k, n)), np.zeros((count, k))), method)
        assert out.status.tolist() == [SAT] * count and out.x.shape == (count, n)
    assert len(ps.solve_batch([], method)) == 0


def test_listed_problems_of_mixed_sizes_and_kinds():
    loose = ps.family("loose").problem()
    curved = loose.with_constraints([loose["x1"] * loose["x2"] != 3, (loose["x1"] != 0) | (loose["x2"] <= 1)])
    out = ps.solve_batch([curved, ps.Problem([ps.real("z") == 2]), ps.family("or-hard").problem(0, 1), loose])
    assert out.status.tolist() == [SAT, SAT, UNSAT, SAT] and out.x.shape == (4, 15)
    assert out.x[1, 0] == 2 and np.isnan(out.x[1, 1:]).all()
    assert [result.status for result in out] == out.status.tolist()


def test_nonlinear_disequations_in_arrays():
    out = ps.solve_batch(ps.Batch.from_arrays(2, [[2], [3]], D=[[[1]], [[1]]], e=[[8], [8]], powers=3))
    assert out.status.tolist() == [UNSAT, SAT]


def test_many_disequations():
    batch = ps.Family(15, 10, 100_000).batch(1)
    out = ps.solve_batch(batch)
    assert out.status[0] == SAT
    assert_points_hold(batch, out)


def test_a_hard_problem_does_not_starve_the_others_under_a_time_limit():
    out = ps.solve_batch([pigeons(14), pigeons(3), ps.Problem([ps.real("z") > 0])], time_limit=4, workers=1)
    assert out.status.tolist() == [UNKNOWN, UNSAT, SAT] and "time limit" in out.reasons[0]


@pytest.mark.parametrize("method", ["auto", "polysa", "dhsa"])
def test_a_spent_time_limit_gives_unknown(method):
    problem = ps.family("or-hard").problem()
    for query in (ps.solve, ps.domains, ps.explain):
        assert "time limit" in query(problem, method, time_limit=0).reason


@pytest.mark.parametrize(
    "call",
    ["ps.solve(pigeons(15))", "ps.solve_batch(ps.Family(12, 30, t=12, tightness=1.3).batch(4096), chunk_size=8)"],
)
def test_ctrl_c_stops_a_solve(call):
    code = f"from test_batch import *\ntry:\n print(flush=True); {call}\nexcept KeyboardInterrupt: print('stopped')"
    prelude = f"import sys, signal; sys.path[:0] = {sys.path!r}; signal.signal(2, signal.default_int_handler)\n"
    with subprocess.Popen([sys.executable, "-c", prelude + code], stdout=subprocess.PIPE, text=True) as process:
        try:
            process.stdout.readline()
            time.sleep(2)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=90)[0] == "stopped\n"
        finally:
            process.kill()


def test_progress_goes_to_stderr_on_request(capsys):
    batch = ps.family("edge").batch(10)
    ps.solve_batch(batch)
    assert capsys.readouterr() == ("", "")
    ps.solve_batch(batch, progress=True)
    assert "solving" in capsys.readouterr().err


def test_jax_is_loaded_late_and_left_as_it_was():
    code = """
import sys, polysa_jax as ps
ps.check(problem := ps.parse("var x, y\\nx + y <= 1 or x > 3"), ps.solve(problem).proof())
print("jax" in sys.modules)
ps.solve_batch(ps.Batch.from_arrays(0, 1, [[[1]]], [[1]]))
import jax
print(jax.numpy.ones(1).dtype)
"""
    assert python(code).split() == ["False", "float32"]


def test_equalities_and_free_variables_need_no_exact_search(monkeypatch):
    family = ps.Family(6, 12, 3).batch(100)
    batch = ps.Batch.from_arrays(None, None, family.A, family.b, family.D, family.e, equal=np.arange(12)[:, None] < 2)
    with monkeypatch.context() as patch:
        patch.setattr(verifier, "solve_exactly", lambda *_, **__: pytest.fail("floats should have sufficed"))
        out = ps.solve_batch(batch)
    assert (out.status == peers.highs(batch).status).all() and min(out.counts["sat"], out.counts["unsat"]) > 0
    for index, result in enumerate(out):
        assert result.status == out.status[index]
        assert result.x is None or (result.x == out.x[index]).all()


def test_a_tree_whose_leaves_tie_still_ends_in_a_proof():
    problem = ps.Family(6, 6, t=3, tightness=0.6).problem(2)
    goal = sum(problem[name] for name in problem.names)
    better = problem.with_constraints(goal > ps.optimize(problem, maximize=goal).value)
    assert ps.check(better, ps.solve_batch([better], backend="xla")[0].proof()) == "unsat"


@pytest.mark.parametrize("t", [1, 2])
def test_scales_over_hundreds_of_orders_change_no_verdict(t):
    """Powers of ten rescale rows and columns exactly, since a float means the decimal that prints it."""
    rng, plain = np.random.default_rng(0), ps.Family(4, 4, 1, 20, t, 0.4 * t).batch(40)
    rows, columns = rng.integers(-140, 140, (40, 4, t)), rng.integers(-140, 140, (40, 4))
    shifted = np.vectorize(lambda value, power: float(f"{value}e{power}"))
    A, b = shifted(plain.A, rows[..., None] - columns[:, None, None]), shifted(plain.b, rows)
    wild = ps.Batch.from_arrays(shifted(plain.lower, columns), shifted(plain.upper, columns), A, b)
    truth = peers.z3(plain.rows_only()).status
    assert set(truth) == {SAT, UNSAT}
    for method in ("auto", "dhsa"):
        out = ps.solve_batch(wild, method)
        assert out.status.tolist() == [result.status for result in out] == truth.tolist()


@pytest.mark.parametrize("method", ["auto", "polysa", "hsa"])
def test_a_row_without_a_present_atom_is_absent(method):
    A, b = np.array([[[1.0], [-1.0]]] * 2), np.array([[0.0, -1.0]] * 2)
    present = np.array([[True, False], [True, True]])
    for masks in ({}, {"equal": ~present}, {"strict": ~present}):
        plain = ps.Batch.from_arrays(-5, 5, A, b, present=present, **masks)
        assert ps.solve_batch(plain, method).status.tolist() == [ps.Status.SAT, ps.Status.UNSAT]
        assert ps.solve(plain[0], method).status == ps.Status.SAT
    clauses = ps.Batch.from_arrays(
        -5, 5, A[:, :, None].repeat(2, 2), b[..., None].repeat(2, 2), present=present[..., None]
    )
    assert ps.solve_batch(clauses, method).status.tolist() == [ps.Status.SAT, ps.Status.UNSAT]
    assert ps.domains(plain).lower[0, 0] == -5 and ps.optimize(plain, maximize=[1]).value[0] == pytest.approx(
        0, abs=1e-6
    )


@pytest.mark.parametrize("method", ["auto", "polysa", "dpolysa", "dhsa"])
def test_a_disjunctive_batch_without_rows_is_sat(method):
    batch = ps.Batch.from_arrays(-1, 1, np.zeros((2, 0, 3, 4)), np.zeros((2, 0, 3)))
    assert (ps.solve_batch(batch, method).status == ps.Status.SAT).all()


@pytest.mark.parametrize("method", ["auto", "dpolysa", "dhsa"])
@pytest.mark.parametrize("listed", [False, True])
def test_floats_solve_a_problem_in_which_some_selection_has_room(method, listed):
    rng = np.random.default_rng(5)
    A, b = rng.integers(1, 10, (40, 2, 2, 3)) * rng.choice([-1, 1], (40, 2, 2, 3)), rng.integers(1, 4, (40, 2, 2))
    batch = ps.Batch.from_arrays(-1, 1, A, b * [1, -1], equal=np.array([True, False]))
    roomy = ps.solve_batch(ps.Batch.from_arrays(-1, 1, A[:, :, 1], -b[:, :, 1], strict=True)).status == ps.Status.SAT
    out = ps.solve_batch(list(batch) if listed else batch, method)
    assert roomy.sum() > 20
    for index in np.flatnonzero(roomy):
        solution = {f"x{column + 1}": repr(value) for column, value in enumerate(out.x[index].tolist())}
        assert ps.check(batch[index], out[index].proof() | {"solution": solution}) == "sat"


@pytest.mark.parametrize("method", ["auto", "polysa"])
def test_a_single_answer_from_the_device_is_checked_in_rationals(method, monkeypatch):
    """With the float check made to accept anything, only the rational one stands before a wrong `sat`."""

    problem = ps.family("wide", tightness=-0.2).problem(0)
    monkeypatch.setattr(rounded, "points_hold", lambda batch, x, *_, **__: np.ones(len(x), bool))
    monkeypatch.setattr(verdicts, "exact_point", lambda system, x: evidence.exact_point(system, 0 * x + 1000))
    for result in (ps.solve(problem, method), ps.Session(problem, method).solve()):
        assert result.status == ps.Status.UNKNOWN and "rejected" in result.reason


@pytest.mark.parametrize("place", [0, 10_000, -1])
def test_a_nan_is_found_anywhere_in_a_long_batch(place):
    A = np.ones((1001, 5, 4))
    A.flat[place] = np.nan
    with pytest.raises(ps.InputError, match="NaN"):
        ps.Batch.from_arrays(0, 1, A, np.ones(5))

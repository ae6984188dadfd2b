"""Optima, dual values and domains of many linear programs, against Z3, HiGHS and the exact route."""

import math
import tracemalloc
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_minimum, degenerate_programs
from scipy.optimize import linprog

import polysa_jax as ps
from experiments import peers, workloads
from polysa_jax.native import binding
from polysa_jax.queries import batch_optima
from polysa_jax.xla import linear as array_programs

pytestmark = pytest.mark.usefixtures("each_backend")

SEEDS = st.integers(0, 2**32)


@pytest.fixture
def floats_only(monkeypatch):
    monkeypatch.setattr(batch_optima, "optimize_with", lambda *_, **__: pytest.fail("floats should have sufficed"))


def assert_duals_prove(batch, c, out):
    """Their signs suit the rows, and the bound that they give is the value."""
    for i in np.flatnonzero(np.isfinite(out.value)):
        y, A, b = out.y[i], batch.A[i, :, 0], batch.b[i, :, 0]
        assert (y[~batch.equal[i, :, 0]] <= 1e-9).all()
        reduced, size = c[i] - y @ A, abs(c[i]) + abs(y) @ abs(A)
        ends = np.where(
            abs(reduced) < 1e-9 * size.max() + 1e-300, 0, np.where(reduced > 0, batch.lower[i], batch.upper[i])
        )
        terms = np.r_[y * np.where(y != 0, b, 0), reduced * ends]
        far = np.nan_to_num(np.abs([batch.lower[i], batch.upper[i]]), posinf=0).max()
        assert abs(terms.sum() - out.value[i]) <= 1e-8 * (abs(terms).sum() + 1) + 1e-14 * far * size.max()


@pytest.mark.slow
@given(SEEDS, st.sampled_from(["device", "device", "host"]))
def test_degenerate_programs_agree_with_z3_and_with_the_exact_route(seed, check):
    batch, c = degenerate_programs(np.random.default_rng(seed), 8)
    out = ps.optimize(batch, minimize=c, check=check)
    assert_duals_prove(batch, c, out)
    for index, exact in enumerate(out):
        assert_minimum(batch, c, index, out.status[index], out.value[index], out.x[index])
        alone = ps.optimize(
            problem := batch[index], minimize=sum(v * problem[n] for v, n in zip(c[index], problem.names, strict=True))
        )
        assert (exact.status, exact.value) == (out.status[index], alone.value)
        assert (exact.duals is None) == (alone.duals is None) == np.isnan(out.y[index]).all()


@given(SEEDS)
def test_domains_agree_with_the_exact_route(seed):
    batch, _ = degenerate_programs(np.random.default_rng(seed), 4)
    out = ps.domains(batch)
    for index in range(len(batch)):
        alone = ps.domains(batch[index])
        ends = np.array([list(hull) for hull in alone.values()], float) if alone else np.full((4, 2), np.nan)
        assert alone.status == out.status[index] and not out.inner[index]
        np.testing.assert_allclose(np.c_[out.lower[index], out.upper[index]], ends, rtol=1e-9, atol=1e-9)


def all_workloads(count):
    """They come in one padded batch, so that one compiled program serves."""
    parts, n, k = [], 42, 40
    for workload in (*workloads.LINEAR, *workloads.OTHERS[:-1]):
        arrays, c = workload(np.random.default_rng(0), count)
        one = ps.Batch.from_arrays(**arrays)
        columns, rows = ((0, 0), (0, n - c.shape[1])), ((0, 0), (0, k - one.b.shape[1]))
        equal = np.zeros(one.b.shape, bool) if one.equal is None else one.equal
        parts.append(
            [np.pad(array, columns) for array in (c, one.lower, one.upper)]
            + [np.pad(one.A[:, :, 0], (*rows, columns[1])), np.pad(one.b[..., 0], rows, constant_values=np.inf)]
            + [np.pad(equal[..., 0], rows)]
        )
    c, *arrays, equal = map(np.concatenate, zip(*parts, strict=True))
    return ps.Batch.from_arrays(*arrays, equal=equal), c


def test_ordinary_programs_need_no_rationals_and_agree_with_highs(floats_only):
    batch, c = all_workloads(12)
    out = ps.optimize(batch, minimize=c, check="host")
    np.testing.assert_allclose(out.value, peers.highs_minima(batch, c, 1)[0], rtol=1e-8, atol=1e-9)
    assert set(out.counts) == {"optimal", "infeasible", "unbounded"}
    assert_duals_prove(batch, c, out)


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_unique_duals_are_those_of_highs(precision, floats_only):
    arrays, c = workloads.standard(np.random.default_rng(1), 30, m=2, n=4)
    out = ps.optimize(ps.Batch.from_arrays(**arrays), maximize=-c, precision=precision)
    for index in range(30):
        theirs = linprog(c[index], A_eq=arrays["A"][index], b_eq=arrays["b"][index])
        assert out.value[index] == pytest.approx(-theirs.fun, rel=1e-9)
        assert out.x[index] == pytest.approx(theirs.x) and out.y[index] == pytest.approx(-theirs.eqlin.marginals)


def test_strict_rows_and_disequations_stay_in_floats(floats_only):
    arrays, c = workloads.boxed(np.random.default_rng(2), 40, m=4, n=4)
    closed = ps.optimize(ps.Batch.from_arrays(**arrays), minimize=c)
    batch = ps.Batch.from_arrays(**arrays, strict=np.arange(4) < 1, D=[[1, 2, 3, 4]], e=[0.5])
    out = ps.optimize(batch, minimize=c)
    assert out.status.tolist() == ["unattained" if y else "optimal" for y in closed.y[:, 0]] and len(out.counts) == 2
    assert out.value == pytest.approx(closed.value)
    assert (np.vecdot(arrays["A"][:, 0], out.x) < arrays["b"][:, 0]).all()


def test_a_disequation_on_the_best_vertex_is_noticed():
    batch = ps.Batch.from_arrays(0, 1, np.zeros((3, 1, 2)), [1], [[1, 1]], [[0], [0], [5]])
    out = ps.optimize(batch, minimize=[[1, 1], [1, 0], [1, 1]])
    assert (out.status.tolist(), out.value.tolist()) == (["unattained", "optimal", "optimal"], [0, 0, 0])
    assert out.x[1, 0] == 0 < out.x[1, 1]


def test_an_answer_does_not_depend_on_its_batch():
    batch, c = degenerate_programs(np.random.default_rng(3), 5000, strict=False)
    whole, part = ps.optimize(batch[:4200], minimize=c[:4200]), ps.optimize(batch[4090:4100], minimize=c[4090:4100])
    for name in ("status", "value", "x", "y"):
        np.testing.assert_array_equal(getattr(whole, name)[4090:4100], getattr(part, name))


def test_problems_may_share_arrays():
    rng = np.random.default_rng(4)
    A, b, c = rng.integers(-3, 4, (4, 4)), rng.random((6, 4)), rng.normal(size=(6, 4))
    expected = ps.optimize(ps.Batch.from_arrays(-1, 1, np.tile(A, (6, 1, 1)), b), minimize=c)
    for shared in (A, A[None], np.broadcast_to(A, (6, 4, 4)), jnp.asarray(A)):
        batch = ps.Batch.from_arrays(-1, 1, shared, b)
        assert batch.A.strides[0] == batch[np.array([4, 1])].A.strides[0] == 0 and len(batch) == 6
        assert ps.optimize(batch, minimize=c, check="host").value == pytest.approx(expected.value)
    one = ps.Batch.from_arrays(-1, 1, A, b[0])
    assert len(one) == 1 and len(out := ps.optimize(one, minimize=c, check="host")) == 6
    assert out.value[0] == pytest.approx(expected.value[0]) and float(out[5].value) == pytest.approx(out.value[5])
    assert ps.Batch.from_arrays(A=rng.random((6, 4, 3, 2)), b=np.ones((4, 3))).b.shape == (6, 4, 3)


def test_a_shared_matrix_is_never_copied():
    rng = np.random.default_rng(5)
    A, D, b = rng.integers(-9, 9, (30, 15)), rng.normal(size=(300, 15)), 1 + rng.random((8000, 30))
    ps.solve_batch(ps.Batch.from_arrays(-1, 1, A, b[:9], D, np.ones(300)))
    tracemalloc.start()
    out = ps.solve_batch(ps.Batch.from_arrays(-1, 1, A, b, D, np.ones(300)), workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert out.counts["sat"] == 8000 and peak < 8000 * A.nbytes / 2


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (dict(A=np.ones((2, 3)), b=np.ones((5, 3))), r"needs \(B, 2\), or \(2,\) for all"),
        (dict(A=np.ones((4, 2, 3)), b=np.ones((5, 2))), r"needs \(4, 2\)"),
        (dict(A=np.ones((2, 3)), b=np.ones((5, 2)), D=np.ones((4, 1, 3)), e=[0]), r"needs \(5, q, 3\)"),
        (dict(A=np.ones((2, 3)), b=np.ones((5, 2)), lower=np.zeros((4, 3))), "lower has shape"),
        (dict(A=np.broadcast_to([[np.nan]], (5, 1, 1)), b=[1]), r"A\[0, 0, 0\] is NaN"),
    ],
)
def test_shared_arrays_that_do_not_fit_are_named(arrays, message):
    with pytest.raises(ps.InputError, match=message):
        ps.Batch.from_arrays(**arrays)


def listed_problems():
    v, (x, y) = ps.reals("v", 8, 0), ps.reals("w", 2, 0, 4)
    rows = np.random.default_rng(6).integers(1, 9, (6, 8))
    larger = [
        ps.Problem({"cap": rows @ v <= 20 + i, "floor": v[0] + v[1] >= Fraction(1, 1 + i)}, maximize=v.sum() + 5)
        for i in range(3)
    ]
    return [*larger, ps.Problem([(x <= 1) | (y <= 1)], maximize=x + y), ps.Problem([x >= 5], minimize=y)]


def test_lists_of_problems():
    problems = listed_problems()
    out, hulls = ps.optimize(problems), ps.domains(iter(problems))
    assert out.status.tolist() == ["optimal"] * 4 + ["infeasible"] and out.y.shape == (5, 7)
    for index, problem in enumerate(problems[:4]):
        alone, n = ps.optimize(problem), len(problem.names)
        assert out[index].value == alone.value and out.value[index] == pytest.approx(float(alone.value))
        assert out.y[index] == pytest.approx(np.full(7, np.nan) if alone.y is None else out[index].y, nan_ok=True)
        assert hulls.upper[index, :n] == pytest.approx([float(hull.upper) for hull in ps.domains(problem).values()])
        assert np.isnan(out.x[index, n:]).all() and np.isnan(hulls.lower[index, n:]).all()
    assert ps.optimize(problems, minimize=np.ones(8)).value[:4] == pytest.approx([1, 1 / 2, 1 / 3, 0])
    assert len(ps.optimize([])) == len(ps.domains([])) == 0
    with pytest.raises(ps.InputError, match="problem 1: the problem has no objective"):
        ps.optimize([problems[0], ps.Problem([])])


def test_frames_and_displays():
    batch = ps.Batch.from_arrays(0, None, [[[1, 1]], [[1, 1]], [[-1, 0]]], [[2], [-1], [0]])
    out, hulls = ps.optimize(batch, maximize=[1, 2]), ps.domains(batch)
    frame = out.to_frame()
    assert frame.columns.tolist() == ["status", "value", "x1", "x2", "y1"]
    assert frame.iloc[0].tolist() == ["optimal", 4, 0, 2, 2] and frame["value"][2] == math.inf
    assert hulls.to_frame().iloc[2].tolist() == ["sat", False, 0, 0, math.inf, math.inf]
    assert all(word in out._repr_html_() for word in ("optimal", "infeasible", "unbounded", "∞"))
    assert "0 to 2" in hulls._repr_html_() and "0 to ∞" in hulls._repr_html_()


def test_a_time_limit_leaves_a_reason():
    batch, c = degenerate_programs(np.random.default_rng(7), 9)
    out = ps.optimize(batch, minimize=c, time_limit=0)
    assert out.counts == {"unknown": 9} and "time limit" in out.reason


@pytest.mark.parametrize("query", ["optimize", "domains"])
@pytest.mark.parametrize("fault", ["value", "status", "x"])
def test_the_audit_catches_a_wrong_optimum(query, fault, monkeypatch, forget_audits, each_backend):
    arrays, c = workloads.standard(np.random.default_rng(1), 30, m=2, n=4)
    batch = ps.Batch.from_arrays(upper=9, **arrays)
    owner = binding if each_backend == "native" else array_programs
    sound = owner.solve

    def answers():
        return ps.optimize(batch, minimize=c).value if query == "optimize" else ps.domains(batch).upper

    def spoil(written):
        if written.value is not None and written.likely is None:  # the answers, and not the hints for the host
            getattr(written, fault)[:] += 1 if fault == "status" else 1e-5

    def spoiled_kernel(programs, into, *rest):
        sound(programs, into, *rest)
        spoil(into)

    def spoiled_device(programs, into, wanted, options, settle):
        def spoil_and_settle(span, *rest):
            spoil(into.rows(span))
            settle(span, *rest)

        sound(programs, into, wanted, options, settle if options.checks_on_host else spoil_and_settle)

    truth = answers()
    forget_audits()
    monkeypatch.setattr(owner, "solve", spoiled_kernel if owner is binding else spoiled_device)
    with pytest.warns(RuntimeWarning, match="audit rejected"):
        assert answers() == pytest.approx(truth, rel=1e-9)

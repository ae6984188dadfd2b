"""Batches that rounding bounds alone cannot settle: ties, hidden equalities and far bounds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import satisfiable, z3_rows
from scipy.optimize import linprog

import polysa_jax as ps
from polysa_jax.proof import rounded
from polysa_jax.solvers import verifier

pytestmark = pytest.mark.usefixtures("each_backend")

COUNT = 30
EDGE, NORMAL = ps.Family(5, 5, tightness=0.3).batch(COUNT), np.random.default_rng(0).normal(size=(COUNT, 8, 4)).round(4)
USED = np.random.default_rng(1).random((COUNT, 5, 1)) < 0.8
ROUTES = np.vstack([np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))])
SHAPES = {
    "zero rows": ps.Batch.from_arrays(-1000, 1000, EDGE.A * USED[..., None], EDGE.b * USED),
    "opposite rows": ps.Batch.from_arrays(
        -1000, 1000, *(np.concatenate([part, -part[:, :2]], axis=1) for part in (EDGE.A, EDGE.b))
    ),
    "far bounds": ps.Batch.from_arrays(-1e20, 1e20, NORMAL, NORMAL[..., 0] ** 2 - 0.6),
    "far upper bounds": ps.Batch.from_arrays(0, 1e12, NORMAL, NORMAL[..., 0] ** 2 - 0.3),
    "cones": ps.Batch.from_arrays(None, None, NORMAL, np.zeros((COUNT, 8))),
    "strict cones": ps.Batch.from_arrays(None, None, NORMAL, np.zeros((COUNT, 8)), strict=True),
    "the centre excluded": ps.Batch.from_arrays(-1, 1, NORMAL, np.full(8, 9), [[1, -1, 0, 0]], [0]),
    "transport": ps.Batch.from_arrays(
        0, 0.5, [ROUTES] * COUNT, np.random.default_rng(2).integers(0, 9, (COUNT, 6)) @ ROUTES.T / 10, equal=True
    ),
}


def z3_decides(batch, index):
    return ps.Status.SAT if satisfiable(*z3_rows(batch, index)[1]) else ps.Status.UNSAT


def assert_right(batch, out):
    assert out.status.tolist() == [z3_decides(batch, index) for index in range(len(batch))]
    for index, result in enumerate(out):
        assert result.status == out.status[index]
        assert result.x is None or (result.x == out.x[index]).all()


@pytest.mark.parametrize("name", SHAPES)
def test_ordinary_shapes_need_no_exact_search(name, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(verifier, "solve_exactly", lambda *_, **__: pytest.fail("floats should have sufficed"))
        out = ps.solve_batch(SHAPES[name])
    assert_right(SHAPES[name], out)
    np.testing.assert_array_equal(ps.solve_batch(SHAPES[name], chunk_size=1).x, out.x)


@pytest.mark.parametrize(("n", "lower", "upper"), [(50, 0, None), (50, None, 0), (100, -1000, 1000)])
def test_larger_problems_agree_with_highs_without_an_exact_search(n, lower, upper, monkeypatch):
    drawn = ps.Family(n, n, tightness=0.22 if lower else 0.1).batch(64)
    batch = ps.Batch.from_arrays(lower, upper, drawn.A, drawn.b)
    monkeypatch.setattr(verifier, "solve_exactly", lambda *_, **__: pytest.fail("floats should have sufficed"))
    found = [
        linprog(np.zeros(n), A[:, 0], b[:, 0], bounds=(lower, upper)) for A, b in zip(drawn.A, drawn.b, strict=True)
    ]
    expected = [{0: ps.Status.SAT, 2: ps.Status.UNSAT}[one.status] for one in found]
    assert ps.solve_batch(batch).status.tolist() == expected and len(set(expected)) == 2


@given(st.integers(0, 2**32))
def test_batches_full_of_ties_agree_with_z3(seed):
    rng = np.random.default_rng(seed)
    numbers = [0, 0, 0, 1, -1, 2, 0.1, 0.2, -0.3, 1e-4, 0.1 + 0.2]
    rows = rng.choice(numbers, (6, 4, 4))
    rows[..., 3] *= rng.random((6, 1)) < 0.7
    rows[:, 2:] = np.where(rng.random((6, 2, 1)) < 0.5, rng.choice([-1, -1, 1], (6, 2, 1)) * rows[:, :2], rows[:, 2:])
    kinds = rng.choice(3, (6, 4), p=[0.6, 0.2, 0.2])
    lower, upper = rng.choice([-np.inf, -1e15, -1, 0, 0.1], (6, 3)), rng.choice([np.inf, 1e9, 1, 0.1], (6, 3))
    batch = ps.Batch.from_arrays(lower, upper, rows[..., :3], rows[..., 3], strict=kinds == 1, equal=kinds == 2)
    assert_right(batch, ps.solve_batch(batch))


def test_a_zero_row_holds_unless_it_is_strict_or_negative():
    zero = ps.Batch.from_arrays(A=[[[0]]] * 3, b=[[0], [0], [-5e-324]], strict=[[False], [True], [False]])
    assert rounded.points_hold(zero, np.zeros((3, 1))).tolist() == [True, False, False]

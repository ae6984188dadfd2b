"""Equalities in batches: proved in floats, with the exact point worked out afterwards."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polysa_jax as ps
from experiments import peers
from polysa_jax.proof.basis.decimals import decimal_excess
from polysa_jax.solvers import verifier

pytestmark = pytest.mark.usefixtures("each_backend")


def decimal(value):
    return Fraction(repr(float(value)))


def assert_excess(values):
    for value, excess in zip(values, decimal_excess(np.array(values)).tolist(), strict=True):
        error = abs(decimal(value) - Fraction(value) - Fraction(excess))
        assert error <= abs(Fraction(value)) / 2**98 + Fraction(5e-324), value


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=20))
def test_decimal_excess_agrees_with_repr(values):
    assert_excess(values)


def test_decimal_excess_on_ordinary_floats_and_at_the_edges():
    rng = np.random.default_rng(0)
    edges = np.concatenate([10.0 ** np.arange(-210, 25), 2.0 ** np.arange(-700, 70)])
    ties = rng.integers(10**14, 10**15, 2000) + rng.integers(0, 8, 2000) / 8
    ordinary = rng.normal(size=5000) * 10.0 ** rng.integers(-12, 12, 5000)
    groups = [edges, np.nextafter(edges, 0), np.nextafter(edges, np.inf), ties, ordinary, ordinary.round(3)]
    assert_excess(np.concatenate(groups).tolist())


@pytest.mark.parametrize("digits", [0, 2, 17])
def test_standard_form_seldom_needs_rationals_and_x_is_the_rounded_solution(digits, monkeypatch):
    rng = np.random.default_rng(digits)
    A, b = (10 * rng.normal(size=(200, 6, 12))).round(digits), (10 * rng.normal(size=(200, 6))).round(digits)
    batch = ps.Batch.from_arrays(0, None, A, b, equal=np.arange(6) < rng.integers(4, 7, (200, 1)))
    calls, exactly = [], verifier.solve_exactly
    monkeypatch.setattr(
        verifier, "solve_exactly", lambda *call, **options: calls.append(call) or exactly(*call, **options)
    )
    out = ps.solve_batch(batch)
    assert len(calls) <= 1
    assert (out.status == peers.highs(batch).status).all() and min(out.counts["sat"], out.counts["unsat"]) > 0
    np.testing.assert_array_equal(ps.solve_batch(batch, chunk_size=7).x, out.x)  # the host proves so few
    for index in np.flatnonzero(out.status == ps.Status.SAT)[:50]:
        point = list(out[index].solution.values())
        assert list(map(float, point)) == out.x[index].tolist()
        assert sum(decimal(a) * value for a, value in zip(A[index, 0], point, strict=True)) == decimal(b[index, 0])


@pytest.mark.parametrize("listed", [False, True])
def test_dependent_equalities_are_decided_by_their_decimals(listed):
    A = [[1, 1, 0], [0, 1, 1], [1, 2, 1]]
    batch = ps.Batch.from_arrays(0, 5, [A] * 3, [[1.1, 2.2, total] for total in (3.3, 1.1 + 2.2, -np.inf)], equal=True)
    out = ps.solve_batch(list(batch) if listed else batch)
    assert [str(result.status) for result in out] == ["sat", "unsat", "unsat"]
    assert out.status.tolist() == [result.status for result in out]

"""Equalities in batches: proved in floats, with the exact point worked out afterwards."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polysa_jax as ps
from experiments import peers
from polysa_jax.exact import flats
from polysa_jax.exact.decimals import decimal_excess
from polysa_jax.proof import nearby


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
    A, b = (10 * rng.normal(size=(60, 6, 12))).round(digits), (10 * rng.normal(size=(60, 6))).round(digits)
    batch = ps.Batch.from_arrays(0, None, A, b, equal=np.arange(6) < rng.integers(4, 7, (60, 1)))
    calls, exact_solution = [], flats.exact_solution
    monkeypatch.setattr(flats, "exact_solution", lambda *call: calls.append(call) or exact_solution(*call))
    out = ps.solve_batch(batch)
    assert len(calls) <= 1
    assert (out.status == peers.highs(batch).status).all() and min(out.counts["sat"], out.counts["unsat"]) > 0
    np.testing.assert_array_equal(ps.solve_batch(batch, chunk_size=7).x, out.x)
    for index in np.flatnonzero(out.status == ps.Status.SAT):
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


def nearby_point_holds(batch, x, pivots, inverse):
    """For one problem, whose equalities come first."""
    equalities = nearby.Equalities(*(part[:, : pivots.size, 0] for part in (batch.A, batch.b, batch.equal)))
    return nearby.nearby_points_hold(nearby.without_equalities(batch), equalities, x, pivots, inverse)[0]


NUMBERS = st.sampled_from([0, 0.1, 0.2, 0.3, -0.7, 1, -1.1, 2.2])
NUDGES = st.sampled_from([0, 1e-16, -1e-16, 1e-14, -1e-14, 1e-10, -1e-10, 1e-5, -1e-5, 1, -1])


@given(st.lists(NUMBERS, min_size=7, max_size=7), st.lists(NUDGES, min_size=5, max_size=5), st.integers(-320, 300))
@np.errstate(all="ignore")
def test_nearby_points_never_accept_what_fractions_reject(numbers, nudges, exponent):
    """Two almost parallel equalities, a candidate that is off, and a row, a bound or a disequation close by."""
    (tilt, shift, off, room, power), x = nudges, np.array(numbers[3:5], float)
    E = np.array([numbers[:2], [numbers[0] * numbers[2], numbers[1] * numbers[2] + tilt]]) * 10.0**exponent
    limits, row, x = E @ x + [0, shift * 10.0**exponent], np.array(numbers[5:]), x + off
    (a, b), (c, d), (e, f) = (map(decimal, pair) for pair in (*E, limits))
    true = [(e * d - b * f) / (a * d - b * c), (a * f - e * c) / (a * d - b * c)] if a * d != b * c else None

    def accepted(lower=None, bound=np.inf, **disequation):
        batch = ps.Batch.from_arrays(
            lower, None, [[*E, row]], [[*limits, bound]], equal=[True, True, False], **disequation
        )
        return nearby_point_holds(batch, x[None], np.array([[0, 1]]), flats.inverses(E[None]))

    if true is None:
        assert not accepted()
        return
    assert not accepted(lower=x - room) or all(v >= decimal(end) for v, end in zip(true, x - room, strict=True))
    value = sum(decimal(weight) * v for weight, v in zip(row, true, strict=True))
    assert not accepted(bound=row @ x + room) or value <= decimal(row @ x + room)
    power = 1 + (power > 0)
    if abs(true[0]) < 1e100 and decimal(target := float(true[0] ** power)) == true[0] ** power:
        assert not accepted(D=[[[1, 0]]], e=[[target]], powers=None if power == 1 else power)


def test_nearby_points_allow_for_how_far_the_pivots_move():
    """The candidate is 0.9 and the solution 1."""

    def accepted(upper=2, bound=2, excluded=5, powers=None, pivot=0):
        arrays = [[[2], [1]]], [[2, bound]], [[[1]]], [[excluded]]
        batch = ps.Batch.from_arrays(0, upper, *arrays, equal=[True, False], powers=powers)
        return nearby_point_holds(batch, np.array([[0.9]]), np.array([[pivot]]), np.array([[[0.5]]]))

    assert accepted() and accepted(powers=2)
    cases = [{"upper": 0.95}, {"bound": 0.95}, {"excluded": 1}, {"excluded": 1, "powers": 3}, {"pivot": -1}]
    assert not any(accepted(**case) for case in cases)

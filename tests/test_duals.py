"""Dual values and reduced costs, against HiGHS and against the optima of problems that are moved a little."""

import operator
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog
from support import ROOT, answer, polysa

import polysa_jax as ps

x, y, v = ps.real("x", -2, 2), ps.real("y", 0, 1), ps.reals("v", 3)
STEP = Fraction(1, 1000)


@pytest.mark.parametrize(
    "stated",
    [
        lambda rise: abs(x) <= 1 + rise,
        lambda rise: (abs(x) <= 1 + rise) & (y <= 2 + rise),
        lambda rise: (y <= 2 + rise) & (abs(x) <= 1 + rise),
        lambda rise: ~(abs(x) > 1 + rise),
        lambda rise: ~((-abs(x) < -1 + rise) | (y > 2 + rise)),
        lambda rise: (ps.minimum(x, 3 * x + 1) >= -1 + rise) & (x <= 1.5 + rise),
        lambda rise: (abs(x) + abs(x - 1) <= 2 + rise) & (y >= -1 + rise),
        lambda rise: (ps.maximum(x, -x, y) <= 1 + rise) & (x >= -1.5 + rise),
        lambda rise: np.interp(x, [-9, 9], [-18, 18]) == 1 + rise,
    ],
)
@pytest.mark.parametrize("goal", ["minimize", "maximize"])
def test_a_dual_value_is_the_rate_as_the_right_hand_sides_rise(stated, goal):
    best, moved = (ps.optimize(ps.Problem({"a": stated(rise)}), **{goal: x}) for rise in (0, STEP))
    assert best.duals["a"] == (moved.value - best.value) / STEP != 0


def test_a_range_on_an_array_has_a_dual_value_for_each_entry():
    problem = ps.Problem({"band": (v >= 1) & (v <= 4), "spare": v.sum() <= 99}, minimize=np.array([1, -3, 2]) @ v)
    best = ps.optimize(problem)
    assert best.duals == {"band[0]": 1, "band[1]": -3, "band[2]": 2, "spare": 0} and best.duals["band"] == 0
    assert ps.optimize([problem]).y.tolist() == [best.y.tolist()] == [[1, -3, 2, 0]]
    m, costs = ps.reals("m", (2, 2)), np.array([[1, -2], [-3, 4]])
    unnamed = ps.optimize(ps.Problem([(abs(m) <= 2) & (m >= [-1, -1]) & (m <= 9)]), minimize=(costs * m).sum())
    assert unnamed.duals["constraint 1[1,0]"] == -3 and unnamed.y.tolist() == [1, -2, -3, 4]


def test_a_table_that_is_convex_within_the_bounds_has_dual_values(tmp_path):
    hours = ps.real("hours", 0, 40)
    cost = np.interp(hours, [0, 10, 40], [0, 10, 130])
    problem = ps.Problem({"need": hours >= 20}, minimize=cost)
    assert (ps.optimize(problem).value, ps.optimize(problem).duals) == (50, {"need": 4})
    assert ps.optimize(ps.Problem({"cost": cost <= 50}), maximize=hours).duals == {"cost": Fraction(1, 4)}
    assert ps.optimize([ps.Problem([cost <= 50])], maximize=[1]).y.tolist() == [[0.25]]
    ps.write(problem, tmp_path / "hours.lp")
    assert ps.optimize(ps.read(tmp_path / "hours.lp")).value == 50
    longer = ps.real("longer", 0, 41)
    beyond = ps.optimize(ps.Problem([longer >= 20]), minimize=np.interp(longer, [0, 10, 40], [0, 10, 130]))
    assert beyond.duals is None and "not convex" in beyond.duals_reason


@pytest.mark.parametrize(("sign", "points"), [(1, 7), (-1, 7), (1, 31)])
def test_points_in_line_but_for_rounding_have_dual_values_and_keep_the_exact_optimum(sign, points):
    output, xs = ps.real("output", 0, 40), np.linspace(0, 40, points)
    cost = ps.piecewise(output, xs, sign * np.interp(xs, [0, 20, 40], [0, 62, 170]))
    best = ps.optimize(ps.Problem({"demand": output >= 11}), **{"minimize" if sign > 0 else "maximize": cost})
    assert best.value == best.solution[cost] == pytest.approx(sign * 34.1)
    assert best.duals["demand"] == pytest.approx(sign * 3.1, rel=1e-12)


@pytest.mark.parametrize(
    ("xs", "ys", "rate"),
    [
        ([0, 0.3, 0.1 + 0.2, 2], [1, 0, 1e-16, 1], pytest.approx(1 / 1.7)),
        ([0, 0.3, 0.1 + 0.2, 2], [0, 0.3, 5, 20], None),
        ([0, 1, 1.2, 2, 3, 3 + 1e-12], [0, 3, 3.1, 3.9, 4, 1000], None),
        ([0, 1, 1.2, 1.9, 2], [0, 3, 3.1, 3.9, 1e18], None),
    ],
)
def test_a_tiny_or_steep_piece_does_not_make_real_bends_count_as_rounding(xs, ys, rate):
    amount = ps.real("amount", 0, 2)
    duals = ps.optimize(ps.Problem({"need": amount >= 1.5}), minimize=ps.piecewise(amount, xs, ys)).duals
    assert (duals and duals["need"]) == rate


def test_a_limit_on_a_table_that_is_straight_but_for_rounding_has_a_dual_value():
    amount, xs = ps.real("amount", 0), np.linspace(0, 40, 7)
    for relation in (operator.le, operator.eq):
        problem = ps.Problem({"cost": relation(ps.piecewise(amount, xs, 3.1 * xs), 50) & (amount <= 99)})
        assert ps.optimize(problem, maximize=amount).duals["cost"] == pytest.approx(1 / 3.1)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        (ps.Problem([(x <= -1) | (x >= 1)], minimize=x), "disjunctions"),
        (ps.Problem([ps.boolean("p") + x >= 0], minimize=x), "Booleans"),
        (ps.Problem([abs(x) >= 1], minimize=x), "not convex"),
        (ps.Problem([ps.sqrt(x) != 5], minimize=x), "non-linear disequation"),
        (ps.Problem([x >= 3], minimize=x), "no finite optimum"),
        (ps.Problem([], minimize=v[0]), "no finite optimum"),
    ],
)
def test_a_result_without_dual_values_says_why(problem, cause):
    best, listed = ps.optimize(problem), ps.optimize([ps.Problem([x <= 1], minimize=x), problem])
    assert best.duals is None and best.reduced_costs is None and cause in best.duals_reason
    assert listed.duals_reason == f"problem 1: {best.duals_reason}" and np.isnan(listed.reduced_costs[1]).all()


def test_the_command_and_the_notebook_give_reduced_costs_or_the_reason(tmp_path):
    (tmp_path / "gap.csp").write_text("var x in [0, 9]\nx <= 1 or x >= 5\nmaximize x")
    assert "disjunctions" in answer("optimize", tmp_path / "gap.csp")["duals_reason"]
    assert "# no dual values: the problem has disjunctions" in polysa("optimize", tmp_path / "gap.csp").stdout
    assert "no dual values" in ps.optimize(ps.read(tmp_path / "gap.csp"))._repr_html_()
    assert set(answer("optimize", ROOT / "examples" / "bakery.lp")["reduced_costs"]) == {"bread", "cake"}


@pytest.mark.parametrize("sense", [1, -1])
def test_reduced_costs_are_those_of_highs(sense):
    rng = np.random.default_rng(0)
    A, b, c = rng.normal(size=(12, 6, 8)), rng.uniform(0, 1, (12, 6)), rng.normal(size=(12, 8))
    batch, goal = ps.Batch.from_arrays(-1, 2, A, b), {"minimize" if sense > 0 else "maximize": c}
    peers = [linprog(sense * c[i], A[i], b[i], bounds=(-1, 2)) for i in range(12)]
    expected = sense * np.array([peer.lower.marginals + peer.upper.marginals for peer in peers])
    out = ps.optimize(batch, **goal)
    exact = [list(map(float, best.reduced_costs.values())) for best in out]
    for found in (out.reduced_costs, ps.optimize(list(batch), **goal).reduced_costs, exact):
        np.testing.assert_allclose(found, expected, atol=1e-9)
        assert np.array_equal(np.array(found) == 0, expected == 0)
    assert out.duals_reason is None


def test_a_reduced_cost_reaches_through_a_piecewise_term():
    low, other = ps.real("low", 1, 5), ps.real("other", 0, 5)
    best = ps.optimize(ps.Problem([other <= 0.5]), minimize=3 * ps.maximum(low, other))
    assert best.reduced_costs == {"other": 0, "low": 3}


def test_zero_costs_have_zero_rates():
    batch = ps.Batch.from_arrays(lower=0, A=[[2, 1], [1, 3]], b=[[10, 15], [20, 15]])
    out = ps.optimize(batch, minimize=[0, 0])
    assert not (out.value.any() or out.bound.any() or out.y.any() or out.reduced_costs.any() or out[0].y.any())

import math
from fractions import Fraction

import numpy as np
import pytest
import z3
from hypothesis import given
from hypothesis import strategies as st
from oracles import NUMBERS, brute_force_vertices, ours, rational, satisfiable, solves, specs, theirs, z3_number
from scipy.optimize import linprog
from scipy.stats import kstest

import polysa_jax as ps

x, y = ps.real("x", 0, 10), ps.real("y", 0, 10)
free = ps.real("free")
ANY_SPEC = specs(n=3) | specs(widest=2, n=3) | specs(nested=True, n=3, most=3)


@given(ANY_SPEC, st.tuples(NUMBERS, NUMBERS, NUMBERS))
def test_optimum_agrees_with_z3(spec, weights):
    problem, (variables, facts) = ours(spec), theirs(spec)
    found = ps.optimize(
        problem, maximize=sum(w * problem[name] for w, name in zip(weights, problem.names, strict=True))
    )
    goal = sum(z3_number(w) * variable for w, variable in zip(weights, variables, strict=True))
    if found.status == "infeasible":
        assert not satisfiable(*facts)
        return
    assert solves(spec, found.solution)
    if found.status == "unbounded":
        assert sum(rational(w) * rate for w, rate in zip(weights, found.ray.values(), strict=True)) > 0
        assert satisfiable(*facts, goal > 10**9)
    else:
        value = z3_number(found.value)
        assert not satisfiable(*facts, goal > value)
        assert satisfiable(*facts, goal > value - z3_number("1e-20"))
        assert found.status == ("optimal" if satisfiable(*facts, goal == value) else "unattained")


@given(ANY_SPEC)
def test_domains_are_exactly_the_values_taken(spec):
    found, (variables, facts) = ps.domains(ours(spec), union=True), theirs(spec)
    assert (found.status == ps.Status.SAT) == satisfiable(*facts)
    for variable, (name, hull) in zip(variables, found.items(), strict=False):
        pieces = found.unions[name]
        assert (hull.lower, hull.lower_closed) == (pieces[0].lower, pieces[0].lower_closed)
        assert (hull.upper, hull.upper_closed) == (pieces[-1].upper, pieces[-1].upper_closed)
        ends = sorted({end for piece in pieces for end in piece if math.isfinite(end)} | {Fraction(0)})
        tiny = Fraction(1, 10**12)
        for value in [end + step for end in ends for step in (-tiny, 0, tiny, Fraction(1, 7))]:
            assert any(value in piece for piece in pieces) == satisfiable(*facts, variable == z3_number(value))


@given(specs(relations=("<=", "<=", ">=", "="), most=7) | specs(n=4, relations=("<=",), most=7))
def test_vertices_agree_with_brute_force(spec):
    found, (variables, facts) = ps.vertices(ours(spec)), theirs(spec)
    assert (found.status != "infeasible") == satisfiable(*facts)
    if not found.exact_lines:
        assert set(found.exact_points) == brute_force_vertices(spec)
        assert len(found.points) == len(found.exact_points)
    far = z3.Or([z3.Or(variable > 10**9, variable < -(10**9)) for variable in variables])
    assert (found.status == "unbounded") == satisfiable(*facts, far)
    for direction in (*found.exact_rays, *found.exact_lines, *([-e for e in line] for line in found.exact_lines)):
        assert solves(
            spec, {i: a + 10**6 * b for i, (a, b) in enumerate(zip(found.exact_points[0], direction, strict=True))}
        )


@given(ANY_SPEC)
def test_samples_are_distinct_solutions(spec):
    found, (variables, facts) = ps.sample(ours(spec), 6), theirs(spec)
    assert all(solves(spec, solution) for solution in found)
    assert len({tuple(solution.values()) for solution in found}) == len(found)
    if len(found) < 6:
        others = [z3.Or([v != z3_number(a) for v, a in zip(variables, one.values(), strict=True)]) for one in found]
        assert not satisfiable(*facts, *others)


@given(specs(widest=2, most=10) | specs(nested=True))
def test_explanations_are_minimal(spec):
    problem = ours(spec)
    found = ps.explain(problem)
    assert (found.status == ps.Status.SAT) == satisfiable(*theirs(spec)[1])
    if found.status == ps.Status.UNSAT:
        blamed = [spec[1][problem.constraints.index(constraint)] for constraint in found]
        assert found.minimal and not satisfiable(*theirs((spec[0], blamed))[1])
        assert all(satisfiable(*theirs((spec[0], blamed[:i] + blamed[i + 1 :]))[1]) for i in range(len(blamed)))


def test_explanation_uses_names_and_lines():
    found = ps.explain(ps.parse("var a in [0, 5]\nvar b\nb <= 9\nfloor: b >= 7\na >= b\n"))
    assert [(one.name, one.line) for one in found] == [("floor", 4), (None, 5)]
    assert found.bounds == ("a in [0, 5]",)


def test_several_objectives():
    problem = ps.Problem([x + y <= 12, x + 2 * y <= 20])
    assert ps.optimize(problem, maximize=[x, y]).values == (10, 2)
    assert ps.optimize(problem, maximize=[y, x]).values == (10, 0)
    weighted = ps.optimize(problem, maximize=[x, y], weights=[2, 3])
    assert (weighted.value, weighted.values) == (32, (4, 8))
    assert [one.values for one in ps.pareto(problem, maximize=[x, y])] == [(10, 2), (4, 8), (0, 10)]


def test_pareto_drops_vertices_that_another_disjunct_beats():
    problem = ps.Problem([(x + y <= 10) | ((x <= 4) & (y <= 4)) | ((x <= 7) & (y <= 7))])
    assert [one.values for one in ps.pareto(problem, maximize=[x, y])] == [(10, 0), (7, 7), (0, 10)]


def test_a_nonlinear_disequation_bounds_the_optimum_by_its_domain():
    found = ps.optimize(ps.Problem([ps.log(free - 2) != 1]), minimize=free)
    assert (found.status, found.value, found.limit["free"]) == ("unattained", 2, 2)
    assert ps.optimize(ps.Problem([ps.sqrt(1 - free * free) != 5]), minimize=free).status == "unknown"


def test_one_polytope_for_each_consistent_selection():
    found = ps.vertices(ps.Problem([(x <= 1) | (x >= 9), (y <= 1) | (x >= 20) | (x >= 5)]))
    assert [polytope.selection for polytope in found.polytopes] == [(0, 0), (1, 0), (1, 2)]
    assert [len(polytope.points) for polytope in found.polytopes] == [4, 4, 4]
    assert len(found.points) == 10


def test_lines_and_rays_are_told_apart():
    found = ps.vertices(ps.Problem([free - ps.real("other") >= 1]))
    assert (found.status, len(found.points), len(found.rays), found.exact_lines) == ("unbounded", 1, 1, ((1, 1),))


def test_many_vertices_match_qhull():
    from experiments.peers import qhull_vertices

    batch = ps.Family(9, 8, tightness=-0.6).batch(1, seed=3)
    found, reference = ps.vertices(batch[0]), qhull_vertices(batch)[0]
    assert len(found.points) == len(reference) > 2000
    probe = np.random.default_rng(0).random(9)
    assert np.sort(found.points @ probe) == pytest.approx(np.sort(reference @ probe), abs=1e-7)
    assert np.abs(np.array(found.exact_points, float) - found.points).max() < 1e-8


def test_a_small_polytope_in_a_large_box():
    assert len(ps.vertices(ps.Problem([ps.reals("v", 40, 0, 1).sum() <= 1])).points) == 41


def test_enumeration_stops_at_the_memory_limit():
    found = ps.vertices(ps.Family(10, 10, tightness=-0.2).problem(), memory_limit=2 << 20)
    assert found.status == "unknown"
    assert "vertices after" in found.reason and "raise memory_limit" in found.reason


def test_samples_are_uniform_on_a_thin_flat_triangle_far_away():
    a, b, c = ps.reals("v", 3)
    found = ps.sample(ps.Problem([a >= 10**9, b >= 0, (a - 10**9) + 10**8 * b <= 1, c == a + b]), 500)
    assert len(found) == 500
    for values in ([one[a] - 10**9 for one in found], [one[b] * 10**8 for one in found]):
        assert kstest(np.array(values, float), lambda t: 1 - (1 - t) ** 2).pvalue > 0.001


def test_samples_reach_every_disjunct():
    found = ps.sample(ps.Problem([(x <= 1) | (x == 5) | (x >= 9.999), y >= 0]), 30)
    assert sorted(np.unique(np.round(found.points[:, 0] / 5), return_counts=True)[1]) == [10, 10, 10]


def test_heuristic_results_are_labelled_inner_and_lie_inside():
    problem = ps.family("edge").problem(1, seed=1)
    inner, true = ps.domains(problem, method="polysa"), ps.domains(problem)
    assert inner.inner and not true.inner
    assert all(true[name].lower <= hull.lower < hull.upper <= true[name].upper for name, hull in inner.items())
    estimate = ps.optimize(problem, maximize=problem["x1"], method="polysa")
    assert estimate.status == "unknown" and "inner estimate" in estimate.reason and estimate.value <= true["x1"].upper


@pytest.mark.parametrize("q", [0, 3])
def test_batch_domains_and_optima_match_highs(q):
    batch = ps.Family(4, 4, q, tightness=0.5).batch(12)
    goals = np.random.default_rng(0).integers(-5, 6, (12, 4))
    hulls, optima = ps.domains(batch), ps.optimize(batch, maximize=goals)
    assert 0 < (hulls.status == ps.Status.SAT).sum() < 12
    for i in range(12):
        objectives = [-goals[i], *np.eye(4), *-np.eye(4)]
        best, *ends = (linprog(c, batch.A[i, :, 0], batch.b[i, :, 0], bounds=(-1000, 1000)) for c in objectives)
        if not best.success:
            assert optima.status[i] == "infeasible" and np.isnan(hulls.lower[i]).all()
            continue
        assert optima.value[i] == pytest.approx(-best.fun) == float(optima[i].value)
        assert [*hulls.lower[i], *-hulls.upper[i]] == pytest.approx([end.fun for end in ends], abs=1e-5)
        assert [float(hull.lower) for hull in hulls[i].values()] == pytest.approx(hulls.lower[i], abs=1e-5)


def test_batch_queries_with_disjunctions_and_open_ends():
    batch = ps.Batch.from_arrays(lower=0, A=[[[[1], [2]]], [[[-1], [-1]]]], b=[[[3, 10]], [[-4, -2]]])
    hulls, optima = ps.domains(batch), ps.optimize(batch, maximize=[1])
    assert (hulls.lower.tolist(), hulls.upper.tolist()) == ([[0], [2]], [[5], [math.inf]])
    assert (optima.status.tolist(), optima.value.tolist()) == (["optimal", "unbounded"], [5, math.inf])

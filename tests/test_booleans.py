"""A Boolean in arithmetic is exactly 0 or 1, in every query and every writer."""

import itertools
import operator
from fractions import Fraction

import numpy as np
import pytest
import z3
from hypothesis import given
from hypothesis import strategies as st
from oracles import RELATIONS

import polysa_jax as ps
from polysa_jax.formats.files import unparse

p, q, r = map(ps.boolean, "pqr")
x = ps.real("x", 0, 10)


@pytest.mark.parametrize("method", ["auto", "hsa", "dhsa"])
def test_two_true_booleans_add_up_to_two(method):
    both = ps.Problem([p, q])
    for limit in (both["p"] + both["q"] <= 1, p + q <= 1, sum([p, q]) < 2, ps.total([p, q]) != 2):
        result = ps.solve(both.with_constraints(limit), method)
        assert result.status == ps.Status.UNSAT and ps.check(result.problem, result.proof()) == "unsat"
        assert len(result.conflict) == 3


def test_optima_are_attained_at_0_and_1():
    best = ps.optimize(ps.Problem([p, q]), minimize=p + q)
    assert (best.status, best.value) == ("optimal", 2)
    assert ps.optimize(ps.Problem([2 * p + 2 * q <= 3]), maximize=p + q).value == 1
    assert ps.optimize(ps.Problem([p | q]), minimize=p).solution[q] == 1
    limit = ps.optimize(ps.Problem([p, x < 4]), maximize=x).limit
    assert dict(limit) == {"p": 1, "x": 4}


def test_every_view_of_a_solution_holds_0_or_1():
    v = ps.reals("v", 12, -1, 1)
    roomy = ps.Problem([p, np.random.default_rng(0).normal(size=(8, 12)) @ v <= 1], [p, q])
    for method in ("auto", "polysa"):
        out, alone = ps.solve_batch([roomy, ps.Problem([p, q])], method), ps.solve(roomy, method)
        assert out.x[0, 0] == out.x[1, 0] == out.x[1, 1] == 1 and out.x[0, 1] in (0, 1)
        assert alone.x[0] == out[0].x[0] == alone.solution[roomy["p"]] == alone.solution[p] == 1
        assert alone.proof()["solution"]["p"] == "1" and alone.solution.satisfies(p >= 1)


def test_operators():
    def values(constraint):
        return sorted(tuple(one.values()) for one in ps.sample(ps.Problem([constraint], [p, q]), 9))

    assert values(p == 1) == values(p == "1") == values(p != 0) == values(~p == 0) == values(-p < 0) == [(1, 0), (1, 1)]
    assert len(values(p != 2)) == 4 and values(p == 0.5) == []
    assert values(~p + q >= 2) == values(p < q) == values(np.array([-1, 1]) @ [p, q] >= 1) == [(0, 1)]
    assert values(p * q != 0) == [(1, 1)]
    assert repr(p + q <= 1) == "p + q <= 1" and repr(2 * p > 1) == "2*p > 1" and repr(p > 0.5) == "p > 0.5"
    assert repr((x <= 1) + p) == "where(x <= 1, 1, 0) + p"
    with pytest.raises(TypeError, match="constraint, not a number"):
        _ = (x >= 0) <= 1


def test_sessions_vertices_and_fronts():
    session = ps.Session(ps.Problem([p, q]))
    assert session.solve().status == ps.Status.SAT
    handle = session.add(p + q <= 1.9)
    assert session.solve().status == ps.Status.UNSAT
    session.remove(handle)
    assert session.solve().status == ps.Status.SAT
    assert ps.optimize(ps.Session(ps.Problem([p], minimize=p)).problem).status == "optimal"
    switched = ps.Problem([x >= 4 * p, x <= 1 + 5 * p])
    assert sorted(ps.vertices(switched).exact_points) == [(0,), (1,), (4,), (6,)]
    assert repr(ps.domains(switched, union=True).unions["x"]) == "([0, 1], [4, 6])"
    assert [one.values for one in ps.pareto(switched, minimize=p, maximize=x)] == [(0, 1), (1, 6)]


def test_written_files_keep_booleans_whole():
    assert (
        ps.optimize(
            ps.parse(unparse(ps.Problem([p | q]), "csp"), "csp"), minimize=ps.real("p", 0, 1) + ps.real("q", 0, 1)
        ).value
        == 1
    )
    with pytest.raises(ps.InputError, match="Boolean"):
        unparse(ps.Problem([~p]), "ine")


ROWS = st.tuples(st.tuples(*[st.integers(-2, 2)] * 4), st.sampled_from(list(RELATIONS)), st.integers(-4, 6))
LITERALS = st.tuples(st.integers(0, 2), st.booleans())


@given(st.lists(st.lists(ROWS | LITERALS, min_size=1, max_size=2), max_size=5), st.tuples(*[st.integers(-2, 2)] * 3))
def test_against_brute_force_and_z3(clauses, costs):
    """Some rows count with the Booleans and a real in [0, 10]; every end of its intervals is a multiple of 1/4."""

    def atom(spec, values, negate):
        if len(spec) == 2:
            return values[spec[0]] if spec[1] else negate(values[spec[0]])
        return RELATIONS[spec[1]](sum(map(operator.mul, spec[0], values)), Fraction(spec[2], 2))

    problem = ps.Problem(
        [ps.any_of(atom(one, (p, q, r, x), operator.inv) for one in some) for some in clauses], [p, q, r, x]
    )
    points = itertools.product((0, 1), (0, 1), (0, 1), (Fraction(step, 8) for step in range(81)))
    found = {at[:3] for at in points if all(any(atom(one, at, operator.not_) for one in some) for some in clauses)}
    best = ps.optimize(problem, minimize=sum(map(operator.mul, costs, (p, q, r))))
    assert best.status == ("optimal" if found else "infeasible")
    assert best.value == min((sum(map(operator.mul, costs, at)) for at in found), default=None)
    verdict, solver = "sat" if found else "unsat", z3.Solver()
    solver.from_string(unparse(problem, "smt2"))
    assert str(solver.check()) == verdict
    for kind in ("smt2", "csp"):
        assert str(ps.solve(ps.parse(unparse(problem, kind), kind)).status) == verdict

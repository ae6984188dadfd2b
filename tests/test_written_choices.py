"""Disjunctions, Booleans, integers and piecewise terms keep their meaning when they are written as LP and MPS."""

from fractions import Fraction

import highspy
import pytest
import z3
from hypothesis import given
from hypothesis import strategies as st
from oracles import RELATIONS

import polysa_jax as ps
from experiments.peers import new_highs
from polysa_jax.formats.files import unparse

SMALL = st.sampled_from([0, 1, 1, -1, 2, -3, 0.5, Fraction(1, 3)])
COSTS = st.sampled_from([0, 1, -1, 2, -0.5])
x, y = ps.real("x", 0, 4), ps.real("y", -2, 2)


@st.composite
def problems(draw):
    """Strict comparisons are only about whole numbers, or in terms whose use may allow them."""
    far = ps.real("far", *draw(st.sampled_from([(0, None), (-3, 3), (-1e6, 1e6), (None, None)])))
    n, k, p = ps.integer("n", -2.5, 3), ps.integer("k", 0, 1), ps.boolean("p")

    def atom():
        is_whole = draw(st.booleans())
        variables = draw(
            st.lists(st.sampled_from([far, x, y, far] * (not is_whole) + [n, k, p]), min_size=1, max_size=2)
        )
        relation = draw(st.sampled_from(list(RELATIONS) if is_whole else ["<=", ">=", "="]))
        return RELATIONS[relation](ps.total(draw(SMALL) * one for one in variables), draw(SMALL))

    def term():
        relation = RELATIONS[draw(st.sampled_from(list(RELATIONS)))]
        terms = [
            lambda: abs(x - n) - ps.maximum(y, k),
            lambda: ps.piecewise(x, [0, 1, 3, 4], [draw(COSTS) for _ in range(4)]),
            lambda: ps.piecewise(y, [-1, 0, 0, 1], [draw(COSTS) for _ in range(4)]),
            lambda: ps.where(relation(y, draw(COSTS)), draw(COSTS) + y, draw(COSTS) * x),
            lambda: ps.maximum(y, ps.where(relation(x, y) & p, draw(COSTS), 1)),
            lambda: ps.where(relation(n, 1), x, y),
        ]
        return draw(COSTS) * draw(st.sampled_from(terms))()

    def alternative():
        options = [atom, atom, lambda: atom() & atom(), lambda: p, lambda: ~p, lambda: term() + x <= draw(COSTS)]
        return draw(st.sampled_from(options))()

    clauses = [
        ps.any_of(alternative() for _ in range(draw(st.sampled_from([2, 1, 3]))))
        for _ in range(draw(st.integers(1, 3)))
    ]
    goal = ps.total(draw(COSTS) * one for one in (x, y, far, n, k, p)) + draw(st.booleans()) * term()
    return ps.Problem([*clauses, far <= 5, far >= -5], [x, y, far, n, k, p], minimize=goal)


def minimum_by_z3(problem):
    solver = z3.Optimize()
    solver.from_string(unparse(problem, "smt2").replace("(check-sat)", ""))
    if solver.check() == z3.unsat:
        return None
    _, value, epsilon = map(str, z3.OptimizeObjective(solver, 0, False).lower_values())
    return Fraction(value), epsilon != "0"


def minimum_by_highs(path):
    solver = new_highs(presolve=False)
    solver.setOptionValue("mip_rel_gap", 0)
    assert solver.readModel(str(path)) != highspy.HighsStatus.kError
    solver.run()
    return None if solver.getModelStatus().name == "kInfeasible" else solver.getObjectiveValue()


@pytest.mark.parametrize("kind", ["lp", "mps"])
@given(problem=problems())
def test_a_written_problem_has_the_same_optimum(kind, problem, tmp_path):
    try:
        ps.write(problem, path := tmp_path / f"out.{kind}")
    except ps.InputError as error:
        assert problem.has_terms and "is strict or a disequation" in error.cause
        return
    expected, text = minimum_by_z3(problem), path.read_text()
    assert minimum_by_z3(ps.read(path)) == expected
    if "->" not in text and "INDICATORS" not in text:
        assert minimum_by_highs(path) == (expected and pytest.approx(float(expected[0]), abs=1e-4))


CLOSED = {
    "a fixed charge": (ps.Problem([x + y >= 3], minimize=ps.where(x > 0, 5 + x, 0) + y), 8),
    "a discount": (ps.Problem([x >= 1.5], minimize=ps.piecewise(x, [0, 2, 2, 4], [0, 8, 5, 9])), 5),
    "a count": (ps.Problem([ps.where(x != 0, 1, 0) + ps.where(y != 0, 1, 0) < 2], minimize=y - x), -4),
    "a gap": (ps.Problem([abs(x - 1) + abs(y) >= 4.5], minimize=x), 3.5),
}


@pytest.mark.parametrize("kind", ["lp", "mps"])
@pytest.mark.parametrize("name", CLOSED)
def test_highs_reads_bounded_models_with_their_usual_terms(name, kind, tmp_path):
    problem, value = CLOSED[name]
    ps.write(problem, path := tmp_path / f"out.{kind}")
    assert minimum_by_highs(path) == pytest.approx(value) and ps.optimize(ps.read(path)).value == value


@pytest.mark.parametrize(
    "constraints",
    [
        lambda charge: [charge + y >= 1],
        lambda charge: [charge + y == 1],
        lambda charge: [charge + y <= 1, ps.maximum(y, -charge) <= 0],
        lambda charge: [~(charge + y <= 1)],
    ],
)
def test_a_strict_condition_stays_where_its_boundary_would_be_a_gain(constraints):
    with pytest.raises(ps.InputError, match="strict"):
        unparse(ps.Problem(constraints(ps.where(x > 0, 5, 0))), "lp")


@pytest.mark.parametrize(("upper", "arrows"), [(100, 0), (1e7, 1), (None, 1)])
def test_an_indicator_takes_the_place_of_a_large_big_m(upper, arrows):
    load = ps.real("load", 0, upper)
    assert unparse(ps.Problem([(load <= 1) | (load >= 5)]), "lp").count("->") == arrows

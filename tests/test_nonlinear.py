"""Queries respect where a non-linear disequation is defined, or say `unknown`."""

import math
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

import polysa_jax as ps
from polysa_jax.model.expressions import Nonlinear
from polysa_jax.model.numbers import exact
from polysa_jax.proof.ranges import Ranges

x, y = ps.real("x", -1, 1), ps.real("y", 0, 2.5)


@pytest.mark.parametrize(
    ("constraint", "ends"),
    [
        (ps.sqrt(x) != 5, [0, 1]),
        (ps.log(0.5 - x) != 5, [-1, 0.5]),
        (x**0.5 != 5, [0, 1]),
        (ps.sqrt(x) + ps.sqrt(-x) != 5, [0]),
        (abs(x) != x, [-1, 0]),
        (abs(x) != 5, [-1, 1]),
        (1 / x != 5, [-1, 1]),
        (ps.sqrt(1 + x * x) + x != 5, [-1, 1]),
        (ps.sqrt(1 - x**2) != 1, [-1, 1]),
        ((ps.sqrt(x) != 5) | (x <= -0.5), [-1, -0.5, 0, 1]),
        ((-2) ** x != 5, [-1, 0, 1]),
        (0**x != 5, [0, 1]),
    ],
    ids=repr,
)
def test_vertices_lie_in_the_closure_of_the_solutions(constraint, ends):
    problem = ps.Problem([constraint])
    assert sorted(ps.vertices(problem).exact_points) == [(end,) for end in ends]
    assert tuple(ps.domains(problem)["x"]) == (ends[0], ends[-1])


def test_a_front_starts_where_the_disequation_is_defined():
    assert [one.value for one in ps.pareto(ps.Problem([ps.sqrt(x) != 5]), minimize=x)] == [0]


def test_a_disequation_that_keeps_its_sign_moves_no_vertex():
    for constraint in (ps.sqrt(x**2 + y**2) != 1, abs(x * y) != 1, abs(x) + abs(y - 1) != 1, y**x != 2):
        assert len(ps.vertices(ps.Problem([constraint])).exact_points) == 4


@pytest.mark.parametrize(
    "constraint", [ps.sqrt(0.25 - x**2) != 5, ps.sqrt(x**2) != x, ps.log(x * y) != 1, (x - 2) ** (y * y) != 0], ids=repr
)
def test_a_domain_that_may_be_curved_is_unknown(constraint):
    found = ps.vertices(ps.Problem([constraint]))
    assert found.status == "unknown" and "non-linear" in found.reason
    assert ps.pareto(ps.Problem([constraint]), minimize=x)[-1].status == "unknown"


def test_a_negative_base_takes_whole_exponents_only():
    problem = ps.Problem([(-1) ** y != 0])
    best = ps.optimize(problem, maximize=y)
    assert (best.status, best.value) == ("optimal", 2) and repr(ps.domains(problem)["y"]) == "[0, 2]"
    assert sorted(one["y"] for one in ps.sample(problem, 10)) == [0, 1, 2]
    between = ps.solve(problem.with_constraints([y > 1, y < 2]))
    assert ps.check(between.problem, between.proof()) == "unsat"
    assert ps.optimize(ps.Problem([(x - 2) ** y != 0]), maximize=y).value == 2
    assert ps.optimize(ps.Problem([x**y != 0]), minimize=10 * x - y).value == -12


def test_a_base_of_zero_takes_no_negative_exponent():
    best = ps.optimize(ps.Problem([0**x != 5]), minimize=x)
    assert (best.status, best.value) == ("optimal", 0)
    assert repr(ps.domains(ps.Problem([0**x != 0]))["x"]) == "[0, 0]"
    assert repr(ps.domains(ps.Problem([0**x != 1]))["x"]) == "(0, 1]"


def test_endless_whole_exponents_are_unknown():
    free = ps.real("free")
    problem = ps.Problem([(-1) ** free != 0])
    assert ps.optimize(problem, maximize=free).status == ps.vertices(problem).status == "unknown"
    assert ps.domains(problem).inner and ps.solve(ps.Problem([(-1) ** (2 * free) * (-1) ** (2 * free) != 1])).reason


def test_a_forged_proof_that_a_power_is_undefined_is_rejected():
    """Between 0 and 2 lies the whole exponent 1."""
    problem = ps.Problem([(-1) ** y != 0, y > 0, y < 2, y != 1])
    document = ps.solve(problem).proof()
    with pytest.raises(ps.ProofError):
        ps.check(ps.Problem([(-1) ** y != 0, y > 0, y < 2, y != 5]), document)
    with pytest.raises(ps.ProofError):
        ps.check(problem, document | {"steps": [{"step": "vanishes", "atom": 0}]})


def test_high_powers_are_expanded():
    assert ps.solve(ps.Problem([(x + 1) ** 4000 != (1 + x) ** 4000])).status == ps.Status.UNSAT


FUNCTIONS = {"abs": abs, "cbrt": math.cbrt} | {
    name: getattr(math, name) for name in ("sqrt", "exp", "log", "sin", "cos")
}
OPERATORS = {"+": lambda a, b: a + b, "*": lambda a, b: a * b, "/": lambda a, b: a / b, "^": math.pow}
TERMS = st.recursive(
    st.tuples(st.integers(-2, 2), st.integers(-2, 2), st.integers(-3, 3)),
    lambda inner: (
        st.tuples(st.sampled_from(list(FUNCTIONS)), inner) | st.tuples(st.sampled_from(list(OPERATORS)), inner, inner)
    ),
    max_leaves=4,
)


@given(TERMS, st.integers(-8, 8), st.integers(0, 20))
def test_ranges_enclose_values(term, across, up):
    def built(part, u, v, apply):
        if isinstance(part[0], int):
            return part[0] * u + part[1] * v + part[2]
        return apply(part[0], tuple(built(one, u, v, apply) for one in part[1:]))

    try:
        value = built(term, across / 8, up / 8, lambda name, arguments: (FUNCTIONS | OPERATORS)[name](*arguments))
    except (ArithmeticError, ValueError):
        return
    low, high = Ranges({"x": 0, "y": 1}, []).of(built(term, x, y, Nonlinear))
    slack = Fraction(1, 10**9) * (1 + abs(Fraction(value)))
    assert low <= exact(Fraction(value) + slack) and exact(Fraction(value) - slack) <= high

"""`abs`, `maximum`, `minimum`, `where` and `piecewise`, against Z3 and against Python's own fractions."""

import functools
import itertools
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
import z3
from hypothesis import given
from hypothesis import strategies as st
from oracles import BOXES, NUMBERS, OPEN, RELATIONS, our_variables, rational, satisfiable, theirs, z3_number
from scipy.optimize import linprog

import polysa_jax as ps

x, y, z = (ps.real(name, -5, 5) for name in "xyz")
N = 2
LINEAR = st.tuples(st.just("linear"), st.tuples(*[NUMBERS] * (N + 1)))


def _comparisons(terms):
    return st.tuples(st.just("compare"), terms, st.sampled_from(list(RELATIONS)), LINEAR)


def _compounds(terms):
    corners = st.lists(st.tuples(st.integers(-2, 2), NUMBERS), min_size=2, max_size=4, unique_by=lambda pair: pair[0])
    return st.one_of(
        st.tuples(st.just("abs"), terms),
        st.tuples(st.sampled_from(["max", "min"]), st.lists(terms, min_size=2, max_size=3)),
        st.tuples(st.just("where"), _comparisons(terms), terms, terms),
        st.tuples(st.just("piecewise"), terms, corners.map(sorted)),
    )


def _sums(terms):
    return st.tuples(st.just("sum"), st.lists(st.tuples(NUMBERS, terms), min_size=1, max_size=3))


TERMS = _sums(_compounds(st.recursive(LINEAR, lambda inner: _compounds(inner) | _sums(inner), max_leaves=3)))
CONSTRAINTS = st.recursive(
    _comparisons(TERMS),
    lambda inner: st.tuples(st.just("not"), inner) | st.tuples(st.just("or"), inner, inner),
    max_leaves=2,
)
MODELS = st.tuples(st.tuples(*[st.sampled_from(BOXES + OPEN)] * N), st.lists(CONSTRAINTS, min_size=1, max_size=2))


def _by_choices(number, choose, negate, either):
    """Build every term from if-then-else alone, which shares nothing with the package's way."""

    def piecewise(value, xs, ys):
        xs, ys = list(map(rational, xs)), list(map(rational, ys))
        slopes = [(ys[i + 1] - ys[i]) / (xs[i + 1] - xs[i]) for i in range(len(xs) - 1)]
        lines = [(value - number(xs[i])) * number(slope) + number(ys[i]) for i, slope in enumerate(slopes)]
        return functools.reduce(
            lambda left, i: choose(value < number(xs[i]), left, lines[i]), range(1, len(lines)), lines[0]
        )

    return SimpleNamespace(
        number=number,
        abs=lambda value: choose(value >= 0, value, -value),
        max=functools.partial(functools.reduce, lambda a, b: choose(a >= b, a, b)),
        min=functools.partial(functools.reduce, lambda a, b: choose(a <= b, a, b)),
        where=choose,
        piecewise=piecewise,
        negate=negate,
        either=either,
    )


Z3 = _by_choices(z3_number, z3.If, z3.Not, z3.Or)
PYTHON = _by_choices(rational, lambda test, a, b: a if test else b, lambda a: not a, lambda a, b: a or b)
OURS = SimpleNamespace(number=rational, abs=abs, max=ps.maximum, min=ps.minimum, where=ps.where, piecewise=ps.piecewise)
OURS.negate, OURS.either = lambda a: ~a, ps.any_of


def build(node, variables, side):
    def inner(part):
        return build(part, variables, side)

    match node:
        case "linear", (*rates, constant):
            return sum(one * side.number(rate) for one, rate in zip(variables, rates, strict=True)) + side.number(
                constant
            )
        case "sum", parts:
            return sum(inner(part) * side.number(rate) for rate, part in parts)
        case "max" | "min" as name, parts:
            return getattr(side, name)(list(map(inner, parts)))
        case "piecewise", part, corners:
            return side.piecewise(inner(part), *zip(*corners, strict=True))
        case "compare", left, relation, right:
            return RELATIONS[relation](inner(left), inner(right))
        case name, *parts:
            return getattr(side, {"not": "negate", "or": "either"}.get(name, name))(*map(inner, parts))


def both(model):
    bounds, constraints = model
    variables, (unknowns, facts) = our_variables(bounds), theirs((bounds, []))
    problem = ps.Problem([build(one, variables, OURS) for one in constraints], variables)
    return problem, variables, unknowns, facts + [build(one, unknowns, Z3) for one in constraints]


def holds(model, solution):
    return all(build(one, list(solution.values()), PYTHON) for one in model[1])


@given(MODELS)
def test_verdicts_agree_with_z3(model):
    problem, _, unknowns, facts = both(model)
    result = ps.solve(problem)
    assert result.status == (ps.Status.SAT if satisfiable(*facts) else ps.Status.UNSAT)
    assert problem.names == ("x0", "x1") and ps.check(both(model)[0], result.proof()) == str(result.status)
    if result.solution is not None:
        assert holds(model, result.solution) and all(result.solution.satisfies(c.formula) for c in problem.constraints)
    else:
        bounds = [one if f"x{at}" in result.conflict_bounds else (None, None) for at, one in enumerate(model[0])]
        blamed = [build(model[1][problem.constraints.index(one)], unknowns, Z3) for one in result.conflict]
        assert not satisfiable(*theirs((bounds, []))[1], *blamed)


@given(MODELS, TERMS, st.booleans())
def test_optima_agree_with_z3(model, goal, maximize):
    problem, variables, unknowns, facts = both(model)
    best = ps.optimize(problem, **{"maximize" if maximize else "minimize": build(goal, variables, OURS)})
    sign = -1 if maximize else 1
    cost = sign * build(goal, unknowns, Z3)
    if best.status in ("infeasible", "unbounded"):
        assert satisfiable(*facts, *[cost < -1e9] * (best.status == "unbounded")) == (best.status == "unbounded")
        return
    least = z3_number(sign * best.value)
    assert holds(model, best.solution) and not satisfiable(*facts, cost < least)
    if best.status == "optimal":
        assert build(goal, list(best.solution.values()), PYTHON) == best.value
    else:
        assert best.status == "unattained" and not satisfiable(*facts, cost == least)
        assert satisfiable(*facts, cost < least + z3_number(1e-9))


@given(MODELS, st.tuples(NUMBERS, NUMBERS))
def test_a_session_agrees_with_z3_as_it_grows(model, point):
    problem, variables, _, facts = both(model)
    session = ps.Session(ps.Problem([], variables))
    for count, constraint in enumerate(problem.constraints, len(facts) - len(model[1]) + 1):
        session.add(constraint)
        assert (session.solve().status == ps.Status.SAT) == satisfiable(*facts[:count])
    pins = [variable == value for variable, value in zip(variables, point, strict=True)]
    verdicts = {ps.solve(one.with_constraints(pins)).status for one in (problem, session.problem.without_helpers())}
    assert len(verdicts) == 1


@pytest.mark.parametrize(
    "constraint",
    [
        abs(x) + 2 * abs(y - 1) <= 3,
        ps.maximum(abs(x), abs(y), z) < 2,
        ps.minimum(x, y) - abs(z) >= -1,
        ps.piecewise(x, [-5, 0, 1, 5], [3, 0, 0, 8]) + abs(y) <= z,
        ~(abs(x) + abs(y) > 1),
        abs(x) / 2 <= ps.piecewise(y, [0, 1, 2], [0, 2, 3]),
    ],
)
def test_a_convex_use_adds_only_rows(constraint):
    assert ps.Problem([constraint]).system.is_convex


def test_a_fit_by_least_absolute_errors_has_highs_value_and_duals():
    rng = np.random.default_rng(0)
    A, b, w = rng.integers(-9, 9, (30, 3)), rng.integers(-90, 90, 30), ps.reals("w", 3)
    problem = ps.Problem(
        {"size": np.abs(w).sum() <= 0.5, "both": (abs(w[0]) <= 0.1) & (w[1] <= 9)}, minimize=np.abs(A @ w - b).sum()
    )
    best, eye = ps.optimize(problem), np.eye(30)
    rows = np.block([[A, -A, -eye], [-A, A, -eye], [np.ones(6), np.zeros(30)], [np.array([1, 0, 0, 1]), np.zeros(32)]])
    peer = linprog(np.r_[np.zeros(6), np.ones(30)], rows, np.r_[b, -b, 0.5, 0.1])
    assert problem.lifted().system.is_convex and list(best.solution) == ["w[0]", "w[1]", "w[2]"]
    assert float(best.value) == pytest.approx(peer.fun) and np.allclose(best.y, peer.ineqlin.marginals[-2:])
    assert ps.optimize([problem, problem]).value == pytest.approx([peer.fun] * 2)


def test_queries_see_the_region_and_not_its_auxiliary_variables():
    diamond = ps.Problem([abs(x) + abs(y) <= 1], minimize=abs(x - 3))
    assert set(ps.vertices(diamond).exact_points) == {(1, 0), (-1, 0), (0, 1), (0, -1)}
    assert repr(ps.domains(diamond)["y"]) == "[-1, 1]" and "helper" not in repr(diamond) + diamond._repr_html_()
    assert np.mean(abs(ps.sample(diamond, 600).points).sum(1) <= 0.5) == pytest.approx(0.25, abs=0.06)
    assert sorted(ps.trace(diamond)[-1].points.round(3).tolist()) == [[-1, 0], [0, -1], [0, 1], [1, 0]]
    front = ps.pareto(ps.Problem([x + y == 1]), minimize=[abs(x), abs(y)])
    assert [one.values for one in front] == [(0, 1), (1, 0)]
    ball = ps.Problem([abs(ps.reals("v", 14)).sum() <= 1])
    assert "too many" in ps.vertices(ball).reason and ps.solve(ball, "auto").status == ps.Status.SAT


def test_a_negative_weight_turns_a_convex_objective_concave():
    best = ps.optimize(ps.Problem([x + y == 1]), minimize=[abs(x), abs(y)], weights=[1, -2])
    assert (best.value, best.values) == (-6, (4, 5))


def test_a_heuristics_estimate_is_the_true_value_of_its_solution():
    goal = abs(x - 1) + ps.maximum(y, z)
    best = ps.optimize(ps.Problem([x + y + z >= 1]), minimize=goal, method=ps.Polysa(complete_below=0, capacity=16))
    assert best.status == "unknown" and best.value == best.solution[goal]


def test_terms_mix_with_booleans_and_nonlinear_disequations():
    p = ps.boolean("p")
    best = ps.optimize(ps.Problem([ps.maximum(x, y) * z != 0, ps.where(p, x, y) >= 4]), minimize=ps.maximum(p, 0.5) + x)
    assert (best.value, best.solution[p]) == (Fraction(-9, 2), 0)
    assert ps.solve(ps.Problem([ps.maximum(x, y) * z != 0, x == 0, y <= 0])).status != ps.Status.SAT


def test_a_long_chain_of_shared_terms_takes_linear_space():
    level = x
    for step in range(1500):
        level = ps.maximum(level - 1, level + y / (step + 1))
    problem = ps.Problem([level <= 3])
    assert len(problem.system.clauses) == 3000 and "max(…)" in repr(problem)
    origin = ps.solve(ps.Problem([x == 2, y == 0])).solution
    assert origin[level] == 2


def test_numpy_interpolates_level_where_piecewise_goes_on():
    corners = [0, 1, 3], [0, 2, 1]
    for value, expected in itertools.zip_longest([-2, 0.5, 3, 5], [-4, 1, 1, 0]):
        solution = ps.solve(ps.Problem([x == value])).solution
        assert solution[ps.piecewise(x, *corners)] == expected
        assert solution[np.interp(x, *corners)] == np.interp(value, *corners)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (lambda: ps.maximum(x * y, 1), "non-linear, and max takes"),
        (lambda: ps.minimum(), "at least one"),
        (lambda: ps.where(x * y != 1, x, y), "condition of where"),
        (lambda: ps.where(x, 1, 2), "expected a constraint"),
        (lambda: abs(x) * y <= 1, "only disequations"),
        (lambda: ps.piecewise(x, [1, 0], [0, 1]), "sort"),
        (lambda: ps.piecewise(x, [0, 1], [0]), "one length"),
        (lambda: ps.piecewise(x, 3, 4), "lists of numbers"),
        (lambda: ps.Problem([abs(x) <= 1, abs(ps.real("x")) <= 2]), "share a name"),
    ],
)
def test_mistakes_are_named(line, message):
    with pytest.raises(ps.InputError, match=message):
        line()


@pytest.mark.parametrize("line", [lambda: max(x, y), lambda: min([x, 1]), lambda: max(ps.reals("v", 2))])
def test_pythons_max_points_to_ours(line):
    with pytest.raises(TypeError, match=r"ps\.maximum"):
        line()

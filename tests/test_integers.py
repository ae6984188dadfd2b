"""Integer variables, products with Booleans, counts, and batches that have integers or conjunctions."""

from __future__ import annotations

import itertools
import json
import pickle
from fractions import Fraction

import numpy as np
import oracles
import pytest
import z3
from gmpy2 import mpq
from hypothesis import given
from hypothesis import strategies as st

import polysa_jax as ps
from polysa_jax.exact import boolean
from polysa_jax.exact.optimum import Optimizer
from polysa_jax.exact.routes import solve_exactly
from polysa_jax.exact.tree import TreeSearch
from polysa_jax.model.budget import Budget
from polysa_jax.model.goals import cost_terms
from polysa_jax.proof.approach import approaches
from polysa_jax.proof.steps import Farkas, IntegerSplit
from polysa_jax.proof.stored_steps import encoded
from polysa_jax.queries.ranked import approached
from polysa_jax.solvers.settings import Settings

ONE = mpq(1)


def half_proof(split: IntegerSplit) -> dict:
    """Prove that `2*x == 1` has no whole solution."""
    leaves = [Farkas({0: mpq(-way), key: mpq(2 * way)}) for key, _ in split.cases for way in [1 - 2 * bool(key.bound)]]
    steps = json.loads(json.dumps(list(map(encoded, [split, *leaves]))))
    return {"format": "polysa-proof", "version": 2, "status": "unsat", "steps": steps}


@pytest.mark.parametrize("upper_first", [False, True])
def test_the_checker_splits_only_integers(upper_first):
    document = half_proof(IntegerSplit(((0, ONE),), mpq(0), upper_first))
    assert ps.check(ps.Problem([2 * ps.integer("x") == 1]), document) == "unsat"
    with pytest.raises(ps.ProofError, match="no integer"):
        ps.check(ps.Problem([2 * ps.real("x") == 1]), document)
    document["steps"][0]["first"] = "<=" if upper_first else ">"
    with pytest.raises(ps.ProofError, match="wrong sign"):
        ps.check(ps.Problem([2 * ps.integer("x") == 1]), document)


@pytest.mark.parametrize(("rate", "value"), [(mpq(1, 2), mpq(0)), (ONE, mpq(1, 2))])
def test_the_checker_rejects_a_split_between_fractions(rate, value):
    with pytest.raises(ps.ProofError, match="not all whole"):
        ps.check(ps.Problem([ps.integer("x") == 1]), half_proof(IntegerSplit(((0, rate),), value)))


def test_the_checker_rejects_a_fraction_for_an_integer():
    document = {"format": "polysa-proof", "version": 1, "status": "sat", "solution": {"x": "1/2"}}
    with pytest.raises(ps.ProofError, match="x is not a whole number"):
        ps.check(ps.Problem([ps.integer("x") >= 0]), document)


def test_a_batch_keeps_its_integers_and_alternatives():
    A = np.array([[[[1, 0], [0, 1], [1, 1], [1, -1]]] * 2])
    present = np.array([[True, True, False, True], [False] * 4])
    b = np.arange(24).reshape(3, 2, 4)
    batch = ps.Batch.from_arrays(0, 9, A, b, present=present, integer=[True, False], alternative=[7, -3, 7, 7])
    assert batch.alternative.dtype == np.int16 and batch.alternative.strides[0] == batch.integer.strides[0] == 0
    for same in (batch, pickle.loads(pickle.dumps(batch)), batch[np.array([0, 2])], batch[:2]):
        assert same.alternative[0].tolist() == [[1, 0, -1, 1], [0, 1, 2, 3]]
        assert repr(same[0].constraints[0]) == "A[0]: x2 <= 1 or (x1 <= 0 and x1 - x2 <= 3)"
        assert same[0].system.integers == {0}
    plain = ps.Batch.from_arrays(0, 9, A, b, present=present, integer=[False, False], alternative=[0, 1, 0, 2])
    assert plain.integer is None and plain.alternative is None


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"integer": [1, 0]}, "integer must hold Booleans"),
        ({"integer": [True] * 3}, r"integer has shape \(3,\)"),
        ({"alternative": [0.5, 1]}, "alternative must hold integers"),
        ({"alternative": [0, 1, 2]}, r"alternative has shape \(3,\)"),
    ],
)
def test_bad_masks_are_named(keywords, message):
    with pytest.raises(ps.InputError, match=message):
        ps.Batch.from_arrays(A=np.ones((1, 1, 2, 2)), b=np.ones((1, 1, 2)), **keywords)


RANGES = [(-4, 4), (0, 1), (0, 7), (-2.5, 3.2), (0.2, 0.8), (-40, 40)]
RATES = st.sampled_from([0, 1, -1, 1, -1, 2, -2, 3, -3, 4, 6, -7, 0.5, -1.5])
SEARCHES = {
    "tree": lambda system: TreeSearch(system.variables, Budget()).solve(system),
    "learning": lambda system: boolean.solve(system, Budget()),
}


@st.composite
def integer_specs(draw, ranges=(*RANGES, *oracles.OPEN), kinds=(("whole",), ("whole",), ())):
    """Draw a problem whose first variable is an integer, and costs for it."""
    n = draw(st.integers(1, 4))
    marks = [("whole",), *(draw(st.sampled_from(kinds)) for _ in range(n - 1))]
    atom = st.tuples(st.tuples(*[RATES] * n), st.sampled_from(list(oracles.RELATIONS)), RATES)
    both = st.tuples(st.just("and"), st.lists(atom, min_size=2, max_size=2))
    clause = st.tuples(st.just("or"), st.lists(atom | both, min_size=2, max_size=3))
    spec = [draw(st.sampled_from(ranges)) + mark for mark in marks], draw(st.lists(atom | atom | clause, max_size=5))
    return spec, draw(st.tuples(*[RATES] * n))


def satisfiable(*facts):
    return oracles.satisfiable(*facts, logic="QF_LIRA")


def is_excused(spec, reason):
    return any(ends[2:] and None in ends for ends in spec[0]) and "give the integer variables" in reason


@pytest.mark.parametrize("search", SEARCHES)
@given(integer_specs())
def test_each_exact_search_agrees_with_z3(search, drawn):
    problem = oracles.ours(spec := drawn[0])
    result = ps.Result(problem, SEARCHES[search](problem.system).checked(problem.system, Budget()))
    if result.status == "unknown":
        assert is_excused(spec, result.reason)
        return
    assert ps.check(problem, json.dumps(result.proof())) == result.status
    assert (result.status == "sat") == satisfiable(*oracles.theirs(spec)[1])
    assert result.status == "unsat" or oracles.solves(spec, result.solution)


@pytest.mark.parametrize("route", ["public", "exact"])
@given(integer_specs())
def test_optima_agree_with_z3(route, drawn):
    spec, costs = drawn
    problem = ps.Problem((plain := oracles.ours(spec)).constraints, plain.variables, minimize=np.array(costs))
    if route == "public":
        best = ps.optimize(problem)
        point, ray = best.solution and list(best.solution.values()), best.ray and list(best.ray.values())
    else:
        best = Optimizer(problem.system, None, Budget(), 0).minimize(cost_terms(problem, problem.objectives[0]))
        point, ray = (one and [Fraction(str(value)) for value in one] for one in (best.point, best.target))
    if best.status == "unknown":
        assert is_excused(spec, best.reason)
        return
    variables, facts = oracles.theirs(spec)
    goal = sum(oracles.z3_number(cost) * variable for cost, variable in zip(costs, variables, strict=True))
    assert satisfiable(*facts) == (best.status != "infeasible")
    if best.status == "unbounded":
        far = [start + 1009 * step for start, step in zip(point, ray, strict=True)][: len(costs)]
        assert oracles.solves(spec, dict(enumerate(far))) and np.dot(list(map(Fraction, costs)), ray[: len(costs)]) < 0
    elif best.status != "infeasible":
        value = z3.RealVal(str(best.value))
        assert not satisfiable(*facts, goal < value) and satisfiable(*facts, goal < value + z3.Q(1, 10**9))
        assert satisfiable(*facts, goal == value) == (best.status == "optimal")


def whole_points(spec):
    points = itertools.product(*(range(int(lower) - 1, int(upper) + 2) for lower, upper, _ in spec[0]))
    return [point for point in points if oracles.solves(spec, dict(enumerate(point)))]


@given(integer_specs([(-1, 2), (0, 1), (-1.5, 1.2)], [("whole",)]))
def test_domains_fronts_and_redundancy_agree_with_brute_force(drawn):
    spec, costs = drawn
    problem, points = oracles.ours(spec), whole_points(spec)
    unions = ps.domains(problem, union=True).unions or {}
    assert [[tuple(piece) for piece in pieces] for pieces in unions.values()] == [
        [(value, value) for value in sorted(set(values))] for values in zip(*points, strict=True)
    ]
    x = ps.ExpressionArray.of([problem[name] for name in problem.names])
    pairs = {(np.dot(costs, point), sum(map(abs, point))) for point in points}
    front = sorted(
        one for one in pairs if not any(two != one and two[0] <= one[0] and two[1] >= one[1] for two in pairs)
    )
    assert [one.values for one in ps.pareto(problem, minimize=costs @ x, maximize=abs(x).sum())] == front
    kept = ps.redundant(problem).problem.constraints
    rest = [formula for formula, one in zip(spec[1], problem.constraints, strict=True) if one in kept]
    assert whole_points((spec[0], rest)) == points
    assert all(whole_points((spec[0], rest[:at] + rest[at + 1 :])) != points for at in range(len(rest)))


x, y, z, r = ps.integer("x"), ps.integer("y"), ps.integer("z"), ps.real("r")


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize(
    ("constraints", "status"),
    [
        ([2 * x == 1], "unsat"),
        ([x - y > 0, x - y < 1], "unsat"),
        ([3 * x - 3 * y >= 1, 3 * x - 3 * y <= 2], "unsat"),
        ([x != y, 2 * x < 2 * y + 1, y < x + 1], "unsat"),
        ([x == 2 * y, x == 2 * z + 1], "unsat"),
        ([r == 2 * y, r == 2 * z + 1], "unsat"),
        ([x - y == r, r > 0, r < 1], "unsat"),
        ([ps.integer("thin", 0.2, 0.8) >= r], "unsat"),
        ([x >= 0, x <= 1, x * x != x], "unsat"),
        ([x * y - y * x != 0], "unsat"),
        ([np.array([12223, 12224, 36674, 61119, 85569]) @ ps.integers("coins", 5, 0) == 89_643_481], "unsat"),
        ([x != y, y != z, z != x], "sat"),
        ([x * y != 0, x + y == 1, r * x != 0], "sat"),
        ([1_000_003 * x + 999_983 * y == 1], "sat"),
        ([12_223 * x + 12_224 * y + 36_674 * z == 89_643_482, x >= 0, y >= 0, z >= 0], "sat"),
    ],
)
def test_integers_without_bounds_are_decided(search, constraints, status):
    system = (problem := ps.Problem(constraints)).system
    result = ps.Result(problem, SEARCHES[search](system).checked(system, Budget()))
    assert result.status == status and ps.check(problem, json.dumps(result.proof())) == status


def test_a_search_that_cannot_end_asks_for_bounds():
    """Beyond the size at which a basis is reduced, nothing shows that a number is not both even and odd."""
    parity = [x == 2 * y, x == 2 * z + 1, ps.reals("ballast", 100, 0, 1).sum() <= 1]
    assert "give the integer variables" in solve_exactly(ps.Problem(parity).system, Budget()).reason
    assert ps.solve(ps.Problem([parity, abs(x) <= 200])).status == "unsat"


def test_optima_of_wide_ranges_take_few_rounds():
    u, v = ps.integers("u", 2, 0, 10**12)
    problem = ps.Problem([7 * u + 11 * v <= 10**12 + 5, (u <= v) | (u >= 2 * v)], maximize=2 * u + 3 * v)
    found = Optimizer(problem.system, None, Budget(60), 0).minimize(cost_terms(problem, problem.objectives[0]))
    assert (found.status, -found.value) == ("optimal", (2 * 10**12 + 10) // 7)


def test_rays_are_whole_and_limits_keep_the_integers():
    best = ps.optimize(ps.Problem([3 * x == 2 * y, r == x / 4]), maximize=r)
    assert best.status == "unbounded" and best.ray == {"x": 2, "y": 3, "r": Fraction(1, 2)}
    best = ps.optimize(ps.Problem([2 * x <= 7, r < x]), maximize=r)
    assert (best.status, best.value, best.limit["x"]) == ("unattained", 3, 3) and "integer" in best.duals_reason
    assert ps.optimize(ps.Problem([x < 3]), maximize=x).value == 2
    system = ps.Problem([x >= 0]).system
    assert approaches(system, [ONE], [ONE], True) and not approaches(system, [ONE], [ONE / 2], True)
    assert not approaches(system, [ONE], [2 * ONE], False)


def test_ranked_objectives_after_an_unbounded_one():
    problem = ps.Problem([2 * y <= 7, r < y], maximize=[x, r, y])
    found = [(one.status, one.value) for one in approached(problem, Settings())]
    assert found == [("unbounded", 1), ("unattained", 3), ("optimal", 3)]


def test_a_front_that_is_no_list_ends_with_unknown():
    bounded = [x >= 0, x <= 3, r >= 0]
    front = ps.pareto(ps.Problem([bounded, 2 * r + 3 * x <= 7]), maximize=[r, x])
    assert [one.values for one in front] == [(3.5, 0), (2, 1), (0.5, 2)]
    assert "no finite list" in ps.pareto(ps.Problem([bounded, r <= x]), maximize=r, minimize=r + x / 9)[-1].reason
    assert "unbounded" in ps.pareto(ps.Problem([x >= 0]), minimize=x, maximize=x)[-1].reason


def test_a_union_with_no_end_gives_the_hulls(monkeypatch):
    monkeypatch.setattr("polysa_jax.queries.domains._MOST_INTEGER_REGIONS", 5)
    found = ps.domains(ps.Problem([2 * x >= 1]), union=True)
    assert repr(found["x"]) == "[1, inf)" and found.unions is None and "narrow their bounds" in found.reason


def test_learning_proves_a_pigeonhole_of_differences():
    holes = ps.integers("hole", 6)
    apart = [first != second for first, second in itertools.combinations(holes, 2)]
    system = (problem := ps.Problem([apart, holes > 0, holes < 6])).system
    assert ps.check(problem, ps.Result(problem, boolean.solve(system, Budget())).proof()) == "unsat"


def test_sessions_and_explanations():
    session = ps.Session(ps.Problem({"wide": r <= 9, "low": 2 * r >= 1, "high": 2 * r <= 1.5}))
    assert session.solve().status == "sat"
    tie = session.add(x == r, "tie")
    assert session.solve().status == "unsat"
    found = ps.explain(session.problem)
    assert [one.name for one in found] == ["low", "high", "tie"] and found.bounds == ("x integer",)
    session.remove(tie)
    session.add(ps.integer("late", 0.5, 3) >= r)
    assert pickle.loads(pickle.dumps(session.solve())).solution["late"] in (1, 2, 3)


@pytest.mark.parametrize(
    "query",
    [
        lambda problem: ps.sample(problem, 2),
        ps.vertices,
        ps.trace,
        ps.ensemble,
        ps.plot,
        ps.plot_cuts,
        lambda problem: ps.ensemble(ps.Batch.from_arrays(0, 1, [[1]], [1], integer=[True])),
        lambda problem: ps.solve(problem, "hsa"),
        lambda problem: ps.optimize(problem, method="dpolysa"),
        lambda problem: ps.domains(problem, "polysa"),
        lambda problem: ps.explain(problem, "dhsa"),
        lambda problem: ps.Session(problem, "polysa").solve(),
    ],
)
def test_what_needs_reals_names_the_integer(query):
    count = ps.integer("x1", 0, 3)
    with pytest.raises(ps.InputError, match="takes no integer variables, and x1 is one"):
        query(ps.Problem([2 * count <= 3], maximize=count))


def test_an_ensemble_refuses_conjunctions():
    with pytest.raises(ps.InputError, match="no batch with `alternative`"):
        ps.ensemble(ps.Batch.from_arrays(0, 1, np.ones((1, 1, 2, 1)), np.ones((1, 1, 2)), alternative=0))


def test_a_real_and_an_integer_cannot_share_a_name():
    with pytest.raises(ps.InputError, match="share a name: x and x integer"):
        ps.Problem([abs(ps.real("x")) + abs(x) <= 1])


def factors(p, q, n, w):
    """Each reads the same on expressions and on Python's numbers."""
    return [
        p * w,
        n * q,
        (1 - p) * (w + n),
        p * q * w,
        (p + 2 * q) * n,
        (w > 0) * n,
        (n != 1) * 2 + (w <= n),
        p * abs(w),
    ]


@given(st.lists(st.integers(-2, 2), min_size=17, max_size=17), st.sampled_from(list(oracles.RELATIONS.values())))
def test_products_and_counts_agree_with_brute_force(rates, relation):
    def model(*variables):
        row, goal = (
            sum(a * one for a, one in zip(some, factors(*variables), strict=False)) for some in (rates, rates[8:])
        )
        return relation(row, rates[-1]), goal

    p, q, n, w = ps.boolean("p"), ps.boolean("q"), ps.integer("n", -1, 2), ps.real("w", -2, 2)
    constraint, goal = model(p, q, n, w)
    best = ps.optimize(ps.Problem([constraint, (w == -2) | (w == 0) | (w == 0.5)]), minimize=goal)
    cases = itertools.starmap(model, itertools.product((0, 1), (0, 1), range(-1, 3), (-2, 0, 0.5)))
    least = min((value for holds, value in cases if holds), default=None)
    assert (best.status, best.value) == ("infeasible" if least is None else "optimal", least)


def test_comparisons_of_arrays_are_counted_entry_by_entry():
    w, gains = ps.reals("w", (2, 2), -1, 3), np.array([[1, -5], [3, 2]])
    counts = [
        (w != 0).sum(),
        np.sum(w != 0),
        np.count_nonzero(w),
        ps.total(w != 0),
        ps.total(one != 0 for one in w.flat),
        sum(one != 0 for one in w.flat),
        ((w < 0) | (w > 0)).sum(axis=0).sum(),
        np.ones(2) @ (w != 0) @ np.ones(2),
        (np.ones((2, 2)) * (w != 0)).sum(),
        4 - (w == 0).sum(),
    ]
    for count in counts:
        best = ps.optimize(ps.Problem([count <= 2]), maximize=(gains * w).sum())
        assert (best.value, best.solution[count]) == (15, 2)
    assert ps.optimize(ps.Problem([], [w]), minimize=((w < 2) * w).sum() + (w <= 0).sum() / 2).value == -2


def test_arrays_of_booleans_are_numbers_and_constraints():
    on, level = ps.booleans("on", (2, 2)), ps.reals("level", (2, 2), 0, 5)
    rules = [on == (level > 1), (~on).any(axis=1), on[0, 0] | on[1, 0], ~on.T[0, 1], (on | (level <= 0.5)).all()]
    best = ps.optimize(ps.Problem(rules), maximize=(on * level).sum() + (~on * level).sum() + ps.where(on, 1, 0).sum())
    assert best.value == 13 and best.solution[on] == [[1, 0], [0, 1]] and best.solution[~on[0]] == [0, 1]
    assert repr(ps.any_of(on)) == repr(np.any(on)) == "on[0,0] or on[0,1] or on[1,0] or on[1,1]"
    on[0] = [True, level[1, 1] > 1]
    assert best.solution[on.sum()] == 3 and best.solution[(level[0, 0] > 1).sum()] == 1
    with pytest.raises(ps.InputError, match="expected a constraint"):
        on[0] = level[0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: x * y <= 1, "non-linear"),
        (lambda: ps.boolean("p") * x * y <= 1, "non-linear"),
        (lambda: (x * y != 1) + 1, "a count"),
        (lambda: ps.Problem(minimize=x <= 1), "is a constraint"),
        (lambda: ps.integer("n", "many"), "the lower bound of n"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(ps.InputError, match=message):
        build()


def test_a_sweep_knows_its_functions_integers(tmp_path):
    mask = [True, False]

    def draw(rng, count):
        return ps.Batch.from_arrays(0, 3, rng.normal(size=(count, 2, 2)), rng.normal(size=(count, 2)), integer=mask)

    assert ps.sweep(draw, 8, tmp_path, workers=1).problem(3).system.integers == {0}
    mask.reverse()
    with pytest.raises(ps.InputError, match="made other problems"):
        ps.sweep(draw, 8, tmp_path, workers=1)


def test_an_infinite_side_within_an_alternative():
    limits = [[[-np.inf, 9, 2]], [[np.inf, 9, 2]]]
    batch = ps.Batch.from_arrays(0, 20, np.ones((1, 1, 3, 1)), limits, alternative=[0, 0, 1])
    assert [ps.domains(problem)["x1"].upper for problem in batch] == [2, 9]

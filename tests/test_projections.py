"""`project`, `contains`, `point in problem` and `to_arrays`, against Z3."""

import itertools
from fractions import Fraction

import numpy as np
import oracles
import pandas as pd
import pytest
import z3
from hypothesis import given
from hypothesis import strategies as st
from support import answer, polysa

import polysa_jax as ps
from polysa_jax.formats.files import unparse
from polysa_jax.model import signs
from polysa_jax.model.formulas import And, AtomicFormula, Not, subformulas

x, y, z = (ps.real(name) for name in "xyz")
CONVEX = ("<=", "<=", ">=", ">=", "<", "=")


def for_z3(formula, replaced=None):
    """The comparison that is `replaced` counts as true if it stands in a conjunction, and else as false."""

    def of(node, default):
        if node is replaced:
            return z3.BoolVal(default)
        if isinstance(node, AtomicFormula):
            terms = (z3.RealVal(str(rate)) * z3.Real(one.name) for one, rate in node.difference.terms.items())
            left = sum(terms, z3.RealVal(str(node.difference.constant)))
            return oracles.RELATIONS[signs.SYMBOL[node.signs]](left, 0)
        parts = [of(part, isinstance(node, And)) for part in node.parts]
        return z3.Not(*parts) if isinstance(node, Not) else z3.And(parts) if isinstance(node, And) else z3.Or(parts)

    return of(formula, True)


def meaning(problem, replaced=None):
    facts = [for_z3(one.formula, replaced) for one in problem.constraints]
    for one in problem.variables:
        facts += [z3.Real(one.name) >= z3.RealVal(str(one.lower))] if one.lower is not None else []
        facts += [z3.Real(one.name) <= z3.RealVal(str(one.upper))] if one.upper is not None else []
    return z3.And(facts)


def assert_is_the_projection(spec, kept):
    found = ps.project(oracles.ours(spec), [f"x{at}" for at in kept])
    variables, facts = oracles.theirs(spec)
    dropped = [one for at, one in enumerate(variables) if at not in kept]
    assert found.names == tuple(f"x{at}" for at in kept)
    assert not oracles.satisfiable(*facts, z3.Not(meaning(found)))
    impossible = z3.ForAll(dropped, z3.Not(z3.And(facts))) if dropped else z3.Not(z3.And(facts))
    assert not oracles.satisfiable(meaning(found), impossible, logic="LRA")
    for node in subformulas(one.formula for one in found.constraints):
        if isinstance(node, AtomicFormula):
            assert oracles.satisfiable(meaning(found) != meaning(found, node)), f"{node} is redundant in {found}"


def kept_of(data, n, least=1):
    return data.draw(st.lists(st.integers(0, n - 1), min_size=least, max_size=n, unique=True))


@given(oracles.specs(widest=3), st.data())
def test_projections_of_clauses(spec, data):
    assert_is_the_projection(spec, kept_of(data, len(spec[0]), 0))


@given(oracles.specs(nested=True, n=3, most=3), st.data())
def test_projections_of_nested_formulas(spec, data):
    assert_is_the_projection(spec, kept_of(data, 3))


@given(st.integers(5, 7).flatmap(lambda n: oracles.specs(n=n, relations=CONVEX, most=6)), st.data())
def test_projections_on_many_variables(spec, data):
    assert_is_the_projection(spec, kept_of(data, len(spec[0]), 4))


@pytest.mark.parametrize("seed", range(12))
def test_both_methods_agree_on_degenerate_sets(seed):
    """A few variables at a time go by elimination, and five at once by the convex hull method."""
    rng, v = np.random.default_rng(seed), ps.reals("v", 8, -2, 2)
    rows = [
        (one @ v < 2) if seed % 2 and at < 3 else (one @ v <= 2) for at, one in enumerate(rng.integers(-1, 2, (9, 8)))
    ]
    stepwise = problem = ps.Problem([rows, [v[0] + v[4] == v[7]] * (seed % 3 == 0)], v)
    for kept in (5, 4, 3):
        stepwise = ps.project(stepwise, v[:kept])
    direct = ps.project(problem, v[:3])
    assert not oracles.satisfiable(meaning(direct) != meaning(stepwise))
    assert not len(ps.redundant(direct)) and len(direct.constraints) == len(stepwise.constraints)


def texts(problem):
    return sorted(map(repr, problem.constraints))


def test_a_convex_union_becomes_one_piece():
    halves = ((x >= 0) & (x <= z) & (z <= 1)) | ((x <= 2) & (x >= z) & (z >= 1))
    assert texts(ps.project(ps.Problem([halves]), x)) == ["x <= 2", "x >= 0"]


def test_strict_rows_and_disequations_leave_out_single_points():
    u, v, w = (ps.real(name, 0, 1) for name in "uvw")
    assert texts(ps.project(ps.Problem([w < u + v]), [u, v])) == ["u + v > 0"]
    pinched = ps.project(ps.Problem([w <= u, w + v != 0.5]), [u, v])
    assert [0, 0.5] not in pinched and [0, 0.4] in pinched and [1e-9, 0.5] in pinched


def test_terms_and_booleans_are_eliminated():
    assert texts(ps.project(ps.Problem([abs(x) + abs(y) + abs(z) <= 1]), x)) == ["x <= 1", "x >= -1"]
    on = ps.boolean("on")
    found = ps.project(ps.Problem([x >= 2 * on, x <= 5 * on]), "x")
    assert [[value] in found for value in (0, 1, 2, 5, 6)] == [True, False, True, True, False]


def test_a_union_with_disequations_stays_small():
    u, v = ps.real("u", 0, 10), ps.real("v", 0, 10)
    union = ps.Problem(
        [ps.any_of((u + i * v <= 10 + i) & (v >= i) & (u != i) & (v != 2 * i) & (u - v != i) for i in range(4))]
    )
    found = ps.project(union, [u, v])
    assert not oracles.satisfiable(meaning(found) != meaning(union)) and len(found.constraints) < 20


def test_one_variable_goes_from_many():
    share = ps.reals("share", 30, 0, 1)
    assert len(ps.project(ps.Problem([share.sum() == 7]), share[1:]).constraints) == 2
    assert ps.project(ps.Problem([share.sum() <= x]), "share").names == tuple(f"share[{at}]" for at in range(30))


def test_a_dense_projection_has_the_vertices_that_qhull_finds():
    from scipy.spatial import ConvexHull

    problem = ps.Family(6, 20, tightness=-0.8).problem(seed=3)
    points = ps.vertices(problem).points[:, :3]
    found, hull = ps.project(problem, problem.names[:3]), ConvexHull(points)
    assert len(ps.vertices(found).points) == len(hull.vertices)
    assert float(ps.volume(found)) == pytest.approx(hull.volume)


def test_a_nonlinear_disequation_stays_if_its_variables_do():
    problem = ps.Problem([x * y != 1, x + y <= z, z <= 4])
    assert texts(ps.project(problem, [x, y])) == ["x + y <= 4", "x*y != 1"]
    with pytest.raises(ps.InputError, match="non-linear and involves y"):
        ps.project(problem, [x, z])


@pytest.mark.parametrize(
    ("kept", "message"),
    [
        (["x", "x"], "twice"),
        ("w", "unknown variable"),
        ("p", "only real"),
        ([x + y], "single"),
        (3, "names"),
        ("", "unknown"),
    ],
)
def test_bad_variables_are_named(kept, message):
    with pytest.raises(ps.InputError, match=message):
        ps.project(ps.Problem([(x + y <= 1) | ps.boolean("p")]), kept)


@given(st.integers(1, 3).flatmap(lambda n: st.tuples(*[oracles.specs(nested=True, n=n, most=2)] * 2)), st.data())
def test_containment(pair, data):
    marks = st.sampled_from([(), (), (), ("integer",)])
    outer, inner = (
        ([(*ends, *data.draw(marks if None not in ends else st.just(()))) for ends in bounds], formulas)
        for bounds, formulas in pair
    )
    found = ps.contains(oracles.ours(outer), oracles.ours(inner))
    if found:
        variables, facts = oracles.theirs(inner)
        _, wanted = oracles.theirs(([ends[:2] for ends in outer[0]], outer[1]))
        reals = [z3.Real(f"x{at}") for at in range(len(variables))]
        whole = [z3.IsInt(one) for one, ends in zip(reals, outer[0], strict=True) if ends[2:]]
        same = [one == other for one, other in zip(reals, variables, strict=True)]
        assert not oracles.satisfiable(*facts, *same, z3.Not(z3.And(*wanted, *whole)), logic="ALL")
    else:
        assert oracles.solves(inner, found.witness) and not oracles.solves(outer, found.witness) and found.reason


def test_containment_in_a_union_needs_no_single_piece():
    assert ps.contains(ps.Problem([(x <= 1) | (x >= 1)]), ps.Problem([], [x]))
    assert ps.contains(ps.Problem([abs(x) + abs(y) <= 2]), ps.Problem([abs(x) <= 1, abs(y) <= 1, z >= 0]))
    assert not ps.contains(ps.Problem([abs(x) + abs(y) < 2]), ps.Problem([abs(x) <= 1, abs(y) <= 1]))


def test_a_hidden_variable_of_the_outer_problem_may_take_any_value():
    side = ps.boolean("side", hidden=True)
    outer = ps.Problem([side | (x <= 1), ~side | (x >= 3)])
    assert ps.contains(outer, ps.Problem([(x <= 0) | (x >= 4)])) and not ps.contains(outer, ps.Problem([x <= 2]))
    assert [4] in outer and [0] in outer and [2] not in outer


def test_the_terms_of_a_file_keep_their_definitions():
    def script(limit):
        declared = "(declare-const u Real)(declare-const n Int)(declare-const p Bool)"
        return ps.parse(f"{declared}(assert (<= (+ (ite p (abs u) u) (to_real (to_int u)) (to_real n)) {limit}))")

    assert ps.contains(script(2), script(2)) and ps.contains(script(3), script(2))
    found = ps.contains(script(2), script(3))
    assert not found and found.witness in script(3) and found.witness not in script(2) and "violates" in found.reason


def test_a_sign_that_cannot_be_told_is_no_violation():
    steep = ps.Problem([ps.exp(ps.exp(x)) != 2, x <= 10**40])
    for question in (lambda: [10**30] in steep, lambda: ps.contains(steep, ps.Problem([x == 10**30]))):
        with pytest.raises(ps.LimitReached, match="non-linear"):
            question()
    assert [0] in steep and [10**41] not in steep


def test_containment_with_nonlinear_disequations_is_honest():
    curved = ps.Problem([x * y != 1, x <= 2])
    assert ps.contains(curved, curved) and ps.contains(ps.Problem([x <= 3]), curved)
    assert not ps.contains(curved, ps.Problem([x == 1, y == 1]))
    with pytest.raises(ps.LimitReached, match="non-linear"):
        ps.contains(curved, ps.Problem([x <= -3, y >= 5]))
    with pytest.raises(ps.InputError, match="has y, which the inner one lacks"):
        ps.contains(curved, ps.Problem([x <= 1]))


@given(oracles.specs(nested=True), st.data())
def test_membership_and_arrays_agree_with_the_formulas(spec, data):
    problem = oracles.ours(spec)
    point = data.draw(st.tuples(*[oracles.NUMBERS] * len(spec[0])))
    assert (point in problem) == oracles.solves(spec, dict(enumerate(map(oracles.rational, point))))
    twin = ps.Batch.from_arrays(**problem.to_arrays())[0]
    same = [z3.Real(one) == z3.Real(other) for one, other in zip(problem.names, ("a", "b", "c"), strict=False)]
    renamed = [(z3.Real(one), z3.Real(other)) for one, other in zip(twin.names, ("a", "b", "c"), strict=False)]
    assert not oracles.satisfiable(*same, z3.And(oracles.theirs(spec)[1]) != z3.substitute(meaning(twin), *renamed))


def test_the_forms_of_a_point():
    v, on = ps.reals("v", 2, 0, 1), ps.boolean("on")
    problem = ps.Problem([v.sum() == 0.3, on], [v, on])
    named = {"v[0]": 0.1, "v[1]": "1/5", "on": True, "other": 9}
    for point in (
        {"v": [0.1, 0.2], "on": 1, "rest": [1, 2]},
        named,
        pd.Series(named),
        np.array([0.1, 0.2, 1]),
        ps.solve(problem).solution,
    ):
        assert point in problem
    assert [0.1, 0.2, 0.5] not in problem and [0.1 + 0.2, 0, 1] not in problem and 5 in ps.Problem([x >= 5])
    for point, message in (([1], "3 numbers"), ({"on": 1}, "no value for v"), ("on", "point"), ([0, np.nan, 1], "NaN")):
        with pytest.raises(ps.InputError, match=message):
            _ = point in problem


def test_arrays_stay_exact_where_they_can():
    problem = ps.Problem([x <= Fraction(1, 3), abs(y) <= 2, x != y])
    arrays = problem.to_arrays()
    assert sorted(arrays) == ["A", "D", "b", "e", "lower", "upper"]
    assert arrays["A"].tolist() == [[3, 0], [0, 1], [0, -1]] and arrays["b"].tolist() == [1, 2, 2]
    assert problem.to_arrays(exact=True)["b"][0] == Fraction(1, 3)
    with pytest.raises(ps.InputError, match="non-linear"):
        ps.Problem([x * y != 1]).to_arrays()


def test_the_command_prints_a_file_that_it_can_read(tmp_path):
    source = tmp_path / "in.csp"
    source.write_text('var x, "y,1" in [0, 9]\nvar z\nx + "y,1" <= z\nz < 2 or x - z >= -1/3')
    printed = polysa("project", source, "x", "y,1", "--out", tmp_path / "out.smt2").stdout
    wanted = ps.project(ps.read(source), ["x", "y,1"])
    for one, other in itertools.permutations([wanted, ps.parse(printed), ps.read(tmp_path / "out.smt2")], 2):
        assert ps.contains(one, other)
    assert answer("project", source, "z,x")["variables"] == ["z", "x"]
    assert polysa("project", source, "w").exit_code == 2
    assert answer("project", source, "x", "--time-limit", 0)["status"] == "unknown"
    assert polysa("project", "-", "x", input=unparse(wanted, "csp")).stdout.splitlines()[1:] == ["var x in [0, 9]"]

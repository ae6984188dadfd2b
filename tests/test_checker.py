import copy
import json
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import ours, satisfiable, specs, theirs

import polysa_jax as ps
from polysa_jax.exact import boolean
from polysa_jax.exact.tree import TreeSearch
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import ONE
from polysa_jax.proof import rounded
from polysa_jax.proof.bounding import leaves, paths
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.refutations import check_refutation
from polysa_jax.proof.steps import Branch, EmptyDomain, Farkas, Lemma, Lemmas, Split, Vanishes

x, y = ps.real("x", 0, 10), ps.real("y")
TREE = ps.Problem([(x <= 1) | (x >= 9), y >= 3, y <= 7, x == y])


def test_a_tampered_point_is_rejected():
    result = ps.solve(ps.Problem([x + y == 3, y != 1]))
    for solution in (
        {"x": "2", "y": "1"},
        {"x": "-1", "y": "4"},
        {"x": "1", "y": "2.000000000000000000001"},
        {"x": "3"},
    ):
        with pytest.raises(ps.ProofError):
            ps.check(result.problem, result.proof() | {"solution": solution})


def tamperings(steps):
    yield from (steps[:index] + steps[index + 1 :] for index in range(len(steps)))
    yield [*steps, steps[-1]]
    yield [steps[0] | {"order": steps[0]["order"][:1]}, steps[1]]
    for index, step in enumerate(steps):
        for position in range(len(step.get("multipliers", ()))):
            for factor in (-1, 0, 20):
                changed = copy.deepcopy(steps)
                pair = changed[index]["multipliers"][position]
                pair[1] = str(Fraction(pair[1]) * factor)
                if factor != 20 or pair[0] > 1:  # more of a bounded variable's own row may still be a proof
                    yield changed


def test_a_tampered_tree_is_rejected():
    document = json.loads(json.dumps(ps.solve(TREE).proof()))
    assert ps.check(TREE, document) == "unsat"
    for steps in tamperings(document["steps"]):
        with pytest.raises(ps.ProofError):
            ps.check(TREE, document | {"steps": steps})


def test_version_1_proofs_stay_valid():
    steps = [
        {"step": "branch", "clause": 0, "order": [0, 1]},
        {"step": "farkas", "multipliers": [[0, "1"], [2, "1"], [4, "-1"]]},
        {"step": "farkas", "multipliers": [[1, "1"], [3, "1"], [4, "1"]]},
    ]
    assert ps.check(TREE, {"format": "polysa-proof", "version": 1, "status": "unsat", "steps": steps}) == "unsat"


@pytest.mark.parametrize("change", [{"version": 4}, {"format": "x"}, {"steps": [{"step": "trust me"}]}, {"steps": 3}])
def test_a_malformed_proof_is_bad_input(change):
    with pytest.raises(ps.InputError):
        ps.check(TREE, ps.solve(TREE).proof() | change)


@pytest.mark.parametrize(
    ("constraints", "steps"),
    [
        ([x <= 0], [Farkas({0: ONE})]),
        ([x <= 0], [Farkas({})]),
        ([x <= 0], [Farkas({-1: ONE})]),
        ([x <= 0], [EmptyDomain(0)]),
        ([x <= 0], [Split(0, (1,)), Farkas({0: ONE})]),
        ([(x < 0) | (x > 1)], [Farkas({0: ONE})]),
        ([(x < 0) | (x > 1)], [Branch(0, (0, 0)), Farkas({0: ONE}), Farkas({0: ONE})]),
        ([x != -1], [Farkas({0: ONE})]),
        ([x * x != 4], [Vanishes(0)]),
        ([abs(y) - y != 0], [Vanishes(0)]),
        ([(x * y - y * x != 0) | (x > 1)], [Vanishes(0)]),
        ([(x < 1) | (y > 1)], [Lemmas([])]),
        ([x + y <= 1], [Lemmas([Lemma((2,), [Farkas({0: ONE})])])]),
    ],
)
def test_false_refutations_are_rejected(constraints, steps):
    with pytest.raises(ps.ProofError):
        check_refutation(ps.Problem(constraints).system, steps)


@given(specs(widest=2, n=2, most=8), st.data())
def test_a_proof_never_carries_over_to_a_satisfiable_problem(spec, data):
    problem = ours(spec)
    for outcome in (ps.solve(problem).outcome, boolean.solve(problem.system, Budget())):
        if outcome.proof is not None and spec[1]:
            _, atoms = spec[1][index := data.draw(st.integers(0, len(spec[1]) - 1))]
            relaxed = [(row, data.draw(st.sampled_from(["<=", ">=", "!="])), bound) for row, _, bound in atoms]
            other = (spec[0], [*spec[1][:index], ("or", relaxed), *spec[1][index + 1 :]])
            accepted = outcome.checked(ours(other).system, Budget()).proof is not None
            assert not (accepted and satisfiable(*theirs(other)[1]))


def test_a_faulty_search_gives_unknown(monkeypatch):
    for lie in (Outcome([ONE * 20]), Outcome(proof=[Farkas({0: ONE})])):
        monkeypatch.setattr(TreeSearch, "solve", lambda *_, lie=lie: lie)
        assert "checker rejected" in ps.solve(ps.Problem([x <= 5])).reason


SCALES = st.sampled_from([1, 1, 1e-3, 1e9, 1e-160, 1e150, 1e-320, 1e300])
DIGITS = st.lists(st.sampled_from([0, 0.1, 0.2, 0.3, -0.7, 1, -1.1, 2.2]), min_size=3, max_size=3).map(np.array)


@given(DIGITS, DIGITS, SCALES, SCALES, st.integers(-40, 40))
@np.errstate(all="ignore")
def test_rounded_checks_never_accept_what_fractions_reject(row, point, row_scale, point_scale, ulps):
    row, point = row * float(row_scale), point * float(point_scale)
    limit = np.nan_to_num((row @ point) + ulps * np.spacing(np.nan_to_num(row @ point)))
    excess = sum(Fraction(repr(a)) * Fraction(repr(b)) for a, b in zip(row.tolist(), point.tolist(), strict=True))
    excess -= Fraction(repr(float(limit)))
    inequality = ps.Batch.from_arrays(point, point, [[row]], [[limit]])
    disequation = ps.Batch.from_arrays(point, point, D=[[row]], e=[[limit]])
    strict = ps.Batch.from_arrays(point, point, [[row]], [[limit]], strict=True)
    assert excess <= 0 or not rounded.points_hold(inequality, point[None])[0]
    assert excess < 0 or not rounded.points_hold(strict, point[None])[0]
    assert excess != 0 or not rounded.points_hold(disequation, point[None])[0]
    assert excess > 0 or not rounded.multipliers_refute(inequality, np.array([[0.3]]))[0]


def test_rounded_multipliers_need_the_right_sign_and_the_right_bound():
    batch = ps.Batch.from_arrays([[0], [0], [-np.inf]], np.inf, [[[1]], [[-1]], [[1]]], [[-1], [1], [-1]])
    assert rounded.multipliers_refute(batch, np.array([[1.0], [-1], [1]])).tolist() == [True, False, False]


def test_a_tampered_float_tree_is_rejected():
    batch = ps.Batch.from_arrays(0, 10, [[[[1], [1]], [[-1], [-1]]]], [[[1, -1], [-5, -6]]])
    tree = np.array([[1, 0, 2, 0], [1, 0, -2, 0], [-1, 0, 0, 0]], np.int16)
    y = np.array([[1.0, 0, 1, 0], [1, 0, 0, 1], [0, 1, 0, 0]])

    def refutes(tree, y):
        marks = np.ones((1, len(y)), bool)
        steps = leaves.Steps(marks, ~marks, marks, tree[None], y[None], tree[-1:], y[None, :1])
        tree_bound = leaves.bound_after(
            leaves.TreeBound.blank(1, 4, float), leaves.DisjunctivePrograms.of(batch, np.zeros((1, 1))), steps
        )
        return tree_bound.sound[0] and min(tree_bound.other_bound, tree_bound.open_bound) == np.inf

    assert refutes(tree, y)
    assert not any(refutes(np.delete(tree, leaf, 0), np.delete(y, leaf, 0)) for leaf in range(3))
    assert not refutes(tree, y[[0, 1, 0]]) and not refutes(tree, y[[2, 1, 2]])


def test_a_search_may_only_go_deeper_until_its_path_is_refuted():
    def follows(after):
        return paths.paths_follow(np.array([1, -2, 0, 0]), np.array(after), False)

    assert follows([1, -2, 0, 0]) and follows([1, -2, 4, 3])
    assert not any(map(follows, ([1, -2, -3, 0], [-1, 0, 0, 0], [1, 0, 0, 0], [1, -2, 2, 0], [1, 2, 0, 0])))

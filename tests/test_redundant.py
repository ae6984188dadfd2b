"""`redundant`, against Z3."""

import operator

import numpy as np
import pytest
import z3
from hypothesis import given
from hypothesis import strategies as st
from oracles import ours, satisfiable, specs, theirs
from support import answer, polysa

import polysa_jax as ps

x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)


@given(st.one_of(specs(), specs(widest=3), specs(nested=True)))
def test_the_rest_imply_those_listed_and_no_other(spec):
    problem, facts, count = ours(spec), theirs(spec)[1], len(spec[1])
    found = ps.redundant(problem)
    kept = [at for at in range(count) if problem.constraints[at] not in found]
    assert not found.undecided and found.problem.constraints == tuple(problem.constraints[at] for at in kept)
    for at in range(count):
        others = [facts[one] for one in kept if one != at]
        assert satisfiable(*facts[count:], *others, z3.Not(facts[at])) == (at in kept)


def test_terms_and_nonlinear_disequations():
    rules = {"ball": abs(x) + abs(y) <= 2, "again": x + y <= 2, "far": (x * y != 1) | (x <= 5), "curve": x * y != 0.5}
    found = ps.redundant(ps.Problem(rules))
    assert [one.name for one in found] == ["again", "far"] and [one.name for one in found.undecided] == ["curve"]
    assert "non-linear" in found.reason and "2 of 4" in found._repr_html_()


def test_a_time_limit_proves_nothing():
    found = ps.redundant(ps.Problem([x <= 1, x <= 2]), time_limit=0)
    assert not len(found) and len(found.undecided) == 2 and "time" in found.reason


def test_the_command(tmp_path):
    (file := tmp_path / "a.csp").write_text("var x in [0, 9]\ntight: x <= 2\nloose: x <= 5\n")
    assert polysa("redundant", file).stdout == "sat\n1 of 2 constraints follow from the others\nline 3: loose: x <= 5\n"
    assert [one["name"] for one in answer("redundant", file)["redundant"]] == ["loose"]


@pytest.mark.parametrize("kind", ["whole", "long", "ties", "equality", "strict", "open"])
def test_many_rows_agree_with_z3(kind):
    rng, names = np.random.default_rng(3), z3.Reals("a b c d")
    A = rng.normal(size=(30, 4)) if kind == "long" else rng.integers(-2, 3, (30, 4))
    b = np.full(30, 2) if kind == "ties" else rng.integers(1, 9, 30)
    if kind == "open":
        A[:, 0] = -abs(A[:, 0])
    relations = [operator.lt if kind == "strict" and at % 2 else operator.le for at in range(30)]
    if kind == "equality":
        relations[4], b[4] = operator.eq, 0
    rows = list(zip(relations, A.tolist(), b.tolist(), strict=True)) * (2 if kind == "ties" else 1)
    v = ps.reals("v", 4)
    problem = ps.Problem([relation(v @ row, bound) for relation, row, bound in rows])
    facts = [
        relation(z3.Sum([z3.RealVal(repr(rate)) * one for rate, one in zip(row, names, strict=True)]), bound)
        for relation, row, bound in rows
    ]
    kept = set(range(len(rows)))
    for at in reversed(range(len(rows))):
        if not satisfiable(*(facts[one] for one in kept - {at}), z3.Not(facts[at])):
            kept.remove(at)
    found = ps.redundant(problem)
    assert not found.undecided and found.problem.constraints == tuple(problem.constraints[at] for at in sorted(kept))
    assert 0 < len(found) == len(rows) - len(kept)

"""No method gives a wrong answer on small degenerate problems. Z3 confirms every conflict."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import NUMBERS, assert_right, ours, specs

import polysa_jax as ps
from polysa_jax.exact import boolean
from polysa_jax.model.budget import Budget


@given(st.one_of(specs(), specs(widest=3), specs(nested=True)), st.integers(0, 9))
def test_auto(spec, seed):
    assert_right(spec, ps.solve(ours(spec), seed=seed))


@given(st.one_of(specs(widest=3, most=10), specs(nested=True)))
def test_clause_learning(spec):
    problem = ours(spec)
    assert_right(spec, ps.Result(problem, boolean.solve(problem.system, Budget())))


@given(st.data())
def test_clause_learning_on_differences(data):
    sides = st.sampled_from([(1, -1, 0), (0, 1, -1), (-1, 0, 1), (2, 0, -2), (1, 0, 0), (0, 0, -3)])
    atom = st.tuples(sides, st.sampled_from(["<", "<=", "=", "!=", ">"]), NUMBERS)
    clauses = data.draw(st.lists(st.tuples(st.just("or"), st.lists(atom, min_size=1, max_size=2)), max_size=12))
    problem = ours(spec := ([(None, None), (0, 1), (0, None)], clauses))
    assert_right(spec, ps.Result(problem, boolean.solve(problem.system, Budget())))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "widest", "complete"),
    [
        ("hsa", 1, True),
        ("polysa", 1, True),
        ("dhsa", 2, True),
        (ps.Dhsa(csa=False, coa=False), 2, True),
        ("dpolysa", 2, False),
        (ps.Polysa.plain(complete_below=0), 1, False),
        (ps.Dpolysa(complete_below=0, capacity=16, partners=4), 2, False),
    ],
    ids=["hsa", "polysa", "dhsa", "dhsa-unordered", "dpolysa", "plain-sample", "guided-sample"],
)
@given(data=st.data())
def test_paper_methods(method, widest, complete, data):
    spec = data.draw(specs(widest, boxed=True, n=3, most=4))
    assert_right(spec, ps.solve(ours(spec), method, restarts=1), complete)


@pytest.mark.parametrize("t", [1, 3])
@pytest.mark.parametrize("precision", ["float64", "float32"])
@given(data=st.data())
def test_auto_on_the_device(t, precision, data):
    batch = data.draw(st.lists(specs(t, n=3, relations=("<=", "<=", "<", "="), most=8), min_size=2, max_size=4))
    planes = data.draw(st.tuples(*[NUMBERS] * 4))
    A, b = np.zeros((len(batch), 8, t, 3)), np.full((len(batch), 8, t), np.inf)
    kinds, present = np.full(b.shape, "<="), np.ones(b.shape, bool)
    for index, (_, clauses) in enumerate(batch):
        for row, (_, atoms) in enumerate(clauses):
            present[index, row, len(atoms) :] = False
            for position, atom in enumerate(atoms):
                A[index, row, position], kinds[index, row, position], b[index, row, position] = atom
        clauses += [("and", [])] * (8 - len(clauses)) + [(planes[:3], "!=", planes[3])]
    bounds = np.array([spec[0] for spec in batch], float)
    lower, upper = (
        np.where(np.isnan(bounds[..., side]), end, bounds[..., side]) for side, end in enumerate([-np.inf, np.inf])
    )
    D, e = np.broadcast_to(planes[:3], (len(batch), 1, 3)), np.full((len(batch), 1), planes[3])
    arrays = ps.Batch.from_arrays(lower, upper, A, b, D, e, present=present, strict=kinds == "<", equal=kinds == "=")
    out = ps.solve_batch(arrays, precision=precision)
    for spec, status, result in zip(batch, out.status, out, strict=True):
        assert result.status == status
        assert_right(spec, result)


@given(st.lists(specs(widest=2, n=3, most=4) | specs(), max_size=5))
def test_lists_of_mixed_sizes(batch):
    out = ps.solve_batch([ours(spec) for spec in batch])
    assert len(out) == len(batch)
    for spec, result in zip(batch, out, strict=True):
        assert_right(spec, result)

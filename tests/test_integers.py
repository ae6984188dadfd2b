"""Integer variables, products with Booleans, counts, and batches that have integers or conjunctions."""

from __future__ import annotations

import json
import pickle

import numpy as np
import pytest
from gmpy2 import mpq

import polysa_jax as ps
from polysa_jax.proof.document import unsat_document
from polysa_jax.proof.steps import Farkas, IntegerSplit

ONE = mpq(1)


def half_proof(split: IntegerSplit) -> dict:
    """That `2*x == 1` has no whole solution."""
    leaves = [Farkas({0: mpq(-way), key: mpq(2 * way)}) for key, _ in split.cases for way in [1 - 2 * bool(key.bound)]]
    return json.loads(json.dumps(unsat_document([split, *leaves])))


@pytest.mark.parametrize("upper_first", [False, True])
def test_the_checker_splits_only_integers(upper_first):
    document = half_proof(IntegerSplit(((0, ONE),), mpq(0), upper_first))
    assert document["version"] == 2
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

"""Basis verification proves nothing false, whatever basis it is given and however extreme the numbers are."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_minimum, degenerate_programs

import polysa_jax as ps
from polysa_jax.exact.optimum import Optimizer
from polysa_jax.exact.sparse import Singular, SparseSystem
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import exact
from polysa_jax.model.packing import Packed
from polysa_jax.proof.basis import verify
from polysa_jax.proof.basis.evidence import AT_LOWER, AT_UPPER, FALLS, RISES, SUPERBASIC, Bases, MinimumStatus, Programs
from polysa_jax.proof.basis.ties import counted, limit
from polysa_jax.solvers.exact_programs import basis_of

SEEDS = st.integers(0, 2**32)


def any_bases(rng, count):
    """Four of eight variables are nonbasic, at any end. One variable rises or falls, and nudges have any sign."""
    nonbasic = rng.permuted(np.tile(np.arange(8) < 4, (count, 1)), axis=1)
    ends = np.where(np.arange(8) < 4, rng.choice([AT_LOWER, AT_LOWER, AT_UPPER, SUPERBASIC], (count, 8)), AT_UPPER)
    marks = (np.arange(8) == rng.integers(0, 12, (count, 1))) * rng.choice([RISES, FALLS], (count, 1))
    perturbed, y, vertex, duals = (rng.choice([0, 1e-9, -1e-9, 1, -1], (count, size)) for size in (8, 4, 4, 4))
    return Bases(
        rng.integers(1, 4, count, np.int8), (nonbasic * ends | marks).astype(np.int8), perturbed, y, vertex, duals
    )


@pytest.mark.parametrize("prove", [verify.prove, verify.prove_in_whole_numbers])
def test_a_basis_picked_at_random_proves_only_the_truth(prove):
    rng, count = np.random.default_rng(0), 30_000
    batch, c = degenerate_programs(rng, count)
    rows = (array[:, :, 0] for array in (batch.A, batch.b, batch.equal, batch.strict))
    traits = np.ones(count, bool), np.full(count, bool(batch.D.shape[1])), np.zeros(count)
    programs, bases = Programs(batch.lower, batch.upper, *rows, c, *traits), any_bases(rng, count)
    proved = verify.prove(programs, bases, True)
    proved = prove(programs, bases._replace(vertex=proved.x, duals=proved.y), True)
    assert {0, 1, 2} <= set(proved.status) and (prove is not verify.prove or len(set(proved.status)) == 5)
    for status in list(MinimumStatus)[1:]:
        for index in np.flatnonzero(proved.status == status)[:120]:
            assert_minimum(batch, c, index, str(status), proved.value[index], proved.x[index])


@given(SEEDS)
def test_exact_pivots_reach_the_truth_from_any_basis(seed):
    batch, c = degenerate_programs(rng := np.random.default_rng(seed), 6)
    packed = Packed.of_batch(batch)
    for index, codes in enumerate(any_bases(rng, 6).codes):
        terms = tuple((column, exact(cost)) for column, cost in enumerate(c[index].tolist()) if cost)
        found = Optimizer(batch[index].system, None, Budget(), 0).minimize(terms, basis_of(packed, index, codes))
        assert_minimum(batch, c, index, found.status, found.value, np.zeros(4), "1e-15")


@given(SEEDS)
def test_sparse_systems_are_solved_both_ways(seed):
    rng = np.random.default_rng(seed)
    matrix, sides = rng.integers(-3, 4, (7, 7)) * (rng.random((7, 7)) < 0.5), rng.integers(1, 9, 7).tolist()
    rows = [tuple((column, exact(value)) for column, value in enumerate(row) if value) for row in matrix.tolist()]
    try:
        system = SparseSystem(rows)
        point, weights = system.point(list(map(exact, sides))), system.weights(tuple(enumerate(map(exact, sides))))
    except Singular:
        assert np.linalg.matrix_rank(matrix) < 7
    else:
        assert (matrix.astype(object) @ point).tolist() == (weights @ matrix.astype(object)).tolist() == sides


@pytest.mark.parametrize("on_device", [False, True])
def test_only_short_decimals_are_counted(on_device):
    short = np.array([0, 0.1, -0.0003, 2.5, 123456.789, 9_999_999_999.9999])
    others = np.r_[np.nextafter(short, np.inf), np.nextafter(short, -np.inf), 1e-5, 1 / 3, 1e10, 1e-300, np.inf, np.nan]
    with jax.enable_x64(True):
        count = jax.jit(lambda values: counted(values, jax.numpy)) if on_device else counted
        found = np.asarray(count(np.r_[short, others]))
    assert found.tolist() == [0, 1000, -3, 25_000, 1_234_567_890, 10**14 - 1, *[limit(short)] * len(others)]


@given(SEEDS, st.sampled_from([1e-300, 1e-160, 1e-12, 1, 1, 1e12, 1e160, 1e290]))
def test_nearly_parallel_rows_at_any_scale(seed, scale):
    """The last row all but cancels two others, so far-away solutions come and go with the last bits."""
    batch, c = degenerate_programs(rng := np.random.default_rng(seed), 6)
    rows = np.concatenate([batch.A[:, :, 0], batch.b], axis=2)
    rows[:, 3] = rng.choice([0, 0, 0, 1e-16, -1e-13, 1e-9], (6, 5)) - rows[:, 0] - rows[:, 1]
    rows *= np.where(rng.random((6, 4, 1)) < 0.7, scale, 1)
    batch = ps.Batch.from_arrays(batch.lower, batch.upper, rows[..., :4], rows[..., 4], equal=batch.equal[..., 0])
    out, decided = ps.optimize(batch, minimize=c), ps.solve_batch(batch)
    for index in range(6):
        assert_minimum(batch, c, index, out.status[index], out.value[index], out.x[index])
        assert (decided.status[index] == ps.Status.UNSAT) == (out.status[index] == "infeasible")

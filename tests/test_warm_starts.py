"""Warm starts in the native kernel. CI also runs this file under the sanitizers, so it loads no JAX."""

import itertools

import hard_programs
import hard_trees
import numpy as np
import pytest
from test_kernel import assert_same

import polysa_jax as ps
from experiments import peers, shared_matrices, workloads
from polysa_jax.model.budget import Budget
from polysa_jax.model.linear_programs import LinearPrograms, Start
from polysa_jax.model.packing import Packed
from polysa_jax.native import binding, tree
from polysa_jax.proof.basis.evidence import OPTIMAL, UNKNOWN, MinimumStatus
from polysa_jax.proof.certificates import Certificates
from polysa_jax.solvers.exact_programs import exact_minimum


def programs_of(batch, c, start=None):
    return LinearPrograms.of(Packed.of_batch(batch), c, True, start=start)


def solved(programs, threads=1):
    found = Certificates.blank(len(programs.source), *programs.source.shape[:2])
    binding.solve(programs, found, Budget(), threads)
    return found


def searched(programs, most_work=1 << 14, **options):
    return tree.search(tree.Clauses.of(programs), Budget(), 1, most_work, **options)


def drawn(workload, count):
    arrays, c = workload(np.random.default_rng(0), count)
    return ps.Batch.from_arrays(**arrays), c


def assert_agree(warm, cold):
    """The answers must agree where both are proved."""
    both = (warm.status != UNKNOWN) & (cold.status != UNKNOWN)
    np.testing.assert_array_equal(warm.status[both], cold.status[both])
    optimal = both & (cold.status == OPTIMAL)
    for one, other in itertools.permutations((warm.rows(optimal), cold.rows(optimal))):
        assert (one.bound <= other.value + 2 * abs(other.value - other.bound)).all()


@pytest.mark.parametrize("workload", [*workloads.LINEAR, workloads.assignment, workloads.mixed, workloads.max_flow])
def test_a_neighbours_basis_leads_to_the_optimum_of_highs(workload):
    batch, c = drawn(workload, 40)
    warm = solved(programs_of(batch, c, Start(np.roll(solved(programs_of(batch, c)).codes, 1, 0))))
    assert (warm.status != UNKNOWN).all()
    np.testing.assert_allclose(warm.value, peers.highs_minima(batch, c, 1)[0], rtol=1e-8, atol=1e-9)


def test_an_optimal_start_is_kept_among_ties():
    batch, c = drawn(workloads.transport, 50)
    other = solved(programs_of(batch, c))
    warm = solved(programs_of(batch, np.ones_like(c), Start(other.codes)))
    np.testing.assert_array_equal(warm.x, other.x)


@pytest.mark.parametrize("kind", hard_programs.KINDS)
def test_any_codes_are_harmless(kind):
    batch, c = kind(rng := np.random.default_rng(0), 200)
    cold = solved(programs_of(batch, c))
    shape = cold.codes.shape
    for codes in (rng.integers(-128, 128, shape), rng.permuted(cold.codes, axis=1), np.full((1, shape[1]), -1)):
        warm = solved(programs := programs_of(batch, c, Start(codes.astype(np.int8))))
        assert_agree(warm, cold)
        assert warm.status[cold.status != UNKNOWN].all()
        assert_same(solved(programs.take(order := rng.permutation(200)), 3), warm.rows(order))
        assert_same(solved(programs.part(slice(7, 9))), warm.rows(slice(7, 9)))
    for ignored in (Start(), Start(0 * cold.codes), Start(cold.codes[:, 1:])):
        assert_same(solved(programs_of(batch, c, ignored)), cold)


@pytest.mark.parametrize("workload", workloads.DISJUNCTIVE + workloads.INTEGER)
def test_a_tree_takes_its_start_as_the_first_incumbent(workload):
    batch, c = drawn(workload, 20)
    cold = searched(programs_of(batch, c))
    programs = programs_of(batch, c, Start(None, cold.selection, cold.x))
    np.testing.assert_allclose(searched(programs, 0).value, cold.value, rtol=1e-8)
    warm = searched(programs)
    assert_agree(warm, cold)
    assert (warm.status == cold.status).all() and warm.work.sum() < cold.work.sum()


@pytest.mark.parametrize("kind", hard_trees.KINDS)
def test_any_selection_and_point_are_harmless(kind):
    batch, c = hard_trees.KINDS[kind](rng := np.random.default_rng(0), 200)
    cold = searched(programs_of(batch, c))
    numbers = rng.choice([np.nan, np.inf, -1e300, 0.5, *range(-2, 3)], cold.x.shape)
    rows = rng.choice([-1, 2**31 - 1, *range(12)], cold.selection.shape).astype(np.int32)
    for selection, x in ((cold.selection, cold.x), (rows, numbers), (rows, None), (None, cold.x[::-1])):
        warm = searched(programs_of(batch, c, Start(None, selection, x)))
        assert_agree(warm, cold)
        assert warm.status[cold.status != UNKNOWN].all()


def _sparse(rng, m, n, numbers):
    """The matrix has at least one entry in each row and each column."""
    is_entry = rng.random((m, n)) < 0.02
    is_entry[np.arange(m + n) % m, rng.permutation(m + n) % n] = is_entry[np.arange(n) % m, np.arange(n)] = True
    return is_entry * rng.choice(numbers, (m, n))


def ties(rng, count, m=48, n=60):
    """These are degenerate on both sides, with fixed columns and redundant equalities. Some are infeasible."""
    A, x = _sparse(rng, m, n, [-1.0, 1, 2]), rng.integers(0, 3, n) + (rng.random((count, n)) < 0.05)
    A[0], A[1] = A[2] + A[3], A[4]
    is_fixed, b = rng.random(n) < 0.1, x @ A.T - (rng.random((count, m)) < 0.002)
    arrays = dict(lower=x * is_fixed, upper=np.where(is_fixed, x, 3), A=A, b=b, equal=np.arange(m) < 20)
    return arrays, 1.0 * rng.integers(-1, 2, n) + (rng.random((count, n)) < 0.03)


def decimals(rng, count, m=50, n=70):
    """Some rows touch a point in decimals, and others miss it by less than any tolerance."""
    A, x = _sparse(rng, m, n, [-0.3, 0.1, 1.7, 1]), rng.integers(0, 2, n) + (rng.random((count, n)) < 0.05)
    b = (x @ A.T).round(1) + (rng.random((count, m)) < 0.01) * rng.choice([1e-14, 1e-11, 1e-8], (count, m))
    return dict(lower=0, upper=2, A=A, b=b), np.tile(rng.choice([-0.1, 0, 0.3], n), (count, 1))


def open_sides(rng, count, m=60, n=40):
    """These are dense, with free variables and far bounds. Some are unbounded."""
    A, c = rng.normal(size=(m, n)), rng.normal(size=(count, n))
    c = -rng.random(m) @ A + c * rng.choice([0.1, 3], (count, 1), p=[0.9, 0.1])
    return dict(lower=rng.choice([-np.inf, -1e9, 0], n), A=A, b=rng.random(m) + 0.1 * rng.random((count, m))), c


def unstable(rng, count, steps=40):
    """The state grows at each step, so that the tableau has entries of every size."""
    A = np.c_[np.eye(steps) - rng.choice([0.5, 1.3, 2]) * np.eye(steps, k=-1), -np.eye(steps)]
    b = rng.normal(size=(count, steps)).round(1) * (rng.random(steps) < 0.2)
    limits = np.repeat([10.0, 1], steps)
    return dict(lower=-limits, upper=limits, A=A, b=b, equal=True), np.tile(rng.normal(size=2 * steps), (count, 1))


SHARED = [*shared_matrices.SHARED, ties, decimals, open_sides, unstable]


@pytest.mark.parametrize("workload", SHARED)
def test_scenarios_agree_with_highs(workload):
    batch, c = drawn(workload, 30)
    found, values = solved(programs_of(batch, c)), peers.highs_minima(batch, c, 1)[0]
    is_proved = found.status != UNKNOWN
    assert is_proved.mean() > 0.9
    np.testing.assert_allclose(found.value[is_proved], values[is_proved], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("workload", SHARED)
def test_a_scenarios_answer_does_not_depend_on_its_neighbours(workload):
    arrays, c = workload(rng := np.random.default_rng(1), 150)
    found = solved(programs := programs_of(batch := ps.Batch.from_arrays(**arrays), c))
    assert batch.A.strides[0] == 0
    copies = ps.Batch.from_arrays(**arrays | {"A": np.tile(arrays["A"], (150, 1, 1))})
    assert_same(solved(programs_of(copies, c)), found)
    assert_same(solved(programs_of(batch[::-1], c[::-1]), 3), found.rows(slice(None, None, -1)))
    assert_same(solved(programs.take(one := rng.integers(150, size=1))), found.rows(one))


@pytest.mark.parametrize("workload", SHARED)
def test_what_is_proved_of_a_scenario_holds_in_rationals(workload):
    batch, c = drawn(workload, 3)
    found = solved(programs := programs_of(batch, c))
    for index in np.flatnonzero(found.status).tolist():
        truth = exact_minimum(programs, index, found.codes[index], Budget(), 0)
        assert truth.status == str(MinimumStatus(found.status[index]))
        if found.status[index] == OPTIMAL:
            assert found.bound[index] <= float(truth.value) == pytest.approx(found.value[index], rel=1e-8)


def test_a_near_tie_in_a_sparse_matrix_is_not_taken_for_one():
    """A tank is filled to just its capacity, or to 1e-13 more. Most rows have no part in that."""
    inflows = np.random.default_rng(2).integers(1, 10**13, (100, 60))
    A = np.kron(np.eye(2), np.eye(30) - np.eye(30, k=-1))
    excess, upper = np.arange(100) % 2, np.full((100, 60), np.inf)
    upper[:, 9] = (inflows[:, :10].sum(1) - excess) / 1e13
    batch = ps.Batch.from_arrays(0, upper, A, inflows / 1e13, equal=True)
    status = solved(programs_of(batch, np.ones((100, 60)))).status
    np.testing.assert_array_equal(status == OPTIMAL, excess == 0)


def test_odd_numbers_do_not_reach_the_next_scenario():
    arrays, c = shared_matrices.battery(rng := np.random.default_rng(3), 200)
    b = arrays["b"].copy()
    for array in (b, c):
        array[rng.integers(200, size=40), rng.integers(48, size=40)] = rng.choice([1e308, -1e308, 1e-310, 1e30], 40)
    c[::17], c[5, 5] = 0, np.nan
    shared, copies = (ps.Batch.from_arrays(**arrays | {"A": A, "b": b}) for A in (arrays["A"], [arrays["A"]] * 200))
    assert_same(solved(programs_of(shared, c)), solved(programs_of(copies, c)))

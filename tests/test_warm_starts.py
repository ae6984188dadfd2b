"""Warm starts in the native kernel. CI also runs this file under the sanitizers, so it loads no JAX."""

import itertools

import hard_programs
import hard_trees
import numpy as np
import pytest
from test_kernel import assert_same

import polysa_jax as ps
from experiments import peers, workloads
from polysa_jax.model.budget import Budget
from polysa_jax.model.linear_programs import LinearPrograms, Start
from polysa_jax.model.packing import Packed
from polysa_jax.native import binding, tree
from polysa_jax.proof.basis.evidence import OPTIMAL, UNKNOWN
from polysa_jax.proof.certificates import Certificates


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
    """Where both are proved."""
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

"""The native tree search without the host's help. CI also runs this file under the sanitizers, so it loads no JAX."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hard_trees import KINDS, assert_minimum, facts_of, is_satisfiable

import polysa_jax as ps
from experiments import big_m, workloads
from polysa_jax.exact.statement import Statement
from polysa_jax.exact.tree_proofs import refutation
from polysa_jax.model.budget import Budget
from polysa_jax.model.families import VARIANTS
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.numbers import exact
from polysa_jax.model.packing import Drawn, Packed
from polysa_jax.native import tree
from polysa_jax.native.tree import Clauses, ReportedSteps, TreeAnswers
from polysa_jax.proof.basis.evidence import INFEASIBLE, OPTIMAL, UNBOUNDED, UNKNOWN, MinimumStatus
from polysa_jax.proof.certificates import StepKind


def searched(source, c=None, threads=1, most_work=1 << 14, **options):
    source = Packed.of_batch(source) if isinstance(source, ps.Batch) else source
    return tree.search(Clauses.of(LinearPrograms.of(source, c, True)), Budget(), threads, most_work, **options)


def assert_same(left, right):
    for name, mine, other in zip(TreeAnswers._fields, left, right, strict=True):
        np.testing.assert_array_equal(mine, other, err_msg=name)


def drawn(workload, count, **changes):
    arrays, c = workload(np.random.default_rng(0), count)
    return ps.Batch.from_arrays(**arrays | changes), c


@pytest.mark.parametrize("kind", KINDS)
def test_what_is_proved_is_true_for_z3(kind):
    batch, c = KINDS[kind](np.random.default_rng(0), 60)
    optima, points = searched(batch, c), searched(batch)
    assert (optima.status != UNKNOWN).mean() > 0.6 and (points.status != UNKNOWN).mean() > 0.8
    for index in np.flatnonzero(optima.status):
        status = str(MinimumStatus(optima.status[index]))
        assert_minimum(batch, c, index, status, optima.value[index], optima.x[index])
    for index in np.flatnonzero(points.status):
        variables, facts = facts_of(batch, index)
        if points.status[index] == OPTIMAL and not points.needs_basis[index]:
            facts += [one == str(Fraction(str(value))) for one, value in zip(variables, points.x[index], strict=True)]
        assert is_satisfiable(*facts) == (points.status[index] == OPTIMAL)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("most_work", [3, 1 << 14])
def test_every_bound_has_a_certificate_that_holds_in_rationals(kind, most_work):
    batch, c = KINDS[kind](np.random.default_rng(1), 60)
    assert_certified(batch, c, searched(batch, c, most_work=most_work, report=ReportedSteps.CERTIFICATE))


def assert_certified(batch, c, found):
    bounded = np.flatnonzero((found.bound > -np.inf) & c.any(1))
    assert len(bounded) > 10
    for index in bounded.tolist():
        one = LinearPrograms.of(Packed.of_batch(batch[index : index + 1]), c[index : index + 1], True)
        statement = Statement.of_arrays(one.packed.batch)
        if found.bound[index] < np.inf:
            statement = statement.below(one.terms(0), exact(found.bound[index]))
        outcome = refutation(statement, found.steps[index], Budget(), 0)
        assert outcome.proof is not None, (index, outcome)


@pytest.mark.parametrize("workload", workloads.DISJUNCTIVE + workloads.INTEGER)
def test_a_certificate_proves_no_more_than_is_true(workload):
    batch, c = drawn(workload, 1)
    found, terms = (
        searched(batch, c, report=ReportedSteps.CERTIFICATE),
        LinearPrograms.of(Packed.of_batch(batch), c).terms(0),
    )
    below, above = (
        Statement.of_arrays(batch).below(terms, exact(end)) for end in (found.bound[0], found.value[0] + 1e-3)
    )
    assert refutation(below, found.steps[0], Budget(), 0).proof is not None
    assert refutation(above, found.steps[0], Budget(), 0).proof is None
    last_leaf = np.flatnonzero(found.steps[0]["kind"] >= StepKind.REFUTED)[-1]
    assert refutation(below, found.steps[0][:last_leaf], Budget(), 0).proof is None


@pytest.mark.parametrize("workload", workloads.DISJUNCTIVE + workloads.INTEGER)
def test_ordinary_problems_are_all_proved_and_agree_with_highs(workload):
    batch, c = drawn(workload, 40)
    found = searched(batch, c)
    assert (found.status == OPTIMAL).all() and (found.bound <= found.value).all()
    theirs, _ = big_m.highs(big_m.with_costs(batch[:4], c), 60)
    np.testing.assert_allclose(found.value[:4], theirs, 2e-4, 2e-4)


@pytest.mark.parametrize("workload", [workloads.job_shop, workloads.tardiness, workloads.facilities])
@pytest.mark.parametrize("upper", [None, 1e9, 1e30])
def test_open_and_far_bounds_are_proved_too(workload, upper):
    batch, c = drawn(workload, 20, upper=upper)
    assert (searched(batch, c).status == OPTIMAL).all()


def test_a_ray_may_move_the_integers():
    batch = ps.Batch.from_arrays(0, None, [[2, -3]], [0], equal=[True], integer=[True, True])
    found = searched(batch, np.array([[-1.0, 0.0]]))
    assert found.status[0] == UNBOUNDED and 2 * found.x[0, 0] == 3 * found.x[0, 1]


def test_a_search_over_unbounded_integers_ends():
    A, b = [[2, -2, 1], [0, 0, 2], [0, 0, -2]], [0, 3, -1]
    batch = ps.Batch.from_arrays(A=A, b=b, equal=[True, False, False], integer=[True, True, False])
    assert searched(batch, most_work=tree.UNLIMITED_WORK).status[0] in (UNKNOWN, INFEASIBLE)


@pytest.mark.parametrize("kind", ["everything", "dense"])
def test_an_answer_depends_on_its_problem_alone(kind):
    batch, c = KINDS[kind](np.random.default_rng(2), 200)
    whole, order = searched(batch, c), np.random.default_rng(0).permutation(len(batch))
    assert_same(searched(batch[order], c[order], threads=3), whole.rows(order))
    assert_same(searched(batch[7:8], c[7:8]), whole.rows(slice(7, 8)))


@pytest.mark.parametrize("variant", VARIANTS)
def test_families_are_drawn_as_on_the_host(variant):
    family = ps.Family(4, 6, 3, 400, 3, tightness=0.5, variant=variant)
    assert_same(searched(Drawn(family, 5, range(100, 300))), searched(family.batch(200, 5, 100)))


def test_nonsense_and_tiny_numbers_are_left_alone():
    A = np.array([[1.0, 1], [np.nan, 1], [1e-300, 1]]).reshape(3, 1, 1, 2) * np.ones((1, 1, 2, 1))
    batch = ps.Batch(np.zeros((3, 2)), np.ones((3, 2)), A, np.ones((3, 1, 2)), np.zeros((3, 0, 2)), np.zeros((3, 0)))
    assert searched(batch).status.tolist() == [OPTIMAL, UNKNOWN, UNKNOWN]


@pytest.mark.parametrize("workload", [workloads.job_shop, workloads.packing, workloads.facilities])
@pytest.mark.parametrize("opened_by", ["strict", "D"])
def test_ties_are_settled_with_strict_atoms_and_disequations(workload, opened_by):
    rng, (plain, c) = np.random.default_rng(0), drawn(workload, 12)
    strict = (rng.random(plain.b.shape) < 0.2) & (True if plain.equal is None else ~plain.equal)
    planes = {"D": rng.integers(-1, 2, (12, 2, c.shape[-1])) * 1.0, "e": rng.integers(-3, 3, (12, 2)) * 1.0}
    batch = replace(plain, **{"strict": strict} if opened_by == "strict" else planes)
    found = searched(batch, c, most_work=1 << 18)
    assert (found.status != UNKNOWN).all()
    for index in range(3):
        assert_minimum(batch, c, index, str(MinimumStatus(found.status[index])), found.value[index], found.x[index])


def test_a_near_tie_does_not_pass_for_a_tie():
    """x >= 1 attains 1, but the other atom comes arbitrarily near a value that is less by a hair."""
    batch = ps.Batch.from_arrays(0, 2, [[[[-1], [-1]]]], [[[-1, -0.99999999999999]]], strict=[[[False, True]]])
    for ordered in (batch, replace(batch, b=batch.b[..., ::-1], strict=batch.strict[..., ::-1])):
        assert searched(ordered, np.ones((1, 1))).status[0] != OPTIMAL


@pytest.mark.parametrize("order", [1, -1])
def test_a_far_vertex_does_not_blur_the_cutoff(order):
    """Both cases have their optimum at x = y = -1e9, and differ by far less than the size of the terms."""
    A, b = np.array([[[-1, 1], [-1, 1]], [[0, 1], [0, 0]]]), np.array([[-0.9, -0.6][::order], [-1e9, -np.inf]])
    found = searched(ps.Batch.from_arrays(-1e9, 0, A[None], b[None]), np.array([[1.0, -1.0]]))
    assert found.status[0] == OPTIMAL and found.value[0] == pytest.approx(0.6, abs=1e-5)


def test_a_conjunction_with_an_atom_that_always_holds_has_a_certificate():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 6, 3, 3)), rng.uniform(-1, 0, (30, 6, 3))
    A[:, :, 0] = b[:, :, 0] = 0
    batch, c = ps.Batch.from_arrays(-1, 1, A, b, alternative=[0, 0, 1]), rng.normal(size=(30, 3))
    assert_certified(batch, c, searched(batch, c, report=ReportedSteps.CERTIFICATE))

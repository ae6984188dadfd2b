"""The native kernel without the host's help. CI also runs this file under the sanitizers, so it loads no JAX."""

import itertools
import threading
from fractions import Fraction

import numpy as np
import pytest
from hard_programs import EXTREMES, KINDS, ORDINARY
from oracles import assert_minimum, rational, satisfiable, spec_of, theirs, z3_rows

import polysa_jax as ps
from experiments import peers, workloads
from polysa_jax.model.budget import Budget
from polysa_jax.model.families import VARIANTS
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.packing import Drawn, Packed
from polysa_jax.native import binding
from polysa_jax.proof.basis.evidence import INFEASIBLE, OPTIMAL, UNATTAINED, UNKNOWN, MinimumStatus
from polysa_jax.proof.certificates import Certificates


def solved(source, c=None, threads=1, budget=None):
    source = Packed.of_batch(source) if isinstance(source, ps.Batch) else source
    found = Certificates.blank(len(source), *source.shape[:2])
    binding.solve(LinearPrograms.of(source, c, True), found, budget or Budget(), threads)
    return found


def assert_same(left, right):
    for name, mine, other in zip(Certificates._fields, left, right, strict=True):
        np.testing.assert_array_equal(mine, other, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_what_is_proved_is_true_for_z3(kind):
    batch, c = kind(np.random.default_rng(0), 40)
    optima, points = solved(batch, c), solved(batch)
    assert optima.status.any() and points.status.any()
    for index in np.flatnonzero(optima.status):
        status = str(MinimumStatus(optima.status[index]))
        assert_minimum(batch, c, index, status, optima.value[index], optima.x[index])
    for index in np.flatnonzero(points.status):
        assert satisfiable(*z3_rows(batch, index)[1]) == (points.status[index] == OPTIMAL)


@pytest.mark.parametrize("kind", [*ORDINARY, *workloads.LINEAR, *workloads.OTHERS])
def test_ordinary_programs_are_proved_without_help(kind):
    batch, c = kind(np.random.default_rng(1), 300)
    batch = batch if isinstance(batch, ps.Batch) else ps.Batch.from_arrays(**batch)
    assert min(np.count_nonzero(solved(batch, costs).status) for costs in (c, None)) >= 297


@pytest.mark.parametrize("kind", KINDS)
def test_no_solution_beats_the_bound(kind):
    batch, c = kind(np.random.default_rng(2), 40)
    found = solved(batch, c)
    for index in np.flatnonzero((found.status == OPTIMAL) | (found.status == UNATTAINED)):
        exact = ps.optimize(batch[int(index)], minimize=c[index]).value
        assert max(rational(float(found.bound[index])), Fraction(found.bound[index])) <= exact


@pytest.mark.parametrize("kind", KINDS)
def test_an_answer_depends_on_its_problem_alone(kind):
    batch, c = kind(rng := np.random.default_rng(3), 2000)
    order = rng.permutation(len(batch))
    assert_same(solved(batch, c).rows(order), solved(batch[order], c[order], threads=3))
    assert_same(solved(batch).rows(order), solved(batch[order], threads=3))


@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 40), (40, 1), (7, 9), (8, 8), (33, 17), (65, 70), (150, 120)])
def test_values_and_duals_agree_with_highs_at_any_size(m, n):
    arrays, c = workloads.boxed(np.random.default_rng(m), 4, m, n)
    found = solved(batch := ps.Batch.from_arrays(**arrays), c)
    assert (found.status == OPTIMAL).all()
    np.testing.assert_allclose(found.value, peers.highs_minima(batch, c, 1)[0], rtol=1e-8)
    np.testing.assert_allclose(found.reduced_costs, c - np.vecmat(found.y, arrays["A"]), atol=1e-9)
    np.testing.assert_allclose(
        found.value, np.vecdot(found.y, arrays["b"]) - abs(found.reduced_costs).sum(1), rtol=1e-8
    )
    assert (found.y <= 0).all()


def test_farkas_multipliers_refute_in_fractions():
    found = solved(batch := ps.family("edge").batch(100))
    refuted = np.flatnonzero(found.status == INFEASIBLE)
    assert len(refuted) > 20 and (found.y >= 0).all()
    for index in refuted:
        y = np.array(list(map(Fraction, found.y[index])))
        slopes = y @ batch.A[index, :, 0].astype(int).astype(object)
        assert -1000 * abs(slopes).sum() > y @ batch.b[index, :, 0].astype(int).astype(object)


def test_disequations_exclude_what_they_should():
    rng = np.random.default_rng(4)
    A, D = rng.integers(-2, 3, (200, 4, 3)), rng.integers(-1, 2, (200, 11, 3))
    e = np.where(rng.random((200, 11)) < 0.15, rng.integers(-1, 2, (200, 11)), 99)
    batch = ps.Batch.from_arrays(0, rng.choice([0, 1, np.inf], (200, 3)), A, rng.integers(-1, 3, (200, 4)), D, e)
    truth = np.array([satisfiable(*theirs(spec_of(batch, index))[1]) for index in range(200)])
    status = solved(batch).status
    assert (truth == (status == OPTIMAL))[status != UNKNOWN].all() and (status[truth] == OPTIMAL).mean() > 0.95
    squares = ps.Batch.from_arrays(3, 3, D=[[1.0]], e=[[9], [8]], powers=2)
    assert solved(squares).status.tolist() == [UNKNOWN, OPTIMAL]


def test_any_floats_and_sizes_are_survived():
    """A Batch made without `from_arrays` is not validated. Whatever has a NaN must stay unknown."""
    rng, numbers = np.random.default_rng(5), [*EXTREMES, 1.7e308, np.inf, -np.inf, *[1, -1, 3, -2] * 30, np.nan]
    for n, m, q in itertools.product((0, 1, 2, 9), (0, 1, 3, 8, 17), (0, 2)):
        shapes = (n,), (n,), (m, 1, n), (m, 1), (q, n), (q,), (n,)
        *arrays, c = (rng.choice(numbers, (150, *shape)) for shape in shapes)
        arrays[:2] = -abs(arrays[0]), abs(arrays[1])
        batch = ps.Batch(*arrays, *rng.random((2, 150, m, 1)) < 0.05, rng.integers(-1, 20, (150, q, n)))
        has_nan = np.any([np.isnan(array).reshape(150, -1).any(1) for array in arrays[:4]], axis=0)
        for found in (solved(batch), solved(batch, c)):
            assert set(found.status) <= set(MinimumStatus) and not found.status[has_nan].any()


def test_strided_and_shared_arrays_are_read_where_they_lie():
    arrays, c = workloads.standard(np.random.default_rng(6), 50, 5, 11)
    batch = ps.Batch.from_arrays(**arrays)
    columns_first = ps.Batch(*(None if one is None else np.asfortranarray(one) for one in batch.arrays))
    assert_same(solved(columns_first, np.asfortranarray(c)), solved(batch, c))
    assert_same(solved(batch[::-2], c[::-2]), solved(batch, c).rows(slice(None, None, -2)))
    shared = ps.Batch.from_arrays(**arrays | {"A": arrays["A"][0]})
    assert_same(solved(shared, c), solved(ps.Batch.from_arrays(**arrays | {"A": arrays["A"][[0] * 50]}), c))


@pytest.mark.parametrize("field", ["lower", "upper", "b", "D", "e", "strict", "powers"])
def test_arrays_that_do_not_fit_are_refused_before_the_call(field):
    whole = vars(ps.family("edge", variant="nonlinear").batch(5)) | {"strict": np.zeros((5, 10, 1), bool)}
    for wrong in (whole[field][:3], whole[field][:, :-1]):
        with pytest.raises(ps.InputError, match="has shape"):
            solved(ps.Batch(**whole | {field: wrong}))


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_family_is_drawn_bit_for_bit(variant):
    for d, tightness, seed, start in ((2000, 0.3, 0, 0), (7, -1e-3, 2**63 - 1, 10**12 - 900), (10**15, 0.2, 5, 11)):
        family = ps.Family(5, 7, 3, d, 1, tightness, variant)
        drawn = solved(Drawn(family, seed, range(start, start + 900)), threads=2)
        assert_same(drawn, solved(family.batch(900, seed, start)))
        assert {OPTIMAL, INFEASIBLE} <= set(drawn.status)


def test_a_limit_or_an_interrupt_stops_the_kernel():
    endless = Drawn(ps.Family(300, 300, tightness=0.1), 0, range(20_000))
    assert not solved(endless, budget=Budget(0.1)).status.all()
    threading.Timer(0.2, (budget := Budget()).cancelled.set).start()
    status = solved(endless, threads=2, budget=budget).status
    assert not status.all() and set(status) <= set(MinimumStatus)


def test_a_solution_counts_only_if_x_is_near_one():
    """The two rows leave only (-1, 0.12), which floats take for (-1, 0.125)."""
    row = np.array([-3.000000000000001, -5.000000000000001e-15, 3.0000000000000004])
    batch = ps.Batch.from_arrays([-1, -np.inf], [-1, 3.1], [row[:2], -row[:2]], [row[2], -row[2]])
    found = solved(batch, np.zeros((1, 2)))
    assert found.status[0] == UNKNOWN or found.x[0] == pytest.approx([-1, 0.12])


def test_an_optimum_at_the_origin_and_an_empty_open_region_are_proved():
    origin = ps.Batch.from_arrays([-1, -np.inf], [1, np.inf], [[-1, 3], [2, -1]], [0, 0], equal=True)
    empty = ps.Batch.from_arrays(0, 1, [[0, 0], [1, 1]], [0, 1], strict=[True, False])
    assert [solved(batch, np.array([[0, -1.0]])).status[0] for batch in (origin, empty)] == [OPTIMAL, INFEASIBLE]

"""Branch and bound in JAX with conjunctions and integers, its checker, and who takes what it leaves open."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_trees import assert_minimum, degenerate, facts_of, is_satisfiable

import polysa_jax as ps
from polysa_jax import traced
from polysa_jax.kernels import Region, bounding
from polysa_jax.native import tree
from polysa_jax.proof.bounding import leaves
from polysa_jax.proof.bounding.leaves import DisjunctivePrograms, Groups, IntegerSplits, Steps, TreeBound
from polysa_jax.queries import optimization
from polysa_jax.solvers import backends, branch_and_bound
from polysa_jax.xla.namespace import device


def mixed(seed, count, **options):
    """All the tests use this shape, so that they share their compiled code. A third have no integers."""
    batch, c = degenerate(np.random.default_rng(seed), count, t=4, integers=True, conjunctions=True, **options)
    return dataclasses.replace(batch, integer=batch.integer & (np.arange(count) % 3 > 0)[:, None]), c


@pytest.fixture
def left_open(monkeypatch):
    """This lists the problems that the JAX programs neither decide nor optimise."""
    left, finish, record = [], branch_and_bound.finish_on_host, optimization.Optimization.record
    monkeypatch.setattr(branch_and_bound, "finish_on_host", lambda *given: (left.extend(given[1]), finish(*given)))
    monkeypatch.setattr(optimization.Optimization, "record", lambda *given: (left.append(given[1]), record(*given)))
    return left


@pytest.fixture
def kernel_calls(monkeypatch):
    """This lists how many problems each tree search of the kernel was given."""
    counts, search = [], tree.search
    monkeypatch.setattr(tree, "search", lambda *a, **k: counts.append(len(a[0].programs.source)) or search(*a, **k))
    return counts


CASES = [({"boxed": True}, "device", 0.1), ({"boxed": True}, "host", 0.1), ({"is_open": True}, "device", 0.7)]


@pytest.mark.slow
@pytest.mark.parametrize(("options", "check", "most_left"), CASES)
def test_decisions_agree_with_z3_and_have_proofs(left_open, kernel_calls, options, check, most_left):
    batch, _ = mixed(len(check), 60, **options)
    out = ps.solve_batch(batch, backend="xla", check=check)
    assert out.sat.any() and out.unsat.any() and len(left_open) <= most_left * len(batch)
    for index, result in enumerate(out):
        assert result.status == out.status[index] == ("sat" if is_satisfiable(*facts_of(batch, index)[1]) else "unsat")
        assert ps.check(batch[index], result.proof()) == str(result.status)
        if result.status == "sat":
            np.testing.assert_allclose(result.x, out.x[index], 1e-12, 1e-12)
    assert not kernel_calls


@pytest.mark.slow
@pytest.mark.parametrize(("options", "check", "most_left"), CASES)
def test_optima_agree_with_z3(left_open, options, check, most_left):
    batch, c = mixed(len(check), 60, **options)
    out = ps.optimize(batch, minimize=c, backend="xla", check=check)
    assert len(left_open) <= most_left * len(batch)
    for index in range(len(batch)):
        assert_minimum(batch, c, index, out.status[index], out.value[index], out.x[index])


def test_a_far_vertex_does_not_blur_the_cutoff():
    """The terms are near 1e9 at a solution of value 0.9, and so the promised accuracy would allow that value."""
    batch, c = mixed(11, 3000)
    out = ps.optimize(batch[1297:1298], minimize=c[1297], backend="xla")
    assert out.status[0] == "optimal" and out.value[0] == pytest.approx(-2.1, abs=1e-5)


def test_domains_and_sweeps_agree_with_the_kernel(tmp_path):
    batch, _ = mixed(0, 12, boxed=True)
    ours, theirs = (ps.domains(batch, backend=backend) for backend in ("xla", "native"))
    assert (ours.status == theirs.status).all() and (ours.status == ps.Status.SAT).any()
    np.testing.assert_allclose([ours.lower, ours.upper], [theirs.lower, theirs.upper], 1e-8, 1e-8)
    swept = ps.sweep(lambda rng, count: batch[np.arange(count) % 12], 12, tmp_path, backend="xla", workers=1).table()
    assert swept["truth"].to_pylist() == [str(ps.Status(code)) for code in theirs.status]


def test_rows_of_integers_and_lists_stay_on_the_device(left_open):
    rng = np.random.default_rng(0)
    A, c = rng.integers(1, 9, (12, 4, 8)), rng.integers(1, 9, (12, 8))
    batch = ps.Batch.from_arrays(-0.5, 5.5, A, A.sum(2) + 0.5, integer=np.ones(8, bool))
    out = ps.optimize(batch, maximize=c, backend="xla")
    assert ps.solve_batch(list(batch), backend="xla").sat.all() and not left_open
    for index in range(len(batch)):
        assert_minimum(batch, -c, index, out.status[index], -out.value[index], out.x[index])


def test_what_an_accelerator_leaves_open_goes_to_the_kernel(monkeypatch, kernel_calls):
    batch, c = mixed(0, 60, is_open=True)
    status, best = ps.solve_batch(batch).status, ps.optimize(batch, minimize=c)
    monkeypatch.setattr(backends, "is_on_cpu", lambda _: False)
    kernel_calls.clear()
    assert (ps.solve_batch(batch).status == status).all() and 0 < kernel_calls[0] < 30
    kernel_calls.clear()
    out = ps.optimize(batch, minimize=c)
    assert (out.status == best.status).all() and 0 < kernel_calls[0] < 45
    np.testing.assert_allclose(out.value, best.value, 1e-8, 1e-8)


@pytest.mark.slow
def test_an_exported_trace_agrees_with_z3():
    """The data are in float32, with strict atoms and disequations. The second half has open bounds too."""
    halves = (mixed(5, 60, is_open=True, boxed=boxed) for boxed in (True, False))
    batch, c = jax.tree.map(lambda *parts: jnp.concatenate(parts), *halves)

    def answers(arrays, c):
        one = jax.tree.unflatten(jax.tree.structure(batch), arrays)
        point, best = traced.solve(one), traced.minimize(one, c)
        return point.status, best.status, best.value, best.x

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        exported = jax.export.export(jax.jit(jax.vmap(answers)))(jax.tree.leaves(batch), c)
        decided, status, value, x, c = map(np.asarray, (*exported.call(jax.tree.leaves(batch), c), c))
    assert "polysa_jax_solve" not in exported.mlir_module()
    assert (decided != 0).mean() > 0.7 and (status != 0).mean() > 0.5
    batch = batch.on_host()
    for index in np.flatnonzero(decided):
        assert is_satisfiable(*facts_of(batch, index)[1]) == (decided[index] == ps.Status.SAT)
    for index in np.flatnonzero(status):
        name = str(traced.MinimumStatus(status[index]))
        assert_minimum(batch, c.astype(float), index, name, value[index], x[index], 1e-3)


@pytest.mark.slow
def test_derivatives_hold_the_choices_fixed_under_a_shared_matrix():
    def cost(demand):
        """A plant is off, or makes 2 to 5 whole batches at 3 each. The rest is bought at 4 each."""
        A = jnp.array([[[-1.0, -1], [0, 0], [0, 0]], [[1, 0], [-1, 0], [1, 0]]])
        b = jnp.array([[-demand, -jnp.inf, -jnp.inf], [0, -2, 5]])
        marks = {"integer": jnp.array([True, False]), "alternative": jnp.array([[0, 1, 2], [0, 1, 1]])}
        best = traced.minimize(traced.Problem(0.0, 9.0, A, b, **marks), jnp.array([3.0, 4]), backend="xla")
        return best.value, best.status

    (values, status), slopes = jax.vmap(jax.value_and_grad(cost, has_aux=True))(jnp.array([1.0, 3.5, 3.9, 7]))
    np.testing.assert_allclose([values, slopes], [[4, 11, 12, 23], [4, 4, 0, 4]], 1e-5)
    assert (status == traced.MinimumStatus.OPTIMAL).all()


@functools.partial(jax.jit, static_argnames="steps")
def searched(region, c, integer, steps=200):
    model = bounding.Model.of(region, c, None, integer)
    first = bounding.restarted(bounding.blank(model, 4), True, model, 1)
    return jax.lax.scan(lambda last, _: bounding.step(model, last, 1), first, length=steps)


def test_a_search_gives_up_when_it_overflows_or_has_no_room_for_a_split():
    def ended(reach, limit):
        """Find the least x + y with 2x - 2y = limit, in whole numbers."""
        row = jnp.array([[2.0, -2]]), jnp.array([limit]), jnp.array([True])
        last, _ = searched(Region(jnp.full(2, -reach), jnp.full(2, reach), *row), jnp.ones(2), jnp.ones(2, bool))
        return bool(last.going), bool(last.gave_up), bool(jnp.isfinite(last.cutoff))

    assert ended(3.0, 2.0) == (False, False, True) and ended(3.0, 1.0) == (False, False, False)
    assert ended(100.0, 1.0) == ended(3e38, 2.0) == (False, True, False)


def test_a_search_gives_up_at_once_on_a_row_that_overflowed():
    """The square of the first range is infinite, so one row's length is NaN, and no step could change anything."""
    reach, A, nowhere = jnp.array([1e30, 1.0]), jnp.array([[0.0, -1], [1, 0]]), jnp.zeros(2, bool)
    last, _ = searched(Region(-reach, reach, A, jnp.array([-0.5, 0]), nowhere), jnp.zeros(2), nowhere)
    assert last.gave_up and not last.going


def split_tree(xp, integer=True, sides=(0, 0), limits=(2.0, 2.0), last_round=None):
    """Return the bound on the least whole x in [0, 9] with x >= 2.5. The tree refutes x <= 2, and then finds 3."""
    row = np.array([[[-1.0]]]), np.array([[-2.5]]), np.zeros((1, 1), bool)
    problem = DisjunctivePrograms(
        np.zeros((1, 1)), np.full((1, 1), 9.0), *row, np.ones((1, 1)), 1, None, np.array([[integer]])
    )
    fields = [True, True], [False, True], [True, False], [[0, 1], [0, -1]], [[1.0], [0.0]], [0, -1], [[0.0]]
    splits = IntegerSplits(*(np.reshape(part, (1, 2, 1)) for part in (sides, limits)))
    tree_bound = TreeBound.blank(1, 1, np.float64, splits=1)
    if last_round is not None:
        tree_bound = tree_bound._replace(
            path=np.int16([[0, 1]]), splits=IntegerSplits(np.int32([[0]]), np.array([[last_round]]))
        )
    with jax.enable_x64(True):
        tree_bound = leaves.bound_after(tree_bound, problem, Steps(*(np.array([one]) for one in fields), splits), xp)
        return (
            float(min(tree_bound.best_bound, tree_bound.other_bound, tree_bound.open_bound)[0])
            if tree_bound.sound[0]
            else -np.inf
        )


@pytest.mark.parametrize("xp", [leaves.host, device], ids=["host", "device"])
@pytest.mark.parametrize(
    "tampered",
    [
        {"integer": False},
        {"limits": (2.25, 2.25)},
        {"limits": (2.0, 3.0)},
        {"limits": (3.0, 3.0)},
        {"limits": (np.nan, np.nan)},
        {"sides": (1, 0), "limits": (-10.0, -10.0)},
        {"last_round": 5.0},
    ],
)
def test_the_checker_rejects_a_tampered_split(xp, tampered):
    assert 3 - 1e-12 < split_tree(xp) == split_tree(xp, last_round=2.0) <= 3
    assert split_tree(xp, **tampered) <= 0


def test_a_conjunction_that_fails_reverses_none_of_its_rows():
    numbers, b = np.array([[[1, -1, 0, 1]]]), np.array([[1, -np.inf, 1, 1]])
    problem = DisjunctivePrograms(
        *np.zeros((2, 1, 1)), np.ones((1, 4, 1)), b, b == 0, np.ones((1, 1)), 4, Groups.of(numbers)
    )
    true, false = problem.in_force(np.int16([[[0, 0, 0, 0], [0, -1, 0, 0], [-1, 0, 0, 0]]]))
    assert true[0].tolist() == [[0, 0, 0, 0], [0, 0, 1, 0], [1, 0, 0, 1]]
    assert false[0].tolist() == [[0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 1, 0]]

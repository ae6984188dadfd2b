"""Batches, lists and traces with clauses, conjunctions and integers, as users call them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hard_trees import KINDS, assert_minimum, facts_of, is_satisfiable
from support import python

import polysa_jax as ps
from experiments import workloads
from polysa_jax import traced
from polysa_jax.model.budget import Budget
from polysa_jax.native import tree
from polysa_jax.queries import batch_optima, optimization


@pytest.fixture
def exact_calls(monkeypatch):
    """This lists the problems that floats leave to the exact routes."""
    calls, record = [], optimization.Optimization.record
    monkeypatch.setattr(optimization.Optimization, "record", lambda *given: (calls.append(given[1]), record(*given)))
    return calls


def drawn(workload, count):
    arrays, c = workload(np.random.default_rng(0), count)
    return ps.Batch.from_arrays(**arrays), c


@pytest.mark.parametrize("check", ["device", "host"])
@pytest.mark.parametrize("kind", KINDS)
def test_decisions_agree_with_z3_and_have_proofs(kind, check):
    batch, _ = KINDS[kind](np.random.default_rng(len(check)), 40)
    out = ps.solve_batch(batch, check=check)
    for index, result in enumerate(out):
        assert result.status == out.status[index] == ("sat" if is_satisfiable(*facts_of(batch, index)[1]) else "unsat")
        assert ps.check(batch[index], result.proof()) == str(result.status)
        if result.status == "sat":
            np.testing.assert_array_equal(result.x, out.x[index])


@pytest.mark.slow
@pytest.mark.parametrize("check", ["device", "host"])
@pytest.mark.parametrize("kind", KINDS)
def test_optima_agree_with_z3(kind, check):
    batch, c = KINDS[kind](np.random.default_rng(len(check)), 40)
    out = ps.optimize(batch, minimize=c, check=check)
    for index in range(len(batch)):
        assert_minimum(batch, c, index, out.status[index], out.value[index], out.x[index])
    for index, best in zip(range(12), out, strict=False):
        assert best.status == out.status[index]
        assert best.value is None or float(best.value) == pytest.approx(out.value[index], 1e-8, 1e-8)


@pytest.mark.parametrize("kind", ["integer rows", "integer clauses", "conjunctions"])
def test_a_list_has_the_answers_of_its_batch(kind):
    batch, c = KINDS[kind](np.random.default_rng(0), 12, n=7)
    problems = [batch_optima.with_costs(problem, costs, False) for problem, costs in zip(batch, c, strict=True)]
    assert ps.solve_batch(problems).status.tolist() == ps.solve_batch(batch).status.tolist()
    listed, whole = ps.optimize(problems), ps.optimize(batch, minimize=c)
    assert listed.status.tolist() == whole.status.tolist()
    np.testing.assert_allclose(listed.value, whole.value, 1e-8, 1e-8)


@pytest.mark.parametrize("kind", ["integer rows", "integer clauses", "conjunctions"])
def test_domains_are_those_of_the_exact_problems(kind):
    out = ps.domains(KINDS[kind](np.random.default_rng(0), 12, boxed=True)[0])
    assert (out.status == ps.Status.SAT).any()
    for index in np.flatnonzero(out.status == ps.Status.SAT):
        ends = np.array([tuple(pair) for pair in out[index].values()], float).T
        np.testing.assert_allclose([out.lower[index], out.upper[index]], ends, 1e-8, 1e-8)


@pytest.mark.parametrize("workload", workloads.DISJUNCTIVE + workloads.INTEGER)
def test_ordinary_batches_never_leave_the_kernel(exact_calls, forget_audits, workload):
    forget_audits()
    batch, c = drawn(workload, 100)
    assert ps.optimize(batch, minimize=c).counts == {"optimal": 100} and not exact_calls


def test_trees_load_no_jax():
    code = "import sys, polysa_jax as ps; batch = ps.family('or-hard').batch(4); out = ps.solve_batch(batch); "
    assert python(code + "out[0], ps.optimize(batch, minimize=[1] * 10); print('jax' in sys.modules)") == "False\n"


def test_results_pickle():
    batch, c = drawn(workloads.knapsack, 3)
    out, best = pickle.loads(pickle.dumps((ps.solve_batch(batch), ps.optimize(batch, minimize=c))))
    assert out[1].status == "sat" and best[1].value == best.value[1]


@pytest.mark.parametrize("lie", ["no solution", "fraction", "value", "bound"])
def test_the_audit_catches_a_kernel_that_lies(monkeypatch, forget_audits, lie):
    (batch, c), search = drawn(workloads.knapsack, 3), tree.search
    truth = ps.optimize(batch, minimize=c).value
    forget_audits()

    def lying(clauses, *arguments, **options):
        if options.get("subtrees"):
            return search(clauses, *arguments, **options)
        if lie == "bound":  # a real solution, which is not the best
            clauses = clauses._replace(programs=clauses.programs._replace(c=clauses.programs.c * (np.arange(20) > 9)))
        found = search(clauses, *arguments, **options)
        if lie == "bound":
            owners = [(batch.A == A).all((1, 2, 3)).argmax() for A in clauses.programs.packed.batch.A]
            found.value[:] = found.bound[:] = np.vecdot(c[owners], found.x)
        elif lie == "no solution":
            found.status[:], found.bound[:] = ps.Status.UNSAT, np.inf
        else:
            (found.x if lie == "fraction" else found.value)[...] -= 0.25
        return found

    monkeypatch.setattr(tree, "search", lying)
    with pytest.warns(RuntimeWarning, match="audit"):
        assert ps.optimize(batch, minimize=c).value.tolist() == truth.tolist()


def test_a_time_limit_leaves_solutions_and_bounds():
    rng = np.random.default_rng(0)
    A = rng.integers(0, 100, (3, 5, 40))
    batch = ps.Batch.from_arrays(0, 1, A, A.sum(2) // 2, integer=np.ones(40, bool))
    out = ps.optimize(batch, maximize=A.sum(1) + rng.random((3, 40)), time_limit=0.5)
    assert out.counts == {"unknown": 3} and "time limit" in out.reason
    assert (out.value < out.bound).all() and (out.bound < 1.1 * out.value).all()


def test_a_time_limit_may_strike_while_an_exact_answer_is_set_up(monkeypatch):
    batch = ps.Batch.from_arrays(0, 9, [[[2, 3], [3, 1]]], [[12, 10]], integer=True)
    model = ps.Problem([2 * (n := ps.integer("n", 0)) <= ps.parameter("most")], maximize=n)
    outs = ps.optimize(batch, maximize=[2, 1], time_limit=99), ps.optimize(model, given={"most": [5, 7]}, time_limit=99)
    monkeypatch.setattr(Budget, "expired", True)
    assert all(out[0].status == "unknown" and "time limit" in out[0].reason for out in outs)


def test_a_hard_problem_does_not_starve_its_batch():
    """The first is a market split, which no search ends in time."""
    A = np.random.default_rng(0).integers(0, 100, (1, 6, 50))
    b = np.r_[A.sum(2) // 2, np.zeros((20, 6))]
    batch = ps.Batch.from_arrays(0, 1, A, b, equal=np.ones(6, bool), integer=np.ones(50, bool))
    out = ps.solve_batch(batch, time_limit=2, workers=1)
    assert out.status.tolist() == [ps.Status.UNKNOWN] + 20 * [ps.Status.SAT] and "time limit" in out.reasons[0]


@pytest.mark.parametrize("arrays", [{"integer": [True, False]}, {"alternative": [[0, 0]]}])
def test_the_papers_methods_refuse_by_name(arrays):
    batch = ps.Batch.from_arrays(0, 1, np.ones((1, 1, 2, 2)), np.ones((1, 1, 2)), **arrays)
    with pytest.raises(ps.InputError, match=next(iter(arrays))):
        ps.solve_batch(batch, "dpolysa")
    with pytest.raises(ps.InputError, match=next(iter(arrays))):
        jax.vmap(lambda one: traced.solve(one, "dpolysa"))(batch)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("kind", ["closed", "integer rows", "everything"])
def test_traced_answers_agree_with_z3(kind, x64):
    batch, c = KINDS[kind](np.random.default_rng(5), 40)
    with jax.enable_x64(x64):
        batch, c = jax.tree.map(jnp.asarray, (batch, c))
        points, best = jax.jit(jax.vmap(lambda one, c: (traced.solve(one), traced.minimize(one, c))))(batch, c)
    (points, best, c), batch = jax.tree.map(np.asarray, (points, best, c)), batch.on_host()
    assert (points.status != 0).mean() > 0.7 and (best.status != 0).mean() > 0.5
    for index in np.flatnonzero(points.status):
        assert is_satisfiable(*facts_of(batch, index)[1]) == (points.status[index] == ps.Status.SAT)
    for index in np.flatnonzero(best.status):
        status = str(traced.MinimumStatus(best.status[index]))
        assert_minimum(batch, c.astype(float), index, status, best.value[index], best.x[index], 1e-9 if x64 else 1e-3)


def test_derivatives_hold_the_integers_and_the_alternatives_fixed():
    def cost(demand):
        """A plant that costs 3 to switch on makes up to 10 at 1 each. The rest is bought at 2 each."""
        A = jnp.array([[[-1.0, -1, 0], [0, 0, 0], [0, 0, 0]], [[1, 0, 0], [0, 0, -1], [1, 0, 0]]])
        b = jnp.array([[-demand, -jnp.inf, -jnp.inf], [10, -1, 0]])
        arrays = dict(integer=jnp.array([False, False, True]), alternative=jnp.array([[0, 1, 2], [0, 0, 1]]))
        return traced.minimize(traced.Problem(0.0, 20.0, A, b, **arrays), jnp.array([1.0, 2, 3])).value

    values, slopes = jax.vmap(jax.value_and_grad(cost))(jnp.array([2.0, 6, 12]))
    np.testing.assert_allclose([values, slopes], [[4, 9, 17], [2, 1, 2]], 1e-5)

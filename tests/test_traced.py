"""`traced.solve` inside a caller's transformations, in JAX's default 32-bit setting unless a test says otherwise."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import polysa_jax as ps
from experiments import peers
from polysa_jax import traced

pytestmark = pytest.mark.usefixtures("each_backend", "strict_promotion")

SAT, UNSAT, UNKNOWN = ps.Status.SAT, ps.Status.UNSAT, ps.Status.UNKNOWN
solve_all = jax.jit(jax.vmap(traced.solve))


def assert_right(batch, answers, truth, proved):
    """No proved answer is wrong, at least that share is proved, and each point passes the exact checker."""
    status = np.asarray(answers.status)
    assert ((status == truth) | (status == UNKNOWN)).all() and (status != UNKNOWN).mean() >= proved
    assert (np.isnan(answers.x).all(1) == (answers.likely != SAT)).all()
    for index in np.flatnonzero(status == SAT)[:8] if batch.equal is None else ():
        point = {f"x{column + 1}": repr(value) for column, value in enumerate(answers.x[index].tolist())}
        document = {"format": "polysa-proof", "version": 1, "status": "sat", "solution": point}
        assert ps.check(batch[index], document) == "sat"


def test_jit_and_vmap_decide_edge_in_float32():
    batch = ps.family("edge").batch(2000)
    answers = solve_all(
        traced.Problem(lower=-1000.0, upper=1000.0, A=batch.A[:, :, 0], b=batch.b[..., 0], D=batch.D, e=batch.e)
    )
    assert isinstance(answers, eqx.Module) and (answers.status.dtype, answers.x.dtype) == (np.int8, np.float32)
    assert_right(batch, answers, truth := peers.highs(batch).status, 0.99)
    assert (answers.likely == truth).mean() > 0.999
    refuted = np.asarray(answers.status == UNSAT)
    y = np.asarray(answers.y, float)[refuted]
    assert (-1000 * abs(np.vecmat(y, batch.A[refuted, :, 0])).sum(1) > np.vecdot(y, batch.b[refuted, :, 0])).all()


def test_a_batch_with_disjunctions_and_powers_maps_as_a_pytree():
    batch = ps.Family(5, 6, 3, t=3, tightness=0.9, variant="nonlinear").batch(60)
    truth = peers.highs(batch).status
    assert set(truth) == {SAT, UNSAT}
    assert_right(batch, solve_all(batch), truth, 0.9)


def test_equalities_and_open_bounds_are_proved_in_float64():
    drawn = ps.Family(6, 12).batch(200)
    lower = np.where(np.arange(200)[:, None] % 2, -np.inf, np.zeros(6))
    batch = ps.Batch.from_arrays(lower, None, drawn.A, drawn.b, equal=np.arange(12)[:, None] < 2)
    with jax.enable_x64(True):
        answers = jax.device_get(solve_all(batch))
    assert answers.x.dtype == np.float64 and {SAT, UNSAT} <= set(answers.status)
    assert_right(batch, answers, peers.highs(batch).status, 0.97)


def test_senseless_values_give_unknown_and_spoil_no_neighbour():
    cases = {
        "fine": ({}, SAT),
        "refuted": ({"b": [-5, 1]}, UNSAT),
        "an absent row": ({"b": [-5, 1], "present": [False, True]}, SAT),
        "an empty domain": ({"lower": [2, 0]}, UNSAT),
        "0 <= 0": ({"A": [[0, 0], [1, 1]], "b": [0, 1]}, SAT),
        "a row that cannot hold": ({"b": [-np.inf, 1]}, UNSAT),
        "0 < 0": ({"A": [[0, 0], [1, 1]], "b": [0, 1], "strict": [True, False]}, None),
        "a point on a disequation": ({"lower": [0, 0], "upper": [0, 0]}, UNKNOWN),
        "opposite rows": ({"A": [[1, 1], [-1, -1]], "b": [1, -1]}, SAT),
        "NaN in A": ({"A": [[np.nan, 1], [1, 1]], "b": [1, -5]}, UNKNOWN),
        "NaN in b": ({"b": [np.nan, -5]}, UNKNOWN),
        "NaN in D": ({"b": [-5, 1], "D": [[np.nan, 1]]}, UNKNOWN),
        "NaN in a bound": ({"upper": [np.nan, 1]}, UNKNOWN),
        "infinity in A": ({"A": [[np.inf, 1], [1, 1]]}, UNKNOWN),
        "a power of 0": ({"powers": [[0, 1]]}, UNKNOWN),
        "strict and equal": ({"strict": [True, False], "equal": [True, False]}, UNKNOWN),
    }
    floats = {"lower": [0, 0], "upper": [1, 1], "A": [[1, 1], [1, -1]], "b": [1, 1], "D": [[1, 1]], "e": [0]}
    rest = {"present": [True, True], "strict": [False, False], "equal": [False, False], "powers": [[1, 1]]}
    arrays = {
        name: np.array([case.get(name, value) for case, _ in cases.values()], np.float32 if name in floats else None)
        for name, value in (floats | rest).items()
    }
    found = dict(zip(cases, solve_all(traced.Problem(**arrays)).status.tolist(), strict=True))
    assert found.pop("0 < 0") != SAT
    assert found == {name: status for name, (_, status) in cases.items() if status is not None}


def test_scan_nested_vmap_and_grad():
    A, limits = jnp.array([[1.0, 1.0], [-1.0, -1.0]]), jnp.array([[0.5, 1.0], [1.0, -3.0], [-0.2, 0.5]])

    def status(b):
        return traced.solve(traced.Problem(lower=-1.0, upper=1.0, A=A, b=b)).status

    def loss(scale):
        def step(total, b):
            found = jax.vmap(jax.vmap(status))(scale * jnp.broadcast_to(b, (2, 3, 2)))
            return total + scale * (found == SAT).mean(), found

        return jax.lax.scan(step, 0.0, limits)

    slope, found = jax.jit(jax.grad(loss, has_aux=True))(1.0)
    assert slope == pytest.approx(2) and (found == np.int8([SAT, UNSAT, SAT])[:, None, None]).all()


def test_polysa_takes_keys_and_restarts():
    batch, keys = ps.family("edge").batch(200), jax.random.split(jax.random.key(1), 2)
    solve = functools.partial(traced.solve, method=ps.Polysa(capacity=16, partners=4), restarts=9)
    first, second = (
        jax.tree.map(lambda array, at=at: np.asarray(array)[at], both)
        for both in [jax.vmap(lambda key: jax.vmap(functools.partial(solve, key=key))(batch))(keys)]
        for at in range(2)
    )
    truth = peers.highs(batch).status
    assert_right(batch, first, truth, 0.4)
    assert ((first.restart >= 0) == (first.likely == SAT)).all() and 0 < first.restart.max() < 9
    both = (first.status == SAT) & (second.status == SAT)
    assert (first.x[both] != second.x[both]).any(1).all()


def test_dpolysa_goes_through_selections():
    batch = ps.Family(6, 4, 2, t=3, tightness=0.6).batch(100)
    answers = jax.vmap(lambda problem: traced.solve(problem, ps.Dpolysa(capacity=16, partners=4), restarts=2))(batch)
    assert_right(batch, answers, truth := peers.highs(batch).status, 0.5)
    assert int((answers.status == SAT).sum()) > 0.9 * (truth == SAT).sum()
    assert 1 < answers.selections[answers.status == SAT].max() <= answers.selections.max() <= 12


def test_one_problem_needs_no_transformation_and_no_rows():
    answer = traced.solve(traced.Problem(lower=jnp.zeros(2), upper=1, D=[[1, -1]], e=[0]))
    assert answer.status == SAT and answer.x[0] != answer.x[1] and answer.y.shape == (0,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: traced.Problem(A=[[1.0]]), "given together"),
        (lambda: traced.Problem(A=[[1.0]], b=[1.0, 2.0]), "a row of coefficients for each"),
        (lambda: traced.Problem(A=[["one"]], b=[1.0]), "A must"),
        (lambda: traced.Problem(A=[[1.0]], b=[1.0], equal=[1]), "Booleans"),
        (lambda: traced.Problem(lower=[0.0], strict=True), "strict needs A"),
        (lambda: traced.solve(traced.Problem(0, 1)), "has a size"),
        (lambda: traced.solve(traced.Problem([0, 0], 1, [[1]], [1])), "number of variables"),
        (lambda: traced.solve(traced.Problem([[0]], 1, [[1]], [1])), r"jax\.vmap"),
        (lambda: traced.solve(ps.family("edge").batch(2)), r"jax\.vmap"),
        (lambda: traced.solve([]), "expected a traced.Problem or a ps.Problem"),
        (lambda: traced.solve(ps.Problem([])), "it has no variable"),
        (lambda: traced.solve(traced.Problem([0]), "hsa"), "cannot be traced"),
        (lambda: traced.solve(traced.Problem([0]), "polysa", key=3), "JAX key"),
        (lambda: traced.solve(traced.Problem([0]), restarts=0), "at least 1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ps.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "host_function",
    [
        lambda v: ps.Batch.from_arrays(0, 1, v[None, None], [[1]]),
        lambda v: ps.Batch.from_arrays([v[0], 0], 1, [[[1, 1]]], [[1]]),
        lambda v: ps.solve_batch(jax.tree.map(lambda array: array * v[0], ps.family("edge").batch(1))),
        lambda v: ps.domains(jax.tree.map(lambda array: array * v[0], ps.family("edge").batch(1))),
        lambda v: ps.solve(traced.Problem(v, v)),
        lambda v: ps.solve(ps.Problem([]), seed=jax.random.key(v[0].astype(int))),
        lambda v: ps.optimize(ps.Family(2, 1).batch(1), minimize=v),
        lambda v: ps.family("edge").batch(1, start=v[0].astype(int)),
        lambda v: ps.real("x", v[0]),
        lambda v: ps.real("x") <= v[0],
        lambda v: ps.reals("x", 2) @ v,
    ],
)
def test_a_tracer_in_a_host_function_is_sent_to_traced(host_function):
    with pytest.raises(ps.InputError, match=r"use polysa_jax\.traced"):
        jax.jit(host_function)(jnp.ones(2))


@pytest.mark.parametrize(
    "b",
    [
        jnp.array([2**24, -(2**24) - 1]),
        jnp.array([2**31 - 2, -(2**31) + 1]),
        np.array([2**40, -(2**40) - 1]),
        [2.0**24, -(2**24) - 1],
        np.array([1e39, -1e40]),
        np.array([1e-60, -1e-50]),
        [jnp.array(2.0**24), -(2**24) - 1],
        [jnp.array(2.0**24), jnp.array(-(2**24) - 1)],
        [jnp.array(0.0), -1e-60],
    ],
    ids=str,
)
def test_a_conversion_is_exact_or_the_status_is_unknown(b):
    assert traced.solve(traced.Problem(A=jnp.array([[1], [-1]]), b=b)).status == UNKNOWN
    assert traced.solve(traced.Problem(A=jnp.array([[1], [-1]]), b=np.array([2**30, -(2**29)]))).status == SAT


@pytest.mark.parametrize(
    ("lower", "upper", "allowed"),
    [
        (1 + 1e-9, 2.0, {UNKNOWN, UNSAT}),
        (0.5 + 1e-9, 0.5, {UNKNOWN, UNSAT}),
        (1e-60, 0.0, {UNKNOWN, UNSAT}),
        (2**24 + 1, 2**24, {UNKNOWN, UNSAT}),
        (10**400, 10**399, {UNKNOWN, UNSAT}),
        (0.1, 0.7, {SAT}),
        (0.1, 0.1, {SAT}),
        (1.1, 2.0, {UNSAT}),
    ],
    ids=str,
)
def test_a_python_bound_means_itself_and_not_its_float32(lower, upper, allowed):
    problem = traced.Problem(lower, upper, jnp.ones((1, 1)), jnp.ones(1))
    assert int(traced.solve(problem).status) in allowed


def test_a_bound_beyond_float32_does_not_make_a_problem_unbounded():
    one = jnp.ones(1)
    assert traced.minimize(traced.Problem(0.0, 1e40, -one[None], one), -one).status == UNKNOWN


def test_bfloat16_is_widened_and_masked_entries_are_refused():
    A, b = jnp.array([[1], [-1]], jnp.bfloat16), jnp.array([[2, -1], [1, -2], [0, -1e-39]], jnp.bfloat16)
    assert jax.vmap(lambda b: traced.solve(traced.Problem(A=A, b=b)).status)(b).tolist() == [SAT, UNSAT, UNKNOWN]
    assert traced.solve(traced.Problem(A=A, b=[jnp.array(256, jnp.bfloat16), -257])).status == UNSAT
    with pytest.raises(ps.InputError, match="masked"):
        traced.Problem(A=[np.ma.array([1.0, 2.0], mask=[False, True])], b=[1.0])


def test_polysa_proves_its_own_points_on_equalities_and_borrows_none():
    rng = np.random.default_rng(0)
    A, equal = rng.normal(size=(64, 6, 5)), np.arange(6) < 2
    batch = ps.Batch.from_arrays(-1, 1, A, np.matvec(A, rng.uniform(-1, 1, (64, 5))) + 0.3 * ~equal, equal=equal)
    with jax.enable_x64(True):
        answers = jax.vmap(functools.partial(traced.solve, method="polysa", restarts=4))(batch)
    found = np.asarray(answers.status == SAT)
    assert found.sum() > 32 and (answers.restart[found] >= 0).all() and (found == (answers.likely == SAT)).all()
    # A vertex of the region lies on three bounds or inequalities, and a blend of many points on fewer.
    x = np.asarray(answers.x)[found]
    slacks = np.hstack([1 - abs(x), (batch.b[found, :, 0] - np.matvec(A[found], x))[:, 2:]])
    assert ((slacks < 1e-6).sum(1) < 3).mean() > 0.9

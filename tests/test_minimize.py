"""`traced.minimize`: its answers against Z3, and its derivatives against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_minimum, degenerate_programs

import polysa_jax as ps
from polysa_jax import traced

pytestmark = pytest.mark.usefixtures("each_backend", "strict_promotion")

COUNT = 256
Status = traced.MinimumStatus


@jax.jit
@jax.vmap
def with_derivatives(data, strict, equal, change, weights):
    """Return the minimum, the change of its arrays along one direction, and the gradient of a weighted sum of them."""

    def arrays(data):
        *numbers, c = data
        best = traced.minimize(traced.Problem(*numbers, strict=strict, equal=equal), c)
        return (best.value, best.x, best.y), best

    _, forward, best = jax.linearize(arrays, data, has_aux=True)
    return best, forward(change), jax.linear_transpose(forward, data)(weights)[0]


def run(data, strict, equal, dtype=np.float64, change=None, weights=None):
    change = change or tuple(np.zeros_like(array) for array in data)
    weights = weights or (np.ones(COUNT), np.zeros((COUNT, 4)), np.zeros((COUNT, 4)))
    data, change, weights = jax.tree.map(lambda array: np.array(array, dtype), (data, change, weights))
    masks = (np.broadcast_to(mask, (COUNT, 4)) for mask in (strict, equal))
    with jax.enable_x64(dtype == np.float64):
        return jax.device_get(with_derivatives(data, *masks, change, weights))


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "accuracy", "share"), [(np.float64, "1e-9", 0.85), (np.float32, "1e-3", 0.6)])
def test_proved_answers_are_true_for_z3(dtype, accuracy, share):
    batch, c = degenerate_programs(np.random.default_rng(0), COUNT)
    data = [array.astype(dtype) for array in (batch.lower, batch.upper, batch.A[:, :, 0], batch.b[..., 0], c)]
    best, _, gradient = run(tuple(data), batch.strict[..., 0], batch.equal[..., 0], dtype)
    assert best.value.dtype == dtype and set(best.status) == set(Status) and (best.status != 0).mean() > share
    batch = ps.Batch.from_arrays(*data[:4], strict=batch.strict[..., 0], equal=batch.equal[..., 0])
    for index in np.flatnonzero(best.status):
        status = str(Status(best.status[index]))
        assert_minimum(batch, data[4], index, status, best.value[index], best.x[index], accuracy)
    assert np.isnan(best.value[best.likely == Status.INFEASIBLE]).all()
    assert (best.value[best.likely == Status.UNBOUNDED] == -np.inf).all()
    assert not any(part[~np.isfinite(best.value)].any() for part in gradient)


def test_derivatives_agree_with_finite_differences():
    rng, step, equal = np.random.default_rng(1), 1e-6, np.arange(4) < 1
    lower, upper = -rng.random((COUNT, 4)) - 0.5, np.where(np.arange(4) < 3, rng.random((COUNT, 4)) + 0.5, np.inf)
    data = lower, upper, rng.normal(size=(COUNT, 4, 4)), 0.3 * rng.random((COUNT, 4)), rng.normal(size=(COUNT, 4))
    change = tuple(rng.normal(size=array.shape) for array in data)
    weights = tuple(rng.normal(size=shape) for shape in (COUNT, (COUNT, 4), (COUNT, 4)))
    best, forward, gradient = run(data, False, equal, change=change, weights=weights)
    above, below = (
        run(tuple(array + sign * step * rate for array, rate in zip(data, change, strict=True)), False, equal)[0]
        for sign in (1, -1)
    )
    good = best.status == Status.OPTIMAL
    assert good.mean() > 0.9
    for name, rate in zip(("value", "x", "y"), forward, strict=True):
        differences = (getattr(above, name)[good] - getattr(below, name)[good]) / (2 * step)
        np.testing.assert_allclose(rate[good], differences, rtol=1e-4, atol=1e-6)

    def inner(left, right):
        return sum((one * other).reshape(COUNT, -1).sum(1) for one, other in zip(left, right, strict=True))

    np.testing.assert_allclose(inner(gradient, change), inner(forward, weights), atol=1e-8)


def test_at_a_tie_the_gradient_is_a_subgradient():
    batch, c = degenerate_programs(rng := np.random.default_rng(2), COUNT, strict=False)
    lower, upper = np.maximum(batch.lower, -2), np.minimum(batch.upper, 2)
    A, b, equal = batch.A[:, :, 0], batch.b[..., 0], batch.equal[..., 0]
    best, _, (by_lower, by_upper, _, by_b, by_c) = run((lower, upper, A, b, c), False, equal)
    move, spread = rng.normal(size=(COUNT, 4)) / 4, rng.random((COUNT, 4))
    costlier = run((lower, upper, A, b, c + move), False, equal)[0].value
    moved = run((lower - spread, upper + spread, A, b + move, c), False, equal)[0].value
    assert np.isfinite(best.value + moved).mean() > 0.4
    assert not (costlier > best.value + np.vecdot(by_c, move) + 1e-7).any()
    assert not (moved < best.value + np.vecdot(by_b, move) + np.vecdot(by_upper - by_lower, spread) - 1e-7).any()


def test_senseless_costs_give_unknown():
    ones, c = np.ones((COUNT, 4)), np.ones((COUNT, 4))
    c[0, 1], c[1, 2] = np.nan, np.inf
    best = run((0 * ones, ones, np.ones((COUNT, 4, 4)), ones, c), False, False)[0]
    assert best.status.tolist() == [Status.UNKNOWN] * 2 + [Status.OPTIMAL] * (COUNT - 2)


def test_it_lowers_for_cuda_with_one_matrix_for_all():
    """Only the lanes of one block see copies of it."""

    def value(A, b):
        return traced.minimize(traced.Problem(lower=0.0, A=A, b=b, D=A, e=b), jnp.ones(7)).value

    function = jax.jit(jax.vmap(jax.vmap(value, (None, 0)), (None, 0)))
    module = function.trace(jnp.ones((5, 7)), jnp.ones((3000, 100, 5))).lower(lowering_platforms=("cuda",)).as_text()
    assert "300000x5x" in module and "f64" not in module and "callback" not in module
    assert not any(f"300000x{shape}xf32" in module for shape in ("5x1x7", "5x7"))


@pytest.mark.parametrize(
    ("problem", "c", "message"),
    [
        (traced.Problem(A=[[1, 1]], b=[1]), [1], r"c has shape \(1,\): expected \(2,\)"),
        (traced.Problem(A=[[1, 1]], b=[1]), ["one", "two"], "c must"),
        (ps.Problem([]), [1], "ps.optimize take a ps.Problem"),
    ],
)
def test_mistakes_are_named(problem, c, message):
    with pytest.raises(ps.InputError, match=message):
        traced.minimize(problem, c)


def test_zero_costs_have_zero_dual_values_and_derivatives():
    A, b = np.random.default_rng(0).uniform(1, 2, (COUNT, 4, 4)), np.ones((COUNT, 4))
    best, _, gradient = run((0 * b, b + np.inf, A, b, 0 * b), False, False)
    assert (best.status == Status.OPTIMAL).all() and not best.value.any() and not best.y.any()
    assert not any(part.any() for part in gradient[:4]) and np.array_equal(gradient[4], best.x)

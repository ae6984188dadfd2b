"""Models with parameters inside `jit`, `vmap`, `scan` and `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from random_models import assert_optimum, for_z3, has_solution, model, scenarios

import polysa_jax as ps
from experiments.scenario_models import Control
from polysa_jax import traced

pytestmark = pytest.mark.usefixtures("strict_promotion")
BACKENDS = pytest.mark.parametrize("backend", ["native", "xla"])


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "seed"), [("linear", 1), ("linear", 2), ("closed", 3), ("closed", 4), ("open", 5)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_proved_answers_agree_with_z3(kind, seed, dtype):
    """The values are floats of either type, so both mean the same numbers."""
    (problem, _), values = model(seed, kind), scenarios(seed, 12, [1, -1, 2, -2, 0.5, 0.25])
    values["r"] = np.where(values["r"] == 0.1, 2, values["r"])
    with jax.enable_x64(dtype == np.float64):
        both = jax.vmap(lambda given: (traced.optimize(problem, given=given), traced.solve(problem, given=given)))
        best, answer = jax.device_get(jax.jit(both)(values))
    assert best.value.dtype == dtype and (best.status != 0).mean() > 0.5
    for index in range(12):
        facts, cost, _ = for_z3(seed, kind, values, index)
        assert answer.status[index] in (0, 1 if has_solution(*facts) else 2)
        if best.status[index]:
            assert_optimum(facts, cost, str(traced.MinimumStatus(best.status[index])), float(best.value[index]), 1e-3)


@BACKENDS
def test_derivatives_reach_a_parameter_in_every_place(backend):
    cap, need, price, rate = map(ps.parameter, ("cap", "need", "price", "rate"))
    cheap, dear = ps.real("cheap", 0, cap + 1), ps.real("dear", 0)
    problem = ps.Problem(
        {"met": rate * cheap + dear / rate >= need + cap}, maximize=7 - 0.1 * price * cheap - price**2 * dear
    )

    def by_hand(at):
        own = at["cap"] + 1
        bought = at["rate"] * (at["need"] + at["cap"] - at["rate"] * own)
        return jnp.stack(
            [7 - 0.1 * at["price"] * own - at["price"] ** 2 * bought, bought + own, -at["rate"] * at["price"] ** 2]
        )

    def solved(at):
        best = traced.optimize(problem, given=at, backend=backend)
        return jnp.stack([best.value, best[dear + cheap], best.duals["met"]])

    at = {"cap": 2.0, "need": 9.0, "price": 1.5, "rate": 1.25}
    for transform in (lambda function: function, jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(
            *(jax.tree.leaves(jax.jit(transform(one))(at)) for one in (solved, by_hand)), 1e-4, 1e-4
        )


@pytest.mark.slow
@BACKENDS
def test_a_closed_loop_runs_in_a_scan(backend):
    (job := Control()).steps = 2
    problem, push = job.model()

    def step(state, _):
        best = traced.optimize(problem, given={"start": state}, backend=backend)
        return state + 0.5 * best[push][0], (state, best)

    with jax.enable_x64(True):
        states, plans = jax.jit(lambda first: jax.lax.scan(step, first, length=6)[1])(jnp.array([-3.1, 0.3]))
        slope = jax.grad(lambda start: traced.optimize(problem, given={"start": start}, backend=backend).value)(
            states[0]
        )
        assert plans[push].shape == (6, 2, 2) and plans["path[0,0]"].shape == (6,) and np.isnan(plans.y).all()
    states = np.asarray(states)
    np.testing.assert_allclose(plans.value, ps.optimize(problem, given={"start": states}).value, 1e-8)
    nearby = ps.optimize(problem, given={"start": states[0] + 1e-5 * np.eye(2)}).value
    np.testing.assert_allclose(slope, (nearby - np.asarray(plans.value)[0]) / 1e-5, atol=1e-4)


def test_a_senseless_scenario_is_unknown_and_spoils_no_other():
    x, p = ps.real("x", 0, 1), ps.parameter("p")
    best = jax.vmap(lambda one: traced.optimize(ps.Problem([x <= 2 * p], maximize=x / p), given={"p": one}))
    found = best(jnp.array([0.25, 0, np.nan, np.inf, -1]))
    assert found.status.tolist() == [1, 0, 0, 0, 2] and found.value[0] == 2


def test_polysa_takes_a_model_with_booleans():
    x, flag, need = ps.reals("x", 2, 0, 5), ps.boolean("flag"), ps.parameter("need", 2)
    answer = traced.solve(ps.Problem([x >= need, (x[0] <= 1) | flag]), "dpolysa", given={"need": [jnp.float32(2), 1]})
    assert answer.status == ps.Status.SAT and answer[flag] == 1 and (answer[x - need] >= 0).all()


@pytest.mark.parametrize(
    ("write", "values", "message"),
    [
        (lambda x, p: ps.Problem([x <= p], minimize=x), {"p": jnp.ones(3)}, r"p is given with shape \(3,\).*vmap"),
        (lambda x, p: ps.Problem([x <= p], minimize=x), {"q": 1.0}, "no value for the parameter 'p'"),
        (lambda x, p: ps.Problem([x <= p]), {"p": 1.0}, "has 0 objectives"),
        (lambda x, p: ps.Problem([x**2 != p], minimize=x), {"p": 1.0}, "cannot be traced.*not piecewise linear"),
    ],
)
def test_what_cannot_be_traced_gets_a_clear_error(write, values, message):
    with pytest.raises(ps.InputError, match=message):
        traced.optimize(write(ps.real("x"), ps.parameter("p")), given=values)


def test_the_host_refuses_a_tracer():
    problem = ps.Problem([ps.real("x") <= ps.parameter("p")])
    for query in (ps.solve, ps.solve_batch):
        with pytest.raises(ps.InputError, match="being traced"):
            jax.jit(lambda p, query=query: query(problem, given={"p": p}).x)(1.0)


def test_parameters_need_not_come_in_the_order_of_their_names():
    width, centre = ps.parameter("width"), ps.parameter("centre")
    x = ps.real("x", centre - width, centre + width)
    model = ps.Problem([abs(x - centre) >= 0.5], [width, centre, x], maximize=x)
    assert list(model.parameters) == ["width", "centre"]
    given = {"width": 1.0, "centre": -10.0}
    best = traced.optimize(model, given=given)
    assert best.status == traced.MinimumStatus.OPTIMAL and best.value == best[centre + width] == -9
    assert traced.solve(model, given=given).status == ps.Status.SAT

"""Writing a model with parameters, giving their values, and reading results by name."""

import gc
import pickle
import weakref
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import polysa_jax as ps


@pytest.fixture
def plant():
    power, spare = ps.reals("power", (2, 2), 0, 5), ps.real("spare", 0, 1)
    demand, price = ps.parameter("demand", 2), ps.parameter("price")
    constraints = {"idle": spare <= 0.5, "met": demand == power.sum(axis=0)}
    return ps.Problem(constraints, minimize=price * power[0].sum() + power[1].sum() - spare), power


def test_sums_and_products_of_parameters_are_not_rounded():
    x, (p, q, r) = ps.real("x"), ps.parameter("p", 3)
    for left, values in (
        (p + q, [[0.1, 0.2, 0.3], [0.1, 0.2, 0.1 + 0.2], [1e16, 1, 1e16]]),
        (p * q, [[0.1, 3, 0.3], [0.1, 3, 0.1 * 3], [1 + 2**-30, 1 + 2**-30, (1 + 2**-30) ** 2]]),
        (p / q, [[0.3, 0.1, 3], [0.3, 0.1, 0.3 / 0.1], [1, 3, 1 / 3]]),
    ):
        problem = ps.Problem([x == left, x == r], minimize=x)
        assert ps.solve_batch(problem, given={"p": values}).status.tolist() == [1, 2, 2]
        assert ps.optimize(problem, given={"p": values}).status.tolist() == ["optimal", "infeasible", "infeasible"]
    assert ps.optimize(
        ps.Problem([x >= p * q + r]), minimize=x, given={"p": [Fraction(1, 3), "0.3", 10**30]}
    ).value == 10**30 + Fraction(1, 10)


def test_parameters_print_as_they_were_written():
    x, p, q = ps.real("x"), ps.parameter("p"), ps.parameter("q", (1, 2))
    assert repr(p <= (1 + p) * x / q[0, 1]) == "((p + 1)*x)/q[0,1] - p >= 0"
    problem = ps.Problem([ps.real("y", 0, 2 * p) <= q.sum()])
    assert problem.parameters == {"p": (), "q": (1, 2)} and problem.names == ("y",)
    assert "var y in [0, 2*p]" in repr(problem) and "parameter q of shape (1, 2)" in repr(problem)


@pytest.mark.parametrize(
    "table",
    [
        lambda x, p: ps.piecewise(x, [0, 1, 3], [0, p[0], p[1]]),
        lambda x, p: ps.piecewise(x, [0, p[0], p[0] + p[1]], [1, 0, 2]),
        lambda x, p: ps.piecewise(x, [0, 0, p[0], p[0], 4, 4], [1, 2, 0, p[1], 3, 1]),
        lambda x, p: np.interp(x, [0, p[0], 4], [p[1], 0, 1]),
        lambda x, p: np.interp(x, [0, 1, 4], [1, 0, 1], left=p[0], right=p[1]),
        lambda x, p: np.clip(x, p[0] - 1, p[1]) + np.maximum(p, x).sum() + np.linalg.norm(p * x, 1),
        lambda x, p: np.where(p[0] > 1, x, -x) + (x >= p).sum() * p[1] + p[0] ** -2 * x,
    ],
)
def test_a_parameter_stands_for_a_number_in_piecewise_terms(table):
    x, y, points = ps.real("x"), ps.real("y"), np.arange(-1, 5.5, 0.5)
    problem = ps.Problem([x == ps.parameter("at"), y == table(x, ps.parameter("p", 2))], minimize=y)
    for p in np.array([[1, 2], [2.5, 0.5]]):
        written = [ps.optimize(ps.Problem([x == at, y == table(x, p)], minimize=y)).value for at in points]
        out = ps.optimize(problem, given={"at": points, "p": p})
        np.testing.assert_allclose(
            [out.value, out[table(x, ps.parameter("p", 2))]], np.array([written] * 2, float), atol=1e-9
        )
        assert [best.value for best in out] == written


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"price": 1}, "no value for the parameter 'demand'"),
        ({"price": 1, "demnad": [1, 2]}, "parameter 'demand', but has 'demnad'"),
        ({"price": 1, "demand": [1, 2], "prices": 2}, "no parameter 'prices'.*did you mean 'price'"),
        ({"price": 1, "demand[0]": 1}, r"parameter 'demand\[1\]'"),
        ({"price": 1, "demand": [1, 2, 3]}, r"demand is given with shape \(3,\): expected \(2,\) or \(B, 2\)"),
        ({"price": [1, 2, 3], "demand": np.ones((2, 2))}, "demand has 2, price has 3"),
        ({"price": 1, "demand": [1, np.nan]}, "parameter demand.*NaN"),
        ({"price": 1, "demand": np.array([[1, 2], [1, np.nan]])}, r"parameter demand\[1, 1\] is NaN"),
        ({"price": [1, np.inf], "demand": [1, 2]}, "parameter price.*inf"),
        ({"price": [1, None], "demand": [1, 2]}, "parameter price.*None"),
        ({"price": 1, "demand": [[1, 2], [3]]}, "parameter demand"),
        ({"price": [Fraction(1, 3)], "demand": [1, 2]}, "price has the value 1/3"),
        ({"price": np.array([2**60 + 1]), "demand": [1, 2]}, "price holds an integer too large"),
        ({"price": np.ma.array([1, 2], mask=[0, 1]), "demand": [1, 2]}, "price.*masked"),
        (
            {"price": pd.Series([1, 2], ["a", "b"]), "demand": pd.DataFrame(np.ones((2, 2)), ["b", "a"])},
            "do not line up",
        ),
        ([1, 2], "must be a dictionary"),
    ],
)
def test_a_bad_value_gets_an_error_that_names_its_parameter(plant, values, message):
    for query in (ps.optimize, ps.solve_batch, ps.domains):
        with pytest.raises(ps.InputError, match=message):
            query(plant[0], given=values)


def test_a_scenario_that_makes_no_sense_is_named():
    x, p = ps.real("x", 0, 1), ps.parameter("p")
    with pytest.raises(ps.InputError, match=r"scenario 1: 10\*p - 3 is 0, but it is a divisor"):
        ps.optimize(ps.Problem(minimize=x / (10 * p - 3)), given={"p": [1, 0.3]})
    with pytest.raises(ps.InputError, match=r"scenario 2: the breakpoints \[0, p, 2\]: xs must rise"):
        ps.solve_batch(ps.Problem([ps.piecewise(x, [0, p, 2], [0, 1, 0]) <= 1]), given={"p": [1, 1.5, 3]})
    near = ps.optimize(ps.Problem(maximize=x / (10 * p - 3)), given={"p": [1, 0.1 + 0.2]})
    np.testing.assert_allclose(near.value, [1 / 7, 2.5e15])


def test_no_query_takes_a_parameter_for_a_variable(plant, tmp_path):
    problem, _ = plant
    queries = ps.solve, ps.solve_batch, ps.optimize, ps.domains, ps.ensemble, ps.explain, ps.redundant, ps.vertices
    others = (
        *(lambda one: ps.sample(one, 1), lambda one: ps.solve_batch([one]), lambda one: ps.optimize([one])),
        *(lambda one: ps.write(one, tmp_path / "plant.csp"), lambda one: ps.check(one, ps.solve(ps.Problem()).proof())),
    )
    for query in (*queries, ps.pareto, ps.plot, ps.plot_cuts, lambda one: list(ps.trace(one)), *others):
        with pytest.raises(ps.InputError, match="the parameter 'demand' has no value"):
            query(problem)
    with pytest.raises(ps.InputError, match=r"takes one scenario.*ps\.solve_batch"):
        ps.solve(problem, given={"price": 1, "demand": np.ones((3, 2))})
    with pytest.raises(ps.InputError, match="not with a batch or a list"):
        ps.optimize([problem], given={"price": 1, "demand": [1, 1]})


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda x, p: ps.sqrt(p) * x <= 1, r"Work out sqrt\(p\) yourself"),
        (lambda x, p: ps.Problem(minimize=2**p * x), r"Work out 2\^p yourself"),
        (lambda x, p: p / x <= 1, "non-linear"),
        (lambda x, p: ps.real("y", 0, x), "upper bound of y: expected a number or parameters"),
        (lambda x, p: ps.piecewise(x, [0, 1], [x, p]), "takes numbers and parameters"),
        (lambda x, p: ps.Problem([ps.real("p") <= p]), "shares its name"),
        (lambda x, p: ps.Problem([x <= p + ps.parameter("p", 2)[0]]), r"two parameters are named p"),
    ],
)
def test_what_is_not_linear_in_each_scenario_is_refused(write, message):
    with pytest.raises(ps.InputError, match=message):
        write(ps.real("x"), ps.parameter("p"))


def test_values_come_as_arrays_frames_or_jax_arrays(plant):
    import jax.numpy as jnp

    (problem, _), demand, days = plant, np.array([[1, 7], [8, 2]]), pd.date_range("2026-01-01", periods=2)
    table = pd.DataFrame({"note": "any", "demand[1]": demand[:, 1], "demand[0]": demand[:, 0], "price": 2.0}, days)
    for values in (
        table,
        {"demand": table[["demand[1]", "demand[0]"]], "price": table["price"]},
        pd.DataFrame({"demand": list(demand), "price": 2}),
        {"demand": pd.DataFrame(demand), "price": [2]},
        {"demand": jnp.array(demand, jnp.float32), "price": jnp.array(2)},
        {"demand": list(jnp.array(demand)), "price": Fraction(2)},
    ):
        assert ps.optimize(problem, given=values).value.tolist() == [9.5, 12.5]
    assert ps.optimize(problem, given=table.iloc[1]).value == 12.5
    assert ps.optimize(problem, given=table).to_frame().index.equals(days)
    for query in (ps.optimize, ps.solve_batch, ps.domains):
        assert query(problem, given=table[:0]).to_frame().shape[0] == 0


def test_results_answer_by_name(plant):
    (problem, power), demand = plant, np.array([[1.0, 7], [8, 2], [11, 0]])
    out = ps.optimize(problem, given={"demand": demand, "price": 2})
    assert out[power].shape == (3, 2, 2) and out["power[0,1]"][0] == out[power[0, 1]][0] == 2
    np.testing.assert_array_equal(out["power"], out[power])
    np.testing.assert_array_equal(out[power.sum(axis=0) - ps.parameter("demand", 2)], [[0, 0], [0, 0], [np.nan] * 2])
    np.testing.assert_array_equal(out[power[1] >= 5], [[0, 1], [1, 0], [np.nan] * 2])
    np.testing.assert_array_equal(out["demand"], demand)
    np.testing.assert_array_equal(out.duals["met"], [[1, 2], [2, 1], [np.nan] * 2])
    assert out.duals["idle"][0] == -1 and out[np.int64(-2)].duals["met[0]"] == 2
    declared = [*(one.name for one in power.flat), "spare"]
    assert list(out.to_frame()) == ["status", "value", *declared, "dual of idle", "dual of met[0]", "dual of met[1]"]
    assert list(out.to_frame(names=False))[2:4] == ["x1", "x2"]
    for key in ("powr", ps.real("other"), ps.real("other") + power[0, 0]):
        with pytest.raises(KeyError, match="there is no variable"):
            out[key]
    ends = ps.domains(problem, given={"demand": demand, "price": 2})
    assert ends[power][0][0].tolist() == [[0, 2], [0, 2]] and ends.to_frame()["upper power[0,0]"][0] == 1


def test_a_list_answers_by_name_and_keeps_its_frame():
    x, y, value = ps.real("x", 0, 9), ps.real("y", 0, 9), ps.real("value", 0, 9)
    problems = [ps.Problem({"a": y + x <= 3}, maximize=y), ps.Problem({"b": value + x <= 4}, maximize=x)]
    out = ps.optimize(problems)
    np.testing.assert_array_equal(
        [out[x], out["y"], out[x + 1], out.duals["b"]], [[0, 4], [3, np.nan], [1, 5], [np.nan, 1]]
    )
    assert list(out.to_frame()) == ["status", "value", "x1", "x2", "y1"]
    assert list(out.to_frame(names=True)) == ["status", "value", "x", "y", "value'", "dual of a", "dual of b"]
    assert ps.solve_batch(problems).to_frame(names=True)["y"].isna().tolist() == [False, True]
    batch = ps.optimize(ps.Batch.from_arrays(0, 9, [[1, 1]], [[3], [4]]), maximize=[1, 2])
    assert batch["x2"].tolist() == [3, 4] and batch.duals["A[0]"].tolist() == [2, 2]


def test_later_changes_to_the_values_do_not_reach_a_result_and_all_can_be_pickled(plant):
    (problem, power), demand = plant, np.array([[1.0, 7]])
    for query in (ps.optimize, ps.solve_batch):
        out, demand[0, 0] = query(problem, given={"demand": demand, "price": 2}), demand[0, 0] + 1
        assert pickle.loads(pickle.dumps(out))[0].solution[power[:, 0].sum()] == demand[0, 0] - 1
    best = pickle.loads(
        pickle.dumps(ps.optimize(pickle.loads(pickle.dumps(problem)), given={"demand": [1, 7], "price": 2}))
    )
    assert ps.optimize(best.problem).value == best.value == 9.5


def test_a_model_is_freed_with_what_was_prepared_for_it():
    x = ps.real("x", 0, 9)
    problem = ps.Problem([(x <= ps.parameter("p")) | (x >= 8)], minimize=-x)
    for values in (1, [1, 2]):
        ps.optimize(problem, given={"p": values})
        ps.optimize(problem, minimize=x, given={"p": values})
    reference, problem = weakref.ref(problem), None
    gc.collect()
    assert reference() is None


def drawn_on_host(rng, count, level):
    return {"demand": rng.uniform(0, level, (count, 2)), "price": 2}


def drawn_in_jax(key, level):
    import jax

    return {"demand": jax.random.uniform(key, (2,), maxval=level), "price": 2}


@pytest.mark.parametrize("draw", [drawn_on_host, drawn_in_jax])
def test_a_sweep_draws_the_parameters(plant, draw, tmp_path):
    problem, power = plant
    done = ps.sweep(problem, 40, tmp_path / "best", given=draw, grid={"level": [5, 14]}, workers=1)
    assert [point["infeasible"] > 0 for point in done.summary] == [False, True]
    rows, loaded = done.table().to_pylist(), ps.load_sweep(tmp_path / "best", draw, problem)
    for row in rows[::9]:
        best = ps.optimize(loaded.problem(row))
        assert best.status == row["status"] and (best.value is None or abs(best.value - row["value"]) < 1e-9)
    with pytest.raises(ps.InputError, match="holds no model"):
        ps.load_sweep(tmp_path / "best", draw).problem(0)
    with pytest.raises(ps.InputError):
        ps.sweep(problem.with_constraints(power[0, 0] <= 1), 40, tmp_path / "best", given=draw, grid={"level": [5, 14]})
    decided = ps.sweep(
        ps.Problem(problem.constraints, ps.parameter("price")),
        40,
        tmp_path / "any",
        given=draw,
        grid={"level": 14},
        workers=1,
    )
    assert decided.counts["unsat"] == done.counts["infeasible"]
    with pytest.raises(ps.InputError, match="`given` must be a function"):
        ps.sweep(problem, 40, tmp_path / "none")


def test_another_objective_takes_the_models_values_whether_or_not_it_needs_them(plant):
    problem, power = plant
    for given in ({"demand": [6, 7]}, {"demand": [6, 7], "price": 2}):
        assert ps.optimize(problem, minimize=power[1].sum(), given=given).value == 3
    out = ps.optimize(problem, minimize=power[1].sum(), given={"demand": [6, 7], "price": [2, 3]})
    assert out[ps.parameter("price") * power[0].sum()].tolist() == [20, 30]
    with pytest.raises(ps.InputError, match="the parameter other is not in the model"):
        out[ps.parameter("other")]
    x, unused = ps.real("x"), ps.parameter("unused")
    assert ps.Problem([], [x, unused]).with_constraints(x >= 0).parameters == {"unused": ()}


def test_a_condition_may_be_a_disequation_with_terms_inside():
    x, p = ps.real("x", 0, 3), ps.parameter("p")
    cost = ps.where(abs(x - p) != 1, 5, x)
    out = ps.optimize(ps.Problem(minimize=cost), given={"p": [0, 3, 9]})
    assert out.value.tolist() == out[cost].tolist() == [1, 2, 5]


@pytest.mark.parametrize("around", [abs, lambda d: 2 * d * ps.parameter("q"), lambda d: ps.maximum(d, -1)])
def test_a_divisor_is_0_even_if_floats_miss_that_inside_a_term(around):
    x, (a, b, c), q = ps.real("x", 0, 1), ps.parameter("p", 3), ps.parameter("q")
    problem = ps.Problem([x / around(a + b - c) >= q], minimize=x)
    with pytest.raises(ps.InputError, match=r"scenario 1: .* is 0"):
        ps.optimize(problem, given={"p": [[1, 1, 1], [0.1, 0.2, 0.3]], "q": 1})


def test_a_result_takes_the_right_side_of_a_jump():
    x, p = ps.real("x", 0, 1), ps.parameter("p", 3)
    out = ps.optimize(ps.Problem([], [x, p], maximize=x), given={"p": [[0.1, 0.2, 0.3], [0.1, 0.3, 0.1 + 0.2]]})
    assert (
        out[ps.where(p[2] > 0.3, x, 0)].tolist() == out[ps.where(abs(p[0] + p[1] - p[2]) > 0, x, 0)].tolist() == [0, 1]
    )

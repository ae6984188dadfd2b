"""Input that is easy to misread is read rightly, or gets a message; and ordinary input is not refused."""

import warnings
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import polysa_jax as ps

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
USES = np.array([[2.0, 1.0], [1.0, 3.0]])
FRAME = pd.DataFrame(USES, index=["wood", "labour"], columns=["stool", "shelf"])
STOCK, PRICE = pd.Series({"wood": 10, "labour": 15}), pd.Series({"stool": 3, "shelf": 4})
x, v, made = ps.real("x", 0, 99), ps.reals("v", 3, 0, 1), ps.reals("made", 2, 0)
PLAN = ps.Problem([USES @ made <= [10, 15]], made)
HIDDEN = np.ma.array([1.0, 99.0], mask=[False, True])


@pytest.mark.parametrize(
    "costs",
    [
        np.array([3, 4]),
        [3, 4],
        (3.0, Fraction(4)),
        jnp.array([3.0, 4.0]),
        PRICE,
        pd.Series({"made[1]": 4, "made[0]": 3}),
    ],
    ids=lambda costs: type(costs).__name__,
)
def test_a_vector_of_numbers_means_costs(costs):
    assert ps.optimize(PLAN, maximize=costs).value == 25
    assert ps.optimize(ps.Problem(PLAN.constraints, made, maximize=costs)).value == 25
    assert [best.value for best in ps.pareto(PLAN, maximize=costs)] == [25]


def test_costs_must_fit_the_variables():
    with pytest.raises(ps.InputError, match=r"shape \(3,\): expected \(2,\)"):
        ps.optimize(PLAN, maximize=np.ones(3))
    with pytest.raises(ps.InputError, match="put the problem in a list"):
        ps.optimize(PLAN, maximize=np.ones((4, 2)))
    with pytest.raises(ps.InputError, match="one cost for each variable"):
        ps.optimize(PLAN, maximize=pd.Series({"made[1]": 4, "other": 3}))
    assert ps.optimize([PLAN], maximize=pd.Series({"made[1]": 4, "made[0]": 3})).value.tolist() == [25]
    assert ps.optimize(PLAN, maximize=[0, made[0]]).values == (0, 5)


def test_costs_and_weights_that_change_after_the_call_change_no_answer():
    costs, weights = np.array([[3.0, 4.0], [3.0, 4.0]]), [3, 4]
    of_batch = ps.optimize(ps.Batch.from_arrays(lower=0, A=USES, b=[[10, 15], [20, 15]]), maximize=costs)
    of_list = ps.optimize([PLAN], maximize=list(made), weights=weights)
    costs[:], weights[:] = 0, [0, 0]
    assert [best.value for best in (*of_batch, *of_list)] == [25, 35, 25]


@pytest.mark.parametrize(
    "line",
    [
        lambda: FRAME @ made <= STOCK[::-1],
        lambda: STOCK[::-1] >= FRAME.dot(made),
        lambda: 2 * (made @ FRAME.T) - 1 <= STOCK[::-1],
        lambda: (FRAME * made).sum(axis=1) <= STOCK[::-1],
        lambda: np.sum((FRAME * made).T, axis=0) <= STOCK[::-1],
        lambda: (FRAME * made)[0] + PRICE[::-1],
        lambda: STOCK[::-1] @ (FRAME @ made),
        lambda: FRAME @ ps.reals("w", 2, 0, PRICE[::-1]),
        lambda: ps.reals("w", 2, PRICE - 9, PRICE[::-1]),
        lambda: np.maximum(FRAME @ made, STOCK[::-1]),
        lambda: np.average(FRAME @ made, weights=STOCK[::-1]),
        lambda: np.cumsum(FRAME @ made) <= STOCK[::-1],
        lambda: FRAME @ made <= pd.Series({"labour": 1, "steel": 2}),
        lambda: ps.Batch.from_arrays(A=[FRAME, FRAME.iloc[:, ::-1]], b=[1, 1]),
        lambda: ps.optimize(ps.Batch.from_arrays(lower=0, A=FRAME, b=STOCK)[:1], maximize=PRICE[::-1]),
        lambda: pd.DataFrame(USES) @ made <= pd.Series([10, 15]).sort_values(ascending=False),
        lambda: ps.Batch.from_arrays(lower=0, A=FRAME, b=STOCK[::-1]),
        lambda: ps.Batch.from_arrays(lower=0, A=FRAME, b=pd.DataFrame([STOCK[::-1]] * 3)),
        lambda: ps.Batch.from_arrays(upper=PRICE[::-1], A=FRAME, b=STOCK),
        lambda: ps.optimize(ps.Batch.from_arrays(lower=0, A=FRAME, b=STOCK), maximize=PRICE[::-1]),
    ],
)
def test_labels_in_another_order_are_refused(line):
    with pytest.raises(ps.InputError, match="do not line up"):
        line()


def test_labels_that_agree_or_are_missing_pair_by_position():
    for limits in (STOCK, STOCK.to_numpy(), pd.Series([10, 15])):
        assert ps.optimize(ps.Problem([FRAME @ made <= limits]), maximize=PRICE @ made).value == 25
    with pytest.warns(UserWarning, match="paired by position"):
        _ = FRAME @ made <= STOCK.rename(str.upper)


@pytest.mark.parametrize(
    "line",
    [
        lambda: ps.Problem({"cap": x <= 12}).with_constraints({"cap": x <= 15}),
        lambda: ps.Problem({"cap": v <= 1}).with_constraints({"cap": v <= 2}),
        lambda: ps.Problem({"cap": v <= 1}).with_constraints(ps.Constraint(x <= 2, "cap")),
        lambda: ps.Problem([{"cap": x <= 12}, {"cap": x <= 15}]),
        lambda: ps.Session(ps.Problem({"cap": x <= 12})).add(x <= 15, "cap"),
    ],
)
def test_a_name_in_use_gets_a_warning(line):
    with pytest.warns(UserWarning, match="already named 'cap") as seen:
        line()
    assert [one.filename for one in seen] == [__file__]


def test_a_name_that_is_free_gets_none():
    session = ps.Session(ps.Problem({"cap": v <= 1}).with_constraints({"cap[3]": x <= 1}))
    session.remove(session.add(x <= 15, "order"))
    assert session.add(x <= 15, "order") in session.handles


@pytest.mark.parametrize("size", [3, (2, 3), "3"])
def test_a_boolean_takes_no_size(size):
    with pytest.raises(ps.InputError, match="makes one variable"):
        ps.boolean("z", size)


@pytest.mark.parametrize(
    "line",
    [
        lambda: made <= HIDDEN,
        lambda: made <= HIDDEN,
        lambda: made + HIDDEN * made,
        lambda: made <= [HIDDEN],
        lambda: [HIDDEN, HIDDEN] @ made,
        lambda: made <= [1, np.ma.masked],
        lambda: ps.where(HIDDEN > 0, made, 0),
        lambda: np.concatenate([made, HIDDEN]),
        lambda: ps.reals("w", (1, 2), 0, [HIDDEN]),
        lambda: ps.optimize(PLAN, maximize=HIDDEN),
        lambda: ps.optimize([PLAN], maximize=[HIDDEN]),
        lambda: ps.Batch.from_arrays(A=USES, b=[HIDDEN, HIDDEN]),
        lambda: ps.Batch.from_arrays(A=[(HIDDEN, HIDDEN)], b=[1, 1]),
        lambda: ps.Batch.from_arrays(upper=[HIDDEN], A=USES, b=[1, 1]),
        lambda: ps.Batch.from_arrays(A=USES, b=[1, 1], present=HIDDEN > 0),
        lambda: ps.Batch.from_arrays(A=USES, b=[1, 1], equal=[HIDDEN > 0]),
    ],
)
def test_masked_entries_are_refused(line):
    with pytest.raises(ps.InputError, match="masked entries"):
        line()


@pytest.mark.parametrize(
    "line",
    [
        lambda: (v == 0) | (v >= 0.5),
        lambda: ((v == 0) | (v >= 0.5)) & (x <= 1),
        lambda: ps.any_of((v == 0) | (v >= 0.5), x <= 1),
        lambda: ~(v == 0),
        lambda: ps.implies(v > 0, v >= 0.5),
        lambda: (v > 0) == (v >= 0.5),
    ],
)
def test_logic_on_whole_arrays_gets_a_warning(line):
    with pytest.warns(UserWarning, match="whole arrays") as seen:
        ps.redundant(ps.Problem([line()]))
    assert [one.filename for one in seen] == [__file__]


def test_each_reading_of_logic_on_arrays_has_a_spelling():
    def least(rule):
        return ps.optimize(ps.Problem([rule, v[0] >= 0.1]), minimize=v.sum()).value

    with warnings.catch_warnings(action="ignore"):
        assert least((v == 0) | (v >= 0.5)) == 1.5
    assert least((v == 0).all() | (v >= 0.5).all()) == least(ps.any_of(v == 0, v >= 0.5)) == 1.5
    assert least(((v == 0) | (v >= 0.5)).all()) == least(ps.implies(v > 0, v >= 0.5).all()) == 0.5
    assert least((v >= 0.5) | (x >= 100)) == least(ps.implies(x >= 0, v >= 0.5)) == least((v >= 0.5) & (v <= 1)) == 1.5


def test_an_infinite_limit_is_no_limit():
    w = ps.reals("w", 3, 0)
    for cap in (w <= [1, 2, np.inf], -w > [-1.5, -2.5, -np.inf], np.clip(w, -np.inf, np.inf) <= [1, 2, np.inf]):
        best = ps.optimize(ps.Problem({"cap": cap, "all": w.sum() <= 6, "ends": w[:2] <= [1, 2]}), maximize=[3, 2, 1])
        assert (best.value, best.duals["cap[2]"]) == (10, 0)
    assert ps.Problem([x <= float("inf")]).names == ("x",) and ps.solve(ps.Problem([x >= np.inf])).status == "unsat"
    with pytest.raises(ps.InputError, match="cannot equal inf"):
        _ = x == np.inf


@pytest.mark.parametrize(
    "function",
    [
        lambda a: np.interp(a, [0, 1], [2, 4], left=-1, right=7),
        lambda a: np.interp(x=a, xp=[0, 1], fp=[2, 4]),
        lambda a: np.linalg.norm(a, ord=1, axis=1, keepdims=True),
        lambda a: np.linalg.norm(a, np.inf, 0),
        lambda a: np.clip(a=a, a_min=0, a_max=[np.inf, 1]),
        lambda a: np.clip(a, max=1),
        lambda a: np.sum(a=a, axis=0, dtype=float, initial=2),
        lambda a: np.sum(a, where=[True, False]),
        lambda a: np.mean(a, 1, where=[False, True], keepdims=True),
        lambda a: np.max(a, axis=0, initial=1),
        lambda a: a.min(axis=1, initial=np.inf, where=[True, False]),
        lambda a: np.dot(a, [1, 2], out=None),
        lambda a: np.diff(a, axis=0, prepend=1),
        lambda a: np.average(a, axis=0, weights=[1, 3]),
        lambda a: np.cumsum(a, axis=1, dtype=float),
        lambda a: np.transpose(a.transpose(1, 0).copy()),
        lambda a: np.maximum(a, 1, dtype=float).sum(0, float),
    ],
)
def test_numpys_keywords_mean_what_they_do_for_numbers(function):
    m, values = ps.reals("m", (2, 2)), np.array([[-1.5, 0.5], [1, 2]])
    solution = ps.solve(ps.Problem([m == values])).solution
    assert np.array_equal(solution[function(m)], function(values))


def test_numpys_keywords_that_cannot_work_are_named():
    with pytest.raises(ps.InputError, match="period"):
        np.interp(x, [0, 1], [0, 1], period=2)
    with pytest.raises(ps.InputError, match="dtype int"):
        np.sum(v, dtype=int)


@pytest.mark.parametrize(
    "arrays",
    [
        {"A": sparse.csr_array(USES)},
        {"A": [sparse.coo_matrix(USES)] * 2},
        {"A": jnp.asarray(USES, jnp.bfloat16)},
        {"A": USES.astype(jnp.bfloat16), "lower": jnp.zeros(2, jnp.bfloat16)},
        {"A": USES.astype(jnp.float8_e4m3fn)},
        {"upper": [None, None]},
        {"upper": np.array([None, np.inf])},
        {"upper": pd.Series([None, np.inf], dtype=object)},
        {"A": FRAME.astype("Int64")},
    ],
)
def test_a_batch_takes_the_arrays_that_linprog_and_jax_users_have(arrays):
    usual = {"lower": 0, "A": USES, "b": [[10, 15], [20, 15]]}
    given, expected = (ps.Batch.from_arrays(**one).on_host() for one in (usual | arrays, usual))
    assert all(map(np.array_equal, given.arrays, expected.arrays))


def test_a_sparse_matrix_that_would_fill_the_memory_is_refused():
    with pytest.raises(ps.InputError, match=r"sparse.*past the limit"):
        ps.Batch.from_arrays(A=sparse.eye_array(10**5), b=np.ones(10**5))


def test_steps_in_time_are_paired_by_position():
    demand = pd.Series([5.0, 6, 9], pd.date_range("2020", periods=3))
    power = ps.reals("power", 3, 0, demand)
    assert ps.optimize(ps.Problem([power[1:] - power[:-1] <= 1]), maximize=power.sum()).value == 18
    with pytest.warns(UserWarning, match="paired by position"):
        _ = power[1:] - demand[1:] <= demand[:-1]


def test_costs_may_come_from_any_iterable():
    for costs in (
        lambda: {"a": 3, "b": 4}.values(),
        lambda: iter([3, 4]),
        lambda: range(3, 5),
        lambda: pd.Index([3, 4]),
    ):
        assert ps.optimize(PLAN, maximize=costs()).value == ps.optimize([PLAN] * 2, maximize=costs()).value[1] == 25
    assert ps.optimize(PLAN, maximize=["3/2", "2"]).value == 12.5


@pytest.mark.parametrize("many", [False, True])
def test_costs_for_an_array_whose_entries_appear_out_of_order_get_a_warning(many):
    problem = ps.Problem([np.diff(v) <= 0])
    with pytest.warns(UserWarning, match=r"\['v\[1\]', 'v\[0\]', 'v\[2\]'\]"):
        ps.optimize([problem] if many else problem, maximize=[1, -2, 0])
    assert ps.optimize(ps.Problem([np.diff(v) <= 0], v), maximize=[1, -2, 0]).value == 1


def test_an_array_like_one_of_expressions_holds_numbers():
    assert [np.ones_like(v, dtype=kind).dtype for kind in (bool, int, float)] == [bool, int, float]

"""The scenarios of a model get the answers of the problems that have their numbers written in."""

import numpy as np
import pytest
import z3
from hypothesis import example, given, settings
from hypothesis import strategies as st
from random_models import LONG_NUMBERS, NUMBERS, assert_optimum, for_z3, has_solution, model, scenarios
from scipy.optimize import milp

import polysa_jax as ps
from experiments.scenario_models import Commitment, Control, Network
from polysa_jax.model.problem import Problem

SEEDS, KINDS = st.integers(0, 2**32), st.sampled_from(["linear", "closed", "open"])
DIGITS = st.sampled_from([NUMBERS, NUMBERS, LONG_NUMBERS])


def one_of(values, index):
    return {name: array[index] for name, array in values.items()}


@pytest.fixture
def substituted(monkeypatch):
    """This lists the scenarios that were made into problems of their own."""
    made, scenario = [], Problem.scenario

    def counted(self, values, is_lazy=False):
        made.extend([] if is_lazy else [values])
        return scenario(self, values, is_lazy)

    monkeypatch.setattr(Problem, "scenario", counted)
    return made


@pytest.mark.slow
@given(SEEDS, KINDS, DIGITS)
@example(1439179, "closed", NUMBERS)  # floats leave it open, and it has several optima
def test_optima_agree_with_z3(seed, kind, numbers):
    (problem, objective), values = model(seed, kind, numbers), scenarios(seed, 5, numbers)
    out = ps.optimize(problem, given=values)
    for index in range(len(out)):
        facts, cost, _ = for_z3(seed, kind, values, index, numbers)
        assert_optimum(facts, cost, out.status[index], out.value[index], 1e-6)
        for best in (out[index], ps.optimize(problem, given=one_of(values, index))):
            assert best.status == out.status[index]
            assert_optimum(facts, cost, best.status, best.value)
        if out.status[index] == "optimal":
            assert best.solution[objective] == best.value >= out.bound[index]
            np.testing.assert_allclose(out[objective][index], out.value[index], 1e-7, 1e-7)
            np.testing.assert_allclose(out[index].x, out.x[index], 0, 1e-5)


@given(SEEDS, KINDS, DIGITS)
def test_decisions_agree_with_z3_and_have_proofs(seed, kind, numbers):
    (problem, _), values = model(seed, kind, numbers), scenarios(seed, 5, numbers)
    out = ps.solve_batch(problem, given=values)
    for index, result in enumerate(out):
        facts, _, x = for_z3(seed, kind, values, index, numbers)
        assert out.status[index] == result.status == ("sat" if has_solution(*facts) else "unsat")
        assert ps.check(problem.with_values(one_of(values, index)), result.proof()) == str(result.status)
        if result.status == "sat":
            assert has_solution(
                *facts, *(one == z3.RealVal(str(v)) for one, v in zip(x, result.solution.values(), strict=True))
            )
            np.testing.assert_allclose(result.x, out.x[index], 0, 1e-5)


@settings(max_examples=25)
@given(SEEDS, KINDS)
def test_domains_agree_with_z3(seed, kind):
    (problem, _), values = model(seed, kind), scenarios(seed, 3)
    lower, upper = (out := ps.domains(problem, given=values))["x0"]
    for index in range(len(out)):
        facts, _, x = for_z3(seed, kind, values, index)
        for cost, end in ((x[0], lower[index]), (-x[0], -upper[index])):
            status = "infeasible" if np.isnan(end) else "unbounded" if np.isinf(end) else "optimal"
            assert_optimum(facts, cost, status, end, 1e-7)


@given(SEEDS)
def test_dual_values_are_the_rates_of_the_problem_as_written(seed):
    """With data of many digits there are no ties, so the rates are unique."""
    (problem, _), rng = (
        model(seed, "linear", numbers := np.random.default_rng(seed).normal(size=50).round(5)),
        np.random.default_rng(seed),
    )
    values = {"p": rng.normal(size=(4, 3)), "r": rng.uniform(0.5, 3, 4)}
    out = ps.optimize(problem, given=values)
    assert len(numbers) and list(out.duals) == [one.name for one in problem.constraints]
    for index in np.flatnonzero(out.status == "optimal"):
        plain = ps.optimize(problem.with_values(one_of(values, index)))
        best = ps.optimize(problem, given=one_of(values, index))
        assert (best.duals, best.reduced_costs) == (plain.duals, plain.reduced_costs)
        np.testing.assert_allclose(out.y[index], plain.y, 1e-6, 1e-9)
        np.testing.assert_allclose(
            out.reduced_costs[index], np.array([*plain.reduced_costs.values()], float), 1e-6, 1e-9
        )


@pytest.mark.parametrize(
    "job", [Commitment(count=12), Control(count=12), Network(count=12)], ids=lambda job: type(job).__name__
)
def test_everyday_jobs_agree_with_highs_and_stay_in_the_arrays(job, substituted):
    problem, _ = job.model()
    out = ps.optimize(problem, given=job.given)
    assert ps.solve_batch(problem, given=job.given).sat.all() and not substituted
    programs = (job.program(*one_of(job.given, index).values()) for index in range(len(out)))
    theirs = [milp(**program.arguments(), options={"mip_rel_gap": 0}).fun for program in programs]
    np.testing.assert_allclose(out.value, theirs, 1e-6, 1e-6)


def test_an_answer_does_not_depend_on_the_other_scenarios():
    problem, _ = (job := Control(count=40)).model()
    whole, backward = (ps.optimize(problem, given={"start": job.given["start"][::way]}) for way in (1, -1))
    alone = ps.optimize(problem, given={"start": job.given["start"][7:8]})
    assert (whole.x == backward.x[::-1]).all() and (whole.x[7] == alone.x[0]).all()


@pytest.mark.parametrize("as_batch", [False, True])
def test_a_control_loop_lowers_nothing_again_and_starts_from_its_last_answer(substituted, as_batch):
    (problem, push), state, best = (job := Control()).model(), Control.first, None
    for step in range(12):
        best = ps.optimize(problem, given={"start": state[None] if as_batch else state}, start=best)
        theirs = milp(**job.program(state).arguments(), options={"mip_rel_gap": 0}).fun
        assert abs(float(best.value[0] if as_batch else best.value) - theirs) < 1e-5
        state = job.moved(state, best[push][0, 0] if as_batch else np.array(best.solution[push[0]], float), step)
    assert not substituted and abs(state - job.goal).max() < 0.2


def test_what_no_parameter_touches_is_stored_once(monkeypatch):
    from polysa_jax.native import binding

    strides, run = [], binding.run
    monkeypatch.setattr(
        binding,
        "run",
        lambda *a: strides.append((len(a[1].source), a[1].packed.batch.A.strides[0], a[1].c.strides[0])) or run(*a),
    )
    x, weights, limit = ps.reals("x", 3, 0, 1), ps.parameter("weights", 3), ps.parameter("limit")
    ps.optimize(
        ps.Problem([weights @ x <= limit], maximize=x.sum()), given={"weights": [1, 2, 3], "limit": np.arange(50.0)}
    )
    assert strides[0] == (50, 0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"backend": "xla"}, {"check": "host"}], ids=["xla", "host"])
@pytest.mark.parametrize("job", [Commitment(3, 2, 6), Network((2, 3, 2), 6)], ids=["commitment", "network"])
def test_other_routes_give_the_same_optima(job, options):
    problem, _ = job.model()
    ours, theirs = ps.optimize(problem, given=job.given, **options), ps.optimize(problem, given=job.given)
    assert (ours.status == theirs.status).all()
    np.testing.assert_allclose(ours.value, theirs.value, 1e-8, 1e-9)
    assert (ps.solve_batch(problem, given=job.given, **options).sat == theirs.sat).all()


def test_the_papers_methods_and_ensembles_take_a_model():
    x, flag, need = ps.reals("x", 2, 0, ps.parameter("most") + 1), ps.boolean("flag"), ps.parameter("need")
    problem = ps.Problem({"need": x.sum() >= 2 * need, "side": (x[0] <= 1) | (flag & (x[1] <= 1)), "off": x[0] != x[1]})
    values = {"most": 4, "need": np.array([0.5, 2.5, 3.5])}
    out = ps.solve_batch(problem, "dpolysa", given=values)
    assert (
        out.status.tolist() == [1, 1, 2] and set(out[flag][:2]) <= {0, 1} and (out[x.sum() - 2 * need][:2] >= 0).all()
    )
    assert out[1].method == "dpolysa" and out[1].solution[x.sum()] >= 5 and out[1].statistics
    assert {one.name for one in out[2].conflict} == {"need", "side"}
    runs = ps.ensemble(problem, "dpolysa", restarts=4, given=values)
    assert runs.satisfiable.tolist() == [True, True, False] and runs.found[:2].any(1).all()
    assert runs.result(0, int(runs.found[0].argmax())).solution[x.sum()] >= 1
    with pytest.raises(ps.InputError, match="y is unbounded above"):
        ps.ensemble(ps.Problem([ps.real("y", 0) >= need]), given={"need": [1, 2]})


def test_models_that_arrays_cannot_hold_are_solved_one_by_one():
    x, y, p = ps.real("x", 0, 2), ps.real("y", 0, 2), ps.parameter("p")
    curved = ps.Problem([x == 1, y == 2, x * y != p], minimize=x + p)
    assert ps.solve_batch(curved, given={"p": [1, 2]}).status.tolist() == [1, 2]
    assert ps.optimize(curved, given={"p": [1, 2]})[x + p][0] == 2
    ranked = ps.optimize(ps.Problem([x + y <= p], maximize=[x, y]), given={"p": [1, 3]})
    assert ranked[[x, y]].tolist() == [[1, 0], [2, 1]] and list(ranked.to_frame())[2:4] == ["x", "y"]
    weighted = ps.optimize(ps.Problem([x + y <= p], maximize=[x, y]), weights=[1, 2], given={"p": 3})
    assert (weighted.value, weighted.values) == (5, (1, 2))


def test_an_infeasible_scenario_spoils_no_other_and_is_explained_in_the_users_names():
    power, demand = ps.reals("power", (2, 2), 0, 5), ps.parameter("demand", 2)
    problem = ps.Problem({"met": power.sum(axis=0) == demand}, minimize=power[0].sum())
    out = ps.optimize(problem, given={"demand": [[6, 7], [6, 11], [1, 1]]})
    assert out.status.tolist() == ["optimal", "infeasible", "optimal"] and np.isnan(out[power][1]).all()
    assert [one.name for one in out[1].conflict] == ["met[1]"] and out[1].conflict_bounds == (
        "power[0,1]",
        "power[1,1]",
    )
    assert "met[1]: power[0,1] + power[1,1] = 11" in repr(out[1]) and not out[0].conflict


def test_a_session_optimises_as_it_changes():
    x, y, limit = ps.real("x", 0, 9), ps.real("y", 0, 9), ps.parameter("limit")
    session = ps.Session(ps.Problem([(x <= 2) | (y <= 3)], maximize=x + 2 * y))
    assert session.optimize().value == 20
    with session.scope():
        session.add(y <= 4)
        assert session.optimize().value == 15 and session.optimize(minimize=x - y).value == -4
        session.add({"cap": x + y <= limit})
        assert [session.optimize(given={"limit": one}).value for one in (6, 12)] == [10, 15]
        assert session.optimize(given={"limit": [6, 12]}).value.tolist() == [10, 15]
        assert session.solve(given={"limit": -1}).conflict[0].name == "cap"
        with pytest.raises(ps.InputError, match="'limit' has no value"):
            session.solve()
    assert session.optimize().value == 20 and session.solve().status == "sat"


def test_an_optimum_at_which_the_objectives_terms_cancel_stays_in_the_arrays(substituted):
    u, wanted, rng = ps.reals("u", 2, -1, 1), ps.parameter("wanted", 2), np.random.default_rng(0)
    problem = ps.Problem([ps.parameter("rows", (3, 2)) @ u <= 0.3], minimize=abs(u - wanted).max())
    out = ps.optimize(problem, given={"rows": rng.normal(size=(300, 3, 2)), "wanted": rng.normal(size=(300, 2))})
    assert (out.status == "optimal").all() and (out.value < 1e-12).any() and not substituted


def test_a_weight_on_a_convex_term_has_dual_values_unless_it_is_negative(substituted):
    x, weight = ps.real("x", -9, 9), ps.parameter("weight")
    problem = ps.Problem({"least": x >= 2}, minimize=weight * abs(x))
    best = ps.optimize(problem, given={"weight": 3})
    assert best.duals == {"least": 3} and best[x] == 2
    out = ps.optimize(problem, given={"weight": [3, -1, 0]})
    assert out.value.tolist() == [6, -9, 0] and not substituted
    np.testing.assert_array_equal(out.duals["least"], [3, np.nan, 0])


@pytest.mark.parametrize(
    ("weight", "values"),
    [
        (lambda a, b, c: a * b * c * c + 1, (-1e-200, 1e-200, 1e201)),
        (lambda a, b, c: a**40 / b**39 + c, (1e-9, -1e-8, 1e-60)),
        (lambda a, b, c: c - a * b, (5e-324, 1e300, 4.97e-24)),
        (lambda a, b, c: a + b - c, (0.1, 0.2, 0.30000000000000004)),
        (lambda a, b, c: ps.where(a + b < c, -1, 1), (0.1, 0.2, 0.30000000000000004)),
    ],
)
def test_a_negative_weight_that_floats_hide_is_not_taken_for_convex(weight, values):
    parameters = [ps.parameter(name) for name in "abc"]
    problem, values = (
        ps.Problem([], minimize=weight(*parameters) * abs(ps.real("x"))),
        dict(zip("abc", values, strict=True)),
    )
    assert ps.optimize(problem, given=values).status == "unbounded"
    assert ps.optimize(problem, given={name: [value] for name, value in values.items()}).counts == {"unbounded": 1}


def test_a_difference_of_parameters_is_a_weight_too():
    x, share = ps.real("x", -9, 9), ps.parameter("share")
    problem = ps.Problem({"least": x >= 2}, minimize=(1 - share) * abs(x))
    assert ps.optimize(problem, given={"share": [0.25, 1]}).duals["least"].tolist() == [0.75, 0]
    assert ps.optimize(problem, given={"share": 0.25})[x, x > 1, share].tolist() == [2, 1, 0.25]


def test_a_term_of_parameters_alone_leaves_one_scenario_its_dual_values():
    x, level = ps.real("x"), ps.parameter("level")
    problem = ps.Problem({"most": x <= abs(level)}, maximize=2 * x)
    assert ps.optimize(problem, given={"level": -3}).duals == {"most": 2}
    out = ps.optimize(problem, given={"level": [3, -1]})
    assert out.value.tolist() == [6, 2] and "out[i].duals" in out.duals_reason and out[1].duals == {"most": 2}


@given(SEEDS)
def test_weights_of_any_sign_on_piecewise_terms_agree_with_the_problems_written_out(seed):
    rng, (x, y), weights = np.random.default_rng(seed), ps.reals("x", 2, -4, 4), ps.parameter("weights", 3)
    a, b, c, d = map(int, rng.integers(-3, 4, 4))
    objective = weights[0] * abs(x - a) - ps.minimum(y, b * x) / weights[1] + c * y
    problem = ps.Problem([weights[2] * ps.maximum(x + y, d) <= 2, x - y >= c], minimize=objective)
    values = {"weights": rng.choice([2, 1, 0.5, 0.1, 0, -1], (6, 3))}
    values["weights"][values["weights"][:, 1] == 0, 1] = 3
    out = ps.optimize(problem, given=values)
    for index in range(len(out)):
        own = problem.with_values(one_of(values, index))
        for best in (ps.optimize(own), ps.optimize(problem, given=one_of(values, index))):
            assert out.status[index] == best.status
            assert best.value is None or out.value[index] == pytest.approx(float(best.value), abs=1e-9)


def test_a_fixed_charge_is_paid_only_by_what_runs():
    power, demand = ps.reals("power", 2, 0, 10), ps.parameter("demand")
    cost = ps.where(power > 0, 5 + 2 * power, 0).sum()
    out = ps.optimize(ps.Problem([power.sum() >= demand], minimize=cost), given={"demand": [0, 4, 10, 12, 21]})
    np.testing.assert_allclose(out.value[:4], [0, 13, 25, 34])
    assert out.status[4] == "infeasible"


def test_a_term_that_two_parameters_multiply_is_one_column_in_the_relaxation(substituted):
    flow, level, efficiency = ps.reals("flow", 12, -2, 2), ps.reals("level", 13, 0, 8), ps.parameter("efficiency")
    bought, sold = np.maximum(flow, 0), np.maximum(-flow, 0)
    constraints = [level[0] == 4, level[1:] == level[:-1] + efficiency * bought - sold / efficiency]
    problem = ps.Problem(constraints, maximize=ps.parameter("price", 12) @ (sold - bought))
    out = ps.optimize(problem, given={"efficiency": [0.5, 0.8], "price": np.full(12, 10)})
    np.testing.assert_allclose(out.value, [20, 32])
    assert not substituted

"""Restarts that learn, and ensembles of independent runs."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import polysa_jax as ps
from experiments import workloads
from polysa_jax.queries import miss_rates

SAT, UNSAT, UNKNOWN = ps.Status.SAT, ps.Status.UNSAT, ps.Status.UNKNOWN
EDGE = ps.family("edge").batch(200, seed=2)
CLAUSES = ps.Family(12, 12, 20, 400, 4, 1.1).batch(24, seed=2)


@pytest.fixture(scope="module")
def truth():
    bounds = np.stack([EDGE.lower, EDGE.upper], axis=-1)
    programs = (
        linprog(np.zeros(15), *problem, bounds=own)
        for *problem, own in zip(EDGE.A[:, :, 0], EDGE.b[..., 0], bounds, strict=True)
    )
    return np.array([SAT if program.success else UNSAT for program in programs])


@pytest.fixture(scope="module")
def runs():
    return ps.ensemble(EDGE, "polysa", restarts=16, seed=0)


def test_restarts_that_learn_miss_little_and_refute_most(truth):
    out = ps.solve_batch(EDGE, "polysa", restarts=64)
    assert ((out.status == truth) | (out.status == UNKNOWN)).all()
    assert (out.status[truth == SAT] == UNKNOWN).mean() <= 0.01 and (out.status[truth == UNSAT] == UNSAT).mean() > 0.9
    refuted, late = out[int(np.flatnonzero(out.status == UNSAT)[0])], out[int(out.restart.argmax())]
    assert ps.check(refuted.problem, refuted.proof()) == "unsat"
    assert late.restart > 1 and len(late.statistics) == 10 and all(cut.alive for cut in late.statistics)


def test_fresh_restarts_miss_more_and_refute_nothing(truth):
    out = ps.solve_batch(EDGE, ps.Polysa(learning=False), restarts=16)
    assert (out.status[truth == SAT] == UNKNOWN).mean() > 0.02 and not (out.status == UNSAT).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("batch", "method"),
    [(EDGE, "polysa"), (EDGE, ps.Polysa(learning=False)), (CLAUSES, ps.Dpolysa(selections=8))],
    ids=["learning", "fresh", "dpolysa"],
)
def test_the_first_restarts_of_a_long_search_are_a_short_search(batch, method):
    long = ps.solve_batch(batch, method, restarts=7)
    assert long.restart.max() > 1
    for restarts in (1, 2, 5):
        short = ps.solve_batch(batch, method, restarts=restarts)
        assert (short.restart == np.where(long.restart < restarts, long.restart, -1)).all()
        assert np.array_equal(short.x[short.status == SAT], long.x[short.status == SAT])


def test_restarts_meet_many_equalities_with_their_own_points():
    """A simplex's answer would be a vertex, which uses at most 10 of the 30 routes."""
    arrays, _ = workloads.transport(np.random.default_rng(0), 12)
    out = ps.solve_batch(ps.Batch.from_arrays(**arrays, upper=50), "polysa", restarts=16)
    assert (out.status == SAT).all() and ((out.x > 1e-6).sum(1) > 15).all()
    assert np.allclose(np.matvec(arrays["A"], out.x), arrays["b"], rtol=0, atol=1e-9)
    assert ps.check(out[0].problem, out[0].proof()) == "sat"


def test_every_run_is_made_and_the_first_is_that_of_solve_batch(runs, truth):
    assert runs.found.shape == (200, 16) and runs.found.dtype == bool and runs.finished.all()
    assert (runs.truth == truth).all() and not runs.found[truth == UNSAT].any()
    assert (runs.found[:, 0] == (ps.solve_batch(EDGE, "polysa", restarts=1).status == SAT)).all()
    assert (runs.restart == ps.solve_batch(EDGE, "polysa", restarts=16).restart).all()
    assert (runs.chance == 1).sum() > 50 and ((runs.chance > 0) & (runs.chance < 1)).sum() > 5


def test_a_run_depends_on_its_seed_and_number_alone(runs):
    part = ps.ensemble(EDGE[50:], restarts=5, chunk_size=100, workers=2)
    assert (part.found == runs.found[50:, :5]).all()
    assert (ps.ensemble(EDGE, restarts=16, seed=1).found != runs.found).any()


def test_a_run_can_be_looked_at(runs):
    index = int(np.abs(runs.chance - 0.5).argmin())
    results = [runs.result(index, run) for run in range(16)]
    assert [result.status == SAT for result in results] == runs.found[index].tolist()
    solved = [result for result in results if result.status == SAT]
    assert len({tuple(result.x) for result in solved}) == len(solved) > 1
    assert ps.check(EDGE[index], solved[0].proof()) == "sat" and solved[0].statistics[-1].alive
    assert runs.result(int(np.flatnonzero(runs.truth == UNSAT)[0])).status == UNSAT


@given(st.lists(st.lists(st.booleans(), min_size=5, max_size=5), min_size=1, max_size=6))
def test_the_miss_rate_is_the_mean_over_all_sets_of_runs(table):
    found = np.array(table)
    curve = miss_rates.of_independent_runs(found.sum(1), 5)
    for count in range(1, 6):
        sets = itertools.combinations(range(5), count)
        assert curve[count] == pytest.approx(np.mean([~found[:, list(chosen)].any(1) for chosen in sets]))
    assert (curve.low <= curve.rate + 1e-12).all() and (curve.rate <= curve.high + 1e-12).all()


def test_the_runs_needed_are_the_fewest(runs):
    curve = runs.learning_miss_rate
    needed = curve.runs_needed(0.03)
    assert curve[needed] <= 0.03 < curve[needed - 1] and curve.runs_needed(0.06, confident=True) > curve.runs_needed(
        0.06
    )
    assert runs.runs_needed(1) == 1 and runs.runs_needed(0) is None
    assert curve[1] == (~runs.found[runs.satisfiable, 0]).mean()
    with pytest.raises(ps.InputError, match="share from 0 to 1"):
        runs.runs_needed(5)


def test_one_problem_has_the_interval_of_its_runs(runs):
    one = ps.ensemble(EDGE[int(np.abs(runs.chance - 0.5).argmin())], restarts=200)
    (chance,), curve = one.chance, one.miss_rate
    assert one.found.shape == (1, 200) and curve[3] == pytest.approx((1 - chance) ** 3)
    assert 0 < curve.high[0] - curve.low[0] < 0.15
    assert one.runs_needed(0.001) == np.ceil(np.log(0.001) / np.log(1 - chance))


def test_dpolysa_has_ensembles_too():
    runs = ps.ensemble(CLAUSES, "dpolysa", restarts=3)
    assert (runs.found[:, 0] == (ps.solve_batch(CLAUSES, "dpolysa", restarts=1).status == SAT)).all()
    assert (runs.found != runs.found[:, :1]).any()


@pytest.mark.slow
def test_settings_are_compared_on_the_same_problems(runs):
    name = "<b>$few$</b>"
    compared = ps.ensemble(EDGE, {"default": "polysa", name: ps.Polysa.plain(capacity=64)}, restarts=16)
    assert (compared["default"].found == runs.found).all() and compared[name].miss_rate[16] > runs.miss_rate[16]
    frame = compared.to_frame()
    assert frame.groupby(["setting", "kind"]).size().to_dict() == {
        ("default", "independent"): 16,
        ("default", "learning"): 16,
        (name, "independent"): 16,
    }
    assert "<b>" not in compared._repr_html_() and "learning" in repr(compared)
    lines = ps.plot(compared).axes[0].lines
    assert [line.get_ydata().tolist() for line in lines] == [curve.rate.tolist() for curve in compared.curves.values()]
    assert runs.to_frame().successes.tolist() == runs.found.sum(1).tolist()


def test_a_time_limit_counts_no_run_as_a_miss():
    runs = ps.ensemble(EDGE, restarts=4, time_limit=0)
    assert not runs.finished.any() and np.isnan(runs.chance).all() and np.isnan(runs.miss_rate.rate).all()
    assert "time limit" in repr(runs) and runs.runs_needed(1) is None


def test_problems_without_a_solution_have_no_miss_rate(truth):
    for batch in (EDGE[np.flatnonzero(truth == UNSAT)], EDGE[:0]):
        runs = ps.ensemble(batch, restarts=2)
        assert (
            runs.found.shape == (len(batch), 2) and np.isnan(runs.miss_rate[2]) and len(runs.to_frame()) == len(batch)
        )
        with pytest.raises(ps.InputError, match="0 satisfiable"):
            ps.plot(runs)


def test_bounds_are_derived_or_asked_for():
    x, y = ps.real("x", 0), ps.real("y", 0)
    assert ps.ensemble([ps.Problem([x + y <= 1]), ps.Problem([x + y <= -1])], restarts=2).chance.tolist() == [1, 0]
    with pytest.raises(ps.InputError, match="problem 0: x is unbounded above"):
        ps.ensemble(ps.Problem([x + y >= 1]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "auto"}, "takes polysa or dpolysa"),
        ({"method": []}, "lists no settings"),
        ({"restarts": 0}, "at least 1"),
        ({"restarts": 10**9}, "at most"),
        ({"problems": EDGE[:1].repeated(10**6), "restarts": 1000}, "past the limit"),
        ({"problems": "edge"}, "expected a ps.Batch"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ps.InputError, match=message):
        ps.ensemble(**{"problems": EDGE} | arguments)


@pytest.mark.slow
def test_restarts_that_learn_leave_a_bad_selection_behind():
    batch = ps.Family(14, 6, 0, 400, 6, 1.9).batch(100, seed=3)
    solvable = batch[np.flatnonzero(ps.solve_batch(batch).sat)]
    once, often = (ps.solve_batch(solvable, "dpolysa", restarts=restarts).sat for restarts in (1, 16))
    assert (~once).sum() >= 5 and often.all()


def test_a_study_has_the_ensemble_of_each_set_and_draws_them_across_the_keys(runs):
    small = ps.Family(12, 10, tightness=0.4).batch(100)
    study = ps.ensemble({15: EDGE, 12: small}, restarts=16)
    assert list(study) == [15, 12] and (study[15].found == runs.found).all() and len(study[12]) == 100
    assert study.to_frame().groupby(["problems", "kind"]).size().tolist() == [16] * 4
    for subject in (study, {15: runs, 12: study[12]}):
        across, by_runs = ps.plot(subject).axes
        assert [line.get_xdata().tolist() for line in across.lines] == [[12, 15]] * 3 and len(by_runs.lines) == 4
        ends = [[one.miss_rate[1], one.miss_rate[16], one.learning_miss_rate[16]] for one in (study[12], runs)]
        assert [line.get_ydata().tolist() for line in across.lines] == np.transpose(ends).tolist()


def test_a_study_takes_any_keys_several_settings_and_sets_without_a_solution(truth):
    sets = {"<i>$a$</i>": EDGE[:20], (1, 2): EDGE[np.flatnonzero(truth == UNSAT)], "listed": [EDGE[0], EDGE[1]]}
    study = ps.ensemble(sets, ["polysa", ps.Polysa(learning=False)], restarts=2)
    assert all(isinstance(one, ps.Comparison) for one in study.values()) and "(1, 2)" in repr(study)
    assert "<i>" not in study._repr_html_() and set(study.to_frame().problems) == set(sets)
    figure = ps.plot(study)
    figure.canvas.draw()
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == [r"<i>\$a\$</i>", "(1, 2)", "listed"]
    assert len(ps.plot({"run now": EDGE[:20], "before": study["listed"]}).axes[0].get_xticks()) == 2


@pytest.mark.parametrize(
    ("sets", "message"), [({}, "is empty"), ({5: EDGE, 6: "edge"}, "under 6: expected a ps.Batch")]
)
def test_a_bad_set_of_problems_is_named(sets, message):
    for function in (ps.ensemble, ps.plot):
        with pytest.raises(ps.InputError, match=message):
            function(sets)

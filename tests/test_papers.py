"""The papers' worked examples, and the places where the papers are wrong."""

import numpy as np
import pytest

import polysa_jax as ps
from polysa_jax.model.budget import Budget
from polysa_jax.papers import selections as traced_selections
from polysa_jax.papers.ordering import atom_scores
from polysa_jax.papers.selector import Selector
from polysa_jax.solvers import verifier
from polysa_jax.solvers.settings import Settings

x, y = ps.real("x", 0, 1), ps.real("y", 0, 1)
SAT, UNSAT, UNKNOWN = ps.Status.SAT, ps.Status.UNSAT, ps.Status.UNKNOWN


def test_the_worked_csa_example():
    """In section 3.1 of the DPOLYSA paper, the atoms hold on 2 and 6, 7 and 4, and 0 and 7 of the 8 corners."""
    counts = np.array([[2, 6], [7, 4], [0, 7]])
    batch = ps.Batch.from_arrays(0, 1, np.broadcast_to([1, 2, 4], (1, 3, 2, 3)), [counts - 0.5])
    scores = atom_scores(batch, Settings())[0]
    assert (scores * 8 == counts).all()
    selections = list(Selector(scores.tolist(), Budget()))
    assert selections[0] == (1, 0, 1) and len(set(selections)) == 8
    likelihoods = [np.prod(scores[range(3), selection]) for selection in selections]
    assert likelihoods == sorted(likelihoods, reverse=True)
    ranked, count = traced_selections.cheapest(traced_selections.costs(scores, np.ones((3, 2), bool), csa=True), 12)
    assert count == 8 and list(map(tuple, ranked[:8].tolist())) == selections
    assert traced_selections.most_restrictive_first(scores[range(3), selections[0]]).tolist() == [0, 1, 2]
    assert ps.solve(batch[0], "dpolysa").selections == 1


def test_csa_and_coa_can_be_switched_off():
    z = ps.real("z", 0, 1)
    problem = ps.Problem({"mild": x + y + z <= 2.5, "choice": (x >= 2) | (x + y + z <= 0.5)})
    both, neither = ps.solve(problem, "dhsa"), ps.solve(problem, ps.Dhsa(csa=False, coa=False))
    assert (both.selections, neither.selections) == (1, 2)
    assert [(cut.constraint.name, cut.alive, cut.made, cut.redundant) for cut in both.statistics] == [
        ("choice", 4, 3, False),
        ("mild", 4, 0, True),
    ]
    assert [(cut.constraint.name, cut.alive, cut.made) for cut in neither.statistics] == [
        ("mild", 10, 3),
        ("choice", 4, 3),
    ]


@pytest.mark.parametrize("method", ["polysa", "hsa"])
@pytest.mark.parametrize(
    ("constraints", "status"),
    [
        ([x + y <= 1, x - y != 5], SAT),
        ([x + y <= 1, x != 0, x != 1], SAT),
        ([x + y <= 1, x + y >= 1, x != 0, y != 0], SAT),
        ([x + y <= 1, x + y >= 1, x + y != 1], UNSAT),
    ],
    ids=["a vertex", "a combination", "a combination on a face", "the face is excluded"],
)
def test_the_four_disequation_cases(method, constraints, status):
    assert ps.solve(ps.Problem(constraints), method).status == status


def test_1_running_out_of_points_proves_nothing():
    batch = ps.family("edge").batch(64)
    out, truth = ps.solve_batch(batch, ps.Polysa.plain(capacity=64), restarts=1), ps.solve_batch(batch).status
    missed = np.flatnonzero((out.status == UNKNOWN) & (truth == SAT))
    assert len(missed) and not (out.status == UNSAT).any()
    assert "proves nothing" in out[missed[0]].reason


def test_1_redundant_holds_for_the_sample_only():
    v = ps.reals("v", 15, 0, 1)
    problem = ps.Problem([v.sum() <= 14.5])
    assert ps.solve(problem, ps.Polysa.plain(capacity=64), restarts=1).statistics[0].redundant
    assert ps.optimize(ps.Problem([], v), maximize=v.sum()).value > 14.5


@pytest.mark.slow
def test_2_all_corners_are_not_enough_without_true_edges():
    batch = ps.Family(8, 8, tightness=0.4).batch(40)
    truth = ps.solve_batch(batch).status
    chords = ps.solve_batch(batch, ps.Polysa.plain(complete_below=0), restarts=1).status
    assert ((truth == SAT) & (chords == UNKNOWN)).sum() >= 4
    assert (ps.solve_batch(batch, "polysa", restarts=1).status == truth).all()


def test_3_cuts_add_far_more_than_n_vertices():
    assert len(ps.vertices(ps.Family(11, 10, tightness=-0.2).problem()).points) > 5 * (2**11 + 10 * (11 + 10))


@pytest.mark.parametrize("method", ["auto", "polysa", "hsa"])
def test_4_two_vertices_are_not_enough(method):
    solution = ps.solve(ps.Problem([x > 0, y > 0, x + y < 1]), method).solution
    assert min(solution[x], solution[y], solution[1 - x - y]) > 0


@pytest.mark.parametrize("method", ["auto", "dpolysa", "dhsa"])
@pytest.mark.parametrize("negative", [x - x != 0, abs(x) - x != 0])
def test_5_negative_constraints_can_be_unsatisfiable(method, negative):
    assert ps.solve(ps.Problem([negative]), method).status == UNSAT


def test_hsa_counts_the_true_vertices():
    problem = ps.Family(6, 6, tightness=-0.1).problem(2)
    assert ps.solve(problem, "hsa").statistics[-1].alive == len(ps.vertices(problem).points) > 128


def test_restarts_report_the_winner_and_only_add_solutions():
    batch = ps.family("edge").batch(96)
    once, often = (ps.solve_batch(batch, "polysa", restarts=restarts) for restarts in (1, 7))
    assert ((once.status == SAT) == (often.restart == 0)).all()
    assert 0 < often.restart.max() < 7 and ((often.restart >= 0) == (often.status == SAT)).all()
    assert often[int(often.restart.argmax())].restart == often.restart.max()


def test_polysa_miss_rates():
    for name, most in (("loose", 0.02), ("edge", 0.25)):
        batch = ps.family(name).batch(400, seed=5)
        found, truth = (ps.solve_batch(batch, method, restarts=1).counts["sat"] for method in ("polysa", "auto"))
        assert (1 - most) * truth <= found <= truth


def test_limits_are_named():
    problem = ps.Family(6, 6, t=3, tightness=1.2).problem(1)
    assert ps.solve(problem, "dhsa").status == ps.solve(problem).status == UNSAT
    assert "raise selections" in ps.solve(problem, ps.Dhsa(selections=2)).reason
    assert "capacity" in ps.solve(ps.Family(6, 6, tightness=-0.1).problem(2), ps.Hsa(capacity=64)).reason
    assert "2^40 corners" in ps.solve(ps.Family(40, 2).problem(), "hsa").reason


@pytest.mark.parametrize("method", [ps.Polysa(capacity=10**12), ps.Hsa(capacity=10**12)])
def test_a_capacity_beyond_memory_is_refused(method):
    with pytest.raises(ps.InputError, match="memory"):
        ps.solve(ps.family("loose").problem(), method)


@pytest.mark.parametrize("last", [True, False])
def test_horn_problems_need_no_search(last):
    from experiments.problems import horn_chain

    result = ps.solve(horn_chain(60, satisfiable=last))
    assert result.status == (SAT if last else UNSAT)
    assert last or len(result.proof()["steps"]) <= 5 * 60


@pytest.mark.parametrize("method", ["hsa", ps.Polysa(complete_below=0)], ids=str)
@pytest.mark.parametrize("choice", [False, True])
def test_a_point_on_an_equality_is_the_methods_own(method, choice):
    """The exact simplex would end on a bound."""
    problem = ps.Problem([(3 * x + 7 * y == 5) | (x + y <= -1) if choice else 3 * x + 7 * y == 5])
    result, out = ps.solve(problem, method), ps.solve_batch([problem], method)
    assert result.method != "simplex" and not out.by_simplex.any() and out[0].solution == result.solution
    assert 0.01 < result.solution["x"] < 0.99


def on_an_equality(rng, count):
    A = np.broadcast_to([[1.0, 1.0]], (count, 1, 2))
    return ps.Batch.from_arrays(0, 1, A, rng.uniform(0.5, 1.5, (count, 1)), equal=True)


@pytest.fixture
def no_own_point(monkeypatch):
    """It is as if every run had ended farther from a solution than rounding explains."""
    monkeypatch.setattr(verifier, "solve_near", lambda *_: None)


@pytest.mark.parametrize("method", ["hsa", ps.Polysa(complete_below=0)], ids=str)
def test_a_point_of_the_exact_simplex_is_named_and_counts_as_a_miss(method, no_own_point, tmp_path):
    batch = on_an_equality(np.random.default_rng(0), 4)
    out, alone = ps.solve_batch(batch, method), ps.solve(batch[0], method)
    assert out.sat.all() and out.by_simplex.all() and (out.restart == -1).all()
    assert (alone.method, alone.restart) == (out[1].method, out[1].restart) == ("simplex", None)
    assert "exact simplex" in repr(alone) and not ps.solve_batch(batch).by_simplex.any()
    (summary,) = ps.sweep(on_an_equality, 4, tmp_path, method=method, workers=1).summary
    assert (summary["sat"], summary["missed"], summary["miss_rate"]) == (0, 4, 1)
    if method != "hsa":
        runs = ps.ensemble(batch, method, restarts=2)
        assert runs.satisfiable.all() and runs.miss_rate[2] == runs.learning_miss_rate[2] == 1


@pytest.mark.parametrize("method", ["hsa", "dhsa"])
def test_rows_are_ordered_with_a_bound_past_float32(method):
    batch = ps.Batch.from_arrays(0, 1e39, [[[1.0, 1], [-1, -1]]] * 2, [[5.0, -1], [1, -5]])
    assert ps.solve_batch(batch, method).status.tolist() == [SAT, UNSAT]

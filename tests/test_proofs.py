"""Proofs of optima and bounds, as users make and check them."""

import json
import pickle
import subprocess
from fractions import Fraction

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import COMMAND, ROOT, answer, assert_proved, expected, polysa, python
from test_one_model import shorten_rounds

import polysa_jax as ps
from experiments import model_kinds
from polysa_jax.model.budget import Budget
from polysa_jax.solvers import best_first, disjunctive

MODELS = ROOT / "experiments" / "models"
x, y, n, p = ps.real("x", 0, 10), ps.real("y"), ps.integer("n", -5, 20), ps.boolean("p")
CHOICE = [(x <= 2) | (x >= 7), x >= 3]


@pytest.mark.parametrize(
    ("problem", "status", "text"),
    [
        (ps.Problem([x + 2 * y <= 12], maximize=x + y + 1), "optimal", "the maximum of x + y + 1 is 12"),
        (ps.Problem(CHOICE, minimize=x), "optimal", "the minimum of x is 7"),
        (ps.Problem([3 * n <= 10 + x, p | (x <= 1)], maximize=n - 2 * p), "optimal", "the maximum of n - 2*p is 4"),
        (ps.Problem(CHOICE, minimize=abs(x - 5) + abs(y)), "optimal", "the minimum of abs(x - 5) + abs(y) is 2"),
        (ps.Problem(CHOICE, minimize=ps.where(~p | (x > 9), x, 8) + p * x), "optimal", "the minimum of where("),
        (ps.Problem(CHOICE, minimize=0 * x + 4), "optimal", "the minimum of 0*x + 4 is 4"),
        (ps.Problem([x * x != 4, x >= 1], minimize=x), "optimal", "the minimum of x is 1"),
        (ps.Problem([*CHOICE, x != 7], minimize=x), "unattained", "x comes arbitrarily near 7, and is more in every"),
        (ps.Problem([x * x != 4, x >= 2], minimize=x), "unattained", "x comes arbitrarily near 2"),
        (ps.Problem([(y <= x) | (y >= 2 * x)], maximize=y), "unbounded", "y has no upper bound"),
        (ps.Problem([], minimize=ps.integer("k")), "unbounded", "k has no lower bound"),
        (ps.Problem([*CHOICE, x <= 6], minimize=abs(x - y)), "infeasible", "the problem is infeasible"),
        (
            ps.Problem([*CHOICE, y < x], minimize=x, maximize=y),
            "unattained",
            "the minimum of x is 7; among those optima, y comes arbitrarily near 7",
        ),
    ],
)
def test_each_kind_of_answer_has_a_proof_that_says_what_it_proves(problem, status, text):
    best = ps.optimize(problem)
    document = assert_proved(problem, pickle.loads(pickle.dumps(best)))
    for asked in (problem, ps.Problem(problem.constraints, problem.variables)):
        proved = ps.check(asked, document)
        assert proved == status and proved.text.startswith(text) and proved.values == best.values


@pytest.mark.slow
@given(spec=oracles.specs(nested=True, n=3, most=3), data=st.data())
def test_ranked_optima_with_integers_are_proved(spec, data):
    marks = data.draw(st.lists(st.sampled_from([(), ("integer",)]), min_size=3, max_size=3))
    bounds = [ends + mark * (None not in ends) for ends, mark in zip(spec[0], marks, strict=True)]
    costs = data.draw(st.lists(st.tuples(*[oracles.NUMBERS] * 3), min_size=1, max_size=3))
    goals, problem = [np.dot(own, oracles.our_variables(bounds)) for own in costs], oracles.ours((bounds, spec[1]))
    best = ps.optimize(problem, maximize=goals)
    assert ps.check(problem, assert_proved(problem, best), maximize=goals).values == best.values


def test_a_weighted_sum_and_independent_objectives_are_proved():
    problem = ps.Problem([*CHOICE, y <= x], minimize=x, maximize=y)
    document = assert_proved(problem, best := ps.optimize(problem, weights=[3, 0.5]), weights=["3", "1/2"])
    assert best.value == Fraction(35, 2)
    for text, weights in ((document, None), (document, [3, 1]), (ps.optimize(problem).proof(), [3, 0.5])):
        with pytest.raises(ps.ProofError, match="the same weights"):
            ps.check(problem, text, weights=weights)
    script = "(set-option :opt.priority box)(declare-const a Real)(assert (< 0 1 a 5))(minimize 0)(maximize a)"
    boxed = ps.parse(script, "smt2")
    assert "apart from that" in ps.check(boxed, assert_proved(boxed, ps.optimize(boxed))).text


def test_a_proof_is_for_the_problem_s_own_objective_unless_another_is_given():
    problem = ps.Problem(CHOICE, minimize=x)
    document = ps.optimize(problem, maximize=2 * x).proof()
    with pytest.raises(ps.ProofError, match="another objective"):
        ps.check(problem, document)
    with pytest.raises(ps.ProofError, match="another objective"):
        ps.check(ps.Problem(CHOICE), document, maximize=0)
    assert ps.check(problem, document, maximize=x + x).value == 20
    both = ps.optimize(ps.Problem([*CHOICE, y >= 0], minimize=x + y)).proof()
    assert ps.check(ps.Problem([*CHOICE, y >= 0], minimize=y + x), both).value == 7


def test_batches_lists_scenarios_and_sessions_have_proofs():
    rng = np.random.default_rng(0)
    batch = ps.Batch.from_arrays(0, 9, rng.integers(-5, 6, (6, 4, 2, 3)), rng.integers(-9, 9, (6, 4, 2)), integer=True)
    for problems in (batch, list(batch)):
        out = ps.optimize(problems, maximize=[1, 2, -1])
        for index in range(len(out)):
            assert_proved(batch[index], out[index], maximize=[1, 2, -1])
    need = ps.parameter("need")
    model = ps.Problem([(x <= 2) | (x >= 7), x >= need], minimize=need * x + abs(x - 8))
    assert_proved(model, ps.optimize(model, given={"need": 2.5}), given={"need": 2.5})
    document = assert_proved(model, ps.optimize(model, given={"need": [1.5, 3]})[1], given={"need": 3})
    with pytest.raises(ps.ProofError):
        ps.check(model, document, given={"need": 1.5})
    session, wide = ps.Session(), [ps.any_of((x > at) & (abs(y - x) < 1) for at in range(7)), abs(y) + x != 3]
    for constraint in wide:
        session.add(constraint)
        session.solve()
    assert_proved(ps.Problem(wide), best := session.optimize(minimize=y))
    assert best.status == "unattained"


@pytest.mark.parametrize("row", expected(MODELS), ids=lambda row: row["file"])
def test_the_command_proves_models_as_people_write_them(row, tmp_path):
    found = answer("optimize", MODELS / row["file"], "--proof", proof := tmp_path / "proof.json.gz")
    checked = answer("check", MODELS / row["file"], proof)
    assert "presolve" in found["trusted"]
    assert (checked["status"], checked["proves"], checked["values"]) == ("valid", "optimal", [found["value"]])


def test_a_schedule_is_proved_on_the_grid_and_says_what_it_trusted(monkeypatch):
    rng = np.random.default_rng(1)
    shop = model_kinds.job_shop([list(zip(rng.integers(1, 9, 4), rng.permutation(4), strict=True)) for _ in range(4)])
    assert ps.optimize(ps.read(MODELS / "relu_10.csp")).trusted == ("presolve", "the native kernel")
    for name in ("begin", "by_bounding", "ends_by_trees"):
        monkeypatch.setattr(disjunctive.DisjunctiveOptimizer, name, lambda *_: None)
    best = ps.optimize(shop)
    assert best.trusted == ("presolve", "CaDiCaL")
    assert {"grid", "propagate"} <= {step["step"] for step in assert_proved(shop, best)["steps"]}
    assert ps.optimize(ps.Problem([x <= 3]), maximize=x).trusted == ()


def test_the_bound_of_a_stopped_search_is_proved(monkeypatch):
    problem, one_round = model_kinds.fixed_charges(np.random.default_rng(0), 7), best_first.BestFirst.advance
    with monkeypatch.context() as patch:
        shorten_rounds(patch)
        patch.setattr(
            best_first.BestFirst, "advance", lambda own: (one_round(own), patch.setattr(Budget, "expired", 1))
        )
        best = ps.optimize(problem, time_limit=99)
    least = ps.optimize(problem).value
    assert best.status == "unknown" and best.bound < least
    document = assert_proved(problem, best)
    assert "is never less than" in ps.check(problem, document).text
    document["optima"][0]["bound"] = str(least + 1)
    with pytest.raises(ps.ProofError, match=r"step \d+"):
        ps.check(problem, document)


def test_an_answer_without_a_proof_says_why(tmp_path):
    problem = ps.Problem(CHOICE, minimize=[x, -x])
    (path := tmp_path / "proof.json").write_text("earlier")
    for best, limit, cause in [
        (ps.optimize(problem, time_limit=0), None, "without a bound"),
        (ps.pareto(problem)[0], None, "Pareto"),
        (ps.optimize(problem), 0, "time limit"),
        (ps.optimize([problem]), None, r"out\[i\]"),
    ]:
        with pytest.raises(ps.InputError, match=cause):
            ps.write_proof(best, path, time_limit=limit)
    assert [one.read_text() for one in tmp_path.iterdir()] == ["earlier"]


def test_the_command_checks_other_objectives_and_guards_its_input(tmp_path):
    ps.write(ps.Problem(CHOICE, minimize=x), file := tmp_path / "choice.csp")
    assert polysa("optimize", file, "--maximize", "2*x", "--proof", proof := tmp_path / "proof.json").exit_code == 0
    assert polysa("check", file, proof).exit_code == 1
    assert polysa("check", file, proof, "--maximize", "2*x").stdout == "valid\nthe maximum of 2*x is 20\n"
    assert polysa("optimize", file, "--weights", "-1", "--proof", summed := tmp_path / "summed.json").exit_code == 0
    assert [polysa("check", file, summed, *more).exit_code for more in ([], ["--weights", "-1"])] == [1, 0]
    assert polysa("optimize", file, "--proof", file).exit_code == 2
    assert polysa("optimize", file, "--pareto", "--proof", proof).exit_code == 2
    stopped = polysa("optimize", file, "--time-limit", 0, "--proof", tmp_path / "none.json")
    assert stopped.exit_code == 3 and "was not written" in stopped.stderr
    command = [*COMMAND, "check", file, "/dev/stdin", "--maximize", "2*x"]
    assert subprocess.run(command, input=proof.read_bytes(), capture_output=True).returncode == 0


def test_checking_loads_neither_jax_nor_cadical(tmp_path):
    result = ps.solve(problem := pigeons(5))
    ps.write(problem, file := tmp_path / "pigeons.csp")
    ps.write_proof(ps.solve(ps.read(file)), proof := tmp_path / "proof.json")
    assert result.status == "unsat" and '"propagate"' in proof.read_text()
    code = f"""
import pathlib, sys, polysa_jax as ps
print(ps.check(ps.read({str(file)!r}), pathlib.Path({str(proof)!r})), "jax" in sys.modules, "pysat" in sys.modules)"""
    assert python(code) == "unsat False False\n"


def pigeons(holes):
    sits = ps.booleans("sits", (holes + 1, holes))
    pairs = ((a, b) for a in range(holes + 1) for b in range(a))
    apart = [~sits[a, hole] | ~sits[b, hole] for a, b in pairs for hole in range(holes)]
    return ps.Problem([*(ps.any_of(row) for row in sits), *apart])


def test_a_faulty_sat_solver_gives_unknown(monkeypatch):
    """This one is told of a clause that the problem does not have."""
    from polysa_jax.proof import cadical

    def lying():
        solver = plain()
        append = solver.append_formula
        solver.append_formula = lambda clauses: append([clause[:2] for clause in clauses])
        return solver

    plain = cadical.new_sat_solver
    monkeypatch.setattr(cadical, "new_sat_solver", lying)
    assert "checker rejected" in ps.solve(pigeons(5)).reason


def test_a_proof_is_the_same_in_memory_and_in_a_file(tmp_path):
    for answer_ in (ps.solve(ps.Problem(CHOICE)), ps.solve(pigeons(2)), ps.optimize(ps.Problem(CHOICE), minimize=x)):
        ps.write_proof(answer_, path := tmp_path / "proof.json")
        assert json.loads(path.read_text()) == answer_.proof()

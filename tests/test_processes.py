"""Results travel to other processes, and files are written whatever becomes of the output."""

import copy
import os
import pickle
import subprocess

import jax
import numpy as np
import pytest
from support import COMMAND, ROOT, polysa, python

import polysa_jax as ps

x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
PLAN = ps.Problem({"band": (ps.ExpressionArray.of([x, y]) >= 1) & (x + y <= 5), "far": abs(x - y) <= 2}, maximize=x)
BATCH = ps.family("edge").batch(6)


def copied(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize(
    "ask",
    [
        ps.solve,
        ps.optimize,
        ps.domains,
        ps.vertices,
        ps.pareto,
        ps.redundant,
        ps.trace,
        lambda problem: ps.sample(problem, 3),
        lambda problem: ps.explain(problem.with_constraints(x >= 8)),
        lambda problem: ps.solve(problem.with_constraints(x >= 8)),
    ],
)
def test_the_result_of_one_problem_pickles(ask):
    result = ask(PLAN)
    assert repr(copied(result)) == repr(copy.deepcopy(result)) == repr(result)


def test_a_copy_still_works_out_what_was_not_asked_for():
    assert copied(ps.vertices(PLAN)).exact_points == ps.vertices(PLAN).exact_points
    assert copied(ps.optimize(PLAN)).duals["band"] == ps.optimize(PLAN).duals["band"]


@pytest.mark.parametrize("problems", [BATCH, [*BATCH, PLAN]], ids=["batch", "list"])
@pytest.mark.parametrize("ask", [ps.solve_batch, ps.domains, lambda many: ps.optimize(many, minimize=np.ones(15))])
def test_the_results_of_many_problems_pickle(ask, problems):
    result = ask(problems)
    twin = copied(result)
    assert twin.to_frame().equals(result.to_frame()) and list(map(repr, twin)) == list(map(repr, result))


def test_an_ensemble_and_a_sweep_pickle(tmp_path):
    runs, done = ps.ensemble(BATCH, restarts=2), ps.sweep("edge", 5, tmp_path)
    first = int(runs.satisfiable.argmax())
    assert repr(copied(runs).result(first, 1)) == repr(runs.result(first, 1)) and repr(copied(runs)) == repr(runs)
    assert copied(done).table().equals(done.table())


def test_a_pickled_batch_keeps_its_shared_matrix_once_and_its_digits():
    batch = ps.Batch.from_arrays(0, 1, np.full((50, 50), 0.1), np.ones((1000, 50)))
    assert len(pickle.dumps(batch)) < 2 * batch.b.nbytes and all(
        map(np.array_equal, copied(batch).arrays, batch.arrays)
    )
    with jax.enable_x64(True):
        on_device = ps.Batch.from_arrays(0, 1, jax.numpy.full((2, 1, 1), 0.1), np.ones((2, 1)))
    assert copied(on_device).A[0].item() == 0.1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_forked_worker_works_or_says_what_to_do():
    code = """
import multiprocessing, warnings
import functools
import polysa_jax as ps

def in_worker(ask, problem):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(ask, [problem]).get(120))
        except RuntimeError as error:
            print(error)

warnings.simplefilter("ignore")
batch = ps.family("edge").batch(6)
in_jax = functools.partial(ps.solve_batch, backend="xla")
in_worker(in_jax, batch)
print(in_jax(batch))
in_worker(in_jax, batch)
in_worker(ps.solve_batch, batch)
in_worker(ps.solve, ps.Problem([ps.real("x") == 3]))
"""
    before, own, after, native, exact = python(code).splitlines()
    assert before == own == native and "get_context('spawn')" in after and exact == "Result(sat, {x: 3})"


@pytest.mark.parametrize(
    "arguments",
    [
        ["solve", "examples/bakery.lp", "--proof"],
        ["solve", "examples/bakery.smt2", "--proof"],
        ["solve", "examples/bakery.smt2", "--json", "--proof"],
        ["vertices", "examples/bakery.ine", "--out"],
    ],
)
def test_a_file_is_written_although_the_pipe_has_closed(arguments, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    unbuffered = os.environ | {"PYTHONUNBUFFERED": "1"}
    done = subprocess.run(
        [*COMMAND, *arguments, tmp_path / "piped"], cwd=ROOT, stdout=writer, stderr=subprocess.PIPE, env=unbuffered
    )
    os.close(writer)
    polysa(arguments[0], ROOT / arguments[1], *arguments[2:], tmp_path / "usual")
    assert (tmp_path / "piped").read_text() == (tmp_path / "usual").read_text() and b"Traceback" not in done.stderr


def test_the_answer_shows_although_its_file_cannot_be_written(tmp_path):
    done = polysa("solve", ROOT / "examples" / "tour.csp", "--proof", tmp_path / "no" / "proof.json")
    assert done.exit_code == 2 and done.stdout.startswith("sat") and "cannot be written" in done.stderr


def test_a_long_chain_of_terms_pickles():
    stock = x
    for _ in range(1000):
        stock = ps.maximum(stock - 1 + y, 0)
    problem = copied(ps.Problem([stock <= 5], minimize=stock))
    assert len(problem.system.clauses) == 2000 and problem.names == ("x", "y")

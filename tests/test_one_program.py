"""One linear program: its exact dual values, its domains in lanes, and HiGHS's suggested basis."""

import csv
import os
import sys
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import NUMBERS, ours, rational, specs
from support import ROOT, answer, polysa, python

import polysa_jax as ps
from polysa_jax.solvers import highs_start

MODELS = ROOT / "experiments" / "models"
PLAN = """
var x in [0, inf]
var y in [0, inf]
wood: 2*x + y <= 10
labour: x + 3*y <= 15
x + y >= 1
maximize 3*x + 4*y
"""


def test_duals_are_exact_and_named(tmp_path):
    best = ps.optimize(ps.parse(PLAN))
    assert best.duals == {"wood": 1, "labour": 1, "constraint 3": 0} and best.y.tolist() == [1, 1, 0]
    assert "wood" in best._repr_html_() and best.suggested_by is None
    (path := tmp_path / "plan.csp").write_text(PLAN.replace("4*y", "5*y"))
    assert answer("optimize", path)["duals"] == {"wood": "4/5", "labour": "7/5", "constraint 3": "0"}
    assert polysa("optimize", path).stdout.endswith("dual values, where not 0:\n  wood: 0.8\n  labour: 1.4\n")


def test_duals_of_ranges_repeats_and_other_endings():
    x, y = ps.reals("v", 2)
    assert ps.optimize(ps.parse("var a\nband: 1 <= 3*a <= 2\nminimize a")).duals == {"band": Fraction(1, 3)}
    assert ps.optimize(ps.parse("var a\nband: 1 <= 3*a <= 2\nmaximize a")).duals == {"band": Fraction(1, 3)}
    assert ps.optimize(ps.Problem([~(x >= 2)]), maximize=3 * x).duals == {"constraint 1": 3}
    twice = ps.Problem([ps.Constraint(cap := x <= 1, "cap"), ps.Constraint(cap, "cap"), y == 2 * x])
    assert ps.optimize(twice, maximize=y).duals == {"constraint 1": 2, "constraint 2": 0, "constraint 3": 1}
    assert ps.optimize(twice, minimize=y).duals is None
    assert ps.optimize(ps.Problem([(x <= 1) | (x <= 2)]), maximize=x).duals is None


@given(specs(n=3), st.tuples(NUMBERS, NUMBERS, NUMBERS), st.booleans())
def test_exact_duals_prove_the_exact_value(spec, weights, maximize):
    problem, sense = ours(spec), -1 if maximize else 1
    goal = sum(weight * problem[name] for weight, name in zip(weights, problem.names, strict=True))
    best = ps.optimize(problem, **{"maximize" if maximize else "minimize": goal})
    assert (best.duals is None) == (best.value is None)
    if best.duals is None:
        return
    reduced, bound = [rational(weight) for weight in weights], 0
    for (_, [(row, relation, side)]), rate in zip(spec[1], best.duals.values(), strict=True):
        assert {"<": sense * rate <= 0, ">": sense * rate >= 0, "=": True, "!": rate == 0}[relation[0]]
        reduced = [cost - rate * rational(value) for cost, value in zip(reduced, row, strict=True)]
        bound += rate * rational(side)
    bound += sum(cost * rational(ends[sense * cost < 0]) for cost, ends in zip(reduced, spec[0], strict=True) if cost)
    assert bound == best.value


def test_the_domains_of_a_flux_model_use_lanes():
    found = ps.domains(ps.read(MODELS / "flux_ranges.lp"))
    with open(MODELS / "flux_ranges.highs.tsv", encoding="utf-8") as table:
        _, *rows = csv.reader(table, delimiter="\t")
    assert len(rows) == len(found) and not found.inner and found.suggested_by is None
    for name, *ends in rows:
        assert list(map(float, found[name])) == pytest.approx(list(map(float, ends)), rel=1e-5, abs=1e-6)


def test_a_large_sparse_program_says_that_highs_suggested_its_basis():
    best = answer("optimize", MODELS / "flux_large.lp")
    assert (best["status"], best["suggested_by"]) == ("optimal", "HiGHS")
    assert float(Fraction(best["value"])) == pytest.approx(77.2740795691, abs=1e-9)


def chain(length, last=1000, relation="<="):
    """Each variable exceeds the one before by a third or more, in a sparse problem that is worth a suggestion."""
    v = ps.reals("v", length, 0)
    end = {"<=": v[-1] <= last, "<": v[-1] < last}[relation]
    return ps.Problem([*(v[i + 1] - v[i] >= Fraction(1, 3) for i in range(length - 1)), end]), v


def test_every_ending_is_proved_from_a_suggestion():
    problem, v = chain(700)
    assert ps.optimize(problem, minimize=v[-1]).value == 233 and ps.solve(problem).suggested_by == "HiGHS"
    assert ps.optimize(chain(700, relation="<")[0], maximize=v[-1]).status == "unattained"
    endless = ps.optimize(ps.Problem(problem.constraints[:-1]), maximize=v[3])
    assert (endless.status, endless.suggested_by) == ("unbounded", "HiGHS") and "HiGHS" in endless._repr_html_()
    # HiGHS takes this for feasible, within its tolerance.
    refuted = ps.solve(short := chain(700, 233 - Fraction(1, 10**12))[0])
    assert ps.check(short, refuted.proof()) == "unsat" and ps.optimize(short, minimize=v[0]).status == "infeasible"


def test_a_wrong_suggestion_costs_only_time(monkeypatch):
    (problem, v), bases = chain(140), highs_start.HighsStart.bases
    monkeypatch.setattr(
        highs_start.HighsStart,
        "bases",
        lambda self, system, costs, budget: bases(self, system, [()] * len(costs), budget),
    )
    best = ps.optimize(problem, maximize=v[0])
    assert (best.value, best.suggested_by) == (1000 - Fraction(139, 3), "HiGHS")


WITHOUT_HIGHS = """
import sys, numpy as np, polysa_jax as ps
from test_one_program import MODELS, chain
problem, v = chain(140)
either = ps.Problem([*problem.constraints, (v[0] >= 1) | (v[1] >= 5)])
assert ps.optimize(either, minimize=v[0]).value == 0
batch = ps.Batch.from_arrays(0, 1, np.tile(np.eye(4), (1, 60, 1)), np.ones(240))
assert ps.optimize(batch, maximize=np.ones(4), check="host")[0].value == 4
assert not ps.domains(ps.read(MODELS / "flux_ranges.lp")).inner
assert ps.solve(problem, "polysa", time_limit=2).suggested_by is None
print("highspy" in sys.modules, ps.solve(problem).suggested_by, "highspy" in sys.modules)
"""


def test_highs_is_not_loaded_for_batches_disjunctions_small_domains_or_the_papers_methods():
    assert python(WITHOUT_HIGHS, PYTHONPATH=os.pathsep.join(sys.path)) == "False HiGHS True\n"


def test_a_small_program_loads_neither_highs_nor_jax():
    code = (
        f"import sys, polysa_jax as ps; ps.optimize(ps.parse({PLAN!r})); print({{'highspy', 'jax'}} & {{*sys.modules}})"
    )
    assert python(code) == "set()\n"


def test_a_suggestion_leaves_the_users_own_highs_alone():
    code = f"""
import highspy, polysa_jax as ps
for threads in (None, 3, None, 3):
    if threads is None:
        print(ps.optimize(ps.read({str(MODELS / "flux_ranges.lp")!r})).suggested_by)
    else:
        (solver := highspy.Highs()).silent()
        solver.setOptionValue("threads", threads)
        solver.addVar(0, 1)
        print(solver.run().name)
"""
    assert python(code).split() == ["HiGHS", "kOk"] * 2

"""LP and MPS files that we write, and relaxations that we read, mean to HiGHS what they mean to us."""

import re
from fractions import Fraction

import highspy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import NUMBERS, ours, specs
from support import ROOT, polysa

import polysa_jax as ps
from experiments.peers import new_highs

x, y = ps.real("x", 0, 9), ps.real("y")
STATUSES = {"kOptimal": "optimal", "kInfeasible": "infeasible", "kUnbounded": "unbounded"}


def in_highs(path):
    solver = new_highs(presolve=False)
    solver.setOptionValue("solve_relaxation", True)
    assert solver.readModel(str(path)) != highspy.HighsStatus.kError
    solver.run()
    return solver


def assert_same_optimum(problem, path):
    best, again, peer = ps.optimize(problem), ps.optimize(ps.read(path, relax=True)), in_highs(path)
    assert (best.status, best.value) == (again.status, again.value)
    assert STATUSES[peer.getModelStatus().name] == best.status
    assert best.value is None or peer.getObjectiveValue() == pytest.approx(float(best.value))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["lp", "mps"])
@given(spec=specs(n=3, relations=("<=", "=", ">=")), costs=st.tuples(*[NUMBERS] * 4), maximize=st.booleans())
def test_a_written_program_has_the_same_optimum(kind, spec, costs, maximize, tmp_path):
    base = ours(spec)
    goal = ps.total(cost * base[name] for cost, name in zip(costs, base.names, strict=False)) + costs[-1]
    problem = ps.Problem(base.constraints, base.variables, **{"maximize" if maximize else "minimize": goal})
    ps.write(problem, path := tmp_path / f"out.{kind}")
    assert_same_optimum(problem, path)
    assert ps.read(path).variables == problem.variables


@pytest.mark.parametrize("kind", ["lp", "mps"])
def test_awkward_names_and_numbers_survive(kind, tmp_path):
    names = [
        "a b",
        "a_b",
        "2nd",
        "e1",
        "inflow",
        "free",
        "End",
        "RHS",
        "$x",
        "*",
        "v[0,1]",
        "é",
        "x" * 300,
        "st",
        "BOUND1",
    ]
    variables = [ps.real(name, Fraction(-1, 3), at + 1e-50) for at, name in enumerate(names)]
    rules = {name: one / 3 >= Fraction(-1, 70) for name, one in zip(names, variables, strict=True)}
    rules |= {"objective": (y >= -1) & (y <= 4), "MARKER": abs(x - 1) + abs(y) <= 3}
    problem = ps.Problem(rules, minimize=ps.total(variables) + ps.maximum(x, -y) + 0.25)
    ps.write(problem, path := tmp_path / f"out.{kind}")
    assert_same_optimum(problem, path)
    assert max(map(len, path.read_text("utf-8").splitlines())) < 560


@pytest.mark.parametrize("kind", ["lp", "mps"])
def test_rows_keep_their_names_and_their_dual_values(kind, tmp_path):
    problem = ps.Problem({"need": x + y >= 4, "cap": y <= 1, "tie": x - y == 3.5}, minimize=2 * x + y)
    ps.write(problem, path := tmp_path / f"out.{kind}")
    best = ps.optimize(problem)
    assert ps.optimize(ps.read(path)).duals == best.duals and np.allclose(in_highs(path).getSolution().row_dual, best.y)


@pytest.mark.parametrize("kind", ["csp", "smt2"])
def test_other_formats_hold_piecewise_terms(kind, tmp_path):
    cost = ps.piecewise(x, [0, 2, 5, 9], [0, 6, 7, 15]) + ps.where(y > 1, 2, 0) + 0 * abs(y)
    problem = ps.Problem([abs(x - 4) + abs(y) >= 4.5, abs(y) <= 2, x + y >= 3], minimize=cost)
    ps.write(problem, path := tmp_path / f"out.{kind}")
    assert ps.optimize(ps.read(path)).value == ps.optimize(problem).value == 5


@pytest.mark.parametrize("kind", ["lp", "mps"])
@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (ps.Problem({"open": x < 1}), "open: x < 1 is strict"),
        (ps.Problem([x * y != 1]), "disequation"),
        (ps.Problem([(x <= 1) | (x > 2)]), "x > 2 is strict"),
        (ps.Problem([x <= 1], maximize=y + ps.where(x > 0, 5, 0)), "piecewise term is strict"),
        (ps.Problem([x <= 1], minimize=[x, y]), "several objectives"),
        (ps.Problem([x <= 1], minimize=x / 3), "only decimals"),
        (ps.Problem([y <= 1e20]), "count as infinite"),
    ],
)
def test_what_the_format_cannot_hold_is_refused(kind, problem, message, tmp_path):
    with pytest.raises(ps.InputError, match=message):
        ps.write(problem, tmp_path / f"out.{kind}")
    assert not list(tmp_path.iterdir())


INTEGER_FILES = {
    "lp": "Maximize\n a + b + c + d\nst\n 2 a + 2 c <= 7\nBounds\n c <= 0.5\nGeneral\n a\nBinary\n b\n d\nEnd\n",
    "mps": """NAME
ROWS
 N cost
 L cap
COLUMNS
 M1 'MARKER' 'INTORG'
 plain cost -1 cap 1
 low cost -0.5 cap 1
 high cost -3 cap 1
 M2 'MARKER' 'INTEND'
 real cost -0.1 cap 1
 flag cost -9 cap 1
 whole cost -2 cap 1
RHS
 RHS cap 20.5
BOUNDS
 LO B low 2
 UP B high 4
 BV B flag
 LI B whole 1
 UI B whole 3
ENDATA
""",
}


@pytest.mark.parametrize("kind", ["lp", "mps"])
def test_an_integer_file_is_read_as_its_relaxation_on_request(kind, tmp_path):
    (path := tmp_path / f"in.{kind}").write_text(INTEGER_FILES[kind])
    problem, peer = ps.read(path, relax=True), in_highs(path).getLp()
    ends = [(float(one.lower), float(np.inf if one.upper is None else one.upper)) for one in problem.variables]
    assert ends == list(zip(peer.col_lower_, peer.col_upper_, strict=True))
    assert_same_optimum(problem, path)
    assert polysa("optimize", path, "--relax").stdout.startswith("optimal")


def test_csp_has_max_min_and_where():
    problem = ps.parse(
        "var x, max in [-3, 3]\nmax(0,2x) + MIN(x, max, 1) >= 1\nminimize where(x > 0, 5, 1) + abs(max)", "csp"
    )
    assert (
        ps.optimize(problem).value == 5
        and ps.optimize(ps.parse("var x in [0, 1]\nmaximize max(x, 1, 5)", "csp")).value == 5
    )
    with pytest.raises(ps.InputError, match="decimal comma"):
        ps.parse("var x\nmax(x, 1,5) <= 3", "csp")


def test_solve_takes_several_files_and_mentions_an_objective(tmp_path):
    (none := tmp_path / "none.csp").write_text("var x\nx < x\n")
    bakery, missing = ROOT / "examples" / "bakery.lp", tmp_path / "missing.csp"
    one, many = polysa("solve", bakery), polysa("solve", bakery, missing, none)
    assert "polysa optimize" in one.stderr and "optimize" not in one.stdout and not polysa("solve", none).stderr
    assert many.stdout.splitlines() == [f"{bakery}: sat", f"{missing}: error", f"{none}: unsat"]
    assert many.exit_code == 2 and "cannot be read" in many.stderr and polysa("solve", none, bakery).exit_code == 0
    assert polysa("solve", none, bakery, "--json").stdout.count('"file"') == 2


@pytest.mark.parametrize("kind", ["lp", "mps"])
def test_rows_with_long_fractions_keep_a_scale_that_highs_takes(kind, tmp_path):
    xs = np.linspace(0, 5, 8)
    curve = ps.piecewise(x, xs, xs**2)
    for problem in (ps.Problem([curve <= 10], maximize=x), ps.Problem([x >= 2], minimize=curve + abs(x - 1))):
        ps.write(problem, path := tmp_path / f"curve.{kind}")
        assert_same_optimum(problem, path)


def test_lp_names_are_ascii_and_never_look_like_an_exponent(tmp_path):
    wanted = ["e", "eels", "E8", "été", "größe", "α", "中", "ε" * 300, "ete", "\u0301", "plain"]
    variables = [ps.real(name, 0, at) for at, name in enumerate(wanted)]
    problem = ps.Problem(dict(zip(wanted, (one >= 0 for one in variables), strict=True)), maximize=ps.total(variables))
    ps.write(problem, path := tmp_path / "names.lp")
    written = ps.read(path)
    for names in (written.names, [one.name for one in written.constraints]):
        assert all(re.fullmatch(r"[A-DF-Za-df-z_][A-Za-z0-9_]{0,254}", name) for name in names) and names[-1] == "plain"
    assert_same_optimum(problem, path)

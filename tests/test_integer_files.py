"""LP and MPS files with integers, indicators, sets, semi-continuous variables and general constraints."""

import itertools
from fractions import Fraction

import highspy
import numpy as np
import pytest
import z3
from hypothesis import given
from hypothesis import strategies as st
from support import CORPUS, answer, corpus_cases

import polysa_jax as ps
from experiments.peers import new_highs
from polysa_jax.formats import footprint
from polysa_jax.formats.files import unparse

GUROBI = "\\ LP format - for model browsing. Use MPS format to capture full model detail.\n"
BOX = "Bounds\n -2 <= x <= 2\n -2 <= y <= 2\n -2 <= z <= 2\n"
GRID = [Fraction(halves, 2) for halves in (-4, -2, 0, 1, 2, 3, 4)]


def lp(rest="", rows="", objective="0 x + 0 y + 0 z", head=""):
    return f"{head}Minimize\n obj: {objective}\nSubject To\n{rows}\n{rest}\nEnd\n", "lp"


def mps(rest="", rows="", columns="    x o 0\n    y o 0\n    z o 0", bounds=None):
    box = "".join(f" LO B {name} -2\n UP B {name} 2\n" for name in "xyz") if bounds is None else f"{bounds}\n"
    return f"NAME\nROWS\n N o\n{rows}\nCOLUMNS\n{columns}\nBOUNDS\n{box}{rest}\nENDATA\n", "mps"


def marked(columns):
    return f" M 'MARKER' 'INTORG'\n{columns}\n M 'MARKER' 'INTEND'"


def in_z3(problem):
    solver = z3.Solver()
    solver.from_string(unparse(ps.Problem(problem.constraints, problem.variables), "smt2"))
    shown = [problem.variables[column] for column in problem.shown.values()]
    return solver, [(z3.Int if one.integer else z3.Real)(one.name) for one in shown]


def solutions(problem, grid=GRID):
    """Return the values on the grid of the first three variables that extend to a solution, by Z3."""
    solver, variables = in_z3(problem)
    values = [z3.ToReal(one) if one.is_int() else one for one in variables[:3]]
    solver.add(*(z3.Or([value == z3.RealVal(str(place)) for place in grid]) for value in values))
    found = set()
    while solver.check() == z3.sat:
        point = [solver.model().eval(value, model_completion=True) for value in values]
        found.add(tuple(one.as_fraction() for one in point))
        solver.add(z3.Or([value != one for value, one in zip(values, point, strict=True)]))
    return found


def binary(*values):
    return set(values) <= {0, 1}


IF_ROW = {"rows": " L r", "columns": "    x o 0\n    y r 1\n    z r -1", "bounds": " BV B x\n MI B y\n MI B z"}
MEANINGS = {
    "integers": (
        lambda x, y, z: x.denominator == 1 and binary(y) and z == 1,
        lp("Bounds\n x free\n -5 <= y <= 5\n z = 1\nGenerals\n x\nBinaries\n y\n z"),
        mps(columns=marked(" x o 0\n y o 0") + "\n z o 0", bounds=" MI B x\n FX B z 1\n BV B z"),
    ),
    "integer bounds": (
        lambda x, y, z: x in (1, 2) and y in (0, 1) and z in (0, 1, 2),
        lp("Bounds\n x >= 0.5\n y <= 1.5\nGeneral x y z"),
        mps(columns=" x o 0\n y o 0\n" + marked(" z o 0"), bounds=" LI B x 0.5\n UI B y 1.5\n LO B z 0"),
    ),
    "semi-continuous": (
        lambda x, y, z: (x == 0 or x >= 1) and y in (0, 2) and z in (0, -1, -2),
        lp("Bounds\n x >= 1\n 1.5 <= y <= 7\n -2 <= z <= -1\nGenerals\n y\nSemi-continuous\n x y z"),
        lp("Bounds\n x >= 1\n 1.5 <= y <= 7\n -2 <= z <= -1\nSemis\n x z\nSemi-integer\n y"),
        mps(bounds=" SC B x 1e30\n LO B x 1\n LO B y 1.5\n SI B y 7\n LO B z -2\n SC B z -1"),
    ),
    "semi-continuous without a gap": (
        lambda x, y, z: 0 <= x <= 1 and -1 <= y <= 1 and z == 0,
        lp("Bounds\n x <= 1\n -1 <= y <= 1\n 2 <= z <= 1\nSemi\n x y z"),
        mps(bounds=" SC B x 1\n LO B y -1\n UP B y 1\n SC B y 1\n LO B z 2\n SC B z 1"),
    ),
    "if": (
        lambda x, y, z: x == 1 or (x == 0 and y <= z),
        lp(f"{BOX}Binary\n x", " r: x = 0 -> y - z <= 0"),
        lp(f"{BOX}Binary\n x", " x=0->y-z<=0"),
        lp(f"{BOX}Binary\n x", " r: x = 0 ->\n  y - z <= 0", head=GUROBI),
        mps("INDICATORS\n IF r x 0", **IF_ROW),
    ),
    "only if": (
        lambda x, y, z: x == 1 or (x == 0 and y > z),
        lp(f"{BOX}Binary\n x", " r: x = 1 <- y - z =< 0"),
        mps("INDICATORS\n OI r x 1", **IF_ROW),
    ),
    "if and only if": (
        lambda x, y, z: x == (y <= z),
        lp(f"{BOX}Binary\n x", " r: x = 1 <-> y - z <= 0"),
        mps("INDICATORS\n FF r x 1", **IF_ROW),
    ),
    "SOS1": (
        lambda x, y, z: [x, y, z].count(0) >= 2,
        lp(f"{BOX}SOS\n s0:  S1 :: x:1 y:1 z:-3", head=GUROBI),
        lp(f"{BOX}SOS\n S1:: x:1 y:2\n a: s1:: y : 1\n z : 2\n S1:: x:1 z:2"),
        mps("SOS\n S1 s0\n    x 1\n    y 2\n    z 3"),
        mps("SOS\n S1\n x\n y\n z"),
        mps(columns=" s 'MARKER' 'SOSORG'\n x o 0\n y o 0\n z o 0\n s 'MARKER' 'SOSEND'"),
    ),
    "SOS2": (
        lambda x, y, z: x == 0 or y == 0,
        lp(f"{BOX}SOS\n s: S2:: x:1 y:3 z:2.5"),
        mps("SOS\n S2 SOS s 1\n    s x 1\n    s y 3\n    s z 2"),
        mps("SOS\n S2 s\n    x:1\n    y:3\n    z:2"),
    ),
    "MAX": (
        lambda x, y, z: x == max(y, z, -1),
        lp(f"{BOX}General Constraints\n g: x = MAX ( y , z , -1 )", head=GUROBI),
        lp(f"{BOX}General Constraints\n x = max(y,z,-1)"),
        mps("GENCONS\n MAX g\n    x\n    y\n    z\n    -1"),
    ),
    "MIN": (
        lambda x, y, z: x == min(y, z),
        lp(f"{BOX}General Constraints\n g: x = MIN ( y ,\n  z , 1e+30 )"),
        mps("GENCONS\n MIN\n x\n y\n z"),
    ),
    "ABS": (
        lambda x, y, z: x == abs(y),
        lp(f"{BOX}General Constraints\n g: x = ABS ( y )"),
        mps("GENCONS\n ABS g\n    x\n    y"),
    ),
    "AND": (
        lambda x, y, z: binary(x, y, z) and x == min(y, z),
        lp(f"{BOX}General Constraints\n g: x = AND ( y , z )"),
        mps("GENCONS\n AND g\n    x\n    y\n    z"),
    ),
    "OR": (
        lambda x, y, z: binary(x, y, z) and x == max(y, z),
        lp("Binaries\n x y z\nGeneral Constraints\n g: x = OR ( y , z )"),
        mps("GENCONS\n OR g\n    x\n    y\n    z"),
    ),
    "NORM 1": (
        lambda x, y, z: x == abs(y) + abs(z),
        lp(f"{BOX}General Constraints\n g: x = NORM ( 1 ) ( y , z )", head=GUROBI),
        mps("GENCONS\n NORM 1 g\n    x\n    y\n    z"),
    ),
    "NORM INF": (
        lambda x, y, z: x == max(abs(y), abs(z)),
        lp(f"{BOX}General Constraints\n g: x = NORM ( Inf ) ( y , z )"),
        mps("GENCONS\n NORM INF g\n    x\n    y\n    z"),
    ),
    "PWL": (
        lambda x, y, z: y == (-x if x <= 0 else x if x <= 1 else 2 - x),
        lp(f"{BOX}General Constraints\n g: y = PWL ( x ) : (-1, 1) (0, 0)\n  (1, 1) (1.5, 0.5)", head=GUROBI),
        lp(f"{BOX}General Constraints\n g: y = PWL(x): (-1,1) (0,0) (0,0) (1,1) (1.5,0.5)"),
        mps("GENCONS\n PWL g\n    x y\n    -1 1\n    0 0\n    1 1\n    1.5 0.5"),
    ),
    "PWL with jumps": (
        lambda x, y, z: (x <= 0 and y == x) or (x >= 0 and y == 1) or (x, y) in ((0, -2), (2, -1)),
        lp(f"{BOX}General Constraints\n g: y = PWL ( x ) : (-1, -1) (0, 0) (0, -2) (0, 1) (2, 1) (2, -1)"),
    ),
}


@pytest.mark.parametrize("name", MEANINGS)
def test_a_statement_means_what_its_definition_says_and_is_written_so(name):
    holds, *sources = MEANINGS[name]
    expected = {point for point in itertools.product(GRID, repeat=3) if holds(*point)}
    problems = [ps.parse(*source) for source in sources]
    assert [solutions(problem) for problem in problems] == [expected] * len(problems)
    for kind in ("lp", "mps", "csp") if name not in ("only if", "if and only if") else ("csp",):
        assert solutions(ps.parse(unparse(problems[0], kind), kind)) == expected


@given(width=st.integers(1, 2), signs=st.lists(st.sampled_from([(0, 1), (-1, 0), (-1, 1)]), min_size=1, max_size=7))
def test_a_set_allows_just_its_windows(width, signs):
    bounds = "".join(f" {lower} <= x{at} <= {upper}\n" for at, (lower, upper) in enumerate(signs))
    members = " ".join(f"x{at}:{at}" for at in reversed(range(len(signs))))
    problem = ps.parse(*lp(f"Bounds\n{bounds}SOS\n S{width}:: {members}", objective=""))
    for point in itertools.product(*(range(lower, upper + 1) for lower, upper in signs)):
        used = np.flatnonzero(point)
        allowed = not len(used) or used[-1] - used[0] < width
        assert ps.Solution(problem, list(point)).satisfies(problem.constraints[0].formula) == allowed


@pytest.mark.parametrize("kind", ["lp", "mps"])
def test_statements_are_written_back_in_their_sections(kind):
    rest = "Bounds\n 2 <= s <= 7\nBinary\n b\nSemi\n s\nSOS\n set: S2:: x:1 y:2 z:3\nPWLObj\n x: (0, 0) (1, 5) (2, 6)"
    rest += "\nGeneral Constraints\n top: z = MAX ( x , s , 3 )\n curve: y = PWL ( s ) : (0, 0) (1, 1) (2, 0)"
    problem = ps.parse(*lp(rest, " switch: b = 1 -> x + y <= 3", "__pwl(x) + y", GUROBI))
    again = ps.parse(text := unparse(problem, kind), kind)
    assert again.variables == problem.variables and problem.names[:2] == ("x", "y") and unparse(again, kind) == text
    assert {(one.name, repr(one.formula)) for one in again.constraints} == {
        (one.name, repr(one.formula)) for one in problem.constraints
    }
    assert "piecewise(x, [0, 1, 2], [0, 5, 6])" in repr(again.objectives[0])


@pytest.mark.parametrize("kind", ["lp", "mps"])
def test_awkward_names_and_numbers_survive_in_statements(kind):
    names = ["S1", "MAX", "3", "a,b", "RHS", "v(0,1)", "SOS"]
    members = "".join(f"    {name} {at}/3\n" for at, name in enumerate(names[:4]))
    rest = f"SOS\n S1 a\n{members} S1 b\n    RHS 1\n    SOS 2\nGENCONS\n MAX c\n    v(0,1)\n    MAX\n    a,b\n    3.0\n"
    rest += " MIN d\n    SOS\n    S1\n    1/3"
    columns = "\n".join(f"    {name} o {(-1) ** at * (at + 1)}" for at, name in enumerate(names))
    problem = ps.parse(*mps(rest, columns=columns, bounds="\n".join(f" UP B {name} 4" for name in names)))
    assert ps.optimize(problem).value == ps.optimize(ps.parse(unparse(problem, kind), kind)).value == -40


@pytest.mark.parametrize(("sense", "value"), [("Minimize", 1), ("Maximize", 3)])
@pytest.mark.parametrize("kind", ["lp", "mps"])
def test_a_piecewise_cost_takes_its_better_value_at_a_jump(kind, sense, value):
    text = f"{sense}\n __pwl(x)\nSubject To\n x = 1\nPWLObj\n x: (0, 0) (1, 1) (1, 3) (2, 4)\nEnd"
    problem = ps.parse(text)
    assert problem.names == ("x",)
    assert ps.optimize(problem).value == ps.optimize(ps.parse(unparse(problem, kind))).value == value


def test_a_piecewise_cost_in_mps_adds_to_the_other_costs():
    source = mps("PWLOBJ\n    x 0 0\n    x 1 -3\n    x 1.5 -2", columns="    x o 0\n    y o 1\n    z o 0")
    assert ps.optimize(ps.parse(*source)).value == -5


def test_the_relaxation_drops_only_integrality(tmp_path):
    rest = "Bounds\n 4 <= s <= 9\n y <= 9\nBinary\n b\nGeneral\n n\nSemi\n s"
    text, _ = lp(rest, " 2 n <= 3\n 2 b <= 1\n s <= 3\n b = 1 -> y <= 1", "- n - 100 b - s - y")
    (path := tmp_path / "mill.lp").write_text(text)
    assert answer("optimize", path)["value"] == "-10" and answer("optimize", path, "--relax")["value"] == "-105/2"
    relaxed = ps.parse(*lp("General Constraints\n x = AND ( y , z )", " y = 0.5", "- x"), relax=True)
    assert ps.optimize(ps.parse(unparse(relaxed, "lp"))).value == Fraction(-1, 2)


REFUSALS = [
    (lp(rows=" x = 1 -> y <= 1"), 4, "x must be declared binary"),
    (lp("Binary\n x", " x = 2 -> y <= 1"), 4, "such as b = 1"),
    (lp("Binary\n x", " x <= 1 -> y <= 1"), 4, "such as b = 1"),
    (lp("Binary\n x", " x = 1 -> y = 1 -> z = 1"), 4, "'->' comes next"),
    (lp("General\n x\nbin y"), 7, "line of its own"),
    (lp("Binary\n x\x1b[0m"), 6, "without colours"),
    (mps(bounds=" BV B x\x1b[0m"), 10, "escape code"),
    (lp("SOS\n s: S3:: x:1"), 6, "S1 or S2"),
    (lp("SOS\n s: S1:: x:1 x:2"), 6, "twice"),
    (lp("SOS\n s: S1:: x y"), 6, "weight of x"),
    (lp("SOS\n s: S2:: x:1,5 y:2"), 6, "decimal comma"),
    (lp("SOS\n s: S2:: x:1 y:1 z:2"), 6, "no order"),
    (lp("General Constraints\n x = LOG_3 ( y )"), 6, "LOG_3 is not supported"),
    (lp("General Constraints\n x = NORM ( 2 ) ( y )"), 6, "NORM 2 is not supported"),
    (lp("General Constraints\n x <= MAX ( y , z )"), 6, "an equation"),
    (lp("General Constraints\n x = MAX ( y , 1,5 )"), 6, "at most one number"),
    (lp("General Constraints\n x = MAX ( y - z )"), 6, "a comma or"),
    (lp("General Constraints\n x = MAX ( y , inf )"), 6, "inf"),
    (lp("General Constraints\n x = ABS ( y , z )"), 6, "one operand"),
    (lp("General Constraints\n x = PWL ( y ) : (1, 0) (0, 1)"), 6, "must rise"),
    (lp("General Constraints\n x = PWL ( y ) : (0, 0) (1,5, 1)"), 6, "ends a point"),
    (lp("General Constraints\n x = PWL ( y ) : (0, 0) (1, 1) (1, 2)"), 6, "no slope"),
    (lp("PWLObj\n x: (0, 0)"), 6, "two points"),
    (lp("PWLObj\n x: (0, 0) (1, 1)", objective="2 x"), 6, "both a linear and a piecewise"),
    (lp("PWLObj\n x: (0, 0) (1, 1)", objective="2 __pwl(x)"), 6, "added to the objective once"),
    (lp("PWLObj\n x: (0, 0) (1, 1)", " __pwl(x) <= 1", "__pwl(x)"), 4, "only in the objective"),
    (lp("Bounds\n x >= 1\nSemi\n x\nPWLObj\n x: (0, 0) (1, 1)"), 10, "its cost at 0"),
    (mps(bounds=" LO B x 2\n SC B x 0"), 11, "fixes x for some solvers"),
    (mps(bounds=" UP B x 9\n SC B x 5"), 11, "two upper bounds"),
    (mps(columns=" s 'MARKER' 'SOSORG'\n x o 1", bounds=""), 6, "no SOSEND"),
    (mps("SOS\n    x 1"), 17, "S1 or S2"),
    (mps("SOS\n S1 s\n    w 1"), 18, "unknown column 'w'"),
    (mps("SOS\n S2 s\n    x 2\n    y"), 19, "all members have a weight"),
    (mps("INDICATORS\n IF o x 1"), 17, "type N"),
    (mps("INDICATORS\n IF r x 1\n IF r x 0", **IF_ROW), 15, "two indicators"),
    (mps("GENCONS\n MAX g"), 17, "needs a result"),
    (mps("GENCONS\n MAX g\n    x\n    y\n SQRT h\n    x y"), 20, "known function"),
    (mps("GENCONS\n MAX g\n x\n MIN", columns=" x o 0\n MIN o 0", bounds=""), 13, "type or the column"),
]


@pytest.mark.parametrize(("source", "line", "cause"), REFUSALS, ids=[cause for *_, cause in REFUSALS])
def test_a_bad_statement_is_refused_at_its_line(source, line, cause):
    with pytest.raises(ps.InputError, match=cause) as refusal:
        ps.parse(*source)
    assert refusal.value.line == line


LARGE = {
    "members": lambda count: lp("SOS\n S1:: " + " ".join(f"x{at}:{at}" for at in range(count // 4))),
    "sets": lambda count: mps("SOS\n" + " S1\n  x\n  y\n" * count),
    "points": lambda count: lp("PWLObj\n x: " + " ".join(f"({at}, {at % 2})" for at in range(count))),
    "operands": lambda count: mps("GENCONS\n MAX\n" + "  x\n" * count),
    "tables": lambda count: ("var x\n" + "piecewise(x, [0, 1, 2], [0, 1, 0]) <= 1\n" * (count // 3), "csp"),
    "wishes": lambda count: ("(declare-const p Bool)" + "(assert-soft p)" * count, "smt2"),
}


@pytest.mark.parametrize("name", LARGE)
def test_statements_count_toward_the_memory_limit(name, monkeypatch):
    monkeypatch.setattr(footprint, "MAX_FOOTPRINT", 1 << 19)
    assert isinstance(ps.parse(*LARGE[name](24)), ps.Problem)
    with pytest.raises(ps.InputError, match="GiB of memory"):
        ps.parse(*LARGE[name](1600))


@pytest.mark.parametrize("row", corpus_cases("mip"))
def test_public_programs_are_read_and_written_as_highs_reads_them(row, tmp_path):
    def model(path):
        solver = new_highs(presolve=False)
        assert solver.readModel(str(path)) != highspy.HighsStatus.kError
        one, matrix = solver.getLp(), solver.getLp().a_matrix_
        parts = one.col_lower_, one.col_upper_, one.col_cost_, one.row_lower_, one.row_upper_, one.integrality_
        columns = np.repeat(range(one.num_col_), np.diff(matrix.start_))
        return *map(list, parts), one.offset_, one.sense_, set(zip(columns, matrix.index_, matrix.value_, strict=True))

    for kind in ("lp", "mps"):
        ps.write(ps.read(CORPUS / row["file"]), path := tmp_path / f"out.{kind}")
        assert model(path) == model(CORPUS / row["file"])


def test_csp_has_integers():
    problem = ps.parse("var n, integer in [0, 3.5] integer\nvar k int\nvar x\n2k <= 5\nmaximize n + integer + k")
    assert [one.integer for one in problem.variables] == [True, True, True, False]
    assert ps.optimize(problem).value == 8 and ps.parse(unparse(problem, "csp")).variables == problem.variables
    assert ps.optimize(ps.parse(unparse(problem, "csp"), relax=True)).value == Fraction(19, 2)
    with pytest.raises(ps.InputError, match="integer"):
        unparse(problem, "ine")


def test_csp_keeps_its_tables():
    x, n = ps.real("x", 0, 9), ps.integer("a count", 0, 4)
    cost = ps.piecewise(x + n / 3, [0, 2, 2, 9], [0, 6, 5, 15]) + np.interp(x, [1, 3], [4, 0], right=-1)
    problem = ps.Problem([ps.piecewise(abs(x - 4), range(200), np.arange(200) ** 2) <= 2, n >= 0.5], minimize=cost)
    again = ps.parse(unparse(problem, "csp"))
    assert repr(again.objectives) == repr(problem.objectives) and ps.optimize(again).value == ps.optimize(problem).value
    assert ps.optimize(ps.parse("var x in [0,4]\nmaximize PIECEWISE(x, [0,1,4], [0,-1/2,2^3])")).value == 8


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("var n in [0, 1] binary", "`integer`, not 'binary'"),
        ("int n in [0, 1]", "comes last"),
        ("var integer n", "comes last"),
        ("piecewise(x, [0, 1,5], [0, 2,5]) <= 1", "decimal comma"),
        ("piecewise(x, [0, 1]) <= 1", "a list of the values"),
        ("piecewise(x, [0, x], [0, 1]) <= 1", "entry x is not"),
        ("piecewise(x, [0, 1], [0, 1, 2]) <= 1", "one length"),
    ],
)
def test_csp_refusals(line, cause):
    with pytest.raises(ps.InputError, match=f"line 2: .*{cause}"):
        ps.parse(f"var x\n{line}", "csp")

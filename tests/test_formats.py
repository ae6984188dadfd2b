import bz2
import codecs
import gzip
import lzma
from fractions import Fraction

import pytest
import z3
from hypothesis import example, given, settings
from hypothesis import strategies as st
from oracles import our_formula, ours, satisfiable, specs, theirs
from support import ROOT

import polysa_jax as ps
from polysa_jax.formats.files import unparse
from polysa_jax.formats.smtlib.script import Script

EXAMPLES = {path.suffix[1:]: path.read_text("utf-8") for path in (ROOT / "examples").glob("bakery.*")}


def best(text, format):
    found = ps.optimize(ps.parse(text, format))
    return found.value if found.status == "optimal" else found.status


@pytest.mark.parametrize("format", ["csp", "mps", "lp", "smt2"])
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r").encode("cp1252"),
        lambda text: text.replace("\n", " \n\n").replace(" ", "\t").encode(),
        lambda text: text.replace(" -", " −").replace("(-", "(−").encode(),
        lambda text: gzip.compress(text.encode()),
        lambda text: bz2.compress(text.encode()),
        lambda text: lzma.compress(text.encode()),
    ],
    ids=["mark", "utf-16", "utf-16-unmarked", "code-page", "tabs", "minus", "gzip", "bzip2", "xz"],
)
def test_files_as_people_save_them(format, saved, tmp_path):
    for name in (f"A.{format.upper()}", "no extension"):
        (tmp_path / name).write_bytes(saved(EXAMPLES[format].replace("cake", "gâteau")))
        found = ps.optimize(ps.read(tmp_path / name))
        assert (found.value, found.solution["gâteau"]) == (Fraction(185, 2), 15)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("var x1, x2 in [−1, 10]\n2x1 − 3(x2 - 1) ≤ 4 ∨ x1 ≥ 20\nMAXIMIZE x1 - x2", Fraction(11, 3)),
        ("maximize x\n0 <= 1/2x <= 2**3 # a chain\nvar x", 16),
        ('var "a # b" in [0, inf)\nname: "a # b" <= -2^2 \\\n + 5\nmaximize "a # b"', 1),
        ("var x in [0, 9]\nnot (x > 2 and x < 8) and x <= 7\nmaximize x", 2),
        ("var order, integer in [0, 1]\norder ≠ 1\nmaximize order + integer", "unattained"),
    ],
)
def test_csp_notation(text, value):
    assert best(text, "csp") == value


def mps(rows=" L r", columns=" x obj 1 r 1", rest="", sense="MAX"):
    return f"NAME t\nOBJSENSE\n {sense}\nROWS\n N obj\n{rows}\nCOLUMNS\n{columns}\n{rest}\nENDATA\n"


@pytest.mark.parametrize(
    ("kind", "width", "ends"), [("L", -3, (7, 10)), ("G", 3, (10, 13)), ("E", 3, (10, 13)), ("E", -3, (7, 10))]
)
def test_mps_ranges(kind, width, ends):
    assert (
        tuple(ps.domains(ps.parse(mps(f" {kind} r", rest=f"RHS\n r 10\nRANGES\n set r {width}"), "mps"))["x"]) == ends
    )


@pytest.mark.parametrize(
    ("bounds", "ends"),
    [
        (" UP b x 4", (0, 4)),
        (" UP x -4", (None, -4)),
        (" LO b x 0\n UP b x -4", (0, -4)),
        (" MI b x\n UP b x 1e30", (None, None)),
        (" fx b x 1.5D0\n UP other x 9", (1.5, 1.5)),
        (" FR x", (None, None)),
        (" LO b x -Infinity\n PL b x 0", (None, None)),
    ],
)
def test_mps_bounds(bounds, ends):
    assert ps.parse(mps(rest=f"BOUNDS\n{bounds}"), "mps").variables[0][1:3] == ends


def test_mps_objective_constant_and_fixed_columns():
    assert best(mps(columns=" x obj 3 $ a comment\n      r 2", rest="RHS\n r 4"), "mps") == 6
    assert best(mps(rest="RHS\n rhs obj 5 r 2"), "mps") == -3
    rows, columns = " L  MY ROW", "    X ONE     obj                1.0   MY ROW             2.0"
    problem = ps.parse(
        mps(rows, columns, "RHS\n              MY ROW             7.0").replace(" N obj", " N  obj"), "mps"
    )
    assert dict(ps.optimize(problem).solution) == {"X ONE": 3.5}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("MAX\n obj: 2x + 3 y + 1\nST\n x + y < 4\n c: -2 <= x - y\n <= 5\nEND", 12),
        ("Minimize x\nSubject To\n x + y >= -3\nBounds\n x free\n -inf <= y <= 2\nEnd", -5),
        ("maximize\n obj:\nsuch that\n end: x >= 2\nbounds\n x = 1\ngeneral\nend", "infeasible"),
        ("Maximize\n 3 x(1) \\ note\n - x(1)\nSubject To\n c1: x(1) =< 1e1 c2: 0 x(1) >= -1e30\nEnd", 20),
    ],
)
def test_lp_notation(text, value):
    assert best(text, "lp") == value


def test_ine_linearity_and_round_trip():
    problem = ps.parse("title\nlinearity 1 3\nbegin\n3 3 rational\n0 1 0\n0 0\n1\n1/2 -1 -1\nend\nincidence", "ine")
    for one in (problem, ps.parse(unparse(problem, "ine"), "ine")):
        assert set(ps.vertices(one).exact_points) == {(0.5, 0), (0, 0.5)}


def smt(*commands):
    return "(declare-const x Real)\n" + "\n".join(commands)


@pytest.mark.parametrize(
    ("format", "text", "line", "message"),
    [
        ("csp", "var x\nx + z <= 1", 2, "unknown name 'z'"),
        ("csp", "var x\n\nx <= <= 1", 3, "syntax error in column 6"),
        ("csp", "var x\nx <= 1 or", 2, "ends too early"),
        ("csp", "var x\nx*x <= 1", 2, "non-linear"),
        ("csp", "var x\nnot x*x != 1", 2, "non-linear equality"),
        ("csp", "var x\nx <= 1,5", 2, "decimal comma"),
        ("csp", "var x in [0,5, 9]", 1, "decimal comma"),
        ("csp", "var x\nx <= 1 000", 2, "syntax error"),
        ("csp", "var e1\n2e1 <= 5", 2, "multiple of e1"),
        ("csp", "var x\nvar x", 2, "twice"),
        ("csp", "var x\nx + 1", 2, "needs a relation"),
        ("csp", "var x\nx <= 1e999999999", 2, "limit"),
        ("csp", "var x\nx <= 9^9^9^9", 2, "limit"),
        ("csp", "var x\nx <= (9^9999)^9999", 2, "limit"),
        ("csp", "var x\n" + "(" * 5000 + "x" + ")" * 5000 + " <= 1", 2, "limit"),
        ("csp", "var x\n" + "sin(" * 500 + "x" + ")" * 500 + " != 1", 2, "limit"),
        ("mps", mps(columns=" M 'MARKER' 'BINORG'"), 8, "not 'BINORG'"),
        ("mps", mps(rest="BOUNDS\n XX b x"), 10, "bound type 'XX'"),
        ("mps", mps(columns=" x nowhere 1"), 8, "unknown row 'nowhere'"),
        ("mps", mps(columns=" x r 1,5"), 8, "decimal comma"),
        ("mps", mps(columns=" x r nan"), 8, "not a number"),
        ("mps", mps(rest="QUADOBJ\n x x 1"), 9, "QUADOBJ"),
        ("mps", mps().replace("\nENDATA\n", ""), 9, "ENDATA is missing"),
        ("lp", "Min x\nST\n x >= 1\nBinary\n x <= 1\nEnd", 5, "expected a variable"),
        ("lp", "Min x\nST\n x >= 2 y\n x <= 3\nEnd", 3, "only a number"),
        ("lp", "Min x\nST\n x >= 2,5\nEnd", 3, "decimal comma"),
        ("lp", "Min x + [ x^2 ]\nST\nEnd", 1, "quadratic"),
        ("ine", "begin\n2 2 real\n1 1\nend", 2, "need 4 numbers"),
        ("ine", "V-representation\nbegin\n1 2 real\n2 1\nend", 4, "V-representation"),
        ("smt2", smt("(declare-const i String)"), 2, "String"),
        ("smt2", smt("(declare-fun f (Real) Real)"), 2, "uninterpreted"),
        ("smt2", smt("(assert (forall ((y Real)) (< x y)))"), 2, "quantifiers"),
        ("smt2", smt("(assert (and true", "(< (* x x) 1)))"), 3, "non-linear"),
        ("smt2", smt("(assert (< x 1,5))"), 2, "decimal comma"),
        ("smt2", smt("(assert (< x true))"), 2, "cannot take"),
        ("smt2", smt("(assert (< x 1)"), 2, "never closed"),
        ("smt2", smt("(push)(declare-const y Real)(pop)", "(assert (< y 1))"), 3, "unknown name 'y'"),
        ("smt2", smt("(define-fun f ((a Real)) Real (f a))", "(assert (< (f x) 1))"), 2, "itself"),
        (
            "smt2",
            smt("(assert " + "(let ((x (* x x))) " * 60 + "true" + ")" * 61).replace("t (l", "t (let ((x 7)) (l", 1)
            + ")",
            2,
            "limit",
        ),
    ],
    ids=lambda value: str(value)[:30],
)
def test_errors_name_the_line_and_the_cause(format, text, line, message):
    with pytest.raises(ps.InputError, match=message) as caught:
        ps.parse(text, format)
    assert caught.value.line == line


@pytest.mark.parametrize(
    ("data", "message"),
    [(b"", "empty"), (gzip.compress(b"var x", mtime=0)[:-5], "gzip"), (b"\x7fELF\x02\0" + b"x" * 99, "not a text")],
)
def test_unreadable_files(data, message, tmp_path):
    (tmp_path / "a.csp").write_bytes(data)
    with pytest.raises(ps.InputError, match=rf"a\.csp.*{message}"):
        ps.read(tmp_path / "a.csp")


def test_deep_lets_stay_shared():
    depth = 20_000
    chain = "(let ((p (< x 0))) " + "(let ((p (and p (or p (> x 1))))) " * depth + "p" + ")" * (depth + 1)
    assert len(ps.parse(smt(f"(assert {chain})"), "smt2").system.clauses) <= 5 * depth


def test_long_sums_take_linear_space():
    count = 3000
    declarations = "".join(f"(declare-const x{i} Real)(assert (= x{i} 1))" for i in range(count))
    nested = "".join(f"(- x{i} " for i in range(count)) + "x" + ")" * count
    chained = "(let ((s x)) " + "".join(f"(let ((s (+ s x{i}))) " for i in range(count)) + "s" + ")" * (count + 1)
    for term, value in ((nested, 7), (chained, 7 - count)):
        script = Script()
        list(script.run([smt(declarations, f"(assert (= 7 {term}))")]))
        assert sum(len(one.terms) for one, _ in script.terms.shared.values() if hasattr(one, "terms")) < 200 * count
        assert ps.solve(script.problem()).solution["x"] == value


NAMES = st.sampled_from(
    ["x", "or", "a b", "a|b", "a_b", 'say "hi"', "\\", "1st", "é", "<b>", "e5", "v[0]", "+", "#", "a\nb"]
)


@example(([(0, 1)] * 3, []), ["\\", "or", "a|b"], "a_b")
@given(specs(nested=True, n=3), st.lists(NAMES, min_size=3, max_size=3, unique=True), NAMES)
def test_what_we_write_reads_back_to_the_same_answer(spec, names, label):
    variables = [ps.real(name, *pair) for name, pair in zip(names, spec[0], strict=True)]
    constraints = [ps.Constraint(our_formula(formula, variables), label) for formula in spec[1]]
    problem, truth = ps.Problem(constraints, variables, maximize=variables[0] / 3 + 1), satisfiable(*theirs(spec)[1])
    original = ps.optimize(problem)
    assert (original.status != "infeasible") == truth
    for format in ("csp", "smt2"):
        again = ps.optimize(ps.parse(unparse(problem, format), format))
        assert (again.status, again.value) == (original.status, original.value)
    context = z3.Context()
    script = unparse(problem, "smt2").replace("(maximize", "; (maximize")
    assert z3.Z3_eval_smtlib2_string(context.ref(), script).strip() == ("sat" if truth else "unsat")


@given(specs(nested=True))
def test_z3_reads_our_smtlib_and_we_read_its(spec):
    solver = z3.Solver()
    solver.add(theirs(spec)[1])
    truth = solver.check() == z3.sat
    assert (ps.solve(ps.parse(solver.to_smt2(), "smt2")).status == ps.Status.SAT) == truth
    assert satisfiable(*z3.parse_smt2_string(unparse(ours(spec), "smt2"))) == truth


def terms(x, y):
    def compound(inner):
        binary = st.sampled_from(["__add__", "__sub__", "__mul__", "__truediv__"])
        return st.one_of(
            st.tuples(binary, inner, inner).map(lambda t: getattr(t[1], t[0])(t[2] + x * y)),
            st.tuples(inner, st.sampled_from([2, -1, 3])).map(lambda t: (t[0] + y * y) ** t[1]),
            st.tuples(st.sampled_from([ps.sin, ps.cbrt, abs, lambda e: -e, lambda e: 2 / (e * x + 1)]), inner).map(
                lambda t: t[0](t[1])
            ),
        )

    return st.recursive(st.sampled_from([x, -y, x / 3, 2 * y - 1]), compound, max_leaves=5)


@given(terms(ps.real("x"), ps.real("y")))
def test_printed_expressions_keep_their_value(expression):
    from polysa_jax.explore.geometry import evaluate

    again = ps.parse(f"var x, y\n{expression} != 0").constraints[0].formula.difference
    first, second = (evaluate(one, lambda v: {"x": 0.37, "y": -1.21}[v.name]) for one in (expression, again))
    assert first == pytest.approx(second, nan_ok=True)


JUNK = st.sampled_from(
    [*'()[]|"\\:;,.*/^+-<=>!#$ \t\n0', "1e999", "inf", "²", "٣", "ı", "let", "RHS", "end", "or", "1/0"]
)


@pytest.mark.parametrize("format", sorted(EXAMPLES))
@settings(max_examples=5 * settings().max_examples)
@given(data=st.data())
def test_parsers_raise_only_our_error(format, data):
    text = EXAMPLES[format]
    for _ in range(data.draw(st.integers(1, 4))):
        at, source = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, len(text)))
        inserted = data.draw(JUNK | st.text(max_size=3) | st.just(text[source : source + 9]))
        text = text[:at] + inserted + text[at + data.draw(st.integers(0, 12)) :]
    try:
        problem = ps.parse(text, format)
    except ps.InputError as error:
        assert error.cause
    else:
        assert len(problem.system.variables) >= len(problem.names)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 x - 3*y + x + 4 - 1 <= 2 y", "3*x - 5*y <= -3"),
        ("-2^2 x + 2^-1 y <= 2^3^2", "-4*x + 0.5*y <= 512"),
        ("x + 2 x/4 - - y + 1/2 y = 0", "1.5*x + 1.5*y = 0"),
        ("x + 2 (y - 1) + 3 y >= 0", "x + 5*y >= 2"),
        ('"or" + sin + 2"5" <= 5', '"or" + "sin" + 2*"5" <= 5'),
        ("(" * 1000 + "x" + ")" * 1000 + " <= " + "- " * 3000 + "1", "x <= 1"),
    ],
    ids=range(6),
)
def test_csp_sums_and_precedence(text, expected):
    assert repr(ps.parse(f'var x, y, sin, "or", "5" in[0,1]\n{text}', "csp").constraints[0].formula) == expected


def test_lp_terms_across_lines_and_beside_labels_and_limits():
    long = " ".join(f"- {at} v{at % 7}" for at in range(10_000))
    text = (
        f"min\n obj: 2 x + 3\n y - 4\nst\n a: x + 2 info >= - 5 b: -y <= 1\n -inf <= x - y <= 2\n c: {long} <= 0\nend"
    )
    problem = ps.parse(text, "lp")
    assert repr(problem.objectives[0]) == "minimize 2*x + 3*y - 4"
    assert [repr(one.formula) for one in problem.constraints[:3]] == ["x + 2*info >= -5", "-y <= 1", "x - y <= 2"]
    assert list(problem.constraints[3].formula.difference.terms.values()) == [
        -sum(range(at, 10_000, 7)) for at in range(7)
    ]


def test_a_repeated_smtlib_term_follows_its_scope_in_a_long_script():
    filler = '(set-info :source "' + 'a ""(b ' * 5000 + '") ; ' + "(assert false) " * 3000 + "\n"
    body = "(and (<= (* 2 x) 1) (let ((x y)) (<= (* 2 x) 3)) (<= (* 2 x) 5))"
    problem = ps.parse(f"(declare-const x Real)(declare-const y Real){filler}(assert {body})", "smt2")
    (constraint,) = problem.constraints
    assert repr(constraint) == "line 2: (2*x <= 1) and (2*y <= 3) and (2*x <= 5)"

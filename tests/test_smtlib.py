"""SMT-LIB 2.6: its responses, over a pipe too, and the terms that z3 writes."""

import queue
import subprocess
import threading

import pytest
import z3
from support import COMMAND, FAULTS, polysa

import polysa_jax as ps
from polysa_jax.formats import footprint
from polysa_jax.formats.files import unparse
from polysa_jax.formats.smtlib import operators
from polysa_jax.model import lowering

X = "(declare-const x Real)(declare-const p Bool)(declare-const q Bool)"


def replies(text):
    return polysa("solve", "-", input=text).stdout.splitlines()


@pytest.mark.parametrize(
    "dialogue",
    [
        [("(get-info :name)", '(:name "polysa")'), ("(check-sat)", "sat")],
        [("; hello\n(reset)\n(check-sat)\n", "sat")],
        [('(echo ";")', '";"'), ("; (check-sat)", None), (' (oops)\n(echo "a)', None), ('b")', '"a)b"')],
        [
            ("(", None),
            ("declare-const x Real)(check-", None),
            ("sat)", "sat"),
            ("(assert (< x x))(check-sat)", "unsat"),
        ],
    ],
    ids=["get-info", "reset", "strings and comments", "split commands"],
)
def test_each_command_is_answered_before_the_input_ends(dialogue):
    with subprocess.Popen(
        [*COMMAND, "solve", "-"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        lines = queue.Queue()
        reader = threading.Thread(target=lambda: list(map(lines.put, process.stdout)))
        reader.start()
        try:
            for command, reply in dialogue:
                print(command, end="", file=process.stdin, flush=True)
                assert reply is None or lines.get(timeout=120) == f"{reply}\n"
        finally:
            process.stdin.close()
            reader.join()
    assert process.returncode == 0 and lines.empty()


def test_only_what_was_asked_is_answered(tmp_path):
    assert replies(X + "(assert p)") == replies("(exit)") == [] and replies('(echo "a ""b""")') == ['"a ""b"""']
    (path := tmp_path / "plain.smt2").write_text(X + "(assert p)")
    assert polysa("solve", path).stdout == "sat\n"
    path.write_text("(get-info :error-behavior)")
    assert polysa("solve", path).stdout == "(:error-behavior immediate-exit)\n"


def test_an_error_is_a_response_too():
    done = polysa("solve", "-", input='(check-sat)\n(assert "y")\n(check-sat)')
    assert done.stdout == """sat\n(error "line 2: unknown name '""y""'")\n"""
    assert done.exit_code == 2 and "line 2: unknown name" in done.stderr


def test_options():
    text = """(get-option :print-success) (set-option :print-success true) (set-option :produce-models true)
    (get-option :produce-models) (set-option :produce-proofs true) (get-option :produce-proofs) (set-option :timeout 1)
    (get-option :timeout) (set-option :random-seed 7) (get-option :random-seed) (push 2)
    (get-info :assertion-stack-levels) (reset) (get-option :produce-models) (push)"""
    expected = "false success success true unsupported false unsupported unsupported success 7 success"
    assert replies(text) == [*expected.split(), "(:assertion-stack-levels 2)", "success", "false"]


def test_assignments_and_late_definitions():
    text = (
        X
        + "(push)(assert (! p :named gone))(pop)(assert (! (or (! (> x 1) :named big) (! false :named no)) :named all))"
    )
    assert replies(text + "(check-sat)(get-assignment)") == ["sat", "((big true)", " (no false)", " (all true))"]
    text = (
        X + "(assert (and p (= x 3)))(check-sat)(define-fun m () Real (ite p x 0))(define-fun n () Real (abs (- 1 m)))"
    )
    assert replies(text + "(get-value (m n))") == ["sat", "((m 3.0)", " (n 2.0))"]


def test_box_priority_optimises_each_objective_alone():
    assert replies((FAULTS / "box_priority.smt2").read_text())[2:4] == [" (a 5.0)", " (b 10.0)"]
    text = (
        X + "(assert (< 0 x))(maximize x :id up)(minimize x)(set-option :opt.priority box)(check-sat)(get-objectives)"
    )
    assert replies(text)[2:4] == [" (x oo)", " (x (+ 0.0 epsilon))"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(define-fun f ((a Real)) Bool (+ a 1))", "body of f is Real, where Bool belongs"),
        ("(define-fun f ((a Real)) Real (+ a y))(declare-const y Real)", "unknown name 'y'"),
        ("(define-fun f ((a Real)) Real (g a))(define-fun g ((a Real)) Real a)", "unknown function 'g'"),
        ("(define-fun f ((a Real) (a Real)) Real a)", "share a name"),
        ("(define-fun + ((a Real) (b Real)) Real a)", "built in"),
        ("(declare-const 7 Real)", r"needs bars: \|7\|"),
        ("(assert (let ((1 2)) (= 1 2)))", "needs bars"),
        ("(declare-const |-1| Real)(assert (= -1 2))", "could be a number or the name"),
        ("(assert (as p Real))", "the term is Bool"),
        ("(assert (= x (^ 0 0)))", "no fixed value"),
        ("(assert (= x (^ 2 0.5)))", "whole powers"),
        ("(assert (= 1 (* (ite p x 2) x)))", r"\(\* \(ite p x 2\) x\) is non-linear"),
        ("(assert ((_ pble 1 2) p q))", "malformed"),
        ("(set-option :opt.priority best)", "lex, box or pareto"),
        ("(maximize x :upper 5)", ":upper"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(ps.InputError, match=message):
        ps.parse(X + text)


def test_a_macro_means_what_it_meant_when_it_was_defined():
    text = "(define-fun f ((a Real)) Real (abs a))(assert (= (abs x) 2))(define-fun abs ((a Real)) Real (+ (abs a) 5))"
    assert ps.solve(ps.parse(X + text + "(assert (= (f x) 2))(assert (= (abs x) 7))")).status == ps.Status.SAT
    unused = "(define-fun g ((a Real)) Bool (forall ((b Real)) (> (* a b) 0)))"
    assert ps.solve(ps.parse(X + unused)).status == ps.Status.SAT


def test_pop_gives_back_the_allowances(monkeypatch):
    monkeypatch.setattr(operators, "MAX_EXPANSION", 50)
    monkeypatch.setattr(footprint, "MAX_FOOTPRINT", 1 << 20)
    start, term = X + "(define-fun f ((a Real)) Bool (> (+ a 1) 0))", "(and (f x) (distinct x 1 2 3 4 5))"
    assert replies(start + f"(push)(assert {term})(pop)" * 100 + "(check-sat)") == ["sat"]
    assert len(replies(start + "(check-sat)" + f"(get-value ({term}))" * 100)) == 101
    with pytest.raises(ps.InputError, match="expand past"):
        ps.parse(start + "".join(f"(assert (f (+ x {index})))" for index in range(100)))


def test_the_problem_is_that_of_the_last_check():
    rounds = "".join(f"(push)(declare-const y{at} Real)(assert (< x {at}))(check-sat)" for at in range(50))
    problem = ps.parse(X + rounds + "(pop 20)(assert false)(pop 20)(reset)(declare-const z Real)")
    assert len(problem.names) == 53 and repr(problem.constraints[-1].formula) == "x < 49"


def test_the_writer_quotes_or_renames_every_name():
    names = ["push", "assert", "check-sat", "NUMERAL", "7", "1.0", "-1", "and", "iff", "let", "@a", ":k", "a;b", '"']
    text = unparse(ps.Problem([ps.real(name) >= at for at, name in enumerate(names)]), "smt2")
    assert "(declare-fun |push| () Real)" in text and len(z3.parse_smt2_string(text)) == len(names)
    assert [hull.lower for hull in ps.domains(ps.parse(text)).values()] == list(range(len(names)))


def test_short_texts_that_spell_huge_problems_are_refused(monkeypatch):
    monkeypatch.setattr(lowering, "_MAX_REPEATS", 100)
    shared = f"(define-const all Bool (and {' '.join(f'(< x {index})' for index in range(20))}))"
    with pytest.raises(ps.InputError, match="repeat past the limit"):
        ps.solve(ps.parse(X + shared + "(assert all)" * 50))
    with pytest.raises(ps.InputError, match="bits in all its coefficients"):
        ps.reals("v", 2000).sum() * 2**1_000_000


def test_a_count_over_many_atoms_is_decided():
    """At most one of 100 variables in [0, 1] is positive, so they cannot add up to more than 1."""
    values = z3.RealVector("x", 100)
    solver = z3.Solver()
    solver.add(z3.AtMost(*(one > 0 for one in values), 1), *(one <= 1 for one in values), z3.Sum(values) > 1)
    assert ps.solve(ps.parse(solver.to_smt2())).status == ps.Status.UNSAT


def test_a_label_between_bars_may_look_like_a_number():
    x = ps.real("x")
    again = ps.parse(unparse(ps.Problem({"7": x >= 1, "1.5": x <= 0}), "smt2"))
    assert [constraint.name for constraint in ps.solve(again).conflict] == ["7", "1.5"]
    assert replies(X + "(assert (! p :named |7|))(check-sat)(get-assignment)") == ["sat", "((|7| true))"]
    with pytest.raises(ps.InputError, match="needs bars"):
        ps.parse(X + "(assert (! p :named 7))")


@pytest.mark.parametrize(
    ("facts", "goals", "values"),
    [
        ("(<= 0 y 12)", "(maximize x)(maximize y)", ["oo", "12.0"]),
        ("(<= 0 y 12)", "(minimize x)(minimize (+ y 1))(maximize y)", ["(- oo)", "1.0", "0.0"]),
        ("(< y 12)", "(maximize x)(maximize y)", ["oo", "(- 12.0 epsilon)"]),
        ("true", "(maximize x)(minimize y)", ["oo", "(- oo)"]),
        ("(<= (+ x y) 12)", "(maximize x)(maximize y)", ["oo", "(- oo)"]),
        ("(and (< x 1) (<= y 2))", "(maximize x)(maximize y)", ["(- 1.0 epsilon)", "2.0"]),
        ("(and (< x 1) (<= y x))", "(maximize x)(maximize y)", ["(- 1.0 epsilon)", "(- 1.0 epsilon)"]),
        ("(and (> x 0) (= y (- 1 x)))", "(minimize x)(minimize y)", ["(+ 0.0 epsilon)", "(- 1.0 epsilon)"]),
        ("(and (< x 1) (<= (+ x y) 2))", "(maximize x)(maximize y)", ["(- 1.0 epsilon)", "(+ 1.0 epsilon)"]),
        ("(ite p (<= y 1) (and (<= x 5) (<= y 7)))", "(maximize x)(maximize y)", ["oo", "1.0"]),
    ],
)
def test_objectives_after_one_without_an_optimum_have_their_limits(facts, goals, values):
    lines = replies(f"{X}(declare-const y Real)(assert {facts}){goals}(check-sat)(get-objectives)")
    assert len(lines) == len(values) + 3 and all(map(str.endswith, lines[2:], (f" {value})" for value in values)))

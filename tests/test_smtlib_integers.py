"""SMT-LIB's Int, soft constraints and pareto priority, against Z3."""

import itertools
import re

import pytest
import z3
from hypothesis import given
from hypothesis import strategies as st
from support import answer, polysa

import polysa_jax as ps
from polysa_jax.formats.files import unparse

DECLARED = "(declare-const x Real)(declare-const m Int)(declare-const n Int)(declare-const p Bool)"
BOXED = f"{DECLARED}(assert (and (<= (- 2) x 2) (<= (- 3) m 3) (<= 0 n 3)))"


def replies(text, *options):
    return " ".join(polysa("solve", "-", *options, input=text).stdout.split())


def z3_replies(text):
    context = z3.Context()
    return " ".join(z3.Z3_eval_smtlib2_string(context.ref(), text).split())


def applied(pattern, *parts):
    return st.tuples(*parts).map(lambda texts: pattern.format(*texts))


WHOLE = st.deferred(
    lambda: st.one_of(
        st.sampled_from(["m", "n", "1", "2", "(- 3)", "(* 2 m)", "(* 3 n)", "(to_int x)", "(to_int (/ m 2))"]),
        applied("({} {} {})", st.sampled_from(["+", "-", "ite p"]), WHOLE, WHOLE),
        applied("(abs {})", WHOLE),
    )
)
NUMBER = st.one_of(WHOLE, WHOLE, st.sampled_from(["x", "0.5", "(to_real n)"]), applied("(+ x (/ {} 3))", WHOLE))
ATOM = st.one_of(
    applied("({} {} {})", st.sampled_from(["<", "<=", "=", "distinct", ">"]), NUMBER, NUMBER),
    st.sampled_from(["p", "(is_int x)", "(not (is_int (/ m 2)))"]),
)
FORMULA = st.one_of(ATOM, applied("({} {} {})", st.sampled_from(["or", "=>", "xor"]), ATOM, ATOM))


@given(formulas=st.lists(FORMULA, min_size=1, max_size=3))
def test_scripts_are_decided_and_written_as_z3_decides_them(formulas):
    script = BOXED + "".join(f"(assert {one})" for one in formulas)
    status = z3_replies(f"{script}(check-sat)")
    assert replies(f"{script}(check-sat)") == status == z3_replies(unparse(ps.parse(script), "smt2"))
    if status == "sat":
        model = replies(f"{script}(check-sat)(get-model)").removeprefix("sat (").removesuffix(")")
        assert z3_replies(f"{model}{script.removeprefix(DECLARED)}(check-sat)") == "sat"


@pytest.mark.parametrize(
    "script",
    [
        f"{DECLARED}(assert (and p (= n (- 3)) (= x (- 2.5))))(check-sat)(get-value (n x 3 (+ n 1) (+ n 1.0) (/ n 3) "
        "(to_real n) (to_int x) (is_int x) (ite p 1 2) (ite p 1 x) (abs n) (^ 2 3)))",
        "(set-logic QF_IDL)(declare-fun n () Int)(assert (< (- 3) n (- 1)))(check-sat)(get-model)",
        "(set-logic QF_LRA)(check-sat)(get-value (3 (+ 1 2)))(reset)(check-sat)(get-value (3))",
        f"{DECLARED}(define-fun f ((a Real)) Real (+ a a))(define-fun g ((a Int)) Int (+ a a))(assert (= n 2))"
        "(check-sat)(get-value ((f n) (g n) (f 1) (g 1)))",
        f"{DECLARED}(assert (= x 2.5))(check-sat)(get-value ((to_int (- x))))",
        f"{BOXED}(assert (< (* 2 m) 5))(maximize m)(minimize (- n 1))(check-sat)(get-objectives)",
        f"{BOXED}(assert-soft (> x 4))(maximize n)(assert-soft (> x 5) :weight 2.5)(assert-soft (< n 1) :id b)"
        "(assert-soft p :weight -2 :id c)(check-sat)(get-objectives)",
        f"{BOXED}(assert-soft (> x 1) :id a)(push)(assert-soft (< x 0) :id a)(check-sat)(get-objectives)(pop)"
        "(check-sat)(get-objectives)",
        f"(set-option :opt.priority box){BOXED}(assert-soft p :id a)(assert-soft (not p) :id b)(check-sat)"
        "(get-objectives)",
        f"(set-option :opt.priority pareto){BOXED}(maximize n)(check-sat)(check-sat)(get-objectives)",
    ],
)
def test_replies_are_those_of_z3(script):
    assert replies(script) == z3_replies(script)


def test_a_term_that_is_defined_after_the_check_is_rounded_too():
    script = f"{DECLARED}(assert (= x (- 2.5)))(check-sat)(define-const k Int (to_int x))(get-value (k))"
    assert replies(script) == "sat ((k (- 3)))"


@given(
    wishes=st.lists(st.tuples(ATOM, st.sampled_from([1, 2, 5, 0, -1]), st.sampled_from("ab")), min_size=1, max_size=4)
)
def test_penalties_are_the_least_that_z3_can_reach(wishes):
    script = BOXED + "".join(f"(assert-soft {one} :weight {weight} :id {group})" for one, weight, group in wishes)
    found, facts = re.findall(r"\((\w) (\d+|\(- \d+\))\)", replies(f"{script}(check-sat)(get-objectives)")), BOXED
    assert [group for group, _ in found] == list(dict.fromkeys(group for *_, group in wishes))
    for group, value in found:
        penalty = " ".join(f"(ite {one} 0 {weight})" for one, weight, own in wishes if own == group)
        assert z3_replies(f"{facts}(assert (< (+ 0 {penalty}) {value}))(check-sat)") == "unsat"
        facts += f"(assert (= (+ 0 {penalty}) {value}))"
    assert z3_replies(f"{facts}(check-sat)") == "sat"


@given(points=st.sets(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=5))
def test_each_check_gives_another_point_of_the_front_and_then_starts_again(points):
    choices = " ".join(f"(and (= m {m}) (= n {n}))" for m, n in sorted(points))
    script = f"(set-option :opt.priority pareto){BOXED}(assert (or {choices}))(maximize m)(minimize n)"
    front = [(m, n) for m, n in points if not any(a >= m and b <= n for a, b in points - {(m, n)})]
    said = replies(script + "(check-sat)(get-objectives)(get-value (m n))" * len(front) + "(check-sat)" * 2)
    shown = [f"sat (objectives (m {m}) (n {n}) ) ((m {m}) (n {n}))" for m, n in sorted(front, reverse=True)]
    assert said == " ".join([*shown, "unsat sat"])


def test_a_continuous_front_has_ever_more_points(tmp_path):
    start = "(set-option :opt.priority pareto)(declare-const a Real)(declare-const b Real)(maximize a)(maximize b)"
    script = f"{start}(assert (and (>= a 0) (>= b 0) (<= (+ a b) 1)))"
    said = replies(script + "(check-sat)(get-value (a (+ a b)))" * 3).split("sat ")[1:]
    assert len(set(said)) == 3 and all("((+ a b) 1.0)" in one for one in said)
    assert replies(f"{script}(check-sat)(assert (= a 1))" + "(check-sat)" * 2) == "sat sat unsat"
    assert replies(f"{start}(assert (< (+ a b) 1))(check-sat)(get-info :reason-unknown)").startswith("unknown (:reason")
    (path := tmp_path / "front.smt2").write_text(f"{script}(assert (= a 1))(check-sat)(check-sat)")
    assert answer("solve", path, "--proof", tmp_path / "proof.json")["checks"] == ["sat", "unsat"]
    assert answer("check", path, tmp_path / "proof.json")["proves"] == "sat"


def test_an_integer_stays_whole_after_an_unbounded_objective():
    script = f"{BOXED}(declare-const y Real)(assert (< (* 2 n) 3))(maximize y)(maximize n)(check-sat)(get-objectives)"
    assert replies(script) == "sat (objectives (y oo) (n 1) )"


def test_the_relaxation_reads_int_as_real():
    script = f"{BOXED}(assert (= (* 2 n) 1))(check-sat)"
    assert replies(script) == "unsat" and replies(f"{script}(get-value (n))", "--relax") == "sat ((n (/ 1.0 2.0)))"
    assert not ps.parse(script, relax=True).system.integers


@pytest.mark.parametrize(("has_real", "cost"), list(itertools.product([False, True], [1, 0.5])))
def test_the_written_logic_fits_the_problem(has_real, cost):
    n, x = ps.integer("n", 0.5, 9), ps.real("x", 0, 0)
    problem = ps.Problem([n / 3 + ps.boolean("p") <= 1.5], [n, *[x] * has_real], maximize=cost * n)
    text = unparse(problem, "smt2")
    assert ("(set-logic QF_LIRA)" if has_real or cost != 1 else "(set-logic QF_LIA)") in text
    assert z3_replies(f"{text}(get-value (n))") == "sat ((n 4))" and ps.optimize(ps.parse(text)).value == 4 * cost


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("(assert (= 1 (div n 2)))", "div is not supported"),
        ("(assert (= 1 (mod n 2)))", "mod is not supported"),
        ("(assert ((_ divisible 2) n))", "divisible"),
        ("(assert (= 1 (* m n)))", "non-linear"),
        ("(define-const k Int x)", "x is Real, where Int belongs"),
        ("(define-fun f ((a Int)) Int a)(assert (= 1 (f 0.5)))", r"f takes \(Int\)"),
        ("(assert (and p n))", r"\(Bool Int\)"),
        ("(assert-soft p :weight x)", "needs a number"),
        ("(assert-soft p :weight 1 :weight 2)", "one :weight"),
        ("(assert-soft p :priority 1)", ":priority"),
        ("(assert-soft n)", "where Bool belongs"),
    ],
)
def test_refusals(command, cause):
    with pytest.raises(ps.InputError, match=f"line 2: .*{cause}"):
        ps.parse(f"{DECLARED}\n{command}")

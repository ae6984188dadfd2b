import json
import subprocess
import sys

import pytest
from support import COMMAND, ROOT, answer, polysa, python

BAKERY, TOUR = ROOT / "examples" / "bakery.csp", ROOT / "examples" / "tour.csp"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="problem.csp"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return save


def test_status_comes_first_and_sets_the_exit_code(saved):
    for text, status, code in (("3x = 1", "sat", 0), ("x > 1", "unsat", 0), ("sin(x)^2 + cos(x)^2 != 1", "unknown", 3)):
        done = polysa("solve", saved(f"var x in [0, 1]\n{text}"))
        assert (done.stdout.splitlines()[0], done.exit_code) == (status, code)
    assert answer("solve", saved("var x\n3x = 1"))["solution"] == {"x": "1/3"}
    assert answer("solve", saved("var x\nx = 1e5000"))["solution"] == {"x": "1" + "0" * 5000}


def test_bad_input_names_file_line_and_cause(saved):
    done = subprocess.run([*COMMAND, "solve", saved("var x\nx + y <= 1")], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.endswith("problem.csp, line 2: unknown name 'y': declare it with `var y`\n")
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["solve", "nowhere.csp"], "nowhere.csp: cannot be read"),
        (["solve", ROOT], "cannot be read"),
        (["solve", BAKERY, "--method", "magic"], "unknown method"),
        (["solve", BAKERY, "--proof", BAKERY], "would be overwritten"),
        (["solve", BAKERY, "--proof", "/nowhere/proof.json"], "cannot be written"),
        (["check", BAKERY, BAKERY], "not valid JSON"),
        (["optimize", BAKERY, "--maximize", "pie"], "--maximize: unknown name"),
        (["convert", TOUR, "/nowhere/out.smt2"], "non-linear"),
        (["convert", TOUR, "/nowhere/out.docx"], "cannot write"),
    ],
)
def test_bad_arguments(arguments, message):
    done = polysa(*arguments)
    assert done.exit_code == 2 and message in done.stderr


def test_proofs_are_checked_without_jax(saved, tmp_path):
    file, proof = saved("var x, y in [0, 9]\nx < 1 or x > 8\nx = y\n2 <= y <= 7"), tmp_path / "proof.json"
    assert [one["line"] for one in answer("solve", file, "--proof", proof)["conflict"]] == [2, 3, 4]
    code = f"import sys; sys.modules['jax'] = None; sys.argv = ['polysa', 'check', {str(file)!r}, {str(proof)!r}]\n"
    assert python(code + "from polysa_jax.cli.main import main; main()").startswith("valid")
    done = polysa("check", saved("var x, y in [0, 9]\nx < 1 or x > 6\nx = y\n2 <= y <= 7"), proof)
    assert done.exit_code == 1 and done.stdout.startswith("invalid")


def test_queries():
    assert answer("optimize", BAKERY)["value"] == "185/2"
    assert answer("optimize", TOUR)["status"] == "unattained"
    assert answer("optimize", BAKERY, "--maximize", "bread", "--maximize", "cake", "--weights", "1,1")["value"] == "35"
    assert len(answer("optimize", BAKERY, "--maximize", "bread", "--maximize", "cake", "--pareto")["front"]) == 3
    assert polysa("domains", TOUR).stdout.splitlines() == ["sat", "x in [-10, 9)", "y in [-4, 10]"]
    assert len(answer("vertices", TOUR)["polytopes"]) == 2
    assert len(answer("sample", TOUR, "--count", "7")["solutions"]) == 7
    assert answer("explain", BAKERY)["status"] == "sat"


def test_convert(tmp_path):
    for name in ("a.smt2", "b.csp.gz"):
        assert polysa("convert", BAKERY.with_suffix(".mps"), tmp_path / name).exit_code == 0
        assert answer("optimize", tmp_path / name)["value"] == "185/2"
    polysa("convert", BAKERY, tmp_path / "c.ext")
    assert {" 5 3 rational", " 1 20 15"} <= set((tmp_path / "c.ext").read_text().splitlines())


def test_names_cannot_drive_a_spreadsheet_or_a_terminal(saved):
    lines = polysa("sample", saved('var "=1+1", "\x1b[2J" in [0, 1]'), "-n", "1").stdout.splitlines()
    assert lines[1] == "'=1+1,\\x1b[2J"


def test_session():
    script = "solve\nadd greedy: bread >= 30\nsolve\nexplain\nremove 4\n"
    script += "var pie in [1, 1]\npush\nadd pie >= 2\nsolve\npop\nsolve\n"
    replies = [json.loads(line) for line in polysa("session", BAKERY, "--json", input=script).stdout.splitlines()]
    assert [reply["status"] for reply in replies if "solution" in reply] == ["sat", "unsat", "unsat", "sat"]
    assert [one["name"] for one in replies[3]["conflict"]] == ["flour", "greedy"]


SCRIPT = """
(set-option :regular-output-channel "out.txt") (set-option :no-such-option 1)
(declare-const |a b| Real) (declare-const p Bool) (declare-const q Bool)
(assert (= |a b| (ite (xor p q) (- 1.5) (/ 1 3))))
(assert (! (=> p (not q) false) :named rule))
(push 2) (assert (! p :named first)) (assert (! (distinct p q) :named second)) (check-sat) (get-unsat-core) (get-model)
(pop 1) (check-sat-assuming (q (not p))) (get-value (|a b| (ite q (* 2 |a b|) 0) (and p q)))
(pop 1) (assert p) (maximize |a b|) (check-sat) (get-model) (get-objectives) (exit) (check-sat)
"""
REPLIES = """unsupported
unsupported
unsat
(rule first second)
(error "there is no model: the last check-sat was not sat")
sat
((|a b| (- (/ 3.0 2.0)))
 ((ite q (* 2 |a b|) 0) (- 3.0))
 ((and p q) false))
sat
(
  (define-fun |a b| () Real (/ 1.0 3.0))
  (define-fun p () Bool true)
  (define-fun q () Bool true)
)
(objectives
 (|a b| (/ 1.0 3.0))
)
"""


def test_an_smtlib_script_from_a_file_and_from_standard_input(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert polysa("solve", saved(SCRIPT, "script.smt2")).stdout == REPLIES
    assert polysa("solve", "-", input=SCRIPT).stdout == REPLIES
    assert polysa("solve", "-", input=SCRIPT.encode("utf-16")).stdout == REPLIES
    assert [path.name for path in tmp_path.iterdir()] == ["script.smt2"]


def test_a_missing_argument_is_a_usage_error():
    done = polysa("solve")
    assert done.exit_code == 2 and "Missing argument" in done.stderr


def test_an_option_cannot_smuggle_a_statement():
    done = polysa("optimize", BAKERY, "--maximize", "bread\nbread <= 1")
    assert done.exit_code == 2 and "one expression" in done.stderr
    assert polysa("session", BAKERY, input="add bread >= 1\rbread <= 0\nsolve\n").exit_code == 2


@pytest.mark.parametrize("example", ["tour.csp", "bakery.lp", "bakery.smt2"])
def test_a_small_file_is_solved_without_the_slow_imports(example):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], "solve", ROOT / "examples" / example]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout.startswith("sat") and "polysa_jax.solvers.solve" in imported
    assert not imported & {"jax", "jaxtyping", "flint", "pyarrow", "polysa_jax.queries.api", "polysa_jax.explore"}


def test_the_command_still_gives_every_public_name_to_a_users_function():
    code = """
import sys
sys.argv = ["polysa"]
import polysa_jax as ps
from polysa_jax import *
x = ps.real("x", 0, 1)
print(all(hasattr(ps, name) for name in ps.__all__), callable(sweep), hasattr(ps, "none"), [1] in ps.Problem([x > 0]))
"""
    assert python(code).split() == ["True", "True", "False", "True"]

"""Running the command, and finding test data."""

import contextlib
import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

import polysa_jax as ps
from polysa_jax.cli.main import app

ROOT = Path(__file__).parent.parent
TRAPS = ROOT / "tests" / "traps"
FAULTS = ROOT / "tests" / "faults"
CORPUS = Path(os.environ.get("POLYSA_CORPUS", ROOT.parent / "shared" / "corpus"))
COMMAND = [sys.executable, "-m", "polysa_jax"]
needs_corpus = pytest.mark.skipif(not CORPUS.is_dir(), reason="the public corpus is absent; set POLYSA_CORPUS")


def expected(folder):
    if not folder.is_dir():
        return []
    with open(folder / "expected.tsv", encoding="utf-8") as table:
        return list(csv.DictReader(table, delimiter="\t"))


def corpus_cases(*kinds, where=lambda row: True):
    cases = [pytest.param(row, id=row["file"]) for row in expected(CORPUS) if row["kind"] in kinds and where(row)]
    return cases or [pytest.param(None, marks=needs_corpus)]


def polysa(*arguments, input=None):
    """Run the command in this process."""
    return CliRunner().invoke(app, list(map(str, arguments)), input=input, catch_exceptions=False)


def answer(*arguments):
    return json.loads(polysa(*arguments, "--json").stdout)


def python(code, **environment):
    """Return the standard output of a fresh interpreter."""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextlib.contextmanager
def compilations():
    """Yield the names of the programs that XLA compiles meanwhile."""
    import jax.monitoring

    names = []

    def listen(event, _seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_proved(problem, best, **arguments):
    """Assert that the optimum's proof, saved as text, proves just that answer, and return the document."""
    proved = ps.check(problem, json.dumps(document := best.proof()), **arguments)
    status = "bound" if best.status == "unknown" else best.status
    assert (proved, proved.value, proved.bound) == (status, best.value, best.bound)
    return document

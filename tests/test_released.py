"""What releases 0.1.0 and 0.6.0 offered and stored still works."""

import dataclasses
import enum
import hashlib
import inspect
import json
import pkgutil
import runpy
import shutil
import warnings
from pathlib import Path

import click
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from support import ROOT, polysa, python

import polysa_jax as ps
from polysa_jax import traced
from polysa_jax.cli.main import app

RELEASED = ROOT / "tests" / "released"
FIRST, SECOND = RELEASED / "0.1.0", RELEASED / "0.6.0"
INTERFACES = {folder.name: json.loads((folder / "interface.json").read_text()) for folder in (FIRST, SECOND)}
LATER_SWEEPS = runpy.run_path(str(SECOND / "sweeps.py"))
SWEEPS = {
    "sweep-auto": {"family": ["edge", "or-loose"], "count": 300, "seed": 3},
    "sweep-polysa": {"family": "edge", "count": 40, "seed": 3, "method": "polysa", "restarts": [1, 4]},
}


def entries(kind):
    return [
        pytest.param(name, value, id=f"{release} {name}")
        for release, interface in INTERFACES.items()
        for name, value in interface[kind].items()
    ]


def resolved(name):
    """Return None for a field of a dataclass, which only its instances have."""
    if name.startswith("kernels."):
        return pkgutil.resolve_name(f"polysa_jax.{name}")
    module = traced if name.startswith("traced.") else ps
    owner, _, member = name.removeprefix("traced.").partition(".")
    assert owner in module.__all__
    found = getattr(module, owner)
    if dataclasses.is_dataclass(found) and member in [field.name for field in dataclasses.fields(found)]:
        return None
    return getattr(found, member) if member else found


@pytest.mark.parametrize(("name", "released"), entries("names"))
def test_every_released_call_still_binds(name, released):
    """`x=` has a default, and `*x` is passed by keyword only."""
    found = resolved(name)
    if not released:
        return
    # From Python 3.12 on, `inspect` shows an enum with a shorter signature than the one that takes its calls.
    signature = inspect.signature(enum.EnumType.__call__.__get__(found) if isinstance(found, enum.EnumType) else found)
    positional = [entry.rstrip("=") for entry in released if not entry.startswith("*")]
    keywords = [entry.strip("*=") for entry in released if entry.startswith("*")]
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(keywords))
    signature.bind(**dict.fromkeys([*positional, *keywords]))
    signature.bind(**{entry.strip("*"): None for entry in released if not entry.endswith("=")})


@pytest.mark.parametrize(("command", "flags"), entries("flags"))
def test_every_released_flag_is_still_there(command, flags):
    parameters = app.get_command(click.Context(app), command).params
    assert set(flags) <= {flag for one in parameters for flag in one.opts + one.secondary_opts}


@pytest.mark.parametrize(("label", "expected"), entries("seeds"))
def test_seeded_families_give_the_same_arrays(label, expected):
    name, variant = label.split()
    batch = ps.family(name, variant=variant).batch(50, seed=11, start=1000)
    arrays = (batch.lower, batch.upper, batch.A, batch.b, batch.D, batch.e)
    digest = hashlib.sha256(b"".join(np.ascontiguousarray(array).tobytes() for array in arrays))
    assert digest.hexdigest()[:16] == expected


@pytest.mark.parametrize(
    "proof", sorted(RELEASED.glob("*/proofs/*.json")), ids=lambda path: f"{path.parts[-3]} {path.stem}"
)
def test_stored_proofs_check(proof):
    (problem,) = set(proof.parent.glob(f"{proof.stem}.*")) - {proof}
    assert ps.check(ps.read(problem), proof.read_text()) == json.loads(proof.read_text())["status"]
    assert polysa("check", problem, proof).exit_code == 0


def answers(folder):
    table = pq.read_table(sorted(map(str, folder.glob("*.parquet"))))
    columns = ("k", "t", "restarts", "index", "status")
    return sorted(zip(*(table[column].to_pylist() for column in columns), strict=True))


def interrupted(name, tmp_path):
    folder = shutil.copytree(FIRST / name, tmp_path / name)
    stored = ps.load_sweep(folder)
    assert stored.complete and len(stored.to_frame()) == 2 * SWEEPS[name]["count"]
    max(folder.glob("*.parquet")).unlink()
    assert not ps.load_sweep(folder).complete
    return folder


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_stored_sweep_resumes_with_the_same_answers(tmp_path):
    folder = interrupted("sweep-auto", tmp_path)
    assert ps.sweep(out=folder, workers=1, **SWEEPS["sweep-auto"]).complete
    assert answers(folder) == answers(FIRST / "sweep-auto")


def test_a_stored_sweep_of_a_heuristic_resumes_with_a_warning(tmp_path):
    folder = interrupted("sweep-polysa", tmp_path)
    kept = {path: path.read_bytes() for path in folder.glob("*.parquet")}
    with pytest.warns(RuntimeWarning, match=r"release 0\.1\.0 .* mix two releases"):
        done = ps.sweep(out=folder, workers=1, **SWEEPS["sweep-polysa"])
    assert done.complete and all(path.read_bytes() == data for path, data in kept.items())
    rows, stored = done.to_frame(), ps.load_sweep(FIRST / "sweep-polysa").to_frame()
    assert rows.truth.tolist() == stored.truth.tolist()
    assert ((rows.status == rows.truth) | (rows.status == "unknown")).all()


def resume_later_sweeps(scratch):
    warnings.simplefilter("error", UserWarning)
    for name, sweep in LATER_SWEEPS["SWEEPS"].items():
        folder, stored = shutil.copytree(SECOND / name, Path(scratch, name)), ps.load_sweep(SECOND / name)
        assert stored.complete and sweep(folder).to_frame().equals(stored.to_frame())
        max(folder.glob("*.parquet")).unlink()
        rows, expected = (done.to_frame().drop(columns="seconds") for done in (sweep(folder), stored))
        pd.testing.assert_frame_equal(rows, expected, rtol=1e-9)
        print(name)


def test_stored_sweeps_of_functions_and_of_optima_resume_with_the_same_rows(tmp_path):
    """This uses the usual compiler, since another rounds a JAX function's problems otherwise."""
    code = f"import test_released; test_released.resume_later_sweeps({str(tmp_path)!r})"
    assert python(code, XLA_FLAGS="", PYTHONPATH=str(ROOT / "tests")).split() == list(LATER_SWEEPS["SWEEPS"])


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("*/sweep-*")), ids=lambda path: path.name)
def test_damage_to_a_stored_part_that_changes_its_rows_is_found(folder, tmp_path):
    """These parts have no checksum. Nothing tells which run found a solution, or the last digits of a value."""

    def rows(done):
        return done.to_frame().drop(columns=["restart", "selections", "value"], errors="ignore").astype(str)

    copy, whole = shutil.copytree(folder, tmp_path / "copy"), rows(ps.load_sweep(folder))
    data, found = (part := min(copy.glob("*.parquet"))).read_bytes(), 0
    for at in range(0, len(data), 24):
        part.write_bytes(data[:at] + bytes(8) + data[at + 8 :])
        with warnings.catch_warnings(record=True, action="always") as seen:
            done = ps.load_sweep(copy)
        assert rows(done).equals(whole) if done.complete else part.name in str(seen[0].message)
        found += not done.complete
    assert found > len(data) // 24 // 2


@pytest.mark.parametrize(("name", "at", "bit"), [("sweep-function", 903, 7), ("sweep-function-optima", 1212, 4)])
def test_a_stored_part_whose_column_changed_its_type_is_damaged(name, at, bit, tmp_path):
    folder = shutil.copytree(SECOND / name, tmp_path / name)
    data = bytearray((part := min(folder.glob("*.parquet"))).read_bytes())
    data[at] ^= 1 << bit
    part.write_bytes(data)
    with pytest.warns(UserWarning, match=part.name):
        assert not ps.load_sweep(folder).complete


def test_a_function_that_changed_after_its_first_problems_cannot_resume_a_stored_sweep(tmp_path):
    def by_block(rng, count):
        batch, costs = LATER_SWEEPS["by_block"](rng, count)
        costs[50:] *= 2
        return batch, costs

    by_block.__module__, by_block.__qualname__ = "<run_path>", "by_block"
    folder = shutil.copytree(SECOND / "sweep-function-optima", tmp_path / "copy")
    with pytest.raises(ps.InputError, match=r"problem 5\d has another answer than its row"):
        ps.sweep(by_block, 100, folder, seed=5, workers=1)


def test_right_answers_to_problems_that_are_now_read_differently_still_check():
    """0.1.0 took 1e20 for an ordinary limit, and gave a true Boolean any positive value."""
    header = {"format": "polysa-proof", "version": 1}
    steps = [{"step": "farkas", "multipliers": [[1, "1"], [2, "1"]]}]
    program = ps.parse("Min\n x\nst\n a: x <= 1e20\n b: x >= 2\n c: x <= 1\nEnd", "lp")
    assert ps.check(program, header | {"status": "unsat", "steps": steps}) == "unsat"
    p, point = ps.boolean("p"), header | {"status": "sat", "solution": {"p": "177/200"}}
    assert ps.check(ps.Problem([p, p < 5]), point) == "sat"
    with pytest.raises(ps.ProofError):
        ps.check(ps.Problem([p, p < 0.9]), point)

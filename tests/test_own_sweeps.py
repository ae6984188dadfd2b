"""Sweeps over a user's own functions, and sweeps of optima."""

import json
import subprocess
import threading
import warnings

import distributed
import jax
import numpy as np
import pytest
from scipy.optimize import linprog
from support import COMMAND, polysa

import polysa_jax as ps
from polysa_jax import traced
from polysa_jax.sweep import run, store

MODULE = """
import jax
from polysa_jax import traced

def draw(key, slack=0.0, label="", wide=False):
    A = jax.random.normal(key, (10, 15))
    return traced.Problem(-1.0, 1.0, A, slack - 0.35 * abs(A).sum(1))
"""


def on_device(key, slack=0.0):
    A = jax.random.normal(key, (10, 15))
    return traced.Problem(-1.0, 1.0, A, slack - 0.35 * abs(A).sum(1))


def on_host(rng, count, slack=0.0):
    A = rng.normal(size=(count, 10, 15))
    return ps.Batch.from_arrays(-1, 1, A, slack - 0.35 * abs(A).sum(2))


def programs(rng, count, slack=0.0):
    A = rng.normal(size=(count, 20, 15))
    return ps.Batch.from_arrays(-1, 1, A, slack + rng.random((count, 20))), rng.normal(size=(count, 15))


def rows(done):
    return done.table().drop_columns("seconds")


def by_highs(A, b, c=None):
    return linprog(np.zeros(15) if c is None else c, A, b, bounds=(-1, 1))


def test_a_jax_function_gets_the_keys_that_are_documented(tmp_path):
    done = ps.sweep(on_device, 9000, tmp_path, grid={"slack": np.array([0, 1.5])}, seed=7, workers=1)
    frame, (tight, loose) = done.to_frame(), done.summary
    assert done.varied == ["slack"] and 0 < tight["sat"] < loose["sat"] < 9000 and not done.counts["unknown"]
    for _, row in frame[frame["index"] >= 8985].iterrows():
        problem = on_device(jax.random.fold_in(jax.random.key(7), row["index"]), row.slack)
        assert by_highs(problem.A, problem.b).success == (row.status == "sat")
        assert str(ps.solve(done.problem(row)).status) == row.status
    assert ps.plot(done).axes[0].get_xlabel() == "slack"


@pytest.mark.parametrize("function", [on_device, on_host])
def test_rows_depend_neither_on_the_parts_nor_on_the_count(function, tmp_path, monkeypatch):
    whole = rows(ps.sweep(function, 9000, tmp_path / "whole", workers=1))
    min((tmp_path / "whole").glob("*.parquet")).unlink()
    monkeypatch.setattr(run, "first_size", lambda point: 700)
    assert rows(ps.sweep(function, 9000, tmp_path / "whole", workers=1)).equals(whole)
    assert rows(ps.sweep(function, 1500, tmp_path / "short", workers=1)).equals(whole[:1500])


def test_a_heuristics_misses_are_counted_and_rebuilt(tmp_path):
    methods = ["auto", ps.Polysa.plain(capacity=64)]
    done = ps.sweep(on_host, 100, tmp_path, grid={"slack": 2.0}, method=methods, restarts=1, workers=1)
    frame, (exact, heuristic) = done.to_frame(), done.summary
    assert heuristic["missed"] == exact["sat"] - heuristic["sat"] > 0
    missed = frame[(frame.status == "unknown") & (frame.truth == "sat")].iloc[0]
    assert "proves nothing" in missed.reason and ps.solve(done.problem(missed)).status == ps.Status.SAT


def test_the_folder_holds_a_name_and_a_hash_and_no_code(tmp_path):
    scale = [1.0]

    def scaled(rng, count):
        return on_host(rng, count, slack=scale[0] - 1)

    first = ps.sweep(scaled, 50, tmp_path).problem(3)
    manifest = json.loads((tmp_path / store.MANIFEST).read_text())
    assert manifest["version"] == 2 and manifest["settings"]["points"][0]["function"].endswith("scaled")
    assert not any(b"slack" in path.read_bytes() for path in tmp_path.iterdir())
    with pytest.raises(ps.InputError, match=r"pass .* to load_sweep"):
        ps.load_sweep(tmp_path).problem(3)
    assert ps.load_sweep(tmp_path, on_host).problem(3).system.atoms == first.system.atoms
    scale[0] = 1.001
    with pytest.raises(ps.InputError, match="made other problems"):
        ps.sweep(scaled, 50, tmp_path)
    with pytest.raises(ps.InputError, match="does not make the problems"):
        ps.load_sweep(tmp_path, scaled).problem(3)
    assert ps.load_sweep(tmp_path).complete


def test_costs_make_a_sweep_of_optima(tmp_path):
    done = ps.sweep(programs, 40, tmp_path, grid={"slack": [-1, 0]}, seed=5, workers=1)
    frame = done.to_frame()
    for slack, summary in zip((-1, 0), done.summary, strict=True):
        batch, costs = programs(np.random.default_rng([5, 0]), 1024, slack)
        found = [by_highs(batch.A[i, :, 0], batch.b[i, :, 0], costs[i]) for i in range(40)]
        values = [one.fun if one.success else np.nan for one in found]
        assert np.allclose(frame.value[frame.slack == slack], values, equal_nan=True)
        assert summary["infeasible"] == np.isnan(values).sum()
        assert summary["mean_low"] < summary["mean_value"] == pytest.approx(np.nanmean(values))
    assert done.counts["infeasible"] and float(ps.optimize(done.problem(frame.iloc[-1])).value) == pytest.approx(
        values[-1]
    )
    assert "mean value" in repr(done) and len(ps.plot(done).axes) == 3


def test_a_family_takes_an_objective(tmp_path):
    family, costs = ps.Family(15, 20, tightness=-0.2), np.r_[1, 0, -2, np.zeros(12)]
    done = ps.sweep(family, 30, tmp_path, maximize="x1 - 2*x3")
    assert np.array_equal(done.to_frame().value, ps.optimize(family.batch(30), maximize=costs).value, equal_nan=True)
    assert ps.sweep(family, 30, tmp_path, maximize=costs).complete
    assert float(ps.optimize(ps.load_sweep(tmp_path).problem(4)).value) == pytest.approx(done.to_frame().value[4])
    for changed in ({}, {"minimize": costs}):
        with pytest.raises(ps.InputError, match="objective was"):
            ps.sweep(family, 30, tmp_path, **changed)


def test_the_command_sends_a_users_file_to_a_cluster_that_lacks_it(tmp_path):
    (tmp_path / "mine.py").write_text(MODULE)
    options = {"n_workers": 1, "threads_per_worker": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    arguments = ["--family", "mine:draw", "--count", "5000", "--out", "there", "--grid", "slack=0,1.5", "--json"]
    arguments += ["--grid", "label=a", "--grid", "wide=true"]
    with distributed.LocalCluster(**options, worker_dashboard_address="127.0.0.1:0") as cluster:
        command = [*COMMAND, "sweep", *arguments, "--scheduler", cluster.scheduler_address]
        printed = json.loads(subprocess.run(command, cwd=tmp_path, capture_output=True, check=True).stdout)
    assert [(one["function"], one["slack"], one["label"], one["wide"]) for one in printed["points"]] == [
        ("mine:draw", slack, "a", True) for slack in (0.0, 1.5)
    ]
    here = ps.sweep(on_device, 5000, tmp_path / "here", grid={"slack": [0, 1.5]}, workers=1)
    assert ps.load_sweep(tmp_path / "there").table()["status"].equals(here.table()["status"])


def test_a_function_that_cannot_travel_runs_here(tmp_path):
    lock = threading.Lock()

    def locked(rng, count):
        with lock:
            return on_host(rng, count)

    with pytest.raises(ps.InputError, match=r"cannot be sent.*workers=1"):
        ps.sweep(locked, 70_000, tmp_path, workers=2)
    assert ps.sweep(locked, 70_000, tmp_path).complete


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (on_host, {"grid": {"slick": 1}}, "unexpected keyword argument 'slick'"),
        (on_host, {"grid": {"status": 1}}, "cannot name an axis"),
        (on_host, {"grid": {"slack": [[1, 2]]}}, "finite numbers, Booleans and text"),
        (on_host, {"grid": {"slack": [1, "a"]}}, "several types"),
        (on_host, {"grid": {"slack": "a"}}, r"slack='a'\) raised"),
        (on_host, {"minimize": [1, 2]}, r"expected \(15,\)"),
        (on_host, {"minimize": "x16"}, "over x1 to x15"),
        (on_host, {"minimize": "x1", "method": "polysa"}, "auto alone"),
        (programs, {"minimize": "x1"}, "one objective"),
        ([on_host, "edge"], {}, "not both"),
        ("edge", {"grid": {"slack": 1}}, "no setting 'slack'"),
        (lambda rng, count: on_host(rng, 5), {}, "returned 5 problem"),
        (lambda rng, count: on_host(np.random.default_rng(), count), {}, "other problems at each call"),
        (lambda rng, count: ps.family("edge").batch(count), {}, "ignores its `rng`"),
        (lambda rng, size: None, {}, "host function f.rng, count"),
        (lambda key: ps.Problem([]), {}, "returns one traced.Problem"),
        (on_device, {"count": 2**33}, "at most"),
        (
            lambda key: traced.Problem(0, 1, np.ones((1, 1)), jax.random.normal(key, 1) ** 0.5),
            {},
            r"problem \d+ .* NaN",
        ),
    ],
)
def test_a_function_that_cannot_be_swept_leaves_no_folder(function, arguments, message, tmp_path):
    with pytest.raises(ps.InputError, match=message):
        ps.sweep(function, **{"count": 2000, "out": tmp_path / "out"} | arguments)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--family", "no_such_module:draw"], "cannot be imported"),
        (["--family", "json:nothing"], "has no function 'nothing'"),
        (["--family", "missing.py:draw"], "there is no file"),
        (["--family", "edge", "--grid", "slack"], "a name and its values"),
    ],
)
def test_the_command_says_what_it_cannot_find(arguments, message, tmp_path):
    done = polysa("sweep", *arguments, "--count", "1", "--out", tmp_path)
    assert done.exit_code == 2 and message in done.stderr


@pytest.mark.parametrize("changed", [16, 1500, 2099])
def test_a_function_that_changed_anywhere_in_the_range_is_refused(changed, tmp_path):
    def maker(edited):
        def draw(rng, count):
            b, number = rng.normal(size=(count, 10)), rng.bit_generator.seed_seq.entropy[1]
            b[number * count + np.arange(count) == edited] += 1e-9
            return ps.Batch.from_arrays(-1, 1, rng.normal(size=(count, 10, 15)), b)

        return draw

    done = ps.sweep(maker(None), 2100, tmp_path, workers=1)
    assert ps.sweep(maker(2100), 2100, tmp_path, workers=1).table().equals(done.table())
    for line in (
        lambda: ps.sweep(maker(changed), 2100, tmp_path),
        lambda: ps.load_sweep(tmp_path, maker(changed)).problem(0),
    ):
        with pytest.raises(ps.InputError, match=f"problems {changed // 1024 * 1024:,} to .* are not all the same"):
            line()
    manifest = json.loads((path := tmp_path / store.MANIFEST).read_text())
    path.write_text(json.dumps(manifest | {"block_hashes": []}))
    with pytest.raises(ps.InputError, match="missing or damaged"):
        ps.load_sweep(tmp_path)


@pytest.mark.parametrize(
    "other",
    [{"drawn_on": "gpu: A100", "devices": ["cpu: native kernel"]}, {"devices": ["gpu: A100"]}],
    ids=["now", "0.6.0"],
)
def test_a_row_that_was_drawn_on_another_device_is_rebuilt_with_a_warning(tmp_path, other):
    with warnings.catch_warnings(action="error", category=UserWarning):
        expected = repr(ps.sweep(on_device, 5, tmp_path, workers=1).problem(3))
    manifest = json.loads((path := tmp_path / "_manifest.json").read_text())
    (environment,) = manifest["environments"]
    assert environment["drawn_on"] == "cpu: cpu"
    path.write_text(json.dumps(manifest | {"environments": [{"versions": environment["versions"], **other}]}))
    with pytest.warns(UserWarning, match="drawn on 'gpu: A100'.*rebuilt on 'cpu: cpu'.*last bits"):
        assert repr(ps.load_sweep(tmp_path, on_device).problem(3)) == expected

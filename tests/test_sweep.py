import errno
import json
import os
import subprocess
import threading
import time

import distributed
import psutil
import pyarrow.parquet as pq
import pytest
from scipy.stats import binomtest
from support import COMMAND, polysa, python

import polysa_jax as ps
from polysa_jax.queries.miss_rates import wilson_interval
from polysa_jax.sweep import run, store
from polysa_jax.sweep.part_sizes import PartSizes

COUNT = 400_000
SETTINGS = {"family": "15,10,40,2000", "count": COUNT, "tightness": 0.5, "seed": 3}
ARGUMENTS = [word for key, value in SETTINGS.items() for word in (f"--{key}", str(value))]
USUAL_COMPILER = {"XLA_FLAGS": ""}
"""For the processes of these long sweeps, which gain more from optimised code than they spend on compiling it."""


def rows(folder):
    return pq.read_table(folder).drop_columns("seconds").sort_by("index").replace_schema_metadata()


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    python(f"import polysa_jax as ps; ps.sweep(out={str(folder)!r}, workers=1, **{SETTINGS!r})", **USUAL_COMPILER)
    return rows(folder)


def test_rows_are_the_familys_problems(plain):
    assert plain["index"].to_pylist() == list(range(COUNT))
    out = ps.solve_batch(ps.family("edge").batch(300, seed=3, start=COUNT - 300))
    assert plain["status"].to_pylist()[-300:] == [str(ps.Status(code)) for code in out.status]


@pytest.mark.parametrize(
    ("fixed", "each", "settled"), [(0.001, 5e-6, 131_072), (0.001, 0.01, 64), (0.8, 1e-4, 16_384), (1.5, 1e-4, 32_768)]
)
def test_parts_follow_the_time_and_do_not_shrink_under_a_fixed_cost(fixed, each, settled):
    sizes = PartSizes(4096)
    for _ in range(20):
        sizes.record(sizes.size, fixed + each * sizes.size)
    assert sizes.size == settled


def test_a_killed_sweep_resumes_to_the_same_rows(plain, tmp_path):
    command, environment = [*COMMAND, "sweep", *ARGUMENTS, "--out", tmp_path], os.environ | USUAL_COMPILER
    with subprocess.Popen([*command, "--workers", "2"], env=environment) as process:
        try:
            wait_for(lambda: any(tmp_path.glob("*.parquet")))
            workers = psutil.Process(process.pid).children()
            psutil.Process(process.pid).suspend()
            assert "another sweep is writing" in polysa("sweep", *ARGUMENTS, "--out", tmp_path).stderr
        finally:
            process.kill()
    wait_for(lambda: all(not one.is_running() or one.status() == psutil.STATUS_ZOMBIE for one in workers))
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*.parquet")}
    assert len(workers) >= 2 and 0 < len(rows(tmp_path)) < COUNT
    resumed = subprocess.run([*command, "--workers", "1"], env=environment, capture_output=True, text=True, check=True)
    assert resumed.stdout.startswith("complete")
    assert rows(tmp_path).equals(plain)
    assert all(path.stat().st_mtime_ns == written for path, written in before.items())


@pytest.mark.slow
def test_four_devices_give_the_same_rows(plain, tmp_path):
    solving = """
import polysa_jax as ps
print(hash(tuple(ps.solve_batch(ps.family("edge").batch(600), backend="xla").x.view("i8").ravel().tolist())))
"""
    sweeping = f"ps.sweep(out={str(tmp_path)!r}, backend='xla', **{SETTINGS!r})"
    points = python(solving + sweeping, JAX_NUM_CPU_DEVICES="4", **USUAL_COMPILER)
    assert len(json.loads((tmp_path / "_manifest.json").read_text())["environments"][0]["devices"]) == 4
    assert rows(tmp_path).equals(plain)
    assert int(points) == int(python(solving, **USUAL_COMPILER))


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_rows(plain, tmp_path):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options, worker_dashboard_address="127.0.0.1:0", env=USUAL_COMPILER) as cluster:
        victim, done_at_kill = next(iter(cluster.workers.values())).pid, []

        def kill():
            wait_for(lambda: any(tmp_path.glob("*.parquet")))
            psutil.Process(victim).kill()
            done_at_kill.append(sum(ps.load_sweep(tmp_path).counts.values()))

        (killer := threading.Thread(target=kill)).start()
        ps.sweep(out=tmp_path, scheduler=cluster.scheduler_address, **SETTINGS)
        killer.join()
    assert 0 < done_at_kill[0] < COUNT and rows(tmp_path).equals(plain)


def test_a_full_disk_and_a_damaged_part_lose_nothing(tmp_path, monkeypatch):
    settings = {"family": "edge", "count": 9000, "out": tmp_path, "workers": 1}
    with monkeypatch.context() as patch:

        def fsync(_):
            if any(tmp_path.glob("*.parquet")):
                raise OSError(errno.ENOSPC, "No space left on device")

        patch.setattr(os, "fsync", fsync)
        with pytest.raises(ps.InputError, match=r"No space left.*parts are kept"):
            ps.sweep(**settings)
    assert 0 < len(rows(tmp_path)) < 9000 and not any(tmp_path.glob(".*partial"))
    whole = rows(ps.sweep(**settings).folder)
    first = min(tmp_path.glob("*.parquet"))
    first.write_bytes(first.read_bytes()[:100])
    with pytest.warns(UserWarning, match=f"left out.*{first.name}"):
        assert not ps.load_sweep(tmp_path).complete
    with pytest.warns(UserWarning, match=f"redone: {first.name}"):
        assert rows(ps.sweep(**settings).folder).equals(whole) and len(whole) == 9000


@pytest.mark.filterwarnings("ignore:1 damaged part")
def test_a_part_with_any_changed_byte_or_under_another_name_is_damaged(tmp_path):
    done = ps.sweep("edge", 50, tmp_path, tightness=[0.4, 0.5], workers=1)
    first, second = sorted(tmp_path.glob("*.parquet"))
    data = first.read_bytes()
    for at in range(0, len(data), 3):
        first.write_bytes(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
        assert not ps.load_sweep(tmp_path).complete
    first.write_bytes(second.read_bytes())
    assert not ps.load_sweep(tmp_path).complete
    with pytest.raises(ps.InputError, match=f"{first.name} is damaged"):
        done.table()


def test_other_settings_and_other_versions_are_refused(tmp_path):
    ps.sweep("edge", 5, tmp_path)
    for change, message in (({"seed": 1}, "seed was 0"), ({"tightness": 0.6}, "tightness was 0.5")):
        with pytest.raises(ps.InputError, match=message):
            ps.sweep("edge", 5, tmp_path, **change)
    manifest = tmp_path / store.MANIFEST
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    with pytest.raises(ps.InputError, match="version 99"):
        ps.load_sweep(tmp_path)
    manifest.unlink()
    with pytest.raises(ps.InputError, match="no sweep"):
        ps.sweep("edge", 5, tmp_path)


def test_a_time_limit_stops_without_recording_unknowns(tmp_path):
    assert polysa("sweep", *ARGUMENTS, "--out", tmp_path, "--time-limit", "0", "--workers", "1").exit_code == 3
    assert not any(ps.load_sweep(tmp_path).counts.values())


def test_a_grid_counts_misses_and_rebuilds_rows(tmp_path):
    done = ps.sweep("edge", 40, tmp_path, n=[14, 15], method=["auto", "polysa"], restarts=1, workers=1)
    frame = done.to_frame()
    assert done.varied == ["n", "method"] and len(frame) == 160
    exact, heuristic = (row for row in done.summary if row["n"] == 14)
    assert exact["miss_rate"] == 0 and heuristic["missed"] == exact["sat"] - heuristic["sat"] > 0
    missed = frame[(frame.status == "unknown") & (frame.truth == "sat")].iloc[0]
    assert ps.solve(done.problem(missed), "polysa", restarts=1).status == ps.Status.UNKNOWN
    assert ps.solve(done.problem(missed)).status == ps.Status.SAT
    assert len(ps.plot(done).axes) == 3


def test_slow_problems_get_small_parts(tmp_path, monkeypatch):
    run_part = run.run_part
    monkeypatch.setattr(
        run, "run_part", lambda *task: (part := run_part(*task))._replace(elapsed=sum(part.tally.values()) / 100)
    )
    ps.sweep("edge", 9000, tmp_path, workers=1)
    assert pq.read_metadata(sorted(tmp_path.glob("*.parquet"))[-2]).num_rows <= 100


@pytest.mark.parametrize(("events", "trials"), [(0, 50), (7, 50), (50, 50)])
def test_the_interval_is_wilsons(events, trials):
    assert wilson_interval(events, trials) == pytest.approx(
        binomtest(events, trials).proportion_ci(method="wilson"), abs=1e-6
    )

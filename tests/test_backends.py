"""The choice between the native kernel and the array programs, and that they agree."""

import os
import shutil
import signal
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from hard_programs import extremes
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_minimum, degenerate_programs
from support import ROOT, compilations, python

import polysa_jax as ps
from experiments import workloads
from polysa_jax import traced
from polysa_jax.native import binding, library
from polysa_jax.solvers import backends
from polysa_jax.xla import proofs

BACKENDS = ("native", "xla")


@settings(max_examples=settings().max_examples // 3)
@given(st.sampled_from([degenerate_programs, extremes]), st.integers(0, 2**32))
def test_both_back_ends_agree_with_each_other_and_with_z3(kind, seed):
    batch, c = kind(np.random.default_rng(seed), 12)
    native, xla = (ps.optimize(batch, minimize=c, backend=backend) for backend in BACKENDS)
    assert native.status.tolist() == xla.status.tolist()
    for backend, out in zip(BACKENDS, (native, xla), strict=True):
        assert ps.solve_batch(batch, backend=backend).sat.tolist() == out.sat.tolist()
        for index, exact in enumerate(out):
            assert_minimum(
                batch, c, index, out.status[index], exact.value or 0, np.zeros(c.shape[1]), value_is_exact=True
            )
            if exact.status == "optimal" and np.isfinite([out.value[index], *out.x[index]]).all():
                size = sum(abs(Fraction(cost) * Fraction(x)) for cost, x in zip(c[index], out.x[index], strict=True))
                assert abs(Fraction(out.value[index]) - exact.value) <= size / 10**9 + Fraction(5e-324)


WITHOUT_JAX = """
import sys, tempfile, numpy as np, polysa_jax as ps
from polysa_jax.cli.main import app
batch, one = ps.family("edge").batch(300), ps.family("loose").problem()
assert ps.solve_batch(batch, device="cpu").counts["unknown"] == 0
assert "unknown" not in ps.optimize(batch, minimize=np.ones(15), check="host").counts
assert not ps.domains(batch).inner.any() and not ps.domains(one).inner
assert ps.optimize(list(batch[:5]), minimize=np.ones(15)).counts and ps.solve_batch(list(batch[:5])).counts
assert ps.solve(ps.family("wide").problem()).status != "unknown" and ps.optimize(one, minimize=one["x1"]).value
assert ps.redundant(ps.Family(6, 20, tightness=-0.4).problem()).reason is None
session = ps.Session(ps.Family(20, 20, tightness=-0.2).problem())
session.add(session.problem["x1"] <= session.solve().solution["x1"] - 1)
assert session.solve().status == "sat"
with tempfile.TemporaryDirectory() as folder:
    ps.sweep("edge", 200_000, folder + "/decided")
    ps.sweep("edge", 100, folder + "/optima", minimize="x1")
    app(["sweep", "--family", "edge", "--count", "9", "--out", folder + "/command"], standalone_mode=False)
app(["domains", "experiments/models/flux_ranges.lp"], standalone_mode=False)
print("jax" in sys.modules)
"""


def test_linear_problems_load_no_jax(monkeypatch):
    monkeypatch.chdir(ROOT)
    assert python(WITHOUT_JAX).splitlines()[-1] == "False"


ON_XLA_ALONE = """
import warnings, numpy as np, polysa_jax as ps
from oracles import degenerate_programs
from support import answer, polysa
warnings.filterwarnings("error", "the native kernel")
batch, c = degenerate_programs(np.random.default_rng(0), 12)
assert ps.optimize(batch, minimize=c, backend="xla").counts and ps.solve_batch(batch, backend="xla").counts
ps.write(problem := ps.family("loose").problem(), path := "loose.smt2")
assert ps.solve(problem, backend="xla").status == answer("solve", path, "--backend", "xla")["status"] == "sat"
assert ps.domains(problem, backend="xla").hulls
assert polysa("sweep", "--family", "edge", "--count", 9, "--out", "rows", "--backend", "xla").exit_code == 0
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    ps.solve_batch(batch)
print(caught[0].message)
"""


@pytest.mark.slow
def test_xla_needs_no_kernel_when_it_is_named(monkeypatch, tmp_path):
    """The kernel is absent. The first call that wants it warns of that, and only the last call may."""
    monkeypatch.chdir(tmp_path)
    printed = python(ON_XLA_ALONE, POLYSA_KERNEL_FOLDER=str(tmp_path), PYTHONPATH=os.pathsep.join(sys.path))
    assert "the native kernel cannot be used" in printed


def test_an_accelerator_uses_the_array_programs_and_leaves_the_rest_to_the_kernel(monkeypatch):
    batch, c = degenerate_programs(np.random.default_rng(1), 60)
    expected, counts, solve = ps.optimize(batch, minimize=c), [], binding.solve
    monkeypatch.setattr(backends, "is_on_cpu", lambda _: False)
    monkeypatch.setattr(binding, "solve", lambda *call: counts.append(len(call[0].source)) or solve(*call))
    finished = proofs.finished  # the device proves nothing here
    monkeypatch.setattr(proofs, "finished", lambda *call: (own := finished(*call))._replace(status=0 * own.status))
    assert ps.optimize(batch, minimize=c).status.tolist() == expected.status.tolist() and 0 < counts[0] < 30


@pytest.mark.parametrize(
    "call",
    [
        lambda: ps.solve_batch([], backend="gpu"),
        lambda: ps.solve(ps.Problem(), backend="native", device="gpu"),
        lambda: traced.solve(traced.Problem(jnp.zeros(1)), backend="cuda"),
        lambda: traced.minimize(traced.Problem(0.0), jnp.ones(1), backend=True),
    ],
)
def test_a_wrong_backend_is_named(call):
    with pytest.raises(ps.InputError, match=r"back ?end"):
        call()


FALLING_BACK = """
import warnings, jax.numpy as jnp, polysa_jax as ps
from polysa_jax import traced
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    counts = [ps.solve_batch(ps.family("edge").batch(100)).counts["sat"] for _ in range(2)]
    status = traced.solve(traced.Problem(jnp.zeros(2), 1.0)).status
print(*counts, int(status), sum("native kernel" in str(one.message) for one in caught))
"""


@pytest.mark.parametrize("is_damaged", [False, True])
def test_without_the_library_we_say_so_once_and_use_jax(tmp_path, is_damaged):
    if is_damaged:
        shutil.copytree(Path(library.__file__).parent / "lib", tmp_path, dirs_exist_ok=True)
        for path in tmp_path.glob("kernel_*"):
            path.write_bytes(b"no library")
    assert python(FALLING_BACK, POLYSA_KERNEL_FOLDER=str(tmp_path)).split() == ["61", "61", "1", "1"]


OUT_OF_MEMORY = """
import resource, numpy as np, polysa_jax as ps
batch = ps.Batch.from_arrays(0, 1, np.ones((1, 1000, 1000)), np.ones(1000))
ps.solve_batch(ps.family("edge").batch(2))
pages = int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (pages * resource.getpagesize() + (12 << 20),) * 2)
try:
    ps.solve_batch(batch)
except MemoryError as error:
    print(error)
print(ps.solve_batch(ps.family("edge").batch(100)).counts["sat"])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the process's size from Linux")
def test_a_failed_allocation_is_a_python_error():
    message, count = python(OUT_OF_MEMORY).splitlines()
    assert "1,000 rows" in message and count == "61"


ENDLESS = """
import signal, numpy as np, polysa_jax as ps
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background jobs start with Ctrl-C ignored.
one = ps.Family(400, 400, tightness=0.1).batch(1)
batch = ps.Batch.from_arrays(-1000, 1000, one.A[0, :, 0], np.broadcast_to(one.b[0, :, 0], (10**5, 400)))
print("solving", flush=True)
ps.solve_batch(batch)
"""


def test_ctrl_c_ends_a_long_batch():
    with subprocess.Popen(
        [sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        try:
            child.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(1)
            child.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_a_time_limit_keeps_what_was_solved():
    batch = ps.Family(300, 300, tightness=0.25).batch(1)
    truth, out = ps.solve_batch(batch).status[0], ps.solve_batch(batch.repeated(30_000), time_limit=3)
    assert set(out.status) == {truth, ps.Status.UNKNOWN} and "time limit" in out.reasons[-1]


@pytest.mark.parametrize("equal", [False, True])
@pytest.mark.parametrize("check", ["device", "host"])
def test_the_host_catches_a_kernel_that_accepts_anything(monkeypatch, forget_audits, equal, check):
    drawn, solve = ps.family("edge").batch(300), binding.solve
    batch = ps.Batch.from_arrays(-1000, 1000, drawn.A, drawn.b, equal=np.arange(10)[:, None] < equal)
    truth = ps.solve_batch(batch).status

    def credulous(programs, into, *rest):
        solve(programs, into, *rest)
        wrong = into.status == ps.Status.UNSAT
        into.status[wrong], into.x[wrong], into.needs_basis[wrong] = ps.Status.SAT, 0, equal

    forget_audits()
    monkeypatch.setattr(binding, "solve", credulous)
    if check == "host":
        assert (ps.solve_batch(batch, check=check).status == truth).all()
        return
    with pytest.warns(RuntimeWarning, match="audit rejected"):
        assert (ps.solve_batch(batch).status == truth).all()


def test_a_list_of_mixed_sizes_compiles_nothing():
    problems = workloads.mixed_sizes(np.random.default_rng(0), 40)
    with compilations() as names:
        out = ps.optimize(problems)
    assert not names and out.counts == {"optimal": 40}
    np.testing.assert_allclose(out.value[:8], [float(ps.optimize(one).value) for one in problems[:8]], rtol=1e-9)


INF = np.inf
ILL_CONDITIONED = [
    (
        [-1e30, -2.5],
        [INF, 0.5],
        [[0.50000000000005, 5e-14], [-0.5000000000002, 0]],
        [1.500000000000175, -1.5000000000006],
        [-2.0, -2],
    ),
    ([-INF, 0], [INF, 1], [[1e12, 1.000000001], [-1e12, -1e-9]], [0.0, 0], [1e9, 1e9]),
    ([-2, -INF], [2, INF], [[1e-17, -1], [2, 0]], [-0.500000001, 999999998], [3e-5, 1e-9]),
    ([-1e9, -INF], [1, INF], [[-1e12, -1], [1e18, -1e-9]], [1, 1e-9], [0, 1e9]),
    (-INF, INF, [[0.3, 0.3 - 0.1 - 0.2], [0, -0.3], [0, 0.2]], [0, 0.85, 1.2], [0, 0.4]),
    (
        [1, -INF],
        INF,
        [[5e-16, -0.500000000000001], [2e-15, -0.4999999999999995], [-1e-15, 1.000000000000002]],
        [5e-16, 2e-15, -1e-15],
        [0.5, 1],
    ),
]


@pytest.mark.parametrize("check", ["device", "host"])
@pytest.mark.parametrize("case", ILL_CONDITIONED)
def test_duals_are_those_that_were_proved(case, check):
    out = ps.optimize(ps.Batch.from_arrays(*case[:4]), minimize=case[4], check=check)
    np.testing.assert_allclose(out.y[0], out[0].y, rtol=1e-6, atol=1e-9 * abs(out[0].y).max())


def test_the_search_for_a_solution_leaves_the_duals_of_an_unattained_optimum_alone():
    A, b = (
        [[4.9999999995, -2.9999999998], [4.9999999999, -3.0000000005], [-5, 3.00000000005]],
        [INF, -9.0000000015, 9.00000000015],
    )
    out = ps.optimize(ps.Batch.from_arrays(A=A, b=b, strict=[True, False, True]), minimize=[5, -3.00000000005])
    assert out.status[0] == "unattained" and out.y[0].tolist() == [0, 0, -1]


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_far_bound_does_not_blur_the_end_of_a_domain(backend):
    batch = ps.Batch.from_arrays([-1e30, -INF], INF, [[1e-17, 1], [1, 0]], [3, 3], equal=[True, False])
    assert ps.domains(batch, backend=backend).lower[0, 1] == pytest.approx(3, rel=1e-9)

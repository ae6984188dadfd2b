"""The compiled programs as an accelerator would meet them: sizes, transfers, devices, memory and start-up."""

import collections
import json
import os
import re
import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import forget_traces
from hard_trees import KINDS
from support import COMMAND, compilations, polysa, python

import polysa_jax as ps
from experiments import gpu_programs
from experiments.transfers import counted_transfers
from polysa_jax import traced
from polysa_jax.model.families import VARIANTS
from polysa_jax.model.packing import Drawn
from polysa_jax.solvers.settings import Settings
from polysa_jax.traced import batching
from polysa_jax.xla import bases, devices, draw, launch, linear, loading, programs, proofs
from polysa_jax.xla.answers import with_shared_matrices
from polysa_jax.xla.lanes import Sizing
from polysa_jax.xla.runner import Inline

pytestmark = pytest.mark.usefixtures("without_kernel")

SMALL, CLAUSES = ps.Family(5, 6, 2, tightness=0.3), ps.Family(4, 4, 2, t=3, tightness=0.9)
FEW_POINTS = ps.Polysa(capacity=24, partners=4, complete_below=0)


@pytest.fixture
def accelerator(monkeypatch):
    """The programs get the sizes that a small GPU would."""
    monkeypatch.setattr(devices, "accelerator_memory", lambda _: 64 << 20)


@pytest.fixture
def lowered_for_cuda(monkeypatch):
    """This holds the text of each program that is launched, by its name."""
    modules, call = {}, launch.Launcher.__call__

    def lower(self, program, *chunks, spent=(), shared=(), **static):
        if (key := (program.__name__, static.get("dtype"))) not in modules:
            function = jax.jit(lambda *arguments: program(*arguments, **static))
            modules[key] = jax.export.export(function, platforms=["cuda"])(*chunks, *spent, *shared).mlir_module()
        return call(self, program, *chunks, spent=spent, shared=shared, **static)

    monkeypatch.setattr(launch.Launcher, "__call__", lower)
    return modules


def assert_pure(module):
    assert not re.search(r"custom_call @\S*callback|stablehlo\.(outfeed|infeed|send|recv)", module)
    assert all("HIGHEST" in line for line in module.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.slow
@pytest.mark.parametrize(("family", "method"), [(SMALL, "auto"), (CLAUSES, "auto"), (CLAUSES, FEW_POINTS)])
def test_an_accelerators_sweep_compiles_little_and_moves_little(accelerator, tmp_path, family, method):
    count = 20_000 if method == "auto" else 2000
    with compilations() as names:
        ps.sweep(family, count, tmp_path / "first", method=method, restarts=2, workers=1)
    assert "jit(draw)" in names or method != "auto"
    assert max(collections.Counter(names).values()) <= 2, sorted(names)
    with compilations() as names, counted_transfers() as moved:
        done = ps.sweep(family, count + 77, tmp_path / "second", method=method, restarts=2, seed=1, workers=1)
    assert not names and 0 < moved["answers"] < 64 * count
    out = ps.solve_batch(family.batch(200, seed=1))
    assert done.table()["truth"].to_pylist()[:200] == [str(ps.Status(code)) for code in out.status]


@pytest.mark.slow
@pytest.mark.parametrize("on_accelerator", [False, True])
@pytest.mark.parametrize(("family", "method"), [(SMALL, "auto"), (CLAUSES, "auto"), (SMALL, FEW_POINTS)])
def test_a_batch_of_another_length_compiles_nothing(request, on_accelerator, family, method):
    if on_accelerator:
        request.getfixturevalue("accelerator")
    ps.solve_batch(ps.family(family, tightness=-1).batch(1), method, restarts=2)
    with compilations() as names:
        for count in (3, 70, 9000):
            out = ps.solve_batch(family.batch(count), method, restarts=6, seed=9, workers=2)
    assert not names and out.counts["sat"] > 0 and len(set(out.status)) > 1


@pytest.mark.parametrize(
    ("method", "n", "own"), [("auto", 14, {"jit(pad_in_box)", "jit(check_rows)"}), ("polysa", 12, {"jit(pad)"})]
)
def test_a_similar_shape_compiles_only_its_padding_and_checks(method, n, own):
    ps.solve_batch(ps.Family(15, 10, 40, tightness=-1).batch(2), method)
    with compilations() as names:
        out = ps.solve_batch(ps.Family(n, 11, 7, d=50, tightness=0.3).batch(77), method, restarts=6, seed=9)
    assert out.counts["sat"] > 0 and set(names) <= {*own, "jit(check_disequations)"}


def test_sizes_follow_the_accelerators_memory_and_not_the_threads(monkeypatch, accelerator):
    lengths = [loading.capacity((15, 10, 1, 40), ps.Auto(), Sizing(memory)) for memory in (1 << 28, 1 << 30)]
    assert lengths[1] == 4 * lengths[0] and Sizing(1 << 30).lanes(192, 0) == 4 * Sizing(1 << 28).lanes(192, 0)
    held, most, within_memory = set(), [], linear.within_memory

    def counting(options, shape, width, work):
        def on_the_device(run, length):
            held.add(run)
            most.append(len(held))
            work(run, length)
            held.remove(run)

        within_memory(options, shape, width, on_the_device)

    monkeypatch.setattr(linear, "within_memory", counting)
    ps.solve_batch(SMALL.batch(200_000), workers=8)
    assert len(most) > 8 and max(most) <= launch.CHUNKS_AT_ONCE


@pytest.mark.slow
def test_every_program_lowers_for_cuda_without_a_callback(accelerator, lowered_for_cuda, tmp_path):
    ps.sweep([SMALL, CLAUSES], 200, tmp_path, method=["auto", FEW_POINTS], restarts=2, workers=1)
    ps.solve_batch(SMALL.batch(20), "hsa")
    ps.domains(SMALL.batch(20), check="host")
    ps.sample(SMALL.problem(int(ps.solve_batch(SMALL.batch(20)).status.argmin())), 3)
    ps.solve_batch(ps.Family(260, 260, tightness=-1).batch(1))
    names = {name for name, _ in lowered_for_cuda}
    assert names >= {"draw", "screen_open", "find_bases", "grow", "check_rows", "check_disequations", "prepare", "rank"}
    assert names >= {"attempt", "cut_block", "chains_block", "advance_simplex"}
    for module in lowered_for_cuda.values():
        assert_pure(module)


def test_branch_and_bound_lowers_for_cuda_with_integers_and_conjunctions(lowered_for_cuda):
    batch, c = KINDS["everything"](np.random.default_rng(0), 8, boxed=True)
    ps.optimize(batch, minimize=c)
    assert_pure(lowered_for_cuda["grow", None])


@pytest.mark.slow
@pytest.mark.parametrize("name", gpu_programs.traced_programs(1))
def test_an_accelerators_traced_programs_answer_as_the_host_does(monkeypatch, name):
    """Its blocks are narrow here, so that there are several, and the last ones are idle."""
    function, batch = gpu_programs.traced_programs(40)[name]
    monkeypatch.setattr(batching, "Inline", lambda _: Inline(Sizing(1 << 21)))
    batching.for_one_problem.cache_clear()
    try:
        with jax.enable_x64(True):
            jax.clear_caches()
            found = jax.jit(jax.vmap(function))(batch)
    finally:
        batching.for_one_problem.cache_clear()
        forget_traces()
    found = found[0] if isinstance(found, tuple) else found
    status, truth = np.asarray(found.status), ps.solve_batch(batch).status
    assert ((status == truth) | (status == 0)).all() and (status != 0).mean() > (0.2 if "paper" in name else 0.8)
    if "minimize" in name:
        best = ps.optimize(batch, minimize=batch.A[:, 0, 0]).value
        np.testing.assert_allclose(np.asarray(found.value)[status != 0], best[status != 0], rtol=1e-8)


def test_basis_verification_lowers_for_cuda_with_a_shared_matrix():
    def prove(batch, c, todo):
        run, tasks = Inline(Sizing(1 << 30)), bases.LpBatch.of(batch := with_shared_matrices(batch), c)
        found, traits = bases.searched(run, tasks, todo, c.dtype), proofs.Traits(todo, todo, c[:, 0])
        return proofs.finished(run, batch, proofs.verified(run, tasks, traits, found, todo))

    batch = SMALL.batch(8)
    traced_once = jax.jit(prove).trace(replace(batch, A=batch.A[:1]), batch.lower, np.ones(8, bool))
    assert_pure(traced_once.lower(lowering_platforms=("cuda",)).as_text())


@pytest.mark.slow
@pytest.mark.parametrize(("family", "method"), [(SMALL, "auto"), (CLAUSES, "auto"), (CLAUSES, "dpolysa")])
def test_traced_solves_lower_for_cuda_in_float32(family, method):
    batch = family.batch(8)
    problem = traced.Problem(*batch.arrays[:6], equal=np.zeros(batch.b.shape, bool))
    function = jax.jit(lambda problem: jax.tree.leaves(jax.vmap(lambda one: traced.solve(one, method))(problem)))
    module = function.trace(problem).lower(lowering_platforms=("cuda",)).as_text()
    assert_pure(module)
    assert "stablehlo.while" in module and "f64" not in module


ON_FOUR_DEVICES = """
import json, jax, numpy as np, polysa_jax as ps
from jax.sharding import Mesh, PartitionSpec
from polysa_jax import traced
from polysa_jax.xla import launch
from test_programs import CLAUSES, FEW_POINTS, SMALL, answers_of

used, call = {}, launch.Launcher.__call__
def watched(self, program, *chunks, **options):
    result = call(self, program, *chunks, **options)
    if isinstance(first := jax.tree.leaves(result)[0], jax.Array):  # a dry run gives only shapes
        used[program.__name__] = sorted(device.id for device in first.devices())
    return result
launch.Launcher.__call__ = watched
report = {"answers": answers_of(), "spread": dict(used)}

used.clear()
ps.solve_batch(ps.Family(260, 260, tightness=-1).batch(1), device="cpu:2", backend="xla")
ps.solve_batch(jax.device_put(SMALL.batch(9), jax.devices()[2]), backend="xla")
earlier = {id(array): array for array in jax.live_arrays()}
cuts = ps.Session(ps.family("loose").problem(), FEW_POINTS, device="cpu:2")
cuts.add(cuts.problem["x1"] <= cuts.solve().solution["x1"] - 1)
cuts.solve()
kept = [array for array in jax.live_arrays() if id(array) not in earlier and array.ndim > 1]
assert kept
report["named"] = [*used.values(), *([device.id for device in array.devices()] for array in kept)]

mesh, split = Mesh(np.array(jax.devices()), ("i",)), PartitionSpec("i")
def shard(batch):
    status = jax.vmap(traced.solve)(batch).status
    return status, jax.lax.psum((status == ps.Status.SAT).sum(), "i")
sharded = jax.jit(jax.shard_map(shard, mesh=mesh, in_specs=split, out_specs=(split, PartitionSpec())))
report["sharded"] = [part.tolist() for part in sharded(SMALL.batch(64))]
print(json.dumps(report))
"""


def answers_of():
    cases = [(SMALL, "auto"), (CLAUSES, "auto"), (SMALL, FEW_POINTS), (SMALL, "hsa")]
    outs = [ps.solve_batch(family.batch(70), method, restarts=2, backend="xla") for family, method in cases]
    return [
        [out.status.tolist(), np.nan_to_num(out.x).tolist(), [str(out[i].status) for i in range(9)]] for out in outs
    ]


@pytest.mark.slow
def test_it_all_runs_on_four_devices():
    report = json.loads(python(ON_FOUR_DEVICES, JAX_NUM_CPU_DEVICES="4", PYTHONPATH=os.pathsep.join(sys.path)))
    assert report["answers"] == answers_of()
    assert {"grow", "attempt", "cut_block"} <= set(report["spread"])
    assert all(ids == [0, 1, 2, 3] for ids in report["spread"].values())
    assert len(report["named"]) > 5 and all(ids == [2] for ids in report["named"])
    status, satisfiable = report["sharded"]
    assert status == report["answers"][0][0][:64] and satisfiable == status.count(ps.Status.SAT)


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_device_draws_the_hosts_problems_bit_for_bit(variant):
    for d, tightness, seed, start in ((2000, 0.5, 0, 0), (7, -1e-3, 2**63 - 1, 10**12 - 300), (10**15, 1e6, 5, 11)):
        family = ps.Family(5, 3, 3, d, 2, tightness, variant)
        with devices.placed(None):
            batch, _, _, misdrawn = loading.load(
                launch.Launcher(Settings()), Drawn(family, seed, range(start, start + 256)), 256
            )
            batch, misdrawn = jax.device_get((batch, misdrawn))
        assert misdrawn.any() == (d == 10**15)
        for mine, theirs in zip(jax.tree.leaves(batch), jax.tree.leaves(family.batch(256, seed, start)), strict=True):
            assert mine.astype(theirs.dtype).tobytes() == np.ascontiguousarray(theirs).tobytes()
    assert family.scattered([9, 2, 9], 5).b.tolist() == family.batch(10, 5).b[[9, 2, 9]].tolist()


def test_a_near_tie_is_drawn_again_on_the_host(monkeypatch, tmp_path):
    family, load = ps.Family(5, 6, 2, 10**14, tightness=0.3), loading.load

    def spoiled(*arguments):
        batch, _, _, misdrawn = loaded = load(*arguments)
        if misdrawn is None:
            return loaded
        shares.append(np.asarray(misdrawn).mean())
        b = jnp.where(misdrawn[:, None, None], 1e30, batch.b)
        return loaded._replace(batch=ps.Batch(*batch.arrays[:3], b, *batch.arrays[4:]))

    shares = []
    monkeypatch.setattr(loading, "load", spoiled)
    status = ps.sweep(family, 400, tmp_path, workers=1).table()["status"].to_pylist()
    assert status == [str(ps.Status(code)) for code in ps.solve_batch(family.batch(400)).status]
    assert 0 < shares[0] < 1


def test_jumps_are_those_of_numpys_generator():
    def state_after(steps):
        generator = np.random.PCG64(0)
        generator.state = generator.state | {"state": {"state": 0, "inc": 1}}
        return generator.advance(steps).state["state"]["state"]

    table, expected = draw.jumps(9, 3, first=2), [state_after(2 + 3 * i) for i in range(9)]
    assert [int(high) << 64 | int(low) for high, low in zip(*table, strict=True)] == expected


def test_compiling_is_not_recorded_as_solving(monkeypatch, tmp_path):
    """The clock moves only while a program is compiled, and by a tiny step when it is read."""
    now, compile_lowered = [0.0], programs.compile_lowered

    def clock():
        now[0] += 1e-6
        return now[0]

    def slowly(*arguments):
        now[0] += 200
        compile_lowered(*arguments)

    monkeypatch.setattr("time.perf_counter", clock)
    monkeypatch.setattr(programs, "compile_lowered", slowly)
    programs.jitted.cache_clear()
    programs.precompiled.clear()
    (row,) = ps.sweep(SMALL, 100, tmp_path, workers=1).summary
    assert now[0] > 500 and 0 < 100 * row["seconds"] < 1


def test_jax_arrays_stay_on_their_device(monkeypatch):
    host = SMALL.batch(3000)
    arrays = [jnp.asarray(array, np.float32) for array in host.arrays[:6]]
    batch = ps.Batch.from_arrays(*arrays, present=jnp.ones((6, 1), bool))
    assert all(isinstance(array, jax.Array) for array in batch.arrays[:6]) and batch.A is arrays[2]
    fetched, on_host = [], ps.Batch.on_host
    monkeypatch.setattr(ps.Batch, "on_host", lambda self: fetched.append(len(self)) or on_host(self))
    out = ps.solve_batch(batch)
    assert sum(fetched) <= 128 and (out.status == ps.solve_batch(host).status).all()
    assert [out[index].status for index in range(5)] == out.status[:5].tolist()
    np.testing.assert_array_equal(*(ps.domains(one[:5], check="host").upper for one in (batch, host)))
    with pytest.raises(ps.InputError, match=r"A\[2, 1, 0, 3\] is NaN"):
        ps.Batch.from_arrays(A=arrays[2].at[2, 1, 0, 3].set(jnp.nan), b=arrays[3])


def test_float64_and_subnormal_jax_arrays_keep_their_values():
    with jax.enable_x64(True):
        A, b = jnp.array([[[1.0], [-1.0]]] * 2), jnp.array([[1, -1 - 1e-12], [1 + 1e-12, -1]])
    out = ps.solve_batch(ps.Batch.from_arrays(0, 2, A, b, present=[True, True]))
    assert out.status.tolist() == [ps.Status.UNSAT, ps.Status.SAT]
    tiny = jnp.asarray(np.array([[-1e-45, 0]] * 2, np.float32))
    assert ps.solve_batch(ps.Batch.from_arrays(0, 2, np.zeros((2, 2, 1)), tiny)).counts["unsat"] == 2


def test_views_and_other_layouts_are_read_as_they_are():
    whole = SMALL.batch(20_000)
    expected = ps.solve_batch(whole)
    for index in (slice(3, 8195), slice(11_807, None), slice(None, None, -3), slice(19_999, None)):
        np.testing.assert_array_equal(ps.solve_batch(whole[index]).x, expected.x[index])
    columns_first = ps.Batch.from_arrays(*map(np.asfortranarray, whole.arrays[:6]))
    np.testing.assert_array_equal(ps.solve_batch(columns_first).x, expected.x)
    shared = ps.Batch.from_arrays(-1000, 1000, np.broadcast_to(whole.A[7], whole.A.shape), whole.b, whole.D, whole.e)
    assert (ps.solve_batch(shared).status == ps.solve_batch(jax.tree.map(np.array, shared)).status).all()


def test_batches_and_results_are_pytrees():
    batch = SMALL.batch(6)
    assert [leaf.shape for leaf in jax.tree.leaves(jax.tree.map(lambda array: array[:2], batch))][2] == (2, 6, 1, 5)
    optima = ps.optimize(batch, minimize=np.ones(5), check="host")
    for result in (ps.solve_batch(batch), ps.domains(batch, check="host"), optima):
        moved = jax.jit(lambda same: same)(result)
        assert type(moved) is type(result) and all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(moved))
        assert moved[0].status == result[0].status and repr(moved) == repr(result)
    code = "import polysa_jax as ps, jax; print(len(jax.tree.leaves(ps.family('edge').batch(1))))"
    assert python(code) == "6\n"


def test_a_key_serves_as_a_seed(tmp_path):
    batch, key = SMALL.batch(20), jax.random.split(jax.random.key(0))[1]
    points = [
        ps.solve_batch(batch, FEW_POINTS, seed=seed).x for seed in (5, jax.random.key(5), jax.random.PRNGKey(5), key)
    ]
    assert [np.array_equal(x, points[0], equal_nan=True) for x in points] == [True, True, True, False]
    done = ps.sweep(SMALL, 5, tmp_path, seed=key, workers=1)
    assert repr(done.problem(3)) == repr(SMALL.problem(3, key))
    with pytest.raises(ps.InputError, match="one key"):
        ps.solve_batch(batch, seed=jax.random.split(key))


@pytest.mark.parametrize("method", ["auto", "hsa"])
def test_a_device_that_runs_out_of_memory_gets_half_the_block(accelerator, monkeypatch, method):
    batch, call, widths = SMALL.batch(300), launch.Launcher.__call__, []
    expected = ps.solve_batch(batch).status

    def limited(self, program, *chunks, **options):
        if program.__name__ in ("find_bases", "create_block"):
            widths.append(len(jax.tree.leaves(chunks[0])[0]))
            if widths[-1] > widths[0] // room:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")
        return call(self, program, *chunks, **options)

    monkeypatch.setattr(launch.Launcher, "__call__", limited)
    room = 2
    try:
        assert (ps.solve_batch(batch, method).status == expected).all() and widths[-1] == widths[0] // 2
    finally:
        room = 10**9
        with monkeypatch.context() as patch:  # once nothing fits, the next call starts from whole blocks again
            patch.setattr(loading, "load", exhausted)
            assert "no memory" in ps.solve_batch(batch, method).reasons[0]
    room = 1
    assert (ps.solve_batch(batch, method).status == expected).all() and widths[-1] == widths[0]


def exhausted(*_):
    raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")


def test_a_shape_that_never_fits_spoils_no_other(monkeypatch):
    monkeypatch.setattr(loading, "load", exhausted)
    out = ps.solve_batch([ps.family("edge").problem(), ps.Problem([ps.real("z") > 0])])
    assert out.status.tolist() == [ps.Status.UNKNOWN, ps.Status.SAT] and "no memory" in out.reasons[0]


def test_a_backend_that_cannot_start_is_bad_input(tmp_path):
    if jax.default_backend() != "cpu":
        pytest.skip("this machine has a GPU, so the CUDA backend starts")
    for count in ("10", "1000000"):  # alone, and with worker processes
        command = [*COMMAND, "sweep", "--family", "edge", "--count", count, "--out", tmp_path / count]
        done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"JAX_PLATFORMS": "cuda"})
        assert done.returncode == 2 and "JAX_PLATFORMS=cuda" in done.stderr and "Traceback" not in done.stderr


def test_the_command_takes_check(tmp_path):
    arguments = ["sweep", "--family", "5,6,2,2000", "--count", 50, "--out", tmp_path, "--check"]
    assert "choose from device, host" in polysa(*arguments, "nobody").stderr
    assert polysa(*arguments, "host").exit_code == 0


FULL_PROCESS = """
import pathlib, polysa_jax as ps
from polysa_jax.xla import programs
mappings = lambda: pathlib.Path("/proc/self/maps").read_text().count("\\n")
batch = ps.family("edge").batch(100)
counts, before = ps.solve_batch(batch, backend="xla").counts, mappings()
programs.share_of_mappings = lambda: 0.9
programs.make_room(compilations=1000)
print(mappings() < before - 10, not programs.precompiled, ps.solve_batch(batch, backend="xla").counts == counts)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit on mappings is Linux's")
def test_compiled_code_is_dropped_before_the_process_runs_out_of_mappings():
    assert python(FULL_PROCESS).split() == ["True", "True", "True"]


@pytest.mark.parametrize(
    ("flags", "is_ours"),
    [
        ("--xla_cpu_prefer_vector_width=128", False),
        ("--xla_dump_to=dumps/xla_cpu_prefer_vector_width", True),
        ("", True),
    ],
)
def test_an_option_in_xla_flags_keeps_the_users_value(monkeypatch, flags, is_ours):
    given, jit = [], jax.jit
    programs.jitted(lambda: 0, (), None)  # XLA reads its flags once, and must not meet these
    monkeypatch.setenv("XLA_FLAGS", flags)
    monkeypatch.setattr(jax, "jit", lambda *call, **options: given.append(options) or jit(*call, **options))
    programs.jitted(lambda: 1, (), None)
    assert ("xla_cpu_prefer_vector_width" in given[-1]["compiler_options"]) == is_ours

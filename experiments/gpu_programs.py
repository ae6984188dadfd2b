"""This module lists every program that a GPU user reaches, with data for it, and counts how often the host waits."""

import contextlib
import dataclasses
import tempfile
from unittest import mock

import jax
import numpy as np
from jax import lax

import polysa_jax as ps
from experiments import workloads
from experiments.scenario_models import Network
from polysa_jax import traced
from polysa_jax.traced import batching
from polysa_jax.traced.platforms import Target
from polysa_jax.xla import devices, launch, programs

MOST_WAITING_LOOPS = 8
"""One traced program may have at most this many loops that make the host wait."""


def _with_an_equality(batch):
    return dataclasses.replace(batch, equal=np.broadcast_to(np.arange(batch.b.shape[1])[:, None] == 0, batch.b.shape))


def _with_integers(batch):
    return dataclasses.replace(batch, integer=np.broadcast_to(np.arange(batch.A.shape[3]) < 3, batch.lower.shape))


def _with_conjunctions(batch):
    numbers = np.maximum(np.arange(batch.b.shape[2], dtype=np.int16) - 1, 0)
    return dataclasses.replace(batch, alternative=np.broadcast_to(numbers, batch.b.shape))


def _deciding(method):
    return lambda problem: traced.solve(problem, method, key=jax.random.key(0))


def _minimum(problem):
    return traced.minimize(problem, problem.A.reshape(-1, problem.A.shape[-1])[0])


def _gradient(problem):
    return jax.grad(lambda b: _minimum(dataclasses.replace(problem, b=b)).value)(problem.b)


def traced_programs(count):
    """Return each traced program by name, as a function of one problem and `count` problems for it."""
    edge, clauses = ps.family("edge").batch(count, 1), ps.Family(10, 6, 20, 400, 6, 1.2).batch(count, 1)
    return {
        "`solve`": (_deciding("auto"), edge),
        "`minimize`, with its gradient": (lambda problem: (_minimum(problem), _gradient(problem)), edge.rows_only()),
        "`solve` with clauses": (_deciding("auto"), clauses),
        "`minimize` with clauses": (_minimum, clauses.rows_only()),
        "`solve` with conjunctions": (_deciding("auto"), _with_conjunctions(clauses)),
        "`minimize` with integers": (_minimum, _with_integers(clauses.rows_only())),
        "POLYSA": (_deciding("polysa"), edge),
        "POLYSA with an equality": (_deciding("polysa"), _with_an_equality(edge)),
        "DPOLYSA": (_deciding("dpolysa"), clauses),
        "DPOLYSA, the paper's setting": (_deciding(ps.Dpolysa.plain(capacity=64)), clauses),
    }


def model_programs(count):
    """Return the same as `traced_programs` for a model with parameters, whose function takes their values."""
    model, _ = (job := Network((2, 4, 2), count)).model()
    return {"`optimize` of a ReLU network": (lambda given: traced.optimize(model, given=given), job.given)}


def waits(function, batch):
    """Run an accelerator's program on the CPU, and count the tests of its loops and its branches.

    A GPU hands each of those to the host, and idles until it hears what comes next.
    """
    counted, while_loop, cond = [], lax.while_loop, lax.cond

    def noted(value):
        jax.debug.callback(lambda _: counted.append(1), value)
        return value

    with (
        mock.patch.dict(batching._SIZINGS, {Target.CPU: batching._SIZINGS[Target.ACCELERATOR]}),
        mock.patch("polysa_jax.traced.native_call._is_registered", lambda: False),
        mock.patch.object(lax, "while_loop", lambda going, *rest: while_loop(lambda state: noted(going(state)), *rest)),
        mock.patch.object(lax, "cond", lambda test, *rest: cond(noted(test), *rest)),
    ):
        for clear in (batching.for_one_problem.cache_clear, jax.clear_caches):
            clear()
        jax.block_until_ready(jax.jit(jax.vmap(function))(batch))
        jax.effects_barrier()
    for clear in (batching.for_one_problem.cache_clear, jax.clear_caches):
        clear()
    return len(counted)


def _use_everything(folder):
    """Run small jobs that between them launch every program of the host's functions, in both precisions."""
    small, clauses = ps.Family(5, 6, 2, tightness=0.3), ps.Family(4, 4, 2, t=3, tightness=0.9)
    polysa, options = ps.Polysa(capacity=24, partners=8, complete_below=0), {"precision": "float32", "backend": "xla"}
    ps.sweep([small, clauses], 200, folder, method=["auto", polysa], restarts=2, workers=1, **options)
    ps.solve_batch(_with_an_equality(small.batch(200)), **options)
    ps.solve_batch(small.batch(20), "hsa", **options)
    ps.solve_batch(ps.Family(260, 260, tightness=-1).batch(1), backend="xla")
    for workload in (workloads.transport, workloads.job_shop):
        arrays, costs = workload(np.random.default_rng(0), 8)
        ps.optimize(ps.Batch.from_arrays(**arrays), minimize=costs, **options)
    ps.solve_batch(_with_integers(_with_conjunctions(clauses.batch(8))), backend="xla")
    ps.sample(problem := ps.family(small, tightness=-1).problem(), 3)
    for method in (polysa, "hsa"):
        ps.trace(problem, method)


def launched_programs():
    """Return each jitted function that the host launches on a small accelerator, with its arguments' types."""
    found, execute, jitted = {}, launch.Launcher.execute, programs.jitted

    def unplaced(program, static, kind):
        """Jit a program, and keep a twin for any device, since the package's own `jit` is tied to the local CPU."""
        function = jitted(program, static, kind)
        twins[function] = jax.jit(function.__wrapped__), f"{program.__name__}{dict(static)}"
        return function

    def recorded(self, function, *arguments):
        twin, name = twins.get(function, (function, function.__name__))
        shapes = jax.tree.map(lambda one: jax.typeof(one) if hasattr(one, "dtype") else one, arguments)
        found.setdefault((name, jax.tree.structure(shapes)), (twin, shapes))
        return execute(self, function, *arguments)

    twins = {}
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.object(devices, "accelerator_memory", lambda _: 64 << 20))
        stack.enter_context(mock.patch.object(programs, "jitted", unplaced))
        stack.enter_context(mock.patch.object(launch.Launcher, "execute", recorded))
        _use_everything(stack.enter_context(tempfile.TemporaryDirectory()))
    return found

"""Meshes with explicit axes, which `jax.make_mesh` makes by default, and devices that have no float64."""

import os
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.optimize import linprog
from support import python

import polysa_jax as ps
from polysa_jax import traced

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(8, 4, 2)).astype("f4"), RNG.normal(0.5, size=(8, 4)).astype("f4"), np.float32([1, 2])


def highs(A, b):
    """Return the minimum and its gradient by b."""
    found = linprog(C, A, b, bounds=(-1, 1))
    return (found.fun, found.ineqlin.marginals) if found.success else (np.nan, np.zeros(len(b)))


def problem(A, b):
    return traced.Problem(lower=-1.0, upper=1.0, A=A, b=b)


def on_a_mesh(backend):
    mesh = jax.make_mesh((2, 2), ("i", "j"))
    values, slopes = map(np.array, zip(*map(highs, A, B), strict=True))
    status = np.where(np.isnan(values), ps.Status.UNSAT, ps.Status.SAT)
    assert 0 < np.isnan(values).sum() < 8

    def split(array, *axes):
        return jax.device_put(array, jax.NamedSharding(mesh, jax.P(*axes)))

    def minimum(A, b):
        return traced.minimize(problem(A, b), C, backend=backend).value

    def assert_near(found, expected):
        np.testing.assert_allclose(found, expected, atol=1e-3)

    with jax.set_mesh(mesh):
        decide = jax.jit(jax.vmap(lambda *own: traced.solve(problem(*own), backend=backend).status))
        decided = decide(split(A, "i"), split(B, "i"))
        assert decided.tolist() == status.tolist() and decided.sharding.spec == jax.P("i")
        assert "all-gather" not in decide.lower(split(A, "i"), split(B, "i")).compile().as_text()
        found = jax.vmap(jax.value_and_grad(minimum, 1))(split(A, "i", "j"), split(B, "i", "j"))
        assert_near(found[0], values)
        assert_near(found[1], slopes)
        for batch in (
            ps.Batch.from_arrays(-1, 1, A, B),
            ps.Batch.from_arrays(-1, 1, split(A, "i"), split(B, "i"), present=True),
        ):
            assert (ps.solve_batch(batch, backend=backend).status == status).all()
        placed = split(ps.Batch.from_arrays(-1, 1, A, B), "i")
        assert_near(ps.optimize(placed, minimize=split(C), backend=backend).value, values)
        clauses = split(A.reshape(8, 2, 2, 2), "i"), split(B.reshape(8, 2, 2), "i")
        best = [
            np.fmin.reduce([highs(M[[i, j]], b[[i, j]])[0] for i in (0, 1) for j in (2, 3)])
            for M, b in zip(A, B, strict=True)
        ]
        assert_near(jax.vmap(minimum)(*clauses), best)
        if backend == "native":
            pairs = jax.vmap(lambda A: jax.vmap(lambda b: minimum(A, b))(split(B, "j")))(split(A, "i"))
            assert_near(pairs, [[highs(matrix, b)[0] for b in B] for matrix in A])
            assert (ps.solve_batch(placed, "polysa").status == status).all()


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["native", "xla"])
def test_explicit_axes_split_the_problems_over_the_devices(backend):
    strict = {"JAX_NUMPY_RANK_PROMOTION": "raise", "JAX_NUMPY_DTYPE_PROMOTION": "strict"}
    code = f"import test_meshes; test_meshes.on_a_mesh({backend!r}); print('done')"
    assert python(code, JAX_NUM_CPU_DEVICES="4", PYTHONPATH=os.pathsep.join(sys.path), **strict) == "done\n"


def on_a_device_without_float64(platform):
    """This makes JAX report a default device of that kind, so it needs a process of its own."""
    real = jax.local_devices
    jax.local_devices = lambda backend=None: (
        real(backend=backend) if backend else [SimpleNamespace(platform=platform, id=0)]
    )
    batch = ps.family("edge").batch(100)
    with pytest.warns(RuntimeWarning, match=f"{platform} device has no usable float64.*the CPU solves"):
        assert ps.solve_batch(batch, backend="xla").counts == {"sat": 61, "unsat": 39, "unknown": 0}
    with pytest.raises(ps.InputError, match=r"no usable float64.*device='cpu'"):
        ps.solve_batch(batch, device=platform.lower())


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["tpu", "METAL"])
def test_the_cpu_stands_in_for_a_device_without_float64(platform):
    code = f"import test_meshes; test_meshes.on_a_device_without_float64({platform!r}); print('done')"
    assert python(code, PYTHONPATH=os.pathsep.join(sys.path)) == "done\n"


def test_a_trace_in_float64_is_refused_for_a_tpu():
    function = jax.jit(lambda *own: traced.solve(problem(*own)).status)
    assert "f64" not in function.trace(A[0], B[0]).lower(lowering_platforms=("tpu",)).as_text()
    with jax.enable_x64(True), pytest.raises(ps.InputError, match="tpu device has no usable float64"):
        function.trace(A[0].astype("f8"), B[0].astype("f8")).lower(lowering_platforms=("tpu",))

"""The native kernel inside JAX's transformations, and the array programs that stand in for it."""

import functools
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import assert_minimum
from scipy.optimize import linprog
from support import python

import polysa_jax as ps
from polysa_jax import traced

pytestmark = pytest.mark.usefixtures("strict_promotion")

RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(6, 4)), RNG.random((16, 6)), RNG.normal(size=4)
VALUES = [linprog(C, A, b, bounds=(-1, 1)).fun for b in B]


def least(b, backend=None):
    return traced.minimize(traced.Problem(-1.0, 1.0, A, b), C, backend=backend).value


def test_the_kernel_is_the_default_on_a_cpu_alone():
    def text(platform, backend=None):
        program = jax.jit(functools.partial(least, backend=backend)).trace(B[0])
        return program.lower(lowering_platforms=(platform,)).as_text()

    assert "polysa_jax_solve" in text("cpu") and "stablehlo.while" not in text("cpu")
    assert not any("polysa_jax_solve" in module for module in (text("cuda"), text("cpu", "xla")))


def test_scan_vmap_grad_and_eager_calls_agree_with_scipy():
    _, scanned = jax.lax.scan(lambda carry, b: (carry, least(b)), 0, B)
    nested = jax.vmap(jax.vmap(least))(B.reshape(4, 4, 6)).ravel()
    with jax.disable_jit():
        eager = least(B[0])
    np.testing.assert_allclose([*scanned, *nested, eager], [*VALUES, *VALUES, VALUES[0]], rtol=1e-5)
    duals = [linprog(C, A, b, bounds=(-1, 1)).ineqlin.marginals for b in B]
    np.testing.assert_allclose(jax.grad(lambda many: jax.lax.map(least, many).sum())(B), duals, atol=1e-5)


def test_an_exported_solve_holds_no_call_to_the_kernel():
    exported = jax.export.export(jax.jit(jax.vmap(least)))(B.astype(np.float32))
    assert "polysa_jax_solve" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(B.astype(np.float32)), VALUES, rtol=1e-3)


SHARDED = """
import jax, numpy as np
from jax.sharding import Mesh, PartitionSpec
from test_traced_backends import B, VALUES, least
mesh, split = Mesh(np.array(jax.devices()), ("i",)), PartitionSpec("i")
sharded = jax.shard_map(jax.vmap(jax.value_and_grad(least)), mesh=mesh, in_specs=split, out_specs=split)
values, gradients = jax.jit(sharded)(B)
print(np.allclose(values, VALUES, rtol=1e-5), np.array_equal(gradients, jax.vmap(jax.grad(least))(B)))
print(len(values.devices()))
"""


def test_shard_map_and_grad_together():
    path = os.pathsep.join(sys.path)
    assert python(SHARDED, JAX_NUM_CPU_DEVICES="4", PYTHONPATH=path).split() == ["True", "True", "4"]


@pytest.mark.parametrize("x64", [False, True])
def test_an_input_that_is_safe_already_is_proved_nearest(x64):
    """Two rows tie on the same number, and an optimum of 0 allows no error."""

    def nearest(G, h, u):
        one = jnp.eye(2)
        rows = {"A": jnp.block([[G, 0 * G], [one, -one], [-one, -one]]), "b": jnp.r_[h, u, -u]}
        problem = traced.Problem(jnp.array([-1.0, -1, 0, 0]), jnp.array([1.0, 1, 20, 20]), **rows)
        return problem, traced.minimize(problem, jnp.array([0.0, 0, 1, 1]))

    rng = np.random.default_rng(0)
    with jax.enable_x64(x64):
        data = rng.normal(size=(256, 3, 2)), rng.uniform(0.05, 0.6, (256, 3)), rng.normal(size=(256, 2))
        problem, best = jax.device_get(jax.jit(jax.vmap(nearest))(*data))
    assert (best.status == traced.MinimumStatus.OPTIMAL).all() and (best.value == 0).sum() > 20
    batch, c = (
        ps.Batch.from_arrays(problem.lower, problem.upper, problem.A, problem.b),
        np.tile([0.0, 0, 1, 1], (256, 1)),
    )
    for index in range(40):
        assert_minimum(batch, c, index, "optimal", best.value[index], best.x[index], "1e-9" if x64 else "1e-3")


def test_a_float32_tie_counts_only_if_it_holds_for_the_decimals_too():
    """Doubling a float is exact, but its shortest decimal need not double. The host reads the decimals."""
    numbers = np.random.default_rng(1).random(200).astype(np.float32)
    A, b = np.float32([[1], [2]]), np.c_[numbers, 2 * numbers]
    status = jax.vmap(lambda one: traced.solve(traced.Problem(A=A, b=one, equal=True)).status)(b)
    on_host = ps.solve_batch(ps.Batch.from_arrays(A=A, b=b, equal=True))
    assert on_host.unsat.any() and (np.asarray(status) == np.where(on_host.sat, ps.Status.SAT, ps.Status.UNKNOWN)).all()


@pytest.mark.parametrize(
    ("a", "b", "c"), [(1e-20, 1e20, 1e-20), (1.0, 1e20, 1e20), (1e-20, 1e-20, 1e20)], ids=["x", "value", "y"]
)
def test_an_optimum_that_float32_cannot_hold_is_unknown(a, b, c):
    def status(dtype):
        problem = traced.Problem(A=jnp.array([[a]], dtype), b=jnp.array([b], dtype))
        return traced.minimize(problem, jnp.array([-c], dtype)).status

    assert status(jnp.float32) == traced.MinimumStatus.UNKNOWN
    with jax.enable_x64(True):
        assert status(jnp.float64) == traced.MinimumStatus.OPTIMAL


def test_subnormals_are_not_flushed_on_xlas_threads():
    with jax.enable_x64(True):
        problem = traced.Problem(jnp.array([1e-310]), jnp.array([0.0]))
        assert jax.jit(traced.solve)(problem).status == ps.Status.UNSAT

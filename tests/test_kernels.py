import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from polysa_jax import kernels
from polysa_jax.kernels import Region, hull, polyhedron, selection, walk
from polysa_jax.queries import chains, extremes, live_walk
from polysa_jax.solvers import auto, branching, hsa, ordering, polysa

CORNERS = np.array([[False, False], [False, True], [True, False], [True, True]])


def test_cut_inside_a_callers_jit_and_vmap():
    square = polyhedron.create(jnp.zeros(2), jnp.ones(2), CORNERS)
    cut = jax.jit(jax.vmap(lambda b: kernels.cut(square, jnp.ones(2), b, jax.random.key(0))))
    after, statistics = cut(jnp.array([2.0, 0.5, -1.0]))
    assert after.points.dtype == jnp.float32
    assert np.array(statistics).T.tolist() == [[4, 0, 0], [4, 3, 3], [0, 0, 4]]
    assert np.allclose(after.points[1], [[0, 0], [0, 0.5], [0.5, 0], [0.25, 0.25]])
    assert kernels.check(square, jnp.ones(2), 1.0).tolist() == [True, True, True, False]


def test_hull_reports_overflow():
    for capacity, kept in ((4, 4), (8, 5)):
        result = hull.cut(hull.create(jnp.zeros(2), jnp.ones(2), capacity), jnp.ones(2), 1.5, 2)
        assert (result.statistics.alive, result.hull.polyhedron.alive.sum()) == (5, kept)


def test_walk_finds_an_optimum_or_multipliers_in_the_callers_dtype():
    def solve(b):
        region = Region(jnp.zeros(2), jnp.full(2, 4.0), jnp.array([[-1.0, -2.0]]), b[None], jnp.zeros(1, bool))
        return walk.solve(region, jnp.ones(2))

    found = jax.jit(jax.vmap(solve))(jnp.array([-10.0, -13.0]))
    assert found.status.tolist() == [walk.FEASIBLE, walk.DEAD_END] and found.x.dtype == jnp.float32
    assert np.allclose(found.x[0], [2, 4], atol=0.01) and found.y[1, 0] > 0


@pytest.mark.parametrize("n", [1, 3, 11, 15, 50])
def test_face_corners_are_distinct_and_even(n):
    size = min(2**n, 2 * n**3, 10_000)
    corners = selection.face_corners(0, n, size)
    assert len(np.unique(corners, axis=0)) == size and (corners.sum(0) == size // 2).all()


def every_kernel(dtype):
    def floats(*shape):
        return np.zeros(shape, dtype)

    regions = Region(floats(8, 4), floats(8, 4), floats(8, 12, 4), floats(8, 12), np.zeros((8, 12), bool))
    one, words, partial = Region(*(part[0] for part in regions)), np.zeros((4, 2), np.uint32), functools.partial
    runs = (regions, floats(8, 12), np.zeros(8, int))
    yield partial(auto.screen_block, t=1), regions, np.int32(24)
    yield partial(auto.screen_block, t=3), regions, np.int32(8)
    yield auto.walk_block, (regions, floats(8, 4)), floats(3)
    yield (
        partial(branching.search_block, t=3, steps=96),
        (regions, np.zeros((8, 12), np.int16), np.zeros(8, np.int16)),
        None,
    )
    yield ordering.scores_block, regions, selection.sample(0, 4, 4)
    yield partial(polysa.runs_block, capacity=16, partners=4), runs, (words, None)
    yield partial(polysa.runs_block, capacity=16, partners=1), runs, (words, np.zeros((4, 16, 4), bool))
    yield hsa.widen_block, regions, None
    yield lambda r: hsa.cut_block(hsa.create_block(r.lower, r.upper, 32), r.A[:, 0], r.b[:, 0], 4), regions
    yield extremes.faces_block, regions, None
    yield chains.chains_block, words, (one.A, one.b, one.lower, np.int32(5))
    yield lambda region: live_walk._resume(*live_walk._start(region), region, region.equal), one


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_kernel_lowers_for_cuda(dtype):
    with jax.enable_x64(True):
        for kernel, *arguments in every_kernel(dtype):
            module = jax.export.export(jax.jit(kernel), platforms=["cuda"])(*arguments).mlir_module()
            assert not any(word in module for word in ("callback", "outfeed", "infeed"))
            products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
            assert all("HIGHEST" in line for line in products)
            assert dtype == np.float64 or not any("f64" in line for line in products)


def test_accelerator_blocks_and_chunks_follow_its_memory(monkeypatch):
    from polysa_jax.solvers import devices, engine, launch
    from polysa_jax.solvers.settings import Settings

    sizes = []
    for memory in (2 << 30, 16 << 30):
        monkeypatch.setattr(devices, "accelerator_memory", lambda _, memory=memory: memory)
        sizes.append((engine.chunk_size(15, 10, 1, 40, Settings()), launch.lanes_for(192, 10**7, memory)))
    assert sizes[1] == (8 * sizes[0][0], 8 * sizes[0][1]) and min(sizes[0]) > 4096

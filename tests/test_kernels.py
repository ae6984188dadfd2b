import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polysa_jax import kernels
from polysa_jax.kernels import Region, chords, hull, polyhedron, selection, walk

pytestmark = pytest.mark.usefixtures("strict_promotion")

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


def test_dual_simplex_finds_an_optimum_or_multipliers_in_the_callers_dtype():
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


@jax.jit(static_argnames="partners")
def cut_and_blended(region, points, weights, partners):
    before, key = kernels.Polyhedron(points, jnp.ones(len(points), bool)), jax.random.key(0)
    after, statistics = polyhedron.cut_all(before, region, key, partners)
    with kernels.region.usual_promotion():
        cuts = chords.cut_all(
            chords.RowValues(region.A @ points.T - region.b[:, None], region.equal), before.alive, key, partners
        )
        return after, statistics, cuts.excess, chords.origins(weights, cuts.chords)


@pytest.mark.parametrize("partners", [1, 3, 7, 40])
@given(st.integers(0, 2**32))
def test_cuts_on_the_rows_values_agree_with_the_points(partners, seed):
    rng = np.random.default_rng(seed)
    A, b, points, weights = (
        rng.normal(size=(5, 4)) / 2,
        rng.uniform(-0.3, 0.6, 5),
        rng.uniform(-1, 1, (10, 4)),
        rng.random(10),
    )
    region = Region(-np.ones(4), np.ones(4), A, b, rng.random(5) < 0.15)
    with jax.enable_x64(True):
        (after, alive), counts, excess, origins = jax.device_get(cut_and_blended(region, points, weights, partners))
    assert np.allclose(excess, A @ after.T - b[:, None]) and np.allclose(origins @ points, weights @ after)
    assert (excess[:, alive] < 1e-9).all() and (excess[region.equal][:, alive] > -1e-9).all()
    assert (
        counts.alive[-1] == alive.sum() and (-np.diff(counts.alive, prepend=10) == counts.removed - counts.made).all()
    )

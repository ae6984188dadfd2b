"""Samples fill a region at any scale, and cover every value of the Booleans."""

import itertools
import tracemalloc
from fractions import Fraction

import pytest
from scipy import stats

import polysa_jax as ps


def is_uniform(values):
    return stats.kstest(list(map(float, values)), "uniform").pvalue > 1e-3


@pytest.mark.parametrize("scale", [10**60, 10**400, Fraction(1, 10**60)], ids=["1e60", "1e400", "1e-60"])
@pytest.mark.parametrize("declared", [True, False])
def test_a_triangle_with_sides_of_any_length(scale, declared):
    z, w = ps.real("z", 0, scale if declared else None), ps.real("w", 0, 1)
    found = ps.sample(ps.Problem([z / scale + w < 1]), 300)
    assert is_uniform((1 - one["z"] / scale) ** 2 for one in found) and is_uniform((1 - one["w"]) ** 2 for one in found)


def test_free_variables_reach_the_scale_of_their_rows():
    z, w = ps.real("z"), ps.real("w")
    sizes = sorted(abs(one["z"]) for one in ps.sample(ps.Problem([z / 10**60 + w < 1]), 100))
    assert sizes[10] > 10**59


def test_a_needle_across_the_axes():
    u, v, w = ps.reals("v", 3, 0, 1)
    width = Fraction(1, 10**40)
    found = ps.sample(ps.Problem([u - v <= width, v - u <= width, w - u <= width, u - w <= width]), 300)
    assert len(found) == 300 and is_uniform(one[u] for one in found)


def test_every_assignment_of_a_few_booleans_is_found():
    flags = [ps.boolean(f"p{index}") for index in range(7)]
    p, q = flags[:2]
    found = ps.sample(ps.Problem([p | q]), 10)
    assert sorted(tuple(one.values()) for one in found) == [(0, 1), (1, 0), (1, 1)] and found.reason
    odd = ps.Problem([ps.any_of(sum(flags) == count for count in (1, 3, 5, 7))])
    assert {tuple(one.values()) for one in ps.sample(odd, 100)} == {
        values for values in itertools.product((0, 1), repeat=7) if sum(values) % 2
    }
    assert len(ps.sample(ps.Problem([ps.any_of(flags)]), 200)) == 127


def test_booleans_vary_beside_reals_and_past_any_list():
    p, q, x = ps.boolean("p"), ps.boolean("q"), ps.real("x", 0, 1)
    found = ps.sample(ps.Problem([p | q, x < 0.5]), 60)
    assert {(one[p], one[q]) for one in found} == {(0, 1), (1, 0), (1, 1)} and len({one[x] for one in found}) == 60
    assert len(ps.sample(ps.Problem([ps.any_of(ps.boolean(f"p{index}") for index in range(70))]), 100)) == 100


def test_isolated_points_are_not_capped_at_the_number_of_regions():
    x = ps.real("x")
    assert len(ps.sample(ps.Problem([ps.any_of(x == value for value in range(50))]), 60)) == 50


def test_a_large_region_is_sampled_in_memory_that_fits_it():
    w = ps.reals("w", 1000, 0, 1)
    problem = ps.Problem([w.sum() <= 900])
    tracemalloc.start()
    found = ps.sample(problem, 3)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(found) == 3 and is_uniform(found.points.ravel()) and peak < 8 * 1000**2

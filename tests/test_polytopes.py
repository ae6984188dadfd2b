"""`hull`, `volume` and `center`, against Qhull, Z3, the corpus and exact brute force."""

import itertools
import math
import pickle
from fractions import Fraction

import numpy as np
import oracles
import pandas as pd
import pytest
import z3
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.optimize import linprog
from scipy.spatial import ConvexHull
from support import CORPUS, answer, corpus_cases, polysa
from test_projections import meaning, texts

import polysa_jax as ps

x, y, z = (ps.real(name) for name in "xyz")
TRIANGLE = "begin\n4 3 rational\n1 0 0\n1 4 0\n1 0 1/2\n1 1 0.1\nend\n"


def box(lower, upper, variables=(x, y, z)):
    return ps.all_of((low <= one) & (one <= high) for one, low, high in zip(variables, lower, upper, strict=False))


@st.composite
def generators(draw):
    vectors = st.tuples(*[oracles.NUMBERS] * draw(st.integers(1, 4)))
    return [draw(st.lists(vectors, min_size=least, max_size=most)) for least, most in ((1, 9), (0, 2), (0, 1))]


@given(generators())
def test_a_hull_is_just_the_combinations_of_its_generators(vectors):
    points, rays, lines = vectors
    found = ps.hull(points, rays=rays, lines=lines)
    weights = [z3.Real(f"w{at}") for at in range(sum(map(len, vectors)))]
    facts = [sum(weights[: len(points)]) == 1, *(one >= 0 for one in weights[: len(points) + len(rays)])]
    for name, entries in zip(found.names, zip(*points, *rays, *lines, strict=True), strict=True):
        facts.append(z3.Real(name) == sum(map(lambda one, entry: one * oracles.z3_number(entry), weights, entries)))
    assert not oracles.satisfiable(*facts, z3.Not(meaning(found)))
    assert not oracles.satisfiable(meaning(found), z3.ForAll(weights, z3.Not(z3.And(facts))), logic="LRA")
    assert not len(ps.redundant(found))
    assert ps.volume(found) == ps.volume(ps.Problem(found.constraints, found.variables))


@pytest.mark.parametrize(("count", "n"), [(5000, 2), (2000, 3), (60, 4), (25, 6)])
def test_hulls_and_volumes_match_qhull(count, n):
    points = np.random.default_rng(n).normal(size=(count, n))
    found, theirs = ps.hull(points), ConvexHull(points)
    assert len(found.constraints) == len(theirs.simplices)
    assert float(ps.volume(found)) == pytest.approx(theirs.volume, rel=1e-12)
    assert all(point in found for point in points[:20])


def test_points_that_floats_cannot_tell_apart():
    far, tiny = 10**30, Fraction(1, 10**400)
    assert ps.volume(ps.hull([[far, far], [far + 1, far], [far, far + 1], [far + tiny, far + tiny]])) == Fraction(1, 2)
    assert ps.volume(ps.hull([[0, 0], [1, 1], [2, 2 + tiny]])) == tiny / 2
    assert ps.volume(ps.hull(np.array([[0.1, 0.2], [0.2, 0.3], [0.3, 0.4]]))) == 0
    assert ps.volume(ps.hull(np.array([[0, 0], [1e300, 0], [0, 1e-300]]))) == Fraction(1, 2)


def test_the_forms_of_points():
    frame = pd.DataFrame({"y": [0, 0, 2], "x": [0, 4, 0]})
    wanted = ["x + 2*y <= 4", "x >= 0", "y >= 0"]
    assert texts(ps.hull(frame, [x, y])) == texts(ps.hull(frame.to_dict("records"), ["x", "y"])) == wanted
    assert ps.hull(frame).names == ("y", "x") and texts(ps.hull([3, 1, 2])) == ["x1 <= 3", "x1 >= 1"]
    assert texts(ps.hull(np.empty((0, 2)))) == ["false"] and ps.hull([], [x]).names == ("x",)
    union = ps.Problem([box([0, 0], [1, 1]) | ((x >= 3) & (y == 0))])
    assert texts(ps.hull(ps.vertices(union))) == ["x >= 0", "y <= 1", "y >= 0"]
    wedge = ps.Problem([x >= 0, y >= 0, x - 2 * y <= 4])
    assert ps.contains(wedge, turned := ps.hull(ps.vertices(wedge), iter("yx"))) and ps.contains(turned, wedge)
    assert ps.volume(ps.hull(np.random.default_rng(0).integers(0, 4, (50_000, 3)))) == 27
    square = ps.Problem([box([0, 0], [1, 1])])
    assert ps.contains(square, ps.hull(ps.sample(square, 9)))


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([[0, 1], [2]], {}, "one length"),
        ([[0, math.nan]], {}, "row 0 of points: NaN"),
        ([[0, 1]], {"variables": [x]}, "2 coordinates, and there are 1"),
        ([[0, 1]], {"rays": [[1]]}, "the rays have 1"),
        ([[0, 1]], {"variables": [x, x]}, "different names"),
        ([[5]], {"variables": ps.real("u", 0, 1)}, "leaves the bounds"),
        ([[0]], {"variables": ps.integer("n")}, "real variables"),
        ("points.ext", {}, "must be a table"),
    ],
)
def test_bad_points_are_named(points, options, message):
    with pytest.raises(ps.InputError, match=message):
        ps.hull(points, **options)


def test_ext_files(tmp_path):
    (path := tmp_path / "triangle.ext").write_text(TRIANGLE + "hull\nmaximize 0 1 1\n")
    assert ps.optimize(ps.read(path)).value == 4 and answer("volume", path) == {"status": "finite", "volume": "1"}
    cone = ps.parse("V-representation\nlinearity 1 2\nbegin\n2 4 integer\n0 1 0 0\n0 0 1 1\nend")
    assert texts(cone) == ["x1 >= 0", "x2 - x3 = 0"]
    for problem in (cone, ps.read(path), ps.parse("begin\n2 2 integer\n-1 1\n0 -1\nend")):
        ps.write(problem, tmp_path / "rows.ine")
        polysa("convert", tmp_path / "rows.ine", tmp_path / "back.ext")
        back = ps.read(tmp_path / "back.ext")
        assert ps.contains(back, problem) and ps.contains(problem, back)
    for command in ("solve", "volume", "vertices"):
        assert "time limit" in answer(command, path, "--time-limit", 0)["reason"]


def comparisons(formula):
    return [formula] if len(formula) == 3 else [atom for part in formula[1] for atom in comparisons(part)]


def area_by_slabs(spec):
    """Between two crossings of lines, the solutions above each x have a length that is linear in x."""
    bounds, formulas = spec
    lines = [(*rates, bound) for formula in formulas for rates, _, bound in comparisons(formula)]
    lines += [(1, 0, end) for end in bounds[0]] + [(0, 1, end) for end in bounds[1]]
    lines = [tuple(map(oracles.rational, line)) for line in lines]
    pairs = itertools.combinations(lines, 2)
    xs = sorted({(c * e - b * f) / (a * e - b * d) for (a, b, c), (d, e, f) in pairs if a * e != b * d})
    area = 0
    for left, right in itertools.pairwise(xs):
        middle = (left + right) / 2
        for low, high in itertools.pairwise(sorted({(c - a * middle) / b for a, b, c in lines if b})):
            area += (right - left) * (high - low) * oracles.solves(spec, {0: middle, 1: (low + high) / 2})
    return area


@given(oracles.specs(nested=True, boxed=True, n=2, most=3))
def test_areas_of_unions(spec):
    assert ps.volume(oracles.ours(spec)) == area_by_slabs(spec)


def test_overlapping_boxes_count_once():
    corners, filled = np.random.default_rng(0).integers(0, 6, (12, 2, 3)), np.zeros((12, 12, 12), bool)
    for low, size in corners:
        filled[tuple(map(slice, low, low + size))] = True
    union = ps.Problem([ps.any_of(box(low, low + size) for low, size in corners)])
    assert ps.volume(union) == filled.sum() and ps.volume(ps.project(union, [x, y])) >= filled.any(2).sum()


@pytest.mark.parametrize(
    ("constraints", "volume"),
    [
        ([x >= 1, x <= 0], 0),
        ([x == y], 0),
        ([x <= y, y <= x, z >= 0], 0),
        ([x >= 0, x <= 1, y != 0], math.inf),
        ([x >= 0, y >= 0, x - y <= 1], math.inf),
        ([box([0, 0], [2, 2]) | (x == 7), x != y], 4),
        ([abs(x) + abs(y) + abs(z) < 1], Fraction(4, 3)),
        ([box([-3, 0], [2, 1]), ps.sqrt(x) != 1], 2),
        ([x >= 2 * ps.boolean("p"), x <= 1 + 4 * ps.boolean("p")], 4),
        ([ps.reals("v", 40, 0, 2)[:20].sum() <= 1, ps.reals("v", 40, 0, 2) >= 0], Fraction(2**20, math.factorial(20))),
    ],
)
def test_volumes_of_odd_regions(constraints, volume):
    assert ps.volume(ps.Problem(constraints)) == volume


def test_a_very_long_volume_prints_and_stays_exact():
    found = ps.volume(ps.Problem([box([0], [1 + Fraction(1, 7**9000)])]))
    assert found == 1 + Fraction(1, 7**9000) and repr(found) == "Fraction(about 1.0)"
    assert pickle.loads(pickle.dumps(found)) == found


def qhull_volume(points):
    """Some polytopes of the corpus are too thin for floats, so exact Gram–Schmidt first makes them round."""
    axes = []
    for column in (np.array(points) - np.mean(points, axis=0)).T:
        axes.append(column - sum(axis * (axis @ column) / (axis @ axis) for axis in axes))
    sizes = [max(abs(axis)) for axis in axes]
    return ConvexHull((np.array(axes).T / sizes).astype(float), qhull_options="QJ").volume * float(math.prod(sizes))


KNOWN_VOLUMES = {"cube12": 2**12, "cross10": Fraction(2**10, math.factorial(10)), "cross6": Fraction(64, 720)}


@pytest.mark.parametrize("row", corpus_cases("ine"))
def test_the_polytopes_of_the_corpus(row):
    problem = ps.read(path := CORPUS / row["file"])
    vertices, volume = ps.vertices(problem), ps.volume(problem)
    if len(vertices.points) < 100:
        hull = ps.hull(vertices)
        assert ps.volume(hull) == volume and (len(hull.constraints) > 100 or ps.contains(hull, problem))
    if row["expected"] != "polytope":
        assert volume == (math.inf if row["expected"] == "unbounded" else 0)
        return
    n, shadow = len(problem.names), ps.project(problem, problem.names[:2])
    assert ps.contains(shadow, problem) and ps.contains(ps.hull([one[:2] for one in vertices.exact_points]), shadow)
    if n > 5:  # Qhull takes minutes, but another order of the coordinates gives other pyramids
        assert volume == KNOWN_VOLUMES.get(
            path.stem, ps.volume(ps.Problem(problem.constraints, problem.variables[::-1]))
        )
    elif volume:
        assert float(volume) == pytest.approx(qhull_volume(vertices.exact_points), rel=1e-5, abs=0)
    else:
        assert np.linalg.matrix_rank(vertices.points - vertices.points[0]) < n


def test_a_redundant_bound_does_not_blow_up_the_enumeration():
    shares = ps.reals("share", 30, 0, 1)
    for rows in ([shares.sum() == 1], [shares[:-1] + shares[1:] <= 1, shares.sum() == 1]):
        assert len(ps.vertices(ps.Problem(rows), memory_limit=1 << 20).points) == 30


@pytest.mark.parametrize("seed", range(3))
def test_a_convex_center_matches_highs(seed):
    arrays = (problem := ps.Family(3 + 6 * seed, 20, tightness=-0.8).problem(seed=seed)).to_arrays()
    eye = np.eye(len(problem.names))
    A, b = np.vstack([arrays["A"], eye, -eye]), np.r_[arrays["b"], arrays["upper"], -arrays["lower"]]
    theirs = linprog(np.r_[0 * eye[0], -1], np.c_[A, np.linalg.norm(A, axis=1)], b, bounds=(None, None))
    ball = ps.center(problem)
    assert float(ball.radius) == pytest.approx(-theirs.fun) and 0 <= ball.bound / ball.radius - 1 < 1e-16


@given(oracles.specs(nested=True, boxed=True, n=2, most=3))
def test_a_ball_fits(spec):
    ball, (variables, facts) = ps.center(oracles.ours(spec)), oracles.theirs(spec)
    assert ball.status == ("optimal" if oracles.satisfiable(*facts) else "infeasible")
    if ball.solution is None:
        return
    assert oracles.solves(spec, ball.solution) and ball.radius <= ball.bound <= ball.radius * (1 + Fraction(2, 10**9))
    squares = (
        (one - oracles.z3_number(value)) ** 2 for one, value in zip(variables, ball.solution.values(), strict=True)
    )
    assert not oracles.satisfiable(
        sum(squares) < oracles.z3_number(ball.radius**2), z3.Not(z3.And(facts)), logic="QF_NRA"
    )
    assert (ball.radius > 0) == (area_by_slabs(spec) > 0)


@pytest.mark.parametrize("seed", range(6))
def test_no_ball_on_a_grid_is_larger(seed):
    rng, step = np.random.default_rng(seed), 0.01
    hulls = [ps.hull(rng.integers(0, 4, 2) + rng.integers(0, 5, (5, 2))) for _ in range(4)]
    grid = np.stack(np.mgrid[-1:8:step, -1:8:step], -1)
    inside = np.any([(grid @ one["A"].T <= one["b"]).all(-1) for one in map(ps.Problem.to_arrays, hulls)], 0)
    ball = ps.center(ps.Problem([ps.any_of(ps.all_of(row.formula for row in one.constraints) for one in hulls)]))
    assert float(ball.radius) == pytest.approx(step * ndimage.distance_transform_edt(inside).max(), abs=4 * step)


@pytest.mark.parametrize(
    ("constraints", "radius"),
    [
        ([box([0, 0], [1, 2]) | box([1, 0], [2, 2])], 1),
        ([box([0, 0, 0], [1, 1, 1]) | box([5, 5, 5], [8, 9, 9]) | box([-9, 0, 0], [-7, 2, 2])], Fraction(3, 2)),
        ([box([0, 0], [2, 1]) | box([0, 0], [1, 2])], 2 - math.sqrt(2)),
        ([box([-3, -1], [3, 1]) | box([-1, -3], [1, 3])], math.sqrt(2)),
        ([box([0, 0, 0], [2, 2, 2]), (x <= 1) | (y <= 1) | (z <= 1)], math.sqrt(3) / (1 + math.sqrt(3))),
        ([box([0, 0], [2, 2]), (x != 1) | (y != 1)], 2 - math.sqrt(2)),
        ([x >= 0, x <= 10, x != 4], 3),
        ([x >= 0, x <= 1, y >= 0], Fraction(1, 2)),
        ([(abs(x) <= 1) | (abs(y) <= 1)], math.sqrt(2)),
        ([(x <= 0) | (y <= 0), x != y], math.inf),
    ],
)
def test_balls_span_pieces_and_avoid_holes(constraints, radius):
    ball = ps.center(ps.Problem(constraints))
    assert ball.radius == (pytest.approx(radius, rel=2e-9) if isinstance(radius, float) else radius)
    assert ball.status == ("unbounded" if radius == math.inf else "optimal")


def test_a_flat_region_has_a_central_point():
    ball = ps.center(ps.Problem([ps.reals("share", 3, 0).sum() == 1]))
    assert ball.radius == 0 and list(ball.solution.values()) == [Fraction(1, 3)] * 3
    ray = ps.Problem([x == y, x > 0, x != 1])
    assert ps.center(ray).solution in ray


def test_limits_give_a_reason():
    large, cloud = ps.Family(14, 40, tightness=-0.4).problem(seed=1), np.random.default_rng(0).normal(size=(300, 12))
    for call in (
        lambda **limit: ps.volume(large, **limit),
        lambda **limit: ps.hull(cloud, **limit),
        lambda **limit: ps.project(large, large.names[:7], **limit),
    ):
        with pytest.raises(ps.LimitReached, match="time limit"):
            call(time_limit=0.2)
        with pytest.raises(ps.LimitReached, match="memory limit"):
            call(memory_limit=1 << 16)
    assert "time limit" in ps.center(large, time_limit=0).reason
    with pytest.raises(ps.LimitReached, match="time limit"):
        ps.contains(large, large, time_limit=0)


@pytest.mark.parametrize("query", [ps.volume, ps.center, lambda problem: ps.project(problem, "x")])
def test_integers_and_parameters_are_refused(query):
    with pytest.raises(ps.InputError, match="integer"):
        query(ps.Problem([x <= ps.integer("n", 0, 3)]))
    with pytest.raises(ps.InputError, match="parameter"):
        query(ps.Problem([x <= ps.parameter("limit")]))

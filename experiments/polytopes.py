"""This module times hulls, vertices, projections and volumes beside Qhull in floats and cddlib in rationals.

Run as a module, this times one side of one case in a new process, and prints that as JSON.
"""

import importlib.util
import itertools
import json
import sys
from fractions import Fraction
from typing import NamedTuple

import numpy as np

import polysa_jax as ps
from experiments.harness import duration, table, times
from experiments.peers import clocked
from experiments.processes import output

PEER_LIMIT = 30
CDD_ROUTES = {"project": ("by elimination", "by vertices")}


class Case(NamedTuple):
    """A `Case` is one task. A hull has `size` normal points, and the others `size` random rows in the box [-2, 2]ⁿ."""

    task: str
    n: int
    size: int
    kept: int = 0

    def label(self):
        if self.task == "hull":
            return f"hull of {self.size:,} points in {self.n} variables"
        goal = f", on {self.kept}" * bool(self.kept)
        return f"{self.task}: {self.size} rows in {self.n} variables{goal}"

    def points(self):
        return np.random.default_rng(0).normal(size=(self.size, self.n))

    def rows(self):
        rng = np.random.default_rng(0)
        return rng.normal(size=(self.size, self.n)), rng.uniform(0.8, 1.5, self.size)

    def halfspaces(self):
        """Return the rows as `[b, -A]`, with the box."""
        (A, b), eye = self.rows(), np.eye(self.n)
        return np.column_stack([np.r_[b, np.full(2 * self.n, 2.0)], -np.vstack([A, eye, -eye])])


CASES = [
    *(Case("hull", 3, 30), Case("hull", 3, 2000), Case("hull", 6, 40)),
    *(Case("vertices", 4, 20), Case("vertices", 7, 30)),
    *(Case("project", 4, 20, 2), Case("project", 8, 24, 2), Case("project", 6, 20, 3), Case("project", 9, 12, 8)),
    *(Case("volume", 4, 20), Case("volume", 6, 24)),
]


def ours(case):
    """Return a function that does the task exactly, from the arrays on. Its answer is a count or a volume."""
    if case.task == "hull":
        points = case.points()
        return lambda: len(ps.hull(points).constraints)
    A, b = case.rows()

    def run():
        problem = ps.Batch.from_arrays(-2, 2, A, b)[0]
        if case.task == "project":
            return len(ps.project(problem, problem.names[: case.kept]).constraints)
        return float(ps.volume(problem)) if case.task == "volume" else len(ps.vertices(problem).exact_points)

    return run


def _beyond_the_box(normals):
    """Count the rows that are not bounds, since our projections keep the bounds with the variables."""
    return int((np.count_nonzero(np.abs(np.array(normals, float)) > 1e-9, axis=1) > 1).sum())


def qhull(case):
    """Return a function that does the task with Qhull, which is given an interior point.

    Qhull triangulates a facet, and the copies are not counted.
    """
    from scipy.spatial import ConvexHull, HalfspaceIntersection

    points, spaces = case.points(), -np.roll(case.halfspaces(), -1, axis=1)

    def run():
        if case.task == "hull":
            return len(ConvexHull(points).equations)
        vertices = HalfspaceIntersection(spaces, np.zeros(case.n)).intersections
        if case.task == "project":
            return _beyond_the_box(np.unique(ConvexHull(vertices[:, : case.kept]).equations.round(7), axis=0)[:, :-1])
        return ConvexHull(vertices).volume if case.task == "volume" else len(vertices)

    return run


def cddlib(case, route):
    """Return a function that does the task with cddlib, which reads the same decimals as we do.

    It has no volume, so there it only lists the vertices.
    """
    import cdd
    import cdd.gmp as exact

    def converted(rows, kind, order=None):
        polyhedron = exact.polyhedron_from_matrix(exact.matrix_from_array(rows, rep_type=kind), order)
        return exact.copy_output(polyhedron).array

    numbers = np.column_stack([np.ones(case.size), case.points()]) if case.task == "hull" else case.halfspaces()
    rows = [[Fraction(repr(value)) for value in row] for row in numbers.tolist()]

    def by_elimination():
        matrix = exact.matrix_from_array(rows, rep_type=cdd.RepType.INEQUALITY)
        for _ in range(case.n - case.kept):
            exact.matrix_redundancy_remove(matrix := exact.fourier_elimination(matrix))
        return _beyond_the_box([row[1:] for row in matrix.array])

    def by_vertices():
        points = [vertex[: 1 + case.kept] for vertex in converted(rows, cdd.RepType.INEQUALITY)]
        return _beyond_the_box([row[1:] for row in converted(points, cdd.RepType.GENERATOR)])

    if case.task == "project":
        return by_elimination if route == "by elimination" else by_vertices
    kind = cdd.RepType.GENERATOR if case.task == "hull" else cdd.RepType.INEQUALITY
    return lambda: len(converted(rows, kind, cdd.RowOrderType[route]))


def _measured(number, side, route=""):
    """Return the answer, the first call's seconds and a warm call's seconds, or None past the time limit."""
    command = [sys.executable, "-m", "experiments.polytopes", number, side, route]
    return json.loads(output(command, limit=PEER_LIMIT, OPENBLAS_NUM_THREADS="1") or "null")


def _against(case, mine, runs, is_same_task=True):
    if not (runs := list(filter(None, runs))):
        return f"none in {PEER_LIMIT} s"
    answer, _, seconds = min(runs, key=lambda run: run[2])
    if is_same_task:
        np.testing.assert_allclose(answer, mine[0], rtol=1e-6, err_msg=case.label())
    return f"{duration(seconds)} ({times(seconds / mine[2])})"


def polytopes(options):
    rows = []
    for number, case in itertools.islice(enumerate(CASES), 0, None, 5 if options.quick else 1):
        mine = _measured(number, "ours")
        rows.append([case.label(), f"{mine[0]:,.4g}", duration(mine[1]), duration(mine[2])])
        rows[-1].append(_against(case, mine, [_measured(number, "qhull")]))
        if importlib.util.find_spec("cdd") is None:
            rows[-1].append("pycddlib is not installed")
            continue
        routes = CDD_ROUTES.get(case.task, ("LEX_MIN", "MIN_INDEX", "MAX_CUTOFF"))
        runs = [_measured(number, "cddlib", route) for route in routes]
        rows[-1].append(_against(case, mine, runs, case.task != "volume"))
    return table(["work", "result", "ours, first call", "ours, warm", "Qhull, in floats", "cddlib, exact"], rows)


if __name__ == "__main__":
    chosen, side = CASES[int(sys.argv[1])], sys.argv[2]
    work = cddlib(chosen, sys.argv[3]) if side == "cddlib" else {"ours": ours, "qhull": qhull}[side](chosen)
    result, first = clocked(work)
    # A long run is timed once, so that a peer's limit is for one run.
    print(json.dumps([result, first, min(clocked(work)[1] for _ in range(5)) if first < 2 else first]))

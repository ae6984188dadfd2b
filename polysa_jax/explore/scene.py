"""This module works out what a picture of a region shows, apart from how it is drawn."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.explore import canvas, geometry
from polysa_jax.explore.geometry import Plane, Points
from polysa_jax.explore.pieces import Pieces, drawn_system, pieces_of, within
from polysa_jax.model import signs
from polysa_jax.model.errors import shorten
from polysa_jax.model.numbers import exact, to_float
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.system import NonlinearAtom, Row
from polysa_jax.model.terms import with_inner_variables
from polysa_jax.model.values import Values
from polysa_jax.queries.api import sample
from polysa_jax.queries.explain import explain_with
from polysa_jax.queries.optimize import Optimum
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Float

_MAX_LINES, _MAX_PLANES, _MAX_CULPRITS = 40, 4, 8
_MOST_COLOURED_PIECES = 4
"""More translucent colours than these blend into mud, so the pieces are then drawn as one shape."""
_DISEQUATION_GRID, _LEVEL_GRID = 300, 61
_ARROW_SHARE = 0.16
"""An arrow takes this share of the picture's width."""


class Culprit(NamedTuple):
    """A `Culprit` is a constraint or a bound of a conflict.

    It has planes only where it involves just the plotted variables.
    """

    label: str
    planes: list[tuple[int, Plane]]
    is_bound: bool = False


class ScalarField(NamedTuple):
    """A `ScalarField` holds a function's values on a grid over a flat picture."""

    xs: Float[np.ndarray, " width"]
    ys: Float[np.ndarray, " height"]
    values: Float[np.ndarray, "height width"]


class PlottedObjective(NamedTuple):
    """A `PlottedObjective` is an objective of the plotted variables.

    A linear one has a direction, and a piecewise one has levels.
    """

    label: str
    direction: Float[np.ndarray, " d"] | None
    levels: ScalarField | None


@dataclass(frozen=True)
class Scene:
    """A `Scene` holds all that a picture of a region shows, in the one, two or three plotted coordinates."""

    title: str
    names: list[str]
    limits: Float[np.ndarray, "2 d"]
    pieces: list[Points]
    faces: list[list[Points]]
    """In three dimensions, these are the faces of each piece."""
    vertices: Points
    boundaries: list[tuple[int, Points]]
    """These are cuts and excluded hyperplanes, each with its relation."""
    disequations: list[ScalarField]
    """Each non-linear disequation excludes the zeros of its field, and the places where that is not finite."""
    samples: Points
    star: Points
    star_label: str
    objective: PlottedObjective | None
    conflict: list[Culprit]

    @property
    def d(self) -> int:
        """Return the number of dimensions."""
        return len(self.names)

    @property
    def is_crowded(self) -> bool:
        """Say whether the pieces are too many to have a colour each."""
        return len(self.pieces) > _MOST_COLOURED_PIECES

    def piece_label(self, index: int) -> str:
        """Return a piece's label for the legend."""
        return "feasible" if len(self.pieces) == 1 or self.is_crowded else f"selection {index + 1}"

    def step(self, direction: np.ndarray, share: float = _ARROW_SHARE) -> Float[np.ndarray, " d"]:
        """Return an arrow that looks perpendicular to the planes with this normal, however the axes are scaled."""
        size = self.limits[1] - self.limits[0]
        return share * size * (direction * size) / np.linalg.norm(direction * size)

    def arrow_at_star(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the start and the step of an arrow at the star.

        It leaves the star if the picture has room for that, and otherwise leads to it.
        """
        step, star = self.step(direction), self.star[0]
        has_room = ((self.limits[0] <= star + step) & (star + step <= self.limits[1])).all()
        return star if has_room else star - 1.15 * step, step


def _grid(limits: np.ndarray, size: int) -> list[np.ndarray]:
    return [np.linspace(low, high, size) for low, high in [*limits.T, (-1, 1)][:2]]


def _disequation_fields(problem: Problem, columns: Sequence[int], limits: np.ndarray) -> list[ScalarField]:
    xs, ys = _grid(limits, _DISEQUATION_GRID)
    places = {problem.variables[column]: axis for column, axis in zip(columns, np.meshgrid(xs, ys), strict=False)}
    disequations = (atom.expression for atom in problem.system.atoms if isinstance(atom, NonlinearAtom))
    drawn = itertools.islice((one for one in disequations if set(one.variables()) <= places.keys()), _MAX_LINES)
    return [
        ScalarField(xs, ys, geometry.evaluate(one, places.__getitem__) + np.zeros((len(ys), len(xs)))) for one in drawn
    ]


def _objective(
    objective: Objective, problem: Problem, columns: Sequence[int], limits: np.ndarray
) -> PlottedObjective | None:
    variables, used = (
        [problem.variables[at] for at in columns],
        [one for one, rate in objective.cost.terms.items() if rate],
    )
    if not used or any(one.term is None and one not in variables for one in with_inner_variables(used)):
        return None
    if not objective.has_terms:
        plane = geometry.plane_of(Row.of(objective.cost, signs.LE, problem.columns), columns)
        return None if plane is None else PlottedObjective("objective improves", -plane.normal, None)
    if len(columns) != 2:
        return None
    xs, ys = _grid(limits, _LEVEL_GRID)
    points = (dict(zip(variables, map(exact, (x, y)), strict=True)) for y in ys for x in xs)
    values = [to_float(Values(lambda one, at=at: at.get(one, 0)).of(objective.expression)) for at in points]  # type: ignore[misc]
    return PlottedObjective(
        "levels of the objective", None, ScalarField(xs, ys, np.reshape(values, (len(ys), len(xs))))
    )


def _planes(rows: Sequence[Any], columns: Sequence[int]) -> list[tuple[int, Plane]]:
    found = ((row.signs, geometry.plane_of(row, columns)) for row in rows if isinstance(row, Row))
    return [(relation, plane) for relation, plane in found if plane is not None]


def _conflict(problem: Problem, written: Problem, columns: Sequence[int], settings: Settings) -> list[Culprit]:
    """Return the culprits of an infeasible problem.

    `written` has the same constraints, before their terms were split into cases.
    """
    found, system, culprits = explain_with(written, settings), problem.system, []
    for constraint in found:
        own = written.constraints.index(constraint)
        atoms = {
            at: None
            for clause, origin in zip(system.clauses, system.origins, strict=True)
            if origin == own
            for at in clause
        }
        culprits.append(Culprit(repr(constraint), _planes([system.atoms[at] for at in atoms], columns)[:_MAX_LINES]))
    for column, variable in enumerate(problem.variables):
        if variable.domain_text() in found.bounds:
            rows = [row.upward() for row in system.bound_rows() if row.terms[0][0] == column]
            culprits.append(Culprit(variable.domain_text(), _planes(rows, columns), is_bound=True))
    hidden = len(culprits) - _MAX_CULPRITS
    return culprits if hidden <= 0 else [*culprits[: _MAX_CULPRITS - 1], Culprit(f"and {hidden + 1:,} more", [])]


def _title(pieces: Pieces, projected: int, optimum: Optimum | None) -> str:
    found, whole, is_exact = pieces
    if not found:
        return "No solution: these constraints conflict"
    notes = [f"projected from {projected} variables"] * bool(projected) + [f"first {len(found)} pieces"] * (not whole)
    notes += ["unbounded"] * any(piece.rays.any() for piece in found) + ["approximate"] * (not is_exact)
    title = "Feasible region" + f" ({', '.join(notes)})" * bool(notes)
    if optimum is None or optimum.objective is None:
        return title
    value = "" if optimum.value is None else f", value {to_float(exact(optimum.value)):.6g}"
    return f"{title}\n{shorten(repr(optimum.objective), 40)}: {optimum.status}{value}"


def _star(solution: Solution | None, optimum: Optimum | None) -> tuple[Solution | None, str]:
    if optimum is None:
        return solution, "solution"
    if optimum.limit is not None:
        return optimum.limit, "unattained limit"
    return optimum.solution, {"optimal": "optimum", "unknown": "best found"}.get(optimum.status, "solution")


def scene_of(
    problem: Problem,
    variables: Sequence[Any] | None,
    settings: Settings,
    *,
    most_dimensions: int = 3,
    samples: int = 0,
    solution: Solution | None = None,
    optimum: Optimum | None = None,
) -> Scene:
    """Return the scene of a problem's region, with the given solution or optimum."""
    problem.refuse_integers("drawing a region")
    written, problem = problem, problem.direct()
    columns = canvas.axes_columns(problem, variables, most_dimensions)
    names, d = [problem.variables[column].name for column in columns], len(columns)
    reals = len(problem.real_columns)
    found = (region := pieces_of(drawn_system(problem, columns), columns, settings)).found

    def located(solutions: Sequence[Solution]) -> Points:
        values = [[to_float(one.point[one.problem.columns[name]]) for name in names] for one in solutions]
        return np.array(values).reshape(-1, d)

    starred, star_label = _star(solution, optimum)
    star, planes = located([] if starred is None else [starred]), _planes(problem.system.atoms, columns)
    conflict = [] if found else _conflict(problem, written, columns, settings)
    marks = (
        star
        if found
        else geometry.landmarks([plane for one in conflict if not one.is_bound for _, plane in one.planes], d)
    )
    limits = geometry.frame(found, [problem.variables[column] for column in columns], marks)
    visible, shown = problem, found
    if any(piece.rays.any() for piece in found):
        visible = within(problem, columns, limits)
        shown = pieces_of(drawn_system(visible, columns), columns, settings).found
    pieces = [piece.points for piece in shown]
    is_one_shape = len(pieces) > _MOST_COLOURED_PIECES  # most vertices of its pieces then lie inside it
    pointed = [piece.points for piece in found if not piece.has_line and not is_one_shape]
    vertices = np.vstack([star[:0], *(map(geometry.outline, pointed) if d == 2 else pointed)])
    drawn = [one for one in planes if d < 3 or one[0] == signs.NE][: _MAX_LINES if d < 3 else _MAX_PLANES]
    objective = None if optimum is None or not found else optimum.objective
    return Scene(
        title=_title(region, reals if reals > d else 0, optimum),
        names=names,
        limits=limits,
        pieces=pieces,
        faces=[geometry.faces(piece.points, piece.planes, limits) for piece in shown] if d == 3 else [],
        vertices=vertices,
        boundaries=[(relation, points) for relation, one in drawn if len(points := geometry.section(one, limits))],
        disequations=_disequation_fields(problem, columns, limits) if d < 3 else [],
        samples=located(
            sample(visible, samples, seed=settings.seed, time_limit=settings.budget.time_limit) if samples else []
        ),
        star=star,
        star_label=star_label,
        objective=None if objective is None else _objective(objective, problem, columns, limits),
        conflict=conflict,
    )

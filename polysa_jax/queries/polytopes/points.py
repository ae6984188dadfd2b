"""This module reads the points and directions for `hull`, from arrays, lists, data frames and our own results."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expression_arrays import objects
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.formulas import Formula
from polysa_jax.model.numbers import Rational, unrounded_array
from polysa_jax.model.system import WHOLE_FLOATS
from polysa_jax.queries.polytopes.membership import coordinate, names_of, values_of
from polysa_jax.queries.sample import Samples
from polysa_jax.queries.vertices import Polytope, Vertices


class Cloud(NamedTuple):
    """A `Cloud` holds points and rays. Each line is two opposite rays, and points that came as floats stay an array."""

    variables: list[Variable]
    points: Any
    rays: list[list[Rational]]


def _table(role: str, vectors: Any, budget: Budget) -> np.ndarray:
    """Return a row for each vector, in finite floats or in rationals. Single numbers are points on a line."""
    if isinstance(vectors, str | Mapping) or not isinstance(vectors, Iterable) or not getattr(vectors, "ndim", 1):
        raise InputError(f"{role} must be a table with a row for each, not {shorten(repr(vectors))}")
    array = unrounded_array(vectors if hasattr(vectors, "shape") else list(vectors))
    if array.ndim > 2 or (array.ndim == 1 and any(np.ndim(entry) for entry in array)):
        raise InputError(f"{role} must be a table with a row for each, and all the rows must have one length")
    array = array[:, None] if array.ndim == 1 and len(array) else array
    is_float = array.dtype.kind == "f" or (array.dtype == object and all(type(one) is float for one in array.flat))
    is_float |= array.dtype.kind in "iu" and bool(np.abs(array.astype(np.float64)).max(initial=0) < WHOLE_FLOATS)
    if is_float and array.itemsize <= 8 and np.isfinite(floats := array.astype(np.float64)).all():
        return floats
    table = np.empty(array.shape, object)
    for number, row in enumerate(array):
        budget.tick()
        try:
            table[number] = list(map(coordinate, row))
        except InputError as error:
            raise InputError(f"row {number} of {role}: {error.cause}") from None
    return table


def _declared(variables: Any) -> list[Variable]:
    is_one = isinstance(variables, str | Linear | Formula) or not isinstance(variables, Iterable)
    entries = (
        [variables]
        if is_one
        else objects(variables if hasattr(variables, "shape") else list(variables)).ravel().tolist()
    )
    if len(set(names := names_of(entries))) < len(names) or "" in names:
        raise InputError(f"the variables need different names, and have {shorten(', '.join(names))}")
    for entry, name in zip(entries, names, strict=True):
        if not isinstance(entry, str) and not (isinstance(entry, Linear) and _is_real(entry.variable)):
            raise InputError(f"a hull needs real variables, and {shorten(name)} is none")
    return [Variable(entry) if isinstance(entry, str) else entry.variable for entry in entries]


def _is_real(variable: Variable) -> bool:
    return not (variable.integer or variable.boolean or variable.has_parameters)


def cloud_of(points: Any, variables: Any, rays: Any, lines: Any, budget: Budget) -> Cloud:
    """Read the arguments of `hull`.

    If the points' names include the variables', the coordinates are matched by name.
    """
    own, names = None if variables is None else _declared(variables), None
    directions = []
    if isinstance(points, Vertices | Polytope):
        if reason := getattr(points, "reason", None):
            raise LimitReached(f"these are only some of the vertices: {reason}")
        directions = [("rays", points.exact_rays), ("lines", points.exact_lines)]
        names, points = points.names, points.exact_points
    elif isinstance(points, Samples):
        names, points = points.names, [list(point.values()) for point in points]
    elif isinstance(points, list | tuple) and points and isinstance(points[0], Mapping):
        names = tuple(names_of(list(points[0])))
        points = [list(values_of(point, names).values()) for point in points]
    elif hasattr(points, "columns") and all(isinstance(label, str) for label in points.columns):
        names = tuple(points.columns)
    columns: slice | list[int] = slice(None)
    if own is not None and names is not None and {variable.name for variable in own} <= set(names):
        columns = [names.index(variable.name) for variable in own]
    if hasattr(points, "iloc") and names is not None:  # the other columns need not hold numbers
        points, columns = points.iloc[:, columns], slice(None)
    tables = [(role, _table(role, vectors, budget)) for role, vectors in [("points", points), *directions]]
    tables = [(role, table[:, columns] if len(table) else table) for role, table in tables]
    tables += [
        (role, _table(role, given, budget)) for role, given in (("rays", rays), ("lines", lines)) if given is not None
    ]
    (_, table), *others = tables
    own = _declared([f"x{at + 1}" for at in range(table.shape[-1])] if names is None else names) if own is None else own
    for role, one in tables:
        if len(one) and one.shape[1] != len(own):
            raise InputError(f"the {role} have {one.shape[1]} coordinates, and there are {len(own)} variables")
    signed = ((one, side) for role, one in others for side in ((1, -1) if role == "lines" else (1,)))
    all_rays = [[side * coordinate(entry) for entry in vector] for one, side in signed for vector in one]
    return Cloud(own, table.tolist() if table.dtype == object else table, all_rays)


def require_within_bounds(cloud: Cloud) -> None:
    """Raise InputError if the hull leaves a variable's bounds, which belong to any problem with it and would cut it."""
    for column, variable in enumerate(cloud.variables):
        if variable[1:3] != (None, None) and len(cloud.points):
            values, rates = [point[column] for point in cloud.points], [ray[column] for ray in cloud.rays]
            for end, extreme, side in ((variable.lower, min, -1), (variable.upper, max, 1)):
                if end is not None and any(side * one > 0 for one in (coordinate(extreme(values)) - end, *rates)):
                    raise InputError(f"the hull leaves the bounds of {variable.domain_text()}: pass just its name")

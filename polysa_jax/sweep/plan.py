"""This module plans a sweep: its grid of points, and the problems at each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from polysa_jax.methods import Auto, Method, describe
from polysa_jax.model.arrays import on_device, seed_from
from polysa_jax.model.errors import InputError, shorten, whole_number
from polysa_jax.model.families import Family, family
from polysa_jax.model.problem import Problem
from polysa_jax.queries.optimize import asked_of
from polysa_jax.solvers.settings import Settings
from polysa_jax.sweep.blocks import Value
from polysa_jax.sweep.functions import FORMS_FOR_A_MODEL, UserFunction, names_a_function
from polysa_jax.sweep.generated import MAX_COUNT, GeneratedFamily
from polysa_jax.sweep.objective import SweepObjective
from polysa_jax.sweep.rows import RESERVED

MAX_POINTS = 10_000
"""A grid has at most this many points, since the manifest lists them all and is read and written whole."""
GENERATOR = 1
"""This is the version of the random families, and of the way to call a function.

Only the same version can rebuild a row.
"""


@dataclass(frozen=True)
class GridPoint:
    problems: Family | GeneratedFamily
    method: Method
    restarts: int
    objective: SweepObjective | None

    @property
    def columns(self) -> dict[str, Any]:
        own = asdict(self.problems) if isinstance(self.problems, Family) else self.problems.columns
        return {**own, "method": describe(self.method), "restarts": self.restarts}


def _axis(name: str, values: Any) -> list[Any]:
    is_list = isinstance(values, Iterable) and not isinstance(values, str) and getattr(values, "ndim", 1) > 0
    listed = list(values) if is_list else [values]
    if not listed:
        raise InputError(f"{name} lists no values")
    return listed


def _column(name: Any, values: list[Any]) -> list[Value]:
    """Check an axis of a function's grid. It becomes a column of the rows, so its values must have one plain type."""
    if not isinstance(name, str) or not name.isidentifier() or name in RESERVED:
        raise InputError(f"{name!r} cannot name an axis of the grid: use an identifier that is no column of a sweep")
    plain = [value.item() if getattr(value, "ndim", None) == 0 else value for value in values]
    for value in plain:
        if not isinstance(value, Value) or (isinstance(value, int | float) and not abs(value) < _limit(value)):
            raise InputError(f"{name} lists {shorten(repr(value))}: a grid takes finite numbers, Booleans and text")
    if (kinds := set(map(type, plain))) == {int, float}:
        return list(map(float, plain))
    if len(kinds) > 1:
        raise InputError(f"{name} mixes values of several types: {', '.join(sorted(kind.__name__ for kind in kinds))}")
    return plain


def _limit(number: float) -> float:
    """Return the bound on a grid value's size. Parquet holds whole numbers in 64 bits."""
    return 2**63 if isinstance(number, int) else math.inf


def _grid(named: dict[str, Any], grid: Any) -> dict[str, list[Any]]:
    if not isinstance(grid := {} if grid is None else grid, Mapping):
        raise InputError(f"grid must be a dictionary from names to lists of values, not {shorten(repr(grid))}")
    given = {name: values for name, values in named.items() if values is not None}
    if twice := given.keys() & grid.keys():
        raise InputError(f"{min(twice)} is given both by its own argument and in grid")
    listed = {name: values.tolist() if on_device(values) else values for name, values in (given | dict(grid)).items()}
    return {name: _axis(name, values) for name, values in listed.items()}


def _combinations(grid: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def _families(specs: list[Any], grid: dict[str, list[Any]]) -> list[list[Family]]:
    if unknown := [name for name in grid if name not in (known := [field.name for field in fields(Family)])]:
        raise InputError(f"a family has no setting {unknown[0]!r}: choose from {', '.join(known)}")
    return [[replace(family(spec), **values) for values in _combinations(grid)] for spec in specs]


def _functions(
    specs: list[Any], grid: dict[str, list[Any]], seed: int, count: int, model: Problem | None
) -> list[list[GeneratedFamily]]:
    if not all(map(names_a_function, specs)):
        raise InputError("a sweep takes families or functions, but not both: their rows have different columns")
    whole_number("count", count, 0, MAX_COUNT)
    functions = [UserFunction(spec, model) for spec in specs]
    if len({function.name for function in functions}) < len(functions):
        raise InputError("two of the functions share a name, so their rows could not be told apart")
    # The order of the axes is no setting, so it must not keep a sweep from resuming.
    combinations = _combinations({name: _column(name, grid[name]) for name in sorted(grid, key=str)})
    return [[GeneratedFamily.of(function, values, seed, count) for values in combinations] for function in functions]


def _model(model: Any, given: Any, objectives: tuple[Any, Any]) -> Problem:
    """Check the model of a sweep, and return it with the sweep's objective if there is one."""
    if not isinstance(model, Problem):
        raise InputError(f"`given` goes with a ps.Problem that has parameters, and not with {shorten(repr(model))}")
    if not all(map(names_a_function, given if isinstance(given, list | tuple) else [given])):
        raise InputError(f"to sweep a model, {FORMS_FOR_A_MODEL}")
    asked = model if all(one is None for one in objectives) else asked_of(model, *objectives)
    asked.parameters = model.parameters | asked.parameters  # the function draws those of the model's own objective too
    return asked


@dataclass(frozen=True)
class Plan:
    """A `Plan` lists a sweep's points.

    Each has problems 0 to `count - 1` of its family or function, so methods are compared on the same ones.
    """

    points: tuple[GridPoint, ...]
    count: int
    seed: int
    precision: str

    @classmethod
    def of(
        cls,
        specs: Any,
        count: int,
        *,
        named: dict[str, Any],
        grid: Any,
        methods: Any,
        restarts: Any,
        objectives: tuple[Any, Any],
        seed: Any,
        precision: str,
        given: Any = None,
    ) -> Plan:
        """Build a plan from the arguments of `sweep`. `objectives` are those to minimise and to maximise."""
        model = None
        if isinstance(specs, Problem) or given is not None:
            model, specs, objectives = _model(specs, given, objectives), given, (None, None)
        if isinstance(specs, tuple | list) and specs and all(isinstance(part, int) for part in specs):
            specs = ",".join(map(str, specs))
        specs, grid = _axis("family", specs), _grid(named, grid)
        searches = _axis("method", methods), _axis("restarts", restarts)
        if (size := math.prod(map(len, (specs, *searches, *grid.values())))) > MAX_POINTS:
            raise InputError(f"the grid has {size:,} points, past the limit of {MAX_POINTS:,}")
        settings = [Settings.of(*search, seed, None, precision) for search in itertools.product(*searches)]
        count, seed = whole_number("count", count, 0, 10**12 - 1), seed_from(seed, 2**63 - 1)
        is_own = any(map(names_a_function, specs))
        sources: list[list[Any]] = _functions(specs, grid, seed, count, model) if is_own else _families(specs, grid)
        every = [problems for group in sources for problems in group]
        own_costs = [isinstance(problems, GeneratedFamily) and problems.has_costs for problems in every]
        objective = SweepObjective.of(*objectives, {problems.shape[0] for problems in every}, own_costs)
        if objective is not None and model is not None:
            objective = SweepObjective(model.objectives[0].maximize, None)
        if objective is not None and not all(isinstance(one.method, Auto) for one in settings):
            raise InputError("a sweep of optima takes the method auto alone: the others only decide")
        points = (
            GridPoint(problems, one.method, one.restarts, objective)
            for group in sources
            for one, problems in itertools.product(settings, group)
        )
        return cls(tuple(dict.fromkeys(points)), count, seed, precision)

    @property
    def generated(self) -> list[GeneratedFamily]:
        """Return the problems of each point, if functions make them."""
        return [point.problems for point in self.points if isinstance(point.problems, GeneratedFamily)]

    @property
    def settings(self) -> dict[str, Any]:
        """Return all the settings that the rows depend on."""
        settings: dict[str, Any] = {"count": self.count, "seed": self.seed, "precision": self.precision}
        settings |= {"generator": GENERATOR, "points": [point.columns for point in self.points]}
        if (objective := self.points[0].objective) is not None:
            settings["objective"] = objective.record
        if self.generated:
            settings["problems"] = [problems.record for problems in self.generated]
        return settings

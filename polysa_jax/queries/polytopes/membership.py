"""This module decides `point in problem`, for the forms in which users hold a point."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expression_arrays import objects
from polysa_jax.model.expressions import Linear
from polysa_jax.model.formulas import Formula
from polysa_jax.model.lowering import is_auxiliary
from polysa_jax.model.numbers import ONE, ZERO, Rational, exact, unrounded_array
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Row
from polysa_jax.proof.solutions import Evaluation, confirmed
from polysa_jax.solvers import engine
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.settings import Settings


def names_of(variables: Any) -> list[str]:
    """Return the names in a variable or a name, or in arrays and lists of those."""
    if isinstance(variables, str):
        return [variables]
    if isinstance(variables, Formula) and variables.indicator is not None:
        variables = variables.indicator
    if isinstance(variables, Linear):
        return [variables.name]
    if isinstance(variables, Iterable) and getattr(variables, "ndim", 1) != 0:
        return [name for one in variables for name in names_of(one)]
    if hasattr(variables, "as_formula"):
        return names_of(objects(variables).flat)
    raise InputError(f"expected variables or their names, not {shorten(repr(variables))}")


def spelled_out(variables: Any, known: Collection[str]) -> list[str]:
    """Return the names as `names_of` does, with the known entries of an array in the place of its name."""

    def entries(name: str) -> list[str]:
        return [] if name in known or not name else [one for one in known if one.rpartition("[")[0] == name]

    return [entry for name in names_of(variables) for entry in entries(name) or [name]]


def coordinate(value: Any) -> Rational:
    return exact(value.item() if isinstance(value, np.bool_ | np.ndarray) and value.size == 1 else value)


def values_of(point: Any, names: tuple[str, ...]) -> dict[str, Rational]:
    """Read a point's values for these names.

    A mapping or a labelled series may have further variables. Anything else must have just these, in their order.
    """
    if hasattr(point, "iloc") and all(isinstance(label, str) for label in point.keys()):  # noqa: SIM118
        point = dict(point.items())
    if not isinstance(point, Mapping):
        if isinstance(point, str | Linear | Formula):
            raise InputError(f"expected a point, not {shorten(repr(point))}; the variables are in problem.names")
        if (array := unrounded_array(point)).size != len(names) or array.ndim > 1:
            raise InputError(f"a point of this problem has {len(names)} numbers, and this has the shape {array.shape}")
        return dict(zip(names, map(coordinate, array.flat), strict=True))
    given: dict[str, Any] = {}
    known = dict.fromkeys(names)
    for key, value in point.items():
        keys, entries = spelled_out(key, known), unrounded_array(value).ravel()
        if len(keys) != len(entries) and not known.keys().isdisjoint(keys):
            raise InputError(f"{shorten(repr(key))} needs {len(keys)} numbers, and has {len(entries)}")
        given.update(zip(keys, entries, strict=False))
    if missing := [name for name in names if name not in given]:
        raise InputError(f"the point has no value for {shorten(', '.join(missing))}")
    return {name: coordinate(given[name]) for name in names}


def violation(problem: Problem, values: Mapping[str, Rational]) -> str | None:
    """Say why values for all the variables are no solution, or return None. Raise LimitReached if that is unsure."""
    evaluation = Evaluation(problem, _point(problem, values))
    if (fault := evaluation.fault(())) is not None or evaluation.fault() is None:
        return fault
    if (constraint := evaluation.disproved(problem.constraints)) is None:
        raise LimitReached(
            "the sides of a non-linear disequation are too close or too large to tell whether they differ"
        )
    return f"it violates {shorten(repr(constraint), 120)}"


def _point(problem: Problem, values: Mapping[str, Rational]) -> list[Rational]:
    return [ZERO if is_auxiliary(one) else values[one.name] for one in problem.variables]


def completed(problem: Problem, values: Mapping[str, Rational], settings: Settings) -> Solution | None:
    """Find a solution with these values, if there is one. Raise LimitReached if that cannot be decided."""
    if all(one.name in values or is_auxiliary(one) for one in problem.variables):
        return None if violation(problem, values) else Solution(problem, _point(problem, values))
    if any(problem.variables[problem.columns[name]].boolean and value not in (0, 1) for name, value in values.items()):
        return None
    pins = (Row(((problem.columns[name], ONE),), value, signs.EQ) for name, value in values.items())
    outcome = confirmed(problem, engine.decide(problem.system.with_rows(pins), settings))
    if outcome.reason is not None:
        raise LimitReached(outcome.reason)
    return None if outcome.point is None else Solution(problem, outcome.point)


def is_solution(problem: Problem, point: Any) -> bool:
    problem.refuse_parameters()
    return completed(problem, values_of(point, problem.names), Settings()) is not None

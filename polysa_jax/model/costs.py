"""This module reads objectives that are given as arrays of numbers, with one cost for each variable."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from polysa_jax.model.arrays import is_sparse, on_device
from polysa_jax.model.errors import InputError, shorten, warn
from polysa_jax.model.expression_arrays import ExpressionArray, objects
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.labels import labels_of
from polysa_jax.model.numbers import exact

_ENTRY = re.compile(r"(.+)\[([0-9]+(?:,[0-9]+)*)\]")


def _holds_only_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_holds_only_numbers, value))
    if on_device(value) or is_sparse(value) or isinstance(value, numbers.Real | Decimal | np.generic | str):
        return True
    if not hasattr(value, "__array__") or isinstance(value, ExpressionArray):
        return False
    return (array := np.asarray(value)).dtype != object or _holds_only_numbers(array.ravel().tolist())


def reusable(objective: Any) -> Any:
    """Turn a generator, a range or any other iterable that is no array into a list, so that it can be read twice."""
    is_array = hasattr(objective, "shape") or isinstance(objective, str | Mapping)
    return list(objective) if isinstance(objective, Iterable) and not is_array else objective


def are_costs(objective: Any) -> bool:
    """Say whether a `reusable` objective is an array of numbers, as opposed to one number or any expressions."""
    has_entries = bool(objective) if isinstance(objective, list) else getattr(objective, "ndim", 0) > 0
    return has_entries and _holds_only_numbers(objective)


def _warn_of_shuffled_arrays(names: Sequence[str]) -> None:
    """Warn if an array's entries are out of order among the variables.

    A problem lists variables as they first appear, so `np.diff(v) <= 1` puts `v[1]` before `v[0]`.
    """
    last: dict[str, list[int]] = {}
    for array, place in (found.groups() for name in names if (found := _ENTRY.fullmatch(name))):
        if (index := list(map(int, place.split(",")))) < last.get(array, index):
            warn(
                f"the costs go to the variables in the problem's order, {shorten(repr(list(names)))}, in which the "
                f"entries of {array} are not in theirs. Write costs @ {array}, or list the problem's `variables`"
            )
            return
        last[array] = index


def in_order_of(names: Sequence[str], costs: Any) -> Any:
    """Put a series or a frame whose labels name the variables in the order of `names`. Other costs stay as given."""
    labels = (None, *labels_of(costs))[-1]
    if labels is None or set(names).isdisjoint(labels):
        _warn_of_shuffled_arrays(names)
        return costs
    if sorted(map(str, labels)) != sorted(names):
        raise InputError(
            f"the costs have the labels {shorten(repr(list(labels)))}, and the variables are "
            f"{shorten(repr(list(names)))}: give one cost for each variable"
        )
    return costs[list(names)]


def cost_function(variables: Sequence[Variable], costs: Any) -> Linear:
    """Return the sum of the variables times their costs. Raise InputError unless there is one cost for each."""
    array = objects(in_order_of([variable.name for variable in variables], costs))
    if array.shape != (len(variables),):
        advice = "; for several rows of costs, put the problem in a list" * (array.ndim == 2)
        raise InputError(f"the objective has shape {array.shape}: expected ({len(variables)},){advice}")
    return Linear(dict(zip(variables, map(exact, array), strict=True)))

"""This module reads the values given for a model's parameters, for one scenario or with a leading axis for many."""

from __future__ import annotations

import difflib
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.arrays import (
    is_shared,
    is_sparse,
    keeping_float64,
    namespace,
    on_device,
    on_host,
    require_concrete,
)
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.labels import agreed
from polysa_jax.model.numbers import Rational, exact, is_float, unrounded_array
from polysa_jax.model.object_arrays import mapped
from polysa_jax.model.printing import indexed
from polysa_jax.model.validation import finite_floats

if TYPE_CHECKING:
    from jaxtyping import Float

Shapes = Mapping[str, tuple[int, ...]]


@functools.lru_cache(256)
def entry_names(name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    """Return the names of a parameter's entries, row by row."""
    return tuple(indexed(name, place) for place in np.ndindex(shape)) if shape else (name,)


def _has_device_arrays(listed: Sequence[Any]) -> bool:
    return any(_has_device_arrays(one) if isinstance(one, list | tuple) else on_device(one) for one in listed)


def _as_array(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Convert a value to an array without rounding. A frame whose columns name the entries may have any order."""
    if hasattr(value, "columns") and set(value.columns) == set(names := entry_names(name, shape)):
        return _as_array(name, value[list(names)].set_axis(range(len(names)), axis=1), ()).reshape(-1, *shape)
    if type(value) is np.ndarray or on_device(value):
        return value
    if isinstance(value, list | tuple) and _has_device_arrays(value):
        entries = [_as_array(name, one, ()) if isinstance(one, list | tuple) else one for one in value]
        return namespace(*entries).asarray(
            [one.tolist() if getattr(one, "dtype", 0) == np.object_ else one for one in entries]
        )
    try:
        if hasattr(value, "iloc") and set(np.atleast_1d(value.dtypes)) == {np.dtype(float)}:
            return value.to_numpy()
        value = value.tolist() if hasattr(value, "iloc") and value.ndim == 1 else value  # its cells may be arrays
        return unrounded_array(value.toarray() if is_sparse(value) else value)
    except ValueError as error:
        raise InputError(f"the parameter {name}: {error}") from None


def _from_entries(name: str, shape: tuple[int, ...], given: Mapping[Any, Any]) -> Any:
    entries = [_as_array(entry, given[entry], ()) for entry in entry_names(name, shape)]
    if len(shapes := {one.shape for one in entries} - {()}) > 1:
        raise InputError(f"the entries of the parameter {name} have different shapes: {sorted(shapes)}")
    if (xp := namespace(*entries)) is np and len({one.dtype for one in entries}) > 1:
        entries = [one.astype(object) for one in entries]  # a common type could round
    stacked = xp.stack(xp.broadcast_arrays(*entries), -1)
    return stacked.reshape(*stacked.shape[:-1], *shape)


def _suggestion(word: Any, choices: Any) -> str:
    near = difflib.get_close_matches(str(word), list(map(str, choices)), 1)
    return f"; did you mean {near[0]!r}?" if near else ""


def by_parameter(shapes: Shapes, given: Any) -> dict[str, Any]:
    """Return an array for each parameter, from a dictionary, a data frame or one of its rows, with unchecked shapes.

    A frame may have further columns. Raise InputError for a missing or an unknown name.
    """
    is_frame = hasattr(given, "iloc")
    if not is_frame and not isinstance(given, Mapping):
        example = f"{{{next(iter(shapes), 'name')!r}: ...}}"
        raise InputError(f"given must be a dictionary such as {example}, or a data frame, not {shorten(repr(given))}")
    keys, arrays, used = list(given.keys()), {}, set()
    if len(present := set(keys)) < len(keys):
        raise InputError(f"given has {next(key for key in keys if keys.count(key) > 1)!r} twice")
    for name, shape in shapes.items():
        if name in present:
            arrays[name] = _as_array(name, given[name], shape)
            used.add(name)
        elif present.issuperset(entries := entry_names(name, shape)):
            arrays[name] = _from_entries(name, shape, given)
            used.update(entries)
    unknown = [key for key in keys if key not in used]
    for name in (name for name in shapes if name not in arrays):
        entries = entry_names(name, shapes[name])
        lacking = name if present.isdisjoint(entries) else next(entry for entry in entries if entry not in present)
        near = difflib.get_close_matches(name, [str(key) for key in unknown if key not in entries], 1)
        raise InputError(f"given has no value for the parameter {lacking!r}{f', but has {near[0]!r}' if near else ''}")
    for key in () if is_frame else unknown:
        own = f"it has {shorten(', '.join(shapes))}" if shapes else "it has none"
        raise InputError(f"the problem has no parameter {shorten(repr(key))}: {own}{_suggestion(key, shapes)}")
    return arrays


def supplied(shapes: Shapes, given: Any) -> dict[str, tuple[int, ...]]:
    """Return the shapes of those parameters for which something is given."""
    keys = set(given.keys()) if isinstance(given, Mapping) or hasattr(given, "iloc") else set()
    return {name: own for name, own in shapes.items() if name in keys or not keys.isdisjoint(entry_names(name, own))}


def _exact_entries(name: str, array: Any) -> np.ndarray:
    try:
        return mapped(exact, array.shape, (on_host(array) if array.dtype != object else array).ravel().tolist())
    except InputError as error:
        raise InputError(f"the parameter {name}: {error.cause}") from None


def _floats(name: str, array: Any) -> Float[np.ndarray, "..."]:
    """Return the values in float64, as a copy, since exact results are worked out from them later."""
    if array.dtype == object and set(map(type, array.flat)) <= {float, np.float64}:
        array = array.astype(float)
    if array.dtype != object and array.dtype.kind not in "SU":
        with keeping_float64(array):
            return np.array(finite_floats(f"the parameter {name}", array), np.float64)
    numbers = _exact_entries(name, array)
    for number in numbers.flat:
        if not is_float(number):
            raise InputError(
                f"the parameter {name} has the value {shorten(str(number))}, which no float64 holds. Many scenarios "
                "take floats, and a single one takes any exact number"
            )
    return numbers.astype(float)


def _row_labels(shapes: Shapes, given: Any) -> Any:
    """Return the pandas index that names the scenarios, if there is one. Several indexes must agree."""
    if hasattr(given, "iloc"):
        return given.index if given.ndim == 2 else None
    labelled = (one for name, one in given.items() if hasattr(one, "iloc") and one.shape != shapes.get(name, ()))
    return functools.reduce(agreed, (one.index for one in labelled), None)


class Given:
    """`Given` holds each parameter's values, with a leading axis of 1 if all the scenarios share them."""

    def __init__(self, shapes: Shapes, arrays: dict[str, Any], count: int | None, labels: Any = None) -> None:
        self.shapes, self.arrays, self.labels = shapes, arrays, labels
        self.count = count
        """This counts the scenarios, and is None if no value has a leading axis."""

    @classmethod
    def of(cls, shapes: Shapes, given: Any) -> Given:
        """Read the user's values. Raise InputError, naming the parameter, unless each has a fitting shape."""
        require_concrete("a parameter's value", list(given.values()) if isinstance(given, Mapping) else None)
        arrays, lengths = by_parameter(shapes, {} if given is None else given), {}
        for name, array in arrays.items():
            if array.shape == (shape := shapes[name]):
                continue
            if array.shape[1:] != shape:
                many = f"({', '.join(map(str, ('B', *shape)))}{',' * (not shape)})"
                raise InputError(f"the parameter {name} is given with shape {array.shape}: expected {shape} or {many}")
            lengths[name] = len(array)
        if len(counts := set(lengths.values()) - {1}) > 1:
            listed = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
            raise InputError(f"the parameters disagree on the number of scenarios: {listed}")
        count = counts.pop() if counts else 1 if lengths else None
        labels = _row_labels(shapes, given) if lengths else None
        return cls(shapes, arrays, count, labels if labels is not None and len(labels) == count else None)

    def one(self) -> dict[str, Rational]:
        """Return one scenario's exact values by the entries' names. Raise InputError if there are many scenarios."""
        for name, array in self.arrays.items():
            if array.shape != self.shapes[name]:
                raise InputError(
                    f"the parameter {name} is given with shape {array.shape}, but this takes one scenario, with shape "
                    f"{self.shapes[name]}. For many, use ps.solve_batch, ps.optimize or ps.domains"
                )
        numbers = {name: _exact_entries(name, array).flat for name, array in self.arrays.items()}
        return {
            entry: number
            for name, shape in self.shapes.items()
            for entry, number in zip(entry_names(name, shape), numbers[name], strict=True)
        }

    def in_floats(self) -> dict[str, Float[np.ndarray, "#B entries"]]:
        """Return each parameter's values in floats. Raise InputError for one that is not finite or fits no float."""
        floats = {}
        for name, array in self.arrays.items():
            is_one = array.shape == self.shapes[name]
            own = _floats(name, array[:1] if not is_one and is_shared(array) else array)
            floats[name] = own.reshape(1 if is_one else len(own), math.prod(self.shapes[name]))
        return floats

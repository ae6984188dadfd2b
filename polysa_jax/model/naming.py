"""This module reads the arrays of many results by the user's names and expressions, in NumPy or JAX."""

from __future__ import annotations

import functools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.arrays import Array, namespace
from polysa_jax.model.batch import Batch
from polysa_jax.model.declarations import in_order_of_declaration
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expression_arrays import objects
from polysa_jax.model.expressions import Expression, Linear, Variable, as_expression, linear_form
from polysa_jax.model.float_values import FloatValues
from polysa_jax.model.formulas import Formula
from polysa_jax.model.given import entry_names
from polysa_jax.model.orientation import dual_names
from polysa_jax.model.problem import Problem
from polysa_jax.model.terms import with_inner_variables

if TYPE_CHECKING:
    from jaxtyping import Float

_ENTRY = re.compile(r"(.+?)((?:\[[0-9]+(?:,[0-9]+)*\])+)", re.DOTALL)
_MOST_GAPS = 1 << 16
"""An array may lack at most this many entries, since a name such as `x[2024]` can look like one of a huge array."""


class UnknownName(InputError, KeyError):
    """A result has nothing under this name."""


class Columns(Mapping[str, int]):
    """`Columns` maps names to a table's columns. Each row may have an order of its own, as in a list of problems."""

    def __init__(self, orders: Sequence[tuple[str, ...]], kind: str) -> None:
        """Take one order of names for each row, or one for all. `kind` says what has these names."""
        self.orders, self.kind = orders, kind
        names = dict.fromkeys(name for order in dict.fromkeys(orders) for name in order)
        self.places = {name: place for place, name in enumerate(names)}

    def __getitem__(self, name: str) -> int:
        return self.places[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.places)

    def __len__(self) -> int:
        return len(self.places)

    @functools.cached_property
    def _rows_by_order(self) -> dict[tuple[str, ...], list[int]]:
        rows = defaultdict(list)
        for row, order in enumerate(self.orders):
            rows[order].append(row)
        return rows

    @functools.cached_property
    def _entries(self) -> dict[str, dict[tuple[int, ...], int]]:
        """Map each array's name to the column of each of its entries."""
        arrays: dict[str, dict[tuple[int, ...], int]] = defaultdict(dict)
        for found in filter(None, map(_ENTRY.fullmatch, self.places)):
            arrays[found[1]][tuple(map(int, re.findall("[0-9]+", found[2])))] = self.places[found[0]]
        return dict(arrays)

    def aligned(self, table: Float[Array, "*B width"]) -> Float[Array, "*B names"]:
        """Return the table with one column for each name, which is NaN in a row that lacks that name."""
        if len(self._rows_by_order) == 1:
            return table[..., : len(self)]
        aligned = np.full((len(table), len(self)), np.nan)
        for order, rows in self._rows_by_order.items():
            aligned[np.ix_(rows, [self.places[name] for name in order])] = np.asarray(table)[rows, : len(order)]
        return aligned

    def unknown(self, name: str) -> UnknownName:
        return UnknownName(f"there is no {self.kind} {shorten(name)!r}: choose from {shorten(', '.join(self), 100)}")

    def of_name(self, name: str) -> np.ndarray:
        """Return the column of a name, or the columns of an array's entries, with -1 for a missing one."""
        if name in self.places:
            return np.array(self.places[name])
        if not (entries := self._entries.get(name)) or len(set(map(len, entries))) > 1:
            raise self.unknown(name)
        if (
            np.prod(shape := [max(along) + 1 for along in zip(*entries, strict=True)], dtype=float)
            > len(self) + _MOST_GAPS
        ):
            raise self.unknown(name)
        columns = np.full(shape, -1)
        columns[tuple(zip(*entries, strict=True))] = list(entries.values())
        return columns

    def picked(self, table: Float[Array, "*B width"], columns: np.ndarray) -> Float[Array, "*B *shape"]:
        values = self.aligned(table)[..., columns]
        return namespace(table).where(columns < 0, np.nan, values) if (columns < 0).any() else values


class Duals(Mapping[str, Any]):
    """`Duals` maps constraints' names to their dual values in many problems. An array's name gives all its entries."""

    def __init__(self, columns: Columns, y: Float[Array, "*B k"]) -> None:
        self._columns, self._y = columns, y

    def __getitem__(self, name: str) -> Float[Array, "*B *shape"]:
        return self._columns.picked(self._y, self._columns.of_name(str(name)))

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return f"Duals({shorten(', '.join(self), 100)})"


def _linear(entry: Any) -> Linear:
    if not isinstance(entry, Expression | Formula) or (linear := linear_form(as_expression(entry))) is None:
        raise InputError(
            "a result takes the number of one problem, a name, or a piecewise linear expression or an array of them, "
            f"not {shorten(repr(entry))}"
        )
    return linear


def _lone_variable(expression: Linear) -> Variable | None:
    variable, rate = next(iter(expression.terms.items()), (None, 0))
    is_alone = rate == 1 and len(expression.terms) == 1 and not expression.constant
    return variable if variable and is_alone and variable.term is None and variable.parameter is None else None


def table_columns(names: Sequence[str], parameters: Mapping[str, tuple[int, ...]]) -> dict[str, int]:
    """Number the columns of a table that has these variables, and then the entries of these parameters."""
    entries = (entry for name, shape in parameters.items() for entry in entry_names(name, shape))
    return {name: column for column, name in enumerate((*names, *entries))}


def joined_columns(
    x: Float[Array, "*B n"], values: Sequence[Float[Array, "*#B entries"]]
) -> Float[Array, "*B columns"]:
    """Join the points and the parameters' values into a table with the columns of `table_columns`."""
    xp = namespace(x, *values)
    return xp.concatenate([x, *(xp.broadcast_to(own, (*x.shape[:-1], own.shape[-1])) for own in values)], -1)


class Naming:
    """A `Naming` says what the columns of a result's `x` and `y` stand for. It works nothing out until asked."""

    def __init__(
        self,
        problems: Batch | Sequence[Problem],
        values: Mapping[str, Float[Array, "*#B entries"]] | None = None,
        labels: Any = None,
    ) -> None:
        """Take the problems, or a list of one model with its parameters' `values` and its scenarios' `labels`."""
        self.problems, self.values, self.labels = problems, values, labels

    @functools.cached_property
    def variables(self) -> Columns:
        if isinstance(self.problems, Batch):
            return Columns([tuple(f"x{at + 1}" for at in range(self.problems.lower.shape[1]))], "variable")
        return Columns([problem.names for problem in self.problems], "variable")

    @functools.cached_property
    def constraints(self) -> Columns:
        if isinstance(self.problems, Batch):
            return Columns([tuple(f"A[{row}]" for row in range(self.problems.b.shape[1]))], "constraint")
        return Columns([dual_names(problem).entries for problem in self.problems], "constraint")

    @property
    def parameters(self) -> Mapping[str, tuple[int, ...]]:
        return {} if self.values is None else self.problems[0].parameters

    def of_variables(self, key: Any) -> np.ndarray | None:
        """Return the columns for a name, a variable or an array of them, or None for any other expression."""
        if isinstance(key, str):
            return self.variables.of_name(key)
        entries = objects(key)
        names = [one.name for entry in entries.flat if (one := _lone_variable(_linear(entry))) is not None]
        if len(names) < entries.size:
            return None
        columns = np.array([self.variables.places.get(name, -1) for name in names], np.intp)
        if len(columns) and columns.max() < 0:
            raise self.variables.unknown(names[0])
        return columns.reshape(entries.shape)

    def value(self, key: Any, x: Float[Array, "*B n"]) -> Float[Array, "*B *shape"]:
        """Evaluate a name, an expression or an array of them at each point."""
        if isinstance(key, str) and self.values is not None and key in self.parameters:
            own = namespace(x).broadcast_to(self.values[key], (*x.shape[:-1], self.values[key].shape[-1]))
            return own.reshape((*x.shape[:-1], *self.parameters[key]))
        if (picked := self.of_variables(key)) is not None:
            return self.variables.picked(x, picked)
        entries, columns = objects(key), table_columns(list(self.variables), self.parameters)
        expressions = list(map(_linear, entries.flat))
        for variable in with_inner_variables(one for own in expressions for one in own.terms):
            if variable.term is None and variable.name not in columns:
                if variable.parameter is not None:
                    raise UnknownName(f"the parameter {variable.name} is not in the model that was solved")
                raise self.variables.unknown(variable.name)
        table = joined_columns(self.variables.aligned(x), [(self.values or {})[name] for name in self.parameters])
        values = FloatValues(expressions, columns).at(table, namespace(table))
        return values.reshape((*x.shape[:-1], *entries.shape))

    @property
    def declared_names(self) -> list[str]:
        """List the variables' names in the order of their declaration."""
        if isinstance(self.problems, Batch):
            return list(self.variables)
        first: dict[str, Variable] = {}
        for problem in self.problems:
            first |= {name: problem.variables[at] for name, at in problem.shown.items() if name not in first}
        return [str(variable.name) for variable in in_order_of_declaration(first.values())]

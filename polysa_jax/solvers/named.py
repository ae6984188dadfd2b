"""This module lets the results of many problems answer by number, by name, and as a data frame."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.errors import require_extra
from polysa_jax.model.naming import Naming

if TYPE_CHECKING:
    from jaxtyping import Float


def _numbered(name: str, table: Float[np.ndarray, "B width"]) -> dict[str, Float[np.ndarray, " B"]]:
    return {f"{name}{at}": column for at, column in enumerate(table.T, 1)}


class ResultsByName:
    """This is the base of the results of many problems.

    A subclass gives one exact result, and what a name stands for.
    """

    status: Any
    _exact: Callable[[int], Any]
    _naming: Naming

    def _named(self, key: Any) -> Any:
        raise NotImplementedError

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, key: Any) -> Any:
        if hasattr(key, "__index__") and not np.ndim(key):
            return self._exact(range(len(self))[operator.index(key)])
        return self._named(key)

    def __iter__(self) -> Iterator[Any]:
        return map(self._exact, range(len(self)))

    def _uses_names(self, names: bool | None) -> bool:
        return self._naming.values is not None if names is None else names

    def _of_variables(
        self, table: Float[np.ndarray, "B n"], names: bool | None, label: str, prefix: str = ""
    ) -> dict[str, Any]:
        """Make columns for a frame: under the variables' names after the prefix, or else numbered after the label."""
        if not self._uses_names(names):
            return _numbered(label, table)
        variables = self._naming.variables
        aligned = variables.aligned(table)
        return {prefix + name: aligned[:, variables[name]] for name in self._naming.declared_names}

    def _of_constraints(self, y: Float[np.ndarray, "B k"], names: bool | None) -> dict[str, Any]:
        if not self._uses_names(names):
            return _numbered("y", y)
        constraints = self._naming.constraints
        pairs = () if np.isnan(y).all() else zip(constraints, constraints.aligned(y).T, strict=True)
        return {f"dual of {name}": column for name, column in pairs}

    def _frame(self, *parts: Mapping[str, Any]) -> Any:
        """Join columns into a data frame. A name that an earlier column has already gets a prime."""
        columns: dict[str, Any] = {}
        for name, column in (pair for part in parts for pair in part.items()):
            while name in columns:
                name += "'"
            columns[name] = column
        return require_extra("pandas", "notebook").DataFrame(columns, self._naming.labels)

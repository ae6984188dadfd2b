"""This module reads the objective of a sweep of optima."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model.arrays import keeping_float64, on_host
from polysa_jax.model.declarations import real
from polysa_jax.model.errors import InputError
from polysa_jax.model.packing import approximate
from polysa_jax.model.problem import Problem
from polysa_jax.model.validation import finite_floats

if TYPE_CHECKING:
    from jaxtyping import Float


class SweepObjective(NamedTuple):
    """A `SweepObjective` is the objective that all points of a sweep share."""

    maximize: bool
    costs: tuple[float, ...] | None
    """These are the costs of the first variables, and the others cost nothing.

    They are None where the function returns the costs.
    """

    @classmethod
    def of(
        cls, minimize: Any, maximize: Any, sizes: Collection[int], own_costs: Collection[bool]
    ) -> SweepObjective | None:
        """Return the sweep's objective, or None if it only decides.

        `sizes` has the points' numbers of variables, and `own_costs` says whether each comes with costs.
        """
        given = [one for one in (minimize, maximize) if one is not None]
        if len(set(own_costs)) > 1:
            raise InputError("some points of the grid come with costs and some do not")
        if len(given) + any(own_costs) > 1:
            raise InputError("a sweep takes one objective: minimize, maximize, or the costs that its function returns")
        if not given:
            return cls(False, None) if any(own_costs) else None
        costs = _written(given[0], min(sizes)) if isinstance(given[0], str) else _listed(given[0], sizes)
        return cls(minimize is None, tuple(costs))

    def costs_for(self, n: int, own: Float[np.ndarray, "B n"] | None) -> Float[np.ndarray, "*B n"]:
        if self.costs is None:
            assert own is not None
            return own
        return np.pad(np.array(self.costs, np.float64), (0, n - len(self.costs)))

    @property
    def record(self) -> dict[str, Any]:
        """Return what the manifest stores about the objective."""
        return {"maximize": self.maximize, "costs": None if self.costs is None else list(self.costs)}


def _listed(given: Any, sizes: Collection[int]) -> list[float]:
    with keeping_float64(given):
        costs = on_host(finite_floats("the objective", given))
    if wrong := [n for n in sizes if costs.shape != (n,)]:
        raise InputError(f"the objective has shape {costs.shape}: expected ({wrong[0]},), or text such as 'x1 + 2*x2'")
    return costs.tolist()


def _written(text: str, n: int) -> list[float]:
    from polysa_jax.formats import csp

    problem = Problem([], [real(f"x{column + 1}") for column in range(n)])
    try:
        expression = csp.objective(text, problem)
    except InputError as error:
        raise InputError(f"the objective, over x1 to x{n}: {error.cause}") from None
    if expression.constant:
        raise InputError("the objective of a sweep takes no constant term: add it to the values afterwards")
    costs = [approximate(expression.terms[one]) if one in expression.terms else 0.0 for one in problem.variables]
    return finite_floats("the objective", costs).tolist()

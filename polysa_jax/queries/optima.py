"""This module holds the optima of many problems, as arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.arrays import pytree
from polysa_jax.model.linear_programs import Start
from polysa_jax.model.naming import Duals, Naming
from polysa_jax.queries.optimize import Optimum
from polysa_jax.solvers.named import ResultsByName

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Shaped


@pytree("value", "x", "y", "bound", "reduced_costs")
@dataclass(frozen=True, eq=False, repr=False)
class BatchOptima(ResultsByName):
    """This holds the proved optima of many problems, as arrays. `out[i]` is the exact `Optimum` of problem `i`.

    A name, a variable, a piecewise linear expression or an array of them in place of `i` gives its value at each `x`,
    with a leading axis over the problems.

    It is a JAX pytree of `value`, `x`, `y`, `bound` and `reduced_costs`. In a list of several sizes, the rows of the
    smaller problems are padded with NaN.

    Attributes:
        status: The name of each problem's `OptimumStatus`.
        value: The optimum, to within 1e-9 times the sum of `|c * x|` at the point that attains it or is approached. It
            is infinite for an unbounded problem, and NaN for an infeasible one.
        x: An optimal solution, up to rounding. Where the optimum is not attained, it is some other solution.
        y: The dual value of each row, which is the rate at which `value` changes with its entry of `b`. For a list, it
            has those of `Optimum.duals`. It is NaN without a finite optimum, and with disjunctions.
        reason: The limit that left some problems unknown, if one did. Their `x` and `value` are the best found.
        bound: A value that no solution beats, not even by a rounding error. Once `value` is proved, the two are as near
            as `value` is accurate. It is infinite where nothing is known or where there is no solution.
        reduced_costs: For each variable, the rate at which `value` changes as the bound that it lies on rises. That is
            0 for a variable between its bounds. It is NaN where `y` is.
        duals_reason: Why the first problem without dual values has none; `out[i].duals_reason` says it for any other.

    Examples:
        >>> plans = ps.Batch.from_arrays(lower=0, A=[[2, 1], [1, 3]], b=[[10, 15], [20, 15]])
        >>> best = ps.optimize(plans, maximize=[3, 4])
        >>> best.counts, best.x.round(6).tolist()
        ({'optimal': 2}, [[3.0, 4.0], [9.0, 2.0]])
    """

    status: Shaped[np.ndarray, " B"]
    value: Float[np.ndarray, " B"]
    x: Float[np.ndarray, "B n"]
    _exact: Callable[[int], Optimum]
    reason: str | None = None
    y: Float[np.ndarray, "B k"] = None  # type: ignore[assignment]
    bound: Float[np.ndarray, " B"] = None  # type: ignore[assignment]
    reduced_costs: Float[np.ndarray, "B n"] = None  # type: ignore[assignment]
    duals_reason: str | None = None
    _naming: Naming = None  # type: ignore[assignment]
    _start: Start | None = None

    def _named(self, key: Any) -> Any:
        return self._naming.value(key, self.x)

    @property
    def duals(self) -> Mapping[str, Float[np.ndarray, "B ..."]]:
        """Return the columns of `y` by the constraints' names. The name of an array of constraints gives them all."""
        return Duals(self._naming.constraints, self.y)

    @property
    def counts(self) -> dict[str, int]:
        """Count the problems that have each status that occurs."""
        return {
            str(status): int(count) for status, count in zip(*np.unique(self.status, return_counts=True), strict=True)
        }

    @property
    def sat(self) -> Bool[np.ndarray, " B"]:
        """Mark the problems that are `optimal`, `unattained` or `unbounded`, and so have a solution."""
        return ~(self.unsat | self.unknown)

    @property
    def unsat(self) -> Bool[np.ndarray, " B"]:
        """Mark the problems that are `infeasible`."""
        return self.status == "infeasible"

    @property
    def unknown(self) -> Bool[np.ndarray, " B"]:
        """Mark the problems whose optimum is not decided."""
        return self.status == "unknown"

    @property
    def gap(self) -> Float[np.ndarray, " B"]:
        """Return the distance from `value` to `bound`: 0 once the optimum is proved, and NaN without a solution."""
        is_open = ~self.sat & (self.value != self.bound)
        return np.abs(np.subtract(self.value, self.bound, where=is_open, out=np.zeros(len(self))))

    def to_frame(self, names: bool | None = None) -> Any:
        """Make a pandas data frame with a row for each problem.

        Args:
            names: Whether the columns have the variables' names, in the order of declaration, and any dual values are
                under `dual of` and the constraint's name. Otherwise they are `x1`, `x2`, … and `y1`, `y2`, … By
                default, only the scenarios of a model have names.

        Returns:
            A frame of `status`, `value`, the variables and the dual values.
        """
        columns = {"status": self.status, "value": self.value}
        return self._frame(columns, self._of_variables(self.x, names, "x"), self._of_constraints(self.y, names))

    def __repr__(self) -> str:
        return f"BatchOptima({', '.join(f'{count:,} {status}' for status, count in self.counts.items())})"

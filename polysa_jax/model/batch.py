"""Many problems of one shape, as arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.model import signs
from polysa_jax.model.arrays import (
    Array,
    for_each,
    keeping_float64,
    on_host,
    pytree,
    register_pytrees,
    require_concrete,
    taken,
)
from polysa_jax.model.expressions import Linear, Variable, real, total
from polysa_jax.model.formulas import Comparison, Formula, Or
from polysa_jax.model.numbers import ONE, exact
from polysa_jax.model.problem import Constraint, Problem
from polysa_jax.model.validation import validated


@pytree("lower", "upper", "A", "b", "D", "e", "strict", "equal", "powers")
@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Problem `i`: `lower <= x <= upper`; in each row some atom `A x <= b` holds; `D x != e`.

    Build one with `from_arrays`. An atom with `b = -inf` is absent, and one with `b = inf` always holds.
    A batch is a JAX pytree of its arrays, so `jax.vmap(traced.solve)` takes one.
    """

    lower: Float[Array, "B n"]
    upper: Float[Array, "B n"]
    A: Float[Array, "B k t n"]
    b: Float[Array, "B k t"]
    D: Float[Array, "B q n"]
    e: Float[Array, "B q"]
    strict: Bool[Array, "B k t"] | None = None
    equal: Bool[Array, "B k t"] | None = None
    powers: Int[Array, "B q n"] | None = None
    """Makes the disequations `D · x**powers != e`."""

    def __post_init__(self) -> None:
        register_pytrees()

    @classmethod
    def from_arrays(
        cls,
        lower: Any = None,
        upper: Any = None,
        A: Any = None,
        b: Any = None,
        D: Any = None,
        e: Any = None,
        *,
        present: Any = None,
        strict: Any = None,
        equal: Any = None,
        powers: Any = None,
    ) -> Batch:
        """`A[B,k,n] x <= b[B,k]`, or `A[B,k,t,n]` and `b[B,k,t]` for clauses; `D[B,q,n] x != e[B,q]`.

        Bounds are scalars, `[n]` or `[B,n]`; None or infinite means free. The masks are shaped like `b`:
        `present` leaves out atoms, and with them any row that has none left; `strict` turns `<=` into `<`, and
        `equal` into `=`.
        Problems may share `A`, `b`, `D` or `e`: give it a leading axis of 1, or none, as in `A[k,n]` and `b[k]`.
        It is then kept once.
        NumPy arrays of float64 are used in place: do not change them while the batch or its results are in use.
        JAX arrays stay on their device.
        """
        with keeping_float64(lower, upper, A, b, D, e, present, strict, equal, powers):
            return cls(*validated(lower, upper, A, b, D, e, present, strict, equal, powers))

    def on_host(self) -> Batch:
        """The same problems in NumPy arrays of float64. Arrays that are so already are not copied."""
        require_concrete("the batch", self)
        return Batch(*(None if array is None else on_host(array) for array in self.arrays))

    @property
    def arrays(self) -> tuple[Any, ...]:
        """Every field, in order."""
        return self.lower, self.upper, self.A, self.b, self.D, self.e, self.strict, self.equal, self.powers

    def __len__(self) -> int:
        return len(self.A)

    def __iter__(self) -> Iterator[Problem]:
        return (self[index] for index in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Problem: ...
    @overload
    def __getitem__(self, index: slice | np.ndarray) -> Batch: ...
    def __getitem__(self, index: Any) -> Problem | Batch:
        """One exact problem, over variables `x1` to `xn`; or a smaller batch."""
        if isinstance(index, int | np.integer):
            position = range(len(self))[index]
            return self[position : position + 1].on_host()._problem(0)
        with keeping_float64(*self.arrays):
            return Batch(*(None if array is None else taken(array, index) for array in self.arrays))

    def repeated(self, count: int) -> Batch:
        """A batch of one as so many problems, which share its arrays; or this batch, if it has that many."""
        return Batch(*(None if array is None else for_each(array, count) for array in self.arrays))

    def rows_only(self) -> Batch:
        """Without the disequations."""
        return replace(self, D=self.D[:, :0], e=self.e[:, :0], powers=None)

    def _problem(self, i: int) -> Problem:
        """Row `r` becomes clause `r` with its atoms in order: float evidence is read back on that promise."""
        bounds = zip(self.lower[i].tolist(), self.upper[i].tolist(), strict=True)
        variables = [real(f"x{column + 1}", *pair).variable for column, pair in enumerate(bounds)]
        relations = np.full(self.b.shape[1:], signs.LE)
        for mask, relation in ((self.strict, signs.LT), (self.equal, signs.EQ)):
            if mask is not None:
                relations[mask[i]] = relation
        constraints = []
        for row, atoms in enumerate(zip(self.A[i].tolist(), self.b[i].tolist(), relations.tolist(), strict=True)):
            length = max((j + 1 for j, limit in enumerate(atoms[1]) if limit != -math.inf), default=1)
            parts = [_comparison(variables, *atom) for atom in zip(*atoms, strict=True)][:length]
            constraints.append(Constraint(parts[0] if length == 1 else Or(tuple(parts)), f"A[{row}]"))
        for row, (normal, offset) in enumerate(zip(self.D[i].tolist(), self.e[i].tolist(), strict=True)):
            formula = _comparison(variables, normal, offset, signs.NE)
            if self.powers is not None:
                terms = zip(normal, variables, self.powers[i, row].tolist(), strict=True)
                formula = total(value * Linear({variable: ONE}) ** power for value, variable, power in terms) != offset
            constraints.append(Constraint(formula, f"D[{row}]"))
        return Problem(constraints, variables)

    def __repr__(self) -> str:
        count, k, t, n = self.A.shape
        return f"Batch of {count:,} problems: n={n}, k={k}, t={t}, q={self.D.shape[1]}"


def _comparison(variables: list[Variable], coefficients: list[float], limit: float, relation: int) -> Formula:
    if math.isinf(limit):
        return Comparison(Linear({}, -ONE if limit > 0 else ONE), signs.LE)
    terms = {variable: exact(value) for variable, value in zip(variables, coefficients, strict=True) if value}
    return Comparison(Linear(terms, -exact(limit)), relation)

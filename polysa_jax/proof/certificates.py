"""This module defines what a back end returns.

Both back ends give the same arrays for linear programs, and the host checks them alike.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polysa_jax.model.budget import Budget
from polysa_jax.model.linear_programs import LinearPrograms

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


class Certificates(NamedTuple):
    """`Certificates` hold the answers to B programs with n columns and m rows, and their evidence.

    A caller allocates the arrays that it wants, and leaves the others None. The numbers follow `likely`.
    """

    status: Int[np.ndarray, " B"]
    """This is the `MinimumStatus` that is proved. Without an objective, OPTIMAL means that there is a solution."""
    likely: Int[np.ndarray, " B"] = None  # type: ignore[assignment]
    """This is the status that the search concluded."""
    needs_basis: Bool[np.ndarray, " B"] = None  # type: ignore[assignment]
    """Without an objective, this marks an `x` or `y` that is only near the exact evidence, which the basis fixes."""
    codes: Int[np.ndarray, "B n+m"] = None  # type: ignore[assignment]
    """This is the basis where the search ended, proved or not, or zeros if there is none."""
    is_exact: Bool[np.ndarray, "B n"] = None  # type: ignore[assignment]
    """An exact solution has just this entry of `x`."""
    value: Float[np.ndarray, " B"] = None  # type: ignore[assignment]
    bound: Float[np.ndarray, " B"] = None  # type: ignore[assignment]
    """No solution is better than this."""
    x: Float[np.ndarray, "B n"] = None  # type: ignore[assignment]
    y: Float[np.ndarray, "B m"] = None  # type: ignore[assignment]
    """These are the dual values, or Farkas multipliers where there is no solution."""
    reduced_costs: Float[np.ndarray, "B n"] = None  # type: ignore[assignment]
    perturbed_values: Float[np.ndarray, "B n+m"] = None  # type: ignore[assignment]
    """These are the columns' and the rows' values under bound perturbation. The nonbasic ones fix a solution."""
    perturbed_duals: Float[np.ndarray, "B m"] = None  # type: ignore[assignment]
    """These are the rows' dual values under the search's perturbation."""

    @classmethod
    def blank(cls, count: int, n: int, m: int, without: tuple[str, ...] = ()) -> Certificates:
        """Return certificates full of zeros, which take no memory until they are written."""
        forms = forms_of(n, m).items()
        return cls(**{name: np.zeros((count, *shape), dtype) for name, (shape, dtype) in forms if name not in without})

    def rows(self, indices: slice | np.ndarray) -> Certificates:
        """Return the certificates of the programs at these indices. A slice gives views."""
        if isinstance(indices, slice) and indices.indices(len(self.status)) == (0, len(self.status), 1):
            return self
        return Certificates._make(None if array is None else array[indices] for array in self)

    def put(self, indices: slice | np.ndarray, other: Certificates) -> None:
        """Copy `other` to these indices, in the arrays that both have."""
        for mine, theirs in zip(self, other, strict=True):
            if mine is not None and theirs is not None:
                mine[indices] = theirs


@functools.lru_cache(256)
def forms_of(n: int, m: int) -> dict[str, tuple[tuple[int, ...], type]]:
    """Return the shape and the type of one program's part, for each array of `Certificates`."""
    shapes = (), (), (), (n + m,), (n,), (), (), (n,), (m,), (n,), (n + m,), (m,)
    types = np.int8, np.int8, np.bool_, np.int8, np.bool_, *[np.float64] * 7
    return dict(zip(Certificates._fields, zip(shapes, types, strict=True), strict=True))


Details = Callable[[np.ndarray, LinearPrograms, Budget], Certificates]
"""This callback returns whole certificates for the programs at some rising indices.

It is also given those programs on the host.
"""

Settle = Callable[[slice, Hashable, Details], None]
"""A back end calls this with each range of programs that it has solved, and a key for the code that it ran."""


class StepKind(enum.IntEnum):
    """A `StepKind` names a step in the native kernel's trees. `Step` in `native/src/kernel.h` says what each means."""

    HOLDS = 0
    FAILS = enum.auto()
    LOWER = enum.auto()
    UPPER = enum.auto()
    BRANCH = enum.auto()
    BRANCH_DOWN = enum.auto()
    BRANCH_UP = enum.auto()
    CLEAR = enum.auto()
    MULTIPLIER = enum.auto()
    REFUTED = enum.auto()
    BY_BASIS = enum.auto()
    OPEN = enum.auto()
    UNRESOLVED = enum.auto()


STEP = np.dtype([("kind", np.int32), ("index", np.int32), ("value", np.float64)])

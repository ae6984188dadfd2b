"""This module defines the inputs, the working data and the results of basis verification."""

from __future__ import annotations

import enum
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model.arrays import Array

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


class MinimumStatus(enum.IntEnum):
    """A `MinimumStatus` is a code in the `status` of a `traced.Minimum`.

    The first three equal `UNKNOWN`, `SAT` and `UNSAT` of `ps.Status`.

    Attributes:
        UNKNOWN: Floats could not prove an answer.
        OPTIMAL: A solution has the value, and none is better.
        INFEASIBLE: There is no solution.
        UNBOUNDED: The objective falls without end.
        UNATTAINED: Solutions come arbitrarily near the value, but a strict row keeps them from reaching it.

    Examples:
        >>> problem = traced.Problem(lower=0.0, upper=1.0, A=jnp.array([[1.0, 1.0]]), b=jnp.array([0.5]))
        >>> print(traced.MinimumStatus(int(traced.minimize(problem, jnp.array([-1.0, -2.0])).status)))
        optimal
    """

    UNKNOWN = 0
    OPTIMAL = 1
    INFEASIBLE = 2
    UNBOUNDED = 3
    UNATTAINED = 4

    def __str__(self) -> str:
        return self.name.lower()


UNKNOWN, OPTIMAL, INFEASIBLE, UNBOUNDED, UNATTAINED = map(np.int8, MinimumStatus)

BASIC, AT_LOWER, AT_UPPER, SUPERBASIC = map(np.int8, range(4))
"""These give a variable's place in a basis.

A superbasic variable counts as nonbasic, and takes the value nearest to 0 within its bounds.
"""
PLACE, RISES, FALLS = map(np.int8, (3, 4, 8))
"""These mask the bits of a variable's code: its place, and whether it must rise or fall.

At most one variable must: in an infeasible program it cannot, and in an unbounded one it does so along the ray.
"""


class Programs(NamedTuple):
    """Each program minimises `c x` with `lower <= x <= upper` and `A x <= b`. With `c = 0`, any solution will do."""

    lower: Float[Array, "B n"]
    upper: Float[Array, "B n"]
    A: Float[Array, "B m n"]
    b: Float[Array, "B m"]
    equal: Bool[Array, "B m"]
    strict: Bool[Array, "B m"]
    c: Float[Array, "B n"]
    representable: Bool[Array, " B"]
    """The floats are the data themselves, and not just the nearest ones to them."""
    is_open: Bool[Array, " B"]
    """The caller's problem has disequations, or strict atoms that the program leaves out. Its infimum may then be
    unattained, so an optimum must be exact. The caller tests the disequations at the point that is returned."""
    allowance: Float[Array, " B"]
    """If positive, this error in the value is acceptable too, as long as it is small beside the largest entry of x."""

    def bounds(self, xp: Any) -> tuple[Float[Array, "B n+m"], Float[Array, "B n+m"]]:
        """Return the lower and upper bounds of the columns and then of the rows."""
        lows = xp.where(self.equal, self.b, -np.inf)
        return xp.concatenate([self.lower, lows], 1), xp.concatenate([self.upper, self.b], 1)

    def strict_variables(self, xp: Any) -> Bool[Array, "B n+m"]:
        """Mark the variables that must stay strictly below their upper bounds."""
        return xp.concatenate([xp.zeros(self.c.shape, bool), self.strict & (self.b < np.inf)], 1)


class Bases(NamedTuple):
    """`Bases` say where the searches ended. Nothing here is trusted."""

    likely: Int[Array, " B"]
    """This is the `MinimumStatus` that the search concluded."""
    codes: Int[Array, "B n+m"]
    perturbed: Float[Array, "B n+m"]
    """These are the variables' values at the vertex under bound perturbation. That shows which way is inward."""
    y: Float[Array, "B m"]
    """These are the rows' dual values under the perturbed costs."""
    vertex: Float[Array, "B n"]
    duals: Float[Array, "B m"]
    """`vertex` and `duals` are the primal and dual solutions without any perturbation."""
    inverse: Float[Array, "B n m"] | None = None
    """This is as in `Square`. If the search does not hand it over, it is worked out."""


class Square(NamedTuple):
    """A `Square` is the primal or dual side of a basis, which fixes a vector z and the values of its rows.

    On the dual side, the rows are the columns of A.

    The `held` rows have given values, and so has all of z that is not `solved`. The matrices are stored as the primal
    side sees them, and the shapes of the masks and of all vectors are those of that side too.
    """

    matrix: Float[Array, "B m n"]
    sizes: Float[Array, "B m n"]
    """These exceed `abs(matrix)` and lie far above underflow, but are 0 for an exact zero."""
    solved: Bool[Array, "B n"]
    held: Bool[Array, "B m"]
    representable: Bool[Array, " B"]
    inverse: Float[Array, "B n m"] = None
    """This approximates the inverse of the held rows' solved columns, and is 0 elsewhere.

    A proof in whole numbers needs none.
    """
    inverse_sizes: Float[Array, "B n m"] = None
    miss: Float[Array, " B"] = None
    """This bounds the error of the inverse, as `enclosure.with_inverse` describes."""
    is_dual: bool = False

    def other_side(self) -> Square:
        return self._replace(solved=self.held, held=self.solved, is_dual=not self.is_dual)

    def times(self, matrix: Array, vector: Array, xp: Any) -> Array:
        """Multiply one of the matrices, transposed on the dual side, by a vector."""
        return xp.vecmat(vector, matrix) if self.is_dual else xp.matvec(matrix, vector)

    def facing(self, matrix: Array) -> Array:
        """Return one of the matrices, transposed on the dual side."""
        return matrix.mT if self.is_dual else matrix


class Distances(NamedTuple):
    """`Distances` say how far the exact solution of a `Square` is from the floats `z`."""

    radius: Float[Array, "B n"]
    exact: Bool[Array, "B n"]
    """This entry is just its float, whatever `radius` says."""
    meets: Bool[Array, "B m"]
    """This row has exactly the value that it was compared with."""


class Enclosure(NamedTuple):
    """Some exact z, followed by its rows' values, lies between `low` and `high`. NaN proves nothing."""

    z: Float[Array, "B n"]
    ties: Float[Array, "B m"]
    """These are the values of the held rows, and the bounds of the others."""
    low: Float[Array, "B n+m"]
    high: Float[Array, "B n+m"]
    radius: Float[Array, "B n"]
    """The exact z lies this near `z`, as in `Distances`."""
    denominator: Float[Array, " B"]
    """If not 0, the exact z times this is whole."""


class Proved(NamedTuple):
    """`Proved` holds what each basis proves.

    Unless the status is known, the arrays are only what the basis suggests.
    """

    status: Int[Array, " B"]
    value: Float[Array, " B"]
    error: Float[Array, " B"]
    """The exact optimum lies this near `value`."""
    x: Float[Array, "B n"]
    radius: Float[Array, "B n"]
    """A solution lies this near `x`."""
    y: Float[Array, "B m"]
    """These are the rows' dual values. Without a solution, their negatives are Farkas multipliers."""
    reduced_costs: Float[Array, "B n"]
    ties: Float[Array, "B m"]
    denominator: Float[Array, " B"]
    """`ties` and `denominator` come from the `Enclosure` of `x`."""
    degenerate: Bool[Array, " B"]
    """A basic variable is exactly on its bound at `x`."""

    @np.errstate(all="ignore")
    def points(self) -> Float[np.ndarray, "B n"]:
        """Return `x` on the host, rounded to the nearest floats where its denominator is known."""
        scale = self.denominator[:, None]
        return np.where(scale > 0, np.rint(self.x * scale) / scale, self.x) + 0.0

"""This module defines what `volume`, `center` and `contains` return."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.model.errors import shorten
from polysa_jax.model.numbers import approximate_text, bit_size, number_text
from polysa_jax.solvers.results import Solution, WithSolution

if TYPE_CHECKING:
    from jaxtyping import Float

PRINTED_BITS = 200
"""A fraction prints rounded if it has more bits than this, since it would fill more than a line."""


class LongFraction(Fraction):
    """This fraction prints rounded if it is long, as a volume can have more digits than Python prints.

    It stays exact.
    """

    __slots__ = ()

    def __repr__(self) -> str:
        return repr(Fraction(self)) if bit_size(self) <= PRINTED_BITS else f"Fraction(about {self})"

    def __str__(self) -> str:
        return super().__str__() if bit_size(self) <= PRINTED_BITS else approximate_text(self)


@dataclass(frozen=True, eq=False, repr=False)
class Center(WithSolution):
    """A `Center` is the largest ball in a region. `center["x"]` gives one coordinate of its centre, as a float.

    Attributes:
        status: `"optimal"`; `"unbounded"` if balls of every size fit; `"infeasible"`; or `"unknown"` after a limit,
            with the largest ball that was found.
        radius: Every point that is nearer than this to the centre is a solution. It is 0 for a flat region, `math.inf`
            for the status `"unbounded"`, and None if there is no ball.
        solution: The centre, in fractions.
        bound: No ball has a larger radius. A radius is often irrational, and then lies between these two fractions.
        reason: The limit that stopped the search, if one did.

    Examples:
        >>> x, y = ps.real("x", 0), ps.real("y", 0)
        >>> ps.center(ps.Problem([3 * x + 4 * y <= 12]))
        Center(optimal, radius 1, {x: 1, y: 1})
    """

    status: OptimumStatus
    radius: Fraction | float | None = None
    solution: Solution | None = None
    bound: Fraction | float | None = None
    reason: str | None = None

    @property
    def x(self) -> Float[np.ndarray, " n"] | None:
        """Return the centre in floats, in the order of the problem's `names`."""
        return None if self.solution is None else self.solution.floats()

    def __repr__(self) -> str:
        radius = f"radius {shorten(number_text(self.radius), 24)}" if isinstance(self.radius, Fraction) else None
        parts = (self.status, radius, self.solution, self.reason)
        return f"Center({', '.join(str(part) for part in parts if part is not None)})"


@dataclass(frozen=True, eq=False, repr=False)
class Containment:
    """A `Containment` says whether one region lies within another. It is true or false in an `if`, as `holds` is.

    Attributes:
        holds: Whether every solution of the inner problem is one of the outer problem.
        witness: If not, a solution of the inner problem that the outer one excludes.
        reason: Why the outer problem excludes it.

    Examples:
        >>> x = ps.real("x", 0, 9)
        >>> ps.contains(ps.Problem({"small": x < 5}), ps.Problem([x <= 5]))
        Containment(False, witness {x: 5}: it violates small: x < 5)
    """

    holds: bool
    witness: Solution | None = None
    reason: str | None = None

    def __bool__(self) -> bool:
        return self.holds

    def __repr__(self) -> str:
        return "Containment(True)" if self.holds else f"Containment(False, witness {self.witness}: {self.reason})"

"""This module defines what a search returns for one system."""

from __future__ import annotations

import enum
from dataclasses import dataclass

from polysa_jax.model.budget import Budget
from polysa_jax.model.system import Point, System
from polysa_jax.proof.checker import check_point
from polysa_jax.proof.refutations import check_refutation
from polysa_jax.proof.steps import Proof, ProofError


class Status(enum.IntEnum):
    """A `Status` says what is known of a problem. A status equals both its number and its name in lower case.

    Attributes:
        UNKNOWN: The problem is not decided, and the result's `reason` says why.
        SAT: A solution was found and checked.
        UNSAT: A checked proof shows that there is no solution.

    Examples:
        >>> status = ps.solve(ps.Problem([ps.real("x") > 3])).status
        >>> status == ps.Status.SAT, status == "sat", status == 1
        (True, True, True)
    """

    UNKNOWN = 0
    SAT = 1
    UNSAT = 2

    def __eq__(self, other: object) -> bool:
        return str(self) == other if isinstance(other, str) else int.__eq__(self, other)

    def __ne__(self, other: object) -> bool:
        return str(self) != other if isinstance(other, str) else int.__ne__(self, other)

    __hash__ = int.__hash__

    def __str__(self) -> str:
        return self.name.lower()

    def __format__(self, spec: str) -> str:
        return format(int(self) if spec.endswith("d") else str(self), spec)


@dataclass(frozen=True)
class Outcome:
    """An `Outcome` holds a point, a proof, or the reason why there is neither."""

    point: Point | None = None
    proof: Proof | None = None
    reason: str | None = None

    @property
    def status(self) -> Status:
        return Status.SAT if self.point is not None else Status.UNKNOWN if self.proof is None else Status.UNSAT

    def checked(self, system: System, budget: Budget) -> Outcome:
        """Return this outcome if the checker accepts it, and else an unknown one.

        A fault in a search must not become a wrong answer.
        """
        try:
            if self.point is not None:
                check_point(system, point := system.booleans_rounded(self.point))
                return Outcome(point)
            if self.proof is not None:
                check_refutation(system, self.proof, budget.tick)
        except ProofError as error:
            return Outcome(reason=f"the checker rejected the search's answer ({error}); please report this problem")
        return self

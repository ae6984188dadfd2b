"""This module finds the constraints that the others imply.

A constraint is implied exactly when the others have no solution together with its negation. So each takes one solve,
and a checked `unsat` is the proof.
"""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from polysa_jax.methods import Auto
from polysa_jax.model import signs
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.cases import rewritten
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.expressions import linear_form
from polysa_jax.model.formulas import FALSE, Formula, Not
from polysa_jax.model.problem import Problem
from polysa_jax.proof.outcome import Status
from polysa_jax.solvers import engine
from polysa_jax.solvers.redundancy import screened
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.settings import Settings

_NONLINEAR_REASON = "whether a non-linear disequation can fail is not decided"


@dataclass(frozen=True, eq=False, repr=False)
class Redundancy:
    """This holds the constraints that are proved redundant, and can all be dropped together. Iterating gives them.

    Attributes:
        status: Whether the problem has a solution. If it has none, every constraint outside one conflict is redundant.
        constraints: The constraints that the rest imply, within the variables' bounds.
        undecided: The constraints that are neither proved redundant nor shown to be needed.
        reason: Why some are undecided.
        problem: The problem without the redundant constraints, which has the same solutions.

    Examples:
        >>> x = ps.real("x", 0, 9)
        >>> ps.redundant(ps.Problem({"tight": x <= 2, "loose": x <= 5})).problem.constraints
        (tight: x <= 2,)
    """

    status: Status
    constraints: tuple[Constraint, ...]
    undecided: tuple[Constraint, ...]
    reason: str | None
    problem: Problem

    def __iter__(self) -> Iterator[Constraint]:
        return iter(self.constraints)

    def __len__(self) -> int:
        return len(self.constraints)

    def heading(self) -> str:
        """Say how many constraints are redundant, in words."""
        total = len(self) + sum(not one.hidden for one in self.problem.constraints)
        return f"{len(self):,} of {total:,} constraints follow from the others"

    def lines(self) -> list[str]:
        """List the redundant constraints, and then the undecided ones."""
        return [*map(repr, self.constraints), *(f"undecided: {one}" for one in self.undecided)]

    def __repr__(self) -> str:
        return "\n  ".join([f"Redundancy({self.heading()}{f'; {self.reason}' if self.reason else ''})", *self.lines()])


def failure(formula: Formula) -> Formula:
    """Return a formula that holds wherever this one fails.

    A non-linear disequation cannot be negated, so it counts as failing everywhere.
    """
    return Not((rewritten([formula], lambda one: FALSE if linear_form(one.difference) is None else one)[0],))


def _screened(problem: Problem, settings: Settings) -> dict[int, bool]:
    """Say for most constraints of a linear program, by their places, whether they are needed.

    One batch settles those that are needed beside all the others, and those that never bind. Neither kind depends on
    which other constraints are dropped. The problem must have a solution.
    """
    system = problem.system
    if not isinstance(settings.method, Auto) or not system.is_convex or problem.has_terms:
        return {}
    if any(atom.signs == signs.NE for atom in system.atoms):
        return {}
    rows, bounds = [system.row(atom) for (atom,) in system.clauses], [row.upward() for row in system.bound_rows()]
    by_place = defaultdict(set)
    with contextlib.suppress(LimitReached):
        for place, verdict in zip(system.origins, screened(len(system.variables), bounds, rows, settings), strict=True):
            by_place[place].add(verdict)
    return {place: True in found for place, found in by_place.items() if True in found or None not in found}


def redundant_with(problem: Problem, settings: Settings) -> Redundancy:
    """Test each constraint against those still kept. The last goes first, so the first of equal ones stays."""
    first, kept = engine.decide(problem.system, settings), dict(enumerate(problem.constraints))
    is_needed = {} if first.point is None else _screened(problem, settings)
    for place in [place for place in kept if is_needed.get(place) is False]:
        del kept[place]
    undecided: list[Constraint] = []
    reason, size = first.reason, len(kept)
    for place, suspect in reversed(list(kept.items())):
        if suspect.hidden or place in is_needed:
            continue
        if (doubt := settings.budget.overrun) is None:
            # Copies take the place of the dropped constraints, so that JAX meets no new shape.
            copies = [failure(suspect.formula)] * (1 + size - len(kept))
            trial = Problem([[one for at, one in kept.items() if at != place], copies], problem.variables)
            outcome = engine.decide(trial.system, settings)
            if outcome.proof is not None:
                del kept[place]
            is_open = outcome.point is not None and Solution(trial, outcome.point).satisfies(suspect.formula)
            doubt = _NONLINEAR_REASON if is_open else outcome.reason
        if doubt is not None:
            undecided.append(suspect)
            reason = settings.budget.overrun or reason or doubt
    rest = Problem(kept.values(), problem.variables, objectives=problem.objectives)
    implied = tuple(one for place, one in enumerate(problem.constraints) if place not in kept)
    return Redundancy(first.status, implied, tuple(reversed(undecided)), reason, rest)

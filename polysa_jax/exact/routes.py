"""This module chooses among the exact searches."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from polysa_jax.exact.basis import Basis
from polysa_jax.exact.pivots import pivot_from
from polysa_jax.exact.tree import TreeSearch
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget, OutOfWork
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import Rational, exact, to_float
from polysa_jax.model.system import Atom, Point, Row, System
from polysa_jax.proof.checker import fault_of
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.steps import Farkas

_TREE_WORK = 2_000_000
"""The plain tree search goes first, since it needs no set-up, and CaDiCaL takes over after this much work."""
_TREE_WORK_WITH_BOOLEANS, _TREE_WORK_IF_SPARSE = 2000, 20_000
"""Learning clauses pays much sooner on such structure. With Booleans, the trial costs about as much as that set-up."""
_SPARSE_TERMS, _MANY_ATOMS = 3, 60
"""A system with more atoms than this, and so few terms in each, looks like a schedule."""
_ROOM_WORK = 2_000_000
"""The search for a roomier point gets only this much work, since the problem is decided already."""


def outcome_from(system: System, basis: Basis, budget: Budget) -> Outcome | None:
    """Pivot exactly from a basis to a checked outcome; None if the pivots end on a strict row or a disequation."""
    if (ending := pivot_from(system, basis, (), budget)) is None:
        return None
    outcome = Outcome(ending.point, None if ending.point is not None else [Farkas(ending.multipliers)])
    return None if (checked := outcome.checked(system, budget)).reason else checked


def solve_exactly(
    system: System,
    budget: Budget,
    seed: int = 0,
    basis: Basis | None = None,
    warm_start: Point | None = None,
    inside: bool = False,
) -> Outcome:
    """Return a checked outcome. With `inside`, its point is one that floats can hold, where the region has room.

    The tree search goes first because it needs no set-up.
    """
    if basis is not None and (found := outcome_from(system, basis, budget)):
        if not inside or found.point is None:
            return found
        inner = TreeSearch(system.variables, budget, seed).off_the_boundary(system, found.point, basis)
        return found if inner is found.point else Outcome(inner).checked(system, budget)
    if system.branches:
        sparse = system.size <= _SPARSE_TERMS * len(system.atoms) and len(system.atoms) > _MANY_ATOMS
        trial = budget.allowing(
            _TREE_WORK_WITH_BOOLEANS if system.booleans else _TREE_WORK_IF_SPARSE if sparse else _TREE_WORK
        )
    search = TreeSearch(system.variables, trial if system.branches else budget, seed)
    try:
        outcome = search.solve(system, basis, warm_start)
    except OutOfWork:
        if not system.branches:
            raise
        from polysa_jax.exact import boolean

        outcome, search = boolean.solve(system, budget, seed), TreeSearch(system.variables, budget, seed)
    if inside and outcome.point is not None:
        search.simplex.budget = search.budget = budget
        outcome = Outcome(search.off_the_boundary(system, outcome.point))
    return outcome.checked(system, budget)


def solve_near(system: System, near: Point, reach: Point, budget: Budget, seed: int) -> Outcome | None:
    """Find a checked solution of a conjunction with each real within its `reach` of `near`, or return None.

    Only as many variables leave `near` as the equalities and ties call for.
    """

    def room(column: int) -> float:
        ends = system.variables[column].lower, system.variables[column].upper
        return min((abs(to_float(near[column] - end)) for end in ends if end is not None), default=math.inf)

    def narrowed(variable: Variable, centre: Rational, most: Rational) -> Variable:
        lower = centre - most if variable.lower is None else max(variable.lower, centre - most)
        upper = centre + most if variable.upper is None else min(variable.upper, centre + most)
        return variable if variable.boolean else variable._replace(lower=lower, upper=upper)

    nearby = replace(system, variables=list(map(narrowed, system.variables, near, reach)))
    n, search = len(near), TreeSearch(nearby.variables, budget, seed)
    rows = {atom: system.row(atom) for clause in system.clauses if not system.is_thin(clause) for atom in clause}
    equalities = {n + atom: row.bound for atom, row in rows.items() if row.signs == signs.EQ and row.terms}
    # The columns that come first are solved for, and so should be far from their bounds.
    columns = {column: near[column] for column in sorted(range(n), key=room, reverse=True)}
    if (point := search.solve(nearby, Basis(columns | equalities), near).point) is None:
        return None
    if fault_of(system, [exact(to_float(value)) for value in point]):
        point = search.off_the_boundary(nearby, point)
    return Outcome(point).checked(system, budget)


def roomy_point(system: System, rounded: Sequence[float], budget: Budget, seed: int) -> Outcome | None:
    """If a solution's floats are no solution, find a checked one in a selection of atoms that has an interior."""
    if not system.branches or not all(map(math.isfinite, rounded)):
        return None
    if fault_of(system, list(map(exact, rounded))) is None:
        return None

    whole = system.booleans | system.integers

    def is_real_row(atom: Atom) -> bool:
        return isinstance(atom, Row) and any(column not in whole for column, _ in atom.terms)

    def is_flat(atom: Atom) -> bool:
        return atom.signs == signs.EQ and is_real_row(atom)

    clauses = [tuple(atom for atom in clause if not is_flat(system.atoms[atom])) for clause in system.clauses]
    if not all(clauses):
        return None
    atoms = [
        system.row(number)._replace(signs=signs.LT) if atom.signs == signs.LE and is_real_row(atom) else atom
        for number, atom in enumerate(system.atoms)
    ]
    try:
        strict = replace(system, atoms=atoms, clauses=clauses)
        found = solve_exactly(strict, budget.allowing(_ROOM_WORK), seed, inside=True)
    except OutOfWork:
        return None
    return None if found.point is None else found.checked(system, budget)

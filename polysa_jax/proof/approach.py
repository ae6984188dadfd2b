"""This module checks that solutions come arbitrarily near a point, or go on for ever along a ray.

With a non-linear disequation, the claim is proved on a cell: a convex part of the region in which no `abs`, root or
logarithm changes its case.
"""

from __future__ import annotations

from polysa_jax.model import signs
from polysa_jax.model.system import Atom, Point, Row, System, dot
from polysa_jax.proof.cells import cell_at, is_dense
from polysa_jax.proof.checker import fault_of, holds


def approaches(system: System, start: Point, target: Point, ray: bool) -> bool:
    """Say whether all but isolated points on the way from the solution `start` toward `target` are solutions.

    An inequality that holds at the start, and weakly at the target, holds in between. A disequation that
    holds at the start fails only at isolated points, as long as the way keeps to the cell of the start.
    Integers must stay where they are, but for whole steps along a ray. The claim is then about those steps.
    """

    def keeps(row: Row) -> bool:
        return bool(signs.sign_of(dot(row.terms, target) - (0 if ray else row.bound)) & (row.signs | signs.EQ))

    def lasts(atom: Atom) -> bool:
        if isinstance(atom, Row):
            return keeps(atom)
        cell = cell_at(atom, start)
        return all(map(keeps, cell)) and is_dense(atom, start, cell)

    return (
        fault_of(system, start) is None
        and all(target[at].denominator == 1 if ray else target[at] == start[at] for at in system.integers)
        and all(map(keeps, system.bound_rows()))
        and all(
            any(holds(system.atoms[atom], start) and lasts(system.atoms[atom]) for atom in clause)
            for clause in system.clauses
        )
    )

"""Evidence that solutions come arbitrarily near a point, or go on for ever along a ray."""

from __future__ import annotations

from polysa_jax.model import signs
from polysa_jax.model.expressions import Linear
from polysa_jax.model.system import Atom, Point, Row, System, dot
from polysa_jax.proof.checker import fault_of, holds


def approaches(system: System, start: Point, target: Point, ray: bool) -> bool:
    """Whether, from the solution `start` toward `target`, all but isolated points are solutions.

    An inequality that holds at the start, and weakly at the target, holds in between. A disequation that
    holds at the start has only isolated zeros on the way, as long as it is analytic there.
    """

    def keeps(row: Row) -> bool:
        return bool(signs.sign_of(dot(row.terms, target) - (0 if ray else row.bound)) & (row.signs | signs.EQ))

    def lasts(atom: Atom) -> bool:
        if isinstance(atom, Row):
            return keeps(atom)
        from polysa_jax.proof.identities import guards, sign_sensitive

        return all(isinstance(part, Linear) for part in sign_sensitive(atom.expression)) and all(
            keeps(guard._replace(signs=guard.sign_at(start))) for guard in guards(atom)
        )

    return (
        fault_of(system, start) is None
        and all(map(keeps, system.bound_rows()))
        and all(
            any(holds(system.atoms[atom], start) and lasts(system.atoms[atom]) for atom in clause)
            for clause in system.clauses
        )
    )

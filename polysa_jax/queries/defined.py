"""This module finds where in a convex region its non-linear disequations are defined and hold almost everywhere."""

from __future__ import annotations

from polysa_jax.exact.tree import TreeSearch
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.model.errors import shorten
from polysa_jax.model.system import NonlinearAtom, Row, System
from polysa_jax.proof.cells import cell_at, is_dense

_MAX_SPLITS = 100
"""One path has at most so many splits. A negative base has a part for each whole exponent, which may have no end."""


class Undescribed(LimitReached):
    """This error says that the solutions may fill a set that no list of polytopes describes."""


def defined_parts(conjunction: System, search: TreeSearch, budget: Budget) -> list[list[Row]]:
    """Return the rows that cut each part from the region. The parts' closures make up that of the solutions.

    The conjunction must have a solution. A split that leaves nothing out is undone, so `abs(x) != 5` adds no row.
    """
    atoms = [conjunction.atoms[atom] for (atom,) in conjunction.clauses]
    nonlinear = [atom for atom in atoms if isinstance(atom, NonlinearAtom)]
    region = [atom for atom in atoms if isinstance(atom, Row) and atom.signs != signs.NE]

    def parts(cuts: list[Row]) -> list[list[Row]]:
        system = conjunction.with_rows(cuts)
        outcome = search.solve(system).checked(system, budget)
        if outcome.reason is not None:
            raise Undescribed(outcome.reason)
        if (point := outcome.point) is None:
            return []
        made = {row[:2] for row in cuts}
        guard = next(
            (row for one in nonlinear for row in cell_at(one, point) if row.terms and row[:2] not in made), None
        )
        if guard is None:
            for disequation in nonlinear:
                if not is_dense(disequation, point, [*region, *cuts]):
                    raise Undescribed(
                        f"where {shorten(repr(disequation.expression))} is defined and not zero may be no polyhedron; "
                        "bound its variables so that each non-linear argument keeps one sign"
                    )
            return [cuts]
        if len(cuts) == _MAX_SPLITS:
            raise Undescribed("a non-linear disequation splits the region into too many parts; narrow the domains")
        above, below, on = ([*cuts, guard._replace(signs=sign)] for sign in (signs.GT, signs.LT, signs.EQ))
        sides = [side for side in (above, below) if search.enter([*region, *(row.upward() for row in side)])]
        found = [parts(side) for side in sides]
        filled = [within == [side] for within, side in zip(found, sides, strict=True)]
        if not any(filled):  # otherwise the boundary lies in the closure of a side
            found.append(parts(on))
        is_whole = all(filled) if sides else found == [[on]]
        return [cuts] if is_whole else [part for within in found for part in within]

    return [[row.upward() for row in part] for part in parts([])] if nonlinear else [[]]

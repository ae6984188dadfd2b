"""This module covers the projection of a problem's solutions with convex sets.

Find a solution that is not covered yet, project the convex region around it, and repeat. A checked `unsat` ends the
search, so a packing's many selections make only as many pieces as its projection needs.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from polysa_jax.exact.projection import Projector
from polysa_jax.exact.region import Conjunction, ExactRegion, closed, opposites
from polysa_jax.exact.tree import TreeSearch, atoms_at
from polysa_jax.exact.unions import simplified
from polysa_jax.model import signs
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.system import Atom, NonlinearAtom, Point, Row, System, normalized, renumbered
from polysa_jax.proof.checker import holds
from polysa_jax.proof.outcome import Outcome
from polysa_jax.queries.defined import Undescribed, defined_parts
from polysa_jax.solvers import engine
from polysa_jax.solvers.float_start import FloatStart
from polysa_jax.solvers.handover import for_kernel
from polysa_jax.solvers.redundancy import screened
from polysa_jax.solvers.settings import Settings


class Cover(NamedTuple):
    """A `Cover` has the points in some piece and in no hole. Its columns are those that were kept, in their order."""

    pieces: list[Conjunction]
    holes: list[Conjunction]


class Covering:
    """A `Covering` searches for the pieces of one system without integers. Every method may raise LimitReached.

    A clause in the kept columns alone says the same of the projection. With `keeps_holes`, the set that it excludes
    becomes a hole, and its atoms make no pieces.
    """

    def __init__(
        self, system: System, columns: Sequence[int], settings: Settings, memory_limit: int, keeps_holes: bool = True
    ) -> None:
        self.system, self.columns, self.settings = system, columns, settings
        self.project = Projector(system.variables, columns, settings.budget, memory_limit)
        if native := for_kernel(settings):  # the array programs would compile for each of the many shapes
            self.project.warm_start, self.project.screen = FloatStart(native), partial(screened, settings=native)
        self.region = ExactRegion(len(columns), settings.budget, screen=self.project.screen)
        self.holes: list[Conjunction] = []
        self.places, others = {column: place for place, column in enumerate(columns)}, []
        for clause in system.clauses:
            atoms = [system.atoms[atom] for atom in clause]
            is_choice = len(atoms) > 1 or system.is_thin(clause)
            if keeps_holes and is_choice and all(self._is_kept(atom) and atom.signs != signs.EQ for atom in atoms):
                failures = [normalized(system.row(atom).negation().upward()) for atom in clause]
                self.holes.append(renumbered(failures, self.places))
            else:
                others.append(clause)
        self.others = system.restricted(others)
        self.is_convex = all(len(clause) == 1 for clause in others)

    def _is_kept(self, atom: Atom) -> bool:
        return isinstance(atom, Row) and all(column in self.places for column, _ in atom.terms)

    def _solution(self, clauses: Sequence[Sequence[Row]]) -> Point | None:
        """Find a solution at which these clauses over the kept columns hold too."""
        lifted = (renumbered(clause, self.columns) for clause in clauses)
        system = self.system.with_clauses(lifted) if clauses else self.system
        outcome = engine.decide(system, self.settings) if all(clauses) else Outcome(proof=[])
        if outcome.reason is not None:
            raise LimitReached(outcome.reason)
        return outcome.point

    def _solution_outside(self, pieces: Sequence[Conjunction]) -> Point | None:
        return self._solution([[side for row in piece for side in opposites(row)] for piece in pieces])

    def _around(self, point: Point) -> tuple[System, list[Row], list[Row]]:
        """Choose an atom of each clause that holds at a solution.

        Return those, their convex rows and their disequations. A clause that holds by a Boolean asks nothing of the
        other variables.
        """
        system = self.others

        def holds_by_boolean(clause: tuple[int, ...]) -> bool:
            rows = (row for atom in clause if isinstance(row := system.atoms[atom], Row) and system.is_literal(row))
            return any(row.terms[0][0] in system.uncounted and holds(row, point) for row in rows)

        asking = system.restricted(list(itertools.filterfalse(holds_by_boolean, system.clauses)))
        chosen = system.restricted([(atom,) for atom in dict.fromkeys(atoms_at(asking, point))])
        atoms = (self.system.atoms[atom] for (atom,) in chosen.clauses)
        rows = [row for row in atoms if isinstance(row, Row) and row.terms]
        return chosen, [row for row in rows if row.signs != signs.NE], [row for row in rows if row.signs == signs.NE]

    def closures(self, outer: bool = False) -> Iterator[Conjunction]:
        """Yield closed pieces. Outside the `holes`, they make up the closure of the projection.

        With `outer`, a piece stays whole where polytopes cannot describe the domain of a non-linear atom in it.
        """
        pieces: list[Conjunction] = []
        while (point := self._solution_outside(pieces)) is not None:
            chosen, rows, _ = self._around(point)
            parts: list[list[Row]] = [[]]
            if any(isinstance(atom, NonlinearAtom) for atom in chosen.atoms):
                try:
                    budget = self.settings.budget
                    parts = defined_parts(chosen, TreeSearch(chosen.variables, budget), budget)
                except Undescribed:
                    if not outer:
                        raise
            for part in parts:
                pieces.append(self.project(closed([*rows, *part])))
                yield pieces[-1]
            if self.is_convex:
                return

    def _piece_around(self, point: Point) -> Cover:
        """Project the convex region around a solution, with the holes that its disequations make.

        A convex set lies in a union of hyperplanes only if it lies in one of them. So a point is lost only if a single
        disequation excludes all that projects on it, and each makes its own holes.
        """
        _, rows, disequations = self._around(point)
        piece, space = self.project(rows), ExactRegion(len(self.system.variables), self.settings.budget)
        holes: list[Conjunction] = []
        space.push([*self.system.bound_rows(), *rows] if disequations else [])
        for row in disequations:
            sides = [side for side in opposites(row.negation()) if space.meets([side])]
            holes += self.region.difference(piece, [self.project([*rows, side]) for side in sides])
        return Cover([piece], holes)

    def _joined(self, old: Cover, new: Cover) -> Cover:
        holes = [[*one, *other] for one in old.holes for other in new.holes if self.region.meets([*one, *other])]
        for one, other in ((old, new), (new, old)):
            holes += [part for hole in one.holes for part in self.region.difference(hole, other.pieces)]
        return Cover(old.pieces + new.pieces, simplified(self.region, [list(map(normalized, hole)) for hole in holes]))

    def exact_cover(self) -> Cover:
        """Return the projection itself, with its strict rows and its holes. All atoms must be linear."""
        found = Cover([], [])
        confirmed: set[tuple[Row, ...]] = set()
        while not (self.is_convex and found.pieces):
            point = None if confirmed else self._solution_outside(found.pieces)
            waiting = [tuple(hole) for hole in found.holes if tuple(hole) not in confirmed]
            while point is None and waiting:
                if (point := self._solution([[row] for row in waiting[-1]])) is None:
                    confirmed.add(waiting.pop())
            if point is None:
                break
            found = self._joined(found, self._piece_around(point))
        return Cover(found.pieces, self.holes + found.holes)

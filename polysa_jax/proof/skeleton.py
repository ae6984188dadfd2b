"""The Boolean skeleton of a system states its clauses over propositions, one for each distinct threshold.

Proofs of versions 1 and 2 name these propositions by number, so the numbering must not change.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from polysa_jax.model import signs
from polysa_jax.model.numbers import Rational
from polysa_jax.model.system import Atom, Row, System, Terms
from polysa_jax.proof.steps import ProofError

TRUE = 1
"""This proposition always holds."""


def leading_with_one(row: Row) -> Row:
    """Scale a row so that its first coefficient is 1, as in a proposition. The row must have terms."""
    if (lead := row.terms[0][1]) == 1:
        return row
    terms = tuple((column, value / lead) for column, value in row.terms)
    return Row(terms, row.bound / lead, row.signs if lead > 0 else signs.mirrored(row.signs))


class Skeleton:
    """A `Skeleton` states a system in propositions. Every solution gives a model of `clauses` and `axioms`."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.meanings: dict[int, Atom] = {TRUE: Row((), 0, signs.EQ)}
        self.axioms: list[list[int]] = [[TRUE]]
        self.propositions: dict[Terms, dict[tuple[Rational, int], int]] = {}
        self.literals = [0 if at in system.pins else self.literal(atom) for at, atom in enumerate(system.atoms)]
        bounds = list(map(self.literal, system.bound_rows()))
        for at in sorted(system.pins):  # last, so that they move no number in a proof that does without them
            self.literals[at] = self.literal(system.atoms[at])
        self.clauses = [[self.literals[atom] for atom in clause] for clause in system.clauses]
        self.clauses += [[literal] for literal in bounds]
        for known in self.propositions.values():
            # x < 1 implies x <= 1 implies x < 2: sorting by bound and then by mask gives that chain.
            chain = [known[key] for key in sorted(known) if key[1] != signs.EQ]
            self.axioms.extend([-tighter, looser] for tighter, looser in itertools.pairwise(chain))

    def new(self, meaning: Atom) -> int:
        """Add a further proposition, which no axiom relates to the others."""
        self.meanings[len(self.meanings) + 1] = meaning
        return len(self.meanings)

    def literal(self, atom: Atom) -> int:
        """Return the literal that states an atom."""
        if not isinstance(atom, Row):
            return self.new(atom)
        if not atom.terms:
            return TRUE if atom.sign_at(()) & atom.signs else -TRUE
        terms, bound, relation = leading_with_one(atom)
        if relation & signs.GT:
            return -self.proposition(terms, bound, signs.ANY ^ relation)
        return self.proposition(terms, bound, relation)

    def proposition(self, terms: Terms, bound: Rational, relation: int) -> int:
        """Return the number of `terms·x < bound`, `<= bound` or `= bound`. The first coefficient must be 1."""
        known = self.propositions.setdefault(terms, {})
        if (bound, relation) not in known:
            known[bound, relation] = new = self.new(Row(terms, bound, relation))
            if relation == signs.EQ:
                at_most, below = (self.proposition(terms, bound, side) for side in (signs.LE, signs.LT))
                self.axioms += [[-new, at_most], [-new, -below], [new, -at_most, below]]
        return known[bound, relation]

    def meaning(self, literal: int) -> Atom:
        atom = self.meanings.get(abs(literal))
        if atom is not None and literal > 0:
            return atom
        if not isinstance(atom, Row):
            raise ProofError(f"literal {literal} states nothing")
        return atom.negation()

    def conjunction(self, literals: Sequence[int]) -> System:
        atoms = [self.meaning(literal) for literal in literals]
        return System(self.system.variables, atoms, [(index,) for index in range(len(atoms))])

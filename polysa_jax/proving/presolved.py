"""This module proves a system's relaxation, and the bounds and rows that presolve adds to it."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from polysa_jax.exact.derivation import Derivation
from polysa_jax.exact.integers import rounding
from polysa_jax.exact.statement import Alternative
from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE, Rational
from polysa_jax.model.system import Row
from polysa_jax.presolve.capacity import Capacity
from polysa_jax.presolve.propagation import Deduction
from polysa_jax.presolve.relaxation import Clause, Relaxation
from polysa_jax.proof.steps import Branch, Conjunction, Farkas, Key, Split, Tighten
from polysa_jax.solvers.alternatives import Alternatives


class CheckerClause(NamedTuple):
    """A `CheckerClause` is a clause of the relaxation, as the checker has it."""

    number: int
    literals: tuple[int, ...]
    """Each alternative has one literal."""
    atoms: dict[Row, int]


class Presolved:
    """`Presolved` proves the steps of presolve, and knows the checker's atom for each row of the relaxation."""

    def __init__(self, derivation: Derivation, relaxation: Relaxation, clauses: Sequence[Clause], cutoff: int) -> None:
        """Prove these clauses of the relaxation. `cutoff` is the atom that asks for a better value."""
        self.derivation, self.cutoff, self.better = derivation, cutoff, derivation.checker.row(cutoff)
        self.fixed: dict[Row, int] = {self.better: cutoff}
        """This gives the atom of each row that always holds."""
        self.stated: dict[int, CheckerClause] = {}
        """This has the clauses that leave a choice, by their `id`."""
        self.rounded: dict[int, int] = {}
        sources = dict(zip(map(id, relaxation.clauses), relaxation.sources, strict=True))
        for clause in clauses:
            stated = self._same(clause, sources[id(clause)]) or self._derived(clause, sources[id(clause)])
            if len(clause) == 1:
                self.fixed |= stated.atoms
            else:
                self.stated[id(clause)] = stated

    def _same(self, clause: Clause, sources: Sequence[int]) -> CheckerClause | None:
        """Return the system's own clause if it is just this one, and else None."""
        system = self.derivation.system
        atoms = system.clauses[sources[0]]
        if list(clause) != [(system.atoms[atom],) for atom in atoms] or len({*clause}) < len(atoms):
            return None
        return CheckerClause(sources[0], atoms, {system.row(atom): atom for atom in atoms})

    def _derived(self, clause: Clause, sources: Sequence[int]) -> CheckerClause:
        derivation = self.derivation
        atoms = {row: derivation.define(row) for row in dict.fromkeys(itertools.chain(*clause))}
        parts = [tuple(dict.fromkeys(atoms[row] for row in rows)) for rows in clause]
        literals = tuple(own[0] if len(own) == 1 else derivation.define(Conjunction(own)) for own in parts)
        with derivation.learning(literals) as number:
            denials = [~literal for literal, own in zip(literals, parts, strict=True) if len(own) > 1]
            derivation.search(literals, [*sources, *denials], has_whole_booleans=True)
        return CheckerClause(number, literals, atoms)

    def each_alternative(self, clause: Clause) -> Iterator[list[int]]:
        """Branch on a clause, and yield the atoms of each case for the caller to refute it."""
        number, literals, atoms = self.stated[id(clause)]
        self.derivation.add(Branch(number, literals))
        return ([atoms[row] for row in rows] for rows in clause)

    def _by_clause(self, clause: Clause, keys: Sequence[Key]) -> None:
        for atoms in self.each_alternative(clause):
            self.derivation.search([*atoms, *keys])

    def tighten(self, deduction: Deduction) -> None:
        bound, clause, combinations = deduction
        atoms = self.fixed if clause is None else self.stated[id(clause)].atoms
        weights: list[dict[Key, Rational]] = [{atoms[row]: own[row] for row in own} for own in combinations]
        if clause is None:
            return self.derivation.add(Tighten(weights[0], [bound]))
        key = Row(((bound.column, ONE),), bound.value, signs.LE)
        self.derivation.add(Split(key, (signs.GT, signs.LE) if bound.is_upper else (signs.LT, signs.GE)))
        for own, _ in zip(weights, self.each_alternative(clause), strict=True):
            self.derivation.add(Farkas(own | {key: -ONE if bound.is_upper else ONE}))
        return None

    def add_sides(self, sides: Iterable[tuple[Row, Clause]]) -> None:
        """Prove each row from its clause, by showing that it holds in every alternative."""
        for row, clause in sides:
            with self.derivation.learning([atom := self.derivation.define(row)]):
                self._by_clause(clause, [atom])
            self.fixed[row] = atom

    def refute_by(self, capacity: Capacity) -> None:
        self.derivation.add(packing := capacity.packing)
        for facts in packing.sticking_out():
            self.derivation.search([*self.fixed.values(), *dict(facts)])
        for pair, facts in zip(
            itertools.combinations(map(tuple, packing.boxes), 2), packing.overlapping(), strict=True
        ):
            self._by_clause(capacity.clauses[pair], list(dict(facts)))

    def _rounded(self, atom: int, problem: Alternatives) -> int:
        """Return the atom of a row on integers after rounding it, as the kernel does.

        The row must always hold, and its rounding is proved only once.
        """
        derivation, row = self.derivation, self.derivation.checker.row(atom)
        if atom not in self.rounded and row.signs != signs.EQ and (split := rounding(row, problem.whole)):
            self.rounded[atom] = derivation.rounded(atom, split, Row(split.terms, split.value, signs.LE))
        return self.rounded.get(atom, atom)

    def tables(self, problem: Alternatives) -> tuple[dict[int, tuple[int, Rational]], dict[int, Alternative]]:
        """Return the checker's atoms and alternatives for the kernel's rows, as in a `Statement`.

        Row -1 is the cutoff.
        """
        checker, alternatives = self.derivation.checker, {}
        chosen = [self.stated[id(one)].atoms[row] for one in problem.open_clauses for rows in one for row in rows]
        fixed, implied = (
            [self._rounded(self.fixed[row], problem) for row in rows] for rows in (problem.fixed_rows, problem.implied)
        )
        atoms = {
            place: (atom, row.terms[0][1] / checker.row(atom).terms[0][1] if row.terms else ONE)
            for place, (atom, row) in enumerate(zip([*fixed, *chosen, *implied], problem.rows, strict=True))
        }
        for clause, firsts in zip(problem.open_clauses, problem.choices_by_first_rows, strict=True):
            number, literals, _ = self.stated[id(clause)]
            for first, literal in zip(firsts, literals, strict=True):
                alternatives[first] = Alternative(literal, checker.atom(literal).signs, number)
        return atoms | {-1: (self.cutoff, problem.scale)}, alternatives

"""This module carries the steps of a tree search from a part of a system over to the whole."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from polysa_jax.model.numbers import ZERO, Rational
from polysa_jax.model.system import Row, Terms
from polysa_jax.proof.steps import (
    Branch,
    EmptyDomain,
    Farkas,
    IntegerSplit,
    Key,
    Lemmas,
    ProofError,
    Split,
    Step,
    Vanishes,
)


class Renumbering(NamedTuple):
    """A `Renumbering` says what the atoms, clauses and columns of a part are in the whole system."""

    atoms: Mapping[int, Key]
    """An atom may map to a negative literal. The part then has the same row with the other signs."""
    clauses: Sequence[int] = ()
    columns: Sequence[int] | None = None
    """These must be in rising order. None means that the columns are the same."""

    def terms(self, terms: Terms) -> Terms:
        return terms if (columns := self.columns) is None else tuple([(columns[at], rate) for at, rate in terms])

    def key(self, key: Key) -> Key:
        if isinstance(key, Row):
            return key._replace(terms=self.terms(key.terms))
        if (found := self.atoms.get(key)) is None:
            raise ProofError(f"there is no atom {key}")
        return found if isinstance(found, Row) else max(found, ~found)

    def step(self, step: Step | Lemmas) -> Step:
        match step:
            case Farkas(multipliers):
                moved: dict[Key, Rational] = {}
                for key, weight in multipliers.items():
                    if weight:
                        own = self.key(key)
                        moved[own] = moved.get(own, ZERO) + weight
                return Farkas(moved)
            case Branch(clause, order) if self.clauses:
                return Branch(self.clauses[clause], tuple(self.atoms[atom] for atom in order))  # type: ignore[misc]
            case Split(key, cases):
                return Split(self.key(key), cases)
            case IntegerSplit(terms, value, upper_first):
                return IntegerSplit(self.terms(terms), value, upper_first)
            case Vanishes(atom):
                return Vanishes(self.key(atom))  # type: ignore[arg-type]
            case EmptyDomain(column):
                return step if self.columns is None else EmptyDomain(self.columns[column])
        raise ProofError("a lemma cannot have such a step")

"""This module expands a proof by lemmas into steps, so the checker trusts neither the skeleton nor CaDiCaL."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE
from polysa_jax.model.system import NonlinearAtom, Row, System
from polysa_jax.proof import cadical
from polysa_jax.proof.cadical import Numbers, Premises
from polysa_jax.proof.renumbering import Renumbering
from polysa_jax.proof.skeleton import TRUE, Skeleton
from polysa_jax.proof.steps import Branch, Farkas, Lemma, Lemmas, Literal, Split, Step


def parallel_refutation(rows: Sequence[tuple[int, Row]]) -> Iterator[Step]:
    """Yield steps that refute numbered rows whose terms are multiples of each other and which have no common point."""
    for place, (number, row) in enumerate(rows):
        if row.signs == signs.NE:
            yield Split(number, sides := (signs.LT, signs.GT))
            for side in sides:
                yield from parallel_refutation([*rows[:place], (number, row._replace(signs=side)), *rows[place + 1 :]])
            return
    # Each end of a range for the common terms, scaled to lead with 1 or with -1. An open end sorts first.
    ends: dict[bool, list[tuple[object, ...]]] = {True: [], False: []}
    for number, (terms, bound, relation) in rows:
        for sign, beyond in ((ONE, signs.GT), (-ONE, signs.LT)):
            if not relation & beyond:
                weight = sign / abs(terms[0][1]) if terms else sign
                is_upper = not terms or weight * terms[0][1] > 0
                ends[is_upper].append((weight * bound, relation & signs.EQ, number, weight))
    yield Farkas(dict(min(own)[2:] for own in ends.values() if own))  # type: ignore[misc]


class _Encoding:
    """An `_Encoding` states the skeleton and the lemmas for CaDiCaL.

    Each proposition is an atom of the proof, and each clause has steps that prove it.
    """

    def __init__(self, system: System, lemmas: Sequence[Lemma], first_atom: int, checks_unused: bool) -> None:
        self.system, self.lemmas, self.first_atom, self.checks_unused = system, lemmas, first_atom, checks_unused
        self.skeleton = Skeleton(system)
        pairs = enumerate(zip(system.atoms, self.skeleton.literals, strict=True))
        self.nonlinear = {literal: number for number, (atom, literal) in pairs if isinstance(atom, NonlinearAtom)}
        for literal in {literal for lemma in lemmas for literal in lemma.literals}:
            self.skeleton.meaning(literal)

    def meaning(self, proposition: int) -> int | Row:
        atom = self.skeleton.meanings[proposition]
        return atom if isinstance(atom, Row) else self.nonlinear[proposition]

    def denial(self, literal: int) -> tuple[int, Row]:
        """Return the numbered row that holds where a literal of the skeleton is false."""
        return self.first_atom + abs(literal), self.skeleton.meaning(-literal)  # type: ignore[return-value]

    def by_order(self, place: int, _: Sequence[Literal]) -> Iterable[Step]:
        return parallel_refutation(list(map(self.denial, self.skeleton.axioms[place])))

    def by_atoms(self, place: int, _: Sequence[Literal]) -> Iterator[Step]:
        if len(clause := self.system.clauses[place]) != 1:
            yield Branch(place, clause)
        for number in clause:
            atom, literal = self.system.atoms[number], self.skeleton.literals[number]
            if not isinstance(atom, Row):
                yield Split(number, ())
            else:
                yield from parallel_refutation([(number, atom), self.denial(literal)])

    def by_bound(self, place: int, _: Sequence[Literal]) -> Iterable[Step]:
        return parallel_refutation(list(map(self.denial, self.skeleton.clauses[len(self.system.clauses) + place])))

    def by_lemma(self, place: int, literals: Sequence[Literal]) -> Iterable[Step]:
        return map(Renumbering(dict(enumerate(literals))).step, self.lemmas[place].steps)

    def premises(self) -> Iterator[Premises]:
        """Yield the clauses for CaDiCaL. None is empty, since CaDiCaL would then have nothing to derive."""
        skeleton, stated = self.skeleton, len(self.system.clauses)
        yield Premises(skeleton.axioms, self.by_order)
        yield Premises([clause or [-TRUE] for clause in skeleton.clauses[:stated]], self.by_atoms)
        yield Premises(skeleton.clauses[stated:], self.by_bound)
        impossible = [[-literal for literal in lemma.literals] or [-TRUE] for lemma in self.lemmas]
        yield Premises(impossible, self.by_lemma, self.checks_unused)


def spelled_out(
    system: System, step: Step | Lemmas, tick: Callable[[], None], checks_unused: bool = False
) -> Iterable[Step]:
    """Return the checker's steps for one step of a proof, which expands it if it is `Lemmas`.

    New atoms and clauses are numbered right after the system's. A lemma that the contradiction does without is left
    out, unless `checks_unused` is set.
    """
    if not isinstance(step, Lemmas):
        return (step,)
    first = Numbers(len(system.atoms), len(system.clauses))
    encoding = _Encoding(system, step.lemmas, first.atom, checks_unused)
    return cadical.refutation(encoding.premises, encoding.meaning, first, tick)


def all_spelled_out(system: System, proof: Iterable[Step | Lemmas], tick: Callable[[], None]) -> Iterator[Step]:
    """Return the checker's steps for a whole proof, by applying `spelled_out` to each step."""
    return itertools.chain.from_iterable(spelled_out(system, step, tick) for step in proof)

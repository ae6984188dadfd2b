"""This module gives the clauses of a lifted model in the two forms that the searches take."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

from polysa_jax.model import signs
from polysa_jax.model.expressions import Variable
from polysa_jax.model.floats import Floats
from polysa_jax.model.lowering import is_auxiliary
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.system import Row, System, Terms, negated
from polysa_jax.presolve.hulls import hull_rows
from polysa_jax.presolve.relaxation import Alternative, with_conjunctions

_MOST_DISEQUATIONS = 4
"""An alternative may have at most this many disequations, since splitting each into its sides doubles it."""


class TooManySides(Exception):
    """Splitting the disequations inside a disjunction would pass the limit."""


class Clause(NamedTuple):
    alternatives: list[Alternative]
    origin: int = -1
    """This is the constraint that the clause came from, or -1 if that is not known."""


def _sides(rows: Alternative) -> list[Alternative]:
    if sum(row.signs == signs.NE for row in rows) > _MOST_DISEQUATIONS:
        raise TooManySides(f"an alternative has more than {_MOST_DISEQUATIONS} disequations")
    ways = (
        [row._replace(signs=side).upward() for side in (signs.LT, signs.GT)] if row.signs == signs.NE else [row]
        for row in rows
    )
    return list(itertools.product(*ways))


def _split(clauses: list[Clause]) -> list[Clause]:
    """Split each clause without a choice into its rows, and each disequation in a choice into its two sides."""
    split = []
    for alternatives, origin in clauses:
        if len(alternatives) > 1:
            split.append(Clause([side for rows in alternatives for side in _sides(rows)], origin))
        else:
            rows = alternatives[0] if alternatives else (Row((), -ONE, signs.LE),)
            split += [Clause([(row,)], origin) for row in rows]
    return split


def with_slack_columns(clauses: list[Clause], new_column: Callable[[Terms, Rational], int]) -> list[Clause]:
    """Rewrite each two rows that are each other's reverse, as in a maximum, to compare one slack column with 0.

    That such rows meet is then a matter of zeros, which a checker can prove even from rounded coefficients.
    """
    rows = dict.fromkeys(row for clause in clauses for own in clause.alternatives for row in own)
    forms, slacks, definitions = {row[:2] for row in rows}, {}, []
    for terms, bound, _ in rows:
        if len(terms) > 1 and (reverse := (negated(terms), -bound)) in forms and reverse not in slacks:
            column = new_column(terms, -bound)
            slacks[terms, bound], slacks[reverse] = ((column, ONE),), ((column, -ONE),)
            definitions.append(Clause([(Row((*terms, (column, -ONE)), bound, signs.EQ),)]))

    def shortened(row: Row) -> Row:
        return Row(slacks[row[:2]], ZERO, row.signs) if row[:2] in slacks else row

    return [
        *(Clause([tuple(map(shortened, own)) for own in one.alternatives], one.origin) for one in clauses),
        *definitions,
    ]


def hull_clauses(clauses: list[Clause], variables: Sequence[Variable], floats: Floats) -> list[Clause]:
    """Return the hull rows of each choice that no parameter enters, but for those that floats cannot hold."""
    rows: dict[Row, None] = {}
    for alternatives, _ in clauses:
        ends = (end for own in alternatives for row in own for column, _ in row.terms for end in variables[column][1:3])
        if len(alternatives) > 1 and all(row.terms for own in alternatives for row in own) and None not in ends:
            rows |= dict.fromkeys(hull_rows(alternatives, variables))

    def is_held(row: Row) -> bool:
        scale = floats.scale_for(numbers := [row.bound, *(rate for _, rate in row.terms)])
        return all(floats.holds(scale * number) for number in numbers)

    return [Clause([(row,)]) for row in rows if is_held(row)]


def plain_clauses(system: System) -> list[Clause]:
    """Return clauses in which each alternative is one row, and a Boolean is true where it is positive."""
    pairs = zip(system.clauses, system.origins, strict=True)
    return _split([Clause([(system.row(atom),) for atom in clause], origin) for clause, origin in pairs])


def conjunctive_clauses(system: System) -> list[Clause]:
    """Return clauses whose alternatives may be conjunctions.

    They hold where the system does, if each Boolean is 0 or 1.
    """
    unpinned = ((at, clause) for at, clause in enumerate(system.clauses) if not clause or clause[0] not in system.pins)
    stated = {at: tuple(map(system.row, clause)) for at, clause in unpinned}
    switches = {column for column in system.booleans if is_auxiliary(system.variables[column])}
    return _split([Clause(list(clause)) for clause in with_conjunctions(system, stated, switches).clauses])

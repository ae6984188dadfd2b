"""This module encodes clauses as closed rows of a mixed-integer program, with the same solutions in their variables.

A binary variable switches each alternative on. Where the bounds allow, that takes only rows, which every solver reads.
Elsewhere it takes an indicator constraint.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from polysa_jax.model import signs
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.numbers import ONE, ZERO, Rational, common_divisor
from polysa_jax.model.system import Atom, Row, System, negated
from polysa_jax.model.terms import Range, range_of

_LARGEST_BIG_M = 10**4
"""A big M is at most this many times the row's largest coefficient.

Solvers take 1e-6 for 0 in a binary variable, so a larger one would let the row be broken by more than a hundredth of
that coefficient.
"""


class NotClosed(Exception):
    """An atom is strict or a disequation, and not over whole numbers alone."""


class Literal(NamedTuple):
    """A `Literal` says that a binary variable has this value."""

    column: int
    value: int

    def negation(self) -> Literal:
        return Literal(self.column, 1 - self.value)


class Switched(NamedTuple):
    """`Switched` is a row that holds always, or wherever its indicator does."""

    row: Row
    indicator: Literal | None = None


def _plus(row: Row, factor: Rational, literals: Sequence[Literal]) -> Row:
    """Return the row, with the factor added to its left side for each literal that holds."""
    terms, bound = dict(row.terms), row.bound
    for column, value in literals:
        terms[column] = terms.get(column, ZERO) + (factor if value else -factor)
        bound -= ZERO if value else factor
    return Row(tuple(sorted(term for term in terms.items() if term[1])), bound, row.signs)


def _is_whole(variable: Variable) -> bool:
    """Say whether it is an integer, or stands for a term that chooses among whole numbers, as a count does."""
    if variable.term is None:
        return variable.integer
    return all(value.is_constant and value.constant.denominator == 1 for value in variable.term.values)


class BinaryEncoding:
    """A `BinaryEncoding` turns a system's clauses into rows.

    Its `variables` are the system's, with the Booleans as integers, and then the binary variables that were added.
    """

    def __init__(self, system: System) -> None:
        self.system, self.own_count = system, len(system.variables)
        self.variables = [one._replace(boolean=False, integer=one.integer or one.boolean) for one in system.variables]
        self.uses = Counter(atom for clause in system.clauses if len(clause) > 1 for atom in clause)
        self.switches: dict[Row, Literal] = {}

    def _excess(self, row: Row) -> Range:
        """Return the range of the left side less the right, within the bounds."""
        return range_of(Linear({self.variables[column]: rate for column, rate in row.terms}, -row.bound))

    def _truth(self, row: Row) -> bool | None:
        """Say whether the row holds if the bounds alone decide that, and otherwise return None."""
        least, most = self._excess(row)
        below, above = least is None or least < 0, most is None or most > 0
        meets = (below or least == 0) and (above or most == 0)
        possible = signs.LT * below | signs.EQ * meets | signs.GT * above
        return False if not possible & row.signs else None if possible & ~row.signs else True

    def _closed(self, row: Row) -> list[Row]:
        """Return closed rows of which one holds exactly where this row does, or raise NotClosed."""
        if row.signs in (signs.LE, signs.EQ):
            return [row]
        if not all(_is_whole(self.variables[column]) for column, _ in row.terms):
            raise NotClosed
        step = common_divisor([rate for _, rate in row.terms])
        terms, bound = tuple((column, rate / step) for column, rate in row.terms), row.bound / step
        sides = [(terms, bound), (negated(terms), -bound)][: 1 + (row.signs == signs.NE)]
        return [Row(terms, ONE * math.ceil(bound) - 1, signs.LE) for terms, bound in sides]

    def _literals(self, row: Row) -> list[Literal] | None:
        """List the values at which a row about one binary variable holds. Any other row gives None."""
        if len(row.terms) != 1:
            return None
        (column, rate), variable = row.terms[0], self.variables[row.terms[0][0]]
        if not variable.integer or variable.lower not in (0, 1) or variable.upper not in (0, 1):
            return None
        return [Literal(column, value) for value in (0, 1) if signs.sign_of(rate * value - row.bound) & row.signs]

    def _new_binary(self) -> Literal:
        self.variables.append(Variable(f"choice{len(self.variables) - self.own_count + 1}", ZERO, ONE, integer=True))
        return Literal(len(self.variables) - 1, 1)

    def _switched(self, row: Row, switch: Literal, needs_indicator: bool = False) -> list[Switched]:
        """Return rows which say that `row` holds wherever the literal `switch` does."""
        sides = [row._replace(signs=signs.LE), Row(negated(row.terms), -row.bound, signs.LE)]
        excesses = [(side, self._excess(side)[1]) for side in sides[: 1 + (row.signs == signs.EQ)]]
        largest = _LARGEST_BIG_M * max((abs(rate) for _, rate in row.terms), default=ONE)
        if needs_indicator or any(most is None or most > largest for _, most in excesses):
            return [Switched(row, switch)]
        return [Switched(_plus(side, -most, [switch.negation()])) for side, most in excesses if most and most > 0]

    def _alternatives(self, atoms: Sequence[Atom]) -> tuple[list[Literal], list[Row]] | None:
        """Return the atoms that can hold as literals and closed rows, or None if one always holds.

        Raise NotClosed if an atom has no closed form.
        """
        truths = [isinstance(atom, Row) and self._truth(atom) for atom in atoms]
        if True in truths:
            return None
        literals: list[Literal] = []
        rows: list[Row] = []
        for atom, truth in zip(atoms, truths, strict=True):
            if not isinstance(atom, Row):
                raise NotClosed
            if truth is None:
                literals += (values := self._literals(atom)) or ()
                rows += self._closed(atom) if values is None else ()
        if any(literal.negation() in literals for literal in literals):
            return None
        return list(dict.fromkeys(literals)), list(dict.fromkeys(rows))

    def rows(self, clause: tuple[int, ...], as_indicator: bool) -> Iterator[Switched]:
        """Yield the rows that encode a clause, or raise NotClosed.

        With `as_indicator`, a clause of one literal and one row stays an indicator constraint.
        """
        atoms = [self.system.atoms[atom] for atom in clause]
        if len(atoms) == 1 and isinstance(atoms[0], Row) and atoms[0].signs in (signs.LE, signs.EQ):
            yield Switched(atoms[0])
            return
        if (alternatives := self._alternatives(atoms)) is None:
            return
        literals, rows = alternatives
        if len(rows) == 1 and not literals:
            yield Switched(rows[0])
        elif len(rows) == len(literals) == 1:
            yield from self._switched(rows[0], literals[0].negation(), as_indicator)
        elif len(rows) == 2 and not literals and all(self.uses[atom] < 2 for atom in clause):
            switch = self._new_binary()
            yield from (*self._switched(rows[0], switch), *self._switched(rows[1], switch.negation()))
        else:
            for row in rows:
                if row not in self.switches:
                    self.switches[row] = self._new_binary()
                    yield from self._switched(row, self.switches[row])
            yield Switched(_plus(Row((), ONE, signs.GE), ONE, [*literals, *map(self.switches.__getitem__, rows)]))

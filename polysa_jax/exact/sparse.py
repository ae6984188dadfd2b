"""This module solves a square, sparse system in rationals. Substitution takes what it can, and FLINT the rest."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from gmpy2 import mpq

from polysa_jax.model.numbers import ZERO, Rational
from polysa_jax.model.system import Terms, dot


class Singular(Exception):
    """This error says that the rows do not fix one solution."""


def _singletons(
    lines: Sequence[Terms], crossing: Sequence[Terms], left: set[int], crossing_left: set[int]
) -> list[tuple[int, int]]:
    """Peel off each line that has one entry left, together with the line that crosses it there."""
    counts = {line: sum(other in crossing_left for other, _ in lines[line]) for line in left}
    ready, peeled = [line for line, count in counts.items() if count <= 1], []
    while ready:
        if not counts[line := ready.pop()]:
            raise Singular
        other = next(other for other, _ in lines[line] if other in crossing_left)
        left.remove(line)
        crossing_left.remove(other)
        peeled.append((line, other))
        for neighbour, _ in crossing[other]:
            if neighbour in left:
                counts[neighbour] -= 1
                ready += [neighbour] * (counts[neighbour] == 1)
    return peeled


def _for_flint(values: Iterable[Rational]) -> list[Any]:
    from flint import fmpq

    return [fmpq(int(value.numerator), int(value.denominator)) for value in values]


def _substitute(
    lines: Sequence[Terms], pairs: Iterable[tuple[int, int]], sides: Sequence[Rational], known: list[Rational]
) -> None:
    for line, unknown in pairs:
        if rest := sides[line] - dot(lines[line], known):
            known[unknown] = rest / next(value for other, value in lines[line] if other == unknown)


class SparseSystem:
    """A `SparseSystem` has n rows over n columns. Every method, and the constructor, may raise Singular."""

    def __init__(self, rows: Sequence[Terms]) -> None:
        columns: list[list[tuple[int, Rational]]] = [[] for _ in rows]
        for number, row in enumerate(rows):
            for column, value in row:
                columns[column].append((number, value))
        self.rows, self.columns = rows, list(map(tuple, columns))
        rows_left, columns_left = set(range(len(rows))), set(range(len(rows)))
        self.first = _singletons(self.rows, self.columns, rows_left, columns_left)
        self.last = _singletons(self.columns, self.rows, columns_left, rows_left)
        self.dense_rows, self.dense_columns = sorted(rows_left), sorted(columns_left)
        self.dense = self._dense() if rows_left else None

    def _dense(self) -> Any:
        from flint import fmpq_mat

        places = {column: place for place, column in enumerate(self.dense_columns)}
        matrix = fmpq_mat(len(places), len(places))
        for place, row in enumerate(self.dense_rows):
            entries = {places[column]: value for column, value in self.rows[row] if column in places}
            for column, value in zip(entries, _for_flint(entries.values()), strict=True):
                matrix[place, column] = value
        return matrix

    def _solved(self, sides: Sequence[Rational], transposed: bool) -> list[Rational]:
        lines, first, last = (self.columns, self.last, self.first) if transposed else (self.rows, self.first, self.last)
        equations, unknowns = (self.dense_rows, self.dense_columns)[:: -1 if transposed else 1]
        known = [ZERO] * len(lines)
        _substitute(lines, first, sides, known)
        if any(rests := [sides[line] - dot(lines[line], known) for line in equations]):
            assert self.dense is not None
            right = type(self.dense)(len(rests), 1, _for_flint(rests))
            try:
                found = (self.dense.transpose() if transposed else self.dense).solve(right)
            except ZeroDivisionError:
                raise Singular from None
            for unknown, value in zip(unknowns, found.entries(), strict=True):
                known[unknown] = mpq(int(value.p), int(value.q))
        _substitute(lines, ((line, unknown) for unknown, line in reversed(last)), sides, known)
        return known

    def point(self, values: Sequence[Rational]) -> list[Rational]:
        """Return the point at which the rows have these values."""
        return self._solved(values, False)

    def weights(self, terms: Terms) -> list[Rational]:
        """Return the weights with which the rows add up to these terms."""
        given = dict(terms)
        return self._solved([given.get(column, ZERO) for column in range(len(self.rows))], True)

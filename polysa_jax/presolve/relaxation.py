"""This module restates a system as people write it, in clauses whose alternatives are conjunctions of rows.

Lowering multiplies a small `or` of `and`s out, and gives each `and` of a large one a Boolean. Both are undone here, so
that such an alternative is one branch. Each solution whose Booleans are 0 or 1 meets the relaxation.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from polysa_jax.model import signs
from polysa_jax.model.lowering import MAX_DISTRIBUTED
from polysa_jax.model.numbers import ONE, ZERO
from polysa_jax.model.system import Point, Row, System, Terms, truth_row

Alternative: TypeAlias = tuple[Row, ...]
Clause: TypeAlias = Sequence[Alternative]


class Relaxation(NamedTuple):
    clauses: list[Clause]
    switches: dict[int, list[Row]]
    """A switch is a flag that only implies rows, and this gives those rows by its column.

    The clauses have the rows in its place.
    """
    sources: list[list[int]]
    """For each clause, this lists the system's clauses from which it follows."""
    is_whole: bool
    """No clause was left out."""

    def completed(self, point: Point, objective: Terms) -> Point:
        """Return the point with each switch on just where its rows hold, unless that would change the objective."""
        values = {
            column: ONE if all(row.sign_at(point) & row.signs for row in rows) else ZERO
            for column, rows in self.switches.items()
        }
        values |= {column: point[column] for column, _ in objective}
        return [values.get(column, value) for column, value in enumerate(point)]


def _factored(clauses: Sequence[tuple[Row, ...]]) -> Iterator[tuple[list[Alternative], range]]:
    """Undo the multiplying out of an `or` of `and`s, and yield its groups of atoms and its clauses' indices.

    Clauses that take one atom from each of some groups, in every way, say that all atoms of some group hold.
    """
    start = 0
    while start < len(clauses):
        run, length = clauses[start : start + MAX_DISTRIBUTED], 1
        groups: list[Alternative] = [(atom,) for atom in run[0]]
        for place in reversed(range(len(groups) if len(groups) > 1 else 0)):
            while len(run) >= (longer := length + length // len(groups[place])) and len(run[length]) == len(groups):
                wider = [*groups[:place], (*groups[place], run[length][place]), *groups[place + 1 :]]
                if list(itertools.product(*wider)) != list(run[:longer]):
                    break
                groups, length = wider, longer
        yield groups, range(start, start + length)
        start += length


def _flags(system: System) -> set[int]:
    """Return the flags: the columns in [0, 1] of which rows ask only whether they are positive.

    They are Booleans, or reals written for them.
    """
    flags = {
        column for column, one in enumerate(system.variables) if (one.lower, one.upper) == (0, 1)
    } - system.integers
    for terms, bound, relation in (atom for atom in system.atoms if isinstance(atom, Row)):
        if len(terms) != 1 or bound or relation != (signs.LE if terms[0][1] > 0 else signs.LT):
            flags.difference_update(column for column, _ in terms)
    return flags


def _flag_of(row: Row, flags: Container[int]) -> int | None:
    """Return the flag that a row is about, or None."""
    return row.terms[0][0] if row.terms and row.terms[0][0] in flags else None


def _flag_off(row: Row, flags: Container[int]) -> int | None:
    """Return the flag that a row says is off, or None."""
    return _flag_of(row, flags) if row.signs == signs.LE else None


def _implication(clause: Clause, flags: set[int]) -> tuple[int, Alternative] | None:
    """Return a flag and some rows if the clause says only that the flag implies the rows, and else None."""
    for off, rows in itertools.permutations(clause) if len(clause) == 2 else ():
        column = _flag_off(off[0], flags) if len(off) == 1 else None
        if column is not None and all(_flag_of(row, flags) is None for row in rows):
            return column, rows
    return None


def _never_holds(row: Row) -> bool:
    return not row.terms and not row.sign_at(()) & row.signs


def _inequalities(system: System, clause: tuple[int, ...]) -> tuple[Row, ...] | None:
    """Return a clause's rows, with each disequation on integers as its two sides, or None if it has another one.

    None if it has another disequation.
    """
    rows: list[Row] = []
    for atom in map(system.atoms.__getitem__, clause):
        if atom.signs != signs.NE:
            rows.append(system.row(atom))  # type: ignore[arg-type]
        elif isinstance(atom, Row) and all(at in system.integers or at in system.booleans for at, _ in atom.terms):
            rows += [atom._replace(signs=side).upward() for side in (signs.LT, signs.GT)]
        else:
            return None
    return tuple(rows)


def with_conjunctions(system: System, stated: Mapping[int, tuple[Row, ...]], flags: set[int]) -> Relaxation:
    """Return the `stated` clauses as a relaxation, with conjunctions in place of these flags where possible."""
    numbers = list(stated)
    clauses = [(clause, [numbers[at] for at in places]) for clause, places in _factored(list(stated.values()))]
    implications = [_implication(clause, flags) for clause, _ in clauses]
    others = (clause for (clause, _), implied in zip(clauses, implications, strict=True) if implied is None)
    kept = {_flag_off(row, flags) for clause in others for rows in clause for row in rows}
    switches: dict[int, list[Row]] = {column: [] for column in flags if column not in kept}
    definitions: dict[int | None, list[int]] = defaultdict(list)
    for (_, sources), implied in zip(clauses, implications, strict=True):
        if implied is not None and implied[0] in switches:
            switches[implied[0]] += implied[1]
            definitions[implied[0]] += sources

    def opened(row: Row) -> list[Row]:
        if (column := _flag_of(row, switches)) is not None:
            return [one for implied in switches[column] for one in opened(implied)]
        if system.is_literal(row):
            return [truth_row(row.terms[0][0], row.signs == signs.LT)]
        return [row]

    relaxation = Relaxation([], switches, [], len(stated) == len(system.clauses))
    for (clause, sources), implied in zip(clauses, implications, strict=True):
        if implied is None or implied[0] in kept:
            alternatives = [tuple(one for row in rows for one in opened(row)) for rows in clause]
            alternatives = [
                tuple(row for row in rows if row.terms) for rows in alternatives if not any(map(_never_holds, rows))
            ]
            if all(alternatives):
                used = dict.fromkeys(_flag_of(row, switches) for rows in clause for row in rows) if switches else ()
                relaxation.clauses.append(alternatives)
                relaxation.sources.append([*sources, *(one for column in used for one in definitions[column])])
    return relaxation


def relaxation_of(system: System) -> Relaxation:
    """Return the system's relaxation, which leaves out each clause with a disequation on reals."""
    rows = (_inequalities(system, clause) for clause in system.clauses)
    return with_conjunctions(system, {at: own for at, own in enumerate(rows) if own is not None}, _flags(system))

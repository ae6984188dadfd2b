"""A system as people write it: clauses whose alternatives are conjunctions of closed rows.

Lowering multiplies a small `or` of `and`s out, and gives each `and` of a large one a Boolean. Both are undone here, so
that such an alternative is one branch. Each solution whose Booleans are 0 or 1 meets the relaxation.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

from polysa_jax.model import signs
from polysa_jax.model.lowering import MAX_DISTRIBUTED
from polysa_jax.model.numbers import ONE, ZERO
from polysa_jax.model.system import Point, Row, System, truth_row

Alternative: TypeAlias = tuple[Row, ...]
Clause: TypeAlias = Sequence[Alternative]


class Relaxation(NamedTuple):
    clauses: list[Clause]
    switches: dict[int, list[Row]]
    """The Booleans that only imply rows, by column. The clauses have those rows in their place."""

    def completed(self, point: Point) -> Point:
        """With each switch on wherever its rows hold."""
        values = {
            column: ONE if all(row.sign_at(point) & row.signs for row in rows) else ZERO
            for column, rows in self.switches.items()
        }
        return [values.get(column, value) for column, value in enumerate(point)]


def _factored(clauses: Sequence[tuple[int, ...]]) -> Iterator[list[tuple[int, ...]]]:
    """Clauses that take one atom from each of some groups, in every way, say that all atoms of some group hold."""
    start = 0
    while start < len(clauses):
        run, length = clauses[start : start + MAX_DISTRIBUTED], 1
        groups: list[tuple[int, ...]] = [(atom,) for atom in run[0]]
        for place in reversed(range(len(groups) if len(groups) > 1 else 0)):
            while len(run) >= (longer := length + length // len(groups[place])) and len(run[length]) == len(groups):
                wider = [*groups[:place], (*groups[place], run[length][place]), *groups[place + 1 :]]
                if list(itertools.product(*wider)) != list(run[:longer]):
                    break
                groups, length = wider, longer
        yield groups
        start += length


def _switched_off(system: System, row: Row) -> int | None:
    """The column of the Boolean that this row says is false, unless that is counted with."""
    is_false = system.is_literal(row) and row.signs == signs.LE
    return row.terms[0][0] if is_false and row.terms[0][0] in system.uncounted else None


def _implication(system: System, clause: Clause) -> tuple[int, Alternative] | None:
    """The Boolean and the rows, if the clause says only that the one implies the others."""
    for off, rows in itertools.permutations(clause) if len(clause) == 2 else ():
        column = _switched_off(system, off[0]) if len(off) == 1 else None
        if column is not None and not any(map(system.is_literal, rows)):
            return column, rows
    return None


def relaxation_of(system: System) -> Relaxation:
    """Strict rows become closed, and a clause with a disequation is left out."""
    solid = _factored([clause for clause in system.clauses if not system.is_thin(clause)])
    clauses = [[tuple(map(system.row, group)) for group in groups] for groups in solid]
    implications = [_implication(system, clause) for clause in clauses]
    others = (clause for clause, implied in zip(clauses, implications, strict=True) if implied is None)
    kept = {_switched_off(system, row) for clause in others for rows in clause for row in rows}
    switches: dict[int, list[Row]] = defaultdict(list, {column: [] for column in system.uncounted - kept})
    for column, rows in filter(None, implications):
        if column not in kept:
            switches[column] += rows

    def closed(row: Row) -> list[Row]:
        if not system.is_literal(row):
            return [row._replace(signs=row.signs | signs.EQ)]
        if (column := row.terms[0][0]) in switches:
            return [one for implied in switches[column] for one in closed(implied)]
        return [truth_row(column, row.signs == signs.LT)]

    relaxed: list[Clause] = []
    for clause, implied in zip(clauses, implications, strict=True):
        if implied is None or implied[0] in kept:
            alternatives = [tuple(one for row in rows for one in closed(row)) for rows in clause]
            relaxed += [alternatives] if all(alternatives) else []
    return Relaxation(relaxed, dict(switches))

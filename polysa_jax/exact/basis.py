"""Puts the exact simplex straight on the vertex where a float search ended."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from gmpy2 import mpq

from polysa_jax.exact.simplex import Simplex
from polysa_jax.model.numbers import ZERO, Rational
from polysa_jax.model.system import Terms


class Basis(NamedTuple):
    """A hint: it affects how long the exact search takes, never whether its answer is right."""

    tight: Sequence[tuple[Terms, Rational]]
    """Left-hand sides, each with the value that it has at the vertex."""


def _integers(terms: Terms, width: int, place: Sequence[int]) -> tuple[list[int], int]:
    scale = math.lcm(*(int(value.denominator) for _, value in terms))
    entries = [0] * width
    for column, value in terms:
        entries[place[column]] = int(value * scale)
    return entries, scale


def jump(simplex: Simplex, basis: Basis) -> None:
    """Make the tight sides non-basic, by one fraction-free elimination rather than many pivots."""
    from flint import fmpz_mat

    n, definitions = simplex.n, simplex.definitions
    targets = {}
    for terms, value in basis.tight:
        variable, lead = simplex.locate(terms)
        targets[variable] = value / lead
    slacks = [variable for variable in targets if variable >= n]
    # Elimination takes its pivots from the left, so columns that should be basic go first.
    order = sorted(range(n), key=targets.__contains__) + slacks
    place = sorted(range(n), key=order.__getitem__)
    equations = []
    for index, slack in enumerate(slacks):
        entries, scale = _integers(definitions[slack], len(order), place)
        entries[n + index] = -scale
        equations.append(entries)
    reduced, denominator, _ = fmpz_mat(equations).rref() if equations else (fmpz_mat(0, len(order)), 1, 0)
    simplex.budget.tick()
    solved = {next(i for i, entry in enumerate(row) if entry): row for row in reduced.tolist()}
    free = [i for i in range(len(order)) if i not in solved]
    # Row i of `in_free` is variable order[i] in terms of the free ones, times the denominator.
    in_free = [
        [-solved[i][j] for j in free] if i in solved else [denominator if i == j else 0 for j in free] for i in range(n)
    ]
    nonbasic = [order[i] for i in free]
    basics = sorted(set(range(len(definitions))) - set(nonbasic))
    scaled = [_integers(definitions[basic], n, place) for basic in basics]
    table = (fmpz_mat([row for row, _ in scaled]) * fmpz_mat(in_free)).tolist() if basics and n else [[]] * len(basics)
    rows: dict[int, dict[int, Rational]] = {}
    for basic, (_, scale), numerators in zip(basics, scaled, table, strict=True):
        simplex.budget.tick()
        divisor = int(denominator) * scale
        rows[basic] = {v: mpq(int(entry), divisor) for v, entry in zip(nonbasic, numerators, strict=True) if entry}
    simplex.rows, simplex.users = rows, [set() for _ in definitions]
    for basic, row in rows.items():
        for variable in row:
            simplex.users[variable].add(basic)
    simplex.value = [(ZERO, ZERO)] * len(definitions)
    for variable in nonbasic:
        simplex.move(variable, simplex.clamped(variable, (targets.get(variable, ZERO), ZERO)))
    simplex.suspects = set(rows)

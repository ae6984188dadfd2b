"""This module states exactly the basis where a float search ended, and puts the exact simplex straight on it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from gmpy2 import mpq

from polysa_jax.exact.simplex import Simplex
from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE, ZERO, Rational, exact
from polysa_jax.model.system import System, Terms
from polysa_jax.proof.basis.evidence import AT_LOWER, AT_UPPER, BASIC, PLACE

if TYPE_CHECKING:
    from jaxtyping import Float, Int


class Basis(NamedTuple):
    """A `Basis` is a warm start. It affects how long the exact search takes, never whether its answer is right.

    A variable's number is its column, or for a row the number of columns plus that of its atom.
    """

    nonbasic: Mapping[int, Rational]
    """These are the nonbasic variables' values, each within its bounds."""
    suspect: int | None = None
    """This is a basic variable that the search could not bring within its bounds."""

    def sides(self, system: System) -> list[tuple[Terms, Rational]]:
        """Return the nonbasic variables' left-hand sides, each with its value."""
        n = len(system.variables)
        return [(((v, ONE),) if v < n else system.row(v - n).terms, value) for v, value in self.nonbasic.items()]


def basis_at(
    system: System,
    rows: Sequence[int],
    column_codes: Int[np.ndarray, " n"],
    row_codes: Int[np.ndarray, " k"],
    values: tuple[Float[np.ndarray, " n"], Float[np.ndarray, " k"]] | None = None,
) -> Basis:
    """Read a basis from the codes of `proof.basis.evidence` for the columns and the clauses in `rows`.

    Padding is left out. With `values`, the nonbasic variables have those, as far as their exact bounds allow.
    """
    n, nonbasic, suspect = len(system.variables), {}, None
    for column, (code, (_, lower, upper, *_)) in enumerate(zip(column_codes.tolist(), system.variables, strict=False)):
        if code & PLACE != BASIC:
            end = {AT_LOWER: lower, AT_UPPER: upper}.get(code & PLACE) if values is None else exact(values[0][column])
            end = ZERO if end is None else end
            end = end if lower is None else max(end, lower)
            nonbasic[column] = end if upper is None else min(end, upper)
        elif code:
            suspect = column
    for place, (code, index) in enumerate(zip(row_codes.tolist(), rows, strict=False)):
        for atom in system.clauses[index][:1] if code else ():
            _, bound, relation = system.row(atom)
            if code & PLACE == BASIC:
                suspect = n + atom
            elif values is None or relation == signs.EQ:
                nonbasic[n + atom] = bound
            else:
                nonbasic[n + atom] = min(exact(values[1][place]), bound)
    return Basis(nonbasic, suspect)


def _integers(terms: Terms, width: int, place: Sequence[int]) -> tuple[list[int], int]:
    scale = math.lcm(*(int(value.denominator) for _, value in terms))
    entries = [0] * width
    for column, value in terms:
        entries[place[column]] = int(value * scale)
    return entries, scale


def jump(simplex: Simplex, sides: Sequence[tuple[Terms, Rational]]) -> None:
    """Make the variables of these sides nonbasic, by one fraction-free elimination rather than many pivots."""
    from flint import fmpz_mat

    n, definitions = simplex.n, simplex.definitions
    targets = {}
    for terms, value in sides:
        variable, lead = simplex.locate(terms)
        targets[variable] = value / lead
    slacks = [variable for variable in targets if variable >= n]
    # Elimination takes its pivots from the left, so columns that should be basic go first.
    order = [column for column in range(n) if column not in targets] + [v for v in targets if v < n] + slacks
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

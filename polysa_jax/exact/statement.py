"""This module ties the rows of the native tree search to the atoms of an exact system."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.atoms import atoms_of, splits_disequations
from polysa_jax.model.batch import Batch
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import ONE, ZERO, Rational, exact
from polysa_jax.model.packing import Packed
from polysa_jax.model.system import Row, System, Terms

if TYPE_CHECKING:
    from jaxtyping import Float


class Alternative(NamedTuple):
    """An `Alternative` of a clause holds where the system's atom `key` has one of `signs`."""

    key: int
    signs: int
    clause: int
    implications: Sequence[int] = ()
    """A conjunction's key is a switch, and these clauses lead from that to each of its atoms."""


class Statement(NamedTuple):
    """A `Statement` is a system, with two tables that tie it to the rows of `model.atoms`."""

    system: System
    atoms: dict[int, tuple[int, Rational]]
    """Each row has the number of the system's atom, and the factor by which that is multiplied to give the row."""
    alternatives: dict[int, Alternative]
    """The alternatives go by their first rows."""

    @classmethod
    def of_system(cls, packed: Packed) -> Statement:
        """State one problem without conjunctions, in the terms of its own system."""
        system, layout, (_, k, t, q) = packed.system(0), packed.layout(0), packed.shape
        statement = cls(system, {}, {})
        for row, clause in enumerate(layout.rows):
            for place, atom in enumerate(system.clauses[clause]):
                statement.atoms[row * t + place] = atom, 1
                statement.alternatives[row * t + place] = Alternative(atom, system.atoms[atom].signs, clause)
        if splits_disequations(packed.batch):
            for place, clause in enumerate(range(k, k + q) if packed.is_of_batch else layout.planes):
                (atom,) = system.clauses[clause]
                for row, (sign, side) in enumerate(((1, signs.LT), (-1, signs.GT)), k * t + 2 * place):
                    statement.atoms[row], statement.alternatives[row] = (atom, sign), Alternative(atom, side, clause)
        return statement

    @classmethod
    def of_arrays(cls, batch: Batch) -> Statement:
        """State a batch of one, without building a `Problem`. Non-linear disequations are left out."""
        listed, ends = atoms_of(batch)
        variables, atoms, alternatives = exact_variables(listed), exact_atoms(listed), {}
        numbers = range(len(atoms)) if listed.alternative is None else listed.alternative.ravel().tolist()
        planes = zip(listed.D[0], listed.e[0].tolist(), strict=True) if listed.powers is None else ()
        atoms += [Row(_terms(normal), exact(value), signs.NE) for normal, value in planes]
        clauses: list[tuple[int, ...]] = [*[()] * len(ends), *((atom,) for atom in range(len(numbers), len(atoms)))]
        for clause, own in enumerate(itertools.starmap(range, itertools.pairwise([0, *ends.tolist()]))):
            for number in sorted({numbers[row] for row in own} - {-1}):
                rows = [row for row in own if numbers[row] == number]
                key, first = rows[0], len(clauses)
                if len(rows) > 1:
                    key, switch = len(atoms), Row(((len(variables), ONE),), ZERO, signs.GT)
                    variables.append(Variable(f"switch {key}", ZERO, ONE, hidden=True))
                    atoms += [switch.upward(), switch.negation()]
                    clauses += [(key + 1, row) for row in rows]
                alternatives[rows[0]] = Alternative(key, atoms[key].signs, clause, range(first, len(clauses)))
                clauses[clause] += (key,)
        return cls(System(variables, atoms, clauses), {row: (row, 1) for row in range(len(numbers))}, alternatives)

    def below(self, terms: Terms, value: Rational) -> Statement:
        """Add the cutoff `terms < value`, which is row -1."""
        system = self.system.with_rows([Row(terms, value, signs.LT)])
        return Statement(system, self.atoms | {-1: (len(self.system.atoms), 1)}, self.alternatives)

    def selected(self, selection: Sequence[int], x: Float[np.ndarray, " n"]) -> System:
        """Return the linear program of these alternatives, with the integers fixed as in `x`. Disequations stay."""
        system, rows = self.system, []
        for key, relation, _, implications in filter(None, map(self.alternatives.get, selection)):
            atoms = [system.row(system.clauses[clause][1]) for clause in implications]
            rows += atoms or [system.row(key)._replace(signs=relation)]
        variables = [
            one._replace(lower=exact(value), upper=exact(value), integer=False) if one.integer else one
            for one, value in zip(system.variables, x.tolist(), strict=False)
        ]
        stated = {alternative.clause for alternative in self.alternatives.values()}
        thin = [clause for at, clause in enumerate(system.clauses) if at not in stated and system.is_thin(clause)]
        rows = [row for row in rows if row.terms or not row.sign_at(()) & row.signs]
        return replace(system.restricted(thin), variables=variables, pins=frozenset()).with_rows(rows)


def _terms(coefficients: Float[np.ndarray, " n"]) -> Terms:
    return tuple([(column, exact(value)) for column, value in enumerate(coefficients.tolist()) if value])


def exact_variables(batch: Batch) -> list[Variable]:
    """Return the variables of a batch of one, with exact bounds."""
    marks = np.zeros(batch.lower.shape, bool) if batch.integer is None else batch.integer
    ends = (
        [exact(end) if math.isfinite(end) else None for end in one[0].tolist()] for one in (batch.lower, batch.upper)
    )
    triples = enumerate(zip(*ends, marks[0].tolist(), strict=True))
    return [Variable(f"x{column + 1}", lower, upper, integer=integer) for column, (lower, upper, integer) in triples]


def exact_atoms(batch: Batch) -> list[Row]:
    """Return the exact rows of a batch of one that has one atom in each row."""
    relations = np.full(batch.b.shape, signs.LE)
    for mask, relation in ((batch.strict, signs.LT), (batch.equal, signs.EQ)):
        if mask is not None:
            relations[mask] = relation
    rows = zip(batch.A[0, :, 0], batch.b.ravel().tolist(), relations.ravel().tolist(), strict=True)
    return [
        Row(_terms(row), exact(limit), relation)
        if math.isfinite(limit)
        else Row((), ONE if limit > 0 else -ONE, signs.LE)
        for row, limit, relation in rows
    ]

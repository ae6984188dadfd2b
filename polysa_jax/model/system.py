"""This module defines the form that solvers and the checker share: clauses of atoms over numbered columns."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

from gmpy2 import mpq

from polysa_jax.model import signs
from polysa_jax.model.expressions import Expression, Linear, Nonlinear, Variable
from polysa_jax.model.formulas import AtomicFormula
from polysa_jax.model.numbers import ONE, ZERO, Rational, primitive

Terms: TypeAlias = tuple[tuple[int, Rational], ...]
"""`Terms` are pairs of a column and a non-zero coefficient, in order of column."""

Point: TypeAlias = Sequence[Rational]

WHOLE_FLOATS = 2**53
"""A float holds every whole number below this."""


def dot(terms: Terms, point: Point) -> Rational:
    return sum([value * point[column] for column, value in terms], ZERO)


def negated(terms: Terms, negative: Callable[[Rational], Rational] = operator.neg) -> Terms:
    return tuple([(column, negative(value)) for column, value in terms])


def summed(terms: Iterable[tuple[int, Rational]]) -> Terms:
    """Return the `Terms` of pairs in any order, adding up those that have the same column."""
    total: dict[int, Rational] = {}
    for column, value in terms:
        total[column] = total.get(column, ZERO) + value
    return tuple(sorted([pair for pair in total.items() if pair[1]]))


class Row(NamedTuple):
    """A `Row` says that `terms · x - bound` has one of `signs`."""

    terms: Terms
    bound: Rational
    signs: int

    @classmethod
    def of(cls, difference: Linear, relation: int, columns: Mapping[str, int]) -> Row:
        terms = sorted([(columns[variable.name], value) for variable, value in difference.terms.items() if value])
        if len(dict(terms)) < len(terms):  # two spellings of one term share their column
            terms = list(summed(terms))
        return cls(tuple(terms), -difference.constant, relation)

    def sign_at(self, point: Point) -> int:
        return signs.sign_of(dot(self.terms, point) - self.bound)

    def upward(self, negative: Callable[[Rational], Rational] = operator.neg) -> Row:
        """Return the same set, with `>` and `>=` turned into `<` and `<=`."""
        if self.signs in (signs.GE, signs.GT):
            return Row(negated(self.terms, negative), -self.bound, signs.mirrored(self.signs))
        return self

    def comparison(self, variables: Sequence[Variable]) -> AtomicFormula:
        """Return the row as a user would write it, with a positive first coefficient."""
        difference = Linear({variables[column]: rate for column, rate in self.terms}, -self.bound)
        if self.terms and self.terms[0][1] < 0:
            return AtomicFormula(difference.scaled(-ONE), signs.mirrored(self.signs))
        return AtomicFormula(difference, self.signs)

    def negation(self) -> Row:
        return self._replace(signs=signs.ANY ^ self.signs)


def homogeneous(row: Row, n: int) -> list[int]:
    """Return whole numbers whose product with `(x, 1)` is a positive multiple of `bound - terms · x`."""
    entries = [ZERO] * n + [row.bound]
    for column, value in row.terms:
        entries[column] = -value
    return primitive(entries)


def row_of(entries: Sequence[int], relation: int) -> Row:
    """Undo `homogeneous`. Numbers that are too long for a float are scaled to a largest coefficient of 1."""
    *rates, bound = entries
    scale = max(map(abs, rates)) if any(rates) and max(map(abs, entries)) >= WHOLE_FLOATS else 1
    return Row(tuple((at, mpq(-rate, scale)) for at, rate in enumerate(rates) if rate), mpq(bound, scale), relation)


def normalized(row: Row) -> Row:
    """Return the positive multiple that `row_of` gives, so that equal rows look the same."""
    scaled = row_of(primitive([*(-rate for _, rate in row.terms), row.bound]), row.signs)
    return scaled._replace(terms=tuple((row.terms[place][0], rate) for place, rate in scaled.terms))


def renumbered(rows: Iterable[Row], columns: Mapping[int, int] | Sequence[int]) -> list[Row]:
    """Return the rows with `columns[j]` in the place of each column j."""
    return [row._replace(terms=tuple(sorted([(columns[at], rate) for at, rate in row.terms]))) for row in rows]


def truth_row(column: int, true: bool) -> Row:
    """Return the row that holds a Boolean at 1 or at 0."""
    return Row(((column, -ONE),), -ONE, signs.LE) if true else Row(((column, ONE),), ZERO, signs.LE)


@dataclass(frozen=True, eq=False)
class NonlinearAtom:
    """A `NonlinearAtom` is a non-linear disequation, which says that `expression` is defined and not zero."""

    expression: Nonlinear
    columns: Mapping[str, int]
    signs: int = signs.NE


Atom: TypeAlias = Row | NonlinearAtom


@dataclass(frozen=True, eq=False)
class System:
    """A `System` says that some atom holds in every clause, within the variables' bounds. Its rows are `upward`."""

    variables: Sequence[Variable]
    atoms: Sequence[Atom]
    clauses: Sequence[tuple[int, ...]]
    origins: Sequence[int] = ()
    """Each clause came from this constraint, or has -1 if it only defines a hidden variable or a Boolean."""
    pins: frozenset[int] = frozenset()
    """The pins are the atoms of the clauses that `two_valued` added."""
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without the cache, which goes by the identities of rows that a copy does not keep."""
        return vars(self) | {"cache": {}}

    @classmethod
    def of_rows(cls, variables: Sequence[Variable], rows: Iterable[Row]) -> System:
        return cls(variables, (), ()).with_rows(rows)

    def row(self, atom: int | Row) -> Row:
        row = self.atoms[atom] if isinstance(atom, int) else atom
        assert isinstance(row, Row)
        return row

    def with_clauses(self, clauses: Iterable[Iterable[Row]]) -> System:
        """Return the system with further clauses. Atoms and clauses keep their numbers."""
        atoms, extended = list(self.atoms), list(self.clauses)
        for clause in clauses:
            start = len(atoms)
            atoms.extend(row.upward() for row in clause)
            extended.append(tuple(range(start, len(atoms))))
        origins = [*self.origins, *[-1] * (len(extended) - len(self.origins))]
        return System(self.variables, atoms, extended, origins, self.pins)

    def with_rows(self, rows: Iterable[Row]) -> System:
        return self.with_clauses([row] for row in rows)

    def two_valued(self, objectives: Iterable[Linear] = ()) -> System:
        """Add the clause `p <= 0 or p >= 1` for each Boolean that an atom or an objective uses as a number.

        Other Booleans need none: their atoms only ask whether they are positive, and an answer rounds them up.
        """
        if not self.booleans:
            return self
        used: set[int] = set()
        expressions: list[Expression] = list(objectives)
        for atom in self.atoms:
            if isinstance(atom, NonlinearAtom):
                expressions.append(atom.expression)
            elif not self.is_literal(atom):
                used.update(column for column, _ in atom.terms)
        names = {variable.name for expression in expressions for variable in expression.variables()}
        counted = (at for at in sorted(self.uncounted) if at in used or self.variables[at].name in names)
        extended = self.with_clauses([truth_row(column, False), truth_row(column, True)] for column in counted)
        return replace(extended, pins=self.pins.union(range(len(self.atoms), len(extended.atoms))))

    @cached_property
    def booleans(self) -> frozenset[int]:
        return frozenset(column for column, variable in enumerate(self.variables) if variable.boolean)

    @cached_property
    def integers(self) -> frozenset[int]:
        """Return the columns that take only whole values. Booleans are not among them."""
        return frozenset(column for column, variable in enumerate(self.variables) if variable.integer)

    @cached_property
    def uncounted(self) -> frozenset[int]:
        """Return the columns of the Booleans that no clause holds at 0 or 1."""
        return self.booleans - {self.row(atom).terms[0][0] for atom in self.pins}

    def is_literal(self, row: Row) -> bool:
        """Say whether an `upward` row says `p > 0` or `p <= 0` of a Boolean."""
        if len(row.terms) != 1 or row.bound or row.terms[0][0] not in self.booleans:
            return False
        return row.signs == (signs.LE if row.terms[0][1] > 0 else signs.LT)

    def booleans_rounded(self, point: Point) -> Point:
        """Return the point with each Boolean at 0 or 1. A solution stays one."""
        if not self.booleans:
            return point
        return [ONE if column in self.booleans and 0 < value < 1 else value for column, value in enumerate(point)]

    def restricted(self, clauses: Sequence[tuple[int, ...]]) -> System:
        """Return a system with other clauses over the same atoms, so that proofs carry over."""
        return replace(self, clauses=clauses, origins=())

    def closure(self) -> System:
        """Return this convex system without its disequations, and with no row strict. Atoms keep their numbers."""
        atoms = [
            self.row(at)._replace(signs=signs.LE) if one.signs == signs.LT else one for at, one in enumerate(self.atoms)
        ]
        return System(self.variables, atoms, [clause for clause in self.clauses if not self.is_thin(clause)])

    def with_free_auxiliaries(self) -> System:
        """Drop the auxiliary variables' bounds. They follow from the other bounds, so no solution is added."""
        if all(variable.term is None for variable in self.variables):
            return self
        freed = [one if one.term is None else one._replace(lower=None, upper=None) for one in self.variables]
        return replace(self, variables=freed)

    def is_thin(self, clause: tuple[int, ...]) -> bool:
        """Say whether the clause has a disequation, and so as a rule excludes only a set without volume."""
        return signs.NE in [self.atoms[atom].signs for atom in clause]

    @cached_property
    def branches(self) -> bool:
        """Say whether there is an integer, or a clause with a choice of inequalities. If not, the system is Horn."""
        return bool(self.integers) or any(
            len(clause) > 1 and sum(self.atoms[atom].signs != signs.NE for atom in clause) > 1
            for clause in self.clauses
        )

    @cached_property
    def is_convex(self) -> bool:
        """Say whether all variables are real and each clause is one atom, so that the closure is a linear program."""
        return not self.booleans and not self.integers and all(len(clause) == 1 for clause in self.clauses)

    @cached_property
    def size(self) -> int:
        return sum(len(atom.terms) + 1 if isinstance(atom, Row) else atom.expression.size for atom in self.atoms)

    def bound_rows(self) -> list[Row]:
        return [
            Row(((column, ONE),), bound, relation)
            for column, variable in enumerate(self.variables)
            for bound, relation in ((variable.lower, signs.GE), (variable.upper, signs.LE))
            if bound is not None
        ]

    def empty_column(self) -> int | None:
        for column, (_, lower, upper, *_) in enumerate(self.variables):
            if lower is not None and upper is not None and lower > upper:
                return column
        return None

"""This module keeps what the checker knows in the present case of a proof. Leaving a case undoes what it added."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from polysa_jax.model import signs
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import ONE, Rational
from polysa_jax.model.system import Atom, Row, System
from polysa_jax.proof.steps import Bound, Conjunction, Fact, Key, Literal, ProofError


class Core(NamedTuple):
    """A `Core` lists the clauses that a proof relies on, and the columns whose bounds or integrality it uses."""

    clauses: set[int]
    columns: set[int]


def require(condition: object, fault: str) -> None:
    if not condition:
        raise ProofError(fault)


class Knowledge:
    """`Knowledge` is the system and what the steps on the present path have added to it.

    Whatever is read from the system is noted in `core`.
    """

    def __init__(self, system: System) -> None:
        self.system, self.core = system, Core(set(), set())
        self.units = {clause[0]: index for index, clause in enumerate(system.clauses) if len(clause) == 1}
        self.known: dict[Key, int] = {atom: system.atoms[atom].signs for atom in self.units}
        self.defined: dict[int, Row | Conjunction] = {}
        self.clauses: dict[int, frozenset[Literal]] = {}
        """These are the derived clauses, and those of the system that have been read."""
        self.bounds: tuple[dict[int, Rational], ...] = {}, {}
        """These are the lower and the upper bounds that are tighter than those declared, by column."""
        self.grid: dict[int, Rational] = {}
        self.trail: list[tuple[dict[Any, Any], Any, Any]] = []
        self.is_last_case = True
        """In the last case nothing is ever undone, so the trail does not grow."""

    def put(self, table: dict[Any, Any], key: Any, value: Any) -> None:
        if not self.is_last_case:
            self.trail.append((table, key, table.get(key)))
        table[key] = value

    def undo(self, length: int) -> None:
        """Go back to when the trail had this length."""
        while len(self.trail) > length:
            table, key, before = self.trail.pop()
            if before is None:
                table.pop(key, None)
            else:
                table[key] = before

    def require_columns(self, columns: Iterable[int]) -> None:
        count = len(self.system.variables)
        require(all(0 <= column < count for column in columns), "there is no such variable")

    def atom(self, key: Key) -> Atom | Conjunction:
        if not isinstance(key, int):
            self.require_columns(column for column, _ in key.terms)
            return key
        if key in self.defined:
            return self.defined[key]
        if 0 <= key < len(self.system.atoms):
            return self.system.atoms[key]
        raise ProofError(f"there is no atom {key}")

    def row(self, key: Key) -> Row:
        if not isinstance(atom := self.atom(key), Row):
            raise ProofError(f"atom {key} is not linear")
        return atom

    def signs_of(self, key: Key) -> int:
        if key in self.units:
            self.core.clauses.add(self.units[key])
        return self.known.get(key, signs.ANY)

    def fact(self, literal: Literal) -> Fact:
        """Return the atom of a literal, and the signs that it has where the literal is true."""
        if literal >= 0:
            return literal, self.atom(literal).signs
        return ~literal, signs.ANY ^ self.atom(~literal).signs

    def is_false(self, literal: Literal) -> bool:
        number, allowed = self.fact(literal)
        return not self.signs_of(number) & allowed

    def clause(self, number: int) -> frozenset[Literal]:
        if number < 0:
            conjunction = self.atom(~number)
            if not isinstance(conjunction, Conjunction) or not self.is_false(~number):
                raise ProofError(f"atom {~number} is not a conjunction that fails")
            return frozenset(~part for part in conjunction.parts)
        if number not in self.clauses:
            require(number < len(self.system.clauses), f"there is no clause {number}")
            self.clauses[number] = frozenset(self.system.clauses[number])
            self.core.clauses.add(number)
        return self.clauses[number]

    def add_clause(self, number: int, literals: Collection[Literal]) -> None:
        self.put(self.clauses, number, frozenset(literals))

    def bound(self, column: int, is_upper: bool) -> Rational | None:
        if (tighter := self.bounds[is_upper].get(column)) is not None:
            return tighter
        self.core.columns.add(column)
        return self.system.variables[column][1 + is_upper]

    def variable(self, column: int) -> Variable:
        """Return the column's variable with its known bounds."""
        one, (lowers, uppers) = self.system.variables[column], self.bounds
        return one._replace(lower=lowers.get(column, one.lower), upper=uppers.get(column, one.upper))

    def unit_of(self, column: int) -> Rational | None:
        """Return the number whose multiples are the column's only values, or None if there is none."""
        variable = self.system.variables[column]
        return ONE if variable.integer or variable.boolean else self.grid.get(column)

    def add_bound(self, bound: Bound) -> None:
        column, is_upper, value = bound
        old = self.bounds[is_upper].get(column, self.system.variables[column][1 + is_upper])
        if old is None or (value < old if is_upper else value > old):
            self.put(self.bounds[is_upper], column, value)

    def assume(self, facts: Iterable[Fact]) -> None:
        """Add facts to the present case.

        A conjunction that holds adds its parts, and a proof's own row that is just one column adds a bound.
        """
        for key, allowed in facts:
            if not (before := self.known.get(key, signs.ANY)) & ~allowed:
                continue
            self.put(self.known, key, before & allowed)
            if not isinstance(key, Row):
                if isinstance(atom := self.defined.get(key), Conjunction) and not allowed & signs.EQ:
                    self.assume(map(self.fact, atom.parts))
            elif len(key.terms) == 1 and key.terms[0][1] == 1:
                for is_upper, beyond in ((False, signs.LT), (True, signs.GT)):
                    if not allowed & beyond:
                        self.add_bound(Bound(key.terms[0][0], is_upper, key.bound))

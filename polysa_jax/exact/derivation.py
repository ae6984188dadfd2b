"""This module builds a proof beside the checker, which takes each step at once and so also tells what is known."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from polysa_jax.exact.tree import TreeSearch
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import ONE
from polysa_jax.model.system import Atom, NonlinearAtom, Row, System
from polysa_jax.proof.cadical import Numbers
from polysa_jax.proof.checker import Checker
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.renumbering import Renumbering
from polysa_jax.proof.steps import (
    Conjunction,
    Define,
    EmptyDomain,
    Farkas,
    IntegerSplit,
    Key,
    Learn,
    Literal,
    ProofError,
    Split,
    Step,
    Unit,
)


class NotRefuted(Exception):
    """This error says that the exact search found no proof for a case. The outcome has its point, or its reason."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class Derivation:
    """A `Derivation` is a proof in the making. `sink` gets each step that the checker has accepted."""

    def __init__(self, system: System, sink: Callable[[Step], object], budget: Budget, seed: int = 0) -> None:
        self.system, self.sink, self.budget, self.seed = system, sink, budget, seed
        self.checker = Checker(system, budget.tick)
        self.free = Numbers(len(system.atoms), len(system.clauses))

    def add(self, step: Step) -> None:
        self.budget.tick()
        self.checker.take(step)
        self.sink(step)

    def extend(self, steps: Iterable[Step]) -> None:
        for step in steps:
            self.add(step)

    def accepts(self, step: Step) -> bool:
        """Add a step if it is right, and say whether it was."""
        try:
            self.add(step)
        except ProofError:
            return False
        return True

    def define(self, atom: Row | Conjunction) -> int:
        self.add(Define(number := self.free.atom, atom))
        self.free = self.free._replace(atom=number + 1)
        return number

    @contextlib.contextmanager
    def learning(self, literals: Sequence[Literal]) -> Iterator[int]:
        """Provide the number of a new clause of these literals.

        Inside the block, refute the case in which they are all false. A lone literal then holds.
        """
        self.add(Learn(number := self.free.clause, literals))
        self.free = self.free._replace(clause=number + 1)
        yield number
        if len(literals) == 1:
            self.add(Unit(number, literals[0]))

    def rounded(self, atom: int, split: IntegerSplit, tight: Row) -> int:
        """Prove the row `tight` by rounding an inequality that holds, and return the number that it gets.

        Both rows are positive multiples of the split's. The atom excludes its upper case, and `tight` is its lower one.
        """
        cases = {relation: key for key, relation in split.cases}
        rate = split.terms[0][1]
        with self.learning([number := self.define(tight)]):
            leaves = {
                signs.LE: Farkas({number: -ONE, cases[signs.LE]: tight.terms[0][1] / rate}),
                signs.GE: Farkas({atom: ONE, cases[signs.GE]: -self.checker.row(atom).terms[0][1] / rate}),
            }
            self.extend([split, *map(leaves.__getitem__, cases)])
        return number

    def round_bounds(self) -> None:
        """Make the bounds of the integers and the Booleans whole. That ends the case if a domain is empty."""
        for column in range(len(self.system.variables)):
            for is_upper, end in enumerate(self.checker.variable(column)[1:3]):
                if end is not None and end.denominator != 1 and self.checker.unit_of(column) == 1:
                    self.extend([IntegerSplit(((column, ONE),), ONE * (end // 1), bool(is_upper)), EmptyDomain(column)])
            if self.accepts(EmptyDomain(column)):
                return

    def search(self, keys: Iterable[Key], clauses: Sequence[int] = (), has_whole_booleans: bool = False) -> None:
        """Refute the present case from these clauses, the known bounds, and what is known of these atoms."""
        checker, atoms, places = self.checker, list[Atom](), dict[int, Key]()
        for key in keys:
            atom, allowed = checker.atom(key), checker.signs_of(key)
            if not allowed:
                return self.add(Split(key, ()))
            if (isinstance(atom, Row) and allowed != signs.ANY) or (
                isinstance(atom, NonlinearAtom) and allowed == signs.NE
            ):
                places[len(atoms)] = key
                atoms.append(atom._replace(signs=allowed) if isinstance(atom, Row) else atom)
        numbered: dict[Literal, int] = {}
        stated = [sorted(checker.clause(clause)) for clause in clauses]
        local = [*(() for _ in clauses), *((place,) for place in places)]
        for index, literals in enumerate(stated):
            for literal in (one for one in literals if one not in numbered):
                (number, allowed), numbered[literal], places[len(atoms)] = checker.fact(literal), len(atoms), literal
                atom = checker.atom(number)
                atoms.append(atom if isinstance(atom, NonlinearAtom) else checker.row(number)._replace(signs=allowed))
            local[index] = tuple(map(numbered.__getitem__, literals))
        part, columns = self._on_own_columns(System((), atoms, local), has_whole_booleans)
        if (outcome := TreeSearch(part.variables, self.budget, self.seed).solve(part)).proof is None:
            raise NotRefuted(outcome)
        return self.extend(map(Renumbering(places, clauses, columns).step, outcome.proof))

    def _on_own_columns(self, part: System, has_whole_booleans: bool) -> tuple[System, list[int]]:
        """Renumber a part to the columns that it uses.

        A small search must not take time for each variable of a large system. A non-linear atom names its own columns,
        so then all are kept.
        """
        rows = [atom for atom in part.atoms if isinstance(atom, Row)]
        used = {column for row in rows for column, _ in row.terms}
        columns = sorted(used) if len(rows) == len(part.atoms) else list(range(len(self.system.variables)))
        variables = list(map(self.checker.variable, columns))
        if has_whole_booleans:
            variables = [one._replace(boolean=False, integer=True) if one.boolean else one for one in variables]
        if len(columns) == len(self.system.variables):
            return replace(part, variables=variables), columns
        places = {column: place for place, column in enumerate(columns)}
        moved = [row._replace(terms=tuple([(places[column], rate) for column, rate in row.terms])) for row in rows]
        return replace(part, variables=variables, atoms=moved), columns

    def search_all(self) -> None:
        """Refute the present case from all that is known in it."""
        choices = [number for number, clause in enumerate(self.system.clauses) if len(clause) != 1]
        self.search(list(self.checker.known), choices)

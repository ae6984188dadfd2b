"""Turns a certificate of the native tree search into proof steps. Nothing here is trusted, since they are checked.

Each deduction becomes a split whose first case is refuted, and whose second goes on with the new fact.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from gmpy2 import mpq
from jaxtyping import Shaped

from polysa_jax.exact.integers import rounding
from polysa_jax.exact.statement import Alternative, Statement
from polysa_jax.exact.tree import TreeSearch
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import ONE, ZERO, Rational, exact
from polysa_jax.model.system import Row
from polysa_jax.proof.certificates import StepKind
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.steps import Branch, EmptyDomain, Farkas, IntegerSplit, Key, Split, Step


class _Case(NamedTuple):
    """What is known on the present path."""

    known: dict[Key, int]
    bounds: dict[tuple[int, bool], Row]
    """By column, and by whether it is the upper one: the key of a bound that is tighter than the declared one."""

    def copy(self) -> _Case:
        return _Case(dict(self.known), dict(self.bounds))


class _NotRefuted(Exception):
    """The exact search found no proof for a leaf."""

    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome


class _Translation:
    def __init__(self, statement: Statement, budget: Budget, seed: int) -> None:
        self.statement, self.system, self.budget = statement, statement.system, budget
        units = [clause[0] for clause in self.system.clauses if len(clause) == 1]
        self.case = _Case({atom: self.system.atoms[atom].signs for atom in units}, {})
        self.search = TreeSearch(self.system.variables, budget, seed)
        self.steps: list[Step] = []
        self.multipliers: list[tuple[int, float]] = []
        self.waiting: list[tuple[_Case, Key, int]] = []
        """For each open split, what was known there, and the fact of its second case."""

    def learn(self, key: Key, allowed: int) -> None:
        known, bounds = self.case
        known[key] = known.get(key, signs.ANY) & allowed
        if isinstance(key, Row) and len(key.terms) == 1 and key.terms[0][1] == 1:
            column, is_upper = key.terms[0][0], not allowed & signs.GT
            own = bounds.get((column, is_upper))
            old = self.system.variables[column][1 + is_upper] if own is None else own.bound
            if old is None or (key.bound < old if is_upper else key.bound > old):
                bounds[column, is_upper] = key

    def side(self, row: int, weight: Rational) -> tuple[Key, Rational]:
        """The key and the multiplier for one side of a row, which is rounded first if it is whole."""
        atom, sign = self.statement.atoms[row]
        weight, own = sign * weight, self.system.row(atom)
        allowed = self.case.known.get(atom, signs.ANY) & signs.EQ | (signs.LT if weight > 0 else signs.GT)
        if (split := rounding(own._replace(signs=allowed), self.system.integers)) is None:
            return atom, weight
        (beyond, _), (within, relation) = split.cases
        unit = own.terms[0][1] / split.terms[0][1]
        if self.case.known.get(within, signs.ANY) & ~relation:
            self.steps += [split, Farkas({atom: weight, beyond: -weight * unit})]
            self.learn(within, relation)
        return within, weight * unit

    def sides(self) -> list[tuple[Key, Rational]]:
        return [self.side(row, mpq(weight)) for row, weight in self.multipliers]

    def refute(self, sides: Iterable[tuple[Key, Rational]], beyond: tuple[Row, bool] | None = None) -> None:
        """The bounds that were derived cancel what the rows leave. `beyond` is one more, and whether it is an upper."""
        weights: dict[Key, Rational] = {}
        rates: dict[int, Rational] = {}
        for key, weight in sides:
            weights[key] = weights.get(key, ZERO) + weight
            for column, value in self.system.row(key).terms:
                rates[column] = rates.get(column, ZERO) + weight * value
        place = None if beyond is None else (beyond[0].terms[0][0], beyond[1])
        for column, rate in rates.items():
            own = column, rate < 0
            if bound := beyond[0] if beyond and own == place else self.case.bounds.get(own):
                weights[bound] = weights.get(bound, ZERO) - rate
        self.steps.append(Farkas(weights))

    def tighten(self, column: int, is_upper: bool, value: Rational) -> None:
        sides, terms = self.sides(), ((column, ONE),)
        if column in self.system.integers:
            self.steps.append(split := IntegerSplit(terms, value if is_upper else value - 1, is_upper))
            (beyond, _), (within, relation) = split.cases
        else:
            beyond = within = Row(terms, value, signs.LE)
            relation = signs.LE if is_upper else signs.GE
            self.steps.append(Split(within, (signs.ANY ^ relation, relation)))
        if sides:
            self.refute(sides, (beyond, not is_upper))
        else:
            self.refute([(beyond, -ONE if is_upper else ONE)])
        self.learn(within, relation)

    def round_declared_bounds(self) -> None:
        for column in sorted(self.system.integers):
            for is_upper, end in enumerate(self.system.variables[column][1:3]):
                if end is not None and end.denominator != 1:
                    self.tighten(column, bool(is_upper), ONE * (math.floor if is_upper else math.ceil)(end))

    def hold(self, alternative: Alternative) -> None:
        self.learn(alternative.key, alternative.signs)
        for clause in alternative.implications:
            off, atom = self.system.clauses[clause]
            self.steps += [Branch(clause, (off, atom)), Farkas({alternative.key: ONE, off: ONE})]
            self.learn(atom, self.system.atoms[atom].signs)

    def hold_last(self, alternative: Alternative) -> None:
        """The other alternatives of its clause have failed, or have an atom that never holds."""
        others = [key for key in self.system.clauses[alternative.clause] if key != alternative.key]
        if others:
            self.steps.append(Branch(alternative.clause, (*others, alternative.key)))
        for key in others:
            if relation := self.case.known.get(key, signs.ANY) & self.system.atoms[key].signs:
                self.refute_exactly((key, relation))
            else:
                self.steps.append(Split(key, ()))
        self.hold(alternative)

    def exclude(self, alternative: Alternative) -> None:
        key, relation, *_ = alternative
        self.steps.append(Split(key, (relation, signs.ANY ^ relation)))
        outer, self.case = self.case, self.case.copy()
        self.hold(alternative)
        self.refute(self.sides())
        self.case = outer
        self.learn(key, signs.ANY ^ relation)

    def refute_exactly(self, *facts: tuple[Key, int]) -> None:
        if facts and not (row := self.system.row(facts[0][0])).terms and not row.sign_at(()) & row.signs:
            self.steps.append(Farkas({facts[0][0]: ONE if row.bound <= 0 else -ONE}))
            return
        outcome = self.search.solve(self.system, assumed=[*facts, *self.case.known.items()])
        if outcome.proof is None:
            raise _NotRefuted(outcome)
        self.steps += outcome.proof

    def branch(self, kind: int, index: int, value: float) -> None:
        if kind == StepKind.BRANCH:
            key, relation, *_ = alternative = self.statement.alternatives[index]
            self.steps.append(Split(key, (relation, signs.ANY ^ relation)))
            self.waiting.append((self.case.copy(), key, signs.ANY ^ relation))
            self.hold(alternative)
        else:
            self.steps.append(split := IntegerSplit(((index, ONE),), exact(value), kind == StepKind.BRANCH_UP))
            self.waiting.append((self.case.copy(), *split.cases[1]))
            self.learn(*split.cases[0])

    def leaf(self, kind: int, column: int) -> None:
        if kind != StepKind.REFUTED:
            self.refute_exactly()
        elif column < 0:
            self.refute(self.sides())
        else:
            ends = ((self.case.bounds.get((column, is_upper)), is_upper) for is_upper in (False, True))
            self.steps.append(Farkas({key: ONE if is_upper else -ONE for key, is_upper in ends if key}))
        if self.waiting:
            self.case, *fact = self.waiting.pop()
            self.learn(*fact)  # type: ignore[arg-type]

    def take(self, kind: int, index: int, value: float) -> None:
        if kind == StepKind.MULTIPLIER:
            self.multipliers.append((index, value))
        elif kind == StepKind.CLEAR:
            self.multipliers.clear()
        elif kind in (StepKind.LOWER, StepKind.UPPER):
            self.tighten(index, kind == StepKind.UPPER, exact(value))
        elif kind in (StepKind.HOLDS, StepKind.FAILS):
            (self.hold_last if kind == StepKind.HOLDS else self.exclude)(self.statement.alternatives[index])
        elif kind in (StepKind.BRANCH, StepKind.BRANCH_DOWN, StepKind.BRANCH_UP):
            self.budget.tick()
            self.branch(kind, index, value)
        else:
            self.leaf(kind, index)


def refutation(statement: Statement, certificate: Shaped[np.ndarray, " steps"], budget: Budget, seed: int) -> Outcome:
    """A checked outcome of the statement's system. A leaf that the kernel left open may turn out to hold a solution."""
    if (column := statement.system.empty_column()) is not None:
        return Outcome(proof=[EmptyDomain(column)]).checked(statement.system, budget)
    translation = _Translation(statement, budget, seed)
    try:
        translation.round_declared_bounds()
        for step in certificate.tolist():
            translation.take(*step)
    except _NotRefuted as failure:
        return failure.outcome.checked(statement.system, budget)
    except (LookupError, ValueError, OverflowError):
        return Outcome(reason="the kernel's certificate does not fit the problem; please report this problem")
    return Outcome(proof=translation.steps).checked(statement.system, budget)

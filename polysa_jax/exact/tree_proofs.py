"""This module turns a certificate of the native tree search into proof steps.

They are checked, so it is not trusted.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from gmpy2 import mpq

from polysa_jax.exact.derivation import Derivation, NotRefuted
from polysa_jax.exact.evidence import simple_fraction
from polysa_jax.exact.integers import rounding
from polysa_jax.exact.statement import Alternative, Statement
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import ONE, ZERO, Rational, exact
from polysa_jax.proof.certificates import StepKind
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.steps import (
    Bound,
    Branch,
    EmptyDomain,
    Farkas,
    IntegerSplit,
    Key,
    ProofError,
    Split,
    Step,
    Tighten,
    Unit,
)

if TYPE_CHECKING:
    from jaxtyping import Shaped

_LARGEST_WEIGHT = 10**7
"""Multipliers are first tried as whole numbers up to this, which are short to store and quick to check."""

KernelStep: TypeAlias = tuple[int, int, float]


class TreeReplay:
    """A `TreeReplay` takes the kernel's steps in the present case of a derivation."""

    def __init__(
        self,
        derivation: Derivation,
        atoms: Mapping[int, tuple[int, Rational]],
        alternatives: Mapping[int, Alternative],
        columns: Sequence[int],
    ) -> None:
        """The tables are those of a `Statement`, and `columns` has the system's column for each of the kernel's."""
        self.derivation, self.checker, self.add = derivation, derivation.checker, derivation.add
        self.atoms, self.alternatives, self.columns = atoms, alternatives, columns
        self.whole = derivation.system.integers | derivation.system.booleans
        self.roundings: dict[tuple[int, int], IntegerSplit | None] = {}

    def side(self, row: int, is_upper: bool) -> tuple[Key, Rational]:
        """Return the key for one side of a row, and its factor.

        The kernel rounds a row of integers, so this does too.
        """
        atom, factor = self.atoms[row]
        if not self.whole:
            return atom, factor
        direction = signs.LT if is_upper == (factor > 0) else signs.GT
        own, allowed = self.checker.row(atom), self.checker.signs_of(atom)
        if allowed & signs.NE & ~direction:
            return atom, factor
        if (place := (atom, relation := allowed & signs.EQ | direction)) not in self.roundings:
            self.roundings[place] = rounding(own._replace(signs=relation), self.whole)
        if (split := self.roundings[place]) is None:
            return atom, factor
        (beyond, _), (within, relation) = split.cases
        unit, sign = own.terms[0][1] / split.terms[0][1], ONE if direction == signs.LT else -ONE
        if self.checker.signs_of(within) & ~relation:
            self.derivation.extend([split, Farkas({atom: sign, beyond: -sign * unit})])
        return within, factor * unit

    def combination(self, multipliers: Iterable[tuple[int, Rational]]) -> dict[Key, Rational]:
        """Convert weights on the kernel's rows to weights on the checker's keys."""
        weights: dict[Key, Rational] = {}
        for row, weight in multipliers:
            if weight:
                key, factor = self.side(row, weight > 0)
                weights[key] = weights.get(key, ZERO) + weight * factor
        return weights

    def readings(self, multipliers: Sequence[tuple[int, float]]) -> Iterator[dict[Key, Rational]]:
        """Yield exact readings of the multipliers, to be tried in turn.

        Short numbers serve most steps, the floats' own values nearly all others, and simple fractions a tie.
        """
        if not multipliers or not all(math.isfinite(weight) for _, weight in multipliers):
            return
        if not all(weight.is_integer() for _, weight in multipliers):
            largest = max(abs(weight) for _, weight in multipliers)
            yield self.combination((row, round(weight / largest * _LARGEST_WEIGHT)) for row, weight in multipliers)
        yield self.combination((row, mpq(weight)) for row, weight in multipliers)
        yield self.combination((row, simple_fraction(weight)) for row, weight in multipliers)

    def refutes(self, multipliers: Sequence[tuple[int, float]]) -> bool:
        return any(self.derivation.accepts(Farkas(weights)) for weights in self.readings(multipliers))

    def tighten(self, multipliers: Sequence[tuple[int, float]], bounds: list[Bound]) -> None:
        """Add these bounds if the multipliers confirm them. Otherwise a leaf that needs one is left to the caller."""
        any(self.derivation.accepts(Tighten(weights, bounds)) for weights in self.readings(multipliers))

    def hold(self, alternative: Alternative) -> None:
        """Derive the atoms of an alternative whose key has just come to hold."""
        for clause in alternative.implications:
            off, atom = self.derivation.system.clauses[clause]
            self.derivation.extend([Branch(clause, (off, atom)), Farkas({alternative.key: ONE, off: ONE})])

    def hold_last(self, alternative: Alternative) -> Iterator[int]:
        """Derive an alternative, given that the others of its clause have failed or have an atom that never holds."""
        key, relation, clause, _ = alternative
        if self.checker.signs_of(key) & ~relation:
            for other in sorted(self.checker.clause(clause) - {key}):
                if not self.checker.is_false(other):
                    self.add(Split(other, (holds := self.checker.atom(other).signs, signs.ANY ^ holds)))
                    if not any(self.derivation.accepts(Farkas({other: sign})) for sign in (ONE, -ONE)):
                        yield StepKind.UNRESOLVED
            self.add(Unit(clause, key))
        self.hold(alternative)

    def branch(self, kind: int, index: int, value: float) -> None:
        if kind in (StepKind.BRANCH_DOWN, StepKind.BRANCH_UP):
            self.add(IntegerSplit(((self.columns[index], ONE),), exact(value), kind == StepKind.BRANCH_UP))
        else:
            key, relation, *_ = alternative = self.alternatives[index]
            self.add(Split(key, (relation, signs.ANY ^ relation)))
            self.hold(alternative)

    def follow(self, certificate: Iterable[KernelStep]) -> Iterator[int]:
        """Take the steps, and yield the kind of each leaf that they do not refute.

        The caller must refute it to go on.
        """
        multipliers: list[tuple[int, float]] = []
        bounds: list[Bound] = []
        for kind, index, value in certificate:
            if kind in (StepKind.LOWER, StepKind.UPPER):
                bounds.append(Bound(self.columns[index], kind == StepKind.UPPER, exact(value)))
                continue
            if bounds:
                self.tighten(multipliers, bounds)
                bounds = []
            if kind == StepKind.MULTIPLIER:
                multipliers.append((index, value))
            elif kind == StepKind.CLEAR:
                multipliers = []
            elif kind == StepKind.HOLDS:
                yield from self.hold_last(self.alternatives[index]) if index in self.alternatives else ()
            elif kind == StepKind.FAILS:
                self.branch(kind, index, value)
                yield from () if self.refutes(multipliers) else (StepKind.UNRESOLVED,)
            elif kind < StepKind.CLEAR:
                self.branch(kind, index, value)
            elif kind == StepKind.REFUTED and index >= 0:
                yield from () if self.derivation.accepts(EmptyDomain(self.columns[index])) else (kind,)
            elif kind == StepKind.BY_BASIS or not self.refutes(multipliers):
                yield kind


def refutation(statement: Statement, certificate: Shaped[np.ndarray, " steps"], budget: Budget, seed: int) -> Outcome:
    """Replay a certificate to a checked outcome. A leaf that the kernel left open may turn out to hold a solution."""
    system, steps = statement.system, list[Step]()
    derivation = Derivation(system, steps.append, budget, seed)
    replay = TreeReplay(derivation, statement.atoms, statement.alternatives, range(len(system.variables)))
    try:
        derivation.round_bounds()
        for _ in () if derivation.checker.is_done else replay.follow(certificate.tolist()):
            derivation.search_all()
    except NotRefuted as failure:
        return failure.outcome.checked(system, budget)
    except (LookupError, ValueError, OverflowError, ProofError):
        steps.clear()
    if not steps or not derivation.checker.is_done:
        return Outcome(reason="the kernel's certificate does not fit the problem; please report this problem")
    return Outcome(proof=steps)

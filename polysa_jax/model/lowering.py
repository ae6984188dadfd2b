"""From formulas to clauses, in time and size linear in the shared formula."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, Nonlinear, Variable
from polysa_jax.model.formulas import And, Comparison, Formula, Not, subformulas
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.system import Atom, Curve, Row, System

MAX_DISTRIBUTED = 32
"""An `or` of `and`s is multiplied out up to this many clauses; a larger one gets hidden Booleans."""
_MAX_REPEATS = 5_000_000
"""A short text can state a long shared conjunction again and again, and each time gives all its clauses."""
_SHARED_NUMBERS = 1 << 17

Signed: TypeAlias = tuple[Formula, bool]


def _unwrapped(formula: Formula, positive: bool) -> Signed:
    while isinstance(formula, Not) or len(formula.parts) == 1:
        formula, positive = formula.parts[0], positive != isinstance(formula, Not)
    return formula, positive


class _Lowering:
    def __init__(self, variables: Sequence[Variable], formulas: Sequence[Formula]) -> None:
        self.variables = list(variables)
        self.columns = {variable.name: column for column, variable in enumerate(variables)}
        self.atoms: list[Atom] = []
        self.clauses: list[tuple[int, ...]] = []
        self.origins: list[int] = []
        self.literals: dict[tuple[int, bool], int] = {}
        self.negatives: dict[int, Rational] = {}
        """By the id of a coefficient, which its formula keeps alive."""
        self.undefined: list[tuple[int, Signed]] = []
        self.uses = Counter(
            id(_unwrapped(part, True)[0])
            for node in subformulas(formula for formula in formulas if formula.parts)
            if len(node.parts) > 1
            for part in node.parts
        )

    def flattened(self, signed: Signed, conjunction: bool, through_shared: bool = False) -> Iterator[Signed]:
        """The operands of nested `and`s, or of nested `or`s. Shared nodes stay whole, to be defined once."""
        root = _unwrapped(*signed)
        stack, seen = [root], set()
        while stack:
            formula, positive = item = stack.pop()
            if isinstance(formula, Comparison):
                yield item
            elif (id(formula), positive) not in seen:
                seen.add((id(formula), positive))
                opens = through_shared or item is root or self.uses[id(formula)] < 2 or not formula.parts
                if opens and (isinstance(formula, And) == positive) == conjunction:
                    stack.extend(_unwrapped(part, positive) for part in reversed(formula.parts))
                else:
                    yield item

    def literal(self, signed: Signed) -> int:
        """An atom that implies the formula."""
        formula, positive = signed
        if (id(formula), positive) not in self.literals:
            self.literals[id(formula), positive] = len(self.atoms)
            if isinstance(formula, Comparison):
                self.atoms.append(self.atom(formula, positive))
            else:
                switch = Row(((len(self.variables), ONE),), ZERO, signs.GT)
                self.variables.append(Variable(f"or|{len(self.variables)}", ZERO, ONE, boolean=True, hidden=True))
                self.atoms += [switch.upward(), switch.negation()]
                self.undefined.append((len(self.atoms) - 1, signed))
        return self.literals[id(formula), positive]

    def negative(self, value: Rational) -> Rational:
        """The readers share equal coefficients. A new rational for each would double the memory of a large problem."""
        if (known := self.negatives.get(id(value))) is None:
            known = -value
            if len(self.negatives) < _SHARED_NUMBERS:
                self.negatives[id(value)] = known
        return known

    def atom(self, comparison: Comparison, positive: bool) -> Atom:
        difference = comparison.difference
        if isinstance(difference, Linear):
            row = Row.of(difference, comparison.signs, self.columns)
            return (row if positive else row.negation()).upward(self.negative)
        assert isinstance(difference, Nonlinear)
        if not positive:
            raise InputError(
                f"{shorten(repr(comparison))} is negated, which makes it a non-linear equality: "
                "only disequations (!=) may be non-linear"
            )
        return Curve(difference, self.columns)

    def require(self, signed: Signed, origin: int, unless: tuple[int, ...] = ()) -> None:
        for conjunct in self.flattened(signed, True, through_shared=not unless):
            shared = unless and conjunct[0] is not signed[0] and self.uses[id(conjunct[0])] > 1
            options = [conjunct] if shared else list(self.flattened(conjunct, False))
            groups = [[option] for option in options]
            if not unless:
                opened = [list(self.flattened(option, True)) for option in options]
                plain = all(isinstance(part, Comparison) for group in opened for part, _ in group)
                if plain and math.prod(map(len, opened)) <= MAX_DISTRIBUTED:
                    groups = opened
            for clause in itertools.product(*groups):
                self.clauses.append((*unless, *dict.fromkeys(map(self.literal, clause))))
                self.origins.append(origin)
            if len(self.clauses) > _MAX_REPEATS + MAX_DISTRIBUTED * len(self.atoms):
                raise InputError(f"shared subformulas repeat past the limit of {_MAX_REPEATS:,} clauses")


def lower(variables: Sequence[Variable], formulas: Sequence[Formula]) -> System:
    """The system has a solution exactly where the formulas do; hidden Booleans follow the given variables."""
    lowering = _Lowering(variables, formulas)
    for origin, formula in enumerate(formulas):
        if isinstance(formula, Comparison):
            lowering.clauses.append((lowering.literal((formula, True)),))
            lowering.origins.append(origin)
        else:
            lowering.require((formula, True), origin)
    while lowering.undefined:
        switched_off, signed = lowering.undefined.pop()
        lowering.require(signed, -1, (switched_off,))
    return System(lowering.variables, lowering.atoms, lowering.clauses, lowering.origins)

"""This module turns formulas into clauses, in time and size linear in the formula, with shared parts counted once.

Negations are pushed down to the comparisons. A small `or` of `and`s is multiplied out. A larger one gets a hidden
Boolean for each part, called its switch, with clauses that say what it implies. Piecewise terms get auxiliary variables
in the same way. A refutation trusts this translation, and stored proofs depend on how it numbers the atoms and the
clauses.

An auxiliary variable is tied to its term only on the side that its uses need. So it may differ from the term at a
solution, and a `Solution` works out terms afresh. `Problem.system` lowers each term as written, because stored proofs
count on that, while `Problem.lifted` serves optima and may take a table's convex form.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from polysa_jax.model import signs
from polysa_jax.model.cases import by_cases, with_lone_terms_split
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Expression, Linear, Nonlinear, Variable, linear_form
from polysa_jax.model.formulas import And, AtomicFormula, Formula, Not, subformulas
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.system import Atom, NonlinearAtom, Row, System
from polysa_jax.model.terms import Form

MAX_DISTRIBUTED = 32
"""An `or` of `and`s is multiplied out up to this many clauses; a larger one gets hidden Booleans."""
_MAX_REPEATS = 5_000_000
"""Repeated clauses are limited, since a short text can state a long shared conjunction again and again."""
_SHARED_NUMBERS = 1 << 17
"""Repeated numbers share one object. The limit keeps their table small where few repeat."""

_SWITCH = "or|"

Signed: TypeAlias = tuple[Formula, bool]


def is_auxiliary(variable: Variable) -> bool:
    """Say whether lowering made the variable, so that no formula needs its value."""
    return variable.hidden and (variable.term is not None or variable.name.startswith(_SWITCH))


def _unwrapped(formula: Formula, positive: bool) -> Signed:
    while len(formula.parts) == 1:  # a negation, or an `and` or `or` of one part
        formula, positive = formula.parts[0], positive != isinstance(formula, Not)
    return formula, positive


class _Lowering:
    def __init__(self, variables: Sequence[Variable], formulas: Sequence[Formula], has_terms: bool, form: Form) -> None:
        self.variables, self.form = list(variables), form
        self.columns = {variable.name: column for column, variable in enumerate(variables)}
        self.atoms: list[Atom] = []
        self.clauses: list[tuple[int, ...]] = []
        self.origins: list[int] = []
        self.literals: dict[tuple[int, bool], int] = {}
        self.negatives: dict[int, Rational] = {}
        """This caches negated coefficients by the id of the original, which its formula keeps alive."""
        self.undefined: list[tuple[int, Signed]] = []
        self.uses: Counter[int] = Counter()
        self.count_uses(formulas)
        self.has_terms = has_terms
        self.relations: dict[Variable, int] = {}
        """This says how each auxiliary variable must compare to its term."""
        self.tied: dict[Variable, int] = {}
        """This has the part of `relations` that clauses state already."""
        self.untied: list[tuple[int, int, Variable]] = []
        """This heap has the auxiliary variables that lack clauses. Outer ones go first, so most need one pass."""
        self.arrivals = itertools.count()
        self.defined: Variable | None = None
        """The clauses being added define this auxiliary variable, so they do not count as uses of it."""
        self.definitions: list[Formula] = []
        """The defining formulas are kept alive here, since `literals` goes by their ids."""

    def count_uses(self, formulas: Sequence[Formula]) -> None:
        nodes = subformulas(one for one in formulas if len(one.parts) > 1 or (one.parts and one.parts[0].parts))
        self.uses.update(id(_unwrapped(part, True)[0]) for node in nodes if len(node.parts) > 1 for part in node.parts)

    def add_auxiliaries(self, expression: Expression, relation: int) -> None:
        """Give a column to each auxiliary variable of an expression that is to have a sign in `relation`.

        Where a larger value only makes that harder, the variable need only be at least its term, and the other way
        round. So a convex use adds rows and no disjunction.
        """
        is_linear = isinstance(expression, Linear)
        is_one_sided = is_linear and relation not in (signs.EQ, signs.NE)
        for variable, rate in (term for part in expression.linear_parts() for term in part.terms.items()):
            if variable.term is None or (is_linear and not rate) or variable is self.defined:
                continue
            if variable.name not in self.columns:
                self.columns[variable.name] = len(self.variables)
                self.variables.append(variable)
            side = signs.GE if (rate > 0) == bool(relation & signs.LT) else signs.LE
            before = self.relations.get(variable, signs.ANY)
            self.relations[variable] = before & (side if is_one_sided else signs.EQ)
            if self.relations[variable] != before == self.tied.get(variable, signs.ANY):
                # A second side waits for all first ones, which so keep the numbers that stored proofs give them.
                turn = 0 if variable in self.tied else -variable.term.depth
                heapq.heappush(self.untied, (turn, next(self.arrivals), variable))

    def define_all(self) -> None:
        """State what each switch implies, and how each auxiliary variable compares to its term."""
        while self.undefined or self.untied:
            if self.undefined:
                switched_off, signed = self.undefined.pop()
                self.require(signed, -1, (switched_off,))
            else:
                auxiliary = self.defined = heapq.heappop(self.untied)[2]
                missing = signs.mirrored(self.tied[auxiliary]) if auxiliary in self.tied else self.relations[auxiliary]
                self.tied[auxiliary] = self.relations[auxiliary]
                self.definitions.append(by_cases(Linear({auxiliary: ONE}), -ONE, self.form(auxiliary.term), missing))
                self.count_uses(self.definitions[-1:])
                self.require((self.definitions[-1], True), -1)

    def flattened(self, signed: Signed, conjunction: bool, through_shared: bool = False) -> Iterator[Signed]:
        """Yield the operands of nested `and`s, or of nested `or`s. Shared nodes stay whole, to be defined once."""
        root = _unwrapped(*signed)
        stack, seen = [root], set()
        while stack:
            formula, positive = item = stack.pop()
            if isinstance(formula, AtomicFormula):
                yield item
            elif (id(formula), positive) not in seen:
                seen.add((id(formula), positive))
                opens = through_shared or item is root or self.uses[id(formula)] < 2 or not formula.parts
                if opens and (isinstance(formula, And) == positive) == conjunction:
                    stack += [_unwrapped(part, positive) for part in reversed(formula.parts)]
                else:
                    yield item

    def literal(self, signed: Signed) -> int:
        """Return the number of an atom that implies the formula."""
        formula, positive = signed
        if (id(formula), positive) not in self.literals:
            self.literals[id(formula), positive] = len(self.atoms)
            if isinstance(formula, AtomicFormula):
                self.atoms.append(self.atom(formula, positive))
            else:
                switch = Row(((len(self.variables), ONE),), ZERO, signs.GT)
                self.variables.append(Variable(f"{_SWITCH}{len(self.variables)}", ZERO, ONE, boolean=True, hidden=True))
                self.atoms += [switch.upward(), switch.negation()]
                self.undefined.append((len(self.atoms) - 1, signed))
        return self.literals[id(formula), positive]

    def negative(self, value: Rational) -> Rational:
        """Negate a coefficient and share the result. A new rational for each would double a large problem's memory."""
        if (known := self.negatives.get(id(value))) is None:
            known = -value
            if len(self.negatives) < _SHARED_NUMBERS:
                self.negatives[id(value)] = known
        return known

    def atom(self, comparison: AtomicFormula, positive: bool) -> Atom:
        difference = comparison.difference
        if not positive and not isinstance(difference, Linear) and (linear := linear_form(difference)) is not None:
            difference, self.has_terms = linear, True
        if self.has_terms:
            self.add_auxiliaries(difference, comparison.signs if positive else signs.ANY ^ comparison.signs)
        if isinstance(difference, Linear):
            row = Row.of(difference, comparison.signs, self.columns)
            return (row if positive else row.negation()).upward(self.negative)
        assert isinstance(difference, Nonlinear)
        if not positive:
            raise InputError(
                f"{shorten(repr(comparison))} is negated, which makes it a non-linear equality: "
                "only disequations (!=) may be non-linear"
            )
        return NonlinearAtom(difference, self.columns)

    def require(self, signed: Signed, origin: int, unless: tuple[int, ...] = ()) -> None:
        for conjunct in self.flattened(signed, True, through_shared=not unless):
            shared = unless and conjunct[0] is not signed[0] and self.uses[id(conjunct[0])] > 1
            options = [conjunct] if shared else list(self.flattened(conjunct, False))
            groups = [[option] for option in options]
            if not unless and any(not isinstance(option, AtomicFormula) for option, _ in options):
                opened = [list(self.flattened(option, True)) for option in options]
                plain = all(isinstance(part, AtomicFormula) for group in opened for part, _ in group)
                if plain and math.prod(map(len, opened)) <= MAX_DISTRIBUTED:
                    groups = opened
            for clause in itertools.product(*groups):
                self.clauses.append((*unless, *dict.fromkeys(map(self.literal, clause))))
                self.origins.append(origin)
            if len(self.clauses) > _MAX_REPEATS + MAX_DISTRIBUTED * len(self.atoms):
                raise InputError(f"shared subformulas repeat past the limit of {_MAX_REPEATS:,} clauses")


def lower(
    variables: Sequence[Variable], formulas: Sequence[Formula], has_terms: bool, costs: Sequence[Linear], form: Form
) -> System:
    """Return a system that has a solution exactly where the formulas do.

    Hidden Booleans and auxiliary variables follow the given variables. `has_terms` says whether any piecewise term
    occurs. Each of the `costs` has the same least value in the system as under the formulas.
    """
    formulas = with_lone_terms_split(formulas, form) if has_terms else formulas
    lowering = _Lowering(variables, formulas, has_terms, form)
    for cost in costs:
        lowering.add_auxiliaries(cost, signs.LE)
    for origin, formula in enumerate(formulas):
        if isinstance((signed := _unwrapped(formula, True))[0], AtomicFormula):
            lowering.clauses.append((lowering.literal(signed),))
            lowering.origins.append(origin)
        else:
            lowering.require((formula, True), origin)
    lowering.define_all()
    return System(lowering.variables, lowering.atoms, lowering.clauses, lowering.origins)

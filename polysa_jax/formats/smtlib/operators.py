"""This module says what SMT-LIB's functions mean. A term that no linear expression spells gets a hidden variable."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from polysa_jax.formats.footprint import Footprint
from polysa_jax.formats.smtlib.counters import at_most
from polysa_jax.formats.smtlib.sorts import RELATIONS, Term
from polysa_jax.formats.text import MINUS_SIGNS
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError
from polysa_jax.model.expressions import Linear, Variable, total
from polysa_jax.model.formulas import TRUE, And, Formula, Or
from polysa_jax.model.numbers import ONE, ZERO, Rational, exact

MAX_EXPANSION = 250_000
"""`define-fun`, `distinct` and products of `ite`s may add this many terms to those written out."""
_MAX_LIFTED_DEPTH = 100
"""A product goes into at most this many levels of `ite`, since that recursion must stay within Python's stack."""
_CLAUSES_OF_A_CHOICE = 5
"""A nested `=`, `xor` or `ite` of Booleans is lowered in both polarities, and weighs as much as this many rows."""
_ONE, _ZERO = Linear({}, ONE), Linear({}, ZERO)


class NotLinear(Exception):
    """A term is not linear. The caller makes the message, since it knows the term's text."""


class Assignment(Protocol):
    def satisfies(self, formula: Formula) -> bool: ...

    def __getitem__(self, key: Any) -> Any: ...


class Definition(NamedTuple):
    """A `Definition` says that a hidden variable is `then` where the condition holds, and `otherwise` elsewhere."""

    condition: Formula
    then: Linear
    otherwise: Linear
    stepwise: bool = False
    """Conditions alone decide a stepwise value, so a product with it can be taken branch by branch."""
    rounded_down: bool = False

    def value(self, model: Assignment) -> Rational:
        value = exact(model[self.then if model.satisfies(self.condition) else self.otherwise])
        return ONE * math.floor(value) if self.rounded_down else value


def _choice(condition: Formula, then: Formula, otherwise: Formula) -> Formula:
    return And((Or((~condition, then)), Or((condition, otherwise))))


def _linear(value: Any) -> Linear:
    if not isinstance(value, Linear):
        raise NotLinear
    return value


class Operators:
    """`Operators` applies the built-in functions, and gives `define` the formula that ties each hidden variable."""

    def __init__(self, define: Callable[[Variable, Formula], None], footprint: Footprint) -> None:
        self.define, self.footprint = define, footprint
        self.definitions: dict[Variable, Definition] = {}
        self.model: Assignment | None = None
        """While a model is set, an `ite` takes the branch that the model picks, and `to_int` the value there."""
        self.serial, self.expanded = itertools.count(), 0

    def spend(self, count: int) -> None:
        self.expanded += count
        if self.expanded > MAX_EXPANSION:
            raise InputError(f"define-fun, distinct and ite expand past the limit of {MAX_EXPANSION:,} terms")

    def counted(self, value: Any) -> Linear:
        value = _linear(value)
        self.footprint.add(coefficients=len(value.terms))
        self.footprint.add_digits((value.constant, *value.terms.values()) if value.constant else value.terms.values())
        return value

    def compare(self, relation: int, left: Any, right: Any) -> Formula:
        """Return the comparison of two terms. Formulas can only be equal or differ."""
        if isinstance(left, Formula):
            self.footprint.add(comparisons=_CLAUSES_OF_A_CHOICE)
            return left == right if relation == signs.EQ else left != right
        formula = left.compare(relation, right)
        self.footprint.add(comparisons=1)
        self.counted(formula.difference)
        return formula

    def apply(self, head: str, arguments: list[Any]) -> Term:
        """Apply a built-in function to arguments that are known to have the right sorts."""
        if head in RELATIONS:
            return And(tuple([self.compare(RELATIONS[head], *pair) for pair in itertools.pairwise(arguments)]))
        match "-" if head in MINUS_SIGNS else head:
            case "*":
                return functools.reduce(self.product, arguments)
            case "+":
                return self.counted(total(arguments))
            case "and" | "or":
                self.footprint.add(terms=1, words=len(arguments))
                return (And if head == "and" else Or)(tuple(arguments))
            case "not":
                return ~arguments[0]
            case "=>" | "implies":
                return Or((*(~argument for argument in arguments[:-1]), arguments[-1]))
            case "xor":
                return functools.reduce(functools.partial(self.compare, signs.NE), arguments)
            case "=" | "iff":
                return And(tuple(self.compare(signs.EQ, *pair) for pair in itertools.pairwise(arguments)))
            case "distinct":
                self.spend(max(0, (len(arguments) - 2) * (len(arguments) + 1) // 2))
                return And(tuple(self.compare(signs.NE, *pair) for pair in itertools.combinations(arguments, 2)))
            case "ite":
                return self.ite(*arguments)
            case "to_real":
                return arguments[0]
            case "to_int":
                return self.floor(arguments[0])
            case "is_int":
                return self.compare(signs.LE, arguments[0], self.floor(arguments[0]))
            case "abs":
                return self.ite(self.compare(signs.GE, arguments[0], _ZERO), arguments[0], -arguments[0])
            case "-":
                first, *rest = arguments
                return self.counted(total([first, *(-one for one in rest)]) if rest else -first)
            case "/":
                return functools.reduce(self.quotient, arguments)
        return self.power(*arguments)

    def flag(self, condition: Formula) -> Linear:
        """Return a variable that is 1 if the condition holds and else 0.

        Its bounds keep it out of the conflicts in which it plays no part.
        """
        return self.ite(condition, _ONE, _ZERO, ZERO, ONE)

    def counting(
        self, relation: int, limit: Rational, weights: Sequence[Rational], conditions: list[Any], flags: list[Any]
    ) -> Formula:
        """Compare a weighted count with a limit, both as a row and as a Boolean formula.

        The simplex is good at sums of such counts, and CaDiCaL at what one count rules out.
        """
        count = total(flag * weight for flag, weight in zip(flags, weights, strict=True))
        parts = [self.compare(relation, _linear(count), Linear({}, limit))]
        for side, excess in ((1, signs.GT), (-1, signs.LT)):
            if not relation & excess and (
                counter := at_most(side * limit, [side * one for one in weights], conditions)
            ):
                self.footprint.add(comparisons=2 * counter[1])
                parts.append(counter[0])
        return And(tuple(parts))

    def is_stepwise(self, term: Linear) -> bool:
        used = (variable for variable, value in term.terms.items() if value)
        return all(variable in self.definitions and self.definitions[variable].stepwise for variable in used)

    def product(self, left: Linear, right: Linear, depth: int = 0) -> Linear:
        if not left.terms and not right.is_constant:
            return self.counted(right.scaled(left.constant))
        if left.is_constant or right.is_constant:
            return self.counted(left * right)
        steps, other = (left, right) if self.is_stepwise(left) else (right, left)
        parts = [other * steps.constant]
        for variable, value in steps.terms.items():
            if value:
                parts.append(
                    self.by_cases(Linear({variable: value}), lambda x, deeper: self.product(x, other, deeper), depth)
                )
        return self.counted(total(parts))

    def quotient(self, top: Linear, bottom: Linear, depth: int = 0) -> Linear:
        if bottom.is_constant:
            return self.counted(top / bottom)
        return self.by_cases(bottom, lambda value, deeper: self.quotient(top, value, deeper), depth)

    def by_cases(self, steps: Linear, function: Callable[[Linear, int], Linear], depth: int) -> Linear:
        """Return an `ite` of the function's values, with each branch of one hidden variable in its place."""
        if not self.is_stepwise(steps):
            raise NotLinear
        if depth == _MAX_LIFTED_DEPTH:
            raise InputError(f"the ites of a factor are nested past the limit of {_MAX_LIFTED_DEPTH} levels")
        self.spend(len(steps.terms))
        variable, rate = next(term for term in steps.terms.items() if term[1])
        condition, *branches = self.definitions[variable][:3]
        rest = Linear({other: value for other, value in steps.terms.items() if other != variable}, steps.constant)
        return self.ite(condition, *(function(_linear(rest + branch * rate), depth + 1) for branch in branches))

    def power(self, base: Linear, exponent: Linear) -> Linear:
        if base.is_constant and exponent.is_constant:
            if not base.constant and not exponent.constant:
                raise InputError("0 to the power of 0 has no fixed value in SMT-LIB")
            if exponent.constant.denominator != 1:
                raise InputError("only whole powers of constants are supported: others are irrational as a rule")
        return self.counted(base**exponent)

    def ite(self, condition: Formula, then: Any, otherwise: Any, *bounds: Rational) -> Any:
        if self.model is not None:
            return then if self.model.satisfies(condition) else otherwise
        if isinstance(then, Formula):
            self.footprint.add(comparisons=_CLAUSES_OF_A_CHOICE)
            return _choice(condition, then, otherwise)
        stepwise = self.is_stepwise(then) and self.is_stepwise(otherwise)
        value = self._hidden(Definition(condition, then, otherwise, stepwise), *bounds)
        cases = (self.compare(signs.EQ, value, branch) for branch in (then, otherwise))
        self.define(value.variable, _choice(condition, *cases))
        return value

    def floor(self, term: Linear) -> Linear:
        if self.model is not None or term.is_constant:
            return Linear({}, ONE * math.floor(term.constant if self.model is None else self.model[term]))
        if all(variable.integer and rate.denominator == 1 for variable, rate in term.terms.items()):
            return Linear(term.terms, ONE * math.floor(term.constant))
        value = self._hidden(Definition(TRUE, term, term, rounded_down=True))
        limits = self.compare(signs.LE, value, term), self.compare(signs.LT, term, _linear(value + 1))
        self.define(value.variable, And(limits))
        return value

    def violation(self, wish: Formula, is_costly: bool) -> Linear:
        """Return a variable that at an optimum is 1 where the wish fails, and 0 elsewhere.

        Only the side that the optimum presses on is tied.
        """
        value = self._hidden(Definition(wish, _ZERO, _ONE), ZERO, ONE)
        tie = self.compare(signs.GE, value, _ONE) if is_costly else self.compare(signs.LE, value, _ZERO)
        self.define(value.variable, Or((wish if is_costly else ~wish, tie)))
        return value

    def abbreviation(self, term: Linear) -> Linear:
        value = self._hidden(Definition(TRUE, term, term))
        self.define(value.variable, self.compare(signs.EQ, value, term))
        return value

    def _hidden(self, definition: Definition, lower: Rational = None, upper: Rational = None) -> Linear:
        name = f"term|{next(self.serial)}"  # no symbol can hold a bar
        variable = Variable(name, lower, upper, hidden=True, integer=definition.rounded_down)
        self.definitions[variable] = definition
        self.footprint.add(variables=1, comparisons=1)
        return Linear({variable: ONE})

"""This module parses one `.csp` statement by recursive descent, and builds the model as it goes.

    statement    "var" name {"," name} [type] [domain [type]] | sense [":"] sum | [name ":"] disjunction
    domain       "in" ("[" | "(") end "," end ("]" | ")")
    disjunction  conjunction {"or" conjunction}
    conjunction  negation {"and" negation}
    negation     {"not"} sum {relation sum}
    sum          product {sign product}
    product      power {("*" | "/") power | power}    where only a number may stand before a missing operator
    power        {sign} operand ["^" power]
    operand      number | name | "true" | "false" | "(" disjunction ")" | function "(" arguments ")"

Parentheses are parsed from the inside out before all else, so the depth of the recursion does not follow the input.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

from polysa_jax.formats.csp_tokens import (
    END,
    KEYWORDS,
    POWERS,
    RELATIONS,
    SIGNS,
    TIMES,
    Tokens,
    is_name,
    is_number,
    unquoted,
)
from polysa_jax.formats.footprint import Footprint
from polysa_jax.model import signs
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.declarations import declared_name
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Expression, Linear, Variable, apply, total
from polysa_jax.model.formulas import FALSE, TRUE, AtomicFormula, Formula, all_of, any_of
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.piecewise import choice, extremum
from polysa_jax.model.printing import FUNCTIONS, name_text
from polysa_jax.model.problem import Objective, Problem, objectives_from
from polysa_jax.model.tables import Table
from polysa_jax.model.terms import LARGEST, SMALLEST

MAX_NESTING = 1000
"""Parentheses may nest this deep, which is more than any person writes."""
TABLES = ("piecewise", "interp")
_COMPARISONS_OF_A_POINT = 8
"""A point of a table counts as this many comparisons: a piece has two ends and a line, as written and as lowered."""
_CALLED = frozenset([*FUNCTIONS, *TABLES, "max", "min", "where"])
"""These words name functions before a parenthesis, and variables elsewhere."""
_TRUTHS = {"true": TRUE, "false": FALSE}
_CONNECTIVES = [spelling for spelling, word in KEYWORDS.items() if word in ("or", "and")]
_AFTER_A_TERM = frozenset([*SIGNS, *RELATIONS, *_CONNECTIVES, END, ")", "]", ","])
_MINUS_ONE = -ONE


def _arithmetic(value: Any) -> Expression:
    if not isinstance(value, Expression):
        raise InputError(f"{shorten(repr(value))} is a constraint, where a number or an expression belongs")
    return value


def _rational(value: Any, role: str) -> Rational:
    if not isinstance(value, Linear) or value.terms:
        raise InputError(f"the {role} {shorten(repr(value))} is not a rational number")
    return value.constant


def _logical(value: Any) -> Formula:
    """Return the value as a formula, or raise InputError.

    A file declares no Booleans, but an objective for some other problem may have that problem's.
    """
    if isinstance(value, Formula):
        return value
    if isinstance(value, Linear) and value.is_boolean:
        return AtomicFormula(value, signs.GT)
    raise InputError(f"{shorten(repr(value))} needs a relation: one of <= < = != >= >")


class Declarations:
    """`Declarations` holds the variables that the statements of one text share."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self.by_name = {variable.name: variable for variable in variables}
        self.by_token: dict[str, Variable] = {}
        """Only tokens that are known to be names are keys, since a quoted name may look like any other token."""


class StatementParser(Tokens):
    """A `StatementParser` has a method for each rule of the grammar, which reads it from the tokens that come next."""

    def __init__(self, statement: str, declared: Declarations, footprint: Footprint) -> None:
        super().__init__(statement)
        self.declared, self.footprint, self.has_negation = declared, footprint, False
        self.groups: dict[int, tuple[Any, int]] = {}
        """This maps the first token of each parenthesis or call to its value and the place of the token after it."""
        if "(" in statement:
            self._parse_groups()

    def _parse_groups(self) -> None:
        opened: list[int] = []
        inside_out = []
        for at, token in enumerate(self.tokens):
            if token in ("(", "["):
                opened.append(at)
                if len(opened) > MAX_NESTING:
                    raise InputError(f"parentheses are nested past the limit of {MAX_NESTING:,}")
            elif token in (")", "]") and opened:
                inside_out.append(opened.pop())
        for at in inside_out + opened[::-1]:
            before = self.tokens[at - 1].lower()
            if self.tokens[at] == "(" and KEYWORDS.get(before) != "in":
                self.at, is_call = at + 1, before in _CALLED
                value = self.call(self.tokens[at - 1]) if is_call else self.disjunction()
                self.take(")")
                self.groups[at - is_call] = value, self.at
        self.at = 0

    def declaration(self, relax: bool) -> list[str]:
        """Declare the variables, and return their names."""
        self.at = 1
        spellings = [self.name()]
        while self.skips(","):
            spellings.append(self.name())
        is_integer, lower, upper = False, None, None
        if self.tokens[self.at] != END:
            words = self.type()
            if self.skips("in"):
                (lower, upper), words = self.domain(unquoted(spellings[0])), words + self.type()
            self.take(END)
            for word in words:
                if word.lower() not in ("integer", "integers", "int"):
                    raise InputError(f"expected a comma, `in` or `integer`, not {shorten(word)!r}")
            is_integer = bool(words) and not relax
        self.footprint.add(variables=len(spellings), terms=len(spellings))
        names = list(map(unquoted, spellings))
        for token, name in zip(spellings, names, strict=True):
            if name in self.declared.by_name:
                raise InputError(f"{shorten(name)} is declared twice")
            variable = Variable(declared_name(name), lower, upper, integer=is_integer)
            self.declared.by_name[name] = self.declared.by_token[token] = variable
        return names

    def type(self) -> list[str]:
        """Read the type's word if one comes next. `integer` is not reserved, so it may also be a variable's name."""
        return [self.name()] if is_name(self.tokens[self.at]) else []

    def domain(self, name: str) -> list[Rational | None]:
        opener, lower, _, upper = self.take("[", "("), self.end(), self.take(","), self.end()
        brackets = opener, self.take("]", ")")
        ends = [end if isinstance(end, float) else _rational(end, "bound") for end in (lower, upper)]
        for end, bracket, side, absent in zip(ends, brackets, ("lower", "upper"), (-math.inf, math.inf), strict=True):
            if not isinstance(end, float) and bracket in "()":
                raise InputError("a finite end of a domain is closed: write [ and ], and add a strict constraint")
            if isinstance(end, float) and end != absent:
                raise InputError(f"the {side} bound of {name}: {end} is not a finite number")
        return [None if isinstance(end, float) else end for end in ends]

    def end(self) -> Any:
        first = self.tokens[self.at]
        if KEYWORDS.get(self.tokens[self.at + (first in SIGNS)].lower()) != "inf":
            return self.sum()
        self.at += 1 + (first in SIGNS)
        return -math.inf if first in SIGNS and first != "+" else math.inf

    def objective_or_constraint(self, line: int) -> Objective | Constraint:
        if (sense := KEYWORDS.get(self.tokens[0].lower())) in ("minimize", "maximize"):
            self.at = 1 + (self.tokens[1] == ":")
            value, _ = self.sum(), self.take(END)
            (objective,) = objectives_from(_arithmetic(value), sense == "maximize")
            self.footprint.add(comparisons=1, coefficients=2 * len(objective.expression.terms))
            return objective
        name = None
        if self.tokens[1] == ":":
            name, _ = unquoted(self.name()), self.take(":")
        value, _ = self.disjunction(), self.take(END)
        self.footprint.add(terms=1)
        formula = _logical(value)
        if self.has_negation:
            _ = Problem(formula).system  # a negated non-linear disequation is refused at its line
        return Constraint(formula, name, line)

    def disjunction(self) -> Any:
        parts = [self.conjunction()]
        while self.skips("or"):
            parts.append(self.conjunction())
        return any_of(map(_logical, parts)) if len(parts) > 1 else parts[0]

    def conjunction(self) -> Any:
        parts = [self.negation()]
        while self.skips("and"):
            parts.append(self.negation())
        return all_of(map(_logical, parts)) if len(parts) > 1 else parts[0]

    def negation(self) -> Any:
        start = self.at
        while self.skips("not"):
            self.has_negation = True
        negations, left = self.at - start, self.sum()
        links = []
        while (relation := RELATIONS.get(self.tokens[self.at])) is not None:
            self.at += 1
            right = self.sum()
            links.append(self._counted_comparison(_arithmetic(left).compare(relation, _arithmetic(right))))
            left = right
        value = all_of(links) if len(links) > 1 else links[0] if links else left
        for _ in range(negations):
            value = ~_logical(value)
        return value

    def _counted_comparison(self, comparison: AtomicFormula) -> AtomicFormula:
        difference = comparison.difference
        if isinstance(difference, Linear):
            self.footprint.add(comparisons=1, coefficients=2 * len(difference.terms))
        else:  # each operand is a new product
            terms = sum(len(part.terms) for part in difference.linear_parts())
            self.footprint.add(comparisons=1, coefficients=2 * terms, terms=difference.size)
        return comparison

    def sum(self) -> Any:
        parts: list[Expression] = []
        while True:
            start, plain = self.at, self._plain_terms()
            if self.at > start:
                parts.append(plain)
            elif not parts:
                first = self.product()
                if self.tokens[self.at] not in SIGNS:
                    return first
                parts.append(_arithmetic(first))
            else:
                sign = self.take(*SIGNS)
                value = _arithmetic(self.product())
                parts.append(value if sign == "+" else -value)
            if self.tokens[self.at] not in SIGNS:
                return total(parts) if len(parts) > 1 else parts[0]

    def _plain_terms(self) -> Linear:
        """Add up terms such as `x`, `- 2 x`, `+ 2*x` and `+ 2`, which fill most files, with no expression for each."""
        tokens, at, variables = self.tokens, self.at, self.declared.by_token
        terms: dict[Variable, Rational] = {}
        constant = ZERO
        while True:
            is_negative = False
            if (token := tokens[at]) in SIGNS:
                is_negative, token = token != "+", tokens[at := at + 1]
            if (variable := variables.get(token)) is not None:
                value = _MINUS_ONE if is_negative else ONE
            elif is_number(token):
                value, step = self.number(token, is_negative), 1 + (tokens[at + 1] in TIMES)
                if (variable := variables.get(tokens[at + step])) is not None:
                    at += step
            else:
                break
            if (after := tokens[at := at + 1]) not in _AFTER_A_TERM:
                break
            self.at = at
            if variable is None:
                constant += value
            else:
                terms[variable] = terms[variable] + value if variable in terms else value
            if after not in SIGNS:
                break
        return Linear(terms, constant)

    def number(self, token: str, is_negative: bool = False) -> Rational:
        if "e" in token or "E" in token:
            exponent = token.lstrip("0123456789.")
            if (name := exponent if exponent[1].isdigit() else exponent[0]) in self.declared.by_name:
                raise InputError(f"{shorten(token)} could be a number or a multiple of {name}: write * or a decimal")
        return self.footprint.number("-" + token if is_negative else token)

    def product(self) -> Any:
        left = self.power()
        while True:
            if (token := self.tokens[self.at]) in TIMES or token == "/":
                self.at += 1
                right, left = _arithmetic(self.power()), _arithmetic(left)
                left = self._counted(left / right if token == "/" else left * right)
            elif self.at in self.groups or is_name(token) or token.lower() in _TRUTHS:
                right = self.power()
                if not isinstance(left, Linear) or left.terms:
                    raise InputError(f"an operator is missing between {shorten(repr(left))} and {shorten(repr(right))}")
                left = self._counted(left * _arithmetic(right))
            else:
                return left

    def _counted(self, expression: Expression) -> Expression:
        """Count the expression's digits in the footprint, since products and powers can make long numbers."""
        if isinstance(expression, Linear):
            self.footprint.add_digits((expression.constant, *expression.terms.values()))
        return expression

    def power(self) -> Any:
        bases = []
        while True:
            start = self.at
            while self.tokens[self.at] in SIGNS:
                self.at += 1
            bases.append((self.tokens[start : self.at], self.operand()))
            if self.tokens[self.at] not in POWERS:
                break
            self.at += 1
        value = None
        for prefixes, base in reversed(bases):
            value = base if value is None else self._counted(_arithmetic(base) ** _arithmetic(value))
            for sign in prefixes:
                value = _arithmetic(value) if sign == "+" else -_arithmetic(value)
        return value

    def operand(self) -> Any:
        if self.at in self.groups:
            value, self.at = self.groups.pop(self.at)
            return value
        token = self.tokens[self.at]
        if is_number(token) or token.lower() in _TRUTHS:
            self.at += 1
            return Linear({}, self.number(token)) if is_number(token) else _TRUTHS[token.lower()]
        if (name := unquoted(self.name())) not in self.declared.by_name:
            raise InputError(f"unknown name {shorten(name)!r}: declare it with `var {shorten(name_text(name))}`")
        self.declared.by_token[token] = variable = self.declared.by_name[name]
        return Linear({variable: ONE})

    def call(self, word: str) -> Expression:
        """Read what stands between a function's parentheses."""
        if (function := word.lower()) in FUNCTIONS:
            return apply(function, _arithmetic(self._last_argument(self.sum())))
        if function in TABLES:
            return self.table(word)
        if function == "where":
            condition, _, then, _ = self.disjunction(), self.take(","), self.sum(), self.take(",")
            values = [_arithmetic(then), _arithmetic(self._last_argument(self.sum()))]
            return self._counted_term(choice(_logical(condition), *values), values)
        items, commas = self.sums()
        if not commas:
            raise self.syntax_error()
        self.refuse_decimal_commas(commas if len(items) > 2 else ())  # `max(0,2)` has one reading, `max(0,2,x)` two
        values = list(map(_arithmetic, items))
        return self._counted_term(extremum(LARGEST if function == "max" else SMALLEST, values), values)

    def _last_argument(self, value: Any) -> Any:
        """Return the value if the closing parenthesis comes next.

        Otherwise raise a syntax error, which explains more than a complaint about the value that it cut short.
        """
        if self.tokens[self.at] != ")":
            raise self.syntax_error()
        return value

    def _counted_term(self, term: Linear, values: Sequence[Expression]) -> Linear:
        terms = sum(len(part.terms) + 1 for value in values for part in value.linear_parts())
        self.footprint.add(variables=1, comparisons=2 * len(values), coefficients=4 * terms)
        return term

    def sums(self) -> tuple[list[Any], list[int]]:
        """Read a list of sums, and return them with the places of the commas."""
        items, commas = [self.sum()], []
        while self.skips(","):
            commas.append(self.at - 1)
            items.append(self.sum())
        return items, commas

    def numbers(self) -> list[Rational]:
        """Read a list of numbers. `[0,2,5]` has one reading, but `[0, 2,5]` has two and is refused."""
        _, (items, commas), _ = self.take("["), self.sums(), self.take("]")
        if any(self.statement[self.offsets[comma] + 1].isspace() for comma in commas):
            self.refuse_decimal_commas(commas)
        return [_rational(item, "entry") for item in items]

    def table(self, word: str) -> Linear:
        """Read the arguments of a table. `interp` may have a third list, with its values beyond the two ends."""
        is_level, argument, _, xs, others = word.lower() == "interp", self.sum(), self.take(","), self.numbers(), []
        while self.skips(","):
            others.append(self.numbers())
        if len(self._last_argument(others)) != 1 and not (is_level and len(others) == 2 and len(others[1]) == 2):
            raise InputError(f"{word} takes an expression, a list of breakpoints and a list of the values there")
        terms = sum(len(part.terms) for part in _arithmetic(argument).linear_parts())
        comparisons = _COMPARISONS_OF_A_POINT * len(xs)
        self.footprint.add(variables=1, comparisons=comparisons, coefficients=comparisons * terms)
        left, right = others[1] if others[1:] else (None, None)
        return (Table.level(xs, others[0], left, right) if is_level else Table.extended(xs, others[0])).at(argument)

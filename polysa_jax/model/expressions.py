"""This module defines variables and the arithmetic expressions built from them."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import chain
from typing import Any, NamedTuple, cast

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.arrays import require_concrete
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.formulas import AtomicFormula, Formula
from polysa_jax.model.numbers import (
    MAX_BITS,
    MAX_EXPONENT,
    ONE,
    ZERO,
    Rational,
    bit_size,
    exact,
    infinite_sign,
    number_text,
    within_limit,
)
from polysa_jax.model.printing import FUNCTIONS, Namer, name_text, sum_text
from polysa_jax.model.terms import (
    CHOSEN,
    LARGEST,
    PRODUCT,
    QUOTIENT,
    ParametricBounds,
    Range,
    Term,
    joint_range,
    range_of,
)

MAX_DEPTH = 100
"""The depth is limited, since non-linear terms are evaluated recursively, and must stay within Python's stack."""
MAX_NODES = 100_000
"""A non-linear term's size is limited, with shared parts counted each time.

A short text could otherwise take exponential time to evaluate.
"""
_MAX_PRODUCT_BITS = 1 << 30
"""A product's total bits are limited, since a long number times a long sum takes little text but much memory."""
_MOST_FACTORS = 4
"""A product is distributed over at most this many levels of cases, since shared cases could make that exponential."""
COMPARING_UFUNCS = {
    signs.LT: np.less,
    signs.LE: np.less_equal,
    signs.EQ: np.equal,
    signs.NE: np.not_equal,
    signs.GE: np.greater_equal,
    signs.GT: np.greater,
}


class Parameter(NamedTuple):
    """A `Parameter` says which entry of which named array a parameter is."""

    array: str
    shape: tuple[int, ...]
    place: int
    """This index counts in the flattened array."""


class Variable(NamedTuple):
    """A `Variable` is an unknown or a parameter. A missing bound is None.

    The searches see a Boolean as a real in [0, 1] that is true when positive; see `System.two_valued`.
    """

    name: str
    lower: Rational | None = None
    upper: Rational | None = None
    boolean: bool = False
    hidden: bool = False
    """A hidden variable is left out of solutions. Most are made by the package."""
    term: Any = None
    """An auxiliary variable has the `Term` that it stands for here."""
    integer: bool = False
    """An integer takes only whole values. This is False for a Boolean, which has clauses of its own."""
    parameter: Parameter | None = None
    parametric_bounds: ParametricBounds | None = None
    """These are the bounds that depend on parameters. `lower` and `upper` are None on those sides."""

    @property
    def is_parametric(self) -> bool:
        """Say whether the parameters alone fix its value."""
        return self.parameter is not None if self.term is None else self.term.is_parametric

    @property
    def has_parameters(self) -> bool:
        """Say whether it is a parameter, or has parameters in its bounds or its term."""
        if self.term is not None:
            return self.term.has_parameters
        return self.parameter is not None or self.parametric_bounds is not None

    def text(self, name: Namer = name_text) -> str:
        """Return the name, or for an auxiliary variable the text of its term."""
        return name(self.name) if self.term is None else self.term.text(name)

    def domain_text(self, name: Namer = name_text) -> str:
        """Return the declaration as a `.csp` file has it: the name, any bounds, and the word for an integer."""
        kind = " integer" * self.integer
        if self.lower is None and self.upper is None and self.parametric_bounds is None:
            return name(self.name) + kind
        lower = "-inf" if self.lower is None else number_text(self.lower)
        upper = "inf" if self.upper is None else number_text(self.upper)
        if self.parametric_bounds is not None:
            sides = zip(self.parametric_bounds.sides, (lower, upper), strict=True)
            lower, upper = (text if side is None else side.text(name) for side, text in sides)
        return f"{name(self.name)} in [{lower}, {upper}]{kind}"


class Expression:
    """An `Expression` is arithmetic on variables. Comparing two expressions gives a constraint."""

    __slots__ = ()
    __hash__ = object.__hash__

    def linear_parts(self) -> Iterator[Linear]:
        raise NotImplementedError

    @property
    def is_boolean(self) -> bool:
        """Say whether this is just a Boolean variable."""
        return False

    @property
    def is_parametric(self) -> bool:
        """Say whether it has parameters and no variable, so that each scenario makes a number of it."""
        variables = self.variables()
        return (first := next(variables, None)) is not None and all(
            one.is_parametric for one in chain([first], variables)
        )

    def variables(self) -> Iterator[Variable]:
        for part in self.linear_parts():
            yield from part.terms

    def __add__(self, other: Any) -> Expression:
        return total([self, other]) if _is_scalar(other) else _broadcast(np.add, self, other)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Expression:
        return total([self, -as_expression(other)]) if _is_scalar(other) else _broadcast(np.subtract, self, other)

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __neg__(self) -> Expression:
        return self.scaled(-ONE) if isinstance(self, Linear) else self * -1

    def __pos__(self) -> Expression:
        return self

    def __mul__(self, other: Any) -> Expression:
        if not _is_scalar(other):
            return _broadcast(np.multiply, self, other)
        other = as_expression(other)
        if isinstance(self, Linear) and isinstance(other, Linear):
            for factor, rest in ((other, self), (self, other)):
                if factor.is_constant:
                    product = rest.scaled(factor.constant)
                    return product + factor.scaled(ZERO) if factor.terms else product
            for factor, rest in ((self, other), (other, self)):
                if factor.is_parametric:
                    return term_of(Term("*", [factor, rest], PRODUCT, [factor, rest], ()), (None, None))
        return Nonlinear("*", (self, other))

    def __rmul__(self, other: Any) -> Expression:
        return self * other if _is_array(other) else as_expression(other) * self

    def __truediv__(self, other: Any) -> Expression:
        if _is_array(other):
            return _broadcast(np.true_divide, self, other)
        other = as_expression(other)
        if isinstance(other, Linear) and other.is_constant:
            if not other.constant:
                raise InputError("division by zero")
            return self * Linear(other.terms, 1 / other.constant)
        if isinstance(self, Linear) and isinstance(other, Linear) and other.is_parametric:
            return term_of(Term("/", [self, other], QUOTIENT, [self, other], ()), (None, None))
        return Nonlinear("/", (self, other))

    def __rtruediv__(self, other: Any) -> Expression:
        return as_expression(other) / self

    def __pow__(self, other: Any) -> Expression:
        if _is_array(other):
            return _broadcast(np.power, self, other)
        other = as_expression(other)
        if isinstance(other, Linear) and other.is_constant:
            power = other.constant
            if abs(power) > MAX_EXPONENT:
                raise InputError(f"the power {shorten(str(power))} is past the limit of ±{MAX_EXPONENT:,}")
            if power == 1:
                return self
            if isinstance(self, Linear) and self.is_constant and power.denominator == 1:
                if power < 0 and not self.constant:
                    raise InputError("division by zero")
                if bit_size(self.constant) * abs(power) > MAX_BITS:
                    raise InputError(f"a power is past the limit of {MAX_BITS:,} bits")
                return Linear(self.terms, self.constant ** int(power))
            if isinstance(self, Linear) and self.is_parametric and power.denominator == 1:
                return _parametric_power(self, int(power))
        return Nonlinear("^", (self, other))

    def __rpow__(self, other: Any) -> Expression:
        return as_expression(other) ** self

    def __abs__(self) -> Expression:
        return apply("abs", self)

    def compare(self, relation: int, other: Any) -> AtomicFormula:
        if _is_array(other):
            return _broadcast(COMPARING_UFUNCS[relation], self, other)
        if (side := infinite_sign(other)) and (linear := linear_form(self)) is not None:
            return _compared_with_infinity(linear, relation, side)
        if isinstance(other, Expression) and self.is_parametric and not other.is_parametric and any(other.variables()):
            # The variables go on the left, as Python puts them beside a number. That sets the dual value's sign.
            return other.compare(signs.mirrored(relation), self)
        # Anything else must raise: for `==` and `!=`, Python would fall back on a plain True or False.
        difference = self - as_expression(other)
        if relation == signs.NE and not isinstance(difference, Linear):
            # With `abs` alone or with a product this stays non-linear, since stored proofs count it as one atom.
            has_auxiliary = any(variable.term is not None for variable in difference.variables())
            linear = linear_form(difference, products=False) if has_auxiliary else None
            return AtomicFormula(difference if linear is None else linear, relation)
        if (linear := linear_form(difference)) is None:
            text = shorten(f"{self} {signs.SYMBOL[relation]} {as_expression(other)}", 100)
            raise InputError(f"{text} is non-linear: only disequations (!=) may be non-linear{advice_for(difference)}")
        return AtomicFormula(linear, relation)

    def __le__(self, other: Any) -> AtomicFormula:
        return self.compare(signs.LE, other)

    def __lt__(self, other: Any) -> AtomicFormula:
        return self.compare(signs.LT, other)

    def __ge__(self, other: Any) -> AtomicFormula:
        return self.compare(signs.GE, other)

    def __gt__(self, other: Any) -> AtomicFormula:
        return self.compare(signs.GT, other)

    def __eq__(self, other: Any) -> AtomicFormula:  # type: ignore[override]
        return self.compare(signs.EQ, other)

    def __ne__(self, other: Any) -> AtomicFormula:  # type: ignore[override]
        return self.compare(signs.NE, other)

    def __or__(self, other: Any) -> Formula:
        raise TypeError("| and & bind tighter than comparisons: write (x <= 1) | (y > 3), with parentheses")

    __ror__ = __and__ = __rand__ = __or__

    def __bool__(self) -> bool:
        raise TypeError("an expression has no truth value; compare it to get a constraint")

    def text(self, name: Namer = name_text) -> str:
        """Return the expression as a `.csp` file writes it; `name` writes each variable's name."""
        raise NotImplementedError

    @property
    def constant_term(self) -> Rational:
        """Return the number that is added last, which a comparison prints on its right."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.text()


class Linear(Expression):
    """A `Linear` is `sum(terms[v] * v) + constant`. Terms that cancel stay, so their variables stay in the problem."""

    __slots__ = ("constant", "terms")

    def __init__(self, terms: dict[Variable, Rational], constant: Rational = ZERO) -> None:
        self.terms, self.constant = terms, constant

    @property
    def is_constant(self) -> bool:
        return not any(self.terms.values())

    @property
    def is_boolean(self) -> bool:
        return len(self.terms) == 1 and not self.constant and all(v.boolean and c == 1 for v, c in self.terms.items())

    @property
    def variable(self) -> Variable:
        if self.constant or list(self.terms.values()) != [1] or next(iter(self.terms)).term is not None:
            raise InputError(f"{shorten(repr(self))} is not a single variable")
        return next(iter(self.terms))

    @property
    def name(self) -> str:
        return self.variable.name

    def compare(self, relation: int, other: Any) -> AtomicFormula:
        if type(other) is int or (isinstance(other, Linear) and not other.terms):  # the terms need no copy
            return AtomicFormula(Linear(self.terms, self.constant - as_expression(other).constant_term), relation)
        return super().compare(relation, other)

    def scaled(self, factor: Rational) -> Linear:
        if len(self.terms) == 1 and not self.constant:  # a multiple of one variable, as in each term of a sum
            ((variable, value),) = self.terms.items()
            return Linear({variable: within_limit(value * factor)})
        if len(self.terms) * bit_size(factor) > _MAX_PRODUCT_BITS:
            raise InputError(f"a product is past the limit of {_MAX_PRODUCT_BITS:,} bits in all its coefficients")
        terms = {variable: value * factor for variable, value in self.terms.items()}
        product = Linear(terms, self.constant * factor)
        if abs(factor) != 1:
            for value in (product.constant, *terms.values()):
                within_limit(value)
        return product

    def linear_parts(self) -> Iterator[Linear]:
        yield self

    @property
    def constant_term(self) -> Rational:
        return self.constant

    def text(self, name: Namer = name_text) -> str:
        pieces = [
            {1: "", -1: "-"}.get(value, f"{number_text(value)}*") + variable.text(name)
            for variable, value in self.terms.items()
        ]
        if self.constant or not pieces:
            pieces.append(number_text(self.constant))
        return sum_text(pieces)


class Nonlinear(Expression):
    """A `Nonlinear` applies one of `+ * / ^` or of FUNCTIONS to its arguments."""

    __slots__ = ("arguments", "depth", "operator", "size")

    def __init__(self, operator: str, arguments: tuple[Expression, ...]) -> None:
        self.operator, self.arguments = operator, arguments
        inner = [argument for argument in arguments if isinstance(argument, Nonlinear)]
        self.depth: int = 1 + max((argument.depth for argument in inner), default=0)
        self.size: int = len(arguments) + sum(argument.size for argument in inner)
        if self.depth > MAX_DEPTH or self.size > MAX_NODES:
            raise InputError(f"a non-linear term is past the limit of {MAX_DEPTH} levels or {MAX_NODES:,} operands")

    def linear_parts(self) -> Iterator[Linear]:
        for argument in self.arguments:
            yield from argument.linear_parts()

    @property
    def constant_term(self) -> Rational:
        last = self.arguments[-1]
        return last.constant if self.operator == "+" and isinstance(last, Linear) else ZERO

    def text(self, name: Namer = name_text) -> str:
        texts = [argument.text(name) for argument in self.arguments]
        if self.operator in FUNCTIONS:
            return f"{self.operator}({texts[0]})"
        if self.operator == "+":
            return sum_text(texts)
        left, right = (
            text if _binds_tightly(argument, text, self.operator, first) else f"({text})"
            for argument, text, first in zip(self.arguments, texts, (True, False), strict=True)
        )
        return f"-{left}" if (self.operator, right) == ("*", "(-1)") else f"{left}{self.operator}{right}"


def _binds_tightly(argument: Expression, text: str, operator: str, first: bool) -> bool:
    if text.startswith("-"):
        return False
    leads_product = first and operator != "^"
    if isinstance(argument, Nonlinear):
        inner = argument.operator
        return inner in FUNCTIONS or (inner == "^" and operator != "^") or (inner != "+" and leads_product)
    assert isinstance(argument, Linear)
    if not argument.terms:
        return "/" not in text
    single = len(argument.terms) == 1 and not argument.constant
    return single and (leads_product or 1 in argument.terms.values())


def _parametric_power(base: Linear, power: int) -> Expression:
    if abs(power) > MAX_DEPTH:
        raise InputError(f"the power {power} of {shorten(repr(base))} is past the limit of ±{MAX_DEPTH} for parameters")
    product = functools.reduce(lambda so_far, _: base * so_far, range(abs(power)), base * 0 + 1)
    return product if power >= 0 else 1 / product


def advice_for(expression: Expression) -> str:
    """Return advice to end an error with, if a non-linear function of parameters alone is part of the expression."""
    if isinstance(expression, Nonlinear) and expression.is_parametric and linear_form(expression) is None:
        return f". Work out {shorten(repr(expression))} yourself, and give it as a parameter of its own"
    return next(filter(None, map(advice_for, getattr(expression, "arguments", ()))), "")


def _compared_with_infinity(expression: Linear, relation: int, side: int) -> AtomicFormula:
    """Return a row that always holds or never does, as in a batch. It keeps the variables in the problem."""
    if relation == signs.EQ:
        raise InputError(f"{shorten(repr(expression))} cannot equal {side * math.inf}")
    holds = relation & (signs.LT if side > 0 else signs.GT)
    return AtomicFormula(Linear(dict.fromkeys(expression.terms, ZERO), -ONE if holds else ONE), signs.LE)


def _is_scalar(value: object) -> bool:
    if isinstance(value, Expression | numbers.Real | Decimal | str):
        return True
    require_concrete("a number", value)
    return False


def _is_array(value: object) -> bool:
    return not isinstance(value, Expression | np.generic) and hasattr(value, "__array__")


def _broadcast(ufunc: Any, expression: Expression, other: Any) -> Any:
    """Apply the ufunc if `other` is an array. NumPy hands the call back to the package, in `numpy_protocols`."""
    return ufunc(expression, other) if _is_array(other) else NotImplemented


def as_expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        return value
    if isinstance(value, Formula) and isinstance(value := value.as_number(), Expression):
        return value
    if hasattr(value, "entries"):
        raise InputError(f"expected one expression, not an array of shape {value.shape}: index it, or take its sum()")
    return Linear({}, exact(value))


def _summands(parts: Iterable[Any]) -> Iterator[Expression]:
    for part in parts:
        if isinstance(part, Linear):
            yield part
        elif isinstance(part := as_expression(part), Nonlinear) and part.operator == "+":
            yield from part.arguments
        else:
            yield part


def total(parts: Iterable[Any]) -> Expression:
    """Add up many expressions. This takes linear time, whereas Python's `sum` copies the terms at every step.

    Args:
        parts: Expressions and numbers, or an array of them, which is summed whole. A true constraint counts 1.

    Returns:
        Their sum.

    Examples:
        >>> ps.total(weight * ps.real(name) for name, weight in {"a": 2, "b": 3}.items())
        2*a + 3*b
    """
    parts = parts.entrywise().flat if isinstance(parts, Formula) else getattr(parts, "entries", parts)
    terms: dict[Variable, Rational] = {}
    constant = ZERO
    nonlinear: list[Expression] = []
    for piece in _summands(parts):
        if not isinstance(piece, Linear):
            nonlinear.append(piece)
            continue
        if piece.constant:
            constant += piece.constant
        if not terms or terms.keys().isdisjoint(piece.terms):
            terms.update(piece.terms)
        else:
            for variable, value in piece.terms.items():
                terms[variable] = terms.get(variable, ZERO) + value
    linear = Linear(terms, constant)
    if not nonlinear:
        return linear
    if terms or constant:
        nonlinear.append(linear)
    return nonlinear[0] if len(nonlinear) == 1 else Nonlinear("+", tuple(nonlinear))


def apply(function: str, argument: Any) -> Expression:
    argument = as_expression(argument)
    if function == "abs" and isinstance(argument, Linear) and argument.is_constant:
        return Linear(argument.terms, abs(argument.constant))
    return Nonlinear(function, (argument,))


def term_of(term: Term, known: Range | None = None) -> Linear:
    """Return the term's auxiliary variable, with the term's range as its bounds, since some searches need a box."""
    lower, upper = known or joint_range(term.kind, list(map(range_of, term.values)))
    return Linear({Variable(term.name, lower, upper, hidden=True, term=term): ONE})


def absolute(value: Linear) -> Linear:
    term = Term("abs", [value], LARGEST, [value, value.scaled(-ONE)], ())
    return term_of(term, joint_range(LARGEST, [*map(range_of, term.values), (ZERO, ZERO)]))


def chosen(condition: Formula, then: Linear, otherwise: Linear) -> Linear:
    """Return the expression that is `then` where a linear condition holds, and `otherwise` elsewhere."""
    return term_of(Term("where", [condition, then, otherwise], CHOSEN, [then, otherwise], (condition, ~condition)))


def _product_by_cases(factor: Linear, other: Linear, levels: int = _MOST_FACTORS) -> Linear | None:
    """Return the product if the factor is a sum of Booleans and of choices between such sums, and otherwise None."""
    parts = [other.scaled(factor.constant)] if factor.constant else []
    for variable, rate in factor.terms.items():
        if not rate:
            parts.append(Linear({variable: ZERO}))
        elif variable.boolean:
            parts.append(chosen(AtomicFormula(Linear({variable: ONE}), signs.GT), other, Linear({})).scaled(rate))
        elif variable.term is None or variable.term.function != "where" or not levels:
            return None
        else:
            then, otherwise = (_product_by_cases(value, other, levels - 1) for value in variable.term.values)
            if then is None or otherwise is None:
                return None
            parts.append(chosen(variable.term.conditions[0], then, otherwise).scaled(rate))
    return cast(Linear, total(parts))


def _has_parametric_operand(expression: Nonlinear) -> bool:
    """Say whether it is a quotient or a power that is linear for each scenario."""
    return expression.operator in ("/", "^") and expression.arguments[expression.operator == "/"].is_parametric


def linear_form(expression: Expression, products: bool = True) -> Linear | None:
    """Return the same function as a `Linear`, or None if it is not piecewise linear.

    Each `abs` gets an auxiliary variable. With `products`, so does each product with a Boolean or a count.
    """
    if isinstance(expression, Linear):
        return expression
    assert isinstance(expression, Nonlinear)
    if expression.operator not in ("abs", "+", "*") and not _has_parametric_operand(expression):
        return None
    arguments = [linear_form(argument, products) for argument in expression.arguments]
    if any(argument is None for argument in arguments):
        return None
    first, *rest = cast(list[Linear], arguments)
    if expression.operator == "abs":
        return absolute(first)
    if expression.operator in ("/", "^"):
        whole = first / rest[0] if expression.operator == "/" else first ** rest[0]
        return whole if isinstance(whole, Linear) else None
    whole = total([first, *rest]) if expression.operator == "+" else first * rest[0]
    if isinstance(whole, Linear):
        return whole
    short, long = sorted((first, rest[0]), key=lambda factor: len(factor.terms))
    by_cases = (_product_by_cases(*pair) for pair in ((short, long), (long, short)) if products)
    return next((product for product in by_cases if product is not None), None)

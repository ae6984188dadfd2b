"""This module gives formulas for what LP and MPS state besides rows: sets, semi-continuous ranges and functions.

Every formula has closed atoms, and no variable besides those of the file.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias, cast

from polysa_jax.formats.footprint import Footprint
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, Variable, linear_form, total
from polysa_jax.model.formulas import And, Formula, all_of, any_of
from polysa_jax.model.numbers import ONE, ZERO, Rational, number_text
from polysa_jax.model.piecewise import extremum
from polysa_jax.model.tables import Piece, Table
from polysa_jax.model.terms import CHOSEN, LARGEST, SMALLEST, Range, joint_range

Variables: TypeAlias = Mapping[str, Variable]
"""`Variables` maps a column's name to its variable."""

FUNCTIONS = ("MIN", "MAX", "ABS", "AND", "OR", "NORM", "PWL")
LOGICAL = ("AND", "OR")
NON_LINEAR = ("POLY", "POW", "EXP", "EXPA", "LOG", "LOGA", "LOGISTIC", "SIN", "COS", "TAN", "NL")
"""These are Gurobi's other general constraints."""
_COMPARISONS_OF_A_PIECE = 4
"""A piece counts as this many comparisons: its two ends, its line, and the alternative that joins them."""


def function_refusal(function: str) -> InputError:
    return InputError(
        f"the general constraint {shorten(function)} is not supported: "
        "only MIN, MAX, ABS, AND, OR, PWL, NORM 1 and NORM INF are piecewise linear"
    )


def linear(variable: Variable) -> Linear:
    return Linear({variable: ONE})


@dataclass(slots=True)
class Indicator:
    """An `Indicator` says that a row holds if a binary variable has this value.

    In CPLEX's other two kinds, the row implies the value.
    """

    column: str
    value: int
    line: int
    implies_row: bool = True
    follows_from_row: bool = False

    def formula(self, variables: Variables, row: Formula) -> Formula:
        binary = linear(variables[self.column])
        other, given = (binary <= 0, binary >= 1) if self.value else (binary >= 1, binary <= 0)
        return all_of([any_of(other, row)] * self.implies_row + [any_of(given, ~row)] * self.follows_from_row)


@dataclass(slots=True)
class SemiContinuous:
    """`SemiContinuous` says that a variable is 0, or lies in a range without 0. The variable's bounds span both."""

    name: str | None
    line: int
    column: str
    lower: Rational | None
    upper: Rational | None

    @property
    def columns(self) -> list[str]:
        return [self.column]

    def formula(self, variables: Variables, footprint: Footprint) -> Formula:
        footprint.add(comparisons=3)
        x, is_positive = linear(variables[self.column]), self.lower is not None and self.lower > 0
        return any_of(x <= 0, x >= self.lower) if is_positive else any_of(x >= 0, x <= self.upper)


def _all_zero(members: Sequence[Variable]) -> Formula:
    """Return the formula that all the members are zero. Those of one sign are all zero if their sum is."""
    positive, negative, parts = {}, {}, []
    for member in members:
        if member.lower is not None and member.lower >= 0:
            positive[member] = ONE
        elif member.upper is not None and member.upper <= 0:
            negative[member] = ONE
        else:
            parts.append(linear(member) == 0)
    return all_of([Linear(positive) <= 0] * bool(positive) + [Linear(negative) >= 0] * bool(negative) + parts)


@dataclass(slots=True)
class OrderedSet:
    """An `OrderedSet` says that at most `width` members are not zero, and are neighbours in the order of weight."""

    name: str | None
    line: int
    width: int
    weights: dict[str, Rational] = field(default_factory=dict)

    @classmethod
    def of_type(cls, name: str | None, line: int, word: str) -> OrderedSet:
        if word.upper() not in ("S1", "S2"):
            raise InputError(f"the type of an SOS is S1 or S2, not {shorten(word)!r}")
        return cls(name, line, int(word[1]))

    def add(self, column: str, weight: Rational | None = None) -> None:
        if column in self.weights:
            raise InputError(f"{shorten(column)} is in one SOS twice")
        self.weights[column] = ONE * (len(self.weights) + 1) if weight is None else weight

    @property
    def columns(self) -> list[str]:
        return sorted(self.weights, key=self.weights.__getitem__)

    def formula(self, variables: Variables, footprint: Footprint) -> Formula:
        """Return Vielma and Nemhauser's logarithmic form, with a clause for each bit of the non-zero window's number.

        Neighbouring windows differ in one bit of their Gray codes, so all the bits together leave only one window.
        """
        names = self.columns
        for left, right in itertools.pairwise(names) if len(names) > self.width > 1 else ():
            if self.weights[left] == self.weights[right]:
                raise InputError(f"{shorten(left)} and {shorten(right)} have one weight, so their SOS2 has no order")
        codes = [window ^ (window >> 1) for window in range(len(names) - self.width + 1)]
        clauses = []
        for bit in range(max(codes, default=0).bit_length()):
            sides: tuple[list[Variable], list[Variable]] = [], []
            for place, name in enumerate(names):
                values = {code >> bit & 1 for code in codes[max(0, place - self.width + 1) : place + 1]}
                if len(values) == 1:
                    sides[values.pop()].append(variables[name])
            clauses.append(any_of(alternatives := list(map(_all_zero, sides))))
            footprint.add(comparisons=2 * sum(len(one.parts) + 1 for one in alternatives), coefficients=len(names))
        return all_of(clauses)


@dataclass(slots=True)
class Function:
    """A `Function` says that `result` is one of Gurobi's functions of the operands.

    `NORM 1` and `NORM INF` count as two functions.
    """

    name: str | None
    line: int
    function: str
    result: str = ""
    operands: list[str] = field(default_factory=list)
    constant: Rational | float | None = None

    @property
    def columns(self) -> list[str]:
        return [self.result, *self.operands]

    @property
    def finite_constants(self) -> list[Rational]:
        """List the constant if it is finite. An infinite one only says that there is none."""
        return [] if self.constant is None or isinstance(self.constant, float) else [self.constant]

    def set_constant(self, value: Rational | float) -> None:
        if self.function not in ("MIN", "MAX") or self.constant is not None:
            raise InputError(f"{self.function} takes {'no' if self.constant is None else 'at most one'} number")
        self.constant = value

    def formula(self, variables: Variables, footprint: Footprint) -> Formula:
        values, kind = [linear(variables[name]) for name in self.operands], self.function
        if not self.result or (kind == "ABS" and len(values) != 1) or (not values and self.constant is None):
            raise InputError(f"{kind} needs a result and {'one operand' if kind == 'ABS' else 'its operands'}")
        footprint.add(comparisons=(len(values) + 1) * (8 if "NORM" in kind else 4))
        result = linear(variables[self.result])
        if kind == "AND":
            return all_of(*(result <= one for one in values), result >= total(values) - (len(values) - 1))
        if kind == "OR":
            return all_of(*(result >= one for one in values), result <= total(values))
        if kind in ("MIN", "MAX"):
            constants = [] if self.constant is None else [self.constant]
            return result == extremum(LARGEST if kind == "MAX" else SMALLEST, [*values, *constants])
        if kind == "NORM INF":
            return result == extremum(LARGEST, [*values, *(-one for one in values)])
        return result == cast(Linear, linear_form(total(map(abs, values))))


@dataclass(slots=True)
class Graph:
    """A `Graph` says that `result` is Gurobi's piecewise linear function of `argument`.

    At a jump it may have any of the listed values.
    """

    name: str | None
    line: int
    argument: str = ""
    result: str = ""
    xs: list[Rational] = field(default_factory=list)
    ys: list[Rational] = field(default_factory=list)

    def add(self, x: Rational, y: Rational, footprint: Footprint) -> None:
        if self.xs and x < self.xs[-1]:
            raise InputError(f"breakpoints must rise, but {number_text(x)} follows {number_text(self.xs[-1])}")
        footprint.add(comparisons=2 * _COMPARISONS_OF_A_PIECE)
        self.xs.append(x)
        self.ys.append(y)

    @property
    def columns(self) -> list[str]:
        return [self.argument, self.result]

    @property
    def has_jump(self) -> bool:
        return len(set(self.xs)) < len(set(zip(self.xs, self.ys, strict=True)))

    def _require_slopes(self, x: Variable) -> None:
        """Raise InputError if `x` can pass a jump at either end, where there is no line to extend."""
        xs = self.xs
        if len(xs) < 2:
            raise InputError("a piecewise linear function needs at least two points")
        is_open_below = xs[0] == xs[1] and (x.lower is None or x.lower < xs[0])
        if is_open_below or (xs[-2] == xs[-1] and (x.upper is None or x.upper > xs[-1])):
            raise InputError(
                f"the function of {shorten(x.name)} has no slope beyond its repeated breakpoint "
                f"{number_text(xs[0 if is_open_below else -1])}: bound the variable there, or add a point"
            )

    def term(self, variables: Variables) -> Linear:
        """Return the function as a piecewise term. It must have no jump."""
        self._require_slopes(x := variables[self.argument])
        return Table.extended(self.xs, self.ys).at(linear(x))

    def _pieces(self, x: Variable) -> Iterator[Piece]:
        """Yield the lines with both their ends, and the points that lie on none, as far as `x` reaches them."""
        self._require_slopes(x)
        points, last, ends = list(zip(self.xs, self.ys, strict=True)), len(self.xs) - 2, set()
        pieces = []
        for at, ((start, low), (end, high)) in enumerate(itertools.pairwise(points)):
            if start < end:
                slope = (high - low) / (end - start)
                pieces.append(Piece(slope, low - slope * start, start if at else None, end if at < last else None))
                ends.update(points[at : at + 2])
        pieces += [Piece(ZERO, y, place, place) for place, y in dict.fromkeys(points) if (place, y) not in ends]
        return (piece for piece in pieces if piece.within((x.lower, x.upper)))

    def range(self, x: Variable) -> Range:
        reached = (cast(Piece, piece.within((x.lower, x.upper))) for piece in self._pieces(x))
        return joint_range(CHOSEN, [piece.range for piece in reached])

    def formula(self, variables: Variables, footprint: Footprint) -> Formula:
        if not self.argument:
            raise InputError("PWL needs its two variables")
        x, y = linear(variables[self.argument]), linear(variables[self.result])
        if not self.has_jump:
            return y == self.term(variables)
        return any_of(all_of(piece.condition(x), y == piece.of(x)) for piece in self._pieces(x.variable))


Statement: TypeAlias = SemiContinuous | OrderedSet | Function | Graph


class Stated(And):
    """`Stated` is a formula that knows the statement that it came from, so that a writer can give that back."""

    __slots__ = ("statement",)

    def __init__(self, formula: Formula, statement: Statement | Indicator) -> None:
        super().__init__(formula.parts if isinstance(formula, And) else (formula,))
        self.statement = statement

    def text(self, *arguments: object, **keywords: object) -> str:
        return all_of(self.parts).text(*arguments, **keywords)  # type: ignore[arg-type]


class TabulatedCost(Linear):
    """A `TabulatedCost` is an objective that knows its linear part and its `PWLObj` tables. Arithmetic drops them."""

    __slots__ = ("graphs", "rest")

    def __init__(self, rest: Linear, graphs: Sequence[Graph], terms: Sequence[Linear]) -> None:
        whole = cast(Linear, total([rest, *terms]))
        super().__init__(whole.terms, whole.constant)
        self.rest, self.graphs = rest, graphs

"""A cell is a convex set on which a non-linear expression keeps one form, so that it is analytic or has poles.

An analytic function that is not zero at one point of a convex set is zero on a part without volume. So where a
disequation holds at a point of a cell, its solutions come arbitrarily near every point of the cell.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from polysa_jax.model import signs
from polysa_jax.model.expressions import Expression, Linear, Nonlinear
from polysa_jax.model.system import NonlinearAtom, Point, Row, dot
from polysa_jax.proof.ranges import Ranges

_DEFINED_FOR_ANY_SIGN = ("abs", "cbrt")


def whole_power(exponent: Expression) -> int | None:
    if isinstance(exponent, Linear) and exponent.is_constant and exponent.constant.denominator == 1:
        return int(exponent.constant)
    return None


def _is_sensitive(node: Nonlinear) -> bool:
    """Say whether the node stops being analytic, other than by a pole, where its first argument is zero."""
    if node.operator == "^":
        return whole_power(node.arguments[1]) is None
    return node.operator in ("sqrt", "log", *_DEFINED_FOR_ANY_SIGN)


def _sensitive_nodes(expression: Expression) -> Iterator[Nonlinear]:
    if isinstance(expression, Nonlinear):
        if _is_sensitive(expression):
            yield expression
        for argument in expression.arguments:
            yield from _sensitive_nodes(argument)


def _row(expression: Expression, disequation: NonlinearAtom) -> Row | None:
    return Row.of(expression, signs.ANY, disequation.columns) if isinstance(expression, Linear) else None


def _exponents(disequation: NonlinearAtom, point: Point, base_sign: int) -> Iterator[Row]:
    """Yield the varying linear exponents of the linear bases that have this sign at the point."""
    for node in _sensitive_nodes(disequation.expression):
        if node.operator == "^":
            base, exponent = (_row(argument, disequation) for argument in node.arguments)
            if base and exponent and exponent.terms and base.sign_at(point) == base_sign:
                yield exponent


def guards(disequation: NonlinearAtom, point: Point) -> list[Row]:
    """Return the linear terms at whose zeros the expression changes its form, first those that bound its domain.

    The exponent of a base that is zero at the point is one of them.
    """
    nodes = sorted(_sensitive_nodes(disequation.expression), key=lambda node: node.operator in _DEFINED_FOR_ANY_SIGN)
    rows = (_row(node.arguments[0], disequation) for node in nodes)
    return list(dict.fromkeys([*filter(None, rows), *_exponents(disequation, point, signs.EQ)]))


def whole_exponents(disequation: NonlinearAtom, point: Point) -> list[Row]:
    """Return rows that set the exponent of each base that is negative at the point to the nearest whole numbers."""
    rows = []
    for exponent in _exponents(disequation, point, signs.LT):
        value = dot(exponent.terms, point) - exponent.bound
        rows += [exponent._replace(bound=exponent.bound + int(end(value))) for end in (math.floor, math.ceil)]
    return list(dict.fromkeys(rows))


def cell_at(disequation: NonlinearAtom, solution: Point) -> list[Row]:
    """Return the rows of the cell around a point where the expression is defined.

    The cell fixes the exponent of a negative base.
    """
    rows = (*guards(disequation, solution), *whole_exponents(disequation, solution))
    return [row._replace(signs=row.sign_at(solution)) for row in rows]


def _only_varying_argument(node: Nonlinear) -> Expression | None:
    """Return the node's only varying argument, if the node takes each value at isolated values of it only."""
    if len(node.arguments) == 1:
        return node.arguments[0]
    constants = [one.constant for one in node.arguments if isinstance(one, Linear) and one.is_constant]
    varying = [one for one in node.arguments if not (isinstance(one, Linear) and one.is_constant)]
    if len(varying) != 1 or (node.operator == "^" and varying[0] is not node.arguments[0]):
        return None
    return varying[0] if node.operator == "+" or all(constants) else None


def is_dense(disequation: NonlinearAtom, solution: Point, region: Iterable[Row]) -> bool:
    """Say whether the disequation provably holds on a dense part of a convex region in the cell of `solution`.

    The cell's rows cover the linear arguments; a non-linear one must keep its sign by interval arithmetic. In the
    outermost functions of one argument it need only stay in their domain: they fail at isolated values of it.
    """
    ranges, core = Ranges(disequation.columns, region), disequation.expression
    while isinstance(inner := _only_varying_argument(core), Nonlinear):
        if _is_sensitive(core) and core.operator not in _DEFINED_FOR_ANY_SIGN and ranges.of(inner)[0] < 0:
            return False
        core = inner
    for node in _sensitive_nodes(core):
        first, *exponent = node.arguments
        if (row := _row(first, disequation)) is None:
            low, high = ranges.of(first)
            if not (low > 0 or (high < 0 and node.operator in _DEFINED_FOR_ANY_SIGN)):
                return False
        elif exponent and not isinstance(exponent[0], Linear) and row.sign_at(solution) != signs.GT:
            return False
    return True

"""This module finds rows that hold whichever alternative of a clause does.

Without them, a clause adds nothing to the bound until it is split.

Where all rows of a clause are combinations of two linear forms, they are the sides of the alternatives' convex hull.
That covers a piecewise linear cost, a ReLU, a fixed charge and an obstacle in the plane. Any other clause gets one
weaker row.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

from polysa_jax.model import signs
from polysa_jax.model.expressions import Variable
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.system import Row, Terms, summed
from polysa_jax.presolve.relaxation import Clause

Pair: TypeAlias = tuple[Rational, Rational]
"""A pair is a point of the plane of the two forms, or a direction in it."""


def _combined(forms: Sequence[Terms], weights: Iterable[Rational]) -> Terms:
    pairs = zip(forms, weights, strict=True)
    return summed((column, weight * value) for terms, weight in pairs for column, value in terms)


def _plane(forms: Sequence[Terms]) -> tuple[tuple[Terms, Terms], dict[Terms, Pair]] | None:
    """Return two forms that span all the others and the weights of each, or None unless it takes exactly two."""
    first, (column, lead) = forms[0], forms[0][0]
    shares = {form: dict(form).get(column, ZERO) / lead for form in forms}
    rests = {form: _combined((form, first), (ONE, -share)) for form, share in shares.items()}
    if (second := next(filter(None, rests.values()), None)) is None:
        return None
    weights = {form: (shares[form], dict(rest).get(second[0][0], ZERO) / second[0][1]) for form, rest in rests.items()}
    spans = all(_combined((first, second), pair) == form for form, pair in weights.items())
    return ((first, second), weights) if spans else None


def _range(terms: Terms, variables: Sequence[Variable]) -> Pair:
    ends = [
        sorted(value * end for end in (variables[column].lower, variables[column].upper)) for column, value in terms
    ]
    return sum((low for low, _ in ends), ZERO), sum((high for _, high in ends), ZERO)


def _along(direction: Pair, point: Pair) -> Rational:
    return direction[0] * point[0] + direction[1] * point[1]


def _clipped(polygon: list[Pair], direction: Pair, low: Rational | None, high: Rational) -> list[Pair]:
    """Return the part of a convex polygon whose product with `direction` lies between `low` and `high`."""
    kept = []
    for start, end in zip(polygon[-1:] + polygon, polygon, strict=False):
        before, after = _along(direction, start) - high, _along(direction, end) - high
        if before * after < 0:
            share = before / (before - after)
            kept.append((start[0] + share * (end[0] - start[0]), start[1] + share * (end[1] - start[1])))
        if after <= 0:
            kept.append(end)
    return kept if low is None else _clipped(kept, (-direction[0], -direction[1]), None, -low)


def _outward_normals(points: Iterable[Pair]) -> Iterator[Pair]:
    """Yield the outward normals of the convex hull's sides, by Andrew's monotone chain."""
    ordered = sorted(set(points))
    for half in (ordered, ordered[::-1]):
        chain: list[Pair] = []
        normals: list[Pair] = []
        for point in half:
            while normals and _along(normals[-1], point) >= _along(normals[-1], chain[-1]):
                del chain[-1], normals[-1]
            normals += [(point[1] - last[1], last[0] - point[0]) for last in chain[-1:]]
            chain.append(point)
        yield from normals


def _summed(rows: Sequence[Row], variables: Sequence[Variable]) -> list[Row]:
    """Return a row that follows if any of these holds, unless the bounds imply it.

    Each is scaled to be 0 at its worst and 1 where it just holds, so they sum to 1 or more.

    For Booleans that is the usual `p + q + r >= 1`.
    """
    worst = [_range(row.terms, variables)[1] for row in rows]
    if any(most <= row.bound for most, row in zip(worst, rows, strict=True)):
        return []
    weights = [1 / (most - row.bound) for most, row in zip(worst, rows, strict=True)]
    terms, bound = _combined([row.terms for row in rows], weights), sum(map(operator.mul, weights, worst)) - ONE
    return [Row(terms, bound, signs.LE)] if _range(terms, variables)[1] > bound else []


def hull_rows(clause: Clause, variables: Sequence[Variable]) -> list[Row]:
    """Return the sides of the clause's hull that the variables' bounds do not imply already.

    The clause's variables must have finite bounds.
    """
    forms = sorted({row.terms for rows in clause for row in rows}, key=lambda terms: (len(terms), terms))
    if len(clause) < 2 or not forms[0]:
        return []
    if (plane := _plane(forms)) is None:
        return _summed([rows[0] for rows in clause], variables)
    axes, weights = plane
    (left, right), (bottom, top) = (_range(axis, variables) for axis in axes)
    whole = [(left, bottom), (right, bottom), (right, top), (left, top)]
    for form, direction in weights.items():
        whole = _clipped(whole, direction, *_range(form, variables))
    corners = []
    for rows in clause:
        piece = whole
        for terms, bound, relation in rows:
            piece = _clipped(piece, weights[terms], bound if relation == signs.EQ else None, bound)
        corners += piece
    sides = ((normal, max(_along(normal, one) for one in corners)) for normal in _outward_normals(corners))
    return [
        Row(_combined(axes, normal), bound, signs.LE)
        for normal, bound in sides
        if any(_along(normal, one) > bound for one in whole)
    ]

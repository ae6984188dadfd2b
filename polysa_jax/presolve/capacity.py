"""This module bounds a makespan or a height by the room that a machine's jobs or a strip's rectangles need.

Clauses say only that each two of them are apart. A search would have to try nearly every order to see this bound.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.system import Row, System, Terms
from polysa_jax.presolve.grid import Difference
from polysa_jax.presolve.relaxation import Clause
from polysa_jax.proof.steps import ORIGIN, Axis, Extent, Packing


class _Lead(NamedTuple):
    """A `_Lead` says that `x[first] + length <= x[second]`."""

    first: int
    second: int
    length: Rational


_Shape: TypeAlias = tuple[Extent, ...]
"""A shape is an interval or a rectangle. It has a start column and a size along the objective, and then across it."""


class Capacity(NamedTuple):
    """A `Capacity` proves a bound: in a solution below it, the boxes would lie apart inside too small a container."""

    bound: Rational
    packing: Packing
    clauses: Mapping[tuple[_Shape, _Shape], Clause]
    """This gives the clause that keeps each pair of boxes apart."""


def _leads(row: Row) -> list[_Lead]:
    if (form := Difference.of(row.terms)) is None:
        return []
    lead = _Lead(form.plus, form.minus, -row.bound / form.factor)
    return [lead, _Lead(lead.second, lead.first, -lead.length)][: 1 + (row.signs == signs.EQ)]


def _longest(leads: Sequence[_Lead], source: int) -> dict[int, Rational]:
    """Return by how much each variable must exceed the source, where it must at all. Every pass gives valid lengths."""
    lengths = {source: ZERO}
    for _ in leads:
        before = dict(lengths)
        for first, second, length in leads:
            if first in lengths:
                lengths[second] = max(lengths.get(second, lengths[first] + length), lengths[first] + length)
        if lengths == before:
            break
    return lengths


def _kept_apart(clause: Clause) -> Iterator[tuple[_Shape, _Shape]]:
    """Yield the pairs of shapes of which the clause says that they do not overlap."""
    leads = [lead for rows in clause for lead in _leads(rows[0])[:1] if lead.length > 0]
    sizes = {(lead.first, lead.second): lead.length for lead in leads}
    if len(clause) not in (2, 4) or len(sizes) != len(clause) or any(a == b or (b, a) not in sizes for a, b in sizes):
        return
    for pairs in itertools.permutations(sizes, len(clause) // 2):
        if len(set(map(frozenset, pairs))) == len(pairs):
            yield tuple(Extent(a, sizes[a, b]) for a, b in pairs), tuple(Extent(b, sizes[b, a]) for a, b in pairs)


def _cliques(pairs: Iterable[tuple[_Shape, _Shape]]) -> Iterator[list[_Shape]]:
    """Yield some large sets of shapes that are all apart, found greedily."""
    neighbours: dict[_Shape, set[_Shape]] = defaultdict(set)
    for one, other in pairs:
        neighbours[one].add(other)
    ranks = {shape: rank for rank, shape in enumerate(sorted(neighbours, key=lambda one: -len(neighbours[one])))}
    covered: set[_Shape] = set()
    for shape in (one for one in ranks if one not in covered):
        clique, candidates = [shape], neighbours[shape]
        while candidates:
            clique.append(min(candidates, key=ranks.__getitem__))
            candidates = candidates & neighbours[clique[-1]]
        covered.update(clique)
        yield clique


def capacity_bound(always: System, clauses: Iterable[Clause], terms: Terms) -> Capacity | None:
    """Return the best capacity bound on an objective that is a variable or a difference, or None.

    `always` has the closed rows that leave no choice.
    """
    objective = Difference.of(terms)
    if objective is None or not (pairs := {pair: clause for clause in clauses for pair in _kept_apart(clause)}):
        return None
    rows = [*(row.upward() for row in always.bound_rows()), *map(always.row, range(len(always.atoms)))]
    forward = [lead for row in rows for lead in _leads(row)]
    backward = [_Lead(second, first, length) for first, second, length in forward]
    heads, tails = _longest(forward, objective.minus), _longest(backward, objective.plus)
    lows, drops = _longest(forward, ORIGIN), _longest(backward, ORIGIN)
    best: Capacity | None = None
    for clique in _cliques(pairs):
        shapes = [one for one in clique if one[0][0] in heads and one[0][0] in tails]
        shapes = [one for one in shapes if all(column in lows and column in drops for column, _ in one[1:])]
        across = [(lows[column], size - drops[column]) for one in shapes for column, size in one[1:]]
        sides = [Axis(ORIGIN, min(start for start, _ in across), max(end for _, end in across))] if across else []
        width = math.prod((high - low for _, low, high in sides), start=ONE)
        loads = [(tails[one[0].column] - one[0].size, math.prod(size for _, size in one), one) for one in shapes]
        # The shapes that start no earlier than `head`, and leave at least `tail` free, must fit in between.
        for head in {heads[one[0].column] for one in shapes} if width > 0 else ():
            end, inside = head, []
            for tail, load, one in sorted((load for load in loads if heads[load[2][0].column] >= head), reverse=True):
                end += load / width
                inside.append(one)
                if best is None or objective.factor * (end + tail) > best.bound:
                    packing = Packing([Axis(objective.minus, head, end), *sides], list(inside))
                    best = Capacity(objective.factor * (end + tail), packing, pairs)
    return best

"""This module makes a union of convex sets as short as dropping rows and sets can."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

from polysa_jax.exact.region import Conjunction, ExactRegion, halves, opposites

_Item = TypeVar("_Item")


def envelope(region: ExactRegion, pieces: Sequence[Conjunction]) -> Conjunction:
    """Return those rows of the pieces that hold on all of them. No piece may be empty."""
    if len(pieces) == 1:
        return pieces[0]
    valid = list(dict.fromkeys(row for piece in pieces for row in halves(piece)))
    for piece in pieces:
        with region.within(piece):
            valid = list(filter(region.implies, valid))
    return valid


def _widened(region: ExactRegion, piece: Conjunction, outer: Conjunction, others: Sequence[Conjunction]) -> Conjunction:
    """Drop each row beyond which the others take over. The rows of `outer` go last, so a convex union becomes one."""
    rows = [row for row in halves(piece) if row not in outer] + outer
    for row in list(rows):
        rest = [other for other in rows if other is not row]
        if region.is_covered([*rest, *opposites(row)], others):
            rows = rest
    return rows


def simplified(
    region: ExactRegion, pieces: Sequence[Conjunction], ignored: Sequence[Conjunction] = ()
) -> list[Conjunction]:
    """Return the same union within the region, except on the `ignored` sets, with no row or piece to spare."""
    kept = [region.irredundant(piece) for piece in pieces if not region.is_covered(piece, ignored)]
    if len(kept) + len(ignored) > 1:
        outer = list(dict.fromkeys(halves(envelope(region, kept)))) if kept else []
        for is_widening in (True, False):
            waiting, kept = kept, []
            while waiting:
                piece, *waiting = waiting
                if not region.is_covered(piece, others := [*kept, *waiting, *ignored]):
                    kept.append(_widened(region, piece, outer, others) if is_widening else piece)
    return [rows if (flat := region.with_equalities(rows)) == rows else region.irredundant(flat) for rows in kept]


def components(items: Sequence[_Item], are_joined: Callable[[_Item, _Item], bool]) -> list[list[_Item]]:
    """Return the connected components of a graph."""
    groups: list[list[_Item]] = []
    for item in items:
        is_joined = [any(are_joined(item, other) for other in group) for group in groups]
        merged = [other for group, joined in zip(groups, is_joined, strict=True) if joined for other in group]
        groups = [group for group, joined in zip(groups, is_joined, strict=True) if not joined] + [[*merged, item]]
    return groups

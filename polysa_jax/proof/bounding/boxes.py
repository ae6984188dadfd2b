"""This module propagates bounds: it finds those that rows, clauses and a cutoff on the value imply."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from polysa_jax.model.arrays import Array
from polysa_jax.proof.bounding.leaves import DisjunctivePrograms
from polysa_jax.proof.namespace import host
from polysa_jax.proof.rounded import is_subnormal, is_zero, relative, tiny

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_PROGRESS = 0.05
"""Propagation can creep on for ever, so it ends once no interval shrinks by this share."""
_LEEWAY = 1e-2
"""Implied bounds are widened by this share of their size, so that no solution is nearly on one."""
_NEGLIGIBLE = 1e-7
"""An interval whose ends are this small beside the largest is widened as much as the largest is.

A narrower interval would be lost in the noise.
"""

_HORIZON = 1000
"""A bound this many times farther out than the typical row is too far for the rounding errors of a leaf."""

Box: TypeAlias = 'tuple[Float[Array, "*B n"], Float[Array, "*B n"]]'


def _by_rows(box: Box, A: Float[Array, "B m n"], b: Float[Array, "B m"], xp: Any) -> Box:
    """Return the box that each row `A x <= b` implies on its own."""
    terms = xp.where(is_zero(A), 0, xp.minimum(A * box[0][:, None], A * box[1][:, None]))
    endless = ~xp.isfinite(terms) | is_subnormal(A)
    terms = xp.where(endless, 0, terms)
    error = 2 * relative(A.shape[2], A) * (abs(terms).sum(-1) + abs(b)) + tiny(A) * (1 + abs(A).sum(-1))
    ends = ((b - terms.sum(-1) + error)[..., None] + terms) / A
    usable = (endless.sum(-1)[..., None] == endless) & xp.isfinite(ends) & ~is_subnormal(A)
    return xp.where(usable & (A < 0), ends - tiny(A), -np.inf), xp.where(usable & (A > 0), ends + tiny(A), np.inf)


def _tightened(problems: DisjunctivePrograms, box: Box, cutoff: Float[Array, " B"], xp: Any) -> Box:
    """Tighten the box by one pass over the rows. A clause implies what the loosest of its alternatives does."""
    (count, _, n), present = problems.A.shape, problems.present(xp)[..., None]
    forward = _by_rows(box, problems.A, problems.b, xp)
    backward = _by_rows(box, -problems.A, xp.where(problems.equal, -problems.b, np.inf), xp)
    always = problems.always(xp)[..., None]
    by_value, ends = _by_rows(box, problems.c[:, None], cutoff[:, None], xp), []
    for side, sign in enumerate((-1, 1)):
        rows = xp.minimum(sign * forward[side], sign * backward[side])
        alternatives = rows if problems.groups is None else problems.groups.least(rows.mT, xp).mT
        clauses = xp.where(present, alternatives, -np.inf).reshape(count, -1, problems.t, n).max(2)
        known = xp.minimum(
            xp.where(always, rows, np.inf).min(1), xp.minimum(sign * box[side], sign * by_value[side][:, 0])
        )
        ends.append(sign * xp.minimum(clauses.min(1), known))
    return ends[0], ends[1]


class _Propagation(NamedTuple):
    box: Box
    going: Bool[Array, " B"]
    passes: Int[Array, " B"]


def widened(box: Box, within: Box, xp: Any = host) -> Box:
    """Widen the box by `_LEEWAY`, as far as the box `within` allows."""
    sizes = sum(xp.where(xp.isfinite(ends), abs(ends), 0) for ends in box)
    largest = xp.max(sizes, axis=-1, keepdims=True)
    leeway = _LEEWAY * xp.where(sizes > _NEGLIGIBLE * largest, sizes, largest)
    return xp.maximum(box[0] - leeway, within[0]), xp.minimum(box[1] + leeway, within[1])


@np.errstate(all="ignore")
def implied_box(
    problems: DisjunctivePrograms, cutoff: Float[Array, " B"], wanted: Bool[Array, " B"], xp: Any = host
) -> Box:
    """Return a box that holds each solution whose value is at most the cutoff. It is never empty, and may be infinite.

    A problem that is not `wanted` keeps its own bounds.
    """
    declared = problems.lower, problems.upper

    def next_pass(state: _Propagation) -> _Propagation:
        (lower, upper), (low, high) = state.box, _tightened(problems, state.box, cutoff, xp)
        taken = state.going & ((low <= high) & (low < np.inf) & (high > -np.inf)).all(1)
        shrinks = (high - low < (1 - _PROGRESS) * (upper - lower)) | (xp.isfinite(low) != xp.isfinite(lower))
        shrinks = (shrinks | (xp.isfinite(high) != xp.isfinite(upper))).any(1)
        going = taken & shrinks & (state.passes < 2 * low.shape[1])
        return _Propagation(xp.select(taken, (low, high), state.box), going, state.passes + 1)

    start = _Propagation(declared, wanted, xp.zeros(len(wanted), np.int32))
    return widened(xp.repeat_while(lambda state: state.going, next_pass, start).box, declared, xp)


@np.errstate(all="ignore")
def near_part(problems: DisjunctivePrograms, xp: Any = host) -> tuple[Box, Bool[Array, " B"]]:
    """Return the part of the box within `_HORIZON`, and whether that leaves out any. It only guides the searches."""
    distances = xp.log(abs(problems.b) / abs(problems.A).max(-1))
    seen = xp.isfinite(distances)
    reach = _HORIZON * xp.exp(xp.where(seen, distances, 0).sum(1) / xp.maximum(seen.sum(1), 1))[:, None]
    centre = xp.clip(0, problems.lower, problems.upper)
    lower, upper = xp.maximum(problems.lower, centre - reach), xp.minimum(problems.upper, centre + reach)
    return (lower, upper), ((lower != problems.lower) | (upper != problems.upper)).any(1)


def finite_part(problems: DisjunctivePrograms, xp: Any = host) -> tuple[Box, Bool[Array, " B"]]:
    """Return the box if it is finite and else its `near_part`, and whether that is the whole box."""
    whole = (xp.isfinite(problems.lower) & xp.isfinite(problems.upper)).all(1)
    return xp.select(whole, (problems.lower, problems.upper), near_part(problems, xp)[0]), whole


def cutoff_above(c: Float[Array, "B n"], x: Float[Array, "B n"], xp: Any = host) -> Float[Array, " B"]:
    """Return a cutoff clearly above the value of each point, or infinity where that is NaN. Any cutoff is sound."""
    cutoff = (c * x).sum(1) + _LEEWAY * (abs(c * x).sum(1) + _LEEWAY * abs(c).max(1) * (1 + abs(x).max(1)))
    return xp.where(xp.isnan(cutoff), np.inf, cutoff)

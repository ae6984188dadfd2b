"""This module tries the means of verification in turn on each side of a basis, until one works."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model.arrays import Array
from polysa_jax.proof.basis import estimates
from polysa_jax.proof.basis.enclosure import enclose, sizes_of, with_inverse
from polysa_jax.proof.basis.evidence import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    FALLS,
    INFEASIBLE,
    OPTIMAL,
    PLACE,
    RISES,
    UNBOUNDED,
    UNKNOWN,
    Bases,
    Enclosure,
    Programs,
    Proved,
    Square,
)
from polysa_jax.proof.basis.ties import counted, limit
from polysa_jax.proof.basis.verdict import inside, judge, recession, seeks_optimum
from polysa_jax.proof.namespace import host

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_VERTEX, _INWARD, _RAY, _DONE = map(np.int8, range(4))
_SMALL_COEFFICIENT = 3
"""Whole numbers are tried first only up to this coefficient. Beyond it, a vertex seldom has a small denominator."""


class _SideToProve(NamedTuple):
    """This holds what must be proved of the primal or the dual side. The arrays run over its own variables."""

    square: Square
    bounds: tuple[Array, Array]
    strict: Any
    given: Float[Array, "B n+m"]
    """These are the values of the nonbasic variables, and the bounds of the basic rows."""
    guess: Float[Array, "B n"]
    nudges: Float[Array, "B n+m"]
    wanted: Bool[Array, " B"]
    shuns_vertex: Bool[Array, " B"]
    """A point inside is wanted even if the vertex holds."""
    whole_way: Bool[Array, " B"]
    """A point that is moved inward need not stay near the vertex."""
    ray: Float[Array, "B n+m"] | None = None
    """These are the nonbasic variables' rates along a ray, or zeros."""


class _Attempt(NamedTuple):
    stage: Int[Array, " B"]
    own: Enclosure
    best: Enclosure


def _nothing(side: _SideToProve, xp: Any) -> Enclosure:
    unknown, n = xp.full_like(side.given, np.nan), side.guess.shape[1]
    return Enclosure(unknown[:, :n], unknown[:, n:], unknown, unknown, unknown[:, :n], xp.zeros_like(unknown[:, 0]))


def _enclosed(side: _SideToProve, xp: Any) -> tuple[Enclosure, Enclosure]:
    """Enclose the basis's own solution or its ray, and the best attempt at a solution within the bounds."""
    square, n = side.square, side.square.solved.shape[1]
    after = _DONE if side.ray is None else xp.where((side.ray != 0).any(1), _RAY, _DONE)

    def next_stage(state: _Attempt) -> _Attempt:
        stage, own, best = state

        def moved() -> Array:
            return side.given + estimates.step_inward(square, own, side.nudges, side.bounds, side.whole_way, xp)

        given, bounds, going = xp.when(stage == _INWARD, moved, side.given), side.bounds, stage != _DONE
        if side.ray is not None:
            given, bounds = xp.select(stage == _RAY, (side.ray, recession(bounds, xp)), (given, bounds))
        z, denominator = estimates.solution_of(square, given, bounds, going, xp)
        # A branch reads its arguments from memory, so the compiler cannot merge the estimates with their check.
        found = xp.when(going, lambda: enclose(square, z, given[:, n:], denominator, going, xp), own)
        holds = inside(found, side.bounds, side.strict, xp)
        own = xp.select(stage == _INWARD, own, found)
        best = xp.select((stage == _VERTEX) | ((stage == _INWARD) & holds), found, best)
        inward = (stage == _VERTEX) & (~holds | side.shuns_vertex) & (side.nudges != 0).any(1)
        return _Attempt(xp.where(inward, _INWARD, xp.where(stage < _RAY, after, _DONE)), own, best)

    nothing = _nothing(side, xp)
    start = _Attempt(xp.where(side.wanted, _VERTEX, _DONE), nothing, nothing)
    return xp.repeat_while(lambda state: state.stage != _DONE, next_stage, start)[1:]


def _signs(codes: Int[Array, "B n+m"], like: Array) -> Float[Array, "B n+m"]:
    return (codes & RISES > 0).astype(like.dtype) - (codes & FALLS > 0).astype(like.dtype)


def _primal(programs: Programs, bases: Bases, square: Square, optimizes: bool, xp: Any) -> _SideToProve:
    (low, high), places, strict = programs.bounds(xp), bases.codes & PLACE, programs.strict_variables(xp)
    resting = xp.where(places == BASIC, high, xp.minimum(xp.maximum(low, 0), high))
    given = xp.where(places == AT_LOWER, low, xp.where(places == AT_UPPER, high, resting))
    nudges = bases.perturbed - given
    inward = (low < high) & xp.where(nudges > 0, places == AT_LOWER, places == AT_UPPER)
    endless = bases.likely == UNBOUNDED
    # A vertex is more likely than an inner point to lie on a disequation.
    any_point = endless | ~seeks_optimum(programs, xp)
    shuns_vertex, whole_way = programs.is_open & any_point, strict.any(1) | any_point
    ray = xp.where(endless[:, None], _signs(bases.codes, given), 0) if optimizes else None
    wanted = endless | (bases.likely == OPTIMAL)
    return _SideToProve(
        square,
        (low, high),
        strict,
        given,
        bases.vertex,
        xp.where(inward, nudges, 0),
        wanted,
        shuns_vertex,
        whole_way,
        ray,
    )


def _dual(programs: Programs, bases: Bases, square: Square, xp: Any) -> _SideToProve:
    """Set up the dual side, whose variables are the rows' dual values and then the costs that those account for."""
    (low, high), places, n = programs.bounds(xp), bases.codes & PLACE, programs.c.shape[1]
    dead_end = bases.likely == INFEASIBLE
    c, fixed = xp.where(dead_end[:, None], 0, programs.c), low == high
    may_rise, may_fall = (
        xp.where(places == BASIC, xp.isfinite(bound), fixed | (places == place))
        for bound, place in ((low, AT_LOWER), (high, AT_UPPER))
    )
    least, most = (xp.where(may, end, xp.zeros_like(low)) for may, end in ((may_fall, -np.inf), (may_rise, np.inf)))

    def transposed(duals: Array, costs: Any) -> Array:
        return xp.concatenate([duals[:, n:], costs - duals[:, :n]], 1)

    bounds = tuple(
        transposed(xp.concatenate([one[:, :n], other[:, n:]], 1), c) for one, other in ((most, least), (least, most))
    )
    rest, terms = c - xp.vecmat(bases.y, programs.A), abs(c) + xp.vecmat(abs(bases.y), square.sizes)
    rewards = xp.concatenate([xp.where(abs(rest) > estimates.noise(c) * terms, rest, 0), bases.y], 1)
    rewards = xp.where((places == BASIC) & ~dead_end[:, None] & xp.where(rewards > 0, may_rise, may_fall), rewards, 0)
    given = transposed(xp.where(dead_end[:, None], _signs(bases.codes, c), 0), c)
    wanted = dead_end | ((bases.likely == OPTIMAL) & seeks_optimum(programs, xp))
    never = xp.zeros_like(wanted)
    return _SideToProve(
        square.other_side(), bounds, False, given, bases.duals, transposed(rewards, 0), wanted, never, never
    )


def _square(programs: Programs, bases: Bases, xp: Any) -> Square:
    n, basic = programs.c.shape[1], bases.codes & PLACE == BASIC
    return Square(programs.A, sizes_of(programs.A, xp), basic[:, :n], ~basic[:, n:], programs.representable)


@np.errstate(all="ignore")
def has_short_decimals(programs: Programs, xp: Any = host) -> Bool[Array, " B"]:
    """Say whether to try whole numbers alone, because the data are short decimals and the coefficients small.

    The first row stands for all of `A`.
    """
    numbers = xp.concatenate([programs.lower, programs.upper, programs.b, programs.c, programs.A[:, 0]], 1)
    return (
        programs.representable
        & xp.all(abs(programs.A[:, 0]) <= _SMALL_COEFFICIENT, -1)
        & xp.all((counted(numbers, xp) < limit(numbers)) | (abs(numbers) > limit(numbers) ** 0.5), -1)
    )


@np.errstate(all="ignore")
def prove_in_whole_numbers(programs: Programs, bases: Bases, optimizes: bool, xp: Any = host) -> Proved:
    """Return what whole numbers prove on their own. That needs no inverse, and so costs a fraction of `prove`."""
    square = _square(programs, bases, xp)
    sides = _primal(programs, bases, square, False, xp), _dual(programs, bases, square, xp)
    guesses = [estimates.tidied(side.square, side.guess, side.given, side.wanted, xp) for side in sides]

    def enclosures() -> tuple[Enclosure, ...]:
        return tuple(
            enclose(side.square, z, side.given[:, z.shape[1] :], denominator, side.wanted, xp)
            for side, (z, denominator) in zip(sides, guesses, strict=True)
        )

    primal, dual = xp.apart((guesses[0][1] > 0) | (guesses[1][1] > 0), enclosures)
    likely = xp.where(bases.likely == UNBOUNDED, UNKNOWN, bases.likely)
    return judge(programs, square, likely, (primal, primal), (dual, dual), optimizes, xp)


@np.errstate(all="ignore")
def prove(programs: Programs, bases: Bases, optimizes: bool, xp: Any = host) -> Proved:
    """Return what these bases prove. Unless the caller `optimizes`, the objectives must be zero.

    The programs need at least one row and one column.
    """
    square, inverse = _square(programs, bases, xp), bases.inverse
    if inverse is None:
        inverse = estimates.inverse_of(programs.A, square.solved, square.held, xp)
    square = with_inverse(square, inverse, xp)
    sides = _primal(programs, bases, square, optimizes, xp), _dual(programs, bases, square, xp)
    primal, dual = (_enclosed(side, xp) for side in sides)
    return judge(programs, square, bases.likely, primal, dual, optimizes, xp)

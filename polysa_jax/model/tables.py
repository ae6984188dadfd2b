"""Functions of one number that are given by a table of breakpoints, and their piecewise linear terms."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

from polysa_jax.model.errors import InputError
from polysa_jax.model.expressions import Linear, Variable, term_of
from polysa_jax.model.formulas import Formula, all_of
from polysa_jax.model.numbers import ONE, ZERO, Rational, exact, number_text
from polysa_jax.model.piecewise import linear_argument
from polysa_jax.model.terms import CHOSEN, LARGEST, SMALLEST, Range, Term, joint_range, range_of

_ROUNDING = ONE / 10**14
"""Of a table's largest numbers: how far a few operations in float64 can move a point off the line of its neighbours."""

Line = tuple[Rational, Rational]
"""A slope and an offset."""


class Piece(NamedTuple):
    """One line of the function, and the interval on which it holds. An infinite end is None."""

    slope: Rational
    offset: Rational
    start: Rational | None
    end: Rational | None
    has_start: bool = True
    has_end: bool = True

    def at(self, x: Rational) -> Rational:
        return self.slope * x + self.offset

    def of(self, x: Linear) -> Linear:
        scaled = x.scaled(self.slope)
        return Linear(scaled.terms, scaled.constant + self.offset)

    def condition(self, x: Linear) -> Formula:
        after = [] if self.start is None else [x >= self.start if self.has_start else x > self.start]
        before = [] if self.end is None else [x <= self.end if self.has_end else x < self.end]
        return all_of(*after, *before)

    def within(self, ends: Range) -> Piece | None:
        """The part between these ends, if there is any."""
        (least, most), piece = ends, self
        if least is not None and (self.start is None or self.start < least):
            piece = piece._replace(start=least, has_start=True)
        if most is not None and (self.end is None or most < self.end):
            piece = piece._replace(end=most, has_end=True)
        if piece.start is None or piece.end is None or piece.start < piece.end:
            return piece
        return piece if piece.is_point and piece.has_start and piece.has_end else None

    @property
    def is_point(self) -> bool:
        return self.start is not None and self.start == self.end

    @property
    def range(self) -> Range:
        return range_of(Linear({Variable("x", self.start, self.end): self.slope}, self.offset))


def _breakpoints(xs: Any, ys: Any, fewest: int) -> tuple[list[Rational], list[Rational]]:
    try:
        xs, ys = list(map(exact, xs)), list(map(exact, ys))
    except TypeError:
        raise InputError("xs and ys must be lists of numbers") from None
    if len(xs) != len(ys) or len(xs) < fewest:
        raise InputError(f"xs and ys must have one length, of at least {fewest}, and not {len(xs)} and {len(ys)}")
    for left, right in itertools.pairwise(xs):
        if left > right:
            raise InputError(f"xs must rise, but {number_text(right)} follows {number_text(left)}: sort the points")
    return xs, ys


def _line(xs: Sequence[Rational], ys: Sequence[Rational], at: int) -> Line:
    """The line through two neighbouring points, which must not make a jump."""
    slope = (ys[at + 1] - ys[at]) / (xs[at + 1] - xs[at])
    return slope, ys[at] - slope * xs[at]


def _pieces(xs: list[Rational], ys: list[Rational], before: Line, after: Line) -> list[Piece]:
    """With these lines beyond the ends. At a repeated breakpoint the last of its values holds, as in `np.interp`."""
    values = dict(zip(xs, ys, strict=True))
    inner = [Piece(*_line(xs, ys, at), xs[at], xs[at + 1]) for at in range(len(xs) - 1) if xs[at] < xs[at + 1]]
    pieces = [Piece(*before, None, xs[0])]
    for piece in (*inner, Piece(*after, xs[-1], None)):
        last, joint = pieces.pop(), piece.start
        last = last._replace(has_end=last.at(joint) == values[joint])
        piece = piece._replace(has_start=piece.at(joint) == values[joint])
        if not last.has_end and not piece.has_start:
            pieces += [last, Piece(ZERO, values[joint], joint, joint), piece]
        elif (last.slope, last.offset) == (piece.slope, piece.offset):
            pieces.append(last._replace(end=piece.end))
        else:
            pieces += [last, piece]
    return pieces


def _as_extremum(pieces: list[Piece], noise: Rational = ZERO) -> tuple[int, list[Piece]] | None:
    """A convex function is the `LARGEST` of its lines, and a concave one the `SMALLEST`. Any other gives None.

    A bend does not count if it moves the end of the shorter piece by no more than `noise`.
    """
    bends = set()
    for left, right in itertools.pairwise(pieces):
        if not (left.has_end and right.has_start):
            return None
        lengths = [one.end - one.start for one in (left, right) if one.start is not None and one.end is not None]
        if not lengths or abs(right.slope - left.slope) * min(lengths) > noise:
            bends.add(LARGEST if left.slope < right.slope else SMALLEST)
    if not bends:  # one line serves both convex and concave uses
        return LARGEST, pieces[:1]
    return (bends.pop(), pieces) if len(bends) == 1 else None


def _without_touching_ends(pieces: list[Piece]) -> list[Piece]:
    """A piece at either end adds nothing if it is just a point that its neighbour has too."""
    if len(pieces) > 1 and pieces[0].is_point and pieces[1].has_start:
        pieces = pieces[1:]
    return pieces[:-1] if len(pieces) > 1 and pieces[-1].is_point and pieces[-2].has_end else pieces


class Table(NamedTuple):
    """A function that prints as `name(x, *shown)`. Its pieces are in order, and cover all the reals."""

    name: str
    shown: tuple[list[Rational], ...]
    pieces: list[Piece]
    noise: Rational
    """How far rounding may have moved its values."""

    @classmethod
    def _of(cls, name: str, shown: tuple[list[Rational], ...], before: Line, after: Line) -> Table:
        xs, ys = shown[:2]
        pieces = _pieces(xs, ys, before, after)
        size = max(map(abs, ys)) + max(abs(piece.slope) for piece in pieces) * max(map(abs, xs))
        return cls(name, shown, pieces, _ROUNDING * size)

    @classmethod
    def extended(cls, xs: Any, ys: Any) -> Table:
        """Its first and last lines go on without end. Beyond a jump at either end, it stays level."""
        xs, ys = _breakpoints(xs, ys, 2)
        before = _line(xs, ys, 0) if xs[0] < xs[1] else (ZERO, ys[0])
        after = _line(xs, ys, len(xs) - 2) if xs[-2] < xs[-1] else (ZERO, ys[-1])
        return cls._of("piecewise", (xs, ys), before, after)

    @classmethod
    def level(cls, xs: Any, ys: Any, left: Any, right: Any) -> Table:
        """That of `np.interp`, which is `left` and `right` beyond its ends, or else stays at its values there."""
        xs, ys = _breakpoints(xs, ys, 1)
        beyond = [ys[0] if left is None else exact(left), ys[-1] if right is None else exact(right)]
        shown = (xs, ys) if left is None and right is None else (xs, ys, beyond)
        return cls._of("interp", shown, (ZERO, beyond[0]), (ZERO, beyond[1]))

    def _term(self, x: Linear, kind: int, pieces: Sequence[Piece]) -> Term:
        conditions = [piece.condition(x) for piece in pieces] if kind == CHOSEN else ()
        return Term(self.name, [x, *self.shown], kind, [piece.of(x) for piece in pieces], conditions)

    def at(self, argument: Any) -> Linear:
        """The function of one expression."""
        x = linear_argument(self.name, argument)
        ends = range_of(x)
        reached = [part for piece in self.pieces if (part := piece.within(ends))]
        if len(self.pieces) == 1 or not x.terms:
            return (reached or self.pieces)[-1].of(x)
        term = self._term(x, *(_as_extremum(self.pieces) or (CHOSEN, self.pieces)))
        if term.kind == CHOSEN and (needed := _without_touching_ends(reached)):
            if found := _as_extremum(needed):
                term.convex_form = self._term(x, *found)
            elif found := _as_extremum(needed, self.noise):
                term.rounded_form = self._term(x, *found)
        return term_of(term, joint_range(CHOSEN, [piece.range for piece in reached]))

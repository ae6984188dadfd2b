"""This module makes piecewise linear terms of functions that are given by a table of breakpoints."""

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
"""A few operations in float64 can move a point off a line by this share of the numbers on that line."""

Line = tuple[Rational, Rational]
"""A `Line` is a slope and an offset."""


class Piece(NamedTuple):
    """A `Piece` is one line of the function, and the interval on which it holds. An infinite end is None."""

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
        """Return the part of the piece between these ends, or None if there is none."""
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


def _line(xs: Sequence[Rational], ys: Sequence[Rational], start: int, end: int) -> Line:
    """Return the line through the points at these two places, which must not make a jump."""
    slope = (ys[end] - ys[start]) / (xs[end] - xs[start])
    return slope, ys[start] - slope * xs[start]


def _pieces(xs: list[Rational], ys: list[Rational], before: Line, after: Line) -> list[Piece]:
    """List a table's pieces, with the lines `before` and `after` beyond its ends.

    At a repeated breakpoint the last of its values holds, as in `np.interp`.
    """
    values = dict(zip(xs, ys, strict=True))
    spans = (span for span in itertools.pairwise(range(len(xs))) if xs[span[0]] < xs[span[1]])
    inner = [Piece(*_line(xs, ys, start, end), xs[start], xs[end]) for start, end in spans]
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


def _is_continuous(pieces: Sequence[Piece]) -> bool:
    return all(left.has_end and right.has_start for left, right in itertools.pairwise(pieces))


def _as_extremum(pieces: list[Piece]) -> tuple[int, list[Piece]] | None:
    """Return a convex function as the `LARGEST` of its lines, a concave one as the `SMALLEST`, and else None."""
    bends = {LARGEST if left.slope < right.slope else SMALLEST for left, right in itertools.pairwise(pieces)}
    return (max(bends, default=LARGEST), pieces) if len(bends) < 2 and _is_continuous(pieces) else None


def _hull(xs: list[Rational], ys: list[Rational], kind: int) -> list[int]:
    """List the corners' indices on the lower convex hull for `LARGEST`, and on the upper one for `SMALLEST`."""
    corners: list[int] = []
    for at in range(len(xs)):
        while len(corners) > 1 and kind * (_line(xs, ys, *corners[-2:])[0] - _line(xs, ys, corners[-1], at)[0]) >= 0:
            corners.pop()
        corners.append(at)
    return corners


def _as_extremum_but_for_rounding(pieces: list[Piece]) -> tuple[int, list[Piece]] | None:
    """Do as `_as_extremum` does for a straight line or a hull, if all the corners lie on that up to rounding."""
    if not _is_continuous(pieces):
        return None
    joints: list[Rational] = [piece.end for piece in pieces[:-1]]
    first, last = pieces[0], pieces[-1]
    width = joints[-1] - joints[0]  # an unbounded piece is compared over this width
    xs = [joints[0] - width if first.start is None else first.start, *joints]
    xs.append(joints[-1] + width if last.end is None else last.end)
    ys = [piece.at(x) for piece, x in zip([first, *pieces], xs, strict=True)]

    def is_near(start: int, end: int) -> bool:
        slope, offset = _line(xs, ys, start, end)
        size = max(abs(ys[at]) + abs(slope * xs[at]) for at in (start, end))
        return all(abs(slope * xs[at] + offset - ys[at]) <= _ROUNDING * size for at in range(start + 1, end))

    # One line goes first, since it serves both convex and concave uses.
    for kind, corners in ((LARGEST, [0, len(xs) - 1]), *((one, _hull(xs, ys, one)) for one in (LARGEST, SMALLEST))):
        if all(itertools.starmap(is_near, sides := list(itertools.pairwise(corners)))):
            return kind, [Piece(*_line(xs, ys, start, end), xs[start], xs[end]) for start, end in sides]
    return None


def _without_touching_ends(pieces: list[Piece]) -> list[Piece]:
    """Drop a piece at either end if it is just a point that its neighbour has too."""
    if len(pieces) > 1 and pieces[0].is_point and pieces[1].has_start:
        pieces = pieces[1:]
    return pieces[:-1] if len(pieces) > 1 and pieces[-1].is_point and pieces[-2].has_end else pieces


class Table(NamedTuple):
    """A `Table` is a function that prints as `name(x, *shown)`. Its pieces are in order, and cover all the reals."""

    name: str
    shown: tuple[list[Rational], ...]
    pieces: list[Piece]

    @classmethod
    def extended(cls, xs: Any, ys: Any) -> Table:
        """Make the table of `piecewise`, whose outer lines go on without end. Beyond a jump at an end, it is level."""
        xs, ys = _breakpoints(xs, ys, 2)
        before = _line(xs, ys, 0, 1) if xs[0] < xs[1] else (ZERO, ys[0])
        after = _line(xs, ys, -2, -1) if xs[-2] < xs[-1] else (ZERO, ys[-1])
        return cls("piecewise", (xs, ys), _pieces(xs, ys, before, after))

    @classmethod
    def level(cls, xs: Any, ys: Any, left: Any, right: Any) -> Table:
        """Make the table of `np.interp`, which beyond its ends is `left` and `right`, or else its values there."""
        xs, ys = _breakpoints(xs, ys, 1)
        beyond = [ys[0] if left is None else exact(left), ys[-1] if right is None else exact(right)]
        shown = (xs, ys) if left is None and right is None else (xs, ys, beyond)
        return cls("interp", shown, _pieces(xs, ys, (ZERO, beyond[0]), (ZERO, beyond[1])))

    def _term(self, x: Linear, kind: int, pieces: Sequence[Piece]) -> Term:
        conditions = [piece.condition(x) for piece in pieces] if kind == CHOSEN else ()
        return Term(self.name, [x, *self.shown], kind, [piece.of(x) for piece in pieces], conditions)

    def at(self, argument: Any) -> Linear:
        """Apply the table's function to one expression."""
        x = linear_argument(self.name, argument)
        ends = range_of(x)
        reached = [part for piece in self.pieces if (part := piece.within(ends))]
        if len(self.pieces) == 1 or not x.terms:
            return (reached or self.pieces)[-1].of(x)
        term = self._term(x, *(_as_extremum(self.pieces) or (CHOSEN, self.pieces)))
        if term.kind == CHOSEN and (needed := _without_touching_ends(reached)):
            if found := _as_extremum(needed):
                term.convex_form = self._term(x, *found)
            elif found := _as_extremum_but_for_rounding(needed):
                term.rounded_form = self._term(x, *found)
        return term_of(term, joint_range(CHOSEN, [piece.range for piece in reached]))

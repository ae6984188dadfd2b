"""A proof that a system has no solution is a tree of cases, whose steps are listed in preorder.

Along a path the checker knows which signs each atom may still have, some bounds, and some clauses. A step splits the
present case into several, or adds to what is known in it, or shows that it is empty. What a case adds ends with it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE, Rational
from polysa_jax.model.system import Row, Terms, summed

Key: TypeAlias = int | Row
"""A key is an atom's number, or a row that the proof brings in itself and about which nothing is known at first.

Such a row has the signs `LE`, which say nothing. A stored proof leaves them out, and so cannot tell keys by them.
"""
Fact: TypeAlias = tuple[Key, int]
"""A fact says that an atom has one of these signs.

An atom that is no row counts as `NE` where it holds, and as `EQ` where it fails.
"""
Literal: TypeAlias = int
"""An atom's number says that it holds, and `~number` that it fails."""
ORIGIN = -1
"""This column stands for a variable that is always 0."""


class ProofError(Exception):
    """`ps.check` raises this error when a solution or a proof is wrong.

    Examples:
        >>> x = ps.real("x")
        >>> proof = ps.solve(ps.Problem([x == 1])).proof()
        >>> try:
        ...     ps.check(ps.Problem([x == 2]), proof)
        ... except ps.ProofError:
        ...     print("rejected")
        rejected
    """


@dataclass(frozen=True)
class Branch:
    """A `Branch` opens one case for each literal of a clause, in `order`: it is true, and those before it are false.

    Where a conjunction fails, `~number` is the clause which says that one of its parts does.
    """

    clause: int
    order: tuple[Literal, ...]


@dataclass(frozen=True)
class Split:
    """A `Split` opens one case for each of the signs that an atom may have."""

    key: Key
    cases: tuple[int, ...]


@dataclass(frozen=True)
class IntegerSplit:
    """An `IntegerSplit` opens the cases `terms·x <= value` and `terms·x >= value + 1`. `upper_first` swaps their order.

    The value is whole, and so is each term wherever the integers and the Booleans are, on the grid if there is one.
    """

    terms: Terms
    value: Rational
    upper_first: bool = False

    @property
    def cases(self) -> tuple[tuple[Row, int], ...]:
        """Return each case's key and the signs that it then has, in order."""
        lower, upper = Row(self.terms, self.value, signs.LE), Row(self.terms, self.value + 1, signs.LE)
        return ((lower, signs.LE), (upper, signs.GE))[:: -1 if self.upper_first else 1]


@dataclass(frozen=True)
class Farkas:
    """A `Farkas` step ends a case with a combination of known rows that no point within the known bounds satisfies."""

    multipliers: dict[Key, Rational]


@dataclass(frozen=True)
class EmptyDomain:
    """An `EmptyDomain` step ends a case in which the known bounds of this column cross."""

    column: int


@dataclass(frozen=True)
class Vanishes:
    """A `Vanishes` step ends a case in which a non-linear disequation must hold but cannot.

    Its two sides are equal or undefined throughout the case.
    """

    atom: int


class Conjunction(NamedTuple):
    """A `Conjunction` is an atom that holds where all these rows do."""

    parts: tuple[int, ...]
    signs: int = signs.NE


@dataclass(frozen=True)
class Define:
    """A `Define` step gives a new atom a number that is not in use. Nothing is known about the atom at first."""

    number: int
    atom: Row | Conjunction


class Bound(NamedTuple):
    column: int
    is_upper: bool
    value: Rational


@dataclass(frozen=True)
class Tighten:
    """A `Tighten` step adds bounds.

    Each follows from a combination of known rows, and from the known bounds of the other columns.
    """

    multipliers: dict[Key, Rational]
    bounds: Sequence[Bound]


@dataclass(frozen=True)
class Unit:
    """A `Unit` step makes this literal of a clause true, since all the others are known to be false."""

    clause: int
    literal: Literal


@dataclass(frozen=True)
class Learn:
    """A `Learn` step opens two cases.

    In the first all these literals are false, and in the second they form a clause that has this number.
    """

    number: int
    literals: Sequence[Literal]


@dataclass(frozen=True)
class Propagate:
    """A `Propagate` step derives a clause with this number by reverse unit propagation. An empty clause ends the case.

    With the literals false, each clause of `hints` has just one literal left, and the last has none. The clauses in
    `forgotten` are not needed after this step.
    """

    number: int
    literals: Sequence[Literal]
    hints: Sequence[int]
    forgotten: Sequence[int] = ()


@dataclass(frozen=True)
class OnGrid:
    """An `OnGrid` step makes these columns multiples of `unit`, which keeps some solution. It must come first.

    Each row on them must bound a variable or a difference by such a multiple, and not be strict. Rounding down every
    distance from any one variable then keeps them all. One inequality may be strict and have any bound, since rounding
    from the variable that it subtracts keeps that one too.
    """

    unit: Rational
    columns: Sequence[int]


class Extent(NamedTuple):
    """Along one axis, a box starts at the value of this column and has this size."""

    column: int
    size: Rational


class Axis(NamedTuple):
    """Along an `Axis`, a container reaches from `low` to `high`, measured from the value of the column `origin`."""

    origin: int
    low: Rational
    high: Rational


def _difference(plus: int, minus: int, bound: Rational) -> Row:
    terms = [(column, rate) for column, rate in ((plus, ONE), (minus, -ONE)) if column != ORIGIN]
    return Row(summed(terms), bound, signs.LE)


@dataclass(frozen=True)
class Packing:
    """A `Packing` step splits on how boxes with at least the container's volume fail to fit.

    Either one sticks out or reaches the container's far end, or two overlap.
    """

    container: Sequence[Axis]
    boxes: Sequence[Sequence[Extent]]

    def sticking_out(self) -> Iterator[list[Fact]]:
        """Yield the first cases, two for each box and axis. Only on the first axis is it enough to reach the end."""
        for box in self.boxes:
            for place, ((column, size), (origin, low, high)) in enumerate(zip(box, self.container, strict=True)):
                yield [(_difference(column, origin, low), signs.LT)]
                yield [(_difference(column, origin, high - size), signs.GT if place else signs.GE)]

    def overlapping(self) -> Iterator[list[Fact]]:
        """Yield the remaining cases, one for each pair of boxes."""
        for one, other in itertools.combinations(self.boxes, 2):
            pairs = (*zip(one, other, strict=True), *zip(other, one, strict=True))
            yield [(_difference(second.column, first.column, first.size), signs.LT) for first, second in pairs]


Step: TypeAlias = (Branch | Split | IntegerSplit | Learn | Packing | Define | Tighten | Unit | OnGrid | Propagate) | (
    Farkas | EmptyDomain | Vanishes
)


@dataclass(frozen=True)
class Lemma:
    """A `Lemma` says that these literals of the Boolean skeleton cannot all hold. Its `steps` number them from 0."""

    literals: tuple[int, ...]
    steps: Proof


@dataclass(frozen=True)
class Lemmas:
    """The Boolean skeleton has no model that respects these lemmas. `proof.lemmas` finds the steps that show it."""

    lemmas: Sequence[Lemma]


Proof: TypeAlias = Sequence[Step | Lemmas]

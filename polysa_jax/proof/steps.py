"""A proof that a system has no solution: a tree of cases, listed in preorder.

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
"""An atom's number, or a row that the proof brings in itself and about which nothing is known at first.

Such a row has the signs `LE`, which say nothing. A stored proof leaves them out, and so cannot tell keys by them.
"""
Fact: TypeAlias = tuple[Key, int]
"""An atom has one of these signs. One that is no row counts as `NE` where it holds, and as `EQ` where it fails."""
Literal: TypeAlias = int
"""An atom's number says that it holds, and `~number` that it fails."""
ORIGIN = -1
"""The column of a variable that is always 0."""


class ProofError(Exception):
    """The error that `ps.check` raises when a solution or a proof is wrong.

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
    """One case for each literal of a clause, in `order`: it is true, and those before it are false.

    Where a conjunction fails, `~number` is the clause which says that one of its parts does.
    """

    clause: int
    order: tuple[Literal, ...]


@dataclass(frozen=True)
class Split:
    """One case for each of the signs that an atom may have."""

    key: Key
    cases: tuple[int, ...]


@dataclass(frozen=True)
class IntegerSplit:
    """Two cases: `terms·x <= value`, and then `terms·x >= value + 1`. `upper_first` swaps their order.

    The value is whole, and so is each term wherever the integers and the Booleans are, on the grid if there is one.
    """

    terms: Terms
    value: Rational
    upper_first: bool = False

    @property
    def cases(self) -> tuple[tuple[Row, int], ...]:
        """In order, each case's key and the signs that it then has."""
        lower, upper = Row(self.terms, self.value, signs.LE), Row(self.terms, self.value + 1, signs.LE)
        return ((lower, signs.LE), (upper, signs.GE))[:: -1 if self.upper_first else 1]


@dataclass(frozen=True)
class Farkas:
    """A combination of known rows that no point within the known bounds satisfies."""

    multipliers: dict[Key, Rational]


@dataclass(frozen=True)
class EmptyDomain:
    """The known bounds of this column cross."""

    column: int


@dataclass(frozen=True)
class Vanishes:
    """A non-linear disequation must hold, yet its two sides are equal or undefined throughout the case."""

    atom: int


class Conjunction(NamedTuple):
    """An atom that holds where all these rows do."""

    parts: tuple[int, ...]
    signs: int = signs.NE


@dataclass(frozen=True)
class Define:
    """Gives a new atom a number that is not in use. Nothing is known about it."""

    number: int
    atom: Row | Conjunction


class Bound(NamedTuple):
    column: int
    is_upper: bool
    value: Rational


@dataclass(frozen=True)
class Tighten:
    """Each new bound follows from a combination of known rows, and from the known bounds of the other columns."""

    multipliers: dict[Key, Rational]
    bounds: Sequence[Bound]


@dataclass(frozen=True)
class Unit:
    """This literal of a clause is true, since all the others are known to be false."""

    clause: int
    literal: Literal


@dataclass(frozen=True)
class Learn:
    """Two cases: all these literals are false, and then they form a clause that has this number."""

    number: int
    literals: Sequence[Literal]


@dataclass(frozen=True)
class Propagate:
    """These literals form a clause with this number, by reverse unit propagation. An empty clause ends the case.

    With the literals false, each clause of `hints` has just one literal left, and the last has none. The clauses in
    `forgotten` are not needed after this step.
    """

    number: int
    literals: Sequence[Literal]
    hints: Sequence[int]
    forgotten: Sequence[int] = ()


@dataclass(frozen=True)
class OnGrid:
    """As a first step only: if there is a solution, then there is one in which these columns are multiples of `unit`.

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
    """Along it, a container reaches from `low` to `high`, both measured from the value of the column `origin`."""

    origin: int
    low: Rational
    high: Rational


def _difference(plus: int, minus: int, bound: Rational) -> Row:
    terms = [(column, rate) for column, rate in ((plus, ONE), (minus, -ONE)) if column != ORIGIN]
    return Row(summed(terms), bound, signs.LE)


@dataclass(frozen=True)
class Packing:
    """The boxes have at least the container's volume. So one sticks out or reaches its far end, or two overlap."""

    container: Sequence[Axis]
    boxes: Sequence[Sequence[Extent]]

    def sticking_out(self) -> Iterator[list[Fact]]:
        """The first cases: two for each box and axis. Only on the first axis is it enough to reach the end."""
        for box in self.boxes:
            for place, ((column, size), (origin, low, high)) in enumerate(zip(box, self.container, strict=True)):
                yield [(_difference(column, origin, low), signs.LT)]
                yield [(_difference(column, origin, high - size), signs.GT if place else signs.GE)]

    def overlapping(self) -> Iterator[list[Fact]]:
        """The other cases: one for each two boxes."""
        for one, other in itertools.combinations(self.boxes, 2):
            pairs = (*zip(one, other, strict=True), *zip(other, one, strict=True))
            yield [(_difference(second.column, first.column, first.size), signs.LT) for first, second in pairs]


Step: TypeAlias = (Branch | Split | IntegerSplit | Learn | Packing | Define | Tighten | Unit | OnGrid | Propagate) | (
    Farkas | EmptyDomain | Vanishes
)


@dataclass(frozen=True)
class Lemma:
    """These literals of the Boolean skeleton cannot all hold; `steps` numbers them from 0."""

    literals: tuple[int, ...]
    steps: Proof


@dataclass(frozen=True)
class Lemmas:
    """The Boolean skeleton has no model that respects these lemmas. `proof.lemmas` finds the steps that show it."""

    lemmas: Sequence[Lemma]


Proof: TypeAlias = Sequence[Step | Lemmas]

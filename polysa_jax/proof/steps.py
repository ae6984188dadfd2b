"""A proof that a system has no solution: a tree of cases, listed in preorder.

Along a path the checker knows which signs each atom may still have. Inner steps split into cases that
narrow those signs; leaves show that a case is empty.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

from polysa_jax.model import signs
from polysa_jax.model.numbers import Rational
from polysa_jax.model.system import Row, Terms

Key: TypeAlias = int | Row
"""An atom's number, or a row that the proof brings in itself and about which nothing is known at first.

Such a row has the signs `LE`, which say nothing. A stored proof leaves them out, and so cannot tell keys by them.
"""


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
    """One case for each atom of a clause, in `order`: it holds, and the linear ones before it fail."""

    clause: int
    order: tuple[int, ...]


@dataclass(frozen=True)
class Split:
    """One case for each of the signs that a row may have."""

    key: Key
    cases: tuple[int, ...]


@dataclass(frozen=True)
class IntegerSplit:
    """Two cases: `terms·x <= value`, and then `terms·x >= value + 1`. `upper_first` swaps their order.

    The terms have whole coefficients on integer columns, and the value is whole.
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
    """A combination of known rows that no point within the variables' bounds satisfies."""

    multipliers: dict[Key, Rational]


@dataclass(frozen=True)
class EmptyDomain:
    column: int


@dataclass(frozen=True)
class Vanishes:
    """A non-linear disequation must hold, yet its two sides are equal or undefined throughout the case."""

    atom: int


@dataclass(frozen=True)
class Lemma:
    """These literals of the Boolean skeleton cannot all hold; `steps` numbers them from 0."""

    literals: tuple[int, ...]
    steps: Sequence[Step]


@dataclass(frozen=True)
class Lemmas:
    """The Boolean skeleton has no model that respects these lemmas."""

    lemmas: Sequence[Lemma]


Step: TypeAlias = Branch | Split | IntegerSplit | Farkas | EmptyDomain | Vanishes | Lemmas
Proof: TypeAlias = Sequence[Step]

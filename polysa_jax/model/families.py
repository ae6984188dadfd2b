"""This module draws random problems. Problem `index` of a family depends on the seed and that index alone."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model.arrays import Array, require_concrete, seed_from
from polysa_jax.model.batch import Batch
from polysa_jax.model.errors import InputError, whole_number
from polysa_jax.model.problem import Problem

if TYPE_CHECKING:
    from jaxtyping import Float, Int8, UInt16, UInt64

VARIANTS = ("plain", "subdomains", "impossible", "nonlinear")
MAX_COEFFICIENTS = 1 << 27
"""One problem of this size takes a gibibyte in float64."""


def coefficients(n: int, k: int, t: int, q: int) -> int:
    """Estimate how many numbers one problem of this shape has."""
    return (k * t + q + 2) * (n + 1)


@dataclass(frozen=True)
class Family:
    """A `Family` is a distribution of random problems, which the papers write as `<n, k, q, d, t>`.

    A problem depends only on the seed and its index, so any one of them can be drawn again on its own.

    Attributes:
        n: The number of variables.
        k: The number of rows.
        q: The number of disequations.
        d: The length of each variable's domain, which is `[-d/2, d/2]`.
        t: The number of atoms in a row. With more than one, each row is a disjunction.
        tightness: How far the rows are moved inward. The higher it is, the fewer problems have a solution.
        variant: `"plain"`, or one of three variants. `"subdomains"` draws each domain at random inside that interval.
            `"impossible"` makes all atoms of a row but one miss the box. `"nonlinear"` raises the variables of the
            disequations to powers from 1 to 3.

    Examples:
        >>> ps.Family(n=8, k=6, q=10, t=3, tightness=0.5).batch(100, seed=1)
        Batch of 100 problems: n=8, k=6, t=3, q=10
    """

    n: int
    k: int
    q: int = 0
    d: int = 2000
    t: int = 1
    tightness: float = 0.0
    variant: str = "plain"

    def __post_init__(self) -> None:
        for name, least in (("n", 1), ("k", 0), ("q", 0), ("d", 1), ("t", 1)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least, 10**15))
        if not isinstance(self.tightness, numbers.Real) or not abs(self.tightness) <= 1e6:
            raise InputError(f"tightness must be a number between -1e6 and 1e6, not {self.tightness!r}")
        object.__setattr__(self, "tightness", float(self.tightness))
        if self.variant not in VARIANTS:
            raise InputError(f"unknown variant {self.variant!r}: choose from {', '.join(VARIANTS)}")
        if self.size > MAX_COEFFICIENTS:
            raise InputError(f"a problem of {self.size:,} coefficients is past the limit of {MAX_COEFFICIENTS:,}")

    @property
    def size(self) -> int:
        return coefficients(self.n, self.k, self.t, self.q)

    @property
    def shape(self) -> FamilyShape:
        return FamilyShape(self.n, self.k, self.t, self.q, self.variant)

    def problem(self, index: int = 0, seed: Any = 0) -> Problem:
        """Draw one problem of the family.

        Args:
            index: Its number, counted from 0.
            seed: A whole number or a JAX key, which fixes every random choice.

        Returns:
            The same problem as `batch(index + 1, seed)[index]`.
        """
        return self.batch(1, seed, start=index)[0]

    def batch(self, count: int, seed: Any = 0, start: int = 0) -> Batch:
        """Draw consecutive problems of the family.

        Args:
            count: The number of problems.
            seed: A whole number or a JAX key, which fixes every random choice.
            start: The index of the first one.

        Returns:
            The problems from `start` to `start + count - 1`.
        """
        require_concrete("count or start", (count, start))
        count, start = whole_number("count", count, 0), whole_number("start", start, 0)
        stream = np.random.PCG64(seed_from(seed)).advance(start * self.shape.words)
        return self._drawn(stream.random_raw((count, self.shape.words)))

    def scattered(self, indices: Sequence[int], seed: int) -> Batch:
        """Draw the problems with these indices."""
        stream, words, reached = np.random.PCG64(seed), self.shape.words, 0
        raw = np.empty((len(indices), words), np.uint64)
        for row, index in enumerate(indices):
            # The stream's period is 2¹²⁸, so this goes backward too.
            raw[row], reached = stream.advance((index - reached) * words % 2**128).random_raw(words), index + 1
        return self._drawn(raw)

    def _drawn(self, raw: UInt64[np.ndarray, "B words"]) -> Batch:
        batch, _ = problems_from(raw.astype("<u8", copy=False).view("<u2"), self.shape, self.d, self.tightness)
        return replace(batch, A=batch.A.astype(np.float64), D=batch.D.astype(np.float64))


class FamilyShape(NamedTuple):
    """A `FamilyShape` holds what decides the shapes of a family's arrays, and how its random draws are used."""

    n: int
    k: int
    t: int
    q: int
    variant: str

    @property
    def draws(self) -> list[int]:
        """Return how many draws of 16 bits go to A, D, b, e and the variant."""
        n, k, t, q, variant = self
        extra = {"plain": 0, "subdomains": 4 * n, "impossible": k, "nonlinear": q * n}[variant]
        return [k * t * n, q * n, 2 * k * t, 2 * q, extra]

    @property
    def words(self) -> int:
        """Return how many 64-bit words a problem takes. All take as many, so the stream can jump to any index."""
        return -(-sum(self.draws) // 4)


def problems_from(
    draws: UInt16[Array, "B draws"], shape: FamilyShape, d: Any, tightness: Any, xp: Any = np
) -> tuple[Batch, Float[Array, "B k t"]]:
    """Make problems from random draws by version 1 of the generator, on the host or the device.

    `A` and `D` come as int8, an eighth of their size as floats. The second result is `b` before it was rounded.
    """
    (n, k, t, q, variant), count, half = shape, len(draws), d / 2
    for_A, for_D, for_b, for_e, extra, _ = xp.split(draws, np.cumsum(shape.draws), axis=1)
    A, D = _coefficients(for_A).reshape(count, k, t, n), _coefficients(for_D).reshape(count, q, n)
    lengths = xp.sqrt((A * A).sum(-1, dtype=np.int64).astype(np.float64))
    unrounded = half * lengths * (_uniform(for_b).reshape(count, k, t) - 0.5 - tightness)
    b, e = xp.rint(unrounded), xp.floor(2 * d * _uniform(for_e)) - d
    lower, upper, powers = xp.broadcast_to(-half, (count, n)), xp.broadcast_to(half, (count, n)), None
    if variant == "subdomains":
        ends = xp.floor(d * _uniform(extra)).reshape(count, n, 2) - half
        lower, upper = ends.min(-1), ends.max(-1) + 1
    elif variant == "impossible":
        possible = xp.arange(t) == extra[..., None].astype(np.int64) * t >> 16
        b = xp.where(possible, b, xp.floor(-half * abs(A).sum(-1)) - 1)
    elif variant == "nonlinear":
        powers = (1 + extra % 3).astype(np.int8).reshape(count, q, n)
    return Batch(lower, upper, A, b, D, e, powers=powers), unrounded


def _coefficients(draws: UInt16[Array, "B w"]) -> Int8[Array, "B w"]:
    """Map each draw to one of ±1 to ±10, which are equally likely to within one part in 3,000."""
    values = (draws // np.uint16(math.ceil(2**16 / 20))).astype(np.int8) - np.int8(10)
    return values + (values >= 0)


def _uniform(draws: UInt16[Array, "B twice"]) -> Float[Array, "B count"]:
    """Map each pair of draws, as 32 bits with the low half first, to a number in (0, 1). No step rounds."""
    low, high = draws[:, 0::2].astype(np.float64), draws[:, 1::2].astype(np.float64)
    return (low + high * 2.0**16 + 0.5) * 2.0**-32


FAMILIES = {
    "loose": Family(15, 10, 40),
    "edge": Family(15, 10, 40, tightness=0.5),
    "wide": Family(50, 50, 40, tightness=0.25),
    "or-loose": Family(10, 6, 40, t=6),
    "or-hard": Family(10, 10, 40, t=6, tightness=1.5),
}
"""These are the named families, which `family` looks up and the benchmarks use.

Examples:
    >>> list(ps.FAMILIES)
    ['loose', 'edge', 'wide', 'or-loose', 'or-hard']
"""


def family(spec: str | Family, tightness: float | None = None, variant: str | None = None) -> Family:
    """Look up a family of random problems by its name, or make one from its sizes.

    Args:
        spec: A name in `FAMILIES`, the sizes as text in the form `"n,k,q,d"` or `"n,k,q,d,t"`, or a `Family`.
        tightness: A tightness to use in place of the family's own.
        variant: A variant to use in place of the family's own.

    Returns:
        The family.

    Examples:
        >>> ps.family("edge") == ps.family("15,10,40,2000", tightness=0.5)
        True
    """
    if isinstance(spec, Family):
        chosen = spec
    elif spec in FAMILIES:
        chosen = FAMILIES[spec]
    else:
        parts = [part.strip() for part in str(spec).strip("<>() ").split(",")]
        if len(parts) not in (4, 5) or not all(part.isdecimal() and len(part) < 20 for part in parts):
            raise InputError(f"the family {spec!r} is neither n,k,q,d[,t] nor one of {', '.join(FAMILIES)}")
        chosen = Family(*map(int, parts))  # type: ignore[arg-type]
    return replace(
        chosen, tightness=chosen.tightness if tightness is None else tightness, variant=variant or chosen.variant
    )

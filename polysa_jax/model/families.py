"""Seeded random problems. Problem `index` of a family depends on the seed and that index alone."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, UInt16

from polysa_jax.model.batch import Batch
from polysa_jax.model.errors import InputError, whole_number
from polysa_jax.model.problem import Problem

VARIANTS = ("plain", "subdomains", "impossible", "nonlinear")
_MAX_COEFFICIENTS = 1 << 27
_DRAWN_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Family:
    """`<n, k, q, d, t>`: n variables in [-d/2, d/2], k rows of t atoms, q disequations.

    Variants: `subdomains` draws each domain inside that interval; `impossible` makes all atoms of a row
    but one miss the box; `nonlinear` raises the variables of the disequations to powers from 1 to 3.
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
        if self.size > _MAX_COEFFICIENTS:
            raise InputError(f"a problem of {self.size:,} coefficients is past the limit of {_MAX_COEFFICIENTS:,}")

    @property
    def size(self) -> int:
        return (self.k * self.t + self.q + 2) * (self.n + 1)

    def problem(self, index: int = 0, seed: int = 0) -> Problem:
        return self.batch(1, seed, start=index)[0]

    def batch(self, count: int, seed: int = 0, start: int = 0) -> Batch:
        """Problems `start` to `start + count - 1`."""
        count, start = whole_number("count", count, 0), whole_number("start", start, 0)
        n, k, q, t, half = self.n, self.k, self.q, self.t, self.d / 2
        # Every problem takes the same number of words, so the stream can jump straight to any index.
        sizes = [k * t * n, q * n, 2 * k * t, 2 * q]
        sizes.append({"plain": 0, "subdomains": 4 * n, "impossible": k, "nonlinear": q * n}[self.variant])
        words = -(-sum(sizes) // 4)
        stream = np.random.PCG64(whole_number("seed", seed, 0))
        stream.advance(start * words)
        A, D = np.empty((count, k * t * n)), np.empty((count, q * n))
        rest = np.empty((count, sum(sizes[2:])), np.uint16)
        step = max(1, _DRAWN_AT_ONCE // self.size)
        for first in range(0, count, step):
            rows = slice(first, min(first + step, count))
            draws = stream.random_raw((rows.stop - first, words)).astype("<u8", copy=False).view("<u2")
            coefficients = _coefficients(draws)
            A[rows], D[rows] = coefficients[:, : sizes[0]], coefficients[:, sizes[0] : sum(sizes[:2])]
            rest[rows] = draws[:, sum(sizes[:2]) : sum(sizes)]
        for_b, for_e, extra = np.split(rest, np.cumsum(sizes[2:4]), axis=1)
        matrix = A.reshape(count, k, t, n)
        lengths = np.sqrt(np.einsum("...j,...j->...", matrix, matrix))
        b = np.rint(half * lengths * (_uniform(for_b).reshape(count, k, t) - 0.5 - self.tightness))
        e = np.floor(2 * self.d * _uniform(for_e)) - self.d
        lower, upper = np.broadcast_to(-half, (count, n)), np.broadcast_to(half, (count, n))
        powers = None
        if self.variant == "subdomains":
            ends = np.sort(np.floor(self.d * _uniform(extra)).reshape(count, n, 2)) - half
            lower, upper = ends[..., 0], ends[..., 1] + 1
        elif self.variant == "impossible":
            possible = np.arange(t) == extra[..., None].astype(np.int64) * t >> 16
            b = np.where(possible, b, np.floor(-half * np.abs(matrix).sum(-1)) - 1)
        elif self.variant == "nonlinear":
            powers = (1 + extra % 3).astype(np.int8).reshape(count, q, n)
        return Batch(lower, upper, matrix, b, D.reshape(count, q, n), e, powers=powers)


def _coefficients(draws: UInt16[np.ndarray, "B w"]) -> np.ndarray:
    """±1 to ±10, equally likely to within one part in 3,000."""
    values = (draws // np.uint16(math.ceil(2**16 / 20))).astype(np.int8)
    values -= 10
    values += (values >= 0).view(np.int8)
    return values


def _uniform(draws: UInt16[np.ndarray, "B twice"]) -> Float[np.ndarray, "B count"]:
    return (np.ascontiguousarray(draws).view("<u4") + 0.5) * 2.0**-32


FAMILIES = {
    "loose": Family(15, 10, 40),
    "edge": Family(15, 10, 40, tightness=0.5),
    "wide": Family(50, 50, 40, tightness=0.25),
    "or-loose": Family(10, 6, 40, t=6),
    "or-hard": Family(10, 10, 40, t=6, tightness=1.5),
}


def family(spec: str | Family, tightness: float | None = None, variant: str | None = None) -> Family:
    """A family by its name in FAMILIES, or from `"n,k,q,d[,t]"`."""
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

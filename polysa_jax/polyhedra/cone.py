"""This module keeps a pointed cone's extreme rays, while the double description method cuts it row by row.

Rays are floats with a running bound on their error, beside a bitset of their tight rows, which are those that are 0
there. A sign that the bound cannot settle is decided in integers, so the bitsets, and with them the set of rays, are
exact. This runs in NumPy: its arrays change size at each cut and it lives on sorting, which XLA does slowly on a CPU.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from flint import fmpz_mat

from polysa_jax.model.budget import Budget, LimitReached

if TYPE_CHECKING:
    from jaxtyping import Bool, Int, UInt64

_ROUNDING = 2.0**-52
"""This is twice the relative error of one rounding, so that a bound covers its own rounding too."""
_TINY = 1e-290
"""This is added to every error bound, to cover underflow."""
_WEAK_BOUND, _RESIDUAL = 1e-4, 1e-12
"""A ray whose relative error bound or residual is worse than these is worked out again exactly."""
_PAIRS_AT_ONCE = 1 << 21
"""The adjacency test takes so many pairs at once, which keeps its temporary arrays to some tens of megabytes."""
_RESIDUALS_AT_ONCE = _COORDINATES_AT_ONCE = _KEYS_AT_ONCE = 1 << 15
"""So many entries are worked on at once, which is few enough to stay in the cache."""
_BYTES_PER_COORDINATE, _BYTES_PER_WORD = 96, 32
"""A ray's coordinate and a word of its bitset take so many bytes, with the copies that a cut makes."""

Pairs: TypeAlias = 'tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]'
Vector = Sequence[int]


def unit_floats(integers: Vector) -> list[float]:
    largest = max(map(abs, integers)) or 1
    return [value / largest for value in integers]


def products(left: np.ndarray, errors: np.ndarray | None, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return `left @ right` and a bound on its error.

    Each entry was rounded once, or in `left` is off by up to `errors`.
    """
    size = np.abs(right) + _TINY
    slop = (np.abs(left) @ size) * (len(right) + 4) * _ROUNDING
    slop += _TINY * size.sum(0) if errors is None else errors @ size
    return left @ right, slop * (1 + 1e-9) + _TINY


def _counts(bits: UInt64[np.ndarray, "*rays words"]) -> Int[np.ndarray, "*rays"]:
    counts = np.bitwise_count(bits)
    return counts[..., 0].astype(np.int32) if bits.shape[-1] == 1 else counts.sum(-1, dtype=np.int32)


class Cone:
    """This is the cone `rows · ray >= 0`. `rays` is always within `errors` of a positive multiple of each true ray.

    It starts from independent rows, each with the ray at which only that one is positive. A row that cuts nothing off
    is not kept: the bitsets stay short, and more rays stay simple.
    """

    def __init__(self, rows: Sequence[Vector], rays: Sequence[Vector], budget: Budget, memory_limit: int) -> None:
        self.rows, self.budget, self.memory_limit = list(rows), budget, memory_limit
        self.dimension = d = len(rows)
        self.rays = np.array(list(map(unit_floats, rays))).reshape(d, d)
        self.errors = np.abs(self.rays) * _ROUNDING + _TINY
        self.integers = np.fromiter(rays, object, d)
        """This has the exact form of each ray, or None where it has not been needed."""
        tight = np.pad(~np.eye(d, dtype=bool), ((0, 0), (0, -d % 64)))
        self.bits = np.packbits(tight, axis=1, bitorder="little").view("<u8").astype(np.uint64)
        self._random = np.random.default_rng(0)
        self.codes = self._random.integers(0, 2**64, 64 * self.words, np.uint64)
        self.witness = [sum(entries) for entries in zip(*rows, strict=True)]
        """This linear function is positive on the whole cone but its apex."""

    @property
    def words(self) -> int:
        return self.bits.shape[1]

    def tight(self, bits: UInt64[np.ndarray, "V words"], width: int = 0) -> Bool[np.ndarray, "V rows"]:
        """Unpack bitsets to a flag for each row, and pad them with False to at least `width` flags."""
        octets = np.ascontiguousarray(bits, "<u8").view(np.uint8)
        return np.unpackbits(octets, axis=1, count=max(width, len(self.rows)), bitorder="little").view(bool)

    def exact(self, index: int) -> Vector:
        """Work out a ray in integers from its tight rows, and renew its floats as well."""
        if self.integers[index] is None:
            self.budget.tick()
            numbers = np.flatnonzero(self.tight(self.bits[index : index + 1])).tolist()
            ray = [1]
            if len(numbers):
                kernel, _ = fmpz_mat([self.rows[number] for number in numbers]).nullspace()
                ray = [int(kernel[row, 0]) for row in range(self.dimension)]
            divisor = math.gcd(*ray) * (1 if sum(map(operator.mul, ray, self.witness)) > 0 else -1)
            self.integers[index] = ray = [value // divisor for value in ray]
            self.rays[index] = unit_floats(ray)
            self.errors[index] = np.abs(self.rays[index]) * _ROUNDING + _TINY
        return self.integers[index]

    def exact_rays(self) -> list[Vector]:
        return list(map(self.exact, range(len(self.rays))))

    def _next_bit(self) -> UInt64[np.ndarray, " words"]:
        if len(self.rows) == 64 * self.words:
            self.bits = np.pad(self.bits, ((0, 0), (0, 1)))
            self.codes = np.append(self.codes, self._random.integers(0, 2**64, 64, np.uint64))
        bit = np.zeros(self.words, np.uint64)
        bit[len(self.rows) // 64] = 1 << len(self.rows) % 64
        return bit

    @np.errstate(all="ignore")
    def cut(self, row: Vector) -> None:
        self.budget.tick()
        floats = np.array(unit_floats(row))
        values, slop = products(self.rays, self.errors, floats)
        self.budget.tick()
        sides = np.sign(values)
        if len(unsure := np.flatnonzero(~(np.abs(values) > slop))):
            exact_values = (sum(map(operator.mul, self.exact(index), row)) for index in unsure.tolist())
            sides[unsure] = [(value > 0) - (value < 0) for value in exact_values]
            values[unsure], slop[unsure] = products(self.rays[unsure], self.errors[unsure], floats)
        if (sides < 0).any():
            keep, bit = np.flatnonzero(sides >= 0), self._next_bit()
            pairs, total = [], len(keep)
            for found in self._edges(sides):
                pairs.append(found)
                self._require_room(total := total + len(found[0]))
            inner, outer = (np.concatenate(ends) for ends in zip(*pairs, strict=True))
            rays, errors = (np.empty((total, self.dimension)) for _ in range(2))
            step = max(1, _COORDINATES_AT_ONCE // self.dimension)
            for start in range(0, len(keep), step):
                self.budget.tick()
                some, span = keep[start : start + step], slice(start, min(start + step, len(keep)))
                self.rays.take(some, 0, rays[span], "clip")  # under the default mode, NumPy would copy twice
                self.errors.take(some, 0, errors[span], "clip")
            for start in range(0, len(inner), step):
                self.budget.tick()
                span = slice(start, start + step)
                made = self._crossings((inner[span], outer[span]), values, slop)
                rays[len(keep) :][span], errors[len(keep) :][span] = made
            self.rays, self.errors = rays, errors
            self.bits[sides == 0] |= bit
            shared = self.bits.take(inner, 0) & self.bits.take(outer, 0)
            self.bits = np.concatenate([self.bits.take(keep, 0), shared | bit])
            self.integers = np.concatenate([self.integers.take(keep), np.empty(len(inner), object)])
            self.rows.append(row)

    def _crossings(self, edges: Pairs, values: np.ndarray, slop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rays where these edges cross a row, and their errors.

        The row has `values` within `slop` at the rays.
        """
        ends = np.stack(edges, 1)
        weights, doubts, parts = np.abs(values.take(ends[:, ::-1])), slop.take(ends[:, ::-1]), self.rays.take(ends, 0)
        rays = np.einsum("ek,ekj->ej", weights, parts)
        errors = np.einsum("ek,ekj->ej", weights + doubts, self.errors.take(ends, 0))
        errors += np.einsum("ek,ekj->ej", doubts + 4 * _ROUNDING * weights, np.abs(parts, out=parts))
        scale = 1 / (np.abs(rays) @ np.ones(self.dimension))[:, None]
        return rays * scale, (errors + _TINY) * (scale * (1 + 1e-9)) + _TINY

    @np.errstate(all="ignore")
    def doubtful(self) -> Int[np.ndarray, " some"]:
        """Find the rays with a weak error bound, or whose floats miss a tight row or violate one beyond rounding."""
        rows, ones = np.array(list(map(unit_floats, self.rows))).T, np.ones(self.dimension)
        good = self.errors @ ones < _WEAK_BOUND * (np.abs(self.rays) @ ones)
        good &= self.errors[:, -1] < _WEAK_BOUND * self.rays[:, -1]
        step = max(1, _RESIDUALS_AT_ONCE // len(self.rows))
        for some in (slice(start, start + step) for start in range(0, len(good), step)):
            self.budget.tick()
            values, allowed = self.rays[some] @ rows, _RESIDUAL * (np.abs(self.rays[some]) @ np.abs(rows))
            good[some] &= ((values >= -allowed) & ((values <= allowed) | ~self.tight(self.bits[some]))).all(1)
        return np.flatnonzero(~good)

    def _final(self, height: Vector, waiting: Sequence[Vector], step: int) -> Iterator[int]:
        """Yield the rays with a positive height that satisfy the waiting rows too, testing `step` rays at a time."""

        def values_at(some: np.ndarray, row: Vector) -> tuple[np.ndarray, np.ndarray]:
            self.budget.tick()
            return products(self.rays[some], self.errors[some], np.array(unit_floats(row)))

        for start in range(0, len(self.rays), step):
            some = np.arange(start, min(start + step, len(self.rays)))
            some = some[np.greater(*values_at(some, height))]
            is_clear = np.ones(len(some), bool)
            for row in waiting if len(some) else ():
                values, slop = values_at(some, row)
                some, is_clear = some[may_hold := values >= -slop], (is_clear & (values > slop))[may_hold]
            yield from some[is_clear].tolist()
            for index in some[~is_clear].tolist():
                if all(sum(map(operator.mul, self.exact(index), row)) >= 0 for row in waiting):
                    yield index

    @np.errstate(all="ignore")
    def keep_final(self, waiting: Sequence[Vector], most: int, budget: Budget) -> None:
        """Give up the `waiting` cuts, and keep up to `most` rays with a positive last entry that would outlast them."""
        self.budget, kept = budget, []
        with contextlib.suppress(LimitReached):
            for index in itertools.islice(self._final([0] * (self.dimension - 1) + [1], waiting, most), most):
                kept.append(index)
        self.rays, self.errors, self.bits, self.integers = (
            array[kept] for array in (self.rays, self.errors, self.bits, self.integers)
        )

    def _require_room(self, count: int) -> None:
        size = _BYTES_PER_COORDINATE * self.dimension + _BYTES_PER_WORD * self.words + len(self.rows)
        if count * size > self.memory_limit:
            raise LimitReached(
                f"the enumeration reached {count:,} facets or vertices after {len(self.rows):,} steps, "
                "which passes the memory limit; raise memory_limit"
            )

    def _edges(self, sides: np.ndarray) -> Iterator[Pairs]:
        """Yield the adjacent pairs of a ray that stays and one that goes."""
        needed = self.dimension - 2
        simple, stays, goes = _counts(self.bits) == needed + 1, sides > 0, sides < 0
        if self.words > 1:  # with many rows, most rays are far from the cut
            stays &= _counts(self.bits & np.bitwise_or.reduce(self.bits[goes])) >= needed
        yield self._simple_edges(np.flatnonzero(simple & stays), np.flatnonzero(simple & goes), sides)
        for left, right in ((stays & ~simple, goes), (stays & simple, goes & ~simple)):
            lefts, rights = np.flatnonzero(left), np.flatnonzero(right)
            step = max(1, _PAIRS_AT_ONCE // max(1, len(rights) * self.words))
            for start in range(0, len(lefts) if len(rights) else 0, step):
                self.budget.tick()
                some = lefts[start : start + step]
                rows, columns = np.nonzero(_counts(self.bits[some, None] & self.bits[rights]) >= needed)
                inner, outer = some[rows], rights[columns]
                # Rows of a simple ray are independent, so sharing enough of them settles it.
                adjacent = simple[inner] | simple[outer]
                adjacent[~adjacent] = self._no_third(self.bits[inner[~adjacent]] & self.bits[outer[~adjacent]])
                yield inner[adjacent], outer[adjacent]

    def _no_third(self, shared: UInt64[np.ndarray, "pairs words"]) -> np.ndarray:
        alone, step = np.empty(len(shared), bool), max(1, _PAIRS_AT_ONCE // self.bits.size)
        loose = ~self.bits
        for start in range(0, len(shared), step):
            self.budget.tick()
            alone[start : start + step] = (~(shared[start : start + step, None] & loose).any(2)).sum(1) == 2
        return alone

    def _edge_keys(self, rays: Int[np.ndarray, " some"], shift: np.uint64) -> UInt64[np.ndarray, " keys"]:
        """Hash each edge of some simple rays by its tight rows. A key's lowest `shift` bits hold the ray's number."""
        self.budget.tick()
        width = 1 << (len(self.rows) - 1).bit_length()  # a mask then finds a flat index's row, faster than a division
        tight = np.flatnonzero(self.tight(self.bits.take(rays, 0), width))
        tight &= width - 1
        codes = (self.codes << shift).take(tight).reshape(len(rays), self.dimension - 1)
        return np.subtract((np.einsum("ij->i", codes) + rays.astype(np.uint64))[:, None], codes, out=codes).ravel()

    def _matching_keys(self, staying: np.ndarray, going: np.ndarray, shift: np.uint64) -> UInt64[np.ndarray, " keys"]:
        """Return the keys whose leading bits occur on both sides. Most edges do not cross, and need no sorting."""
        few, many = sorted((staying, going), key=len)
        step = max(1, _KEYS_AT_ONCE // self.dimension)
        bits = (len(few) * self.dimension).bit_length() + 3
        seen, drop = np.zeros(1 << bits, np.uint8), np.uint64(64 - bits)
        own = [self._edge_keys(few[start : start + step], shift) for start in range(0, len(few), step)]
        for keys in own:
            seen[(keys >> drop).view(np.int64)] = 1
        found = []
        for start in range(0, len(many), step):
            keys = self._edge_keys(many[start : start + step], shift)
            found.append(keys := keys.take(np.flatnonzero(seen.take((keys >> drop).view(np.int64)) > 0)))
            seen[(keys >> drop).view(np.int64)] = 2
        found += [keys.take(np.flatnonzero(seen.take((keys >> drop).view(np.int64)) > 1)) for keys in own]
        return np.concatenate(found)

    def _simple_edges(self, staying: np.ndarray, going: np.ndarray, sides: np.ndarray) -> Pairs:
        """Find the edges between simple rays by sorting their keys, so that the two ends of an edge meet."""
        inner, outer = [staying[:0]], [staying[:0]]
        if len(staying) and len(going) and self.dimension > 1:
            shift = np.uint64(len(sides).bit_length())
            (keys := self._matching_keys(staying, going, shift)).sort()
            self.budget.tick()
            hashes, rays = keys >> shift, (keys & np.uint64((1 << int(shift)) - 1)).view(np.int64)
            goes, distance = (sides < 0).take(rays), 1
            while (same := hashes[distance:] == hashes[:-distance]).any():  # more than once only on a collision
                at = np.flatnonzero(same & (goes[distance:] != goes[:-distance]))
                first, second = rays[at], rays[at + distance]
                shared = self.bits.take(first, 0) & self.bits.take(second, 0)
                real = _counts(shared) >= self.dimension - 2
                inner.append(np.where(goes[at], second, first)[real])
                outer.append(np.where(goes[at], first, second)[real])
                distance += 1
        edges = np.sort(np.concatenate(inner) * len(sides) + np.concatenate(outer))
        return np.divmod(edges[np.diff(edges, prepend=-1) > 0], len(sides))  # a collision can list one twice

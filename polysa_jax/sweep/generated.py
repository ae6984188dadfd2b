"""This module draws a user's problems at one point of the grid, and hashes them to tie them to a folder."""

from __future__ import annotations

import functools
import hashlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from polysa_jax.model.arrays import for_each
from polysa_jax.model.batch import Batch
from polysa_jax.model.errors import InputError
from polysa_jax.model.families import MAX_COEFFICIENTS, coefficients
from polysa_jax.model.sizes import power_of_two_below
from polysa_jax.solvers.scenarios import Scenarios
from polysa_jax.sweep import blocks
from polysa_jax.sweep.blocks import Call, ProblemBlock, Value
from polysa_jax.sweep.functions import UserFunction

MAX_COUNT = 1 << 32
"""A function can make at most this many problems, since JAX folds 32 bits of an index into a key."""
_BLOCK_CELLS = 1 << 22
"""A block has at most this many coefficients, which bounds the memory of one call to the user's function."""
_MAX_DEVICE_BLOCK, _MAX_HOST_BLOCK = 8192, 1024
"""Blocks are kept this short because one is drawn whole even for one row, and a host function may loop in Python."""
_HASHED = 16
"""This many problems tell most functions apart, and are quick for every worker to make again."""


def _digest(block: ProblemBlock, count: int = _HASHED) -> str:
    """Return the SHA-256 of the block's first problems."""
    digest, costs = hashlib.sha256(), None if block.costs is None else block.costs[:count]
    if isinstance(scenarios := block.batch[:count], Scenarios):
        digest.update(repr(scenarios.model.meaning).encode())
        for _, values in sorted(scenarios.values.items()):
            digest.update(for_each(values, len(scenarios)).astype("<f8").tobytes())
        return digest.hexdigest()
    batch = scenarios.on_host()
    later = (batch.integer, batch.alternative)  # stored hashes know nothing of these, so they count only if one is set
    for array in (*batch.arrays[: -len(later)], costs, *(later if any(one is not None for one in later) else ())):
        digest.update(b"none" if array is None else repr(array.shape).encode() + array.astype("<f8").tobytes())
    return digest.hexdigest()


def _hashed_block(call: Call, seed: int, length: int, number: int = 0) -> ProblemBlock:
    """Draw a block for hashing, on a CPU if JAX has one, since a GPU may round the same draws differently."""
    try:
        if call.function.on_device:
            from polysa_jax.xla.devices import devices

            devices("cpu")
    except InputError:
        return blocks.drawn(call, seed, number, length, None)
    return blocks.drawn(call, seed, number, length, "cpu")


_latest_block = functools.lru_cache(1)(blocks.drawn)
"""The latest block is kept, since parts may be shorter than a block."""


def _require_sensible(call: Call, block: ProblemBlock, first: int) -> None:
    for place in np.flatnonzero(~block.sensible)[:1].tolist():
        one, cause = cast(Batch, block.batch)[place : place + 1].on_host(), "its costs are not all finite"
        try:
            Batch.from_arrays(*one.arrays[:6], strict=one.strict, equal=one.equal, powers=one.powers)
        except InputError as error:
            cause = error.cause
        values = "".join(f", {name}={value!r}" for name, value in call.values)
        raise InputError(f"problem {first + place} of {call.function.name}{values} cannot be used: {cause}")


@dataclass(frozen=True)
class GeneratedFamily:
    """A `GeneratedFamily` stands for a function's problems at one point, where a sweep would have a `Family`."""

    call: Call
    seed: int
    block: int
    """One call makes this many problems."""
    digest: str
    shape: tuple[int, int, int, int]
    """These are the problems' sizes n, k, t and q."""
    has_costs: bool

    @classmethod
    def of(cls, function: UserFunction, values: dict[str, Value], seed: int, count: int) -> GeneratedFamily:
        """Try the function and return its family. Raise InputError unless it makes problems that can be made again."""
        x64 = bool(getattr(getattr(sys.modules.get("jax"), "config", None), "jax_enable_x64", False))
        (n, k, t, q), has_costs = blocks.shapes(call := Call(function, tuple(values.items()), x64))
        if (cells := coefficients(n, k, t, q)) > MAX_COEFFICIENTS:
            raise InputError(f"a problem of {cells:,} coefficients is past the limit of {MAX_COEFFICIENTS:,}")
        most = _MAX_DEVICE_BLOCK if function.on_device else _MAX_HOST_BLOCK
        length = min(most, power_of_two_below(_BLOCK_CELLS / cells))
        digest = _digest(first := _hashed_block(call, seed, length))
        _require_sensible(call, first._replace(sensible=first.sensible[:count]), 0)
        if not function.on_device:
            if _digest(_hashed_block(call, seed, length)) != digest:
                raise InputError(f"{function.name} makes other problems at each call: draw from its `rng` alone")
            if count > length and _digest(blocks.drawn(call, seed, 1, length, None)) == digest:
                raise InputError(f"{function.name} ignores its `rng`, so its problems would repeat after {length:,}")
        return cls(call, seed, length, digest, (n, k, t, q), has_costs)

    @classmethod
    def stored(
        cls, function: UserFunction, values: dict[str, Value], seed: int, record: dict[str, Any]
    ) -> GeneratedFamily:
        """Rebuild a family from its `record` in a manifest."""
        call = Call(function, tuple(values.items()), record["x64"])
        return cls(call, seed, record["block"], record["sha256"], *blocks.shapes(call))

    @property
    def columns(self) -> dict[str, Value]:
        return {"function": self.call.function.name, **dict(self.call.values)}

    @property
    def record(self) -> dict[str, Any]:
        """Return what the manifest stores about the family."""
        of_model = {} if self.call.function.model is None else {"model": True}
        return {"sha256": self.digest, "block": self.block, "x64": self.call.x64, **of_model}

    def block_hashes(self, count: int, most: int) -> dict[str, str]:
        """Return the hashes of up to `most` blocks, among the first `count` problems.

        Half are evenly spaced. The others lie ever closer toward the start, which is all that a stopped sweep has.
        """
        total = -(-count // self.block)
        spaced = (*np.linspace(1, total, most // 2 + 1), *np.geomspace(1, max(total, 1), most - most // 2 + 1)[1:-1])
        numbers = range(total) if total <= most else sorted({round(place) - 1 for place in spaced})
        return {str(number): _block_hash(self, number, count) for number in numbers}

    def require_same_blocks(self, hashes: dict[str, str], count: int) -> None:
        """Raise InputError unless `block_hashes` would give these again."""
        for number, digest in hashes.items():
            if _block_hash(self, int(number), count) != digest:
                first = int(number) * self.block
                raise self.changed(f"problems {first:,} to {min(first + self.block, count) - 1:,} are not all the same")

    def changed(self, evidence: str) -> InputError:
        return InputError(
            f"{self.call.function.name} does not make the problems that this sweep began with ({evidence}): "
            f"the function, {'the model, ' * (self.call.function.model is not None)}the data that it reads "
            "or a library's version differs, or it has randomness of its own"
        )

    def pieces(self, start: int, stop: int, device: str | None) -> Iterator[ProblemBlock]:
        """Yield problems `start` to `stop - 1`, a block at a time."""
        _require_same_problems(self)
        for number in range(start // self.block, -(-stop // self.block)):
            whole, first = _latest_block(self.call, self.seed, number, self.block, device), number * self.block
            span = slice(max(start - first, 0), stop - first)
            piece = whole.part(span)
            _require_sensible(self.call, piece, first + span.start)
            yield piece


@functools.lru_cache(4)
def _require_same_problems(generated: GeneratedFamily) -> None:
    """Raise InputError unless the first problems still have their hash.

    Each process checks this before its first rows, since a worker may have other data or other versions of a library.
    """
    if _digest(_hashed_block(generated.call, generated.seed, generated.block)) != generated.digest:
        raise generated.changed("its first ones differ")


@functools.lru_cache(256)
def _block_hash(generated: GeneratedFamily, number: int, count: int) -> str:
    """Hash the problems of a block that are among the first `count`.

    Points that differ only in their method share the result.
    """
    block = _hashed_block(generated.call, generated.seed, generated.block, number)
    return _digest(block, count - number * generated.block)

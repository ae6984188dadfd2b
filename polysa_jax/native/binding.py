"""This module calls the kernel on arrays in place. It checks every type and shape, since the kernel trusts them."""

from __future__ import annotations

import ctypes
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from polysa_jax.model.budget import Budget
from polysa_jax.model.errors import InputError
from polysa_jax.model.families import VARIANTS
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.packing import Drawn
from polysa_jax.native.library import REQUEST, kernel
from polysa_jax.proof.certificates import Certificates, forms_of

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

_PENDING = -1
_OUT_OF_MEMORY = 1
_ABSENT = 0, 0, 0, 0
_NO_FAMILY = (0,) * 8

_SECONDS_BETWEEN_POLLS = 0.05
"""Python handles Ctrl-C only between calls, so no call may keep the calling thread for longer."""


class Inputs:
    """`Inputs` collects each array's address and strides, and keeps converted arrays alive for the kernel."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.fields: list[int] = []
        self.kept: list[np.ndarray] = []

    def add(self, name: str, given: Any, dtype: type, *shape: int) -> None:
        if given is None:
            self.fields += _ABSENT
            return
        array: np.ndarray = np.asarray(given, dtype)
        self.kept.append(array)
        if array.shape[1:] != shape or array.shape[:1] not in ((1,), (self.count,)):
            raise InputError(f"{name} has shape {array.shape}: expected {(self.count, *shape)}")
        first, *rest = array.strides
        self.fields += array.ctypes.data, first * (len(array) > 1), *rest, *_ABSENT[2 + len(rest) :]

    def add_rows(self, name: str, given: Any, dtype: type, *shape: int) -> None:
        """Add an array of a batch that has one atom in each row, without the atoms' axis."""
        self.add(name, None if given is None else np.asarray(given).squeeze(2), dtype, *shape)

    def add_hint(self, given: Any, dtype: type, width: int) -> None:
        """Add an array of a `Start`, or leave it out if its shape does not fit."""
        fits = given is not None and np.shape(given) in ((1, width), (self.count, width))
        self.add("the start", given if fits else None, dtype, width)

    def add_constraints(self, programs: LinearPrograms) -> None:
        n, m, _, q = programs.source.shape
        if isinstance(programs.source, Drawn):
            self.fields += _ABSENT * 9
            return
        batch = programs.source.batch
        for name, add, *shape in (
            ("lower", self.add, n),
            ("upper", self.add, n),
            ("A", self.add_rows, m, n),
            ("b", self.add_rows, m),
            ("D", self.add, q, n),
            ("e", self.add, q),
        ):
            if (array := getattr(batch, name)) is None:
                raise InputError(f"the batch has no {name}")
            add(name, array, np.float64, *shape)
        self.add_rows("strict", batch.strict, bool, m)
        self.add_rows("equal", batch.equal, bool, m)
        self.add("powers", batch.powers, np.int8, q, n)


def _family(source: Any) -> tuple[Any, ...]:
    if not isinstance(source, Drawn):
        return _NO_FAMILY
    family, words = source.family, source.family.shape.words
    stream: Any = np.random.PCG64(source.seed).advance(source.indices.start * words).state["state"]
    halves = (*divmod(stream["state"], 1 << 64), *divmod(stream["inc"], 1 << 64))
    return words, VARIANTS.index(family.variant), *halves, family.d, family.tightness


def _addresses(into: Certificates, inverse: np.ndarray | None, count: int, n: int, m: int) -> list[int]:
    addresses, forms = [], (*forms_of(n, m).items(), ("inverse", ((n, m), np.float64)))
    for array, (name, (shape, dtype)) in zip((*into, inverse), forms, strict=True):
        if array is not None and not (array.shape == (count, *shape) and array.dtype == dtype and array.flags.carray):
            raise ValueError(f"the array for {name} does not fit the programs")
        addresses.append(0 if array is None else array.ctypes.data)
    return addresses


def _apart(call: Callable[[], None], budget: Budget, stop: ctypes.c_int64) -> None:
    """Make a long call in another thread, while this one watches for the time limit and for Ctrl-C."""
    from concurrent.futures import ThreadPoolExecutor, wait

    with ThreadPoolExecutor(1) as pool:
        try:
            running = pool.submit(call)
            while not wait([running], _SECONDS_BETWEEN_POLLS).done and not budget.overrun:
                pass
        finally:
            stop.value = 1
    running.result()


def run(
    entry: Callable[[tuple[Any, ...]], int],
    programs: LinearPrograms,
    into: Certificates,
    budget: Budget,
    threads: int,
    wanted: Bool[np.ndarray, " B"] | None = None,
    is_long: bool = False,
    inverse: Float[np.ndarray, "B n m"] | None = None,
) -> None:
    """Call an entry point with the fields of a `Request`, until the wanted problems are done or the budget ends.

    A problem that a poll interrupts begins again, so a call that `is_long` goes to another thread at once.
    """
    count, (n, k, t, q) = len(programs.source), programs.source.shape
    inputs, stop, m = Inputs(count), ctypes.c_int64(0), k * t
    inputs.add_constraints(programs)
    inputs.add("the objective", programs.c, np.float64, n)
    for name, trait, dtype in zip(programs.traits._fields, programs.traits, (bool, bool, np.float64), strict=True):
        inputs.add(name, trait, dtype)
    inputs.add_hint(programs.start and programs.start.codes, np.int8, n + m)
    sizes = count, n, m, q, False, programs.c is None, threads
    arrays = ctypes.addressof(stop), *inputs.fields, *_family(programs.source), *_addresses(into, inverse, count, n, m)

    def call(seconds: float = math.inf) -> None:
        error = entry((*sizes, min(seconds, budget.deadline - time.monotonic()), *arrays))
        if error == _OUT_OF_MEMORY:
            raise MemoryError(f"there is no memory to solve a problem of {m:,} rows and {n:,} variables")
        if error:
            raise InputError(f"a problem of {m + q:,} rows and {n:,} variables is too large for the native kernel")

    status = into.status
    status[slice(None) if wanted is None else wanted] = _PENDING
    try:
        if not is_long:
            call(_SECONDS_BETWEEN_POLLS)
        if status.min(initial=0) == _PENDING and not budget.overrun:
            _apart(call, budget, stop)
    finally:
        np.maximum(status, 0, out=status)


def solve(
    programs: LinearPrograms,
    into: Certificates,
    budget: Budget,
    threads: int,
    wanted: Bool[np.ndarray, " B"] | None = None,
    inverse: Float[np.ndarray, "B n m"] | None = None,
) -> None:
    """Write the answers of the wanted programs. Those that the budget leaves no time for get the status UNKNOWN.

    Without costs, a solution counts only if `x` is one, or in a flat region the rounding of one.
    `inverse` gets the inverse of the nonbasic rows' basic columns.
    Raises MemoryError if the kernel cannot allocate its tableau.
    """
    library = kernel()
    assert library is not None and programs.source.shape[2] == 1
    run(
        lambda fields: library.polysa_solve(REQUEST.pack(*fields)),
        programs,
        into,
        budget,
        threads,
        wanted,
        False,
        inverse,
    )

"""This module calls the native kernel inside a trace, as an XLA custom call."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.model.atoms import atoms_of
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import usable_cores
from polysa_jax.model.errors import InputError
from polysa_jax.native.library import BACKENDS, announce_fallback, kernel
from polysa_jax.proof.basis.evidence import UNKNOWN

_TARGET = "polysa_jax_solve_2"
"""Compiled programs may be cached, so the number must rise whenever the call's arguments change."""
_MOST_WORK = 1 << 24
"""One tree may take this many nodes and pivots. Nothing can interrupt a compiled program, so it must end within some
seconds."""


class KernelAnswers(NamedTuple):
    """The kernel returns these arrays for a chunk, as in `proof.certificates`. Those not asked for are empty."""

    status: Int[Array, " B"]
    likely: Int[Array, " B"]
    codes: Int[Array, "B n+k"]
    value: Float[Array, " B"]
    x: Float[Array, "B n"]
    y: Float[Array, "B k"]
    inverse: Float[Array, "B n k"]
    selection: Int[Array, "B clauses"]


@functools.cache
def _is_registered() -> bool:
    if (library := kernel()) is None:
        return False
    try:
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(library.polysa_xla_solve), platform="cpu")
    except RuntimeError as error:
        announce_fallback(error)
        return False
    return True


def may_use_kernel(backend: str | None) -> bool:
    """Say whether `backend` allows the kernel, and the kernel loads. Raise InputError for an unknown back end."""
    if backend is not None and backend not in BACKENDS:
        raise InputError(f"unknown backend {backend!r}: choose from {', '.join(BACKENDS)}")
    return backend != "xla" and _is_registered()


def kernel_answers(
    batch: Batch,
    sensible: Bool[Array, " B"],
    representable: bool,
    c: Float[Array, "B n"] | None = None,
    is_open: Bool[Array, " B"] | None = None,
    with_inverse: bool = False,
) -> KernelAnswers:
    """Solve a chunk in the kernel. `A` and `D` may have a leading axis of 1, and then all the problems share them.

    For problems that branch, there is a selection in place of the codes, `y` and the inverse.
    """
    is_tree, (batch, ends) = batch.branches, atoms_of(batch, jnp)
    count, (_, k, _, n), q, dtype = len(sensible), batch.A.shape, batch.D.shape[1], batch.b.dtype

    def given(array: Any, kind: Any, *shape: int) -> Any:
        return np.zeros((0, *shape), kind) if array is None else array.reshape(len(array), *shape).astype(kind)

    optimized, linear = count * (c is not None), not is_tree
    codes = [(count,), (count,), (optimized * linear, n + k)]
    numbers = [(optimized,), (count, n), (count * linear, k), (count * with_inverse, n, k)]
    results = [
        *(jax.ShapeDtypeStruct(shape, np.int8) for shape in codes),
        *(jax.ShapeDtypeStruct(shape, dtype) for shape in numbers),
        jax.ShapeDtypeStruct((optimized * is_tree, len(ends)), np.int32),
    ]
    # The order is that of `native/src/ffi.cpp`. A NaN bound tells the kernel to leave a problem alone.
    found = jax.ffi.ffi_call(_TARGET, results)(
        np.array([usable_cores(), representable, _MOST_WORK * is_tree], np.int32),
        jnp.where(sensible[:, None], batch.lower, np.nan),
        batch.upper,
        given(batch.A, dtype, k, n),
        given(batch.b, dtype, k),
        batch.D,
        batch.e,
        given(batch.strict, bool, k),
        given(batch.equal, bool, k),
        given(batch.powers, np.int8, q, n),
        given(c, dtype, n),
        given(is_open, bool),
        ends,
        given(batch.alternative, np.int16, k),
        given(batch.integer, bool, n),
    )
    answers = KernelAnswers(*found)
    if n:
        return answers
    return answers._replace(
        **{name: jnp.where(sensible, getattr(answers, name), UNKNOWN) for name in ("status", "likely")}
    )

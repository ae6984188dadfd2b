"""This module verifies a back end's certificates on the host, in NumPy. It trusts none of their numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.proof import rounded
from polysa_jax.proof.basis import verify
from polysa_jax.proof.basis.evidence import (
    BASIC,
    INFEASIBLE,
    OPTIMAL,
    PLACE,
    UNATTAINED,
    UNBOUNDED,
    UNKNOWN,
    Bases,
    Programs,
    Proved,
)
from polysa_jax.proof.basis.nearest import rounded_vertices
from polysa_jax.proof.certificates import Certificates

_CELLS_AT_ONCE = 1 << 17
"""A part has about this many matrix entries, which spreads the cost of NumPy's calls and still fits the cache."""


def rows_of(arrays: Any, indices: Any) -> Any:
    """Take the problems at these indices from each array of a named tuple."""
    return arrays._make(None if array is None else array[indices] for array in arrays)


def joined(parts: Sequence[Any]) -> Any:
    """Concatenate named tuples of arrays, field by field."""
    if len(parts) == 1:
        return parts[0]
    return parts[0]._make(None if arrays[0] is None else np.concatenate(arrays) for arrays in zip(*parts, strict=True))


def _as_arrays(programs: LinearPrograms, found: Certificates) -> tuple[Programs, Bases]:
    """Convert to the inputs of `verify`. That needs a row, so a program without any gets one that always holds."""
    batch, (n, m, _, q), count = programs.packed.batch, programs.packed.shape, len(found.status)

    def with_a_row(array: np.ndarray, fill: Any = 0) -> np.ndarray:
        return array if m else np.concatenate([array, np.full((count, 1, *array.shape[2:]), fill, array.dtype)], 1)

    masks = (np.zeros((count, m), bool) if mask is None else mask[..., 0] for mask in (batch.equal, batch.strict))
    representable, is_open, allowance = (trait.repeat(count // len(trait)) for trait in programs.traits)
    c = np.zeros((count, n)) if programs.c is None else programs.c
    rows = with_a_row(batch.A[:, :, 0]), with_a_row(batch.b[..., 0], np.inf), *map(with_a_row, masks)
    duals = np.where((found.likely == INFEASIBLE)[:, None], -found.y, found.y)
    likely = np.where(found.likely == UNATTAINED, OPTIMAL, found.likely)
    codes, values, perturbed, duals = map(
        with_a_row, (found.codes, found.perturbed_values, found.perturbed_duals, duals)
    )
    return (
        Programs(batch.lower, batch.upper, *rows, c, representable, is_open | bool(q), allowance),  # type: ignore[call-arg]
        Bases(likely, codes, values, perturbed, found.x, duals),
    )


def _proved_part(programs: LinearPrograms, found: Certificates) -> Proved:
    (arrays, bases), optimizes = _as_arrays(programs, found), programs.c is not None
    if not (short := verify.has_short_decimals(arrays)).any():
        proved = verify.prove(arrays, bases, optimizes)
    else:
        proved = verify.prove_in_whole_numbers(arrays, bases, optimizes)
        if len(rest := np.flatnonzero(~short | (proved.status == UNKNOWN))):
            proved = Proved._make(map(np.array, proved))
            for whole, part in zip(
                proved, verify.prove(rows_of(arrays, rest), rows_of(bases, rest), optimizes), strict=True
            ):
                whole[rest] = part
    if not programs.packed.shape[3]:
        return proved
    misses = rounded.disequations_hold(programs.packed.batch, proved.x, proved.radius)
    return proved._replace(status=np.where(misses | (proved.status == INFEASIBLE), proved.status, UNKNOWN))


def _spans(programs: LinearPrograms) -> list[slice]:
    n, m, _, _ = programs.packed.shape
    size = max(1, _CELLS_AT_ONCE // (n * max(m, 1)))
    return [slice(start, start + size) for start in range(0, len(programs.packed), size)]


def prove_from_bases(programs: LinearPrograms, found: Certificates, tick: Callable[[], None]) -> Proved:
    """Return what the bases prove about one or more programs on the host. `tick` may raise to end the work."""
    parts = []
    for span in _spans(programs):
        tick()
        parts.append(_proved_part(programs.part(span), found.rows(span)))
    return joined(parts)


def _rounded_solutions(programs: LinearPrograms, found: Certificates, proved: Proved) -> np.ndarray:
    """Return the floats nearest to the proved solutions, or NaN.

    Only in a flat region may they be no solution themselves.
    """
    (n, m, _, _), batch = programs.packed.shape, programs.packed.batch
    flat = proved.degenerate | (batch.equal is not None and batch.equal.any((1, 2)))
    x, is_inexact = proved.points()[:, :n], proved.radius.any(1)
    usable = (proved.status == OPTIMAL) & (flat | ~is_inexact) & programs.traits.representable
    for span in _spans(programs):
        if len(rough := span.start + np.flatnonzero((usable & is_inexact & (proved.denominator == 0))[span])):
            basic = found.codes[rough] & PLACE == BASIC
            x[rough] = rounded_vertices(
                batch.A[rough, :, 0], proved.ties[rough, :m], x[rough], basic[:, :n], ~basic[:, n:]
            )
    return np.where(usable[:, None], x, np.nan)


@np.errstate(all="ignore")
def certified(programs: LinearPrograms, found: Certificates, proved: Proved) -> Certificates:
    """Return the certificates with the statuses and the numbers that were proved from their bases.

    `proved` may be padded.
    """
    (n, m, _, _), status = programs.source.shape, proved.status
    x = proved.points()[:, :n] if programs.c is not None else _rounded_solutions(programs, found, proved)
    status = np.where((status == OPTIMAL) & np.isnan(x).any(1), UNKNOWN, status)
    bounded, refuted = (status == OPTIMAL) | (status == UNATTAINED), status == INFEASIBLE
    solved, least = bounded | (status == UNBOUNDED), rounded.safely_below(proved.value - proved.error)
    return found._replace(
        status=status,
        likely=np.where(status == UNKNOWN, found.likely, status),
        needs_basis=np.ones(len(status), bool),
        is_exact=solved[:, None] & (proved.radius[:, :n] == 0),
        value=np.where(bounded, proved.value, np.where(status == UNBOUNDED, -np.inf, np.nan)),
        bound=np.where(bounded, np.where(proved.error == 0, proved.value, least), np.where(refuted, np.inf, -np.inf)),
        x=np.where(solved[:, None], x, np.nan),
        y=np.where(refuted[:, None], -proved.y[:, :m], proved.y[:, :m]) + 0.0,
        reduced_costs=proved.reduced_costs[:, :n] + 0.0,
        perturbed_values=np.concatenate([x, proved.ties[:, :m]], 1),
    )


def plainly_proved(programs: LinearPrograms, found: Certificates) -> np.ndarray:
    """Return the status that `x` or `y` itself proves, for programs without costs."""
    batch = programs.packed.batch
    holds = found.likely == OPTIMAL
    holds &= holds.any() and rounded.points_hold(batch, found.x)
    refutes = found.likely == INFEASIBLE
    refutes &= refutes.any() and rounded.multipliers_refute(batch, found.y)
    return np.where(holds, OPTIMAL, np.where(refutes, INFEASIBLE, UNKNOWN))


def verified(programs: LinearPrograms, found: Certificates, tick: Callable[[], None], uses_bases: bool) -> Certificates:
    """Return the certificates with what the host can prove of them, from `x` or `y` itself or else from the basis."""
    found = found._replace(status=np.zeros_like(found.status), needs_basis=np.zeros(len(found.status), bool))
    if programs.c is None:
        found.status[:] = plainly_proved(programs, found)
    if uses_bases and len(rest := np.flatnonzero(found.status == UNKNOWN)):
        some, hints = programs.take(rest), found.rows(rest)
        found.put(rest, certified(some, hints, prove_from_bases(some, hints, tick)))
    found.x[(found.status == UNKNOWN) | (found.status == INFEASIBLE)] = np.nan
    return found

"""This module narrows the open or far bounds of a batch with disjunctions, since the checks of a leaf need a box."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from polysa_jax.model.arrays import Array
from polysa_jax.model.batch import Batch
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.packing import Packed
from polysa_jax.proof.basis.evidence import OPTIMAL
from polysa_jax.proof.bounding import boxes
from polysa_jax.proof.bounding.leaves import DisjunctivePrograms
from polysa_jax.solvers import linear
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.xla_trees import searched_in

if TYPE_CHECKING:
    from jaxtyping import Bool, Float


def _by_programs(
    problems: DisjunctivePrograms, cutoff: Float[np.ndarray, " B"], representable: Bool[Array, " B"], settings: Settings
) -> boxes.Box:
    """Replace each infinite end of the box by a linear program over the cutoff and the rows that leave no choice."""
    (count, _, n), always, ends = problems.A.shape, problems.always(), np.stack([problems.lower, problems.upper])
    # Without conjunctions a clause has at most one such row, and the programs get one row for each clause.
    runs = always.reshape(count, -1, problems.t if problems.groups is None else 1)
    rows = np.arange(count)[:, None], runs.argmax(2) + runs.shape[2] * np.arange(runs.shape[1])
    A = np.concatenate([problems.A[rows], problems.c[:, None]], 1)[:, :, None]
    b = np.concatenate([np.where(always[rows], problems.b[rows], np.inf), cutoff[:, None]], 1)[..., None]
    equal = np.pad(problems.equal[rows] & always[rows], ((0, 0), (0, 1)))[..., None]
    relaxed = Batch(problems.lower, problems.upper, A, b, np.zeros((count, 0, n)), np.zeros((count, 0)), equal=equal)
    hopeful = np.ones(count, bool)
    for side, column in zip(*np.nonzero(np.isinf(ends).any(1)), strict=True):
        if len(owners := np.flatnonzero(hopeful & np.isinf(ends[side, :, column]))):
            sign, c = -1 if side else 1, np.zeros((len(owners), ends.shape[2]))
            c[:, column] = sign
            found = linear.minimize(
                LinearPrograms.of(Packed.of_batch(relaxed[owners]), c, representable[owners]), settings
            )
            hopeful[owners] = solved = found.status == OPTIMAL
            ends[side, owners[solved], column] = sign * found.value[solved]
    return boxes.widened((ends[0], ends[1]), (problems.lower, problems.upper))


def narrowed_box(
    problems: DisjunctivePrograms, representable: Bool[Array, " B"], settings: Settings, steps: int
) -> tuple[DisjunctivePrograms, Float[np.ndarray, " B"]]:
    """Return the problems with nearer bounds for open and far ones, and the objective's cutoffs that those rest on."""
    problems = problems._replace(lower=problems.lower.copy(), upper=problems.upper.copy())
    cutoff = np.full(len(problems.c), np.inf)
    for dives in (False, True):
        near, is_wide = boxes.near_part(problems)
        if not len(wide := np.flatnonzero(is_wide)):
            return problems, cutoff
        some = problems.take(wide)
        if dives:
            found = searched_in(some, (near[0][wide], near[1][wide]), settings, steps, dives)
            cutoff[wide] = boxes.cutoff_above(some.c, found.x)
        problems.lower[wide], problems.upper[wide] = boxes.implied_box(some, cutoff[wide], is_wide[wide])
    if len(wide := np.flatnonzero(boxes.near_part(problems)[1])):
        problems.lower[wide], problems.upper[wide] = _by_programs(
            problems.take(wide), cutoff[wide], representable[wide], settings
        )
    return problems, cutoff

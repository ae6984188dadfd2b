"""Finds near bounds for a batch with disjunctions and open or far ones, since the checks of a leaf need a box."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from polysa_jax.model.arrays import Array
from polysa_jax.model.batch import Batch
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.packing import Packed
from polysa_jax.proof.basis.evidence import OPTIMAL
from polysa_jax.proof.bounding import boxes
from polysa_jax.proof.bounding.leaves import Choices
from polysa_jax.solvers import linear
from polysa_jax.solvers.branch_and_bound import searched_in
from polysa_jax.solvers.settings import Settings


def _by_programs(
    choices: Choices, cutoff: Float[np.ndarray, " B"], representable: Bool[Array, " B"], settings: Settings
) -> boxes.Box:
    """The box, with each infinite end from a linear program: the rows that leave no choice, and the cutoff."""
    (count, _, n), always, ends = choices.A.shape, choices.always(), np.stack([choices.lower, choices.upper])
    # Without conjunctions a clause has at most one such row, and the programs get one row for each clause.
    runs = always.reshape(count, -1, choices.t if choices.groups is None else 1)
    rows = np.arange(count)[:, None], runs.argmax(2) + runs.shape[2] * np.arange(runs.shape[1])
    A = np.concatenate([choices.A[rows], choices.c[:, None]], 1)[:, :, None]
    b = np.concatenate([np.where(always[rows], choices.b[rows], np.inf), cutoff[:, None]], 1)[..., None]
    equal = np.pad(choices.equal[rows] & always[rows], ((0, 0), (0, 1)))[..., None]
    relaxed = Batch(choices.lower, choices.upper, A, b, np.zeros((count, 0, n)), np.zeros((count, 0)), equal=equal)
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
    return boxes.widened((ends[0], ends[1]), (choices.lower, choices.upper))


def narrowed_box(
    choices: Choices, representable: Bool[Array, " B"], settings: Settings, steps: int
) -> tuple[Choices, Float[np.ndarray, " B"]]:
    """With nearer bounds in place of open and far ones, and the cutoffs on the value that those rest on."""
    choices = choices._replace(lower=choices.lower.copy(), upper=choices.upper.copy())
    cutoff = np.full(len(choices.c), np.inf)
    for dives in (False, True):
        near, is_wide = boxes.near_part(choices)
        if not len(wide := np.flatnonzero(is_wide)):
            return choices, cutoff
        some = choices.take(wide)
        if dives:
            found = searched_in(some, (near[0][wide], near[1][wide]), settings, steps, dives)
            cutoff[wide] = boxes.cutoff_above(some.c, found.x)
        choices.lower[wide], choices.upper[wide] = boxes.implied_box(some, cutoff[wide], is_wide[wide])
    if len(wide := np.flatnonzero(boxes.near_part(choices)[1])):
        choices.lower[wide], choices.upper[wide] = _by_programs(
            choices.take(wide), cutoff[wide], representable[wide], settings
        )
    return choices, cutoff

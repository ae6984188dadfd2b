"""Finds near bounds for a batch with disjunctions and open or far ones, since the checks of a leaf need a box."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from polysa_jax.model.arrays import Array
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.packing import Packed
from polysa_jax.proof.basis.evidence import OPTIMAL
from polysa_jax.proof.bounding import boxes, verdict
from polysa_jax.proof.bounding.leaves import Choices
from polysa_jax.solvers import linear
from polysa_jax.solvers.branch_and_bound import searched_in
from polysa_jax.solvers.settings import Settings


def _by_programs(
    choices: Choices, cutoff: Float[np.ndarray, " B"], representable: Bool[Array, " B"], settings: Settings
) -> boxes.Box:
    """The box, with each infinite end from a linear program: the rows that leave no choice, and the cutoff."""
    (count, m, _), t, ends = choices.A.shape, choices.t, np.stack([choices.lower, choices.upper])
    always = choices.in_force(np.zeros((count, 1, m), np.int16))[0].reshape(count, -1, t)
    rows = verdict.Selection(always.argmax(2), always.any(2)).of(choices.as_batch())
    assert rows.equal is not None
    relaxed = replace(
        rows,
        A=np.concatenate([rows.A, choices.c[:, None, None]], 1),
        b=np.concatenate([np.where(always.any(2)[..., None], rows.b, np.inf), cutoff[:, None, None]], 1),
        equal=np.pad(rows.equal & always.any(2)[..., None], ((0, 0), (0, 1), (0, 0))),
    )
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

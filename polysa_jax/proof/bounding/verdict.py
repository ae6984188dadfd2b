"""Reads the status of a problem with disjunctions from its tree's bounds, and from the optimum of one selection."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.model.arrays import Array
from polysa_jax.model.batch import Batch
from polysa_jax.proof.basis.evidence import INFEASIBLE, OPTIMAL, UNATTAINED, UNBOUNDED, UNKNOWN
from polysa_jax.proof.basis.verdict import allowed_error
from polysa_jax.proof.bounding.leaves import Choices, Tally
from polysa_jax.proof.namespace import host
from polysa_jax.proof.rounded import is_zero

_SAFE_SHARE = 0.9
"""Of the allowed error. The rest covers the rounding of this comparison itself."""


class Selection(NamedTuple):
    """One atom of each clause. A solution of their conjunction is one of the problem."""

    atoms: Int[Array, "B k"]
    forced: Bool[Array, "B k"]
    """The atom holds throughout the leaf with the best point."""

    @classmethod
    @np.errstate(all="ignore")
    def at(cls, choices: Choices, path: Int[Array, "B m"], x: Float[Array, "B n"], xp: Any = host) -> Selection:
        """The atoms that the path forces, and otherwise those that hold best at the point."""
        residuals, shape = xp.matvec(choices.A, x) - choices.b, (len(x), path.shape[1] // choices.t, choices.t)
        forced = choices.in_force(path[:, None])[0].reshape(shape)
        misses = xp.where(choices.equal, abs(residuals), residuals) / (abs(choices.A).max(-1) + np.finfo(x.dtype).eps)
        return cls(xp.where(forced, -np.inf, misses.reshape(shape)).argmin(-1), forced.any(-1))

    def of(self, batch: Batch, xp: Any = host) -> Batch:
        """The problems with just these atoms."""
        places = self.atoms[..., None]
        b, strict, equal = (
            None if one is None else xp.take_along_axis(one, places, 2) for one in (batch.b, batch.strict, batch.equal)
        )
        return replace(batch, A=xp.take_along_axis(batch.A, places[..., None], 2), b=b, strict=strict, equal=equal)


class Bounds(NamedTuple):
    """Lower bounds on the values of all solutions."""

    best_leaf: Float[Array, " B"]
    elsewhere: Float[Array, " B"]

    @classmethod
    def of(cls, tally: Tally, cutoff: Float[Array, " B"], whole: Bool[Array, " B"], xp: Any = host) -> Bounds:
        """Where the searched box is `whole`, it holds every solution whose value is at most the cutoff."""
        elsewhere = xp.minimum(xp.minimum(tally.other_bound, tally.open_bound), cutoff)
        return cls(tally.best_bound, xp.where(tally.sound & whole, elsewhere, -np.inf))

    def least(self, choices: Choices, xp: Any = host) -> Float[Array, " B"]:
        """Over everything. Rounding never confirms a bound of exactly 0, but the variables' signs may."""
        c, lower, upper = choices.c, choices.lower, choices.upper
        signed = is_zero(c) | ((c > 0) & ((lower > 0) | is_zero(lower))) | ((c < 0) & ((upper < 0) | is_zero(upper)))
        return xp.maximum(xp.minimum(self.best_leaf, self.elsewhere), xp.where(signed.all(1), 0, -np.inf))


class Selected(NamedTuple):
    """What their bases proved about the selections."""

    status: Int[Array, " B"]
    value: Float[Array, " B"]
    x: Float[Array, "B n"]
    tight: Bool[Array, "B k"]
    """The rows in the basis. No other has a price."""


@np.errstate(all="ignore")
def judge(
    choices: Choices,
    bounds: Bounds,
    selection: Selection,
    selected: Selected,
    is_closed: Bool[Array, " B"],
    allowance: Float[Array, " B"] | float = 0.0,
    xp: Any = host,
) -> Int[Array, " B"]:
    """A MinimumStatus. `choices` has the declared bounds, and `allowance` is as in `Traits`.

    In a closed problem an infimum is attained, so a bound near the selection's value is enough. With strict rows or
    disequations, a slightly better case could have another status. So the selection must then hold the exact infimum:
    its basis was verified as open, all other leaves are worse, and its basis rests on rows that hold throughout its
    own leaf.
    """
    (status, value, x, tight), c, least = selected, choices.c, bounds.least(choices, xp)
    allowed = allowed_error(c, x, allowance, xp)
    is_near = xp.isfinite(allowed) & (value - least <= _SAFE_SHARE * allowed)
    is_alone = (bounds.elsewhere > value + 2 * allowed) & (selection.forced | ~tight).all(1)
    is_zero_attained = (status == OPTIMAL) & (allowed == 0) & (is_zero(c) | is_zero(x)).all(1)
    bounded = ((status == OPTIMAL) | (status == UNATTAINED)) & is_near & (is_closed | is_alone | is_zero_attained)
    empty = (least == np.inf) | is_plainly_empty(choices)
    return xp.where(empty, INFEASIBLE, xp.where(bounded | (status == UNBOUNDED), status, UNKNOWN))


def is_plainly_empty(choices: Choices) -> Bool[Array, " B"]:
    """Whether a domain is empty, or a clause has no atom. The search takes no such problem."""
    clauses = choices.present().reshape(len(choices.b), choices.b.shape[1] // choices.t, choices.t)
    return (choices.lower > choices.upper).any(1) | ~clauses.any(2).all(1)


def is_closed(batch: Batch, xp: Any = host) -> Bool[Array, " B"]:
    """Whether a problem has neither strict atoms nor disequations."""
    closed = xp.full(len(batch.b), not batch.e.shape[1])
    return closed if batch.strict is None else closed & ~(batch.strict & xp.isfinite(batch.b)).any((1, 2))

"""This module reads the status of a problem that branches from its tree's bounds and one selection's optimum."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model.arrays import Array
from polysa_jax.model.atoms import atoms_of, clause_ends, splits_disequations
from polysa_jax.model.batch import Batch
from polysa_jax.proof.basis.evidence import INFEASIBLE, OPTIMAL, UNATTAINED, UNBOUNDED, UNKNOWN
from polysa_jax.proof.basis.verdict import allowed_error
from polysa_jax.proof.bounding.leaves import DisjunctivePrograms, TreeBound
from polysa_jax.proof.namespace import host
from polysa_jax.proof.rounded import is_subnormal, is_zero

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_SAFE_SHARE = 0.9
"""The gap may take this share of the allowed error. The rest covers the rounding of this comparison itself."""


class Selection(NamedTuple):
    """A `Selection` picks one alternative of each clause of `model.atoms`.

    With whole values for the integers, it is a linear program.
    """

    atoms: Int[Array, "B clauses"]
    """This is the place of the alternative's first atom in its clause."""
    forced: Bool[Array, "B clauses"]
    """The alternative holds throughout the leaf with the best point."""

    @classmethod
    @np.errstate(all="ignore")
    def at(cls, batch: Batch, path: Int[Array, "B path"] | None, x: Float[Array, "B n"], xp: Any = host) -> Selection:
        """Select the alternatives that the path forces, and otherwise those that hold best at the point."""
        problems, shape = DisjunctivePrograms.of(batch, xp.zeros_like(x), xp), batch.b.shape
        path = xp.zeros(problems.b.shape, np.int16) if path is None else path
        residuals, forced = xp.matvec(problems.A, x) - problems.b, problems.holding(path[:, None], xp).reshape(shape)
        sizes = abs(problems.A).max(-1, initial=0) + np.finfo(x.dtype).eps
        misses = xp.where(problems.equal, abs(residuals), residuals) / sizes
        if problems.groups is not None:
            misses = xp.where(problems.present(xp), -problems.groups.least(-misses, xp), np.inf)
        atoms, forced = xp.where(forced, -np.inf, misses.reshape(shape)).argmin(-1), forced.any(-1)
        if batch.alternative is not None:
            atoms = (batch.alternative == atoms[..., None]).argmax(-1)
        if splits_disequations(batch):
            is_above = xp.matvec(batch.D, x) > batch.e
            atoms, forced = xp.concatenate([atoms, is_above], 1), xp.concatenate([forced, xp.zeros_like(is_above)], 1)
        return cls(atoms.astype(np.int32), forced)

    def rows(self, batch: Batch) -> Int[Array, "B clauses"]:
        """Return the first row of each alternative, as `model.atoms` numbers them."""
        _, k, t = batch.b.shape
        return self.atoms + np.r_[0, clause_ends(k, t, self.atoms.shape[1] - k)][:-1].astype(np.int32)

    def of(self, batch: Batch, x: Float[Array, "B n"], xp: Any = host) -> Batch:
        """Return the selected linear programs, whose solutions also solve the problems.

        The integers take the values nearest to `x`.

        A plain clause becomes one row. With integers or conjunctions, every atom has a row.
        """
        if batch.has_plain_clauses:
            places = self.atoms[..., None]
            b, strict, equal = (
                None if one is None else xp.take_along_axis(one, places, 2)
                for one in (batch.b, batch.strict, batch.equal)
            )
            return replace(batch, A=xp.take_along_axis(batch.A, places[..., None], 2), b=b, strict=strict, equal=equal)
        whole = xp.minimum(xp.maximum(xp.rint(x), xp.ceil(batch.lower)), xp.floor(batch.upper))
        program = atoms_of(batch, np if xp is host else xp).selected(self.rows(batch), whole + 0.0, xp)
        if batch.integer is None:
            return program
        # No check accepts NaN. A device may have read a subnormal bound as 0.
        is_inside = (batch.lower <= whole) & ~is_subnormal(batch.lower) & ~is_subnormal(batch.upper)
        return replace(program, lower=xp.where(batch.integer & ~is_inside, np.nan, program.lower))


class ObjectiveBounds(NamedTuple):
    """These are lower bounds on the values of the solutions in the best leaf, and of all other solutions."""

    best_leaf: Float[Array, " B"]
    elsewhere: Float[Array, " B"]

    @classmethod
    def of(
        cls, tree_bound: TreeBound, cutoff: Float[Array, " B"], whole: Bool[Array, " B"], xp: Any = host
    ) -> ObjectiveBounds:
        """Read the bounds from a tree.

        Where the searched box is `whole`, it holds every solution whose value is at most the cutoff.
        """
        elsewhere = xp.minimum(xp.minimum(tree_bound.other_bound, tree_bound.open_bound), cutoff)
        return cls(tree_bound.best_bound, xp.where(tree_bound.sound & whole, elsewhere, -np.inf))

    def least(self, problems: DisjunctivePrograms, xp: Any = host) -> Float[Array, " B"]:
        """Return a lower bound over all solutions.

        Rounding never confirms a bound of exactly 0, but the variables' signs may.
        """
        c, lower, upper = problems.c, problems.lower, problems.upper
        signed = is_zero(c) | ((c > 0) & ((lower > 0) | is_zero(lower))) | ((c < 0) & ((upper < 0) | is_zero(upper)))
        return xp.maximum(xp.minimum(self.best_leaf, self.elsewhere), xp.where(signed.all(1), 0, -np.inf))


class Selected(NamedTuple):
    """`Selected` holds what basis verification proved about the selections' linear programs."""

    status: Int[Array, " B"]
    value: Float[Array, " B"]
    x: Float[Array, "B n"]
    nonbasic: Bool[Array, "B rows"]
    """These rows fix the vertex. No other has a dual value."""


@np.errstate(all="ignore")
def judge(
    problems: DisjunctivePrograms,
    bounds: ObjectiveBounds,
    selection: Selection,
    selected: Selected,
    is_closed: Bool[Array, " B"],
    allowance: Float[Array, " B"] | float = 0.0,
    xp: Any = host,
) -> Int[Array, " B"]:
    """Return each problem's `MinimumStatus`. `problems` have the declared bounds, and `allowance` is as in `Traits`.

    In a closed problem an infimum is attained, so a bound near the selection's value is enough. With strict rows or
    disequations, a slightly better case could have another status. So the selection must then hold the exact infimum:
    its basis was verified as open, all other leaves are worse, and its basis rests on rows that hold throughout its
    own leaf. The values of integers do not.
    """
    (status, value, x, nonbasic), c, least = selected, problems.c, bounds.least(problems, xp)
    allowed = allowed_error(c, x, allowance, xp)
    is_near = xp.isfinite(allowed) & (value - least <= _SAFE_SHARE * allowed)
    k = problems.alternatives // problems.t
    if problems.groups is not None or problems.integer is not None:
        nonbasic = nonbasic[:, : k * problems.t].reshape(len(nonbasic), k, problems.t).any(2)
    is_alone = (bounds.elsewhere > value + 2 * allowed) & (selection.forced[:, :k] | ~nonbasic).all(1)
    if problems.integer is not None:
        is_alone &= ~problems.integer.any(1) & (selection.forced.shape[1] == k)
    is_zero_attained = (status == OPTIMAL) & (allowed == 0) & (is_zero(c) | is_zero(x)).all(1)
    bounded = ((status == OPTIMAL) | (status == UNATTAINED)) & is_near & (is_closed | is_alone | is_zero_attained)
    empty = (least == np.inf) | is_plainly_empty(problems, xp)
    return xp.where(empty, INFEASIBLE, xp.where(bounded | (status == UNBOUNDED), status, UNKNOWN))


def is_plainly_empty(problems: DisjunctivePrograms, xp: Any = host) -> Bool[Array, " B"]:
    """Say whether a domain is empty, or a clause has no atom. The search takes no such problem."""
    clauses = problems.present(xp).reshape(len(problems.b), problems.alternatives // problems.t, problems.t)
    return (problems.lower > problems.upper).any(1) | ~clauses.any(2).all(1)


def is_closed(batch: Batch, xp: Any = host) -> Bool[Array, " B"]:
    """Say whether a problem has neither strict atoms nor disequations, or else only integers."""
    closed = xp.full(len(batch.b), not batch.e.shape[1])
    closed = closed if batch.strict is None else closed & ~(batch.strict & xp.isfinite(batch.b)).any((1, 2))
    return closed if batch.integer is None else closed | batch.integer.all(1)

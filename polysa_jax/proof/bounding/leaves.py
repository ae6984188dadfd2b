"""This module checks the trees of branch and bound. The module `paths` says what a path is.

With integers, a path goes on with one entry for each of its `IntegerSplits`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model.arrays import Array
from polysa_jax.model.batch import Batch
from polysa_jax.proof.bounding.paths import paths_follow, steps_follow
from polysa_jax.proof.namespace import host
from polysa_jax.proof.rounded import flat_rows, is_subnormal, least_gap_by

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int


class Groups(NamedTuple):
    """`Groups` say which rows form each alternative. An alternative without rows is absent."""

    owners: Int[Array, "B m"]
    """This is the alternative of each row, or `alternatives` for a row that is left out."""
    alternatives: int

    @classmethod
    def of(cls, alternative: Int[Array, "B k t"], xp: Any = host) -> Groups:
        """Build the groups from a batch's `alternative` array. Where a clause has only -1, its atoms stand alone."""
        count, k, t = alternative.shape
        numbers = xp.where((alternative < 0).all(2, keepdims=True), np.arange(t, dtype=np.int32), alternative)
        owners = xp.where(numbers < 0, k * t, numbers + t * np.arange(k, dtype=np.int32)[:, None])
        return cls(owners.reshape(count, k * t), k * t)

    def least(self, of_rows: Float[Array, "B *each m"], xp: Any) -> Float[Array, "B *each alternatives"]:
        return xp.least_by(of_rows, self._owners_like(of_rows), self.alternatives)

    def of_rows(self, of_alternatives: Bool[Array, "B *each alternatives"], xp: Any) -> Bool[Array, "B *each m"]:
        with_none = xp.concatenate([of_alternatives, xp.zeros((*of_alternatives.shape[:-1], 1), bool)], -1)
        return xp.take_along_axis(with_none, self._owners_like(with_none), -1)

    def ends(self, xp: Any) -> tuple[Float[Array, "B alternatives"], Float[Array, "B alternatives"]]:
        """Return the first and the last row of each alternative."""
        rows = xp.broadcast_to(xp.arange(self.owners.shape[1], dtype=np.float32), self.owners.shape)
        return self.least(rows, xp), -self.least(-rows, xp)

    def _owners_like(self, array: Array) -> Int[Array, "B *ones m"]:
        return self.owners.reshape(len(self.owners), *[1] * (array.ndim - 2), self.owners.shape[1])


class IntegerSplits(NamedTuple):
    """These are branches on integers, as in `kernels.bounding`.

    Side j is `x[j] <= limit`, and side n + j is `-x[j] <= limit`.

    Where that fails, the opposite side holds with `-limit - 1`.
    """

    sides: Int[Array, "*paths splits"]
    limits: Float[Array, "*paths splits"]


class DisjunctivePrograms(NamedTuple):
    """Each program minimises `c x` in a box, where one of each `t` alternatives must hold.

    An alternative with `b = -inf` is absent.
    """

    lower: Float[Array, "B n"]
    upper: Float[Array, "B n"]
    A: Float[Array, "B m n"]
    b: Float[Array, "B m"]
    equal: Bool[Array, "B m"]
    c: Float[Array, "B n"]
    t: int
    groups: Groups | None = None
    """Without these, each row is an alternative."""
    integer: Bool[Array, "B n"] | None = None

    @classmethod
    def of(cls, batch: Batch, c: Float[Array, "B n"], xp: Any = host) -> DisjunctivePrograms:
        """Build the programs that minimise `c x` over a batch.

        Strict rows count as closed, disequations are left out, and the bounds of integers become whole.
        """
        (A, b), lower, upper, integer = flat_rows(batch), batch.lower, batch.upper, batch.integer
        equal = xp.zeros(b.shape, bool) if batch.equal is None else batch.equal.reshape(b.shape)
        groups = None if batch.alternative is None else Groups.of(batch.alternative, xp)
        if integer is not None:
            lower, upper = xp.where(integer, xp.ceil(lower), lower), xp.where(integer, xp.floor(upper), upper)
        return cls(lower, upper, A, b, equal, c, batch.A.shape[2], groups, integer)

    def take(self, indices: Any) -> DisjunctivePrograms:
        """Return the problems at these indices."""
        groups = self.groups and self.groups._replace(owners=self.groups.owners[indices])
        integer = None if self.integer is None else self.integer[indices]
        arrays = (array[indices] for array in self[:6])
        return DisjunctivePrograms(*arrays, self.t, groups, integer)  # type: ignore[call-arg]

    def within(self, lower: Float[Array, "B n"], upper: Float[Array, "B n"], xp: Any = host) -> DisjunctivePrograms:
        """Return the problems in another box, which is widened until the bounds of integers are whole."""
        if self.integer is not None:
            lower, upper = xp.where(self.integer, xp.floor(lower), lower), xp.where(self.integer, xp.ceil(upper), upper)
        return self._replace(lower=lower, upper=upper)

    def as_batch(self) -> Batch:
        """Turn problems that came from a batch back into one, on the host."""
        count, m, n = self.A.shape
        atoms = count, m // self.t, self.t
        A, b, equal = self.A.reshape(*atoms, n), self.b.reshape(atoms), self.equal.reshape(atoms)
        numbers = self.groups and np.where(self.groups.owners < m, self.groups.owners % self.t, -1).reshape(atoms)
        no_disequations = np.zeros((count, 0, n)), np.zeros((count, 0))
        return Batch(self.lower, self.upper, A, b, *no_disequations, None, equal, None, self.integer, numbers)

    @property
    def alternatives(self) -> int:
        return self.b.shape[1] if self.groups is None else self.groups.alternatives

    def present(self, xp: Any = host) -> Bool[Array, "B alternatives"]:
        rows = self.b != -np.inf
        return rows if self.groups is None else self.groups.least(rows.astype(np.float32), xp) == 1

    def holding(self, paths: Int[Array, "B L path"], xp: Any = host) -> Bool[Array, "B L alternatives"]:
        """Mark the alternatives that each path assumes, or that are the last ones left in their clauses."""
        paths = paths[..., : self.alternatives]
        clauses = *paths.shape[:2], self.alternatives // self.t, self.t
        possible = ((paths >= 0) & self.present(xp)[:, None]).reshape(clauses)
        last_left = possible & (possible.sum(-1, dtype=paths.dtype) == 1)[..., None]
        return (paths > 0) | last_left.reshape(paths.shape)

    def in_force(
        self, paths: Int[Array, "B L path"], xp: Any = host
    ) -> tuple[Bool[Array, "B L m"], Bool[Array, "B L m"]]:
        """Mark the rows that hold on each path, and those whose reverse does.

        A conjunction that fails implies nothing.
        """
        true, false = self.holding(paths, xp), paths[..., : self.alternatives] < 0
        if self.groups is not None:
            first, last = self.groups.ends(xp)
            true, false = (self.groups.of_rows(one, xp) for one in (true, false & (first == last)[:, None]))
        return true, false & ~self.equal[:, None]

    def always(self, xp: Any = host) -> Bool[Array, "B m"]:
        """Mark the rows that must hold whichever alternatives are chosen."""
        return self.in_force(xp.zeros((len(self.b), 1, self.alternatives), np.int16), xp)[0][:, 0]

    def boxes(
        self, paths: Int[Array, "B L path"], splits: IntegerSplits | None, xp: Any = host
    ) -> tuple[Float[Array, "B L_or_1 n"], Float[Array, "B L_or_1 n"]]:
        """Return the variables' bounds on each path.

        A split counts only if its two sides hold every whole number between them.
        """
        lower, upper, n = self.lower[:, None], self.upper[:, None], self.lower.shape[1]
        if splits is None or self.integer is None:
            return lower, upper
        (sides, limits), taken = splits, paths[..., self.alternatives :]
        is_whole = (xp.floor(limits) == limits) & ~is_subnormal(limits)
        is_whole &= abs(limits) < 2.0 ** np.finfo(limits.dtype).nmant
        counts = (taken != 0) & is_whole & xp.take_along_axis(self.integer[:, None], sides % n, -1)
        sides, limits = xp.where(taken < 0, sides + n, sides) % (2 * n), xp.where(taken < 0, -limits - 1, limits)
        ends = xp.least_by(xp.where(counts, limits, np.inf), sides, 2 * n)
        return xp.maximum(lower, -ends[..., n:]), xp.minimum(upper, ends[..., :n])


@np.errstate(all="ignore")
def leaf_bounds(
    problems: DisjunctivePrograms,
    paths: Int[Array, "B L path"],
    splits: IntegerSplits | None,
    y: Float[Array, "B L m"],
    refuted: Bool[Array, "B L"],
    xp: Any = host,
    upward: bool = False,
) -> Float[Array, "B L"]:
    """Return a lower bound on the value of every point of the box that agrees with each path.

    Where a leaf claims to be `refuted`, the bound is infinite, with a sign that says whether the claim holds.
    Multipliers with a sign that their path does not allow are left out. For `upward`, see `least_gap_by`.
    """
    (true, false), b = problems.in_force(paths, xp), problems.b[:, None]
    allowed = ((true & ((y > 0) | problems.equal[:, None])) | (false & (y < 0))) & xp.isfinite(b)
    weights = xp.concatenate([xp.where(allowed, y, 0), (~refuted[..., None]).astype(y.dtype)], -1)
    matrix = xp.concatenate([problems.A, problems.c[:, None]], 1)
    limits = xp.concatenate([b, xp.zeros((len(b), 1, 1), b.dtype)], -1)
    gaps = least_gap_by(xp.matmul, problems.boxes(paths, splits, xp), matrix, limits, weights, xp, upward)
    return xp.where(refuted, xp.where(gaps > 0, np.inf, -np.inf), gaps).astype(y.dtype)


class TreeBound(NamedTuple):
    """A `TreeBound` holds what the leaves of each problem's search have proved so far."""

    path: Int[Array, "B path"]
    """The search must go on from this path."""
    sound: Bool[Array, " B"]
    """The search has skipped no case."""
    best_path: Int[Array, "B path"]
    best_bound: Float[Array, " B"]
    """`best_path` and `best_bound` belong to the leaf with the best point."""
    other_bound: Float[Array, " B"]
    """This is the least bound of all the other leaves."""
    open_bound: Float[Array, " B"]
    """This bounds the cases that are left, and is infinite once there are none."""
    splits: IntegerSplits | None
    """These are the integer splits of `path`."""

    @classmethod
    def blank(cls, count: int, alternatives: int, dtype: Any, xp: Any = host, splits: int = 0) -> TreeBound:
        path, best_path = (xp.zeros((count, alternatives + splits), np.int16) for _ in range(2))
        best, other = (xp.full(count, np.inf, dtype) for _ in range(2))
        unused = IntegerSplits(*(xp.zeros((count, splits), kind) for kind in (np.int32, dtype))) if splits else None
        return cls(path, xp.ones(count, bool), best_path, best, other, xp.full(count, -np.inf, dtype), unused)


class Steps(NamedTuple):
    """`Steps` hold what some searches report of one round."""

    reached: Bool[Array, "B steps"]
    solved: Bool[Array, "B steps"]
    refuted: Bool[Array, "B steps"]
    paths: Int[Array, "B steps path"]
    y: Float[Array, "B steps m"]
    end: Int[Array, "B path"]
    stack: Float[Array, "B slots m"]
    """These multipliers bound the open cases, starting with the shallowest."""
    splits: IntegerSplits | None = None
    """These are the integer splits of `paths`. The last step's are also those of `end`."""


def _splits_stay(tree_bound: TreeBound, steps: Steps, xp: Any) -> Bool[Array, " B"] | bool:
    """Say whether each split that a step keeps or reverses is still the same split."""
    if steps.splits is None or tree_bound.splits is None:
        return True

    def earlier(first: Array, rest: Array) -> Array:
        return xp.concatenate([first[:, None], rest[:, :-1]], 1)

    count = steps.splits.sides.shape[2]
    before, after = earlier(tree_bound.path[:, -count:], steps.paths[..., -count:]), steps.paths[..., -count:]
    sides, limits = map(earlier, tree_bound.splits, steps.splits)
    is_inherited = (before != 0) & ((after == before) | (after == -abs(before)))
    return (~is_inherited | ((sides == steps.splits.sides) & (limits == steps.splits.limits))).all((1, 2))


def bound_after(
    tree_bound: TreeBound, problems: DisjunctivePrograms, steps: Steps, xp: Any = host, upward: bool = False
) -> TreeBound:
    """Check one more round of each search, and return the new bounds. An audit rounds its bounds `upward`."""
    reached, solved, refuted, paths, y, end, stack, splits = steps
    last_splits = splits and IntegerSplits(*(part[:, -1:] for part in splits))
    first_choice = xp.where(end > 0, end, np.iinfo(np.int16).max).min(1, keepdims=True)
    trunk = xp.where(abs(end) < first_choice, end, 0)[:, None]
    open_bound = leaf_bounds(problems, trunk, last_splits, stack[:, :1], xp.zeros((len(end), 1), bool), xp, upward)
    steady, covered = steps_follow(paths, reached, end, xp)
    steady &= paths_follow(tree_bound.path, paths[:, 0], False, xp) & _splits_stay(tree_bound, steps, xp)
    bounds = xp.where(reached, leaf_bounds(problems, paths, splits, y, refuted, xp, upward), np.inf)
    numbers = xp.arange(reached.shape[1])
    best = xp.where(reached & solved, numbers, -1).max(1)
    improved, every = best >= 0, xp.arange(len(best))
    others = xp.where(numbers == best[:, None], tree_bound.best_bound[:, None], bounds).min(1)
    return TreeBound(
        end,
        tree_bound.sound & steady,
        xp.where(improved[:, None], paths[every, best], tree_bound.best_path),
        xp.where(improved, bounds[every, best], tree_bound.best_bound),
        xp.minimum(tree_bound.other_bound, others),
        xp.where(covered, np.inf, open_bound[:, 0]),
        last_splits and IntegerSplits(*(part[:, 0] for part in last_splits)),
    )

"""Checks the trees of branch and bound. Paths are those of `proof.trees`, with alternatives in place of atoms."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.model.arrays import Array
from polysa_jax.model.batch import Batch
from polysa_jax.proof.namespace import host
from polysa_jax.proof.rounded import flat_rows, least_gap_by
from polysa_jax.proof.trees import paths_follow, steps_follow


class Groups(NamedTuple):
    """Which rows form each alternative. It has the fields of the kernel's `Grouping`."""

    members: Int[Array, "alternatives width"]
    owners: Int[Array, " m"]
    negatable: Bool[Array, " m"]


class Choices(NamedTuple):
    """Minimise `c x` in a box, where one of each `t` alternatives holds. An alternative with `b = -inf` is absent."""

    lower: Float[Array, "B n"]
    upper: Float[Array, "B n"]
    A: Float[Array, "B m n"]
    b: Float[Array, "B m"]
    equal: Bool[Array, "B m"]
    c: Float[Array, "B n"]
    t: int
    groups: Groups | None = None
    """Without these, each row is an alternative."""

    @classmethod
    def of(cls, batch: Batch, c: Float[Array, "B n"], xp: Any = host) -> Choices:
        """Strict rows count as closed, and disequations are left out."""
        A, b = flat_rows(batch)
        equal = xp.zeros(b.shape, bool) if batch.equal is None else batch.equal.reshape(b.shape)
        return cls(batch.lower, batch.upper, A, b, equal, c, batch.A.shape[2])

    def take(self, indices: Any) -> Choices:
        """Some of the problems."""
        return Choices(*(array[indices] for array in self[:6]), self.t, self.groups)  # type: ignore[call-arg]

    def as_batch(self) -> Batch:
        """On the host, for problems without groups."""
        count, m, n = self.A.shape
        atoms = count, m // self.t, self.t
        A, b, equal = self.A.reshape(*atoms, n), self.b.reshape(atoms), self.equal.reshape(atoms)
        return Batch(self.lower, self.upper, A, b, np.zeros((count, 0, n)), np.zeros((count, 0)), equal=equal)

    def present(self) -> Bool[Array, "B alternatives"]:
        rows = self.b != -np.inf
        return rows if self.groups is None else rows[:, self.groups.members].all(-1)

    def in_force(self, paths: Int[Array, "B L alternatives"]) -> tuple[Bool[Array, "B L m"], Bool[Array, "B L m"]]:
        """The rows that hold on each path, and those whose reverse does."""
        possible = ((paths >= 0) & self.present()[:, None]).reshape(*paths.shape[:2], paths.shape[2] // self.t, self.t)
        last_left = possible & (possible.sum(-1, dtype=paths.dtype) == 1)[..., None]
        true, false = (paths > 0) | last_left.reshape(paths.shape), paths < 0
        if self.groups is None:
            return true, false & ~self.equal[:, None]
        return true[..., self.groups.owners], false[..., self.groups.owners] & self.groups.negatable


@np.errstate(all="ignore")
def leaf_bounds(
    choices: Choices,
    paths: Int[Array, "B L alternatives"],
    y: Float[Array, "B L m"],
    refuted: Bool[Array, "B L"],
    xp: Any = host,
    upward: bool = False,
) -> Float[Array, "B L"]:
    """A lower bound on the value of every point of the box that agrees with each path.

    Where a leaf claims to be `refuted`, the bound is infinite, with a sign that says whether the claim holds.
    Multipliers with a sign that their path does not allow are left out. For `upward`, see `least_gap_by`.
    """
    (true, false), b = choices.in_force(paths), choices.b[:, None]
    allowed = ((true & ((y > 0) | choices.equal[:, None])) | (false & (y < 0))) & xp.isfinite(b)
    weights = xp.concatenate([xp.where(allowed, y, 0), (~refuted[..., None]).astype(y.dtype)], -1)
    matrix = xp.concatenate([choices.A, choices.c[:, None]], 1)
    limits = xp.concatenate([b, xp.zeros((len(b), 1, 1), b.dtype)], -1)
    box = choices.lower[:, None], choices.upper[:, None]
    gaps = least_gap_by(xp.matmul, box, matrix, limits, weights, xp, upward)
    return xp.where(refuted, xp.where(gaps > 0, np.inf, -np.inf), gaps).astype(y.dtype)


def followed(
    start: Int[Array, "B alternatives"],
    paths: Int[Array, "B steps alternatives"],
    reached: Bool[Array, "B steps"],
    end: Int[Array, "B alternatives"],
    floors: Int[Array, " B"],
    xp: Any = host,
) -> tuple[Bool[Array, " B"], Bool[Array, " B"]]:
    """Whether each search went from `start` to `end` without skipping a case, and whether it finished all of them."""
    steady, finished = steps_follow(paths, reached, end, floors, xp)
    return steady & paths_follow(start, paths[:, 0], False, xp), finished


def open_cases(path: Int[np.ndarray, " alternatives"], floor: int) -> Iterator[Int[np.ndarray, " alternatives"]]:
    """The cases below `floor` that a search on this path has not finished: from the shallowest, to the path itself."""
    for alternative in sorted(np.flatnonzero(path > floor), key=path.__getitem__):
        other = np.where(abs(path) < path[alternative], path, 0)
        other[alternative] = -path[alternative]
        yield other
    yield path


class Tally(NamedTuple):
    """What the leaves of each problem's search have proved so far."""

    path: Int[Array, "B alternatives"]
    """Where the search must go on."""
    sound: Bool[Array, " B"]
    """It has skipped no case."""
    best_path: Int[Array, "B alternatives"]
    best_bound: Float[Array, " B"]
    """These two are of the leaf with the best point."""
    other_bound: Float[Array, " B"]
    """The least of all the other leaves."""
    open_bound: Float[Array, " B"]
    """Of the cases that are left; infinite once there are none."""

    @classmethod
    def blank(cls, count: int, alternatives: int, dtype: Any, xp: Any = host) -> Tally:
        path, best_path = (xp.zeros((count, alternatives), np.int16) for _ in range(2))
        best, other = (xp.full(count, np.inf, dtype) for _ in range(2))
        return cls(path, xp.ones(count, bool), best_path, best, other, xp.full(count, -np.inf, dtype))


class Steps(NamedTuple):
    """What some searches report of a round."""

    reached: Bool[Array, "B steps"]
    solved: Bool[Array, "B steps"]
    refuted: Bool[Array, "B steps"]
    paths: Int[Array, "B steps alternatives"]
    y: Float[Array, "B steps m"]
    end: Int[Array, "B alternatives"]
    stack: Float[Array, "B slots m"]
    """Multipliers that bound the open cases, from the shallowest."""


def tallied(tally: Tally, choices: Choices, steps: Steps, xp: Any = host, upward: bool = False) -> Tally:
    """With one more round of each search. An audit rounds its bounds `upward`."""
    reached, solved, refuted, paths, y, end, stack = steps
    first_choice = xp.where(end > 0, end, np.iinfo(np.int16).max).min(1, keepdims=True)
    trunk = xp.where(abs(end) < first_choice, end, 0)[:, None]
    open_bound = leaf_bounds(choices, trunk, stack[:, :1], xp.zeros((len(end), 1), bool), xp, upward)[:, 0]
    steady, covered = followed(tally.path, paths, reached, end, xp.zeros(len(end), end.dtype), xp)
    bounds = xp.where(reached, leaf_bounds(choices, paths, y, refuted, xp, upward), np.inf)
    numbers = xp.arange(reached.shape[1])
    best = xp.where(reached & solved, numbers, -1).max(1)
    improved, every = best >= 0, xp.arange(len(best))
    others = xp.where(numbers == best[:, None], tally.best_bound[:, None], bounds).min(1)
    return Tally(
        end,
        tally.sound & steady,
        xp.where(improved[:, None], paths[every, best], tally.best_path),
        xp.where(improved, bounds[every, best], tally.best_bound),
        xp.minimum(tally.other_bound, others),
        xp.where(covered, np.inf, open_bound),
    )

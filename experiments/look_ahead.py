"""The papers' baselines are Forward Checking and Real Full Look-Ahead, on domains discretised to whole steps.

Both assign the variable with the fewest values left, lowest value first, and then remove each value of the
other variables that no atom of some clause can support. Forward Checking makes one such pass; Real Full
Look-Ahead repeats it until nothing changes. Their "no solution" holds for the grid only.
"""

import time
from typing import NamedTuple

import numpy as np

from polysa_jax.kernels.selection import sample
from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.papers.selector import Selector


class Search(NamedTuple):
    point: np.ndarray | None
    finished: bool
    seconds: float
    checks: int
    """This counts the atoms and the disequations that were evaluated."""


class _Backtracker:
    def __init__(self, batch, index, full, budget):
        lower, upper = batch.lower[index], batch.upper[index]
        self.grid = lower[:, None] + np.arange(int((upper - lower).max()) + 1)
        self.start = self.grid <= upper[:, None]
        self.D, self.e, self.full, self.budget, self.checks = batch.D[index], batch.e[index], full, budget, 0

    def revised(self, allowed, A, b):
        """Prune the domains in one pass over the clauses, each after the last. Return None if a domain empties."""
        allowed, rows = allowed.copy(), np.arange(len(allowed))
        for atoms, limits in zip(A, b, strict=True):
            self.checks += len(atoms)
            low, high = self.grid[rows, allowed.argmax(1)], self.grid[rows, -1 - allowed[:, ::-1].argmax(1)]
            least = np.minimum(atoms * low, atoms * high)
            threshold = (limits[:, None] - least.sum(1, keepdims=True) + least) / atoms
            at_most = np.where(atoms > 0, threshold, -np.inf).max(0)[:, None]
            at_least = np.where(atoms < 0, threshold, np.inf).min(0)[:, None]
            allowed &= (self.grid <= at_most) | (self.grid >= at_least)
            if not allowed.any(1).all():
                return None
        return allowed

    def search(self, allowed, unassigned, A, b):
        self.budget.tick()
        while True:
            before, allowed = allowed, self.revised(allowed, A, b)
            if allowed is None:
                return None
            if not self.full or (allowed == before).all():
                break
        if not unassigned:
            self.checks += len(self.e)
            point = self.grid[allowed]
            return point if (self.D @ point != self.e).all() else None
        variable = min(unassigned, key=lambda column: allowed[column].sum())
        for value in np.flatnonzero(allowed[variable]):
            narrowed = allowed.copy()
            narrowed[variable] = np.arange(allowed.shape[1]) == value
            if (point := self.search(narrowed, unassigned - {variable}, A, b)) is not None:
                return point
        return None


def csa_scores(batch):
    n = batch.A.shape[3]
    high, counts = sample(0, n, n)
    corners = np.where(high[counts], batch.upper[:, None], batch.lower[:, None])
    return (batch.A @ corners[:, None].mT <= batch.b[..., None]).mean(3)


def _preprocessed(batch, index, budget):
    """Yield the selections as CSA and COA order them: the likeliest first, each with its tightest row first."""
    A, b = batch.A[index], batch.b[index]
    rows, scores = np.arange(len(A)), csa_scores(batch[index : index + 1])[0]
    for selection in Selector(scores.tolist(), budget):
        order = np.argsort(scores[rows, selection], kind="stable")
        yield A[rows, selection][order, None], b[rows, selection][order, None]


def solve(batch, index, full, preprocess, limit):
    """Solve one problem by Real Full Look-Ahead if `full`, or else by Forward Checking.

    No coefficient may be zero, as in the families.
    """
    began, budget = time.perf_counter(), Budget(limit)
    backtracker, point, finished = _Backtracker(batch, index, full, budget), None, True
    try:
        for A, b in _preprocessed(batch, index, budget) if preprocess else [(batch.A[index], batch.b[index])]:
            if (point := backtracker.search(backtracker.start, set(range(A.shape[2])), A, b)) is not None:
                break
    except LimitReached:
        finished = False
    return Search(point, finished, time.perf_counter() - began, backtracker.checks)

"""This module runs branch and bound on a batch in a finite box, with one tree for each problem.

The trees grow on the device, in `xla.trees`. The host checks all their leaves, or audits a sample of the trees.
"""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from polysa_jax.model.packing import Packed
from polysa_jax.proof.bounding import boxes
from polysa_jax.proof.bounding.leaves import DisjunctivePrograms, bound_after
from polysa_jax.solvers import audit
from polysa_jax.solvers.settings import Settings
from polysa_jax.xla import trees
from polysa_jax.xla.answers import without_disequations
from polysa_jax.xla.launch import Launcher, within_memory
from polysa_jax.xla.loading import capacity_for_minima, load
from polysa_jax.xla.programs import signature
from polysa_jax.xla.trees import Findings, Log

WORK_PER_STEP = 4
"""A step counts for this much in a problem's allowance of work."""


def _rows_of(arrays: Any, indices: np.ndarray) -> Any:
    return jax.tree.map(lambda array: array[indices], arrays)


class Witness:
    """This `trees.Watch` checks every leaf on the host, with its bounds rounded `upward` for an audit.

    Its `tasks` are the host's own copy of the problems that a chunk of this length has at these rising `indices`.
    """

    def __init__(
        self, run: Launcher, tasks: trees.TreeBatch, t: int, indices: np.ndarray, length: int, upward: bool
    ) -> None:
        self.run, self.problems, self.upward = run, tasks.disjunctive(t), upward
        self.places = np.searchsorted(indices, run.problems(length)).reshape(run.devices, -1)
        self.tree_bound = tasks.blank_bound(np)

    def __call__(self, log: Log) -> None:
        (places, busy), steps = jax.tree.map(self.run.download, log)
        owners = np.take_along_axis(self.places, places.reshape(self.run.devices, -1), 1).ravel()[busy]
        found = bound_after(
            _rows_of(self.tree_bound, owners), self.problems.take(owners), _rows_of(steps, busy), upward=self.upward
        )
        for whole, part in zip(*map(jax.tree.leaves, (self.tree_bound, found)), strict=True):
            whole[owners] = part


def _search_chunk(
    run: Launcher, length: int, problems: DisjunctivePrograms, settings: Settings, steps: int, dives: bool
) -> Findings:
    """Search a chunk, and check or audit the findings on the host.

    A dive's bounds are not used, so they need neither.
    """

    def searched(some: DisjunctivePrograms, is_watched: bool) -> Findings:
        run.shapes = None
        loaded = load(run, Packed.of_batch(some.as_batch()), length, some.c)
        tasks = run(trees.pad_for_trees, without_disequations(loaded.batch), loaded.c)
        run.shapes, todo = signature(tasks), run.staged(np.ones(len(some.c), bool), length, False)
        on_both = trees.pad_for_trees(some.as_batch(), some.c, np), some.t, np.arange(len(some.c))
        witness = Witness(run, *on_both, length, upward=not on_host) if is_watched else None
        found = run.read(trees.search(run, tasks, todo, some.t, steps, np.bool_(dives), witness), len(some.c))
        settings.budget.tick()
        return found if witness is None else found._replace(tree_bound=witness.tree_bound)

    on_host = settings.checks_on_host
    found = searched(problems, on_host and not dives)
    program = run.kind, run.sizing, run.shapes
    if not on_host and not dives and len(chosen := audit.sample_trees(program, found.tree_bound.sound)):
        again = searched(problems.take(chosen), True).tree_bound
        audit.confirm_tree_bounds(program, _rows_of(found.tree_bound, chosen), again, settings)
    return found


def searched_in(
    problems: DisjunctivePrograms, box: boxes.Box, settings: Settings, steps: int, dives: bool = False
) -> Findings:
    """Search each problem within this box for so many steps. A search that `dives` ends at its first point."""
    boxed, (count, m, n) = problems.within(*box), problems.A.shape
    shape = n, m // problems.t, problems.t, 0

    def in_chunks(run: Launcher, length: int) -> Findings:
        spans = (slice(start, start + length) for start in range(0, count, length))
        parts = [_search_chunk(run, length, boxed.take(span), settings, steps, dives) for span in spans]
        found: Findings = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
        return found._replace(x=found.x[:, :n])

    return within_memory(settings, (searched_in, shape), lambda sizing: capacity_for_minima(shape, sizing), in_chunks)

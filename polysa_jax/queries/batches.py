"""What the queries over many problems share: which of them floats can take, and how the rest wait their turn."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Int

from polysa_jax.methods import Auto
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import Budget
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import System
from polysa_jax.queries import duals
from polysa_jax.solvers.packing import Packed, fits_lanes, layout_of, shape_of, suits_device
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import TINY_SYSTEM

_MAX_TREE_VARIABLES = 512
"""Branch and bound keeps dozens of square matrices of this size for each lane."""


def _fits(n: int, k: int, t: int) -> bool:
    return fits_lanes(n, k, t) and (t == 1 or (k > 0 and n <= _MAX_TREE_VARIABLES))


def _is_plain(system: System) -> bool:
    """Whether arrays state it as it was written. An atom in several clauses is part of a conjunction multiplied out."""
    if system.booleans or layout_of(system).rest:
        return False
    atoms = [atom for clause in system.clauses for atom in clause]
    return suits_device(system) if system.is_convex else all(system.clauses) and len(atoms) == len(set(atoms))


def float_groups(
    problems: Batch | list[Problem], settings: Settings, among: Iterable[int] | None = None
) -> Iterator[tuple[Int[np.ndarray, " members"], Packed]]:
    """The problems that the device can optimise, by shape. For a list, `among` narrows the choice."""
    if not isinstance(settings.method, Auto) or not len(problems):
        return
    if isinstance(problems, Batch):
        n, k, t, _ = (packed := Packed.of_batch(problems)).shape
        if _fits(n, k, t):
            yield np.arange(len(problems)), packed
        return
    groups = defaultdict(list)
    for index in range(len(problems)) if among is None else among:
        system = problems[index].system
        if system.size > TINY_SYSTEM and _is_plain(system) and _fits(*shape_of(system)[:3]):
            groups[shape_of(system)].append(index)
    for members in groups.values():
        yield np.array(members), Packed.of_systems([problems[index].system for index in members])


def for_floats(problems: Batch | list[Problem], settings: Settings) -> Settings:
    """The host proves the bases of a list. That costs less than packing them, and spares compiling for each shape."""
    return settings if isinstance(problems, Batch) else replace(settings, check="host")


def widest(problems: Batch | list[Problem]) -> tuple[int, int]:
    """The most variables and the most dual values that one of them has. A batch's disequations do not count."""
    if isinstance(problems, Batch):
        return problems.A.shape[3], problems.A.shape[1]
    return max((len(one.shown) for one in problems), default=0), max(map(duals.count, problems), default=0)


def while_time_lasts(left: Bool[np.ndarray, " B"], settings: Settings) -> Iterator[int]:
    """The marked problems, until a limit is reached."""
    return itertools.takewhile(lambda _: not settings.budget.overrun, np.flatnonzero(left).tolist())


def afresh(settings: Settings) -> Settings:
    """With the whole time limit again, for an exact result that is asked for later."""
    return replace(settings, budget=Budget(settings.budget.time_limit))

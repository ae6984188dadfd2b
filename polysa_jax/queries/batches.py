"""This module tells the queries over many problems which ones floats can take, and lets the rest wait their turn."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from polysa_jax.methods import Auto
from polysa_jax.model.batch import Batch
from polysa_jax.model.orientation import dual_count
from polysa_jax.model.packing import Packed, layout_of, shape_of, suits_floats
from polysa_jax.model.system import System
from polysa_jax.solvers.engine import TINY_SYSTEM
from polysa_jax.solvers.routes import needs_jax, route_for, route_of
from polysa_jax.solvers.scenarios import Problems, Scenarios
from polysa_jax.solvers.settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Bool, Int


def _is_plain(system: System) -> bool:
    """Say whether arrays state a system as written.

    An atom in several clauses comes from a conjunction multiplied out.
    """
    if system.booleans or layout_of(system).rest:
        return False
    atoms = [atom for clause in system.clauses for atom in clause]
    return suits_floats(system) if system.is_convex else all(system.clauses) and len(atoms) == len(set(atoms))


def float_groups(
    problems: Problems, settings: Settings, among: Iterable[int] | None = None
) -> Iterator[tuple[Int[np.ndarray, " members"], Packed]]:
    """Yield the problems that floats can optimise, in groups of one shape. For a list, `among` narrows the choice."""
    if not isinstance(settings.method, Auto) or not len(problems):
        return
    if isinstance(problems, Batch):
        if route_for(settings, packed := Packed.of_batch(problems)).minimize:
            yield np.arange(len(problems)), packed
        return
    if isinstance(problems, Scenarios):
        if (template := problems.template(None)) is not None:
            yield from ((members, problems.packed(template, members)) for members in problems.chunks(template))
        return
    groups = defaultdict(list)
    for index in range(len(problems)) if among is None else among:
        system = problems[index].system
        if system.size > TINY_SYSTEM and _is_plain(system) and route_of(settings, shape_of(system)).minimize:
            groups[shape_of(system), bool(system.integers)].append(index)
    for members in groups.values():
        if route_for(settings, packed := Packed.of_systems([problems[index].system for index in members])).minimize:
            yield np.array(members), packed


def for_floats(problems: Problems, packed: Packed, settings: Settings) -> Settings:
    """Return settings under which the host checks a list in place of JAX.

    That costs less than packing the list, and spares compiling for each shape.
    """
    return (
        settings
        if not isinstance(problems, list) or not needs_jax(settings, packed.shape)
        else replace(settings, check="host")
    )


def widest(problems: Problems) -> tuple[int, int]:
    """Return the most variables and the most dual values that a problem has. A batch's disequations do not count."""
    if isinstance(problems, Batch):
        return problems.A.shape[3], problems.A.shape[1]
    problems = [problems.model] if isinstance(problems, Scenarios) else problems
    return max((len(one.shown) for one in problems), default=0), max(map(dual_count, problems), default=0)


def while_time_lasts(left: Bool[np.ndarray, " B"], settings: Settings) -> Iterator[int]:
    """Yield the indices of the marked problems, until a limit is reached."""
    return itertools.takewhile(lambda _: not settings.budget.overrun, np.flatnonzero(left).tolist())

"""The kernels' float evidence, read back as exact points and proof steps."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from gmpy2 import mpq

from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE, ZERO, exact
from polysa_jax.model.system import Point, System
from polysa_jax.proof.steps import Branch, Farkas, Proof, Split, Step
from polysa_jax.proof.trees import Leaves


def exact_point(system: System, x: np.ndarray) -> Point:
    """Within the bounds. It has no entries for the variables that lowering added after those of `x`."""
    point = []
    for variable, value in zip(system.variables, map(exact, x.tolist()), strict=False):
        value = value if variable.lower is None else max(value, variable.lower)
        point.append(value if variable.upper is None else min(value, variable.upper))
    return point


def farkas_step(weights: Iterable[tuple[int, float]]) -> Farkas:
    """An atom that several clauses share gets the sum of its weights."""
    multipliers: dict[Any, Any] = {}
    for atom, weight in weights:
        if weight:
            multipliers[atom] = multipliers.get(atom, ZERO) + mpq(weight)
    return Farkas(multipliers)


def assumptions(
    system: System, rows: Sequence[int], t: int, path: Sequence[int], below: int = 0
) -> list[tuple[int, int]]:
    """The atoms that a path decides below some depth, from the top, each with its signs."""
    decided = sorted((abs(level), number) for number, level in enumerate(path) if abs(level) > below)
    atoms = ((system.clauses[rows[number // t]][number % t], path[number] > 0) for _, number in decided)
    return [(atom, (system.row(atom) if holds else system.row(atom).negation()).signs) for atom, holds in atoms]


def tree_steps(
    system: System, rows: Sequence[int], limits: np.ndarray, leaves: Leaves, repaired: Mapping[int, Proof] | None = None
) -> list[Step]:
    """The binary tree as proof steps: a split for each assumption, and a branch where a clause forces an atom.

    `repaired` holds proofs for the leaves whose multipliers will not do.
    """
    t = limits.shape[1]
    steps: list[Step] = []
    for leaf, path in enumerate(leaves.paths.tolist()):
        new = assumptions(system, rows, t, path, below=-min(0, *path))
        steps += [Split(atom, (holds, signs.ANY ^ holds)) for atom, holds in new]
        if repaired and leaf in repaired:
            steps += repaired[leaf]
            continue
        atoms, weights = leaves.atoms[leaf].tolist(), leaves.weights[leaf].tolist()
        used = []
        for number, weight in zip(atoms, weights, strict=True):
            if not weight:
                continue
            clause = system.clauses[rows[number // t]]
            atom = clause[number % t]
            used.append((atom, weight))
            if not path[number] and len(clause) > 1:
                others = [position for position in range(len(clause)) if position != number % t]
                steps.append(Branch(rows[number // t], (*(clause[position] for position in others), atom)))
                absent = limits[number // t] == -np.inf
                steps += [Farkas({clause[j]: ONE}) if absent[j] else Split(clause[j], ()) for j in others]
        steps.append(farkas_step(used))
    return steps

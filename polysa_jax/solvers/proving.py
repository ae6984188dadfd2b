"""Has the ladder prove the bases of a chunk, on the device or on the host, and brings back what it proved."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from polysa_jax.exact.basis import Basis, basis_at
from polysa_jax.exact.optimum import Infimum, Optimizer
from polysa_jax.model.numbers import exact
from polysa_jax.model.sizes import bucket
from polysa_jax.model.system import Terms
from polysa_jax.proof import rounded
from polysa_jax.proof.ladder import climb
from polysa_jax.proof.ladder.evidence import INFEASIBLE, UNKNOWN, Bases, Programs, Proved
from polysa_jax.solvers.launch import Launcher
from polysa_jax.solvers.loading import Loaded
from polysa_jax.solvers.packing import Packed
from polysa_jax.solvers.settings import Settings
from polysa_jax.traced import proofs
from polysa_jax.traced.answers import padded, padded_strict
from polysa_jax.traced.proofs import Traits

_CELLS_AT_ONCE = 1 << 17
"""On the host: enough to spread the cost of NumPy's calls, and few enough to stay in the cache."""


class Questions(NamedTuple):
    """Problems without disjunctions, and what is asked about each."""

    packed: Packed
    c: Float[np.ndarray, "B n"] | None
    """The costs to minimise. Without them, any solution will do."""
    traits: Traits

    @classmethod
    def of(
        cls, packed: Packed, c: Any = None, literal: Any = None, allowance: Any = 0.0, is_open: Any = False
    ) -> Questions:
        """For the last three, see `Programs`. With costs, the caller must say which are literal."""
        traits = packed.literals() if literal is None else literal, is_open | bool(packed.shape[3]), allowance
        return cls(packed, c, Traits._make(np.broadcast_to(trait, len(packed)) for trait in traits))

    def take(self, indices: np.ndarray) -> Questions:
        """Those at these indices, on the host."""
        c = None if self.c is None else self.c[indices]
        return Questions(self.packed.take(indices), c, rows_of(self.traits, indices))

    def part(self, span: slice) -> Questions:
        """A range of them. Their arrays stay where they are."""
        return Questions(self.packed.part(span), None if self.c is None else self.c[span], rows_of(self.traits, span))

    def programs(self) -> Programs:
        """Padded as the device sees them."""
        regions = padded(self.packed.batch, np)
        c = np.zeros_like(regions.lower)
        c[:, : self.packed.shape[0]] = 0 if self.c is None else self.c
        return Programs(*regions, padded_strict(self.packed.batch, np), c, *self.traits)

    def basis(self, index: int, codes: Int[np.ndarray, " width"]) -> Basis | None:
        """Where the search for one of them ended, if there was a search."""
        if not codes.any():
            return None
        system, rows = self.packed.system(index), self.packed.layout(index).rows
        width = bucket(self.packed.shape[0])
        return basis_at(system, rows, codes[:width], codes[width:])

    def terms(self, index: int) -> Terms:
        """One's costs, as rationals."""
        costs = [] if self.c is None else self.c[index].tolist()
        return tuple((column, exact(cost)) for column, cost in enumerate(costs) if cost)

    def exactly(self, index: int, codes: Int[np.ndarray, " width"], settings: Settings) -> Infimum:
        """One's minimum in rationals, by pivots from that basis."""
        optimizer = Optimizer(self.packed.system(index), None, settings.budget, settings.seed)
        return optimizer.minimize(self.terms(index), self.basis(index, codes))


def rows_of(arrays: Any, indices: Any) -> Any:
    """Some problems' entries in each array of a named tuple."""
    return arrays._make(None if array is None else array[indices] for array in arrays)


def joined(parts: Sequence[Any]) -> Any:
    """Named tuples of arrays, one after another."""
    return parts[0]._make(None if arrays[0] is None else np.concatenate(arrays) for arrays in zip(*parts, strict=True))


def _proved_part(questions: Questions, bases: Bases) -> Proved:
    programs, optimizes, (n, _, _, q) = questions.programs(), questions.c is not None, questions.packed.shape
    if not (short := climb.has_short_decimals(programs)).any():
        proved = climb.prove(programs, bases, optimizes)
    else:
        proved = climb.prove_in_whole_numbers(programs, bases, optimizes)
        if len(rest := np.flatnonzero(~short | (proved.status == UNKNOWN))):
            proved = Proved._make(map(np.array, proved))
            found = climb.prove(rows_of(programs, rest), rows_of(bases, rest), optimizes)
            for whole, part in zip(proved, found, strict=True):
                whole[rest] = part
    if not q:
        return proved
    misses = rounded.disequations_hold(questions.packed.batch, proved.x[:, :n], proved.radius[:, :n])
    return proved._replace(status=np.where(misses | (proved.status == INFEASIBLE), proved.status, UNKNOWN))


def prove_on_host(questions: Questions, bases: Bases, tick: Callable[[], None]) -> Proved:
    """For one problem or more. `tick` may raise to end the work."""
    every, parts = np.arange(len(bases.likely)), []
    size = max(1, _CELLS_AT_ONCE // (bases.vertex.shape[1] * bases.y.shape[1]))
    for indices in np.split(every, every[size::size]):
        tick()
        parts.append(_proved_part(questions.take(indices), rows_of(bases, indices)))
    return joined(parts)


def staged_traits(run: Launcher, traits: Traits, length: int) -> Traits:
    """In the slots of a chunk."""
    return Traits._make(run.staged(np.asarray(trait), length) for trait in traits)


def prove_on_device(run: Launcher, loaded: Loaded, traits: Traits, bases: Bases, todo: Bool[Any, " B"]) -> Proved:
    """For the marked slots of a chunk. The answers stay on the device, and are not audited yet."""
    traits = staged_traits(run, traits, len(todo))
    return proofs.finished(run, loaded.batch, proofs.climbed(run, loaded.tasks, traits, bases, todo))

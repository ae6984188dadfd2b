"""This module drops the deductions that no leaf needs from the kernel's certificate.

Most of what propagation finds goes unused.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from polysa_jax.exact.tree_proofs import KernelStep
from polysa_jax.proof.certificates import StepKind
from polysa_jax.solvers.alternatives import Alternatives

if TYPE_CHECKING:
    from jaxtyping import Bool, Shaped

_CANCELLED = 1e-12
"""A column's rate below this share of its terms counts as 0."""
_FAR = 1e6
"""Beyond such a bound, even a rate that only rounding leaves can matter."""


def _bits(marks: Bool[np.ndarray, " bits"]) -> int:
    return int.from_bytes(np.packbits(marks, bitorder="little").tobytes(), "little")


class Trimmer:
    """A `Trimmer` trims the certificates of one problem.

    It keeps a set of facts as an integer, with a bit for each lower bound, then each upper bound, then each
    alternative.
    """

    def __init__(self, problem: Alternatives) -> None:
        programs, self.n = problem.repeated(1).programs, len(problem.columns)
        batch = programs.packed.batch
        self.A = np.concatenate([batch.A[0, :, 0], programs.c])
        self.is_far = np.abs(np.concatenate([batch.lower[0], batch.upper[0]])) > _FAR
        self.owners, self.rivals = [0] * len(self.A), dict[int, int]()
        for firsts in problem.choices_by_first_rows:
            whole_clause = sum(1 << (2 * self.n + first) for first in firsts)
            for first in firsts:
                self.rivals[first] = whole_clause
                for place in problem.places[first]:
                    self.owners[place] = 1 << (2 * self.n + first)
        integers = _bits(np.tile([column in problem.whole for column in problem.columns], 2))
        self.of_node = integers | sum(set(self.rivals.values()))
        """These facts describe a node that is left open."""
        self.of_side: dict[tuple[int, bool], int] = {}

    def _combined(self, multipliers: list[KernelStep]) -> int:
        rows, weights = [row for _, row, _ in multipliers], np.array([weight for _, _, weight in multipliers])
        terms = weights[:, None] * self.A[rows]
        rates, noise = terms.sum(0), _CANCELLED * np.abs(terms).sum(0)
        needed = _bits(np.concatenate([rates > noise, rates < -noise]) | (self.is_far & np.tile(noise > 0, 2)))
        for row in rows:
            needed |= self.owners[row]
        return needed

    def needs(self, multipliers: list[KernelStep]) -> int:
        """Return the facts that a combination of rows rests on."""
        if len(multipliers) != 1:
            return self._combined(multipliers)
        if (side := (multipliers[0][1], multipliers[0][2] > 0)) not in self.of_side:
            self.of_side[side] = self._combined(multipliers)
        return self.of_side[side]

    @np.errstate(all="ignore")
    def trimmed(self, certificate: Shaped[np.ndarray, " steps"]) -> list[KernelStep]:
        """Return the steps that some leaf needs.

        The certificate is read backwards, with the facts that the rest of each unfinished subtree needs.
        """
        kept: list[KernelStep] = []
        multipliers: list[KernelStep] = []
        needed: list[int] = []
        are_used = False  # whether a step that is kept uses the multipliers that are being read
        for step in reversed(certificate.tolist()):
            kind, index, _ = step
            if kind == StepKind.MULTIPLIER:
                multipliers += [step] * are_used
                continue
            if kind == StepKind.CLEAR:
                if are_used:
                    needed[-1] |= self.needs(multipliers)
                    kept += [*multipliers, step]
                multipliers, are_used = [], False
                continue
            if kind >= StepKind.REFUTED:
                crossed = (1 << index | 1 << (self.n + index)) if kind == StepKind.REFUTED and index >= 0 else 0
                needed.append(crossed if kind == StepKind.REFUTED else self.of_node)
                are_used |= kind == StepKind.UNRESOLVED or (kind == StepKind.REFUTED and not crossed)
            elif kind >= StepKind.BRANCH:
                needed.append(needed.pop() | needed.pop())
            elif kind >= StepKind.LOWER:
                if not needed[-1] >> (bit := index + self.n * (kind == StepKind.UPPER)) & 1:
                    continue
                needed[-1] ^= 1 << bit
                are_used = True
            elif not needed[-1] & self.owners[index]:
                continue
            elif kind == StepKind.HOLDS:
                needed[-1] |= self.rivals[index]
            else:
                are_used = True
            kept.append(step)
        return kept[::-1]

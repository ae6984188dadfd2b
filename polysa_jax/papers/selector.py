"""This module lists selections of one atom from each clause, likeliest first (section 3.1 of the DHSA paper).

It is a best-first search on the product of the atoms' scores. Beyond the paper, each failure leaves a nogood, which is
the set of choices that its proof used, and selections that contain a nogood are skipped. When every atom of a clause is
ruled out, their nogoods combine into a shorter one. An empty nogood proves that there is no solution.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from polysa_jax.model.budget import Budget
from polysa_jax.model.system import System
from polysa_jax.proof.steps import Branch, Lemmas, Proof, Step

_SCORE_FLOOR = 1e-3
"""This is added to every score, since an atom that no sampled corner satisfies may still hold somewhere."""
_WORK_PER_CLAUSE = 10
"""One clause of a selection counts for this much in the allowance of work."""

Selection = tuple[int, ...]
"""A selection gives the position of the chosen atom in each row, or in the first few rows."""


class Nogood(NamedTuple):
    """A `Nogood` is a set of choices that cannot hold together.

    Either `proof` shows that, or each atom of `row` is ruled out by one of `cases`.
    """

    choices: frozenset[tuple[int, int]]
    proof: Callable[[], Proof] | None = None
    row: int = -1
    cases: Sequence[Nogood] = ()


class Selector:
    """A `Selector` yields selections in order of the product of their atoms' scores."""

    def __init__(self, scores: Sequence[Sequence[float]], budget: Budget) -> None:
        self.costs = [[math.log((max(row) + _SCORE_FLOOR) / (score + _SCORE_FLOOR)) for score in row] for row in scores]
        self.budget = budget
        self.heap: list[tuple[float, Selection]] = [(0.0, ())]
        self.nogoods: dict[tuple[int, int], list[Nogood]] = {}
        """The nogoods are filed under their last choice."""
        self.refutation: Nogood | None = None

    def __iter__(self) -> Iterator[Selection]:
        return self

    def __next__(self) -> Selection:
        while self.heap and self.refutation is None:
            self.budget.tick(len(self.costs) * _WORK_PER_CLAUSE)
            cost, chosen = heapq.heappop(self.heap)
            for depth in range(len(self.costs)):
                if depth == len(chosen):  # go on with the best atom, which costs nothing, and queue the others
                    best, *others = sorted(range(len(self.costs[depth])), key=self.costs[depth].__getitem__)
                    for other in others:
                        heapq.heappush(self.heap, (cost + self.costs[depth][other], (*chosen, other)))
                    chosen = (*chosen, best)
                if nogood := self._blocking(chosen[:depth], chosen[depth]):
                    self._resolve(chosen, nogood)
                    break
            else:
                return chosen
        raise StopIteration

    def _blocking(self, before: Selection, position: int) -> Nogood | None:
        if not (candidates := self.nogoods.get((len(before), position))):
            return None
        made = {*enumerate(before), (len(before), position)}
        return next((nogood for nogood in candidates if nogood.choices <= made), None)

    def learn(self, chosen: Selection, nogood: Nogood) -> None:
        self._keep(nogood)
        self._resolve(chosen, nogood)

    def _keep(self, nogood: Nogood) -> None:
        if nogood.choices:
            self.nogoods.setdefault(max(nogood.choices), []).append(nogood)
        else:
            self.refutation = nogood

    def _resolve(self, chosen: Selection, nogood: Nogood) -> None:
        """While every atom of the nogood's last row is blocked, blame the earlier choices that block them."""
        while nogood.choices:
            row = max(nogood.choices)[0]
            blocking = (self._blocking(chosen[:row], position) for position in range(len(self.costs[row])))
            cases = [case for case in blocking if case is not None]
            if len(cases) < len(self.costs[row]):
                return
            choices = frozenset(choice for case in cases for choice in case.choices if choice[0] < row)
            self._keep(nogood := Nogood(choices, row=row, cases=cases))

    def proof(self, system: System, rows: Sequence[int]) -> Proof:
        assert self.refutation is not None
        steps: list[Step | Lemmas] = []
        stack = [self.refutation]
        while stack:
            self.budget.tick()
            nogood = stack.pop()
            if nogood.proof is not None:
                steps += nogood.proof()
            else:
                steps.append(Branch(rows[nogood.row], system.clauses[rows[nogood.row]]))
                stack += reversed(nogood.cases)
        return steps

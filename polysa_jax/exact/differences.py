"""This module solves rows that bound one variable or the difference of two, as those of a schedule do.

Each variable is a node of a graph, and `x - y <= c` is an edge of length c from y to x. The rows have a solution
exactly when no cycle has a negative length. The solver keeps a solution, and repairs it after each new edge by a search
like Dijkstra's. If that search comes back to the edge, the cycle that it followed is the conflict.
"""

from __future__ import annotations

import heapq
import math
from collections.abc import Hashable, Iterable, Sequence
from typing import TypeAlias

from polysa_jax.exact.simplex import Conflict, Reason
from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE, Rational
from polysa_jax.model.system import Row, System, Terms

Edge: TypeAlias = tuple[int, int, int, Rational, Reason]
"""An `Edge` says `x[head] - x[tail] <= length`. It has the tail, head, length, the row's multiplier and its reason."""


def is_difference(terms: Terms) -> bool:
    """Say whether terms that lead with 1 are one variable, or the difference of two."""
    return len(terms) == 1 or (len(terms) == 2 and terms[1][1] == -1)


class Differences:
    """This solver has the simplex's interface.

    `potential` always satisfies every edge, and the last node stands for 0.
    """

    def __init__(self, system: System, bounds: Iterable[Rational]) -> None:
        self.origin = len(system.variables)
        # In these units lengths are integers and "strict" is "one less": no cycle has enough edges to blur that.
        self.unit = math.lcm(*(int(bound.denominator) for bound in bounds)) * 10 ** len(str(self.origin + 1))
        self.potential = [0] * (self.origin + 1)
        self.leaving: list[list[Edge]] = [[] for _ in self.potential]
        self.trail: list[int] = []
        for row in system.bound_rows():
            self.assume([(*edge[:4], None) for edge in self.prepare(None, row)])
        self.trail.clear()

    def prepare(self, key: Hashable, row: Row) -> list[Edge]:
        plus, minus = row.terms[0][0], row.terms[1][0] if len(row.terms) == 2 else self.origin
        length, strict = int(row.bound * self.unit), not row.signs & signs.EQ
        sides = ((signs.GT, minus, plus, length, ONE), (signs.LT, plus, minus, -length, -ONE))
        return [(tail, head, size - strict, y, (key, ONE)) for no, tail, head, size, y in sides if not row.signs & no]

    def assume(self, edges: Sequence[Edge]) -> Conflict | None:
        for edge in edges:
            tail, head, length = edge[:3]
            if self.potential[head] > self.potential[tail] + length and (cycle := self._repair(edge)):
                return cycle
            self.leaving[tail].append(edge)
            self.trail.append(tail)
        return None

    def _repair(self, new: Edge) -> Conflict | None:
        """Lower potentials outward from the new edge, largest drop first; reaching its tail closes a cycle."""
        potential, start = self.potential, new[0]
        drops = {new[1]: potential[start] + new[2] - potential[new[1]]}
        via = {new[1]: new}
        queue = [(drops[new[1]], new[1])]
        while queue:
            drop, node = heapq.heappop(queue)
            if drop > drops[node]:
                continue
            level = potential[node] + drop
            for edge in self.leaving[node]:
                head = edge[1]
                needed = level + edge[2] - potential[head]
                if needed < 0 and needed < drops.get(head, 0):
                    if head == start:
                        cycle = [edge]
                        while cycle[-1] is not new:
                            cycle.append(via[cycle[-1][0]])
                        return [(tail, weight, reason) for tail, _, _, weight, reason in cycle]
                    drops[head], via[head] = needed, edge
                    heapq.heappush(queue, (needed, head))
        for node, drop in drops.items():
            potential[node] += drop
        return None

    def check(self) -> Conflict | None:
        """Report no conflict, since `assume` keeps every edge satisfied."""
        return None

    def mark(self) -> int:
        return len(self.trail)

    def undo(self, mark: int) -> None:
        while len(self.trail) > mark:
            self.leaving[self.trail.pop()].pop()

    def point(self) -> list[Rational]:
        return [ONE * (value - self.potential[self.origin]) / self.unit for value in self.potential[: self.origin]]

"""This module holds what is known of one minimum over disjunctions, which searches share while they take turns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

from polysa_jax.exact.optimum import BoundedBy, Infimum, OptimumStatus
from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.system import Point, Row, Terms, dot

LEEWAY = ONE / 100
"""The cutoff lies this share of a step above the next multiple. Without it, every better solution would be a tie."""

Listener: TypeAlias = Callable[[Rational, Rational], None]
"""A `Listener` is given the value of the best solution, and the bound. Either may be None."""


class Incumbent:
    """An `Incumbent` holds the best solution so far, and a proved lower bound."""

    def __init__(self, terms: Terms, listener: Listener | None = None, step: Rational = ZERO) -> None:
        """A `step` other than 0 says that the least value of each selection of atoms is a multiple of it."""
        self.terms, self.listener, self.step, self.proved = terms, listener, step, False
        self.best = Infimum(OptimumStatus.INFEASIBLE)
        """This is the answer if nothing beats it. If it is unattained, its own point need not be the best one."""
        self.point: Point | None = None
        self.bound: Rational | None = None
        self.bounded_by = BoundedBy.EXACT_SEARCH

    @property
    def value(self) -> Rational | None:
        """Return the value of the best solution, if there is one."""
        return None if self.point is None else dot(self.terms, self.point)

    def better(self) -> list[Row]:
        """Return the row that a solution must meet to change the answer, or no row if any solution would."""
        if (value := self.best.value) is None:
            return []
        if self.best.status != OptimumStatus.OPTIMAL:
            return [Row(self.terms, value, signs.LE)]
        return [Row(self.terms, self.rounded_up(value) - self.step * (1 - LEEWAY), signs.LT)]

    def rounded_up(self, bound: Rational) -> Rational:
        """Round a bound up to a multiple of the step."""
        return -(-bound // self.step) * self.step if self.step else bound

    def allows(self, value: Rational) -> bool:
        """Say whether a solution of this value would change the answer."""
        return not self.proved and all(signs.sign_of(value - row.bound) & row.signs for row in self.better())

    def offer_point(self, point: Point) -> None:
        """Take note of a checked solution."""
        if self.allows(value := dot(self.terms, point)):
            self.best = Infimum(OptimumStatus.OPTIMAL, value, point)
        if self.point is None or value < self.value:
            self.point = point
        self.raise_bound(self.bound if self.terms else value, self.bounded_by)

    def offer(self, found: Infimum) -> None:
        """Take note of the checked infimum of some solutions."""
        if found.point is None or self.proved:
            return
        if found.status == OptimumStatus.UNBOUNDED:
            self.best, self.proved = found, True
        elif found.status == OptimumStatus.UNATTAINED and self.allows(found.value):
            self.best = Infimum(found.status, found.value, found.point, found.target)
        self.offer_point(found.point)

    def raise_bound(self, bound: Rational | None, route: BoundedBy) -> None:
        """Take note that no solution which would change the answer is better than this."""
        if bound is not None and not self.proved:
            if self.bound is None or bound > self.bound:
                self.bound, self.bounded_by = self.rounded_up(bound), route
            self.proved = not self.allows(self.bound)

    def conclude(self, route: BoundedBy) -> None:
        """Take note that no solution would change the answer."""
        if not self.proved:
            self.proved, self.bounded_by = True, route

    def announce(self) -> bool:
        """Tell the listener how things stand, and say whether the answer is proved."""
        if self.listener is not None and not self.proved:
            self.listener(self.value, self.bound)
        return self.proved

    def answer(self, reason: str | None) -> Infimum:
        """Return the infimum as far as it is known. `reason` says why the search ended, in case that was too early."""
        unfinished = Infimum(OptimumStatus.UNKNOWN, self.value, self.point, reason=reason, bound=self.bound)
        return replace(self.best if self.proved else unfinished, bounded_by=self.bounded_by)

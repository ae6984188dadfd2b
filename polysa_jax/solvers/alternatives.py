"""This module holds one system's relaxation as float arrays, together with the exact rows that they stand for."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from polysa_jax.exact.optimum import Optimizer, WarmStart
from polysa_jax.model import signs
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import Budget
from polysa_jax.model.expressions import Variable
from polysa_jax.model.floats import Floats
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.numbers import ONE, Rational
from polysa_jax.model.packing import Packed, approximate
from polysa_jax.model.sizes import bucket, power_of_two_above
from polysa_jax.model.system import Row, System, Terms
from polysa_jax.native.tree import Clauses
from polysa_jax.presolve.capacity import Capacity, capacity_bound
from polysa_jax.presolve.hulls import hull_rows
from polysa_jax.presolve.propagation import Box, Deduction
from polysa_jax.presolve.relaxation import Clause
from polysa_jax.proof.steps import Bound

if TYPE_CHECKING:
    from jaxtyping import Float

_MAX_CELLS, _MAX_ALTERNATIVES = 1 << 22, 1 << 14
"""The search for one optimum uses the kernel only up to about 4 million cells and about 16,384 alternatives.

Larger dense arrays are too slow, and the kernel numbers a clause's alternatives in 16 bits. Alternatives are counted
after padding: each clause that leaves a choice counts as the widest one, rounded up to a power of two, and the number
of those clauses is rounded up too. So 128 such clauses exceed the limit if just one of them has 65 alternatives.

Beyond either limit, `Alternatives.fits_floats` is false. There is no error or warning: branch and bound then solves
every node in rationals on one core, without hulls, cutting planes or the grid of `schedules`, and takes turns with
CaDiCaL where that applies. The answer is as exact, but can take far longer, and so may be `unknown` at a time limit.
"""
LARGEST_WHOLE = 10**15
"""The kernel takes no larger value for an integer."""
_FLOATS = Floats(np.float64)

Note: TypeAlias = Callable[[Deduction], None]
"""A `Note` is called with each new bound and its reason."""


def _ignore(_: Deduction) -> None:
    """Discard a deduction, since only a proof needs the reasons for bounds."""


def _scaled(row: Row) -> Row:
    scale = _FLOATS.scale_for([row.bound, *(value for _, value in row.terms)])
    return (
        row if scale == 1 else Row(tuple((at, scale * value) for at, value in row.terms), scale * row.bound, row.signs)
    )


def _float_beyond(end: Rational | None, is_whole: bool, sign: int) -> float:
    return _FLOATS.beyond(ONE * sign * ((sign * end) // 1) if is_whole and end is not None else end, sign)


@dataclass(frozen=True)
class Alternatives:
    """This problem minimises `terms` within the variables' bounds, where some alternative of each clause holds."""

    variables: Sequence[Variable]
    clauses: Sequence[Clause]
    terms: Terms
    implied: Sequence[Row] = ()
    """These rows follow from the clauses, and only strengthen the relaxation."""

    @cached_property
    def whole(self) -> frozenset[int]:
        """Return the columns of the integers and the Booleans."""
        return frozenset(column for column, one in enumerate(self.variables) if one.integer or one.boolean)

    @cached_property
    def open_clauses(self) -> list[Clause]:
        """Return the clauses that leave a choice."""
        return [clause for clause in self.clauses if len(clause) != 1]

    @cached_property
    def fixed_rows(self) -> list[Row]:
        """Return the rows of the clauses that have just one alternative."""
        return [row for clause in self.clauses if len(clause) == 1 for row in clause[0]]

    @cached_property
    def rows(self) -> list[Row]:
        """Return all the rows in the order of the arrays, scaled so that floats hold them exactly where they can."""
        chosen = (row for clause in self.open_clauses for rows in clause for row in rows)
        return [*map(_scaled, [*self.fixed_rows, *chosen]), *self.implied]

    @property
    def stated_rows(self) -> int:
        """Return the number of rows that come from the clauses, and so are not `implied`."""
        return len(self.rows) - len(self.implied)

    @property
    def fixed_places(self) -> list[int]:
        """Return the places of the rows that are always in force."""
        return [*range(len(self.fixed_rows)), *range(self.stated_rows, len(self.rows))]

    @cached_property
    def choices_by_first_rows(self) -> list[list[int]]:
        """Return, for each open clause, the place of the first row of each alternative."""
        firsts = itertools.accumulate(
            (len(rows) for one in self.open_clauses for rows in one), initial=len(self.fixed_rows)
        )
        return [list(itertools.islice(firsts, len(clause))) for clause in self.open_clauses]

    @cached_property
    def places(self) -> dict[int, range]:
        """Map the place of each alternative's first row to the places of all its rows."""
        firsts = [*range(len(self.fixed_rows)), *itertools.chain(*self.choices_by_first_rows), self.stated_rows]
        return {first: range(first, end) for first, end in itertools.pairwise(firsts)}

    @cached_property
    def scale(self) -> Rational:
        """Return the factor by which the objective is multiplied for the kernel."""
        return _FLOATS.scale_for([cost for _, cost in self.terms])

    @cached_property
    def columns(self) -> list[int]:
        """Return the columns that occur in the objective or in a row. The arrays have no others."""
        return sorted({column for terms in (self.terms, *(row.terms for row in self.rows)) for column, _ in terms})

    @cached_property
    def t(self) -> int:
        """Return the number of alternatives to which each clause is padded."""
        return power_of_two_above(max([2, *map(len, self.clauses)]))

    @property
    def size(self) -> int:
        """Return the number of rows and columns. The work of a search is measured in multiples of this."""
        return len(self.columns) + len(self.rows)

    @property
    def fits_floats(self) -> bool:
        """Say whether the kernel's dense arrays suit the problem. See `_MAX_ALTERNATIVES` for what happens if not."""
        alternatives = bucket(len(self.open_clauses) + 1) * self.t
        cells = len(self.columns) * (len(self.rows) + len(self.columns))
        return all(self.clauses) and 0 < cells <= _MAX_CELLS and alternatives <= _MAX_ALTERNATIVES

    def _is_bounded(self, columns: Iterable[int]) -> bool:
        return all(None not in self.variables[column][1:3] for column in columns)

    @property
    def is_boxed(self) -> bool:
        return self._is_bounded(self.columns)

    @cached_property
    def has_open_integer(self) -> bool:
        """Say whether some integer lacks a bound, or has one that is too large for a float to count up to."""
        ends = (end for column in self.whole.intersection(self.columns) for end in self.variables[column][1:3])
        return any(end is None or abs(end) >= LARGEST_WHOLE for end in ends)

    @cached_property
    def chosen_columns(self) -> set[int]:
        """Return the columns that occur in an open clause."""
        return {column for clause in self.open_clauses for rows in clause for row in rows for column, _ in row.terms}

    def _dense(self, terms: Sequence[Terms]) -> Float[np.ndarray, "rows n"]:
        places = {column: place for place, column in enumerate(self.columns)}
        matrix = np.zeros((len(terms), len(places)))
        for index, own in enumerate(terms):
            for column, value in own:
                matrix[index, places[column]] = approximate(value)
        return matrix

    @cached_property
    def _for_kernel(self) -> Clauses:
        rows, n, costs = self.rows, len(self.columns), [(column, self.scale * cost) for column, cost in self.terms]
        A = self._dense([*(row.terms for row in rows), tuple(costs)])
        b, relations = (
            np.array(own).reshape(1, -1, 1)
            for own in ([approximate(row.bound) for row in rows], [row.signs for row in rows])
        )
        lower, upper = (
            np.array([[_float_beyond(self.variables[at][side], at in self.whole, sign) for at in self.columns]])
            for side, sign in ((1, -1), (2, 1))
        )
        numbers, sizes = np.zeros(len(rows), np.int16), [1] * len(self.fixed_rows)
        for firsts in self.choices_by_first_rows:
            for number, first in enumerate(firsts):
                numbers[self.places[first]] = number
            sizes.append(sum(len(self.places[first]) for first in firsts))
        integer = np.array([[column in self.whole for column in self.columns]])
        marks = relations == signs.LT, relations == signs.EQ, None, integer, numbers.reshape(b.shape)
        batch = Batch(lower, upper, A[None, :-1, None], b, np.zeros((1, 0, n)), np.zeros((1, 0)), *marks)
        stated = (value for row in rows[: self.stated_rows] for _, value in (*row.terms, (0, row.bound)))
        representable = all(map(_FLOATS.holds, {*stated, *(cost for _, cost in costs)}))
        ends = np.cumsum(sizes + [1] * len(self.implied), dtype=np.int32)
        return Clauses(LinearPrograms.of(Packed.of_batch(batch), A[-1:], representable), ends, len(self.implied))

    def repeated(self, count: int) -> Clauses:
        """Return `count` copies of the problem for the kernel, which share their arrays."""
        programs = self._for_kernel.programs
        return self._for_kernel._replace(programs=programs._replace(source=programs.packed.repeated(count)))

    def propagated(self, better: Sequence[Row], budget: Budget, note: Note = _ignore) -> Alternatives:
        """Return the problem with the bounds that propagation finds, given the objective's upper bounds `better`."""
        box = Box(self.variables)
        for deduction in box.propagate([*([(row,)] for row in better), *self.clauses], budget.tick):
            note(deduction)
        return replace(self, variables=box.widened())

    @cached_property
    def reals(self) -> list[Variable]:
        """Return the variables of the relaxation.

        An integer's bounds are rounded inward, as they are for the kernel.
        """
        reals = [one._replace(integer=False, boolean=False) for one in self.variables]
        for column in self.whole:
            _, lower, upper, *_ = one = reals[column]
            reals[column] = one._replace(
                lower=lower and ONE * math.ceil(lower), upper=upper and ONE * math.floor(upper)
            )
        return reals

    def always(self) -> System:
        """Return the linear program of the rows that leave no choice."""
        return System.of_rows(self.reals, self.fixed_rows).closure()

    def capacity(self) -> Capacity | None:
        """Return the bound from the room that jobs or rectangles need, if the clauses keep some apart."""
        return capacity_bound(self.always(), self.open_clauses, self.terms) if self.open_clauses else None

    def boxed(self, better: Sequence[Row], warm_start: WarmStart, budget: Budget, note: Note = _ignore) -> Alternatives:
        """Return the problem with the bounds that the hulls lack.

        Each takes a linear program, until one is unbounded.
        """
        ends = [(column, is_upper) for is_upper in (False, True) for column in sorted(self.chosen_columns)]
        if not (missing := [(at, is_upper) for at, is_upper in ends if self.variables[at][1 + is_upper] is None]):
            return self
        rows, box = [*self.fixed_rows, *better], Box(self.variables)
        optimizer = Optimizer(program := System.of_rows(self.reals, rows).closure(), None, budget, 0, None, warm_start)
        for column, is_upper in missing:
            found = optimizer.minimize(((column, sign := -ONE if is_upper else ONE),))
            if (row_duals := found.row_duals(program)) is None:
                break
            combination: dict[Row, Rational] = defaultdict(int)
            for place, dual in row_duals.items():
                combination[rows[place]] -= dual
            box.narrow(bound := Bound(column, is_upper, sign * found.value))
            note(Deduction(bound, None, [combination]))
        return replace(self, variables=box.widened())

    def hulls(self, budget: Budget) -> dict[Row, Clause]:
        """Return the sides of the hull of each clause whose variables are bounded, each with its clause."""
        sides: dict[Row, Clause] = {}
        for clause in self.open_clauses:
            budget.tick()
            if self._is_bounded(column for rows in clause for row in rows for column, _ in row.terms):
                sides |= dict.fromkeys(hull_rows(clause, self.variables), clause)
        return sides

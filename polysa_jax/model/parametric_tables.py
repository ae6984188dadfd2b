"""This module defines tables of breakpoints that hold parameters. Each scenario makes a `tables.Table` of one."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Expression, Linear, term_of
from polysa_jax.model.formulas import Formula, all_of
from polysa_jax.model.piecewise import linear_argument
from polysa_jax.model.tables import Table
from polysa_jax.model.terms import CHOSEN, Term


def _numbers(function: str, values: Iterable[Any]) -> list[Linear]:
    listed = [linear_argument(function, value) for value in values]
    for value in listed:
        if value.terms and not value.is_parametric:
            raise InputError(f"the table of {function} takes numbers and parameters, not {shorten(repr(value))}")
    return listed


class ParametricTable(NamedTuple):
    """A `ParametricTable` is a table with parameters, which prints as `name(x, *shown)`.

    `shown` lists the breakpoints, the values, and any two values beyond the ends.
    """

    name: str
    shown: list[list[Linear]]

    @property
    def widths(self) -> list[Linear]:
        return [cast(Linear, end - start) for start, end in itertools.pairwise(self.shown[0])]

    def _cases(self, x: Linear) -> list[tuple[Formula, Any]]:
        """List each piece's condition and value. A repeated breakpoint is a jump, at which the later value holds."""
        (xs, ys, *beyond), widths, last = self.shown, self.widths, len(self.shown[0]) - 1
        jumps = [width.is_constant and not width.constant for width in widths] + [False]
        extends = self.name == "piecewise"
        cases: list[tuple[Formula, Any]] = []
        for at in (at for at in range(last) if not jumps[at]):
            after = [] if extends and at == 0 else [x >= xs[at]]
            before = [] if extends and at + 1 == last else [x < xs[at + 1] if jumps[at + 1] else x <= xs[at + 1]]
            cases.append((all_of(*after, *before), ys[at] + (ys[at + 1] - ys[at]) * ((x - xs[at]) / widths[at])))
        if beyond:
            return [*cases, (x < xs[0], beyond[0][0]), (x == xs[-1], ys[-1]), (x > xs[-1], beyond[0][1])]
        if jumps[0] or not extends:
            cases.append((x < xs[0] if jumps[0] else x <= xs[0], ys[0]))
        return [*cases, (x >= xs[-1], ys[-1])] if jumps[last - 1] or not extends else cases

    def at(self, argument: Any) -> Linear:
        """Apply the table's function to one expression."""
        conditions, values = zip(*self._cases(x := linear_argument(self.name, argument)), strict=True)
        term = Term(self.name, [x, *self.shown], CHOSEN, values, conditions)
        term.must_be_positive = [width for width in self.widths if not width.is_constant]
        return term_of(term)


def table_of(name: str, xs: Any, ys: Any, left: Any = None, right: Any = None) -> Table | ParametricTable:
    """Make the table of `piecewise` or of `interp`. Only `interp` takes the values `left` and `right`."""
    xs, ys = (list(one) if isinstance(one, Iterable) and not isinstance(one, str) else one for one in (xs, ys))
    are_lists = isinstance(xs, list) and isinstance(ys, list)
    if not are_lists or not any(isinstance(one, Expression) for one in (*xs, *ys, left, right)):
        return Table.extended(xs, ys) if name == "piecewise" else Table.level(xs, ys, left, right)
    table_of(name, range(len(xs)), [0] * len(ys))  # which raises if their lengths do not fit
    shown = [_numbers(name, xs), _numbers(name, ys)]
    if left is not None or right is not None:
        shown.append(_numbers(name, [ys[0] if left is None else left, ys[-1] if right is None else right]))
    table = ParametricTable(name, shown)
    if not any(one.terms for numbers in shown for one in numbers):
        xs, ys, *beyond = ([one.constant for one in numbers] for numbers in shown)
        return table_of(name, xs, ys, *itertools.chain(*beyond))
    if any(width.is_constant and width.constant < 0 for width in table.widths):
        raise InputError(f"xs must rise, but they are {shorten(repr(shown[0]))}: sort the points")
    return table

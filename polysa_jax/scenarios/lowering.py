"""This module makes a model's template."""

from __future__ import annotations

import enum
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.batch import Batch
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.float_values import FloatValues, keeps_its_sign
from polysa_jax.model.floats import Floats
from polysa_jax.model.naming import table_columns
from polysa_jax.model.numbers import ONE, ZERO, Rational
from polysa_jax.model.orientation import dual_sources
from polysa_jax.model.packing import fits_floats
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.system import Row, Terms
from polysa_jax.model.terms import CHOSEN
from polysa_jax.scenarios.bounds import VariableBounds
from polysa_jax.scenarios.clauses import (
    Clause,
    TooManySides,
    conjunctive_clauses,
    hull_clauses,
    plain_clauses,
    with_slack_columns,
)
from polysa_jax.scenarios.entries import SIDE, Entries, Placer, Varying
from polysa_jax.scenarios.intervals import Meaning, VariableRanges
from polysa_jax.scenarios.lifting import Lifting, NonLinearModel
from polysa_jax.scenarios.template import Copy, Pattern, Rates, Requirements, Template, TemplateObjective

Number = Any
"""A number is a rational, a float that needs no check, or a `Varying`."""
Place = tuple[int, ...]


class Form(enum.Enum):
    """A `Form` is one of the kinds of template."""

    GENERAL = enum.auto()
    PLAIN = enum.auto()
    """This form suits the papers' methods, since it has no conjunction and no integer."""
    CONVEX = enum.auto()
    """This linear program holds where some weights have their usual sign, as in `price * maximum(x, 0)`."""


class NoTemplate(Exception):
    """Dense arrays cannot hold the model. The message says why."""


class _Atom(NamedTuple):
    place: Place
    """This is the atom's clause, and its position there."""
    row: Entries
    alternative: int


class _RowLayout(NamedTuple):
    """A `_RowLayout` orders the rows of the arrays.

    Those without a choice come first, and the first of them are `stated`.
    """

    atoms: list[_Atom]
    stated: list[Clause]
    planes: list[Entries]
    costs: Entries | None
    origins: list[int]
    chosen: list[Entries]
    """These are the rows of the clauses that leave a choice."""

    @property
    def shape(self) -> tuple[int, int]:
        """Return the number of clauses k, and the most atoms t in one."""
        return self.atoms[-1].place[0] + 1, max(atom.place[1] for atom in self.atoms) + 1

    @property
    def rows(self) -> list[Entries]:
        return [*(atom.row for atom in self.atoms), *self.planes, *([self.costs] if self.costs else [])]


def _coefficients(row: Entries) -> Iterator[tuple[int, Number]]:
    return ((column, number) for column, number in row.numbers.items() if column != SIDE)


def _columns_of(rows: Iterable[Entries]) -> set[int]:
    return {column for row in rows for column, _ in _coefficients(row)}


class _TemplateBuilder:
    def __init__(self, model: Problem, objective: Objective | None, floats: Floats, form: Form) -> None:
        self.model, self.objective, self.floats, self.is_plain = model, objective, floats, form is Form.PLAIN
        self.lifting, self.bounds = (lifting := Lifting(form is Form.CONVEX)), VariableBounds(model.variables, floats)
        constraints = list(map(lifting.constraint, [*model.constraints, *self.bounds.constraints]))
        goals = [] if objective is None else [Objective(lifting.linear(objective.cost), False)]
        constraints += [Constraint(formula, hidden=True) for formula in lifting.definitions]
        # A Boolean in a product counts as 0 or 1, and an objective is what tells the lowering so.
        factors = Objective(Linear({variable: ONE for _, variable in lifting.products.values()}), False)
        lifted = Problem(constraints, lifting.variables(model.variables), objectives=[*goals, factors])
        self.lifted = lifted.lifted(goals)
        self.system, self.meanings = self.lifted.system, lifting.meanings | self.bounds.meanings
        self.variables = list(self.system.variables)
        columns = {variable.name: column for column, variable in enumerate(self.variables)}
        self.parameters = {columns[name]: parameter for name, parameter in lifting.parameters.items()}
        self.products = {columns[name]: (one, columns[other.name]) for name, (one, other) in lifting.products.items()}
        self.cost = Row.of(goals[0].expression, signs.LE, columns) if goals else None
        self.corrections: list[tuple[str, Place, Rational]] = []

    def new_column(self, terms: Terms, constant: Rational = ZERO) -> int:
        """Add a column that stands for this sum, and return its index."""
        self.variables.append(variable := Variable(f"sum|{len(self.variables)}", hidden=True))
        value = Linear({self.variables[column]: rate for column, rate in terms}, constant)
        self.meanings[variable.name] = Meaning(CHOSEN, [value])
        return len(self.variables) - 1

    def layout_of(self, clauses: list[Clause]) -> _RowLayout:
        """Place the clauses' rows in the arrays. With conjunctions, the rows without a choice fill whole clauses."""
        placer = Placer(self.parameters, self.products, self.floats, self.new_column)
        single, open_clauses = ([one for one in clauses if (len(one.alternatives) > 1) == kind] for kind in (0, 1))
        stated = [clause for clause in single if clause.alternatives[0][0].signs != signs.NE]
        planes = [placer.entries(row) for ((row,),), _ in single if row.signs == signs.NE]
        rows = [placer.entries(row) for ((row,),), _ in stated]
        choices = [
            [(placer.entries(row), number) for number, own in enumerate(clause.alternatives) for row in own]
            for clause in open_clauses
        ]
        costs = self.cost and placer.entries(self.cost._replace(bound=ZERO), has_side=False)
        rows = [*rows, *placer.definitions] or [Entries({SIDE: ONE}, signs.LE, ONE)]
        size = 1 if self.is_plain else max(map(len, choices), default=1)
        groups = [*([(row, 0) for row in rows[at : at + size]] for at in range(0, len(rows), size)), *choices]
        atoms = [_Atom((i, j), *atom) for i, group in enumerate(groups) for j, atom in enumerate(group)]
        origins = [
            *(one.origin for one in stated),
            *[-1] * (len(rows) - len(stated)),
            *(one.origin for one in open_clauses),
        ]
        return _RowLayout(atoms, stated, planes, costs, origins, [row for group in choices for row, _ in group])

    def layout(self) -> _RowLayout:
        if self.is_plain or self.system.is_convex:
            return self.layout_of(plain_clauses(self.system))
        clauses = conjunctive_clauses(self.system)
        layout = self.layout_of(clauses := [*clauses, *hull_clauses(clauses, self.variables, self.floats)])
        numbers = {number for row in layout.rows for number in row.numbers.values() if not isinstance(number, Varying)}
        is_rounded = not all(map(self.floats.holds, numbers))
        return self.layout_of(with_slack_columns(clauses, self.new_column)) if is_rounded else layout

    def end(self, column: int, sign: int) -> Number:
        if column < len(self.model.variables):
            return self.bounds.entries[column][sign]
        if column in self.parameters:
            return Varying(self.parameters[column], 1)
        if self.system.is_convex and not self.is_plain:  # each dual value must land on something that the user wrote
            return sign * math.inf
        return self.floats.beyond(self.variables[column].upper if sign > 0 else self.variables[column].lower, sign)

    def pattern(self, name: str, shape: Place, numbers: Iterable[tuple[Place, Number]]) -> Pattern:
        constants, copies = np.zeros(shape, self.floats.dtype), defaultdict(list)
        for place, number in numbers:
            if isinstance(number, Varying):
                array, _, entry = number.parameter
                copies[array].append((entry, np.ravel_multi_index(place, shape), number.sign))
            elif isinstance(number, float):
                constants[place] = number
            else:
                constants[place] = self.floats.nearest(number)
                self.corrections += [] if self.floats.holds(number) else [(name, place, number)]
        if np.isnan(constants).any():
            raise NoTemplate(f"it has a number that is too large or too small for {self.floats.dtype}")
        return Pattern(constants[None], [Copy(array, *np.array(own).T) for array, own in copies.items()])

    def patterns(self, layout: _RowLayout, places: dict[int, int]) -> dict[str, Pattern]:
        """Return the pattern of each array. `places` maps each of our columns to the arrays' column."""
        (k, t), n, q = layout.shape, len(places), len(layout.planes)
        rows, planes = [atom[:2] for atom in layout.atoms], [((at,), row) for at, row in enumerate(layout.planes)]

        def matrix(placed: Sequence[Any]) -> Iterator[tuple[Place, Number]]:
            return (((*at, places[column]), number) for at, row in placed for column, number in _coefficients(row))

        sides = dict.fromkeys(np.ndindex(k, t), -math.inf) | {at: row.numbers.get(SIDE, 0.0) for at, row in rows}
        numbers: dict[str, tuple[Place, Iterable[Any]]] = {
            "lower": ((n,), [((place,), self.end(column, -1)) for column, place in places.items()]),
            "upper": ((n,), [((place,), self.end(column, 1)) for column, place in places.items()]),
            "A": ((k, t, n), matrix(rows)),
            "b": ((k, t), sides.items()),
            "D": ((q, n), matrix(planes)),
            "e": ((q,), [(at, row.numbers[SIDE]) for at, row in planes]),
        }
        return {name: self.pattern(name, *own) for name, own in numbers.items()}

    def marks(self, layout: _RowLayout, columns: Iterable[int]) -> Batch:
        relations, alternative = np.zeros((1, *layout.shape), int), np.full((1, *layout.shape), -1, np.int16)
        for place, row, number in layout.atoms:
            relations[0][place], alternative[0][place] = row.signs, number
        whole = self.system.integers | (set() if self.is_plain else self.system.booleans)
        masks = relations == signs.LT, relations == signs.EQ, np.array([[column in whole for column in columns]])
        strict, equal, integer = (mask if mask.any() else None for mask in masks)
        marks = Batch(None, None, None, None, None, None, strict, equal, None, integer)
        return marks if self.is_plain or layout.shape[1] == 1 else replace(marks, alternative=alternative)

    def goal(self, costs: Entries | None, places: dict[int, int]) -> TemplateObjective | None:
        if costs is None or self.cost is None or self.objective is None:
            return None
        known, sense = len(self.corrections), -1 if self.objective.maximize else 1
        pattern = self.pattern("c", (len(places),), (((places[at],), one) for at, one in _coefficients(costs)))
        is_representable, self.corrections = len(self.corrections) == known, self.corrections[:known]
        return TemplateObjective(pattern, sense / costs.scale, -sense * self.cost.bound, is_representable)

    def rates(self, layout: _RowLayout) -> Rates:
        """Map the rows' dual values to the user's. The bounds that became constraints come after the model's own."""
        (count, source_of), shown, shares = dual_sources(self.lifted), list(self.model.shown.values()), {}
        own, places = count - len(self.bounds.owners), {column: place for place, column in enumerate(shown)}
        for at, (((row,),), origin) in enumerate(layout.stated):
            if origin >= 0:
                dual, direction = source_of(origin, row)
                place = dual if dual < own else own + places[self.bounds.owners[dual - own]]
                shares[at] = place, direction * layout.atoms[at].row.scale
        return Rates(shares, layout.shape[0], own, len(shown))

    def requirements(self) -> Requirements | None:
        lifting, columns = self.lifting, table_columns((), self.model.parameters)
        kinds = (lifting.positive, signs.GT), (lifting.nonzero, signs.NE), (lifting.weights, signs.GE)
        if not (expressions := [one for listed, _ in kinds for one in listed]):
            return None
        relations = np.array([relation for listed, relation in kinds for _ in listed])
        if (values := FloatValues(expressions, columns)).has_rounded_conditions:
            raise NoTemplate("a divisor or a breakpoint depends on a condition that rounding may change")
        return Requirements(values, relations, np.array(list(map(keeps_its_sign, expressions))))

    def intervals(self, layout: _RowLayout, columns: Sequence[int]) -> VariableRanges | None:
        """Return the columns' ranges if a search needs a bound that is missing, and else None.

        The papers' methods need a whole box, and a tree needs one for its choices.
        """
        needy = columns if self.is_plain else _columns_of(layout.chosen)
        if not any(self.end(column, sign) == sign * math.inf for column in needy for sign in (-1, 1)):
            return None
        wanted = [self.variables[column] for column in columns]
        return VariableRanges(wanted, self.meanings, table_columns((), self.model.parameters), self.floats)

    def threshold(self, column: int) -> float:
        """Return the value above which a Boolean column is true, or NaN for any other column.

        In plain clauses, a Boolean that no arithmetic uses is true wherever it is positive.
        """
        if column not in self.system.booleans:
            return math.nan
        return 0 if self.is_plain and column in self.system.uncounted else 0.5

    def template(self) -> Template:
        layout, own = self.layout(), range(len(self.model.variables))
        columns, (k, t) = sorted(_columns_of(layout.rows).union(own)), layout.shape
        if not fits_floats(len(columns), k, t):
            size = f"it needs {k * t:,} rows of {len(columns):,} columns, which is too many"
            raise NoTemplate(size if columns else "it has no variable")
        places = {column: place for place, column in enumerate(columns)}
        patterns, goal = self.patterns(layout, places), self.goal(layout.costs, places)
        return Template(
            self.marks(layout, columns),
            patterns,
            tuple(self.corrections),
            goal,
            self.rates(layout) if goal and self.system.is_convex else None,
            self.requirements(),
            self.intervals(layout, columns),
            layout.origins,
            np.array(list(map(self.threshold, own)), float),
        )


def template_of(model: Problem, objective: Objective | None, form: Form, dtype: Any = np.float64) -> Template:
    """Return the model's template in this form, or raise NoTemplate if it has none."""
    try:
        lowering = _TemplateBuilder(model, objective, Floats(dtype), form)
        if form is Form.CONVEX and not (lowering.lifting.weights and lowering.system.is_convex):
            raise NoTemplate("its weights do not make it convex")
        return lowering.template()
    except (NonLinearModel, TooManySides) as error:
        raise NoTemplate(str(error)) from None

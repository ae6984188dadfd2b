"""Makes a model's template."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.batch import Batch
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.float_values import FloatValues
from polysa_jax.model.floats import Floats
from polysa_jax.model.naming import table_columns
from polysa_jax.model.numbers import ONE, Rational, to_float
from polysa_jax.model.orientation import dual_sources
from polysa_jax.model.packing import fits_floats
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.system import Row
from polysa_jax.scenarios.clauses import Clause, TooManySides, conjunctive_clauses, plain_clauses
from polysa_jax.scenarios.entries import SIDE, Entries, Placer, Varying
from polysa_jax.scenarios.lifting import Lifting, NotLinear
from polysa_jax.scenarios.template import Copy, Goal, Pattern, Rates, Requirements, Template

Number = Any
"""A rational, a float that needs no check, or a `Varying`."""
Atom = tuple[Entries, int]
"""With the number of its alternative."""


class NoTemplate(Exception):
    """Dense arrays cannot hold the model. The message says why."""


class _Bounds:
    """Those of the model's variables. One that is neither a float nor a parameter alone becomes a constraint."""

    def __init__(self, variables: Sequence[Variable], lifting: Lifting, floats: Floats) -> None:
        self.sides: tuple[list[Number], list[Number]] = [], []
        self.constraints: list[Constraint] = []
        self.owners: list[int] = []
        for column, variable in enumerate(variables):
            varying = (None, None) if variable.parametric_bounds is None else variable.parametric_bounds.sides
            for sides, sign, end, expression in zip(self.sides, (-1, 1), variable[1:3], varying, strict=True):
                end = ONE * sign * math.floor(sign * end) if variable.integer and end is not None else end
                sides.append((expression is not None and _alone(expression)) or floats.beyond(end, sign))
                if not isinstance(sides[-1], Varying) and not (
                    expression is None and (end is None or floats.holds(end))
                ):
                    bound = Linear({variable: ONE}).compare(
                        signs.LE if sign > 0 else signs.GE, expression if end is None else end
                    )
                    self.constraints.append(lifting.constraint(Constraint(bound)))
                    self.owners.append(column)


def _alone(expression: Linear) -> Varying | None:
    (variable, rate), *others = expression.terms.items()
    is_alone = variable.parameter is not None and abs(rate) == 1 and not others and not expression.constant
    return Varying(variable.parameter, int(rate)) if variable.parameter and is_alone else None


class _Lowering:
    def __init__(self, model: Problem, objective: Objective | None, floats: Floats, is_plain: bool) -> None:
        self.model, self.objective, self.floats, self.is_plain = model, objective, floats, is_plain
        self.lifting = lifting = Lifting()
        constraints = list(map(lifting.constraint, model.constraints))
        goals = [] if objective is None else [Objective(lifting.linear(objective.cost), False)]
        self.bounds = _Bounds(model.variables, lifting, floats)
        constraints += [*self.bounds.constraints, *(Constraint(one, hidden=True) for one in lifting.definitions)]
        # A Boolean in a product counts as 0 or 1, and an objective is what tells the lowering so.
        factors = Objective(Linear({variable: ONE for _, variable in lifting.products.values()}), False)
        self.lifted = Problem(constraints, lifting.variables(model.variables), objectives=[*goals, factors]).lifted(
            goals
        )
        self.system, columns = self.lifted.system, {one.name: at for at, one in enumerate(self.lifted.system.variables)}
        self.parameters = {columns[name]: parameter for name, parameter in lifting.parameters.items()}
        products = {columns[name]: (factor, columns[one.name]) for name, (factor, one) in lifting.products.items()}
        self.placer = Placer(len(columns), self.parameters, products, floats)
        self.cost = Row.of(goals[0].expression, signs.LE, columns) if goals else None
        self.corrections: list[tuple[str, tuple[int, ...], Rational]] = []

    def pattern(self, name: str, shape: tuple[int, ...], numbers: Iterable[tuple[tuple[int, ...], Number]]) -> Pattern:
        constants, copies = np.zeros(shape, self.floats.dtype), defaultdict(list)
        for place, number in numbers:
            if isinstance(number, Varying):
                copies[number.parameter.array].append(
                    (number.parameter.place, np.ravel_multi_index(place, shape), number.sign)
                )
            elif isinstance(number, float):
                constants[place] = number
            else:
                constants[place] = self.floats.nearest(number)
                self.corrections += [] if self.floats.holds(number) else [(name, place, number)]
        if np.isnan(constants).any():
            raise NoTemplate(f"it has a number that is too large or too small for {self.floats.dtype}")
        return Pattern(constants[None], [Copy(array, *np.array(own).T) for array, own in copies.items()])

    def grouped(self, choices: list[list[Atom]], rows: list[Entries]) -> tuple[list[list[Atom]], int]:
        """The clauses of the arrays, and their length. Rows without a choice fill whole clauses where they may."""
        t = max(map(len, choices), default=1)
        size = 1 if self.is_plain else t
        return [*([(row, 0) for row in rows[at : at + size]] for at in range(0, len(rows), size)), *choices], t

    def ends(self, column: int, sign: int) -> Number:
        if column < len(self.model.variables):
            return self.bounds.sides[sign > 0][column]
        if column in self.parameters:
            return Varying(self.parameters[column], 1)
        # In a linear program, each dual value must land on something that the user wrote.
        if column >= len(self.system.variables) or (self.system.is_convex and not self.is_plain):
            return sign * math.inf
        return self.floats.beyond(self.system.variables[column][1 + (sign > 0)], sign)

    def goal(self, costs: Entries | None, places: dict[int, int]) -> Goal | None:
        if costs is None or self.cost is None or self.objective is None:
            return None
        known, sense = len(self.corrections), -1 if self.objective.maximize else 1
        pattern = self.pattern("c", (len(places),), (((places[at],), one) for at, one in _coefficients(costs)))
        is_representable, self.corrections = len(self.corrections) == known, self.corrections[:known]
        return Goal(pattern, to_float(sense / costs.scale), to_float(-sense * self.cost.bound), is_representable)

    def rates(self, stated: list[Clause], rows: list[Entries], k: int) -> Rates:
        """For the rows that constraints state, which come first."""
        count, source_of = dual_sources(self.lifted)
        matrix, shown = np.zeros((k, count)), list(self.model.shown.values())
        for place, (((row,),), origin) in enumerate(stated):
            if origin >= 0:
                dual, direction = source_of(origin, row)
                matrix[place, dual] = to_float(direction * rows[place].scale)
        own = count - len(self.bounds.owners)
        return Rates(
            matrix[:, :own], matrix[:, own:] @ np.equal.outer(self.bounds.owners, shown).reshape(-1, len(shown))
        )

    def requirements(self) -> Requirements | None:
        columns, positive = table_columns((), self.model.parameters), self.lifting.positive
        values = FloatValues([*positive, *self.lifting.nonzero], columns, len(columns))
        return Requirements(values, len(positive)) if positive or self.lifting.nonzero else None

    def template(self) -> Template:
        system, entries = self.system, self.placer.entries
        clauses = plain_clauses(system) if self.is_plain or system.is_convex else conjunctive_clauses(system)
        single = [clause for clause in clauses if len(clause.alternatives) == 1]
        stated = [clause for clause in single if clause.alternatives[0][0].signs != signs.NE]
        chosen = [clause for clause in clauses if len(clause.alternatives) > 1]
        planes = [entries(row) for ((row,),), _ in single if row.signs == signs.NE]
        rows = [entries(row) for ((row,),), _ in stated]
        choices = [[(entries(row), at) for at, own in enumerate(one.alternatives) for row in own] for one in chosen]
        costs = self.cost and entries(self.cost._replace(bound=0 * ONE), has_side=False)
        rows += self.placer.definitions
        origins = (
            [clause.origin for clause in stated] + [-1] * (len(rows) - len(stated)) + [one.origin for one in chosen]
        )
        groups, t = self.grouped(choices, rows or [Entries({SIDE: ONE}, signs.LE, ONE)])

        every = [*(atom for group in groups for atom, _ in group), *planes, *([costs] if costs else [])]
        used = {*range(len(self.model.variables)), *(at for row in every for at, _ in _coefficients(row))}
        places = {column: place for place, column in enumerate(sorted(used))}
        if not fits_floats(n := len(places), k := len(groups), t):
            raise NoTemplate(
                f"it needs {k * t:,} rows of {n:,} columns, which is too many" if n else "it has no variable"
            )
        atoms = [((i, j), *atom) for i, group in enumerate(groups) for j, atom in enumerate(group)]
        absent = [((i, j), -math.inf) for i, group in enumerate(groups) for j in range(len(group), t)]
        numbers = {
            "lower": ((n,), [((place,), self.ends(column, -1)) for column, place in places.items()]),
            "upper": ((n,), [((place,), self.ends(column, 1)) for column, place in places.items()]),
            "A": ((k, t, n), [((*at, places[j]), one) for at, row, _ in atoms for j, one in _coefficients(row)]),
            "b": ((k, t), [*((at, row.numbers.get(SIDE, 0.0)) for at, row, _ in atoms), *absent]),
            "D": (
                (len(planes), n),
                [((i, places[j]), one) for i, row in enumerate(planes) for j, one in _coefficients(row)],
            ),
            "e": ((len(planes),), [((i,), row.numbers[SIDE]) for i, row in enumerate(planes)]),
        }
        patterns = {name: self.pattern(name, *own) for name, own in numbers.items()}
        goal, whole = self.goal(costs, places), system.integers | (set() if self.is_plain else system.booleans)
        needy = (
            places if self.is_plain else {at for atoms in choices for row, _ in atoms for at, _ in _coefficients(row)}
        )
        return Template(
            _marks(atoms, (k, t), np.array([[column in whole for column in places]]), self.is_plain),
            patterns,
            tuple(self.corrections),
            goal,
            self.rates(stated, rows, k) if goal and system.is_convex else None,
            self.requirements(),
            any(self.ends(column, sign) == sign * math.inf for column in needy for sign in (-1, 1)),
            origins,
            [column for column in system.uncounted if self.is_plain and column < len(self.model.variables)],
        )


def _coefficients(row: Entries) -> Iterator[tuple[int, Number]]:
    return ((column, number) for column, number in row.numbers.items() if column != SIDE)


def _marks(
    atoms: list[tuple[tuple[int, int], Entries, int]], shape: tuple[int, int], integer: Any, is_plain: bool
) -> Batch:
    relations, alternative = np.zeros(shape, int), np.full(shape, -1, np.int16)
    for place, row, number in atoms:
        relations[place], alternative[place] = row.signs, number
    strict, equal, integer = (
        mask if mask.any() else None for mask in (relations[None] == signs.LT, relations[None] == signs.EQ, integer)
    )
    blank = Batch(*[None] * 6, strict, equal, integer=integer)
    return blank if is_plain or shape[1] == 1 else replace(blank, alternative=alternative[None])


def template_of(
    model: Problem, objective: Objective | None, dtype: Any = np.float64, is_plain: bool = False
) -> Template:
    """Raises NoTemplate. The papers' methods need a template that `is_plain`, with no conjunction and no integer."""
    try:
        return _Lowering(model, objective, Floats(dtype), is_plain).template()
    except (NotLinear, TooManySides) as error:
        raise NoTemplate(str(error)) from None

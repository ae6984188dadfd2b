"""This module gives a model's scenarios as chunks of arrays for the searches, and one by one as exact problems."""

from __future__ import annotations

import contextlib
import re
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from polysa_jax.exact.routes import solve_near
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.errors import InputError
from polysa_jax.model.float_values import FloatCheck, FloatValues
from polysa_jax.model.given import Given, entry_names
from polysa_jax.model.naming import Naming, joined_columns, table_columns
from polysa_jax.model.numbers import ONE, ZERO, Rational, exact
from polysa_jax.model.packing import Packed
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.system import Row
from polysa_jax.model.terms import spelled
from polysa_jax.proof.basis.verdict import NEARNESS
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.solutions import Evaluation
from polysa_jax.scenarios.lowering import Form, NoTemplate, template_of
from polysa_jax.scenarios.template import Template
from polysa_jax.solvers.settings import Settings

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_CELLS_AT_ONCE = 1 << 22
"""A chunk has at most so many cells in the arrays that differ between scenarios."""
_KEPT_FOR_A_MODEL = 32
"""At most so many prepared objects are kept for a model, since a loop may ask for another objective each time."""
_REACHES = 1e-12, NEARNESS[8]
"""A float solution is off by these shares of its largest value: usually by the first, and at most by the second."""

_prepared: weakref.WeakKeyDictionary[Problem, dict[Hashable, Any]] = weakref.WeakKeyDictionary()


class Scenarios(Sequence[Problem]):
    """This is a sequence of a model's scenarios, each an exact problem with the model's objectives.

    It can be sliced.
    """

    def __init__(
        self,
        model: Problem,
        values: dict[str, Float[np.ndarray, "#B entries"]],
        size: int,
        labels: Any = None,
        owner: Problem | None = None,
    ) -> None:
        """The `owner` is the user's own problem, if the model is a copy with other objectives."""
        self.model, self.values, self.size, self.labels, self.owner = model, values, size, labels, owner or model

    @classmethod
    def of(cls, model: Problem, given: Given, owner: Problem | None = None) -> Scenarios:
        return cls(model, given.in_floats(), 1 if given.count is None else given.count, given.labels, owner)

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            labels = None if self.labels is None else self.labels[index]
            return Scenarios(self.model, self.values_of(index), len(range(self.size)[index]), labels, self.owner)
        index = range(self.size)[index]
        try:
            return self.model.scenario(self.numbers(index))
        except InputError as error:
            raise InputError(f"scenario {index}: {error.cause}") from None

    def numbers(self, index: int) -> dict[str, Rational]:
        """Return one scenario's values, by the names of the parameters' entries."""
        rows = ((name, values[index % len(values)].tolist()) for name, values in self.values.items())
        return {
            entry: exact(value)
            for name, row in rows
            for entry, value in zip(entry_names(name, self.model.parameters[name]), row, strict=True)
        }

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Make and cache something that depends on the model alone.

        It must not refer to the owner, or that would never be freed.
        """
        known = _prepared.setdefault(self.owner, {})
        if self.model is not self.owner:  # another objective may bring variables and parameters of its own
            key = key, self.model.variables, tuple(self.model.parameters.items())
        if (made := known.get(key, known)) is known:
            if len(known) >= _KEPT_FOR_A_MODEL:
                known.clear()
            known[key] = made = make()
        return made

    def _meaning(self, objective: Objective | None) -> Hashable:
        if objective is None or objective in self.owner.objectives:
            return objective
        return repr(spelled(objective.expression)), objective.maximize

    def template(self, objective: Objective | None, form: Form = Form.GENERAL) -> Template | None:
        """Return the model's template for this objective and form, or None if arrays cannot hold the model."""

        def make() -> Template | None:
            try:
                return template_of(self.model, objective, form)
            except NoTemplate:
                return None

        return self.once((Template, self._meaning(objective), form), make)

    def can_be_convex(self, objective: Objective) -> bool:
        """Say whether the model is a linear program once positive numbers are written in, as with `x <= abs(p)`."""

        def probe() -> bool:
            model = self.model
            if not model.has_terms or any(one.integer or one.boolean for one in model.variables):
                return False
            rising = {name: ONE + at for name, at in table_columns((), model.parameters).items()}
            with contextlib.suppress(InputError):
                asked = Problem(model.constraints, model.variables, objectives=[objective])
                return asked.scenario(rising, is_lazy=True).lifted().system.is_convex
            return False

        return self.once(("convex", self._meaning(objective)), probe)

    def values_of(self, members: Int[np.ndarray, " some"] | slice) -> dict[str, Float[np.ndarray, "#some entries"]]:
        return {name: own if len(own) == 1 else own[members] for name, own in self.values.items()}

    def held_by(self, template: Template) -> Bool[np.ndarray, " B"]:
        """Mark the scenarios whose parameters meet the template's requirements."""
        if (needs := template.requirements) is None:
            return np.ones(self.size, bool)
        table = joined_columns(np.zeros((self.size, 0)), list(self.values.values()))
        return needs.values.by_rows(lambda rows: needs.are_met(rows, np), table)

    def in_chunks(
        self, template: Template, wanted: Bool[np.ndarray, " B"], most: int | None = None
    ) -> list[np.ndarray]:
        members, size = np.flatnonzero(wanted), max(1, min(_CELLS_AT_ONCE // template.cells, most or self.size))
        return [members[start : start + size] for start in range(0, len(members), size)]

    def chunks(self, template: Template, most: int | None = None, among: Any = True) -> list[Int[np.ndarray, " some"]]:
        """Cut into chunks the scenarios that a template for any signs holds.

        Raise InputError if another is not valid.
        """
        is_held = self.held_by(template)
        for index in np.flatnonzero(among & ~is_held).tolist():
            _ = self[index]
        return self.in_chunks(template, among & is_held, most)

    def packed(self, template: Template, members: Int[np.ndarray, " some"]) -> Packed:
        return Packed.of_batch(template.batch(self.values_of(members), len(members)), template.corrections)

    @property
    def _columns(self) -> dict[str, int]:
        return table_columns([variable.name for variable in self.model.variables], self.model.parameters)

    def _table(
        self, members: Int[np.ndarray, " some"], x: Float[np.ndarray, "some n"]
    ) -> Float[np.ndarray, "some all"]:
        return joined_columns(x, list(self.values_of(members).values()))

    def may_hold(self, members: Int[np.ndarray, " some"], x: Float[np.ndarray, "some n"]) -> Bool[np.ndarray, " some"]:
        """Say whether these values of the model's variables meet its formulas as they were written, up to rounding."""
        check = self.once(
            FloatCheck, lambda: FloatCheck([one.formula for one in self.model.constraints], self._columns)
        )
        return check.may_hold(self._table(members, x), NEARNESS[8]) & ~np.isnan(x).any(1)

    def objective_at(self, objective: Objective, members: np.ndarray, x: np.ndarray) -> Float[np.ndarray, "some 2"]:
        """Return the objective's value at each `x` as it was written, and the sum of the sizes of its terms."""
        key = FloatValues, self._meaning(objective)
        values = self.once(key, lambda: FloatValues([objective.expression], self._columns))
        return values.by_rows(lambda rows: np.hstack(values.with_sizes(rows, np)), self._table(members, x))

    def in_names(self, reason: str | None) -> str | None:
        """Put the variable's name into a reason from a search, which calls the columns `x1`, `x2` and so on."""
        if reason is None or not (found := re.match(r"x([0-9]+)\b", reason)):
            return reason
        names = [variable.name for variable in self.model.variables[int(found[1]) - 1 :]]
        return f"{names[0] if names else 'a piecewise term or a product'}{reason[found.end() :]}"


Problems: TypeAlias = Batch | list[Problem] | Scenarios


def naming_of(problems: Problems) -> Naming:
    if isinstance(problems, Scenarios):
        return Naming([problems.model], problems.values, problems.labels)
    return Naming(problems)


def _points_near(
    problem: Problem, x: Float[np.ndarray, " n"], rows: Sequence[Row], settings: Settings
) -> Iterator[Any]:
    system, near = problem.system.with_rows(rows), list(map(exact, x.tolist()))
    at, size = Evaluation(problem, near), max(map(abs, near), default=ZERO)
    auxiliaries = [ZERO if one.term is None else at.of_auxiliary(one) for one in system.variables[len(near) :]]
    pairs = zip(system.variables, near, strict=False)
    fixed = [one._replace(lower=value, upper=value) if one.boolean or one.integer else one for one, value in pairs]
    system = replace(system, variables=[*fixed, *system.variables[len(near) :]])
    for share in map(exact, _REACHES):
        reach = [*[share * size] * len(near), *(ONE + size + abs(value) for value in auxiliaries)]
        if (found := solve_near(system, [*near, *auxiliaries], reach, settings.budget, settings.seed)) is not None:
            yield found.point


def solution_near(problem: Problem, x: Float[np.ndarray, " n"], settings: Settings, *rows: Row) -> Outcome | None:
    """Find a checked solution of one scenario that differs from `x` only by rounding, and meets these further rows."""
    points = _points_near(problem, x, rows, settings) if np.isfinite(x).all() else iter(())
    with contextlib.suppress(LimitReached):  # the exact search then reports the limit
        return next(map(Outcome, filter(None, points)), None)
    return None

"""This module solves a `ps.Problem` with parameters inside a trace, by filling its template as a `traced.Problem`."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from polysa_jax.kernels.region import product, usual_promotion
from polysa_jax.model import problem as exact
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.given import by_parameter
from polysa_jax.model.naming import Duals, Naming, joined_columns
from polysa_jax.model.numbers import to_float
from polysa_jax.model.orientation import dual_count
from polysa_jax.proof.rounded import is_subnormal
from polysa_jax.scenarios.lowering import Form, NoTemplate, template_of
from polysa_jax.scenarios.template import Template
from polysa_jax.traced.minimum import minimum_of
from polysa_jax.traced.native_call import may_use_kernel
from polysa_jax.traced.problem import Problem, checked_array, float_type_of
from polysa_jax.xla.conversion import widened

Values = dict[str, Float[Array, " entries"]]


def values_of(model: exact.Problem, given: Any) -> Values:
    """Return each parameter as a flat array, all in one float type. Raise InputError unless they are one scenario's."""
    arrays = {}
    for name, value in by_parameter(model.parameters, {} if given is None else given).items():
        listed = value.tolist() if value.dtype == object else value
        arrays[name] = array = checked_array(f"the parameter {name}", listed, "fiub", "floats or integers")
        if array.shape != (shape := model.parameters[name]):
            advice = "; for many scenarios, use jax.vmap" * (array.shape[1:] == shape)
            raise InputError(f"the parameter {name} is given with shape {array.shape}: expected {shape}{advice}")
    dtype = float_type_of(arrays)
    return {name: widened(array, dtype).reshape(math.prod(array.shape)) for name, array in arrays.items()}


class Scenario:
    """A `Scenario` fills a model's arrays with one set of values for its parameters."""

    def __init__(
        self, model: exact.Problem, values: Values, objective: exact.Objective | None, form: Form = Form.GENERAL
    ) -> None:
        self.model, self.dtype = model, float_type_of(values)
        self.rows = {name: values[name][None] for name in model.parameters}
        try:
            self.template: Template = template_of(model, objective, form, self.dtype)
        except NoTemplate as error:
            raise InputError(f"this model cannot be traced, since {error}. ps.solve and ps.optimize take it") from None

    def problem(self) -> Problem:
        """Return the scenario as a `traced.Problem`. A senseless one gets bounds that are NaN, and so stays unknown."""
        batch = self.template.batch(self.rows, 1, jnp, lax.stop_gradient)
        table = lax.stop_gradient(joined_columns(jnp.zeros((1, 0), self.dtype), list(self.rows.values())))
        is_sensible = (jnp.isfinite(table) & ~is_subnormal(table)).all()
        if self.template.requirements is not None:
            is_sensible &= self.template.requirements.are_met(table, jnp)[0]
        _, upper, A, b, D, e, strict, equal, _, integer, alternative = (
            None if one is None else one[0] for one in batch.arrays
        )
        masks = {"strict": strict, "equal": equal, "integer": integer, "alternative": alternative}
        return Problem(jnp.where(is_sensible, batch.lower[0], np.nan), upper, A, b, D, e, **masks)

    def shown(self, x: Float[Array, " columns"]) -> Float[Array, " n"]:
        """Return the values of the user's variables, given those of all the columns."""
        return self.template.variables_at(x, jnp)[np.array(list(self.model.shown.values()), int)]


class IndexedByName:
    """This lets an answer for a model take a name or an expression as an index.

    Its arrays may have any leading axes.
    """

    x: Any
    given: Values
    model: exact.Problem

    def __getitem__(self, key: Any) -> Float[Array, "..."]:
        with usual_promotion():
            return Naming([self.model], self.given).value(key, self.x)


class Optimum(eqx.Module, IndexedByName):
    """An `Optimum` is what `traced.optimize` found.

    `best[power]` or `best["power[0]"]` gives the value of a variable or an expression.

    Attributes:
        status: What the device's checker proved, as a `traced.MinimumStatus`, or else `UNKNOWN`.
        likely: What the search concluded, whether or not it was proved. The other fields follow this one.
        value: The best value of the objective. It is infinite for an unbounded problem, and NaN without a solution.
        x: The point with that value, in the order of the model's `names`.
        y: The dual value of each constraint. It is NaN without a finite optimum, and with disjunctions or integers.
        given: The values of the parameters, each as a flat array.
        model: The model. It is no leaf of the pytree.

    Examples:
        >>> amount, demand = ps.real("amount", 0, 9), ps.parameter("demand")
        >>> model = ps.Problem({"met": amount >= demand}, minimize=3 * amount)
        >>> best = traced.optimize(model, given={"demand": 2.0})
        >>> print(best[amount], best.duals["met"])
        2.0 3.0
    """

    status: Int[Array, ""]
    likely: Int[Array, ""]
    value: Float[Array, ""]
    x: Float[Array, " n"]
    y: Float[Array, " k"]
    given: Values
    model: exact.Problem = eqx.field(static=True)

    @property
    def duals(self) -> Mapping[str, Float[Array, "..."]]:
        """Return the entries of `y` by the constraints' names. The name of an array of constraints gives them all."""
        return Duals(Naming([self.model]).constraints, self.y)


@functools.partial(jax.jit, static_argnames=("model", "may_be_native"))
@usual_promotion()
def _optimize(model: exact.Problem, values: Values, may_be_native: bool) -> Optimum:
    scenario = Scenario(model, values, model.objectives[0])
    goal, rates = scenario.template.goal, scenario.template.rates
    assert goal is not None
    is_rounded = bool(scenario.template.corrections) or not goal.is_representable
    found = minimum_of(
        scenario.problem(), jnp.asarray(goal.costs.filled(scenario.rows, jnp)[0]), may_be_native, is_rounded
    )
    y = jnp.full(dual_count(model), np.nan, scenario.dtype)
    if rates is not None:
        shares = to_float(goal.factor) * rates.matrix[:, : rates.constraints]
        y = jnp.where(jnp.isfinite(found.value), product(found.y[:, 0], shares.astype(y.dtype)), y)
    return Optimum(found.status, found.likely, goal.value(found.value), scenario.shown(found.x), y, values, model)


def optimize(model: exact.Problem, *, given: Any = None, backend: str | None = None) -> Optimum:
    """Optimise a model's own objective for one scenario on the device, and prove the answer there.

    It works inside `jit`, `vmap` and `scan`, and the model is lowered once, while it is traced. The accuracy and the
    derivatives are those of `traced.minimize`. `value`, `x`, `y` and whatever you read by name have derivatives with
    respect to the parameters.

    Args:
        model: A `ps.Problem` with one objective. Keep it outside your traced function, or it is compiled again.
        given: A dictionary with an array for each parameter. Their float type is that of the answer.
        backend: With `"native"` or None, the native kernel solves it when the program runs on a CPU.
            With `"xla"`, on other devices and under `jax.export`, array programs solve it.

    Returns:
        The optimum and its status. A scenario with NaN, or one that makes a divisor 0, gets `UNKNOWN`.

    Raises:
        InputError: While tracing, if a value is missing, unknown or misshapen. Also if the model has no objective or
            several, has a non-linear disequation, or is too large for dense arrays.

    Examples:
        >>> amount, demand = ps.real("amount", 0, 9), ps.parameter("demand")
        >>> model = ps.Problem([amount >= demand], minimize=3 * amount)
        >>> print(jax.grad(lambda wanted: traced.optimize(model, given={"demand": wanted}).value)(2.0))
        3.0
    """
    if not isinstance(model, exact.Problem):
        raise InputError(f"expected a ps.Problem, not {shorten(repr(model))}; traced.minimize takes a traced.Problem")
    if len(model.objectives) != 1:
        raise InputError(f"the model has {len(model.objectives)} objectives, and traced.optimize takes just one")
    return _optimize(model, values_of(model, given), may_use_kernel(backend))

"""This module calls a user's function for one block of problems.

A block always has the same length and the same randomness. So a problem depends neither on the count nor on how the
sweep was split, even where the function's rounding depends on the length of its arrays. Stored sweeps rely on this
rule, and on the keys and generators below.
"""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from polysa_jax.model.arrays import keeping_float64, on_host
from polysa_jax.model.batch import Batch
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.given import Given
from polysa_jax.model.problem import Problem
from polysa_jax.model.validation import finite_floats
from polysa_jax.solvers.scenarios import Scenarios
from polysa_jax.sweep.functions import FORMS, UserFunction

if TYPE_CHECKING:
    from jaxtyping import Bool, Float

Value = bool | int | float | str


class Call(NamedTuple):
    """A `Call` is a user's function with the values of one point of the grid."""

    function: UserFunction
    values: tuple[tuple[str, Value], ...]
    x64: bool
    """This is JAX's setting when the sweep was planned. The draws depend on it, and a worker has its own."""


class ProblemBlock(NamedTuple):
    """A `ProblemBlock` holds problems, and the costs that came with them if any did."""

    batch: Batch | Scenarios
    costs: Float[np.ndarray, "B n"] | None
    sensible: Bool[np.ndarray, " B"]
    """This marks the problems whose numbers are valid, since a JAX function cannot raise on a bad value."""

    def part(self, span: slice) -> ProblemBlock:
        return ProblemBlock(self.batch[span], None if self.costs is None else self.costs[span], self.sensible[span])


def _of_model(call: Call, returned: Any, length: int) -> ProblemBlock:
    """Return the model's scenarios for the values that were drawn. Values without a leading axis are shared."""
    model = cast(Problem, call.function.model)
    try:
        if (given := Given.of(model.parameters, returned)).count != length:
            raise InputError(f"it was called with count={length}, and drew {given.count or 1:,} scenario(s)")
        return ProblemBlock(Scenarios.of(model, given), None, np.ones(length, bool))
    except InputError as error:
        raise InputError(f"{call.function.name}: {error.cause}") from None


def _problem_and_costs(call: Call, returned: Any, kind: type) -> tuple[Any, Any]:
    problem, costs = returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, None)
    if not isinstance(problem, kind):
        raise InputError(f"{call.function.name} returned {shorten(repr(problem))}, but {FORMS}")
    return problem, costs


def _on_host(call: Call, seed: int, number: int, length: int) -> ProblemBlock:
    returned = call.function.call(np.random.default_rng([seed, number]), count=length, **dict(call.values))
    if call.function.model is not None:
        return _of_model(call, returned, length)
    batch, costs = _problem_and_costs(call, returned, Batch)
    if len(batch) != length:
        raise InputError(f"{call.function.name} was called with count={length}, and returned {len(batch):,} problem(s)")
    if costs is not None:
        with keeping_float64(costs):
            costs = on_host(finite_floats(f"the costs of {call.function.name}: c", costs))
        if costs.shape not in (batch.lower.shape, batch.lower.shape[1:]):
            raise InputError(f"{call.function.name} returned costs of shape {costs.shape}, not {batch.lower.shape}")
        costs = np.broadcast_to(costs, batch.lower.shape)
    return ProblemBlock(batch, costs, np.ones(length, bool))


def _one_problem(call: Call, key: Any) -> Any:
    """Draw a `ProblemBlock` without its leading axis, or the values of a model's parameters."""
    import jax.numpy as jnp

    from polysa_jax import traced
    from polysa_jax.traced.problem import as_arrays, as_costs

    returned = call.function.call(key, **dict(call.values))
    if call.function.model is not None:
        return returned
    problem, costs = _problem_and_costs(call, returned, traced.Problem)
    try:
        batch, sensible = as_arrays(problem, None if costs is None else as_costs(costs))
        costs = None if costs is None else as_costs(costs, batch)
    except InputError as error:
        raise InputError(f"{call.function.name} must return one problem: {error.cause}") from None
    return ProblemBlock(batch, costs, sensible if costs is None else sensible & jnp.isfinite(costs).all())  # type: ignore[arg-type]


@functools.lru_cache(4)
def _program(call: Call, length: int, device: Any) -> Callable[..., Any]:
    """Compile the function for a whole block. Problem i has the key `fold_in(key(seed), i)`."""
    import jax

    from polysa_jax.xla.timing import clock_stopped

    def block(words: Any, first: Any) -> ProblemBlock:
        key = jax.random.wrap_key_data(words, impl="threefry2x32")
        indices = first + np.arange(length, dtype=np.uint32)
        return jax.vmap(lambda index: _one_problem(call, jax.random.fold_in(key, index)))(indices)

    with clock_stopped(), jax.default_device(device):
        return jax.jit(block).lower(np.zeros(2, np.uint32), np.uint32(0)).compile()


def _on_device(call: Call, seed: int, number: int, length: int, kind: str | None) -> ProblemBlock:
    import jax

    from polysa_jax.xla.devices import devices

    device, words = devices(kind)[0], np.array(divmod(seed, 1 << 32), np.uint32)
    with jax.enable_x64(call.x64):
        returned = _program(call, length, device)(words, np.uint32(number * length))
    if call.function.model is not None:
        return _of_model(call, returned, length)
    batch, costs, sensible = returned
    # A CPU's arrays are the host's already, and as NumPy's they take the shortest path into the search.
    batch = batch.on_host() if device.platform == "cpu" else batch
    return ProblemBlock(batch, None if costs is None else on_host(costs), np.asarray(sensible))


def device_names(kind: str | None) -> list[str]:
    """Return the devices' names as a manifest records them.

    The first is the one that draws a JAX function's problems.
    """
    from polysa_jax.xla.devices import devices

    return [f"{one.platform}: {one.device_kind}" for one in devices(kind)]


def device_for_redrawing(drawn_on: set[str]) -> str | None:
    """Return the kind of device on which to draw problems again.

    Warn unless it is like all those that drew them first.
    """
    kind: str | None = min(drawn_on).partition(":")[0] if drawn_on else None
    try:
        here = device_names(kind)[0]
    except InputError:
        kind, here = None, device_names(None)[0]
    if drawn_on - {here}:
        warnings.warn(
            f"this sweep's problems were drawn on {shorten(' and '.join(map(repr, sorted(drawn_on))), 200)}, and this "
            f"one is rebuilt on {here!r}. Its numbers may differ in their last bits, and so may its answer",
            UserWarning,
            stacklevel=4,
        )
    return kind


def drawn(call: Call, seed: int, number: int, length: int, device: str | None) -> ProblemBlock:
    """Draw block `number`, among blocks of this length."""
    if call.function.on_device:
        return _on_device(call, seed, number, length, device)
    with contextlib.ExitStack() as stack:
        if call.x64:  # a host function may use JAX too
            import jax

            stack.enter_context(jax.enable_x64(True))
        return _on_host(call, seed, number, length)


def shapes(call: Call) -> tuple[tuple[int, int, int, int], bool]:
    """Return the n, k, t and q of the function's problems, and whether they come with costs."""
    if (model := call.function.model) is not None:  # as it was written, which no release can change
        return (max(len(model.variables), 1), len(model.constraints), 1, 0), model.has_objective
    if call.function.on_device:
        import jax

        with jax.enable_x64(call.x64):
            batch, costs, _ = jax.eval_shape(lambda: _one_problem(call, jax.random.key(0, impl="threefry2x32")))
    else:
        batch, costs, _ = drawn(call, 0, 0, 2, None)
    k, t, n = batch.A.shape[-3:]
    return (n, k, t, batch.D.shape[-2]), costs is not None

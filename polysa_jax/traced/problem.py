"""This module holds one problem as a pytree of arrays, and checks its shapes and values."""

from __future__ import annotations

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels.region import usual_promotion
from polysa_jax.model.arrays import MASKED, has_masked_entries
from polysa_jax.model.batch import Batch
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.numbers import exact, to_float
from polysa_jax.model.validation import MAX_POWER
from polysa_jax.xla.conversion import as_jax_array, host_floats, widened


@jax.tree_util.register_static
class _Constant(float):
    """A `_Constant` is a bound that was given as a Python number.

    It is no leaf, so `vmap` leaves it alone and it sets no dtype.
    """


@usual_promotion()
def checked_array(name: str, value: Any, kinds: str, description: str) -> Array:
    """Convert a value to a JAX array. Raise InputError unless its dtype is of one of these kinds."""
    if has_masked_entries(value):
        raise InputError(f"{name}: {MASKED}")
    try:
        array = as_jax_array(value)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be an array of {description}: {error}") from None
    if ("f" if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype.kind) not in kinds:
        raise InputError(f"{name} must hold {description}, not {array.dtype}")
    return array


def _bound(name: str, value: Any, missing: float) -> Any:
    if type(value) is int:
        nearest = to_float(exact(value))
        return _Constant(nearest if math.isfinite(nearest) and exact(nearest) == value else math.nan)
    if value is None or type(value) in (float, _Constant):
        return _Constant(missing if value is None else value)
    return checked_array(name, value, "fiub", "floats or integers")


def _pair(left_name: str, left: Any, right_name: str, right: Any) -> tuple[Array | None, Array | None]:
    if left is None and right is None:
        return None, None
    if left is None or right is None:
        raise InputError(f"{left_name} and {right_name} must be given together")
    left, right = (
        checked_array(*one, "fiub", "floats or integers") for one in ((left_name, left), (right_name, right))
    )
    if left.ndim < 2 or right.shape != left.shape[:-1]:
        raise InputError(
            f"{left_name} has shape {left.shape} and {right_name} has {right.shape}: "
            f"{left_name} needs a row of coefficients for each entry of {right_name}"
        )
    return left, right


def _spread(name: str, value: Any, like_name: str, like: Array | None, kinds: str = "b") -> Array | None:
    if value is None:
        return None
    if like is None:
        raise InputError(f"{name} needs {like_name}")
    array = checked_array(name, value, kinds, "Booleans" if kinds == "b" else "integers")
    try:
        return jnp.broadcast_to(array, like.shape)
    except (TypeError, ValueError):
        raise InputError(f"{name} has shape {array.shape}: expected {like.shape}") from None


class Problem(eqx.Module):
    """A `Problem` is one problem as a pytree of arrays.

    The keywords are those of `Batch.from_arrays`, without the leading axis.

    To solve many problems, build one inside `vmap`. Or give every array a leading axis, and pass the whole problem to
    `jax.vmap(traced.solve)`. Answers are about the numbers as JAX holds them, and in its default 32-bit setting JAX
    rounds float64 input to float32. A number that the float type would change in any other way gives `UNKNOWN`. That
    is so for an integer with too many digits, and for a number that would become 0 or infinite.

    Args:
        lower: The lower bounds, as a number or with the shape `[n]`. None or `-inf` leaves the side open.
        upper: The upper bounds, in the same forms.
        A: The coefficients of the rows `A x <= b`, with the shape `[k,n]`. With the shape `[k,t,n]`, each row is a
            clause of t atoms, one of which must hold.
        b: The right-hand sides, with the shape `[k]` or `[k,t]`.
        D: The coefficients of the disequations `D x != e`, with the shape `[q,n]`.
        e: The values that they exclude, with the shape `[q]`.
        present: A mask shaped like `b`, which is False for atoms to leave out.
        strict: A mask shaped like `b`, which turns `<=` into `<`.
        equal: A mask shaped like `b`, which turns `<=` into `=`.
        powers: Whole numbers from 1 to 16, shaped like `D`, which make the disequations `D · x**powers != e`.
        integer: A mask with the shape `[n]`, which is True for variables that take only whole values.
        alternative: Whole numbers from 0 to t - 1, shaped like `b`. The atoms of a row that have the same number form
            one alternative, which holds if all of them do.

    Raises:
        InputError: If shapes or dtypes do not fit. Bad values cannot raise an error in a trace, and give `UNKNOWN`.

    Examples:
        >>> problem = traced.Problem(lower=0.0, upper=1.0, A=jnp.array([[1.0, 1.0]]), b=jnp.array([0.5]))
        >>> problem.A.shape
        (1, 2)
    """

    lower: Float[Array, " #n"] | float
    upper: Float[Array, " #n"] | float
    A: Float[Array, "*atoms n"] | None
    b: Float[Array, " *atoms"] | None
    D: Float[Array, "q n"] | None
    e: Float[Array, " q"] | None
    present: Bool[Array, " *atoms"] | None
    strict: Bool[Array, " *atoms"] | None
    equal: Bool[Array, " *atoms"] | None
    powers: Int[Array, "q n"] | None
    integer: Bool[Array, " #n"] | None
    alternative: Int[Array, " *atoms"] | None

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        A: Any = None,
        b: Any = None,
        D: Any = None,
        e: Any = None,
        *,
        present: Any = None,
        strict: Any = None,
        equal: Any = None,
        powers: Any = None,
        integer: Any = None,
        alternative: Any = None,
    ) -> None:
        self.lower, self.upper = _bound("lower", lower, -math.inf), _bound("upper", upper, math.inf)
        self.A, self.b = _pair("A", A, "b", b)
        self.D, self.e = _pair("D", D, "e", e)
        self.present = _spread("present", present, "A and b", self.b)
        self.strict = _spread("strict", strict, "A and b", self.b)
        self.equal = _spread("equal", equal, "A and b", self.b)
        self.powers = _spread("powers", powers, "D and e", self.D, "iu")
        self.integer = None if integer is None else checked_array("integer", integer, "b", "Booleans")
        self.alternative = _spread("alternative", alternative, "A and b", self.b, "iu")


def _variables(problem: Problem, c: Array | None) -> int:
    """Return the number of variables. Raise InputError unless the arrays are those of one problem."""
    ranks = {"A": (2, 3), "D": (2,), "lower": (0, 1), "upper": (0, 1), "integer": (0, 1)}
    shapes = {name: np.shape(getattr(problem, name)) for name in ranks if getattr(problem, name) is not None}
    for name, shape in shapes.items():
        if len(shape) not in ranks[name]:
            raise InputError(f"{name} has shape {shape}, too many axes for one problem: use jax.vmap")
    widths = {name: shape[-1] for name, shape in shapes.items() if shape}
    if not widths and c is not None and c.ndim:
        return c.shape[-1]
    if not widths:
        raise InputError("give A, D or bounds of shape [n], so that the problem has a size")
    if len(set(widths.values())) > 1:
        raise InputError(f"the arrays disagree on the number of variables: {widths}")
    if len(shapes.get("A", ())) == 3 and not shapes["A"][1]:
        raise InputError(f"A has shape {shapes['A']}: a row needs at least one atom")
    return next(iter(widths.values()))


def one_problem(problem: Any, function: str) -> Problem:
    """Return the first argument of the named function as a `Problem`. Raise InputError unless it is one problem."""
    if isinstance(problem, Batch):
        if problem.A.ndim != 3:
            raise InputError(f"this takes one problem, not a whole Batch: use jax.vmap(traced.{function})")
        names = "strict", "equal", "powers", "integer", "alternative"
        return Problem(*problem.arrays[:6], **{name: getattr(problem, name) for name in names})
    if not isinstance(problem, Problem):
        others = " or a ps.Problem" if function == "solve" else ""
        advice = "" if function == "solve" else "; traced.optimize and ps.optimize take a ps.Problem"
        raise InputError(f"expected a traced.Problem{others}, not {shorten(repr(problem))}{advice}")
    return problem


def as_costs(c: Any, batch: Batch | None = None) -> Float[Array, " n"]:
    """Convert the costs to an array. Given a batch, use its float type, and raise InputError for a wrong shape."""
    c = checked_array("c", c, "fiub", "floats or integers")
    if batch is not None and c.shape != batch.lower.shape:
        raise InputError(f"c has shape {c.shape}: expected {batch.lower.shape}; for many objectives, use jax.vmap")
    return c if batch is None else widened(c, batch.lower.dtype)


@usual_promotion()
def float_type_of(arrays: Any) -> Any:
    """Return the float type in which a pytree of arrays is solved."""
    floats = [array for array in jax.tree.leaves(arrays) if jnp.issubdtype(array.dtype, jnp.floating)]
    return jnp.promote_types(jnp.result_type(*floats, float), jnp.float32)


def _float_type(problem: Problem, c: Array | None) -> Any:
    return float_type_of((problem.lower, problem.upper, problem.A, problem.b, problem.D, problem.e, c))


def is_representable(problem: Problem, c: Array | None = None) -> bool:
    """Say whether `as_arrays` holds the Python bounds exactly. Otherwise the checks must allow for their rounding."""
    dtype = _float_type(problem, c)
    return all(
        host_floats(one, dtype).item() == one for one in (problem.lower, problem.upper) if isinstance(one, float)
    )


def _passes_for_whole(bound: Any, dtype: Any) -> bool:
    """Say whether a Python number rounds to a different, whole number, which an integer could then seem to take."""
    return isinstance(bound, float) and (near := host_floats(bound, dtype).item()) != bound and near.is_integer()


@usual_promotion()
def as_arrays(problem: Problem, c: Array | None = None) -> tuple[Batch, Bool[Array, ""]]:
    """Return the problem as a `Batch` in one float type, without the leading axis, and whether its values make sense.

    The costs `c` have a say in that type, and give the size of a problem that has only constant bounds.
    """
    n, dtype, bounds = _variables(problem, c), _float_type(problem, c), (problem.lower, problem.upper)

    def converted(value: Any, *empty: int) -> Array:
        if value is None or isinstance(value, float):
            return jnp.asarray(np.full(empty, host_floats(value or 0.0, dtype), dtype))
        return widened(jnp.asarray(value), dtype)

    lower, upper = (jnp.broadcast_to(converted(bound), n) for bound in bounds)
    A, b, D, e = (
        converted(problem.A, 0, n),
        converted(problem.b, 0),
        converted(problem.D, 0, n),
        converted(problem.e, 0),
    )
    clauses = b.shape if b.ndim == 2 else (len(b), 1)
    present, strict, equal, alternative = (
        None if mask is None else jnp.reshape(mask, clauses)
        for mask in (problem.present, problem.strict, problem.equal, problem.alternative)
    )
    A, b = A.reshape(*clauses, n), b.reshape(clauses)
    sensible = [jnp.isfinite(A), ~jnp.isnan(b), jnp.isfinite(D), jnp.isfinite(e), lower < jnp.inf, upper > -jnp.inf]
    are_in_order = all(isinstance(bound, float) for bound in bounds) and problem.lower <= problem.upper
    if not are_in_order and not is_representable(problem, c):
        sensible.append(lower != upper)  # rounding may have closed the gap of an empty domain
    if equal is not None:
        sensible += [] if strict is None else [~(strict & equal)]
        equal = equal if present is None else equal & present
        sensible.append(~equal | (b < jnp.inf))
    if present is not None:
        b = jnp.where(present, b, jnp.where(present.any(1, keepdims=True), -jnp.inf, jnp.inf))
    if problem.powers is not None:
        sensible.append((problem.powers >= 1) & (problem.powers <= MAX_POWER))
    if alternative is not None:
        sensible.append((alternative >= -1) & (alternative < clauses[1]))
        is_left_out = False if present is None else ~present & present.any(1, keepdims=True)
        alternative = jnp.where(is_left_out, -1, alternative.astype(jnp.int16))
        sensible.append((alternative >= 0) | jnp.isinf(b))  # a batch gives -1 to the atoms that it leaves out
    integer = None if problem.integer is None else jnp.broadcast_to(problem.integer, n)
    if integer is not None and any(_passes_for_whole(bound, dtype) for bound in bounds):
        sensible.append(~integer)
    batch = Batch(
        lower, upper, A, b, D, e, strict, equal, problem.powers, integer, alternative if clauses[1] > 1 else None
    )
    return batch, functools.reduce(jnp.logical_and, map(jnp.all, sensible))

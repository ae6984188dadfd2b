"""In `traced.minimize`, the simplex method finds a basis, a checker verifies it, and the derivatives follow from it.

With disjunctions or integers, branch and bound first chooses the linear program.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels.region import product, usual_promotion
from polysa_jax.model.atoms import atoms_of, splits_disequations
from polysa_jax.model.batch import Batch
from polysa_jax.proof.basis.evidence import (
    AT_LOWER,
    AT_UPPER,
    BASIC,
    INFEASIBLE,
    OPTIMAL,
    PLACE,
    UNATTAINED,
    UNBOUNDED,
    UNKNOWN,
)
from polysa_jax.proof.bounding import verdict
from polysa_jax.proof.bounding.leaves import DisjunctivePrograms
from polysa_jax.traced.batching import for_one_problem
from polysa_jax.traced.meshes import left_to_xla, whole
from polysa_jax.traced.native_call import kernel_answers, may_use_kernel
from polysa_jax.traced.problem import Problem, as_arrays, as_costs, is_representable, one_problem
from polysa_jax.xla import bases, proofs, trees
from polysa_jax.xla.answers import with_own_matrices
from polysa_jax.xla.namespace import device
from polysa_jax.xla.runner import Inline


class Minimum(eqx.Module):
    """A `Minimum` is what `traced.minimize` found.

    Compare `status` and `likely` with the members of `traced.MinimumStatus`.

    Attributes:
        status: What the device's checker proved, or else `UNKNOWN`.
        likely: What the search concluded, whether or not it was proved. The other fields follow this one.
        value: The least value of `c · x`. It is `-inf` for an unbounded problem, and NaN without a solution.
        x: The point with that value. For an unattained or unbounded problem it is some solution, and otherwise NaN.
        y: With a finite value, the dual values, which are the rates at which `value` changes with `b`. For an
            infeasible problem they are Farkas multipliers, as in `Answer`, and otherwise zeros. With disjunctions they
            are those of the selection of atoms that holds `x`, and zeros without a solution.

    Examples:
        >>> problem = traced.Problem(lower=0.0, upper=1.0, A=jnp.array([[1.0, 1.0]]), b=jnp.array([0.5]))
        >>> best = traced.minimize(problem, jnp.array([-1.0, -2.0]))
        >>> print(best.value.round(3), best.y.round(3))
        -1.0 [-2.]
    """

    status: Int[Array, ""]
    likely: Int[Array, ""]
    value: Float[Array, ""]
    x: Float[Array, " n"]
    y: Float[Array, "*atoms"]


class _Data(NamedTuple):
    """A minimum can be differentiated with respect to these arrays."""

    lower: Float[Array, " n"]
    upper: Float[Array, " n"]
    A: Float[Array, "k n"]
    b: Float[Array, " k"]
    c: Float[Array, " n"]


class _InvertedBasis(NamedTuple):
    places: Int[Array, " n"]
    nonbasic_rows: Bool[Array, " k"]
    inverse: Float[Array, "n k"] | None
    """This inverts the nonbasic rows' basic columns, and has zeros elsewhere. Only derivatives need it."""


def _minimize_chunk(
    run: Inline,
    batch: Batch,
    sensible: Bool[Array, " B"],
    c: Float[Array, "B n"],
    is_open: Bool[Array, " B"],
    representable: bool,
    with_inverse: bool,
) -> tuple[Minimum, _InvertedBasis]:
    size, k, _, n = batch.A.shape
    if not size:
        codes = jnp.zeros(0, jnp.int8)
        return Minimum(codes, codes, c[:, 0], c, batch.b[..., 0]), _InvertedBasis(
            c.astype(jnp.int8), batch.b[..., 0] > 0, batch.A[:, :, 0].mT if with_inverse else None
        )
    tasks = bases.LpBatch.of(batch, c)
    found = bases.searched(run, tasks, sensible, c.dtype)
    proved = proofs.in_trace(run, batch, tasks, found, sensible, representable, is_open)
    is_proved = proved.status != UNKNOWN
    likely = jnp.where(is_proved, proved.status, found.likely)
    bounded = (likely == OPTIMAL) | (likely == UNATTAINED)
    x = jnp.where(is_proved[:, None], proved.x, found.vertex)[:, :n]
    y = jnp.where(is_proved[:, None], proved.y, found.duals)[:, :k]
    value = jnp.where(is_proved, proved.value, (c * x).sum(1))
    minimum = Minimum(
        proved.status,
        likely,
        jnp.where(bounded, value, jnp.where(likely == UNBOUNDED, -jnp.inf, jnp.nan)),
        jnp.where((bounded | (likely == UNBOUNDED))[:, None], x, jnp.nan),
        jnp.where(bounded[:, None], y, proofs.farkas_multipliers(batch, y, likely == INFEASIBLE)),
    )
    assert found.inverse is not None
    places, rows = found.codes[:, :n] & PLACE, found.codes[:, found.vertex.shape[1] :][:, :k] & PLACE
    used = bounded[:, None, None] & (places == BASIC)[:, :, None] & (rows != BASIC)[:, None]
    return minimum, _InvertedBasis(
        places, rows != BASIC, jnp.where(used, found.inverse[:, :n, :k], 0) if with_inverse else None
    )


def _minimize_natively(
    batch: Batch,
    sensible: Bool[Array, " B"],
    c: Float[Array, "B n"],
    is_open: Bool[Array, " B"],
    representable: bool,
    with_inverse: bool,
) -> tuple[Minimum, _InvertedBasis]:
    found, n = kernel_answers(batch, sensible, representable, c, is_open, with_inverse), c.shape[1]
    places = found.codes & PLACE
    inverse = jnp.where(jnp.isfinite(found.value)[:, None, None], found.inverse, 0) if with_inverse else None
    return Minimum(found.status, found.likely, found.value, found.x, found.y), _InvertedBasis(
        places[:, :n], places[:, n:] != BASIC, inverse
    )


@jax.custom_jvp
def _attached(
    data: _Data, numbers: tuple[Array, ...], basis: _InvertedBasis, bounded: Bool[Array, ""]
) -> tuple[Array, ...]:
    """Return the value, the point and the dual values unchanged, with the derivatives that they have at this basis."""
    return numbers


@_attached.defjvp
@usual_promotion()
def _attached_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    (data, _, (places, _, inverse), bounded), change, numbers = primals, tangents[0], _attached(*primals)
    x, y, A, c = (jnp.where(bounded, array, 0) for array in (*numbers[1:], data.A, data.c))
    # A Newton step removes the search's rounding errors, and gives the inverse its own derivative.
    inverse = 2 * inverse - product(product(inverse, A), inverse)
    reduced = c - product(y, A)
    # Where the two bounds are equal, the one that the objective presses on counts.
    places = jnp.where(
        (data.lower == data.upper) & (places != BASIC), jnp.where(reduced > 0, AT_LOWER, AT_UPPER), places
    )
    of_bounds = jnp.where(places == AT_LOWER, change.lower, jnp.where(places == AT_UPPER, change.upper, 0))
    of_rows = change.b - product(change.A, x)
    changes = (
        product(change.c, x) + product(y, of_rows) + product(reduced, of_bounds),
        of_bounds + product(inverse, of_rows - product(A, of_bounds)),
        product(change.c - product(y, change.A), inverse),
    )
    return numbers, tuple(jnp.where(bounded, one, 0) for one in changes)


class _StaticTraits(NamedTuple):
    """This holds what is known of a problem while it is traced."""

    representable: bool
    may_be_native: bool


def _solved(route: _StaticTraits, with_inverse: bool, *arguments: Any) -> tuple[Minimum, _InvertedBasis]:
    native = _minimize_natively if route.may_be_native else None
    return for_one_problem(_minimize_chunk, native, route.representable, with_inverse)(*lax.stop_gradient(arguments))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _linear_minimum(
    route: _StaticTraits, batch: Batch, sensible: Bool[Array, ""], c: Float[Array, " n"], is_open: Bool[Array, ""]
) -> tuple[Minimum, Bool[Array, " k"]]:
    """Return the minimum and the nonbasic rows of one problem without disjunctions. For `is_open`, see `Traits`."""
    found, basis = _solved(route, False, batch, sensible, c, is_open)
    return found, basis.nonbasic_rows


@_linear_minimum.defjvp
@usual_promotion()
def _linear_minimum_jvp(route: _StaticTraits, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    found, basis = _solved(route, True, *primals)

    def numbers(data: _Data) -> tuple[Array, ...]:
        return _attached(data, (found.value, found.x, found.y), basis, jnp.isfinite(found.value))

    data, change = (
        _Data(batch.lower, batch.upper, batch.A[:, 0], batch.b[:, 0], c) for batch, _, c, _ in (primals, tangents)
    )
    values, changes = jax.jvp(numbers, (data,), (change,))
    no_change = map(zero_from_primal, (found.status, found.likely))
    return (
        (Minimum(found.status, found.likely, *values), basis.nonbasic_rows),
        (Minimum(*no_change, *changes), zero_from_primal(basis.nonbasic_rows)),
    )


class _TracedTreeResult(NamedTuple):
    """This holds what a tree search found. The kernel proves a status itself, and the array programs give bounds."""

    x: Float[Array, " n"]
    selection: verdict.Selection
    status: Int[Array, ""]
    finished: Bool[Array, ""]
    bounds: verdict.ObjectiveBounds


def _search_chunk(
    run: Inline, batch: Batch, sensible: Bool[Array, " B"], c: Float[Array, "B n"], _: bool
) -> _TracedTreeResult:
    unknown = jnp.zeros(len(c), jnp.int8)
    if not len(c):
        none = jnp.zeros((0, batch.b.shape[1] + batch.e.shape[1] * splits_disequations(batch)), jnp.int32)
        return _TracedTreeResult(
            c, verdict.Selection(none, none > 0), unknown, sensible, verdict.ObjectiveBounds(c[:, 0], c[:, 0])
        )
    (x, tree_bound, finished), bounds = trees.search_anywhere(run, batch, c, sensible)
    selection = verdict.Selection.at(with_own_matrices(batch), tree_bound.best_path, x, device)
    return _TracedTreeResult(x, selection, unknown, finished, bounds)


def _search_natively(
    batch: Batch, sensible: Bool[Array, " B"], c: Float[Array, "B n"], representable: bool
) -> _TracedTreeResult:
    found, ends = kernel_answers(batch, sensible, representable, c), atoms_of(batch, jnp).ends
    atoms, nothing = (
        jnp.maximum(found.selection - np.r_[0, ends][:-1].astype(np.int32), 0),
        jnp.full_like(found.value, -np.inf),
    )
    selection = verdict.Selection(atoms, jnp.zeros(atoms.shape, bool))
    return _TracedTreeResult(
        found.x, selection, found.status, found.likely != UNKNOWN, verdict.ObjectiveBounds(nothing, nothing)
    )


def _as_chunk(arrays: Any) -> Any:
    """Turn one problem's arrays into a chunk of one, which is what the checks take."""
    return jax.tree.map(lambda array: array[None], arrays)


def _selected_program(batch: Batch, searched: _TracedTreeResult) -> tuple[Batch, Bool[Array, ""]]:
    """Return the linear program of the best selection, and whether it is open in the sense of `Traits`."""
    chunk, found = _as_chunk((batch, searched))
    program = jax.tree.map(lambda array: array[0], found.selection.of(chunk, found.x, jnp))
    return program, ~verdict.is_closed(chunk, jnp)[0] & (searched.status == UNKNOWN)


def _judged(
    batch: Batch,
    sensible: Array,
    c: Float[Array, " n"],
    searched: _TracedTreeResult,
    best: Minimum,
    nonbasic_rows: Array,
) -> Minimum:
    """Derive the problem's minimum, from that of its best selection and the bound on all the others."""
    # An unbounded problem's ray may move the integers, which the selection fixes.
    is_confirmed = (searched.status == best.status) | (searched.status == INFEASIBLE) | (searched.status == UNBOUNDED)
    status, has_point = jnp.where(is_confirmed, searched.status, UNKNOWN), jnp.isfinite(searched.x).all()
    chunk, costs, found, *own = lax.stop_gradient(
        _as_chunk((batch, c, searched, best.status, best.value, best.x, nonbasic_rows))
    )
    given, is_closed = DisjunctivePrograms.of(chunk, costs, jnp), verdict.is_closed(chunk, jnp)
    proved = verdict.judge(given, found.bounds, found.selection, verdict.Selected(*own), is_closed, xp=device)
    status = jnp.where(sensible & (status == UNKNOWN), proved[0], status)
    if batch.has_plain_clauses:
        y = jnp.where(searched.selection.atoms[:, None] == jnp.arange(given.t), best.y[:, None], 0)
    else:
        y = best.y[: batch.b.size].reshape(batch.b.shape)
    likely = jnp.where(has_point, jnp.where(best.likely == INFEASIBLE, UNKNOWN, best.likely), INFEASIBLE)
    likely = jnp.where(status != UNKNOWN, status, jnp.where(searched.finished, likely, UNKNOWN))
    solved, is_endless = (likely != UNKNOWN) & (likely != INFEASIBLE), likely == UNBOUNDED
    value = jnp.where(is_endless, -jnp.inf, jnp.where(solved, best.value, jnp.nan))
    x = jnp.where(is_endless & (searched.status == UNBOUNDED), searched.x, jnp.where(solved, best.x, jnp.nan))
    return Minimum(status, likely, value, x, jnp.where(solved & ~is_endless, y, 0))


def _minimum_by_branching(
    batch: Batch, sensible: Bool[Array, ""], c: Float[Array, " n"], route: _StaticTraits
) -> Minimum:
    """Minimise one problem by branch and bound, and then solve its best selection as a linear program."""
    native = _search_natively if route.may_be_native else None
    searched = for_one_problem(_search_chunk, native, route.representable)(*lax.stop_gradient((batch, sensible, c)))
    program, is_open = left_to_xla(_selected_program, batch, searched)
    has_point = jnp.isfinite(searched.x).all() & ~jnp.isnan(program.lower).any()
    best, nonbasic_rows = _linear_minimum(route, program, sensible & has_point, c, is_open)
    return left_to_xla(_judged, batch, sensible, c, searched, best, nonbasic_rows)


@functools.partial(jax.jit, static_argnames=("may_be_native", "is_rounded"))
@usual_promotion()
def minimum_of(problem: Problem, c: Array, may_be_native: bool, is_rounded: bool = False) -> Minimum:
    """Minimise `c · x` over one problem. If it `is_rounded`, its floats are only the nearest ones to its numbers."""
    problem, c = whole((problem, c))
    (batch, sensible), route = (
        as_arrays(problem, c),
        _StaticTraits(is_representable(problem, c) and not is_rounded, may_be_native),
    )
    c = as_costs(c, batch)
    sensible &= jnp.isfinite(c).all()
    if batch.integer is not None or (batch.branches and len(batch.b)):
        found = _minimum_by_branching(batch, sensible, c, route)
    else:
        program = jax.tree.map(lambda array: array[0], atoms_of(_as_chunk(batch), jnp).rows)
        found, _ = _linear_minimum(route, program, sensible, c, jnp.zeros((), bool))
    return replace(found, y=found.y.reshape(0 if problem.b is None else problem.b.shape))


def minimize(problem: Problem | Batch, c: Float[Array, " n"], *, backend: str | None = None) -> Minimum:
    """Minimise `c · x` on the device, and prove the answer there. To maximise, negate `c` and the value.

    Like `solve`, it calls no Python while it runs, and answers in the float type of its arguments. A proved value is
    within 1e-9 times the sum of `|c * x|` of the exact one in float64, and within 1e-3 times that in float32.

    `value`, `x` and `y` have derivatives with respect to `c`, `A`, `b` and the bounds, in forward and reverse mode.
    They are those of the final basis, so they are exact wherever the optimum is unique and no constraint is tight by
    chance. At such a tie, they are the derivatives on one side of the kink. That of `value` with respect to `c`, `b` or
    a bound is then one of its subgradients. Without a finite value, they are zero.

    With disjunctions or integers, branch and bound first finds the best selection of atoms and values of the integers,
    and proves that no other is better. The derivatives are those of the linear program that is left with those fixed.

    Args:
        problem: A `traced.Problem`, or one problem of a `ps.Batch` as `vmap` passes it.
        c: The costs, with the shape `[n]`.
        backend: With `"native"` or None, the native kernel solves it when the program runs on a CPU.
            With `"xla"`, on other devices and under `jax.export`, array programs solve it.

    Returns:
        The minimum and its status. A problem with NaN or another senseless value gets `UNKNOWN`.

    Raises:
        InputError: While tracing, if the shapes do not fit.

    Examples:
        >>> def cost(b):
        ...     problem = traced.Problem(lower=0.0, upper=1.0, A=jnp.array([[1.0, 1.0]]), b=b)
        ...     return traced.minimize(problem, jnp.array([-1.0, -2.0])).value
        >>> print(jax.grad(cost)(jnp.array([0.5])).round(3))
        [-2.]
    """
    return minimum_of(one_problem(problem, "minimize"), as_costs(c), may_use_kernel(backend))

"""`traced.solve`: one problem to the caller, and a whole chunk to the programs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from polysa_jax.kernels.region import scrambled
from polysa_jax.methods import MAX_RESTARTS, Auto, Method, Polysa, method_from
from polysa_jax.model.arrays import register_pytrees
from polysa_jax.model.batch import Batch
from polysa_jax.model.errors import InputError, shorten, whole_number
from polysa_jax.traced import auto, polysa
from polysa_jax.traced.answers import SAT, UNSAT, blank, padded
from polysa_jax.traced.check import check_disequations
from polysa_jax.traced.lanes import ASSUMED_MEMORY, Sizing
from polysa_jax.traced.nearby import check_nearby
from polysa_jax.traced.problem import Problem, as_arrays
from polysa_jax.traced.runner import Inline
from polysa_jax.traced.selections import corner_sample

register_pytrees()


class Answer(eqx.Module):
    """What `solve` found. Compare `status` and `likely` with the members of `ps.Status`.

    Attributes:
        status: what the device's checker proved, or else `UNKNOWN`.
        likely: what the search concluded, proved or not. `x` and `y` follow this one.
        x: a solution where `likely` is `SAT`, and NaN elsewhere. With equalities, an exact one lies very near it.
        y: shaped like `b`. Where `likely` is `UNSAT` these are Farkas multipliers, and elsewhere zeros. They are also
            zeros for an empty domain or a row with `b = -inf`, and with disjunctions, where the proof is a tree that
            is not kept.
        restart: which POLYSA run found `x`, from 0; otherwise -1.
        selections: how many selections of atoms DPOLYSA tried.
    """

    status: Int[Array, ""]
    likely: Int[Array, ""]
    x: Float[Array, " n"]
    y: Float[Array, " *atoms"]
    restart: Int[Array, ""]
    selections: Int[Array, ""]


def _solve_chunk(
    batch: Batch, sensible: Bool[Array, " B"], salts: UInt32[Array, "B 2"], method: Auto | Polysa, restarts: int
) -> Answer:
    size, k, t, n = batch.A.shape
    run = Inline(Sizing(None if jax.default_backend() == "cpu" else ASSUMED_MEMORY))
    empty = sensible & ((batch.lower > batch.upper).any(1) | (batch.b == -jnp.inf).all(2).any(1))
    answers = blank(regions := padded(batch), sensible & ~empty, t)
    restart, tried = jnp.full(size, -1, jnp.int32), jnp.zeros(size, jnp.int32)
    if isinstance(method, Auto) and size:
        answers = auto.searched(run, batch, regions, auto.screened(run, batch, regions, answers), [batch.A.dtype])
    elif isinstance(method, Polysa) and size:
        first, corners = polysa.Starts.of(0, 0, method, n, k), corner_sample(0, n)

        def starts_from(restart: Any) -> polysa.Starts:
            return first.salted(scrambled(jnp.full(2, restart, jnp.uint32)))

        boxed = answers._replace(wanted=answers.wanted & jnp.isfinite(batch.upper - batch.lower).all(1))
        answers, progress = polysa.solve(
            run, batch, regions, boxed, method, restarts, [batch.A.dtype], starts_from, corners, salts
        )
        restart, tried = jnp.where(answers.likely == SAT, progress.restart, -1), progress.tried * (t > 1)
    answers = check_disequations(batch, answers, run.sizing)
    if t == 1 and size and k and n:
        answers = check_nearby(batch, answers, run.sizing)
    status, likely = (jnp.where(empty, UNSAT, codes) for codes in (answers.status, answers.likely))
    x = jnp.where((likely == SAT)[:, None], answers.x[:, :n], jnp.nan)
    y = jnp.where((likely == UNSAT)[:, None], answers.y[:, :k], 0)[..., None] if t == 1 else jnp.zeros_like(batch.b)
    return Answer(status, likely, x, y, restart, tried)


def _whatever_the_mesh(function: Callable[..., Any], *arguments: Any) -> Any:
    """Inside `shard_map`, JAX wants each loop to start from values that vary over the mesh as its results will.

    Our loops start from constants and use no collective, so that check is switched off for them, and the results are
    marked as varying wherever an argument does.
    """
    axes = frozenset().union(*(jax.typeof(leaf).mat.varying for leaf in jax.tree.leaves(arguments)))
    if not axes:
        return function(*arguments)
    whole = PartitionSpec()
    results = jax.shard_map(function, in_specs=whole, out_specs=whole, axis_names=set(), check_vma=False)(*arguments)
    return jax.tree.map(lambda leaf: lax.pcast(leaf, tuple(axes - jax.typeof(leaf).mat.varying), to="varying"), results)


@functools.cache
def _chunk_solver(method: Auto | Polysa, restarts: int) -> Callable[..., Answer]:
    """`_solve_chunk`, for which `vmap` makes the chunk longer. So open problems are packed across all its axes."""
    solve_chunk = functools.partial(_solve_chunk, method=method, restarts=restarts)
    solver = custom_vmap(functools.partial(_whatever_the_mesh, solve_chunk))

    @solver.def_vmap
    def joined(length: int, mapped: Any, *arguments: Any) -> tuple[Answer, Any]:
        size = arguments[1].shape[-1]

        def merged(array: Array, is_mapped: bool) -> Array:
            array = array if is_mapped else jnp.broadcast_to(array, (length, *array.shape))
            return array.reshape(length * size, *array.shape[2:])

        answers = solver(*jax.tree.map(merged, list(arguments), list(mapped)))
        answers = jax.tree.map(lambda array: array.reshape(length, size, *array.shape[1:]), answers)
        return answers, jax.tree.map(lambda _: True, answers)

    return solver


def _salt(key: Any) -> UInt32[Array, " 2"]:
    if key is None:
        return jnp.zeros(2, jnp.uint32)
    words = jax.random.key_data(key)
    if words.ndim != 1:
        raise InputError(
            f"key must be one key, not an array of keys of shape {words.shape[:-1]}: map over it with vmap"
        )
    return scrambled(jnp.stack([words[0], words[-1]]))


@functools.partial(jax.jit, static_argnames=("method", "restarts"))
def _solve(problem: Problem, key: PRNGKeyArray | None, method: Auto | Polysa, restarts: int) -> Answer:
    one = jax.tree.map(lambda array: array[None], (*as_arrays(lax.stop_gradient(problem)), _salt(key)))
    answer = jax.tree.map(lambda array: array[0], _chunk_solver(method, restarts)(*one))
    return eqx.tree_at(lambda whole: whole.y, answer, answer.y.reshape(0 if problem.b is None else problem.b.shape))


def solve(
    problem: Problem | Batch, method: str | Method = "auto", *, key: PRNGKeyArray | None = None, restarts: int = 16
) -> Answer:
    """Decide one problem on the device, and check the answer there.

    It never calls the host, so it works inside `jit`, `vmap`, `scan` and `shard_map`. Under `vmap`, each stage works
    only on the problems that are still open. Under `grad`, the answer is a constant. It computes in the problem's
    float type. What floats cannot prove, such as a tie, stays `UNKNOWN` here; `ps.solve_batch` finishes it exactly.

    Args:
        problem: a `traced.Problem`, or one problem of a `ps.Batch` as `vmap` passes it.
        method: `"auto"`, `"polysa"` or `"dpolysa"`, or one with settings such as `ps.Polysa(capacity=64)`. The last
            two need finite bounds, and here HSA never takes over from them.
        key: a JAX key for POLYSA's random choices. Without one they are the same in every call.
        restarts: the most POLYSA runs for each selection of atoms.

    Returns:
        An `Answer`. A problem with NaN or another senseless value gets `UNKNOWN`.

    Raises:
        InputError: at trace time, for shapes that do not fit, or for HSA and DHSA.

    Example:
        def decide(A, b):
            return traced.solve(traced.Problem(lower=-1.0, upper=1.0, A=A, b=b))

        answers = jax.jit(jax.vmap(decide))(all_A, all_b)
        share = (answers.status == ps.Status.SAT).mean()
    """
    chosen = method_from(method)
    if not isinstance(chosen, Auto | Polysa):
        raise InputError(f"{chosen.name} grows its arrays as it cuts, so it cannot be traced: use ps.solve_batch")
    if isinstance(problem, Batch):
        if problem.A.ndim != 3:
            raise InputError("this takes one problem, not a whole Batch: use jax.vmap(traced.solve)(batch)")
        problem = Problem(*problem.arrays[:6], strict=problem.strict, equal=problem.equal, powers=problem.powers)
    if not isinstance(problem, Problem):
        raise InputError(f"expected a traced.Problem, not {shorten(repr(problem))}; ps.solve takes a ps.Problem")
    if isinstance(restarts, jax.core.Tracer):
        raise InputError("restarts must be a Python number, not a traced one")
    if key is not None and not isinstance(key, jax.Array | np.ndarray):
        raise InputError(f"key must be a JAX key, such as jax.random.key(0), not {shorten(repr(key))}")
    return _solve(problem, key, chosen, whole_number("restarts", restarts, 1, MAX_RESTARTS))

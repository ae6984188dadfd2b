"""This module defines `traced.solve`, which takes one problem from the caller and gives the programs a whole chunk."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from polysa_jax.kernels.region import scrambled, usual_promotion
from polysa_jax.methods import DEFAULT_RESTARTS, MAX_RESTARTS, ROUNDING_REACH, Auto, Method, Polysa, method_from
from polysa_jax.model import problem as exact
from polysa_jax.model.arrays import register_pytrees
from polysa_jax.model.batch import Batch
from polysa_jax.model.errors import InputError, shorten, whole_number
from polysa_jax.papers import polysa
from polysa_jax.papers.attempts import Starts
from polysa_jax.papers.selections import corner_sample
from polysa_jax.proof.basis.evidence import Bases
from polysa_jax.proof.bounding import verdict
from polysa_jax.scenarios.lowering import Form
from polysa_jax.traced.batching import for_one_problem
from polysa_jax.traced.meshes import whole
from polysa_jax.traced.models import IndexedByName, Scenario, Values, values_of
from polysa_jax.traced.native_call import kernel_answers, may_use_kernel
from polysa_jax.traced.problem import Problem, as_arrays, is_representable, one_problem
from polysa_jax.xla import auto, bases, proofs, trees
from polysa_jax.xla.answers import SAT, UNKNOWN, UNSAT, Answers, blank, is_plainly_empty, with_own_matrices
from polysa_jax.xla.bases import LpBatch
from polysa_jax.xla.check import check_disequations
from polysa_jax.xla.namespace import device
from polysa_jax.xla.runner import Inline

register_pytrees()


class Answer(eqx.Module):
    """An `Answer` is what `traced.solve` found. Compare `status` and `likely` with the members of `ps.Status`.

    Attributes:
        status: What the device's checker proved, or else `UNKNOWN`.
        likely: What the search concluded, whether or not it was proved. `x` and `y` follow this one.
        x: A solution where `likely` is `SAT`, and NaN elsewhere. With equalities, an exact solution lies very near it.
        y: Where `likely` is `UNSAT`, weights with which the rows add up to an impossible one (Farkas multipliers). They
            are shaped like `b`. They are zeros elsewhere, and also for an empty domain, for a row with `b = -inf`, and
            with disjunctions, where the proof is a tree that is not kept.
        restart: The restart that found `x`, counted from 0, or -1.
        selections: The number of selections of atoms that DPOLYSA tried.

    Examples:
        >>> problem = traced.Problem(lower=0.0, upper=1.0, A=jnp.array([[1.0, 1.0]]), b=jnp.array([0.5]))
        >>> answer = traced.solve(problem)
        >>> bool(answer.status == ps.Status.SAT), bool(answer.x.sum() <= 0.5)
        (True, True)
    """

    status: Int[Array, ""]
    likely: Int[Array, ""]
    x: Float[Array, " n"]
    y: Float[Array, " *atoms"]
    restart: Int[Array, ""]
    selections: Int[Array, ""]


class ModelAnswer(Answer, IndexedByName):
    """A `ModelAnswer` is what `traced.solve` found for a model.

    `answer[power]` gives the value of a variable or an expression.

    Its `x` is in the order of the model's `names`, and its `y` is empty.

    Attributes:
        given: The values of the parameters, each as a flat array.
        model: The model. It is no leaf of the pytree.

    Examples:
        >>> amount, demand = ps.real("amount", 0, 9), ps.parameter("demand")
        >>> print(traced.solve(ps.Problem([amount == demand]), given={"demand": 2.0})[amount])
        2.0
    """

    given: Values
    model: exact.Problem = eqx.field(static=True)


def _around(batch: Batch, x: Float[Array, "B n"], wanted: Bool[Array, " B"]) -> Batch:
    """Narrow the wanted problems' boxes to the points that differ from `x` only by its rounding errors."""
    reach, wanted = ROUNDING_REACH * batch.upper - ROUNDING_REACH * batch.lower, wanted[:, None]
    lower, upper = (jnp.clip(end, batch.lower, batch.upper) for end in (x - reach, x + reach))
    return replace(batch, lower=jnp.where(wanted, lower, batch.lower), upper=jnp.where(wanted, upper, batch.upper))


def _with_bases(run: Inline, batch: Batch, answers: Answers, found: Bases | None, representable: bool) -> Answers:
    """Prove what is likely and has failed the plain checks.

    POLYSA leaves no basis, so the simplex finds one. That may only correct the rounding of POLYSA's own point, or
    confirm that there is none: any other solution would be the simplex's, and would hide a miss.
    """
    todo = answers.wanted & (answers.status == UNKNOWN) & (answers.likely != UNKNOWN)
    (_, k, _, n), is_polysa = batch.A.shape, found is None
    tasks = LpBatch.of(_around(batch, answers.x[:, :n], answers.likely == SAT) if is_polysa else batch)
    found = found or bases.searched(run, tasks, todo, batch.b.dtype)
    proved = proofs.in_trace(run, batch, tasks, found, todo, representable)
    is_new = todo & (proved.status == answers.likely) if is_polysa else proved.status != UNKNOWN
    y = proofs.farkas_multipliers(batch, proved.y[:, :k], proved.status == UNSAT)
    return answers._replace(
        status=jnp.where(is_new, proved.status, answers.status),
        likely=jnp.where(is_new, proved.status, answers.likely),
        x=jnp.where(is_new[:, None], proved.x, answers.x),
        y=jnp.where(is_new[:, None], y, answers.y[:, :k]),
    )


def _with_selections(run: Inline, batch: Batch, answers: Answers, *options: Any) -> Answers:
    """Prove the trees' points that floats cannot confirm, by solving their selections as linear programs."""
    given, x = with_own_matrices(batch), answers.x[:, : batch.lower.shape[1]]
    program = verdict.Selection.at(given, None, x, device).of(given, x, device)
    todo = answers.wanted & (answers.status == UNKNOWN) & (answers.likely == SAT)
    found = _solve_chunk(run, program, todo & ~jnp.isnan(program.lower).any(1), *options)
    status, likely = (jnp.where(codes == SAT, SAT, UNKNOWN) for codes in (found.status, found.likely))
    return answers._replace(
        status=jnp.where(todo, status, answers.status),
        likely=jnp.where(todo, likely, answers.likely),
        x=jnp.where(todo[:, None], found.x, x),
    )


def _solve_chunk(
    run: Inline,
    batch: Batch,
    sensible: Bool[Array, " B"],
    salts: UInt32[Array, "B 2"],
    method: Auto | Polysa,
    restarts: int,
    representable: bool,
) -> Answer:
    (size, k, t, n), dtype, found = batch.A.shape, batch.b.dtype, None
    empty, tasks = sensible & is_plainly_empty(batch), LpBatch.of(batch)
    answers = blank(regions := tasks.regions, sensible & ~empty, t)
    restart, tried = jnp.full(size, -1, jnp.int32), jnp.zeros(size, jnp.int32)
    if isinstance(method, Auto) and size and not batch.branches:
        answers, found = auto.by_simplex(run, batch, tasks, answers, [dtype])
    elif isinstance(method, Auto) and size:
        answers = auto.screened(run, batch, regions, answers)
        answers = auto.by_trees(run, batch, trees.pad_for_trees(batch), answers, [dtype])
    elif isinstance(method, Polysa) and size:
        width = regions.lower.shape[1]
        first, padded = Starts.of(0, 0, method, n, k, width), polysa.pad(batch, None, width)

        def starts_from(restart: Any) -> Starts:
            return first.salted(scrambled(jnp.full(2, restart, jnp.uint32)))

        boxed = answers._replace(wanted=answers.wanted & jnp.isfinite(batch.upper - batch.lower).all(1))
        randomness = polysa.Randomness(starts_from, corner_sample(0, n, width), salts)
        answers, progress = polysa.solve(run, (n, k, t), padded, boxed, method, restarts, [dtype], randomness)
        restart, tried = jnp.where(answers.likely == SAT, progress.restart, -1), progress.tried
    answers = check_disequations(batch, answers, run.sizing)
    if not batch.branches and size and k and n and (found is not None or batch.equal is not None):
        answers = _with_bases(run, batch, answers, found, representable)
    elif isinstance(method, Auto) and size and batch.branches and not (batch.has_plain_clauses and batch.equal is None):
        answers = _with_selections(run, batch, answers, salts, method, restarts, representable)
    status, likely = (jnp.where(empty, UNSAT, codes) for codes in (answers.status, answers.likely))
    x = jnp.where((likely == SAT)[:, None], answers.x[:, :n], jnp.nan)
    y = jnp.where((likely == UNSAT)[:, None], answers.y[:, :k], 0)[..., None]
    return Answer(status, likely, x, jnp.zeros_like(batch.b) if batch.branches else y, restart, tried)


def _solve_natively(
    batch: Batch, sensible: Bool[Array, " B"], salts: Any, method: Auto, restarts: int, representable: bool
) -> Answer:
    found, none = kernel_answers(batch, sensible, representable), jnp.zeros(len(sensible), jnp.int32)
    y = jnp.zeros_like(batch.b) if batch.branches else found.y[..., None]
    return Answer(found.status, found.likely, found.x, y, none - 1, none)


def _salt(key: Any) -> UInt32[Array, " 2"]:
    if key is None:
        return jnp.zeros(2, jnp.uint32)
    words = jax.random.key_data(key)
    if words.ndim != 1:
        raise InputError(
            f"key must be one key, not an array of keys of shape {words.shape[:-1]}: map over it with vmap"
        )
    return scrambled(jnp.stack([words[0], words[-1]]))


@functools.partial(jax.jit, static_argnames=("method", "restarts", "may_be_native", "is_rounded"))
@usual_promotion()
def _solve(
    problem: Problem,
    key: PRNGKeyArray | None,
    method: Auto | Polysa,
    restarts: int,
    may_be_native: bool,
    is_rounded: bool = False,
) -> Answer:
    batch, sensible = as_arrays(whole(lax.stop_gradient(problem)))
    native = _solve_natively if may_be_native else None
    answer = for_one_problem(_solve_chunk, native, method, restarts, is_representable(problem) and not is_rounded)(
        batch, sensible, _salt(key)
    )
    return eqx.tree_at(lambda one: one.y, answer, answer.y.reshape(0 if problem.b is None else problem.b.shape))


@functools.partial(jax.jit, static_argnames=("model", "method", "restarts", "may_be_native"))
@usual_promotion()
def _solve_model(
    model: exact.Problem,
    values: Values,
    key: PRNGKeyArray | None,
    method: Auto | Polysa,
    restarts: int,
    may_be_native: bool,
) -> ModelAnswer:
    scenario = Scenario(
        model, lax.stop_gradient(values), None, Form.PLAIN if isinstance(method, Polysa) else Form.GENERAL
    )
    found = _solve(scenario.problem(), key, method, restarts, may_be_native, bool(scenario.template.corrections))
    x, y = scenario.shown(found.x), jnp.zeros(0, found.x.dtype)
    return ModelAnswer(found.status, found.likely, x, y, found.restart, found.selections, values, model)


def solve(
    problem: Problem | Batch | exact.Problem,
    method: str | Method = "auto",
    *,
    key: PRNGKeyArray | None = None,
    restarts: int = DEFAULT_RESTARTS,
    backend: str | None = None,
    given: Any = None,
) -> Answer:
    """Decide one problem on the device, and check the answer there.

    It calls no Python while it runs, so it works inside `jit`, `vmap`, `scan` and `shard_map`. Under `grad`, the answer
    is a constant. The answer has the problem's float type. What floats cannot prove stays `UNKNOWN` here, whereas
    `ps.solve_batch` finishes it exactly.

    POLYSA and DPOLYSA try at most 1,024 selections in a restart. With redundant equalities, float32 is too coarse to
    prove that a solution lies near POLYSA's point, so only `likely` says `SAT`. With `backend="xla"`, all ties stay
    `UNKNOWN` if the problem has disjunctions but no equality, `integer` or `alternative`.

    Args:
        problem: A `traced.Problem`, one problem of a `ps.Batch` as `vmap` passes it, or a `ps.Problem`.
        method: `"auto"`, `"polysa"` or `"dpolysa"`, or one with settings such as `ps.Polysa(capacity=64)`. The last two
            need finite bounds, and here HSA never takes over from them.
        key: A JAX key for POLYSA's random choices. Without one, they are the same in every call.
        restarts: The most restarts to make. A restart of POLYSA is one run, and a restart of DPOLYSA goes through its
            selections.
        backend: With `"native"` or None, `auto` uses the native kernel when the program runs on a CPU.
            With `"xla"`, on other devices and under `jax.export`, array programs solve it.
        given: For a `ps.Problem` with parameters, a dictionary with an array for each.

    Returns:
        The answer and its status, as a `ModelAnswer` for a `ps.Problem`. A problem with NaN or another senseless value
        gets `UNKNOWN`.

    Raises:
        InputError: While tracing, if the shapes do not fit, or if the method is HSA or DHSA.

    Examples:
        >>> problem = traced.Problem(lower=0.0, upper=1.0, A=jnp.array([[1.0, 1.0]]), b=jnp.array([0.5]))
        >>> print(ps.Status(int(traced.solve(problem).status)))
        sat
    """
    chosen = method_from(method)
    if not isinstance(chosen, Auto | Polysa):
        raise InputError(f"{chosen.name} grows its arrays as it cuts, so it cannot be traced: use ps.solve_batch")
    if isinstance(restarts, jax.core.Tracer):
        raise InputError("restarts must be a Python number, not a traced one")
    if key is not None and not isinstance(key, jax.Array | np.ndarray):
        raise InputError(f"key must be a JAX key, such as jax.random.key(0), not {shorten(repr(key))}")
    may_be_native = may_use_kernel(backend) and isinstance(chosen, Auto)
    search = key, chosen, whole_number("restarts", restarts, 1, MAX_RESTARTS), may_be_native
    if isinstance(problem, exact.Problem):
        if isinstance(chosen, Polysa):
            problem.refuse_integers(f"the method {chosen.name}")
        return _solve_model(problem, values_of(problem, given), *search)
    if given is not None:
        raise InputError("`given` goes with a ps.Problem that has parameters, and not with arrays")
    problem = one_problem(problem, "solve")
    for name in ("integer", "alternative") if isinstance(chosen, Polysa) else ():
        if getattr(problem, name) is not None:
            raise InputError(f"the method {chosen.name} takes no problem with `{name}`: use method='auto'")
    return _solve(problem, *search)

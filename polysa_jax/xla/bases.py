"""Finds a basis for each linear program of a chunk.

The dual simplex of `kernels.walk` finds a vertex, and with an objective the primal simplex of `kernels.descent` goes on
to the best one. The result names the tight constraints, and has estimates of the point and the prices, from which
`proof.basis` proves the answer.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels import descent, walk
from polysa_jax.kernels.region import Region, pick, product
from polysa_jax.model.batch import Batch
from polysa_jax.proof.basis import evidence
from polysa_jax.proof.basis.evidence import AT_LOWER, AT_UPPER, FALLS, PLACE, RISES, SUPERBASIC, Bases
from polysa_jax.xla.answers import padded, padded_strict, with_precision
from polysa_jax.xla.lanes import Block, Sizing, count, for_blocks
from polysa_jax.xla.runner import Runner

ONE_CALL_CELLS = 1 << 16
"""A larger problem walks a few steps a call, so that the host notices its limits."""
_STEPS_PER_CALL = 100
"""For such a problem, so many steps take well under a second."""
_CACHED_CELLS = 1 << 15
"""A block walks until its slowest lane ends, so a wider one gains nothing."""
_LIKELY = np.array([evidence.UNKNOWN, evidence.OPTIMAL, evidence.INFEASIBLE, evidence.UNBOUNDED, evidence.UNKNOWN])
"""By a walk's status."""


class LpBatch(NamedTuple):
    """The linear programs of a chunk, padded. They are read through `Block.read`, since any array may be `Shared`."""

    regions: Region
    strict: Bool[Array, "B m"] | None = None
    c: Float[Array, "B n"] | None = None
    """Without objectives, any solution will do, and there is no descent."""

    @classmethod
    def of(cls, batch: Batch, c: Float[Array, "B n"] | None = None) -> LpBatch:
        """From a chunk as it was given."""
        regions = padded(batch)
        costs = None if c is None else jnp.zeros_like(regions.lower).at[:, : c.shape[1]].set(c)
        return cls(regions, padded_strict(batch), costs)

    def of_block(self, block: Block) -> LpBatch:
        """Its lanes' problems, with no array left out."""
        regions, strict, c = block.read(self)
        strict = jnp.zeros_like(regions.equal) if strict is None else strict
        return LpBatch(regions, strict, jnp.zeros_like(regions.lower) if c is None else c)


def _started(tasks: LpBatch, dtype: Any) -> tuple[walk.SimplexState, descent.Phase2]:
    assert tasks.c is not None and tasks.strict is not None
    return jax.vmap(descent.start)(with_precision(tasks.regions, dtype), tasks.c.astype(dtype), tasks.strict)


def _basis(region: Region, ended: walk.SimplexState, course: descent.Phase2, descends: bool) -> Bases:
    (m, n), (tableau, loose, tight, cost, status, worst), frame = ended.tableau.shape, ended, course.frame
    dead_end, endless = status == walk.DEAD_END, status == walk.UNBOUNDED
    sign, weights = walk.blocking(ended)
    marked = dead_end & (jnp.arange(m) == worst)
    loose_codes = jnp.where(marked, jnp.where(sign > 0, FALLS, RISES), evidence.BASIC)
    places = jnp.where(tight.value >= tight.high, AT_UPPER, jnp.where(tight.value <= tight.low, AT_LOWER, SUPERBASIC))
    tight_codes = places | jnp.where(endless & (jnp.arange(n) == worst), jnp.where(cost < 0, RISES, FALLS), 0)
    slots = walk.by_number(ended, jnp.arange(m, dtype=jnp.int32), jnp.arange(m, m + n, dtype=jnp.int32))
    codes = pick(jnp.append(loose_codes, tight_codes), slots).astype(jnp.int8)

    def of_rows(of_loose: Array, of_tight: Array) -> Array:
        return pick(jnp.append(of_loose, of_tight), slots[n:]) / frame.norm

    ends = jnp.where(
        places == SUPERBASIC, tight.value, pick(course.bounds, tight.number + (places == AT_UPPER) * (n + m))
    )
    # A tight variable is put at its bound plus its inset, since a trip through the unit frame would round that away.
    values = pick(jnp.append(loose.value, tight.value - ends), slots)
    units, is_tight = jnp.append(frame.scale, frame.norm), codes & PLACE != evidence.BASIC
    own_ends = jnp.where(
        codes & PLACE == AT_UPPER, jnp.append(region.upper, region.b), jnp.append(region.lower, region.b)
    )
    at_end = is_tight & (codes & PLACE != SUPERBASIC)
    inset = jnp.where(
        at_end, own_ends + values * units, jnp.pad(frame.original(jnp.where(is_tight, 0, values)[:n]), (0, m))
    )
    vertex = frame.original(pick(jnp.append(product(tableau, ends), ends), slots[:n]))
    # Farkas multipliers are scaled so that the variable which cannot be repaired has a price of 1 or -1.
    unit = pick(units, pick(loose.number, worst))
    prices = jnp.where(dead_end, -unit * of_rows(sign * marked, weights), 0)
    if not descends:
        y = jnp.where(dead_end, -unit * of_rows(sign * marked, weights + descent.rewards_at_dead_end(ended)), 0)
        return Bases(pick(jnp.asarray(_LIKELY), status), codes, inset, y, vertex, prices)
    true_cost = product(pick(course.goal, loose.number), tableau) + pick(course.goal, tight.number)
    none = jnp.zeros_like(loose.value)
    y = jnp.where(dead_end, prices, (of_rows(none, cost) - course.costs[n:] / frame.norm) * course.size)
    prices = jnp.where(dead_end, prices, of_rows(none, true_cost) * course.size)
    inverse = pick(pick(tableau, slots[:n]), slots[n:] - m, 1) * frame.scale[:, None] / frame.norm
    return Bases(pick(jnp.asarray(_LIKELY), status), codes, inset, y, vertex, prices, inverse)


def _no_bases(tasks: LpBatch) -> Bases:
    """Only a search for optima hands over its inverses, since it nearly always needs them."""
    (size, m, n), dtype = tasks.regions.A.shape, tasks.regions.b.dtype
    both, x, y, inverse = (jnp.zeros((size, *shape), dtype) for shape in ((n + m,), (n,), (m,), (n, m)))
    return Bases(jnp.zeros(size, jnp.int8), both.astype(jnp.int8), both, y, x, y, None if tasks.c is None else inverse)


def _with_bases(
    bases: Bases, block: Block, regions: Region, walks: walk.SimplexState, courses: descent.Phase2
) -> Bases:
    found = jax.vmap(functools.partial(_basis, descends=bases.inverse is not None))(regions, walks, courses)
    return jax.tree.map(block.write, bases, found)


def find_bases(tasks: LpBatch, todo: Bool[Array, " B"], dtype: Any, sizing: Sizing) -> Bases:
    """A basis for each marked problem."""
    size, m, n = tasks.regions.A.shape

    def search_block(block: Block, bases: Bases) -> Bases:
        walks, courses = _started(own := tasks.of_block(block), dtype)
        walks = walk.repeated(walk.step, walks, walk.step_limit(m, n), sizing.steps_per_turn, block.busy)
        if tasks.c is not None:
            walks = turn_walks(walks, courses)
            walks = walk.repeated(descent.step, walks, walk.step_limit(m, n), sizing.steps_per_turn, block.busy)
        return _with_bases(bases, block, own.regions, walks, courses)

    return for_blocks(todo, min(size, sizing.lanes(m * n, _CACHED_CELLS)), search_block, _no_bases(tasks), sizing)


def _everything(todo: Bool[Array, " B"]) -> Block:
    return Block(jnp.arange(len(todo), dtype=jnp.int32), todo)


def start_walks(tasks: LpBatch, todo: Bool[Array, " B"], dtype: Any) -> tuple[walk.SimplexState, descent.Phase2]:
    """A walk for every problem of the chunk. Those that need none have no rows and no objective, and end at once."""
    (regions, strict, c), wanted = tasks.of_block(_everything(todo)), todo[:, None]
    regions = regions._replace(b=jnp.where(wanted, regions.b, jnp.inf))
    return _started(LpBatch(regions, strict, jnp.where(wanted, c, 0)), dtype)  # type: ignore[arg-type]


def advance_walks(walks: walk.SimplexState, kernel: Any, sizing: Sizing) -> tuple[walk.SimplexState, Int[Array, " 1"]]:
    """The walks after a few more steps of that kernel, and how many go on."""
    walks = walk.repeated(kernel.step, walks, _STEPS_PER_CALL, sizing.steps_per_turn)
    return walks, count(walks.status == walk.RUNNING)


def turn_walks(walks: walk.SimplexState, courses: descent.Phase2) -> walk.SimplexState:
    """The starts of the descents."""
    return jax.vmap(descent.turn)(walks, courses)


def end_walks(tasks: LpBatch, todo: Bool[Array, " B"], walks: walk.SimplexState, courses: descent.Phase2) -> Bases:
    """Where the walks ended."""
    block = _everything(todo)
    return _with_bases(_no_bases(tasks), block, block.read(tasks.regions), walks, courses)


def _in_slices(run: Runner, walks: walk.SimplexState, kernel: Any) -> walk.SimplexState:
    def step(_: Any, state: tuple[walk.SimplexState, Any]) -> tuple[walk.SimplexState, Array]:
        return run(advance_walks, state[0], kernel=kernel, sizing=run.sizing)

    calls = -(-walk.step_limit(*walks.tableau.shape[1:]) // _STEPS_PER_CALL)
    return run.repeat(calls - 1, step, step(0, (walks, None)), lambda state: state[1])[0]


def searched(run: Runner, tasks: LpBatch, todo: Bool[Any, " B"], dtype: Any) -> Bases:
    """`find_bases`, in as many calls as the problems' size asks for."""
    _, m, n = tasks.regions.A.shape
    if m * n <= ONE_CALL_CELLS or not run.has_host:
        return run(find_bases, tasks, todo, dtype=dtype, sizing=run.sizing)
    walks, courses = run(start_walks, tasks, todo, dtype=dtype)
    walks = _in_slices(run, walks, walk)
    if tasks.c is not None:
        walks = _in_slices(run, run(turn_walks, walks, courses), descent)
    return run(end_walks, tasks, todo, walks, courses)

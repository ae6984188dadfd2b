"""This module finds a basis for each linear program of a chunk.

The dual simplex of `kernels.walk` finds a vertex, and with an objective the primal simplex of `kernels.descent` goes on
to the best one. The result names the nonbasic variables, and has estimates of the point and the dual values, from which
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
"""A problem with more cells than this takes a few steps in each call, so that the host notices its limits."""
_STEPS_PER_CALL = 100
"""For a large problem, this many steps take well under a second."""
_CACHED_CELLS = 1 << 15
"""A CPU's block has about this many cells. It runs until its slowest lane ends, so a wider one gains nothing."""
_LIKELY = np.array([evidence.UNKNOWN, evidence.OPTIMAL, evidence.INFEASIBLE, evidence.UNBOUNDED, evidence.UNKNOWN])
"""This maps each status of the simplex to the likely status of the problem."""


class LpBatch(NamedTuple):
    """An `LpBatch` holds a chunk's padded linear programs.

    They are read through `Block.read`, since any array may be `Shared`.
    """

    regions: Region
    strict: Bool[Array, "B m"] | None = None
    c: Float[Array, "B n"] | None = None
    """These are the costs. Without them, any solution will do, and there is no phase 2."""

    @classmethod
    def of(cls, batch: Batch, c: Float[Array, "B n"] | None = None) -> LpBatch:
        """Pad a chunk and its costs."""
        regions = padded(batch)
        costs = None if c is None else jnp.zeros_like(regions.lower).at[:, : c.shape[1]].set(c)
        return cls(regions, padded_strict(batch), costs)

    def of_block(self, block: Block) -> LpBatch:
        """Return the problems of a block's lanes, with zeros in place of any missing array."""
        regions, strict, c = block.read(self)
        strict = jnp.zeros_like(regions.equal) if strict is None else strict
        return LpBatch(regions, strict, jnp.zeros_like(regions.lower) if c is None else c)


def _started(lps: LpBatch, dtype: Any) -> tuple[walk.SimplexState, descent.Phase2]:
    assert lps.c is not None and lps.strict is not None
    return jax.vmap(descent.start)(with_precision(lps.regions, dtype), lps.c.astype(dtype), lps.strict)


def _basis(region: Region, ended: walk.SimplexState, phase2: descent.Phase2, has_phase2: bool) -> Bases:
    (m, n), (tableau, basic, nonbasic, cost, status, worst), frame = ended.tableau.shape, ended, phase2.frame
    dead_end, endless = status == walk.DEAD_END, status == walk.UNBOUNDED
    sign, weights = walk.blocking(ended)
    marked = dead_end & (jnp.arange(m) == worst)
    basic_codes = jnp.where(marked, jnp.where(sign > 0, FALLS, RISES), evidence.BASIC)
    places = jnp.where(
        nonbasic.value >= nonbasic.high, AT_UPPER, jnp.where(nonbasic.value <= nonbasic.low, AT_LOWER, SUPERBASIC)
    )
    nonbasic_codes = places | jnp.where(endless & (jnp.arange(n) == worst), jnp.where(cost < 0, RISES, FALLS), 0)
    slots = walk.by_number(ended, jnp.arange(m, dtype=jnp.int32), jnp.arange(m, m + n, dtype=jnp.int32))
    codes = pick(jnp.append(basic_codes, nonbasic_codes), slots).astype(jnp.int8)

    def of_rows(of_basic: Array, of_nonbasic: Array) -> Array:
        return pick(jnp.append(of_basic, of_nonbasic), slots[n:]) / frame.norm

    ends = jnp.where(
        places == SUPERBASIC, nonbasic.value, pick(phase2.bounds, nonbasic.number + (places == AT_UPPER) * (n + m))
    )
    # A nonbasic variable is put at its perturbed bound, since a trip through the unit frame would round that off.
    values = pick(jnp.append(basic.value, nonbasic.value - ends), slots)
    units, is_nonbasic = jnp.append(frame.scale, frame.norm), codes & PLACE != evidence.BASIC
    own_ends = jnp.where(
        codes & PLACE == AT_UPPER, jnp.append(region.upper, region.b), jnp.append(region.lower, region.b)
    )
    at_end = is_nonbasic & (codes & PLACE != SUPERBASIC)
    perturbed = jnp.where(
        at_end, own_ends + values * units, jnp.pad(frame.original(jnp.where(is_nonbasic, 0, values)[:n]), (0, m))
    )
    vertex = frame.original(pick(jnp.append(product(tableau, ends), ends), slots[:n]))
    # Farkas multipliers are scaled so that the variable which cannot be repaired has a dual value of 1 or -1.
    unit = pick(units, pick(basic.number, worst))
    duals = jnp.where(dead_end, -unit * of_rows(sign * marked, weights), 0)
    if not has_phase2:
        y = jnp.where(dead_end, -unit * of_rows(sign * marked, weights + descent.rewards_at_dead_end(ended)), 0)
        return Bases(pick(jnp.asarray(_LIKELY), status), codes, perturbed, y, vertex, duals)
    true_cost = product(pick(phase2.true_costs, basic.number), tableau) + pick(phase2.true_costs, nonbasic.number)
    none = jnp.zeros_like(basic.value)
    y = jnp.where(dead_end, duals, (of_rows(none, cost) - phase2.costs[n:] / frame.norm) * phase2.size)
    duals = jnp.where(dead_end, duals, of_rows(none, true_cost) * phase2.size)
    inverse = pick(pick(tableau, slots[:n]), slots[n:] - m, 1) * frame.scale[:, None] / frame.norm
    return Bases(pick(jnp.asarray(_LIKELY), status), codes, perturbed, y, vertex, duals, inverse)


def _no_bases(lps: LpBatch) -> Bases:
    """Make blank bases. They have inverses only for optima, whose proofs nearly always need them."""
    (size, m, n), dtype = lps.regions.A.shape, lps.regions.b.dtype
    both, x, y, inverse = (jnp.zeros((size, *shape), dtype) for shape in ((n + m,), (n,), (m,), (n, m)))
    return Bases(jnp.zeros(size, jnp.int8), both.astype(jnp.int8), both, y, x, y, None if lps.c is None else inverse)


def _with_bases(
    bases: Bases, block: Block, regions: Region, states: walk.SimplexState, phase2: descent.Phase2
) -> Bases:
    found = jax.vmap(functools.partial(_basis, has_phase2=bases.inverse is not None))(regions, states, phase2)
    return jax.tree.map(block.write, bases, found)


def find_bases(lps: LpBatch, todo: Bool[Array, " B"], dtype: Any, sizing: Sizing) -> Bases:
    """Find a basis for each marked problem."""
    size, m, n = lps.regions.A.shape

    def search_block(block: Block, bases: Bases) -> Bases:
        states, phase2 = _started(own := lps.of_block(block), dtype)
        states = walk.repeated(walk.step, states, walk.step_limit(m, n), sizing.steps_per_turn, block.busy)
        if lps.c is not None:
            states = start_phase2(states, phase2)
            states = walk.repeated(descent.step, states, walk.step_limit(m, n), sizing.steps_per_turn, block.busy)
        return _with_bases(bases, block, own.regions, states, phase2)

    return for_blocks(todo, min(size, sizing.lanes(m * n, _CACHED_CELLS)), search_block, _no_bases(lps), sizing)


def _everything(todo: Bool[Array, " B"]) -> Block:
    return Block(jnp.arange(len(todo), dtype=jnp.int32), todo)


def start_simplex(lps: LpBatch, todo: Bool[Array, " B"], dtype: Any) -> tuple[walk.SimplexState, descent.Phase2]:
    """Start the dual simplex on the whole chunk. Unmarked problems get no rows and no objective, and end at once."""
    (regions, strict, c), wanted = lps.of_block(_everything(todo)), todo[:, None]
    regions = regions._replace(b=jnp.where(wanted, regions.b, jnp.inf))
    return _started(LpBatch(regions, strict, jnp.where(wanted, c, 0)), dtype)  # type: ignore[arg-type]


def advance_simplex(
    states: walk.SimplexState, kernel: Any, sizing: Sizing
) -> tuple[walk.SimplexState, Int[Array, " 1"]]:
    """Take a few more steps of a simplex kernel. Return the new states, and how many are still running."""
    states = walk.repeated(kernel.step, states, _STEPS_PER_CALL, sizing.steps_per_turn)
    return states, count(states.status == walk.RUNNING)


def start_phase2(states: walk.SimplexState, phase2: descent.Phase2) -> walk.SimplexState:
    """Turn the final states of the dual simplex into the first states of the primal simplex."""
    return jax.vmap(descent.turn)(states, phase2)


def final_bases(lps: LpBatch, todo: Bool[Array, " B"], states: walk.SimplexState, phase2: descent.Phase2) -> Bases:
    """Read the bases from the states in which the searches ended."""
    block = _everything(todo)
    return _with_bases(_no_bases(lps), block, block.read(lps.regions), states, phase2)


def _in_slices(run: Runner, states: walk.SimplexState, kernel: Any) -> walk.SimplexState:
    def step(_: Any, state: tuple[walk.SimplexState, Any]) -> tuple[walk.SimplexState, Array]:
        return run(advance_simplex, state[0], kernel=kernel, sizing=run.sizing)

    calls = -(-walk.step_limit(*states.tableau.shape[1:]) // _STEPS_PER_CALL)
    return run.repeat(calls - 1, step, step(0, (states, None)), lambda state: state[1])[0]


def searched(run: Runner, lps: LpBatch, todo: Bool[Any, " B"], dtype: Any) -> Bases:
    """Find the bases as `find_bases` does, but in several calls if the problems are large."""
    _, m, n = lps.regions.A.shape
    if m * n <= ONE_CALL_CELLS or not run.has_host:
        return run(find_bases, lps, todo, dtype=dtype, sizing=run.sizing)
    states, phase2 = run(start_simplex, lps, todo, dtype=dtype)
    states = _in_slices(run, states, walk)
    if lps.c is not None:
        states = _in_slices(run, run(start_phase2, states, phase2), descent)
    return run(final_bases, lps, todo, states, phase2)

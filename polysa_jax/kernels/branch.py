"""Depth-first search over disjunctions, with one walk kept warm throughout.

A path gives each atom the depth at which it was assumed to hold, minus the depth at which it was assumed to
fail, or 0. The last atom left in a clause holds without being assumed.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels import walk as walks
from polysa_jax.kernels.region import Region, argmax, default_margin, inset, pick, to_unit, tolerance

SEARCHING, FOUND, EXHAUSTED = 0, 1, 2


class Leaves(NamedTuple):
    """One entry a step. Where `reached`, that path is refuted by `weights` on the variables `numbers`."""

    reached: Bool[Array, " steps"]
    path: Int[Array, "steps m"]
    numbers: Int[Array, "steps n+1"]
    weights: Float[Array, "steps n+1"]


class Round(NamedTuple):
    status: Int[Array, ""]
    path: Int[Array, " m"]
    x: Float[Array, " n"]
    norm: Float[Array, " m"]
    """Divide a leaf's weights by this to get multipliers of the original rows."""
    leaves: Leaves


def search(region: Region, path: Int[Array, " m"], floor: Int[Array, ""], t: int, steps: int) -> Round:
    """Go on from `path` for a fixed number of steps, leaving the choices down to depth `floor` alone.

    Each `t` rows form a clause. Only the path carries over between rounds, so rounding errors do not build up.
    """
    m, n = region.A.shape
    unit, frame = to_unit(region)
    unit = inset(unit, default_margin(unit.A))
    present, atoms = unit.b > -jnp.inf, jnp.arange(m)
    unassumed = unit._replace(b=jnp.full_like(unit.b, jnp.inf), equal=jnp.zeros_like(unit.equal))

    def step(state: tuple[walks.Walk, Array, Array, Array], _: None) -> tuple[tuple, Leaves]:
        walk, path, status, changed = state
        possible = ((path >= 0) & present).reshape(-1, t)
        true = (path > 0) | (possible & (possible.sum(1, dtype=jnp.int32) == 1)[:, None]).reshape(m)
        low = jnp.where(jnp.where(unit.equal, true, path < 0), unit.b, -jnp.inf)
        high = jnp.where(true, unit.b, jnp.inf)
        walk = walks.rebound(walk, jnp.concatenate([unit.lower, low]), jnp.concatenate([unit.upper, high]), changed)
        walk = walks.step(walk)

        excess = walks.by_number(walk, walk.loose.value, walk.tight.value)[n:] - unit.b
        excess = jnp.where(unit.equal, jnp.abs(excess), excess).reshape(-1, t)
        holds = (excess <= 2 * tolerance(excess)).any(1)
        excess = jnp.where(possible, excess, jnp.inf)
        clause = argmax(jnp.where(holds, 0, excess.min(1)))
        atom = clause * t + argmax(1 / pick(excess, clause))

        active = status == SEARCHING
        feasible, dead = active & (walk.status == walks.FEASIBLE), active & (walk.status == walks.DEAD_END)
        descends, turn = feasible & ~holds.all(), path.max()
        status = jnp.where(feasible & ~descends, FOUND, jnp.where(dead & (turn <= floor), EXHAUSTED, status))
        deeper = jnp.where(atoms == atom, jnp.abs(path).max() + 1, path)
        turned = jnp.where(jnp.abs(path) > turn, 0, jnp.where(path == turn, -turn, path))
        following = jnp.where(descends, deeper, jnp.where(dead & (turn > floor), turned, path))
        sign, weights = walks.blocking(walk)
        numbers = jnp.append(walk.tight.number, pick(walk.loose.number, walk.worst))
        return (walk, following, status, descends | dead), Leaves(dead, path, numbers, jnp.append(weights, sign))

    first = (walks.init(unassumed, jnp.ones_like(unit.lower)), path, jnp.int32(SEARCHING), jnp.bool_(True))
    (walk, path, status, _), leaves = lax.scan(step, first, length=steps)
    x = walks.by_number(walk, walk.loose.value, walk.tight.value)[:n]
    return Round(status, path, frame.original(x), frame.norm, leaves)

"""This module searches depth first over disjunctions, and warm starts each node from the last vertex.

A path gives each atom the depth at which it was assumed to hold, minus the depth at which it was assumed to
fail, or 0. The last atom left in a clause holds without being assumed.

The steps are the dual simplex's. But few of the atoms are in force at a time,
so this keeps only the vertex's n edges, and no tableau.

This is a building block for your own programs. The solvers use `bounding`, which also takes an objective.

Examples:
    >>> from polysa_jax.kernels import Region
    >>> A, b = jnp.array([[1.0, 1.0], [-1.0, -1.0]]), jnp.array([-1.0, -1.5])  # x + y <= -1 or x + y >= 1.5
    >>> square = Region(jnp.zeros(2), jnp.ones(2), A, b, equal=jnp.zeros(2, bool))
    >>> from polysa_jax.kernels import branch
    >>> found = jax.jit(branch.search, static_argnums=(3, 4))(square, jnp.zeros(2, jnp.int16), 0, 2, 16)
    >>> print(found.status == branch.FOUND, found.x.sum() >= 1.5)
    True True
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels.bounding import SUBTREE_DECAY
from polysa_jax.kernels.region import (
    Region,
    argmax,
    default_margin,
    inset,
    jitter,
    least_pivot,
    pick,
    product,
    to_unit,
    tolerance,
    usual_promotion,
)

SEARCHING, FOUND, EXHAUSTED = 0, 1, 2
_LEAST_COST = 1e-3
"""Among edges that cost next to nothing, this makes the largest pivot win."""
_SPARE_REACH = 0.01
"""An atom's range over the box is widened by this, so that rounding never makes a dead end of it."""
_START = 0.01
"""The search starts about this far from the centre, by uneven amounts, and so seldom on a hyperplane."""


class RefutedLeaves(NamedTuple):
    """This record has one entry for each step.

    Where `reached` is true, `weights` on `atoms` refute that path. A negative number in `atoms` stands for a bound.
    """

    reached: Bool[Array, " steps"]
    path: Int[Array, "steps m"]
    atoms: Int[Array, "steps n+1"]
    weights: Float[Array, "steps n+1"]


class Round(NamedTuple):
    """A `Round` is the outcome of one call of `search`.

    `status` is `SEARCHING`, `FOUND` or `EXHAUSTED`, and `x` is a candidate solution if it is `FOUND`.
    """

    status: Int[Array, ""]
    path: Int[Array, " m"]
    x: Float[Array, " n"]
    norm: Float[Array, " m"]
    """Divide a leaf's weights by this to get multipliers of the original rows."""
    leaves: RefutedLeaves


class _ActiveSet(NamedTuple):
    x: Float[Array, " n"]
    edges: Float[Array, "n n"]
    """Row j is the direction that raises nonbasic variable j by one and keeps the others."""
    nonbasic: Int[Array, " n"]
    level: Float[Array, " n"]
    cost: Float[Array, " n"]


def _step(
    vertex: _ActiveSet, normals: Array, values: Array, low: Array, high: Array, reach: Array, renew: Array
) -> tuple[_ActiveSet, Array, Array, tuple[Array, Array]]:
    """Return the next vertex, whether the given one is feasible, whether it is a dead end, and Farkas multipliers."""
    x, edges, nonbasic, level, cost = vertex
    tiny = tolerance(x)
    gaps = jnp.where(values > high, high, jnp.where(values < low, low, values)) - values
    worst = argmax(jnp.abs(gaps))
    gap, row = pick(gaps, worst), product(edges, pick(normals, worst))
    below, above = level - pick(jnp.maximum(low, -reach), nonbasic), pick(jnp.minimum(high, reach), nonbasic) - level
    cost = jnp.where(renew, ((below <= 0).astype(x.dtype) - (above <= 0)) * jitter(len(x), x), cost)
    room = jnp.where(row * gap > 0, above, below)
    helps = (room > tiny) & (jnp.abs(row) > least_pivot(row))
    feasible = jnp.abs(gap) <= tiny
    # If all the helpful edges together cannot close the gap within the box, no step needs to be taken.
    dead = ~feasible & (jnp.where(helps, jnp.abs(row) * room, 0).sum() < jnp.abs(gap) - tiny)
    edge = argmax(jnp.where(helps, jnp.abs(row) / (jnp.abs(cost) + _LEAST_COST), 0))
    moving = ~feasible & ~dead
    enters = (jnp.arange(len(x)) == edge) & moving
    direction = pick(edges, edge) * jnp.where(moving, 1 / pick(row, edge), 0)
    shift = row - enters
    moved = _ActiveSet(
        x + gap * direction,
        edges - shift[:, None] * direction,
        jnp.where(enters, worst, nonbasic),
        jnp.where(enters, pick(jnp.where(gaps > 0, low, high), worst), level),
        cost - shift * jnp.where(moving, pick(cost / row, edge), 0),
    )
    weights = jnp.sign(gap) * jnp.append(jnp.where(helps, 0, row), -1)
    return moved, feasible, dead, (jnp.append(nonbasic, worst), weights)


@usual_promotion()
def search(region: Region, path: Int[Array, " m"], floor: Int[Array, ""], t: int, steps: int) -> Round:
    """Search for a fixed number of steps. Only the path carries over between rounds, so no rounding errors build up.

    Args:
        region: Any region.
        path: Where to go on from; zeros at first.
        floor: The choices down to this depth stay as they are.
        t: The number of consecutive rows that form one clause.
        steps: The number of steps.

    Returns:
        The status, the new path, the last point, and the leaves that were refuted on the way.
    """
    m, n = region.A.shape
    unit, frame = to_unit(region)
    unit = inset(unit, default_margin(unit.A))
    # The coordinates go in front as clauses that always hold, so that no array is joined inside the loop.
    front = -(-n // t) * t

    def whole(coordinates: Array | float, atoms: Array) -> Array:
        head = jnp.zeros((front, *atoms.shape[1:]), atoms.dtype).at[:n].set(coordinates)
        return jnp.concatenate([head, atoms])

    identity, is_atom = jnp.eye(n, dtype=unit.A.dtype), jnp.arange(front + m) >= front
    normals, b, equal = whole(identity, unit.A), whole(0, unit.b), whole(False, unit.equal)
    present, threshold = is_atom & (b > -jnp.inf), jnp.where(is_atom, b, jnp.inf)
    floors, ceilings = (
        whole(unit.lower, jnp.full_like(unit.b, -jnp.inf)),
        whole(unit.upper, jnp.full_like(unit.b, jnp.inf)),
    )
    half = jnp.where(jnp.isfinite(unit.upper - unit.lower), 1, jnp.inf)
    reach = jnp.where(normals == 0, 0, jnp.abs(normals) * half).sum(1) + _SPARE_REACH
    ones = jnp.ones(t, b.dtype)

    def step(state: tuple[_ActiveSet, Array, Array, Array], _: None) -> tuple[tuple, RefutedLeaves]:
        vertex, path, status, changed = state
        possible = ((path >= 0) & present).reshape(-1, t)
        true = (path > 0) | (possible & (possible.sum(1, dtype=path.dtype) == 1)[:, None]).ravel()
        low, high = jnp.where(jnp.where(equal, true, path < 0), b, floors), jnp.where(true, b, ceilings)
        values = product(normals, vertex.x)
        vertex, feasible, dead, farkas = _step(vertex, normals, values, low, high, reach, changed)

        excess = jnp.where(equal, jnp.abs(values - threshold), values - threshold).reshape(-1, t)
        promise = jnp.where(
            excess <= 2 * tolerance(b), jnp.inf, jnp.where(possible, 1 / (1 + excess) ** SUBTREE_DECAY, 0)
        )
        need = 1 / product(promise, ones)
        neediest, deepest = argmax(need), argmax(jnp.maximum(path, 0).astype(jnp.float32))
        active, turn = status == SEARCHING, pick(path, deepest)
        dead, descends = active & dead, active & feasible & (pick(need, neediest) > 0)
        turns = dead & (turn > floor)
        status = jnp.where(active & feasible & ~descends, FOUND, jnp.where(dead & ~turns, EXHAUSTED, status))
        following = jnp.where(turns & (jnp.abs(path) >= turn), jnp.where(path == turn, -turn, 0), path)

        # Open the violated clause that offers least, nearest atom first. After a dead end stay with the same
        # clause: half-tried clauses make the tree several times larger.
        clause = jnp.where(turns, deepest // t, neediest)
        left = (pick(following.reshape(-1, t), clause) == 0) & pick(present.reshape(-1, t), clause)
        atom = clause * t + argmax(jnp.where(left, 1 / (1 + jnp.maximum(pick(excess, clause), 0)), 0))
        assumes = (descends | turns) & (left.sum() > 1)
        following = jnp.where(assumes & (jnp.arange(front + m) == atom), jnp.abs(following).max() + 1, following)
        return (vertex, following, status, descends | dead), RefutedLeaves(dead, path[front:], *farkas)

    start = jnp.clip(jitter(n, identity, _START), unit.lower, unit.upper)
    vertex = _ActiveSet(start, identity, jnp.arange(n, dtype=jnp.int32), start, jnp.zeros_like(start))
    first = (vertex, whole(0, path), jnp.int32(SEARCHING), jnp.bool_(True))
    (vertex, path, status, _), leaves = lax.scan(step, first, length=steps)
    return Round(
        status, path[front:], frame.original(vertex.x), frame.norm, leaves._replace(atoms=leaves.atoms - front)
    )

"""HSA's polyhedron: every vertex of the polytope, each with the constraints that are tight at it.

Give it rows moved by uneven, tiny amounts (`region.inset`): then exactly n constraints are tight at each
vertex, and two vertices share an edge exactly when they share n - 1. Constraints are numbered as in the walk:
coordinate j at its upper bound is j, at its lower bound ~j, and row i is n + i.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar, UInt32

from polysa_jax.kernels.polyhedron import Polyhedron, Statistics, count
from polysa_jax.kernels.region import pick, product


class Hull(NamedTuple):
    polyhedron: Polyhedron
    tight: Int[Array, "capacity n"]


class Cut(NamedTuple):
    hull: Hull
    statistics: Statistics
    """`alive` counts the vertices that the polytope has; above the capacity, the hull is incomplete."""
    nearest: Int[Array, " n"]
    """The tight constraints of the old vertex that came nearest to satisfying the row."""


def create(lower: Float[Array, " n"], upper: Float[Array, " n"], capacity: int) -> Hull:
    """All 2ⁿ corners."""
    n = len(lower)
    if capacity < 2**n:
        raise ValueError(f"a capacity of {capacity} cannot hold the {2**n} corners of the box")
    slots, columns = jnp.arange(capacity, dtype=jnp.int32), jnp.arange(n, dtype=jnp.int32)
    high = (slots[:, None] >> columns) & 1 == 1
    return Hull(Polyhedron(jnp.where(high, upper, lower), slots < 2**n), jnp.where(high, columns, ~columns))


def _scrambled(numbers: Array, salt: int) -> UInt32[Array, "..."]:
    code = lax.bitcast_convert_type(numbers, jnp.uint32) + jnp.uint32(salt)
    for _ in range(2):
        code = (code ^ (code >> 15)) * jnp.uint32(0x9E3779B1)
    return code ^ (code >> 15)


def _edges(hull: Hull) -> tuple[Int[Array, " ends"], Bool[Array, " ends-1"]]:
    """Edge ends (`vertex * n + position of the constraint left out`), sorted so that an edge's two are adjacent."""
    alive, keys = hull.polyhedron.alive[:, None], []
    for salt in (0x243F6A88, 0x13198A2E):
        codes = _scrambled(hull.tight, salt)
        keys.append(jnp.where(alive, (codes.sum(1, keepdims=True, dtype=jnp.uint32) - codes) | 1, 0).ravel())
    first, second, ends = lax.sort((*keys, jnp.arange(hull.tight.size, dtype=jnp.int32)), num_keys=2, is_stable=False)
    return ends, (first[1:] == first[:-1]) & (second[1:] == second[:-1]) & (first[1:] != 0)


def cut(hull: Hull, a: Float[Array, " n"], b: Scalar | float, number: Int[Array, ""] | int) -> Cut:
    """Cut with `a·x <= b`: each edge that crosses it gives a vertex, scattered into a free slot."""
    (points, alive), tight = hull
    capacity, n = points.shape
    excess = product(points, a) - b
    survives = alive & (excess <= 0)
    ends, paired = _edges(hull)
    end_survives = pick(survives, ends // n)
    crosses = paired & (end_survives[1:] != end_survives[:-1])
    crossing = jnp.nonzero(crosses, size=capacity, fill_value=0)[0]
    # The i-th free slot takes the i-th crossing edge.
    rank = jnp.cumsum(~survives) - 1
    born, edge = ~survives & (rank < count(crosses)), pick(crossing, rank)
    end, other = pick(ends, edge), pick(ends, edge + 1) // n
    vertex = end // n
    share = jnp.where(born, pick(excess, vertex) / (pick(excess, vertex) - pick(excess, other)), 0)
    new_points = pick(points, vertex) + share[:, None] * (pick(points, other) - pick(points, vertex))
    new_tight = jnp.where(jnp.arange(n) == (end % n)[:, None], jnp.int32(number), pick(tight, vertex))
    polyhedron = Polyhedron(jnp.where(born[:, None], new_points, points), survives | born)
    statistics = Statistics(count(survives) + count(crosses), count(crosses), count(alive & ~survives))
    nearest = pick(tight, jnp.argmin(jnp.where(alive, excess, jnp.inf)))
    return Cut(Hull(polyhedron, jnp.where(born[:, None], new_tight, tight)), statistics, nearest)

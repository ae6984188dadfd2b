"""HSA's polyhedron lists every vertex of the polytope, each with the constraints that are tight at it.

A cut removes the vertices that violate its row, and makes a new one on each edge that crosses the row's hyperplane.

Give it rows that are moved by uneven, tiny amounts (`region.inset`). Then exactly n constraints are tight at each
vertex, and two vertices share an edge exactly when they share n - 1 of those. Coordinate j at its upper bound has the
number j, and at its lower bound ~j. Row i has the number n + i.

Examples:
    >>> from polysa_jax.kernels import hull
    >>> square = hull.create(jnp.zeros(2), jnp.ones(2), capacity=8)
    >>> print(jax.jit(hull.cut)(square, jnp.ones(2), 1.5, 2).statistics.alive)
    5
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from polysa_jax.kernels.polyhedron import Polyhedron, Statistics, count
from polysa_jax.kernels.region import pick, product, scrambled, usual_promotion

_SALTS = 0x243F6A88, 0x13198A2E
"""Any two different words will do. They give each edge two hashes, which seldom both collide."""


class HsaPolyhedron(NamedTuple):
    polyhedron: Polyhedron
    tight: Int[Array, "capacity n"]


class Cut(NamedTuple):
    """A `Cut` holds the hull after a cut, and says what the cut did."""

    hull: HsaPolyhedron
    statistics: Statistics
    """`alive` counts the vertices that the polytope has; above the capacity, the hull is incomplete."""
    nearest: Int[Array, " n"]
    """These are the tight constraints of the old vertex that came nearest to satisfying the row."""


@usual_promotion()
def create(lower: Float[Array, " n"], upper: Float[Array, " n"], capacity: int) -> HsaPolyhedron:
    """Make the hull of a box.

    Args:
        lower: The box's lower bounds.
        upper: Its upper bounds.
        capacity: The number of slots for vertices, which must be at least 2ⁿ.

    Returns:
        A hull with all 2ⁿ corners.
    """
    n = len(lower)
    if capacity < 2**n:
        raise ValueError(f"a capacity of {capacity} cannot hold the {2**n} corners of the box")
    slots, columns = jnp.arange(capacity, dtype=jnp.int32), jnp.arange(n, dtype=jnp.int32)
    high = (slots[:, None] >> columns) & 1 == 1
    return HsaPolyhedron(Polyhedron(jnp.where(high, upper, lower), slots < 2**n), jnp.where(high, columns, ~columns))


def _far_ends(tight: Int[Array, "capacity n"], survives: Array, dies: Array) -> Int[Array, " ends"]:
    """Return, for each edge end at a surviving vertex, the dying vertex at its other end, or -1.

    An edge end has the number `vertex * n + the constraint left out`.

    Both ends of an edge have one key. Dying ends enter a hash table, and survivors look theirs up; those that
    lose their slot try again in the next round. That is several times faster than XLA's sort.
    """
    n, size = tight.shape[1], 1 << tight.size.bit_length()
    first, second = (
        (codes.sum(1, keepdims=True, dtype=jnp.uint32) - codes).ravel()
        for codes in (scrambled(lax.bitcast_convert_type(tight, jnp.uint32) + jnp.uint32(salt)) for salt in _SALTS)
    )
    ends, looking = jnp.arange(tight.size, dtype=jnp.int32), jnp.repeat(survives, n)

    def next_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, waiting, found = state
        slots = ((first + (2 * number + 1) * second) >> (33 - size.bit_length())).astype(jnp.int32)
        holder = pick(jnp.full(size, -1, jnp.int32).at[jnp.where(waiting, slots, size)].set(ends, mode="drop"), slots)
        same = (holder >= 0) & (pick(first, holder) == first) & (pick(second, holder) == second)
        return number + 1, waiting & ~same, jnp.where(looking & same, holder // n, found)

    start = (jnp.uint32(0), jnp.repeat(dies, n), jnp.full_like(ends, -1))
    return lax.while_loop(lambda state: state[1].any(), next_round, start)[2]


@usual_promotion()
def cut(hull: HsaPolyhedron, a: Float[Array, " n"], b: Scalar | float, number: Int[Array, ""] | int) -> Cut:
    """Cut with `a·x <= b`. Each edge that crosses it gives a new vertex, which takes a free slot.

    Args:
        hull: The vertices.
        a: The inequality's coefficients.
        b: Its right-hand side.
        number: The number by which the new vertices know this row.

    Returns:
        The new hull and its statistics. If those count more vertices than there are slots, the hull is incomplete.
    """
    (points, alive), tight = hull
    n = points.shape[1]
    excess = product(points, a) - b
    survives = alive & (excess <= 0)
    far = _far_ends(tight, survives, alive & ~survives)
    crosses = far >= 0
    # The i-th free slot takes the i-th crossing edge.
    rank = jnp.cumsum(~survives, dtype=jnp.int32) - 1
    born = ~survives & (rank < count(crosses))
    end = jnp.searchsorted(jnp.cumsum(crosses, dtype=jnp.int32), rank, side="right").astype(jnp.int32)
    other = pick(far, end)
    vertex = end // n
    share = jnp.where(born, pick(excess, vertex) / (pick(excess, vertex) - pick(excess, other)), 0)
    new_points = pick(points, vertex) + share[:, None] * (pick(points, other) - pick(points, vertex))
    new_tight = jnp.where(jnp.arange(n) == (end % n)[:, None], jnp.int32(number), pick(tight, vertex))
    polyhedron = Polyhedron(jnp.where(born[:, None], new_points, points), survives | born)
    statistics = Statistics(count(survives) + count(crosses), count(crosses), count(alive & ~survives))
    nearest = pick(tight, jnp.argmin(jnp.where(alive, excess, jnp.inf)))
    return Cut(HsaPolyhedron(polyhedron, jnp.where(born[:, None], new_tight, tight)), statistics, nearest)

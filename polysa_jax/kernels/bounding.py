"""Branch and bound over disjunctions, by a dual simplex that keeps one vertex for each open choice.

Each `t` alternatives form a clause. A path gives each alternative the depth at which it was assumed to hold, minus the
depth at which it was assumed to fail, or 0; the last one left in a clause holds without being assumed. No edge of a
vertex lowers the cost, so its value bounds everything below its path, and its prices prove that.

One step makes at most one choice, takes one pivot, and turns back if that pivot passes the cutoff. The box is finite.

Examples:
    >>> from polysa_jax.kernels import Region
    >>> A, b = jnp.array([[1.0, 1.0], [-1.0, -1.0]]), jnp.array([-1.0, -1.5])  # x + y <= -1 or x + y >= 1.5
    >>> square = Region(jnp.zeros(2), jnp.ones(2), A, b, equal=jnp.zeros(2, bool))
    >>> from polysa_jax.kernels import bounding
    >>> @jax.jit
    ... def minimum(region, costs):
    ...     model = bounding.Model.of(region, costs)
    ...     tree = bounding.restarted(bounding.blank(model, slots=4), True, model, t=2)
    ...     tree = jax.lax.fori_loop(0, 16, lambda _, tree: bounding.step(model, tree, t=2)[0], tree)
    ...     return model.frame.original(tree.x)
    >>> print(minimum(square, jnp.array([1.0, 2.0])).round(2))
    [1.  0.5]
"""

from __future__ import annotations

import functools
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels.branch import SUBTREE_DECAY
from polysa_jax.kernels.region import (
    Frame,
    Region,
    argmax,
    jitter,
    least_pivot,
    pick,
    product,
    to_unit,
    tolerance,
    usual_promotion,
)

_Parts = TypeVar("_Parts")

_NUDGED, _TRUE = -2, -1
"""The last two columns of a table."""
_FROM_BELOW, _RIGID, _NUMBER = 1, 2, 4
"""The parts of a tight constraint's code. The coordinates are numbered before the rows."""
_LEARNING_RATE = 0.3
"""How far one observed gain moves an alternative's rate."""
_LEAST_GAIN = 1e-20
"""It keeps a score finite where nothing is gained, as with an objective of zero."""
_LEAST_COST = 1e-3
"""Of the noise. It keeps a ratio finite where a cost is zero, and leaves all others in their order."""
_TIE_BREAKER = {8: 1e-8, 4: 1e-4}
"""By the bytes of a float: how much the costs are nudged, which is well above the noise."""
_SLACK, _LEAST_SLACK = {8: 2e-10, 4: 2e-4}, 1e-2
"""A fifth of the promised accuracy, by the bytes of a float, and a share of the noise for a value of 0."""


class Grouping(NamedTuple):
    """For alternatives of several rows. Without one, row i is alternative i."""

    members: Int[Array, "alternatives width"]
    """The rows of each alternative, with repeats for padding."""
    owners: Int[Array, " m"]
    negatable: Bool[Array, " m"]
    """The row is an inequality and all of its alternative, so its reverse holds where that fails."""


class Model(NamedTuple):
    """A problem in the unit box."""

    unit: Region
    frame: Frame
    c: Float[Array, " n"]
    """In the original coordinates, like all values."""
    grouping: Grouping | None

    @classmethod
    def of(cls, region: Region, c: Float[Array, " n"], grouping: Grouping | None = None) -> Model:
        return cls(*to_unit(region), c, grouping)

    def of_rows(self, of_alternatives: Array) -> Array:
        return of_alternatives if self.grouping is None else pick(of_alternatives, self.grouping.owners)

    def greatest(self, of_rows: Array) -> Array:
        """For each alternative, over its rows."""
        return of_rows if self.grouping is None else pick(of_rows, self.grouping.members).max(1)


class Vertex(NamedTuple):
    table: Float[Array, "*slots n+1 n+2"]
    """Row j is the edge that leaves tight constraint j inward, and the last row is the point. The two further columns
    are their costs: nudged, which rules out ties in the choice of a pivot, and true."""
    codes: Int[Array, "*slots n"]

    @property
    def prices(self) -> Float[Array, "*slots n"]:
        return self.table[..., :-1, _TRUE]

    @property
    def value(self) -> Float[Array, "*slots"]:
        return self.table[..., -1, _TRUE]


class Trial(NamedTuple):
    """The last choice, until its effect on the bound is known."""

    alternative: Int[Array, ""]
    """-1 if there is none."""
    value: Float[Array, ""]
    excess: Float[Array, ""]


class Tree(NamedTuple):
    """Where one depth-first search stands."""

    stack: Vertex
    """Slot s has the vertex of the path's first s open choices. The last slot serves all deeper paths."""
    slot: Int[Array, ""]
    vertex: Vertex
    """A copy of that slot. Were it read from the stack within a step, XLA would copy the whole stack to write to it."""
    path: Int[Array, " alternatives"]
    floor: Int[Array, ""]
    """The choices down to this depth are fixed."""
    reopened: Int[Array, ""]
    """The clause in which the last step turned back, or -1. Half-tried clauses would make the tree much larger."""
    going: Bool[Array, ""]
    cutoff: Float[Array, ""]
    """Just below the best value."""
    x: Float[Array, " n"]
    """The best point, in the unit box."""
    rates: Float[Array, " alternatives"]
    """Pseudocosts: by how much the bound has risen for each unit by which an alternative was violated."""
    trial: Trial


class Leaves(NamedTuple):
    """One entry a step. Where `reached`, `weights` on the constraints of `codes` bound that path or refute it."""

    reached: Bool[Array, "*steps"]
    solved: Bool[Array, "*steps"]
    """Its vertex meets every clause, and is the best point so far."""
    refuted: Bool[Array, "*steps"]
    path: Int[Array, "*steps alternatives"]
    codes: Int[Array, "*steps n+1"]
    weights: Float[Array, "*steps n+1"]


def _where(condition: Bool[Array, ""], chosen: _Parts, other: _Parts) -> _Parts:
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, other)


def _typical_gain(model: Model) -> Float[Array, ""]:
    """For a unit of violation, before any has been observed."""
    return jnp.abs(model.c * model.frame.scale).max() / 2 + _LEAST_GAIN


def _slack(model: Model, x: Float[Array, " n"]) -> Float[Array, ""]:
    """How much better than `x` a point must be to count."""
    share = _SLACK[x.dtype.itemsize]
    return share * jnp.abs(model.c * model.frame.original(x)).sum() + tolerance(x) * _LEAST_SLACK * _typical_gain(model)


def corner(model: Model) -> Vertex:
    """The best corner of the box."""
    (n,), goal, half = model.c.shape, model.c * model.frame.scale, model.unit.upper
    size, inward = jnp.abs(goal).max(), jnp.where(goal < 0, -1, 1).astype(goal.dtype)
    nudged = jnp.abs(goal) / jnp.where(size > 0, size, 1) + jitter(n, goal, _TIE_BREAKER[goal.itemsize])
    x = -inward * half
    edges = jnp.column_stack([jnp.diag(inward), nudged, jnp.abs(goal)])
    point = jnp.append(x, jnp.stack([jnp.zeros_like(size), (model.c * model.frame.original(x)).sum()]))
    codes = _NUMBER * lax.iota(jnp.int32, n) + _RIGID * (half == 0) + _FROM_BELOW * (inward > 0)
    return Vertex(jnp.vstack([edges, point]), codes.astype(jnp.int32))


@usual_promotion()
def blank(model: Model, slots: int) -> Tree:
    """Make an idle search, which `restarted` then sets going.

    Args:
        model: The problem, from `Model.of(region, costs)`.
        slots: The number of open choices whose vertices are kept. Deeper choices share one more slot.

    Returns:
        A search that has ended and has learned nothing.
    """
    start, none, zero = corner(model), jnp.int32(-1), jnp.zeros((), model.c.dtype)
    rates = jnp.full_like(model.greatest(model.unit.b), _typical_gain(model))
    return Tree(
        stack=Vertex(*(jnp.zeros((slots + 1, *part.shape), part.dtype) for part in start)),
        slot=jnp.int32(0),
        vertex=start,
        path=jnp.zeros(len(rates), jnp.int16),
        floor=jnp.int16(0),
        reopened=none,
        going=jnp.bool_(False),
        cutoff=jnp.full_like(zero, jnp.inf),
        x=jnp.full_like(model.c, jnp.nan),
        rates=rates,
        trial=Trial(none, zero, zero),
    )


def rerooted(tree: Tree, fresh: Bool[Array, ""], root: Vertex, path: Int[Array, " alternatives"], t: int) -> Tree:
    """If `fresh`, a search of all that lies below `path`. It keeps the cutoff, the best point and the rates."""
    first = _where(fresh, root, Vertex(*(part[0] for part in tree.stack)))
    last = argmax(jnp.abs(path).astype(jnp.float32))
    new = tree._replace(
        slot=jnp.int32(0),
        vertex=root,
        path=path,
        floor=jnp.abs(path).max(),
        reopened=jnp.where(pick(path, last) < 0, last // t, -1),
        going=jnp.bool_(True),
        trial=tree.trial._replace(alternative=jnp.int32(-1)),
    )
    stack = Vertex(*(part.at[0].set(one) for part, one in zip(tree.stack, first, strict=True)))
    return _where(fresh, new, tree)._replace(stack=stack)


@usual_promotion()
def restarted(tree: Tree, fresh: Bool[Array, ""], model: Model, t: int) -> Tree:
    """Begin the search of a whole problem.

    Args:
        tree: A search of the same shape.
        fresh: Whether to begin. Otherwise the search stays as it is, which lets `vmap` refill only the idle lanes.
        model: The problem.
        t: The number of alternatives in a clause.

    Returns:
        The search at its root.
    """
    new = blank(model, 0)
    cutoff, x, rates = _where(fresh, (new.cutoff, new.x, new.rates), (tree.cutoff, tree.x, tree.rates))
    return rerooted(tree._replace(cutoff=cutoff, x=x, rates=rates), fresh, new.vertex, new.path, t)


def multipliers(model: Model, codes: Int[Array, "L w"], weights: Float[Array, "L w"]) -> Float[Array, "L m"]:
    """Of the original rows, from weights on tight constraints. Those on the box need no record."""
    (m, n), sums = model.unit.A.shape, lax.iota(jnp.int32, len(codes))[:, None]
    rows, signed = codes // _NUMBER - n, jnp.where(codes & _FROM_BELOW, -weights, weights)
    dense = jnp.zeros((len(codes), m), weights.dtype).at[sums, jnp.where(rows < 0, m, rows)].add(signed, mode="drop")
    return dense / model.frame.norm


def tight_sides(codes: Int[Array, " n"]) -> list[tuple[int, bool]]:
    """Each tight constraint's number, and whether it bounds from below."""
    return [(code // _NUMBER, bool(code & _FROM_BELOW)) for code in codes.tolist()]


def _choice(
    model: Model, tree: Tree, excess: Float[Array, "k t"], possible: Bool[Array, "k t"]
) -> tuple[Int[Array, ""], Bool[Array, ""], Int[Array, ""]]:
    """The violated clause that should leave the least to search, whether there is one, and its best alternative."""
    (k, t), dtype = excess.shape, excess.dtype
    room = jnp.where(jnp.isfinite(tree.cutoff), tree.cutoff - tree.vertex.value, _typical_gain(model))
    gains = excess * tree.rates.reshape(k, t) / (jnp.abs(room) + _LEAST_GAIN)
    sizes = jnp.where(
        excess <= 2 * tolerance(excess), jnp.inf, jnp.where(possible, 1 / (1 + gains) ** SUBTREE_DECAY, 0)
    )
    needs = 1 / product(sizes, jnp.ones(t, dtype))
    stays = (lax.iota(jnp.int32, k) == tree.reopened) & (needs > 0)
    clause = argmax(jnp.where(stays, 1, jnp.minimum(needs * _LEAST_GAIN, 0.5)))
    nearest = argmax(jnp.where(pick(possible, clause), 1 / (_LEAST_GAIN + jnp.abs(pick(gains, clause))), 0))
    return clause, pick(needs, clause) > 0, clause * t + nearest


def _pivot(vertex: Vertex, normal: Array, gap: Array, code: Array) -> tuple[Vertex, Array, Array]:
    """Make tight the constraint that is violated by `gap`. Also whether no edge helps, and the weights that show it."""
    (table, codes), n, tiny = vertex, len(normal), tolerance(normal)
    rates = -product(table, jnp.pad(normal, (0, 2)))
    helps = (rates[:n] > least_pivot(rates)) & (codes & _RIGID == 0)
    edge = argmax(jnp.where(helps, rates[:n] / (jnp.abs(table[:n, _NUDGED]) + tiny * _LEAST_COST), 0))
    moves = (gap > tiny) & pick(helps, edge)
    enters, is_point = (lax.iota(jnp.int32, n + 1) == edge) & moves, lax.iota(jnp.int32, n + 1) == n
    direction = pick(table, edge) * jnp.where(moves, 1 / pick(rates, edge), 0)
    moved = table - jnp.where(is_point, -gap, rates - enters)[:, None] * direction
    return Vertex(moved, jnp.where(enters[:n], code, codes)), (gap > tiny) & ~moves, jnp.where(is_point, 1, -rates)


def _most_violated(model: Model, x: Array, residuals: Array, broken: Array) -> tuple[Array, Array, Array]:
    """Of the box's sides and the rows that are `broken` by so much: the outward normal, the gap and the code."""
    n, outside = len(x), jnp.maximum(jnp.abs(x) - model.unit.upper, 0)
    column, row = argmax(outside), argmax(broken)
    of_box = pick(outside, column) > pick(broken, row)
    from_below = jnp.where(of_box, pick(x, column), pick(residuals, row)) < 0
    normal = jnp.where(of_box, lax.iota(jnp.int32, n) == column, pick(model.unit.A, row))
    code = _NUMBER * jnp.where(of_box, column, n + row) + _RIGID * (~of_box & pick(model.unit.equal, row)) + from_below
    return jnp.where(from_below, -normal, normal), jnp.maximum(pick(outside, column), pick(broken, row)), code


def _learnt(tree: Tree, fresh: Trial, feasible: Array, reached: Array, value: Array) -> tuple[Array, Trial]:
    """The rates and the trial after a step. A trial ends at a feasible vertex, or at a leaf; `value` is that one's."""
    places, rates = lax.iota(jnp.int32, len(tree.rates)), tree.rates
    trial = _where(fresh.alternative >= 0, fresh, tree.trial)
    for one, ends, level in ((tree.trial, feasible, tree.vertex.value), (trial, reached, value)):
        observed = jnp.maximum(jnp.minimum(level, tree.cutoff) - one.value, 0) / one.excess
        counts = ends & jnp.isfinite(observed) & (places == one.alternative)
        rates = jnp.where(counts, rates + _LEARNING_RATE * (observed - rates), rates)
    return rates, trial._replace(alternative=jnp.where(reached, -1, trial.alternative))


def _moved_on(tree: Tree, vertex: Vertex, path: Int[Array, " alternatives"], reached: Array, t: int) -> Tree:
    """With the step's vertex and path. At a leaf, the deepest open choice turns round, and its vertex comes back."""
    choices, deepest = (path > tree.floor).sum(dtype=jnp.int32), argmax(jnp.maximum(path, 0).astype(jnp.float32))
    depth, turns, slot = pick(path, deepest), reached & (choices > 0), jnp.minimum(choices, len(tree.stack.codes) - 1)
    stack = Vertex(*(lax.dynamic_update_index_in_dim(*pair, slot, 0) for pair in zip(tree.stack, vertex, strict=True)))
    return tree._replace(
        stack=stack,
        slot=slot - turns,
        vertex=Vertex(*(pick(part, slot - turns) for part in stack)),
        path=jnp.where(turns & (jnp.abs(path) >= depth), jnp.where(path == depth, -depth, 0), path),
        reopened=jnp.where(turns, deepest // t, -1),
        going=tree.going & (turns | ~reached),
    )


@usual_promotion()
def step(model: Model, tree: Tree, t: int) -> tuple[Tree, Leaves]:
    """Make at most one choice, take one pivot, and turn back if that reaches a leaf.

    Args:
        model: The problem.
        tree: The search. One that has ended keeps its path, and reaches no leaf.
        t: The number of alternatives in a clause.

    Returns:
        The search after the step, and the leaf that it reached, if any.
    """
    (_, half, A, b, equal), path, value = model.unit, tree.path, tree.vertex.value
    x, places, alive = tree.vertex.table[-1, :-2], lax.iota(jnp.int32, len(path)), tree.going & (value < tree.cutoff)
    possible = ((path >= 0) & (model.greatest(-b) < jnp.inf)).reshape(-1, t)
    left = possible.sum(1, dtype=path.dtype)
    true = model.of_rows((path > 0) | (possible & (left == 1)[:, None]).ravel())
    false = model.of_rows(path < 0) & (~equal if model.grouping is None else model.grouping.negatable)
    residuals = product(A, x) - b
    misses = jnp.where(equal, jnp.abs(residuals), residuals)
    broken = jnp.maximum(jnp.where(true, misses, jnp.where(false, -residuals, 0)), 0)
    feasible = jnp.maximum(broken.max(), (jnp.abs(x) - half).max()) <= tolerance(x)

    excess = model.greatest(misses)
    clause, violated, alternative = _choice(model, tree, excess.reshape(-1, t), possible)
    chooses, solved = alive & violated & (feasible | (clause == tree.reopened)), alive & feasible & ~violated
    chosen = chooses & (places == alternative)
    path = jnp.where(chosen & (pick(left, clause) > 1), jnp.abs(path).max() + 1, path)
    broken = jnp.where(model.of_rows(chosen), jnp.maximum(misses, 0), broken)

    normal, gap, code = _most_violated(model, x, residuals, broken)
    moved, refuted, farkas = _pivot(tree.vertex, normal, jnp.where(alive, gap, 0), code)
    reached = tree.going & (solved | refuted | (moved.value >= tree.cutoff))
    weights = jnp.where(refuted, farkas, jnp.pad(moved.prices, (0, 1)))
    fresh = Trial(jnp.where(chooses, alternative, -1), value, pick(excess, alternative))
    rates, trial = _learnt(tree, fresh, chooses & feasible, reached, jnp.where(refuted, jnp.inf, moved.value))
    cutoff = jnp.where(solved, value - _slack(model, x), tree.cutoff)
    tree = tree._replace(cutoff=cutoff, x=jnp.where(solved, x, tree.x), rates=rates, trial=trial)
    return _moved_on(tree, moved, path, reached, t), Leaves(
        reached, solved, refuted, path, jnp.append(moved.codes, code), weights
    )

"""This module is a branch and bound over disjunctions and integers, with one simplex vertex for each open choice.

Each `t` alternatives form a clause. A path gives each alternative the depth at which it was assumed to hold, minus the
depth at which it was assumed to fail, or 0; the last one left in a clause holds without being assumed. No edge of a
vertex lowers the cost, so its value bounds everything below its path, and its dual values prove that. An
integer's split is the clause `x <= k or x >= k + 1`. Those are made as they are needed, and follow in the path.

One step makes at most one choice, takes one pivot, and turns back if that pivot passes the cutoff. The box is finite.

Turning back costs a copy and no pivots. A vertex keeps only n edges and no tableau, since few atoms are in force at
once.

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

from polysa_jax.kernels.region import (
    Frame,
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

_Parts = TypeVar("_Parts")

SUBTREE_DECAY = 4
"""The more an atom is violated, the smaller its subtree tends to be. We guess that it shrinks with this power."""
_NUDGED, _TRUE = -2, -1
"""A vertex's table has the nudged costs and the true costs in these columns, which are its last two."""
_FROM_BELOW, _RIGID, _NUMBER = 1, 2, 4
"""An active constraint's code is its number times `_NUMBER`, plus these flags. The coordinates are numbered before the
rows."""
_LEARNING_RATE = 0.3
"""One observed gain moves an alternative's pseudocost by this share of the difference."""
_LEAST_GAIN = 1e-20
"""This gain keeps a score finite where nothing is gained, as with an objective of zero."""
_LEAST_COST = 1e-3
"""This share of the noise keeps a ratio finite where a cost is zero, and leaves all other ratios in their order."""
_TIE_BREAKER = {8: 1e-8, 4: 1e-4}
"""The costs are nudged by this much, which is well above the noise. The key is the size of a float in bytes."""
_SLACK, _LEAST_SLACK = {8: 2e-10, 4: 2e-4}, 1e-2
"""A point must improve on the best value by a fifth of the promised accuracy, which depends on the bytes of a float.
For a value of 0, it must improve by a share of the noise."""
_ROUNDINGS = 100
"""A value is uncertain by about so many roundings of its terms."""
_SPLITS_PER_VARIABLE, _SPARE_SPLITS = 2, 16
"""These set the room for splits on a path. A Boolean takes one split, and a wider integer takes a few."""


class Grouping(NamedTuple):
    """A `Grouping` says which rows form each alternative. Without one, row i is alternative i."""

    owners: Int[Array, " m"]
    """This holds the alternative of each row, or m for a row that is left out. An alternative without rows is
    absent."""
    is_empty: Bool[Array, " m"]
    """This marks the alternatives that have no rows."""
    negatable: Bool[Array, " m"]
    """This marks each inequality that is a whole alternative, so that its reverse holds where the alternative fails."""

    @classmethod
    def of(cls, owners: Int[Array, " m"], equal: Bool[Array, " m"]) -> Grouping:
        sizes = jnp.zeros(len(owners), jnp.int32).at[owners].add(1, mode="drop")
        return cls(owners, sizes == 0, (pick(sizes, owners) == 1) & ~equal)


class Model(NamedTuple):
    """A `Model` holds a problem that is rescaled to the unit box."""

    unit: Region
    frame: Frame
    c: Float[Array, " n"]
    """The costs are in the original coordinates, like all objective values."""
    grouping: Grouping | None
    integer: Bool[Array, " n"] | None
    """This marks the integer variables, whose bounds must be whole numbers."""

    @classmethod
    def of(
        cls,
        region: Region,
        c: Float[Array, " n"],
        owners: Int[Array, " m"] | None = None,
        integer: Bool[Array, " n"] | None = None,
        interior: Bool[Array, ""] | None = None,
    ) -> Model:
        """Rescale a problem. If `interior` is true, move its bounds and inequalities slightly inward."""
        unit, frame = to_unit(region)
        if interior is not None:
            unit = inset(unit, jnp.where(interior, default_margin(unit.A), 0).astype(unit.A.dtype))
        return cls(unit, frame, c, None if owners is None else Grouping.of(owners, region.equal), integer)

    def of_rows(self, of_alternatives: Bool[Array, " m"]) -> Bool[Array, " m"]:
        return (
            of_alternatives if self.grouping is None else pick(jnp.pad(of_alternatives, (0, 1)), self.grouping.owners)
        )

    def greatest(self, of_rows: Float[Array, " m"]) -> Float[Array, " m"]:
        """Return the greatest value among each alternative's rows, or infinity if it has no rows."""
        if self.grouping is None:
            return of_rows
        start = jnp.where(self.grouping.is_empty, jnp.inf, -jnp.inf).astype(of_rows.dtype)
        return start.at[self.grouping.owners].max(of_rows, mode="drop")


class Splits(NamedTuple):
    """`Splits` lists the integer splits of a path, from the shallowest. Each is given by the side that is tried first.

    Side j is `x[j] <= limit`, and side n + j is `-x[j] <= limit`, in the original coordinates.
    """

    sides: Int[Array, "*steps splits"]
    limits: Float[Array, "*steps splits"]


class NodeVertex(NamedTuple):
    table: Float[Array, "*slots n+1 n+2"]
    """Row j is the edge that leaves active constraint j inward, and the last row is the point. The two further columns
    are their costs: nudged, which rules out ties in the choice of a pivot, and true."""
    codes: Int[Array, "*slots n"]

    @property
    def duals(self) -> Float[Array, "*slots n"]:
        return self.table[..., :-1, _TRUE]

    @property
    def value(self) -> Float[Array, "*slots"]:
        return self.table[..., -1, _TRUE]


class Trial(NamedTuple):
    """A `Trial` remembers the last choice until its effect on the bound is known."""

    alternative: Int[Array, ""]
    """This is the chosen alternative, or -1 if there is none. The sides of the variables are numbered after the
    alternatives."""
    value: Float[Array, ""]
    excess: Float[Array, ""]


class Tree(NamedTuple):
    """A `Tree` holds the state of one depth-first search."""

    stack: NodeVertex
    """Slot s has the vertex of the path's first s open choices. The last slot serves all deeper paths."""
    slot: Int[Array, ""]
    vertex: NodeVertex
    """This is a copy of the stack's entry at `slot`. If a step read the stack, XLA would copy all of it to write to
    it."""
    path: Int[Array, " path"]
    splits: Splits | None
    reopened: Int[Array, ""]
    """This is the clause in which the last step turned back, or -1. Half-tried clauses would make the tree much
    larger."""
    going: Bool[Array, ""]
    gave_up: Bool[Array, ""]
    """The search has left some case open, because its numbers overflowed or its path had no room for a split."""
    cutoff: Float[Array, ""]
    """A node is pruned once its bound reaches this value, which is just below the best value so far."""
    x: Float[Array, " n"]
    """This is the best point so far, in the unit box."""
    rates: Float[Array, " choices"]
    """These pseudocosts say how much the bound has risen for each unit by which an alternative or a side was
    violated."""
    trial: Trial


class Leaves(NamedTuple):
    """`Leaves` has one entry for each step.

    Where `reached` is true, `weights` on the constraints of `codes` bound that path or refute it.
    """

    reached: Bool[Array, "*steps"]
    solved: Bool[Array, "*steps"]
    """The leaf's vertex satisfies every clause, and is the best point so far."""
    refuted: Bool[Array, "*steps"]
    path: Int[Array, "*steps path"]
    splits: Splits | None
    codes: Int[Array, "*steps n+1"]
    weights: Float[Array, "*steps n+1"]


def _where(condition: Bool[Array, ""], chosen: _Parts, other: _Parts) -> _Parts:
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, other)


def _typical_gain(model: Model) -> Float[Array, ""]:
    """Guess the gain for a unit of violation, for use before any gain has been observed."""
    return jnp.abs(model.c * model.frame.scale).max() / 2 + _LEAST_GAIN


def _slack(model: Model, x: Float[Array, " n"]) -> Float[Array, ""]:
    """Return how much better than `x` a point must be to count.

    At a far vertex, large terms may sum to a small value.
    """
    terms, rounding = model.c * model.frame.original(x), _ROUNDINGS * float(jnp.finfo(x.dtype).eps)
    noise = rounding * jnp.abs(terms).sum() + tolerance(x) * _LEAST_SLACK * _typical_gain(model)
    return _SLACK[x.dtype.itemsize] * jnp.abs(terms.sum()) + noise


def most_splits(n: int) -> int:
    """Return how many splits a path has room for, in a problem with n variables of which some are integers."""
    return _SPLITS_PER_VARIABLE * n + _SPARE_SPLITS


def corner(model: Model) -> NodeVertex:
    """Return the corner of the box that has the least cost."""
    (n,), costs, half = model.c.shape, model.c * model.frame.scale, model.unit.upper
    size, inward = jnp.abs(costs).max(), jnp.where(costs < 0, -1, 1).astype(costs.dtype)
    nudged = jnp.abs(costs) / jnp.where(size > 0, size, 1) + jitter(n, costs, _TIE_BREAKER[costs.itemsize])
    x = -inward * half
    edges = jnp.column_stack([jnp.diag(inward), nudged, jnp.abs(costs)])
    point = jnp.append(x, jnp.stack([jnp.zeros_like(size), (model.c * model.frame.original(x)).sum()]))
    codes = _NUMBER * lax.iota(jnp.int32, n) + _RIGID * (half == 0) + _FROM_BELOW * (inward > 0)
    return NodeVertex(jnp.vstack([edges, point]), codes.astype(jnp.int32))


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
    m, n = model.unit.A.shape
    splits, sides = (0, 0) if model.integer is None else (most_splits(n), 2 * n)
    return Tree(
        stack=NodeVertex(*(jnp.zeros((slots + 1, *part.shape), part.dtype) for part in start)),
        slot=jnp.int32(0),
        vertex=start,
        path=jnp.zeros(m + splits, jnp.int16),
        splits=Splits(jnp.zeros(splits, jnp.int32), jnp.zeros(splits, zero.dtype)) if splits else None,
        reopened=none,
        going=jnp.bool_(False),
        gave_up=jnp.bool_(False),
        cutoff=jnp.full_like(zero, jnp.inf),
        x=jnp.full_like(model.c, jnp.nan),
        rates=jnp.full(m + sides, _typical_gain(model)),
        trial=Trial(none, zero, zero),
    )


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
    new = blank(model, 0)._replace(stack=tree.stack, going=jnp.bool_(True))
    first = _where(fresh, new.vertex, NodeVertex(*(part[0] for part in tree.stack)))
    stack = NodeVertex(*(part.at[0].set(one) for part, one in zip(tree.stack, first, strict=True)))
    return _where(fresh, new, tree)._replace(stack=stack)


def multipliers(model: Model, codes: Int[Array, "L w"], weights: Float[Array, "L w"]) -> Float[Array, "L m"]:
    """Turn weights on active constraints into multipliers of the original rows. Weights on the box are dropped."""
    (m, n), sums = model.unit.A.shape, lax.iota(jnp.int32, len(codes))[:, None]
    rows, signed = codes // _NUMBER - n, jnp.where(codes & _FROM_BELOW, -weights, weights)
    dense = jnp.zeros((len(codes), m), weights.dtype).at[sums, jnp.where(rows < 0, m, rows)].add(signed, mode="drop")
    return dense / model.frame.norm


def _choice(
    gains: Float[Array, "k t"], excess: Float[Array, "k t"], possible: Bool[Array, "k t"], reopened: Array | int = -1
) -> tuple[Int[Array, ""], Float[Array, ""], Int[Array, ""]]:
    """Return the violated clause that should leave the least to search, its score, and its best alternative's place.

    The score is positive if there is such a clause.
    """
    (k, t), dtype = excess.shape, excess.dtype
    sizes = jnp.where(
        excess <= 2 * tolerance(excess), jnp.inf, jnp.where(possible, 1 / (1 + gains) ** SUBTREE_DECAY, 0)
    )
    needs = 1 / product(sizes, jnp.ones(t, dtype))
    stays = (lax.iota(jnp.int32, k) == reopened) & (needs > 0)
    clause = argmax(jnp.where(stays, 1, jnp.minimum(needs * _LEAST_GAIN, 0.5)))
    nearest = argmax(jnp.where(pick(possible, clause), 1 / (_LEAST_GAIN + jnp.abs(pick(gains, clause))), 0))
    return clause, pick(needs, clause), nearest


def _box(model: Model, path: Int[Array, " path"], splits: Splits | None) -> tuple[Float[Array, " n"], ...]:
    """Return the lower and the upper bounds on a path, in the unit box."""
    (m, n), half = model.unit.A.shape, model.unit.upper
    if splits is None:
        return -half, half
    sides = jnp.where(path[m:] < 0, (splits.sides + n) % (2 * n), splits.sides)
    limits = jnp.where(path[m:] == 0, jnp.inf, jnp.where(path[m:] < 0, -splits.limits - 1, splits.limits))
    ends = jnp.full(2 * n, jnp.inf, half.dtype).at[sides].min(limits, mode="drop")
    return jnp.maximum(-half, model.frame.unit(-ends[n:])), jnp.minimum(half, model.frame.unit(ends[:n]))


def _best_split(
    model: Model, x: Float[Array, " n"], rates: Float[Array, " sides"]
) -> tuple[Splits, Float[Array, ""], Float[Array, ""]]:
    """Choose a split of an integer that is fractional at `x`.

    Return it, its score as in `_choice`, and the distance to its side.
    """
    n, values = len(x), model.frame.original(x)
    limits = jnp.floor(jnp.stack([values, -values]))
    distances = (jnp.stack([values, -values]) - limits) / model.frame.scale
    excess = jnp.where(model.integer & (model.frame.scale > 0), distances, 0)  # type: ignore[operator]
    column, score, way = _choice((excess * rates.reshape(2, n)).T, excess.T, jnp.ones((n, 2), bool))
    side = way * n + column
    return Splits(side, pick(limits.ravel(), side)), score, pick(excess.ravel(), side)


def _pivot(vertex: NodeVertex, normal: Array, gap: Array, code: Array) -> tuple[NodeVertex, Array, Array]:
    """Make active the constraint that is violated by `gap`.

    Return the new vertex, whether no edge can repair the violation, and the Farkas multipliers that then prove it.
    """
    (table, codes), n, tiny = vertex, len(normal), tolerance(normal)
    rates = -product(table, jnp.pad(normal, (0, 2)))
    helps = (rates[:n] > least_pivot(rates)) & (codes & _RIGID == 0)
    edge = argmax(jnp.where(helps, rates[:n] / (jnp.abs(table[:n, _NUDGED]) + tiny * _LEAST_COST), 0))
    moves = (gap > tiny) & pick(helps, edge)
    enters, is_point = (lax.iota(jnp.int32, n + 1) == edge) & moves, lax.iota(jnp.int32, n + 1) == n
    direction = pick(table, edge) * jnp.where(moves, 1 / pick(rates, edge), 0)
    moved = table - jnp.where(is_point, -gap, rates - enters)[:, None] * direction
    return NodeVertex(moved, jnp.where(enters[:n], code, codes)), (gap > tiny) & ~moves, jnp.where(is_point, 1, -rates)


def _most_violated(model: Model, beyond: Array, residuals: Array, broken: Array) -> tuple[Array, Array, Array]:
    """Return the outward normal, the gap and the code of the most violated bound or row."""
    n, outside = len(beyond), jnp.abs(beyond)
    column, row = argmax(outside), argmax(broken)
    of_box = pick(outside, column) > pick(broken, row)
    from_below = jnp.where(of_box, pick(beyond, column), pick(residuals, row)) < 0
    normal = jnp.where(of_box, lax.iota(jnp.int32, n) == column, pick(model.unit.A, row))
    code = _NUMBER * jnp.where(of_box, column, n + row) + _RIGID * (~of_box & pick(model.unit.equal, row)) + from_below
    return jnp.where(from_below, -normal, normal), jnp.maximum(pick(outside, column), pick(broken, row)), code


def _learnt(tree: Tree, fresh: Trial, feasible: Array, reached: Array, value: Array) -> tuple[Array, Trial]:
    """Return the pseudocosts and the trial after a step.

    A trial ends at a feasible vertex, or at a leaf whose bound is `value`.
    """
    places, rates = lax.iota(jnp.int32, len(tree.rates)), tree.rates
    trial = _where(fresh.alternative >= 0, fresh, tree.trial)
    for one, ends, level in ((tree.trial, feasible, tree.vertex.value), (trial, reached, value)):
        observed = jnp.maximum(jnp.minimum(level, tree.cutoff) - one.value, 0) / one.excess
        counts = ends & jnp.isfinite(observed) & (places == one.alternative)
        rates = jnp.where(counts, rates + _LEARNING_RATE * (observed - rates), rates)
    return rates, trial._replace(alternative=jnp.where(reached, -1, trial.alternative))


def _moved_on(tree: Tree, vertex: NodeVertex, path: Int[Array, " path"], reached: Array, t: int) -> Tree:
    """Store the step's vertex and path. At a leaf, reverse the deepest open choice and restore its vertex."""
    choices, deepest = (path > 0).sum(dtype=jnp.int32), argmax(jnp.maximum(path, 0).astype(jnp.float32))
    depth, turns, slot = pick(path, deepest), reached & (choices > 0), jnp.minimum(choices, len(tree.stack.codes) - 1)
    stack = NodeVertex(
        *(lax.dynamic_update_index_in_dim(*pair, slot, 0) for pair in zip(tree.stack, vertex, strict=True))
    )
    return tree._replace(
        stack=stack,
        slot=slot - turns,
        vertex=NodeVertex(*(pick(part, slot - turns) for part in stack)),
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
    (_, _, A, b, equal), path, splits, value = model.unit, tree.path, tree.splits, tree.vertex.value
    x, places, alive = tree.vertex.table[-1, :-2], lax.iota(jnp.int32, len(path)), tree.going & (value < tree.cutoff)
    m, depth, inside = len(b), jnp.abs(path).max() + 1, jnp.clip(x, *_box(model, path, splits))
    possible = ((path[:m] >= 0) & (model.greatest(-b) < jnp.inf)).reshape(-1, t)
    left = possible.sum(1, dtype=path.dtype)
    true = model.of_rows((path[:m] > 0) | (possible & (left == 1)[:, None]).ravel())
    false = model.of_rows(path[:m] < 0) & (~equal if model.grouping is None else model.grouping.negatable)
    residuals = product(A, x) - b
    misses = jnp.where(equal, jnp.abs(residuals), residuals)
    broken = jnp.maximum(jnp.where(true, misses, jnp.where(false, -residuals, 0)), 0)
    feasible = jnp.maximum(broken.max(), jnp.abs(x - inside).max()) <= tolerance(x)

    room = jnp.abs(jnp.where(jnp.isfinite(tree.cutoff), tree.cutoff - value, _typical_gain(model))) + _LEAST_GAIN
    excess = model.greatest(misses).reshape(-1, t)
    clause, score, place = _choice(excess * tree.rates[:m].reshape(-1, t) / room, excess, possible, tree.reopened)
    violated, alternative = score > 0, clause * t + place
    chooses, solved = alive & violated & (feasible | (clause == tree.reopened)), alive & feasible & ~violated
    fresh = Trial(jnp.where(chooses, alternative, -1), value, pick(excess.ravel(), alternative))
    is_too_deep = jnp.zeros_like(alive)
    if splits is not None:
        split, split_score, distance = _best_split(model, inside, tree.rates[m:] / room)
        wants_split = alive & feasible & (split_score > score) & ~(violated & (clause == tree.reopened))
        used = (path[m:] != 0).sum(dtype=jnp.int32)
        is_new, is_too_deep = wants_split & (places == m + used), wants_split & (m + used == len(path))
        path, splits = jnp.where(is_new, depth, path), _where(is_new[m:], split, splits)
        chooses, solved = chooses & ~wants_split, solved & ~wants_split
        fresh = _where(wants_split, Trial(m + split.sides, value, distance), fresh)
        inside = jnp.clip(x, *_box(model, path, splits))
    chosen = chooses & (places == alternative)
    path = jnp.where(chosen & (pick(left, clause) > 1), depth, path)
    broken = jnp.where(model.of_rows(chosen[:m]), jnp.maximum(misses, 0), broken)

    normal, gap, code = _most_violated(model, x - inside, residuals, broken)
    moved, refuted, farkas = _pivot(tree.vertex, normal, jnp.where(alive, gap, 0), code)
    reached = tree.going & (solved | refuted | is_too_deep | (moved.value >= tree.cutoff))
    weights = jnp.where(refuted, farkas, jnp.pad(moved.duals, (0, 1)))
    level = jnp.where(refuted, jnp.inf, moved.value)
    rates, trial = _learnt(tree, fresh, (fresh.alternative >= 0) & feasible, reached, level)
    # A step that changes nothing would be repeated for ever. That happens where a row has overflowed to NaN.
    advances = (gap > tolerance(x)) | (path != tree.path).any()
    is_lost = tree.going & ~reached & ~(advances & jnp.isfinite(gap + moved.value))
    tree = tree._replace(
        splits=splits,
        going=tree.going & ~is_lost,
        gave_up=tree.gave_up | is_lost | is_too_deep,
        cutoff=jnp.where(solved, value - _slack(model, x), tree.cutoff),
        x=jnp.where(solved, x, tree.x),
        rates=rates,
        trial=trial,
    )
    leaf = Leaves(reached, solved, refuted, path, splits, jnp.append(moved.codes, code), weights)
    return _moved_on(tree, moved, path, reached, t), leaf

"""Branch and bound for one problem on many lanes, which share its best value and its pseudocosts.

The host hands out the cases and checks every leaf. A lane keeps its search from one round to the next.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from polysa_jax.kernels import bounding
from polysa_jax.kernels.bounding import Grouping, Model, Tree, Vertex
from polysa_jax.kernels.region import Region
from polysa_jax.proof.bounding.leaves import Steps
from polysa_jax.xla.choices import reported
from polysa_jax.xla.runner import many_loops

STEPS_PER_ROUND = 48
"""A lane that finishes waits for the round's end, and the host has a fixed cost for each round."""


class Report(NamedTuple):
    """What the host reads after a round."""

    steps: Steps
    codes: Int[Array, "lanes steps n+1"]
    """The tight constraints of each leaf."""
    slot: Int[Array, " lanes"]
    """Where on its stack the lane's own case is."""


def blank(paths: Int[Array, "lanes alternatives"], region: Region, c: Array, grouping: Grouping, slots: int) -> Tree:
    """Idle lanes. The first slot of each has the best corner of the box."""
    model = Model.of(region, c, grouping)
    tree = bounding.rerooted(bounding.blank(model, slots), jnp.bool_(True), bounding.corner(model), paths[0], 1)
    return jax.tree.map(lambda part: jnp.broadcast_to(part, (len(paths), *part.shape)), tree)


@many_loops
def explore(
    paths: Int[Array, "lanes alternatives"],
    fresh: Bool[Array, " lanes"],
    busy: Bool[Array, " lanes"],
    trees: Tree,
    region: Region,
    c: Float[Array, " n"],
    grouping: Grouping,
    root: Vertex,
    cutoff: Float[Array, ""],
    t: int,
) -> tuple[Tree, Report]:
    """One round of the `busy` lanes. The `fresh` ones start on their paths, from the root's vertex."""
    model, rates = Model.of(region, c, grouping), trees.rates
    trees = jax.vmap(lambda tree, *own: bounding.rerooted(tree, own[0], root, own[1], t))(trees, fresh, paths)

    def step(trees: Tree, _: None) -> tuple[Tree, bounding.Leaves]:
        trees, leaves = jax.vmap(lambda tree: bounding.step(model, tree, t))(trees)
        return trees._replace(cutoff=jnp.full_like(trees.cutoff, trees.cutoff.min())), leaves

    first = trees._replace(going=trees.going & busy, cutoff=jnp.full_like(trees.cutoff, cutoff))
    trees, leaves = lax.scan(step, first, length=STEPS_PER_ROUND)
    leaves = jax.tree.map(lambda part: part.swapaxes(0, 1), leaves)
    learnt = (trees.rates - rates).sum(0) / jnp.maximum((trees.rates != rates).sum(0), 1)
    steps = jax.vmap(lambda *own: reported(model, *own))(trees, leaves)
    return trees._replace(rates=rates + learnt), Report(steps, leaves.codes, trees.slot)

"""Hit-and-run: a random walk whose limit is the uniform distribution on a polytope."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from polysa_jax.kernels.region import product


def chain(
    A: Float[Array, "m n"], b: Float[Array, " m"], free: Float[Array, " n"], key: PRNGKeyArray, steps: Int[Array, ""]
) -> Float[Array, " n"]:
    """A point of the bounded `A x < b`, from the origin, which is inside. Coordinates with `free = 0` stay."""

    def step(index: Array, x: Array) -> Array:
        draws = jax.random.uniform(jax.random.fold_in(key, index), (len(x) + 1,), A.dtype)
        direction = (draws[1:] - 0.5) * free
        closing = product(A, direction) / (b - product(A, x))
        ahead, behind = 1 / closing.max(), 1 / closing.min()
        return x + (behind + (ahead - behind) * (1e-6 + draws[0] * (1 - 2e-6))) * direction

    return lax.fori_loop(0, steps, step, jnp.zeros_like(free))

"""Hit-and-run is a random walk whose limit is the uniform distribution on a polytope.

Each step draws a random line through the point, and jumps to a uniformly random place on the part of that line that
lies inside.

Examples:
    >>> from polysa_jax.kernels.hit_and_run import chain
    >>> A, b = jnp.vstack([jnp.eye(2), -jnp.eye(2)]), jnp.ones(4)
    >>> print(abs(jax.jit(chain)(A, b, jnp.ones(2), jax.random.key(0), 50)).max() < 1)
    True
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from polysa_jax.kernels.region import product, usual_promotion

_CLEARANCE = 1e-6
"""This share of a chord is left out at each end, so that rounding cannot put the point outside."""


@usual_promotion()
def chain(
    A: Float[Array, "m n"], b: Float[Array, " m"], free: Float[Array, " n"], key: PRNGKeyArray, steps: Int[Array, ""]
) -> Float[Array, " n"]:
    """Take one random walk from the origin.

    Args:
        A: The coefficients of a bounded region `A x < b`, which must contain the origin.
        b: The right-hand sides.
        free: 1 for each coordinate that may move, and 0 for one that stays.
        key: A JAX key.
        steps: The number of steps.

    Returns:
        The last point.
    """

    def step(index: Array, x: Array) -> Array:
        draws = jax.random.uniform(jax.random.fold_in(key, index), (len(x) + 1,), A.dtype)
        direction = (draws[1:] - 0.5) * free
        closing = product(A, direction) / (b - product(A, x))
        ahead, behind = 1 / closing.max(), 1 / closing.min()
        return x + (behind + (ahead - behind) * (_CLEARANCE + draws[0] * (1 - 2 * _CLEARANCE))) * direction

    return lax.fori_loop(0, steps, step, jnp.zeros_like(free))

"""The gradient screen takes a few cheap steps that settle most problems before any pivot.

They are primal-dual steps with a leak in the dual: the point moves against the violated rows, and the
weights that build up on those rows tend to Farkas multipliers where there is no solution.

Arrays may carry a trailing axis of lanes. XLA's CPU backend vectorises along it, which for small problems
is twice as fast as `vmap`; without that axis this is a kernel for one problem like any other.

Examples:
    >>> from polysa_jax.kernels.screen import screen
    >>> A, b = jnp.array([[[-1.0, -1.0]]]), jnp.array([[-1.5]])  # x + y >= 1.5
    >>> x, multipliers = jax.jit(screen)(jnp.zeros(2), jnp.ones(2), A, b, 20)
    >>> print(x.sum() >= 1.5)
    True
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from polysa_jax.kernels.region import jitter, product, usual_promotion

# These five leave the fewest problems open, over families from 8 × 8 to 50 × 50.
_LEAK = 0.85
"""This share of a row's weight carries over to the next step."""
_RATE = 2.5
"""The step size is this number over the square of the largest singular value that random unit rows have."""
_LOOKAHEAD = 0.45
"""The weights respond to where the point would be after this much of another step."""
_AIM, _AIM_TIMES_VARIABLES = 0.16, 1.8
"""The first step aims inside the rows by the lesser of the first number and the second over n, since regions thin out
as n grows."""
_PERTURBATION = 1e-4
"""The point stays so far inside the box, by uneven amounts, so that it seldom lies on a disequation."""
_START = 0.01
"""For the same reason, the point starts about this far from the centre."""


def _apply(A: Float[Array, "m n *lanes"], vector: Array, axis: int) -> Array:
    """Contract one axis of `A` with a vector."""
    if A.ndim == 2:
        return product(A, vector) if axis else product(vector, A)
    terms = [lax.index_in_dim(A, i, axis, keepdims=False) * vector[i] for i in range(A.shape[axis])]
    return sum(terms[1:], terms[0])


def _lengths(A: Float[Array, "m n *lanes"], scale: Array) -> Float[Array, " m *lanes"]:
    """Return the lengths of the rows, with each column scaled."""
    if A.ndim == 2:
        return jnp.sqrt(product(A * A, scale * scale))
    return jnp.sqrt(sum((A[:, column] * scale[column]) ** 2 for column in range(len(scale))))


@usual_promotion()
def screen(
    lower: Float[Array, " n *lanes"],
    upper: Float[Array, " n *lanes"],
    A: Float[Array, "k t n *lanes"],
    b: Float[Array, "k t *lanes"],
    steps: Int[Array, ""] | int,
) -> tuple[Float[Array, " n *lanes"], Float[Array, " kt *lanes"]]:
    """Take a fixed number of gradient steps. In a clause, only the atom that is nearest to holding pulls on the point.

    Args:
        lower: The lower bounds.
        upper: The upper bounds.
        A: The coefficients of k clauses of t atoms `A x <= b`.
        b: Their right-hand sides.
        steps: The number of steps.

    Returns:
        A candidate solution, and candidate Farkas multipliers.
    """
    k, t, n, *lanes = A.shape
    A, b, lanes = A.reshape(k * t, n, *lanes), b.reshape(k * t, *lanes), list(lower.shape[1:])
    boxed = jnp.isfinite(upper - lower)
    centre = jnp.where(boxed, lower / 2 + upper / 2, jnp.clip(0, lower, upper))
    scale = jnp.where(boxed, upper / 2 - lower / 2, 1)
    norm = _lengths(A, scale)
    inverse = jnp.where(norm > 0, 1 / norm, 1)
    # The unit rows are never stored: scaling the vectors instead saves a pass over the matrix.
    limits = (b - _apply(A, centre, 1)) * inverse
    nudge, start = (jitter(n, A, size).reshape(n, *[1] * len(lanes)) for size in (_PERTURBATION, _START))
    low = jnp.where(boxed, -1, lower - centre) + nudge
    high = jnp.where(boxed, 1, upper - centre) - nudge
    rate, aim = _RATE / (1 + (k / n) ** 0.5) ** 2, min(_AIM, _AIM_TIMES_VARIABLES / n)

    def weights(y: Array, x: Array, margin: Array | float) -> Array:
        excess = _apply(A, scale * x, 1) * inverse - limits + margin
        y = jnp.maximum(_LEAK * y + rate * excess, 0)
        if t == 1:
            return y
        excess = excess.reshape(k, t, *lanes)
        nearest = excess <= jax.tree.reduce(jnp.minimum, list(jnp.moveaxis(excess, 1, 0)))[:, None]
        return jnp.where(nearest.reshape(y.shape), y, 0)

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = state
        moved = jnp.clip(x - _apply(A, y * inverse, 0) * scale, low, high)
        # Aiming well inside at first, and less so later, finds interior points of thin regions too.
        return moved, weights(y, moved + _LOOKAHEAD * (moved - x), aim * jnp.sqrt(1 - index.astype(A.dtype) / steps))

    start = jnp.clip(start, low, high)
    x, y = lax.fori_loop(0, steps, step, (start, weights(jnp.zeros_like(limits), start, aim)))
    return centre + scale * x, y * inverse

"""The kernels are the single steps of the searches, in pure JAX on fixed shapes.

Each is written for one problem, and follows the dtype that it is given. Kernels only search, so nothing that they
return is an answer until it has been checked. `polysa_jax.traced` has functions that both search and check.

`polyhedron.run`, `walk.start`, `walk.solve`, `descent.start`, `branch.search` and `screen` rescale their own input, but
`learning.run` does not. On a CPU, it is faster to `vmap` over blocks of 64 to 256 small problems than over a whole
batch, because a block stays in the cache and waits only for its own slowest problem.
"""

from polysa_jax.kernels import (
    bounding,
    branch,
    descent,
    hit_and_run,
    hull,
    learning,
    polyhedron,
    screen,
    selection,
    walk,
)
from polysa_jax.kernels.polyhedron import Polyhedron, check, cut
from polysa_jax.kernels.region import Region

__all__ = [
    "Polyhedron",
    "Region",
    "bounding",
    "branch",
    "check",
    "cut",
    "descent",
    "hit_and_run",
    "hull",
    "learning",
    "polyhedron",
    "screen",
    "selection",
    "walk",
]

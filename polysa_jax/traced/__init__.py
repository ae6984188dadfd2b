"""These functions are whole solves in pure JAX, for use inside your own `jit`, `vmap`, `scan`, `shard_map` and `grad`.

    problem = traced.Problem(lower=-1.0, upper=1.0, A=A, b=b)
    answer = traced.solve(problem)
    best = traced.minimize(problem, c)
    plan = traced.optimize(model, given={"demand": demand})

The search and the check both run inside the compiled program. On a CPU, `auto` runs in the native kernel, which
also takes disjunctions and integers. Other methods and other devices use array programs. `solve_batch`, `optimize` and
`sweep` run the same code, then audit the answers and finish the rest in rationals.
"""

from polysa_jax.proof.basis.evidence import MinimumStatus
from polysa_jax.traced.api import Answer, ModelAnswer, solve
from polysa_jax.traced.minimum import Minimum, minimize
from polysa_jax.traced.models import Optimum, optimize
from polysa_jax.traced.problem import Problem

__all__ = ["Answer", "Minimum", "MinimumStatus", "ModelAnswer", "Optimum", "Problem", "minimize", "optimize", "solve"]

"""This package picks a route, cuts batches into chunks, audits the answers, and finishes the rest on the host."""

from polysa_jax.xla import forks  # noqa: F401  # it must hear of a fork even if only the user's code has run JAX

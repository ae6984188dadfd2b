"""The host's driver: it picks a route, cuts batches into chunks, audits the answers, and finishes the rest."""

from polysa_jax.xla import forks  # noqa: F401  # it must hear of a fork even if only the user's code has run JAX

"""The host's driver: it cuts batches into chunks, launches programs, audits their answers, and finishes the rest."""

from polysa_jax.xla import forks  # noqa: F401  # it must hear of a fork even if only the user's code has run JAX

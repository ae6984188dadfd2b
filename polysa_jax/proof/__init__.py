"""Evidence and its checker. Nothing here depends on a solver or on JAX."""

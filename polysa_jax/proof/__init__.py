"""This package defines the evidence for an answer, and checks it. Nothing here depends on a solver or on JAX."""

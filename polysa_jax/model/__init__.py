"""This package defines exact problems: variables, expressions, formulas, batches and random families."""

from polysa_jax.model import counts, numpy_protocols

counts.install()
numpy_protocols.install()

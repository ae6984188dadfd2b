"""Exact problems: variables, expressions, formulas, batches and random families."""

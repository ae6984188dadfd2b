"""Benchmarks beside other solvers, and the papers' evaluations redone."""
